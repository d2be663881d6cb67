"""The distribution of a response."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from reldsl.report.numerals import number
from reldsl.report.plots import canvas
from reldsl.report.plots.selection import Selection, axis_label, check_kind, first_response
from reldsl.report.wording import labelled
from reldsl.results.dataset import units_of


def distribution(result: xr.Dataset, ax: Axes | None) -> Axes:
    """Draws the first response's density, or its probability box, on `ax` or a new figure."""
    check_kind(result, ("propagate",), "distribution")
    result = first_response(result)
    if "quantile" not in result or result["quantile"].isnull().all():
        selection = Selection(result, "status", most=1)
        reason = "The response is not random: see rel.bounds()." if "value" in result else "There is no number."
        return selection.nothing_to_draw(ax, selection.title("Distribution"), reason)
    ax = canvas.axes_or_new(ax)
    ax.set_xlabel(axis_label(result))
    return _box(result, ax) if "bound" in result.coords or "pdf" not in result else _density(result, ax)


def _density(result: xr.Dataset, ax: Axes) -> Axes:
    selection = Selection(result, "pdf", ["point"])
    for curve in selection.curves:
        label, colour = curve.label, curve.colour
        at, density = curve.values("pdf_at", "point"), curve.values("pdf", "point")
        if np.isnan(density).all():
            ax.axvline(at[0], color=colour, label=canvas.short(labelled(label, f"always {number(at[0])}")))
        else:
            ax.plot(at, density, color=colour, label=canvas.short(label))
            ax.fill_between(at, density, color=colour, alpha=0.15, linewidth=0)
    if len(selection.curves) == 1 and selection.data["pdf"].notnull().any():
        _mark_statistics(selection.data.isel(point=0), ax)
    unit = units_of(result).get(str(result["response"].item()), "") if "response" in result.coords else ""
    ax.set_ylabel(canvas.plain(f"probability density [per {unit}]" if unit else "probability density"))
    ax.set_ylim(bottom=0)
    return canvas.finish(ax, selection.title("Distribution"))


def _mark_statistics(data: xr.Dataset, ax: Axes) -> None:
    mean = float(data["mean"])
    ax.axvline(mean, color="black", linewidth=1, label=f"mean {number(mean, 4)}, std {number(float(data['std']), 4)}")
    for probability, value in zip(np.ravel(data["probability"]), np.ravel(data["quantile"]), strict=True):
        if probability in (0.05, 0.95):
            label = f"{probability * 100:g} %: {number(value, 4)}"
            ax.axvline(value, color=canvas.GREY, linestyle="--", linewidth=1, label=label)


def _box(result: xr.Dataset, ax: Axes) -> Axes:
    """A probability box: between the bounds of each quantile."""
    selection = Selection(result, "quantile", ["probability", "bound"], most=3 if "level" in result.dims else 8)
    for curve in selection.curves:
        probabilities, bound = curve.data["probability"].values, ["bound"] if "bound" in curve.data.dims else []
        sides = curve.values("quantile", *bound, "probability").reshape(-1, len(probabilities))
        ax.fill_betweenx(probabilities, sides[0], sides[-1], color=curve.colour, alpha=0.15, linewidth=0)
        for side in sides:
            ax.plot(side, probabilities, label=canvas.short(curve.label), **curve.line)
    ax.set(ylabel="probability of a smaller value", ylim=(0, 1))
    ax.grid(alpha=0.3)
    return canvas.finish(ax, selection.title("Bounds of the distribution"))
