import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polynomial_problem import PolynomialLimitState, equicorrelated_planes, form
from scipy import integrate, special, stats

from reldsl.execution.budget import Budget
from reldsl.execution.runner import Runner
from reldsl.methods.event import at_least, parallel, series
from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.integration.bounds import bounds
from reldsl.methods.integration.inequalities import pairwise_bounds, simple_bounds
from reldsl.methods.options import Options

P = special.ndtr(-2.5)


def run(problem, workers=1, **own):
    return bounds(problem, Options(rtol=0.02, runner=Runner(workers)), np.random.default_rng(0), **own)


def opaque(event, count, budget=None):
    """Independent members, each of probability P, whose structure is not known."""
    return FunctionLimitState(lambda u: np.exp(2.5) - np.exp(u), count, event=event, mode_count=count, budget=budget)


def test_check_value():
    problem = PolynomialLimitState(equicorrelated_planes(3, 3, 0.5), series(range(3)))
    found, simple = run(problem), run(problem, kind="simple")
    assert (found.low, found.high, found.pf) == pytest.approx((3.804025e-3, 3.885915e-3, 3.885915e-3), rel=1e-6)
    assert (simple.low, simple.pf) == pytest.approx(special.ndtr(-3) * np.array([1, 3]))
    assert (
        simple.extras
        == found.extras
        == {
            "simple_low": simple.low,
            "simple_high": simple.high,
            "ditlevsen_low": found.low,
            "ditlevsen_high": found.high,
        }
    )
    assert problem.budget.spent == 0


def test_simple_bounds_of_a_parallel_system():
    found = run(PolynomialLimitState([form(-1, [1, 0]), form(-2, [0, 1])], parallel([0, 1])), kind="simple")
    assert (found.low, found.high) == pytest.approx((special.ndtr(1) + special.ndtr(2) - 1, special.ndtr(1)))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 10_000), st.integers(1, 5))
def test_inequalities_hold_outcome_by_outcome(seed, count):
    rng = np.random.default_rng(seed)
    outcomes = np.array(list(itertools.product([0.0, 1.0], repeat=count)))
    joint = outcomes.T * rng.dirichlet(np.full(len(outcomes), 0.1)) @ outcomes
    for k, rule in itertools.product(range(1, count + 1), (simple_bounds, pairwise_bounds)):
        lower, upper = rule(k, joint)
        for outcome in outcomes:
            pairs = np.outer(outcome, outcome)
            assert lower.at(pairs) - 1e-12 <= (outcome.sum() >= k) <= upper.at(pairs) + 1e-12


@pytest.mark.parametrize(
    ("event", "count", "exact", "slack"),
    [
        (0, 1, P, 1.1),
        (series(range(4)), 4, 1 - (1 - P) ** 4, 1.1),
        (parallel(range(2)), 2, P**2, 1.1),
        (parallel(range(3)), 3, P**3, 1.2 / P),
        (at_least(2, range(4)), 4, stats.binom.sf(1, 4, P), 1.1),
        (series([parallel([0, 1]), parallel([1, 2])]), 3, 2 * P**2 - P**3, 1.1),
    ],
)
def test_sampled_bounds_hold_the_truth(event, count, exact, slack):
    found = run(opaque(event, count))
    assert found.status == "ok"
    assert found.extras["simple_low"] <= found.low <= exact <= found.high <= found.extras["simple_high"]
    assert found.high < slack * exact


def test_curved_modes_are_bounded_and_not_their_planes():
    along, across = np.array([1, 1]) / np.sqrt(2), np.array([1, -1])
    forms = [form(3, side * along, 0.1 * np.outer(across, across)) for side in (1, -1)]
    forms += [form(7 / np.sqrt(2), side * across) for side in (1, -1)]
    found = run(PolynomialLimitState(forms, series(range(4))))
    assert found.status == "ok"
    between = integrate.quad(lambda t: stats.norm.pdf(t) * special.ndtr(-3 - 0.2 * t**2), -3.5, 3.5)[0]
    exact = 2 * between + 2 * special.ndtr(-3.5)
    assert 0.98 * exact < found.low <= exact <= found.high < 1.02 * exact


def test_workers_change_no_number():
    assert run(opaque(series(range(3)), 3)) == run(opaque(series(range(3)), 3), workers=2)


def test_undefined_margins_are_reported():
    found = run(FunctionLimitState(lambda u: np.sqrt(3 - u[:, 0]) - 0.5, 1))
    assert found.status == "warning"
    assert "undefined" in found.message
    assert found.low <= special.ndtr(-2.75) - special.ndtr(-3) < special.ndtr(-2.75) <= found.high


@pytest.mark.parametrize("cap", [0, 1, 30, 500])
def test_max_calls_widens_the_bounds_and_warns(cap):
    found = run(opaque(series(range(2)), 2, Budget(cap=cap)))
    assert found.status == "warning"
    assert found.low <= 2 * P - P**2 <= found.high
