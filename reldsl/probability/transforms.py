"""Maps from a standard normal z to other laws, and back.

Each tail is computed from its own small probability, never from `1 - p`, so both keep their accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from reldsl.arrays import Floats

Kernel = Callable[..., Any]
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def _relative_step(index: int, *args: Floats) -> Any:
    return 1e-5 * np.where(np.isfinite(args[index]) & (args[index] != 0), np.abs(args[index]), 1.0)


@dataclass(frozen=True)
class Transform:
    """An element-wise function that an expression can hold.

    `trends` says for each argument whether the function rises (1), falls (-1) or may do either (0).
    `slope` is the exact derivative by the first argument; all others are central differences, over `step`.
    """

    name: str
    function: Kernel
    trends: tuple[int, ...]
    slope: Kernel | None = None
    step: Kernel = _relative_step
    sign: int = 0
    """1 or -1 where the function keeps one sign, as the derivative of a monotone one does."""
    is_costly: bool = False
    """A quantile that takes a search, and so is worth a table."""

    def derivative(self, index: int) -> Transform:
        exact = self.slope if index == 0 else None
        function = exact or partial(_central_difference, self.function, self.step, index)
        return Transform(
            f"d{index} {self.name}", function, (0,) * len(self.trends), step=self.step, sign=self.trends[index]
        )


def _central_difference(function: Kernel, step: Kernel, index: int, *args: Floats) -> Any:
    h = step(index, *args)
    above, below = (function(*args[:index], args[index] + shift, *args[index + 1 :]) for shift in (h, -h))
    return np.where(above == below, 0.0, (above - below) / (2 * h))


def _normal_step(index: int, *args: Floats) -> Any:
    return _relative_step(index, *args) if index else 1e-5


def _fixed_step(index: int, *args: Floats) -> float:
    return 1e-5


def _bounded_step(shapes: int, first_is_normal: bool, index: int, *args: Floats) -> Any:
    """For arguments (z or x, shapes..., lower, ..., upper): positions move by a part of the width."""
    if index == 0 and first_is_normal:
        return 1e-5
    return _relative_step(index, *args) if 0 < index <= shapes else 1e-6 * (args[-1] - args[shapes + 1])


def log_normal_density(z: Floats) -> Any:
    return -z * z / 2 - _LOG_ROOT_2PI


def normal_from_tails(below: Floats, above: Floats) -> Any:
    """The z with these two tail probabilities, from the smaller one."""
    return np.copysign(scipy.special.ndtri(np.minimum(below, above)), below - above)


def _by_tail(lower: Kernel, upper: Kernel, z: Floats, *parameters: Floats) -> Floats:
    """`lower(p, ...)` where z < 0 and `upper(q, ...)` elsewhere, each on its own points alone."""
    z, *spread = np.broadcast_arrays(z, *parameters)
    tail, left, x = scipy.special.ndtr(-np.abs(z)), z < 0, np.empty(z.shape)
    for side, quantile in ((left, lower), (~left, upper)):
        if side.any():
            x[side] = quantile(tail[side], *(parameter[side] for parameter in spread))
    return x


def _slope_from_density(quantile: Kernel, log_density: Kernel, z: Floats, *parameters: Floats) -> Any:
    return np.exp(log_normal_density(z) - log_density(quantile(z, *parameters), *parameters))


def _exponential(z: Floats) -> Any:
    return -scipy.special.log_ndtr(-z)


def _exponential_slope(z: Floats) -> Any:
    return np.exp(log_normal_density(z) - scipy.special.log_ndtr(-z))


def _exponential_back(x: Floats) -> Any:
    return -scipy.special.ndtri_exp(-np.maximum(x, 0))


def _gumbel(z: Floats) -> Any:
    return -np.log(-scipy.special.log_ndtr(z))


def _gumbel_slope(z: Floats) -> Any:
    log_below = scipy.special.log_ndtr(z)
    return np.exp(log_normal_density(z) - log_below - np.log(-log_below))


def _gumbel_back(x: Floats) -> Any:
    return scipy.special.ndtri_exp(-np.exp(-x))


def _largest(z: Floats, n: Floats) -> Any:
    return scipy.special.ndtri_exp(scipy.special.log_ndtr(z) / n)


def _largest_slope(z: Floats, n: Floats) -> Any:
    ratio = log_normal_density(z) - log_normal_density(_largest(z, n))
    return np.exp(ratio + (1 / n - 1) * scipy.special.log_ndtr(z)) / n


def _truncate(z: Floats, low: Floats, high: Floats) -> Any:
    below, above = scipy.special.ndtr(z), scipy.special.ndtr(-z)
    return normal_from_tails(
        scipy.special.ndtr(low) * above + scipy.special.ndtr(high) * below,
        scipy.special.ndtr(-low) * above + scipy.special.ndtr(-high) * below,
    )


def normal_mass(low: Floats, high: Floats) -> Any:
    """The standard normal probability between two points, accurate in either tail."""
    side = np.where(low > 0, -1.0, 1.0)
    return side * (scipy.special.ndtr(side * high) - scipy.special.ndtr(side * low))


def _truncate_slope(z: Floats, low: Floats, high: Floats) -> Any:
    return normal_mass(low, high) * np.exp(log_normal_density(z) - log_normal_density(_truncate(z, low, high)))


def _truncate_back(z: Floats, low: Floats, high: Floats) -> Any:
    z, mass = np.clip(z, low, high), normal_mass(low, high)
    return normal_from_tails(normal_mass(low, z) / mass, normal_mass(z, high) / mass)


def _uniform(z: Floats, lower: Floats, upper: Floats) -> Any:
    return np.where(z < 0, lower, upper) - np.copysign(scipy.special.ndtr(-np.abs(z)), np.where(z < 0, -1, 1)) * (
        upper - lower
    )


def _uniform_slope(z: Floats, lower: Floats, upper: Floats) -> Any:
    return (upper - lower) * np.exp(log_normal_density(z))


def _uniform_back(x: Floats, lower: Floats, upper: Floats) -> Any:
    x = np.clip(x, lower, upper)
    return normal_from_tails((x - lower) / (upper - lower), (upper - x) / (upper - lower))


def _triangle_depth(near: Floats, far: Floats, rise: Floats, width: Floats) -> Any:
    """How far from one end the probability `near` is reached; `far` is its complement, and the mode is `rise` away."""
    beyond_mode = width * (rise + near * (width - rise)) / (width + np.sqrt(far * width * (width - rise)))
    return np.where(near * width <= rise, np.sqrt(near * width * rise), beyond_mode)


def _triangular(z: Floats, lower: Floats, mode: Floats, upper: Floats) -> Any:
    below, above, width = scipy.special.ndtr(z), scipy.special.ndtr(-z), upper - lower
    from_lower = lower + _triangle_depth(below, above, mode - lower, width)
    return np.where(z < 0, from_lower, upper - _triangle_depth(above, below, upper - mode, width))


def _triangular_slope(z: Floats, lower: Floats, mode: Floats, upper: Floats) -> Any:
    below, above, width = scipy.special.ndtr(z), scipy.special.ndtr(-z), upper - lower
    rising = (below * width <= mode - lower) & (mode > lower)
    spread = np.where(rising, (mode - lower) / below, (upper - mode) / above)
    return np.exp(log_normal_density(z)) * np.sqrt(width * spread) / 2


def _triangular_back(x: Floats, lower: Floats, mode: Floats, upper: Floats) -> Any:
    left, right = np.clip(x, lower, upper) - lower, upper - np.clip(x, lower, upper)
    rise, fall, width = mode - lower, upper - mode, upper - lower
    rising = (left <= rise) & (rise > 0)
    below = np.where(rising, left**2 / rise, rise + (left - rise) * (1 + right / fall))
    above = np.where(rising, fall + (rise - left) * (1 + left / rise), right**2 / fall)
    return normal_from_tails(below / width, above / width)


def _gamma(z: Floats, shape: Floats) -> Floats:
    return _by_tail(
        lambda p, a: scipy.special.gammaincinv(a, p), lambda q, a: scipy.special.gammainccinv(a, q), z, shape
    )


def _gamma_log_density(x: Floats, shape: Floats) -> Any:
    return scipy.special.xlogy(shape - 1, x) - x - scipy.special.gammaln(shape)


def _gamma_back(x: Floats, shape: Floats) -> Any:
    return normal_from_tails(
        scipy.special.gammainc(shape, np.maximum(x, 0)), scipy.special.gammaincc(shape, np.maximum(x, 0))
    )


def _beta_ends(z: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The standard beta quantile t, and 1 - t; whichever is below one half is solved for."""
    z, a, b = np.broadcast_arrays(z, a, b)
    mirrored = z > normal_from_tails(scipy.special.betainc(a, b, 0.5), scipy.special.betainc(b, a, 0.5))
    small = _by_tail(
        lambda p, c, d: scipy.special.betaincinv(c, d, p),
        lambda q, c, d: scipy.special.betainccinv(c, d, q),
        np.where(mirrored, -z, z),
        np.where(mirrored, b, a),
        np.where(mirrored, a, b),
    )
    return np.where(mirrored, 1 - small, small), np.where(mirrored, small, 1 - small)


def _beta(z: Floats, a: Floats, b: Floats, lower: Floats, upper: Floats) -> Any:
    left, right = _beta_ends(z, a, b)
    return np.where(left < right, lower + left * (upper - lower), upper - right * (upper - lower))


def _beta_slope(z: Floats, a: Floats, b: Floats, lower: Floats, upper: Floats) -> Any:
    left, right = _beta_ends(z, a, b)
    log_density = scipy.special.xlogy(a - 1, left) + scipy.special.xlogy(b - 1, right) - scipy.special.betaln(a, b)
    return (upper - lower) * np.exp(log_normal_density(z) - log_density)


def _beta_back(x: Floats, a: Floats, b: Floats, lower: Floats, upper: Floats) -> Any:
    x, width = np.clip(x, lower, upper), upper - lower
    return normal_from_tails(
        scipy.special.betainc(a, b, (x - lower) / width), scipy.special.betainc(b, a, (upper - x) / width)
    )


def _student(z: Floats, df: Floats) -> Any:
    tail = scipy.special.ndtr(-np.abs(z))
    return np.copysign(np.where(tail > 0, scipy.special.stdtrit(df, tail), tail + np.inf), z)


def _student_log_density(x: Floats, df: Floats) -> Any:
    return -(df + 1) / 2 * np.log1p(x * x / df) - scipy.special.betaln(df / 2, 0.5) - np.log(df) / 2


def _student_back(x: Floats, df: Floats) -> Any:
    return normal_from_tails(scipy.special.stdtr(df, x), scipy.special.stdtr(df, -x))


def _scipy_call(family: str, function: str, *args: Floats) -> Any:
    from scipy import stats

    return getattr(getattr(stats, family), function)(*args)


def _scipy_quantile(family: str, side: int, tail: Floats, *shapes: Floats) -> Floats:
    """Many of SciPy's quantiles go through `1 - p`, so far ones are checked against the tail's own probability."""
    quantile, beyond = (partial(_scipy_call, family, name) for name in (("isf", "sf") if side > 0 else ("ppf", "cdf")))
    x: Floats = quantile(tail, *shapes)
    far = np.flatnonzero((tail < 1e-9) & (tail > 0))
    far = far[~(np.abs(beyond(x[far], *(shape[far] for shape in shapes)) / tail[far] - 1) < 1e-9)]
    if not far.size:
        return x
    tail, shapes = tail[far], tuple(shape[far] for shape in shapes)
    end = _scipy_call(family, "support", *shapes)[side > 0]
    inner, outer = np.arcsinh(quantile(np.full(far.size, 1e-6), *shapes)), np.arcsinh(np.clip(end, -1e100, 1e100))
    for _ in range(62):
        middle = (inner + outer) / 2
        inside = beyond(np.sinh(middle), *shapes) > tail
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    reached = beyond(np.sinh(outer), *shapes) > tail / 2
    # At a bound, rounding limits both; elsewhere SciPy cannot resolve this tail, and no value beats a wrong one.
    x[far] = np.where(reached, np.sinh(outer), np.where(np.isfinite(end), x[far], np.nan))
    return x


def _scipy_back(family: str, *args: Floats) -> Any:
    return normal_from_tails(_scipy_call(family, "cdf", *args), _scipy_call(family, "sf", *args))


def scipy_transforms(family: str, shapes: int) -> tuple[Transform, Transform, Transform, Transform]:
    """The standard form's map from z, its inverse, its mean and its standard deviation."""
    call, free = partial(partial, _scipy_call, family), (0,) * shapes
    quantile = partial(_by_tail, partial(_scipy_quantile, family, -1), partial(_scipy_quantile, family, 1))
    slope = partial(_slope_from_density, quantile, call("logpdf"))
    return (
        Transform(family, quantile, (1, *free), slope, _normal_step, is_costly=True),
        Transform(f"inverse {family}", partial(_scipy_back, family), (1, *free)),
        Transform(f"mean {family}", call("mean"), free),
        Transform(f"std {family}", call("std"), free),
    )


def _expm1_ratio(x: Floats) -> Any:
    return scipy.special.exprel(x)


def _log1p_ratio(x: Floats) -> Any:
    return np.where(x == 0, 1.0, np.log1p(np.maximum(x, -1)) / x)


EXPONENTIAL = Transform("exponential", _exponential, (1,), _exponential_slope, _normal_step)
EXPONENTIAL_BACK = Transform("inverse exponential", _exponential_back, (1,))
GUMBEL = Transform("gumbel", _gumbel, (1,), _gumbel_slope, _normal_step)
GUMBEL_BACK = Transform("inverse gumbel", _gumbel_back, (1,), step=_fixed_step)
LARGEST = Transform("largest", _largest, (1, 1), _largest_slope, _normal_step)
TRUNCATE = Transform("truncate", _truncate, (1, 1, 1), _truncate_slope, _fixed_step)
TRUNCATE_BACK = Transform("inverse truncate", _truncate_back, (1, -1, -1), step=_fixed_step)
UNIFORM = Transform("uniform", _uniform, (1, 1, 1), _uniform_slope, partial(_bounded_step, 0, True))
UNIFORM_BACK = Transform("inverse uniform", _uniform_back, (1, -1, -1), step=partial(_bounded_step, 0, False))
TRIANGULAR = Transform("triangular", _triangular, (1, 1, 1, 1), _triangular_slope, UNIFORM.step)
TRIANGULAR_BACK = Transform("inverse triangular", _triangular_back, (1, -1, -1, -1), step=UNIFORM_BACK.step)
GAMMA = Transform(
    "gamma", _gamma, (1, 1), partial(_slope_from_density, _gamma, _gamma_log_density), _normal_step, is_costly=True
)
GAMMA_BACK = Transform("inverse gamma", _gamma_back, (1, -1))
BETA = Transform("beta", _beta, (1, 1, -1, 1, 1), _beta_slope, partial(_bounded_step, 2, True), is_costly=True)
BETA_BACK = Transform("inverse beta", _beta_back, (1, -1, 1, -1, -1), step=partial(_bounded_step, 2, False))
STUDENT = Transform(
    "t", _student, (1, 0), partial(_slope_from_density, _student, _student_log_density), _normal_step, is_costly=True
)
STUDENT_BACK = Transform("inverse t", _student_back, (1, 0))
EXPM1_RATIO = Transform("expm1(x) / x", _expm1_ratio, (1,), step=_fixed_step)
LOG1P_RATIO = Transform("log1p(x) / x", _log1p_ratio, (-1,), step=_fixed_step)
