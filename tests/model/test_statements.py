"""Each statement of the reference, from its text to its numbers."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

import reldsl
from reldsl.api import bound_model


def betas(model, targets=None):
    model = reldsl.loads(model) if isinstance(model, str) else model
    return model.analyze(targets, method="form", check=False).beta.values.tolist()


def checked(text):
    return bound_model(reldsl.loads(text))


@pytest.mark.parametrize(
    "limit", ["= 2 - x", "fails when x > 2", "fails when 2 <= x", "fails when\n-x < -2", "\nfails when x >= 2"]
)
def test_forms_of_a_limit(limit):
    assert betas(f"random x ~ NORMAL(0,1)\nlimit g {limit}") == pytest.approx([2])


def test_a_limit_that_fails_with_a_probability():
    text = "random x ~ Normal(0, 3)\nlimit g fails with probability Phi((x - 10) / 4)"
    assert betas(text) == pytest.approx([2])


def test_a_family_of_limits():
    model = checked(
        "random x[3] ~ Normal(0, [1, 2, 3])\nlimit bar = 6 - x\nrequire beta(bar) >= 3\nrequire 0.1 >= pf(bar[2])"
    )
    assert model.targets == ["bar[1]", "bar[2]", "bar[3]"]
    assert [found.text for found in model.reliability_requirements] == [
        *(f"beta(bar[{i}]) >= 3" for i in (1, 2, 3)),
        "pf(bar[2]) <= 0.1",
    ]


P = ndtr(-1)


@pytest.mark.parametrize(
    "system, pf",
    [
        ("series(g)", 1 - (1 - P) ** 3),
        ("parallel(g[i] for i in 1..3)", P**3),
        ("at_least(2, g[1], g[2..3])", 3 * P**2 - 2 * P**3),
        ("parallel(g[1], series(g[2], g[3]))", P * (2 * P - P**2)),
    ],
)
def test_systems(system, pf):
    text = f"random x[3] ~ Normal(0, 1)\nlimit g = 1 - x\nsystem s = {system}"
    assert ndtr(-betas(text, "s")[0]) == pytest.approx(pf, rel=2e-3)


@pytest.mark.parametrize(
    "statements, pairs",
    [
        ("correlate x[1], y = 0.3", 0.3),
        ("correlate x, y = 0.2", 0.6),
        ("correlate x = 0.5\ncorrelate y, x[2] = -0.1", 0.4),
        ("correlate y, x = [[1,0.1,0.2], [0.1,1,0.4], [0.2,0.4,1]]", 0.7),
        ("correlate x, y = [[0.5^abs(i - j) for j in 1..3] for i in 1..3]", 1.25),
    ],
)
def test_correlations(statements, pairs):
    text = f"random x[2] ~ Normal(0, 1)\nrandom y ~ Normal(0, 1)\n{statements}\nlimit g = 5 - sum(x) - y"
    assert betas(text) == pytest.approx([5 / math.sqrt(3 + 2 * pairs)])


def test_a_matrix_follows_the_order_of_its_names():
    text = """
        random x[2] ~ Normal(0, 1)
        random y ~ Normal(0, 1)
        correlate y, x = [[1, 0.1, 0.2], [0.1, 1, 0.4], [0.2, 0.4, 1]]
        limit g = 5 - y - x[2]
    """
    assert betas(text) == pytest.approx([5 / math.sqrt(2.4)])


def test_correlated_lognormals():
    text = "random x[2] ~ LogNormal(mean=1, cov=0.5)\ncorrelate x = 0.6\nlimit g = 3 * x[1] - x[2]"
    assert betas(text) == pytest.approx([math.log(3) / math.sqrt(2 * math.log(1.25) - 2 * math.log(1.15))], abs=1e-5)


@pytest.mark.parametrize(
    "statement, level, ends",
    [
        ("interval a: mm in [1, 2 [cm]]", 1, [1, 20]),
        ("fuzzy a ~ Triangular(1, 2, 6)", 0.25, [1.25, 5]),
        ("fuzzy a ~ Trapezoidal(1, 2, 3, 7)", 0.5, [1.5, 5]),
        ("fuzzy a ~ Membership([0, 1, 1, 2, 4], [0, 0.2, 1, 1, 0])", 0.5, [1, 3]),
        ("fuzzy a ~ Membership([0, 1, 2, 3], [0, 0, 1, 0])", 0, [1, 3]),
    ],
)
def test_cuts(statement, level, ends):
    assert np.ravel(checked(statement).declared["a"].cut(level)) == pytest.approx(ends)


def test_a_design_has_its_start_value():
    text = "design d[2] in [1, [3, 7]]\ndesign e in [0, 9] start 6\nrandom x ~ Normal(mean=d, cov=0.5)\nlimit g = e - x"
    assert betas(text) == pytest.approx([4, 1])


def test_an_external_is_checked_without_being_opened():
    model = checked(
        "const A[10] = 1\nconst P = 2\n"
        'external tip: mm, stress[10] = solve(A, P) from command("solver job.inp", template="job.inp", timeout=2 [min])'
    )
    assert (model.solvers[0].source.timeout, model.declared["stress"].size) == (120, 10)


def test_an_analysis_with_a_sweep():
    model = reldsl.loads(
        "const P: kN = 1\nrandom x: N ~ Normal(0, 1000)\nlimit g = P - x\n"
        "analysis a = FORM(g, check=false) over P in [2, 3000 [N]]"
    )
    assert model.run()["a"]["beta"].values.ravel() == pytest.approx([2, 3])


def test_with_values_reaches_derived_constants_sizes_and_elements():
    model = reldsl.loads(
        """
        const n = 4
        const w = [1, 2]
        const cap = 2 * sum(w)
        random x[n] ~ Normal(0, 1)
        limit g = cap - sum(x)
        """
    )
    changes = [{}, {"n": 9}, {"w": [2, 3]}, {"w": 4}, {"w[2]": 6}, {"cap": 1, "w": 9}]
    assert [betas(model.with_values(change))[0] for change in changes] == pytest.approx([3, 2, 5, 8, 7, 0.5])
    with pytest.raises(reldsl.ModelError, match="size must be a whole number"):
        model.with_values(n=2.5)
