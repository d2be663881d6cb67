"""The nearest point of many small polyhedra at once."""

import numpy as np
import pytest

from reldsl.probability.polyhedron import nearest_point_multipliers


@pytest.mark.parametrize("faces", [2, 3])
def test_the_multipliers_meet_the_optimality_conditions(faces):
    rng = np.random.default_rng(0)
    normals, offsets = rng.standard_normal((300, faces, 4)), rng.uniform(-2, 5, (300, faces))
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    weights = nearest_point_multipliers(normals, offsets)
    slack = np.einsum("ikn,ijn,ij->ik", normals, normals, weights) - offsets
    assert weights.min() >= 0
    assert slack.min() > -1e-8
    np.testing.assert_allclose(weights * slack, 0, atol=1e-6)


@pytest.mark.parametrize("copies", [1, 5])
@pytest.mark.parametrize(
    ("second", "offsets", "point"),
    [
        ([1, 0], [2, 3], [3, 0]),
        ([1, 0], [2, 2], [2, 0]),
        ([-1, 0], [2, -3], [2, 0]),
        ([-1, 0], [2, -1], [np.nan, np.nan]),
        ([0, 0], [2, -1], [2, 0]),
        ([0, 1], [-2, -1], [0, 0]),
    ],
)
def test_parallel_opposite_and_flat_faces(second, offsets, point, copies):
    normals = np.array([[1.0, 0], second])
    weights = nearest_point_multipliers(np.array([normals] * copies), np.array([offsets] * copies, dtype=float))
    np.testing.assert_allclose(weights @ normals, [point] * copies, atol=1e-12)
