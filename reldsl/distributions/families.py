"""The distribution families. To add one, write its class and list it in FAMILIES."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import partial

import numpy as np

from reldsl.distributions.family import Condition, Family, Parameters, positive
from reldsl.distributions.powers import FRECHET_POWER, WEIBULL_POWER, finite_if, power_moments
from reldsl.graph import Node, Operand, apply, constant, transform
from reldsl.graph.ops.arithmetic import MULTIPLY
from reldsl.graph.ops.branching import MAGNITUDE
from reldsl.probability import searched_distributions as searched
from reldsl.probability import transforms as t

exp, log, sqrt = (partial(apply, op) for op in ("exp", "log", "sqrt"))
_GUMBEL_STD = math.pi / math.sqrt(6)
_LEAST_XI = 1e-5
"""Below this size of xi, the GEV's moments are the Gumbel's: its own formulas lose their digits by cancellation."""


def _from_zero(x: Node) -> Node:
    return apply("clip", x, 0, math.inf)


class LocationScale(Family):
    """`location + scale * standard`, where the standard form may have shape parameters of its own."""

    location, scale = "loc", "scale"

    @abstractmethod
    def standard(self, z: Node, p: Parameters) -> Node:
        """The standard form's value at the standard normal z."""

    @abstractmethod
    def standard_back(self, y: Node, p: Parameters) -> Node:
        """The inverse of `standard`."""

    @abstractmethod
    def standard_moments(self, p: Parameters) -> tuple[Operand, Operand]:
        """The standard form's mean and standard deviation."""

    def __init__(self) -> None:
        self.dimensional = {self.location: 1, self.scale: 1}

    def from_normal(self, z: Node, p: Parameters) -> Node:
        return p[self.location] + p[self.scale] * self.standard(z, p)

    def to_normal(self, x: Node, p: Parameters) -> Node:
        return self.standard_back((x - p[self.location]) / p[self.scale], p)

    def moments(self, p: Parameters) -> tuple[Node, Node]:
        mean, std = self.standard_moments(p)
        return p[self.location] + apply("chain", p[self.scale], mean), p[self.scale] * std

    def matching(self, mean: Node, std: Node, p: Parameters) -> Parameters:
        standard_mean, standard_std = self.standard_moments(p)
        scale = std / standard_std
        return {**p, self.location: mean - apply("chain", scale, standard_mean), self.scale: scale}

    def conditions(self, p: Parameters) -> list[Condition]:
        return positive(p, self.scale)


class Normal(LocationScale):
    """F(x) = Phi((x - mean) / std)."""

    name, own, location, scale, positional = "Normal", ("mean", "std"), "mean", "std", True

    def standard(self, z: Node, p: Parameters) -> Node:
        return z

    def standard_back(self, y: Node, p: Parameters) -> Node:
        return y

    def standard_moments(self, p: Parameters) -> tuple[Operand, Operand]:
        return 0.0, 1.0


class Gumbel(LocationScale):
    """Of largest values: F(x) = exp(-exp(-y)), with y = (x - loc) / scale."""

    name, own = "Gumbel", ("loc", "scale")

    def standard(self, z: Node, p: Parameters) -> Node:
        return transform(t.GUMBEL, z)

    def standard_back(self, y: Node, p: Parameters) -> Node:
        return transform(t.GUMBEL_BACK, y)

    def standard_moments(self, p: Parameters) -> tuple[Operand, Operand]:
        return np.euler_gamma, _GUMBEL_STD


class GumbelMin(LocationScale):
    """Of smallest values: F(x) = 1 - exp(-exp(y)), with y = (x - loc) / scale."""

    name, own = "GumbelMin", ("loc", "scale")

    def standard(self, z: Node, p: Parameters) -> Node:
        return log(transform(t.EXPONENTIAL, z))

    def standard_back(self, y: Node, p: Parameters) -> Node:
        return -transform(t.GUMBEL_BACK, -y)

    def from_far_normal(self, z: Node, p: Parameters) -> Node:
        return p["loc"] - p["scale"] * transform(t.GUMBEL, -z)

    def standard_moments(self, p: Parameters) -> tuple[Operand, Operand]:
        return -np.euler_gamma, _GUMBEL_STD


class GEV(LocationScale):
    """Generalised extreme value: F(x) = exp(-(1 + xi y)^(-1 / xi)), with y = (x - loc) / scale."""

    name, own, by_moments, tail_shape = "GEV", ("loc", "scale", "xi"), (), "xi"

    def standard(self, z: Node, p: Parameters) -> Node:
        y, xi = transform(t.GUMBEL, z), p["xi"]
        if xi.is_constant and xi.value.all():
            return apply("expm1", xi * y) / xi
        return y if xi.equals(0) else y * transform(t.EXPM1_RATIO, xi * y)

    def standard_back(self, y: Node, p: Parameters) -> Node:
        return transform(t.GUMBEL_BACK, y * transform(t.LOG1P_RATIO, p["xi"] * y))

    def standard_moments(self, p: Parameters) -> tuple[Operand, Operand]:
        xi = p["xi"]
        mean, std = power_moments(-xi)
        apart = apply("above_zero", apply("abs", xi) - _LEAST_XI)
        mean, std = (mean - 1) / xi, std / apply("abs", xi)
        return apply("where", apart, mean, np.euler_gamma), apply("where", apart, std, _GUMBEL_STD)


class Rayleigh(LocationScale):
    """F(x) = 1 - exp(-y^2 / 2), with y = (x - shift) / scale."""

    name, own, by_moments, location = "Rayleigh", ("scale",), ("mean",), "shift"
    defaults = {"shift": 0.0}  # noqa: RUF012

    def standard(self, z: Node, p: Parameters) -> Node:
        return sqrt(2 * transform(t.EXPONENTIAL, z))

    def standard_back(self, y: Node, p: Parameters) -> Node:
        return transform(t.EXPONENTIAL_BACK, _from_zero(y) ** 2 / 2)

    def standard_moments(self, p: Parameters) -> tuple[Operand, Operand]:
        return math.sqrt(math.pi / 2), math.sqrt(2 - math.pi / 2)

    def from_mean(self, mean: Node, p: Parameters) -> Parameters:
        return {**p, "scale": (mean - p["shift"]) / math.sqrt(math.pi / 2)}

    def moment_conditions(self, mean: Node, std: Node, p: Parameters) -> list[Condition]:
        return _mean_above_shift(mean, p)


class StudentT(LocationScale):
    """(x - loc) / scale follows Student's t with `df` degrees of freedom."""

    name, own, by_moments = "StudentT", ("df", "loc", "scale"), ()

    def standard(self, z: Node, p: Parameters) -> Node:
        return transform(searched.STUDENT, z, p["df"])

    def standard_back(self, y: Node, p: Parameters) -> Node:
        return transform(searched.STUDENT_BACK, y, p["df"])

    def standard_moments(self, p: Parameters) -> tuple[Operand, Operand]:
        df = p["df"]
        return finite_if(df - 1, constant(0)), finite_if(df - 2, sqrt(df / (df - 2)))

    def conditions(self, p: Parameters) -> list[Condition]:
        return positive(p, "df", "scale")


def _mean_above_shift(mean: Node, p: Parameters) -> list[Condition]:
    shift = p.get("shift", constant(0))
    return [Condition("mean", mean - shift, f"mean must be above {'zero' if shift.equals(0) else 'shift'}")]


class OnHalfLine(Family):
    """A family whose values lie above zero, or above its `shift`."""

    def moment_conditions(self, mean: Node, std: Node, p: Parameters) -> list[Condition]:
        return _mean_above_shift(mean, p)

    def conditions(self, p: Parameters) -> list[Condition]:
        return positive(p, *(name for name in self.own if name != self.log_mean))


class LogNormal(OnHalfLine):
    """F(x) = Phi((log(x - shift) - mu_log) / sigma_log)."""

    name, own, defaults, dimensional = "LogNormal", ("mu_log", "sigma_log"), {"shift": 0.0}, {"shift": 1}
    log_mean, log_std = own

    def from_normal(self, z: Node, p: Parameters) -> Node:
        return p["shift"] + exp(p["mu_log"] + p["sigma_log"] * z)

    def to_normal(self, x: Node, p: Parameters) -> Node:
        return (log(_from_zero(x - p["shift"])) - p["mu_log"]) / p["sigma_log"]

    def moments(self, p: Parameters) -> tuple[Node, Node]:
        above = exp(p["mu_log"] + p["sigma_log"] ** 2 / 2)
        return p["shift"] + above, above * sqrt(apply("expm1", p["sigma_log"] ** 2))

    def matching(self, mean: Node, std: Node, p: Parameters) -> Parameters:
        above = mean - p["shift"]
        variance = apply("log1p", _cov(std, above) ** 2)
        return {**p, "mu_log": log(above) - variance / 2, "sigma_log": sqrt(variance)}


class Weibull(OnHalfLine):
    """F(x) = 1 - exp(-((x - shift) / scale)^shape)."""

    name, own, defaults, dimensional = "Weibull", ("shape", "scale"), {"shift": 0.0}, {"scale": 1, "shift": 1}
    tail_shape = "shape"

    def from_normal(self, z: Node, p: Parameters) -> Node:
        return p["shift"] + p["scale"] * transform(t.EXPONENTIAL, z) ** (1 / p["shape"])

    def to_normal(self, x: Node, p: Parameters) -> Node:
        return -transform(t.GUMBEL_BACK, -p["shape"] * log(_from_zero(x - p["shift"]) / p["scale"]))

    def from_far_normal(self, z: Node, p: Parameters) -> Node:
        return p["shift"] + p["scale"] * exp(-transform(t.GUMBEL, -z) / p["shape"])

    def moments(self, p: Parameters) -> tuple[Node, Node]:
        mean, std = power_moments(1 / p["shape"])
        return p["shift"] + p["scale"] * mean, p["scale"] * std

    def matching(self, mean: Node, std: Node, p: Parameters) -> Parameters:
        power = transform(WEIBULL_POWER, _cov(std, mean - p["shift"]))
        return {**p, "shape": 1 / power, "scale": (mean - p["shift"]) / apply("gamma", 1 + power)}


class Frechet(OnHalfLine):
    """F(x) = exp(-(x / scale)^-shape)."""

    name, own, dimensional, tail_shape = "Frechet", ("shape", "scale"), {"scale": 1}, "shape"

    def from_normal(self, z: Node, p: Parameters) -> Node:
        return p["scale"] * exp(transform(t.GUMBEL, z) / p["shape"])

    def to_normal(self, x: Node, p: Parameters) -> Node:
        return transform(t.GUMBEL_BACK, p["shape"] * log(_from_zero(x) / p["scale"]))

    def moments(self, p: Parameters) -> tuple[Node, Node]:
        mean, std = power_moments(-1 / p["shape"])
        return p["scale"] * mean, p["scale"] * std

    def matching(self, mean: Node, std: Node, p: Parameters) -> Parameters:
        power = transform(FRECHET_POWER, _cov(std, mean))
        return {"shape": 1 / power, "scale": mean / apply("gamma", 1 - power)}


class Gamma(OnHalfLine):
    """Its density is proportional to x^(shape - 1) exp(-x / scale)."""

    name, own, dimensional = "Gamma", ("shape", "scale"), {"scale": 1}

    def from_normal(self, z: Node, p: Parameters) -> Node:
        return p["scale"] * transform(searched.GAMMA, z, p["shape"])

    def to_normal(self, x: Node, p: Parameters) -> Node:
        return transform(searched.GAMMA_BACK, x / p["scale"], p["shape"])

    def moments(self, p: Parameters) -> tuple[Node, Node]:
        return p["shape"] * p["scale"], sqrt(p["shape"]) * p["scale"]

    def matching(self, mean: Node, std: Node, p: Parameters) -> Parameters:
        cov = _cov(std, mean)
        return {"shape": 1 / cov**2, "scale": mean * cov**2}


class Exponential(OnHalfLine):
    """F(x) = 1 - exp(-rate (x - shift))."""

    name, own, by_moments = "Exponential", ("rate",), ("mean",)
    defaults, dimensional = {"shift": 0.0}, {"rate": -1, "shift": 1}

    def from_normal(self, z: Node, p: Parameters) -> Node:
        return p["shift"] + transform(t.EXPONENTIAL, z) / p["rate"]

    def to_normal(self, x: Node, p: Parameters) -> Node:
        return transform(t.EXPONENTIAL_BACK, (x - p["shift"]) * p["rate"])

    def moments(self, p: Parameters) -> tuple[Node, Node]:
        return p["shift"] + 1 / p["rate"], 1 / p["rate"]

    def matching(self, mean: Node, std: Node, p: Parameters) -> Parameters:
        return {"rate": 1 / std, "shift": mean - std}

    def from_mean(self, mean: Node, p: Parameters) -> Parameters:
        return {**p, "rate": 1 / (mean - p["shift"])}


class Bounded(Family):
    """Its transforms take the own parameters in their order."""

    forward: t.Transform
    back: t.Transform
    dimensional = {"lower": 1, "mode": 1, "upper": 1}  # noqa: RUF012

    def from_normal(self, z: Node, p: Parameters) -> Node:
        return transform(self.forward, z, *(p[name] for name in self.own))

    def to_normal(self, x: Node, p: Parameters) -> Node:
        return transform(self.back, x, *(p[name] for name in self.own))

    def conditions(self, p: Parameters) -> list[Condition]:
        return [Condition("upper", p["upper"] - p["lower"], "upper must be above lower")]


class Uniform(Bounded):
    """Its density is level between `lower` and `upper`."""

    name, own, positional, forward, back = "Uniform", ("lower", "upper"), True, t.UNIFORM, t.UNIFORM_BACK

    def moments(self, p: Parameters) -> tuple[Node, Node]:
        return (p["lower"] + p["upper"]) / 2, (p["upper"] - p["lower"]) / math.sqrt(12)

    def matching(self, mean: Node, std: Node, p: Parameters) -> Parameters:
        return {"lower": mean - math.sqrt(3) * std, "upper": mean + math.sqrt(3) * std}


class Triangular(Bounded):
    """Its density rises in a line from `lower` to `mode`, and falls in a line to `upper`."""

    name, own, by_moments, forward, back = "Triangular", ("lower", "mode", "upper"), (), t.TRIANGULAR, t.TRIANGULAR_BACK

    def moments(self, p: Parameters) -> tuple[Node, Node]:
        rise, fall = p["mode"] - p["lower"], p["upper"] - p["mode"]
        return p["mode"] + (fall - rise) / 3, sqrt((rise**2 + rise * fall + fall**2) / 18)

    def matching(self, mean: Node, std: Node, p: Parameters) -> Parameters:
        old_mean, old_std = self.moments(p)
        return {name: mean + (p[name] - old_mean) * (std / old_std) for name in self.own}

    def conditions(self, p: Parameters) -> list[Condition]:
        sides, problem = (p["mode"] - p["lower"], p["upper"] - p["mode"]), "mode must lie between lower and upper"
        return super().conditions(p) + [Condition("mode", side, problem, strict=False) for side in sides]


class Beta(Bounded):
    """Its density is proportional to (x - lower)^(a - 1) (upper - x)^(b - 1)."""

    name, own, forward, back = "Beta", ("a", "b", "lower", "upper"), searched.BETA, searched.BETA_BACK
    by_moments = ("mean", "std", "lower", "upper")

    def moments(self, p: Parameters) -> tuple[Node, Node]:
        width, total = p["upper"] - p["lower"], p["a"] + p["b"]
        return p["lower"] + width * p["a"] / total, width / total * sqrt(p["a"] * p["b"] / (total + 1))

    def matching(self, mean: Node, std: Node, p: Parameters) -> Parameters:
        left, right = mean - p["lower"], p["upper"] - mean
        total = (left * right / std**2 - 1) / (p["upper"] - p["lower"])
        return {**p, "a": left * total, "b": right * total}

    def conditions(self, p: Parameters) -> list[Condition]:
        return super().conditions(p) + positive(p, "a", "b")

    def moment_conditions(self, mean: Node, std: Node, p: Parameters) -> list[Condition]:
        room = (mean - p["lower"]) * (p["upper"] - mean)
        return [
            *super().conditions(p),
            Condition("mean", room, "mean must lie between lower and upper"),
            Condition("std", room - std**2, "std is too large for a Beta with this mean and these bounds"),
        ]


def _cov(std: Node, mean: Node) -> Node:
    """`std / mean` for a positive mean. Where std was written by a cov, this is that cov, free of the mean."""
    if not std.is_fixed and std.op is MULTIPLY and std.args[1].op is MAGNITUDE and std.args[1].args[0] is mean:
        return std.args[0]
    return std / mean


FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        *(Normal(), LogNormal(), Gumbel(), GumbelMin(), Weibull(), Frechet(), GEV()),
        *(Gamma(), Exponential(), Rayleigh(), Uniform(), Beta(), Triangular(), StudentT()),
    )
}


def family_named(name: str) -> Family | None:
    """The family with this name in upper or lower case, if there is one."""
    return next((family for known, family in FAMILIES.items() if known.lower() == name.lower()), None)
