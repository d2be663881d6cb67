"""The probability of an event whose members read separate variables."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from reldsl.arrays import Bools
from reldsl.methods.event import Event, chance_of, modes_of
from reldsl.methods.limit_state import LimitState

Interval = tuple[float, float, float]
"""pf, low, high."""


def has_independent_members(problem: LimitState) -> bool:
    """Whether it is proved that, in every gate of the event, no two members read the same variable."""
    if isinstance(problem.event, int):
        return True
    return (incidence := problem.structure.incidence()) is not None and _is_independent(problem.event, incidence)


def independent_probability(problem: LimitState, of_mode: Callable[[int], Interval | None]) -> Interval | None:
    """Combines the modes' probabilities. None where members share a variable, or `of_mode` gives None."""
    if not has_independent_members(problem):
        return None
    intervals = np.zeros((problem.mode_count, 3))
    for mode in modes_of(problem.event):
        if (found := of_mode(mode)) is None:
            return None
        intervals[mode] = found
    pf, low, high = np.minimum(chance_of(problem.event, intervals.__getitem__), np.ones(3)).tolist()
    return pf, low, high


def _is_independent(event: Event, incidence: Bools) -> bool:
    if isinstance(event, int):
        return True
    readers = incidence[event.leaves].sum(axis=0) + sum(incidence[modes_of(gate)].any(axis=0) for gate in event.gates)
    return bool((readers <= 1).all()) and all(_is_independent(gate, incidence) for gate in event.gates)
