"""MVFOSM, FORM, inverse FORM, their after-check and sensitivities."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_cases import EXPECTED, load_case, quietly
from scipy import integrate, optimize, special, stats

import reldsl
from reldsl.methods.form.form import form
from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.options import Options

BENCH = """
design d[2] in [0.1, 10] start [3.4391, 3.2866]
random x[2] ~ Normal(mean=d, std=0.3)
limit g = x[1]^2 * x[2] / 20 - 1
"""
NORMALS = "const k = 1\nrandom R ~ Normal(10, 1)\nrandom S ~ Normal(5, 2)\nlimit g = R - k * S\n"


def first_order(model, **options):
    return quietly(model, method="form", check=False, **options)


@pytest.mark.parametrize("name", [name for name, case in EXPECTED.items() if "form_beta" in case])
@pytest.mark.parametrize("seed", range(3))
def test_form_finds_the_nearest_design_point(name, seed):
    result = first_order(load_case(name), seed=seed)
    assert float(result.beta) == pytest.approx(EXPECTED[name]["form_beta"], abs=1e-4)
    np.testing.assert_allclose(result.u_star, result.beta * result.alpha, atol=1e-9)
    assert float(result.importance.sum()) == pytest.approx(1)


def test_quartic_check_values():
    np.testing.assert_allclose(first_order(load_case("quartic")).design_point, [1.815783, 1.461680], atol=1e-5)
    assert float(quietly(load_case("quartic"), method="mvfosm").beta) == pytest.approx(0.67037, abs=1e-5)


def test_form_works_on_a_plain_function():
    problem = FunctionLimitState(lambda u: 3 - u[:, 0] * u[:, 1], 2)
    assert form(problem, Options(), np.random.default_rng(0)).beta == pytest.approx(math.sqrt(6))


@pytest.mark.parametrize(
    ("variables", "margin", "beta"),
    [
        ("X ~ Normal(10, 3)", "sqrt(X) - 1", 3),
        ("X ~ Normal(10, 3)", "log(X / 0.1)", 3.3),
        ("X ~ Normal(0, 1)", "8 - X^3", 2),
        ("X ~ Normal(0, 1)", "X^4 - 16", -2),
        ("X ~ Normal(0, 1)", "X", 0),
        ("X[2] ~ Normal(0, 1)", "5 - X[2] - X[1]^2", math.sqrt(4.75)),
        ("X[200] ~ Normal(0, 1)", "5 - X[1] - X[200]^2 + 0.01 * sum(X[2..199]^2)", math.sqrt(4.75)),
        ("X ~ Normal(0, 1)", "exp(30) - exp(10 * X)", 3),
    ],
)
def test_form_leaves_undefined_margins_flat_starts_and_saddles(variables, margin, beta):
    assert float(first_order(f"random {variables}\nlimit g = {margin}").beta) == pytest.approx(beta, abs=1e-6)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(-60, 60), st.integers(-60, 60), st.integers(-90, 90))
def test_form_ignores_the_scale_of_inputs_and_margin(a, b, c):
    text = f"""
        random x ~ Normal(10e{a}, 5e{a})
        random y ~ Normal(10e{b}, 5e{b})
        limit g = 1e{c} * ((x / 1e{a})^4 + 2 * (y / 1e{b})^4 - 20)
    """
    assert float(first_order(text).beta) == pytest.approx(2.365454, abs=1e-5)


def test_form_fails_where_there_is_no_design_point():
    result = first_order("random x[2] ~ Normal(0, 1)\nlimit g = sum(sign(x + 3)) - 1")
    assert (result.status, math.isnan(result.pf)) == ("failed", True)


def test_form_doubts_a_corner():
    assert "corner" in first_order("random x[2] ~ Normal(0, 1)\nlimit g = 3 - x[1] + abs(x[2])").message.item()


def test_max_calls_ends_form_with_a_warning():
    result = first_order(load_case("quartic"), max_calls=6)
    assert (result.status, result.calls <= 6) == ("warning", True)


def test_mvfosm_uses_moments_and_their_correlation():
    text = (
        "random R ~ LogNormal(mean=10, std=2)\nrandom S ~ Gumbel(mean=4, std=1)\ncorrelate R, S = 0.5\nlimit g = R - S"
    )
    assert float(quietly(text, method="mvfosm").beta) == pytest.approx(6 / math.sqrt(4 + 1 - 2))


def test_inverse_form_minimises_on_the_sphere():
    assert float(quietly(BENCH, method="inverse_form", beta=3).margin) == pytest.approx(0, abs=1e-4)
    for beta in (2, 0, -1):
        result = quietly(NORMALS, method="inverse_form", beta=beta)
        assert (float(result.margin), result.status) == (pytest.approx(5 - beta * math.sqrt(5)), "ok")


def test_inverse_form_survives_where_amv_oscillates():
    def margin(angle):
        return (10 + 10 * math.cos(angle)) ** 4 + 2 * (10 + 10 * math.sin(angle)) ** 4 - 20

    least = optimize.minimize_scalar(margin, bounds=(math.pi, 1.5 * math.pi), options={"xatol": 1e-10}).fun
    assert float(quietly(load_case("quartic"), method="inverse_form", beta=2).margin) == pytest.approx(least)


def test_inverse_form_takes_its_index_from_a_requirement():
    assert float(quietly(NORMALS + "require beta(g) >= 2", method="inverse_form").beta) == 2
    with pytest.raises(reldsl.AnalysisError, match="beta"):
        quietly(NORMALS, method="inverse_form")


def test_the_check_names_a_second_design_point():
    with pytest.warns(
        reldsl.RelWarning, match=r"FORM misses a second design point; sampling gives about 5\.\de-3; use"
    ):
        load_case("rp089").analyze(method="form")


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize("method", ["mvfosm", "form"])
def test_ok_means_within_a_factor_two(name, method):
    result, case = quietly(load_case(name), method=method), EXPECTED[name]
    if result.status == "ok":
        assert case["pf"] / 2 <= result.pf <= case["pf"] * 2
    else:
        assert method not in case.get("ok_by", [])


def slopes(result):
    return dict(zip(result.parameter.values, result.dbeta.values, strict=True))


@pytest.mark.parametrize("method", ["mvfosm", "form", "auto", "monte_carlo"])
def test_sensitivities_of_a_plane(method):
    s = math.sqrt(5)
    wanted = {"k": -5 / s - 20 / s**3, "R.mean": 1 / s, "R.std": -5 / s**3, "S.mean": -1 / s, "S.std": -10 / s**3}
    assert slopes(quietly(NORMALS, method=method, sensitivities=True)) == pytest.approx(
        wanted, rel=0.02 if method == "monte_carlo" else 1e-6
    )


def test_sensitivity_check_values():
    found = slopes(first_order(BENCH, sensitivities=True))
    assert [found["d[1]"], found["d[2]"], found["x[1].mean"]] == pytest.approx([3.0414, 1.3642, 3.0414], abs=2e-4)


def test_sensitivities_follow_the_family_and_the_correlation():
    def beta(r_mean, r_std, s_mean, s_std, rho):
        covs = r_std / r_mean, s_std / s_mean
        a, b = (math.log1p(cov**2) for cov in covs)
        return (math.log(r_mean / s_mean) - (a - b) / 2) / math.sqrt(a + b - 2 * math.log1p(rho * covs[0] * covs[1]))

    text = """
        const rho = 0.6
        random R ~ LogNormal(mean=10, std=5)
        random S ~ LogNormal(mean=2, std=1.6)
        correlate R, S = rho
        limit g = R - S
    """
    at, found = np.array([10, 5, 2, 1.6, 0.6]), slopes(first_order(text, sensitivities=True))
    wanted = [(beta(*at + step) - beta(*at - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    assert [found[name] for name in ("R.mean", "R.std", "S.mean", "S.std", "rho")] == pytest.approx(wanted, rel=1e-4)


def test_sensitivities_of_auto_are_those_of_the_true_index():
    def beta(c):
        tail = integrate.quad(lambda t: stats.norm.pdf(t) * special.ndtr(-c - 0.5 * t * t), -9, 9)[0]
        return -special.ndtri(tail + special.ndtr(-2.9) * (1 - tail))

    text = """
        const c = 2.5
        random x[3] ~ Normal(0, 1)
        limit a = 1000 * (c - x[1] + 0.5 * x[2]^2)
        limit b = 2.9 - x[3]
        system g = series(a, b)
    """
    wanted = (beta(2.501) - beta(2.499)) / 0.002
    assert slopes(quietly(text, sensitivities=True))["c"] == pytest.approx(wanted, rel=0.02)


def test_a_size_has_no_sensitivity():
    found = slopes(first_order("const n = 2\nrandom x[n] ~ Normal(0, 1)\nlimit g = 4 - sum(x)", sensitivities=True))
    assert math.isnan(found["n"])
    assert found["x[2].mean"] == pytest.approx(-1 / math.sqrt(2))


def test_partial_factors_refer_to_the_characteristic_value_or_the_mean():
    result = first_order("random R ~ Normal(fractile=0.05, value=10, std=1)\nrandom S ~ Normal(5, 1)\nlimit g = R - S")
    mean = 10 - special.ndtri(0.05)
    meet = (mean + 5) / 2
    np.testing.assert_allclose(result.partial_factor, [10 / meet, meet / 5])
    np.testing.assert_allclose(result.partial_factor_mean, [mean / meet, meet / 5])


def test_importances_do_not_depend_on_the_order_of_correlated_variables():
    lines = ["random R ~ Normal(10, 1)", "random S ~ Normal(5, 2)"]
    for order in (lines, lines[::-1]):
        result = first_order("\n".join([*order, "correlate R, S = 0.5", "limit g = R - S"]))
        np.testing.assert_allclose(result.importance.sel(variable=["R", "S"]), [0.2, 0.8])


def test_a_verdict_that_the_check_contradicts_is_unsure():
    """The first-order index is 3, and the true one 2.895."""
    text = (
        "random x[2] ~ Normal(0, 1)\nlimit g = 3 - x[1] - 0.08 * x[2]^2\nrequire beta(g) >= 2.95\nrequire beta(g) >= 2"
    )
    assert quietly(text, method="form").verdict.values.tolist() == ["unsure", "holds"]


def test_the_margin_of_inverse_form_is_in_the_unit_written():
    assert load_case("cantilever").analyze("deflection", method="inverse_form", beta=2).margin.attrs["units"] == "mm"
