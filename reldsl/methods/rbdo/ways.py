"""The ways to satisfy redundant systems, each as a start for a local search.

A parallel system is safe if any one member is, so it has a local optimum for each member. A way is a path set: modes
whose survival keeps every target safe. Requiring just those is a problem in series, whose optimum is the way's start.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.event import Event, modes_of, series
from reldsl.methods.findings import Finding
from reldsl.methods.options import Options
from reldsl.methods.rbdo.cycles import EXPLORING, run_cycles
from reldsl.methods.rbdo.deterministic import safe_at_origin
from reldsl.methods.rbdo.nlp import Solution, design_scales, is_apart, minimise, modes_at, spread_designs
from reldsl.methods.rbdo.problem import DesignProblem
from reldsl.methods.rbdo.sora import ShiftedLimits
from reldsl.methods.rbdo.system_constraints import Indices, by_planes
from reldsl.methods.rbdo.working_set import is_redundant
from reldsl.methods.simulation.survey import rationed

_MOST_WAYS = 128
"""Each is a small optimisation. This covers any k-out-of-n system of up to nine members."""
_MOST_STARTS = 6
"""Each takes a whole search. Redundancy lowers the cost of all ways much alike, so the dearer ones do not win."""
_SHARE_OF_CALLS = 0.25
"""Of `max_calls`, so that most are left for the search itself."""
_PROBES, _SLOPE_DIGITS = 3, 4
"""The designs at which the directions of two modes' slopes are compared, and the digits to which they must agree."""

Path = tuple[Event, ...]


@dataclass(frozen=True)
class Ways:
    """The cheapest ways first, each as a problem that starts at its optimum; and what to say of those left out."""

    problems: tuple[DesignProblem, ...] = ()
    findings: tuple[Finding, ...] = ()

    @property
    def starts(self) -> list[Floats]:
        return [problem.start for problem in self.problems]


def weigh_ways(problem: DesignProblem, options: Options, at_means: bool = False) -> Ways:
    """Solves each way to first order or `at_means`. There are no starts where there is no choice."""
    if problem.expensive:
        remark = "with a solver, only the way to satisfy a parallel system that the start leads to is searched"
        return Ways(findings=(Finding(remark),) if any(is_redundant(t.event) for t in problem.targets) else ())
    problem = problem.in_branches()
    if not any(is_redundant(target.event) for target in problem.targets):
        return Ways()
    search, is_complete = _WaySearch(problem, options, at_means), False
    with rationed(problem.budget, _SHARE_OF_CALLS):
        is_complete = search.run()
    solved = search.solved
    ranked = sorted(solved, key=lambda way: (solved[way].miss, np.nan_to_num(solved[way].objective, nan=np.inf)))
    holding, kept = [way for way in ranked if not solved[way].miss], list[DesignProblem]()
    for way in holding or [way for way in ranked[:1] if math.isfinite(solved[way].miss)]:
        if len(kept) < _MOST_STARTS and all(is_apart(problem, solved[way].design, other.start) for other in kept):
            kept.append(search.posed(way).starting_at(solved[way].design))
    if is_complete:
        return Ways(tuple(kept))
    reason = f"only {len(search.solved)} of the ways to satisfy the parallel systems were weighed"
    costs = [solved[way].objective for way in holding]
    if len(costs) > 1 and math.isclose(min(costs), max(costs), rel_tol=1e-3):
        return Ways(tuple(kept), (Finding(f"{reason}, and they cost the same"),))
    hint = "a cheaper design may exist; give a start at which the members that you favour are strong"
    return Ways(tuple(kept), (Finding(f"{reason}, so {hint}", "warning"),))


class _WaySearch:
    """A way picks one path for each of the `_choices`, which are the gates in series within the targets."""

    def __init__(self, problem: DesignProblem, options: Options, at_means: bool) -> None:
        self._problem, self._options, self._at_means = problem, options, at_means
        self.solved: dict[tuple[int, ...], Solution] = {}
        self._choices: list[tuple[int, list[Path]]] = []
        self._directions: list[bytes | None] = []
        self._prices = self._values = np.zeros(0)

    def run(self) -> bool:
        """Whether every way was solved. Of too many, it changes one choice at a time while that gains."""
        self._directions, self._values, self._prices = _probed(self._problem)
        for owner, target in enumerate(self._problem.targets):
            event = target.event
            for part in event.members if not isinstance(event, int) and event.is_series else (event,):
                self._choices.append((owner, list(itertools.islice(self._paths(part), _MOST_WAYS + 1))))
        counts = [len(paths) for _, paths in self._choices]
        if (total := math.prod(counts)) <= _MOST_WAYS:
            for way in itertools.product(*map(range, counts)) if total > 1 else ():
                self._solve(way)
            return True
        best, before = (0,) * len(counts), None
        while best != before:
            before = best
            for place, count in enumerate(counts):
                for pick in range(count):
                    if len(self.solved) >= _MOST_WAYS:
                        return False
                    way = (*best[:place], pick, *best[place + 1 :])
                    best = min(best, way, key=lambda way: self._solve(way).rank)
        return False

    def _paths(self, event: Event) -> Iterator[Path]:
        """A gate whose members all gain by the same change of design offers no choice, and stays whole."""
        directions = {self._directions[mode] for mode in modes_of(event)} - {None}
        if isinstance(event, int) or len(directions) < 2:
            yield (event,)
            return
        members = sorted(event.members, key=self._price)
        of_members = [list(itertools.islice(self._paths(member), _MOST_WAYS + 1)) for member in members]
        for safe in itertools.combinations(of_members, len(of_members) - event.k + 1):
            for paths in itertools.product(*safe):
                yield tuple(itertools.chain.from_iterable(paths))

    def _price(self, event: Event) -> float:
        """A guess at the cost of keeping an event safe, so that the likely ways come before the cap."""
        if isinstance(event, int):
            return float(self._prices[event])
        return sum(sorted(map(self._price, event.members))[: len(event.members) - event.k + 1])

    def posed(self, way: tuple[int, ...]) -> DesignProblem:
        """The problem in which each target is the series of the way's modes."""
        kept: list[list[Event]] = [[] for _ in self._problem.targets]
        for (owner, paths), pick in zip(self._choices, way, strict=True):
            kept[owner] += paths[pick]
        pairs = zip(self._problem.targets, kept, strict=True)
        targets = tuple(replace(target, event=series(own), is_system=False) for target, own in pairs)
        return replace(self._problem, targets=targets)

    def _solve(self, way: tuple[int, ...]) -> Solution:
        if way not in self.solved:
            problem = self.posed(way)
            keys = {self._values[mode].tobytes() for mode in problem.target_modes()[1]}
            if any((0.0 - self._values[mode]).tobytes() in keys for mode in problem.target_modes()[1]):
                # It needs the test of an `if` both to hold and to fail, which only rounding could allow.
                found = Solution(problem.start, np.nan, ())
            elif self._at_means:
                found = minimise(problem, safe_at_origin(problem))
            else:
                indices = Indices(problem, ShiftedLimits(problem, np.random.default_rng(0)))
                found = run_cycles("ways", indices, problem.start, self._options, by_planes, EXPLORING)
            if found.exhausted:
                raise CallsExhausted
            self.solved[way] = found
        return self.solved[way]


def _probed(problem: DesignProblem) -> tuple[list[bytes | None], Floats, Floats]:
    """For each mode, a key for the directions of its slopes at a few designs, or None if the design does not move it.

    Then its values (m, k) at those designs, and (m,) the objective's slope along each mode's direction at the start.
    """
    limits, units, values = problem.limits, [], []
    # Away from the medians, where a design that sets only a scatter has no effect.
    u, every = np.cos(1.0 + np.arange(limits.dimension)), np.arange(limits.mode_count)
    for design in (problem.start, *spread_designs(problem, _PROBES)):
        scales = design_scales(problem, design)
        margins, slopes = modes_at(limits, u, every, design, scales)
        slopes = np.nan_to_num(slopes * scales, posinf=0.0, neginf=0.0)
        values.append(margins + 0.0)
        units.append(slopes / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300))
    keys = [(row.round(_SLOPE_DIGITS) + 0.0).tobytes() if row.any() else None for row in np.hstack(units)]
    costs = problem.objective.with_slopes(problem.start, np.ones(len(problem.objective.reads)))[1]
    costs = np.nan_to_num(costs * design_scales(problem, problem.start), posinf=0.0, neginf=0.0)
    return keys, np.transpose(values), units[0] @ costs
