"""The Gamma, Beta and Student laws as transforms of a standard normal variable. Each quantile takes a search."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from reldsl.arrays import Floats
from reldsl.probability import transforms as t
from reldsl.probability.far_tails import Tail
from reldsl.probability.normal import log_normal_density, special_function


@dataclass(frozen=True)
class _SearchedQuantiles:
    """A law by its quantiles of the probability below and above; beyond `FAR`, its density takes over."""

    lower: t.Kernel
    upper: t.Kernel
    log_density: t.Kernel
    support: tuple[float, float]

    def quantile(self, z: Floats, *shapes: Floats) -> Any:
        near = t.by_side(self._near, z, *shapes)
        return t.patched(near, (np.abs(z) > t.FAR) & np.isfinite(z), partial(t.by_side, self._far), z, near, *shapes)

    def normal(self, below: Floats, above: Floats, x: Floats, *shapes: Floats) -> Any:
        """The z of x, given its two tail probabilities."""
        near = t.normal_from_tails(below, above)
        return t.patched(near, np.abs(near) > t.FAR, partial(t.by_side, self._far_normal), near, x, *shapes)

    def _near(self, side: int, z: Floats, *shapes: Floats) -> Any:
        return (self.upper if side > 0 else self.lower)(*shapes, scipy.special.ndtr(-np.abs(z)))

    def _tail(self, side: int, *shapes: Floats) -> Tail:
        return Tail(self.log_density, side, np.array(self.support[side > 0]), shapes)

    def _far(self, side: int, z: Floats, near: Floats, *shapes: Floats) -> Any:
        start = self._near(side, np.array(t.FAR), *shapes)
        far = self._tail(side, *shapes).quantile(z, start)
        return np.where(np.isnan(far), near, far)

    def _far_normal(self, side: int, near: Floats, x: Floats, *shapes: Floats) -> Any:
        return self._tail(side, *shapes).normal(x, near)


def _gamma_log_density(x: Floats, shape: Floats) -> Any:
    return scipy.special.xlogy(shape - 1, x) - x - scipy.special.gammaln(shape)


def _gamma(z: Floats, shape: Floats) -> Any:
    return _GAMMA_TAILS.quantile(z, shape)


def _gamma_back(x: Floats, shape: Floats) -> Any:
    x = np.maximum(x, 0)
    return _GAMMA_TAILS.normal(scipy.special.gammainc(shape, x), scipy.special.gammaincc(shape, x), x, shape)


def _beta_log_density(x: Floats, a: Floats, b: Floats) -> Any:
    return scipy.special.xlogy(a - 1, x) + scipy.special.xlog1py(b - 1, -x) - scipy.special.betaln(a, b)


def _beta_ends(z: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The standard beta quantile t, and 1 - t; whichever is below one half is solved for."""
    z, a, b = np.broadcast_arrays(z, a, b)
    mirrored = z > _beta_back(np.array(0.5), a, b, np.zeros(()), np.ones(()))
    small = _BETA_TAILS.quantile(np.where(mirrored, -z, z), np.where(mirrored, b, a), np.where(mirrored, a, b))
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
    left, right = (x - lower) / width, (upper - x) / width
    below, above = scipy.special.betainc(a, b, left), scipy.special.betainc(b, a, right)
    # The upper tail is the lower one of the mirrored law, which keeps the digits of a small distance to the end.
    mirrored = below > above
    own = (np.where(mirrored, second, first) for first, second in ((left, right), (a, b), (b, a)))
    return np.where(mirrored, -1, 1) * _BETA_TAILS.normal(np.minimum(below, above), np.maximum(below, above), *own)


def _student(z: Floats, df: Floats) -> Any:
    return np.copysign(_STUDENT_TAILS.quantile(-np.abs(z), df), z)


def _student_below(df: Floats, tail: Floats) -> Any:
    return np.where(tail > 0, scipy.special.stdtrit(df, tail), tail - np.inf)


def _student_log_density(x: Floats, df: Floats) -> Any:
    return -(df + 1) / 2 * np.log1p(x * x / df) - scipy.special.betaln(df / 2, 0.5) - np.log(df) / 2


def _student_back(x: Floats, df: Floats) -> Any:
    return _STUDENT_TAILS.normal(scipy.special.stdtr(df, x), scipy.special.stdtr(df, -x), x, df)


_GAMMA_TAILS = _SearchedQuantiles(
    partial(special_function, "gammaincinv"),
    partial(special_function, "gammainccinv"),
    _gamma_log_density,
    (0, math.inf),
)
_BETA_TAILS = _SearchedQuantiles(
    partial(special_function, "betaincinv"), partial(special_function, "betainccinv"), _beta_log_density, (0, 1)
)
_STUDENT_TAILS = _SearchedQuantiles(
    _student_below, lambda df, q: -_student_below(df, q), _student_log_density, (-math.inf, math.inf)
)

GAMMA = t.Transform(
    "gamma", _gamma, (1, 1), partial(t.slope_from_density, _gamma, _gamma_log_density), t.normal_step, is_costly=True
)
GAMMA_BACK = t.Transform("inverse gamma", _gamma_back, (1, -1))
BETA = t.Transform("beta", _beta, (1, 1, -1, 1, 1), _beta_slope, partial(t.bounded_step, 2), is_costly=True)
BETA_BACK = t.Transform("inverse beta", _beta_back, (1, -1, 1, -1, -1), step=partial(t.bounded_back_step, 2))
STUDENT = t.Transform(
    "t", _student, (1, 0), partial(t.slope_from_density, _student, _student_log_density), t.normal_step, is_costly=True
)
STUDENT_BACK = t.Transform("inverse t", _student_back, (1, 0))
