import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from reldsl.probability.quadratic_closed_form import mansour_olsson
from reldsl.probability.quadratic_form import diagonalise, quadratic_index, quadratic_probability

ONES = np.ones(3)
CHECKS = [
    ([0.05, 0.1, 0.15], 4, 2.153415e-3, 2.175606e-3),
    ([-0.05, -0.1, -0.15], 7, 5.599387e-4, 5.538402e-4),
    ([0.1, -0.1, 0.05], 5, 1.942678e-3, 1.945417e-3),
]


def close(value, rel):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize(("eigenvalues", "constant", "closed", "exact"), CHECKS)
def test_check_values(eigenvalues, constant, closed, exact):
    assert quadratic_probability(constant, ONES, eigenvalues)[0] == close(exact, 1e-6)
    assert mansour_olsson(constant, ONES, eigenvalues).pf == close(closed, 1e-6)


def test_closed_form_is_distrusted_in_the_tail_where_it_is_wrong():
    eigenvalues = [0.1, -0.1, 0.05]
    assert quadratic_probability(15, ONES, eigenvalues)[0] == close(4.147177e-14, 1e-6)
    assert mansour_olsson(15, ONES, eigenvalues).pf == close(1.2e-16, 0.05)
    assert not mansour_olsson(15, ONES, eigenvalues).trusted
    assert mansour_olsson(3, ONES, [0.01, -0.01, 0.005]).trusted


@pytest.mark.parametrize("terms", [1, 2, 7, 10_000])
@pytest.mark.parametrize("pf", [0.6, 1e-3, 1e-30])
def test_both_tails_of_chi_square(terms, pf):
    zeros, ones = np.zeros(terms), np.ones(terms)
    upper = quadratic_probability(stats.chi2.isf(pf, terms), zeros, -ones)
    lower = quadratic_probability(-stats.chi2.ppf(pf, terms), zeros, ones)
    for found, error in (upper, lower):
        assert found == close(pf, 1e-8)
        assert error < 1e-7


def test_ten_thousand_distinct_terms():
    # Eigenvalues in equal pairs give a sum of exponentials, and these rates give the largest of 5,000 of them.
    eigenvalues = np.repeat(-0.5 / np.arange(1, 5001), 2)
    exact = -math.expm1(5000 * math.log1p(-math.exp(-75)))
    assert quadratic_probability(75, np.zeros(10_000), eigenvalues)[0] == close(exact, 1e-8)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(-3, 11), st.floats(-2, 2), st.floats(-12, 1), st.sampled_from([-1, 1]))
def test_parabola_against_quadrature(constant, slope, log_size, sign):
    eigenvalue = sign * 10**log_size
    t = np.linspace(-30, 30, 120_001)
    exact = integrate.trapezoid(stats.norm.pdf(t) * special.ndtr(-constant - slope * t - eigenvalue * t**2), t)
    found, error = quadratic_probability(constant, [1, slope], [0, eigenvalue])
    assert found == close(exact, error + 1e-11)
    assert error < 1e-7


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_the_scale_of_the_margin_does_not_matter(scale):
    eigenvalues = scale * np.array([0.1, -0.1, 0.05])
    assert quadratic_probability(5 * scale, scale * ONES, eigenvalues)[0] == close(1.945417e-3, 1e-6)
    assert mansour_olsson(5 * scale, scale * ONES, eigenvalues).pf == close(1.942678e-3, 1e-6)


def test_settled_margins():
    assert quadratic_probability(1, [2], [1]) == (0, 0)
    assert quadratic_probability(-1, [2], [-1]) == (1, 0)
    assert quadratic_probability(0, [], []) == (1, 0)
    assert quadratic_probability(0, *diagonalise(np.zeros(3), np.full((3, 3), 0.1))) == (0, 0)
    assert math.isnan(quadratic_probability(1, [math.nan], [1])[0])


def test_product_of_two_normals():
    exact = integrate.quad(special.k0, 3, np.inf)[0] / math.pi
    rotated = diagonalise(np.zeros(2), np.array([[0, -0.5], [-0.5, 0]]))
    assert quadratic_probability(3, *rotated)[0] == close(exact, 1e-8)
    assert quadratic_probability(0, *rotated)[0] == close(0.5, 1e-10)


def test_index_where_pf_rounds_to_zero_or_one():
    exact = -special.ndtri_exp(-2000)
    assert quadratic_index(4000, [0, 0], [-1, -1]) == close(exact, 1e-10)
    assert quadratic_index(-4000, [0, 0], [1, 1]) == close(-exact, 1e-10)
