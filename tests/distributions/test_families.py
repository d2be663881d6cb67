"""Every family and parameterisation against scipy.stats, in both tails."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import reldsl
from reldsl.api import bound_model
from reldsl.distributions.families import FAMILIES
from reldsl.graph import constant

Z = np.array([-12, -8, -5, -2, -0.3, 0, 0.7, 2, 5, 8, 12.0])

OWN = {
    "Normal(mean=3, std=2)": stats.norm(3, 2),
    "LogNormal(mu_log=1, sigma_log=0.4)": stats.lognorm(0.4, scale=math.e),
    "LogNormal(mu_log=1, sigma_log=0.4, shift=-2)": stats.lognorm(0.4, -2, math.e),
    "Gumbel(loc=3, scale=2)": stats.gumbel_r(3, 2),
    "GumbelMin(loc=3, scale=2)": stats.gumbel_l(3, 2),
    "Weibull(shape=0.8, scale=2)": stats.weibull_min(0.8, scale=2),
    "Weibull(shape=12, scale=2, shift=1)": stats.weibull_min(12, 1, 2),
    "Frechet(shape=5, scale=2)": stats.invweibull(5, scale=2),
    "GEV(loc=3, scale=2, xi=0.2)": stats.genextreme(-0.2, 3, 2),
    "GEV(loc=3, scale=2, xi=-0.1)": stats.genextreme(0.1, 3, 2),
    "GEV(loc=3, scale=2, xi=0)": stats.gumbel_r(3, 2),
    "Gamma(shape=0.5, scale=2)": stats.gamma(0.5, scale=2),
    "Gamma(shape=400, scale=2)": stats.gamma(400, scale=2),
    "Exponential(rate=4)": stats.expon(scale=0.25),
    "Exponential(rate=4, shift=1)": stats.expon(1, 0.25),
    "Rayleigh(scale=2)": stats.rayleigh(scale=2),
    "Uniform(0, 4)": stats.uniform(0, 4),
    "Uniform(lower=-3, upper=4)": stats.uniform(-3, 7),
    "Beta(a=2, b=30, lower=0, upper=4)": stats.beta(2, 30, 0, 4),
    "Beta(a=0.6, b=0.8, lower=1, upper=4)": stats.beta(0.6, 0.8, 1, 3),
    "Triangular(lower=0, mode=1, upper=4)": stats.triang(0.25, 0, 4),
    "Triangular(lower=0, mode=0, upper=4)": stats.beta(1, 2, 0, 4),
    "Triangular(lower=0, mode=4, upper=4)": stats.beta(2, 1, 0, 4),
    "StudentT(df=5, loc=3, scale=2)": stats.t(5, 3, 2),
    'Scipy("genpareto", c=0.1, scale=2)': stats.genpareto(0.1, scale=2),
    'Scipy("logistic", loc=1)': stats.logistic(1),
}
FITTED = {
    "Normal": lambda p: stats.norm(p["mean"], p["std"]),
    "LogNormal": lambda p: stats.lognorm(p["sigma_log"], p["shift"], math.exp(p["mu_log"])),
    "Gumbel": lambda p: stats.gumbel_r(p["loc"], p["scale"]),
    "GumbelMin": lambda p: stats.gumbel_l(p["loc"], p["scale"]),
    "Weibull": lambda p: stats.weibull_min(p["shape"], p["shift"], p["scale"]),
    "Frechet": lambda p: stats.invweibull(p["shape"], scale=p["scale"]),
    "Gamma": lambda p: stats.gamma(p["shape"], scale=p["scale"]),
    "Uniform": lambda p: stats.uniform(p["lower"], p["upper"] - p["lower"]),
    "Beta": lambda p: stats.beta(p["a"], p["b"], p["lower"], p["upper"] - p["lower"]),
    "Exponential": lambda p: stats.expon(p["shift"], 1 / p["rate"]),
    "Rayleigh": lambda p: stats.rayleigh(p["shift"], p["scale"]),
}
BY_MEAN_AND_STD = [
    *(f"{name}(" for name in ("Normal", "LogNormal", "Gumbel", "GumbelMin", "Weibull", "Frechet", "Gamma", "Uniform")),
    *("LogNormal(shift=2, ", "Weibull(shift=2, ", "Beta(lower=1, upper=40, "),
]
BY_MEAN = ["Exponential(", "Exponential(shift=2, ", "Rayleigh("]


def law_of(text):
    return bound_model(reldsl.loads(f"random x ~ {text}")).declared["x"].distribution


def as_scipy(text):
    law = law_of(text)
    return FITTED[law.family.name]({name: node.value[0] for name, node in law.parameters.items()})


def quantiles(law, z=Z):
    return law.from_normal(constant(z)).value


def moments(law):
    return [node.value[0] for node in law.moments()]


def test_every_family_is_tested():
    assert {text.partition("(")[0] for text in OWN} == {*FAMILIES, "Scipy"}


@pytest.mark.parametrize("text", OWN)
def test_quantiles_in_both_tails(text):
    tail = special.ndtr(-abs(Z))
    wanted = np.where(Z < 0, OWN[text].ppf(tail), OWN[text].isf(tail))
    assert quantiles(law_of(text)) == pytest.approx(wanted, rel=1e-9, abs=0)


def test_a_far_tail_for_which_scipy_has_no_accurate_quantile():
    """Beta prime with a = 1 has the survival function (1 + x)^-b."""
    wanted = np.expm1(-special.log_ndtr(-Z) / 7)
    assert quantiles(law_of('Scipy("betaprime", a=1, b=7)')) == pytest.approx(wanted, rel=1e-7, abs=0)


def test_a_tail_that_scipy_cannot_resolve_is_undefined_or_right():
    """Rice with b = 0 is a Rayleigh distribution."""
    found, wanted = quantiles(law_of('Scipy("rice", b=0)')), np.sqrt(-2 * special.log_ndtr(-Z))
    assert found[:-1] == pytest.approx(wanted[:-1], rel=0.01, abs=0)
    assert np.isnan(found[-1]) or found[-1] == pytest.approx(wanted[-1])


@pytest.mark.parametrize("text", OWN)
def test_to_normal_inverts_from_normal(text):
    law = law_of(text)
    x = quantiles(law)
    # Close to a bound that is not zero, a float cannot tell the quantiles apart.
    clear = np.all([abs(x - end) > 1e-7 * abs(x) for end in OWN[text].support()], axis=0)
    assert clear.sum() >= 5
    assert law.to_normal(constant(x[clear])).value == pytest.approx(Z[clear], abs=1e-7)


@pytest.mark.parametrize("text", OWN)
def test_moments(text):
    assert moments(law_of(text)) == pytest.approx([OWN[text].mean(), OWN[text].std()], rel=1e-9)


@pytest.mark.parametrize("opening", BY_MEAN_AND_STD)
@pytest.mark.parametrize("scatter, std", [("std=2", 2), ("cov=0.01", 0.1), ("cov=0.9", 9)])
def test_written_by_moments(opening, scatter, std):
    fitted = as_scipy(f"{opening}mean=10, {scatter})")
    assert (fitted.mean(), fitted.std()) == pytest.approx((10, std), rel=1e-8)


@pytest.mark.parametrize("opening", BY_MEAN_AND_STD)
@pytest.mark.parametrize("fractile", [0.05, 0.98])
def test_written_by_a_characteristic_value(opening, fractile):
    by_std, by_cov = (as_scipy(f"{opening}fractile={fractile}, value=10, {s})") for s in ("std=1.5", "cov=0.15"))
    assert (by_std.ppf(fractile), by_std.std()) == pytest.approx((10, 1.5), rel=1e-8)
    assert (by_cov.ppf(fractile), by_cov.std() / by_cov.mean()) == pytest.approx((10, 0.15), rel=1e-8)


@pytest.mark.parametrize("opening", BY_MEAN)
def test_families_of_one_parameter(opening):
    assert as_scipy(f"{opening}mean=10)").mean() == pytest.approx(10)
    assert as_scipy(f"{opening}fractile=0.95, value=10)").ppf(0.95) == pytest.approx(10)


def test_cov_of_a_negative_mean():
    assert moments(law_of("Gumbel(mean=-10, cov=0.2)")) == pytest.approx([-10, 2])
    fitted = as_scipy("Gumbel(fractile=0.05, value=-10, cov=0.2)")
    assert (fitted.ppf(0.05), fitted.std() / fitted.mean()) == pytest.approx((-10, -0.2))


@pytest.mark.parametrize(
    "text, finite",
    [
        ("StudentT(df=1, loc=0, scale=1)", [False, False]),
        ("StudentT(df=2, loc=0, scale=1)", [True, False]),
        ("Frechet(shape=1.5, scale=1)", [True, False]),
        ("GEV(loc=0, scale=1, xi=1.2)", [False, False]),
        ("Maximum(Frechet(shape=1.5, scale=1), n=5)", [True, False]),
    ],
)
def test_moments_that_do_not_exist(text, finite):
    assert np.isfinite(moments(law_of(text))).tolist() == finite


@pytest.mark.parametrize("lower, upper", [(-1, 2), (0, math.inf), (-math.inf, -9), (9, 10)])
def test_truncated_normal(lower, upper):
    law, wanted = law_of(f"Normal(0, 1) truncated [{lower}, {upper}]"), stats.truncnorm(lower, upper)
    z = Z[abs(Z) <= 5]
    assert quantiles(law, z) == pytest.approx(wanted.ppf(special.ndtr(z)), rel=1e-8, abs=1e-14)
    assert moments(law) == pytest.approx([wanted.mean(), wanted.std()], rel=1e-8)


def test_truncation_keeps_the_open_tail():
    law = law_of("Exponential(rate=2) truncated [3, inf]")
    assert quantiles(law) == pytest.approx(3 - special.log_ndtr(-Z) / 2, rel=1e-12)


@pytest.mark.parametrize("text", OWN)
def test_truncation_of_each_family(text):
    parent = OWN[text]
    law = law_of(f"{text} truncated [{parent.ppf(0.2)}, {parent.ppf(0.9)}]")
    assert quantiles(law) == pytest.approx(parent.ppf(0.2 + 0.7 * special.ndtr(Z)), rel=1e-8)
    assert moments(law)[0] == pytest.approx(integrate.quad(parent.ppf, 0.2, 0.9)[0] / 0.7, rel=1e-5)


@pytest.mark.parametrize("text", OWN)
def test_a_bound_outside_the_support_cuts_nothing(text):
    assert quantiles(law_of(f"{text} truncated [-1e30, 1e30]")) == pytest.approx(quantiles(law_of(text)), rel=1e-9)


@pytest.mark.parametrize(
    "extreme, same",
    [
        ("Maximum(Gumbel(loc=3, scale=2), n=50)", "Gumbel(loc=3 + 2 * log(50), scale=2)"),
        ("Maximum(Maximum(Gumbel(loc=3, scale=2), n=5), n=1e6)", "Gumbel(loc=3 + 2 * log(5e6), scale=2)"),
        ("Maximum(Frechet(shape=5, scale=2), n=32)", "Frechet(shape=5, scale=4)"),
        ("Minimum(Weibull(shape=2, scale=6), n=9)", "Weibull(shape=2, scale=2)"),
        ("Minimum(Uniform(0, 1), n=7)", "Beta(a=1, b=7, lower=0, upper=1)"),
        ("Minimum(Exponential(rate=1), n=4) truncated [1, inf]", "Exponential(rate=4, shift=1)"),
    ],
)
def test_extremes_against_their_closed_forms(extreme, same):
    assert quantiles(law_of(extreme)) == pytest.approx(quantiles(law_of(same)), rel=1e-9, abs=0)
    assert moments(law_of(extreme)) == pytest.approx(moments(law_of(same)), rel=1e-8)


@pytest.mark.parametrize(
    "text, wanted", [("Uniform(2, 6)", 5.365379), ("Weibull(shape=2, scale=sqrt(2), shift=1)", 2.918865)]
)
def test_check_values_at_one(text, wanted):
    assert quantiles(law_of(text), np.ones(1)) == pytest.approx(wanted, abs=1e-6)


def test_array_parameters_act_element_by_element():
    means = law_of("Weibull(mean=[1, 20], cov=[0.1, 0.5]) truncated [0, inf]").moments()
    assert np.array([node.value for node in means]) == pytest.approx(np.array([[1, 20], [0.1, 10]]), rel=1e-8)


@pytest.mark.parametrize(
    "text, beta",
    [
        ("random m ~ Normal(10, 3)\nrandom x ~ Normal(m, 4)\nlimit g = 25 - x", 3),
        (
            "random m ~ LogNormal(mu_log=0, sigma_log=0.3)\nrandom x ~ LogNormal(mu_log=log(m), sigma_log=0.4)\n"
            "limit g = exp(6) - x",
            12,
        ),
    ],
)
def test_conditional_parameters(text, beta):
    assert float(reldsl.loads(text).analyze(method="form", check=False).beta[0]) == pytest.approx(beta, abs=1e-5)


def test_a_conditional_parameter_that_needs_solving():
    """The mean of a Gamma's shape is its mean, and the variances add."""
    result = reldsl.loads("random a ~ Uniform(2, 8)\nrandom x ~ Gamma(shape=a, scale=1)").propagate("x")
    assert (result["mean"].item(), result["std"].item()) == pytest.approx((5, math.sqrt(5 + 3)), rel=0.01)
