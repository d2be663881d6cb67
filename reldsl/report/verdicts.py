"""What a report says first: whether the requirements hold, and what casts doubt on that."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from reldsl.model.binding import BoundModel
from reldsl.report.tables import Table
from reldsl.report.verdict_lines import WORST_FIRST, Line, final_verdicts, left_out, verdict_line
from reldsl.report.views import requirement_texts
from reldsl.report.wording import BAD_STATUSES
from reldsl.results.dataset import frame_of

_MOST_ROWS = 100
"""About two printed pages. The worst come first, and the others are counted."""
_PREDICATES = {
    "fails": ("does not hold", "do not hold"),
    "unsure": ("could not be decided", "could not be decided"),
    "not judged": ("was not judged in this run", "were not judged in this run"),
}


class Judged(NamedTuple):
    """One requirement under one analysis; over a sweep, by its worst point. `requirement` is its label."""

    requirement: str
    line: Line
    analysis: str
    is_swept: bool = False


def judgements(model: BoundModel, results: Mapping[str, xr.Dataset]) -> list[Judged]:
    """The worst first. A requirement that no analysis judged is listed too."""
    found = [row for name, result in results.items() if "verdict" in result for row in _of_analysis(name, result)]
    seen = {row.requirement for row in found}
    for text in requirement_texts(model):
        if text not in seen:
            found.append(Judged(text, Line(text, "not judged", "-", "", (WORST_FIRST.index("not judged"),)), "-"))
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
    agreeing = defaultdict(list)
    for _, line, analysis, _ in judged:
        agreeing[line.requirement, line.verdict, line.achieved, line.note].append(analysis)
    rows = [[*cells, ", ".join(names) if with_analysis else ""] for cells, names in agreeing.items()]
    notes = [left_out([row[1] for row in rows[_MOST_ROWS:]])] if len(rows) > _MOST_ROWS else []
    header = ["requirement", "verdict", "achieved", "note", "analysis"]
    return Table("", header, rows[:_MOST_ROWS], notes=notes).without_blank_columns()


def headlines(judged: list[Judged], results: Mapping[str, xr.Dataset]) -> Iterator[tuple[str, str]]:
    """The report's opening sentences, each after the verdict or status that gives it its colour."""
    final = {row.requirement: "not judged" for row in judged} | final_verdicts(map(frame_of, results.values()))
    verdicts, total = Counter(final.values()), len(final)
    for word, (singular, plural) in _PREDICATES.items():
        if count := verdicts[word]:
            subject = f"{count:,} of {total:,} requirements" if total > 1 else "The requirement"
            yield word, f"{subject} {plural if count > 1 else singular}."
    if not total:
        yield "", "The model states no requirement."
    elif verdicts["holds"] == total:
        few = {1: "The requirement holds.", 2: "Both requirements hold."}
        yield "holds", few.get(total, f"All {total:,} requirements hold.")
    statuses = Counter(str(status) for result in results.values() for status in np.ravel(result["status"].values))
    for status in BAD_STATUSES:
        if count := statuses[status]:
            subject = f"{count:,} of {statuses.total():,} results" if statuses.total() > 1 else "The result"
            yield status, f"{subject} {'have' if count > 1 else 'has'} the status “{status}”."
