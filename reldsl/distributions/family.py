"""What a distribution family must say about itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from reldsl.graph import Node


class Condition(NamedTuple):
    """`term` must be above zero (or at zero too, if not `strict`); `parameter` is the one to point at."""

    parameter: str
    term: Node
    problem: str
    strict: bool = True


Parameters = Mapping[str, Node]


def positive(p: Parameters, *names: str) -> list[Condition]:
    """The conditions that these parameters are above zero."""
    return [Condition(name, p[name], f"{name} must be above zero") for name in names]


class Family(ABC):
    """Formulas over expression nodes, so that derivatives, ranges and conditional parameters come for free.

    A parameter in `dimensional` has the variable's unit to the power given; all others are plain numbers.
    """

    name: str
    own: tuple[str, ...]
    defaults: Mapping[str, float] = {}
    by_moments: ClassVar[tuple[str, ...]] = ("mean", "std")
    """The other way to write it, if any. `cov` may replace `std`, and a characteristic value the mean."""
    dimensional: Mapping[str, int] = {}
    positional: ClassVar[bool] = False
    """Whether its parameters may be written without their names."""
    log_mean = log_std = ""
    """The parameters, if any, that are the mean and the standard deviation of the variable's logarithm."""
    tail_shape = ""
    """The parameter, if any, that sets the weight of the tail and makes values overflow when it is mistaken."""
    library = ""
    """The library that computes its quantiles, if they are not ours. Its far tails may underflow."""
    moment_reach = 20.0
    """The moments of a truncated or extreme variable are integrated over standard normal values up to this size."""

    @abstractmethod
    def from_normal(self, z: Node, p: Parameters) -> Node:
        """The value with the same probability below it as the standard normal z."""

    def from_far_normal(self, z: Node, p: Parameters) -> Node:
        """As `from_normal`, also where the tail probability underflows. A truncation may keep just such a tail."""
        return self.from_normal(z, p)

    @abstractmethod
    def to_normal(self, x: Node, p: Parameters) -> Node:
        """The inverse of `from_normal`; infinite outside the support."""

    @abstractmethod
    def moments(self, p: Parameters) -> tuple[Node, Node]:
        """Mean and standard deviation; not finite where they do not exist."""

    @abstractmethod
    def matching(self, mean: Node, std: Node, p: Parameters) -> Parameters:
        """The own parameters that give these moments, keeping those of `p` that the moments leave open."""

    def from_mean(self, mean: Node, p: Parameters) -> Parameters:
        """As `matching`, for a family whose `by_moments` is the mean alone."""
        return self.matching(mean, mean, p)

    @abstractmethod
    def conditions(self, p: Parameters) -> list[Condition]:
        """What own parameters must satisfy."""

    def moment_conditions(self, mean: Node, std: Node, p: Parameters) -> list[Condition]:
        """What a mean and standard deviation must satisfy, besides a positive deviation."""
        return []
