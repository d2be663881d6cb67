"""The single search from the origin, and the survey that must send it on where a nearer point may exist."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_cases import quietly
from scipy import optimize, stats

import reldsl
from reldsl.api import checked_model
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.targets import compile_targets
from reldsl.methods.form.single_start import unrivalled_point


def text_of(margin, size):
    return f"random x[{size}] ~ Normal(0, 1)\nlimit g = {margin}"


def single_start(text):
    return unrivalled_point(CompiledLimitState(compile_targets(checked_model(reldsl.loads(text)), ["g"])), 0)


def index_of(margin, size):
    return float(quietly(text_of(margin, size), method="form", check=False).beta)


def distance_to_graph(height):
    """Of the curve (t, height(t)), on a fine grid."""
    t = np.linspace(-7, 7, 1_400_001)
    return np.hypot(t, height(t)).min()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("margin", "size", "distance"),
    [
        ("exp(2.5) - exp(x[1])", 1, 2.5),
        ("2 - x[2] + 256 * x[1]^4", 2, 2),
        ("exp(3) - exp(0.3 * sum(x))", 9, 10 / 3),
        ("1e-120 * (8 - sum(exp(-x / 5))) - 1e-120 * 3", 4, 10 * math.log(1.25)),
        ("sum(exp(x / 2)) - 12", 20, -2 * math.log(0.6) * math.sqrt(20)),
    ],
)
def test_a_lone_design_point_needs_no_other_start(margin, size, distance, sign):
    point = single_start(text_of(f"{sign} * ({margin})", size))
    assert point.beta == pytest.approx(sign * distance, rel=1e-7)
    np.testing.assert_allclose(point.u, point.beta * point.alpha)


def test_a_margin_that_is_left_to_numpy():
    point = single_start("random x[6] ~ Exponential(rate=1)\nlimit g = sum(x) - 1.2")
    assert point.beta == pytest.approx(-stats.norm.ppf(stats.expon.cdf(0.2)) * math.sqrt(6), rel=1e-7)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.floats(1, 4), st.floats(0, 1.2), st.floats(0.5, 6), st.floats(0, 6), st.floats(-0.06, 0.06))
def test_the_nearest_point_of_a_wavy_curve(level, height, rate, phase, cubic):
    margin = f"{level + height} + {height} * sin({rate} * x[1] + {phase}) + {cubic} * x[1]^3 - x[2]"
    distance = distance_to_graph(lambda t: level + height + height * np.sin(rate * t + phase) + cubic * t**3)
    if (point := single_start(text_of(margin, 2))) is not None:
        assert point.beta == pytest.approx(distance, rel=1e-6)


@pytest.mark.parametrize("size", [2, 5, 12, 24])
def test_a_nearer_point_that_the_origin_does_not_feel(size):
    """The slope at the origin leads to (4, 0, ...), but the surface turns sharply along a skew direction."""
    across = f"(sum(x) - x[1]) / sqrt({size - 1})"
    margin = f"4 - x[1] - 4 * ({across} / 3)^9"
    assert single_start(text_of(margin, size)) is None
    assert index_of(margin, size) == pytest.approx(distance_to_graph(lambda t: 4 - 4 * (t / 3) ** 9), rel=1e-6)


def test_a_saddle_is_not_taken_for_the_nearest_point():
    margin = "4 - x[2] - (cosh(x[1]) - 1)"
    assert single_start(text_of(margin, 2)) is None
    assert index_of(margin, 2) == pytest.approx(distance_to_graph(lambda t: 5 - np.cosh(t)), rel=1e-6)


def test_a_nearer_root_behind_the_origin():
    root = optimize.brentq(lambda t: 3 - t - math.exp(-6 * t - 10), -3, -1)
    assert index_of("3 - x[1] - exp(-6 * x[1] - 10)", 1) == pytest.approx(-root, rel=1e-7)


@pytest.mark.parametrize("margin", ["3 - x[1]^3 * x[2]^3", "2 + sin(x[1]) + x[2]^4", "sqrt(1 + x[1]) - 0.1 + x[2]^4"])
def test_no_slope_no_root_or_undefined_values_end_the_attempt(margin):
    assert single_start(text_of(margin, 2)) is None


def test_the_next_crest_of_a_ripple_among_five_variables():
    margin = "4.05 - 0.154 * x[2] - 0.192 * x[3] - 0.37 * x[5] + 0.889 * x[1] + 0.111 * x[4]"
    margin += " - 0.471 * sin(3.375 * x[4] + 5.07)"
    slope = math.hypot(0.154, 0.192, 0.37, 0.889)
    distance = distance_to_graph(lambda t: (4.05 + 0.111 * t - 0.471 * np.sin(3.375 * t + 5.07)) / slope)
    assert index_of(margin, 5) == pytest.approx(distance, rel=1e-6)


def test_a_far_point_is_left_to_the_full_search():
    assert single_start(text_of("exp(1.2) - exp(x[1] / 10)", 1)) is None
    assert index_of("exp(1.2) - exp(x[1] / 10)", 1) == pytest.approx(12, rel=1e-7)
