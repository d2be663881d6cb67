"""Which plot fits a result."""

from __future__ import annotations

from collections.abc import Callable

import xarray as xr
from matplotlib.axes import Axes

from reldsl.report.plots.estimates import convergence, has_history
from reldsl.report.plots.importances import has_design_point, importances
from reldsl.report.plots.optimization import history
from reldsl.report.plots.ranges import bounds, membership
from reldsl.report.plots.responses import distribution
from reldsl.report.plots.selection import first_response, measure_of, swept_dims
from reldsl.report.plots.sweeps import fragility

Plot = Callable[[xr.Dataset, Axes | None], Axes]


def fitting_plot(result: xr.Dataset) -> Plot:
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
