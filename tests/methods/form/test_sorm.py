import math
from typing import get_args

import numpy as np
import pytest
from polynomial_problem import PolynomialLimitState, form
from scipy import integrate, special, stats

from reldsl.execution.budget import Budget
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.event import parallel
from reldsl.methods.form.curvature import curvatures
from reldsl.methods.form.sorm import Formula, sorm
from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.options import Options

# pf times 1000 at beta 3 with k (0.2, 0.1) and (-0.1, -0.1), and on the quartic; None where the formula is negative.
CHECKS = {
    "breitung": (0.935986, 1.928426, 2.220782),
    "hohenbichler": (0.909997, 2.009704, 2.086320),
    "tvedt": (0.900761, 1.975740, 1.973224),
    "koyluoglu_nielsen": (0.902130, 1.957269, 2.020566),
    "cai_elishakoff": (0.861287, 1.961493, None),
    "zhao_ono": (0.901377, 2.022455, 1.495326),
    "cornell_moments": (0.904986, 1.970563, None),
    "exact": (0.901870, 1.970819, 2.013842),
}


def run(problem, **own):
    return sorm(problem, Options(), np.random.default_rng(0), **own)


def paraboloid(beta, k, sign=1):
    return PolynomialLimitState([form(sign * beta, [*np.zeros(len(k)), -sign], [*(sign * np.array(k) / 2), 0])])


def quartic(budget=None):
    return FunctionLimitState(
        lambda u: (10 + 5 * u) ** 4 @ [1, 2] - 20, 2, gradient=lambda u, _: (10 + 5 * u) ** 3 * [20, 40], budget=budget
    )


@pytest.mark.parametrize("formula", CHECKS)
def test_check_values(formula):
    for k, expected in zip([(0.2, 0.1), (-0.1, -0.1)], CHECKS[formula], strict=False):
        found = run(paraboloid(3, k), formula=formula)
        assert (found.status, found.pf * 1000) == ("ok", pytest.approx(expected, rel=1e-6))
        assert math.isnan(found.low)
    found, expected = run(quartic(), formula=formula), CHECKS[formula][2]
    if expected is None:
        assert found.status == "failed"
        assert math.isnan(found.pf)
        assert 'formula="exact"' in found.message
    else:
        assert found.pf * 1000 == pytest.approx(expected, rel=1e-5)


def test_curvature_of_the_quartic():
    assert curvatures(quartic(), run(quartic()).design_point) == pytest.approx([6.526589], rel=1e-5)


def test_full_quadratic_formula_recovers_the_margin():
    found = run(PolynomialLimitState([form(4, [1, 1, 1], [0.05, 0.1, 0.15])]), formula="mansour_olsson")
    assert found.pf == pytest.approx(2.153415e-3, rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "k", "ratio", "status"),
    [
        ("breitung", -0.3, 1.43, "warning"),
        ("hohenbichler", -0.3, 3.67, "warning"),
        ("cornell_moments", 0.3, 1.02, "ok"),
        ("cornell_moments", 1, 5.1, "warning"),
    ],
)
def test_a_formula_that_degrades_says_so(formula, k, ratio, status):
    exact = integrate.quad(lambda y: stats.norm.pdf(y) * special.ndtr(-3 - k * y**2 / 2), -12, 12)[0]
    found = run(paraboloid(3, [k]), formula=formula)
    assert (found.status, found.pf / exact) == (status, pytest.approx(ratio, rel=0.01))


def test_formulas_outside_their_stated_range():
    assert run(paraboloid(3, [-0.3]), formula="tvedt").status == "failed"
    assert "below 1" in run(paraboloid(3, [0.2, -0.2]), formula="cai_elishakoff").message


@pytest.mark.parametrize("formula", get_args(Formula))
def test_negative_beta_is_the_complement(formula):
    safe, failing = (run(paraboloid(3, (0.2, 0.1), sign), formula=formula) for sign in (1, -1))
    assert failing.beta == pytest.approx(-safe.beta, rel=1e-6)
    assert failing.design_point.beta == pytest.approx(-3)


@pytest.mark.parametrize("formula", CHECKS)
def test_one_variable_has_no_curvature(formula):
    found = run(FunctionLimitState(lambda u: 20 - np.exp(u[:, 0]), 1), formula=formula)
    assert (found.status, found.beta) == ("ok", pytest.approx(math.log(20)))


def test_thousands_of_variables():
    n = 5001
    bends = np.append(np.full(n - 1, 2e-4), 0)
    problem = FunctionLimitState(
        lambda u: 3 - u[:, -1] + u**2 @ bends, n, gradient=lambda u, _: 2 * bends * u - np.eye(1, n, n - 1)
    )
    exact = integrate.quad(lambda x: stats.chi2.pdf(x, n - 1) * special.ndtr(-3 - 2e-4 * x), 4000, 6000)[0]
    assert run(problem).pf == pytest.approx(exact, rel=1e-5)


def test_curvatures_of_many_separate_variables_match_the_dense_ones():
    rng = np.random.default_rng(1)
    bends, alpha = rng.normal(size=700), rng.normal(size=700)
    alpha /= np.linalg.norm(alpha)
    problem = PolynomialLimitState([form(0, -alpha, bends / 2)])
    across = np.linalg.svd(alpha[None])[2][1:]
    found = curvatures(problem, DesignPoint(0 * alpha, 0.0, alpha))
    np.testing.assert_allclose(found, np.linalg.eigvalsh(across * bends @ across.T), atol=np.ptp(bends) / 600)


def test_a_corner_inside_one_limit_is_reported():
    problem = PolynomialLimitState([form(2, [-1, 0]), form(2, [0, -1])], parallel([0, 1]))
    problem.is_system = False
    found = run(problem)
    assert (found.status, found.pf) == ("warning", pytest.approx(special.ndtr(-2) ** 2))
    assert "corner" in found.message


def test_a_second_design_point_is_reported():
    found = run(PolynomialLimitState([form(9, [0], [-1])]))
    assert (found.status, found.pf) == ("warning", pytest.approx(special.ndtr(-3)))
    assert "2 design points" in found.message


def test_a_kink_is_never_ok():
    assert run(FunctionLimitState(lambda u: 3 - u[:, 0] + np.abs(u[:, 1]), 2)).status != "ok"


def test_no_design_point():
    assert run(FunctionLimitState(lambda u: np.ones(len(u)), 2)).status == "failed"


@pytest.mark.parametrize("cap", [0, 1, 5, 12, 20, 30])
def test_max_calls_ends_with_what_it_has(cap):
    found = run(quartic(Budget(cap=cap)))
    assert found.pf == pytest.approx(2.013842e-3, rel=1e-4) if found.status == "ok" else "max_calls" in found.message
