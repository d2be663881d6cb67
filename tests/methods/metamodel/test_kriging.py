"""Kriging of solver models, through the public interface."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from cases.solver import solvers
from scipy import integrate, special

import reldsl
from reldsl.api import bound_model
from reldsl.compile.targets import compile_targets
from reldsl.methods.metamodel.kriging import surrogate_estimate
from reldsl.methods.metamodel.limit_state_surrogate import LimitStateSurrogate
from reldsl.methods.options import Options
from reldsl.plans.run import Run, SolverAccess
from reldsl.plans.settings import Settings

CASES = Path(__file__).parents[2] / "cases" / "solver"
EXPECTED = json.loads((CASES / "expected.json").read_text(encoding="utf-8"))


class Counted:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, *arguments):
        self.points.append(tuple(np.hstack(arguments)))
        return self.function(*arguments)


def analyze(text, functions, **options):
    return reldsl.loads(text, functions=functions).analyze("g", method="kriging", **options).sel(target="g")


def assert_holds(result, truth):
    assert result.status == "ok", result.message.item()
    assert float(result.pf) == pytest.approx(truth, rel=0.05)
    assert 0 < result.pf_high - result.pf_low <= 0.1 * result.pf


@pytest.mark.parametrize("name", ["four_branch", "pulse_oscillator", "shaft", "ten_bar"])
def test_the_solver_cases_are_met_within_their_calls(name):
    expected = EXPECTED[name]
    solver = Counted(getattr(solvers, expected["function"]))
    result = reldsl.load(CASES / f"{name}.rel", functions={expected["function"]: solver}).analyze("g").sel(target="g")
    assert_holds(result, expected["pf"])
    assert result["method"] == "kriging"
    assert result.calls == len(solver.points) == len(set(solver.points)) <= expected["calls"]


def test_one_surrogate_serves_every_level_of_a_fuzzy_load():
    text = (CASES / "ten_bar.rel").read_text(encoding="utf-8")
    text = text.replace("const load = 44482", "fuzzy load ~ Triangular(38000, 44482, 50000)")
    solver = Counted(solvers.ten_bar)
    model = bound_model(reldsl.loads(text))
    loads = [np.array([load]) for load in (38000, 50000, 41000, 47000, 44482.0)]
    with Run(Settings(), SolverAccess({"ten_bar": solver}, False)) as run:
        surrogate = LimitStateSurrogate(run.bind(compile_targets(model, ["g"], ["load"])), np.random.default_rng(0))
        found = surrogate.refine(0.04, loads)
    assert not any(accuracy.shortfall for accuracy in found)
    assert len(solver.points) <= 100
    cheap = surrogate.cheap.with_parameters(loads[-1])
    peak = surrogate_estimate(cheap, found[-1], Options(rtol=0.05), np.random.default_rng(0))
    assert peak.pf == pytest.approx(EXPECTED["ten_bar"]["pf"], rel=0.05)


def test_one_solver_feeds_another():
    # The logarithm of the margin's ratio is normal, with variance 0.2^2 + 0.2^2 + 0.1^2.
    text = """
        random load ~ LogNormal(mu_log=0, sigma_log=0.2)
        random size ~ LogNormal(mu_log=0, sigma_log=0.1)
        random strength ~ LogNormal(mu_log=0.9, sigma_log=0.1)
        external force = frame(load)
        external stress = joint(force, size)
        limit g fails when stress > strength
    """
    frame, joint = Counted(lambda load: 5 * load + 2), Counted(lambda force, size: (force - 2) / (5 * size**2))
    result = analyze(text, {"frame": frame, "joint": joint})
    assert_holds(result, special.ndtr(-3))
    assert result.calls == len(frame.points) + len(joint.points) < 60


def test_two_solvers_in_a_parallel_system():
    text = """
        random x[2] ~ Normal(0, 1)
        external a = first(x[1])
        external b = second(x[2])
        limit one fails when a > exp(1)
        limit two fails when b > 10
        system g = parallel(one, two)
    """
    result = analyze(text, {"first": lambda x: math.exp(x / 3), "second": lambda x: x**3 + x})
    assert_holds(result, special.ndtr(-3) * special.ndtr(-2))


def test_failure_with_a_probability():
    text = """
        random x[2] ~ Normal(0, 1)
        external stress = solve(x)
        limit g fails with probability 1 - exp(-(stress / 2)^12)
    """
    result = analyze(text, {"solve": lambda x: math.exp(0.06 * x[0] - 0.08 * x[1])})
    total, _ = integrate.quad(lambda t: -math.expm1(-((math.exp(0.1 * t) / 2) ** 12)) * math.exp(-t * t / 2), -9, 12)
    assert_holds(result, total / math.sqrt(2 * math.pi))


def test_variables_outside_the_solver_cost_no_calls():
    text = """
        random x[30] ~ Normal(0, 1)
        external y = solve(sum(x[1..15]))
        limit g fails when 8 * log(y) + sum(x[16..30]) > 4 * sqrt(30)
    """
    result = analyze(text, {"solve": lambda total: math.exp(total / 8)})
    assert_holds(result, special.ndtr(-4))
    assert result.calls < 15


def test_a_later_target_reuses_the_calls_of_an_earlier_one():
    text = """
        random x[3] ~ Normal(0, 1)
        external y = solve(x)
        limit first fails when y > 3
        limit g fails when y > 3.1
    """
    alone, both = (Counted(lambda x: x[0] + np.sin(x[1] / 2) * x[2] / 3) for _ in range(2))
    analyze(text, {"solve": alone})
    result = reldsl.loads(text, functions={"solve": both}).analyze(["first", "g"], method="kriging")
    assert (result.status == "ok").all()
    assert result.calls.sel(target="g") < len(alone.points) / 2


def test_an_output_that_never_changes_is_named():
    text = """
        random x ~ Normal(0, 1)
        external y, slip = solve(x)
        limit g fails when y + slip > 3
    """
    result = analyze(text, {"solve": lambda x: (x, 0.0)})
    assert_holds(result, special.ndtr(-3))
    assert "output 2 of solve was the same at every call" in result.message.item()
