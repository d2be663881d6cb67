"""Optima that slopes do not lead to: under counts, roots and poles, and among the ways to satisfy a system."""

import numpy as np
import pytest
from methods.rbdo import known_optima
from scipy import special, stats

import reldsl

pytestmark = pytest.mark.filterwarnings("ignore::reldsl.RelWarning")

COUNT = """design k in [0, 5]
    random x[4] ~ Normal(0, 1)
    limit g fails when sum(if x > k then 1 else 0) >= 2
    minimize k
    require pf(g) <= 1e-4"""


def assert_optimum(text, objective, **options):
    result = reldsl.loads(text).optimize(**options)
    assert result.status.item() == "ok", result.message.item()
    assert float(result.objective) == pytest.approx(objective, rel=0.005)


@pytest.mark.parametrize("kind", ["count", "spares", "root", "band", "pole", "count_as_a_load", "independent_pair"])
def test_auto_reaches_the_optimum(kind):
    assert_optimum(*getattr(known_optima, kind)(np.random.default_rng(0)))


@pytest.mark.parametrize(
    ("shape", "method"),
    [
        *((shape, "deterministic") for shape in ("parallel", "max", "or", "vote", "nested", "nested_limit")),
        *(("max_of_designs", method) for method in ("auto", "pma", "cap")),
        ("vote", "auto"),
        ("nested", "sora"),
    ],
)
def test_the_cheapest_way_wins(shape, method):
    for seed in range(3 if method == "deterministic" else 1):
        problem = known_optima.members(np.random.default_rng(seed), shape, 0 if method == "deterministic" else 3)
        assert_optimum(*problem, method=method, verify=False)


def test_more_ways_than_the_cap_are_a_warning():
    text = """design d[10] in [0.5, 5] start 3
        random load ~ Normal(2, 0.2)
        limit m = d - load
        system g = at_least(5, m)
        minimize sum(linspace(10, 1, 10) * d)
        require beta(g) >= 3"""
    result = reldsl.loads(text).optimize(method="deterministic", verify=False)
    assert result.status.item() == "warning"
    assert "only 128 of the ways" in result.message.item()
    np.testing.assert_allclose(result.optimum, [0.5] * 4 + [2] * 6, rtol=1e-6)


def test_infeasible_shows_the_truly_nearest_design():
    result = reldsl.loads(COUNT.replace("[0, 5]", "[0, 2]")).optimize()
    assert (result.status.item(), result.optimum.item()) == ("infeasible", 2)
    assert result.verified_pf.item() == pytest.approx(stats.binom.sf(1, 4, special.ndtr(-2)), rel=0.03)


@pytest.mark.parametrize("method", ["sora", "ria"])
def test_a_first_order_method_names_auto_for_a_count(method):
    result = reldsl.loads(COUNT).optimize(method=method, verify=False)
    assert result.status.item() == "warning"
    assert "use method auto" in result.message.item()


def test_a_first_order_method_that_cannot_start_names_auto():
    text = "design d in [0, 9]\nrandom x[2] ~ Normal(0, 1)\nlimit g = d + x[1] - sqrt(abs(x[2]))\nminimize d\n"
    result = reldsl.loads(text + "require beta(g) >= 3").optimize(method="sora")
    assert result.status.item() != "infeasible"
    assert "use method auto" in result.message.item()


@pytest.mark.parametrize("cap", [50, 3000])
def test_max_calls_never_makes_a_count_infeasible(cap):
    result = reldsl.loads(COUNT).optimize(max_calls=cap)
    assert int(result.calls) <= cap
    assert result.status.item() == "warning"
