"""Finds the failure beside a formula's poles, jumps, kinks and peaks that a sampling density does not reach yet."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.auto.fitting import NEGLECTED, reweighted
from reldsl.methods.auto.slabs import Slab, slabs_of, towards_failure, worth_searching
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
"""Distances beyond a slab's surface from which the ordinary search starts, for failure that is behind it."""
_SEARCH_STEPS, _SAME_POINT, _MOST_POINTS = 20, 0.3, 12
"""Of that search: its iterations, how near two of its ends are the same, and how many get a pilot."""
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
    slabs = [slab for number in numbers for slab in slabs_of(conditions.alone(number), reach, rng)]

    def neglected(u: Floats) -> Floats:
        return np.ones(len(u)) if mixture is None else mixture.importance(u.T) > NEGLECTED * pf

    densities: list[tuple[Mixture, float]] = []

    def is_material(density: Mixture) -> bool:
        pilot = FailureSample.drawn(problem, density, rng, _PILOT)
        if (missed := float(pilot.weights @ neglected(pilot.u))) > material:
            found.samples.append(pilot)
            densities.append((reweighted(density, pilot), missed))
        return missed > material

    for slab in slabs:
        is_material(Mixture.of([(towards_failure(problem, guide, slab, reach), 1.0)]))
    beyond = [point for point in _points_beyond(problem, guide, slabs) if point.beta < reach]
    for point in [point for point in beyond if neglected(point.u[None])[0]][:_MOST_POINTS]:
        found.points += [point] if is_material(around_design_points([point])) else []
    total = sum(math.sqrt(missed) for _, missed in densities)
    found.parts = [part for density, missed in densities for part in density.parts(_SHARE * math.sqrt(missed) / total)]
    if left_out:
        text = f"{left_out:,} more distant poles, jumps and kinks were not searched"
        doubt = Finding(f"{text}, though nearer ones hide failure; compare with method subset", "warning")
        found.findings.append(doubt if found.parts else Finding(f"{text}; the nearer ones hide no failure"))
    return found


def _points_beyond(problem: LimitState, guide: Guide, slabs: list[Slab]) -> list[DesignPoint]:
    """The design points that the ordinary search reaches from either side of each slab."""
    if not slabs:
        return []
    starts = np.array([slab.point + depth * slab.normal for slab in slabs for depth in _DEPTHS])
    modes = guide.deciding(problem, starts)
    ended = descend(problem, starts, modes, _SEARCH_STEPS)
    kept = ended.converged & (row_dots(ended.u, ended.gradients) < 0)
    ends = [DesignPoint.at(u, False, (int(mode),)) for u, mode in zip(ended.u[kept], modes[kept], strict=True)]
    return distinct_points(ends, _SAME_POINT)
