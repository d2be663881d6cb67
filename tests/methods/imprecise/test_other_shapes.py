"""Every shape of membership, every kind of inner method, sweeps, and a search in several intervals."""

import numpy as np
import pytest
from reference_cases import quietly
from scipy import special

import reldsl

PLANE = "random R ~ Normal(10, 1)\nrandom S ~ Normal(2, 1)\nlimit g = R - S - P\n"
SOLVED = PLANE.replace("limit g = R - S - P", "external load = add(S, P)\nlimit g = R - load")
WANTED = np.array([8 - 3, 8 - 5]) / 2**0.5


@pytest.mark.parametrize(
    ("shape", "cuts"),
    [
        ("Trapezoidal(1, 2, 4, 6)", [[1, 6], [1.25, 5.5], [1.5, 5], [1.75, 4.5], [2, 4]]),
        (
            "Membership([1, 1, 2, 2, 3, 3, 5, 5], [0, 0.5, 0.5, 1, 1, 0.25, 0.25, 0])",
            [[1, 5], [1, 5], [1, 3], [2, 3], [2, 3]],
        ),
    ],
)
def test_trapezoids_and_steps(shape, cuts):
    result = quietly(f"fuzzy P ~ {shape}\n{PLANE}", levels=[0, 0.25, 0.5, 0.75, 1])
    np.testing.assert_allclose(result.beta, (8 - np.array(cuts)) / 2**0.5)


@pytest.mark.parametrize("method", ["tana", "mpa_fft", "load_strength", "kriging", "response_surface"])
def test_surrogate_methods_on_a_formula(method):
    result = quietly(f"interval P in [3, 5]\n{PLANE}", method=method, rtol=0.05)
    np.testing.assert_allclose(result.pf, special.ndtr(-WANTED), rtol=0.1)


@pytest.mark.parametrize("method", ["form", "sorm", "line", "tana", "load_strength"])
def test_named_methods_on_a_solver(method):
    model = reldsl.loads(f"interval P in [3, 5]\n{SOLVED}", functions={"add": lambda a, b: a + b})
    np.testing.assert_allclose(quietly(model, method=method).pf, special.ndtr(-WANTED), rtol=0.1)


def test_statistics_of_a_solver_output():
    model = reldsl.loads(f"interval P in [3, 5]\n{SOLVED}", functions={"add": lambda a, b: a + b})
    np.testing.assert_allclose(model.propagate("load", samples=256)["mean"].sel(response="load"), [5, 7], atol=0.05)


def test_a_sweep_may_move_the_bounds():
    result = quietly(f"const top = 5\ninterval P in [3, top]\n{PLANE}", sweep={"top": [4, 6]})
    assert result.beta.dims == ("top", "bound")
    np.testing.assert_allclose(result.beta, np.array([[5, 4], [5, 2]]) / 2**0.5)


def test_the_worst_of_four_entangled_intervals_lies_inside():
    text = """
        interval t[4] in [-1, 1]
        random x[2] ~ Normal(0, 1)
        let apart = sum((t - [0.3, -0.2, 0.5, 0])^2)
        limit g = 3 + x[1] * (1 + 0.5 * exp(-apart)) + x[2] * t[1] * 0
    """
    result = quietly(text)
    farthest = 1.3**2 + 1.2**2 + 1.5**2 + 1
    np.testing.assert_allclose(result.beta, 3 / (1 + 0.5 * np.exp([-farthest, 0])), atol=0.01)
