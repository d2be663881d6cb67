"""Factors of singular correlation matrices, and the nearest Nataf model."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import reldsl
from reldsl.api import file_plans
from reldsl.probability import nataf
from reldsl.probability.correlation_factor import correlation_factor, nearest_correlation, solve_factor
from reldsl.probability.polyhedron import Polyhedron

FIELD = "correlate w = [[exp(-((i - j) / span)^2) for j in 1..40] for i in 1..40]\n"
NORMAL = f"const span = 8\nrandom w[40] ~ Normal(0, 1)\n{FIELD}limit g = 1.5 - sum(w) / 40\n"
LOGNORMAL = f"const span = 8\nrandom w[40] ~ LogNormal(mean=1, cov=0.2)\n{FIELD}let mean_w = sum(w) / 40\n"


def smooth(n, length):
    return np.exp(-((np.subtract.outer(np.arange(n), np.arange(n)) / length) ** 2))


def exact_beta(length):
    return 1.5 / math.sqrt(smooth(40, length).mean())


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(2, 80), st.floats(-1, 8))
def test_a_factor_gives_its_matrix(n, log_length):
    matrix = smooth(n, 10**log_length)
    factor = correlation_factor(matrix)
    assert factor @ factor.T == pytest.approx(matrix, abs=1e-10)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(3, 40), st.floats(0, 4))
def test_a_polyhedron_keeps_nearly_dependent_normals(n, log_length):
    normals = correlation_factor(smooth(n, 10**log_length))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    region = Polyhedron.of(normals, np.full(n, 2.0))
    assert region.faces @ region.axes == pytest.approx(normals, abs=2e-7)
    assert region.axes @ region.axes.T == pytest.approx(np.eye(region.rank), abs=1e-7)


def test_regular_and_exactly_dependent_variables_have_a_triangular_factor():
    assert (correlation_factor(smooth(10, 1.5)) == np.linalg.cholesky(smooth(10, 1.5))).all()
    matrix = np.array([[1, 1, 0.6], [1, 1, 0.6], [0.6, 0.6, 1]])
    assert correlation_factor(matrix) == pytest.approx(np.array([[1, 0, 0], [1, 0, 0], [0.6, 0, 0.8]]), abs=1e-15)


def test_the_factor_is_smooth_from_regular_to_singular():
    factors = np.array([correlation_factor(smooth(20, length)) for length in np.arange(2, 6, 0.002)])
    assert np.abs(np.diff(factors, axis=0)).max() < 0.005
    for length in (2.7, 3, 5, 8, 30):
        fine, coarse = (
            (correlation_factor(smooth(40, length * (1 + h))) - correlation_factor(smooth(40, length * (1 - h))))
            / h
            / 2
            for h in (1e-6, 1e-4)
        )
        assert fine == pytest.approx(coarse, abs=1e-3)


def test_solving_with_a_singular_factor():
    factor, slopes = correlation_factor(smooth(40, 8)), np.ones(40)
    noise = 1e-8 * np.cos(np.arange(40) ** 2)
    assert solve_factor(factor, factor.T @ slopes + noise, transposed=True) == pytest.approx(slopes, abs=0.02)
    assert factor @ solve_factor(factor, slopes / 10) == pytest.approx(slopes / 10, abs=1e-3)
    assert np.linalg.norm(solve_factor(factor, np.arange(40) % 2 / 10)) < 5


def test_the_nearest_matrix_of_three_in_a_row():
    """By symmetry it has a beside the diagonal and b = 2 a^2 - 1 in the corners; 2 (1 - a)^2 + b^2 is least."""
    a = next(root.real for root in np.roots([4, 0, -1, -1]) if not root.imag)
    found = nearest_correlation(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    assert found[0] == pytest.approx([1, a, 2 * a * a - 1], abs=1e-6)


def test_the_move_is_that_of_the_variables_own_correlation():
    variance, wanted = math.log1p(0.5**2), smooth(40, 8)
    factor, moved = nataf.normal_factor(np.tile(np.exp(math.sqrt(variance) * nataf.NODES), (40, 1)), wanted)
    assert 0 < moved < 0.01
    assert moved == pytest.approx(np.abs(np.expm1(variance * factor @ factor.T) / 0.25 - wanted).max(), rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "form", "mvfosm", "response_surface"])
def test_the_mean_of_a_smooth_field(method):
    result = reldsl.loads(NORMAL).analyze(method=method)
    assert result.pf.item() == pytest.approx(special.ndtr(-exact_beta(8)), rel=0.02)
    assert "Nataf" not in result.message.item()


def test_a_correlation_length_as_a_parameter():
    found = reldsl.loads(NORMAL).analyze(method="form", sensitivities=True).dbeta.sel(parameter="span").item()
    assert found == pytest.approx((exact_beta(8.001) - exact_beta(7.999)) / 0.002, rel=1e-4)
    bounded = reldsl.loads(NORMAL.replace("const span = 8", "interval span in [1, 8]")).analyze(method="form")
    assert np.sort(bounded.beta.values.ravel()) == pytest.approx([exact_beta(8), exact_beta(1)], rel=1e-4)


def test_every_result_says_that_correlations_moved():
    model = reldsl.loads(f"{LOGNORMAL}limit g = mean_w - 0.75")
    design = reldsl.loads(
        f"{LOGNORMAL}design d in [0.5, 3]\nlimit g = d * mean_w - 0.75\nminimize d\nrequire beta(g) >= 3"
    )
    bounded = reldsl.loads(f"{LOGNORMAL}interval s in [0.7, 0.75]\nlimit g = mean_w - s")
    statistics = model.propagate("mean_w")
    for result in (model.analyze(), statistics, design.optimize(), bounded.analyze()):
        assert (result.status == "ok").all()
        assert all(message.count("nearest valid Nataf model") == 1 for message in result.message.values.ravel())
    (explained,) = file_plans(model, None, None, {}).values()
    assert "nearest valid Nataf model" in str(explained)
    assert statistics["std"].item() == pytest.approx(0.2 * math.sqrt(smooth(40, 8).mean()), rel=0.01)


def test_a_stated_matrix_that_is_slightly_indefinite_is_not_mended():
    with pytest.raises(reldsl.ModelError, match="cannot have all their correlations together"):
        reldsl.loads("random x[3] ~ LogNormal(mean=1, cov=0.1)\ncorrelate x = -0.501")
