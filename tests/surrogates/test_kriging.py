import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reldsl.surrogates.kriging import Axes, Kriging, KrigingForm, TrainingData
from reldsl.surrogates.kriging_process import KERNELS, GaussianProcess, gaussian

WITH_A_RIDGE = np.array([-0.3, -1.0, -0.6, 0.2, -0.4, 0.1, 0.5, -2.0, -6.0])


def wavy(x):
    return 5 + np.sin(x[:, 0]) * x[:, 1] / 2 + 0.3 * x[:, 2]


def points(count, size=3, seed=0):
    return np.random.default_rng(seed).uniform(1, 4, (count, size))


def differences(function, x, step):
    return np.stack([(function(x + shift) - function(x - shift)) / (2 * step) for shift in step * np.eye(3)], axis=-1)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_gradient_of_the_cost_matches_differences(kernel):
    x = points(20) - 2.5
    values, at = wavy(x) - 5, WITH_A_RIDGE
    steps = 1e-5 * np.eye(9)
    costs = np.array(
        [[GaussianProcess(x, values, kernel, at + sign * step).cost for step in steps] for sign in (1, -1)]
    )
    assert GaussianProcess(x, values, kernel, at).cost_gradient() == pytest.approx(
        (costs[0] - costs[1]) / 2e-5, abs=1e-4
    )


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("logarithmic", [False, True])
def test_gradients_match_differences_on_both_sides_of_the_knee(kernel, logarithmic):
    x = points(20)
    form = KrigingForm(logarithmic, 1.5 if logarithmic else np.nan, kernel)
    fit = Kriging.of_form(TrainingData(x, wavy(x), np.ones(3)), form, WITH_A_RIDGE, tune=False)
    at = np.vstack([points(5, seed=1), [[-1.0, 0.2, 2.0]]])
    assert fit.gradients(at) == pytest.approx(differences(fit.values, at, 1e-4), rel=1e-4, abs=1e-5)


def test_the_posterior_of_one_point_matches_its_closed_form():
    # With the trends and noise off, the prior covariance is 4 + exp(-d^2 / 2).
    process = GaussianProcess(np.zeros((1, 1)), np.array([2.0]), gaussian, np.array([0.0, -60, -60, -60]))
    cross = 4 + np.exp(-0.5)
    mean, std = process.mean_and_std(np.ones((1, 1)))
    assert mean == pytest.approx(2 * cross / 5)
    assert std**2 == pytest.approx(4 / 5 * (5 - cross**2 / 5))


def test_it_interpolates_and_its_deviation_covers_its_errors():
    x, fresh = points(40), points(400, seed=1)
    fit = Kriging.best(TrainingData(x, wavy(x), np.ones(3)))
    assert fit.values(x) == pytest.approx(wavy(x), abs=1e-3)
    mean, std = fit.scaled_posterior(fresh)
    assert np.mean(np.abs(fit.output.forward(wavy(fresh)) - mean) < 3 * std) > 0.9
    assert np.abs(fit.values(fresh) - wavy(fresh)).mean() < 0.01


def test_a_power_law_is_found_and_extrapolated():
    x = points(12)
    fit = Kriging.best(TrainingData(x, -7e8 * x[:, 0] ** 3 / (x[:, 1] * x[:, 2] ** 2), np.ones(3)))
    assert (fit.form.log_inputs, fit.form.origin) == (True, 0)
    assert fit.values(np.array([[8.0, 1.0, 2.0]])) == pytest.approx(-7e8 * 128, rel=0.01)


def test_a_margin_is_measured_from_the_origin_that_makes_it_a_power_law():
    x = points(14)
    fit = Kriging.best(TrainingData(x, 30 - x[:, 0] ** 3 * x[:, 1] / x[:, 2] ** 2, np.ones(3)))
    assert fit.form.origin == pytest.approx(30, abs=0.1)


def test_an_oblique_ridge_is_found():
    x, fresh = points(50, size=5) - 2.5, points(200, size=5, seed=1) - 2.5

    def crest(x):
        return x[:, 0] + 1 / (1 + (x @ [1, -1, 1, 1, -1]) ** 2 / 4)

    fit = Kriging.best(TrainingData(x, crest(x), np.ones(5)))
    assert fit.process.ridge_count >= 1
    assert np.abs(fit.values(fresh) - crest(fresh)).mean() < 0.01


def test_a_kink_is_given_a_rough_kernel():
    x = np.linspace(-2, 2, 21)[:, None]
    assert Kriging.best(TrainingData(x, np.abs(x[:, 0] - 0.1) - 1, np.ones(1))).form.kernel is not gaussian


def test_noise_shows_in_the_deviation():
    x = points(60, size=1)
    noise = 0.05 * np.random.default_rng(1).standard_normal(60)
    fit = Kriging.best(TrainingData(x, x[:, 0] - 2 + noise, np.ones(1)))
    assert fit.scaled_posterior(np.array([[2.5]]))[1] * fit.output.scale == pytest.approx(0.05, rel=0.35)


def test_constant_outputs_constant_inputs_and_repeated_points_are_fitted():
    x = np.column_stack([[1.0, 1.0, 2.0, 3.0, 4.0], np.full(5, 7.0)])
    at = np.array([[2.5, 7.0]])
    assert Kriging.best(TrainingData(x, np.full(5, 3.0), np.ones(2))).values(at) == pytest.approx(3.0)
    assert Kriging.best(TrainingData(x, 2 * x[:, 0] - 3, np.ones(2))).values(at) == pytest.approx(2.0, abs=1e-3)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.sampled_from([-1e9, -1.0, 1e-9, 1.0]), st.lists(st.floats(-50, 50), min_size=2, max_size=6))
def test_logarithmic_axes_rise_and_invert_past_zero(unit, numbers):
    axes, values = Axes.of(unit * np.array([1.0, 3.0, 20.0]), 0.0), np.sort(unit * np.array(numbers))
    assert (np.diff(axes.forward(values)) >= 0).all()
    assert axes.backward(axes.forward(values)) == pytest.approx(values, abs=1e-9 * abs(unit))
