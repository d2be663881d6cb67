"""The continuous distributions of scipy.stats as transforms of a standard normal variable."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy

from reldsl.arrays import Floats
from reldsl.probability import transforms as t
from reldsl.probability.density_table import DensityTable
from reldsl.probability.far_tails import Tail

_DOUBTFUL = 1e-9
"""Many of SciPy's tails go through `1 - p`, and have few digits left below this."""
_FROM_DENSITY = {
    **dict.fromkeys(("argus", "dpareto_lognorm", "exponnorm", "foldcauchy", "foldnorm", "gausshyper"), 1e-10),
    **dict.fromkeys(("genhyperbolic", "geninvgauss", "irwinhall", "norminvgauss", "recipinvgauss"), 1e-10),
    **dict.fromkeys(("rel_breitwigner", "skewnorm", "vonmises", "vonmises_line"), 1e-10),
    "levy_stable": 1e-7,
    "studentized_range": 1e-6,
}
"""SciPy integrates or searches for each value of these, one at a time. The number is their density's accuracy."""
_MOST_TABLES = 256
"""Tables kept, and so the most sets of shapes in one call: more would evict each other."""
_VALUES_A_TABLE = 8
"""With fewer values than this for each set of shapes, as in a conditional variable, tables would not pay."""


def _call(family: str, function: str, *args: Floats | float) -> Any:
    from scipy import stats

    return getattr(getattr(stats, family), function)(*args)


def _tail(family: str, side: int, *shapes: Any) -> Tail:
    return Tail(partial(_call, family, "logpdf"), side, _call(family, "support", *shapes)[side > 0], shapes)


def _side_quantile(family: str, side: int, z: Floats, *shapes: Floats) -> Floats:
    """A far quantile of SciPy's is kept only if its tail probability confirms it."""
    quantile, beyond = (partial(_call, family, name) for name in (("isf", "sf") if side > 0 else ("ppf", "cdf")))
    tail = scipy.special.ndtr(-np.abs(z))
    x: Floats = quantile(tail, *shapes)
    far = np.flatnonzero((tail < _DOUBTFUL) & np.isfinite(z))
    far = far[~(np.abs(beyond(x[far], *(shape[far] for shape in shapes)) / tail[far] - 1) < _DOUBTFUL)]
    if far.size:
        own = _tail(family, side, *(shape[far] for shape in shapes))
        start = quantile(np.full(far.size, _DOUBTFUL), *own.shapes)
        found = own.quantile(z[far], start)
        # At a bound, rounding limits both; elsewhere no value beats a wrong one.
        x[far] = np.where(np.isnan(found) & np.isfinite(own.end), x[far], found)
    return x


def _direct_quantile(family: str, z: Floats, *shapes: Floats) -> Floats:
    return t.by_side(partial(_side_quantile, family), z, *shapes)


def _direct_slope(family: str, z: Floats, *shapes: Floats) -> Any:
    return t.slope_from_density(partial(_direct_quantile, family), partial(_call, family, "logpdf"), z, *shapes)


def _side_normal(family: str, side: int, near: Floats, x: Floats, *shapes: Floats) -> Floats:
    return _tail(family, side, *shapes).normal(x, near)


def _direct_normal(family: str, x: Floats, *shapes: Floats) -> Any:
    near = t.normal_from_tails(*(np.maximum(_call(family, name, x, *shapes), 0) for name in ("cdf", "sf")))
    is_far = scipy.special.ndtr(-np.abs(near)) < _DOUBTFUL
    return t.patched(near, is_far, partial(t.by_side, partial(_side_normal, family)), near, x, *shapes)


@lru_cache(maxsize=_MOST_TABLES)
def _table(family: str, shapes: tuple[float, ...]) -> DensityTable:
    def log_density(x: Floats) -> Any:
        return _call(family, "logpdf", x, *shapes)

    # SciPy repeats the von Mises density along the whole line, but its quantiles are those of one turn.
    low, high = (-math.pi, math.pi) if family == "vonmises" else map(float, _call(family, "support", *shapes))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return DensityTable(log_density, (low, high), *_middle(log_density, low, high), _FROM_DENSITY[family])


def _middle(log_density: Callable[[Floats], Any], low: float, high: float) -> tuple[float, float]:
    """Roughly the median and the width of the density's peak, from ever finer grids."""
    distances = np.logspace(-6, 8, 29)
    x = np.concatenate([low + distances, high - distances] if math.isfinite(low) else [-distances, distances])
    x = np.unique(x[(x > low) & (x < high)])
    if len(x) < 2:
        return math.nan, math.nan
    for _ in range(3):
        logs = np.nan_to_num(log_density(x), nan=-np.inf, neginf=-np.inf) + np.log(np.gradient(x))
        best = int(logs.argmax())
        centre, x = x[best], np.linspace(x[max(best - 1, 0)], x[min(best + 1, len(x) - 1)], 15)
        if np.sort(logs)[-3] > logs[best] - 2:
            break
    return float(centre), float(np.exp(-log_density(centre)) / 2)


def _table_quantile(family: str, shapes: tuple[float, ...], z: Floats) -> Any:
    table = _table(family, shapes)

    def beyond(side: int, z: Floats) -> Floats:
        start = table.quantile(np.full(z.shape, table.reach[side > 0]))
        return _tail(family, side, *shapes).quantile(z, start)

    return t.patched(table.quantile(z), _goes_on(table, z) & np.isfinite(z), partial(t.by_side, beyond), z)


def _table_slope(family: str, shapes: tuple[float, ...], z: Floats) -> Any:
    table = _table(family, shapes)
    quantile, log_density = partial(_table_quantile, family, shapes), lambda x: _call(family, "logpdf", x, *shapes)
    return t.patched(table.slope(z), _goes_on(table, z), partial(t.slope_from_density, quantile, log_density), z)


def _table_normal(family: str, shapes: tuple[float, ...], x: Floats) -> Any:
    """Infinite where the tail is not resolved: a truncation there cuts nothing that has a value."""
    table = _table(family, shapes)
    z, endless = table.normal(x), np.inf * np.sign(x - table.quantile(np.zeros(())))
    is_beyond, z = np.isnan(z), np.where(np.isnan(z), endless, z)
    beyond = partial(t.by_side, partial(_side_normal, family))
    return t.patched(z, is_beyond & _goes_on(table, z), beyond, z, x, *map(np.array, shapes))


def _goes_on(table: DensityTable, z: Floats) -> Any:
    """Beyond an end of the table at which the density was still sound."""
    low, high = table.reach
    return ((z < low) & (low < -t.FAR)) | ((z > high) & (high > t.FAR))


def _by_table(family: str, method: t.Kernel, direct: t.Kernel, first: Floats, *shapes: Floats) -> Floats:
    """`method` of the table of each set of shapes, or `direct` where the sets are too many."""
    sets = np.stack(np.broadcast_arrays(*shapes), axis=-1)
    kinds, kind_of = np.unique(sets.reshape(-1, len(shapes)), axis=0, return_inverse=True)
    first, kind_of = np.broadcast_arrays(first, kind_of.reshape(sets.shape[:-1]))
    if len(kinds) > np.clip(first.size / _VALUES_A_TABLE, _VALUES_A_TABLE, _MOST_TABLES):
        return np.asarray(direct(family, first, *shapes))
    found = np.full(first.shape, np.nan)
    for number, kind in enumerate(kinds):
        found[kind_of == number] = method(family, tuple(kind.tolist()), first[kind_of == number])
    return found


def _allowed(family: str, *shapes: Floats) -> Any:
    # SciPy answers NaN for shapes that it rejects.
    return np.where(np.isnan(_call(family, "support", *shapes)[0]), np.nan, 1.0)


def scipy_transforms(family: str, shapes: int) -> tuple[t.Transform, ...]:
    """The standard form's map from z, its inverse, its mean and standard deviation, and 1 for valid shapes."""
    call, free = partial(partial, _call, family), (0,) * shapes
    pairs = (_table_quantile, _direct_quantile), (_table_slope, _direct_slope), (_table_normal, _direct_normal)
    quantile, slope, back = (
        partial(_by_table, family, *pair) if family in _FROM_DENSITY else partial(pair[1], family) for pair in pairs
    )
    return (
        t.Transform(family, quantile, (1, *free), slope, t.normal_step, is_costly=True),
        t.Transform(f"inverse {family}", back, (1, *free)),
        t.Transform(f"mean {family}", call("mean"), free),
        t.Transform(f"std {family}", call("std"), free),
        t.Transform(f"allowed {family}", partial(_allowed, family), free),
    )
