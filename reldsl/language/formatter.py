"""The canonical layout. Only white space changes: every token and comment stays, in order and as spelt."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from reldsl.errors import RelError
from reldsl.language import scanner
from reldsl.language.format_breaks import INDENT, LineBreaker
from reldsl.language.format_roles import Role, roles_of
from reldsl.language.scanner import Token
from reldsl.language.source import Source

_TIGHT = frozenset(["^", "**", "..", "."])


def formatted(text: str, name: str = "<string>") -> str:
    """For a text with no syntax error. It keeps a byte-order mark, and the kind of line end that is most used.

    Raises RelError rather than give a text that reads differently.
    """
    both = text.count("\r\n")
    counts = {"\n": text.count("\n") - both, "\r\n": both, "\r": text.count("\r") - both}
    line_end, source = max(counts, key=counts.__getitem__), Source.from_text(name, text)
    lines = list(_lines(source))
    if _reading(Source(name, "\n".join(lines))) != _reading(source):
        raise RelError(f"formatting would change what '{name}' says, which is a fault in reldsl")
    return ("\ufeff" if text.startswith("\ufeff") else "") + "".join(line + line_end for line in lines)


def _comments(source: Source) -> dict[int, str]:
    """By line number."""
    ends = (scanner.scan_line(source.name, n, line)[-1] for n, line in enumerate(source.lines, 1) if "#" in line)
    return {token.span.line: token.text.rstrip() for token in ends if token.kind == "comment"}


def _reading(source: Source) -> tuple[list[list[str]], list[str]]:
    statements = [[token.text for token in raw.tokens] for raw in scanner.statements(source)]
    return statements, list(_comments(source).values())


def _lines(source: Source) -> Iterator[str]:
    comments = _comments(source)
    starts = {raw.tokens[0].span.line: raw.tokens for raw in scanner.statements(source)}
    done = 0
    for number in sorted(starts.keys() | comments.keys()):
        if number <= done:
            continue
        if done and number > done + 1:
            yield ""
        if number in starts:
            yield from _statement_lines(source, starts[number], comments)
            done = starts[number][-1].span.line
        else:
            yield comments[number]
            done = number


def _statement_lines(source: Source, tokens: list[Token], comments: dict[int, str]) -> Iterator[str]:
    """A comment stays between the same two tokens, at the end of a line or on its own as it was."""
    roles = roles_of(tokens)
    pieces = [_space_before(tokens, roles, at) + _as_written(source, token) for at, token in enumerate(tokens)]
    lines = [token.span.line for token in tokens]
    commented = [gap for gap in range(1, len(tokens)) if any(n in comments for n in range(lines[gap - 1], lines[gap]))]
    breaks = {0: 0} | LineBreaker(tokens, roles, pieces, commented).breaks()
    for (first, indent), end in zip(breaks.items(), [*list(breaks)[1:], len(tokens)], strict=True):
        above = range(lines[first - 1] + 1, lines[first]) if first else ()
        comment_indent = indent + INDENT if roles[first] == "close" else indent
        yield from (" " * comment_indent + comments[n] for n in above if n in comments)
        last = lines[end - 1]
        has_comment = last in comments and (end == len(tokens) or lines[end] > last)
        yield " " * indent + "".join(pieces[first:end]).lstrip() + (f"  {comments[last]}" if has_comment else "")


def _as_written(source: Source, token: Token) -> str:
    return source.lines[token.span.line - 1][token.span.column - 1 : token.span.end_column - 1]


def _space_before(tokens: Sequence[Token], roles: Sequence[Role], at: int) -> str:
    if not at:
        return ""
    left, right, before, role = tokens[at - 1], tokens[at], roles[at - 1], roles[at]
    if before == role == "unit":
        return "" if "symbol" in (left.kind, right.kind) else " "
    if left.kind == "number" and right.text == "..":
        return " " if left.text.endswith(".") else ""
    if before in ("open", "sign", "label", "callee") or role in ("close", "mark") or {left.text, right.text} & _TIGHT:
        return ""
    return "" if right.text == "[" and before in ("name", "close") else " "
