"""Finds the failure beside a formula's poles, jumps, kinks and peaks that a sampling density does not reach yet."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from reldsl.arrays import Bools, Floats
from reldsl.methods.auto.fitting import NEGLECTED, refit, reweighted
from reldsl.methods.auto.slabs import ConditionSurface, Slab, failures_on_a_crest, surfaces_of, worth_searching
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.findings import Finding
from reldsl.methods.form.hlrf import descend
from reldsl.methods.form.search import distinct_points
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.failure_sample import FailureSample
from reldsl.methods.sampling.mixture import Ellipsoid, Mixture, Part, around_design_points
from reldsl.methods.simulation.survey import Guide

_MATERIAL = 0.1
"""The part of the tolerance from which a neglected region counts. Conditions that are less likely are not searched."""
_UNSEEN_PF = 1e-35
"""Stands for pf where no failure has been seen."""
_PILOT = 660
"""Points for each slab, thirty a bin, or about each new design point."""
_DEPTHS = (-0.5, -0.03, 0.03, 0.5)
"""Distances beyond a surface from which the ordinary search starts, for failure that is behind it."""
_SEARCH_STEPS, _SAME_POINT = 20, 0.3
"""Of that search: its iterations, and how near two of its ends are the same."""
_MOST_REGIONS = 12
"""Densities that one search adds. Each slows every later sample."""
_REFITS, _REFIT_PILOT, _FEWEST_TO_FIT, _GOOD_SHARE, _KEPT_SHARE = 2, 2000, 10, 0.1, 0.3
"""A slab that finds failure is fitted up to so many times, to pilots of this size with at least so many failures,
until this share of a pilot counts as effective. A plain base keeps this weight beside one fitted to a subset run."""
_USEFUL_SHARE = 0.02
"""With less of its pilot effective, a density for failure that is already reached would cost more than it saves."""
_SHARE = 0.7
"""The weight of all that is found, beside a fitted mixture's 1. Pilot runs then correct it."""


class Cover(NamedTuple):
    """A density, the probability of the failure that it reaches, and one sample's variance over that squared."""

    density: Mixture
    pf: float
    variance: float


class HiddenRegions:
    """One search. `known` is the density so far, if any failure has been seen.

    Afterwards `covers` are the new densities and `samples` their pilots' failures; `points` are new design points.
    `is_new` says that some failure was out of reach of `known`, and not merely costly for it.
    """

    def __init__(
        self, problem: LimitState, guide: Guide, known: Cover | None, rtol: float, rng: np.random.Generator
    ) -> None:
        self._problem, self._known, self._rng = problem, [known] if known else [], rng
        self.covers: list[Cover] = []
        self.samples: list[FailureSample] = []
        self.points: list[DesignPoint] = []
        self.is_new, self._left_out = False, 0
        self._material = _MATERIAL * rtol * (known.pf if known else _UNSEEN_PF)
        reach = -float(special.ndtri(max(self._material, 1e-300)))
        if (conditions := problem.structure.conditions(reach)) is None:
            return
        numbers, self._left_out = worth_searching(conditions, rng)
        surfaces = [each for number in numbers for each in surfaces_of(conditions.alone(number), reach, rng)]
        for surface in surfaces:
            self._try(Mixture.of([(self._slab(surface), 1.0)]))
        for point in _points_beyond(problem, guide, surfaces):
            if point.beta < reach and self._neglect(point.u[None])[1][0] and self._try(around_design_points([point])):
                self.points.append(point)

    @property
    def parts(self) -> list[Part]:
        """For a mixture. The roots of their probabilities give small regions more than their share."""
        total = sum(math.sqrt(cover.pf) for cover in self.covers)
        return [part for each in self.covers for part in each.density.parts(_SHARE * math.sqrt(each.pf) / total)]

    @property
    def findings(self) -> list[Finding]:
        """On the conditions that were too many to search."""
        text = f"{self._left_out:,} more distant poles, jumps and kinks were not searched"
        doubt = Finding(f"{text}, though nearer ones hide failure; compare with method subset", "warning")
        return [doubt if self.is_new else Finding(f"{text}; nearer ones hide no failure")] if self._left_out else []

    def _slab(self, surface: ConditionSurface) -> Slab:
        slab, rng = Slab.about(surface), self._rng
        if len(self.covers) == _MOST_REGIONS:
            return slab
        z = failures_on_a_crest(self._problem, surface, self._material / special.ndtr(-abs(surface.offset)), rng)
        if not len(z):
            return slab
        z = surface.across(z) + np.outer(rng.standard_normal(len(z)), surface.normal)
        fitted = refit([FailureSample(z, np.ones(len(z)), 1.0, len(z) / 2)], [], z.T, 1.0, rng)
        return replace(slab, base=Mixture.of([*fitted.parts(), *slab.base.parts(_KEPT_SHARE)]))

    def _neglect(self, u: Floats) -> tuple[Bools, Bools]:
        """(N,) whether a sample at each point would score high for every cover; and far above even its usual score."""
        covers = [*self._known, *self.covers]
        scores = [cover.density.importance(u.T) / (NEGLECTED * max(each.pf for each in covers)) for cover in covers]
        usual = np.array([cover.variance + 1 for cover in covers])[:, None]
        table = np.reshape(scores, (len(covers), len(u)))
        return np.asarray((table > 1).all(axis=0)), np.asarray((table > usual).all(axis=0))

    def _try(self, density: Mixture) -> bool:
        """Keeps a density that reaches failure which the others miss, or reaches it far more cheaply."""
        if len(self.covers) == _MOST_REGIONS:
            return False
        pilot, count = FailureSample.drawn(self._problem, density, self._rng, _PILOT), _PILOT
        if pilot.pf <= self._material:
            return False
        is_costly, is_missed = (pilot.weights @ own > self._material for own in self._neglect(pilot.u))
        for _ in range(_REFITS if is_costly and isinstance(density.groups[0], Slab) else 0):
            density = _refitted(density, pilot, self._rng)
            if (again := FailureSample.drawn(self._problem, density, self._rng, _REFIT_PILOT)).pf:
                pilot, count = again, _REFIT_PILOT
            if pilot.effective_size > _GOOD_SHARE * count:
                break
        if not (is_missed or (is_costly and pilot.effective_size > _USEFUL_SHARE * count)):
            return False
        self.is_new |= bool(is_missed)
        self.samples.append(pilot)
        self.covers.append(Cover(reweighted(density, pilot), pilot.pf, min(count / pilot.effective_size, NEGLECTED)))
        return True


def _refitted(density: Mixture, pilot: FailureSample, rng: np.random.Generator) -> Mixture:
    """A slab's density with its base and the weights of its bins fitted to a pilot drawn from it."""
    [slab] = density.groups
    assert isinstance(slab, Slab)
    rows, _, z = slab.in_base(pilot.u)
    if len(rows) < _FEWEST_TO_FIT:
        return density
    fitted = refit([replace(pilot, u=z, weights=pilot.weights[rows])], [], np.zeros((z.shape[1], 0)), 1.0, rng)
    shapes = [part for part in fitted.parts() if isinstance(part[0], Ellipsoid)]
    base = Mixture.of([*shapes, *slab.base.parts()])
    return Mixture((replace(slab, base=base),), reweighted(density, pilot).weights)


def _points_beyond(problem: LimitState, guide: Guide, surfaces: list[ConditionSurface]) -> list[DesignPoint]:
    """The design points that the ordinary search reaches from either side of each surface."""
    if not surfaces:
        return []
    starts = np.array([(each.offset + depth) * each.normal for each in surfaces for depth in _DEPTHS])
    modes = guide.deciding(problem, starts)
    ended = descend(problem, starts, modes, _SEARCH_STEPS)
    kept = ended.converged & (np.vecdot(ended.u, ended.gradients) < 0)
    ends = [DesignPoint.at(u, False, (int(mode),)) for u, mode in zip(ended.u[kept], modes[kept], strict=True)]
    return distinct_points(ends, _SAME_POINT)
