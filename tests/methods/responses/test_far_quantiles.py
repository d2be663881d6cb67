"""`propagate` beyond its sample: far quantiles, the ends of the support, and heavy tails."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from scipy.special import ndtr, ndtri

import reldsl

XY = "random x ~ Normal(0, 1)\nrandom y ~ Normal(0, 1)\n"
FAR = np.array([1e-12, 1e-6, 1 - 1e-7, 1 - 1e-12])
Z = ndtri(FAR)
SOLVED = XY + "external v = f(x, y)\nlet own = 2 * x"


def quantiles(text, probabilities, response="v", **options):
    result = reldsl.loads(text).propagate(response, probabilities=list(probabilities), **options)
    assert (result.status == "ok").all(), result.message.values
    return result["quantile"].values.squeeze()


def doubted(model, words, response="v", **options):
    with pytest.warns(reldsl.RelWarning, match=words):
        return model.propagate(response, **options)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        (XY + "let v = exp(0.3 * x) * exp(0.4 * y)", np.exp(0.5 * Z)),
        (XY + "let v = min(max(x, -5), 6)", Z.clip(-5, 6)),
        ("random x[20] ~ Normal(0, 1)\nlet v = max(x)", -ndtri(-np.expm1(np.log(FAR) / 20))),
        ("random x[50] ~ Normal(0, 1)\nlet v = sum(x^2)", stats.chi2(50).ppf(FAR)),
        ("random x[25] ~ Normal(0, 1)\nlet v = exp(sum(x) / 20)", np.exp(Z / 4)),
        ("random m ~ Normal(10, 3)\nrandom v ~ Normal(m, 4)", 10 + 5 * Z),
        (XY + "correlate x, y = 0.5\nlet v = x + y", 3**0.5 * Z),
        ("random v ~ Weibull(shape=2, scale=1)", stats.weibull_min(2).ppf(FAR)),
    ],
)
def test_far_quantiles_in_both_tails(text, right):
    np.testing.assert_allclose(quantiles(text, FAR), right, rtol=2e-3)


def test_both_regions_of_an_absolute_value_count():
    np.testing.assert_allclose(quantiles(XY + "let v = abs(x + y)", [1 - 1e-9]), -(2**0.5) * ndtri(5e-10), rtol=1e-3)


def test_a_wave_whose_spread_follows_the_sea_state():
    def tail(height):
        return integrate.quad(lambda s: stats.weibull_min(2, scale=3).pdf(s) * np.exp(-((height / s) ** 2)), 0.1, 30)[0]

    text = "random s ~ Weibull(shape=2, scale=3)\nrandom v ~ Weibull(shape=2, scale=s)"
    assert tail(quantiles(text, [1 - 1e-5])) == pytest.approx(1e-5, rel=0.02)


def test_a_bounded_law_keeps_its_distance_from_the_end():
    assert (quantiles("random v ~ Uniform(1, 2)", [1e-7]) - 1) == pytest.approx(1e-7, rel=0.01)


def test_a_step_is_met_exactly():
    text = XY + "let v = if x > 6 then 7 else if x > 5 then 3 else if x > 0 then 1 else 0"
    assert quantiles(text, [1e-9, 1 - 1e-6, 1 - 1e-7, 1 - 1e-12]).tolist() == [0, 1, 3, 7]


def test_a_region_that_no_sample_sees():
    """The second branch takes over only beyond y = 5."""
    right = optimize.brentq(lambda v: ndtr(-v) + ndtr(-5 - v / 50) - 1e-8, 0, 100)
    assert quantiles(XY + "let v = max(x, 50 * (y - 5))", [1 - 1e-8]) == pytest.approx(right, rel=2e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.floats(4, 100))
def test_the_tail_is_right_at_any_place_and_scale(loc, scale, digits):
    found = quantiles(f"random v ~ Gumbel(loc={loc:.6f}, scale={scale:.6f})", [10**-digits], samples=1024)
    assert found == pytest.approx(stats.gumbel_r(loc, scale).ppf(10**-digits), abs=2e-3 * scale)


def test_arrays_and_sweeps():
    text = "const s = 1\nrandom x[2] ~ Normal(0, s)\nlet v = x * [1, 3]"
    np.testing.assert_allclose(quantiles(text, [1e-12], sweep={"s": [1, 2]}) / Z[0], [[1, 3], [2, 6]], rtol=1e-3)


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        (XY + "let v = x - y", [-np.inf, np.inf]),
        (XY + "let v = exp(x / 2) * exp(y / 2)", [0, np.inf]),
        ("random a ~ Uniform(1, 2)\nrandom b ~ Uniform(3, 5)\nlet v = b - a", [1, 4]),
    ],
)
def test_the_ends_of_the_support(text, ends):
    np.testing.assert_allclose(quantiles(text, [0, 1]), ends)


def test_a_bound_that_is_not_reached_is_no_end():
    model = reldsl.loads("random a ~ Uniform(0, 1)\nlet v = a * (1 - a)")
    result = doubted(model, "1.0 is unknown.*support", probabilities=[0, 1])
    np.testing.assert_equal(result["quantile"].values[0], [0, np.nan])


def test_bounds_over_intervals():
    found = quantiles("interval m in [9, 11]\ninterval s in [1, 2]\nrandom v ~ Normal(m, s)", FAR[[0, 3]])
    np.testing.assert_allclose(found, [[9 + 2 * Z[0], 11 + Z[0]], [9 + Z[3], 11 + 2 * Z[3]]], rtol=2e-3)


def test_a_far_quantile_is_extreme_where_no_nearer_one_is():
    """Its mean is -a^2 and its std 1 + a, so the quantile at index z is greatest at a = z / 2."""
    found = quantiles(XY + "fuzzy a ~ Triangular(0, 1, 5)\nlet v = (1 + a) * x - a^2", FAR[3:], levels=[0, 1])
    np.testing.assert_allclose(found, [[Z[3], Z[3] + Z[3] ** 2 / 4], [2 * Z[3] - 1] * 2], rtol=2e-3)


def test_the_ends_over_an_interval():
    text = "interval a in [0, 3]\nrandom w ~ Uniform(-1, 1)\nlet v = (1 + a) * w - a^2"
    np.testing.assert_allclose(quantiles(text, [0, 1]), [[-13, -1], [-5, 1.25]], rtol=2e-3)


def test_a_solver_is_called_only_as_sized():
    calls = []
    model = reldsl.loads(SOLVED, functions={"f": lambda x, y: calls.append(x) or x + y})
    result = doubted(model, "1e-06 is unknown: a solver", ["v", "own"], samples=64, probabilities=[1e-6, 0.5])
    assert len(calls) == 64
    np.testing.assert_allclose(result["quantile"].sel(probability=1e-6), [np.nan, 2 * Z[1]], rtol=1e-3)


def test_default_probabilities_beyond_a_small_sample_are_left_out():
    result = reldsl.loads(XY).propagate("x", samples=1024)
    assert result.probability[result["quantile"].isnull()[0]].values.tolist() == [0.001, 0.999]
    assert "left out" in result.message.item()


def test_default_probabilities_cost_the_sample_alone():
    assert reldsl.loads(XY + "let v = x * exp(y / 9)").propagate("v").calls.item() == 2**18


def test_max_calls_is_kept_and_named():
    model = reldsl.loads(XY + "let v = x * exp(y / 9)")
    result = doubted(model, "1e-09 is unknown: max_calls", probabilities=[1e-9], max_calls=2000)
    assert result.calls.item() <= 2000
    assert result["quantile"].isnull().all()


def test_undefined_values_that_outweigh_the_tail():
    result = doubted(reldsl.loads(XY + "let v = sqrt(x + 6)"), "unknown.*undefined", probabilities=[1e-12])
    assert result["quantile"].isnull().all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("formula", ["exp(1.6 * x)", "Phi(x)^(-1 / 2.2)"])
def test_a_heavy_tail_is_named_whatever_the_seed(formula, seed):
    doubted(reldsl.loads(f"{XY}let v = {formula}"), "tail is heavy", seed=seed)


def test_a_long_tail_with_a_sound_std_is_ok():
    result = reldsl.loads(XY + "let v = exp(x)").propagate("v")
    assert result["std"].item() == pytest.approx(stats.lognorm(1).std(), rel=0.02)
    assert result.status.item() == "ok"


def test_a_sample_of_one_value_does_not_prove_a_constant():
    doubted(reldsl.loads(XY + "let v = if x > 6 then 1e12 else 0"), "all samples have one value")
