"""Derivatives of the transforms, and the Nataf model."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from reldsl.probability import nataf
from reldsl.probability import searched_distributions as searched
from reldsl.probability import transforms as t
from reldsl.probability.scipy_distributions import scipy_transforms
from reldsl.probability.truncation import TRUNCATE

Z = np.array([-12, -7, -3, -0.4, 0.3, 3, 7, 12.0])
LAWS = [
    (t.EXPONENTIAL, (), stats.expon()),
    (t.GUMBEL, (), stats.gumbel_r()),
    (searched.GAMMA, (0.7,), stats.gamma(0.7)),
    (searched.GAMMA, (90,), stats.gamma(90)),
    (searched.STUDENT, (4,), stats.t(4)),
    (t.UNIFORM, (0, 3), stats.uniform(0, 3)),
    (searched.BETA, (2, 30, 0, 3), stats.beta(2, 30, 0, 3)),
    (t.TRIANGULAR, (0, 1, 3), stats.triang(1 / 3, 0, 3)),
    (TRUNCATE, (-1, 2), stats.truncnorm(-1, 2)),
    (scipy_transforms("genpareto", 1)[0], (0.1,), stats.genpareto(0.1)),
]


def at(transform, z, parameters):
    with np.errstate(all="ignore"):
        return transform.function(z, *(np.full(len(z), float(p)) for p in parameters))


@pytest.mark.parametrize("transform, parameters, law", LAWS, ids=lambda value: getattr(value, "name", ""))
def test_slope_is_the_ratio_of_densities(transform, parameters, law):
    # SciPy's density is too coarse within rounding of a triangle's upper end.
    z = Z[:-2] if transform is t.TRIANGULAR else Z
    x = np.clip(at(transform, z, parameters), *law.support())
    assert at(transform.derivative(0), z, parameters) == pytest.approx(stats.norm.pdf(z) / law.pdf(x), rel=1e-8, abs=0)


def test_slope_of_the_largest_of_n():
    """The largest of n Gumbel draws is a Gumbel, shifted: its slope stays."""
    chained = at(t.GUMBEL.derivative(0), at(t.LARGEST, Z, [50]), ()) * at(t.LARGEST.derivative(0), Z, [50])
    assert chained == pytest.approx(at(t.GUMBEL.derivative(0), Z, ()), rel=1e-9)


def test_second_derivative():
    """The exponential's slope is the normal hazard h, and h' = h (h - z)."""
    hazard = stats.norm.pdf(Z) / stats.norm.sf(Z)
    assert at(t.EXPONENTIAL.derivative(0).derivative(0), Z, ()) == pytest.approx(hazard * (hazard - Z), rel=1e-6, abs=0)


def test_derivatives_by_parameters():
    z = Z[1:-1]
    assert at(t.UNIFORM.derivative(2), z, (1, 3)) == pytest.approx(special.ndtr(z), abs=1e-9)
    # With b = 1 the quantile is p^(1/a).
    p = special.ndtr(z)
    assert at(searched.BETA.derivative(1), z, (2, 1, 0, 1)) == pytest.approx(
        -np.sqrt(p) * np.log(p) / 4, rel=1e-6, abs=1e-10
    )
    x = at(TRUNCATE, z, (-1, 2))
    assert at(TRUNCATE.derivative(2), z, (-1, 2)) == pytest.approx(p * stats.norm.pdf(2) / stats.norm.pdf(x), abs=1e-8)


def normal_correlation(first, second, rho):
    table = np.array([first(nataf.NODES), second(nataf.NODES)])
    return nataf.normal_correlation(table, np.array([[1, rho], [rho, 1]]))[0, 1]


def lognormal(cov):
    return lambda z: np.exp(z * math.sqrt(math.log1p(cov**2)))


@pytest.mark.parametrize("rho", [-0.3, 0.05, 0.5, 0.8])
def test_nataf_against_closed_forms(rho):
    s1, s2 = (math.sqrt(math.log1p(cov**2)) for cov in (0.5, 1.5))
    for first, second, wanted in [
        (lambda z: z, lambda z: 5 + 2 * z, rho),
        (lognormal(0.5), lognormal(1.5), math.log1p(rho * 0.5 * 1.5) / (s1 * s2)),
        (lambda z: z, lognormal(0.5), rho * 0.5 / s1),
        (special.ndtr, special.ndtr, 2 * math.sin(math.pi * rho / 6)),
        (lambda z: z, special.ndtr, rho * math.sqrt(math.pi / 3)),
    ]:
        assert normal_correlation(first, second, rho) == pytest.approx(wanted, abs=1e-10)


def test_nataf_with_a_heavy_tail():
    """Beside a normal, the correlation is that of the normals times E[z x] / std(x)."""
    law = stats.invweibull(2.3)

    def frechet(z):
        return (-special.log_ndtr(z)) ** (-1 / 2.3)

    factor = integrate.quad(lambda z: z * frechet(z) * stats.norm.pdf(z), -15, 15)[0] / law.std()
    assert normal_correlation(lambda z: z, frechet, 0.3) == pytest.approx(0.3 / factor, rel=1e-8)
    assert normal_correlation(frechet, frechet, 1) == pytest.approx(1)


def test_nataf_names_the_reachable_range():
    """Two exponentials reach down to 1 - pi^2 / 6."""
    with pytest.raises(nataf.UnreachableCorrelation) as raised:
        normal_correlation(t.EXPONENTIAL.function, t.EXPONENTIAL.function, -0.7)
    assert (raised.value.least, raised.value.most) == pytest.approx((1 - math.pi**2 / 6, 1), abs=1e-9)


def test_a_correlation_of_one_has_a_factor():
    matrix = np.array([[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]])
    factor = nataf.normal_factor(None, matrix).factor
    assert factor @ factor.T == pytest.approx(matrix)
