"""Chooses the plots of a report and draws them as SVG, with no screen and whatever the user's matplotlib style."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from functools import partial

import xarray as xr
from matplotlib import style
from matplotlib.figure import Figure

from reldsl.errors import UsageError
from reldsl.report.markup import Markup, svg_image
from reldsl.report.plots.choice import Plot, fitting_plot
from reldsl.report.plots.estimates import convergence, has_history
from reldsl.report.plots.importances import has_design_point, importances
from reldsl.report.plots.optimization import history
from reldsl.report.plots.ranges import bounds, membership
from reldsl.report.plots.selection import widest
from reldsl.report.plots.surface import limit_surface
from reldsl.report.plots.sweeps import fragility

_MOST_RESPONSES = 6
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "reldsl", "font.size": 10, "figure.figsize": (5.0, 3.7)}


def figures(result: xr.Dataset) -> list[Markup]:
    """A plot that does not apply, such as the limit surface of a solver model, is left out."""
    images = []
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, and has fonts that matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for plot, part in _plots(result):
            figure, svg = Figure(layout="constrained"), io.StringIO()
            try:
                ax = plot(part, figure.subplots())
            except UsageError:
                continue
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
            images.append(svg_image(svg.getvalue(), ax.get_title()))
    return images


def _plots(result: xr.Dataset) -> Iterator[tuple[Plot, xr.Dataset]]:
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
