"""Verdicts as lines of text, each with the digits or the reason that makes it agree with its own numbers."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from scipy import special

from reldsl.report.numerals import MOST_DIGITS, fixed, number, probability
from reldsl.results.frame import Frame

WORST_FIRST = ("fails", "unsure", "not judged", "holds")
RELIABILITY_REQUIREMENT = re.compile(r"(pf|beta)\((.+)\) [<>]= ([-+.e\d]+)")
_BOUND_DIGITS = 6
"""Those of the bound in a requirement's label."""
_ZERO_SLACK = 1e-12
"""A slack that holds and is this little below zero is rounding, and is shown as 0."""


class Line(NamedTuple):
    """`rank` sorts the worst first."""

    requirement: str
    verdict: str
    achieved: str
    note: str
    rank: tuple[float, ...]


class _Shown(NamedTuple):
    """A line's numbers as text. `tolerated` says that they give the verdict only together with `accepted`."""

    requirement: str
    achieved: str
    cited: str
    accepted: str
    tolerated: bool


def verdict_line(result: Frame, at: Mapping[str, int]) -> Line:
    """Of the requirement and swept point at the positions `at`. An older result has only `verdict` and `achieved`."""

    def read(name: str, otherwise: Any = math.nan) -> Any:
        if name not in result.columns:
            return otherwise
        return result[name][tuple(at[dim] for dim in result.columns[name][0])].item()

    text, word, achieved = str(result.labels["requirement"][at["requirement"]]), read("verdict"), read("achieved")
    parts = RELIABILITY_REQUIREMENT.fullmatch(text)
    bound = read("verdict_bound", float(parts[3]) if parts else math.nan)
    reason, cited, accepted = read("verdict_reason", ""), read("verdict_reason_value"), read("verdict_accepted")
    is_plain = parts is None or math.isnan(bound)
    if math.isnan(achieved):
        # Inverse FORM cites its margin.
        spare, shown = cited, _Shown(text, "-", number(cited, 4), "", tolerated=False)
    elif parts is None or is_plain:
        slack = 0.0 if word == "holds" and -_ZERO_SLACK < achieved < 0 else achieved
        tolerated = word == "holds" and slack < 0
        spare, shown = slack, _Shown(text, f"slack {number(slack, 4)}", "", f"slack {number(accepted, 4)}", tolerated)
    else:
        spare = achieved - bound if parts[1] == "beta" else float(special.ndtri(bound) - special.ndtri(achieved))
        shown = _with_enough_digits(parts, word, bound, achieved, cited, accepted)
    notes = [reason if math.isnan(cited) else f"{reason} {shown.cited}"] if reason else []
    if word == "unsure" and not reason:
        notes.append("there is no number" if math.isnan(achieved) else "the number is in doubt")
    if shown.tolerated:
        notes.append("within the tolerance" if math.isnan(accepted) else f"the tolerance allows {shown.accepted}")
    # A slack has its own unit, so it cannot be ranked among indices.
    rank = WORST_FIRST.index(word), not is_plain, -math.inf if math.isnan(spare) else spare
    return Line(shown.requirement, word, shown.achieved, "; ".join(notes), rank)


def _with_enough_digits(
    parts: re.Match[str], word: str, bound: float, achieved: float, cited: float, accepted: float
) -> _Shown:
    """The fewest digits at which the line's own numbers give its verdict, with the tolerance if that takes fewer."""
    measure = parts[1]

    def meets(value: float, limit: float) -> bool:
        return value >= limit if measure == "beta" else value <= limit

    # An unsure verdict has its estimate on one side of the limit, and the number that it cites on the other.
    decisive = bound if math.isnan(accepted) else accepted
    sides = {achieved: word == "holds" or (word == "unsure" and meets(achieved, decisive))}
    if not math.isnan(cited):
        sides[cited] = meets(cited, decisive)
    is_tolerated = any(side and not meets(value, bound) for value, side in sides.items())
    writers: list[Callable[[float], str]] = [
        partial(fixed, decimals=3 + more) if measure == "beta" else partial(probability, digits=4 + more)
        for more in range(MOST_DIGITS)
    ]
    for more, write in enumerate([*writers, repr]):
        limit = min(number(bound, _BOUND_DIGITS + more), repr(bound), key=len)
        limit = probability(bound, _BOUND_DIGITS + more) if measure == "pf" and limit == "1" else limit
        agrees = all(meets(float(write(value)), float(limit)) == side for value, side in sides.items())
        if agrees or (is_tolerated and math.isnan(accepted)):
            break
        if is_tolerated and all(meets(float(write(each)), float(write(accepted))) == sides[each] for each in sides):
            break
    texts = (f"{measure} {write(value)}" for value in (achieved, cited, accepted))
    return _Shown(parts.string[: parts.start(3)] + limit, next(texts), next(texts), next(texts), not agrees)


def final_verdicts(results: Iterable[Frame]) -> dict[str, str]:
    """Each judged requirement's worst verdict, which the exit status and the report's headline both state.

    A sweep explores, so it decides only a requirement that no other analysis judges.
    """
    plain: dict[str, set[str]] = {}
    swept: dict[str, set[str]] = {}
    for result in (result for result in results if "verdict" in result.columns):
        (dims, verdicts), found = result.columns["verdict"], swept if "swept" in result.attrs else plain
        for place, label in enumerate(result.labels["requirement"]):
            if words := set(verdicts.take([place], dims.index("requirement")).ravel().tolist()) - {""}:
                found.setdefault(label, set()).update(words)
    return {label: min(words, key=WORST_FIRST.index) for label, words in (swept | plain).items()}


def left_out(words: Sequence[str]) -> str:
    """Counts the verdicts that a table has no room for."""
    counts = ", ".join(f"{count:,} {word}" for word, count in Counter(words).items())
    return f"{len(words):,} more rows ({counts}): use --json or -o for all of them"
