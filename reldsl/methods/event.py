"""Failure events: gates over numbered modes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from reldsl.arrays import Floats, Ints


@dataclass(frozen=True)
class Gate:
    """Fails when at least `k` members do. A member is a mode's index or another gate."""

    k: int
    members: tuple[Event, ...]

    @property
    def is_series(self) -> bool:
        return self.k == 1

    @property
    def is_parallel(self) -> bool:
        return self.k == len(self.members)

    @cached_property
    def leaves(self) -> list[int]:
        return [member for member in self.members if isinstance(member, int)]

    @cached_property
    def gates(self) -> list[Gate]:
        return [member for member in self.members if isinstance(member, Gate)]


Event: TypeAlias = int | Gate
CERTAIN = Gate(0, ())
IMPOSSIBLE = Gate(1, ())
_MODES_AT_ONCE = 32
"""Rows of probabilities held together. More take memory in a large system, and fewer take more NumPy calls."""


def at_least(k: int, members: Iterable[Event]) -> Event:
    """The gate in its simplest form: settled members removed, and like gates merged."""
    given = list(members)
    k -= sum(member == CERTAIN for member in given)
    open_ = [member for member in given if member not in (CERTAIN, IMPOSSIBLE)]
    if k <= 0:
        return CERTAIN
    if k > len(open_):
        return IMPOSSIBLE
    if 1 < k < len(open_):
        return Gate(k, tuple(open_))
    any_of, merged = k == 1, []
    for member in open_:
        like = isinstance(member, Gate) and (member.is_series if any_of else member.is_parallel)
        merged += list(member.members) if like and isinstance(member, Gate) else [member]
    distinct = tuple(dict.fromkeys(merged))
    return distinct[0] if len(distinct) == 1 else Gate(1 if any_of else len(distinct), distinct)


def series(members: Iterable[Event]) -> Event:
    """The event that any member fails."""
    return at_least(1, members)


def parallel(members: Iterable[Event]) -> Event:
    """The event that all members fail."""
    given = list(members)
    return at_least(len(given), given)


def substituted(event: Event, replacement: Callable[[int], Event]) -> Event:
    """The event with each mode replaced by another event, in its simplest form."""
    if isinstance(event, int):
        return replacement(event)
    return at_least(event.k, (substituted(member, replacement) for member in event.members))


def deciding_modes(event: Event, values: Floats) -> Ints:
    """(N,) the first mode that sets the event's margin at each point, from the modes' values (N, m)."""
    return np.asarray((values == combine(event, values)[:, None]).argmax(axis=1))


def modes_of(event: Event) -> list[int]:
    """The modes that the event reads, each once and in order."""
    if isinstance(event, int):
        return [event]
    return sorted({*event.leaves, *(mode for gate in event.gates for mode in modes_of(gate))})


def is_read_once(event: Event) -> bool:
    """True where no mode stands in two places."""

    def leaves(part: Event) -> list[int]:
        return [part] if isinstance(part, int) else [mode for member in part.members for mode in leaves(member)]

    return len(found := leaves(event)) == len(set(found))


def chance_of(event: Event, of_modes: Callable[[list[int]], Floats]) -> Floats:
    """(N,) the probability of an event whose members are independent, from that of any k modes, (k, N).

    Nothing is subtracted from 1, so it keeps its digits in the tail.
    """
    if isinstance(event, int):
        return np.asarray(of_modes([event])[0])
    leaves = (event.leaves[at : at + _MODES_AT_ONCE] for at in range(0, len(event.leaves), _MODES_AT_ONCE))
    blocks = itertools.chain(map(of_modes, leaves), (chance_of(gate, of_modes)[None] for gate in event.gates))
    if event.is_parallel:
        return np.asarray(math.prod(block.prod(axis=0) for block in blocks))
    if event.is_series:
        with np.errstate(divide="ignore"):
            return np.asarray(np.abs(np.expm1(sum(np.log1p(-block).sum(axis=0) for block in blocks))))
    first = next(blocks)
    # Row j is the chance that j or more of the members so far fail.
    reached = np.zeros((event.k + 1, first.shape[1]))
    reached[0] = 1
    for chance in itertools.chain(first, itertools.chain.from_iterable(blocks)):
        reached[1:] += (reached[:-1] - reached[1:]) * chance
    return np.asarray(reached[-1])


def combine(event: Event, margins: Floats) -> Floats:
    """The event's margin (N,) from its modes' margins (N, m); NaN only where an undefined mode decides the sign."""
    if isinstance(event, int):
        return margins[:, event]
    undefined = np.isnan(margins)
    if not undefined.any():
        return _order_statistic(event, margins.T)
    if_safe = _order_statistic(event, np.where(undefined, np.inf, margins).T)
    if_failed = _order_statistic(event, np.where(undefined, -np.inf, margins).T)
    return np.where(if_safe <= 0, if_safe, np.where(if_failed > 0, if_failed, np.nan))


def _order_statistic(event: Event, rows: Floats) -> Floats:
    if isinstance(event, int):
        return np.asarray(rows[event])
    if not event.members:
        return np.full(rows.shape[1], 1.0 if event.k else -1.0)
    values = rows[event.leaves]
    if event.gates:
        values = np.vstack([values, *(_order_statistic(gate, rows) for gate in event.gates)])
    if event.is_series or event.is_parallel:
        return np.asarray(values.min(axis=0) if event.is_series else values.max(axis=0))
    return np.asarray(np.partition(values, event.k - 1, axis=0)[event.k - 1])


def complement(event: Event) -> Event:
    """The safe event, over the same modes read with the opposite sign."""
    if isinstance(event, int):
        return event
    return Gate(len(event.members) - event.k + 1, tuple(map(complement, event.members)))


def cut_sets(event: Event, most: int) -> list[tuple[int, ...]] | None:
    """The sets of modes whose joint failure makes up the event, or None where there are over `most`."""
    if isinstance(event, int):
        return [(event,)]
    if math.comb(len(event.members), event.k) > most:
        return None
    of_members = []
    for member in event.members:
        if (sets := cut_sets(member, most)) is None:
            return None
        of_members.append(sets)
    found: dict[tuple[int, ...], None] = {}
    for chosen in itertools.combinations(of_members, event.k):
        if math.prod(map(len, chosen)) + len(found) > most:
            return None
        for parts in itertools.product(*chosen):
            found[tuple(sorted({mode for part in parts for mode in part}))] = None
    joint = [set(modes) for modes in found if len(modes) > 1]
    alone = {modes[0] for modes in found if len(modes) == 1}
    return [
        modes
        for modes in found
        if len(modes) <= 1 or not (alone.intersection(modes) or any(other < set(modes) for other in joint))
    ]
