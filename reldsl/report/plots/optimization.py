"""The course of an optimisation."""

from __future__ import annotations

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from reldsl.errors import UsageError
from reldsl.report.plots import canvas
from reldsl.report.plots.selection import Selection, need, values_of, with_unit
from reldsl.results.dataset import units_of


def history(result: xr.Dataset, ax: Axes | None, of: str = "objective") -> Axes:
    need(result, ("optimize",), "history")
    if of not in ("objective", "design"):
        raise UsageError(f"history draws 'objective' or 'design', not {of!r}")
    name = f"{of}_history"
    selection = Selection(result, name, ["iteration"], most=10)
    title = selection.title(f"History of the {of}")
    if selection.data[name].isnull().all():
        return canvas.nothing_to_draw(ax, title, selection.reason("There is no iteration."))
    ax, units = canvas.axes_or_new(ax), units_of(result)
    for curve in selection.curves:
        label, data = curve.label, curve.data
        unit = units.get(str(data["design"].item()), "") if of == "design" and "design" in data.coords else ""
        named = canvas.short(label + f" [{unit}]" * bool(unit and label))
        ax.plot(data["iteration"].values, values_of(data, name, "iteration"), label=named, **curve.line)
    shared = selection.data.coords.get("design")
    what = str(shared.item()) if of == "design" and shared is not None and not shared.ndim else of
    ax.set(xlabel="iteration", ylabel=canvas.plain(with_unit(result, what)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    return canvas.finish(ax, title)
