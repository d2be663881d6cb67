"""Turns flat rows into a solver's arguments, and what it answers back into checked rows."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import printable
from reldsl.execution.solver_spec import Slot

_SHOWN_ELEMENTS = 50
_SHOWN_LINES = 20
_SHOWN_CHARACTERS = 2000
"""With the two above, keeps the report of a failed call to about a screen."""


class SolverFault(Exception):
    """One call went wrong. `problem` goes on from "the solver ...", and `log` is the solver's own output."""

    def __init__(self, problem: str, log: str = "") -> None:
        super().__init__(problem, log)
        self.problem, self.log = problem, log


class Reply(NamedTuple):
    """A row of `values` for each point, of the right width but perhaps not finite."""

    values: Floats
    log: str = ""


def split_columns(slots: Sequence[Slot], points: Floats) -> list[Floats]:
    """A copy of each slot's columns, which a solver is free to overwrite."""
    parts, start = [], 0
    for slot in slots:
        parts.append(points[:, start if slot.size is None else slice(start, start + slot.size)].copy())
        start += slot.width
    return parts


def named_values(slots: Sequence[Slot], point: Floats) -> list[tuple[str, Any]]:
    """One point as floats and lists of floats."""
    return [(slot.name, part[0].tolist()) for slot, part in zip(slots, split_columns(slots, point[None]), strict=True)]


def describe_point(slots: Sequence[Slot], point: Floats) -> str:
    """One point as `a = 1.0, x = [2.0, 3.0]`, for a message."""
    shortened = reprlib.Repr()
    shortened.maxlist = _SHOWN_ELEMENTS
    return ", ".join(f"{name} = {shortened.repr(value)}" for name, value in named_values(slots, point))


def last_lines(text: str) -> str:
    """The end of a solver's output, safe to print."""
    lines = text.rstrip()[-_SHOWN_CHARACTERS:].splitlines()[-_SHOWN_LINES:]
    return "\n".join(map(printable, lines))


def join_outputs(slots: Sequence[Slot], answer: Any, samples: int | None = None) -> Floats:
    """The rows in a solver's answer. `samples` is the length of its sample axis, if it has one."""
    leading = () if samples is None else (samples,)
    parts = [
        numbers(f"'{slot.name}'", value, leading, () if slot.size is None else (slot.size,))
        for slot, value in zip(slots, _one_value_each(slots, answer, leading), strict=True)
    ]
    return np.concatenate(parts, axis=1)


def numbers(label: str, value: Any, leading: tuple[int, ...], shape: tuple[int, ...]) -> Floats:
    """`value` as one flat row a sample. Axes of length 1 may be added or left out."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise SolverFault(f"gave {reprlib.repr(value)} for {label}, where real numbers are needed")
    wanted = leading + shape
    if array.shape != wanted and array.squeeze().shape != tuple(n for n in wanted if n != 1):
        raise SolverFault(f"gave {_shape_in_words(array.shape)} for {label}, which must be {_shape_in_words(wanted)}")
    if np.ma.isMaskedArray(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    return array.astype(float).reshape(*(leading or (1,)), -1)


def _one_value_each(slots: Sequence[Slot], answer: Any, leading: tuple[int, ...]) -> Sequence[Any]:
    if isinstance(answer, Mapping):
        for slot in slots:
            if slot.name not in answer:
                given = printable(", ".join(map(str, answer))[:200]) or "nothing"
                raise SolverFault(f"gave no output '{slot.name}', only {given}")
        return [answer[slot.name] for slot in slots]
    if len(slots) == 1:
        return [answer]
    # With a sample axis, nothing tells whether the outputs are the rows or the columns of one array.
    is_row = isinstance(answer, np.ndarray) and answer.ndim > 0 and not leading
    if (is_row or isinstance(answer, tuple | list)) and len(answer) == len(slots):
        return list(answer)
    names = ", ".join(slot.name for slot in slots)
    raise SolverFault(f"gave {reprlib.repr(answer)}, but must return a tuple of its {len(slots)} outputs ({names})")


def _shape_in_words(shape: tuple[int, ...]) -> str:
    if len(shape) > 1:
        return f"an array of shape {shape}"
    return f"an array of length {shape[0]}" if shape else "a single number"


def to_bytes(rows: Floats) -> list[bytes]:
    """Each row as little-endian doubles, which is how points and answers are remembered and journalled."""
    return [row.tobytes() for row in rows.astype("<f8", copy=False)]


def to_rows(rows: list[bytes], width: int) -> Floats:
    """The inverse of `to_bytes`, for rows of `width` numbers."""
    return np.frombuffer(b"".join(rows), "<f8").astype(float).reshape(len(rows), width)
