import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reldsl.methods.simulation.crossings import failed_stretches

NODES = np.arange(-5.0, 6.0)[None] + 0.13


def stretches(function):
    found = failed_stretches(lambda rows, t: function(t), NODES, 1e-6)
    return np.column_stack([found.starts, found.ends])


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t: 2 - t, [[2, np.inf]]),
        (lambda t: 4 - t**2, [[-np.inf, -2], [2, np.inf]]),
        (lambda t: np.cos(t), [[-1.5 * np.pi, -0.5 * np.pi], [0.5 * np.pi, 1.5 * np.pi]]),
        (lambda t: np.where(t > 1.7, -1e-9, 1e9), [[1.7, np.inf]]),
        (lambda t: np.where(t > 1.7, -np.inf, 1.0), [[1.7, np.inf]]),
        (lambda t: np.maximum(1.5 - t, 0), [[1.5, np.inf]]),
        (lambda t: 1 - np.exp(30 * (t - 1.5)), [[1.5, np.inf]]),
        (lambda t: np.abs(t - 2.5) - 0.001, [[2.499, 2.501]]),
        (lambda t: 1e-4 - (t - 2.5) ** 2, [[-np.inf, 2.49], [2.51, np.inf]]),
        (lambda t: -np.ones_like(t), [[-np.inf, np.inf]]),
        (lambda t: 1e-3 + t**2, np.zeros((0, 2))),
    ],
)
def test_every_failed_stretch_is_found(function, expected):
    np.testing.assert_allclose(stretches(function), expected, atol=2e-6)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.tuples(st.floats(-3.5, 3.5), st.floats(1e-3, 0.5)), min_size=1, max_size=5))
def test_each_line_keeps_its_own_island(islands):
    centres, radii = np.array(islands).T
    nodes = np.repeat(NODES, len(islands), axis=0)
    found = failed_stretches(lambda rows, t: (t - centres[rows]) ** 2 - radii[rows] ** 2, nodes, 1e-7)
    assert found.rows.tolist() == list(range(len(islands)))
    np.testing.assert_allclose([found.starts, found.ends], [centres - radii, centres + radii], atol=1e-6)


def test_a_straight_margin_costs_two_calls_beyond_the_scan():
    positions = []
    stretches(lambda t: positions.extend(t) or 2.4 - t)
    assert len(positions) <= NODES.size + 2
