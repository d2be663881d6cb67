"""Which groups and variables matter."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from reldsl.arrays import Floats
from reldsl.errors import UsageError
from reldsl.report.plots.canvas import axes_or_new, finish, name_rows, short
from reldsl.report.plots.selection import Selection, check_kind, grouping_of, shares_of, widest

_MOST_VARIABLES = 10
"""Bars; the labels of more would collide, so the others share one."""


def has_design_point(result: xr.Dataset) -> bool:
    """Whether any target of the result has a design point."""
    return "alpha" in result and bool((abs(result["alpha"]) > 0).any())


def importances(result: xr.Dataset, ax: Axes | None, by: str | None = None) -> Axes:
    """Draws each group's or variable's share of the variance as a bar, on `ax` or a new figure."""
    check_kind(result, ("analyze",), "importances")
    if by not in (None, "group", "variable"):
        raise UsageError(f"by must be 'group' or 'variable', but is {by!r}")
    if not has_design_point(result):
        selection = Selection(result, "pf", most=1)
        reason = "There is no design point. Where failure is possible, the method 'form' finds one."
        return selection.nothing_to_draw(ax, selection.title("Importances"), reason)
    selection = Selection(widest(result), "alpha", ["variable"], most=4)
    labels, shares = _bars(selection, by)
    greatest = np.nan_to_num(shares).max(axis=0)
    order = np.argsort(-greatest.round(6), kind="stable")[: np.count_nonzero(greatest)]
    kept, rest = np.split(order, [_MOST_VARIABLES if len(order) > _MOST_VARIABLES + 1 else len(order)])
    names = [labels[row] for row in kept] + ([f"{len(rest):,} others"] if len(rest) else [])
    ax, height = axes_or_new(ax), 0.8 / len(shares)
    for place, (curve, own) in enumerate(zip(selection.curves, shares, strict=True)):
        widths = np.append(own[kept], own[rest].sum())[: len(names)]
        label = f"{curve.label}: no design point" if np.isnan(own).all() else curve.label
        rows = np.arange(len(names)) - 0.4 + height * (place + 0.5)
        bars = ax.barh(rows, np.nan_to_num(widths), height, color=curve.colour, label=short(label))
        if len(names) * len(shares) <= 24:
            ax.bar_label(bars, [f"{width:.1f}" if width > 0 else "" for width in widths], padding=2, size="small")
    name_rows(ax, names)
    ax.set(xlabel="importance [%]", xmargin=0.1)
    ax.grid(axis="x", alpha=0.3)
    return finish(ax, selection.title("Importances"))


def _bars(selection: Selection, by: str | None) -> tuple[list[str], Floats]:
    """The names, and for each curve the shares in percent. A correlated group is never split."""
    grouping = grouping_of(selection.data)
    # A lone group has all the importance, so only its variables tell anything.
    is_whole = grouping.is_correlated | (by == "group" if by else len(grouping.labels) > 1)
    is_split, variables = ~is_whole[grouping.group_of], selection.data["variable"].values
    found = [shares_of(curve.data, grouping) for curve in selection.curves]
    names = [str(name) for name in (*np.array(grouping.labels)[is_whole], *variables[is_split])]
    return names, 100 * np.array([np.append(own.of_groups[is_whole], own.importance[is_split]) for own in found])
