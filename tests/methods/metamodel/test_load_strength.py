import numpy as np
import pytest
from scipy import integrate, stats

import reldsl

pytestmark = pytest.mark.filterwarnings("ignore::reldsl.RelWarning")


def analyze(text, load, **options):
    """The result, with its count of calls checked against the solver's own."""
    calls = []

    def solve(*arguments):
        calls.append(arguments)
        return load(*arguments)

    result = reldsl.loads(text, functions={"solve": solve}).analyze("g", method="load_strength", **options)
    assert result.calls.item() == len(calls)
    return result.sel(target="g")


def against(strength, size, load, limit="fails when L > S", **options):
    text = f"random u[{size}] ~ Normal(0, 1)\nrandom S ~ {strength}\nexternal L = solve(u)\nlimit g {limit}"
    return analyze(text, load, **options)


def test_a_linear_load_is_exact_in_3n_plus_2_calls():
    result = against("Normal(150, 10)", 2, lambda u: 100 + 10 * u[0] + 5 * u[1])
    assert result.pf == pytest.approx(4.2906e-4, rel=2e-4)
    assert (result.status, result.calls) == ("ok", 8) and np.isnan(result.pf_low)


def test_a_product_is_fitted_in_its_logarithm():
    text = """
        random L ~ Normal(mean=0.762, cov=0.1)
        random side[2] ~ Normal(mean=0.0635, cov=0.1)
        random S ~ Normal(40, 4)
        external stress = solve(L, side)
        limit g fails when stress > S
    """
    result = analyze(text, lambda length, side: 12e-6 * 444.82 * length / (side[0] * side[1] ** 2))
    assert result.pf == pytest.approx(9.051e-4, rel=1e-3)
    assert (result.status, result.calls) == ("ok", 11)


@pytest.mark.parametrize(
    ("strength", "limit", "beta"),
    [
        ("Normal(50, 10)", "fails when L < S", 50 / 200**0.5),
        ("Normal(70, 10)", "= S - L", -30 / 200**0.5),
        ("Normal(240, 10)", "= S - L", 140 / 200**0.5),
    ],
)
def test_either_sense_a_failing_mean_and_the_far_tail(strength, limit, beta):
    result = against(strength, 1, lambda u: 100 + 10 * u[0], limit)
    assert result.status == "ok" and result.beta == pytest.approx(beta, abs=1e-3)


def test_a_load_with_failures_on_both_sides():
    result = against("Normal(10, 1)", 1, lambda u: u[0] ** 2 + 0.1 * u[0])
    exact = integrate.quad(lambda u: stats.norm.pdf(u) * stats.norm.cdf(u**2 + 0.1 * u - 10), -9, 9, points=[-3, 3])[0]
    assert result.pf == pytest.approx(exact, rel=2e-3)


def test_an_interaction_is_invisible_but_suspected():
    result = against("Normal(150, 8)", 3, lambda u: 100 + 10 * u[0] + 4 * u[1] * u[2])
    assert result.pf == pytest.approx(stats.norm.sf(50 / 164**0.5), rel=1e-3)
    # Given u[2], the margin is normal.
    exact = integrate.quad(lambda t: stats.norm.pdf(t) * stats.norm.sf(50 / (164 + 16 * t**2) ** 0.5), -9, 9)[0]
    assert result.pf < 0.4 * exact
    assert result.status == "warning" and "products" in result.message.item()


def test_first_calls_that_contradict_the_fit_are_a_warning():
    result = against("Normal(150, 5)", 2, lambda u: max(100 + 10 * u[0], 80 + 18 * u[0] + 15 * u[1]))
    assert result.status == "warning" and "misses the first calls" in result.message.item()


WEAKEST_LINK = """
    {peak}
    const depth = [(i - 0.5) / 1000 - 1 for i in 1..2000]
    let equivalent = (sum(max({stress} * depth, 0)^10) / 2000)^(1 / 10)
    limit g fails with probability 1 - exp(-(equivalent / 400)^10)
"""


def test_weakest_link_check_value_for_a_bar_in_bending():
    model = reldsl.loads(WEAKEST_LINK.format(peak="random peak ~ Normal(300, 1e-6)", stress="peak"))
    assert model.analyze("g", method="load_strength").pf.item() == pytest.approx(2.55643e-3, rel=2e-4)


def test_fails_with_probability_behind_a_solver():
    text = """
        random F ~ LogNormal(mu_log=0, sigma_log=0.1)
        random w ~ LogNormal(mu_log=0, sigma_log=0.05)
        external equivalent = solve(F, w)
        limit g fails with probability 1 - exp(-(equivalent / 400)^10)
    """
    result = analyze(text, lambda force, width: 220.231 * force / width)
    sigma = np.hypot(0.1, 0.05)
    exact = stats.norm.expect(lambda t: -np.expm1(-((220.231 * np.exp(sigma * t) / 400) ** 10)), lb=-9, ub=9)
    assert result.pf == pytest.approx(exact, rel=1e-3)
    assert (result.status, result.calls) == ("ok", 8)


@pytest.mark.parametrize(("cap", "status"), [(2, "failed"), (5, "warning")])
def test_max_calls(cap, status):
    result = against("Normal(150, 10)", 2, lambda u: 100 + 10 * u[0] + 5 * u[1], max_calls=cap)
    assert result.status == status and "raise it to 8" in result.message.item()


def test_a_limit_without_an_independent_strength_is_refused():
    with pytest.raises(reldsl.AnalysisError, match=r"independent.*kriging"):
        analyze("random u[2] ~ Normal(0, 1)\nexternal y = solve(u)\nlimit g = y", sum)
