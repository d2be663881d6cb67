"""A plane through a model's random variables, and the margins on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.space import STANDARD_NORMAL
from reldsl.compile.targets import compile_targets
from reldsl.errors import UsageError
from reldsl.methods.event import combine
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel

_GRID = 201
"""Points along each axis at most: contours look smooth at a report's size."""
_MOST_CELLS = 4_000_000
"""Numbers evaluated at once, which is 32 MB."""


@dataclass(frozen=True)
class Section:
    """`margins` has a (y, x) array for each target."""

    x: Floats
    y: Floats
    margins: list[Floats]


def limit_state_of(model: BoundModel, targets: Sequence[str]) -> CompiledLimitState:
    """The limit state of these targets. Raises UsageError if it needs a solver."""
    compiled = compile_targets(model, targets, split=False)
    if compiled.solvers:
        name = model.solvers[compiled.solvers[0].number].name
        raise UsageError(f"the limit surface needs the solver '{name}', which no plot runs; try rel.importances()")
    return CompiledLimitState(compiled)


def in_own_units(model: BoundModel) -> BoundModel:
    """With every variable independent and standard normal, a point u holds the variables' own values."""
    changed = {
        found.name: replace(found, distribution=STANDARD_NORMAL, characteristic=None)
        for found in model.of_kind(d.RandomVariable)
    }
    return replace(model, declared={**model.declared, **changed}, correlations=())


def section(state: CompiledLimitState, through: dict[str, float], window: dict[str, tuple[float, float]]) -> Section:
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
