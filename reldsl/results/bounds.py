"""A result at its lower and upper bound, at each level, where interval or fuzzy variables reach it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from reldsl.results.frame import Frame, Result, stack

Inner = TypeVar("Inner", bound=Result)


class ResultAtBound(NamedTuple, Generic[Inner]):
    """`configuration` gives, by label, the values of the interval and fuzzy variables at which it is reached."""

    result: Inner
    configuration: Mapping[str, float]

    def frame(self) -> Frame:
        frame = self.result.frame()
        if self.configuration:
            frame.labels["imprecise"] = list(self.configuration)
            frame.put("configuration", "imprecise", list(self.configuration.values()))
        return frame


@dataclass(frozen=True)
class BoundedResult(Generic[Inner]):
    """`bounds` runs through the levels for the lower side, and then for the upper one.

    `levels` is None where no variable is fuzzy, and there is then one bound a side. `calls` is the total.
    """

    bounds: Sequence[ResultAtBound[Inner]]
    levels: Sequence[float] | None
    calls: int

    @property
    def highest(self) -> ResultAtBound[Inner]:
        """The upper bound over the widest cut."""
        return self.bounds[len(self.bounds) // 2]

    def frame(self) -> Frame:
        frames, half = [bound.frame() for bound in self.bounds], len(self.bounds) // 2
        sides = [frames[:half], frames[half:]]
        joined = [own[0] if self.levels is None else stack(own, "level", self.levels, last=True) for own in sides]
        frame = stack(joined, "bound", ["lower", "upper"], last=True)
        frame.put("calls", frame.columns["status"][0], np.full(frame["status"].shape, self.calls))
        return frame
