"""Formulas for the failure probability of the paraboloid `beta - y_n + sum(k * y**2) / 2`, with curvatures k.

    Breitung 1984:                     pf = Phi(-beta) prod(1 + beta k)^(-1/2)
    Hohenbichler and Rackwitz 1988:    the same with phi(beta) / Phi(-beta) for beta in the product
    Mansour 2016 (`cornell_moments`):  an Edgeworth series in the paraboloid's first four moments

Tvedt 1983, Köylüoğlu and Nielsen 1994, Cai and Elishakoff 1994 and Zhao and Ono 1999 are recalled: they are verified
numerically, but not against their papers.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.probability.normal import normal_density, normal_hazard
from reldsl.probability.quadratic_closed_form import edgeworth_probability
from reldsl.probability.quadratic_form import quadratic_index


class OutOfRange(Exception):
    """A formula gives no probability here. The text says why."""


def exact_index(beta: float, k: Floats) -> float:
    """`-Phi_inv` of the paraboloid's exact content."""
    return quadratic_index(beta, np.append(np.zeros(len(k)), 1.0), np.append(k / 2, 0.0)) if k.any() else beta


def paraboloid_index(formula: str, beta: float, k: Floats) -> float:
    """`-Phi_inv(pf)` by `exact` or one of the closed forms, for either sign of beta. Raises OutOfRange."""
    if formula == "exact" or not k.any():
        return exact_index(beta, k)
    if beta < 0:
        return -paraboloid_index(formula, -beta, -k)
    with np.errstate(all="ignore"):
        return index_of(_CLOSED_FORMS[formula](beta, k))


def index_of(probability: float) -> float:
    """`-Phi_inv(probability)`. Raises OutOfRange unless it lies between 0 and 1."""
    if not 0 < probability < 1:
        raise OutOfRange("its result does not lie between 0 and 1")
    return -float(special.ndtri(probability))


def _cornell_moments(beta: float, k: Floats) -> float:
    std = math.sqrt(1 + (k**2).sum() / 2)
    return edgeworth_probability(-(beta + k.sum() / 2) / std, (k**3).sum() / std**3, 3 * (k**4).sum() / std**4)


def _reduction(t: float, k: Floats) -> float:
    if t * k.min() <= -1:
        raise OutOfRange(
            f"it needs every curvature to be smaller than {1 / t:.3g} where the surface bends towards the origin, "
            f"and one is {-k.min():.3g}"
        )
    return float(np.exp(-np.log1p(t * k).sum() / 2))


def _breitung(beta: float, k: Floats) -> float:
    return float(special.ndtr(-beta)) * _reduction(beta, k)


def _hohenbichler(beta: float, k: Floats) -> float:
    return float(special.ndtr(-beta)) * _reduction(float(normal_hazard(beta)), k)


def _tvedt(beta: float, k: Floats) -> float:
    ahead, here, tail = _reduction(beta + 1, k), _reduction(beta, k), float(special.ndtr(-beta))
    aside = float(np.exp(-np.log(1 + (beta + 1j) * k).sum() / 2).real)
    return tail * here + (beta * tail - float(normal_density(beta))) * (here - ahead + (beta + 1) * (here - aside))


def _koyluoglu_nielsen(beta: float, k: Floats) -> float:
    """Three terms. Mixed signs multiply the two one-sign factors, which is a reconstruction."""
    outward = 1 + _three_term_change(beta, k[k > 0])
    inward = special.ndtr(-beta) - special.ndtr(beta) * _three_term_change(-beta, -k[k < 0])
    return float(inward * outward) if outward > 0 else math.nan


def _three_term_change(beta: float, k: Floats) -> float:
    """pf over its first-order value, less 1, for positive curvatures."""
    psi = float(normal_hazard(beta))
    roots = np.roots([1, -3 * psi, 3 * beta * psi, (1 - beta**2) * psi])
    a = float(roots.real[roots.imag == 0].max())
    damped = k / (1 + a * k)
    series = (a - psi) * damped.sum() / 2
    series += (a**2 / 2 - a * psi + beta * psi / 2) * (damped.sum() ** 2 + 2 * (damped**2).sum()) / 4
    log_reduction = -np.log1p(a * k).sum() / 2
    return float(np.expm1(log_reduction) + np.exp(log_reduction) * series)


def _cai_elishakoff(beta: float, k: Floats) -> float:
    s1, s2, s3 = (float(((k / 2) ** power).sum()) for power in (1, 2, 3))
    series = s1 - beta * (s1**2 + 2 * s2) / 2 + (beta**2 - 1) * (s1**3 + 6 * s1 * s2 + 8 * s3) / 6
    return float(special.ndtr(-beta)) - float(normal_density(beta)) * series


def _zhao_ono(beta: float, k: Floats) -> float:
    total, n = k.sum(), len(k) + 1
    if total >= 0:
        exponent = -len(k) / 2 * (1 + 2 * total / (10 * (1 + 2 * beta)))
        return float(special.ndtr(-beta) * (1 + normal_hazard(beta) * total / len(k)) ** exponent)
    radius = len(k) / total
    stretch = 1 + 2.5 * total / (2 * n - 5 * radius + 25 * (23 - 5 * beta) / radius**2)
    return float(special.ndtr(-(stretch * beta + total * (1 + total / 40) / 2)))


_CLOSED_FORMS: dict[str, Callable[[float, Floats], float]] = {
    "breitung": _breitung,
    "hohenbichler": _hohenbichler,
    "tvedt": _tvedt,
    "koyluoglu_nielsen": _koyluoglu_nielsen,
    "cai_elishakoff": _cai_elishakoff,
    "zhao_ono": _zhao_ono,
    "cornell_moments": _cornell_moments,
}
