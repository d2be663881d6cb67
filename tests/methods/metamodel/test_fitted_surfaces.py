"""response_surface, tana and mpa_fft."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import reldsl
from reldsl.execution.runner import Runner
from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.metamodel.response_surface import response_surface
from reldsl.methods.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::reldsl.RelWarning")

CASES = Path(__file__).parents[2] / "cases"
SOLVERS = runpy.run_path(str(CASES / "solver" / "solvers.py"))
EXPECTED = json.loads((CASES / "solver" / "expected.json").read_text(encoding="utf-8"))
BY_FORM = ["response_surface", "tana"]
METHODS = [*BY_FORM, "mpa_fft"]
BENCH = "random x[2] ~ Normal(mean=[3.4391, 3.2866], std=0.3)\nlimit g = x[1]^2 * x[2] / 20 - 1"
QUARTIC = "random x[2] ~ Normal(10, 5)\nlimit g = x[1]^4 + 2 * x[2]^4 - 20"


def analyze(text, method, functions=None, **options):
    model = reldsl.loads(text, functions=functions or {})
    return model.analyze("g", method=method, check=False, **options).sel(target="g")


def solver_case(name, method, **options):
    function, calls = EXPECTED[name]["function"], []

    def counted(*arguments):
        calls.append(arguments)
        return SOLVERS[function](*arguments)

    text = (CASES / "solver" / f"{name}.rel").read_text(encoding="utf-8")
    result = analyze(text, method, {function: counted}, **options)
    assert result.calls == len(calls)
    return result


def hidden(function, size, method, **options):
    text = f"random x[{size}] ~ Normal(0, 1)\nexternal y = solve(x)\nlimit g = y"
    return analyze(text, method, {"solve": function}, **options)


@pytest.mark.parametrize("spread", [1, 2, 3])
def test_response_surface_check_values_in_2n_plus_2_calls_a_pass(spread):
    problem = FunctionLimitState(lambda u: (3.4391 + 0.3 * u[:, 0]) ** 2 * (3.2866 + 0.3 * u[:, 1]) / 20 - 1, 2)
    reports = []
    options = Options(runner=Runner(progress=lambda text, _: reports.append(text)))
    estimate = response_surface(problem, options, np.random.default_rng(0), spread=spread)
    assert [float(text.split()[-1]) for text in reports] == pytest.approx([2.6714, 3.0077, 3.0006], abs=1e-4)
    assert (estimate.status, problem.budget.spent) == ("ok", 3 * 6)


@pytest.mark.parametrize("spread", [1, 2, 3])
def test_response_surface_reports_its_breakdown_on_the_quartic(spread):
    result = analyze(QUARTIC, "response_surface", spread=spread)
    assert result.status == "failed" and np.isnan(result.pf)
    assert "use method auto" in result.message.item()


def test_cross_terms_see_a_product_that_squares_cannot():
    text = "random x[2] ~ Normal(0, 1)\nlimit g = 3 - x[1] * x[2]"
    assert analyze(text, "response_surface").status == "failed"
    assert analyze(text, "response_surface", terms="cross").beta == pytest.approx(6**0.5, abs=1e-4)


def test_intervening_variables_are_exact_for_a_reciprocal():
    result = analyze("random A ~ Normal(1, 0.2)\nlimit g = 2.5 - 1 / A", "response_surface", terms="intervening")
    assert result.beta == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize("fit", ["tana", "tana2"])
def test_tana_check_values(fit):
    result = analyze(QUARTIC, "tana", fit=fit)
    assert result.beta == pytest.approx(2.365454, abs=1e-5)
    assert result.design_point.values == pytest.approx([1.815783, 1.461680], abs=1e-4)
    assert result.calls == 3  # the mean, one step, and the point that the first fit gives
    assert analyze(BENCH, "tana", fit=fit).beta == pytest.approx(3, abs=2e-4)


@pytest.mark.parametrize("method", METHODS)
def test_an_origin_that_fails_gives_a_negative_index_and_no_interval(method):
    result = analyze("random R ~ Normal(10, 3)\nrandom S ~ Normal(20, 4)\nlimit g = R - S", method)
    assert result.status == "ok" and result.beta == pytest.approx(-2, abs=0.02)
    assert np.isnan(result.pf_low) and np.isnan(result.pf_high)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("gate", "pf"), [("series", 1 - ndtr(2) * ndtr(2.5)), ("parallel", ndtr(-2) * ndtr(-2.5))])
def test_systems_behind_a_solver(method, gate, pf):
    text = f"""
        random x[2] ~ Normal(10, 1)
        external y[2], unused = solve(x)
        limit a fails when y[1] > 12^3
        limit b fails when y[2] > 1 / 7.5
        system g = {gate}(a, b)
    """
    result = analyze(text, method, {"solve": lambda x: ([x[0] ** 3, 1 / x[1]], 7.0)})
    assert result.status == "ok" and result.pf == pytest.approx(pf, rel=0.03)


@pytest.mark.parametrize("method", BY_FORM)
def test_variables_that_do_not_reach_the_solver_or_reach_it_together_cost_no_calls(method):
    def run(size):
        text = f"""
            random x[{size}] ~ Normal(0, 1)
            random r[{size}] ~ Normal(0, 1)
            external y = solve(sum(x) / sqrt({size}))
            limit g = 6 - y - sum(r) / sqrt({size})
        """
        return analyze(text, method, {"solve": lambda a: 2 * a})

    few, many = run(3), run(12)
    assert many.beta == pytest.approx(6 / 5**0.5, abs=1e-4)
    assert many.calls <= few.calls + 2 <= 22


@pytest.mark.parametrize("method", METHODS)
def test_one_solver_feeding_another(method):
    text = """
        random x ~ Normal(10, 1)
        external a = first(x)
        external b = second(a)
        limit g fails when b > 2 * 13^2
    """
    result = analyze(text, method, {"first": lambda x: x**2, "second": lambda a: 2 * a})
    assert result.status == "ok" and result.beta == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize(
    ("method", "options"), [*((method, {}) for method in METHODS), ("response_surface", {"terms": "intervening"})]
)
def test_a_skewed_input_keeps_its_support_and_a_first_fit_without_a_root_is_overcome(method, options):
    def solve(x):
        assert x > 0
        return np.sqrt(x)

    text = "random x ~ LogNormal(mu_log=0, sigma_log=1)\nexternal y = solve(x)\nlimit g fails when y < exp(-1)"
    assert analyze(text, method, {"solve": solve}, **options).beta == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("seed", range(2))
def test_mpa_fft_on_the_ten_bar_truss(seed):
    result = solver_case("ten_bar", "mpa_fft", seed=seed)
    assert result.status == "ok" and result.pf == pytest.approx(EXPECTED["ten_bar"]["pf"], rel=0.1)


@pytest.mark.parametrize("method", BY_FORM)
@pytest.mark.parametrize("name", ["ten_bar", "shaft", "pulse_oscillator"])
def test_form_on_a_fit_is_near_on_smooth_solvers(name, method):
    result = solver_case(name, method)
    assert result.status == "ok" and result.pf == pytest.approx(EXPECTED[name]["pf"], rel=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_failure_regions_that_a_solver_hides_are_not_passed_as_ok(method):
    assert solver_case("four_branch", method).status != "ok"
    two_sided = hidden(lambda x: min(3 - x[0], 3.2 + 1.05 * x[0]) + 0.01 * x[1], 2, method)
    assert two_sided.status != "ok" or two_sided.pf == pytest.approx(ndtr(-3) + ndtr(-3.2 / 1.05), rel=0.1)


@pytest.mark.parametrize("method", BY_FORM)
def test_curvature_behind_a_solver_is_a_warning(method):
    result = hidden(lambda x: 3 - x[0] + 0.3 * (x[1:] ** 2).sum(), 5, method)
    assert result.status == "warning" and "times this pf" in result.message.item()


@pytest.mark.parametrize("method", METHODS)
def test_a_kink_at_the_design_point_is_not_passed_as_ok(method):
    assert hidden(lambda x: 4 * abs(x[1]) - x[0], 2, method).status != "ok"


def test_a_failure_region_that_the_blend_makes_up_is_not_passed_as_ok():
    def sea_state(u):
        height = 0.9 + 2.8 * (-np.log(ndtr(-u[0]))) ** (1 / 1.5)
        return 18 - height**2 / np.exp(0.1 + 1.5 * height**0.2 + (0.04 + 0.17 * np.exp(-0.22 * height)) * u[1])

    result = hidden(sea_state, 2, "mpa_fft")  # the case `hierarchical`, in standard normal space
    assert result.status != "ok" or result.pf == pytest.approx(2e-6, rel=0.2)


def test_tana_settles_on_products_of_variables():
    result = analyze((CASES / "reliability" / "cantilever.rel").read_text(encoding="utf-8"), "tana")
    assert result.status == "ok" and result.pf == pytest.approx(9.13753e-3, rel=0.1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cap", [3, 14, 30, 45])
def test_max_calls_is_kept_and_reported(method, cap):
    result = solver_case("ten_bar", method, max_calls=cap)
    assert result.calls <= cap and result.status != "ok" and "max_calls" in result.message.item()


@pytest.mark.parametrize("method", BY_FORM)
def test_an_undefined_experiment_is_named(method):
    result = analyze("random x ~ Normal(3, 1)\nlimit g = sqrt(x) - 0.01", method)
    assert result.status == "failed" and "undefined" in result.message.item()


@pytest.mark.parametrize(
    ("size", "method", "options", "words"),
    [
        (13, "mpa_fft", {}, "at most 12"),
        (41, "response_surface", {"terms": "cross"}, "at most 40"),
        (301, "tana", {}, "at most 300"),
        (2, "response_surface", {"spread": 0}, "spread must be"),
    ],
)
def test_refusals_come_before_any_call(size, method, options, words):
    with pytest.raises(reldsl.AnalysisError, match=words):
        hidden(lambda x: pytest.fail("the solver was called"), size, method, **options)
