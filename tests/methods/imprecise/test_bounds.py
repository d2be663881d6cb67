"""Bounds of pf against closed forms, quadrature and published check values."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import reldsl

CASES = Path(__file__).parents[2] / "cases" / "imprecise"
EXPECTED = json.loads((CASES / "expected.json").read_text(encoding="utf-8"))
X = "random x ~ Normal(0, 1)\nrandom y ~ Normal(0, 1)\n"


def analyzed(text, **options):
    result = reldsl.loads(text).analyze("g", **options).sel(target="g")
    assert (result.status == "ok").all(), result.message.values
    return result


@pytest.mark.parametrize("name", EXPECTED)
def test_cases(name):
    result = analyzed((CASES / f"{name}.rel").read_text(encoding="utf-8"), levels=EXPECTED[name].get("levels"))
    assert result.pf.dims == (("level", "bound") if "levels" in EXPECTED[name] else ("bound",))
    np.testing.assert_allclose(result.pf, EXPECTED[name]["pf"], rtol=0.03)


@pytest.mark.parametrize("method", ["fft", "quadratic"])
def test_adduris_check_values(method):
    result = analyzed((CASES / "fuzzy_quadratic.rel").read_text(encoding="utf-8"), method=method, levels=[0, 1])
    np.testing.assert_allclose(result.pf, [[2.265997e-10, 2.298464e-2], [2.464666e-3] * 2], rtol=0.01)


@pytest.mark.parametrize(
    "method", ["mvfosm", "form", "sorm", "importance", "subset", "directional", "line", "bounds", "response_surface"]
)
def test_every_method_finds_an_interior_extreme(method):
    result = analyzed(X + "interval t in [-1, 0.5]\nlimit g = 2.5 + t^2 - x", method=method, rtol=0.1)
    np.testing.assert_allclose(result.pf, ndtr([-3.5, -2.5]), rtol=0.2)
    np.testing.assert_allclose(result.configuration.sel(imprecise="t"), [-1, 0], atol=1e-4)


def test_inverse_form_bounds_the_margin():
    result = analyzed(X + "interval t in [-1, 2]\nlimit g = 5 - t * x - y", method="inverse_form", beta=2)
    np.testing.assert_allclose(result.margin, [3, 5 - 2 * np.sqrt(5)], rtol=1e-4)


def test_sensitivities_are_those_at_each_bound():
    text = X + "const c = 6\ninterval s in [2, 3]\nlimit g = c - s * x"
    result = analyzed(text, method="form", sensitivities=True)
    np.testing.assert_allclose(result.dbeta.sel(parameter="c"), [1 / 2, 1 / 3], rtol=1e-4)


@pytest.mark.parametrize(
    ("margin", "pf"),
    [
        ("4 - (1.2 + sin(9 * t) * t / 2) * x", lambda t: ndtr(-4 / (1.2 + np.sin(9 * t) * t / 2))),
        ("3 + t - x * (if t > 0.3 then 1.5 else 1)", lambda t: ndtr(-(3 + t) / np.where(t > 0.3, 1.5, 1))),
        (
            "4 - t * y - x / (1 + 1e8 * (t - 0.437)^2)^-0.001 - 2 / (1 + 1e8 * (t - 0.437)^2)",
            lambda t: ndtr(-(4 - 2 / (q := 1 + 1e8 * (t - 0.437) ** 2)) / np.hypot(t, q**0.001)),
        ),
    ],
    ids=["several extremes", "a jump", "a narrow peak"],
)
def test_no_configuration_falls_outside_the_bounds(margin, pf):
    result = analyzed(f"{X}interval t in [0, 1]\nlimit g = {margin}")
    truth = pf(np.linspace(0, 1, 100_001))
    np.testing.assert_allclose(result.pf, [truth.min(), truth.max()], rtol=0.02)


def test_the_search_sees_what_form_cannot():
    """FORM's index rises with t, and so does the true pf."""
    result = analyzed(X + "interval t in [0, 1]\nlimit g = 3 + 0.05 * t - x - 0.15 * t * y^2")
    y, weights = np.polynomial.hermite_e.hermegauss(100)
    np.testing.assert_allclose(result.pf, [ndtr(-3), weights @ ndtr(0.15 * y**2 - 3.05) / weights.sum()], rtol=0.02)


def test_a_failure_region_too_thin_for_design_points():
    result = analyzed(X + "interval t in [3, 3.5]\nlimit g = (x - t)^2 - 1e-6")
    ends = np.array([3.5, 3])
    np.testing.assert_allclose(result.pf, ndtr(1e-3 - ends) - ndtr(-1e-3 - ends), rtol=0.02)


def test_an_interval_correlation():
    result = analyzed(X + "interval r in [-0.5, 0.5]\ncorrelate x, y = r\nlimit g = 4 - x - y")
    np.testing.assert_allclose(result.beta, [4, 4 / np.sqrt(3)], rtol=2e-3)


def test_cuts_nest_under_sampling_noise():
    text = X + "fuzzy t ~ Triangular(0, 0.001, 0.002)\nlimit g = 3 + t - x - 0.1 * y^3"
    pf = analyzed(text, method="importance", rtol=0.1).pf.values
    assert (np.diff(np.concatenate([pf[:, 0], pf[::-1, 1]])) >= 0).all()


def test_an_interval_of_no_width_is_a_constant():
    limit = X + "limit g = c - x - 0.1 * x * y^2\n"
    bounded, plain = (analyzed(limit + c, method="importance") for c in ("interval c in [3, 3]", "const c = 3"))
    np.testing.assert_allclose(bounded.pf, float(plain.pf), rtol=1e-9)


def test_twenty_monotone_intervals_cost_two_analyses():
    limit = X + "limit g = sum(a^2) - exp(x) * (2 + sin(y))\n"
    options = {"method": "monte_carlo", "samples": 50_000}
    assert analyzed(limit + "interval a[20] in [0.8, 1]", **options).calls.max() < 2.1 * options["samples"]


def test_requirements_judge_the_worst_case():
    text = X + "interval t in [-1, 1]\nlimit g = 2.5 + t^2 - x\nlimit h = 3 - y\n"
    result = reldsl.loads(text + "require beta(g) >= 3\nrequire t^2 >= 0.5\nrequire t^2 - t <= 2").analyze()
    assert list(result.verdict.values) == ["fails", "fails", "holds"]
    np.testing.assert_allclose(result.pf.sel(target="h"), ndtr(-3), rtol=1e-6)


def test_max_calls_ends_the_search_with_a_warning():
    model = reldsl.loads(X + "interval t in [0, 1]\nlimit g = 3 - sin(9 * t) * x - y")
    with pytest.warns(reldsl.RelWarning, match="max_calls"):
        assert model.analyze(max_calls=3000).calls.max() <= 3000


def test_a_cluster_gives_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    text = X + "fuzzy t ~ Triangular(0, 1, 2)\nlimit g = 3 + t - x - 0.1 * y^2"
    options = {"method": "importance", "rtol": 0.05, "levels": [0, 1]}
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        assert analyzed(text, client=client, **options).equals(analyzed(text, **options))
