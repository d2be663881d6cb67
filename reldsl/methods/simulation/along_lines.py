"""What directional and line sampling share: each sample is the probability of the failed part of one random line.

Failures found by other means check the two ways in which that goes wrong: a scan too coarse to see a region, and
lines so rare that none was drawn, though they carry much of pf.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.failure_sample import FailureSample
from reldsl.methods.sampling.tally import Tally
from reldsl.methods.simulation.crossings import Stretches, failed_stretches
from reldsl.methods.simulation.engine import Sampler, sample_with_tally
from reldsl.methods.simulation.pilot import nothing_found, tolerance_of
from reldsl.methods.simulation.survey import DesignPointSurvey, Guide, rationed

_COARSEST_STEP, _FINEST_STEP, _SOLVER_STEP = 1.0, 1 / 32, 2.0
_BLIND_STEP, _BLIND_TAIL, _BLIND_VALUES = 0.25, 1e-40, 2e7
_FEWEST = 40
_FRUGAL_TAIL, _TIGHT_BUDGET = 1e-12, 20_000


@dataclass(frozen=True)
class SampledLines:
    """Points `origins + t * directions`. Only `t >= firsts` counts, and its probability is multiplied by `weights`."""

    origins: Floats
    directions: Floats
    firsts: Floats
    weights: Floats


class LineFamily(Protocol):
    """A set of lines that covers the space once, with the law of the position t on them."""

    @property
    def method(self) -> str: ...

    def draw(self, rng: np.random.Generator, count: int) -> SampledLines: ...

    def through(self, u: Floats) -> tuple[SampledLines, Floats]:
        """The line that holds each point, and the point's position on it."""

    def tails(self, t: Floats) -> tuple[Floats, Floats]:
        """The probabilities below and above t, each accurate where it is small."""

    def span(self, tail: float) -> tuple[float, float]:
        """The positions beyond which a probability `tail` lies, on either side."""


@dataclass(frozen=True)
class _Scan:
    family: LineFamily
    guide: Guide
    tail: float
    step: float

    @property
    def cells(self) -> int:
        low, high = self.family.span(self.tail)
        return max(math.ceil((high - low) / self.step), 2)

    def score(self, problem: LimitState, rng: np.random.Generator, count: int) -> Tally:
        lines = self.family.draw(rng, count)
        nodes = self.nodes(rng, count)
        reader = _Reader(problem, self.guide, lines, -np.inf)
        scores = self.scores(lines, reader.stretches(nodes))
        if reader.undefined_point is None:
            return Tally.of(scores)
        rows = np.flatnonzero(reader.undefined)
        again = SampledLines(lines.origins[rows], lines.directions[rows], lines.firsts[rows], lines.weights[rows])
        if_safe = self.scores(again, _Reader(problem, self.guide, again, np.inf).stretches(nodes[rows]))
        return Tally.of(scores, np.maximum(scores[rows] - if_safe, 0), reader.undefined_point)

    def nodes(self, rng: np.random.Generator, count: int) -> Floats:
        """Each line has its own shift, so that no region can hide between the nodes of all of them."""
        low, high = self.family.span(self.tail)
        inner = (np.arange(self.cells) + rng.random((count, 1))) / self.cells
        return np.asarray(low + (high - low) * np.column_stack([np.zeros(count), inner, np.ones(count)]))

    def scores(self, lines: SampledLines, found: Stretches) -> Floats:
        firsts = lines.firsts[found.rows]
        below_start, above_start = self.family.tails(np.maximum(found.starts, firsts))
        below_end, above_end = self.family.tails(np.maximum(found.ends, firsts))
        masses = np.where(below_end < above_start, below_end - below_start, above_start - above_end)
        return np.asarray(lines.weights * np.bincount(found.rows, np.maximum(masses, 0), len(lines.weights)))

    def through_failures(self, problem: LimitState, pilot: FailureSample, rng: np.random.Generator) -> Floats:
        """The score of the line through each pilot failure; 0 where the scan misses that failure itself."""
        lines, t = self.family.through(pilot.u)
        found = _Reader(problem, self.guide, lines, -np.inf).stretches(self.nodes(rng, len(t)))
        slack = _root_tolerance(problem)
        holds = (found.starts - slack <= t[found.rows]) & (t[found.rows] <= found.ends + slack)
        return np.where(np.bincount(found.rows, holds, len(t)) > 0, self.scores(lines, found), 0.0)


def _root_tolerance(problem: LimitState) -> float:
    return 5e-3 if problem.expensive else 1e-4


class _Reader:
    """Evaluates the margin on lines, reading NaN as `stand_in` and noting where it was."""

    def __init__(self, problem: LimitState, guide: Guide, lines: SampledLines, stand_in: float) -> None:
        self._problem, self._guide, self._lines, self._stand_in = problem, guide, lines, stand_in
        self.undefined = np.zeros(len(lines.weights), dtype=bool)
        self.undefined_point: Floats | None = None

    def stretches(self, nodes: Floats) -> Stretches:
        return failed_stretches(self._margin, nodes, _root_tolerance(self._problem))

    def _margin(self, rows: Ints, t: Floats) -> Floats:
        u = self._lines.origins[rows] + t[:, None] * self._lines.directions[rows]
        values = self._guide.margin(self._problem, u)
        undefined = np.isnan(values)
        if undefined.any():
            self.undefined[rows[undefined]] = True
            if self.undefined_point is None:
                self.undefined_point = u[undefined.argmax()]
        return np.where(undefined, self._stand_in, values)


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


def integrate(
    problem: LimitState,
    family: LineFamily,
    survey: DesignPointSurvey,
    pilot: FailureSample,
    options: Options,
    rng: np.random.Generator,
) -> Estimate:
    tolerance = tolerance_of(options)
    trial = _fit_scan(problem, family, survey.guide, pilot, tolerance, rng)
    if trial is None:
        return survey.completing(_unchecked(problem, family, survey.guide, pilot, options, rng))
    share, fewest = (2 * tolerance, _FEWEST) if problem.expensive else (tolerance / 5, 10 * _FEWEST)
    fewest = max(_lines_to_see(trial.scores, pilot, share), fewest)
    if options.samples is None:
        problem.budget.foresee(fewest * trial.calls_each / 4)
    affordable = min(problem.budget.remaining / 2, 1e8 / problem.dimension) / trial.calls_each
    sampler = _LineSampler(
        family.method,
        trial.scan.score,
        trial.calls_each,
        fewest=int(max(min(fewest, affordable), _FEWEST)),
        scan_error=min(trial.error, tolerance / 2) + 2 * trial.scan.tail / pilot.pf,
    )
    estimate, tally = sample_with_tally(problem, sampler, options, rng)
    if tally.count:
        estimate = _checked(estimate, tally, trial, pilot, tolerance)
    return survey.completing(estimate)


def _fit_scan(
    problem: LimitState,
    family: LineFamily,
    guide: Guide,
    pilot: FailureSample,
    tolerance: float,
    rng: np.random.Generator,
) -> _ScanTrial | None:
    """The coarsest scan that finds the pilot failures and agrees on their lines with one twice as fine."""
    if not pilot.pf:
        return None
    budget, shares = problem.budget, pilot.weights / pilot.pf
    tail = max(pilot.pf * tolerance / 1000, 1e-300)
    scan, trial = _Scan(family, guide, tail, _SOLVER_STEP if problem.expensive else _COARSEST_STEP), None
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
    problem: LimitState,
    family: LineFamily,
    guide: Guide,
    pilot: FailureSample,
    options: Options,
    rng: np.random.Generator,
) -> Estimate:
    """Where there is no pilot failure, or no call to spare for one."""
    frugal = problem.expensive or problem.budget.remaining < _TIGHT_BUDGET
    tail = max(pilot.pf / 1e4, _FRUGAL_TAIL if frugal else _BLIND_TAIL)
    scan = _Scan(family, guide, tail, _SOLVER_STEP if frugal else _BLIND_STEP)
    calls_each = scan.cells + 8
    fewest = int(max(min(400, problem.budget.remaining / 2 / calls_each), 1))
    most_calls = 1000 if problem.expensive else _BLIND_VALUES / max(problem.dimension, 4)
    sampler = _LineSampler(family.method, scan.score, calls_each, fewest, most_calls=most_calls)
    estimate, tally = sample_with_tally(problem, sampler, options, rng)
    if not tally.count:
        return estimate
    if not tally.hits and not pilot.pf:
        bound = nothing_found(family.method, tally.count, f"no failure on {tally.count:,} lines")
        return replace(bound, history=estimate.history)
    reason = "max_calls left no room to check the lines" if pilot.pf else "exploration found no failure"
    return estimate.doubting(f"{reason}, so a region may have been missed; use method auto, or raise max_calls")
