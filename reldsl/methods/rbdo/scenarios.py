"""Modes at several configurations of the interval variables, as one problem whose parameters are the design alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import Budget
from reldsl.methods.event import Event, Gate, modes_of, series
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.solvers import Solvers
from reldsl.methods.structure import KnownDegrees, Structure


class Scenarios(LimitState):
    """`base` has the design and then a configuration as its parameters. `events` are the cases', over the new modes."""

    def __init__(self, base: LimitState, cases: Sequence[tuple[Event, Floats]]) -> None:
        """A case is an event of `base` and a configuration."""
        self._base, self.dimension, self.budget = base, base.dimension, base.budget
        self._configurations, places = np.unique([case[1] for case in cases], axis=0, return_inverse=True)
        self.parameters = base.parameters[: -self._configurations.shape[1]]
        placed = [(int(place), event) for place, (event, _) in zip(places.ravel(), cases, strict=True)]
        pairs = list(dict.fromkeys((place, mode) for place, event in placed for mode in modes_of(event))) or [(0, 0)]
        numbers = {pair: number for number, pair in enumerate(pairs)}

        def renumbered(place: int, event: Event) -> Event:
            if isinstance(event, int):
                return numbers[place, event]
            return Gate(event.k, tuple(renumbered(place, member) for member in event.members))

        self.events = [renumbered(place, event) for place, event in placed]
        self._places, self.base_modes = np.array(pairs).T
        self.event, self.is_system = series(self.events), True
        self.mode_names = [base.mode_names[mode] for _, mode in pairs]

    def _at(self, places: Ints | int) -> LimitState:
        parts = self.parameters, self._configurations[places]
        points = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        whole = np.concatenate([np.broadcast_to(part, (*points, part.shape[-1])) for part in parts], axis=-1)
        return self._base.with_parameters(whole)

    def modes(self, u: Floats) -> Floats:
        values = np.empty((len(u), self.mode_count))
        for place in range(len(self._configurations)):
            own = self._places == place
            values[:, own] = self._at(place).modes(u)[:, self.base_modes[own]]
        return values

    def mode_values(self, u: Floats, which: Ints) -> Floats:
        return self._at(self._places[which]).mode_values(u, self.base_modes[which])

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        return self._at(self._places[which]).mode_gradients(u, self.base_modes[which])

    def parameter_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats, Floats]:
        values, by_u, slopes = self._at(self._places[which]).parameter_gradients(u, self.base_modes[which])
        return values, by_u, slopes[:, : self.parameters.shape[-1]]

    @property
    def structure(self) -> Structure:
        return KnownDegrees(lambda mode: self._base.structure.degree(int(self.base_modes[mode])))

    def with_budget(self, budget: Budget) -> Self:
        changed = super().with_budget(budget)
        changed._base = self._base.with_budget(budget)
        return changed

    @property
    def solvers(self) -> Solvers:
        return Solvers(self._base.solvers.ports, self._solver_inputs)

    def _solver_inputs(self, u: Floats, solver: int) -> Floats:
        first, *others = (self._at(place).solvers.inputs(u, solver) for place in range(len(self._configurations)))
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            raise NotApplicable(
                "this method fits the solver at one value of each interval, but the worst cases lie at several; "
                "use method sora or pma"
            )
        return first
