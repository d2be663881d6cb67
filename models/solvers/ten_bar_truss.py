"""The classic ten-bar truss by the stiffness method, standing in for a costly solver."""

import numpy as np

MODULUS = 70e9
NODES = 9.144 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]], dtype=float)
BARS = np.array([[5, 3], [3, 1], [6, 4], [4, 2], [3, 4], [1, 2], [5, 4], [6, 3], [3, 2], [4, 1]]) - 1


def truss(area, tip_load, inner_load):
    """The tip's deflection in m and the bars' stresses in Pa, from areas in m^2 and downward loads in N."""
    span = NODES[BARS[:, 1]] - NODES[BARS[:, 0]]
    length = np.linalg.norm(span, axis=1)
    ends = np.eye(6)[BARS[:, 1]] - np.eye(6)[BARS[:, 0]]
    # Nodes 5 and 6 are fixed.
    strain = (ends[:, :4, None] * (span / length[:, None] ** 2)[:, None, :]).reshape(10, 8)
    force = np.zeros(8)
    force[[3, 7]] = -tip_load, -inner_load
    displacement = np.linalg.solve(strain.T * (MODULUS * area * length) @ strain, force)
    return -displacement[3], MODULUS * strain @ displacement
