"""One surrogate for every bound and level."""

import runpy
from pathlib import Path

import numpy as np
from scipy.special import ndtr

import reldsl

MODELS = Path(__file__).parents[3] / "models" / "solvers"


def truss_pf(load, count=200_000):
    """Sampling of the truss itself, shifted towards thin bars, with both loads at `load`."""
    geometry = runpy.run_path(str(MODELS / "ten_bar_truss.py"))
    nodes, bars = geometry["NODES"], geometry["BARS"]
    span = nodes[bars[:, 1]] - nodes[bars[:, 0]]
    length, strain = np.linalg.norm(span, axis=1), np.zeros((10, 6, 2))
    for end, sign in ((0, -1), (1, 1)):
        strain[np.arange(10), bars[:, end]] = sign * span / length[:, None] ** 2
    strain, shift = strain[:, :4].reshape(10, 8), np.array([-2.0, 0, -1, 0, 0])
    u = np.random.default_rng(1).standard_normal((count, 5)) + shift
    area = 1.6129e-3 * (1 + 0.1 * u[:, [0, 0, 2, 1, 1, 3, 3, 2, 4, 4]])
    stiffness = (70e9 * area * length) @ np.einsum("bi,bj->bij", strain, strain).reshape(10, 64)
    moved = np.linalg.solve(stiffness.reshape(-1, 8, 8), -load * np.isin(np.arange(8), [3, 7]))
    fails = (-moved[:, 3] > 0.04826) | (70e9 * moved @ strain[0] > 72e6)
    return np.mean(fails * np.exp(shift @ shift / 2 - u @ shift))


def test_the_fuzzy_truss_takes_at_most_100_calls():
    model = reldsl.load(MODELS / "ten_bar_fuzzy.rel", allow_external=True)
    result = model.analyze("g", levels=[0, 1]).sel(target="g")
    assert (result.status == "ok").all()
    assert result.calls.max() == result.attrs["solver_runs"] <= 100
    # Both loads bend the truss the same way, so the ends of the cuts decide.
    truth = [[truss_pf(40000), truss_pf(49000)], [truss_pf(44482)] * 2]
    np.testing.assert_allclose(result.pf, truth, rtol=0.1)


def test_an_interior_peak_inside_a_solver():
    text = "random x ~ Normal(0, 1)\ninterval t in [0, 1]\nexternal s = f(x, t)\nlimit g = 4 - s"
    result = reldsl.loads(text, functions={"f": lambda x, t: x + np.sin(2.5 * t)}).analyze("g")
    assert (result.status == "ok").all()
    np.testing.assert_allclose(result.pf[0], ndtr([-4, -3]), rtol=0.1)


def test_the_range_of_a_solvers_output():
    text = "interval a in [1, 4]\ninterval b in [-1, 1]\nexternal s = f(a, b)"
    result = reldsl.loads(text, functions={"f": lambda a, b: (a - 2) ** 2 + b**2}).propagate("s")
    np.testing.assert_allclose(result.value[0], [0, 5], atol=0.01)
    assert result.calls.max() < 60
