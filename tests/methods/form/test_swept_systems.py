"""Nested and voting systems along a sweep, against quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import reldsl
from reldsl.methods.event import at_least, parallel, series
from reldsl.methods.form.rising_lines import along_rising_lines

DRIFT = np.linspace(0, 1, 6)[:, None]
EVENTS = {
    "nested": (series([parallel([0, 1]), 2]), lambda a, b, c: a * b + c - a * b * c),
    "vote": (at_least(2, range(3)), lambda a, b, c: a * b + a * c + b * c - 2 * a * b * c),
    "backed": (parallel([series([0, 1]), 2]), lambda a, b, c: (a + b - a * b) * c),
}


@settings(derandomize=True, deadline=None, max_examples=20)
@given(
    st.lists(st.floats(-0.6, 0.6), min_size=3, max_size=3),
    st.floats(0.8, 0.95),
    st.floats(1, 4.5),
    st.sampled_from(list(EVENTS)),
)
def test_each_case_has_its_own_probability(angles, share, beta, kind):
    """Given two common factors, the planes are independent."""
    event, chance = EVENTS[kind]
    turned, betas = np.array(angles) + 0.05 * DRIFT * [1, -1, 0.5], beta + 0.2 * DRIFT * [1, 0.5, 0]
    loadings = np.sqrt(share) * np.stack([np.cos(turned), np.sin(turned)], axis=2)
    alphas = np.concatenate([loadings, np.broadcast_to(np.sqrt(1 - share) * np.eye(3), (6, 3, 3))], axis=2)
    t = np.linspace(-9, 9, 181)
    factors, weights = np.array(np.meshgrid(t, t)).reshape(2, -1), np.outer(*[stats.norm.pdf(t) * 0.1] * 2).ravel()
    exact = chance(*special.ndtr((loadings @ factors - betas[..., None]) / np.sqrt(1 - share)).swapaxes(0, 1)) @ weights
    found = along_rising_lines(event, alphas, betas, 0)
    answered = ~np.isnan(found)
    assert answered.any()
    np.testing.assert_allclose(found[answered], exact[answered], rtol=2e-3)


@pytest.mark.parametrize("dimension", [1, 3])
def test_parallel_planes_give_their_order_statistic(dimension):
    betas = np.array([3.0, 3.1, 3.3]) + DRIFT * [0.35, 0, -0.3]
    found = along_rising_lines(EVENTS["vote"][0], np.full((6, 3, dimension), dimension**-0.5), betas, 0)
    np.testing.assert_allclose(found, special.ndtr(-np.median(betas, axis=1)), rtol=1e-3)


def test_planes_that_face_apart_are_left_to_go_alone():
    alphas = np.tile([[1.0, 0], [0, 1], [-1, 0]], (6, 1, 1))
    assert np.isnan(along_rising_lines(EVENTS["nested"][0], alphas, np.full((6, 3), 2.0), 0)).all()


@pytest.mark.parametrize(
    "system",
    [
        "at_least(2, a, b, c)",
        "series(parallel(a, b), c)",
        "parallel(series(a, b), c)",
        "series(parallel(a, flat), parallel(b, flat))",
        "series(parallel(a, b), two_sided)",
        "series(parallel(a, never), c)",
    ],
)
def test_a_swept_system_of_curved_limits_agrees_with_single_runs(system):
    """Its cut sets linearise a limit to nearly, or exactly, the same plane."""
    model = reldsl.loads(f"""
        const k = 1
        random x[3] ~ Normal(0, 1)
        limit a = 3 * k - x[1] - 0.4 * x[2] + 0.05 * x[3]^2
        limit b = 3.2 * k - x[1] - 0.5 * x[3] - 0.03 * x[2]^2
        limit c = 4.2 - exp(0.35 * x[1]) - 0.6 * x[2] - 0.3 * x[3]
        limit flat = 2.5 * k - x[1] + 0.3 * x[2]
        limit two_sided = 11 * k - (x[2] - 0.2)^2
        limit never = 5 + x[1]^2
        system g = {system}
    """)
    levels = np.linspace(0.9, 1.1, 24)
    swept = model.analyze("g", method="form", check=False, sweep={"k": levels}).sel(target="g")
    for row in (0, 11, 23):
        alone = model.with_values(k=levels[row]).analyze("g", method="form", check=False).sel(target="g")
        assert swept.pf[row].item() == pytest.approx(alone.pf.item(), rel=2e-3)
        assert swept.status[row] == alone.status
        np.testing.assert_allclose(swept.u_star[row], alone.u_star, atol=1e-4)
