"""`cap`, `eod` and `auto` on models with a solver."""

import numpy as np
import pytest
from methods.rbdo.behind_solver import behind_solver, chain, tapered_beam
from scipy import special

import reldsl

# Youn and Choi (2004). The FORM optimum is (3.4391, 3.2866), and the one of exact probability (3.4539, 3.2750).
BENCH = """
design d[2] in [0.1, 10] start 5
random x[2] ~ Normal(mean=d, std=0.3)
limit g1 = x[1]^2 * x[2] / 20 - 1
limit g2 = (x[1] + x[2] - 5)^2 / 30 + (x[1] - x[2] - 12)^2 / 120 - 1
limit g3 = 80 / (x[1]^2 + 8 * x[2] + 5) - 1
minimize d[1] + d[2]
require beta(g1, g2, g3) >= 3
"""
BAR = """
design area in [{low}, {high}] start {start}
random force ~ LogNormal(mu_log=5, sigma_log=0.2)
random strength ~ LogNormal(mu_log=3, sigma_log=0.1)
external stress, mass = bar(area, force)
limit g = strength - stress
minimize {objective}
require beta(g) >= 3
"""
BAR_AREA = np.exp(2 + 3 * np.hypot(0.2, 0.1))
LOCAL = ["cap", "eod"]


def bar(low=1, high=100, start=30, objective="area", more=""):
    text = BAR.format(low=low, high=high, start=start, objective=objective) + more

    def solve(area, force):
        assert low <= area <= high
        return force / area, area**2

    return reldsl.loads(text, functions={"bar": solve})


@pytest.mark.parametrize(
    ("options", "most_calls"),
    [({"method": "cap"}, 39), ({"method": "cap", "surrogate": "power"}, 48), ({"method": "eod"}, 20)],
)
def test_the_form_optimum_in_few_calls(options, most_calls):
    calls = []
    result = behind_solver(BENCH, calls).optimize(**options)
    assert result.optimum.values == pytest.approx([3.4391, 3.2866], abs=2e-3)
    assert result.calls == len(calls) <= most_calls
    assert result.status == "ok"
    assert result.objective_history.values[[0, -1]] == pytest.approx([10, result.objective.item()])


def test_a_shared_point_is_biased_and_reports_the_indices_that_its_check_found():
    result = behind_solver(BENCH).optimize(method="cap", points="shared")
    assert result.optimum.values == pytest.approx([3.4397, 3.3194], abs=5e-3)
    assert result.beta.values[:2] == pytest.approx([3.046, 3.102], abs=0.02)


@pytest.mark.parametrize("method", LOCAL)
def test_a_formula_model(method):
    result = reldsl.loads(BENCH).optimize(method=method, verify=False)
    assert result.objective.item() == pytest.approx(3.4391 + 3.2866, rel=1e-3)


@pytest.mark.parametrize(
    ("method", "start"), [("cap", 1e-2), ("cap", 1e5), *(("eod", start) for start in (4e3, 7e3, 1e4, 2e4))]
)
def test_a_start_that_is_orders_of_magnitude_off(method, start):
    result = bar(1e-3, 1e6, start).optimize(method=method)
    assert result.optimum.item() == pytest.approx(BAR_AREA, rel=3e-3)


@pytest.mark.parametrize("method", [*LOCAL, "auto"])
def test_an_objective_and_a_requirement_that_the_solver_computes(method):
    result = bar(objective="mass", more="require mass >= 400").optimize(method=method)
    assert result.status == "ok"
    assert (result.optimum.item(), result.objective.item()) == pytest.approx((20, 400), rel=2e-3)


@pytest.mark.parametrize("method", [*LOCAL, "auto"])
def test_an_impossible_problem(method):
    with pytest.warns(reldsl.RelWarning, match="meets g"):
        result = bar(high=10, start=5).optimize(method=method)
    assert (result.status.item(), result.optimum.item()) == ("infeasible", pytest.approx(10))


@pytest.mark.parametrize("method", [*LOCAL, "auto"])
@pytest.mark.parametrize("most", [1, 8])
def test_max_calls(method, most):
    calls = []
    with pytest.warns(reldsl.RelWarning, match="max_calls"):
        result = behind_solver(BENCH, calls).optimize(method=method, max_calls=most)
    assert result.calls == len(calls) <= most


@pytest.mark.parametrize("method", LOCAL)
@pytest.mark.parametrize(
    "model",
    [
        bar(objective="area + 1000 * pf(g)"),
        bar(more="limit h = 20 - stress\nsystem s = series(g, h)\nrequire beta(s) >= 3"),
    ],
)
def test_a_refusal_names_a_method(method, model):
    with pytest.raises(reldsl.AnalysisError, match="use method auto"):
        model.optimize(method=method)


def test_many_limits_cost_about_the_calls_of_a_few():
    few, many = (tapered_beam(nodes).optimize(method="cap") for nodes in (10, 400))
    assert many.beta.min() == pytest.approx(3, abs=0.01)
    assert many.calls <= 2 * few.calls


def test_screening_saves_calls_and_keeps_the_optimum():
    plain, screened = (chain(8).optimize(method="cap", screening=share) for share in (0, 0.05))
    assert screened.objective.item() == pytest.approx(plain.objective.item(), rel=1e-3)
    assert screened.calls < 0.7 * plain.calls


def test_auto_reaches_the_optimum_of_exact_probability():
    calls = []
    result = behind_solver(BENCH, calls).optimize()
    assert result.optimum.values == pytest.approx([3.4539, 3.2750], abs=5e-3)
    assert result.status == "ok"
    assert result.calls == len(calls) <= 30


def test_auto_with_pf_in_the_objective():
    areas = np.linspace(BAR_AREA, 30, 20_000)
    costs = areas + 1e5 * special.ndtr((2 - np.log(areas)) / np.hypot(0.2, 0.1))
    assert bar(objective="area + 1e5 * pf(g)").optimize().objective.item() == pytest.approx(costs.min(), rel=5e-3)


@pytest.mark.parametrize("method", ["cap", "auto"])
def test_the_worst_case_of_an_interval(method):
    model = bar(more="interval wear in [1, 1.2]\nlimit worn = strength - wear * stress\nrequire beta(worn) >= 3")
    assert model.optimize(method=method).optimum.item() == pytest.approx(1.2 * BAR_AREA, rel=5e-3)


def test_only_modes_that_read_a_solver_get_experiments():
    text = """
        design d in [1, 10] start 5
        random x ~ Normal(mean=d, std=0.3)
        random far ~ Normal(0, 1)
        external y = solve(x)
        limit by_solver = y - 2
        limit by_formula = d - 1.5 + 0.5 * far
        minimize d
        require beta(by_solver, by_formula) >= 3
    """
    seen = []
    result = reldsl.loads(text, functions={"solve": lambda x: seen.append(float(x)) or x}).optimize(method="cap")
    # The formula binds at d = 3, and its design point leaves x at its mean. The solver's own lies at x = 2.1.
    assert result.optimum.item() == pytest.approx(3, rel=1e-4)
    assert seen[-1] == pytest.approx(2.1, abs=0.05)
