"""`auto` on many modes that are independent given a few shared variables. The answers are by quadrature."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nasty_models import Phi, any_of, over, over_normal
from reference_cases import is_consistent, quietly
from scipy import integrate, stats

import reldsl


def normals(size, *names):
    return "".join(f"random {name}[{size}] ~ Normal(0, 1)\n" for name in names) + "random c[4] ~ Normal(0, 1)\n"


def family(size, margin, system="series(m)"):
    """`sinh` keeps the sign, and hides the planes that would be integrated exactly."""
    return f"{normals(size, 'x', 'y', 'z')}limit m = sinh(({margin}) / 4)\nsystem g = {system}"


def pocket():
    """All modes fail together in a narrow window of the shared variable, to which no slope leads."""

    def given_shared(t):
        return any_of(20, Phi(0.5 * t - 5.5 + 12 * math.exp(-(((t + 1.7) / 2e-4) ** 2))))

    window = integrate.quad(lambda t: stats.norm.pdf(t) * given_shared(t), -1.701, -1.699, limit=200)[0]
    return window + over_normal(lambda t: any_of(20, Phi(0.5 * t - 5.5)))


SYSTEMS = {
    "bars under a load": (
        "random R[300] ~ LogNormal(mu_log=2.3, sigma_log=0.1)\nrandom S ~ Gumbel(loc=3, scale=0.4)\n"
        "limit bar = R - S\nsystem g = series(bar)",
        lambda: over(stats.gumbel_r(3, 0.4), lambda s: any_of(300, Phi((math.log(s) - 2.3) / 0.1))),
    ),
    "far in the tail": (family(20, "13 - x - c[1]"), lambda: over_normal(lambda t: any_of(20, Phi(t - 13)))),
    "failure is common": (family(200, "4 - x - c[1]"), lambda: over_normal(lambda t: any_of(200, Phi(t - 4)))),
    "in parallel": (family(12, "3 + x - c[1]", "parallel(m)"), lambda: over_normal(lambda t: Phi(t - 3) ** 12)),
    "four of thirty": (
        family(30, "4 - x + 0.7 * c[1]", "at_least(4, m)"),
        lambda: over_normal(lambda t: stats.binom.sf(3, 30, Phi(0.7 * t - 4))),
    ),
    "pairs in series": (
        family(8, "4 - x - c[1]", "series(parallel(m[1..2]), parallel(m[3..4]), parallel(m[5..6]), parallel(m[7..8]))"),
        lambda: over_normal(lambda t: any_of(4, Phi(t - 4) ** 2)),
    ),
    "three shared": (
        family(20, "6 - x - (c[1] - 2 * c[2] + 2 * c[3]) / 3"),
        lambda: over_normal(lambda t: any_of(20, Phi(t - 6))),
    ),
    "two own": (
        family(20, "6 - 0.6 * x + 0.8 * y - c[1]"),
        lambda: over_normal(lambda t: any_of(20, Phi(t - 6))),
    ),
    "three own": (
        family(10, "6 - (x - 2 * y + 2 * z) / 3 - c[1]"),
        lambda: over_normal(lambda t: any_of(10, Phi(t - 6))),
    ),
    "nothing shared": (family(40, "4.5 - 0.6 * x + 0.8 * y"), lambda: any_of(40, Phi(-4.5))),
    "a mode of the shared variable alone": (
        family(10, "6 - x - c[1]", "series(m, uplift)") + "\nlimit uplift = 3.7 + c[1]",
        lambda: over_normal(lambda t: any_of(10, Phi(t - 6))) + Phi(-3.7),
    ),
    "the load acts both ways": (
        family(20, "12 - x - c[1]^2"),
        lambda: over_normal(lambda t: any_of(20, Phi(t * t - 12))),
    ),
    "a pocket": (family(20, "5.5 - x - 0.5 * c[1] - 12 * exp(-((c[1] + 1.7) / 2e-4)^2)"), pocket),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_systems(name):
    text, truth = SYSTEMS[name]
    result = quietly(text)
    assert (result["method"].item(), result.status.item()) == ("conditional", "ok")
    assert result.pf_high - result.pf_low <= 0.02 * result.pf
    assert is_consistent(result, truth(), 1e-6)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(7, 14), st.integers(1, 3))
def test_unlike_members(seed, count, k):
    rng = np.random.default_rng(seed)
    betas, loads = rng.uniform(3, 5.5, count) / k**0.3, rng.uniform(-0.6, 1.2, count)
    turns = rng.uniform(0, 2 * math.pi, count) * rng.integers(0, 2, count)
    margin = f"{betas.tolist()} - {np.cos(turns).tolist()} * x - {np.sin(turns).tolist()} * y - {loads.tolist()} * c[1]"

    def given_shared(t):
        counts = np.array([1.0])
        for chance in Phi(loads * t - betas):
            counts = np.convolve(counts, [1 - chance, chance])
        return counts[k:].sum()

    result = quietly(family(count, margin, f"at_least({k}, m)"), rtol=0.03)
    assert result.status == "ok"
    assert is_consistent(result, over_normal(given_shared), 1e-6)


def test_modes_that_fail_both_ways_are_still_right():
    result = quietly(family(12, "20 - x^2 - c[1]"), rtol=0.05)
    assert result.status == "ok"
    assert is_consistent(result, over_normal(lambda t: any_of(12, 2 * Phi(-math.sqrt(20 - t)))))


def test_a_mode_in_two_places_is_not_counted_as_two():
    system = "series(parallel(m[1], m[2]), parallel(m[1], m[3]), parallel(m[4..8]))"
    result = quietly(family(8, "2.5 - x - c[1]", system), rtol=0.02)

    def given_shared(t):
        p = Phi(t - 2.5)
        return 1 - (1 - p * any_of(2, p)) * (1 - p**5)

    assert is_consistent(result, over_normal(given_shared))


def test_undefined_margins_count_as_failed_and_are_named():
    result = quietly(f"{normals(20, 'x')}limit m = sqrt(4.6 - x) + 0.1 * c[1] + 4\nsystem g = series(m)")
    assert (result["method"].item(), result.status.item()) == ("conditional", "warning")
    assert "'sqrt(4.6 - x)'" in result.message.item()
    assert float(result.pf) == pytest.approx(any_of(20, Phi(-4.6)), rel=0.03)
    assert result.pf_low < 1e-3 * result.pf


@pytest.mark.parametrize("cap", [1, 50, 1500, 6000])
def test_max_calls_is_kept(cap):
    text, truth = SYSTEMS["two own"]
    result = quietly(text, max_calls=cap)
    assert result.calls <= cap
    assert result.status != "ok" or is_consistent(result, truth())


def test_the_plan_names_the_route():
    assert "the modes share 3 of the variables" in str(reldsl.loads(SYSTEMS["three shared"][0]).plan("g"))
