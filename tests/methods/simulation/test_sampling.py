"""Monte Carlo and importance sampling, and the edges that all methods share."""

import math

import pytest
from nasty_models import NASTY
from reference_cases import EXPECTED, is_consistent, load_case, quietly
from scipy import special

COMMON = [name for name, case in EXPECTED.items() if case["pf"] > 5e-4]
NO_USEFUL_DESIGN_POINT = {"cannot_fail", "rp063"}
UNDEFINED = "random X ~ Normal(4, 3)\nrandom Y ~ Normal(1, 0.1)\nlet root = sqrt(X)\nlimit g = root * Y - 0.5"


@pytest.mark.parametrize("name", COMMON)
def test_monte_carlo_agrees_with_the_reference(name):
    result = quietly(load_case(name), method="monte_carlo", rtol=0.05)
    assert result.status == "ok"
    assert is_consistent(result, EXPECTED[name]["pf"], EXPECTED[name]["error"])
    assert result.pf_high - result.pf_low <= 0.1 * result.pf


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - NO_USEFUL_DESIGN_POINT))
def test_importance_agrees_with_the_reference(name):
    result = quietly(load_case(name), method="importance", rtol=0.05, check=False)
    assert result.status == "ok"
    assert is_consistent(result, EXPECTED[name]["pf"], EXPECTED[name]["error"])


@pytest.mark.parametrize("sampler", ["random", "latin_hypercube", "sobol"])
def test_every_sampler_takes_exactly_the_samples_asked_for(sampler):
    result = quietly(load_case("rp008"), method="monte_carlo", sampler=sampler, samples=300_001)
    assert (result.calls, result.status) == (300_001, "ok")
    assert is_consistent(result, EXPECTED["rp008"]["pf"])


@pytest.mark.parametrize("sampler", ["latin_hypercube", "sobol"])
def test_stratified_points_are_nearly_exact_in_one_variable(sampler):
    result = quietly("random x ~ Normal(0, 1)\nlimit g = 1 - x", method="monte_carlo", sampler=sampler, samples=4096)
    assert abs(result.pf - special.ndtr(-1)) <= 1 / 4096


def test_a_variable_read_twice_is_drawn_once():
    text = "random a ~ Gumbel(loc=0, scale=1)\nrandom b ~ Exponential(rate=1)\nlimit g = min(2 - a, a + 100) + 0 * b"
    assert is_consistent(quietly(text, method="monte_carlo"), -math.expm1(-math.exp(-2)))


def test_no_failure_seen_gives_an_upper_bound_and_a_warning():
    result = quietly(load_case("rp107"), method="monte_carlo", samples=10_000)
    assert (result.pf, result.status) == (0, "warning")
    assert float(result.pf_high) == pytest.approx(1 - 0.025 ** (1 / 10_000))


@pytest.mark.parametrize("method", ["auto", "form", "monte_carlo", "subset"])
def test_impossible_and_certain_failure_are_proved(method):
    never = quietly(load_case("cannot_fail"), method=method)
    always = quietly("random x ~ LogNormal(mean=1, cov=1)\nlimit g = -1 - x", method=method)
    assert (never.pf_high, never.status, always.pf_low, always.status) == (0, "ok", 1, "ok")


def test_a_tie_is_safe_only_under_a_strict_comparison():
    text = "random x ~ Normal(0, 1)\nlimit g fails when max(0, x - 2) {} 0"
    assert float(quietly(text.format(">")).pf) == pytest.approx(special.ndtr(-2))
    assert quietly(text.format(">=")).pf == 1


@pytest.mark.parametrize("method", ["auto", "monte_carlo", "importance"])
def test_undefined_margins_are_counted_located_and_bracketed(method):
    result = quietly(UNDEFINED, method=method)
    assert result.status == "warning"
    assert "'sqrt(X)' (<string>:3:12) is undefined" in result.message.item()
    assert result.undefined > 0
    assert result.pf_low < 0.02 < special.ndtr(-4 / 3) < result.pf_high


def test_a_probability_outside_zero_to_one_is_undefined():
    result = quietly("random x ~ Normal(0.1, 0.1)\nlimit g fails with probability x", method="monte_carlo")
    assert (result.status, "undefined" in result.message.item()) == ("warning", True)


def test_max_calls_ends_sampling_with_what_it_has():
    result = quietly(load_case("rp022"), method="monte_carlo", max_calls=30_000)
    assert (result.calls, result.status) == (30_000, "warning")
    assert is_consistent(result, EXPECTED["rp022"]["pf"])


@pytest.mark.parametrize("method", ["form", "importance"])
@pytest.mark.parametrize("name", ["an island beside a plane", "one big jump among heavy tails"])
def test_a_missed_region_is_not_ok(name, method):
    text, truth = NASTY[name]
    result = quietly(text, method=method, rtol=0.05, max_calls=500_000)
    assert result.status != "ok" or is_consistent(result, truth())
