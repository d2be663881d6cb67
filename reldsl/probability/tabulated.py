"""A costly quantile function, read from a table when a large block of samples asks for it."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from reldsl.arrays import Floats
from reldsl.probability.transforms import Transform

_REACH, _CELLS_A_UNIT = 9, 64
"""The table covers all that plain sampling draws, in cells fine enough for a cubic to meet the tolerance."""
_FEWEST_VALUES = 1000
"""A table costs a few thousand quantiles, which smaller blocks would seldom repay."""
_TOLERANCE = 1e-8
"""As a shift of the normal variable. A cell whose middle misses by more is computed in full."""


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
    """`transform.function`, for parameters that are single constants."""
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
