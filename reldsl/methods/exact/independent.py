"""The probability of an event whose members read separate variables."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from reldsl.arrays import Bools, Floats
from reldsl.methods.event import Event, modes_of
from reldsl.methods.problem import Problem

Interval = tuple[float, float, float]
"""pf, low, high."""


def independent_probability(problem: Problem, of_mode: Callable[[int], Interval | None]) -> Interval | None:
    """Combines the modes' probabilities. None where members share a variable, or `of_mode` gives None."""
    if not isinstance(problem.event, int):
        incidence = problem.incidence()
        if incidence is None or not _is_independent(problem.event, incidence):
            return None
    found = _probability(problem.event, of_mode)
    return None if found is None else (float(found[0]), float(found[1]), float(found[2]))


def _is_independent(event: Event, incidence: Bools) -> bool:
    if isinstance(event, int):
        return True
    readers = incidence[event.leaves].sum(axis=0) + sum(incidence[modes_of(gate)].any(axis=0) for gate in event.gates)
    return bool((readers <= 1).all()) and all(_is_independent(gate, incidence) for gate in event.gates)


def _probability(event: Event, of_mode: Callable[[int], Interval | None]) -> Floats | None:
    if isinstance(event, int):
        return None if (found := of_mode(event)) is None else np.array(found)
    # Row j is the chance that exactly j members fail, and the last row k or more. Only sums of products: tail-safe.
    counts = np.zeros((event.k + 1, 3))
    counts[0] = 1
    for member in event.members:
        if (p := _probability(member, of_mode)) is None:
            return None
        moved = counts[:-1] * p
        counts[:-1] *= 1 - p
        counts[1:] += moved
    return np.asarray(np.minimum(counts[-1], 1))
