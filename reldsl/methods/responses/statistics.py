"""The distribution of responses, by sampling."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.arrays import Bools, Floats
from reldsl.methods.findings import WithFindings
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.tally import block_size
from reldsl.probability.normal import Z95

PROBABILITIES = (0.001, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99, 0.999)
"""Those of the quantiles that are given where none is asked for."""
PDF_POINTS = 100
"""Bins of the histogram that stands for the density."""
_REPLICATES = 8
"""Independent designs, whose scatter gives the error. More would each be smaller, and so lose Sobol's gain."""
_MOST_SOBOL_DIMENSIONS = 100
"""In more, Sobol points gain little on random ones and take longer to make."""
_HEAVY_EXPONENT = 2.8
"""Where the tail falls off more slowly than this power, the sample's std is several percent short, or worse."""
_FEWEST_FOR_AN_EXPONENT = 30
"""Hill's estimator has a relative error of one over the root of this count."""
_FAR_OUT = 37.0
"""About the last point of standard normal space whose probability fits a float."""


@dataclass(frozen=True)
class Summary(WithFindings):
    """One response's statistics over the samples at which it is defined. `mean_error` is a 95 % half-width."""

    mean: float
    mean_error: float
    std: float
    quantiles: Floats
    pdf_at: Floats
    pdf: Floats


def default_samples(problem: LimitState) -> int:
    """As many as a fraction of a second and about 100 MB allow."""
    room = 2**24 / max(problem.mode_count, problem.dimension / 4, 1)
    return int(2 ** min(max(math.floor(math.log2(room)), 10), 18))


def sample_responses(problem: LimitState, count: int, rng: np.random.Generator) -> tuple[Floats, Floats | None]:
    """(count, m) values of the modes from independent replicates of equal size; and a point where one is NaN, if any.

    The points depend on `rng`, the count and the dimension alone, so they are common to all parameter values.
    """
    from scipy.stats import qmc

    n, size, undefined_at = problem.dimension, 2 ** int(math.log2(block_size(problem))), None
    values, row = np.empty((count, problem.mode_count)), 0
    for share in np.diff(np.linspace(0, count, _REPLICATES + 1).astype(int)):
        sobol = qmc.Sobol(n, bits=52, rng=rng) if 0 < n <= _MOST_SOBOL_DIMENSIONS else None
        for done in range(0, share, size):
            wanted = int(min(size, share - done))
            if sobol is None:
                u = rng.standard_normal((n, wanted)).T
            else:
                u = special.ndtri(np.maximum(sobol.random(2 ** math.ceil(math.log2(wanted)))[:wanted], 1e-17))
            values[row : row + wanted] = block = problem.modes(u)
            row += wanted
            if undefined_at is None and (undefined := np.isnan(block).any(axis=1)).any():
                undefined_at = u[undefined.argmax()]
    return values, undefined_at


def mean_error(values: Floats) -> float:
    """The half-width of the 95 % interval of a sample's mean, from its replicates."""
    means = np.array([part.mean() for part in np.array_split(values, min(_REPLICATES, len(values)))])
    return float(special.stdtrit(len(means) - 1, special.ndtr(Z95)) * means.std(ddof=1) / math.sqrt(len(means)))


def unseen_scatter(problem: LimitState, values: Floats) -> Bools:
    """(m,) the responses that have one value at all samples, though the formula allows others."""
    alike = (values == values[0]).all(axis=0)
    box = np.full((1, problem.dimension), _FAR_OUT)
    if not alike.any() or (ranges := problem.ranges.of_modes(-box, box)) is None:
        return np.zeros(problem.mode_count, dtype=bool)
    return np.asarray(alike & (ranges[1][0] > ranges[0][0]) & (len(values) > 1))


def _is_heavy_tailed(squares: Floats) -> bool:
    """From the squared deviations: one of them dominates, or the largest thousandth falls off too slowly."""
    # In a small sample the largest square is a large share even of a light tail, but seldom 50 times the mean.
    if squares.max() > max(0.1, 50 / len(squares)) * squares.sum():
        return True
    if (count := len(squares) // 1000) < _FEWEST_FOR_AN_EXPONENT:
        return False
    largest = np.partition(squares, -count)[-count:]
    # Hill's estimator: the mean log excess of the deviations is one over the tail's exponent.
    return bool(largest[0] > 0 and np.log(largest / largest[0]).mean() / 2 > 1 / _HEAVY_EXPONENT)


@np.errstate(over="ignore", invalid="ignore")
def summarise(values: Floats, probabilities: Floats, undefined: str = "the response") -> Summary:
    """The sample's own statistics. `undefined` names the expression to blame for NaN values."""
    defined = values[np.isfinite(values)]
    lost = len(values) - len(defined)
    reason = f"{undefined} is undefined or infinite at {lost:,} of {len(values):,} points"
    if len(defined) < 2:
        nothing = np.full(PDF_POINTS, np.nan)
        reason = reason if lost else "one sample gives no statistics; raise samples or max_calls"
        return Summary(math.nan, math.nan, math.nan, probabilities * np.nan, nothing, nothing).failing(reason)
    mean, squares = float(defined.mean()), (defined - defined.mean()) ** 2
    *quantiles, low, high = np.quantile(defined, [*probabilities, 1e-4, 1 - 1e-4])
    if high - low > 1e-12 * abs(mean):
        counts, edges = np.histogram(defined, PDF_POINTS, (low, high))
        pdf_at, pdf = (edges[1:] + edges[:-1]) / 2, counts / len(defined) / np.diff(edges)
    else:
        pdf_at, pdf = np.full(PDF_POINTS, mean), np.full(PDF_POINTS, np.nan)
    std = math.sqrt(squares.sum() / (len(defined) - 1))
    summary = Summary(mean, mean_error(defined), std, np.array(quantiles), pdf_at, pdf)
    if lost:
        summary = summary.doubting(f"{reason}, which are left out")
    if math.isfinite(std) and not _is_heavy_tailed(squares):
        return summary
    return summary.doubting(
        "a few samples carry the variance: the tail is heavy, so trust the quantiles, not mean and std"
    )
