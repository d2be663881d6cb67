"""Looks for every part of the failure region in several independent ways, and learns a density that covers them.

Design points, subset simulation (Au and Beck 2001), points along the axes and slabs find the regions. Pilot runs then
improve a mixture h for importance sampling, pf = E_h[1(g <= 0) phi / h], by lowering one sample's relative variance

    v = E_h[(1(g <= 0) phi / h)^2] / pf^2 - 1,    which takes v (1.96 / rtol)^2 samples to reach rtol.

The combination is this package's own. Its numbers are working values, not derived ones.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from itertools import compress

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.auto import fitting
from reldsl.methods.auto.hidden_regions import Cover, HiddenRegions
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.findings import Finding
from reldsl.methods.form.hlrf import descend, row_norms
from reldsl.methods.form.search import distinct_points
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.failure_sample import FailureSample, reference_pf
from reldsl.methods.sampling.mixture import Mixture, Part, defensive
from reldsl.methods.sampling.subset_run import SubsetRun, run_levels
from reldsl.methods.simulation.survey import DesignPointSurvey
from reldsl.probability.normal import LARGEST_BETA, Z95

_CHAIN_POINTS, _AUDIT_POINTS, _AUDIT_VALUES = 1000, 6000, 2_000_000
"""Points a level in the first subset run, and in a later one, which must find what the first missed but fit memory."""
_CHAIN_DEPTH, _CHAIN_BETA, _LEAST_CHAIN_PF, _CHAIN_PATIENCE = 1e-4, 13.0, 1e-290, 4
"""A subset run gives up this far under a guess at pf (with none, that of this index), before floats underflow,
or after so many levels without progress. Going on costs calls where nothing fails; stopping early misses failure."""
_LOOSEST_RTOL = 0.01
"""A looser tolerance shortens the final run, but not the search: a missed region is not a small error."""
_MANY_REGIONS, _MOST_AUDITS = 5, 4
"""Among so many regions more are easily overlooked, so up to so many fresh subset runs look for them."""
_MOST_TRUSTED_VARIANCE = 300
"""A mixture with a higher v is taken to have this one, so that it cannot pass for reaching everything."""
_THINNED = 500
"""Points kept of each sample once there are slabs, since every refit evaluates those at all of them."""
_MOST_HIDDEN = 24
"""Densities for hidden regions, beyond which sampling is too slow to go on."""
_AUDIT_NOISE = 2
"""A run has found a new region if v + 1 grows by this factor. A smaller one would refit for noise."""
_UNKNOWN_BETA, _LEAST_BETA = 5.0, 1.0
"""The index that sizes the search before any failure is seen, and its least, at which it still leaves the origin."""
_FAR_BETAS, _FAR_POINTS = (0, 2, 3, 4.5, 6, 8, 11, 15), 400_000
"""The last resort where nothing has failed: normals wide enough for these indices. Most points miss, so it is long."""
_MOST_VALUES = 20_000_000
"""Coordinates in that search or in a repeated pilot, which bounds their time in many variables."""
_PILOT_POINTS, _PILOT_POINTS_A_VARIABLE, _FEWEST_POINTS, _MOST_PILOT_POINTS = 3000, 30, 1000, 32_000
"""Sizes of a pilot. A shorter one has too few failures to fit to, and a longer one rivals the final run."""
_PILOT_VALUES, _DOUBLED_PILOT_VALUES = 8_000_000, 4_000_000
"""Coordinates in the first pilot, and up to which later ones double: they bound the time in many variables."""
_MOST_ROUNDS, _ROUNDS_WITH_SLABS = 10, 3
"""Of pilot and refit. It only ends a fit that keeps improving slowly; slabs are costly, and fitted already."""
_SOUND_PILOT = 30
"""Effective failures from which a pilot can tell which of two densities is better. Fewer would choose by noise."""
_PROGRESS = 0.8
"""A refit that leaves more than this share of v is a setback. Nearer 1, noise would pass for progress."""
_LOW_VARIANCE, _LOW_IN_MANY_VARIABLES, _MANY_VARIABLES = 3, 6, 300
"""A v that no refit would repay. In many variables it is higher, as a fitted density costs more a sample."""
_LOW_AFTER_REFITS, _WORTH_A_RETRY = 5, 8
"""The same once a refit has been tried, since later ones gain less; and the v above which one setback is borne."""
_TRUSTED_VARIANCE, _SHORT_RUN = 30, 8
"""A final run under so many pilots long is not worth shortening, unless v is so high that it is poorly known."""
_MOST_NEGLECTED = 60
"""Neglected failures from which a refit searches for design points. Each costs an HL-RF search."""
_EXPLAINED_SHARE, _FEW_POINTS = 1e-3, 4
"""Design points that carry less of pf than this say little of it. Only a few are kept, as each slows the mixture."""
_OUTWEIGHED = 24.0
"""A design point adds nothing once its squared distance exceeds that of the true index by this much."""
_SAME_COSINE, _SAME_DISTANCE = 0.9, 0.3
"""Starts so well aligned with a design point, and results so near one, repeat it. Looser tests merge real regions."""
_HLRF_STEPS, _BISECTIONS = 30, 12
"""Both only place a sampling density, so more steps would cost calls and gain nothing."""
_DISTANCE_SLACK, _JUST_BEYOND = 0.01, 1e-5
"""Room for HL-RF's tolerance: its result is no farther than its start, and fails when moved out by this share."""
_NEAR_ORIGIN = 0.01
"""A squared distance, or a share of a ray, below which a point is too near the origin to give a direction."""
_MOST_AXES, _AXIS_START, _AXIS_BEYOND, _AXIS_POINTS = 1000, 0.6, 3.5, 6
"""Each axis is tried at a few radii from this share of beta to this far beyond it, where little probability is left.
The work grows with the square of the dimension, so it is left out in more variables."""


class Exploration:
    """The search of one limit state, from the design points in `survey`. It appends what it sees to `samples`.

    After `explore`, `mixture` is the sampling density and `variance` its v: None and infinite if nothing failed.
    """

    def __init__(
        self, problem: LimitState, survey: DesignPointSurvey, samples: list[FailureSample], rng: np.random.Generator
    ) -> None:
        self.problem, self.survey, self.samples, self.rng = problem, survey, samples, rng
        points = [point for point in survey.points if point.converged and point.beta > 0]
        # Where a mode ends, as a root does at zero, the search can stop at a point that is no failure.
        beyond = np.array([point.u for point in points]).reshape(-1, problem.dimension) * (1 + _JUST_BEYOND)
        self.design_points = list(compress(points, ~(problem.margin(beyond) > 0)))
        self.mixture: Mixture | None = None
        self.variance = math.inf
        self.findings: list[Finding] = []
        """What it could not search."""
        self.hidden: list[Part] = []
        """The densities for failure that was found beside poles, jumps, kinks and peaks."""

    @property
    def pf(self) -> float:
        """A rough value, from the samples so far."""
        return reference_pf(self.samples)

    @property
    def _beta(self) -> float:
        seen = (
            -float(special.ndtri(self.pf))
            if self.pf
            else self.design_points[0].beta
            if self.design_points
            else _UNKNOWN_BETA
        )
        return min(max(seen, _LEAST_BETA), LARGEST_BETA)

    def samples_needed(self, rtol: float) -> float:
        """From `mixture`, for a 95 % interval within `rtol`."""
        return self.variance * (Z95 / rtol) ** 2

    def explore(self, rtol: float, failed: Floats | None = None) -> None:
        """Several searches, each of which finds regions that the others miss. `failed` (K, n) are known failures."""
        rtol = min(rtol, _LOOSEST_RTOL)
        first_order = self.design_points[0].beta if self.design_points else _CHAIN_BETA
        run = self._run_subset(_CHAIN_POINTS, float(special.ndtr(-first_order)))
        on_axes = _axis_failures(self.problem, self._beta)
        self._add_design_points(on_axes if failed is None else np.vstack([failed, on_axes]), keep_all=True)
        if not (self.design_points or self.pf):
            self._look_far()
        self.learn(rtol)
        # The first-order probability can be too high by any factor, as for a small ball.
        guess = self.pf or float(special.ndtr(-max(first_order, _CHAIN_BETA)))
        went_too_short = not (run.reached or run.stalled) and run.pf > _CHAIN_DEPTH * guess
        if went_too_short and self._run_subset(_CHAIN_POINTS, guess).reached:
            self._learn_again(rtol)
        self._search_hidden(rtol)
        # Among many regions a few more are easily overlooked, so look again until a fresh run finds nothing new.
        for _ in range(_MOST_AUDITS):
            if self.mixture is None or self.hidden or self._effective_regions() < _MANY_REGIONS:
                return
            self._run_subset(min(_AUDIT_POINTS, max(_AUDIT_VALUES // self.problem.dimension, _CHAIN_POINTS)), self.pf)
            if fitting.relative_variance(self.mixture, self.samples) < _AUDIT_NOISE * (self.variance + 1):
                return
            self._learn_again(rtol)

    def _effective_regions(self) -> float:
        """How many equally likely design points would share the first-order probability as these do."""
        shares = special.softmax(special.log_ndtr(-np.array([point.beta for point in self._relevant_points()] or [0])))
        return float(1 / (shares @ shares))

    def _search_hidden(self, rtol: float) -> None:
        """Until a fresh search finds nothing new."""
        for _ in range(_MOST_AUDITS):
            known = Cover(self.mixture, self.pf, min(self.variance, _MOST_TRUSTED_VARIANCE)) if self.mixture else None
            found = HiddenRegions(self.problem, self.survey.guide, known, rtol, self.rng)
            self.findings = self.findings or found.findings
            if found.covers and (found.is_new or not self.hidden):
                self.hidden += found.parts
                self.samples[:] = [each.thinned(_THINNED, self.rng) for each in (*self.samples, *found.samples)]
                self.design_points = distinct_points([*self.design_points, *found.points], apart=_SAME_DISTANCE)
                self._learn_again(rtol)
            if not found.is_new:
                return
            if len(self.hidden) > _MOST_HIDDEN:
                break
        reason = "each search beside the formula's poles, jumps and peaks found more failure, so some may be missed"
        self.findings.append(Finding(f"{reason}; state such places as limits of their own", "warning"))

    def _learn_again(self, rtol: float) -> None:
        known = self.mixture or fitting.first_guess(self._relevant_points(), self.problem.dimension, self._beta)
        self.learn(rtol, self._refitted(known))

    def _run_subset(self, count: int, guess: float) -> SubsetRun:
        """`guess` is of pf."""
        smallest = max(_CHAIN_DEPTH * guess, _LEAST_CHAIN_PF)
        guide = partial(self.survey.guide.margin, self.problem)
        run = run_levels(guide, self.problem.dimension, self.rng, count, smallest=smallest, patience=_CHAIN_PATIENCE)
        self.samples.append(FailureSample.of_subset_run(run))
        return run

    def _look_far(self) -> None:
        n = self.problem.dimension
        far, count = Mixture.of(defensive(n, _FAR_BETAS)), max(min(_FAR_POINTS, _MOST_VALUES // n), _FEWEST_POINTS)
        self.samples.append(FailureSample.drawn(self.problem, far, self.rng, count))

    def learn(self, rtol: float, mixture: Mixture | None = None) -> None:
        """Refits the mixture to all the samples while that saves more samples than it costs."""
        n = self.problem.dimension
        count = min(max(_PILOT_POINTS, _PILOT_POINTS_A_VARIABLE * n), max(_PILOT_VALUES // n, _FEWEST_POINTS))
        most_rounds = _ROUNDS_WITH_SLABS if self.hidden else _MOST_ROUNDS
        low_variance = _LOW_VARIANCE if n < _MANY_VARIABLES else _LOW_IN_MANY_VARIABLES
        mixture, setbacks = mixture or fitting.first_guess(self._relevant_points(), n, self._beta), 0
        with suppress(CallsExhausted):
            for done in range(most_rounds):
                self.samples.append(pilot := FailureSample.drawn(self.problem, mixture, self.rng, count))
                if not self.pf:
                    return
                if pilot.effective_size >= fitting.USABLE_SIZE:
                    mixture = fitting.reweighted(mixture, pilot)
                before = math.inf if self.mixture is None else fitting.relative_variance(self.mixture, self.samples)
                variance = fitting.relative_variance(mixture, self.samples)
                # A pilot with few failures shows only that v is at least `unresolved`.
                is_sound, unresolved = pilot.effective_size >= _SOUND_PILOT, count / _SOUND_PILOT
                if variance < before or not (is_sound or self.variance < unresolved):
                    self.mixture, self.variance = mixture, variance if is_sound else max(variance, unresolved)
                else:
                    self.variance = before
                if is_sound and variance > _PROGRESS * before:
                    setbacks += 1
                is_low = self.variance < low_variance or (done > 0 and self.variance < _LOW_AFTER_REFITS)
                is_short = self.variance < _TRUSTED_VARIANCE and self.samples_needed(rtol) < _SHORT_RUN * count
                if is_low or is_short or setbacks > (1 if self.variance > _WORTH_A_RETRY else 0):
                    return
                mixture = self._refitted(mixture)
                if done:
                    count = min(2 * count, max(_DOUBLED_PILOT_VALUES // n, count), _MOST_PILOT_POINTS)

    def look_again(self, count: int, rtol: float) -> None:
        """After a run went badly: a pilot long enough to meet what that run met."""
        assert self.mixture is not None
        count = min(count, _MOST_VALUES // self.problem.dimension)
        self.samples.append(FailureSample.drawn(self.problem, self.mixture, self.rng, count))
        self._learn_again(min(rtol, _LOOSEST_RTOL))

    def _refitted(self, mixture: Mixture) -> Mixture:
        outliers = fitting.neglected(mixture, self.samples, _MOST_NEGLECTED)
        if self._points_explain_pf():
            self._add_design_points(outliers.T, keep_all=False)
        fitted = fitting.refit(self.samples, self._relevant_points(), outliers, self._beta, self.rng)
        return Mixture.of([*fitted.parts(), *self.hidden])

    def _points_explain_pf(self) -> bool:
        """False where failure comes from breadth, as on a sphere, and more design points would add nothing."""
        first_order = special.ndtr([-point.beta for point in self.design_points]).sum()
        return not self.design_points or bool(first_order > _EXPLAINED_SHARE * self.pf)

    def _relevant_points(self) -> list[DesignPoint]:
        if not self.design_points:
            return []
        reach = max(self.design_points[0].beta, self._beta) ** 2 + _OUTWEIGHED
        near = [point for point in self.design_points if point.beta**2 < reach]
        return near if self._points_explain_pf() else near[:_FEW_POINTS]

    def _add_design_points(self, failed: Floats, keep_all: bool) -> None:
        """Adds the design points that failed points (K, n) lead to.

        With `keep_all`, one that leads nowhere, as on a jump, is kept where its ray from the origin first fails.
        """
        problem = self.problem
        if self.design_points and len(failed):
            # A start that already points at a known design point would only find it again.
            alphas = np.array([point.alpha for point in self.design_points])
            failed = failed[(failed @ alphas.T).max(axis=1) < _SAME_COSINE * np.linalg.norm(failed, axis=1)]
        if not len(failed):
            return
        starts = _onto_surface(problem, failed)
        deciding = self.survey.guide.deciding(problem, starts)
        ended = descend(problem, starts, deciding, _HLRF_STEPS)
        is_no_farther = row_norms(ended.u) < row_norms(starts) + _DISTANCE_SLACK
        found = ended.converged & (np.vecdot(ended.u, ended.gradients) < 0) & is_no_farther
        found[found] = ~(problem.margin(ended.u[found] * (1 + _JUST_BEYOND)) > 0) if found.any() else False
        rows = zip(np.where(found[:, None], ended.u, starts), deciding, found | keep_all, strict=True)
        new = [DesignPoint.at(u, False, (int(mode),)) for u, mode, kept in rows if kept and u @ u > _NEAR_ORIGIN]
        self.design_points = distinct_points([*self.design_points, *new], apart=_SAME_DISTANCE)


def _onto_surface(problem: LimitState, failed: Floats) -> Floats:
    """By bisection towards the origin: far inside the failure region a margin may have no useful slope."""
    outer = np.ones(len(failed))
    for halving in range(1, _BISECTIONS + 1):
        trial = outer - 0.5**halving
        outer = np.where(problem.margin(failed * trial[:, None]) > 0, outer, trial)
    return np.asarray(failed * np.where(outer > _NEAR_ORIGIN, outer, 1.0)[:, None])


def _axis_failures(problem: LimitState, beta: float) -> Floats:
    """(K, n) the first failed point along each axis: heavy tails fail by one variable at a time."""
    n, radii = problem.dimension, np.linspace(_AXIS_START * beta, beta + _AXIS_BEYOND, _AXIS_POINTS)
    if n > _MOST_AXES:
        return np.zeros((0, n))
    axes = np.vstack([np.eye(n), -np.eye(n)])
    fails = np.array([problem.margin(radius * axes) <= 0 for radius in radii])
    return np.asarray((axes * radii[fails.argmax(axis=0)][:, None])[fails.any(axis=0)])
