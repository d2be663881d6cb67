"""Chooses where a statement breaks into lines. Gap `i` is the one before token `i`.

A stretch that is too long is cut at its loosest operators; one with none opens its widest brackets.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Literal, NamedTuple

from reldsl.language.format_roles import Role
from reldsl.language.scanner import Token

WIDTH = 120
INDENT = 4
"""With the width, part of the canonical layout: to change either would reformat every model."""
_DEEPEST = 60
"""Indents stop at half the width, so that a deeply nested formula still has room."""
_SHORT = 12
"""Text this narrow is not worth a line of its own."""
_CLAUSES = ("truncated", "start", "from", "over")
_LOOSEST_FIRST = (
    _CLAUSES,
    (",",),
    ("for",),
    ("else",),
    ("then",),
    ("or",),
    ("and",),
    ("<", "<=", ">", ">=", "==", "!="),
    ("+", "-"),
    ("*", "/"),
)
_RANK = {text: rank for rank, texts in enumerate(_LOOSEST_FIRST) for text in texts}
_STARTS_LINE = frozenset([*_CLAUSES, "for", "else", "then"])
_COMMENT_RANK = len(_LOOSEST_FIRST)


class _Stretch(NamedTuple):
    """Tokens `first` up to `end`. `indent` is for a line that starts at `first`, and `hang` for its later lines."""

    first: int
    end: int
    new_line: Literal["always", "if needed", "never"]
    indent: int
    hang: int


class LineBreaker:
    """For one statement. `pieces` are its tokens' texts with the space before each; `commented` gaps must break."""

    def __init__(
        self, tokens: Sequence[Token], roles: Sequence[Role], pieces: Sequence[str], commented: Collection[int]
    ) -> None:
        self._texts, self._roles, self._pieces = [token.text for token in tokens], roles, pieces
        self._offsets = [0, *accumulate(map(len, pieces))]
        self._closers: dict[int, int] = {}
        self._forced = set(commented)
        self._match_brackets()
        self._forced_before = [0, *accumulate(gap in self._forced for gap in range(len(tokens)))]
        self._breaks: dict[int, int] = {}
        self._line_start = self._line_indent = 0

    def _match_brackets(self) -> None:
        """A matrix of three rows or more, and a list that ends in a comma, get a line for each item."""
        opened: list[list[int]] = []
        for at, role in enumerate(self._roles):
            if role == "open":
                opened.append([at])
            elif self._texts[at] == "," and opened:
                opened[-1].append(at)
            elif role == "close":
                opener, *commas = opened.pop()
                self._closers[opener] = at
                is_matrix = len(commas) > 1 and all(self._texts[mark + 1] == "[" for mark in (opener, *commas))
                if is_matrix or self._texts[at - 1] == ",":
                    self._forced.update(mark + 1 for mark in (opener, *commas))

    def breaks(self) -> dict[int, int]:
        """The indent after each gap that breaks."""
        # A stack in place of recursion, because statements may nest deeply.
        waiting = [_Stretch(0, len(self._texts), "never", 0, INDENT)]
        while waiting:
            stretch = waiting.pop()
            if self._starts_line(stretch):
                self._line_start, self._line_indent = stretch.first, min(stretch.indent, _DEEPEST)
                self._breaks[stretch.first] = self._line_indent
            if not self._fits_here(stretch.first, stretch.end):
                waiting += reversed(self._cut(stretch) or self._opened(stretch))
        return self._breaks

    def _width(self, first: int, end: int) -> int:
        return self._offsets[end] - self._offsets[first] - self._pieces[first].startswith(" ")

    def _is_unforced(self, first: int, end: int) -> bool:
        return self._forced_before[end] == self._forced_before[first + 1]

    def _fits_here(self, first: int, end: int) -> bool:
        return self._is_unforced(first, end) and self._line_indent + self._width(self._line_start, end) <= WIDTH

    def _starts_line(self, stretch: _Stretch) -> bool:
        first, end = stretch.first, stretch.end
        if stretch.new_line != "if needed":
            return stretch.new_line == "always"
        if first in self._forced:
            return True
        if self._fits_here(first, end):
            return False
        if self._is_unforced(first, end) and stretch.indent + self._width(first, end) <= WIDTH:
            return True
        # It takes several lines anyway, so its brackets may as well open on this one.
        opener = None if self._cuts(stretch) else self._bracket_to_open(stretch)
        return opener is None or not self._fits_here(first, opener + 1)

    def _outermost(self, stretch: _Stretch) -> Iterator[int]:
        at = stretch.first
        while at < stretch.end:
            yield at
            at = self._closers.get(at, at) + 1

    def _cuts(self, stretch: _Stretch) -> dict[int, list[int]]:
        """The gaps outside brackets where a line may end, by rank."""
        cuts: dict[int, list[int]] = {}
        for at in self._outermost(stretch):
            if at == stretch.first:
                continue
            if at in self._forced:
                cuts.setdefault(_COMMENT_RANK, []).append(at)
            if (gap := self._gap_beside(at, stretch.end)) is not None:
                cuts.setdefault(_RANK[self._texts[at]], []).append(gap)
        return cuts

    def _gap_beside(self, at: int, end: int) -> int | None:
        """Where a line may end, if this token joins two parts."""
        text = self._texts[at]
        if text not in _RANK or self._roles[at] not in ("keyword", "operator", "mark"):
            return None
        if at in self._forced and text != ",":
            return at
        if text in _STARTS_LINE:
            # Alone on a line, a clause's word would not continue the statement.
            return None if text in _CLAUSES and at + 1 in self._forced else at
        is_short_bound = _RANK[text] == _RANK["<"] and self._offsets[end] - self._offsets[at + 1] <= _SHORT
        return None if at + 1 == end or (is_short_bound and at + 1 not in self._forced) else at + 1

    def _cut(self, stretch: _Stretch) -> list[_Stretch]:
        if not (cuts := self._cuts(stretch)):
            return []
        rank = min(cuts)
        parts = list(pairwise([stretch.first, *dict.fromkeys(cuts[rank]), stretch.end]))
        is_list = rank == _RANK[","] and stretch.first > 0 and self._roles[stretch.first - 1] == "open"
        each_alone = rank == _RANK["else"] or (is_list and not all(self._is_plain(*part) for part in parts))
        hang = stretch.hang + INDENT
        return [
            _Stretch(*parts[0], "never", stretch.indent, hang if is_list else stretch.hang),
            *(_Stretch(*part, "always" if each_alone else "if needed", stretch.hang, hang) for part in parts[1:]),
        ]

    def _is_plain(self, first: int, end: int) -> bool:
        """A name, number or element, of which a list may have many on a line."""
        return all(
            self._roles[at] not in ("operator", "keyword", "callee", "label") for at in range(first, end)
        ) and self._texts[first] not in ("[", "(")

    def _bracket_to_open(self, stretch: _Stretch) -> int | None:
        openers = [at for at in self._outermost(stretch) if at in self._closers]
        forced = next((at for at in openers if not self._is_unforced(at, self._closers[at] + 1)), None)
        widths = {at: self._width(at, self._closers[at]) for at in openers if self._roles[at + 1] != "unit"}
        worthwhile = (at for at, width in widths.items() if width > _SHORT)
        return max(worthwhile, key=widths.__getitem__, default=None) if forced is None else forced

    def _opened(self, stretch: _Stretch) -> list[_Stretch]:
        if (opener := self._bracket_to_open(stretch)) is None:
            return []
        closer, inner = self._closers[opener], self._line_indent + INDENT
        inside = [_Stretch(opener + 1, closer, "always", inner, inner)] if closer > opener + 1 else []
        if inside and self._texts[opener] == "[" and _RANK[","] in self._cuts(inside[0]):
            first, *rest = self._cut(inside[0])
            inside = [first._replace(new_line="always"), *rest]
        return [*inside, _Stretch(closer, stretch.end, "always", self._line_indent, stretch.hang)]
