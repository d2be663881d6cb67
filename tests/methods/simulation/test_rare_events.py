"""Subset simulation, directional sampling and line sampling, against closed forms."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from reldsl.errors import UsageError
from reldsl.execution.budget import Budget
from reldsl.execution.runner import Runner
from reldsl.methods.event import at_least, parallel, series
from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.chains import Kernel, Population
from reldsl.methods.sampling.subset_run import run_levels
from reldsl.methods.simulation.directional import directional
from reldsl.methods.simulation.line import line
from reldsl.methods.simulation.subset import subset

tail = stats.norm.sf
every_method = pytest.mark.parametrize("method", [subset, directional, line])


def run(method, problem, *, cap=None, seed=0, **options):
    problem = problem.with_budget(Budget(cap))
    return method(problem, Options(**{"rtol": 0.1, **options}), np.random.default_rng(seed)), problem.budget.spent


def assert_right(estimate, truth):
    """Within twice the 95 % interval, which a sound method misses once in ten thousand runs."""
    assert estimate.status == "ok", estimate.message
    assert 2 * estimate.low - estimate.pf <= truth <= 2 * estimate.high - estimate.pf
    assert estimate.high - estimate.low <= 0.201 * estimate.pf


def plane(beta, dimension):
    slope = -1 / np.sqrt(dimension)
    return FunctionLimitState(lambda u: beta + slope * u.sum(axis=1), dimension, gradient=lambda u, _: slope + 0 * u)


def axes_system(betas, event, units=1.0):
    return FunctionLimitState(lambda u: (np.array(betas) - u) * units, len(betas), event=event, mode_count=len(betas))


def solver(problem):
    problem.spares_points, problem.budget = True, Budget(guard=10_000)
    return problem


KNOWN = {
    "plane": (plane(3.5, 3), tail(3.5)),
    "origin fails": (plane(-1, 2), tail(-1)),
    "one variable, two tails": (FunctionLimitState(lambda u: 9 - u[:, 0] ** 2, 1), 2 * tail(3)),
    "plateau": (FunctionLimitState(lambda u: np.minimum(1, 3.5 - u[:, 0]), 1), tail(3.5)),
    "stairs": (FunctionLimitState(lambda u: np.ceil(3.5 - u[:, 0]), 2), tail(3.5)),
    "pass or fail": (FunctionLimitState(lambda u: np.where(u.sum(axis=1) > 4, -1.0, 1.0), 2), tail(4 / np.sqrt(2))),
    "island": (FunctionLimitState(lambda u: ((u - [3, 0]) ** 2).sum(axis=1) - 0.25, 2), stats.ncx2.cdf(0.25, 2, 9)),
    "thin slab": (FunctionLimitState(lambda u: np.abs(u[:, 0] - 3) - 0.01, 2), tail(2.99) - tail(3.01)),
    "unlike units": (axes_system([5, 4], series([0, 1]), [1e-6, 1e6]), tail(5) + tail(4)),
    "overlapping modes": (axes_system([1, 1, 1], series(range(3))), 1 - tail(-1) ** 3),
    "parallel": (axes_system([2.5, 2], parallel([0, 1]), [1, 1e4]), tail(2.5) * tail(2)),
    "two of four": (axes_system([2] * 4, at_least(2, range(4))), stats.binom.sf(1, 4, tail(2))),
    "nested": (
        axes_system([3.3, 2, 2], series([0, parallel([1, 2])])),
        1 - tail(-3.3) * (1 - tail(2) ** 2),
    ),
    "a mode that is flat until it fails": (
        FunctionLimitState(
            lambda u: np.column_stack([1 - np.exp(8 * (u[:, 0] - 4)), 4.5 - u[:, 1]]),
            2,
            event=series([0, 1]),
            mode_count=2,
        ),
        tail(4) + tail(4.5),
    ),
}


@every_method
@pytest.mark.parametrize("name", KNOWN)
def test_known_probability(method, name):
    problem, truth = KNOWN[name]
    assert_right(run(method, problem)[0], truth)


@every_method
@settings(derandomize=True, deadline=None, max_examples=5)
@given(st.integers(1, 3), st.floats(0.5, 2), st.floats(-8, 8))
def test_voting_systems_in_any_units(method, k, beta, exponent):
    problem = axes_system([beta] * 3, at_least(k, range(3)), [1, 10**exponent, 10**-exponent])
    assert_right(run(method, problem)[0], stats.binom.sf(k - 1, 3, tail(beta)))


@pytest.mark.parametrize("method", [subset, line])
def test_many_variables(method):
    estimate, calls = run(method, plane(4, 150))
    assert_right(estimate, tail(4))
    assert calls < 200_000


@pytest.mark.parametrize(
    ("method", "problem", "truth"),
    [
        (line, plane(12, 5), tail(12)),
        (directional, FunctionLimitState(lambda u: 200 - (u**2).sum(axis=1), 10), stats.chi2.sf(200, 10)),
        (directional, FunctionLimitState(lambda u: (u**2).sum(axis=1) - 0.1, 10), stats.chi2.cdf(0.1, 10)),
    ],
)
def test_lines_that_all_score_alike_are_exact_in_the_far_tail(method, problem, truth):
    estimate, _ = run(method, problem)
    assert estimate.pf == pytest.approx(truth, rel=1e-4, abs=0)
    assert_right(estimate, truth)


def test_the_subset_interval_counts_the_correlation_of_the_chains():
    problem = FunctionLimitState(lambda u: 22 - (u**2).sum(axis=1), 5)
    runs = [run(subset, problem, seed=seed, samples=6000)[0] for seed in range(60)]
    errors = [np.log(r.pf / stats.chi2.sf(22, 5)) / np.log(r.high / r.pf) * 1.96 for r in runs]
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.3


def test_a_move_with_several_axes_keeps_the_normal_law():
    rng, margin = np.random.default_rng(0), lambda u: 1 - u.max(axis=1)
    kernel = Kernel(0.0, 0.5, np.eye(2), np.array([0.0, 1.2]), axial=0.9)
    points = Population.drawn(margin, 2, rng, 100_000).below(0)
    for _ in range(10):
        points = kernel.move(margin, points, rng)[0]
    failing = 1 - tail(-1) ** 2
    assert (points.u > 1).mean(axis=0) == pytest.approx(tail(1) / failing, abs=0.012)
    assert (points.u > 1).all(axis=1).mean() == pytest.approx(tail(1) ** 2 / failing, abs=0.007)


def test_an_exploring_run_returns_failures_and_a_rough_probability():
    found = run_levels(plane(4, 20).margin, 20, np.random.default_rng(0), 2000)
    assert found.reached
    assert (plane(4, 20).margin(found.failures) <= 0).all()
    assert abs(np.log(found.pf / tail(4))) < 4 * found.relative_error < 1.5


def test_an_exploring_run_ends_on_a_flat_margin():
    found = run_levels(lambda u: np.ones(len(u)), 3, np.random.default_rng(0), 100)
    assert (found.reached, found.stalled, found.failures.shape) == (False, True, (0, 3))


@every_method
def test_an_impossible_failure_gives_a_bound_and_a_warning(method):
    estimate, _ = run(method, FunctionLimitState(lambda u: 2 + np.tanh(u[:, 0]), 2), cap=100_000)
    assert (estimate.status, estimate.pf) == ("warning", 0)
    assert 0 < estimate.high < 0.01
    assert "pf is below" in estimate.message


def test_subset_warns_of_a_mode_that_its_levels_miss():
    estimate, _ = run(subset, FunctionLimitState(lambda u: np.minimum(6 - u[:, 0], 1e6 * (5.5 - u[:, 1])), 2), rtol=0.2)
    assert estimate.status == "warning"
    assert "miss part of the failure region" in estimate.message


def test_directional_warns_where_rare_directions_carry_everything():
    estimate, _ = run(directional, plane(5, 60), samples=500)
    assert estimate.status == "warning"
    assert "too rare" in estimate.message


def test_line_warns_of_a_region_off_its_direction():
    problem = FunctionLimitState(lambda u: np.where(u[:, 1] > 4, -1.0, 4 - u[:, 0]), 2)
    estimate, _ = run(line, problem, samples=400)
    assert estimate.status == "warning"
    assert estimate.high > 1.5 * tail(4)


def test_line_warns_of_a_region_thinner_than_its_scan():
    problem = FunctionLimitState(lambda u: np.where(np.abs(u[:, 0] - 1) < 0.005, -1.0, 3 - u[:, 0]), 1)
    estimate, _ = run(line, problem)
    assert estimate.status == "warning"
    assert "thin regions" in estimate.message


@every_method
def test_undefined_margins_are_counted_and_span_the_interval(method):
    estimate, _ = run(method, FunctionLimitState(lambda u: 2 - u[:, 0] + 0 * np.sqrt(u[:, 0] + 2), 2))
    assert estimate.status == "warning"
    assert "undefined" in estimate.message
    assert estimate.extras["undefined"] > 0
    assert estimate.pf == pytest.approx(2 * tail(2), rel=0.2)
    assert estimate.low < 1.1 * tail(2)


@every_method
@pytest.mark.parametrize("cap", [50, 400, 3000])
def test_max_calls_ends_the_run_with_a_warning(method, cap):
    problem = FunctionLimitState(lambda u: 3 - u[:, 0] * u[:, 1], 2)
    estimate, calls = run(method, problem, cap=cap, rtol=0.01)
    assert calls <= cap
    assert estimate.status == "warning"


@every_method
def test_workers_change_no_number(method):
    problem = KNOWN["two of four"][0]
    (alone, calls), (shared, same) = (run(method, problem, samples=40_000, runner=Runner(n)) for n in (1, 3))
    assert (alone.pf, alone.low, alone.history, calls) == (shared.pf, shared.low, shared.history, same)


@every_method
def test_the_design_point_and_the_history_are_returned(method):
    estimate, calls = run(method, plane(3, 4))
    assert estimate.design_point.u == pytest.approx([1.5] * 4)
    assert estimate.history[-1][:2] == (calls, estimate.pf)


def test_line_is_frugal_with_a_solver():
    problem = solver(plane(4, 6))
    assert_right(line(problem, Options(rtol=0.05), np.random.default_rng(0)), tail(4))
    assert problem.budget.spent < 1000


@pytest.mark.parametrize("method", [subset, directional])
def test_a_long_solver_run_is_refused_early(method):
    problem = solver(plane(5, 12))
    with pytest.raises(UsageError, match="solver calls"):
        method(problem, Options(rtol=0.05), np.random.default_rng(0))
    assert problem.budget.spent < 1000


@pytest.mark.parametrize("level_probability", [0.02, 0.3, 0.5])
def test_other_level_probabilities(level_probability):
    assert_right(run(partial(subset, level_probability=level_probability), plane(4, 3))[0], tail(4))


@pytest.mark.parametrize("level_probability", [0, 1, -0.1, float("nan")])
def test_a_level_probability_out_of_range_is_refused(level_probability):
    with pytest.raises(UsageError, match="level_probability"):
        run(partial(subset, level_probability=level_probability), plane(3, 2))
