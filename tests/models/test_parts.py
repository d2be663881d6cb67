"""The importable parts, and the office bay that is built of them, against calculations that share no code."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.stats import qmc

import reldsl

SPAN, SPACING, HEIGHT = 7.2, 3.6, 3.5


def log_std(cov):
    return np.sqrt(np.log1p(cov**2))


def lognormal(z, mean, cov):
    return mean * np.exp(log_std(cov) * z - log_std(cov) ** 2 / 2)


def strength(z, characteristic, cov):
    return characteristic * np.exp(log_std(cov) * (z + stats.norm.ppf(0.95)))


def gumbel(mean, cov):
    scale = mean * cov * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def conditional_pf(normals, fy_k):
    """In N and m. Each limit gives the imposed load or wind that it can just carry, whose tail is known."""
    z = iter(normals.T)
    exposure, fy, modulus = (
        lognormal(next(z), 0.85, 0.2),
        strength(next(z), fy_k, 0.07),
        lognormal(next(z), 210e9, 0.03),
    )
    slab_model, beam_model = lognormal(next(z), 1.05, 0.1), lognormal(next(z), 1, 0.05)
    column_model, bow = lognormal(next(z), 1.05, 0.08), lognormal(next(z), 0.2, 0.4)
    fc, fs, depth = strength(next(z), 30e6, 0.15), strength(next(z), 500e6, 0.05), 0.12 + 0.006 * next(z)
    permanent = 25e3 * (1 + 0.04 * next(z)) * 0.15 + 1500 * (1 + 0.1 * next(z))
    on_beam = permanent + 78.5e3 * 6260e-6 / SPACING

    pull = 385e-6 * fs
    slab = 8 * slab_model * pull * (depth - pull / (1.7 * fc)) / SPACING**2 - permanent
    beam = 8 * beam_model * 804e-6 * fy / (SPAN**2 * SPACING) - on_beam
    sagging = SPAN / 300 * 384 * modulus * 11770e-8 / (5 * SPAN**4 * SPACING)
    slenderness = HEIGHT / np.pi * np.sqrt(6530e-6 * fy / (modulus * 1363e-8))
    phi = (1 + bow + slenderness**2) / 2
    reduction = 1 / (phi + np.sqrt(phi**2 - slenderness**2))
    column = column_model * reduction * 6530e-6 * fy / (4 * SPAN * SPACING) - on_beam
    brace = 1200e-6 * fy * np.cos(np.arctan(HEIGHT / SPAN)) / (1.3 * exposure * 150)

    imposed, yearly_wind = gumbel(1800, 0.35), gumbel(800 / gumbel(1, 0.25).ppf(0.98), 0.25)
    brace_holds = yearly_wind.cdf(brace) ** 50
    return {
        "slab": imposed.sf(slab),
        "beam": imposed.sf(beam),
        "sagging": imposed.sf(sagging),
        "column": imposed.sf(column),
        "brace": 1 - brace_holds,
        "collapse": 1 - imposed.cdf(np.min([slab, beam, column], axis=0)) * brace_holds,
    }


def office_bay(fy_k, points=2**13):
    """The means of `conditional_pf`, from a mixture of normals that move towards where each is large."""
    normals, centres = stats.norm.ppf(qmc.Sobol(12, rng=0).random(points)), np.zeros((1, 12))
    for _ in range(3):
        z = np.concatenate([normals + centre for centre in centres])
        density_ratio = np.exp(z @ centres.T - (centres**2).sum(axis=1) / 2).mean(axis=1)
        terms = {name: chance / density_ratio for name, chance in conditional_pf(z, fy_k).items()}
        centres = np.array([np.average(z, axis=0, weights=weights) for weights in terms.values()])
    return {name: weights.mean() for name, weights in terms.items()}


def test_the_office_bay_holds_and_agrees_with_conditional_sampling():
    result = reldsl.load("std:structures/office_bay.rel").analyze(rtol=0.02)
    assert (result.status == "ok").all() and (result.verdict == "holds").all()
    assert result.pf.to_series().to_dict() == pytest.approx(office_bay(355e6), rel=0.04)


def test_a_weaker_steel_reaches_every_steel_member():
    result = reldsl.load("std:structures/office_bay.rel").with_values({"steel.fy_k": 275}).analyze(rtol=0.02)
    assert result.pf.to_series().to_dict() == pytest.approx(office_bay(275e6), rel=0.04)
    assert result.verdict.sel(requirement="beta(collapse) >= 3.5") == "fails"


def value_of(formula, unit):
    model = reldsl.loads(f'import "std:checks/steel_members.rel" as members\nlet r: {unit} = members.{formula}')
    return model.propagate("r")["value"].item()


def test_a_crooked_strut_first_yields_at_its_buckling_resistance():
    area, inertia, length, fy, modulus, bow = 5000, 1e7, 4000, 355, 210000, 0.3
    critical = np.pi**2 * modulus * inertia / length**2
    force = optimize.brentq(lambda n: n / area * (1 + bow / (1 - n / critical)) - fy, 0, 0.999 * critical)
    formula = "buckling(50 [cm^2], 1000 [cm^4], 4 [m], 355 [MPa], 210 [GPa], 0.3)"
    assert value_of(formula, "N") == pytest.approx(force, rel=1e-9)


def test_a_web_yields_in_shear_by_von_mises():
    assert 3 * (value_of("shear(1000 [mm^2], 355 [MPa])", "N") / 1000) ** 2 == pytest.approx(355**2)
