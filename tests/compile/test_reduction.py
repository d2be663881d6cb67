"""A limit state over the few values through which its variables act has the same distribution."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.targets import compile_targets
from reldsl.model.binding import bind
from reldsl.model.checker import check
from reldsl.model.files import from_text
from reldsl.probability.sum_quantiles import SumQuantiles

NORMALS, LOGNORMALS = "random x[9] ~ Normal(1, 2)", "random x[9] ~ LogNormal(mean=1, cov=0.2)"
GUMBELS = "random x[9] ~ Gumbel(mean=1, cov=0.3)\nrandom y ~ Normal(0, 1)"
MODELS = {
    "one sum": (NORMALS, "sin(sum(x) / 9)", 1),
    "two overlapping sums": (NORMALS, "sum(linspace(0, 1, 9) * x) * sum(x)", 2),
    "a member that also acts alone": (NORMALS, "sum(x) * exp(x[1] / 4)", 2),
    "correlated": (f"{NORMALS}\ncorrelate x = 0.4", "sum(x) / (30 + x[3])", 2),
    "sums in very different units": (NORMALS, "sum(x) * sin(1e12 * (1e-12 * x[1] + 1e-13 * x[2]))", 2),
    "a quotient of products": (LOGNORMALS, "cos(prod(x[1..5]) / sqrt(prod(x[6..9])))", 1),
    "a sum of products": (f"{LOGNORMALS}\nrandom y[9] ~ LogNormal(mean=1, cov=0.1)", "cos(sum(x * y))", 1),
    "falling and rising terms": (GUMBELS, "y * (sum(x[1..5]) - 2 * sum(x[6..9]))", 2),
    "a tabulated member that also acts alone": (GUMBELS, "sum(x) * x[1] + y", 3),
    "terms that are not monotone": (NORMALS, "sqrt(sum(x^2))", None),
    "terms with atoms": (NORMALS, "sqrt(sum(max(x, 1)))", None),
    "terms that may be undefined": (NORMALS, "cos(sum(sqrt(x + 9)))", None),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_margin_keeps_its_distribution(name):
    declarations, margin, fewest = MODELS[name]
    problem = CompiledLimitState(compile_targets(bind(check(from_text(f"{declarations}\nlimit g = {margin}"))), ["g"]))
    forms, rng = list(problem.structure.reductions(6, 0.01)), np.random.default_rng(0)
    assert (forms[-1].problem.dimension if forms else None) == fewest
    for form in forms:
        points = rng.standard_normal((50_000, form.problem.dimension))
        margins = form.problem.margin(points)
        assert stats.ks_2samp(margins, problem.margin(rng.standard_normal((50_000, problem.dimension)))).pvalue > 1e-4
        assert problem.margin(form.original(points)) == pytest.approx(margins, abs=1e-3)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.lists(st.floats(1, 8), min_size=2, max_size=7))
def test_a_sum_of_gamma_terms_is_a_gamma_within_the_stated_error(shapes):
    def terms(u):
        shape, tail = np.array(shapes)[:, None], special.ndtr(-np.abs(u))
        return np.where(u < 0, stats.gamma.ppf(tail, shape), stats.gamma.isf(tail, shape))

    table = SumQuantiles.of(terms, 0.01)
    v = np.linspace(0.1, min(-special.ndtri(table.outside), 8), 30)
    assert table.outside < 1e-6
    law, total = stats.gamma(sum(shapes)), table.transform.function
    for tails in (law.sf(total(v)), law.cdf(total(-v))):
        assert tails == pytest.approx(special.ndtr(-v), rel=table.error, abs=0)
