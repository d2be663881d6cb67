"""How a run converged: an estimate of pf over its calls, and an optimisation over its iterations."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from reldsl.errors import UsageError
from reldsl.report.plots import canvas
from reldsl.report.plots.selection import Selection, axis_label, check_kind, widest
from reldsl.report.wording import labelled, with_unit
from reldsl.results.dataset import units_of

_COLUMNS = ("calls", "pf", "pf_low", "pf_high")


def has_history(result: xr.Dataset) -> bool:
    """Two steps show no course."""
    return "step" in result.dims and bool((result["history_pf"].count("step") > 2).any())


def convergence(result: xr.Dataset, ax: Axes | None) -> Axes:
    """The final estimate is a point of its own: it may come from more than the last step, or from no steps."""
    check_kind(result, ("analyze",), "convergence")
    selection = Selection(widest(result), "pf", most=5)
    title = selection.title("Convergence, with 95 % intervals")
    if selection.data["pf"].isnull().all() and not has_history(selection.data):
        return selection.nothing_to_draw(ax, title, "There is no estimate.")
    ax = canvas.axes_or_new(ax)
    drawn = [name for name in ("pf", "pf_low", "pf_high", "history_pf") if name in selection.data]
    canvas.probability_scale(ax, "y", np.hstack([curve.data[name] for curve in selection.curves for name in drawn]))
    for curve in selection.curves:
        label, data, colour = curve.label, curve.data, curve.colour
        if "step" in data.dims:
            calls, pf, low, high = (curve.values(f"history_{name}", "step") for name in _COLUMNS)
            ax.fill_between(calls, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.plot(calls, canvas.on_scale(ax, "y", pf), **curve.line)
        calls, pf, low, high = (float(data[name]) for name in _COLUMNS)
        ax.plot([calls, calls], [low, high], "_-", color=colour)
        name = labelled(label, data["method"].item())
        ax.plot(calls, canvas.on_scale(ax, "y", pf), "o", color=colour, label=canvas.short(name))
        canvas.mark_exceptions(ax, "y", calls, pf, data["status"].values, colour)
    first, last = ax.dataLim.intervalx
    ax.set(xlabel="calls", xscale="log" if 0 < 10 * first < last else "linear")
    return canvas.finish(ax, title)


def history(result: xr.Dataset, ax: Axes | None, of: str = "objective") -> Axes:
    """Draws the objective or the design at each iteration, on `ax` or a new figure."""
    check_kind(result, ("optimize",), "history")
    if of not in ("objective", "design"):
        raise UsageError(f"history draws 'objective' or 'design', not {of!r}")
    name = f"{of}_history"
    selection = Selection(result, name, ["iteration"], most=10)
    title = selection.title(f"History of the {of}")
    if selection.data[name].isnull().all():
        return selection.nothing_to_draw(ax, title, "There is no iteration.")
    ax, units = canvas.axes_or_new(ax), units_of(result)
    for curve in selection.curves:
        label, data = curve.label, curve.data
        unit = units.get(str(data["design"].item()), "") if of == "design" and "design" in data.coords else ""
        named = canvas.short(with_unit(label, unit) if label else "")
        ax.plot(data["iteration"].values, curve.values(name, "iteration"), label=named, **curve.line)
    shared = selection.data.coords.get("design")
    what = str(shared.item()) if of == "design" and shared is not None and not shared.ndim else of
    ax.set(xlabel="iteration", ylabel=axis_label(result, what))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    return canvas.finish(ax, title)
