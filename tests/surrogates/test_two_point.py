import numpy as np
import pytest

from reldsl.surrogates.multipoint import fit_multipoint
from reldsl.surrogates.powers import PowerFrame
from reldsl.surrogates.tana import Observation, fit_tana, fit_tana2


def observe(function, *point):
    """Gradients by complex steps are exact to rounding."""
    point = np.array(point, dtype=float)
    slopes = [function(*(point + 1e-30j * axis)).imag / 1e-30 for axis in np.eye(len(point))]
    return Observation(point, np.array([function(*point)]), np.array([slopes]))


def pair(function, v, w):
    return observe(function, *v), observe(function, *w)


def test_tana2_check_value():
    fit = fit_tana2(*pair(lambda a, b: a**3 + 2 / b, (1, 1), (1.2, 1.3)), PowerFrame())
    assert fit.exponents[0] == pytest.approx([3, -1])
    assert fit.epsilon == pytest.approx(0)
    assert fit.values(np.array([[2.0, 4.0]])) == pytest.approx(8.5)
    assert fit.jacobians(np.array([[2.0, 4.0]]))[0, 0] == pytest.approx([12, -0.125])


def test_tana_finds_the_exponent_of_the_quartic():
    fit = fit_tana(*pair(lambda a, b: a**4 + 2 * b**4 - 20, (8.5, 7), (10, 10)), PowerFrame())
    assert fit.exponents[0] == pytest.approx([4, 4])


@pytest.mark.parametrize("fitter", [fit_tana, fit_tana2])
def test_a_logarithm_is_the_limit_at_exponent_zero(fitter):
    fit = fitter(*pair(lambda a, b: np.log(a) - 2 * np.log(b), (1, 2), (3, 2.5)), PowerFrame())
    assert fit.values(np.array([[np.e**3, np.e]])) == pytest.approx(1)


def test_tana2_matches_the_earlier_value_and_gradient_through_epsilon():
    def function(a, b):  # of the form of TANA2 itself, so that a root exists
        return a**2 + 3 * b**1.5 + 0.05 * ((a**2 - 4) ** 2 + (b**1.5 - 1) ** 2)

    anchor, earlier = pair(function, (2, 1), (2.5, 1.6))
    fit = fit_tana2(anchor, earlier, PowerFrame())
    assert fit.values(earlier.point[None])[0] == pytest.approx(earlier.values)
    assert fit.jacobians(earlier.point[None])[0] == pytest.approx(earlier.jacobian)
    assert fit.epsilon != 0 and fit.residual < 1e-7


def test_tana2_without_a_root_keeps_its_anchor_and_reports_the_residual():
    # The slope by b changes although b does not, which no separable form can follow.
    anchor, earlier = pair(lambda a, b: a * b, (1, 1), (2, 1))
    fit = fit_tana2(anchor, earlier, PowerFrame())
    assert fit.residual == pytest.approx(0.5)
    assert fit.values(anchor.point[None])[0] == pytest.approx(anchor.values)
    assert fit.jacobians(anchor.point[None])[0] == pytest.approx(anchor.jacobian)


def test_coordinates_must_be_positive_in_the_frame():
    observations = pair(lambda a: a**2, [-1], [2])
    with pytest.raises(ValueError, match="positive"):
        fit_tana2(*observations, PowerFrame())
    fit = fit_tana2(*observations, PowerFrame.positive(np.array([[-1.0], [2.0]]), np.zeros(1), np.ones(1)))
    assert fit.values(np.array([[2.0]])) == pytest.approx(4, abs=1e-5)


def blend():
    points = np.random.default_rng(0).uniform(1, 3, (6, 2))
    observations = [observe(lambda a, b: a**2 * b + np.sin(b) / a, *point) for point in points]
    return points, observations, fit_multipoint(observations, PowerFrame(), np.array([1.0, 2.0]))


def test_a_blend_reproduces_its_data_and_has_the_gradient_of_its_values():
    points, observations, fit = blend()
    assert fit.values(points) == pytest.approx(np.array([seen.values for seen in observations]), abs=1e-9)
    assert fit.jacobians(points) == pytest.approx(np.array([seen.jacobian for seen in observations]), abs=1e-9)
    between, steps = np.array([1.7, 2.2]), 1e-6 * np.eye(2)
    differences = (fit.values(between + steps) - fit.values(between - steps)).T / 2e-6
    assert fit.jacobians(between[None])[0] == pytest.approx(differences, rel=1e-6)


def test_far_away_a_blend_averages():
    far = np.array([[1e4, 2.0]])
    _, _, fit = blend()
    each = np.array([model.values(far).item() for model in fit.models])
    assert fit.values(far) == pytest.approx(each.mean(), rel=1e-3)


def test_a_blend_of_a_sum_of_powers_is_exact_far_from_its_data():
    points = np.random.default_rng(0).uniform(1, 2, (5, 2))
    fit = fit_multipoint([observe(lambda a, b: a**3 + 2 / b, *point) for point in points], PowerFrame(), np.ones(2))
    assert fit.values(np.array([[3.0, 4.0]])) == pytest.approx(27.5, rel=1e-5)
