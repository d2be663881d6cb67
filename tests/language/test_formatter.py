import dataclasses
import random
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from language.written_models import MODELS, written

from reldsl.errors import RelError
from reldsl.language import formatter
from reldsl.language.format_breaks import WIDTH
from reldsl.language.formatter import formatted
from reldsl.language.parser import parse
from reldsl.language.source import Source

few = settings(derandomize=True, deadline=None, max_examples=80, suppress_health_check=list(HealthCheck))


def shape(node):
    """A syntax tree without its positions."""
    if dataclasses.is_dataclass(node):
        return [type(node), *(shape(value) for name, value in vars(node).items() if name != "span")]
    return list(map(shape, node)) if isinstance(node, tuple) else node


def meaning(text):
    parsed = parse(Source("m", text))
    assert not parsed.errors, text
    return shape(parsed.statements)


@few
@given(MODELS, st.integers(), st.sampled_from([24, 60, WIDTH]))
def test_keeps_meaning_and_comments_and_is_idempotent(statements, seed, width):
    text, comments = written(statements, random.Random(seed), comment_share=0.4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("reldsl.language.format_breaks.WIDTH", width)
        tidy = formatted(text)
        assert formatted(tidy) == tidy
    assert meaning(tidy) == meaning(text)
    assert re.findall("# note.*", tidy) == comments
    assert "".join(tidy.split()) == "".join(text.split())
    assert not re.search(r"[ \t]$|\t|\n\n\n", tidy, re.MULTILINE)


@few
@given(MODELS, st.integers())
def test_layout_does_not_depend_on_how_it_was_written(statements, seed):
    one, other = (written(statements, random.Random(seed + n), comment_share=0)[0] for n in (0, 1))
    assert formatted(one) == formatted(other)


@pytest.mark.parametrize(
    "tidy",
    [
        "random x[20]: N/mm^2 ~ Normal(mean=-1, std=2) truncated [-inf, 3]",
        "interval start: in in [1, 2]",
        "design limit in [1, 2] start -(-1)",
        "limit g fails when (a - b) * x^-2 > 34 [MPa*m^0.5]",
        "let s = sum(x[i]^2 for i in 2..100) - steel.fy[2..n - 1]",
        "let c = if not (a < 1) then -1 else +1",
        "correlate A, B = [[1, 0.3], [0.3, 1]]",
        "external tip: mm, stress[10] = solve(A, P) from command(f, timeout=600)",
        "analysis a = sorm(g, beta=3) over P in [1, 2]",
        "minimize -(a + b)",
    ],
)
def test_spacing(tidy):
    loose = re.sub(r"(\.\.|[-+*/^=~,:()\[\]])", r"  \1 ", tidy)
    assert formatted(loose) == tidy + "\n"


def test_a_number_does_not_take_a_dot_from_a_range():
    assert formatted("let a = x[1. .. 3]") == "let a = x[1. ..3]\n"


def test_comments_and_blank_lines():
    text = '\n\n  #top\nmodel "a # b"#c \n\n\n\nlet s=a # first\n+b\n\n#own\n-c\nlet v=[1,#one\n2,3\n# last\n]\n# end'
    assert formatted(text).split("\n") == [
        *["#top", 'model "a # b"  #c', ""],
        *["let s = a  # first", "    + b", "    #own", "    - c"],
        *["let v = [", "    1,  #one", "    2, 3", "    # last", "]"],
        *["# end", ""],
    ]


def test_a_comment_after_a_clause_word_leaves_it_on_its_line():
    assert formatted("design d in [-2, 2] start # why\n-1") == "design d in [-2, 2] start  # why\n    -1\n"


def test_a_matrix_and_a_list_that_ends_in_a_comma_get_a_line_an_item():
    assert formatted("const v = [1, 2,]") == "const v = [\n    1,\n    2,\n]\n"
    matrix = formatted("correlate x = [[1,0,0],[0,1,0],[0,0,1]]")
    assert matrix == "correlate x = [\n    [1, 0, 0],\n    [0, 1, 0],\n    [0, 0, 1]\n]\n"


def test_long_statements_break_at_their_loosest_operators():
    a, b = "a" * 50, "b" * 50
    assert formatted(f"let s = {a} * 2 + {b} * {a} - 1") == f"let s = {a} * 2 +\n    {b} * {a} - 1\n"
    assert formatted(f"let s = if p then {a} else if q then {b} else 0") == (
        f"let s = if p then {a}\n    else if q then {b}\n    else 0\n"
    )
    assert formatted(f"require beta({a}, {b}, {a}) >= 3") == f"require beta(\n    {a}, {b},\n    {a}\n) >= 3\n"
    assert formatted(f"random {a} ~ Normal({b}, 1) truncated [0, 1]") == (
        f"random {a} ~ Normal(\n    {b}, 1\n) truncated [0, 1]\n"
    )


@pytest.mark.parametrize(
    "value",
    [" + ".join(["x * 2"] * 5000), "if a then 1 else " * 2000 + "0", "f(1 + 2 * " * 199 + "x" + ")" * 199],
    ids=["sum", "conditions", "brackets"],
)
def test_long_and_deep_statements(value):
    tidy = formatted(f"let y = {value}")
    assert max(map(len, tidy.splitlines())) <= WIDTH
    assert formatted(tidy) == tidy


def test_refuses_a_layout_that_reads_differently(monkeypatch):
    monkeypatch.setattr(formatter.LineBreaker, "breaks", lambda *_: {1: 4})
    with pytest.raises(RelError, match="would change what"):
        formatted("let a = 1")
