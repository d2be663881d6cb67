"""Finds the failure beside a formula's poles, jumps, kinks and peaks that a sampling density does not reach yet."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.auto.fitting import NEGLECTED, refit, reweighted
from reldsl.methods.auto.slabs import Slab, Surface, surfaces_of, towards_failure, worth_searching
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.findings import Finding
from reldsl.methods.form.hlrf import descend, row_dots
from reldsl.methods.form.search import distinct_points
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.failure_sample import FailureSample
from reldsl.methods.sampling.mixture import Mixture, Part, around_design_points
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
_MOST_REGIONS = 16
"""Slabs, and design points, that one search adds. Each slows every later sample."""
_REFITS, _REFIT_PILOT, _FEWEST_TO_FIT, _GOOD_SHARE, _KEPT_SHARE = 2, 2000, 10, 0.1, 0.5
"""A slab that finds failure is fitted up to so many times, to pilots of this size with at least so many failures,
until this share of a pilot counts as effective. Its former base keeps this weight beside the fitted one's 1."""
_SHARE = 0.7
"""The weight of all that is found, beside a fitted mixture's 1. Pilot runs then correct it."""


@dataclass
class HiddenRegions:
    """Densities for the regions found, their pilots' failures, new design points, and what was left unsearched."""

    parts: list[Part] = field(default_factory=list)
    samples: list[FailureSample] = field(default_factory=list)
    points: list[DesignPoint] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)


def hidden_regions(
    problem: LimitState, guide: Guide, mixture: Mixture | None, pf: float, rtol: float, rng: np.random.Generator
) -> HiddenRegions:
    """`mixture` is the density so far and `pf` its rough answer: None and 0 if it has seen no failure."""
    found, material = HiddenRegions(), _MATERIAL * rtol * (pf or _UNSEEN_PF)
    reach = -float(special.ndtri(max(material, 1e-300)))
    if (conditions := problem.structure.conditions(reach)) is None:
        return found
    numbers, left_out = worth_searching(conditions, rng)
    surfaces = [each for number in numbers for each in surfaces_of(conditions.alone(number), reach, rng)]
    densities: list[tuple[Mixture, float]] = []

    def neglected(u: Floats) -> Floats:
        """(N,) whether neither the mixture nor what is found since reaches each point often."""
        known = [*([mixture] if mixture else []), *(density for density, _ in densities)]
        least = NEGLECTED * max([pf, *(missed for _, missed in densities)])
        return np.all([np.ones(len(u)), *(density.importance(u.T) > least for density in known)], axis=0)

    def is_material(density: Mixture) -> bool:
        pilot = FailureSample.drawn(problem, density, rng, _PILOT)
        if pilot.pf <= material or pilot.weights @ neglected(pilot.u) <= material:
            return False
        for _ in range(_REFITS if isinstance(density.groups[0], Slab) else 0):
            density = _refitted(density, pilot, rng)
            again = FailureSample.drawn(problem, density, rng, _REFIT_PILOT)
            pilot = again if again.pf else pilot
            if pilot.effective_size > _GOOD_SHARE * _REFIT_PILOT:
                break
        found.samples.append(pilot)
        densities.append((reweighted(density, pilot), pilot.pf))
        return True

    for surface in surfaces:
        if len(densities) < _MOST_REGIONS:
            is_material(Mixture.of([(towards_failure(problem, guide, surface, reach), 1.0)]))
    beyond = [point for point in _points_beyond(problem, guide, surfaces) if point.beta < reach]
    for point in [point for point in beyond if neglected(point.u[None])[0]][:_MOST_REGIONS]:
        found.points += [point] if is_material(around_design_points([point])) else []
    total = sum(math.sqrt(missed) for _, missed in densities)
    found.parts = [part for density, missed in densities for part in density.parts(_SHARE * math.sqrt(missed) / total)]
    if left_out:
        text = f"{left_out:,} more distant poles, jumps and kinks were not searched"
        doubt = Finding(f"{text}, though nearer ones hide failure; compare with method subset", "warning")
        found.findings.append(doubt if found.parts else Finding(f"{text}; the nearer ones hide no failure"))
    return found


def _refitted(density: Mixture, pilot: FailureSample, rng: np.random.Generator) -> Mixture:
    """A slab's density with its base and the weights of its bins fitted to a pilot drawn from it."""
    [slab] = density.groups
    assert isinstance(slab, Slab)
    rows, _, z = slab.in_base(pilot.u)
    if len(rows) < _FEWEST_TO_FIT:
        return density
    fitted = refit([replace(pilot, u=z, weights=pilot.weights[rows])], [], np.zeros((z.shape[1], 0)), 1.0, rng)
    base = Mixture.of([*fitted.parts(), *slab.base.parts(_KEPT_SHARE)])
    return Mixture((replace(slab, base=base),), reweighted(density, pilot).weights)


def _points_beyond(problem: LimitState, guide: Guide, surfaces: list[Surface]) -> list[DesignPoint]:
    """The design points that the ordinary search reaches from either side of each surface."""
    if not surfaces:
        return []
    starts = np.array([(each.offset + depth) * each.normal for each in surfaces for depth in _DEPTHS])
    modes = guide.deciding(problem, starts)
    ended = descend(problem, starts, modes, _SEARCH_STEPS)
    kept = ended.converged & (row_dots(ended.u, ended.gradients) < 0)
    ends = [DesignPoint.at(u, False, (int(mode),)) for u, mode in zip(ended.u[kept], modes[kept], strict=True)]
    return distinct_points(ends, _SAME_POINT)
