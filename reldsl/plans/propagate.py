"""The step behind `propagate`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from reldsl.errors import UsageError
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel
from reldsl.plans.alpha_cuts import cuts_for
from reldsl.plans.describing import indented, listed
from reldsl.plans.responses import SampleResponses
from reldsl.plans.run import Run
from reldsl.plans.settings import Settings
from reldsl.plans.step import InTurn, ModelStep, Step
from reldsl.results.propagation import PropagationResult


@dataclass(frozen=True)
class Propagate(ModelStep[PropagationResult]):
    """`responses` are as the caller wrote them; None stands for every `let` and solver output."""

    model: BoundModel
    responses: tuple[str, ...] | None

    kind = "propagate"

    def recorded(self) -> dict[str, Any]:
        return {"responses": self.responses}

    @cached_property
    def labels(self) -> list[str]:
        names = self.responses or [found.name for found in self.model.of_kind(d.Quantity) if type(found) is d.Quantity]
        return self.model.expand(list(names), (d.Quantity,), "a variable or response")

    def refuse_if_empty(self) -> None:
        if not self.labels:
            raise UsageError("there is nothing to propagate; name a variable, or declare a response with 'let'")

    def _inner(self, settings: Settings) -> Step[list[Any]]:
        """One sample for all responses, or under intervals the bounds of each."""
        if (cuts := cuts_for(self.model, self.labels, settings.levels)) is None:
            return SampleResponses(self.model, tuple(self.labels))
        from reldsl.plans.response_bounds import ResponseBounds

        pairs = zip(self.labels, cuts, strict=True)
        return InTurn([ResponseBounds(SampleResponses(self.model, (label,), own.names), own) for label, own in pairs])

    def run(self, run: Run) -> PropagationResult:
        return PropagationResult(dict(zip(self.labels, self._inner(run.settings).run(run), strict=True)))

    def describe(self, run: Run) -> list[str]:
        return [f"propagate {listed(self.labels)}", *indented(self._inner(run.settings).describe(run))]
