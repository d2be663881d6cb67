"""Method fft on plain functions, which offer no structure."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from reldsl.execution.budget import Budget
from reldsl.methods.event import at_least, parallel, series
from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.integration.fft import fft
from reldsl.methods.limit_state import NotApplicable
from reldsl.methods.options import Options
from reldsl.probability.box_convolution import cell_shares, probabilities_up_to, rounded, tilt_towards

Phi = special.ndtr


def problem(function, dimension, event=0, modes=1, cap=None):
    return FunctionLimitState(
        lambda u: np.transpose(function(*u.T)), dimension, event=event, mode_count=modes, budget=Budget(cap)
    )


def run(target, **options):
    return fft(target, Options(**options), np.random.default_rng(0))


def assert_right(estimate, truth, rtol=0.01):
    """Twice the 95 % interval, so that a sound method fails about once in 10,000 runs."""
    assert estimate.status == "ok", estimate.message
    assert abs(estimate.pf - truth) <= estimate.high - estimate.low <= 2 * rtol * estimate.pf


def pair(a, b):
    return [(a + 5) ** 2 - 8 * (b + 5) + 40, 170 - 16 * (a + 5) - (b + 5) ** 2]


def beam(*u):
    length, b, h = (mean * (1 + 0.1 * value) for mean, value in zip((0.762, 0.0635, 0.0635), u, strict=True))
    return [1 - 4 * 444.82 * length**3 / (0.002 * 70e9 * b * h**3), 1 - 12 * 444.82 * length / (34e6 * b * h**2)]


def test_the_parallel_pair_is_within_one_percent_even_at_a_loose_tolerance():
    assert_right(run(problem(pair, 2, parallel([0, 1]), 2, cap=500_000), rtol=0.1), 5.566764e-6)


@pytest.mark.parametrize(
    ("target", "truth"),
    [
        (problem(beam, 3, series([0, 1]), 2), 9.13753e-3),
        (problem(lambda a, b: math.e - np.exp((a + b) / math.sqrt(200)), 2), Phi(-10)),
        (problem(lambda a, b: a + b - math.sqrt(2), 2), Phi(1)),
        (problem(lambda a, b: [4 * b - a, -4 * b - a], 2, parallel([0, 1]), 2), math.atan(0.25) / math.pi),
        (
            problem(lambda a, b, c: [3 - a, 3 - b, 3 - c], 3, at_least(2, range(3)), 3),
            stats.binom.sf(1, 3, Phi(-3)),
        ),
        (
            problem(lambda a, b: [4.5 - a, 1e3 * ((a + 2) ** 2 + (b - 1) ** 2 - 0.01)], 2, series([0, 1]), 2),
            Phi(-4.5) + stats.ncx2.cdf(0.01, 2, 5),
        ),
        (
            problem(
                lambda a, b, c, d, _: [5 - a - b - c - d, math.exp(1.5) - np.exp(0.3 * (a + b - c - d))],
                5,
                parallel([0, 1]),
                2,
            ),
            Phi(-2.5) ** 2,
        ),
    ],
    ids=["beam", "far tail", "mean fails", "wedge", "two of three", "steep island", "parallel in five variables"],
)
def test_known_answers(target, truth):
    assert_right(run(target), truth)


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.floats(0, math.pi), st.floats(-1, 4), st.floats(0, 4), st.booleans())
def test_two_perpendicular_planes(angle, first, second, both):
    cos, sin = math.cos(angle), math.sin(angle)
    event = parallel([0, 1]) if both else series([0, 1])
    target = problem(lambda a, b: [first - cos * a - sin * b, 1e4 * (second + sin * a - cos * b)], 2, event, 2)
    assert_right(run(target), Phi(-first) * Phi(-second) if both else 1 - Phi(first) * Phi(second))


@pytest.mark.parametrize("cap", [0, 150, 300, 3000])
def test_max_calls_ends_the_run_with_a_reason(cap):
    target = problem(pair, 2, parallel([0, 1]), 2, cap=cap)
    estimate = run(target)
    assert target.budget.spent <= cap
    assert estimate.status != "ok"
    assert "max_calls" in estimate.message


def test_no_failure_is_not_a_confident_zero():
    estimate = run(problem(lambda a, b: 1 + (a * b) ** 2, 2, cap=20_000))
    assert (estimate.pf, estimate.status) == (0, "warning")


def test_undefined_margins_are_reported():
    estimate = run(problem(lambda a, b: np.sqrt((a + b) / math.sqrt(2) + 3) - 1, 2))
    assert estimate.status == "warning"
    assert "undefined" in estimate.message
    assert [estimate.low, estimate.pf] == pytest.approx([Phi(-2) - Phi(-3), Phi(-2)], rel=0.02)


def test_too_many_variables_are_refused():
    with pytest.raises(NotApplicable, match="subset"):
        run(problem(lambda *u: 9 - np.prod(u, axis=0), 30))


def test_a_box_convolution_is_exact_for_the_rounded_function():
    nodes = rounded(np.random.default_rng(0).normal(size=(1, 3, 32)).cumsum(axis=-1))[0]
    shares = cell_shares(np.array([[-6.0, 0, 2]]), np.array([[6.0, 3, 9]]))
    sums = sum(np.ix_(*nodes[0].astype(int)))
    masses = math.prod(np.ix_(*shares[0]))
    limits = np.array([[20]])
    found = probabilities_up_to(nodes, shares, tilt_towards(nodes, shares, limits[:, 0]), limits)
    assert found[0, 0] == pytest.approx(masses[sums <= 20].sum(), rel=1e-6, abs=0)
