"""The region, the screening and the directional power surrogate."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reldsl.methods.rbdo.region import zoom
from reldsl.methods.rbdo.screening import Screening
from reldsl.surrogates.directional_power import DirectionalPower, Plane


@pytest.mark.parametrize(("step", "last", "factor"), [(1, 1, 1), (-1, -1, 1), (1, -1, 0.6), (0, 1, 0.6), (1, 0, 0.8)])
def test_pan_and_zoom(step, last, factor):
    assert zoom(np.array([step]), np.array([last]), 0.6) == pytest.approx(factor)


def test_neighbouring_inputs_fall_into_odd_and_even_groups():
    slopes = np.full((5, 6), 0.01)
    slopes[range(5), range(5)], slopes[range(5), range(1, 6)] = 1, 0.5
    screening = Screening.of(slopes, np.ones(6), 0.05)
    runs = screening.offsets(np.ones(6))
    assert sorted(runs.tolist()) == [[0, 1, 0, 1, 0, 1], [1, 0, 1, 0, 1, 0]]


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 10_000))
def test_screened_runs_recover_significant_slopes_that_have_changed(seed):
    rng = np.random.default_rng(seed)
    slopes, steps = rng.normal(size=(4, 7)) ** 5, rng.choice([-0.1, 0.3], 7)
    screening = Screening.of(slopes, np.ones(7), 0.1)
    later = slopes * (1 + screening.significant * rng.random((4, 7)))
    assert screening.slopes_from(screening.offsets(steps) @ later.T, steps) == pytest.approx(later)


@pytest.mark.parametrize("exponent", [-2, 0.5, 3])
def test_the_power_surrogate_is_exact_for_a_power_of_a_weighted_sum(exponent):
    weights, centre = np.array([1.0, 2.0]), np.array([3.0, 1.0])
    earlier, unseen = np.array([[4, 1.5], [2, 0.8]]), np.array([[5, 2.0]])
    plane = Plane(centre, np.array([5.0**exponent]), exponent * 5.0 ** (exponent - 1) * weights[None])
    fit = DirectionalPower.fitted(plane, earlier, (earlier @ weights)[:, None] ** exponent, np.ones(2))
    assert fit.exponents == pytest.approx([exponent])
    assert fit.values(unseen)[0] == pytest.approx([9.0**exponent])
    assert fit.jacobians(unseen)[0, 0] == pytest.approx(exponent * 9.0 ** (exponent - 1) * weights)


def test_the_power_surrogate_starts_as_its_plane_even_at_the_origin():
    plane, point = Plane(np.zeros(2), np.ones(1), np.array([[0.1, -0.2]])), np.array([[1.0, 50.0]])
    fit = DirectionalPower.fitted(plane, np.zeros((0, 2)), np.zeros((0, 1)), np.ones(2))
    assert fit.values(point) == pytest.approx(plane.values(point))
