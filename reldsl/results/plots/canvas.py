"""What all plots share: the axes, their words, and the scale of probabilities."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy import special

from reldsl.arrays import Floats
from reldsl.errors import printable

Direction = Literal["x", "y"]
GREY, RED = "#666666", "#b3261e"
_LONGEST_LABEL = 40


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plain(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula, and hides a label that starts with an underscore."""
    return " " * text.startswith("_") + printable(text).replace("$", r"\$")


def short(text: str) -> str:
    half = _LONGEST_LABEL // 2
    return plain(text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}")


def _wrapped(text: str, width: int, lines: int) -> str:
    return "\n".join(map(plain, textwrap.wrap(text, width, max_lines=lines, placeholder=" …")))


def finish(ax: Axes, title: str, legend: bool = True) -> Axes:
    """The legend names each thing once."""
    ax.set_title(_wrapped(title, 58, 3), fontsize="medium")
    ax.set_axisbelow(True)
    handles, labels = ax.get_legend_handles_labels()
    if legend and (named := dict(zip(labels, handles, strict=True))):
        if len(named) > 5:
            ax.legend(named.values(), named, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3)
        else:
            ax.legend(named.values(), named, fontsize="small")
    return ax


def nothing_to_draw(ax: Axes | None, title: str, reason: str) -> Axes:
    ax = axes_or_new(ax)
    ax.text(0.5, 0.5, _wrapped(reason, 52, 9), transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.set(xticks=[], yticks=[])
    return finish(ax, title)


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """From the top down."""
    ax.set_yticks(range(len(names)), [short(name) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)


def _betas_in_view(low: float, high: float) -> Floats:
    ends = -special.ndtri(np.clip([high, low], 1e-300, 0.5))
    betas = np.asarray(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(*ends))
    return betas[betas >= 0]


class _RoundBetas(ticker.Locator):
    def __call__(self) -> list[float]:
        assert self.axis is not None
        return list(special.ndtr(-_betas_in_view(*sorted(self.axis.get_view_interval()))))


def probability_scale(ax: Axes, direction: Direction, values: Any) -> None:
    """Logarithmic, with beta on the far side, unless nothing is small or nothing is above zero."""
    values = np.ravel(values)
    positive = values[values > 0]
    ax.set(**{f"{direction}label": "failure probability pf"})
    ax.grid(axis=direction, alpha=0.3)
    if not len(positive) or positive.max() > 0.5 and (direction == "y" or positive.min() > 0.01):
        ax.set(**{f"{direction}lim": (-0.03, 1.03)})
        return
    ax.set(**{f"{direction}scale": "log"})
    if positive.max() < 3 * positive.min():
        # On so short a stretch, only the minor ticks have labels, and in powers of ten they would collide.
        axis = ax.xaxis if direction == "x" else ax.yaxis
        axis.set_major_locator(ticker.MaxNLocator(5))
        axis.set_major_formatter(ticker.FuncFormatter(lambda pf, _: f"{pf:.4g}"))
        axis.set_minor_locator(ticker.NullLocator())
    if not ax.child_axes:
        far = ax.secondary_xaxis("top").xaxis if direction == "x" else ax.secondary_yaxis("right").yaxis
        far.set_major_locator(_RoundBetas())
        far.set_major_formatter(ticker.FuncFormatter(lambda pf, _: f"{round(-special.ndtri(pf), 6) + 0.0:g}"))
        far.set_minor_locator(ticker.NullLocator())
        far.set_label_text("reliability index β")


def mark_exceptions(ax: Axes, direction: Direction, at: Any, values: Any, statuses: Any, colour: Any) -> None:
    """Rings a doubted value, and puts on the edge what the scale has no place for. Call it once the scale is set."""
    at, values, statuses = (np.ravel(part) for part in np.broadcast_arrays(at, values, statuses))
    is_log = (ax.get_xscale() if direction == "x" else ax.get_yscale()) == "log"
    edge = ax.get_yaxis_transform() if direction == "x" else ax.get_xaxis_transform()
    on_edge: dict[str, Any] = {"transform": edge, "clip_on": False}
    ring = {"marker": "o", "markersize": 10, "fillstyle": "none", "color": "#b26a00"}
    marks: list[tuple[str, Any, Any, dict[str, Any]]] = [
        (
            "pf = 0",
            (values == 0) & is_log,
            0.0,
            {"marker": "<" if direction == "x" else "v", "color": colour, **on_edge},
        ),
        ("failed", np.isnan(values), 0.0, {"marker": "x", "color": RED, **on_edge}),
        ("warning", (statuses == "warning") & ((values > 0) | (not is_log)), values, ring),
        ("infeasible", statuses == "infeasible", values, ring | {"marker": "s", "color": RED}),
    ]
    for label, chosen, place, style in marks:
        if chosen.any():
            points = [np.broadcast_to(place, at.shape)[chosen], at[chosen]]
            ax.plot(*(points if direction == "x" else points[::-1]), linestyle="none", label=label, zorder=4, **style)


def on_scale(ax: Axes, direction: Direction, values: Any) -> Floats:
    """Without the zeros that a logarithmic scale cannot show."""
    is_log = (ax.get_xscale() if direction == "x" else ax.get_yscale()) == "log"
    return np.where(is_log & (np.asarray(values) <= 0), np.nan, values)
