"""How an estimate of pf settled."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from reldsl.report.plots import canvas
from reldsl.report.plots.selection import Selection, need, values_of, widest

_COLUMNS = ("calls", "pf", "pf_low", "pf_high")


def has_history(result: xr.Dataset) -> bool:
    """Two steps show no course."""
    return "step" in result.dims and bool((result["history_pf"].count("step") > 2).any())


def convergence(result: xr.Dataset, ax: Axes | None) -> Axes:
    """The final estimate is a point of its own: it may come from more than the last step, or from no steps."""
    need(result, ("analyze",), "convergence")
    selection = Selection(widest(result), "pf", most=5)
    title = selection.title("Convergence, with 95 % intervals")
    if selection.data["pf"].isnull().all() and not has_history(selection.data):
        return canvas.nothing_to_draw(ax, title, selection.reason("There is no estimate."))
    ax = canvas.axes_or_new(ax)
    drawn = [name for name in ("pf", "pf_low", "pf_high", "history_pf") if name in selection.data]
    canvas.probability_scale(ax, "y", np.hstack([curve.data[name] for curve in selection.curves for name in drawn]))
    for curve in selection.curves:
        label, data, colour = curve.label, curve.data, curve.colour
        if "step" in data.dims:
            calls, pf, low, high = (values_of(data, f"history_{name}", "step") for name in _COLUMNS)
            ax.fill_between(calls, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.plot(calls, canvas.on_scale(ax, "y", pf), **curve.line)
        calls, pf, low, high = (float(data[name]) for name in _COLUMNS)
        ax.plot([calls, calls], [low, high], "_-", color=colour)
        name = f"{label}{': ' * bool(label)}{data['method'].item()}"
        ax.plot(calls, canvas.on_scale(ax, "y", pf), "o", color=colour, label=canvas.short(name))
        canvas.mark_exceptions(ax, "y", calls, pf, data["status"].values, colour)
    first, last = ax.dataLim.intervalx
    ax.set(xlabel="calls", xscale="log" if 0 < 10 * first < last else "linear")
    return canvas.finish(ax, title)
