"""Maps from a standard normal z to other laws, and back.

Each tail is computed from its own small probability, never from `1 - p`, so both keep their accuracy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy

from reldsl.arrays import Bools, Floats
from reldsl.probability.normal import log_normal_density, special_function

Kernel = Callable[..., Any]
FAR = 20.0
"""Beyond this z, tail probabilities are held as logarithms, well before they underflow at 37.5."""
_REACH, _CELLS_A_UNIT = 9, 64
"""The table covers all that plain sampling draws, in cells fine enough for a cubic to meet the tolerance."""
_FEWEST_VALUES = 1000
"""A table costs a few thousand quantiles, which smaller blocks would seldom repay."""
_TOLERANCE = 1e-8
"""As a shift of the normal variable. A cell whose middle misses by more is computed in full."""


def _relative_step(index: int, *args: Floats) -> Any:
    return 1e-5 * np.where(np.isfinite(args[index]) & (args[index] != 0), np.abs(args[index]), 1.0)


@dataclass(frozen=True)
class Transform:
    """An element-wise function that an expression can hold.

    `trends` says for each argument whether the function rises (1), falls (-1) or may do either (0).
    `slope` is the exact derivative by the first argument, and `parameter_slopes` are those by the next ones.
    All others are central differences, over `step`.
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
    parameter_slopes: tuple[Kernel, ...] = ()

    def derivative(self, index: int) -> Transform:
        """The derivative by argument `index`, as a transform of the same arguments."""
        exact = dict(enumerate((self.slope, *self.parameter_slopes))).get(index)
        function = exact or partial(_central_difference, self.function, self.step, index)
        return Transform(
            f"d{index} {self.name}", function, (0,) * len(self.trends), step=self.step, sign=self.trends[index]
        )


def _central_difference(function: Kernel, step: Kernel, index: int, *args: Floats) -> Any:
    h = step(index, *args)
    above, below = (function(*args[:index], args[index] + shift, *args[index + 1 :]) for shift in (h, -h))
    return np.where(above == below, 0.0, (above - below) / (2 * h))


def normal_step(index: int, *args: Floats) -> Any:
    """The difference step for arguments (z, parameters...): absolute in z, and relative in the others."""
    return _relative_step(index, *args) if index else 1e-5


def fixed_step(index: int, *args: Floats) -> float:
    """The difference step for arguments that are all of order 1."""
    return 1e-5


def bounded_step(shapes: int, index: int, *args: Floats) -> Any:
    """For arguments (z, shapes..., lower, ..., upper): positions move by a part of the width."""
    return normal_step(index, *args) if index <= shapes else 1e-6 * (args[-1] - args[shapes + 1])


def bounded_back_step(shapes: int, index: int, *args: Floats) -> Any:
    """For arguments (x, shapes..., lower, ..., upper): no step carries x across an end."""
    if 0 < index <= shapes:
        return _relative_step(index, *args)
    x, lower, upper = args[0], args[shapes + 1], args[-1]
    gaps = {0: np.minimum(abs(x - lower), abs(upper - x)), shapes + 1: abs(x - lower), len(args) - 1: abs(upper - x)}
    step = np.maximum(1e-5 * gaps.get(index, (upper - lower) / 10), np.spacing(np.abs(args[index])))
    return (args[index] + step) - args[index]


def normal_from_tails(below: Floats, above: Floats) -> Any:
    """The z with these two tail probabilities, from the smaller one."""
    return np.copysign(scipy.special.ndtri(np.minimum(below, above)), below - above)


def normal_from_log(log_below: Floats) -> Any:
    """The z with this logarithm of the probability below it."""
    z = scipy.special.ndtri_exp(log_below)
    return patched(z, (z < -FAR) & (z > -1e8), _polished, z, log_below)


def _polished(z: Floats, log_below: Floats) -> Any:
    """`ndtri_exp` loses three digits far out, where a truncated tail is narrow enough to need them."""
    return z + (scipy.special.log_ndtr(z) - log_below) / z


def patched(values: Floats, where: Bools, function: Kernel, *args: Floats) -> Any:
    """`values`, with `function(*args)` in their place where asked; it sees those points alone."""
    if not np.count_nonzero(where):
        return values
    values, where, *spread = np.broadcast_arrays(values, where, *args)
    values = values.copy()
    values[where] = function(*(arg[where] for arg in spread))
    return values


def by_side(function: Kernel, z: Floats, *args: Floats) -> Floats:
    """`function(-1, z, ...)` where z < 0 and `function(1, z, ...)` elsewhere, each on its own points alone."""
    z, *spread = np.broadcast_arrays(z, *args)
    left, x = z < 0, np.empty(z.shape)
    for own, side in ((left, -1), (~left, 1)):
        if own.any():
            x[own] = function(side, z[own], *(arg[own] for arg in spread))
    return x


def slope_from_density(quantile: Kernel, log_density: Kernel, z: Floats, *parameters: Floats) -> Any:
    """dx / dz = phi(z) / f(x), where x is the quantile of z."""
    return np.exp(log_normal_density(z) - log_density(quantile(z, *parameters), *parameters))


def _exponential(z: Floats) -> Any:
    return -scipy.special.log_ndtr(-z)


def _exponential_slope(z: Floats) -> Any:
    return np.exp(log_normal_density(z) - scipy.special.log_ndtr(-z))


def _exponential_back(x: Floats) -> Any:
    return -normal_from_log(-np.maximum(x, 0))


def _gumbel(z: Floats) -> Any:
    # Far up, -log(1 - q) is q, and the Gumbel law is the exponential one.
    return patched(-np.log(-scipy.special.log_ndtr(z)), z > FAR, _exponential, z)


def _gumbel_slope(z: Floats) -> Any:
    log_below = scipy.special.log_ndtr(z)
    return patched(np.exp(log_normal_density(z) - log_below - np.log(-log_below)), z > FAR, _exponential_slope, z)


def _gumbel_back(x: Floats) -> Any:
    z = normal_from_log(-np.exp(-x))
    return patched(z, z > FAR, _exponential_back, x)


def _largest(z: Floats, n: Floats) -> Any:
    near = scipy.special.ndtri_exp(scipy.special.log_ndtr(z) / n)
    return patched(near, np.abs(near) > FAR, lambda z, n: _gumbel_back(_gumbel(z) + np.log(n)), z, n)


def _largest_slope(z: Floats, n: Floats) -> Any:
    ratio = log_normal_density(z) - log_normal_density(_largest(z, n))
    return np.exp(ratio + (1 / n - 1) * scipy.special.log_ndtr(z)) / n


def _uniform(z: Floats, lower: Floats, upper: Floats) -> Any:
    depth = scipy.special.ndtr(-np.abs(z)) * (upper - lower)
    return np.where(z < 0, lower + depth, upper - depth)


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


def _log1p_ratio(x: Floats) -> Any:
    return np.where(x == 0, 1.0, np.log1p(np.maximum(x, -1)) / x)


EXPONENTIAL = Transform("exponential", _exponential, (1,), _exponential_slope, normal_step)
EXPONENTIAL_BACK = Transform("inverse exponential", _exponential_back, (1,))
GUMBEL = Transform("gumbel", _gumbel, (1,), _gumbel_slope, normal_step)
GUMBEL_BACK = Transform("inverse gumbel", _gumbel_back, (1,), step=fixed_step)
LARGEST = Transform("largest", _largest, (1, 1), _largest_slope, normal_step)
UNIFORM = Transform("uniform", _uniform, (1, 1, 1), _uniform_slope, partial(bounded_step, 0))
UNIFORM_BACK = Transform("inverse uniform", _uniform_back, (1, -1, -1), step=partial(bounded_back_step, 0))
TRIANGULAR = Transform("triangular", _triangular, (1, 1, 1, 1), _triangular_slope, UNIFORM.step)
TRIANGULAR_BACK = Transform("inverse triangular", _triangular_back, (1, -1, -1, -1), step=UNIFORM_BACK.step)
EXPM1_RATIO = Transform("expm1(x) / x", partial(special_function, "exprel"), (1,), step=fixed_step)
LOG1P_RATIO = Transform("log1p(x) / x", _log1p_ratio, (-1,), step=fixed_step)


@lru_cache(maxsize=128)
def _cubics(transform: Transform, parameters: tuple[float, ...]) -> Floats:
    """(4, cells + 2) Hermite coefficients; NaN in the cells that miss, and in one beyond each end."""
    assert transform.slope is not None
    z = np.linspace(-_REACH, _REACH, 4 * _REACH * _CELLS_A_UNIT + 1)
    x, slopes = transform.function(z, *parameters), transform.slope(z[::2], *parameters) / _CELLS_A_UNIT
    rise, left, right = np.diff(x[::2]), slopes[:-1], slopes[1:]
    cubics = np.array([x[:-1:2], left, 3 * rise - 2 * left - right, left + right - 2 * rise])
    is_close = np.abs(0.5 ** np.arange(4) @ cubics - x[1::2]) <= _TOLERANCE * _CELLS_A_UNIT * np.minimum(left, right)
    return np.pad(np.where(is_close, cubics, np.nan), ((0, 0), (1, 1)), constant_values=np.nan)


def tabulated(transform: Transform, z: Floats, *parameters: Floats) -> Floats:
    """A costly `transform.function` with single constant parameters, read from a table for a large block."""
    if z.size < _FEWEST_VALUES:
        return np.asarray(transform.function(z, *parameters))
    fixed = tuple(parameter.item() for parameter in parameters)
    cubics = _cubics(transform, fixed)
    place = np.fmin(np.fmax((z + _REACH) * _CELLS_A_UNIT + 1, 0), cubics.shape[1] - 1)
    cell = place.astype(np.intp)
    t = place - cell
    x: Floats = cubics[0][cell] + t * (cubics[1][cell] + t * (cubics[2][cell] + t * cubics[3][cell]))
    if (missed := np.isnan(x)).any():
        x[missed] = transform.function(z[missed], *fixed)
    return x
