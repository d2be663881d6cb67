"""Many like multinormal integrals at once, against quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from reldsl.probability.multinormal import intersections, unions

CASES = 6
DRIFT = np.linspace(0, 1, CASES)[:, None]


def two_factor_planes(angles, share):
    """Each plane has a variable of its own, and the `share` of its variance that lies in the plane of two factors."""
    loadings = np.sqrt(share) * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    own = np.broadcast_to(np.sqrt(1 - share) * np.eye(angles.shape[1]), (CASES, angles.shape[1], angles.shape[1]))
    return np.concatenate([loadings, own], axis=2)


def by_quadrature(normals, betas, share, is_series):
    t = np.linspace(-9, 9, 181)
    factors, weights = np.array(np.meshgrid(t, t)).reshape(2, -1), np.outer(*[stats.norm.pdf(t) * 0.1] * 2).ravel()
    z = (normals[..., :2] @ factors - betas[..., None]) / np.sqrt(1 - share)
    return (-np.expm1(special.log_ndtr(-z).sum(axis=1)) if is_series else special.ndtr(z).prod(axis=1)) @ weights


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.floats(-0.8, 0.8), min_size=2, max_size=6), st.floats(0.2, 0.95), st.floats(1, 4.5), st.booleans())
def test_each_case_has_its_own_probability(angles, share, beta, is_series):
    turns = np.cos(np.arange(len(angles)))
    normals, betas = two_factor_planes(np.array(angles) + 0.08 * DRIFT * turns, share), beta + 0.35 * DRIFT * turns
    found = (unions if is_series else intersections)(normals, betas, np.random.default_rng(0))[0]
    answered = ~np.isnan(found)
    assert answered.any() or not is_series
    np.testing.assert_allclose(found[answered], by_quadrature(normals, betas, share, is_series)[answered], rtol=2e-3)


def test_a_fine_integral_of_the_middle_case_corrects_many_neighbours():
    drift = np.linspace(0, 1, 30)[:, None]
    normals = np.repeat(two_factor_planes(np.array([0, 0.3, -0.4]) + 0.05 * DRIFT, 0.9), 5, axis=0)
    betas = np.array([3, 3.2, 2.9]) + 0.3 * drift
    np.testing.assert_allclose(
        intersections(normals, betas, np.random.default_rng(0))[0], by_quadrature(normals, betas, 0.9, False), rtol=2e-3
    )


def test_more_planes_than_variables():
    """Outside a regular polygon, each ray from the origin fails beyond one face."""
    angles, betas = np.arange(9) * 2 * np.pi / 9 + 0.05 * DRIFT, np.broadcast_to(2 + 0.3 * DRIFT, (CASES, 9))
    rays = (np.arange(2000) + 0.5) / 2000 * np.pi / 9
    exact = np.exp(-((betas[:, :1] / np.cos(rays)) ** 2) / 2).mean(axis=1)
    found = unions(np.stack([np.cos(angles), np.sin(angles)], axis=2), betas, np.random.default_rng(0))[0]
    assert np.isfinite(found).any()
    np.testing.assert_allclose(np.where(np.isnan(found), exact, found), exact, rtol=2e-3)


def test_a_case_of_another_rank_is_left_to_go_alone():
    normals = np.array([[[1.0, 0, 0], [0, 1, 0], [0.6, 0.8, 0]]] * 3)
    normals[2, 2] = np.array([0.6, 0.8, 0.09]) / np.hypot(1, 0.09)
    found = intersections(normals, np.full((3, 3), 2.0), np.random.default_rng(0))[0]
    assert found[:2] == pytest.approx(special.ndtr(-2) ** 2, rel=2e-3)
    assert np.isnan(found[2])


def test_a_region_is_empty_case_by_case():
    normals = np.array([[[1.0, 0], [0, 1], [-0.6, -0.8]]] * 3)
    found = intersections(normals, np.array([[1, 1, -1.3], [1, 1, -1.35], [1, 1, -1.6]]), np.random.default_rng(0))[0]
    np.testing.assert_array_equal(found, [0, 0, np.nan])
