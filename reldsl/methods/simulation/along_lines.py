"""What directional and line sampling share: each sample is the probability of the failed part of one random line.

Failures found by other means check the two ways in which that goes wrong: a scan too coarse to see a region, and
lines so rare that none was drawn, though they carry much of pf.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.failure_sample import FailureSample
from reldsl.methods.sampling.tally import Tally
from reldsl.methods.simulation.crossings import Stretches, failed_stretches
from reldsl.methods.simulation.engine import Sampler, sample_with_tally
from reldsl.methods.simulation.pilot import nothing_found, pilot_failures, tolerance_of
from reldsl.methods.simulation.survey import DesignPointSurvey, Guide, rationed
from reldsl.methods.survival import on_the_rarer_side

_FINEST_STEP = 1 / 32
"""In standard deviations. Each halving doubles the cost of a line, so thinner regions get a warning instead."""
_BLIND_STEP, _BLIND_TAIL, _BLIND_VALUES = 0.25, 1e-40, 2e7
"""With no pilot failure to fit a scan to: a fine step, a long reach, and the variable values at which to give up."""
_FEWEST = 40
"""Lines. The scatter of fewer says too little of the error."""
_FRUGAL_TAIL, _TIGHT_BUDGET = 1e-12, 20_000
"""The shorter reach of a scan without pilot failures for a solver, or where fewer calls than this remain."""


class _ScanSettings(NamedTuple):
    """The scan's first step and the accuracy of its crossings, in standard deviations.

    At least `fewest` lines are drawn, and enough to meet those that hold `tolerance / divisor` of pf.
    """

    step: float
    root_tolerance: float
    fewest: int
    divisor: float


_FOR_FORMULAS, _FOR_SOLVERS = _ScanSettings(1.0, 1e-4, 10 * _FEWEST, 5), _ScanSettings(2.0, 5e-3, _FEWEST, 0.5)
"""A solver gets a coarser scan and fewer lines, which spares calls and makes a small region easier to miss."""


@dataclass(frozen=True)
class SampledLines:
    """Points `origins + t * directions`. Only `t >= firsts` counts, and its probability is multiplied by `weights`."""

    origins: Floats
    directions: Floats
    firsts: Floats
    weights: Floats

    def at(self, rows: Ints, t: Floats) -> Floats:
        """(N, n) the point at `t[i]` on line `rows[i]`."""
        return np.asarray(self.origins[rows] + t[:, None] * self.directions[rows])


class LineFamily(Protocol):
    """A set of lines that covers the space once, with the law of the position t on them."""

    @property
    def method(self) -> str:
        """The name of the method that samples these lines."""

    def draw(self, rng: np.random.Generator, count: int) -> SampledLines:
        """`count` independent lines."""

    def through(self, u: Floats) -> tuple[SampledLines, Floats]:
        """The line that holds each point, and the point's position on it."""

    def tails(self, t: Floats) -> tuple[Floats, Floats]:
        """The probabilities below and above t, each accurate where it is small."""

    def span(self, tail: float) -> tuple[float, float]:
        """The positions beyond which a probability `tail` lies, on either side."""


@dataclass(frozen=True)
class _Scan:
    """Scores lines from nodes `step` apart, leaving out a probability `tail` at either end."""

    family: LineFamily
    guide: Guide
    tail: float
    step: float
    root_tolerance: float

    @property
    def cells(self) -> int:
        low, high = self.family.span(self.tail)
        return max(math.ceil((high - low) / self.step), 2)

    def score(self, problem: LimitState, rng: np.random.Generator, count: int) -> Tally:
        """A block for the sampling engine. Lines that meet a NaN margin are scanned again with that read as safe."""
        lines, nodes = self.family.draw(rng, count), self.nodes(rng, count)
        found, undefined_at = self.stretches(problem, lines, nodes)
        scores, rows = self.scores(lines, found), np.flatnonzero(~np.isnan(undefined_at))
        if not rows.size:
            return Tally.of(scores)
        again = SampledLines(lines.origins[rows], lines.directions[rows], lines.firsts[rows], lines.weights[rows])
        if_safe = self.scores(again, self.stretches(problem, again, nodes[rows], if_undefined=np.inf)[0])
        return Tally.of(scores, np.maximum(scores[rows] - if_safe, 0), lines.at(rows, undefined_at[rows])[0])

    def stretches(
        self, problem: LimitState, lines: SampledLines, nodes: Floats, if_undefined: float = -np.inf
    ) -> tuple[Stretches, Floats]:
        """The failed stretches, and for each line a position at which the margin was undefined, or else NaN."""
        undefined_at = np.full(len(nodes), np.nan)

        def margin(rows: Ints, t: Floats) -> Floats:
            undefined = np.isnan(values := self.guide.margin(problem, lines.at(rows, t)))
            undefined_at[rows[undefined]] = t[undefined]
            return np.where(undefined, if_undefined, values)

        return failed_stretches(margin, nodes, self.root_tolerance), undefined_at

    def nodes(self, rng: np.random.Generator, count: int) -> Floats:
        """Each line has its own shift, so that no region can hide between the nodes of all of them."""
        low, high = self.family.span(self.tail)
        inner = (np.arange(self.cells) + rng.random((count, 1))) / self.cells
        return np.asarray(low + (high - low) * np.column_stack([np.zeros(count), inner, np.ones(count)]))

    def scores(self, lines: SampledLines, found: Stretches) -> Floats:
        """(N,) the weighted probability of each line's failed stretches."""
        firsts = lines.firsts[found.rows]
        below_start, above_start = self.family.tails(np.maximum(found.starts, firsts))
        below_end, above_end = self.family.tails(np.maximum(found.ends, firsts))
        masses = np.where(below_end < above_start, below_end - below_start, above_start - above_end)
        return np.asarray(lines.weights * np.bincount(found.rows, np.maximum(masses, 0), len(lines.weights)))

    def through_failures(self, problem: LimitState, pilot: FailureSample, rng: np.random.Generator) -> Floats:
        """The score of the line through each pilot failure; 0 where the scan misses that failure itself."""
        lines, t = self.family.through(pilot.u)
        found, slack = self.stretches(problem, lines, self.nodes(rng, len(t)))[0], self.root_tolerance
        holds = (found.starts - slack <= t[found.rows]) & (t[found.rows] <= found.ends + slack)
        return np.where(np.bincount(found.rows, holds, len(t)) > 0, self.scores(lines, found), 0.0)


@dataclass(frozen=True)
class _LineSampler(Sampler):
    """Lines may all score alike, so the interval also holds the scan's error and room for one unlike line."""

    scan_error: float = 0.0

    def interval(self, tally: Tally) -> tuple[float, float, float]:
        pf, low, high = super().interval(tally)
        factor = 1 + self.scan_error + 1 / max(tally.count, 1)
        return pf, low / factor, high * factor


@dataclass(frozen=True)
class _ScanTrial:
    """A scan as tried on the pilot failures: their lines' scores, its relative error, and its calls for one line."""

    scan: _Scan
    scores: Floats
    error: float
    calls_each: float


@on_the_rarer_side
def sample_lines(
    problem: LimitState,
    options: Options,
    rng: np.random.Generator,
    family_of: Callable[[DesignPointSurvey, FailureSample], LineFamily],
) -> Estimate:
    """Estimates pf from the lines that `family_of` chooses, given the design points and the pilot failures."""
    settings, tolerance = _FOR_SOLVERS if problem.expensive else _FOR_FORMULAS, tolerance_of(options)
    survey = DesignPointSurvey.of(problem, rng)
    pilot = pilot_failures(problem, survey, tolerance, rng)
    tail = max(pilot.pf * tolerance / 1000, 1e-300)
    coarsest = _Scan(family_of(survey, pilot), survey.guide, tail, settings.step, settings.root_tolerance)
    trial = _fit_scan(problem, coarsest, pilot, tolerance, rng) if pilot.pf else None
    if trial is None:
        return survey.completing(_unchecked(problem, coarsest, pilot, options, rng))
    fewest = max(_lines_to_see(trial.scores, pilot, tolerance / settings.divisor), settings.fewest)
    if options.samples is None:
        problem.budget.foresee(fewest * trial.calls_each / 4)
    affordable = min(problem.budget.remaining / 2, 1e8 / problem.dimension) / trial.calls_each
    fewest, scan_error = (
        int(max(min(fewest, affordable), _FEWEST)),
        min(trial.error, tolerance / 2) + 2 * tail / pilot.pf,
    )
    sampler = _LineSampler(coarsest.family.method, trial.scan.score, trial.calls_each, fewest, scan_error=scan_error)
    estimate, tally = sample_with_tally(problem, sampler, options, rng)
    return survey.completing(_checked(estimate, tally, trial, pilot, tolerance) if tally.count else estimate)


def _fit_scan(
    problem: LimitState, scan: _Scan, pilot: FailureSample, tolerance: float, rng: np.random.Generator
) -> _ScanTrial | None:
    """Halves the step until the scan finds the pilot failures, and agrees on their lines with one twice as fine.

    None where the calls do not allow one trial.
    """
    budget, shares, trial = problem.budget, pilot.weights / pilot.pf, None
    with rationed(budget, 0.3):
        while scan.step >= _FINEST_STEP:
            before = budget.spent
            scores = scan.through_failures(problem, pilot, rng)
            if trial is not None:
                larger = np.maximum(scores, trial.scores)
                error = float(shares @ (1 - np.minimum(scores, trial.scores) / np.where(larger > 0, larger, 1)))
                trial = replace(trial, error=error)
                if error < tolerance / 5:
                    break
            missed = float(shares @ (scores == 0))
            error = max(missed, trial.error / 2 if trial else 0.0)
            trial = _ScanTrial(scan, scores, error, max((budget.spent - before) / len(scores), scan.cells + 2))
            if problem.expensive and not missed:
                break
            scan = replace(scan, step=scan.step / 2)
    return trial


def _lines_to_see(scores: Floats, pilot: FailureSample, share: float) -> int:
    """How many lines it takes to draw a few of the highest-scoring ones that together hold `share` of pf."""
    order = np.argsort(-scores)
    edge = np.searchsorted(np.cumsum(pilot.weights[order]), share * pilot.pf)
    return math.ceil(3 * float(scores[order[edge]]) / (share * pilot.pf))


def _checked(estimate: Estimate, tally: Tally, trial: _ScanTrial, pilot: FailureSample, tolerance: float) -> Estimate:
    """Widens the interval and warns where the pilot failures show what the scan or the lines missed."""
    if trial.error > tolerance / 2:
        missed = trial.error * max(pilot.pf, estimate.pf)
        estimate = _widened(estimate, missed, missed).doubting(
            f"a scan in steps of {trial.scan.step:g} misses thin regions, worth about {missed:.2g}; use method auto"
        )
    unseen = float(pilot.weights @ (trial.scores > 2 * tally.largest))
    if unseen > max(tolerance * estimate.pf, estimate.high - estimate.pf) / 3 or not tally.hits:
        estimate = _widened(estimate, 0.0, 2 * unseen).doubting(
            f"exploration found failures worth about {unseen:.2g} on lines too rare to have been drawn; "
            "use method auto or subset"
        )
    return estimate


def _widened(estimate: Estimate, down: float, up: float) -> Estimate:
    return replace(estimate, low=max(estimate.low - down, 0.0), high=min(estimate.high + up, 1.0))


def _unchecked(
    problem: LimitState, scan: _Scan, pilot: FailureSample, options: Options, rng: np.random.Generator
) -> Estimate:
    """Samples with a fixed step, where there is no pilot failure or no call to spare for one. It always warns."""
    frugal = problem.expensive or problem.budget.remaining < _TIGHT_BUDGET
    tail, step = (_FRUGAL_TAIL, _FOR_SOLVERS.step) if frugal else (_BLIND_TAIL, _BLIND_STEP)
    scan = replace(scan, tail=max(pilot.pf / 1e4, tail), step=step)
    calls_each = scan.cells + 8
    fewest = int(max(min(400, problem.budget.remaining / 2 / calls_each), 1))
    most_calls = 1000 if problem.expensive else _BLIND_VALUES / max(problem.dimension, 4)
    sampler = _LineSampler(scan.family.method, scan.score, calls_each, fewest, most_calls=most_calls)
    estimate, tally = sample_with_tally(problem, sampler, options, rng)
    if not tally.count:
        return estimate
    if not tally.hits and not pilot.pf:
        bound = nothing_found(estimate.method, tally.count, f"no failure on {tally.count:,} lines")
        return replace(bound, history=estimate.history)
    reason = "max_calls left no room to check the lines" if pilot.pf else "exploration found no failure"
    return estimate.doubting(f"{reason}, so a region may have been missed; use method auto, or raise max_calls")
