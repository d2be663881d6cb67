"""`rtol` and the checks apply to the smaller of pf and 1 - pf."""

import math

import numpy as np
import pytest
from nasty_models import over_normal
from reference_cases import quietly
from scipy import special, stats

import reldsl

Phi = special.ndtr
NORMAL = "random x[{}] ~ Normal(0, 1)\n".format


def product(count, beta, factors="x"):
    """A product of lognormals, whose index is `beta`."""
    level = math.exp(-beta * 0.3 * count**0.5)
    return f"random x[{count}] ~ LogNormal(mu_log=0, sigma_log=0.3)\nlimit g = prod({factors}) - {level}"


def assert_survival(result, truth, rtol):
    assert result.status == "ok", result.message.item()
    assert Phi(result.beta.item()) == pytest.approx(truth, rel=2 * rtol, abs=0)
    assert result.pf_low <= result.pf <= result.pf_high <= result.pf_low + 2.1 * rtol * truth + 3e-16


ROUTES = {
    # A product of branched factors is not reduced to one value.
    "importance, 1e-6": (product(8, -4.75, "abs(x)"), Phi(-4.75), "importance"),
    "importance, 1e-12": (product(8, -7, "abs(x)"), Phi(-7), "importance"),
    "importance, 1e-33": (product(8, -12, "abs(x)"), Phi(-12), "importance"),
    "stratified in one value": (product(8, -12), Phi(-12), "stratified"),
    "stratified": (product(2, -7), Phi(-7), "stratified"),
    "counting": (product(8, -0.8), Phi(-0.8), "monte_carlo"),
    "convolution": ("random x[5] ~ Exponential(rate=1)\nlimit g = sum(x) - 60", special.gammaincc(5, 60), "fft"),
    "quadratic members": (NORMAL(30) + "limit a = x - 1\nsystem g = series(a)", Phi(-1) ** 30, "quadratic"),
    "convolved members": (
        "random x[3] ~ Exponential(rate=1)\nlimit a = x - 15\nsystem g = series(a)",
        math.exp(-45),
        "fft",
    ),
    "planes with a safe origin": (
        NORMAL(200) + "random z ~ Normal(0, 1)\nlimit a = 0.5 - x - 0.1 * z\nsystem g = series(a)",
        float(np.trapezoid(stats.norm.pdf(t := np.linspace(-15, 5, 4001)) * Phi(0.5 - 0.1 * t) ** 200, t)),
        "form",
    ),
    "conditional": (
        NORMAL(12) + "random z ~ Normal(0, 1)\nlimit a = exp(x) - exp(5 - 0.5 * z)\nsystem g = parallel(a)",
        over_normal(lambda z: -np.expm1(12 * special.log_ndtr(5 - 0.5 * z))),
        "conditional",
    ),
    "ties fail": (NORMAL(2) + "limit g = max(x[1] * exp(x[2]) - 5 * exp(x[2]), 0)", Phi(-5), None),
}


@pytest.mark.parametrize("name", ROUTES)
def test_auto_on_every_route(name):
    text, truth, route = ROUTES[name]
    result = quietly(text)
    assert_survival(result, truth, 0.01)
    assert route is None or result["method"] == route
    assert result.calls < 2e6


@pytest.mark.parametrize("method", ["importance", "subset", "directional", "line", "fft"])
def test_rare_event_methods(method):
    assert_survival(quietly(product(3, -5), method=method, rtol=0.1), Phi(-5), 0.1)


@pytest.mark.parametrize(("method", "name"), [("quadratic", "quadratic members"), ("fft", "convolved members")])
def test_exact_methods_on_systems(method, name):
    assert_survival(quietly(ROUTES[name][0], method=method), ROUTES[name][1], 0.01)


def test_the_design_point_is_that_of_form():
    by_auto, by_form = (quietly(product(8, -5), method=method) for method in ("auto", "form"))
    assert by_auto.alpha.values == pytest.approx(by_form.alpha.values, abs=1e-3)


def test_counting_goes_on_until_survival_is_known():
    assert_survival(quietly(product(2, -2.5), method="monte_carlo", rtol=0.05), Phi(-2.5), 0.05)


@pytest.mark.parametrize("size", [{"max_calls": 20_000}, {"samples": 20_000}])
@pytest.mark.parametrize("beta", [-3.7, -6])
def test_counting_few_survivals_is_a_warning(beta, size):
    assert quietly(product(2, beta), method="monte_carlo", **size).status == "warning"


def test_a_solver():
    text = NORMAL(2) + "external y = solve(x)\nlimit g = y - 6"
    result = quietly(reldsl.loads(text, functions={"solve": lambda x: x[0] + x[1] + 0.02 * (x[0] - x[1]) ** 2}))
    assert_survival(result, over_normal(lambda t: Phi((0.04 * t * t - 6) / 2**0.5)), 0.05)
    assert result.calls < 100


def test_the_after_check_compares_survival():
    assert quietly(product(8, -5), method="form").status == "ok"
    result = quietly(NORMAL(2) + "limit g = x[1]^2 + x[2]^2 - 25", method="form")
    assert result.status == "warning"
    assert "1 - pf" in result.message.item()
    assert 1 - result.check_pf.item() == pytest.approx(math.exp(-12.5), rel=0.1)


def test_undefined_margins_count_as_failed_in_pf_and_safe_in_pf_low():
    result = quietly(NORMAL(2) + "limit g = (x[1] - 3) * sqrt(x[2] + 3)", rtol=0.05)
    assert result.status == "warning"
    assert "sqrt" in result.message.item()
    assert 1 - result.pf.item() == pytest.approx(Phi(-3) * Phi(3), rel=0.1)
    assert 1 - result.pf_low.item() == pytest.approx(Phi(-3) * (1 + Phi(3)), rel=0.15)
