"""The conditional probability of a load against an independent strength, in 3n + 2 calls.

    pf = E[P(failure | load(u))],    load(u) or its logarithm = a + sum(b_i u_i + c_i u_i^2)

Mansour and Olsson (2018) give the integral and the count. The steps here are a reconstruction.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.metamodel.probes import better_method
from reldsl.methods.options import Options
from reldsl.methods.structure import LoadStrength
from reldsl.probability.normal import LARGEST_BETA
from reldsl.surrogates.designs import axial

_METHOD = "load_strength"
_POINTS = 1 << 15
"""Sobol points on each side of the mean. They cost no call, and keep the integral's error below the fit's."""
_MOST_VARIABLES = 300
"""The memory of the points grows with them."""
_TOLERATED_FACTOR = 1.3
"""By which the fit's misses may put pf off. With less, mildly curved loads would give a warning."""
_UNDEFINED = "the load is undefined at an experiment; truncate the variable or guard the expression"


@dataclass(frozen=True)
class _Load:
    """y = constant + linear @ u + squares @ u^2. The load is y where `sign` is 0, and otherwise sign * exp(y)."""

    sign: float
    constant: float
    linear: Floats
    squares: Floats

    def y(self, u: Floats) -> Floats:
        return np.asarray(self.constant + u @ self.linear + u**2 @ self.squares)

    def probability(self, split: LoadStrength, y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return split.probability(self.sign * np.exp(y.clip(-300, 300)) if self.sign else y)


def load_strength(problem: LimitState, options: Options, rng: np.random.Generator) -> Estimate:
    """pf without an interval. Refuses a limit that does not set a load against an independent strength."""
    if (split := problem.structure.load_and_strength()) is None:
        raise NotApplicable(
            "load_strength needs one limit that sets a load against a strength independent of it, "
            f"or that `fails with probability`; {better_method(problem)}"
        )
    size = len(split.variables)
    if size > _MOST_VARIABLES:
        raise NotApplicable(
            f"load_strength takes at most {_MOST_VARIABLES} load variables, not {size:,}; use method form"
        )
    try:
        return _estimate(problem, split, rng)
    except CallsExhausted:
        return Estimate.failure(_METHOD, f"max_calls left no room for a first fit; raise it to {3 * size + 2}")


def _estimate(problem: LimitState, split: LoadStrength, rng: np.random.Generator) -> Estimate:
    size = len(split.variables)
    first = axial(size)[: size + 1]
    first_loads = split.load(first)
    if not np.isfinite(first_loads).all():
        return Estimate.failure(_METHOD, _UNDEFINED)
    sign = _common_sign(first_loads)
    y = _scaled(first_loads, sign)
    plane = _Load(sign, y[0], y[1:] - y[0], np.zeros(size))
    centre = _likeliest_failure(split, plane)
    try:
        loads = split.load(centre + axial(size))
    except CallsExhausted:
        estimate = _integral(problem, split, plane, centre, rng)[0]
        return estimate.doubting(f"stopped by max_calls with a linear fit at the median; raise it to {3 * size + 2}")
    if not np.isfinite(loads).all():
        return Estimate.failure(_METHOD, _UNDEFINED)

    # The first calls took no part in the second fit, so they can choose its scale and judge it.
    fits = [_interpolate(centre, loads, each) for each in sorted({0.0, _common_sign(np.append(first_loads, loads))})]
    misses = [_miss(fit, centre, first, first_loads) for fit in fits]
    fit, miss = fits[int(np.argmin(misses))], min(misses)
    estimate, offset = _integral(problem, split, fit, centre, rng)
    # The miss grows with the square of the distance, and ln pf changes by |centre| for each standard deviation.
    distance = max(float(np.linalg.norm(centre)), 1.0)
    if miss * (1 + offset) ** 2 / distance > math.log(_TOLERATED_FACTOR):
        estimate = estimate.doubting(
            f"the fitted load misses the first calls by {miss:.2g} standard deviations, and the likely failures lie "
            f"{offset:.2g} from its centre; {better_method(problem)}"
        )
    if _idle_about_zero(problem, split, fit) > 1:
        estimate = estimate.doubting(
            f"variables about zero have no effect alone, and their products go unseen; {better_method(problem)}"
        )
    return estimate


def _common_sign(loads: Floats) -> float:
    return 1.0 if (loads > 0).all() else -1.0 if (loads < 0).all() else 0.0


def _scaled(loads: Floats, sign: float) -> Floats:
    return np.log(sign * loads) if sign else loads


def _likeliest_failure(split: LoadStrength, plane: _Load) -> Floats:
    slope = float(np.linalg.norm(plane.linear))
    t = np.linspace(-LARGEST_BETA, LARGEST_BETA, 15_200)
    scores = _logarithm(plane.probability(split, plane.constant + slope * t)) - t**2 / 2
    if not slope:
        return plane.linear
    return np.asarray(t[scores.argmax()] * plane.linear / slope)


def _logarithm(probabilities: Floats) -> Floats:
    """Zero and NaN count as far less than any float."""
    positive = probabilities > 0
    return np.where(positive, np.log(np.where(positive, probabilities, 1.0)), -1e9)


def _interpolate(centre: Floats, loads: Floats, sign: float) -> _Load:
    y = _scaled(loads, sign)
    up, down = y[1:].reshape(2, len(centre))
    slopes, squares = (up - down) / 2, (up + down) / 2 - y[0]
    return _Load(sign, y[0] - slopes @ centre + squares @ centre**2, slopes - 2 * squares * centre, squares)


def _miss(fit: _Load, centre: Floats, u: Floats, loads: Floats) -> float:
    """The largest error at other calls, as a distance in standard normal space."""
    error = float(np.abs(fit.y(u) - _scaled(loads, fit.sign)).max())
    slope = math.hypot(*(fit.linear + 2 * fit.squares * centre), *fit.squares)
    return error / slope if slope else math.inf if error else 0.0


def _idle_about_zero(problem: LimitState, split: LoadStrength, fit: _Load) -> int:
    effects = np.abs(fit.linear) + np.abs(fit.squares)
    low, high = problem.variables.physical(np.outer([-1, 1], np.ones(problem.dimension)))[:, split.variables]
    return int(np.count_nonzero((effects <= 1e-9 * effects.max(initial=0.0)) & (low * high < 0)))


def _integral(
    problem: LimitState, split: LoadStrength, fit: _Load, centre: Floats, rng: np.random.Generator
) -> tuple[Estimate, float]:
    """The mean probability under the fit, and how far from `centre` the failures lie."""
    from scipy.stats import qmc

    normal = special.ndtri(qmc.Sobol(len(centre), bits=52, rng=rng).random(_POINTS).clip(1e-16))
    u, weights = (
        np.concatenate(parts) for parts in zip(*(_tilted(split, fit, side, normal) for side in (-1, 1)), strict=True)
    )
    probabilities = fit.probability(split, fit.y(u))
    undefined = np.isnan(probabilities)
    shares = weights * np.where(undefined, 1.0, probabilities)
    pf = float(shares.sum())
    # The weights sum to 1 only roughly, which would swamp the complement of a pf near 1.
    estimate = Estimate(_METHOD, pf if pf < 0.5 else pf / float(weights.sum()))
    if not pf:
        return estimate.doubting(f"the fitted load never fails, which proves nothing; {better_method(problem)}"), 0.0
    if shares[undefined].sum() > 1e-4 * pf:
        estimate = estimate.doubting(
            f"the failure probability is undefined for fitted loads of probability {shares[undefined].sum():.2g}, "
            "which pf counts as failed; guard the expression"
        )
    drift, spread = shares @ (u - centre) / pf, shares @ (u - centre) ** 2 / pf
    return estimate, math.sqrt(max(drift @ drift, spread.max(initial=0.0) - 1))


def _tilted(split: LoadStrength, fit: _Load, side: int, normal: Floats) -> tuple[Floats, Floats]:
    """Points and weights that integrate over one side of the mean of y.

    The normal density times exp(theta y) is again normal. Theta is chosen to centre it on that side's failures.
    """
    deviation = math.hypot(*fit.linear, *(math.sqrt(2) * fit.squares))
    if not deviation:
        return normal, np.full(len(normal), 0.5 / len(normal))
    reach = np.append(0, np.geomspace(1e-2, 1e3, 2000)) / deviation
    thetas = (side * reach / (1 + 2 * reach * (side * fit.squares).max(initial=0.0)))[:, None]
    variances = 1 / (1 - 2 * thetas * fit.squares)
    means = thetas * fit.linear * variances
    rarity = (means**2 + variances - 1 - np.log(variances)).sum(axis=1) / 2
    best = (_logarithm(fit.probability(split, fit.y(means) + variances @ fit.squares)) - rarity).argmax()
    u = means[best] + np.sqrt(variances[best]) * normal
    on_side = side * (fit.y(u) - fit.constant - fit.squares.sum()) > 0
    logs = (normal**2 - u**2 + np.log(variances[best]))[on_side].sum(axis=1) / 2
    return u[on_side], np.exp(logs) / len(normal)
