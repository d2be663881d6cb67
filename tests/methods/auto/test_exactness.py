"""A route that calls itself exact or proved encloses what its points did not see, or hands over to sampling."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_cases import is_consistent, quietly
from scipy import integrate, special, stats

Phi, phi = special.ndtr, stats.norm.pdf
X = "random x ~ Normal(0, 1)\n"
ARRAY = "random y[{}] ~ Normal(0, 1)\n".format


def with_a_bump(others, level, height, at, width):
    """P(level - s - height * exp(-((x - at) / width)^2) <= 0), where s is a sum of `others` standard normals."""

    def gain(t):
        bump = height * math.exp(-t * t)
        return phi(at + width * t) * (Phi((bump - level) / others**0.5) - Phi(-level / others**0.5))

    return Phi(-level / others**0.5) + width * integrate.quad(gain, -8, 8, points=range(-4, 5))[0]


def over_a_phase(function):
    """The mean of a function of sin(k x), whose phase is uniform for large k."""
    return float(np.mean(function(np.sin(np.linspace(0, math.tau, 100_000, endpoint=False)))))


NARROW = {
    "crests": (X + "limit g = 0.9999 - sin(80 * x)", math.acos(0.9999) / math.pi),
    "crests too many for a grid": (X + "limit g = 0.999 - sin(1e6 * x)", math.acos(0.999) / math.pi),
    "a wave in one term of four": (
        X + ARRAY(3) + "limit g = 1.2 - sin(80 * x)^51 - 0.05 * sum(y)",
        over_a_phase(lambda s: Phi((s**51 - 1.2) / 0.05 / 3**0.5)),
    ),
    "a ripple": (
        X + ARRAY(2) + "limit g = 5 - sum(y) - x + 1e-6 * sin(1e7 * x)",
        Phi(-5 / 3**0.5),
    ),
    "a spike in one term of 1,201": (
        X + ARRAY(1200) + "limit g = 200 - sum(y) - 300 * exp(-((x - 0.7) / 1e-5)^2)",
        with_a_bump(1200, 200, 300, 0.7, 1e-5),
    ),
    "a spike in one of many terms that look alike": (
        ARRAY(40) + "limit g = 35 - sum(y) - 1000 * exp(-((y[17] - 0.7) / 1e-5)^2)",
        Phi(-35 / 40**0.5) + with_a_bump(39, 34.3, 1000, 0.7, 1e-5) - Phi(-34.3 / 39**0.5),
    ),
    "a notch that keeps the structure safe": (
        X + ARRAY(2) + "limit g = sum(y) - 9 + 20 * exp(-((x - 0.3) / 1e-6)^2)",
        1 - with_a_bump(2, 9, 20, 0.3, 1e-6),
    ),
    "a pole": (X + "limit g = 1 - 1e-7 / (x - 1.234)", 1e-7 * phi(1.234)),
    "a jump that slopes do not show": (X + "limit g = 1 - atan(1e-7 / (x - 1.234))", 1e-7 / math.tan(1) * phi(1.234)),
    "a spike far out": (
        X + "limit g = 1 - 2 * exp(-((x - 10) / 1e-4)^2)",
        2e-4 * math.sqrt(math.log(2)) * phi(10),
    ),
    "a spike in an independent member": (
        X + ARRAY(1) + "limit a = 1 - 1e-7 / (x - 1.234)\nlimit b = 6 - y[1]\nsystem g = series(a, b)",
        1e-7 * phi(1.234) + Phi(-6),
    ),
    "a notch that multiplying out rounds away": (X + "limit g = (x - 3)^2 - 1e-16", 2e-8 * phi(3)),
}


@pytest.mark.parametrize("name", NARROW)
def test_auto_sees_narrow_features(name):
    text, truth = NARROW[name]
    result = quietly(text, rtol=0.02)
    assert result.status == "ok", result.message.item()
    assert Phi(-abs(result.beta.item())) == pytest.approx(min(truth, 1 - truth), rel=0.04, abs=0)


@pytest.mark.parametrize("name", NARROW)
def test_fft_is_right_or_says_that_it_is_not(name):
    text, truth = NARROW[name]
    result = quietly(text, method="fft", rtol=0.02)
    assert is_consistent(result, truth, 1e-9)
    assert result.status == "ok" or name == "crests too many for a grid"


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(1, 30), st.floats(-3, 3), st.floats(-7, -1), st.floats(0.5, 2))
def test_a_bump_of_any_width_is_convolved(others, at, log_width, height):
    level, width = 5.5 * others**0.5, 10**log_width
    text = f"limit g = {level} - sum(y) - {height * level} * exp(-((x - ({at})) / {width})^2)"
    result = quietly(X + ARRAY(others) + text)
    assert (result["method"], result.status) == ("fft", "ok")
    assert is_consistent(result, with_a_bump(others, level, height * level, at, width), 1e-6)


def test_a_thin_undefined_stretch_is_found():
    result = quietly(X + "limit g = 6 - x + 0.001 * sqrt((x - 1)^2 - 1e-10)")
    assert result.status == "warning"
    assert "sqrt" in result.message.item()
    assert result.pf.item() == pytest.approx(2e-5 * phi(1), rel=0.01)


@pytest.mark.parametrize(
    ("margin", "truth"),
    [
        ("((2 - x + sqrt((2 - x)^2)) / 2)^2", Phi(-2)),
        ("(3 - x + hypot(3 - x, 0))^2", Phi(-3)),
        ("(3 - x + sqrt((3 - x)^2))^4 * exp(x)", Phi(-3)),
        ("(atan(1 / (2.5 - x)) + atan(2.5 - x) + pi / 2)^2", None),
        ("max(3 - x, 0)", Phi(-3)),
    ],
)
def test_a_margin_that_rests_on_zero_is_not_proved_safe(margin, truth):
    result = quietly(X + f"limit g = {margin}", rtol=0.05)
    assert result["method"] != "proof"
    assert truth is None or is_consistent(result, truth, 1e-9)


@pytest.mark.parametrize(
    "text",
    [
        X + "limit g = exp(x)",
        X + "limit g = x^2 + 1",
        X + "limit g = (x - 3)^2",
        X + "limit g = 1 + sin(x)",
        X + "limit g = sqrt(x^2)",
        X + "limit g = 1 + x^2 / (x^2 + x^4)",
        ARRAY(3) + "limit g = hypot(y[1], y[2]) + y[3]^2",
        "random R ~ Uniform(5, 6)\nrandom S ~ Triangular(lower=4, mode=4.5, upper=5)\nlimit g = R - S",
        "random R[3] ~ LogNormal(mean=1, cov=0.3)\nlimit g = sum(R)",
        "random R ~ Weibull(shape=0.5, scale=1)\nrandom S ~ Gamma(shape=2, scale=1)\nlimit g = sqrt(R) / (1 + S)",
    ],
)
def test_a_margin_that_only_touches_zero_is_proved_safe(text):
    result = quietly(text)
    assert (result["method"], result.pf_high, result.status) == ("proof", 0, "ok")


@pytest.mark.parametrize("margin", ["1 + gap / gap", "1 + gap * (1 / gap)", "1 + gap * log(gap)^2"])
def test_a_margin_that_may_be_zero_over_zero_is_not_proved_safe(margin):
    result = quietly(X + f"let gap = max(2 - x, 0)\nlimit g = {margin}")
    assert result.status == "warning"
    assert "undefined" in result.message.item()
    assert result.pf.item() == pytest.approx(Phi(-2), rel=0.03)


def test_terms_that_turn_stay_on_the_convolution():
    result = quietly("random x[8] ~ Uniform(0, 1)\nlimit g = sum(x^2 - x + 0.25) - 0.05")
    assert (result["method"], result.status) == ("fft", "ok")
    assert is_consistent(result, math.pi**4 / 24 * 0.05**4, 1e-9)  # the volume of a ball
