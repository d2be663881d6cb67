"""Expressions, text layout and arrays give the numbers that the reference says."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reldsl
from reldsl.api import bound_model
from reldsl.language.parser import keywords
from reldsl.language.scanner import RESERVED


def value(text):
    """Of the constant `a`."""
    found = bound_model(reldsl.loads(text)).declared["a"]
    return found.value[0] if found.size is None else found.value.tolist()


@pytest.mark.parametrize(
    "formula, wanted",
    [
        ("-3^2", -9),
        ("2^3^2", 512),
        ("2**-2", 0.25),
        ("-2^-2^2", -1 / 16),
        ("1 - 2 - 3", -4),
        ("8 / 4 / 2 * 3", 3),
        ("1 + 2 * 3^2", 19),
        ("2 * -3", -6),
        (".5e1 + 2. + 1E-1", 7.1),
        ("if 1 > 2 then 3 else 4 + 5", 9),
        ("if 1 > 2 then 1 else if 2 >= 2 then 2 else 3", 2),
        ("if true or true and false then 1 else 0", 1),
        ("if not 1 > 2 and false then 1 else 0", 0),
        ("if 1 < 3 < 2 then 1 else 0", 0),
        ("if 1 != 2 and 2 == 2 and 5 < inf then 1 else 0", 1),
        ("if 1 > 0 then 2 else sqrt(-1) / 0", 2),
        ("sqrt(16) + abs(-2) + sign(-7)", 5),
        ("log(exp(2)) + ln(exp(3)) + log10(1000)", 8),
        ("[sin(pi / 6), cos(pi / 3), tan(pi / 4)]", [0.5, 0.5, 1]),
        ("[asin(1), acos(-1), atan(1), atan2(1, -1)] / pi", [0.5, 1, 0.25, 0.75]),
        ("[sinh(log(2)), cosh(log(2)), tanh(log(2))]", [0.75, 1.25, 0.6]),
        ("[hypot(3, 4), hypot(2, 3, 6), gamma(5), erf(1)]", [5, 7, 24, math.erf(1)]),
        ("[Phi(0), Phi_inv(Phi(-9))]", [0.5, -9]),
        ("[1, 2, 3] * [4, 5, 6] + 1", [5, 11, 19]),
        ("[4, 5, 6, 7][2..3]", [5, 6]),
        ("[4, 5, 6, 7][[4, 1]]", [7, 4]),
        ("[i^2 for i in 2..4]", [4, 9, 16]),
        ("[2 * v for v in [1, 5]]", [2, 10]),
        ("linspace(0, 1, 3)", [0, 0.5, 1]),
        ("[sum([1, 2, 4]), prod([2, 3, 4]), min([3, 1, 2]), max([3, 9, 2])]", [7, 24, 1, 9]),
        ("[prod(i for i in 1..5), max(-(i - 3)^2 for i in 1..9)]", [120, 0]),
        ("[sum(i for i in 2..1), prod(i for i in 2..1)]", [0, 1]),
        ("min([1, 5, 9], 4, [7, 2, 7])", [1, 2, 4]),
        ("if [1, 5] > 2 then 10 else [0, 1]", [0, 10]),
        ("[if i > 1 then [5, 6][i - 1] else 0 for i in 1..3]", [0, 5, 6]),
        ("[sum(i for i in 1..i) for i in 1..3]", [1, 3, 6]),
        # Commas between numbers that no spacing shows to be decimal.
        ("[1,2,3]", [1, 2, 3]),
        ("[1,2,3, 4,5,6]", [1, 2, 3, 4, 5, 6]),
        ("[1,2,\n3,4]", [1, 2, 3, 4]),
        ("[0.5,1.5, 2]", [0.5, 1.5, 2]),
        ("[(1),5, 2]", [1, 5, 2]),
        ("linspace(0,1, 2)", [0, 1]),
        ("max(3 - 1,0)", 2),
    ],
)
def test_formula(formula, wanted):
    assert value(f"const a = {formula}") == pytest.approx(wanted)


@pytest.mark.parametrize(
    "text",
    [
        "const a = 1 +\n  2",
        "const a = 5 # a comment\n\n  # and another\n  - 2",
        "const a = (1\n + 2\n)",
        "const a = max(1,\n 3,)",
        "const a =\n if b > 1\n then 3\n else 4\nconst b = 2",
        "const a = σ_y + E + e\nconst σ_y = 1\nconst E = 2\nconst e = 0",
        "const gamma = 3\nconst a = gamma(gamma) + 1",
        "function f(x, y) = x - y + c\nconst c = 1\nconst x = 50\nconst a = f(4, 2)",
        "const i = 5000000\nconst a = sum(sum(1 for j in 1..i) for i in 1..2)",
    ],
)
def test_layout_order_and_scope(text):
    assert value(text) == 3


KEYWORDS = [*sorted(keywords() - RESERVED), "beta", "pf", "lambda", "load", "I"]


@pytest.mark.parametrize("word", KEYWORDS)
def test_a_keyword_is_an_ordinary_name(word):
    text = f"""
        const {word} = 2
        const a = {word} *
            {word} + max(
            {word},
            {word}
        ) - sum(
            {word} for i in 1..2)
        design d in [0, {word}] start {word}
        random x ~ Normal({word}, {word}) truncated [0, {word}]
        limit g fails when {word} > x
        limit h = {word}
        minimize {word}
        analysis run = form(g) over {word} in [{word}]
    """
    assert value(text) == 2


ARRAY = [3, -1, 4, 2]
BODIES = st.recursive(
    st.sampled_from([("i", "i"), ("2", "2"), ("x[i]", "x[i - 1]"), ("x[5 - i]", "x[4 - i]"), ("max(x)", "max(x)")]),
    lambda inner: st.builds(
        lambda form, a, b: (form[0].format(a[0], b[0]), form[-1].format(a[1], b[1])),
        st.sampled_from(
            [
                *[(form,) for form in ("({} - {})", "({} * {})", "min({}, {})", "max({}, 1, {})", "f({}, {})")],
                ("(if i > 2 then {} else {})", "({} if i > 2 else {})"),
                ("sum([{}, {}])",),
                ("(sum(x[1..i]) + {} + {})", "(sum(x[:i]) + {} + {})"),
                ("sum({} * j + {} for j in 1..i)", "sum({} * j + {} for j in range(1, i + 1))"),
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=6,
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(BODIES)
def test_a_generator_agrees_with_python_whether_it_is_vectorised_or_loops(body):
    wanted = [eval(body[1], {"i": i, "x": ARRAY, "f": lambda p, q: 2 * p - q}) for i in (1, 2, 3, 4)]
    assert value(f"const x = {ARRAY}\nfunction f(p, q) = 2 * p - q\nconst a = [{body[0]} for i in 1..4]") == wanted
