"""What a report says first: whether the requirements hold, and what casts doubt on that."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from reldsl.model.declarations import CheckedModel
from reldsl.results.dataset import frame_of
from reldsl.results.tables import Table, tables_of
from reldsl.results.views import requirement_texts

if TYPE_CHECKING:
    import xarray as xr

_WORST_FIRST = ("fails", "unsure", "not judged", "holds")
_MOST_ROWS = 100


class Judged(NamedTuple):
    """One requirement under one analysis; over a sweep, by its worst point."""

    requirement: str
    verdict: str
    achieved: str
    analysis: str
    is_swept: bool = False


class Headline(NamedTuple):
    """`word` is the verdict or status that gives the text its colour."""

    word: str
    text: str


def judgements(model: CheckedModel, results: Mapping[str, xr.Dataset]) -> list[Judged]:
    """The worst first. A requirement that no analysis judged is listed too."""
    found = [row for name, result in results.items() if "verdict" in result for row in _of_analysis(name, result)]
    seen = {row.requirement for row in found}
    found += [Judged(text, "not judged", "-", "-") for text in requirement_texts(model) if text not in seen]
    return sorted(found, key=lambda row: (row.is_swept, _WORST_FIRST.index(row.verdict)))


def _of_analysis(name: str, result: xr.Dataset) -> list[Judged]:
    texts = [str(text) for text in result["requirement"].values]
    words = result["verdict"].transpose("requirement", ...).values.reshape(len(texts), -1)
    # The terminal's table keeps the requirements that do not hold, where it cannot keep all.
    achieved = {row[0]: row[-1] for row in tables_of(frame_of(result))[-1].rows}
    rows = []
    for text, own in zip(texts, words, strict=True):
        worst = next((word for word in _WORST_FIRST if word in own), "not judged")
        if "swept" in result.attrs:
            count = f"holds at {np.sum(own == 'holds')} of {np.sum(own != '')} swept points"
            rows.append(Judged(text, worst, count, name, is_swept=True))
        else:
            rows.append(Judged(text, worst, achieved.get(text, "-"), name))
    return rows


def verdict_table(judged: list[Judged], with_analysis: bool) -> Table:
    """Analyses that agree to the last digit share a row."""
    agreeing = defaultdict(list)
    for row in judged:
        agreeing[row.requirement, row.verdict, row.achieved].append(row.analysis)
    rows = [[*cells, *[", ".join(names)] * with_analysis] for cells, names in agreeing.items()]
    header = ["requirement", "verdict", "achieved", *["analysis"] * with_analysis]
    left = Counter(row[1] for row in rows[_MOST_ROWS:])
    return Table("", header, rows[:_MOST_ROWS], notes=[f"{count:,} more: {word}" for word, count in left.items()])


def headlines(judged: list[Judged], results: Mapping[str, xr.Dataset]) -> list[Headline]:
    """A sweep explores, so it decides only a requirement that no other analysis judges."""
    decided: dict[str, str] = {}
    for row in judged:
        decided.setdefault(row.requirement, row.verdict)
    verdicts, total = Counter(decided.values()), len(decided)
    statuses = Counter(str(status) for result in results.values() for status in np.ravel(result["status"].values))
    if total > 1:
        subjects = {word: f"{count:,} of {total:,} requirements" for word, count in verdicts.items()}
    else:
        subjects = dict.fromkeys(verdicts, "The requirement")
    predicates = {
        "fails": ("does not hold", "do not hold"),
        "unsure": ("could not be decided", "could not be decided"),
        "not judged": ("was not judged in this run", "were not judged in this run"),
    }
    lines = [
        Headline(word, f"{subjects[word]} {forms[verdicts[word] > 1]}.")
        for word, forms in predicates.items()
        if verdicts[word]
    ]
    if not lines:
        holds = {1: "The requirement holds.", 2: "Both requirements hold."}.get(
            total, f"All {total:,} requirements hold."
        )
        lines.append(Headline("holds", holds) if total else Headline("", "The model states no requirement."))
    for status in ("failed", "infeasible", "warning"):
        if count := statuses[status]:
            subject = f"{count:,} of {statuses.total():,} results" if statuses.total() > 1 else "The result"
            lines.append(Headline(status, f"{subject} {'have' if count > 1 else 'has'} the status “{status}”."))
    return lines
