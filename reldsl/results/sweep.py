"""The results at every point of a sweep, and their layout in a dataset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import ModelError
from reldsl.results.frame import Frame, Result, stack


class Axis(NamedTuple):
    """The values of one swept label, and their unit."""

    values: Floats
    unit: str


@dataclass(frozen=True)
class SweepResult:
    """`points` runs through the grid of `axes`, the last fastest. Where a formula has no value it has the error."""

    axes: Mapping[str, Axis]
    points: Sequence[Result | ModelError]

    def frame(self) -> Frame:
        done = [point if isinstance(point, ModelError) else point.frame() for point in self.points]
        like = next(point for point in done if isinstance(point, Frame))
        frames = [point if isinstance(point, Frame) else _failed(like, point) for point in done]
        taken = {name for frame in frames for name in (*frame.columns, *frame.labels)}
        dims = [f"{label}_value" if label in taken else label for label in self.axes]
        for dim, (values, unit) in reversed(list(zip(dims, self.axes.values(), strict=True))):
            count = len(values)
            frames = [stack(frames[at : at + count], dim, values.tolist()) for at in range(0, len(frames), count)]
            if unit:
                frames[0].units[dim] = unit
        frames[0].attrs["swept"] = " ".join(dims)
        return frames[0]


def _failed(like: Frame, error: ModelError) -> Frame:
    """A point with no numbers, and the labels of one that has them."""
    first = error.diagnostics[0]
    message = f"a formula has no value at this point: {first.file}:{first.line}:{first.column}: {first.message}"
    words = {"status": "failed", "message": message, "verdict": "unsure", "verdict_reason": "there is no number"}
    frame = Frame()
    for name in (name for name in words if name in like.columns):
        dims, values = like.columns[name]
        frame.labels |= {dim: like.labels[dim] for dim in dims}
        frame.put(name, dims, np.full(values.shape, words[name]))
    return frame
