"""A step of a plan. Steps wrap steps, as in `SweepStep(Analyze(Bounds(AnalyzeTarget)))`.

Running a tree and describing it walk the same objects, so what `explain` prints is what runs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

from reldsl.arrays import Floats
from reldsl.model.binding import BoundModel
from reldsl.plans.run import Run
from reldsl.plans.settings import Settings
from reldsl.results.frame import Result

MOST_DESCRIBED = 12
"""Targets or responses in a printed plan. The members of a large family would only repeat each other."""
Value_co = TypeVar("Value_co", covariant=True)
Outcome = TypeVar("Outcome", bound=Result)


class Step(ABC, Generic[Value_co]):
    """A frozen dataclass that says what to do. All that changes during a run is in the `Run`."""

    @abstractmethod
    def run(self, run: Run) -> Value_co:
        """Does it, and gives a typed value."""

    @abstractmethod
    def describe(self, run: Run) -> list[str]:
        """What `run` would do and why, a line each, without doing it or opening a solver."""


class ModelStep(Step[Outcome]):
    """A step that serves a whole call on one model. It must pickle, so that a sweep can send it to a worker."""

    model: BoundModel

    @property
    @abstractmethod
    def kind(self) -> str:
        """The call that it serves, such as "analyze"."""

    @abstractmethod
    def recorded(self) -> dict[str, Any]:
        """The call's own arguments, for the result's attributes."""

    def refuse_if_empty(self) -> None:
        """Raises UsageError if the model gives it nothing to do."""

    def for_model(self, model: BoundModel, before: Outcome | None, swept: Sequence[str]) -> Self:
        """The same step at other values of the `swept` labels. `before` is the result at the last point, if any."""
        return replace(self, model=model)  # type: ignore[type-var]

    def at_once(self, columns: Mapping[str, Floats], settings: Settings) -> Step[list[Outcome]] | None:
        """A step that gives the results at all these swept values together, or None if there is no such way."""
        return None

    @property
    def starts_from_last(self) -> bool:
        """Whether `for_model` uses `before`, so that a sweep's points must run in turn."""
        return False


@dataclass(frozen=True)
class InTurn(Step[list[Value_co]]):
    """Several steps, one after the other."""

    steps: Sequence[Step[Value_co]]

    def run(self, run: Run) -> list[Value_co]:
        return [step.run(run) for step in self.steps]

    def describe(self, run: Run) -> list[str]:
        more = len(self.steps) - MOST_DESCRIBED
        lines = [line for step in self.steps[:MOST_DESCRIBED] for line in step.describe(run)]
        return [*lines, f"and {more:,} more"] if more > 0 else lines
