"""Truncation far in a tail and on a sliver, against quadrature of the parent's density."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import reldsl
from reldsl.api import bound_model
from reldsl.graph import constant

CASES = [
    ("Normal(-60, 1.25)", stats.norm(-60, 1.25), 0, 0.3),
    ("Normal(500, 1)", stats.norm(500, 1), -0.01, 0),
    ("Normal(0, 1)", stats.norm(), 37, 37.2),
    ("LogNormal(mu_log=0, sigma_log=0.1)", stats.lognorm(0.1), 100, 101),
    ("LogNormal(mu_log=0, sigma_log=0.1)", stats.lognorm(0.1), 0.0099, 0.01),
    ("Gumbel(loc=0, scale=1)", stats.gumbel_r(), 900, 905),
    ("Gumbel(loc=0, scale=1)", stats.gumbel_r(), -8.001, -8),
    ("GumbelMin(loc=0, scale=1)", stats.gumbel_l(), -905, -900),
    ("GumbelMin(loc=0, scale=1)", stats.gumbel_l(), 8, 8.001),
    ("Weibull(shape=2, scale=1)", stats.weibull_min(2), 40, 40.05),
    ("Weibull(shape=200, scale=100)", stats.weibull_min(200, scale=100), 0.98, 1),
    ("Frechet(shape=200, scale=1)", lambda x: -201 * math.log(x), 100, 102),
    ("Frechet(shape=5, scale=1)", lambda x: -6 * math.log(x) - x**-5, 0.1999, 0.2),
    ("GEV(loc=0, scale=1, xi=0.001)", stats.genextreme(-0.001), 2000, 2010),
    ("Gamma(shape=3, scale=1)", stats.gamma(3), 900, 905),
    ("Gamma(shape=400, scale=1)", stats.gamma(400), 9.9, 10),
    ("Gamma(shape=400, scale=1)", stats.gamma(400), 1100, 1105),
    ("Exponential(rate=1)", stats.expon(), 900, 905),
    ("Exponential(rate=1)", stats.expon(), 1e-100, 2e-100),
    ("Rayleigh(scale=1)", stats.rayleigh(), 50, 50.1),
    ("Beta(a=400, b=300, lower=0, upper=1)", stats.beta(400, 300), 0.0099, 0.01),
    ("Beta(a=400, b=300, lower=0, upper=1)", stats.beta(400, 300), 0.99, 0.9901),
    ("Uniform(0, 1)", stats.uniform(), 1e-30, 3e-30),
    ("Triangular(lower=0, mode=1, upper=4)", stats.triang(0.25, 0, 4), 1e-30, 3e-30),
    ("StudentT(df=1000, loc=0, scale=1)", stats.t(1000), 100, 100.5),
    ("StudentT(df=5, loc=0, scale=1)", stats.t(5), -2e80, -1e80),
    ("Maximum(Normal(0, 1), n=50)", stats.norm(), 50, 50.1),
    ("Minimum(Exponential(rate=1), n=4)", stats.expon(scale=0.25), 300, 301),
    ('Scipy("logistic")', stats.logistic(), 900, 905),
    ('Scipy("rice", b=0)', stats.rayleigh(), 12, 12.3),
    ('Scipy("skewnorm", a=4)', stats.skewnorm(4), -12.02, -12),
    ("Normal(0, 1)", stats.norm(), 1, 1 + 1e-6),
    ("Normal(0, 1)", stats.norm(), 0, 1e-20),
    ("Normal(-60, 1.25)", stats.norm(-60, 1.25), 0, 1e-12),
    ("Gamma(shape=3, scale=1)", stats.gamma(3), 2, 2 + 1e-9),
]


def share_density(parent, lower, upper):
    """Of the share of the way from `lower` to `upper`."""
    log_density = getattr(parent, "logpdf", parent)
    middle = log_density((lower + upper) / 2)

    def relative(share):
        return math.exp(log_density(lower + share * (upper - lower)) - middle)

    total = integrate.fixed_quad(np.vectorize(relative), 0, 1, n=30)[0]
    return np.vectorize(lambda share: relative(share) / total)


def integral(function, end=1):
    return integrate.fixed_quad(function, 0, end, n=30)[0]


@pytest.mark.parametrize("text, parent, lower, upper", CASES, ids=[f"{c[0]} from {c[2]}" for c in CASES])
def test_moments_and_design_point(text, parent, lower, upper):
    density, width = share_density(parent, lower, upper), upper - lower
    model = reldsl.loads(
        f"random x ~ {text} truncated [{lower!r}, {upper!r}]\nlimit g = 0.7 - (x - ({lower!r})) / {width!r}"
    )
    mean, std = (node.value[0] for node in bound_model(model).declared["x"].distribution.moments())
    share = integral(lambda s: s * density(s))
    assert (mean - lower) / width == pytest.approx(share, abs=1e-5)
    assert std / width == pytest.approx(math.sqrt(integral(lambda s: (s - share) ** 2 * density(s))), rel=1e-5)
    result = model.analyze(method="form", check=False)
    assert result.status.item() == "ok"
    assert result.beta.item() == pytest.approx(special.ndtri(integral(density, 0.7)), abs=1e-4)
    assert (result.design_point.item() - lower) / width == pytest.approx(0.7, abs=1e-4)


@pytest.mark.parametrize(
    "text, parent, value, lower, upper",
    [
        ("Normal(c, 1.25)", lambda c: stats.norm(c, 1.25), -60, 0, 0.3),
        ("Gumbel(loc=0, scale=c)", lambda c: stats.gumbel_r(0, c), 1, 900, 905),
        ("Gamma(shape=c, scale=1)", stats.gamma, 400, 9.9, 10),
        ("Weibull(shape=2, scale=c)", lambda c: stats.weibull_min(2, scale=c), 1, 0, 1),
        ("Beta(a=2, b=2, lower=c, upper=1)", lambda c: stats.beta(2, 2, c, 1 - c), -1e-8, 1e-8, 4e-8),
    ],
)
def test_derivative_by_a_parameter(text, parent, value, lower, upper):
    def beta(c):
        return special.ndtri(integral(share_density(parent(c), lower, upper), 0.7))

    model = reldsl.loads(
        f"const c = {value}\nrandom x ~ {text} truncated [{lower}, {upper}]\n"
        f"limit g = 0.7 - (x - {lower}) / {upper - lower}"
    )
    step = 1e-4 * value
    found = model.analyze(method="form", check=False, sensitivities=True).dbeta.sel(parameter="c").item()
    assert found == pytest.approx((beta(value + step) - beta(value - step)) / (2 * step), rel=1e-3)


def test_derivative_by_the_bound_of_a_sliver():
    """The variable is uniform on [1, 1 + c] to a part in a million, so Phi(beta) = 7e-7 / c."""
    model = reldsl.loads("const c = 1e-6\nrandom x ~ Normal(0, 1) truncated [1, 1 + c]\nlimit g = 1 + 7e-7 - x")
    found = model.analyze(method="form", check=False, sensitivities=True).dbeta.sel(parameter="c").item()
    assert found == pytest.approx(-0.7e6 / stats.norm.pdf(special.ndtri(0.7)), rel=1e-3)


def test_an_open_far_tail_and_elements_of_both_kinds():
    text = "random x[2] ~ Exponential(rate=[1, 1e-12]) truncated [[900, 1e12], [inf, 1e12 + 1]]"
    mean, std = bound_model(reldsl.loads(text)).declared["x"].distribution.moments()
    assert mean.value - [900, 1e12] == pytest.approx([1, 0.5], abs=1e-3)
    assert std.value == pytest.approx([1, 12**-0.5], rel=1e-3)


def test_a_bound_beyond_a_table_cuts_nothing():
    whole, cut = (
        bound_model(reldsl.loads(f'random x ~ Scipy("norminvgauss", a=2, b=1) {bounds}')).declared["x"].distribution
        for bounds in ("", "truncated [-1e6, 1e6]")
    )
    z = constant([-8.0, 0.3, 8.0])
    assert cut.from_normal(z).value == pytest.approx(whole.from_normal(z).value, rel=1e-9)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("random x ~ Normal(-1e7, 1) truncated [0, 1]", "standard deviations out"),
        ("interval m in [1, 2]\nrandom x ~ Normal(m, 1) truncated [0, 1e-14]", "too close together"),
    ],
)
def test_what_rounding_would_blur_is_refused(text, cause):
    with pytest.raises(reldsl.ModelError, match=cause):
        reldsl.loads(text)
