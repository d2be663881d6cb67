"""Which plots fit a result."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import xarray as xr
from matplotlib.axes import Axes

from reldsl.report.plots.estimates import convergence, has_history, history
from reldsl.report.plots.importances import has_design_point, importances
from reldsl.report.plots.ranges import bounds, membership
from reldsl.report.plots.responses import distribution
from reldsl.report.plots.selection import first_response, measure_of, swept_dims, widest
from reldsl.report.plots.surface import limit_surface
from reldsl.report.plots.sweeps import fragility

Plot = Callable[[xr.Dataset, Axes | None], Axes]
_MOST_RESPONSES = 6
"""A report plots no more responses than fill about a page."""


def fitting_plot(result: xr.Dataset) -> Plot:
    """The one plot that says most about this result."""
    kind = result.attrs["kind"]
    if any(result.sizes[dim] > 1 for dim in swept_dims(result)):
        return fragility
    if kind == "optimize":
        return history
    if kind == "propagate" and measure_of(first_response(result)) == "mean":
        return distribution
    if result.sizes.get("level", 0) > 1:
        return membership
    if kind == "propagate" or "bound" in result.dims:
        return bounds
    return importances if has_design_point(result) else convergence if has_history(result) else bounds


def report_plots(result: xr.Dataset) -> Iterator[tuple[Plot, xr.Dataset]]:
    """The plots that a report shows of a result, each with the part of the result that it draws."""
    fitting = fitting_plot(result)
    if result.attrs["kind"] == "propagate":
        for place in range(min(result.sizes["response"], _MOST_RESPONSES)):
            part = result.isel(response=place)
            if "bound" in part.dims or "pdf" in part or fitting is fragility:
                yield fitting_plot(part), part
    elif fitting is fragility:
        yield fragility, result
    elif fitting is history:
        yield from ((plot, result) for plot in (history, partial(history, of="design")))
    else:
        if result["pf"].size > 1:
            yield membership if fitting is membership else bounds, result
        if "bound" in result.dims:
            result = widest(result).sel(bound="upper")
        if has_design_point(result):
            yield from ((plot, result) for plot in (importances, limit_surface))
        if has_history(result):
            yield convergence, result
