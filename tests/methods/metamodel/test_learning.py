"""The learner on plain functions, where the modes stand in for a solver's outputs."""

import numpy as np
import pytest
from scipy import special

from reldsl.execution.budget import Budget
from reldsl.execution.runner import Runner
from reldsl.methods.event import parallel, series
from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.limit_state import NotApplicable
from reldsl.methods.metamodel.kriging import kriging
from reldsl.methods.metamodel.limit_state_surrogate import LimitStateSurrogate
from reldsl.methods.metamodel.solver_model import farthest_first
from reldsl.methods.options import Options


def tail(beta):
    return float(special.ndtr(-beta))


def run(problem, seed=0, workers=1, **own):
    return kriging(problem, Options(rtol=0.05, runner=Runner(workers)), np.random.default_rng(seed), **own)


def assert_holds(estimate, truth):
    assert estimate.status == "ok", estimate.message
    assert estimate.pf == pytest.approx(truth, rel=0.05)
    assert 0 < estimate.high - estimate.low <= 0.1 * estimate.pf


def curved(u):
    """Fails where u1 + u2 > 3 sqrt(2), whatever the third variable."""
    return (np.exp(0.9) - np.exp(0.3 * (u[:, 0] + u[:, 1]) / np.sqrt(2))) * (2 + np.sin(u[:, 2] / 3))


class Shifted(FunctionLimitState):
    """Fails where u1 is above the one parameter."""

    parameters = np.array([3.0])

    def __init__(self):
        super().__init__(lambda u: u[:, 0], 2)

    def modes(self, u):
        return np.sinh((self.parameters.reshape(-1, 1) - super().modes(u)) / 3)


def test_it_gives_pf_the_design_point_and_a_history():
    problem = FunctionLimitState(curved, 3)
    estimate = run(problem)
    assert_holds(estimate, tail(3))
    assert estimate.design_point.u == pytest.approx([3 / np.sqrt(2), 3 / np.sqrt(2), 0], abs=0.1)
    assert estimate.history[-1] == (problem.budget.spent, estimate.pf, estimate.low, estimate.high)
    assert [row[0] for row in estimate.history] == sorted(row[0] for row in estimate.history)
    assert problem.budget.spent < 50


@pytest.mark.parametrize("beta", [-1.5, 0.5, 5.612])
def test_likely_and_very_rare_failures(beta):
    assert_holds(run(FunctionLimitState(lambda u: np.sinh((beta - u.sum(axis=1) / 2) / 4), 4)), tail(beta))


@pytest.mark.parametrize(
    ("gate", "truth"), [(series, 1 - (1 - tail(2)) * (1 - tail(2.5))), (parallel, tail(2) * tail(2.5))]
)
def test_systems(gate, truth):
    problem = FunctionLimitState(lambda u: np.exp([1.0, 1.25]) - np.exp(u / 2), 2, event=gate([0, 1]), mode_count=2)
    assert_holds(run(problem), truth)


@pytest.mark.parametrize("seed", range(3))
def test_a_steep_mode_hidden_behind_one_output_is_found(seed):
    problem = FunctionLimitState(lambda u: np.minimum(5 - u[:, 0], 10 * (3 - u[:, 1])), 2)
    assert_holds(run(problem, seed), tail(3) + tail(5))


def test_a_batch_is_one_block_of_calls_and_workers_change_nothing():
    sizes = []

    def recorded(u):
        sizes.append(len(u))
        return curved(u)

    estimate = run(FunctionLimitState(recorded, 3), batch=4)
    assert_holds(estimate, tail(3))
    assert np.median(sizes[1:]) == 4
    assert run(FunctionLimitState(curved, 3), workers=2, batch=4).history == estimate.history


@pytest.mark.parametrize(("cap", "status"), [(2, "failed"), (4, "warning"), (9, "warning")])
def test_max_calls_ends_the_run_with_what_it_has(cap, status):
    problem = FunctionLimitState(curved, 3, budget=Budget(cap))
    estimate = run(problem)
    assert (estimate.status, "max_calls" in estimate.message) == (status, True)
    assert problem.budget.spent <= cap
    assert status == "failed" or estimate.low <= tail(3) <= estimate.high


def test_no_failure_found_is_never_a_confident_zero():
    estimate = run(FunctionLimitState(lambda u: 1 + (u**2).sum(axis=1), 2))
    assert (estimate.pf, estimate.high, estimate.status) == (0, 1, "warning")
    assert "cannot prove" in estimate.message


def test_a_noisy_solver_is_given_up_with_a_warning():
    problem = FunctionLimitState(lambda u: 2 - u[:, 0] + 0.4 * np.sin(1e6 * u[:, 0]), 1)
    estimate = run(problem)
    assert (estimate.status, "noise" in estimate.message) == ("warning", True)
    assert problem.budget.spent < 150


def test_a_pass_or_fail_output_is_never_ok():
    estimate = run(FunctionLimitState(lambda u: np.sign(2 - u[:, 0]), 1, budget=Budget(25)))
    assert (estimate.status, "jumps" in estimate.message) == ("warning", True)


def test_an_undefined_margin_and_a_wrong_batch_are_refused():
    with pytest.raises(NotApplicable, match="finite margins"):
        run(FunctionLimitState(lambda u: np.sqrt(1 + u[:, 0]) - 0.1, 1))
    with pytest.raises(NotApplicable, match="at least 1"):
        run(FunctionLimitState(curved, 3), batch=0)


def test_one_surrogate_serves_many_parameter_values_and_keeps_its_points():
    problem, betas = Shifted(), np.linspace(2, 4, 5)
    surrogate = LimitStateSurrogate(problem, np.random.default_rng(0))
    found = surrogate.refine(0.04, list(betas[:, None]))
    assert not any(accuracy.shortfall for accuracy in found)
    assert [accuracy.pf for accuracy in found] == pytest.approx(special.ndtr(-betas), rel=0.2)
    before = problem.budget.spent
    surrogate.refine(0.04, [np.array([3.25])], explore=False)
    assert problem.budget.spent == before < 60
    assert surrogate.cheap.with_parameters([3.25]).margin(np.array([[3.25, 0]])) == pytest.approx(0, abs=0.005)


def test_a_chosen_point_is_learned_once():
    problem = Shifted()
    surrogate, u = LimitStateSurrogate(problem, np.random.default_rng(0)), np.array([[6.0, 1.0]])
    surrogate.start([problem.parameters])
    before = problem.budget.spent
    for _ in range(2):
        surrogate.learn_at(u, np.array([1.0]))
    assert problem.budget.spent == before + 1
    assert surrogate.cheap.with_parameters([1.0]).margin(u) == pytest.approx(np.sinh(-5 / 3), abs=1e-3)


def test_farthest_first_skips_points_near_those_taken():
    candidates = np.array([[0.1], [4.0], [2.0], [3.9]])
    assert farthest_first(candidates, np.zeros((1, 1)), 4, least_gap=0.5) == [1, 2]
