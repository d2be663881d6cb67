"""Failure that no slope leads to: proved in few values, or found beside the formula's poles, jumps and peaks."""

from itertools import pairwise

import numpy as np
import pytest
from reference_cases import is_consistent, quietly
from scipy import integrate, stats

import reldsl
from benchmarks.hidden_failure import Case
from reldsl.methods.auto.slabs import ConditionSurface, Slab
from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.sampling.mixture import Mixture

# Twelve squares cannot be merged into one variable, so a model with this load is searched.
LOADS = {
    "proved": ("random a[12] ~ Gamma(shape=0.5, scale=2)\nlet load = sum(a)", "stratified"),
    "searched": ("random a[12] ~ Normal(0, 1)\nlet load = sum(a^2)", "importance"),
}
FEATURES = {
    "pole": ("1 / (4.5 - z)", lambda z: 1 / (4.5 - z)),
    "peak without a root": ("0.3 / (z^2 - 9 * z + 20.255)", lambda z: 0.3 / (z**2 - 9 * z + 20.255)),
    "step in a sum": ("sum([if z > 4.5 then 40 else 0, 0])", lambda z: 40.0 * (z > 4.5)),
}


@pytest.mark.parametrize("basis", LOADS)
@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_far_in_a_tail_is_found(name, basis):
    (load, method), (text, feature) = LOADS[basis], FEATURES[name]
    edges = np.concatenate([[-9], 4.5 - np.geomspace(3, 1e-6, 14), [4.5], 4.5 + np.geomspace(1e-6, 4, 14)])
    pieces = (
        integrate.quad(lambda z: stats.norm.pdf(z) * stats.chi2.sf(60 - feature(z), 12), a, b, epsabs=1e-14)[0]
        for a, b in pairwise(edges)
    )
    truth = sum(pieces)
    assert truth > 2 * stats.chi2.sf(60, 12)
    state = "random b[4] ~ Normal(0, 1)\nlet z = sum(b) / 2"
    result = quietly(f"{load}\n{state}\nlimit g = 60 - load - {text}", rtol=0.04)
    assert (result.status, result.basis, result["method"]) == ("ok", basis, method)
    assert is_consistent(result, truth, 1e-3)


def test_a_small_ball_far_below_its_first_order_probability():
    result = quietly("random x[10] ~ Normal(1, 1)\nlimit g = sqrt(sum(x^2)) - 0.5", rtol=0.04)
    assert result.status == "ok"
    assert is_consistent(result, stats.ncx2.cdf(0.25, 10, 10), 0)


def test_the_after_check_sees_behind_a_pole():
    text = "random a[8] ~ Normal(0, 1)\nrandom q ~ Normal(4, 1)\nlimit g = 6 - sum(a) / sqrt(8) - 0.01 / q"
    assert quietly(text, method="mvfosm").status == "warning"


def test_a_slab_s_density_is_that_of_its_draws():
    """Weighted by it, the draws give the normal probability of a curved sliver."""
    parabola = FunctionLimitState(lambda u: 2 + 0.2 * u[:, 1] ** 2 - u[:, 0], 2)
    density = Mixture.of([(Slab.about(ConditionSurface(parabola, np.array([1.0, 0.0]), 2.0)), 1.0)])
    u = density.draw(np.random.default_rng(0), 2, 100_000)
    scores = density.importance(u) * (np.abs(parabola.margin(u.T)) < 2e-4)
    truth = 4e-4 * integrate.quad(lambda w: stats.norm.pdf(w) * stats.norm.pdf(2 + 0.2 * w**2), -9, 9)[0]
    assert abs(scores.mean() - truth) < 4 * scores.std() / len(scores) ** 0.5 < 0.1 * truth


@pytest.mark.parametrize("method", ["auto", "subset"])
def test_the_design_point_on_steps_is_the_nearest_corner_or_none(method):
    steps = np.array([-1, 0, 0.8, 1.5, 2.1, 2.6, 3.0])
    variables = "random N ~ Normal(0, 1)\nrandom D[7] ~ Normal(1, 0.5)"
    text = f"{variables}\nlimit g = 9 - sum(if N > {steps.tolist()} then D else 0)"
    counts = np.arange(1, 8)
    nearest = np.hypot(steps.clip(0), (9 - counts) / (0.5 * np.sqrt(counts))).min()
    result = quietly(text, method=method, rtol=0.1)
    if method == "auto" or "distance" in result:
        assert result.distance.item() == pytest.approx(nearest, rel=1e-3)


@pytest.mark.parametrize(
    ("method", "text", "basis"),
    [
        ("auto", "x + y + 4", "proved"),
        ("fft", "exp(x) + y + 3", "proved"),
        ("form", "x + y + 4", "approximate"),
        ("importance", "x * y + 6", "searched"),
        ("kriging", "x + y + 4", "surrogate"),
        ("monte_carlo", "1 + x^2", "proved"),
    ],
)
def test_basis(method, text, basis):
    model = f"random x ~ Normal(0, 1)\nrandom y ~ Normal(0, 1)\nlimit g = {text}"
    assert quietly(model, method=method, rtol=0.1).basis == basis


def test_an_optimum_has_the_basis_of_its_verification():
    model = reldsl.loads(
        "design d in [1, 9]\nrandom x ~ Normal(0, 1)\nlimit g = d - x\nminimize d\nrequire beta(g) >= 3"
    )
    assert model.optimize("sora").basis.item() == "proved"
    assert model.optimize("sora", verify=False).basis.item() == "approximate"


@pytest.mark.filterwarnings("ignore::reldsl.RelWarning")
@pytest.mark.parametrize(("kind", "seeds"), [("analyze", range(2, 7)), ("bounds", [3]), ("optimize", [3])])
def test_generated_models_give_no_wrong_ok(kind, seeds):
    outcomes = [Case(seed).judge(kind, 0.05)[0] for seed in seeds]
    assert "wrong" not in outcomes
    assert "right" in outcomes


def test_a_bound_is_proved_only_if_its_place_is():
    model = reldsl.loads("""
        interval k in [2, 3]
        random x ~ Normal(0, 1)
        let square = (k - 2.4)^2
        limit rising = k - x
        limit band = abs(x - k + 2.5) - 0.1
    """)
    assert model.analyze().basis.values.tolist() == [["proved", "proved"], ["searched", "searched"]]
    assert model.propagate("square").basis.values.tolist() == [["proved", "proved"]]
