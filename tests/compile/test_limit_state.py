"""Values, derivatives, ranges, modes and structure of random formulas, against plain Python and differences."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import reldsl
from reldsl.api import bound_model
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.targets import compile_targets
from reldsl.methods.event import combine, modes_of

quick = settings(max_examples=120, derandomize=True, deadline=None)
PYTHON = {
    **{
        name: getattr(math, name)
        for name in ["sqrt", "exp", "log", "sin", "cos", "tanh", "atan", "erf", "hypot", "atan2", "cosh"]
    },
    "Phi": lambda x: math.erfc(-x / math.sqrt(2)) / 2,
    "sign": lambda x: (x > 0) - (x < 0),
}
SMOOTH = [
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "({} / (2 + cos({})))",
    "hypot({}, 1 + {}**2)",
    "atan2({}, 2 + sin({}))",
]
SMOOTH += ["(({})**2 - {})", "(-({})**3 + tanh({}))", "sqrt(1 + ({} * {})**2)", "(Phi({}) * erf({}))"]
SMOOTH += ["log(cosh(atan({})) + exp(sin({})))", "((1.5 + sin({}))**atan({}))"]
KINKED = [
    "min({}, {})",
    "max({}, {})",
    "(abs({}) - {})",
    "(sign({}) + 0.3 * {})",
    "max([{}, {}, 0.2])",
    "(1 / (3 + abs({})) * {})",
]
leaves = st.sampled_from(["a", "b", "c", "0.7", "2"])


def formulas(forms):
    def grow(inner):
        return st.builds(str.format, st.sampled_from(forms), inner, inner)

    return st.recursive(leaves, grow, max_leaves=7).map(lambda text: f"{text} + 0.1 * (a + b - c)")


def problem_of(text, target="g"):
    return CompiledLimitState(compile_targets(bound_model(reldsl.loads(text)), [target]))


def standard(formula):
    return problem_of("".join(f"random {name} ~ Normal(0, 1)\n" for name in "abc") + f"limit g = {formula}")


def points(count, n=3):
    return np.random.default_rng(1).standard_normal((count, n))


@quick
@given(formulas(SMOOTH + KINKED))
def test_values_match_python(formula):
    u = points(300)
    wanted = [eval(formula, PYTHON | dict(zip("abc", map(float, row), strict=True))) for row in u]
    np.testing.assert_allclose(standard(formula).margin(u), wanted, rtol=1e-9, atol=1e-9)


def assert_direct_draws_agree(problem, count):
    native = problem.compiled.direct_draws
    block = native.draw(np.random.default_rng(1), count).copy()
    wanted = problem.margin(np.array([native.as_normal(column) for column in block.T]))
    np.testing.assert_allclose(problem.draw(np.random.default_rng(1), count)[0], wanted, rtol=1e-8, atol=1e-8)


@quick
@given(formulas([*SMOOTH[:4], "(3 - 2 * ({} + 1) / 7 - {})", "(-(0.5 - {}) * 4 + 1 - 2 * {})"]))
def test_direct_draws_compute_the_same_margin(formula):
    problem = problem_of(
        "random a ~ Uniform(1, 2)\nrandom b ~ Gumbel(loc=1, scale=0.2)\nrandom c ~ Weibull(shape=2, scale=3)\n"
        f"limit g = {formula}"
    )
    assert_direct_draws_agree(problem, 300)


def assert_derivatives(problem, u, mode=0):
    n, which, h = problem.dimension, np.full(problem.dimension, mode), 1e-5
    gradient = problem.mode_gradients(u[None], which[:1])[1][0]
    above, below = (problem.mode_gradients(u + side * h * np.eye(n), which) for side in (1, -1))
    for exact, part in ((gradient, 0), (problem.mode_hessian(u, mode), 1)):
        np.testing.assert_allclose(exact, (above[part] - below[part]) / (2 * h), atol=1e-5 * (1 + np.abs(exact).max()))


@quick
@given(formulas(SMOOTH))
def test_gradients_and_hessians_match_differences(formula):
    assert_derivatives(standard(formula), points(1)[0])


ARRAYS = """
random x[5] ~ LogNormal(mean=[1, 2, 3, 4, 5], cov=0.2)
random y ~ Gumbel(mean=x[1], cov=0.3)
random w[2] ~ Weibull(shape=2, scale=3) truncated [1, 9]
correlate x[2..4] = 0.4
"""


@pytest.mark.parametrize(
    "formula",
    [
        "sum(x^2) * y - prod(x) / sum(w)",
        "sum(x[i] * x[6 - i] * y for i in 1..5) + prod(w)",
        "sum([x[1], y, w[2]] * x[2..4])^2 + sum(y * x) + w[1]",
        "gamma(x[2]) + asin(Phi(y) / 2) + tan(w[1] / 9) * Phi_inv(x[1] / 9) + sinh(sum(x) / 9) + acos(w[2] / 10)",
    ],
)
def test_derivatives_through_arrays_laws_and_correlation(formula):
    problem = problem_of(f"{ARRAYS}limit g = {formula}")
    assert_derivatives(problem, points(1, problem.dimension)[0])


def test_a_branch_that_is_not_taken_does_not_spoil_the_gradient():
    problem = problem_of("random x[2] ~ Normal(0, 1)\nlimit g = 3 - sum(if x > 0 then sqrt(x) else x)")
    assert problem.mode_gradients(np.array([[4.0, -1.0]]), np.array([0]))[1].tolist() == [[-0.25, -1.0]]


@quick
@given(formulas(SMOOTH + KINKED), st.floats(0.01, 5))
def test_ranges_enclose_values(formula, width):
    problem, lower = standard(formula), 2 * points(40)
    low, high = problem.ranges.of_margin(lower, lower + width)
    for share in np.random.default_rng(2).random((15, 40, 3)):
        values = problem.margin(lower + width * share)
        slack = 1e-9 * (1 + np.abs(values))
        assert not ((values < low - slack) | (values > high + slack)).any()


@quick
@given(formulas(SMOOTH[:4] + KINKED + ["(if {} > 0.5 then {} else b)", "(if {} < c or not {} <= 1 then -1 else a)"]))
def test_the_modes_fail_just_where_the_margin_does(formula):
    problem, u = standard(formula), 2 * points(2000)
    assert ((combine(problem.event, problem.modes(u)) <= 0) == (problem.margin(u) <= 0)).all()


@pytest.mark.parametrize(
    ("formula", "count"),
    [("3 - abs(x[1]) - x[2]", 2), ("4 - max(x)", 4), ("4 - max(abs(x))", 8), ("if sum(x) > 7 then -1 else 1", 1)],
)
def test_kinks_become_planes(formula, count):
    problem = problem_of(f"random x[4] ~ Normal(0, 1)\nlimit g = {formula}")
    assert [problem.structure.is_plane(mode) for mode in modes_of(problem.event)] == [True] * count


@quick
@given(formulas(["({} + {})", "({} - 2 * {})", "({} * {})", "({} / 4 + sin({}))", "(({})**2 + {})"]))
def test_claimed_structure_reproduces_the_margin(formula):
    problem, u = standard(formula), points(50)
    form, parts = problem.structure.quadratic(0), problem.structure.separable(0)
    assume(form or parts)
    if form:
        matrix = np.zeros(3) if form.matrix is None else form.matrix
        square = np.einsum("ni,ij,nj->n", u, np.diag(matrix) if matrix.ndim == 1 else matrix, u)
        np.testing.assert_allclose(form.constant + u @ form.linear + square, problem.margin(u), atol=1e-9)
    if parts:
        total = parts.constant + sum(parts.terms(u[:, i])[i] for i in range(3))
        np.testing.assert_allclose(total, problem.margin(u), atol=1e-9)


def test_structure_is_seen_through_arrays():
    problem = problem_of(f"{ARRAYS}limit g = 3 * sum([x[1], 2, x[5]^2] / [1, 2, 3]) - sum(w + w[1]^3)")
    u, parts = points(20, 4), problem.structure.separable(0)
    np.testing.assert_allclose(parts.constant + sum(parts.terms(u[:, i])[i] for i in range(4)), problem.margin(u))
    assert problem.structure.quadratic(0) is None
    assert problem_of(f"{ARRAYS}limit g = x[1] * x[5]").structure.separable(0) is None


def test_modes_in_their_own_variables_have_the_same_values_and_gradients():
    text = """
        random R[12] ~ LogNormal(mean=9, cov=0.1)
        random S[2] ~ Gumbel(mean=2, cov=0.2)
        limit bar = R[1..10]^2 * linspace(1, 2, 10) - sum(S) * R[2..11]
        limit tie = R[12] - S[1]
        system g = series(bar, tie)
    """
    whole = problem_of(text)
    (own, columns), u, which = whole.structure.in_own_variables(), points(22, 14), np.tile(np.arange(11), 2)
    values, slopes = whole.mode_gradients(u, which)
    own_values, own_slopes = own.mode_gradients(np.take_along_axis(u, columns[which], axis=1), which)
    assert own.dimension == 4
    np.testing.assert_allclose(own_values, values)
    np.testing.assert_allclose(own_slopes, np.take_along_axis(slopes, columns[which], axis=1) * (columns[which] >= 0))


def test_a_sum_over_an_array_is_one_operation():
    def size(n):
        return len(
            pickle.loads(
                pickle.dumps(problem_of(f"random x[{n}] ~ Normal(1, 2)\nlimit g = 9 - sum(x)"))
            ).compiled.graph.__getstate__()[0]
        )

    assert size(10_000) == size(10)


def test_variables_and_elements_that_nothing_reads_are_dropped():
    problem = problem_of(f"{ARRAYS}random spare ~ Normal(0, 1)\nlimit g = y - x[3]")
    assert problem.compiled.space.labels == ["x[1]", "x[3]", "y"]


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        ("Gamma(shape=0.2, scale=2)", stats.gamma(0.2, scale=2)),
        ("Gamma(shape=30, scale=2)", stats.gamma(30, scale=2)),
        ("StudentT(df=2.5, loc=0, scale=1)", stats.t(2.5)),
        ("Beta(a=2, b=9, lower=0, upper=1)", stats.beta(2, 9)),
        ('Scipy("genpareto", c=0.2)', stats.genpareto(0.2)),
    ],
)
def test_costly_quantiles_keep_their_accuracy_in_large_blocks(law, peer):
    problem, z = problem_of(f"random x ~ {law}\nlimit g = x"), np.append(np.linspace(-11, 11, 3000), np.nan)
    wanted = np.where(z < 0, peer.ppf(stats.norm.cdf(z)), peer.isf(stats.norm.sf(z)))
    np.testing.assert_allclose(problem.margin(z[:, None]), wanted, rtol=1e-6)


def value_and_gradient(problem, u):
    values, gradients = problem.mode_gradients(np.array([u]), np.array([0]))
    return [*values, *gradients[0]]


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        ("Gumbel(loc=1, scale=2)", stats.gumbel_r(1, 2)),
        ("Weibull(shape=2, scale=3)", stats.weibull_min(2, scale=3)),
        ("Uniform([1, 2], 4)", stats.uniform([1, 2], [3, 2])),
        ("Triangular(lower=1, mode=2, upper=5)", stats.triang(0.25, 1, 4)),
        ("Maximum(Uniform(0, 1), n=3)", stats.powerlaw(3)),
    ],
)
def test_the_gradient_through_a_distribution(law, reference):
    problem, u = problem_of(f"random x[2] ~ {law}\nlimit g = sum(x)"), [-1.5, 2.5]
    x = reference.ppf(stats.norm.cdf(u))
    assert value_and_gradient(problem, u) == pytest.approx([x.sum(), *(stats.norm.pdf(u) / reference.pdf(x))])


def test_the_gradient_with_arrays_and_correlation():
    problem = problem_of(
        "random x[3] ~ Normal([1, 2, 3], 1)\ncorrelate x[1], x[2] = 0.6\nlimit g = sum(x^3) + x[1] * x[1] * x[3]"
    )
    a, b, c = 1 + 0.5, 2 + 0.6 * 0.5 + 0.8 * -1, 3 + 2
    slopes = [3 * a**2 + 2 * a * c + 0.6 * 3 * b**2, 0.8 * 3 * b**2, 3 * c**2 + a**2]
    assert value_and_gradient(problem, [0.5, -1.0, 2.0]) == pytest.approx([a**3 + b**3 + c**3 + a * a * c, *slopes])
    assert problem.variables.physical(np.array([[0.5, -1.0, 2.0]]))[0] == pytest.approx([a, b, c])


@pytest.mark.parametrize(
    ("formula", "value"),
    [("atan(1 / a)", math.pi / 2), ("log(a)", -math.inf), ("(a - 1)^0.3", math.nan), ("1 / exp(800 + a)", 0)],
)
def test_infinite_and_undefined_values_raise_nothing(formula, value):
    assert value_and_gradient(standard(f"{formula} + b + c"), [0.0] * 3)[0] == pytest.approx(value, nan_ok=True)
