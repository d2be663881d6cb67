"""Two-point adaptive nonlinear approximations, TANA and TANA2 (Wang and Grandhi 1994, 1995)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reldsl.arrays import Floats
from reldsl.surrogates.powers import LARGEST_EXPONENT, PowerFrame, power

_UNMOVED = 1e-7
"""A relative change of an input below which the two points cannot fix an exponent."""
_SOLVED = 1e-9
"""A relative miss that is rounding alone."""


@dataclass(frozen=True)
class Observation:
    """Outputs (q,) and their Jacobian (q, k) at a point (k,)."""

    point: Floats
    values: Floats
    jacobian: Floats


@dataclass(frozen=True)
class Tana:
    """With x, the anchor's point v and its gradient d taken in `frame`, each output is

        g(v) + sum d_i v_i^(1 - p_i) (x_i^p_i - v_i^p_i) / p_i + (epsilon / 2) sum (x_i^p_i - v_i^p_i)^2

    `exponents` is (q, k) and `epsilon` (q,). `residual` (q,) is how far the fit misses the earlier point,
    relative to the change that the gradients imply between the two.
    """

    anchor: Observation
    frame: PowerFrame
    exponents: Floats
    epsilon: Floats
    residual: Floats

    def values(self, points: Floats) -> Floats:
        """(N, k) to (N, q)."""
        v = self.frame(self.anchor.point)
        powers, _ = power((self.frame(points) / v)[:, None], self.exponents)
        linear, curved = self._coefficients(v)
        return np.asarray(self.anchor.values + ((linear + curved * powers / 2) * powers).sum(axis=2))

    def jacobians(self, points: Floats) -> Floats:
        """(N, k) to (N, q, k)."""
        v = self.frame(self.anchor.point)
        powers, slopes = power((self.frame(points) / v)[:, None], self.exponents)
        linear, curved = self._coefficients(v)
        return np.asarray((linear + curved * powers) * slopes / (v * self.frame.unit))

    def _coefficients(self, v: Floats) -> tuple[Floats, Floats]:
        curved = self.epsilon[:, None] * (self.exponents * v**self.exponents) ** 2
        return self.anchor.jacobian * self.frame.unit * v, curved


def tangent(anchor: Observation, frame: PowerFrame) -> Tana:
    """The plane through one observation."""
    zeros = np.zeros(len(anchor.values))
    return Tana(anchor, frame, np.ones(anchor.jacobian.shape), zeros, zeros)


def fit_tana(anchor: Observation, earlier: Observation, frame: PowerFrame) -> Tana:
    """One exponent for each output, which matches the earlier value."""
    return _fit(anchor, earlier, frame, _shared_exponent)


def fit_tana2(anchor: Observation, earlier: Observation, frame: PowerFrame) -> Tana:
    """An exponent for each input, and epsilon, which match the earlier value and gradient, or come nearest."""
    return _fit(anchor, earlier, frame, _own_exponents)


@dataclass(frozen=True)
class _Match:
    """What one output must match at w. Slopes are by x / v; they and the rise are divided by a typical change."""

    v: Floats
    ratios: Floats
    slopes: Floats
    earlier_slopes: Floats
    rise: float

    def misses(self, exponents: Floats, epsilon: float) -> Floats:
        """The miss in value, then those in each slope times the distance between the points."""
        powers, derivatives = power(self.ratios, exponents)
        curved = epsilon * (exponents * self.v**exponents) ** 2 * powers
        slopes = (self.slopes + curved) * derivatives - self.earlier_slopes
        value = (self.slopes + curved / 2) @ powers - self.rise
        return np.concatenate([[value], slopes * np.linalg.norm(self.ratios - 1)])


def _fit(
    anchor: Observation, earlier: Observation, frame: PowerFrame, solve: Callable[[_Match], tuple[Floats, float, float]]
) -> Tana:
    v, w = frame(anchor.point), frame(earlier.point)
    if min(v.min(), w.min()) <= 0:
        raise ValueError("TANA needs positive coordinates; use PowerFrame.positive")
    plane, distance = tangent(anchor, frame), np.linalg.norm(w / v - 1)
    exponents, epsilon, residual = plane.exponents.copy(), plane.epsilon.copy(), plane.residual.copy()
    for output, rise in enumerate(earlier.values - anchor.values):
        slopes = np.array([anchor.jacobian[output], earlier.jacobian[output]]) * frame.unit * v
        change = distance * np.abs(slopes).max()
        if distance > _UNMOVED and change > 0:
            match = _Match(v, w / v, slopes[0] / change, slopes[1] / change, rise / change)
            exponents[output], relative_epsilon, residual[output] = solve(match)
            epsilon[output] = relative_epsilon * change
    return replace(plane, exponents=exponents, epsilon=epsilon, residual=residual)


def _shared_exponent(match: _Match) -> tuple[Floats, float, float]:
    from scipy.optimize import brentq

    def miss(exponent: float) -> float:
        return float(match.misses(np.full(len(match.v), exponent), 0.0)[0])

    best = 1.0
    if abs(miss(best)) > _SOLVED:
        grid = np.linspace(-LARGEST_EXPONENT, LARGEST_EXPONENT, 41)
        misses = np.array([miss(exponent) for exponent in grid])
        roots = [brentq(miss, grid[at], grid[at + 1]) for at in np.flatnonzero(misses[:-1] * misses[1:] <= 0)]
        best = min(roots, key=lambda root: abs(root - 1), default=grid[np.abs(misses).argmin()])
    return np.full(len(match.v), best), 0.0, abs(miss(best))


def _own_exponents(match: _Match) -> tuple[Floats, float, float]:
    from scipy.optimize import least_squares

    with np.errstate(all="ignore"):
        logs = np.log(match.ratios)
        guess = 1 + np.log(match.earlier_slopes / match.slopes) / logs
    exponents = np.where(np.isfinite(guess) & (np.abs(logs) > _UNMOVED), guess, 1.0)
    exponents = exponents.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT)
    if (miss := float(np.linalg.norm(match.misses(exponents, 0.0)))) <= _SOLVED:
        return exponents, 0.0, miss

    def misses(unknowns: Floats) -> Floats:
        return match.misses(unknowns[:-1], unknowns[-1])

    limits = np.append(np.full(len(exponents), LARGEST_EXPONENT), np.inf)
    solve = partial(least_squares, misses, bounds=(-limits, limits), ftol=1e-4, gtol=1e-12, max_nfev=150)
    found = solve(np.append(exponents, 0.0))
    if (np.sign(match.slopes) * np.sign(match.earlier_slopes) < 0).any():
        # No power turns a slope round; epsilon must, and it does so best from a plain quadratic.
        steps = match.ratios - 1
        curvature = (match.earlier_slopes - match.slopes) @ steps / np.square(match.v * steps).sum()
        found = min(found, solve(np.append(np.ones(len(exponents)), curvature)), key=lambda result: result.cost)
    return found.x[:-1], float(found.x[-1]), float(np.linalg.norm(found.fun))
