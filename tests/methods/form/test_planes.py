import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from reldsl.methods.event import at_least, combine, parallel, series
from reldsl.methods.form.planes import event_probability, neighbourhoods


def probability(event, alphas, betas):
    return event_probability(event, alphas, np.asarray(betas, dtype=float), np.random.default_rng(0))


def clusters(sizes, rho):
    """Equal correlation within each cluster, and none between them."""
    common = np.repeat(np.eye(len(sizes)), sizes, axis=0)
    return np.hstack([math.sqrt(rho) * common, math.sqrt(1 - rho) * np.eye(sum(sizes))])


def count_distribution(size, beta, rho):
    t = np.linspace(-20, 20, 4001)
    p = special.ndtr((math.sqrt(rho) * t - beta) / math.sqrt(1 - rho))
    k = np.arange(size + 1)[:, None]
    return integrate.trapezoid(special.comb(size, k) * p**k * (1 - p) ** (size - k) * stats.norm.pdf(t), t)


def assert_within(found, exact, most):
    assert found.error < most
    assert found.pf == pytest.approx(exact, rel=2 * found.error + 1e-9, abs=0)


def test_three_modes_check_value():
    assert probability(series(range(3)), clusters([3], 0.5), [3] * 3).pf == pytest.approx(3.819159e-3, rel=1e-6)


@pytest.mark.parametrize(("k", "size", "beta"), [(1, 200, 8.5), (3, 8, 7), (10, 50, 5), (50, 50, 3)])
def test_k_of_m_under_one_common_factor(k, size, beta):
    exact = count_distribution(size, beta, 0.3)[k:].sum()
    assert_within(probability(at_least(k, range(size)), clusters([size], 0.3), [beta] * size), exact, 1e-7)


@pytest.mark.parametrize(("k", "size", "beta", "most"), [(3, 3, 6.5, 0.002), (3, 6, 6.5, 0.02), (8, 10, 5.5, 0.02)])
def test_k_of_m_in_two_clusters(k, size, beta, most):
    counts = count_distribution(size, beta, 0.5)
    found = probability(at_least(k, range(2 * size)), clusters([size, size], 0.5), [beta] * 2 * size)
    assert_within(found, np.convolve(counts, counts)[k:].sum(), most)


def test_k_of_m_with_no_usable_structure():
    # Planes fanned evenly about the origin: along each ray, the tenth crossing decides.
    angles = 2 * math.pi * np.arange(41) / 41
    found = probability(at_least(10, range(41)), np.column_stack([np.cos(angles), np.sin(angles)]), [2] * 41)
    offsets = np.linspace(0, math.pi / 41, 1001)
    tenth = np.sort(np.cos(offsets[:, None] - angles), axis=1)[:, -10]
    assert_within(found, integrate.trapezoid(np.exp(-2 / tenth**2), offsets) * 41 / math.pi, 0.05)


def test_series_of_many_parallel_pairs():
    event = series(parallel([2 * pair, 2 * pair + 1]) for pair in range(40))
    assert_within(probability(event, clusters([2] * 40, 0.5), [7] * 80), 40 * count_distribution(2, 7, 0.5)[2], 0.01)


def test_index_is_kept_where_pf_rounds_to_one():
    found = probability(series(range(3)), np.eye(3), [-6, -6, -6])
    assert found.pf == 1
    assert found.index == pytest.approx(special.ndtri(special.ndtr(-6) ** 3))


def test_settled_modes():
    event = at_least(2, range(3))
    assert probability(event, np.eye(3), [-np.inf, np.inf, 2]).pf == special.ndtr(-2)
    assert probability(event, np.eye(3), [np.inf, np.inf, 2]).pf == 0


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 10_000), st.integers(1, 3), st.sampled_from([-0.5, 1, 7]))
def test_nested_events_in_two_variables_against_polar_integration(seed, k, distance):
    rng = np.random.default_rng(seed)
    angles, betas = rng.uniform(-1.5, 1.5, 6), distance + rng.uniform(-0.4, 0.4, 6)
    event = at_least(k, [parallel([0, 1]), series([1, 2]), at_least(2, [3, 4, 5]), 5])
    cosines = np.cos(np.linspace(0, 2 * math.pi, 20_000, endpoint=False)[:, None] - angles)
    edges = np.sort(np.pad(np.clip(betas / cosines, 0, 60), [(0, 0), (1, 1)], constant_values=(0, 60)), axis=1)
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    fails = combine(event, (betas - middles[:, :, None] * cosines[:, None]).reshape(-1, 6)) <= 0
    exact = -np.diff(np.exp(-(edges**2) / 2)).ravel() @ fails / len(cosines)
    found = probability(event, np.column_stack([np.cos(angles), np.sin(angles)]), betas)
    assert found.error < 0.01
    assert found.pf == pytest.approx(exact, rel=3 * found.error + 1e-4, abs=0)


def test_a_neighbourhood_ends_where_a_plane_moves_or_turns():
    normals, betas = np.tile([[1.0, 0], [0, 1]], (7, 1, 1)), np.array([[3, 3]] * 3 + [[3, 4]] * 4)
    normals[5:, 0] = 0.8, 0.6
    assert list(neighbourhoods(normals, betas)) == [slice(0, 3), slice(3, 5), slice(5, 7)]
