"""Says in a user's words why a statement did not parse."""

from __future__ import annotations

import unicodedata

from reldsl.errors import LocatedError, did_you_mean
from reldsl.language.decimal_commas import decimal_comma_error, digits_around
from reldsl.language.scanner import CLOSERS, NAMING_WORDS, RESERVED, STATEMENT_WORDS, RawStatement, Token
from reldsl.language.syntax import Head

FORMS = {
    "model": 'model "Title"',
    "const": "const NAME = value",
    "random": "random NAME ~ Normal(mean=10, std=1)",
    "correlate": "correlate A, B = 0.3",
    "interval": "interval NAME in [lower, upper]",
    "fuzzy": "fuzzy NAME ~ Triangular(lower, peak, upper)",
    "design": "design NAME in [lower, upper] start value",
    "let": "let NAME = expression",
    "function": "function NAME(a, b) = expression",
    "external": "external OUTPUT = solver(inputs)",
    "limit": "limit NAME = margin, or limit NAME fails when a > b",
    "system": "system NAME = series(a, b)",
    "minimize": "minimize expression",
    "maximize": "maximize expression",
    "require": "require beta(g) >= 3",
    "analysis": "analysis NAME = form(g)",
    "import": 'import "file.rel" as NAME',
}
_FOREIGN_SIGNS = {
    ";": "write one statement a line, and separate values with commas",
    "{": "use ( ) to group and [ ] for arrays",
    "}": "use ( ) to group and [ ] for arrays",
    "&": "write 'and'",
    "|": "write 'or', or abs(x)",
    "!": "write 'not'",
    "%": "write a fraction such as 0.1; a comment starts with #",
    "\\": "a line goes on by itself after an operator or comma, and inside brackets",
    "√": "write sqrt(x)",
    "⁻": "write a power with ^, as in 10^-3",
    "∞": "write inf",
    "…": "write a range with two dots: 1..n",
    "—": "write a minus sign: -",
}
_JOINERS = {"random": "'~'", "fuzzy": "'~'", "interval": "'in'", "design": "'in'", "limit": "'=' or 'fails when'"}
_KNOWN_SIGNS = "+-*/^<>=!~()[],.:"


def seemingly_declared(tokens: list[Token]) -> tuple[Head, ...]:
    """The names that a statement which does not parse was probably meant to declare."""
    if tokens[0].text == "import":
        named = tokens[-1:]
    elif tokens[0].text in NAMING_WORDS:
        end = next((at for at, token in enumerate(tokens) if token.text in ("=", "~", "in", "(")), len(tokens))
        named = [tokens[at] for at in range(1, end) if at == 1 or tokens[at - 1].text == ","]
    elif tokens[0].text in STATEMENT_WORDS:
        named = []
    else:
        named = tokens[1:2] if len(tokens) > 1 and tokens[1].kind == "word" else tokens[:1]
    return tuple(Head(token.span, token.text) for token in named if token.kind == "word")


def explain_syntax_error(raw: RawStatement, at: int, expected: set[str]) -> LocatedError:
    """`at` is the token that did not fit, or one past the last; `expected` has spellings and NAME, NUMBER, STRING."""
    tokens = raw.tokens
    if at == 0:
        return _not_a_statement(tokens)
    if error := _decimal_comma(tokens, at):
        return error
    if at == len(tokens):
        return _ends_early(raw, expected)
    token, before = tokens[at], tokens[at - 1]
    if before.kind == "number" and token.text[0] in "'’":
        return LocatedError(token.span, "a number is written with no thousands separator", "write 1000 or 1e3")
    if token.kind == "symbol" and (token.text[0] not in _KNOWN_SIGNS or token.text == "!"):
        return _foreign_sign(token)
    for explain in (_wrong_bracket, _wrong_joiner, _wrong_head, _missing_operator):
        if error := explain(tokens, at, expected):
            return error
    if token.text in RESERVED and "NAME" in expected and "NUMBER" not in expected:
        return LocatedError(token.span, f"'{token.text}' is a reserved word", "choose another name")
    if token.text == "if" and "NUMBER" in expected:
        return LocatedError(token.span, "an 'if' inside a formula needs brackets", "write (if a > b then x else y)")
    if token.text == "/" == before.text or (token.text == "*" and before.text == "/"):
        return LocatedError(before.span.to(token.span), "this is not how a comment starts", "use #")
    hint = did_you_mean(token.text, (word for word in expected if word.islower())) if token.kind == "word" else ""
    problem = f"expected {_wanted(tokens[:at], expected)}, but found '{token.text}'"
    return LocatedError(token.span, problem, hint or f"the form is: {FORMS[tokens[0].text]}")


def _not_a_statement(tokens: list[Token]) -> LocatedError:
    first, second = tokens[0], tokens[1].text if len(tokens) > 1 else ""
    if first.kind == "symbol" and first.text[0] not in _KNOWN_SIGNS:
        return _foreign_sign(first)
    if first.kind == "word" and second in ("=", "~", ":"):
        word = "random" if any(token.text == "~" for token in tokens) else "let"
        hint = f"write '{word} {first.text} ...'" + (f" or 'const {first.text} ...'" if word == "let" else "")
        return LocatedError(first.span, "a declaration starts with a word that says its kind", hint)
    hint = did_you_mean(first.text, STATEMENT_WORDS) or "a statement starts with " + ", ".join(FORMS)
    return LocatedError(first.span, f"'{first.text}' does not start a statement", hint)


def _decimal_comma(tokens: list[Token], at: int) -> LocatedError | None:
    commas = [at]
    opened, text = _open_brackets(tokens[:at]), tokens[at].text if at < len(tokens) else ""
    bracket = tokens.index(opened[-1]) if opened else 0
    if opened and (text == ";" or tokens[bracket - 1].text in ("in", "truncated")):
        # Bounds with a value too many, or a list with semicolons, as people who use decimal commas write it.
        commas = [*range(bracket, len(tokens))] if text in (",", ";") or tokens[at - 1].text == "," else []
    for comma in commas:
        if 0 < comma < len(tokens) - 1 and (found := digits_around(*tokens[comma - 1 : comma + 2])):
            error = decimal_comma_error(found)
            error.hint += ", and commas between values" if text == ";" else ""
            return error
    return None


def _wrong_head(tokens: list[Token], at: int, expected: set[str]) -> LocatedError | None:
    """An error between a declaration's first word and its `=`, `~` or `in`."""
    word, token = tokens[0].text, tokens[at]
    if not _is_in_head(tokens[:at]) or at < 2:
        return None
    in_unit = any(earlier.text == ":" for earlier in tokens[:at])
    if in_unit and (token.text == "." or token.kind == "word") and token.text not in ("in", "fails"):
        return LocatedError(token.span, "the parts of a unit are joined by * or /", "write it like kN*m or N/mm^2")
    if token.text == "," and word != "external":
        return LocatedError(token.span, f"'{word}' declares one name", "write a statement for each, or an array: x[2]")
    if at == 2 and len(tokens) > 3 and (token.text in ("-", ".") or (token.kind == "word" and tokens[3].text in "=~:")):
        problem = f"a name cannot hold {'a space' if token.kind == 'word' else repr(token.text)}"
        return LocatedError(tokens[1].span.to(token.span), problem, "use letters, digits and _")
    return None


def _is_in_head(before: list[Token]) -> bool:
    joined = any(token.text in ("=", "~", "in", "fails") for token in before[2:])
    return before[0].text in NAMING_WORDS and not joined and not _open_brackets(before)


def _ends_early(raw: RawStatement, expected: set[str]) -> LocatedError:
    if raw.open_brackets:
        bracket = raw.open_brackets[-1]
        return LocatedError(bracket.span, f"this '{bracket.text}' is never closed", f"add '{CLOSERS[bracket.text]}'")
    last = raw.tokens[-1]
    span = last.span._replace(column=last.span.end_column, end_column=last.span.end_column + 1)
    problem = f"expected {_wanted(raw.tokens, expected)} after '{last.text}'"
    form = "if condition then a else b" if "else" in _pending_words(raw.tokens) else FORMS[raw.tokens[0].text]
    return LocatedError(span, problem, f"the form is: {form}")


def _foreign_sign(token: Token) -> LocatedError:
    if token.text in "\"'“”„«‘’":
        hint = "a text ends on the line where it starts"
        return LocatedError(token.span, "this quotation mark is never closed", hint)
    name = unicodedata.name(token.text[0], "").lower() or f"U+{ord(token.text[0]):04X}"
    shown = f"'{token.text}'" if token.text.isascii() and token.text.isprintable() else f"the character {name}"
    return LocatedError(token.span, f"{shown} has no meaning here", _FOREIGN_SIGNS.get(token.text, "remove it"))


def _open_brackets(tokens: list[Token]) -> list[Token]:
    so_far = RawStatement()
    for token in tokens:
        so_far.add(token)
    return so_far.open_brackets


def _wrong_bracket(tokens: list[Token], at: int, expected: set[str]) -> LocatedError | None:
    token = tokens[at]
    if token.text not in (")", "]"):
        return None
    if not (opened := _open_brackets(tokens[:at])):
        return LocatedError(token.span, f"this '{token.text}' closes nothing", "remove it, or add its opening bracket")
    if (closer := CLOSERS[opened[-1].text]) != token.text:
        problem = f"'{token.text}' does not match the '{opened[-1].text}' at column {opened[-1].span.column}"
        return LocatedError(token.span, problem, f"write '{closer}'")
    return None


def _wrong_joiner(tokens: list[Token], at: int, expected: set[str]) -> LocatedError | None:
    token, word = tokens[at], tokens[0].text
    if token.text == "=" and word in ("random", "fuzzy") and _is_in_head(tokens[:at]):
        return LocatedError(token.span, f"a {word} variable takes '~', not '='", f"write {FORMS[word]}")
    if token.text == "~" and word in ("const", "let") and _is_in_head(tokens[:at]):
        return LocatedError(token.span, f"a {word} takes '=', not '~'", "a distribution needs 'random'")
    if token.text == "=" and "==" in expected:
        following = tokens[at + 1].text if at + 1 < len(tokens) else ""
        wanted = f"{following}=" if following in ("<", ">") else "=="
        return LocatedError(token.span, "'=' does not compare", f"write '{wanted}'")
    if token.text == "," and "]" in expected and ".." in expected:
        return LocatedError(token.span, "an array has one dimension, and takes one index", "write x[2] or x[2..5]")
    if token.text == ":" and (opened := _open_brackets(tokens[:at])):
        hint = "write a range as first..last" if opened[-1].text == "[" else "write name=value"
        return LocatedError(token.span, "':' only gives the unit of a declared name", hint)
    return None


def _missing_operator(tokens: list[Token], at: int, expected: set[str]) -> LocatedError | None:
    token, before = tokens[at], tokens[at - 1]
    starts_value = (token.kind in ("word", "number") and token.text not in RESERVED) or token.text == "("
    if not starts_value or "*" not in expected or _is_in_head(tokens[:at]):
        return None
    if token.text in STATEMENT_WORDS and at + 1 < len(tokens) and tokens[at + 1].kind == "word":
        return LocatedError(token.span, "a second statement starts on this line", "write one statement a line")
    hint = "a product is written with *"
    if token.text[0] in "¹²³⁴⁵⁶⁷⁸⁹":
        hint = "write a power with ^"
    elif pending := _pending_words(tokens):
        hint = f"if '{pending[0]}' is missing, the form is: if condition then a else b"
    elif before.kind == "number" and token.kind == "word" and not token.text.startswith("_"):
        hint = f"write {before.text} * {token.text} for a product, or {before.text} [{token.text}] for a unit"
    elif before.kind == "number" and token.text != "(":
        hint = "write a number with no spaces or separators, and separate values with commas"
    elif _open_brackets(tokens[:at]):
        hint += ", and values are separated by commas"
    problem = f"an operator is missing between '{before.text}' and '{token.text}'"
    return LocatedError(before.span.to(token.span), problem, hint)


def _pending_words(tokens: list[Token]) -> list[str]:
    count = {word: sum(token.text == word for token in tokens) for word in ("if", "then", "else")}
    return [word for word in ("then", "else") if count[word] < count["if"]]


def _wanted(before: list[Token], expected: set[str]) -> str:
    if "NUMBER" in expected:
        return "a value" if "STRING" in expected else "a unit" if "%" in expected else "a number"
    if "STRING" in expected:
        return "a text in quotes"
    if "NAME" in expected:
        return "a distribution" if before[-1].text == "~" else "a name"
    if _is_in_head(before) and expected & {"=", "~", "in"}:
        return _JOINERS.get(before[0].text, "'='")
    # After a whole value, the parser's tables offer every word that could follow one anywhere.
    if "*" in expected or len(expected) > 6:
        if opened := _open_brackets(before):
            return f"'{CLOSERS[opened[-1].text]}'"
        if pending := _pending_words(before):
            return f"'{pending[0]}'"
        expected = {"="} if before[0].text == "correlate" and all(token.text != "=" for token in before) else set()
    spelt = sorted(f"'{word}'" for word in expected if word not in ("$END", "."))
    return " or ".join(spelt) or "the end of the statement"
