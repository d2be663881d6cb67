"""Alpha-cuts: the boxes that interval and fuzzy variables span at each level, and the walk through them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.imprecise.box import LOWER, UPPER, Box, BoxExtreme
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel

if TYPE_CHECKING:
    from reldsl.compile.carriers import ParameterStructure
    from reldsl.methods.imprecise.search import Search
    from reldsl.plans.run import Run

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
    """The box of the variables' alpha-cuts at a membership level."""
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
        """Those of the variables."""
        return tuple(variable.name for variable in self.variables)

    @property
    def boxes(self) -> list[Box]:
        """One for each level, the widest first."""
        return [cut_box(self.variables, level) for level in self.levels or [0.0]]

    @property
    def bounds(self) -> list[tuple[Box, int]]:
        """The box and the side of every bound."""
        return [(box, side) for side in SIDES for box in self.boxes]

    def by_label(self, configuration: Floats) -> dict[str, float]:
        """A configuration (p,) as a value for each element's label."""
        labels = (label for variable in self.variables for label in variable.labels)
        return dict(zip(labels, configuration.tolist(), strict=True))


def cuts_for(model: BoundModel, labels: Sequence[str], levels: Sequence[float]) -> list[AlphaCuts] | None:
    """One for each label, or None if no interval or fuzzy variable reaches any. All have levels if any is fuzzy."""
    if not (variables := imprecise_variables(model, labels)):
        return None
    is_fuzzy = any(variable.is_fuzzy for variable in variables)
    return [AlphaCuts(imprecise_variables(model, [label]), levels if is_fuzzy else None) for label in labels]


def nested_extremes(boxes: Sequence[Box], find: Callable[[Box, int, list[BoxExtreme]], BoxExtreme]) -> list[BoxExtreme]:
    """Every bound of some nested boxes. An extreme that lies in the next box too is that box's as well.

    `find` gets a box, a side, and that side's extremes in the boxes around it.
    """
    found: dict[int, list[BoxExtreme]] = {LOWER: [], UPPER: []}
    for side, outer in found.items():
        for box in boxes:
            outer.append(outer[-1] if outer and box.holds(outer[-1].configuration) else find(box, side, outer))
    return found[LOWER] + found[UPPER]


def with_progress(configurations: Sequence[Floats], label: str, run: Run) -> Iterator[Floats]:
    """Yields each configuration after reporting its turn."""
    for done, point in enumerate(configurations):
        run.runner.report(f"{label}: configuration {done + 1} of {len(configurations)}", done / len(configurations))
        yield point


class Locator:
    """Finds extremes by proof as far as the formulas allow, and by `search` for the parameters that are left."""

    def __init__(self, structure: ParameterStructure, search: Search, proves: bool = True) -> None:
        """Without `proves`, what is sought does not follow the margins, and the structure only gives hints."""
        self._structure, self._search, self._proves = structure, search, proves
        self._searched: dict[tuple[bytes, bytes, int], BoxExtreme] = {}

    def locate(self, boxes: Sequence[Box], reaches: Sequence[float]) -> list[BoxExtreme]:
        """Every bound. `reaches` says for each how far out in u a proof must hold."""
        by_side = {LOWER: reaches[: len(boxes)], UPPER: reaches[len(boxes) :]}

        def find(box: Box, side: int, outer: list[BoxExtreme]) -> BoxExtreme:
            box = self._structure.narrowed(box, side, by_side[side][len(outer)]) if self._proves else box
            if not box.free.size:
                return BoxExtreme(box.lower, np.nan, is_proved=True)
            if (key := (box.lower.tobytes(), box.upper.tobytes(), side)) not in self._searched:
                hints = np.vstack([self._structure.hints(box), *(found.configuration for found in outer[-1:])])
                self._searched[key] = self._search(box, side, hints)
            return self._searched[key]

        return nested_extremes(boxes, find)
