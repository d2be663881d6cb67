"""Decides which quantiles a sample can give, and finds the others as rare events or says why it cannot."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.options import Options
from reldsl.methods.responses.far_quantile import VALUE_TOLERANCE, ResponseTails, far_quantile, side_and_tail
from reldsl.methods.responses.statistics import Summary, mean_error
from reldsl.methods.responses.support import support_end

BODY = 0.0499
"""From 5 % to 95 %, a quantile is as accurate as the sample's size makes it, like the mean."""
_EDGE = 5
"""With fewer samples than this beyond it, a sample's quantile is little more than the sample's edge."""
_ENOUGH_TO_JUDGE = 250
"""With fewer samples than this beyond a quantile, the replicates say too little of its error."""


def without_edges(summary: Summary, values: Floats, probabilities: Floats) -> Summary:
    """For probabilities that nobody asked for: those that the sample does not reach are NaN, with a remark."""
    count = int(np.isfinite(values).sum())
    beyond = count * np.minimum(probabilities, 1 - probabilities) < _EDGE
    if summary.status == "failed" or not beyond.any():
        return summary
    remark = f"quantiles with under {_EDGE} of the {count:,} samples beyond them are left out"
    return replace(summary.noting(remark), quantiles=np.where(beyond, np.nan, summary.quantiles))


def with_far_quantiles(
    summary: Summary,
    values: Floats,
    probabilities: Floats,
    tails: Callable[[], ResponseTails | None],
    options: Options,
    seed: int,
) -> Summary:
    """Replaces the quantiles that the sample `values` cannot give. `tails` gives None for a solver's response."""
    sample = values[np.isfinite(values)]
    if summary.status == "failed":
        return summary
    far = [row for row, p in enumerate(probabilities) if not _is_accurate(sample, p, options.rtol)]
    if not far:
        return summary
    own, quantiles, doubts = tails(), summary.quantiles.copy(), dict[str, list[str]]()
    for row in far:
        p = float(probabilities[row])
        if own is None:
            value, doubt = math.nan, "a solver is not searched for it; raise samples, or analyze a limit at that level"
        elif len(sample) < len(values):
            value, doubt = math.nan, "the undefined values may lie in that tail"
        else:
            value, doubt = _beyond_the_sample(own, p, sample, options, seed)
        if math.isnan(value) and len(sample) * side_and_tail(p)[1] >= _EDGE:
            value, doubt = quantiles[row], f"is rough, as few of the {len(sample):,} samples lie beyond it: {doubt}"
        elif doubt:
            doubt = f"is {'unknown' if math.isnan(value) else 'in doubt'}: {doubt}"
        quantiles[row] = value
        if doubt:
            doubts.setdefault(doubt, []).append(repr(p))
    for doubt, listed in doubts.items():
        summary = summary.doubting(f"the quantile at {', '.join(listed)} {doubt}")
    if not doubts:
        # Each has its own small error, which must not put two close quantiles out of order.
        quantiles = np.sort(quantiles)
    return replace(summary, quantiles=quantiles)


def _is_accurate(sample: Floats, probability: float, rtol: float) -> bool:
    """Whether the replicates agree on the tail's probability within `rtol`, or closely on the quantile itself."""
    side, tail = side_and_tail(probability)
    if tail > BODY or len(sample) * tail < _ENOUGH_TO_JUDGE:
        return tail > BODY and len(sample) * tail >= _EDGE
    value, median = np.quantile(sample, [probability, 0.5])
    # On a step of the distribution, the probabilities on both sides of it matter.
    beyond = (side * sample > side * value, side * sample >= side * value)
    if (error := max(mean_error(marks.astype(float)) for marks in beyond)) <= rtol * tail:
        return True
    low, high = np.quantile(sample, np.clip([probability - error, probability + error], 0, 1))
    return bool((high - low) / 2 <= 2 * VALUE_TOLERANCE * min(abs(value), abs(value - median)))


def _beyond_the_sample(
    tails: ResponseTails, probability: float, sample: Floats, options: Options, seed: int
) -> tuple[float, str]:
    side, tail = side_and_tail(probability)
    if not tails.response.dimension:
        return float(sample[0]), ""
    try:
        if tail:
            return far_quantile(tails, probability, sample, options, seed)
        end = support_end(tails.response, side, sample)
    except CallsExhausted:
        return math.nan, "max_calls ended the search for it; raise it"
    unknown = "the formula does not show where the support ends; ask for a tail such as 1e-12"
    return end, unknown if math.isnan(end) else ""
