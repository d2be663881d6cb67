"""The default method: on the reference cases, on models built to mislead it, and on random systems."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nasty_models import NASTY, over_normal
from reference_cases import EXPECTED, is_consistent, load_case, quietly
from scipy import special, stats

import reldsl

quick = settings(max_examples=30, derandomize=True, deadline=None)


@pytest.mark.parametrize("name", EXPECTED)
def test_reference_cases(name):
    result, case = quietly(load_case(name)), EXPECTED[name]
    assert result.status == "ok"
    assert result.pf_high - result.pf_low <= 0.02 * result.pf
    assert is_consistent(result, case["pf"], case["error"])


@pytest.mark.parametrize("name", NASTY)
def test_nasty_models(name):
    text, truth = NASTY[name]
    result = quietly(text, rtol=0.05)
    assert result.status == "ok"
    assert is_consistent(result, truth(), 1e-3)


def at_least(k, chances):
    counts = np.array([1.0])
    for chance in chances:
        counts = np.convolve(counts, [1 - chance, chance])
    return counts[k:].sum()


@quick
@given(st.integers(0, 10**6), st.integers(2, 6), st.booleans(), st.sampled_from(["{}", "sinh({})"]))
def test_random_linear_and_quadratic_systems(seed, count, curved, disguise):
    """Given one shared variable the members are independent; a rotation hides that from the compiler."""
    rng = np.random.default_rng(seed)
    k, rows = int(rng.integers(1, count + 1)), np.linalg.qr(rng.standard_normal((count + 1, count + 1)))[0]
    betas, loads = rng.uniform(2.5, 4.5, count) / k**0.5, rng.uniform(-0.3, 1, count)
    bends, scales = curved * rng.uniform(-0.1, 0.2, count), 10 ** rng.uniform(-3, 3, count)
    lines = [
        f"random u[{count + 1}] ~ Normal(0, 1)",
        *(f"let y{i} = sum({row.tolist()} * u)" for i, row in enumerate(rows)),
    ]
    for i in range(count):
        margin = f"{betas[i]} - y{i + 1} - ({loads[i]}) * y0 + ({bends[i]}) * y0^2"
        lines.append(f"limit m{i} = {scales[i]} * {disguise.format(margin)}".replace(f"* {margin}", f"* ({margin})"))
    lines.append(f"system g = at_least({k}, {', '.join(f'm{i}' for i in range(count))})")
    result = quietly("\n".join(lines), rtol=0.03)
    assert result.status == "ok"
    assert is_consistent(
        result, over_normal(lambda t: at_least(k, special.ndtr(loads * t - bends * t * t - betas))), 1e-6
    )


def test_a_failure_probability_is_averaged():
    text = "random load ~ Normal(2, 0.5)\nlimit g fails with probability Phi((load - 5) / 0.7)"
    assert float(quietly(text).pf) == pytest.approx(special.ndtr(-3 / np.hypot(0.5, 0.7)))


def test_a_tiny_failure_probability_is_not_lost_to_rounding():
    text = "random s ~ Uniform(1, 2)\nlimit g fails with probability 1 - exp(-1e-20 * s)"
    assert is_consistent(quietly(text), 1.5e-20)


def test_limits_that_never_fail_together_give_zero():
    text = "random x[2] ~ Normal(0, 1)\nlimit a = 2 - x[1] + x[2]^2\nlimit b = 2 + x[1]\nsystem g = parallel(a, b)"
    result = quietly(text)
    assert (result.pf, result.pf_high, result.status) == (0, 0, "ok")


def test_failure_neither_seen_nor_excluded_is_a_warning():
    result = quietly("random x[8] ~ Normal(0, 1)\nlimit g = 1 + sum(x^2)^2 - sum(x^2) * sum(x[i]^2 for i in 1..8)")
    assert (result.pf, result.status, result.pf_high > 0) == (0, "warning", True)


@pytest.mark.parametrize("cap", [1, 50, 3000, 30_000])
def test_max_calls_is_kept(cap):
    result = quietly(load_case("damped_oscillator"), max_calls=cap)
    assert (result.calls <= cap, result.status != "ok") == (True, True)


def test_auto_gives_the_design_point():
    result = quietly(
        "random R ~ LogNormal(mu_log=2, sigma_log=0.3)\nrandom S ~ LogNormal(mu_log=0, sigma_log=0.4)\nlimit g = R - S"
    )
    assert float(result.pf) == pytest.approx(stats.norm.sf(4), rel=0.01)
    np.testing.assert_allclose(result.importance, [0.36, 0.64], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("rp107", ["linear", "exactly"]),
        ("rp054", ["separable", "convolved"]),
        ("rp089", ["2 failure modes", "interval arithmetic"]),
        ("unused_variables", ["drops the unused spare"]),
        ("cannot_fail", ["impossible"]),
        ("hierarchical", ["Rosenblatt"]),
    ],
)
def test_the_plan_says_what_it_saw(name, words):
    plan = load_case(name).plan("g")
    assert isinstance(plan, reldsl.Plan)
    assert [word for word in words if word not in str(plan)] == []
