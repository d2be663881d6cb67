"""Labelled arrays before they become a dataset. Sweeps stack frames, whatever kind of run made them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Column = tuple[tuple[str, ...], NDArray[Any]]


@dataclass
class Frame:
    """`labels` gives every dimension its labels. `units` are those of single variables and dimensions."""

    labels: dict[str, Sequence[Any]] = field(default_factory=dict)
    columns: dict[str, Column] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)

    def put(self, name: str, dims: str | tuple[str, ...], values: Any) -> None:
        """Sets the variable `name` to `values` over these dimensions."""
        self.columns[name] = ((dims,) if isinstance(dims, str) else dims), np.asarray(values)

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name][1]

    def update(self, other: Frame) -> None:
        """Takes over all that `other` holds, which wins where names agree."""
        self.labels |= other.labels
        self.columns |= other.columns
        self.units |= other.units
        self.attrs |= other.attrs


class Result(Protocol):
    """What a plan returns: a typed value that can lay itself out."""

    def frame(self) -> Frame: ...


def stack(
    frames: Sequence[Frame], dim: str, labels: Sequence[Any], last: bool = False, fills: Mapping[str, Any] | None = None
) -> Frame:
    """Joins frames along a new first (or `last`) dimension. What a frame lacks is NaN, empty, or as in `fills`."""
    if len(frames) == 1 and not last:
        (only,) = frames
        columns = {name: ((dim, *dims), values[None]) for name, (dims, values) in only.columns.items()}
        return Frame({dim: list(labels)} | only.labels, columns, dict(only.units), dict(only.attrs))
    joined = Frame({dim: list(labels)})
    for frame in frames:
        joined.units |= frame.units
        joined.attrs |= frame.attrs
    places: dict[str, dict[Any, int]] = {}
    for name in dict.fromkeys(name for frame in frames for name in frame.labels):
        own = [frame.labels[name] for frame in frames if name in frame.labels]
        joined.labels[name] = own[0]
        if any(other is not own[0] and list(other) != list(own[0]) for other in own):
            joined.labels[name] = list(dict.fromkeys(label for other in own for label in other))
            places[name] = {label: place for place, label in enumerate(joined.labels[name])}
    for name in dict.fromkeys(name for frame in frames for name in frame.columns):
        having = [(row, frame) for row, frame in enumerate(frames) if name in frame.columns]
        dims, arrays = having[0][1].columns[name][0], [frame[name] for _, frame in having]
        if len(having) == len(frames) and places.keys().isdisjoint(dims):
            values = np.array(arrays)
        else:
            dtype = np.result_type(*{array.dtype for array in arrays})
            fill = (fills or {}).get(name, {"f": np.nan, "U": ""}.get(dtype.kind, 0))
            values = np.full((len(frames), *(len(joined.labels[d]) for d in dims)), fill, dtype=dtype)
            for (row, frame), array in zip(having, arrays, strict=True):
                axes = [
                    [places[d][x] for x in frame.labels[d]] if d in places else range(len(joined.labels[d]))
                    for d in dims
                ]
                values[row, ...][np.ix_(*(np.array(axis, dtype=int) for axis in axes))] = array
        joined.columns[name] = ((*dims, dim), np.moveaxis(values, 0, -1)) if last else ((dim, *dims), values)
    return joined
