"""A result over a swept value."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from reldsl.errors import UsageError
from reldsl.report.plots import canvas
from reldsl.report.plots.selection import Curve, Selection, axis_label, first_response, measure_of, swept_dims, widest


def fragility(result: xr.Dataset, ax: Axes | None, x: str | None = None) -> Axes:
    """Draws the result over the swept value `x`, by default the longest, on `ax` or a new figure."""
    if not (swept := swept_dims(result)):
        raise UsageError('a fragility curve needs a sweep, as in analyze(sweep={"P": [300, 400, 500]})')
    if x is not None and x not in swept:
        raise UsageError(f"'{x}' is not swept; this result has {', '.join(swept)}")
    x = x or max(swept, key=result.sizes.__getitem__)
    result = widest(first_response(result)).sortby(x)
    name, sides = measure_of(result), ["bound"] if "bound" in result.dims else []
    selection = Selection(result, name, [x, *sides])
    title = selection.title("Fragility curve" if name == "pf" else f"Sweep of {x}")
    if selection.data[name].isnull().all():
        return selection.nothing_to_draw(ax, title)
    ax = canvas.axes_or_new(ax)
    if name == "pf":
        allowed = [curve.allowed_pf or np.nan for curve in selection.curves]
        pf = np.append([curve.data["pf"].values for curve in selection.curves], allowed)
        # A curve that rises to certain failure is read as an S, unless a small pf is required of it.
        canvas.probability_scale(ax, "y", pf, linear=bool(np.nanmax(pf) > 0.5 and not np.less(allowed, 0.02).any()))
    else:
        ax.set_ylabel(axis_label(result))
    for curve in selection.curves:
        _draw(ax, curve, name, x, sides)
    ax.set_xlabel(axis_label(result, x))
    ax.grid(alpha=0.3)
    return canvas.finish(ax, title)


def _draw(ax: Axes, curve: Curve, name: str, x: str, sides: list[str]) -> None:
    label, data, colour = curve.label, curve.data, curve.colour
    at = data[x].values
    lines = curve.values(name, *sides, x).reshape(-1, len(at))
    band: tuple[Any, ...] | None = None
    if sides:
        band = "between the bounds", lines[0], lines[-1]
    elif name == "pf" and (data["pf_high"] > data["pf_low"]).any():
        band = "95 % interval", data["pf_low"].values, data["pf_high"].values
    elif name == "mean" and "probability" in data.dims and {0.05, 0.95} <= set(data["probability"].values):
        band = "5 % to 95 %", *data["quantile"].sel(probability=[0.05, 0.95]).transpose("probability", x).values
    style: dict[str, Any] = curve.line | {"marker": "." if len(at) <= 40 else ""}
    for line in canvas.on_scale(ax, "y", lines):
        ax.plot(at, line, label=canvas.short(label or ("mean" if name == "mean" else "")), **style)
    if band is not None:
        ax.fill_between(at, band[1], band[2], color=colour, alpha=0.2, linewidth=0, label="" if label else band[0])
    canvas.mark_exceptions(ax, "y", at, lines, curve.values("status", *sides, x), colour)
    if name == "pf":
        canvas.mark_required(ax, "y", curve.allowed_pf, label, colour)
