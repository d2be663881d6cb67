"""SciPy's distributions whose distribution function is itself an integral, and slips in a law's parameters."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import reldsl
from reldsl.api import bound_model
from reldsl.graph import constant
from reldsl.probability.density_table import DensityTable
from reldsl.probability.scipy_distributions import scipy_transforms

Z = np.array([-9, -5, -1, 0.3, 5, 9.0])


@np.errstate(all="ignore")
def at(transform, z, shapes):
    return transform.function(z, *(np.array([float(shape)]) for shape in shapes))


@pytest.mark.parametrize(
    "name, shapes",
    [
        ("skewnorm", (4,)),
        ("skewnorm", (-50,)),
        ("norminvgauss", (1.25, 0.5)),
        ("geninvgauss", (2.3, 1.5)),
        ("genhyperbolic", (0.5, 1.5, -0.5)),
        ("gausshyper", (3, 4, 2.5, 5)),
        ("exponnorm", (1.5,)),
    ],
)
def test_both_tails_against_quadrature_of_the_density(name, shapes):
    law, (forward, back, *_) = getattr(stats, name)(*shapes), scipy_transforms(name, len(shapes))
    x = at(forward, Z, shapes)
    low, high = np.clip(law.support(), x[0] - 2 * (x[1] - x[0]) - 9 * law.std(), x[-1] + 40 * law.std())
    tails = integrate.tanhsinh(law.pdf, np.where(Z < 0, low, x), np.where(Z < 0, x, high), rtol=1e-10, minlevel=5)
    assert tails.integral == pytest.approx(special.ndtr(-abs(Z)), rel=1e-5, abs=0)
    assert at(back, x, shapes) == pytest.approx(Z, abs=1e-6)
    assert at(forward.derivative(0), Z, shapes) == pytest.approx(stats.norm.pdf(Z) / law.pdf(x), rel=1e-5)


def test_a_density_that_is_infinite_at_both_ends():
    """With c = 0, the Gauss hypergeometric law is a Beta."""
    z = np.array([-5, -1, 0.3, 2.0])
    x = at(scipy_transforms("gausshyper", 4)[0], z, (0.5, 0.3, 0, 1))
    assert stats.beta(0.5, 0.3).cdf(x) == pytest.approx(special.ndtr(z), rel=1e-6)


def test_the_power_tails_of_a_stable_law():
    """Far out, P(X > x) = (1 + beta) Gamma(alpha) sin(pi alpha / 2) / (pi x^alpha). SciPy's own sf is 0 there."""
    x = at(scipy_transforms("levy_stable", 2)[0], np.array([-7.0, 7.0]), (1.8, -0.5))
    tails = np.array([1.5, 0.5]) * math.gamma(1.8) * math.sin(0.9 * math.pi) / math.pi / abs(x) ** 1.8
    assert tails == pytest.approx(special.ndtr(-7), rel=1e-3, abs=0)


def test_shapes_that_differ_by_element():
    """The skew normal with a = 1 is the larger of two normals, and with a = -1 the smaller."""
    with np.errstate(all="ignore"):
        x = scipy_transforms("skewnorm", 1)[0].function(np.tile(Z, (2, 1)), np.array([[1.0], [-1.0]]))
    assert 2 * special.log_ndtr(x[0]) == pytest.approx(special.log_ndtr(Z), rel=1e-7, abs=0)
    assert 2 * special.log_ndtr(-x[1]) == pytest.approx(special.log_ndtr(-Z), rel=1e-7, abs=0)


@np.errstate(all="ignore")
def test_a_table_ends_where_the_density_goes_wrong():
    table = DensityTable(lambda x: stats.norm.logpdf(x) + 3 * (x > 7), (-math.inf, math.inf), 0, 1, 1e-10)
    assert table.quantile(np.array([-12, 5, 7.5])) == pytest.approx([-12, 5, math.nan], abs=1e-5, nan_ok=True)
    halved = DensityTable(lambda x: stats.norm.logpdf(x) - math.log(2), (-math.inf, math.inf), 0, 1, 1e-10)
    assert np.isnan(halved.quantile(Z)).all()


def test_a_law_that_scipy_computes_badly_is_refused():
    with pytest.raises(reldsl.ModelError, match="accurately enough"):
        reldsl.loads('random x ~ Scipy("levy_stable", alpha=0.7, beta=1)')


def test_an_analysis_in_the_short_tail():
    model = reldsl.loads(
        'random x ~ Scipy("skewnorm", a=4, loc=30, scale=5)\nrandom S ~ Normal(20, 2)\nlimit g = x - S'
    )
    pf = integrate.quad(lambda x: stats.skewnorm.pdf(x, 4, 30, 5) * stats.norm.sf(x, 20, 2), 15, 45, epsabs=0)[0]
    assert model.analyze().pf.item() == pytest.approx(pf, rel=0.02)


@pytest.mark.parametrize(
    "text, named",
    [
        ("x: MPa ~ LogNormal(mu_log=350, sigma_log=0.1)", "mu_log is"),
        ("x: MPa ~ LogNormal(mu_log=30, sigma_log=3)", "mu_log is"),
        ("x: kN ~ LogNormal(mu_log=50, sigma_log=0.1)", "mu_log is"),
        ("x ~ LogNormal(mu_log=[5, 350], sigma_log=0.1)", "mu_log is"),
        ("x ~ LogNormal(mu_log=-350, sigma_log=0.1)", "mu_log is"),
        ("x ~ LogNormal(mu_log=5.8, sigma_log=35)", "sigma_log is"),
        ("x: MPa ~ LogNormal(mu_log=3.4, sigma_log=6)", "sigma_log is"),
        ('x ~ Scipy("lognorm", s=35, scale=350)', "s is"),
        ("x ~ Frechet(shape=0.01, scale=5)", "overflow"),
        ("x ~ GEV(loc=0.1, scale=30, xi=350)", "overflow"),
    ],
)
def test_a_slip_is_named(text, named):
    with pytest.raises(reldsl.ModelError, match=named) as raised:
        reldsl.loads(f"random {text}")
    assert raised.value.diagnostics[0].hint


@pytest.mark.parametrize(
    "unit, mu, sigma",
    [(": Pa", 26, 0.1), (": MPa", 12.3, 0.05), ("", -80, 0.5), ("", 106, 0.5), (": MPa^5", 37, 0.5), (": m/s", -16, 5)],
)
def test_large_sound_values_are_no_slip(unit, mu, sigma):
    model = reldsl.loads(f"random x{unit} ~ LogNormal(mu_log={mu}, sigma_log={sigma})")
    median = bound_model(model).declared["x"].distribution.from_normal(constant(0)).value[0]
    assert math.log(median) == pytest.approx(mu)
