"""Alpha-cuts: the boxes that interval and fuzzy variables span at each level, and the walk through them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.imprecise.box import LOWER, UPPER, Box, Extreme
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel

if TYPE_CHECKING:
    from reldsl.compile.carriers import ParameterStructure
    from reldsl.methods.imprecise.search import Search

SIDES = (LOWER, UPPER)
SEARCH_SHARE = 0.3
"""The part of `max_calls` that a search may spend."""


def imprecise_variables(model: BoundModel, labels: Sequence[str]) -> list[d.ImpreciseVariable]:
    """Those that reach any of the labels, also through a correlation, in the order written."""
    if not model.is_imprecise:
        return []
    names = [d.split_label(label)[0] for label in labels]
    random = {variable.name for variable in model.upstream(names, d.RandomVariable)} if model.correlations else set()
    matrices = [group.matrix for group in model.correlations if sum(name in random for name, _ in group.members) > 1]
    names += model.names_read(matrices)
    return sorted(model.upstream(names, d.ImpreciseVariable), key=lambda variable: model.written_rank[variable.name])


def cut_box(variables: Sequence[d.ImpreciseVariable], level: float) -> Box:
    ends = [variable.cut(level) for variable in variables]
    # Adding zero turns -0.0 into 0.0, so that equal configurations have equal bytes.
    return Box(*(np.concatenate([np.zeros(0), *(pair[side] for pair in ends)]) + 0.0 for side in (0, 1)))


@dataclass(frozen=True)
class AlphaCuts:
    """`levels` rise, so each box holds those after it. It is None where the result has no such dimension.

    Lists of bounds run through the levels for the lower side, and then for the upper one.
    """

    variables: Sequence[d.ImpreciseVariable]
    levels: Sequence[float] | None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    @property
    def boxes(self) -> list[Box]:
        return [cut_box(self.variables, level) for level in self.levels or [0.0]]

    @property
    def bounds(self) -> list[tuple[Box, int]]:
        return [(box, side) for side in SIDES for box in self.boxes]

    def by_label(self, configuration: Floats) -> dict[str, float]:
        labels = (label for variable in self.variables for label in variable.labels)
        return dict(zip(labels, configuration.tolist(), strict=True))


def cuts_for(model: BoundModel, labels: Sequence[str], levels: Sequence[float]) -> list[AlphaCuts] | None:
    """One for each label, or None if no interval or fuzzy variable reaches any. All have levels if any is fuzzy."""
    if not (variables := imprecise_variables(model, labels)):
        return None
    is_fuzzy = any(variable.is_fuzzy for variable in variables)
    return [AlphaCuts(imprecise_variables(model, [label]), levels if is_fuzzy else None) for label in labels]


def inwards(boxes: Sequence[Box], find: Callable[[int, Floats | None], Extreme]) -> list[Extreme]:
    """One side's extreme in each of the nested boxes. One that lies in the next box too is that box's as well.

    `find` gets a box's place and the extreme of the box around it.
    """
    found: list[Extreme] = []
    for place, box in enumerate(boxes):
        outer = found[-1].configuration if found else None
        found.append(found[-1] if outer is not None and box.holds(outer) else find(place, outer))
    return found


class Locator:
    """Finds extremes by proof as far as the formulas allow, and by `search` for the parameters that are left."""

    def __init__(self, structure: ParameterStructure, search: Search, proves: bool = True) -> None:
        """Without `proves`, what is sought does not follow the margins, and the structure only gives hints."""
        self._structure, self._search, self._proves = structure, search, proves
        self._searched: dict[tuple[bytes, bytes, int], Extreme] = {}

    def locate(self, boxes: Sequence[Box], reaches: Sequence[float]) -> list[Extreme]:
        """Every bound. `reaches` says for each how far out in u a proof must hold."""
        count = len(boxes)
        return [
            found
            for side, own in zip(SIDES, (reaches[:count], reaches[count:]), strict=True)
            for found in self._side(boxes, side, own)
        ]

    def _side(self, boxes: Sequence[Box], side: int, reaches: Sequence[float]) -> list[Extreme]:
        def find(place: int, outer: Floats | None) -> Extreme:
            box = self._structure.narrowed(boxes[place], side, reaches[place]) if self._proves else boxes[place]
            if not box.free.size:
                return Extreme(box.low, np.nan)
            if (key := (box.low.tobytes(), box.high.tobytes(), side)) not in self._searched:
                hints = np.vstack([self._structure.hints(box), *([] if outer is None else [outer])])
                self._searched[key] = self._search(box, side, hints)
            return self._searched[key]

        return inwards(boxes, find)
