"""A Gaussian process of one output over scaled inputs, and the fit of its hyperparameters.

The covariance is a stationary kernel with one length an input, plus a linear trend, a pure quadratic trend and
noise. Each part has its own fitted weight, so a trend that the data do not show costs nothing. The kernel may also
have *ridges*: oblique directions of quick change, such as the one across a kink or a resonance.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack

from reldsl.arrays import Floats

Kernel: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
"""Maps squared distances to the correlation and its derivative by them."""

_OFFSET_VARIANCE = 4.0
"""Of the constant term, over the kernel's. The values are centred, so it need not be large."""
_JITTER = 1e-12
"""The share added to the diagonal, and raised until the matrix can be factorised. More blurs the fit."""
_INVERSE_LENGTH, _LEVEL_SPREAD, _OWN_SPREAD = math.log(0.25), 1.0, 1.7
"""Priors are normal in the logarithm. Inverse lengths share a level and scatter about it. A solver's outputs are
mostly smooth over several standard deviations; a shorter length makes a young fit ask for needless calls."""
_WEIGHT_MEANS = np.log([1.0, 1e-2, 1e-9])
"""Of the linear trend, the quadratic trend and noise: a plane is expected, and noise is not."""
_WEIGHT_SPREADS = np.array([4.0, 4.0, 5.0])
"""Wide, so that a few calls can overrule those means."""
_WEIGHT_BOUNDS = [(-12.0, 16.0), (-16.0, 14.0), (-25.0, -2.0)]
"""Of the logarithms. They keep the search from matrices that cannot be factorised."""
_LENGTH_BOUNDS, _RIDGE_BOUNDS = (-7.0, 2.0), (-7.0, 7.0)
"""Beyond them an input has no effect, or no two calls are correlated."""
_RIDGE_COST = 1.5
"""What each entry of a ridge must gain in log probability: tuning it would otherwise always seem to pay."""


def gaussian(squares: Floats) -> tuple[Floats, Floats]:
    """The kernel of an infinitely smooth output."""
    value = np.exp(-0.5 * squares)
    return value, -0.5 * value


def matern52(squares: Floats) -> tuple[Floats, Floats]:
    """The kernel of an output with two derivatives."""
    distance = np.sqrt(5 * squares)
    decay = np.exp(-distance)
    near = (1 + distance) * decay
    return near + (5 / 3) * squares * decay, (-5 / 6) * near


def matern32(squares: Floats) -> tuple[Floats, Floats]:
    """The kernel of an output with one derivative."""
    distance = np.sqrt(3 * squares)
    decay = np.exp(-distance)
    return (1 + distance) * decay, -1.5 * decay


KERNELS: tuple[Kernel, ...] = (gaussian, matern52, matern32)


def squared_distances(a: Floats, b: Floats) -> Floats:
    """(M, N) between the rows of a (M, k) and b (N, k)."""
    squares = a @ (-2 * b.T)
    squares += np.einsum("ij,ij->i", a, a)[:, None]
    squares += np.einsum("ij,ij->i", b, b)
    return np.asarray(np.maximum(squares, 0, out=squares))


def usual_hyperparameters(inputs: int) -> Floats:
    """Logarithms of each inverse length, then of the linear, quadratic and noise weights.

    The entries of any ridges, k for each, go before the weights.
    """
    return np.concatenate([np.full(inputs, _INVERSE_LENGTH), _WEIGHT_MEANS])


class GaussianProcess:
    """The posterior given `values` (N,) at `points` (N, k). Both should be centred and of order 1."""

    def __init__(self, points: Floats, values: Floats, kernel: Kernel, hyperparameters: Floats) -> None:
        self.points, self.kernel, self.hyperparameters = points, kernel, hyperparameters
        inputs = points.shape[1]
        self.ridge_count = (len(hyperparameters) - 3) // inputs - 1 if inputs else 0
        self._inverse_lengths = np.exp(hyperparameters[:inputs])
        self._ridges = hyperparameters[inputs:-3].reshape(self.ridge_count, inputs)
        self._metric = np.vstack([np.diag(self._inverse_lengths), self._ridges]).T
        self._linear, self._quadratic, self._noise = np.exp(hyperparameters[-3:])
        self._scaled, self._trend = points @ self._metric, self._trend_terms(points)
        correlation, self._slopes = kernel(squared_distances(self._scaled, self._scaled))
        matrix = correlation + self._trend @ self._trend.T
        diagonal = matrix.diagonal().copy()
        jitter, failed = _JITTER, 1
        while failed and jitter < 10:
            np.fill_diagonal(matrix, diagonal * (1 + jitter) + self._noise)
            factor, failed = lapack.dpotrf(matrix, lower=1)
            jitter *= 100
        self._whitener: Floats = lapack.dtrtri(factor, lower=1)[0]
        whitened = self._whitener @ values
        self._weights = self._whitener.T @ whitened
        self._variance = max(float(whitened @ whitened) / len(values), 1e-30)
        self._log_determinant = 2 * float(np.log(factor.diagonal()).sum())

    @classmethod
    def fitted(cls, points: Floats, values: Floats, kernel: Kernel, start: Floats) -> GaussianProcess:
        """With the most probable hyperparameters near `start`."""
        from scipy.optimize import minimize

        def cost(hyperparameters: Floats) -> tuple[float, Floats]:
            process = cls(points, values, kernel, hyperparameters)
            return process.cost, process.cost_gradient()

        inputs = points.shape[1]
        bounds = [_LENGTH_BOUNDS] * inputs + [_RIDGE_BOUNDS] * (len(start) - inputs - 3) + _WEIGHT_BOUNDS
        found = minimize(
            cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": 40, "ftol": 1e-4, "gtol": 0.05}
        )
        return cls(points, values, kernel, found.x)

    @property
    def cost(self) -> float:
        """Minus the logarithm of the hyperparameters' posterior density, with the overall variance integrated out."""
        offsets, pull = self._prior()
        twice = len(self.points) * math.log(self._variance) + self._log_determinant + float(offsets @ pull)
        return twice / 2 + _RIDGE_COST * self._ridges.size

    @property
    def ridge_sharpness(self) -> float:
        """The largest inverse length across a ridge; 0 with none."""
        return float(np.linalg.norm(self._ridges, axis=1).max(initial=0.0))

    def misfits(self, columns: Floats) -> Floats:
        """The part of `cost` that the values decide, for each of C other sets of values (N, C)."""
        squares = ((self._whitener @ columns) ** 2).mean(axis=0)
        return np.asarray(len(columns) * np.log(np.maximum(squares, 1e-30)) / 2)

    def with_new_ridge(self) -> Floats:
        """Hyperparameters to start from, with a further ridge along which the mean's gradient varies most."""
        inputs, slopes = self.points.shape[1], self.gradients(self.points)
        across = np.linalg.svd(self._ridges)[2][self.ridge_count :]
        direction = np.linalg.svd((slopes - slopes.mean(axis=0)) @ across.T, full_matrices=False)[2][0] @ across
        ridge = direction * max(float(np.linalg.norm(direction @ self._metric)), 0.3)
        lengths, rest, weights = np.split(self.hyperparameters, [inputs, -3])
        return np.concatenate([lengths - 1, rest, ridge, weights])

    def cost_gradient(self) -> Floats:
        """Of `cost`, by the hyperparameters."""
        inputs = self.points.shape[1]
        by_entry = (self._whitener.T @ self._whitener - np.outer(self._weights, self._weights) / self._variance) / 2
        by_square = by_entry * self._slopes
        by_metric = 4 * (by_square.sum(axis=1)[:, None] * self._scaled - by_square @ self._scaled).T @ self.points
        by_length, by_ridge = by_metric.diagonal() * self._inverse_lengths, by_metric[inputs:].ravel()
        by_term = (self._trend * (by_entry @ self._trend)).sum(axis=0)
        by_weight = by_term[1 : inputs + 2].sum(), by_term[inputs + 2 :].sum(), self._noise * by_entry.trace()
        return np.asarray(np.concatenate([by_length, by_ridge, by_weight]) + self._prior()[1])

    def mean(self, points: Floats) -> Floats:
        """(M,) at points (M, k)."""
        return np.asarray(self._prior_covariance(points, self.points) @ self._weights)

    def mean_and_std(self, points: Floats) -> tuple[Floats, Floats]:
        """The deviation includes the noise: what a solver does between its calls is part of the answer."""
        cross, trend = self._prior_covariance(points, self.points), self._trend_terms(points)
        whitened = cross @ self._whitener.T
        prior = 1 + np.einsum("ij,ij->i", trend, trend)
        left = np.maximum(prior - np.einsum("ij,ij->i", whitened, whitened), _JITTER * prior)
        return cross @ self._weights, np.sqrt(self._variance * (left + self._noise))

    def correlation(self, points: Floats) -> Floats:
        """(M, M) between the posterior's errors at M points."""
        whitened = self._prior_covariance(points, self.points) @ self._whitener.T
        prior = self._prior_covariance(points, points)
        covariance = prior - whitened @ whitened.T
        variances = np.maximum(covariance.diagonal(), 0) + _JITTER * prior.diagonal() + self._noise
        np.fill_diagonal(covariance, variances)
        return np.asarray(np.clip(covariance / np.sqrt(np.outer(variances, variances)), -1, 1))

    def gradients(self, points: Floats) -> Floats:
        """(M, k) of the mean."""
        inputs, scaled = points.shape[1], points @ self._metric
        pulls = self.kernel(squared_distances(scaled, self._scaled))[1] * self._weights
        stationary = 2 * (pulls.sum(axis=1)[:, None] * scaled - pulls @ self._scaled) @ self._metric.T
        terms = self._weights @ self._trend
        linear, quadratic = terms[2 : inputs + 2], terms[inputs + 2 :]
        return np.asarray(stationary + self._linear**0.5 * linear + 2 * self._quadratic**0.5 * quadratic * points)

    def _trend_terms(self, points: Floats) -> Floats:
        offsets = np.broadcast_to(np.sqrt([_OFFSET_VARIANCE, self._linear]), (len(points), 2))
        return np.hstack([offsets, self._linear**0.5 * points, self._quadratic**0.5 * points**2])

    def _prior_covariance(self, a: Floats, b: Floats) -> Floats:
        covariance = self.kernel(squared_distances(a @ self._metric, b @ self._metric))[0]
        covariance += self._trend_terms(a) @ self._trend_terms(b).T
        return covariance

    def _prior(self) -> tuple[Floats, Floats]:
        """The offsets from the prior's mean, and its precision matrix times them."""
        inputs, ridges = self.points.shape[1], self._ridges.ravel()
        lengths, weights = self.hyperparameters[:inputs] - _INVERSE_LENGTH, self.hyperparameters[-3:] - _WEIGHT_MEANS
        level = lengths.sum() / (inputs + (_OWN_SPREAD / _LEVEL_SPREAD) ** 2)
        pulls = (lengths - level) / _OWN_SPREAD**2, ridges, weights / _WEIGHT_SPREADS**2
        return np.concatenate([lengths, ridges, weights]), np.concatenate(pulls)
