"""Says in a user's words why a statement did not parse."""

from __future__ import annotations

import unicodedata

from reldsl.errors import LocatedError, Span, did_you_mean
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
    "∞": "write inf",
    "…": "write a range with two dots: 1..n",
    "—": "write a minus sign: -",
}
_KNOWN_SIGNS = "+-*/^<>=!~()[],.:"


def seemingly_declared(tokens: list[Token]) -> tuple[Head, ...]:
    if tokens[0].text == "import":
        named = tokens[-1:]
    elif tokens[0].text == "external":
        end = next((at for at, token in enumerate(tokens) if token.text == "="), len(tokens))
        named = [tokens[at] for at in range(1, end) if at == 1 or tokens[at - 1].text == ","]
    elif tokens[0].text in STATEMENT_WORDS:
        named = tokens[1:2] if tokens[0].text in NAMING_WORDS else []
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
    if token.kind == "symbol" and (token.text[0] not in _KNOWN_SIGNS or token.text == "!"):
        return _foreign_sign(token)
    for explain in (_wrong_bracket, _wrong_joiner, _missing_operator):
        if error := explain(tokens, at, expected):
            return error
    if token.text in RESERVED and "NAME" in expected and "NUMBER" not in expected:
        return LocatedError(token.span, f"'{token.text}' is a reserved word", "choose another name")
    if token.text == "if":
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


def _touch(left: Token, right: Token) -> bool:
    return left.span.line == right.span.line and left.span.end_column == right.span.column


def comma_number(tokens: list[Token], comma: int) -> LocatedError | None:
    """The error for a comma that stands between digits with no space, if `tokens[comma]` is one."""
    if not 0 < comma < len(tokens) - 1 or tokens[comma].text != ",":
        return None
    whole, part = tokens[comma - 1], tokens[comma + 1]
    if whole.kind == part.kind == "number" and _touch(whole, tokens[comma]) and _touch(tokens[comma], part):
        return decimal_comma_error(whole.span.to(part.span), whole.text, part.text)
    return None


def decimal_comma_error(span: Span, whole: str, part: str) -> LocatedError:
    hint = f"write {whole.replace('.', '')}.{part} with a decimal point"
    if len(part.partition(".")[0]) == 3 and whole.isdigit() and int(whole):
        hint = (
            f"write {whole}{part} with no separator" if "." in part else f"{hint}, or {whole}{part} if it is thousands"
        )
    return LocatedError(span, f"'{whole},{part}' looks like a number with a decimal comma", hint)


def _decimal_comma(tokens: list[Token], at: int) -> LocatedError | None:
    in_bounds = tokens[0].text in ("interval", "design", "random") and at < len(tokens) and tokens[at].kind == "number"
    commas = [at, at - 3, at - 1] if in_bounds else [at]
    return next((error for comma in commas if (error := comma_number(tokens, comma))), None)


def _ends_early(raw: RawStatement, expected: set[str]) -> LocatedError:
    if raw.open_brackets:
        bracket = raw.open_brackets[-1]
        return LocatedError(bracket.span, f"this '{bracket.text}' is never closed", f"add '{CLOSERS[bracket.text]}'")
    last = raw.tokens[-1]
    span = last.span._replace(column=last.span.end_column, end_column=last.span.end_column + 1)
    problem = f"expected {_wanted(raw.tokens, expected)} after '{last.text}'"
    if "else" in _pending_words(raw.tokens):
        return LocatedError(span, problem, "the form is: if condition then a else b")
    return LocatedError(span, problem, f"the form is: {FORMS[raw.tokens[0].text]}")


def _foreign_sign(token: Token) -> LocatedError:
    if token.text in "\"'“”„«‘’":
        return LocatedError(
            token.span, "this quotation mark is never closed", "a text ends on the line where it starts"
        )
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
    if token.text == "=" and "~" in expected:
        return LocatedError(token.span, f"a {word} variable takes '~', not '='", f"write {FORMS[word]}")
    if token.text == "~" and "=" in expected:
        return LocatedError(token.span, f"a {word} takes '=', not '~'", "a distribution needs 'random'")
    if token.text == "=" and "==" in expected:
        following = tokens[at + 1].text if at + 1 < len(tokens) else ""
        wanted = f"{following}=" if following in ("<", ">") else "=="
        return LocatedError(token.span, "'=' does not compare", f"write '{wanted}'")
    if token.text == ":" and (opened := _open_brackets(tokens[:at])):
        hint = "write a range as first..last" if opened[-1].text == "[" else "write name=value"
        return LocatedError(token.span, "':' only gives the unit of a declared name", hint)
    return None


def _missing_operator(tokens: list[Token], at: int, expected: set[str]) -> LocatedError | None:
    token, before = tokens[at], tokens[at - 1]
    starts_value = (token.kind in ("word", "number") and token.text not in RESERVED) or token.text == "("
    if not starts_value or "*" not in expected:
        return None
    if token.text in STATEMENT_WORDS and at + 1 < len(tokens) and tokens[at + 1].kind == "word":
        return LocatedError(token.span, "a second statement starts on this line", "write one statement a line")
    hint = "a product is written with *" + (
        ", and values are separated by commas" if _open_brackets(tokens[:at]) else ""
    )
    if before.kind == "number" and token.kind == "word" and not token.text.startswith("_"):
        hint = f"write {before.text} * {token.text} for a product, or {before.text} [{token.text}] for a unit"
    elif before.kind == "number" and token.text != "(":
        hint = "write a number with no spaces or separators, and separate values with commas"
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
    # After a whole value, the parser's tables offer every word that could follow one anywhere.
    if "*" in expected or len(expected) > 6:
        if opened := _open_brackets(before):
            return f"'{CLOSERS[opened[-1].text]}'"
        if pending := _pending_words(before):
            return f"'{pending[0]}'"
        expected = expected & {"=", "~"} if not any(token.text in ("=", "~") for token in before) else set()
    if before[0].text in NAMING_WORDS and len(expected & {"=", "~", "in", "fails"}) > 2:
        expected = {word for word in ("=", "~", "in", "fails") if word in FORMS[before[0].text].split()[2:7:4]}
    spelt = sorted(f"'{word}'" for word in expected if word != "$END")
    return " or ".join(spelt) or "the end of the statement"
