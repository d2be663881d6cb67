"""Plans around an inner plan, for targets that interval or fuzzy variables reach."""

from __future__ import annotations

from collections.abc import Sequence

from reldsl.errors import AnalysisError
from reldsl.expressions.rewrite import inputs_of
from reldsl.model import declarations as d
from reldsl.planning.run import Run
from reldsl.planning.table import Method
from reldsl.results.frame import Frame
from reldsl.results.verdicts import Verdict

_NOT_YET = "interval and fuzzy variables cannot be analysed yet"


def reaches(model: d.CheckedModel, labels: Sequence[str]) -> bool:
    return bool(model.upstream((d.split_label(label)[0] for label in labels), d.ImpreciseVariable))


def bounded_frames(model: d.CheckedModel, labels: Sequence[str], method: Method, run: Run) -> list[Frame]:
    raise AnalysisError(_NOT_YET)


def response_frames(model: d.CheckedModel, labels: Sequence[str], run: Run) -> list[Frame]:
    raise AnalysisError(_NOT_YET)


def worst_plain_verdict(model: d.CheckedModel, requirement: d.PlainRequirement, run: Run) -> Verdict | None:
    """None where no interval or fuzzy variable reaches the requirement."""
    if reaches(model, [found.data for found in inputs_of([requirement.slack]) if found.data in model.declared]):
        raise AnalysisError(_NOT_YET)
    return None


def describe(model: d.CheckedModel, label: str, run: Run) -> list[str]:
    return [_NOT_YET] * reaches(model, [label])
