"""The Nataf model: the correlation of normals that gives variables a stated Pearson correlation.

Each variable is expanded in Hermite polynomials of its normal. By Mehler's formula, the variables'
correlation is then a power series in that of their normals, which is inverted by bisection.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.probability.correlation_factor import ImpossibleMatrix, correlation_factor, nearest_correlation

NODES = np.linspace(-20, 20, 401)
"""The trapezoidal rule in a normal variable. It runs far out, where a heavy tail still adds to the variance."""
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
_TERMS = 150
"""Of the Hermite series. Fewer miss more of a skewed variable; many more would outgrow the nodes."""
_BLOCK = 10_000
"""It bounds the memory of one block of arrays."""
MOST_MOVED = 0.01
"""A correlation is seldom known better than this, so it may move so far for a Nataf model to exist."""


class UnreachableCorrelation(ValueError):
    """The distributions of variables `first` and `second` allow only correlations from `least` to `most`."""

    def __init__(self, first: int, second: int, least: float, most: float) -> None:
        super().__init__(first, second, least, most)
        self.first, self.second, self.least, self.most = first, second, least, most


class NoNatafModel(ValueError):
    """The stated matrix is valid, but that of the normals is not, and the nearest valid one is too far off."""

    def __init__(self, first: int, second: int, stated: float, reached: float) -> None:
        super().__init__(first, second, stated, reached)
        self.first, self.second, self.stated, self.reached = first, second, stated, reached


class NormalFactor(NamedTuple):
    """`moved` is the largest change of a stated correlation, 0 where the model has them all."""

    factor: Floats
    moved: float = 0.0


def normal_factor(values: Floats | None, wanted: Floats) -> NormalFactor:
    """The factor of the normals' correlation. Arguments as for `normal_correlation`; None for normal variables.

    Raises `UnreachableCorrelation`, `NoNatafModel`, or `ImpossibleMatrix` where `wanted` itself is not valid.
    """
    if values is None:
        return NormalFactor(correlation_factor(wanted))
    normal = normal_correlation(values, wanted)
    try:
        return NormalFactor(correlation_factor(normal))
    except ImpossibleMatrix:
        correlation_factor(wanted)  # Raises where the stated matrix is at fault.
    nearest = nearest_correlation(normal)
    reached = _own_correlation(values, nearest)
    moves = np.triu(np.abs(reached - wanted), 1)
    first, second = divmod(int(moves.argmax()), len(moves))
    if moves[first, second] > MOST_MOVED:
        raise NoNatafModel(first, second, float(wanted[first, second]), float(reached[first, second]))
    return NormalFactor(correlation_factor(nearest), float(moves[first, second]))


def _own_correlation(values: Floats, normal: Floats) -> Floats:
    """The inverse of `normal_correlation`, off the diagonal."""
    series, own = _standardised(values) @ _hermite().T, np.zeros_like(normal)
    for term in series.T[np.flatnonzero((series**2).max(axis=0) > 1e-16).max(initial=0) :: -1]:
        own = (own + np.outer(term, term)) * normal
    return own


@cache
def _hermite() -> Floats:
    """(terms, K) the orthonormal Hermite polynomials from degree 1 at the nodes, times the weights."""
    norms = np.cumprod(np.sqrt(np.arange(1, _TERMS + 1)))
    return np.asarray((np.polynomial.hermite_e.hermevander(NODES, _TERMS)[:, 1:] / norms).T * WEIGHTS)


def normal_correlation(values: Floats, wanted: Floats) -> Floats:
    """`values` (n, K) holds each variable at `NODES`, and `wanted` (n, n) the variables' own correlations."""
    standard = _standardised(values)
    series = standard @ _hermite().T
    if (series[:, 0] > 1 - 1e-14).all():
        return wanted
    kinds, kind_of = np.unique(series.round(12), axis=0, return_inverse=True)
    first, second = np.nonzero(np.triu(wanted, 1))
    # Many pairs share their two kinds of variable and their correlation; each such case is solved once.
    pairs = kind_of[first] * len(kinds) + kind_of[second] + 1j * wanted[first, second]
    cases, example, case_of = np.unique(pairs, return_index=True, return_inverse=True)
    solved = np.empty(len(cases))
    for start in range(0, len(cases), _BLOCK):
        part = example[start : start + _BLOCK]
        i, j = first[part], second[part]
        _refuse_unreachable(standard, wanted[i, j], i, j)
        solved[start : start + _BLOCK] = _solve(series[i] * series[j], wanted[i, j])
    normal = np.eye(len(wanted))
    normal[first, second] = normal[second, first] = solved[case_of]
    return normal


def _standardised(values: Floats) -> Floats:
    """With mean 0 and variance 1; all zero for a variable whose scatter is lost in rounding."""
    median = values[:, [len(NODES) // 2]]
    centred = np.where(np.isfinite(values), values - median, 0.0)
    centred /= np.maximum(np.abs(centred).max(axis=1, keepdims=True), 1e-300)
    centred -= (centred @ WEIGHTS)[:, None]
    return np.asarray(centred / np.sqrt(np.maximum(centred**2 @ WEIGHTS, 1e-300))[:, None])


def _refuse_unreachable(standard: Floats, target: Floats, first: Ints, second: Ints) -> None:
    """The extremes are reached where one normal is the other, or its negative."""
    least, most = ((standard[first] * other) @ WEIGHTS for other in (standard[second, ::-1], standard[second]))
    if (beyond := (target < least - 1e-9) | (target > most + 1e-9)).any():
        at = int(beyond.argmax())
        raise UnreachableCorrelation(int(first[at]), int(second[at]), float(least[at]), float(most[at]))


def _solve(products: Floats, target: Floats) -> Floats:
    products = products[:, : np.flatnonzero(np.abs(products).max(axis=0) > 1e-16).max(initial=0) + 1]
    rho = np.zeros(len(target))
    for halving in range(1, 53):
        reached = rho * np.polynomial.polynomial.polyval(rho, products.T, tensor=False)
        rho += np.sign(target - reached) * 0.5**halving
    return rho
