"""Any continuous distribution of scipy.stats, as a family."""

from __future__ import annotations

from reldsl.distributions.families import LocationScale
from reldsl.distributions.family import Condition, Parameters, positive
from reldsl.graph import Node, Operand, apply, constant, transform
from reldsl.probability.scipy_distributions import scipy_transforms

_LEAST_REACH = 4.5
"""In standard deviations. Of a million samples, a few lie further out."""


class Scipy(LocationScale):
    """The distribution `scipy_name` of scipy.stats, with its shape parameters `shapes`, `loc` and `scale`."""

    by_moments, library = (), "SciPy"
    moment_reach = 8.0
    """A bounded tail has settled by here, and a quantile from SciPy may not be finite far beyond."""

    def __init__(self, scipy_name: str, shapes: tuple[str, ...]) -> None:
        super().__init__()
        self.name, self.own, self.defaults = f'Scipy("{scipy_name}")', shapes, {"loc": 0.0, "scale": 1.0}
        self.log_std = "s" if scipy_name == "lognorm" else ""
        self._forward, self._back, self._mean, self._std, self._allowed = scipy_transforms(scipy_name, len(shapes))

    def standard(self, z: Node, p: Parameters) -> Node:
        return transform(self._forward, z, *(p[name] for name in self.own))

    def standard_back(self, y: Node, p: Parameters) -> Node:
        return transform(self._back, y, *(p[name] for name in self.own))

    def standard_moments(self, p: Parameters) -> tuple[Operand, Operand]:
        if not self.own:
            return float(self._mean.function()), float(self._std.function())
        shapes = [p[name] for name in self.own]
        return transform(self._mean, *shapes), transform(self._std, *shapes)

    def conditions(self, p: Parameters) -> list[Condition]:
        if not self.own:
            return positive(p, "scale")
        shapes, names = [p[name] for name in self.own], " and ".join(self.own)
        found = [Condition(self.own[0], transform(self._allowed, *shapes), f"{self.name} does not allow this {names}")]
        if all(shape.is_fixed for shape in shapes):
            low, high = (apply("abs", self.standard(constant(z), p)) for z in (-_LEAST_REACH, _LEAST_REACH))
            problem = f"SciPy does not compute {self.name} accurately enough with this {names} to resolve its tails"
            found.append(Condition("", low + high + 1, problem))
        return positive(p, "scale") + found
