"""Bounds whose extremes no slope leads to, against closed forms."""

import interval_shapes as shapes
import numpy as np
import pytest
from scipy.special import logit, ndtr

import reldsl
from reldsl.methods.estimate import Estimate
from reldsl.methods.imprecise.box import LOWER, UPPER
from reldsl.methods.imprecise.odds import widened

QUICK = ["count", "cliff", "island", "second_mode", "waves", "stairs", "crest", "two_hills", "window", "nearly_certain"]


@pytest.mark.parametrize("shape", QUICK)
def test_bounds_reach_the_extremes_and_their_intervals_cover_them(shape):
    result, truth = shapes.solved(getattr(shapes, shape), 0)
    assert (result.status == "ok").all(), result.message.values
    np.testing.assert_allclose(result.pf, truth, rtol=0.03)
    # The truth is itself a quadrature and a search.
    assert result.pf_low[0] <= truth[0] * 1.001
    assert result.pf_high[1] >= truth[1] * 0.999


def test_a_narrow_peak_where_pf_is_sampled():
    result, truth = shapes.solved(shapes.second_mode, 0, entangled=True, rtol=0.04)
    assert (result.status == "ok").all(), result.message.values
    np.testing.assert_allclose(result.pf, truth, rtol=0.12)


def test_every_cut_finds_its_own_part_of_a_cliff():
    text = "fuzzy b ~ Triangular(1, 5, 10)\nrandom x ~ Uniform(0, b)\nlimit g = abs(x - 3) - 0.01"
    result = reldsl.loads(text).analyze(levels=[0, 0.25, 0.75]).sel(target="g")
    assert (result.status == "ok").all(), result.message.values
    np.testing.assert_allclose(result.pf, [[0, 0.02 / 3.01], [0, 0.02 / 3.01], [0.02 / 6.25, 0.02 / 4]], rtol=0.02)


def test_a_pf_of_zero_that_is_only_searched_for_is_doubted():
    """Interval arithmetic cannot cancel the two terms, and a failure could hide between the values that were tried."""
    text = "interval t in [0, 1]\nrandom x ~ Uniform(0, 1)\nlimit g = 1e-9 + x * (sin(2 * t) - 2 * sin(t) * cos(t))"
    with pytest.warns(reldsl.RelWarning, match="not proved"):
        result = reldsl.loads(text).analyze().sel(target="g", bound="upper")
    assert result.pf == 0
    assert result.status == "warning"


@pytest.mark.parametrize("beta", [3, -3])
def test_the_search_error_widens_only_the_outer_end(beta):
    pf = ndtr(-beta)
    found = Estimate("auto", pf, pf, pf, survival=(1 - pf, 1 - pf))
    lower, upper = widened(found, LOWER, 0.02), widened(found, UPPER, 0.02)
    np.testing.assert_allclose(logit([lower.low, lower.high, upper.low, upper.high]) - logit(pf), [-0.02, 0, 0, 0.02])
    np.testing.assert_allclose(upper.survival, [1 - upper.high, 1 - upper.low])
