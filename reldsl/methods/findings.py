"""What a method has to say beside its numbers. Code reads a finding's `code` and `status`, never its text."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Literal, NamedTuple, Self

Status = Literal["ok", "warning", "infeasible", "failed"]
_BY_GRAVITY: tuple[Status, ...] = ("ok", "warning", "infeasible", "failed")


class Code(Enum):
    """The kinds of finding on which some other part of the program acts."""

    UNDEFINED_MARGIN = auto()
    """The margin is undefined with some probability, which pf counts as failure and pf_low as survival."""
    OTHER = auto()


class Finding(NamedTuple):
    """`text` says what was found and what to try. `status` is what that alone makes of the result."""

    text: str
    status: Status = "ok"
    code: Code = Code.OTHER

    def about(self, subject: str) -> Finding:
        return self._replace(text=f"{subject}{self.text}")


@dataclass(frozen=True, kw_only=True)
class WithFindings:
    """The base of every result that has a status and a message."""

    findings: tuple[Finding, ...] = ()

    @property
    def status(self) -> Status:
        """That of the gravest finding."""
        return max((finding.status for finding in self.findings), key=_BY_GRAVITY.index, default="ok")

    @property
    def message(self) -> str:
        return "; ".join(finding.text for finding in self.findings)

    @property
    def doubts(self) -> set[Code]:
        """The codes of the findings that keep the status from being ok."""
        return {finding.code for finding in self.findings if finding.status != "ok"}

    def found(self, code: Code) -> list[Finding]:
        """The findings with this code, whether or not they affect the status."""
        return [finding for finding in self.findings if finding.code is code]

    def with_findings(self, findings: Iterable[Finding]) -> Self:
        """The same numbers with these findings added."""
        more = tuple(findings)
        return replace(self, findings=(*self.findings, *more)) if more else self

    def noting(self, remark: str, code: Code = Code.OTHER) -> Self:
        """The same numbers with a remark that leaves the status as it is."""
        return self.with_findings([Finding(remark, "ok", code)])

    def doubting(self, reason: str, code: Code = Code.OTHER) -> Self:
        """The same numbers with a reason to doubt them, and what to try."""
        return self.with_findings([Finding(reason, "warning", code)])

    def failing(self, reason: str) -> Self:
        """Marked as having no usable numbers."""
        return self.with_findings([Finding(reason, "failed")])
