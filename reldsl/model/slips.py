"""Parameters that are valid, but give a distribution so absurd that the writer must have meant something else."""

from __future__ import annotations

import math

from reldsl.distributions.family import Condition, Family, Parameters
from reldsl.graph import Node, apply, constant
from reldsl.model.units import Unit

_MOST_LOG = 140.0
"""A median of 1e60. The constant of a fatigue curve in Pa^5 reaches 1e46, and Paris' constant 1e-40."""
_MOST_SCATTER = 10.0
"""Nineteen values in twenty would spread over 17 powers of ten."""
_MOST_IN_BASE_UNITS = 1e14
"""No structure meets so much of a `_STRUCTURAL` quantity in base units: diamond's modulus is 1e12 Pa."""
_STRUCTURAL = ("a length", "a force", "a stress", "a force per length", "a temperature")
_OVERFLOW_REACH = 5
"""Values this many standard deviations out must be finite, since a few million samples reach so far."""

Slip = tuple[Condition, str]
"""What a sound distribution satisfies, and the hint where it does not."""


def slips(family: Family, p: Parameters, unit: Unit) -> list[Slip]:
    """For a family written by its own parameters `p`, of a variable in `unit`."""
    if family.log_mean:
        return _of_logarithm(p[family.log_mean], p[family.log_std], unit)
    if family.log_std:
        return [_scatter_slip(family.log_std, _MOST_SCATTER - p[family.log_std])]
    if name := family.tail_shape:
        low, high = (apply("abs", family.from_normal(constant(z), p)) for z in (-_OVERFLOW_REACH, _OVERFLOW_REACH))
        if low.is_fixed:
            problem = f"{name} must give values that do not overflow"
            hint = f"{name} is a plain number that sets the weight of the tail; check that it is not the scale"
            return [(Condition(name, 1 / (low + high + 1), problem), hint)]
    return []


def _of_logarithm(mean: Node, scatter: Node, unit: Unit) -> list[Slip]:
    most, room = _MOST_LOG, _MOST_SCATTER - scatter
    if unit.kind in _STRUCTURAL:
        most = math.log(_MOST_IN_BASE_UNITS / unit.scale)
        room = apply("minimum", room, most - mean - 3 * scatter)
    of_value = f"the value in {unit}" if str(unit) else "the value"
    problem = f"mu_log is the mean logarithm of {of_value}, and must lie between {-_MOST_LOG:g} and {most:.3g}"
    hint = "for the mean of the variable itself, write LogNormal(mean=..., std=...); for a median m, mu_log=log(m)"
    return [
        (Condition("mu_log", apply("minimum", most - mean, mean + _MOST_LOG), problem), hint),
        _scatter_slip("sigma_log", room),
    ]


def _scatter_slip(name: str, room: Node) -> Slip:
    problem = f"{name} is the standard deviation of the logarithm, and must be small enough for plausible values"
    hint = f"{name} is close to the cov, 0.1 for 10 %; otherwise write LogNormal(mean=..., std=...)"
    return Condition(name, room, problem), hint
