"""The mean that puts a characteristic value at its fractile.

It solves F^-1(fractile; mean, scatter) = value for the mean: in closed form where the distribution only shifts or
scales with its mean, and otherwise by narrowing a grid of trial means.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.distributions.families import Beta, OnHalfLine
from reldsl.distributions.family import Family, Parameters
from reldsl.graph import Node, apply, constant, transform
from reldsl.probability.transforms import Transform

_FIRST_GRID = np.sinh(np.linspace(-6, 6, 600))
"""Trial means, in standard deviations from the value: 0.02 apart near it, and out to 200 for skewed families."""
_REFINEMENTS, _REFINED_POINTS = 8, 100
"""Each round narrows the bracket of the mean about a hundredfold, so these reach the precision of a float."""
_CLOSED_BRACKET = 1e-10
"""Within a bracket of this relative width rounding may hide the crossing, so the mean counts as found."""


@dataclass(frozen=True)
class Dispersion:
    """A standard deviation, or with `relative` a coefficient of variation."""

    node: Node
    relative: bool

    def std(self, mean: Node) -> Node:
        """The standard deviation at this mean."""
        return self.node * apply("magnitude", mean) if self.relative else self.node


def parameters_for(family: Family, mean: Node, scatter: Dispersion | None, p: Parameters) -> Parameters:
    """The family's own parameters for a mean and its scatter. `p` holds those that the moments leave open."""
    return family.from_mean(mean, p) if scatter is None else family.matching(mean, scatter.std(mean), p)


def mean_from_fractile(family: Family, fractile: Node, value: Node, scatter: Dispersion | None, p: Parameters) -> Node:
    """NaN where no mean does it. `p` holds the parameters that the moments leave open."""
    z, shift = apply("Phi_inv", fractile), p.get("shift", constant(0))

    def quantile(mean: Node) -> Node:
        return family.from_normal(z, parameters_for(family, mean, scatter, p))

    if scatter is None:
        return shift + (value - shift) / (quantile(shift + 1) - shift)
    if scatter.relative and shift.equals(0) and not isinstance(family, Beta):
        # The whole distribution scales with the mean, which has the sign of the value.
        side = constant(1) if isinstance(family, OnHalfLine) else apply("sign", value)
        size = value / quantile(side)
        return side * apply("guard", size, size)
    if not scatter.relative and not isinstance(family, OnHalfLine | Beta):
        return value - quantile(constant(0))
    search = partial(_search, family, scatter.relative, tuple(p))
    return transform(
        Transform("mean from a fractile", search, (0,) * (3 + len(p))), z, value, scatter.node, *p.values()
    )


def _search(family: Family, relative: bool, names: tuple[str, ...], *args: Floats) -> Any:
    def one(z: float, value: float, scatter: float, *others: float) -> float:
        p = {name: constant(other) for name, other in zip(names, others, strict=True)}
        means = value + (scatter * abs(value) if relative else scatter) * _FIRST_GRID
        for _ in range(_REFINEMENTS):
            own = parameters_for(family, constant(means), Dispersion(constant(scatter), relative), p)
            miss = family.from_normal(constant(z), own).value - value
            crossings = np.flatnonzero((miss[:-1] <= 0) & (miss[1:] >= 0))
            if not crossings.size:
                return float(means[0]) if means[-1] - means[0] < _CLOSED_BRACKET * abs(means[0]) else np.nan
            at = crossings[np.abs(means[crossings] - value).argmin()]
            means = np.linspace(means[at], means[at + 1], _REFINED_POINTS)
        return float(means[0])

    return np.vectorize(one, otypes=[float])(*args)
