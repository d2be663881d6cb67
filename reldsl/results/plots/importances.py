"""Which variables matter."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from reldsl.results.plots.canvas import axes_or_new, finish, name_rows, nothing_to_draw, short
from reldsl.results.plots.selection import Selection, need, values_of, widest

_MOST_VARIABLES = 10


def has_design_point(result: xr.Dataset) -> bool:
    return "importance" in result and bool((result["importance"] > 0).any())


def importances(result: xr.Dataset, ax: Axes | None) -> Axes:
    need(result, ("analyze",), "importances")
    if not has_design_point(result):
        selection = Selection(result, "pf", most=1)
        reason = selection.reason("There is no design point. Where failure is possible, the method 'form' finds one.")
        return nothing_to_draw(ax, selection.title("Importances"), reason)
    selection = Selection(widest(result), "importance", ["variable"], most=4)
    shares = 100 * np.array([values_of(curve.data, "importance", "variable") for curve in selection.curves])
    greatest = np.nan_to_num(shares).max(axis=0)
    order = np.argsort(-greatest.round(6), kind="stable")[: np.count_nonzero(greatest)]
    kept, rest = np.split(order, [_MOST_VARIABLES if len(order) > _MOST_VARIABLES + 1 else len(order)])
    names = [str(name) for name in selection.data["variable"].values[kept]] + [f"{len(rest):,} others"] * bool(
        len(rest)
    )
    ax, height = axes_or_new(ax), 0.8 / len(shares)
    for place, (curve, own) in enumerate(zip(selection.curves, shares, strict=True)):
        widths = np.append(own[kept], own[rest].sum())[: len(names)]
        label = curve.label + ": no design point" * bool(np.isnan(own).all())
        rows = np.arange(len(names)) - 0.4 + height * (place + 0.5)
        bars = ax.barh(rows, np.nan_to_num(widths), height, color=curve.colour, label=short(label))
        if len(names) * len(shares) <= 24:
            ax.bar_label(bars, [f"{width:.1f}" if width > 0 else "" for width in widths], padding=2, size="small")
    name_rows(ax, names)
    ax.set(xlabel="importance [%]", xmargin=0.1)
    ax.grid(axis="x", alpha=0.3)
    return finish(ax, selection.title("Importances"))
