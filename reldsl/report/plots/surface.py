"""The limit surface and the design points over two variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from reldsl.arrays import Floats, Ints
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.space import STANDARD_NORMAL
from reldsl.compile.targets import compile_targets
from reldsl.errors import UsageError, did_you_mean
from reldsl.methods.event import combine
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel
from reldsl.report.plots import canvas
from reldsl.report.plots.selection import Curve, Selection, check_kind, grouping_of, shares_of
from reldsl.report.wording import with_unit
from reldsl.results.stored_model import stored_model

_CIRCLE = np.linspace(0, 2 * np.pi, 181)
_FARTHEST = 30.0
"""Standard deviations in view at most. A little further out, quantiles overflow."""
_FAILS, _UNDEFINED = "#f6d5d1", "#d9d9d9"
_GRID = 201
"""Points along each axis at most: contours look smooth at a report's size."""
_MOST_CELLS = 4_000_000
"""Numbers evaluated at once, which is 32 MB."""


@dataclass(frozen=True)
class Section:
    """A plane through the random variables. `margins` has a (y, x) array for each target."""

    x: Floats
    y: Floats
    margins: list[Floats]


def _limit_state_of(model: BoundModel, targets: Sequence[str]) -> CompiledLimitState:
    """The limit state of these targets. Raises UsageError if it needs a solver."""
    compiled = compile_targets(model, targets, split=False)
    if compiled.solvers:
        name = model.solvers[compiled.solvers[0].number].name
        raise UsageError(f"the limit surface needs the solver '{name}', which no plot runs; try rel.importances()")
    return CompiledLimitState(compiled)


def _in_own_units(model: BoundModel) -> BoundModel:
    """With every variable independent and standard normal, a point u holds the variables' own values."""
    changed = {
        found.name: replace(found, distribution=STANDARD_NORMAL, characteristic=None)
        for found in model.of_kind(d.RandomVariable)
    }
    return replace(model, declared={**model.declared, **changed}, correlations=())


def _section(state: CompiledLimitState, through: dict[str, float], window: dict[str, tuple[float, float]]) -> Section:
    """The two variables of `window` cover their ranges, and the others have their values in `through`."""
    labels = state.compiled.variables.labels
    width = max(state.dimension, state.mode_count, state.compiled.mode_values.width)
    count = int(np.clip(np.sqrt(25 * _MOST_CELLS / width), 21, _GRID))
    x, y = (np.linspace(*ends, count) for ends in window.values())
    plane = dict(zip(window, (np.ravel(part) for part in np.meshgrid(x, y)), strict=True))
    centre = np.array([through[label] for label in labels])

    def modes_at(rows: Ints) -> Floats:
        points = np.tile(centre, (len(rows), 1))
        for name in plane.keys() & set(labels):
            points[:, labels.index(name)] = plane[name][rows]
        return state.modes(points)

    # Margins of like size keep their signs, and give a system a contour without teeth.
    sizes = np.abs(np.nan_to_num(modes_at(np.arange(count) * (count + 1)), posinf=0, neginf=0)).mean(axis=0)
    sizes, parts = np.where(sizes > 0, sizes, 1.0), []
    for rows in np.array_split(np.arange(count**2), 1 + count**2 * width // _MOST_CELLS):
        modes = modes_at(rows) / sizes
        parts.append([combine(event, modes) for event in state.compiled.events])
    return Section(x, y, list(np.concatenate(parts, axis=1).reshape(-1, count, count)))


def limit_surface(
    result: xr.Dataset, ax: Axes | None, x: str | None = None, y: str | None = None, space: str = "physical"
) -> Axes:
    """Draws the limit-state surface and the design points over the variables `x` and `y`, on `ax` or a new figure."""
    check_kind(result, ("analyze",), "limit_surface")
    if space not in ("physical", "standard"):
        raise UsageError(f"space must be 'physical' or 'standard', but is {space!r}")
    selection = _of_targets(result)
    model = stored_model(selection.curves[0].data)
    state = _limit_state_of(model, _targets(selection))
    if len(selection.curves) > 1 and (state.dimension > 2 or not _share_one_space(selection, model, space)):
        targets, pf = selection.data["target"].values, np.nan_to_num(selection.data["pf"].values)
        chief = max(range(len(targets)), key=lambda row: (_is_system(targets[row], model), pf[row]))
        return limit_surface(selection.data.isel(target=chief), ax, x, y, space)
    labels, is_standard = state.compiled.variables.labels, space == "standard"
    if len(labels) < 2:
        raise UsageError(f"a limit surface needs two random variables, but this one has {len(labels)}")
    u = _design_point(selection.curves[0], "u_star", labels)
    if len(labels) > 2 and 0 < np.isnan(u).sum() < len(u):
        raise UsageError("this selection lacks variables; keep them all, and name two, as in limit_surface('R', 'S')")
    u, pair = np.nan_to_num(u), _chosen(labels, _weights(selection.curves[0].data, labels), x, y)
    place = np.asarray if is_standard else state.variables.physical
    points = [_design_point(own, "u_star" if is_standard else "design_point", labels) for own in selection.curves]
    radius = _radius(selection)
    reach = np.vstack([place(np.vstack([_ring(radius, pair, len(labels)), 1.2 * u])), *points])
    window = {labels[column]: _ends(reach[:, column]) for column in pair}
    through = dict(zip(labels, place(u[None])[0], strict=True))
    cut = _section(
        state if is_standard else _limit_state_of(_in_own_units(model), _targets(selection)), through, window
    )

    ax, systems = canvas.axes_or_new(ax), [_is_system(target, model) for target in _targets(selection)]
    # A member may fail where its system does not.
    _shade(ax, cut, [curve for curve in selection.curves if systems[curve.place] or not any(systems)])
    for curve, point in zip(selection.curves, points, strict=True):
        _draw_target(ax, cut, curve, point[pair], beneath=systems[curve.place] and not all(systems))
    if len(labels) == 2:
        distances = np.arange(1, radius + 0.01, np.ceil(radius / 6))
        _draw_rings(ax, cut, {distance: place(_ring(distance, pair, 2))[:, pair].T for distance in distances})
    ax.plot(*place(np.zeros((1, len(labels))))[0, pair], "+", color="black", label="median")
    units = {name: model.units.get(d.split_label(name)[0]) for name in window}
    names = [f"u of {name}" if is_standard else with_unit(name, units[name]) for name in window]
    ax.set(xlabel=canvas.plain(names[0]), ylabel=canvas.plain(names[1]), xlim=cut.x[[0, -1]], ylim=cut.y[[0, -1]])
    ax.locator_params(nbins=6)
    if is_standard:
        ax.set_aspect("equal")
    where = f" through the {'design point' if u.any() else 'medians'}" if len(labels) > 2 else ""
    return canvas.finish(ax, selection.title(f"Limit surface{where}"), is_full=True)


def _of_targets(result: xr.Dataset) -> Selection:
    if "target" not in result.coords:
        raise UsageError("this selection has lost its target's name; select without drop=True")
    if open_dims := [str(dim) for dim in result["pf"].dims if dim != "target" and result.sizes[dim] > 1]:
        example = ", ".join(f"{dim}={result[dim].values[-1].item()!r}" for dim in open_dims)
        raise UsageError(f"the limit surface moves with {' and '.join(open_dims)}; select first, as in sel({example})")
    return Selection(result, "pf", most=6)


def _targets(selection: Selection) -> list[str]:
    return [str(curve.data["target"].item()) for curve in selection.curves]


def _is_system(target: str, model: BoundModel) -> bool:
    return isinstance(model.declared.get(target), d.System)


def _share_one_space(selection: Selection, model: BoundModel, space: str) -> bool:
    """Each target has its own interval values, and its own u where it reads only one of two correlated variables."""
    if "configuration" in selection.data:
        return False
    is_mixed = space == "standard" and bool(model.correlations)
    return not is_mixed or all(_limit_state_of(model, [target]).dimension == 2 for target in _targets(selection))


def _design_point(curve: Curve, name: str, labels: list[str]) -> Floats:
    """NaN where the result does not say."""
    data = curve.data
    known = dict(zip(np.ravel(data["variable"]), np.ravel(data[name]), strict=True)) if name in data else {}
    return np.array([known.get(label, np.nan) for label in labels])


def _weights(data: xr.Dataset, labels: list[str]) -> Floats:
    """How much each variable matters; zero where the result does not say."""
    weights = shares_of(data, grouping_of(data)).weight if "alpha" in data else ()
    known = dict(zip(np.ravel(data["variable"]), weights, strict=True)) if len(weights) else {}
    return np.array([known.get(label, 0.0) for label in labels])


def _chosen(labels: list[str], shares: Floats, x: str | None, y: str | None) -> list[int]:
    """The columns of those named, and otherwise of the most important, in the order written."""
    for name in (x, y):
        if name is not None and name not in labels:
            hint = did_you_mean(str(name), labels) or f"it has {', '.join(labels[:12])}"
            raise UsageError(f"'{name}' is not a random variable of this limit surface; {hint}")
    if x is not None and x == y:
        raise UsageError(f"name two different variables, not '{x}' twice")
    ranked = [int(column) for column in np.argsort(-shares.round(6), kind="stable") if labels[column] not in (x, y)]
    spare = iter(sorted(ranked[: (x is None) + (y is None)]))
    return [next(spare) if name is None else labels.index(name) for name in (x, y)]


def _radius(selection: Selection) -> float:
    """Just beyond the design points, but not so far for the remotest that the nearest cannot be seen."""
    name = "distance" if "distance" in selection.data else "beta"
    distances = [size for _, data, _ in selection.curves if np.isfinite(size := abs(float(data[name])))] or [3.0]
    return min(max(min(max(distances), min(distances) + 4) + 0.75, 3.5), _FARTHEST)


def _ring(radius: float, pair: list[int], dimension: int) -> Floats:
    u = np.zeros((len(_CIRCLE), dimension))
    u[:, pair] = radius * np.column_stack([np.cos(_CIRCLE), np.sin(_CIRCLE)])
    return u


def _ends(values: Floats) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    return (low, high) if low < high else (low - 1, high + 1)


def _signed(margins: Floats) -> Floats:
    """Finite, and below zero wherever the margin fails, so that a plateau at zero lies inside its contour."""
    return np.where(margins == 0, -1e-100, np.clip(margins, -1e100, 1e100))


def _shade(ax: Axes, cut: Section, curves: list[Curve]) -> None:
    margins = [cut.margins[curve.place] for curve in curves]
    least = _signed(np.fmin.reduce(margins))
    undefined = np.where(np.isnan(margins).any(axis=0) & ~(least < 0), -1.0, 1.0)
    names = " or ".join(str(curve.data["target"].item()) for curve in curves)
    fails = "fails" if len(cut.margins) == 1 else f"{names} fails" if len(names) <= 16 else "one or more fail"
    for label, colour, field in ((fails, _FAILS, least), ("undefined", _UNDEFINED, undefined)):
        if (field < 0).any():
            ax.contourf(cut.x, cut.y, field, [-1e101, 0], colors=[colour], zorder=0)
            ax.fill([], [], color=colour, label=canvas.plain(label))
    if not (least < 0).any():
        ax.plot([], [], " ", label="no failure in view")


def _draw_target(ax: Axes, cut: Section, curve: Curve, point: Floats, beneath: bool) -> None:
    """A system lies `beneath` its members, as a wide pale line."""
    margins, (width, alpha) = cut.margins[curve.place], (5.0, 0.35) if beneath else (1.5, 1.0)
    if (margins <= 0).any() and (margins > 0).any():
        ax.contour(cut.x, cut.y, _signed(margins), [0], colors=[curve.colour], linewidths=width, alpha=alpha)
    ax.plot([], [], color=curve.colour, linewidth=width, alpha=alpha, label=canvas.short(curve.label))
    if np.isfinite(point).all():
        dot: dict[str, Any] = {"marker": "o", "linestyle": "none", "markeredgecolor": "black"}
        ax.plot(*point, color=curve.colour, zorder=4 - beneath, clip_on=False, **dot)
        ax.plot([], [], color="white" if curve.label else curve.colour, label="design point", **dot)


def _draw_rings(ax: Axes, cut: Section, rings: dict[float, Floats]) -> None:
    """The points at each distance from the origin of standard normal space. They crowd near a variable's bound."""
    labelled = -np.inf
    for distance, ring in rings.items():
        ax.plot(*ring, color=canvas.GREY, linewidth=0.5, alpha=0.6, zorder=1.5)
        if (top := ring[:, ring[1].argmax()])[1] > labelled + 0.05 * np.ptp(cut.y):
            below: dict[str, Any] = {"xytext": (0, -2), "textcoords": "offset points", "ha": "center", "va": "top"}
            ax.annotate(f"β = {distance:g}", (top[0], top[1]), size=7, color=canvas.GREY, **below)
            labelled = top[1]
