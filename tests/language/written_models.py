"""Hypothesis strategies: statements that parse, as lists of tokens, and untidy ways to write them down."""

from hypothesis import strategies as st

NAMES = st.sampled_from(["x", "σ_y", "µ", "start", "model", "limit", "over", "when", "a_rather_long_name_of_a_load"])
NUMBERS = st.sampled_from(["1", "2.", ".5", "1e-3", "123456.789012"])
UNITS = st.sampled_from(["MPa", "in", "N / mm ^ 2", "kN * m", "%", "m ^ ( 1 / 2 )", "1 / s ** - 1"]).map(str.split)
_STRONG = st.sampled_from(["+", "-", "*", "/", "^", "**"])
_WEAK = st.sampled_from(["<", ">=", "==", "and", "or", "and not"]).map(str.split)
_OPEN_ENDS = {"+", "-", "*", "/", "^", "**", "<", ">=", "==", "and", "or", "=", "~", ",", "then", "else"}


def row(*parts):
    """The parts' tokens in a row. A string stands for its own words."""
    strategies = [st.just(part.split()) if isinstance(part, str) else part for part in parts]
    return st.tuples(*strategies).map(lambda drawn: [t for p in drawn for t in ([p] if isinstance(p, str) else p)])


def maybe(*parts):
    return st.just([]) | row(*parts)


def listed(item, between=","):
    more = st.lists(row(between, item), max_size=5).map(lambda rows: [token for tokens in rows for token in tokens])
    return row(item, more)


def _compound(inner):
    return st.one_of(
        listed(inner, _STRONG),
        row("-", inner),
        row("(", listed(inner, _WEAK), ")"),
        row("( if", inner, "then", inner, "else if", inner, "then", inner, "else", inner, ")"),
        row("[", listed(inner), maybe(","), "]"),
        row(NAMES, "(", listed(inner), maybe(",", NAMES, "=", inner), ")"),
        row(NAMES, "[", inner, maybe("..", inner), "]"),
        row("sum (", inner, "for", NAMES, "in", inner, "..", inner, ")"),
    )


VALUES = st.recursive(
    st.one_of(row(NAMES), row(NUMBERS), row(NUMBERS, "[", UNITS, "]"), row(NAMES, ".", NAMES), row("f ( )")),
    _compound,
    max_leaves=25,
)
_HEAD = row(NAMES, maybe("[ 3 ]"), maybe(":", UNITS))
_BOUNDS = row("[", VALUES, ",", VALUES, "]")
_CALL = row("Normal ( mean =", VALUES, ", std =", VALUES, ")")
_TEXT = st.just('"a  # text"')
STATEMENTS = st.one_of(
    row(st.sampled_from(["let", "const", "limit"]), _HEAD, "=", VALUES),
    row("let", _HEAD, "= if", listed(VALUES, _WEAK), "then", VALUES, "else", VALUES),
    row("random", _HEAD, "~", _CALL, maybe("truncated", _BOUNDS)),
    row("design", _HEAD, "in", _BOUNDS, maybe("start", VALUES)),
    row("limit", _HEAD, st.sampled_from(["fails when", "fails with probability"]).map(str.split), VALUES, "<", VALUES),
    row("function", NAMES, "(", listed(NAMES), ") =", VALUES),
    row("external", listed(_HEAD), "=", _CALL, maybe("from command (", _TEXT, ")")),
    row("analysis", NAMES, "=", _CALL, maybe("over", NAMES, "in", VALUES)),
    row("correlate", listed(NAMES), "=", VALUES),
    row(st.sampled_from(["require", "minimize"]), VALUES),
    row("model", _TEXT),
    row("import", _TEXT, "as", NAMES),
)
MODELS = st.lists(STATEMENTS, min_size=1, max_size=3)


def written(statements, random, comment_share):
    """A text of the statements with spaces and line ends at random, and the comments that it holds."""
    parts, comments = [], []

    def line_end():
        while random.random() < comment_share:
            comments.append(f'# note {len(comments)}, "quoted" (open')
            parts.append(random.choice(["", " ", "\n"]) + comments[-1] + "  \n")
        if not parts[-1].endswith("\n"):
            parts.append("\n")

    for tokens in statements:
        depth = 0
        for token, following in zip(tokens, [*tokens[1:], ""], strict=True):
            parts.append(token)
            depth += (token in "([") - (token in ")]")
            may_break = depth or token in _OPEN_ENDS or following in _OPEN_ENDS - {","}
            if not following or (may_break and random.random() < 0.15):
                line_end()
            may_touch = token in "()[],~" or following in "()[],~"
            parts.append(random.choice([" ", "   ", "\t", *[""] * 3 * may_touch]) if following else "")
    return "".join(parts), comments
