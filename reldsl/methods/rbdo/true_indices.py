"""The targets' true indices as functions of the design, from analyses alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.auto.auto import auto
from reldsl.methods.estimate import Estimate
from reldsl.methods.options import Options
from reldsl.methods.proof import settled
from reldsl.methods.rbdo.nlp import Rows, design_scales, meets_conditions
from reldsl.methods.rbdo.problem import DesignProblem

ROUGH = 0.25
"""The `rtol` that tells a safe design from an unsafe one."""
LEAST_INDEX, _MOST_LEAD, _MOST_READ = -8.0, 6.0, 12.0
"""Indices are kept above the first, and at most the second above the required one, or under the third where only the
objective reads them. Infinite ones could not be interpolated.
"""
_NEAR = 0.5
"""A target whose index is further than this from the required one needs no more than a rough analysis."""
_CHANGES = 0.08, 0.2, 0.5
"""The least, the wanted and the greatest change of an index over a difference step: above the noise, yet local."""
_LONGEST_STEP, _STEP_TRIALS = 0.15, 4
"""The longest difference step, as a share of the design's scale, and the attempts to find the right one."""
_GLANCE, _MOST_VALUES = 32, 100_000
"""Random points that show whether a design fails more often than not; and values for each that are held at a time."""


@dataclass(frozen=True)
class Trial:
    """A design with its objective and its indices (r,).

    `gap` is the least lead of an index over the required one, scaled to read about as the logarithm of a ratio of pf.
    It is minus infinity where the objective is undefined or a deterministic requirement is missed.
    """

    design: Floats
    objective: float
    betas: Floats
    gap: float

    def rank(self, tolerance: float = 0.0) -> tuple[float, float]:
        """The lower the better. A gap within `tolerance` of zero counts as met."""
        return -self.gap if self.gap < -tolerance else 0.0, self.objective


class TrueIndices:
    """Analyses by `auto`. Each target keeps its random numbers from design to design, so differences are smooth."""

    def __init__(self, problem: DesignProblem, options: Options, rng: np.random.Generator) -> None:
        self.problem, self._options, self._seed = problem, options, int(rng.integers(1 << 62))
        self._known: dict[tuple[int, bytes], tuple[float, Estimate]] = {}
        self._most = np.where(np.isfinite(problem.required), np.maximum(problem.required, 0) + _MOST_LEAD, _MOST_READ)
        self._failures = np.zeros(len(problem.targets), dtype=int)
        self.weights: Floats = np.maximum(problem.required, 1.0)
        """(r,) about the change of log pf with the index."""
        self.safest: Trial | None = None
        """Of the designs that were analysed, the one with the greatest gap."""

    def estimate(self, owner: int, design: Floats, rtol: float) -> Estimate:
        """One target's analysis at a design, to `rtol` or finer."""
        key, target, budget = (owner, design.tobytes()), self.problem.targets[owner], self.problem.budget
        if key not in self._known or (self._known[key][0] > rtol and not self._known[key][1].meets(rtol)):
            self._options.runner.report(f"auto: analysing {target.name}")
            alone, options = target.alone().with_parameters(design), replace(self._options, rtol=rtol)
            options, before = replace(options, wants_design_point=False), budget.spent
            found = settled(alone, "proof") or auto(alone, options, np.random.default_rng([self._seed, owner]))
            if found.status != "ok" and budget.remaining <= budget.spent - before:
                raise CallsExhausted
            self._known[key] = rtol, found
        return self._known[key][1]

    def estimates(self, design: Floats) -> dict[int, Estimate]:
        """By target, the finest analyses that were made of a design."""
        return {owner: self.estimate(owner, design, math.inf) for owner in range(len(self.problem.targets))}

    def at(self, design: Floats, rtol: float) -> Trial:
        """The design, analysed to `rtol` wherever that matters."""
        problem, betas = self.problem, np.empty(len(self.problem.targets))
        for owner, target in enumerate(problem.targets):
            betas[owner] = self.estimate(owner, design, max(rtol, ROUGH)).beta
            if owner in problem.objective.reads or abs(betas[owner] - target.beta) < _NEAR:
                betas[owner] = self.estimate(owner, design, rtol).beta
        trial = self.trial(design, betas)
        self.safest = trial if self.safest is None or trial.gap > self.safest.gap else self.safest
        return trial

    def failure_shares(self, designs: Floats) -> Floats:
        """(N,) for many designs (N, p), the greatest share of a few common random points at which a target fails.

        Targets that may fail about as often as not are left out.
        """
        shares = np.zeros(len(designs))
        for alone in (target.alone() for target in self.problem.targets if target.beta > 1):
            u = np.random.default_rng(self._seed).standard_normal((_GLANCE, alone.dimension))
            at_once = 1 + _MOST_VALUES // (alone.mode_count + alone.dimension)
            for rows in (slice(first, first + at_once) for first in range(0, len(designs), at_once)):
                at = np.repeat(designs[rows], _GLANCE, axis=0)
                margins = alone.with_parameters(at).margin(np.tile(u, (len(designs[rows]), 1)))
                shares[rows] = np.maximum(shares[rows], 1 - (margins > 0).reshape(-1, _GLANCE).mean(axis=1))
        return shares

    def holds(self, design: Floats) -> bool:
        """Whether every target holds, by rough analyses. The one that failed last is asked first, to spare the rest."""
        for owner in sorted(range(len(self.problem.targets)), key=lambda owner: -self._failures[owner]):
            if not self.estimate(owner, design, ROUGH).beta >= self.problem.required[owner]:
                self._failures[owner] = self._failures.max() + 1
                return False
        return True

    def trial(self, design: Floats, betas: Floats) -> Trial:
        """The design as it stands with these indices (r,). An undefined index counts as failure."""
        problem, betas = self.problem, np.clip(np.nan_to_num(betas, nan=LEAST_INDEX), LEAST_INDEX, self._most)
        objective = problem.objective.with_slopes(design, betas[problem.objective.reads])[0]
        if not (math.isfinite(objective) and meets_conditions(problem, design)):
            return Trial(design, math.inf, betas, -math.inf)
        return Trial(design, objective, betas, float(((betas - problem.required) * self.weights).min()))

    def fitted(self, centre: Trial, steps: Floats, rtol: float) -> Parabolas:
        """From two more designs along each variable. `steps` (p,) are shares of the scales, and are tuned in place."""
        problem, design = self.problem, centre.design
        scales, shape = design_scales(problem, design), (len(centre.betas), len(design))
        matters = centre.betas < np.where(np.isfinite(problem.required), problem.required + 2 * _NEAR, np.inf)
        matters[problem.objective.reads] = True
        slopes, curvatures, (least, wanted, most) = np.zeros(shape), np.zeros(shape), _CHANGES
        for column in np.flatnonzero(problem.upper > problem.lower).tolist():
            axis, room = np.eye(1, len(design), column)[0], (design - problem.lower, problem.upper - design)
            side = 1.0 if room[1][column] >= room[0][column] else -1.0
            for trials_left in reversed(range(_STEP_TRIALS)):
                first = side * steps[column] * scales[column]
                rise = self.at(design + first * axis, rtol).betas - centre.betas
                change = np.abs(rise[matters] if matters.any() else rise).max()
                if least <= change <= most or not trials_left or (change < least and steps[column] == _LONGEST_STEP):
                    break
                steps[column] = min(steps[column] * wanted / max(change, wanted / 10), _LONGEST_STEP)
            second = -first if abs(first) <= min(room[0][column], room[1][column]) else 2 * first
            other = self.at(design + second * axis, rtol).betas - centre.betas
            curvatures[:, column] = (rise / first - other / second) / (first - second)
            slopes[:, column] = rise / first - curvatures[:, column] * first
        return Parabolas(problem, centre.design, centre.betas, slopes, curvatures)


@dataclass(frozen=True)
class Parabolas:
    """Each index as `betas + slopes @ step + curvatures @ step^2`, for a step from `centre`."""

    problem: DesignProblem
    centre: Floats
    betas: Floats
    slopes: Floats
    curvatures: Floats

    def at(self, design: Floats) -> tuple[Floats, Floats]:
        """The indices (r,) and their slopes (r, p)."""
        step = design - self.centre
        return self.betas + self.slopes @ step + self.curvatures @ step**2, self.slopes + 2 * self.curvatures * step

    def through(self, trial: Trial) -> Parabolas:
        """The same shapes, shifted to agree with an analysed design."""
        return replace(self, betas=self.betas + trial.betas - self.at(trial.design)[0])

    def rows(self, design: Floats) -> Rows:
        """The optimiser's constraints at a design."""
        (betas, slopes), required, reads = self.at(design), self.problem.required, self.problem.objective.reads
        kept = np.flatnonzero(np.isfinite(required))
        return Rows((betas - required)[kept], slopes[kept], kept, betas[reads], slopes[reads])
