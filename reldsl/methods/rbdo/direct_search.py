"""A search on the true probabilities alone, for limits whose slopes are zero, infinite or misleading.

1. Rough analyses over the whole box find designs that hold, or the nearest ones.
2. From the best few, a root search towards the cheapest design finds the edge of those that hold.
3. Steps within a trust region follow that edge, on parabolas fitted to differences of the true indices.
4. The best design is brought onto its requirements at the full accuracy.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.options import Options
from reldsl.methods.rbdo.nlp import (
    Solution,
    closed_bounds,
    design_scales,
    is_apart,
    minimise,
    nearest_allowed,
    spread_designs,
)
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.methods.rbdo.true_indices import ROUGH, Parabolas, Trial, TrueIndices
from reldsl.methods.sampling.boxes import Boxes

MOST_SLOPES = 200
"""Targets times design variables. Each takes two analyses in every step, so a larger problem would take hours."""
_COARSE, _FAIR, _FINEST_SHARE = 0.08, 0.025, 0.5
"""The `rtol` that ranks the local optima, the one that places the best, and the share of the user's at the end."""
_SCANNED, _MOST_CORNER_VARIABLES = 24, 4
"""Designs spread over the box; and up to how many variables all its corners are tried too."""
_GLANCED, _MOST_GLANCED_MODES = 4000, 400_000
"""If none of those holds, this many are ranked by a few samples each; fewer if there are very many modes."""
_HOPELESS = 0.6
"""A share of those samples that no design reaches by chance if its index is over 1."""
_LOCAL_SEARCHES = 3
"""Each takes dozens of analyses."""
_FIRST_STEP, _FIRST_REACH, _LEAST_REACH = 0.03, 0.15, 2e-3
"""Shares of the design's scale: the first difference step, and the trust region at first and when the search ends."""
_MOST_STEPS, _MOST_SHIFTS, _MOST_CUTS = 25, 4, 40
"""Of the trust region, of the parabolas within one step, and of a root search's bracket."""
_GAIN_PER_RTOL = 0.02
"""A share of the objective under this times `rtol` is no gain: the analyses' noise moves it as much."""
_NUDGE = 0.005
"""Of a design's scale: a step that shows whether a variable rests on a stretch where pf does not change."""


def is_searchable(problem: DesignProblem) -> bool:
    """Whether the problem has targets, and is small enough for this search."""
    return 0 < len(problem.targets) * len(problem.start) <= MOST_SLOPES


class DirectSearch:
    """`hints` are designs worth a look, such as first-order optima. Each method may raise CallsExhausted."""

    def __init__(
        self, problem: DesignProblem, hints: Sequence[Floats], options: Options, rng: np.random.Generator
    ) -> None:
        self._problem, self._hints, self._finest = problem, hints, _FINEST_SHARE * options.rtol
        self.true = TrueIndices(problem, options, rng)
        self._history: list[tuple[Floats, float]] = []
        self._is_settled = True

    def any_design_holds(self) -> bool:
        """Whether a design meets the requirements, among those scanned and those that the best of them lead to."""
        if not is_searchable(self._problem):
            return any(map(self.true.holds, self._first_designs()))
        for start in self._scan(1):
            if start.gap <= 0:
                start = self._descend(start, _COARSE, until_it_holds=True)[0]
            if start.gap >= -_COARSE and self.true.at(start.design, _FAIR).gap >= -_FAIR:
                return True
        return False

    def optimum(self) -> tuple[Solution, Trial | None]:
        """The best design, and its last analysis unless `max_calls` ended the search or the objective is undefined."""
        problem = self._problem
        try:
            at_start = problem.objective.with_slopes(problem.start, np.full(len(problem.objective.reads), np.nan))[0]
            self._history += [(problem.start, at_start)] if math.isfinite(at_start) else []
            starts = self._scan(_LOCAL_SEARCHES if len(problem.start) > 1 or problem.objective.reads.size else 1)
            if not starts:
                return Solution(problem.start, np.nan, ()), None
            best = self._refined(starts)
        except CallsExhausted:
            design, objective = self._history[-1] if self._history else (problem.start, np.nan)
            return Solution(design, objective, tuple(self._history), exhausted=True), None
        shortfalls = (problem.required - best.betas) * self.true.weights
        unmet = tuple(dict.fromkeys(problem.targets[at].name for at in np.flatnonzero(shortfalls > 2 * self._finest)))
        history = (*self._history, (best.design, best.objective))
        return Solution(best.design, best.objective, history, self._is_settled, unmet, distance=-best.gap), best

    def _refined(self, starts: list[Trial]) -> Trial:
        cheapest, ends = self._cheapest(starts[0]), []
        for start in starts:
            ends.append(self._descend(self._edge(start, cheapest, _COARSE) if start.gap > 0 else start, _COARSE)[0])
        best = min(ends, key=lambda end: end.rank(_COARSE))
        if best.gap < -ROUGH:
            return self.true.at(best.design, _COARSE)
        self._is_settled = True
        best, parabolas = self._descend(best, max(_FAIR, self._finest))
        # A step this short keeps the place along the edge, and only mends the distance from it.
        best = self._step(parabolas.through(self.true.at(best.design, self._finest)), best, _FIRST_STEP, self._finest)
        best, safest = self.true.at(best.design, self._finest), self.true.safest
        if best.gap < -self._finest and safest and (safest := self.true.at(safest.design, self._finest)).gap > 0:
            best = self._edge(safest, best.design, self._finest)
        return self._slid(best) if best.gap >= -self._finest and not self._problem.objective.reads.size else best

    def _scan(self, count: int) -> list[Trial]:
        """The cheapest designs that hold and lie apart; or, if none holds, those that come nearest."""
        problem, designs = self._problem, self._first_designs()
        if not len(designs):
            return []
        # Where failure is all but certain an analysis is slow, and seldom needed.
        if holding := self._holding(designs[self.true.failure_shares(designs) < _HOPELESS], count):
            return holding
        many = spread_designs(problem, min(_GLANCED, _MOST_GLANCED_MODES // problem.limits.mode_count + 1))
        hopeful = self._by_cost(list(many[np.argsort(self.true.failure_shares(many), kind="stable")[:_SCANNED]]))
        if holding := self._holding(hopeful[self.true.failure_shares(hopeful) < _HOPELESS], count):
            return holding
        designs = np.vstack([designs, hopeful])
        shares = self.true.failure_shares(designs)
        trials = [self.true.at(design, ROUGH) for design in designs[(shares < 1) | (shares.min() == 1)]]
        return self._apart(trials)[:_LOCAL_SEARCHES]

    def _first_designs(self) -> Floats:
        problem = self._problem
        return self._by_cost([*self._hints, problem.start, *spread_designs(problem, _SCANNED), *_corners(problem)])

    def _by_cost(self, designs: list[Floats]) -> Floats:
        """(N, p) the distinct designs, moved to meet the deterministic requirements, cheapest first."""
        problem = self._problem
        allowed = {design.tobytes(): design for design in (nearest_allowed(problem, design) for design in designs)}
        guesses = sorted(
            (self.true.trial(one, np.maximum(problem.required, 0)) for one in allowed.values()), key=Trial.rank
        )
        return np.reshape([one.design for one in guesses if math.isfinite(one.objective)], (-1, len(problem.start)))

    def _holding(self, designs: Floats, count: int) -> list[Trial]:
        """The best `count` that hold and lie apart, of designs in the order of their cost."""
        holding: list[Trial] = []
        for design in designs:
            if 0 < (trial := self.true.at(design, ROUGH)).gap < ROUGH:
                trial = self.true.at(design, _FAIR)
            holding = self._apart([*holding, trial]) if trial.gap > 0 else holding
            if len(holding) >= count and not self._problem.objective.reads.size:
                break
        return holding[:count]

    def _apart(self, trials: list[Trial]) -> list[Trial]:
        kept: list[Trial] = []
        for trial in sorted(trials, key=Trial.rank):
            if all(is_apart(self._problem, trial.design, other.design) for other in kept):
                kept.append(trial)
        return kept

    def _cheapest(self, start: Trial) -> Floats:
        """The best design if nothing could fail; or the start, where the objective itself weighs failure."""
        problem = self._problem
        if problem.objective.reads.size:
            return start.design
        return minimise(problem.starting_at(start.design), persist=False).design

    def _judged(self, design: Floats, rtol: float) -> Trial:
        """The design as analysed, unless a few samples show that it is far from holding."""
        if self.true.failure_shares(design[None])[0] < _HOPELESS:
            return self.true.at(design, rtol)
        return replace(self.true.trial(design, np.maximum(self._problem.required, 0)), gap=-math.inf)

    def _edge(self, safe: Trial, towards: Floats, rtol: float) -> Trial:
        """The last design that holds on the way from `safe`, by false position and, where that lags, by halving."""
        unsafe, lags = self._judged(towards, rtol), False
        if unsafe.gap >= 0:
            return min(safe, unsafe, key=Trial.rank)
        for _ in range(_MOST_CUTS):
            if abs(safe.objective - unsafe.objective) <= _GAIN_PER_RTOL * max(rtol, _FAIR) * abs(safe.objective):
                break
            share = 0.5 if lags or math.isinf(safe.gap - unsafe.gap) else safe.gap / (safe.gap - unsafe.gap)
            between = safe.design + share * (unsafe.design - safe.design)
            middle = self._judged(nearest_allowed(self._problem, between), rtol)
            if abs(middle.gap) <= rtol / 2:
                return middle
            lags = not abs(middle.gap) < min(safe.gap, -unsafe.gap) / 2 and not lags
            safe, unsafe = (middle, unsafe) if middle.gap > 0 else (safe, middle)
        return safe

    def _descend(self, start: Trial, rtol: float, until_it_holds: bool = False) -> tuple[Trial, Parabolas]:
        """Steps while they gain. Returns the last design, which may be one correction past its analysis."""
        best, reach, steps = self.true.at(start.design, rtol), _FIRST_REACH, np.full(len(start.design), _FIRST_STEP)
        for _ in range(_MOST_STEPS):
            self._history.append((best.design, best.objective))
            parabolas = self.true.fitted(self.true.at(best.design, rtol), steps, rtol)
            best = self._step(parabolas, best, _LEAST_REACH, rtol) if best.gap < 0 else best
            while not _gains(self._proposal(parabolas, best.design, reach), best, rtol) or not _gains(
                found := self._step(parabolas, best, reach, rtol), best, rtol
            ):
                if (reach := reach / 3) < _LEAST_REACH:
                    return best, parabolas
            moved = np.abs((found.design - best.design) / design_scales(self._problem, best.design)).max()
            best, reach = found, min(max(2 * moved, reach / 2), 2 * _FIRST_REACH)
            if until_it_holds and best.gap >= -rtol:
                return best, parabolas
        self._is_settled = False
        return best, parabolas

    def _proposal(self, parabolas: Parabolas, design: Floats, reach: float) -> Trial:
        """The optimum of the parabolas within `reach` of a design, with the indices that they predict."""
        widths = reach * design_scales(self._problem, design)
        near = self._problem.starting_at(design).within(Boxes(design - widths, design + widths))
        if (found := minimise(near, parabolas.rows, persist=False)).exhausted:
            raise CallsExhausted
        return self.true.trial(found.design, parabolas.at(found.design)[0])

    def _step(self, parabolas: Parabolas, start: Trial, reach: float, rtol: float) -> Trial:
        """A proposal, corrected until the parabolas agree with its analysis; or else the best that was seen."""
        proposal, seen = self._proposal(parabolas, start.design, reach), []
        for _ in range(_MOST_SHIFTS):
            seen.append(analysed := self.true.at(proposal.design, rtol))
            is_foreseen = abs(min(analysed.gap, 1) - min(proposal.gap, 1)) <= rtol
            parabolas = parabolas.through(analysed)
            proposal = self._proposal(parabolas, start.design, reach)
            if is_foreseen:
                return analysed if self._problem.objective.reads.size else proposal
            if np.allclose(proposal.design, analysed.design, rtol=1e-9, atol=0):
                break
        return min(seen, key=lambda trial: trial.rank(rtol))

    def _slid(self, best: Trial) -> Trial:
        """Moves each variable to the cheap end of any stretch over which pf stays as it is, as under a count."""
        problem, cheapest = self._problem, self._cheapest(best)
        for column, scale in enumerate(design_scales(problem, best.design)):
            way = (cheapest - best.design) * np.eye(1, len(cheapest), column)[0]
            if abs(way[column]) > _NUDGE * scale:
                nudged = self.true.at(best.design + way * _NUDGE * scale / abs(way[column]), self._finest)
                if nudged.objective < best.objective and nudged.gap > 0:
                    best = self._edge(nudged, best.design + way, self._finest)
        return best


def _gains(new: Trial, old: Trial, rtol: float) -> bool:
    (miss, objective), (old_miss, old_objective) = new.rank(rtol), old.rank(rtol)
    if miss or old_miss:
        return not miss or miss < old_miss - rtol
    return objective < old_objective - _GAIN_PER_RTOL * rtol * abs(old_objective)


def _corners(problem: DesignProblem) -> list[Floats]:
    """Where a requirement that is monotone in each variable is best met. An open bound gives ever farther designs."""
    size, corners = len(problem.start), []
    for factor in (3, 1e2, 1e4):
        lower, upper = closed_bounds(problem, factor)
        dearer = problem.objective.with_slopes(problem.start, np.zeros(len(problem.objective.reads)))[1] > 0
        few = [np.zeros(size, dtype=bool), np.ones(size, dtype=bool), dearer]
        sides = itertools.product((False, True), repeat=size) if size <= _MOST_CORNER_VARIABLES else few
        corners += [np.where(side, upper, lower) for side in sides]
    return corners


def unsupported(optimum: Optimum) -> Optimum:
    """An `infeasible` optimum as a warning, where `max_calls` left no calls to bear that out."""
    reason = "no design was found that meets the requirements, but max_calls ended the check for one; raise it"
    return replace(optimum, findings=()).doubting(reason)
