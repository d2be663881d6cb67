import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from reldsl.probability.bivariate import BIVARIATE_ERROR, bivariate_tail, third_alone
from reldsl.probability.multinormal import intersection_probability, union_probability


def rng():
    return np.random.default_rng(0)


def equicorrelated(count, rho):
    return np.column_stack([np.full(count, math.sqrt(rho)), math.sqrt(1 - rho) * np.eye(count)])


def over_factor(conditional, beta, rho):
    t = np.linspace(-30, 30, 60_001)
    return integrate.trapezoid(stats.norm.pdf(t) * conditional((math.sqrt(rho) * t - beta) / math.sqrt(1 - rho)), t)


def fan(angles):
    return np.column_stack([np.cos(angles), np.sin(angles)])


def assert_within(found, exact, most):
    pf, error = found
    assert error < most
    assert pf == pytest.approx(exact, rel=2 * error + 1e-9, abs=0)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(-6, 10), st.floats(-6, 10), st.floats(-0.9, 0.999))
def test_bivariate_against_quadrature(h, k, rho):
    def integrand(t):
        return math.exp(-t * t / 2) / math.sqrt(2 * math.pi) * special.ndtr((rho * t - k) / math.sqrt(1 - rho**2))

    exact = integrate.quad(integrand, h, h + 25, points=h + np.arange(1, 20), epsabs=0, epsrel=1e-12, limit=500)[0]
    assert bivariate_tail(h, k, rho) == pytest.approx(exact, rel=BIVARIATE_ERROR, abs=1e-300)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(-0.97, 0.97), min_size=3, max_size=3), st.floats(0, 12), st.floats(0, 1), st.floats(0, 1))
def test_the_third_alone_against_quadrature_over_a_common_factor(loadings, beta, less, also_less):
    loadings, limits = np.array(loadings), beta - np.array([less, also_less, 0])
    t = np.linspace(-30, 30, 60_001)
    z = (limits[:, None] - loadings[:, None] * t) / np.sqrt(1 - loadings[:, None] ** 2)
    exact = integrate.trapezoid(stats.norm.pdf(t) * special.ndtr(z * [[1], [1], [-1]]).prod(axis=0), t)
    low, high = third_alone(np.outer(loadings, loadings) + np.diag(1 - loadings**2), limits)
    assert low <= exact <= high <= low + 1e-7 * special.ndtr(-beta)


def test_bivariate_closed_forms():
    rho = np.array([-1, -1 + 1e-12, -0.5, 0, 0.5, 1 - 1e-12, 1])
    np.testing.assert_allclose(bivariate_tail(0, 0, rho), np.arccos(-rho) / (2 * math.pi), rtol=1e-9)
    tail = special.ndtr(-np.array([8.0, 9.0]))
    found = bivariate_tail(8, [9, 9, 9, -9, -np.inf, np.inf], [1, 0, -1, -1, 0.3, 0.3])
    np.testing.assert_allclose(found, [tail[1], tail.prod(), 0, tail[0] - tail[1], tail[0], 0], rtol=1e-9)


@pytest.mark.parametrize(
    ("count", "beta", "rho"), [(3, 3, 0.5), (5, 6, 0.4), (10, 8, 0.99), (60, 3, 0.3), (4, -1, 0.2)]
)
def test_equicorrelated_intersection(count, beta, rho):
    exact = over_factor(lambda z: special.ndtr(z) ** count, beta, rho)
    assert_within(intersection_probability(equicorrelated(count, rho), np.full(count, beta), rng()), exact, 0.03)


@pytest.mark.parametrize(("count", "beta", "rho"), [(3, 3, 0.5), (10, 8, 0.9), (100, 8, 0.99), (1000, 8, 0.8)])
def test_equicorrelated_union(count, beta, rho):
    exact = over_factor(lambda z: -np.expm1(count * special.log_ndtr(-z)), beta, rho)
    assert_within(union_probability(equicorrelated(count, rho), np.full(count, beta), rng()), exact, 0.05)


@pytest.mark.parametrize("sides", [3, 4, 12, 1000])
@pytest.mark.parametrize("beta", [1, 8])
def test_outside_of_a_regular_polygon(sides, beta):
    exact = 2 * sides * special.owens_t(beta, math.tan(math.pi / sides))
    normals = fan(2 * math.pi * np.arange(sides) / sides)
    assert_within(union_probability(normals, np.full(sides, beta), rng()), exact, 0.02)


def test_intersection_with_more_faces_than_variables():
    # Faces through one corner: only the outer two bind.
    normals = fan(np.linspace(-1, 1, 30))
    exact = bivariate_tail(8 * math.cos(1), 8 * math.cos(1), math.cos(2))
    assert_within(intersection_probability(normals, normals @ [8, 0], rng()), exact, 0.01)


def test_boxes_with_opposite_and_repeated_faces():
    normals = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1], [1, 0]])
    exact = (special.ndtr(-6) - special.ndtr(-6.001)) * (special.ndtr(-5) - special.ndtr(-7))
    assert_within(intersection_probability(normals, np.array([6, -6.001, 5, -7, 2]), rng()), exact, 1e-9)
    assert intersection_probability(normals, np.array([6, -5.9, 5, -7, 2]), rng()) == (0, 0)


def test_union_is_repeatable_and_smooth_in_the_betas():
    normals, betas = equicorrelated(5, 0.6), np.array([3.0, 3.1, 3.2, 3.3, 3.4])
    base = union_probability(normals, betas, rng())[0]
    assert union_probability(normals, betas, rng())[0] == base
    slopes = [(union_probability(normals, betas + step, rng())[0] - base) / step for step in (1e-7, 1e-4)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-3)


def test_memory_of_a_union_grows_in_proportion():
    peaks = []
    for count in (100, 1000):
        normals = equicorrelated(count, 0.5)
        tracemalloc.start()
        union_probability(normals, np.full(count, 5.0), rng())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 20 * peaks[0]
