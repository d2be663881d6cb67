"""Bounds and membership functions, of pf or of a response."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from reldsl.errors import UsageError
from reldsl.report.plots import canvas
from reldsl.report.plots.selection import Selection, axis_label, check_kind, first_response, measure_of, widest

_MOST_ROWS = 16
"""The labels of more would collide."""


def _set_scale(ax: Axes, selection: Selection, name: str) -> None:
    if name == "pf":
        shown = [np.ravel(curve.data[part]) for curve in selection.curves for part in ("pf", "pf_low", "pf_high")]
        allowed = [curve.allowed_pf or np.nan for curve in selection.curves]
        canvas.probability_scale(ax, "x", np.concatenate([*shown, allowed]))
    else:
        ax.set_xlabel(("mean of " if name == "mean" else "") + axis_label(selection.data))
        ax.grid(axis="x", alpha=0.3)


def bounds(result: xr.Dataset, ax: Axes | None) -> Axes:
    """Draws each target's pf, or a response, as a point or a range, on `ax` or a new figure."""
    check_kind(result, ("analyze", "propagate"), "bounds")
    result = widest(first_response(result))
    name, is_bounded = measure_of(result), "bound" in result.dims
    selection = Selection(result, name, ["bound"] if is_bounded else [], _MOST_ROWS)
    title = selection.title("Bounds" if is_bounded else "Failure probability" if name == "pf" else name.capitalize())
    if selection.data[name].isnull().all():
        return selection.nothing_to_draw(ax, title)
    if name == "pf" and (selection.data["pf"] == 0).all() and not (selection.data["pf_high"] > 0).any():
        return selection.nothing_to_draw(ax, title, "pf = 0")
    ax = canvas.axes_or_new(ax)
    _set_scale(ax, selection, name)
    for row, curve in enumerate(selection.curves):
        data = curve.data
        values = np.ravel(data[name].values)
        if is_bounded:
            ax.plot(values, [row] * len(values), linewidth=7, alpha=0.4, color="C0", solid_capstyle="butt")
        ax.plot(canvas.on_scale(ax, "x", values), [row] * len(values), "o", color="C0", markersize=5)
        if name == "pf":
            for ends in zip(np.ravel(data["pf_low"].values), np.ravel(data["pf_high"].values), strict=True):
                if ends[0] < ends[1]:
                    ax.plot(ends, [row, row], "|-", color="black", linewidth=1, markersize=9, label="95 % interval")
            if allowed := curve.allowed_pf:
                ax.plot([allowed] * 2, [row - 0.35, row + 0.35], ":", color=canvas.RED, label="required")
        canvas.mark_exceptions(ax, "x", row, values, data["status"].values, "C0")
    canvas.name_rows(ax, [curve.label for curve in selection.curves])
    return canvas.finish(ax, title, is_full=True)


def membership(result: xr.Dataset, ax: Axes | None) -> Axes:
    """Draws the bounds at each alpha-cut as a membership function, on `ax` or a new figure."""
    check_kind(result, ("analyze", "propagate"), "membership")
    if "level" not in result.coords or "bound" not in result.coords:
        raise UsageError("a membership function needs a result with fuzzy variables and their levels; try rel.bounds()")
    result = first_response(result)
    name = measure_of(result)
    selection = Selection(result.sortby("level") if "level" in result.dims else result, name, ["level", "bound"])
    title = selection.title("Membership function")
    if selection.data[name].isnull().all():
        return selection.nothing_to_draw(ax, title)
    ax = canvas.axes_or_new(ax)
    _set_scale(ax, selection, name)
    for curve in selection.curves:
        # Up the lower bounds and down the upper ones.
        sides = (curve.values(part, "bound", "level") for part in ("level", name, "status"))
        levels, values, statuses = (np.concatenate([side[0], *side[1:, ::-1]]) for side in sides)
        ax.plot(canvas.on_scale(ax, "x", values), levels, label=canvas.short(curve.label), **curve.line)
        canvas.mark_exceptions(ax, "x", levels, values, statuses, curve.colour)
        canvas.mark_required(ax, "x", curve.allowed_pf, curve.label, curve.colour)
    ax.set(ylabel="membership", ylim=(-0.03, 1.05))
    return canvas.finish(ax, title)
