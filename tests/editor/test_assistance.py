"""Hover, references and completion, without the protocol. `|` marks the cursor."""

import math
import re

import pytest
from scipy import stats

pytest.importorskip("pygls")

from reldsl.editor.completion import completions
from reldsl.editor.draft import Draft
from reldsl.editor.hover import hover_text

KNOWN = "const P: kN = 3\nfunction twice(a) = 2 * a\nlimit g = P\n"


def at_cursor(text):
    before = text[: text.index("|")].split("\n")
    return Draft(text.replace("|", ""), None), (len(before), len(before[-1]) + 1)


def hover(text):
    draft, place = at_cursor(text)
    reference = draft.reference_at(place)
    return reference and hover_text(draft, reference.target)


def offered(text):
    return [item.label for item in completions(*at_cursor(text))]


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        ("Normal(10, 2)", stats.norm(10, 2)),
        ("LogNormal(mu_log=1, sigma_log=0.5)", stats.lognorm(0.5, scale=math.e)),
        ("Normal(0, 1) truncated [0, inf]", stats.halfnorm()),
        ("Maximum(Gumbel(loc=1, scale=2), n=50)", stats.gumbel_r(1 + 2 * math.log(50), 2)),
        ('Scipy("genpareto", c=0.1, scale=2)', stats.genpareto(0.1, scale=2)),
    ],
)
def test_hover_gives_mean_and_fractiles(law, reference):
    figures = re.search(r"mean (\S+) MPa, 5 % (\S+) MPa, 95 % (\S+) MPa", hover(f"random |R: MPa ~ {law}"))
    assert list(map(float, figures.groups())) == pytest.approx([reference.mean(), *reference.ppf([0.05, 0.95])], 1e-5)


@pytest.mark.parametrize(
    ("text", "ending"),
    [
        ("const |c: mm = 2 [m]", "unit: mm\nvalue 2000 mm"),
        ("const |c = [1, 2]", "[1] value 1\n[2] value 2"),
        ("const |c = linspace(1, 12, 12)", "[10] value 10\nand 2 more"),
        ("interval |p in [1, 2]", "lower 1, upper 2"),
        ("fuzzy |p ~ Trapezoidal(1, 2, 3, 4)", "lower 1, upper 4, membership 1 from 2, to 3"),
        ("design |d in [1, 3]", "lower 1, upper 3, start 2"),
        ("random |x[50] ~ Uniform(0, 100)", "each of 50 elements: mean 50, 5 % 5, 95 % 95"),
        ("random |x[2] ~ Uniform(0, [20, 100])", "[1] mean 10, 5 % 1, 95 % 19\n[2] mean 50, 5 % 5, 95 % 95"),
        ("random |x ~ StudentT(df=1, loc=0, scale=1)", "mean undefined, 5 % -6.31375, 95 % 6.31375"),
        ("random m ~ Normal(20, 1)\nrandom |x ~ Uniform(0, m)", "given m at the mean:\nmean 10, 5 % 1, 95 % 19"),
        ("design d in [0, 40]\nrandom |x ~ Uniform(0, d)", "given d at the start:\nmean 10, 5 % 1, 95 % 19"),
        ("interval p in [10, 30]\nrandom |x ~ Uniform(0, p)", "given p at the middle:\nmean 10, 5 % 1, 95 % 19"),
        ("random x ~ Normal(3, 1)\nlimit |g = x^2", "given x at the mean:\nmargin 9"),
        ("external y: m = f(1)\nlet |z = 2 * y", "let z = 2 * y\nunit: m"),
        ("const c = 2\nlet y = (|c + ", "value 2"),
        ("random x ~ |weibull(", "Weibull(mean, std)\nWeibull(shape, scale)"),
    ],
)
def test_hover(text, ending):
    assert hover(text).endswith(ending)


@pytest.mark.parametrize(
    "line",
    [
        "function f(m) = |m",
        "let s = sum(|m for m in 1..3)",
        "let s = 2 [|m]",
        "let s = |gamma(2)",
        "random x ~ Normal(|mean=1, std=1)",
        "let s = 1  # |m",
    ],
)
def test_a_word_that_only_looks_like_a_declared_name_refers_to_nothing(line):
    assert hover(f"const m = 1\nconst gamma = 1\nconst mean = 1\n{line}") is None


@pytest.mark.parametrize(
    ("line", "present", "absent"),
    [
        ("ra|", "random require", "P Normal"),
        ("random x ~ Lo|", "LogNormal Maximum Scipy", "P Trapezoidal"),
        ("random x ~ Maximum(|", "Gumbel", "P n"),
        ("random x ~ Maximum(Gumbel(mean=1, cov=0.1), |", "n", "loc"),
        ("random x ~ weibull(|)", "mean std cov shape scale shift fractile", "P"),
        ("random x ~ Normal(cov=max(1, 2),\n    |", "mean fractile", "cov std P"),
        ("random x ~ Normal(mean=|", "P sqrt twice pi", "std"),
        ("random x ~ Normal(1, 2) |", "truncated", "P"),
        ("fuzzy x ~ |", "Trapezoidal", "Normal"),
        ("limit h fails |", "when with", "P"),
        ("function f(depth) = de|", "depth P", "Normal"),
        ("system s = |", "series g", "sqrt"),
        ("analysis a = |", "form sora propagate", "P"),
        ("analysis a = sorm(g, |", "formula seed check g", "verify client own"),
    ],
)
def test_completion(line, present, absent):
    labels = set(offered(KNOWN + line))
    assert set(present.split()) <= labels
    assert not labels & set(absent.split())


@pytest.mark.parametrize("line", ["# a |", 'model "a |', "let a = 1.|", "let |", "const a: |", "let a = nowhere.|"])
def test_nothing_is_offered(line):
    assert offered(KNOWN + line) == []


def test_every_stage_of_typing_leaves_earlier_names_working():
    typed = 'random x[2]: kN ~ Gumbel(mean=twice(P), cov=.1) truncated [0, 9]\nanalysis a = form(g, seed=1)\nimport "'
    for end in range(len(typed)):
        draft, place = at_cursor(f"{KNOWN}{typed[:end]}|")
        assert all(item.label for item in completions(draft, place))
        if reference := draft.reference_at(place):
            assert hover_text(draft, reference.target)
        assert hover_text(draft, draft.reference_at((1, 7)).target).endswith("value 3 kN")
