"""Problems whose optima have closed forms."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import reldsl

pytestmark = pytest.mark.filterwarnings("ignore::reldsl.RelWarning")

METHODS = ["auto", "ria", "pma", "sora", "sla", "rds", "slp", "rssl"]
VARIABLES = "design d in [1, 20]\nrandom R ~ Normal(d, 1)\nrandom S ~ Normal(5, 1)\n"
LINEAR = VARIABLES + "limit g = R - S\nminimize d\nrequire beta(g) >= 3\n"
OPTIMUM = 5 + 3 * math.sqrt(2)


def solved(text, method="auto", **options):
    result = reldsl.loads(text).optimize(method=method, **options)
    assert result.status.item() == "ok", result.message.item()
    assert "verdict" not in result or (result.verdict == "holds").all()
    return result


@pytest.mark.parametrize("method", METHODS)
def test_a_linear_margin(method):
    result = solved(LINEAR, method)
    assert float(result.objective) == pytest.approx(OPTIMUM, rel=1e-6)
    assert float(result.verified_beta[0]) == pytest.approx(3, abs=1e-5)
    assert float(result.objective_history[0]) != float(result.objective_history[-1]) == float(result.objective)


@pytest.mark.parametrize("method", METHODS)
def test_the_expected_cost_of_failure_in_the_objective(method):
    beta = math.sqrt(2 * math.log(1e4 / math.sqrt(4 * math.pi)))
    result = solved(VARIABLES + "limit g = R - S\nminimize d + 1e4 * pf(g)", method)
    assert float(result.objective) == pytest.approx(5 + math.sqrt(2) * beta + 1e4 * special.ndtr(-beta), rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "ria", "sora", "rssl"])
def test_the_safest_series_system_under_an_equality(method):
    text = """design d[2] in [0, 10] start [2, 7]
        random x[2] ~ Normal(d, 1)
        limit g = x - [1, 2]
        system s = series(g)
        maximize beta(s)
        require sum(d) == 9"""
    result = solved(text, method)
    np.testing.assert_allclose(result.optimum, [4, 5], atol=0.01)
    assert float(result.objective) == pytest.approx(special.ndtri(special.ndtr(3) ** 2), abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "ria", "pma"])
def test_a_parallel_system(method):
    text = """design d in [0, 10]
        random x[2] ~ Normal(d, 1)
        limit g = x
        system s = parallel(g)
        minimize d
        require pf(s) <= 1e-4"""
    assert float(solved(text, method).objective) == pytest.approx(-special.ndtri(1e-2), abs=1e-3)


@pytest.mark.parametrize(("method", "pf_a_side"), [("auto", 5e-4), ("slp", 5e-4), ("sora", 1e-3)])
def test_a_limit_with_two_sides(method, pf_a_side):
    model = reldsl.loads(
        "design t in [0, 9]\nrandom x ~ Normal(0, 1)\nlimit g = t - abs(x)\nminimize t\nrequire pf(g) <= 1e-3"
    )
    result = model.optimize(method=method)
    assert float(result.objective) == pytest.approx(-special.ndtri(pf_a_side), abs=1e-3)
    assert result.status.item() == ("warning" if method == "sora" else "ok")


def test_a_fragility_curve():
    text = "design d in [1, 20]\nrandom S ~ Normal(5, 1)\nlimit g fails with probability Phi(S - d)\nminimize d\n"
    assert float(solved(text + "require beta(g) >= 3").objective) == pytest.approx(OPTIMUM, abs=0.01)


def test_a_failure_region_that_the_sphere_of_the_required_index_misses():
    text = "design d in [0, 10] start 0\nrandom x[2] ~ Normal(0, 1)\nlimit g = (x[1] - d)^2 + x[2]^2 - 0.5\n"
    exact = optimize.brentq(lambda d: stats.ncx2.cdf(0.5, 2, d * d) - 1e-3, 1, 9)
    assert float(solved(text + "minimize d\nrequire pf(g) <= 1e-3").objective) == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("method", ["auto", "sora"])
def test_the_worst_case_may_lie_at_both_ends_of_a_fuzzy_support(method):
    text = """design d in [-5, 5] start 3
        design t in [0, 20]
        fuzzy a ~ Triangular(-1, 0, 3)
        random x ~ Normal(d, 1)
        limit g = t - abs(x - a)
        minimize t
        require beta(g) >= 3"""
    np.testing.assert_allclose(solved(text, method).optimum, [1, 5], atol=2e-3)


def test_the_worst_case_may_lie_inside_an_interval_and_move_with_the_design():
    text = VARIABLES + "interval a in [-1, 2]\nlimit g = R - S - 1 + (a - d / 20)^2\nminimize d\nrequire beta(g) >= 3"
    assert float(solved(text).objective) == pytest.approx(OPTIMUM + 1, abs=2e-3)


@pytest.mark.parametrize("method", ["auto", "deterministic", "ria"])
@pytest.mark.parametrize("wanted", ["limit g = d - a\nrequire pf(g) <= 1e-3", "require d >= a"])
def test_no_random_variable(method, wanted):
    result = solved(f"design d in [1, 20]\ninterval a in [1, 3]\nminimize d\n{wanted}", method)
    assert float(result.objective) == pytest.approx(3, rel=1e-5)


def test_open_bounds():
    text = "design a in [-inf, inf] start 0\ndesign b in [0, inf] start 1\nminimize (a - 3)^2 + (b - 2)^2\n"
    np.testing.assert_allclose(solved(text + "require a + b == 4").optimum, [2.5, 1.5], atol=1e-5)


def test_units():
    text = """design A: mm^2 in [10, 1e5]
        random P: kN ~ Normal(100, 20)
        limit g fails when P / A > 200 [MPa]
        minimize A
        require beta(g) >= 4"""
    assert float(solved(text).optimum[0]) == pytest.approx(900, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "pma", "sora", "ria"])
def test_designs_of_very_different_sizes_from_a_far_start(method):
    text = """design a in [1e-9, 1e3] start 500
        design b in [1, 1e12] start 2
        random S ~ Normal(700, 100)
        limit g = 1e-9 * (a * b - S)
        minimize 1e-8 * (a * 1e5 + b / 1e8)
        require beta(g) >= 3"""
    np.testing.assert_allclose(solved(text, method).optimum, [1e-5, 1e8], rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_start_at_which_the_margin_is_undefined(method):
    text = "design d in [0, 20] start 1\nrandom R ~ Normal(d, 0.3)\nlimit g = sqrt(R - 4) - 2\nminimize d\n"
    assert float(solved(text + "require beta(g) >= 3", method, verify=False).objective) == pytest.approx(8.9, abs=5e-3)


def test_deterministic_puts_skewed_variables_at_their_means():
    text = "design d in [1, 20]\nrandom R ~ LogNormal(mean=d, std=2)\nrandom S ~ Gumbel(mean=5, std=2)\n"
    result = reldsl.loads(text + "limit g = min(R - S, 30 - R)\nminimize d\nrequire beta(g) >= 3").optimize(
        method="deterministic"
    )
    assert float(result.objective) == pytest.approx(5, rel=1e-6)
    assert result.status.item() == "warning"


def test_deterministic_steps_back_from_a_margin_that_has_gone_flat():
    text = "design d in [1, 20]\nrandom S ~ Normal(5, 1)\nlimit g fails with probability 1 - exp(-(S / d)^10)\n"
    result = reldsl.loads(text + "minimize d\nrequire beta(g) >= 3").optimize(method="deterministic", verify=False)
    assert float(result.objective) == pytest.approx(5 / math.log(2) ** 0.1, rel=1e-6)


def test_of_a_large_family_only_the_weakest_are_followed():
    text = """design d[2] in [0, 10]
        random x[2] ~ Normal(d, 0.5)
        const angle = linspace(0, pi / 2, 1001)
        limit g = cos(angle) * x[1] + sin(angle) * x[2] - 1
        minimize sum(d)
        require beta(g) >= 3"""
    result = solved(text, "sora", verify=False)
    np.testing.assert_allclose(result.optimum, 2.5, rtol=1e-5)
    assert float(result.beta.max()) == pytest.approx((2.5 * math.sqrt(2) - 1) / 0.5, abs=1e-3)
