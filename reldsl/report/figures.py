"""Chooses the plots of a report and draws them as SVG, with no screen and whatever the user's matplotlib style."""

from __future__ import annotations

import io
import warnings

import xarray as xr
from matplotlib import style
from matplotlib.figure import Figure

from reldsl.errors import UsageError
from reldsl.report.markup import Markup, svg_image
from reldsl.report.plots.choice import report_plots

_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "reldsl", "font.size": 10, "figure.figsize": (5.0, 3.7)}


def figures(result: xr.Dataset) -> list[Markup]:
    """A plot that does not apply, such as the limit surface of a solver model, is left out."""
    images = []
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, and has fonts that matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for plot, part in report_plots(result):
            figure, svg = Figure(layout="constrained"), io.StringIO()
            try:
                ax = plot(part, figure.subplots())
            except UsageError:
                continue
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
            images.append(svg_image(svg.getvalue(), ax.get_title()))
    return images
