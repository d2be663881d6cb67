import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reldsl.surrogates import designs
from reldsl.surrogates.polynomial import fit_intervening, fit_polynomial, r_squared
from reldsl.surrogates.powers import PowerFrame, power


@settings(derandomize=True, deadline=None, max_examples=15)
@given(size=st.integers(1, 5), seed=st.integers(0, 1000), cross=st.booleans())
def test_the_smallest_design_recovers_any_quadratic_in_any_units(size, seed, cross):
    rng = np.random.default_rng(seed)
    scale = 10.0 ** rng.integers(-6, 10, size)
    centre = scale * rng.uniform(-20, 20, size)
    linear, matrix = rng.standard_normal(size), rng.standard_normal((size, size))
    matrix = matrix + matrix.T if cross else np.diag(np.diag(matrix))

    def outputs(z):
        first = 3 + z @ linear + np.einsum("ni,ij,nj->n", z, matrix, z)
        return np.column_stack([first, -1e9 * first])

    offsets = designs.axial_with_pairs(size) if cross else designs.axial(size)
    assert len(offsets) == ((size + 1) * (size + 2) // 2 if cross else 2 * size + 1)
    surface = fit_polynomial(centre + scale * offsets, outputs(offsets), centre, scale, "cross" if cross else "squares")
    z = 3 * rng.standard_normal((6, size))
    assert surface.values(centre + scale * z) == pytest.approx(outputs(z), rel=1e-8)
    assert surface.jacobians(centre + scale * z)[:, 0] * scale == pytest.approx(linear + 2 * z @ matrix, rel=1e-8)


def test_inputs_that_move_together_are_still_fitted_along_their_line():
    t = np.array([[0.0], [1.0], [-1.0]])
    surface = fit_polynomial(t * [1, 2], 100 + t + t**2, np.zeros(2), np.ones(2))
    assert surface.values(np.array([[3.0, 6.0]])) == pytest.approx(112)


def test_r_squared_is_centred():
    values = np.array([[101.0], [99.0], [102.0], [98.0]])
    assert r_squared(values, np.full((4, 1), 100.0)) == pytest.approx(0)
    assert r_squared(values, (values + 100) / 2) == pytest.approx(0.75)
    assert r_squared(np.ones((4, 1)), np.ones((4, 1))) == pytest.approx(1)


def intervening(function):
    centre, scale = np.array([2.0, 3.0]), np.array([0.5, 0.6])
    points = centre + scale * designs.axial_with_halves(2)
    return fit_intervening(points, function(*points.T)[:, None], PowerFrame.positive(points, centre, scale))


def test_intervening_variables_recover_powers_beyond_the_design():
    surface = intervening(lambda a, b: 1 + 4 / a + 3 / a**2 + b**1.5 - 0.1 * b**3)
    far = np.array([[1.0, 4.0]])
    assert surface.values(far) == pytest.approx(9.6, rel=1e-5)
    assert surface.jacobians(far)[0, 0] == pytest.approx([-10, -1.8], rel=1e-4)


def test_intervening_variables_stay_plain_for_a_quadratic():
    assert (intervening(lambda a, b: a**2 - 3 * b).exponents == 1).all()


def test_a_power_has_its_logarithmic_limit_and_is_defined_below_zero():
    assert power(np.array([np.e]), np.zeros(1))[0] == pytest.approx(1)
    values, slopes = power(np.linspace(-3, 3, 601), np.array([-0.5]))
    assert (np.diff(values) > 0).all() and np.isfinite(slopes).all()


def test_a_frame_shifts_only_inputs_that_change_sign():
    points = np.array([[9.0, -9.0, -2.0, -1.0], [12.0, -12.0, 2.0, 8.0]])
    frame = PowerFrame.positive(points, np.array([10.0, -10.0, 0.0, 5.0]), np.array([1.0, 1.0, 1.0, 3.0]))
    assert (frame(points) > 0).all()
    assert list(frame.origin == 0) == [True, True, False, False]


def test_a_latin_hypercube_has_a_point_in_every_slice():
    offsets = designs.latin_hypercube(3, 8, np.random.default_rng(0))
    assert (np.sort(np.floor((offsets + 1) * 4), axis=0) == np.arange(8)[:, None]).all()
