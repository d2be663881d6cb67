import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from reldsl.probability.convolution import TermSum

Phi = special.ndtr


def terms(*functions):
    return TermSum(lambda t: np.array([function(t) for function in functions]), len(functions))


def repeated(function, count):
    return TermSum(lambda t: np.broadcast_to(function(t), (count, len(t))), count)


def linear(slopes):
    return TermSum(lambda t: np.outer(slopes, t), len(slopes))


def exponential(t):
    return -special.log_ndtr(-t)


def cauchy(t):
    return np.sign(t) / np.tan(np.pi * Phi(-abs(t)))


def levy(t):
    return 1 / special.ndtri(0.5 + Phi(-t) / 2) ** 2


def quadratic(square):
    return lambda t: t + square * t**2


SLOPES = np.linspace(1, 2, 1000)
KNOWN = {
    "one term": (linear([1]), -3, Phi(-3)),
    "two terms": (linear([3, 4]), -15, Phi(-3)),
    "ten normal terms at 1e-8": (linear([1] * 10), special.ndtri(1e-8) * math.sqrt(10), 1e-8),
    "quadratic at 1e-8": (terms(quadratic(0.1), quadratic(-0.1), quadratic(0.05)), -10.5, 1.095314e-8),
    "quadratic at 1e-14": (terms(quadratic(0.1), quadratic(-0.1), quadratic(0.05)), -15, 4.147177e-14),
    "ten normal terms at 1e-17": (linear([1] * 10), special.ndtri(1e-17) * math.sqrt(10), 1e-17),
    "beta 30": (linear([1, 2, 2]), -90, Phi(-30)),
    "exponential tail": (repeated(lambda t: -exponential(t), 3), -70, special.gammaincc(3, 70)),
    "scales far apart": (linear([1e6, 1, 1e-6, 1e-3]), -4e6, Phi(-4)),
    "turning points": (repeated(lambda t: (t - 0.3) ** 2, 3), 1e-6, stats.ncx2.cdf(1e-6, 3, 0.27)),
    "corner of a bounded support": (repeated(Phi, 4), 1e-3, 1e-12 / 24),
    "two Cauchy terms": (repeated(cauchy, 2), -1e4, stats.cauchy.cdf(-5e3)),
    "three Cauchy terms": (repeated(cauchy, 3), -3e9, stats.cauchy.cdf(-1e9)),
    "Levy terms": (repeated(lambda t: -levy(t), 4), -1e8, stats.levy.sf(1e8 / 16)),
    "wide lognormals": (
        terms(lambda t: np.exp(13 + 3 * t), lambda t: -np.exp(3 * t), lambda t: 1e-9 * t),
        0,
        Phi(-13 / math.sqrt(18)),
    ),
    "a tie counts": (repeated(lambda t: -0.1 * (t > 2), 10), -0.3, stats.binom.sf(2, 10, Phi(-2))),
    "a tie counts above one half": (repeated(lambda t: 1.0 * (t > 2), 10), 1, stats.binom.cdf(1, 10, Phi(-2))),
    "a tie at zero": (
        terms(*[lambda t: 0.1 * (t > 0)] * 3, *[lambda t: -0.1 * (t > 0)] * 3),
        0,
        stats.binom.cdf(3, 6, 0.5),
    ),
    "an atom at the end": (repeated(lambda t: np.maximum(t, 0), 4), 0, 1 / 16),
    "many roots": (terms(lambda t: np.sin(200 * t)), -0.5, 1 / 3),
    "thin window": (terms(lambda t: abs(t - 2)), 1e-6, 2e-6 * stats.norm.pdf(2)),
    "pole": (terms(lambda t: 1 / (t + 2)), -5, Phi(-2) - Phi(-2.2)),
    "1,000 different terms": (linear(SLOPES), -4 * np.linalg.norm(SLOPES), Phi(-4)),
    "10,000 equal terms": (repeated(exponential, 10_000), 9600, special.gammainc(10_000, 9600)),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_error_is_within_tolerance_and_holds_the_truth(name):
    total, threshold, truth = KNOWN[name]
    found = total.probability(threshold, 0.01)
    assert abs(found.below - truth) <= found.error <= 0.01 * found.below


def test_a_tight_tolerance_is_met():
    total, threshold, truth = KNOWN["quadratic at 1e-8"]
    assert total.probability(threshold, 1e-5).below == pytest.approx(truth, rel=1e-5, abs=0)


def test_near_one_the_complement_keeps_its_digits():
    assert linear([1, 2, 2]).probability(30, 0.01).above == pytest.approx(Phi(-10), rel=0.01, abs=0)


def test_beyond_the_support_nothing_is_found():
    found = repeated(Phi, 4).probability(-1e-6, 0.01)
    assert found.below == 0
    assert found.error < 1e-300


@pytest.mark.parametrize(
    ("total", "threshold", "truth"),
    [
        (terms(lambda t: 5 + Phi(t), lambda t: -1 - 4 * Phi(t)), 0, 0),
        (terms(lambda t: -1e30 * (t > -3), lambda t: t), -1e30, Phi(3) / 2),
        (terms(lambda t: 1e3 * (t > 0), lambda t: -1e3 * (t > 0), lambda t: 1e-6 * (t + 3)), 0, 0.25 + Phi(-3) / 2),
    ],
    ids=["supports that touch", "a term lost in rounding", "jumps that cancel"],
)
def test_what_cannot_be_resolved_shows_in_the_error(total, threshold, truth):
    found = total.probability(threshold, 0.01)
    assert abs(found.below - truth) <= found.error


def test_undefined_mass_is_kept_apart():
    found = terms(lambda t: 0 * t, lambda t: np.sqrt(t + 3)).probability(1, 0.01)
    assert [found.undefined, found.below, found.above] == pytest.approx([Phi(-3), Phi(-2) - Phi(-3), Phi(2)], rel=1e-4)
    assert found.undefined_point == pytest.approx([0, -3], abs=1e-6)


def test_terms_that_differ_only_far_out_are_told_apart():
    total = terms(lambda t: np.minimum(t, 10), lambda t: t, lambda t: 0 * t)
    assert total.probability(50, 0.01).above < 1e-300
    assert total.probability(30, 0.01).above > Phi(-10) * Phi(-20)


def test_many_thresholds_cost_less_than_each_alone():
    thresholds = [5, -30, *np.linspace(-14, -9, 12), 20, -30]
    together, alone = linear([1, 2, 2]), linear([1, 2, 2])
    for threshold, found in zip(thresholds, together.probabilities(thresholds, 0.01), strict=True):
        assert [found.below, found.above] == pytest.approx([Phi(threshold / 3), Phi(-threshold / 3)], rel=0.01, abs=0)
        alone.probability(threshold, 0.01)
    assert together.evaluated < alone.evaluated


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.floats(-3, 3), min_size=1, max_size=7), st.floats(-12, -0.1))
def test_noncentral_chi_square(shifts, log_probability):
    law = stats.ncx2(len(shifts), max(np.dot(shifts, shifts), 1e-12))
    threshold = law.isf(10**log_probability)
    found = TermSum(lambda t: -(np.add.outer(shifts, t) ** 2), len(shifts)).probability(-threshold, 0.01)
    assert abs(found.below - law.sf(threshold)) <= found.error <= 0.01 * found.below
