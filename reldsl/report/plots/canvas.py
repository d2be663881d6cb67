"""What all plots share: the axes, their words, and the scale of probabilities."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.transforms import ScaledTranslation
from scipy import special

from reldsl.arrays import Floats
from reldsl.errors import printable
from reldsl.report.wording import shortened

Direction = Literal["x", "y"]
GREY, RED = "#666666", "#b3261e"
_LONGEST_LABEL, _TITLE_WIDTH = 40, 52
"""In characters. More would run over the edge of a report's figure, which is five inches wide."""


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plain(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula, and hides a label that starts with an underscore."""
    return (" " if text.startswith("_") else "") + printable(text).replace("$", r"\$")


def short(text: str) -> str:
    """A text as a label of limited length."""
    return plain(shortened(text, _LONGEST_LABEL))


def wrapped(text: str, lines: int) -> str:
    """The text as a title or a note of at most so many lines."""
    return "\n".join(map(plain, textwrap.wrap(text, _TITLE_WIDTH, max_lines=lines, placeholder=" …")))


def finish(ax: Axes, title: str, is_full: bool = False) -> Axes:
    """The legend names each thing once, below the axes where it is long or they are full."""
    ax.set_title(wrapped(title, lines=3), fontsize="medium", fontweight="bold")
    ax.set_axisbelow(True)
    handles, labels = ax.get_legend_handles_labels()
    if named := dict(zip(labels, handles, strict=True)):
        place: dict[str, Any] = {}
        if is_full or len(named) > 5:
            below = ax.transAxes + ScaledTranslation(0, -0.48, ax.figure.dpi_scale_trans)
            place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
            place["ncols"] = 3 if max(map(len, named)) < 18 else 2
        ax.legend(named.values(), named, fontsize="small", **place)
    return ax


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """From the top down."""
    ax.set_yticks(range(len(names)), [short(name) for name in names])
    room = 0.6 + max(3 - len(names), 0) / 2
    ax.set_ylim(len(names) - 1 + room, -room)


class _Ticks(ticker.Locator):
    """Follows the view, so that labels neither collide nor vanish when the user zooms."""

    def __init__(self, between: Callable[[float, float], Any]) -> None:
        self._between = between

    def __call__(self) -> list[float]:
        assert self.axis is not None
        return list(self._between(*sorted(self.axis.get_view_interval())))


def _round_numbers(low: float, high: float) -> Floats:
    return np.asarray(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))


def _round_probabilities(low: float, high: float) -> Any:
    if high < 5 * low:
        return _round_numbers(low, high)
    return ticker.LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,), numticks=8).tick_values(low, high)


def _round_betas(low: float, high: float) -> Any:
    betas = _round_numbers(*-special.ndtri(np.clip([high, low], 1e-300, 0.5)))
    return special.ndtr(-betas[betas >= 0])


def _label_ticks(axis: Axis, between: Callable[[float, float], Any], label: Callable[[float], str]) -> None:
    axis.set_major_locator(_Ticks(between))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: label(value)))
    axis.set_minor_locator(ticker.NullLocator())


def probability_scale(ax: Axes, direction: Direction, values: Any, linear: bool = False) -> None:
    """Logarithmic, with beta on the far side, unless nothing is small or nothing is above zero."""
    values = np.ravel(values)
    positive = values[values > 0]
    ax.set(**{f"{direction}label": "failure probability pf"})
    ax.grid(axis=direction, alpha=0.3)
    if linear or not len(positive) or (positive.max() > 0.5 and positive.min() > 0.01):
        ax.set(**{f"{direction}lim": (-0.03, 1.03)})
        return
    ax.set(**{f"{direction}scale": "log"})
    # A zero is marked on the edge, which must lie well below all else; and a scale of a few percent would mislead.
    room = np.array([positive.min() / (30 if (values == 0).any() else 1.2), positive.max() * 1.2])
    ax.update_datalim(np.column_stack([room, room]), updatex=direction == "x", updatey=direction == "y")
    near = ax.xaxis if direction == "x" else ax.yaxis
    _label_ticks(near, _round_probabilities, lambda pf: np.format_float_scientific(pf, 5, trim="-", exp_digits=1))
    if not ax.child_axes:
        far = ax.secondary_xaxis("top").xaxis if direction == "x" else ax.secondary_yaxis("right").yaxis
        _label_ticks(far, _round_betas, lambda pf: f"{round(-special.ndtri(pf), 6) + 0.0:g}")
        far.set_label_text("reliability index β")


def mark_exceptions(ax: Axes, direction: Direction, at: Any, values: Any, statuses: Any, colour: Any) -> None:
    """Rings a doubted value, and puts on the edge what the scale has no place for. Call it once the scale is set."""
    at, values, statuses = (np.ravel(part) for part in np.broadcast_arrays(at, values, statuses))
    edge, pointer = (ax.get_yaxis_transform(), "<") if direction == "x" else (ax.get_xaxis_transform(), "v")
    on_edge: dict[str, Any] = {"transform": edge, "clip_on": False}
    ring = {"marker": "o", "markersize": 10, "fillstyle": "none", "color": "#b26a00"}
    marks: list[tuple[str, Any, Any, dict[str, Any]]] = [
        ("pf = 0", (values == 0) & _is_log(ax, direction), 0.0, {"marker": pointer, "color": colour, **on_edge}),
        ("failed", np.isnan(values), 0.0, {"marker": "x", "color": RED, **on_edge}),
        ("warning", (statuses == "warning") & ((values > 0) | (not _is_log(ax, direction))), values, ring),
        ("infeasible", statuses == "infeasible", values, ring | {"marker": "s", "color": RED}),
    ]
    for label, chosen, place, style in marks:
        if chosen.any():
            points = [np.broadcast_to(place, at.shape)[chosen], at[chosen]]
            ax.plot(*(points if direction == "x" else points[::-1]), linestyle="none", label=label, zorder=4, **style)


def mark_required(ax: Axes, direction: Direction, pf: float | None, label: str, colour: str) -> None:
    """Draws a line at the pf that a requirement allows, if there is one."""
    if pf:
        line = ax.axvline if direction == "x" else ax.axhline
        name, colour = (f"required of {label}", colour) if label else ("required", RED)
        line(pf, linestyle=":", color=colour, label=short(name))


def on_scale(ax: Axes, direction: Direction, values: Any) -> Floats:
    """Without the zeros that a logarithmic scale cannot show."""
    return np.where(_is_log(ax, direction) & (np.asarray(values) <= 0), np.nan, values)


def _is_log(ax: Axes, direction: Direction) -> bool:
    return (ax.get_xscale() if direction == "x" else ax.get_yscale()) == "log"
