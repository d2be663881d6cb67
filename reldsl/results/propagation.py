"""What `propagate` gives: each response's statistics or value, and their layout in a dataset."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from reldsl.arrays import Floats
from reldsl.methods.estimate import Basis
from reldsl.methods.findings import WithFindings
from reldsl.methods.responses.statistics import Summary
from reldsl.results.bounds import BoundedResult
from reldsl.results.frame import Frame, stack

_OVER = {"quantile": ("probability",), "pdf": ("point",), "pdf_at": ("point",)}
_WORDS = ("basis", "status", "message")


@dataclass(frozen=True)
class ResponseResult(WithFindings):
    """`statistics` has a `value` where nothing is random, and otherwise a `mean`, `std`, `quantile` and the like."""

    statistics: Mapping[str, float | Floats]
    probabilities: Floats | None = None
    calls: int = 0
    basis: Basis = "searched"

    @classmethod
    def of(cls, summary: Summary, probabilities: Floats, calls: int) -> ResponseResult:
        statistics = {name: getattr(summary, name) for name in ("mean", "mean_error", "std", "pdf", "pdf_at")}
        return cls(statistics | {"quantile": summary.quantiles}, probabilities, calls, findings=summary.findings)

    def frame(self) -> Frame:
        frame = Frame({} if self.probabilities is None else {"probability": list(self.probabilities)})
        for name, value in (*self.statistics.items(), *((name, getattr(self, name)) for name in _WORDS)):
            frame.put(name, _OVER.get(name, ()), value)
        if "pdf" in frame.columns:
            frame.labels["point"] = range(1, len(frame["pdf"]) + 1)
        frame.put("calls", (), self.calls)
        return frame


@dataclass(frozen=True)
class PropagationResult:
    """What `propagate` gives: each response's statistics, by label."""

    responses: Mapping[str, ResponseResult | BoundedResult[ResponseResult]]

    def frame(self) -> Frame:
        return stack([own.frame() for own in self.responses.values()], "response", list(self.responses))
