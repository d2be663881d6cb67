"""Counts model calls and enforces their cap."""

from __future__ import annotations

import math
from dataclasses import dataclass

from reldsl.errors import UsageError

UNASKED_SOLVER_CALLS = 10_000
"""At a few seconds a call this is a working day, which nobody should spend without having asked for it."""


class CallsExhausted(Exception):
    """The next evaluation would pass `max_calls`. A method catches this to end with what it has."""


@dataclass
class Budget:
    """One analysis's tally. `cap` is the user's `max_calls`; `guard` stops a solver run that nobody sized."""

    cap: int | None = None
    guard: int | None = None
    spent: int = 0

    @property
    def remaining(self) -> float:
        return math.inf if self.cap is None else self.cap - self.spent

    def foresee(self, calls: float) -> None:
        """Refuses now, before they are spent, solver calls that the user did not ask for."""
        if self.guard is not None and self.spent + calls > self.guard:
            raise UsageError(
                f"this run would need over {self.guard:,} solver calls, and stopped after {self.spent:,}; "
                "use method kriging, or ask for the calls with samples or max_calls"
            )

    def spend(self, calls: int) -> None:
        """Counts calls that are about to be made. Raises CallsExhausted at the cap, and UsageError at the guard."""
        if self.cap is not None and self.spent + calls > self.cap:
            raise CallsExhausted
        self.foresee(calls)
        self.spent += calls
