"""What `optimize` says when it cannot, may not or need not do everything."""

import math

import numpy as np
import pytest

import reldsl

pytestmark = pytest.mark.filterwarnings("ignore::reldsl.RelWarning")

METHODS = ["auto", "deterministic", "ria", "pma", "sora", "sla", "rds", "slp", "rssl"]
VARIABLES = "const wanted = 3\ndesign d in [1, 20]\nrandom R ~ Normal(d, 1)\nrandom S ~ Normal(5, 1)\n"
CURVED = VARIABLES + "limit g = R^3 - S^3\nminimize d\nrequire beta(g) >= wanted\n"
SOLVED = VARIABLES + "external gap, cost = f(R, S)\nlimit g = gap\nminimize cost\nrequire beta(g) >= wanted\n"


def optimum(beta):
    return 5 + beta * math.sqrt(2)


@pytest.mark.parametrize("method", ["auto", "sora", "ria"])
def test_an_impossible_requirement_is_named_and_the_others_are_met(method):
    text = VARIABLES + "design e in [0, 20]\nlimit g = R - S - 12\nlimit h = e - S\nminimize d + e\n"
    result = reldsl.loads(text + "require beta(g, h) >= 3").optimize(method=method)
    assert result.status.item() == "infeasible"
    assert "meets g;" in result.message.item()
    assert float(result.optimum[0]) == 20
    assert float(result.verified_beta[0]) == pytest.approx(3 / math.sqrt(2))
    assert list(result.verdict.values) == ["fails", "holds"]


def test_deterministic_requirements_in_conflict():
    result = reldsl.loads("design d in [0, 9]\nminimize d\nrequire d >= 6\nrequire d <= 4").optimize()
    assert result.status.item() == "infeasible"
    assert "d >= 6" in result.message.item()
    assert 4 <= float(result.optimum[0]) <= 6


def test_an_objective_with_no_least_value_is_a_warning():
    result = reldsl.loads("design a in [0, inf] start 1\nmaximize a").optimize()
    assert result.status.item() == "warning"
    assert "no least value" in result.message.item()


@pytest.mark.parametrize("method", ["auto", "deterministic", "sora"])
def test_an_objective_that_is_never_defined_fails(method):
    result = reldsl.loads(CURVED.replace("minimize d", "minimize sqrt(-d)")).optimize(method=method)
    assert result.status.item() == "failed"
    assert np.isnan(result.optimum).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cap", [9, 400])
def test_max_calls_is_kept_and_never_hides_behind_ok(method, cap):
    result = reldsl.loads(CURVED).optimize(method=method, max_calls=cap)
    assert int(result.calls) <= cap
    assert result.status.item() in ("ok", "warning")
    if result.status.item() == "ok":
        assert float(result.objective) == pytest.approx(optimum(3), rel=0.02)


@pytest.mark.parametrize("method", ["ria", "pma", "sora", "sla", "rds", "slp", "rssl"])
def test_a_solver_in_the_limit_and_the_objective(method):
    points = []

    def f(r, s):
        points.append((r, s))
        return r - s, 2 * r

    result = reldsl.loads(SOLVED, functions={"f": f}).optimize(method=method)
    assert result.status.item() == "ok"
    assert float(result.objective) == pytest.approx(2 * optimum(3), rel=1e-4)
    assert int(result.calls) == len(points) < 300
    assert "verified_beta" not in result


def test_verifying_a_solver_counts_its_calls():
    points = []
    model = reldsl.loads(SOLVED, functions={"f": lambda r, s: points.append(r) or (r - s, 2 * r)})
    result = model.optimize(method="sora", verify=True)
    assert float(result.verified_beta[0]) == pytest.approx(3, abs=0.02)
    assert len(points) == int(result.calls) > int(result.verification_calls) > 0


def test_a_sweep_starts_each_point_from_the_last():
    betas = [2, 3, 4]
    result = reldsl.loads(CURVED).optimize(method="sora", sweep={"wanted": betas}, verify=False)
    np.testing.assert_allclose(result.objective, optimum(np.array(betas)), rtol=1e-5)
    np.testing.assert_array_equal(result.design_history.isel(iteration=0)[1:], result.optimum[:-1])


def test_the_result_repeats_for_any_workers_and_can_be_stored(tmp_path):
    texts = []
    model = reldsl.loads(CURVED)
    one, two = model.optimize(workers=1, progress=lambda text, _: texts.append(text)), model.optimize(workers=2)
    assert one.equals(two)
    assert {"auto: analysing g", "verifying g"} <= set(texts)
    one.to_netcdf(tmp_path / "optimum.nc")


def test_a_result_with_no_target_can_be_stored(tmp_path):
    reldsl.loads("design d in [0, 9]\nminimize d").optimize().to_netcdf(tmp_path / "optimum.nc")
    assert (tmp_path / "optimum.nc").stat().st_size


@pytest.mark.parametrize(
    ("text", "method"),
    [
        (VARIABLES + "limit g = R - S\nminimize d + pf(g)", "deterministic"),
        ("design d in [0, 99]\nrandom x[60] ~ Normal(0, 1)\nlimit g = d - sum(x)\nminimize d + pf(g)", "rssl"),
    ],
)
def test_a_refusal_names_a_method_that_can(text, method):
    with pytest.raises(reldsl.AnalysisError, match="use method auto"):
        reldsl.loads(text).optimize(method=method)
