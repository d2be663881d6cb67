"""What a report says first: whether the requirements hold, and what casts doubt on that."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from reldsl.model.binding import BoundModel
from reldsl.report.tables import Table
from reldsl.report.verdict_lines import WORST_FIRST, Line, left_out, verdict_line
from reldsl.report.views import requirement_texts
from reldsl.results.dataset import frame_of

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS = 100


class Judged(NamedTuple):
    """One requirement under one analysis; over a sweep, by its worst point. `requirement` is its label."""

    requirement: str
    line: Line
    analysis: str
    is_swept: bool = False


class Headline(NamedTuple):
    """`word` is the verdict or status that gives the text its colour."""

    word: str
    text: str


def judgements(model: BoundModel, results: Mapping[str, xr.Dataset]) -> list[Judged]:
    """The worst first. A requirement that no analysis judged is listed too."""
    found = [row for name, result in results.items() if "verdict" in result for row in _of_analysis(name, result)]
    seen = {row.requirement for row in found}
    unjudged = Line("", "not judged", "-", "", (WORST_FIRST.index("not judged"),))
    found += [
        Judged(text, unjudged._replace(requirement=text), "-") for text in requirement_texts(model) if text not in seen
    ]
    # The worst of any sweep must not fall off the end of a long table behind requirements that hold.
    return sorted(found, key=lambda row: (row.line.verdict == "holds", row.is_swept, row.line.rank))


def _of_analysis(name: str, result: xr.Dataset) -> list[Judged]:
    frame = frame_of(result)
    dims, words = frame.columns["verdict"]
    lines = defaultdict(list)
    for place in np.argwhere(words != ""):
        at = dict(zip(dims, place.tolist(), strict=True))
        lines[frame.labels["requirement"][at["requirement"]]].append(verdict_line(frame, at))
    rows = []
    for label, own in lines.items():
        worst = min(own, key=lambda line: line.rank)
        if is_swept := "swept" in result.attrs:
            count = f"holds at {sum(line.verdict == 'holds' for line in own)} of {len(own)} swept points"
            worst = worst._replace(achieved=count, note="")
        rows.append(Judged(label, worst, name, is_swept))
    return rows


def verdict_table(judged: list[Judged], with_analysis: bool) -> Table:
    """Analyses that agree to the last digit share a row."""
    agreeing, noted = defaultdict(list), any(row.line.note for row in judged)
    for _, line, analysis, _ in judged:
        agreeing[line.requirement, line.verdict, line.achieved, *[line.note] * noted].append(analysis)
    rows = [[*cells, *[", ".join(names)] * with_analysis] for cells, names in agreeing.items()]
    header = ["requirement", "verdict", "achieved", *["note"] * noted, *["analysis"] * with_analysis]
    left = [row[1] for row in rows[_MOST_ROWS:]]
    return Table("", header, rows[:_MOST_ROWS], notes=[left_out(left)] if left else [])


def headlines(judged: list[Judged], results: Mapping[str, xr.Dataset]) -> list[Headline]:
    """A sweep explores, so it decides only a requirement that no other analysis judges."""
    decided: dict[str, str] = {}
    for row in sorted(judged, key=lambda row: row.is_swept):
        decided.setdefault(row.requirement, row.line.verdict)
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
