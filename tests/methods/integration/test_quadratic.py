import math

import numpy as np
import pytest
from polynomial_problem import PolynomialLimitState, form
from scipy import special

from reldsl.methods.event import at_least, series
from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.integration.quadratic import quadratic
from reldsl.methods.limit_state import NotApplicable
from reldsl.methods.options import Options


def run(problem, **own):
    return quadratic(problem, Options(), np.random.default_rng(0), **own)


def rotated(constant):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    return PolynomialLimitState([form(constant, turn @ np.ones(3), turn * [0.1, -0.1, 0.05] @ turn.T)])


def test_exact_with_cross_terms_and_no_calls():
    problem = rotated(5)
    found = run(problem)
    assert (found.status, found.pf, problem.budget.spent) == ("ok", pytest.approx(1.945417e-3, rel=1e-6), 0)
    assert found.pf * (1 - 1e-7) < found.low < found.pf < found.high < found.pf * (1 + 1e-7)


def test_closed_form_has_no_interval_and_warns_in_the_tail():
    found = run(rotated(5), formula="mansour_olsson")
    assert found.pf == pytest.approx(1.942678e-3, rel=1e-6)
    assert math.isnan(found.low)
    far = run(rotated(15), formula="mansour_olsson")
    assert far.status == "warning"
    assert 'formula="exact"' in far.message


def test_closed_form_is_never_negative():
    assert run(PolynomialLimitState([form(2.4, [1, 0], [0, 3.3])]), formula="mansour_olsson").status == "failed"


def test_impossible_and_nearly_certain_failure():
    never = run(PolynomialLimitState([form(2, [1, 0], [1, 1])]))
    assert (never.status, never.pf, never.high) == ("ok", 0, 0)
    assert run(PolynomialLimitState([form(-20, [1])])).beta == pytest.approx(-20)


def test_independent_members():
    p = 2 * special.ndtr(-6)
    found = run(PolynomialLimitState([form(36, np.zeros(3), -axis) for axis in np.eye(3)], at_least(2, range(3))))
    assert found.pf == pytest.approx(3 * p**2 - 2 * p**3, rel=1e-8, abs=0)


def test_refusals_name_a_method():
    with pytest.raises(NotApplicable, match=r"share variables.*auto"):
        run(PolynomialLimitState([form(3, [1, 0]), form(3, [1, 1])], series([0, 1])))
    with pytest.raises(NotApplicable, match=r"degree two.*sorm"):
        run(FunctionLimitState(lambda u: 3 - u[:, 0] ** 3, 1))
