import math

import numpy as np
import pytest
from polynomial_problem import PolynomialLimitState, equicorrelated_planes, form
from scipy import integrate, special, stats

from reldsl.execution.budget import Budget
from reldsl.methods.event import at_least, parallel, series
from reldsl.methods.form.sorm import sorm
from reldsl.methods.form.system import system_form
from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.options import Options


def run(method, problem, **own):
    return method(problem, Options(), np.random.default_rng(0), **own)


def parabolas(count, beta, k, event):
    """Independent modes `beta - y + k x**2 / 2`, and the probability of one."""
    axes = np.eye(2 * count)
    forms = [form(beta, -axes[2 * mode], k / 2 * axes[2 * mode + 1]) for mode in range(count)]
    one = integrate.quad(lambda x: stats.norm.pdf(x) * special.ndtr(-beta - k * x**2 / 2), -12, 12)[0]
    return PolynomialLimitState(forms, event), one


@pytest.mark.parametrize("method", [system_form, sorm])
def test_three_planes(method):
    found = run(method, PolynomialLimitState(equicorrelated_planes(3, 3, 0.5), series(range(3))))
    assert (found.status, found.pf) == ("ok", pytest.approx(3.819159e-3, rel=1e-6))
    assert found.design_point.beta == pytest.approx(3)
    assert math.isnan(found.low)


def test_parallel_modes_are_linearised_at_the_joint_point():
    # Circles through (3, 0) with outward normals (-0.8, -+0.6) there. Their own design points lie elsewhere.
    centres = np.array([[7.0, 3.0], [7.0, -3.0]])
    problem = PolynomialLimitState([form(c @ c - 25, -2 * c, [1, 1]) for c in centres], parallel([0, 1]))
    wedge = 2 * integrate.quad(lambda y: stats.norm.pdf(y) * special.ndtr(-3 - 0.75 * y), 0, 10)[0]
    found = run(system_form, problem)
    assert found.pf == pytest.approx(wedge, rel=1e-5)
    assert found.design_point.u == pytest.approx([3, 0], abs=1e-5)
    assert run(sorm, problem).pf == pytest.approx(wedge, rel=1e-5)


@pytest.mark.parametrize(("k", "count", "tolerance"), [(1, 3, 1e-5), (2, 2, 0.1), (2, 4, 0.1), (6, 12, 0.3)])
def test_independent_parabolas(k, count, tolerance):
    problem, one = parabolas(count, 3, 0.3, at_least(k, range(count)))
    first, second = run(system_form, problem), run(sorm, problem)
    assert first.pf == pytest.approx(stats.binom.sf(k - 1, count, special.ndtr(-3)), rel=0.01, abs=0)
    assert second.pf == pytest.approx(stats.binom.sf(k - 1, count, one), rel=tolerance, abs=0)
    assert first.design_point.beta == pytest.approx(3 * math.sqrt(k))


def test_systems_that_fail_at_the_origin():
    problem, one = parabolas(2, -2, 0.2, parallel([0, 1]))
    assert run(sorm, problem).pf == pytest.approx(one**2, rel=1e-6)
    problem, _ = parabolas(2, -6, 0.1, series([0, 1]))
    assert run(system_form, problem).beta == pytest.approx(special.ndtri(special.ndtr(-6) ** 2), rel=1e-6)


def test_every_design_point_of_a_mode_counts():
    problem = PolynomialLimitState([form(9, [0, 0], [-1, 0]), form(3, [0, -1])], series([0, 1]))
    p = special.ndtr(-3)
    assert run(system_form, problem).pf == pytest.approx(1 - (1 - 2 * p) * (1 - p), rel=1e-3)


def test_planes_that_cannot_fail_together():
    found = run(system_form, PolynomialLimitState([form(1, [1]), form(1, [-1])], parallel([0, 1])))
    assert (found.status, found.pf) == ("ok", 0)


def test_a_mode_without_a_design_point_is_named():
    problem = FunctionLimitState(
        lambda u: np.column_stack([3 - u[:, 0], np.where(u[:, 1] > 2, -1, 1)]), 2, event=series([0, 1]), mode_count=2
    )
    found = run(system_form, problem)
    assert found.status == "warning"
    assert "g[2]" in found.message


def test_a_formula_out_of_range_fails_the_system():
    found = run(sorm, parabolas(2, 3, -0.3, series([0, 1]))[0], formula="tvedt")
    assert found.status == "failed"
    assert "g[1]" in found.message


@pytest.mark.parametrize("method", [system_form, sorm])
@pytest.mark.parametrize("cap", [0, 1, 3, 5, 8, 12])
def test_max_calls_ends_with_what_it_has(method, cap):
    problem = parabolas(2, 3, 0.3, parallel([0, 1]))[0]
    found = run(method, problem.with_budget(Budget(cap=cap)))
    assert found.status != "ok"
    assert "max_calls" in found.message
