"""Binding gives what checking the text with the same values gives, and does so without the checker."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import reldsl
from reldsl.api import bound_model
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.targets import compile_targets
from reldsl.model import binding
from reldsl.model import declarations as d

TEXT = """
const k = {k}
const s = {s}
const twice = 2 * k
const w = linspace(k, twice, 3)
design h in [k - 9, k + 9] start s
interval e in [s, 2 * s]
random x[3] ~ LogNormal(mean=exp(w / 9), cov=s / 9)
random y ~ Gumbel(mean=h, std=s) truncated [-20, 30 + k]
random z ~ Normal(sqrt(k + 4), e)
correlate x = s / 4
limit g = sum(x^k) / twice + (if k > 1 then y else z) + sqrt(if s > 0 then s else 0)
require beta(g) >= s
"""
values = st.sampled_from([-5, -1, 0, 0.5, 1, 2, 3, 5])


def outcome(make):
    """The error's words, or the margins at fixed points with the ranges and the bound."""
    try:
        model = bound_model(make())
    except reldsl.ModelError as error:
        return [diagnostic.message for diagnostic in error.diagnostics]
    problem = CompiledLimitState(compile_targets(model, ["g"]))
    ranges = [found.points.tolist() for found in model.of_kind(d.RangedVariable)]
    u = np.random.default_rng(0).standard_normal((5, problem.dimension))
    return problem.margin(u).tolist(), ranges, model.reliability_requirements[0].beta


@settings(max_examples=60, derandomize=True, deadline=None)
@given(values, values)
def test_bound_values_give_the_numbers_and_errors_of_written_ones(k, s):
    written = outcome(lambda: reldsl.loads(TEXT.format(k=k, s=s)))
    assert outcome(lambda: reldsl.loads(TEXT.format(k=2, s=1)).with_values(k=k, s=s)) == written


@pytest.fixture
def checks(monkeypatch):
    """Counts the runs of the checker after a model is loaded."""
    runs, check = [], binding.check
    monkeypatch.setattr(binding, "check", lambda *given: runs.append(1) or check(*given))
    return runs


def test_overrides_sweeps_sensitivities_and_optima_do_not_check_again(checks):
    model = reldsl.loads(
        "const s = 1\nconst target = 3\nconst e = 0\ndesign d in [0, 20]\nrandom x ~ Normal(e, s)\n"
        "limit g = d - x\nminimize d\nrequire beta(g) >= target"
    )
    assert model.with_values(s=2).analyze().beta.item() == pytest.approx(5)
    for count in (3, 30):
        e = np.linspace(0, 1, count)
        np.testing.assert_allclose(model.analyze(method="form", sweep={"e": e}).beta.values.ravel(), 10 - e)
    assert model.analyze(sensitivities=True).dbeta.sel(parameter="s").item() == pytest.approx(-10)
    np.testing.assert_allclose(model.optimize(sweep={"target": [2, 4]}).objective, [2, 4], rtol=1e-3)
    assert not checks


def test_only_a_change_of_size_checks_again(checks):
    model = reldsl.loads("const n = 2\nconst k = 6\nrandom x[n] ~ Normal(0, 1)\nlimit g = k - sum(x)")
    assert model.with_values(n=2, k=3).analyze().beta.item() == pytest.approx(3 / 2**0.5)
    assert not checks
    assert model.with_values(n=9).with_values(k=12).analyze().pf.item() == pytest.approx(stats.norm.sf(4))
    assert len(checks) == 1


@pytest.mark.parametrize(
    "text",
    [
        "random R: MPa ~ Normal(3, 1)\nlimit g = R - zero",
        "random R: MPa ~ Normal(3, 1)\nlet floor: MPa = zero\nlimit g = R - floor",
        "random R ~ Normal(zero, 1 [MPa])\nlimit g = R + 3 [MPa]",
    ],
)
def test_a_constant_needs_no_unit_only_while_it_is_zero(text):
    model = reldsl.loads(f"const zero = 0\n{text}")
    assert model.analyze().beta.item() == pytest.approx(3)
    with pytest.raises(reldsl.ModelError, match="MPa"):
        model.with_values(zero=1)


def test_a_constant_condition_may_rule_out_what_varies():
    model = reldsl.loads("const on = 0\nrandom x ~ Normal(0, 1)\nconst k = if on > 0 then x else 3\nlimit g = k - x")
    assert model.analyze().beta.item() == pytest.approx(3)
    with pytest.raises(reldsl.ModelError, match="must be a constant"):
        model.with_values(on=1)


def test_no_later_stage_changes_a_model():
    model = reldsl.loads(TEXT.format(k=2, s=1))
    bound = bound_model(model)

    def state():
        nodes = [*bound.checked.all_nodes, *(node for found in bound.declared.values() for node in d.nodes_of(found))]
        return [(node, node.span, node.args) for node in nodes], {k: v.tolist() for k, v in bound.nominal.items()}

    before = state()
    model.analyze(method="form", sensitivities=True, check=False, sweep={"k": [2, 3]})
    assert state() == before
    with pytest.raises(dataclasses.FrozenInstanceError):
        bound.checked.title = "other"
    with pytest.raises(TypeError):
        bound.declared["k"] = None
