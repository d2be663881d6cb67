"""Checks the values that a caller gives for constants and designs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import UsageError
from reldsl.model.binding import BoundModel
from reldsl.model.declarations import Constant, DesignVariable, with_element
from reldsl.model.units import Unit, magnitude_in

SETTABLE = (Constant, DesignVariable)
_WHAT = "a const or a design, so it cannot be set"


def as_numbers(label: str, given: Any, unit: Unit) -> Floats:
    """A Pint quantity is converted; plain numbers are in the declared unit already."""
    try:
        if hasattr(given, "m_as"):
            given = magnitude_in(given, unit)
        numbers = np.array(list(given) if isinstance(given, range) or hasattr(given, "__next__") else given)
        if numbers.dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError):
        raise UsageError(
            f"the value of '{label}' must be a number or a list of numbers{f' in {unit}' if str(unit) else ''}"
        ) from None
    if numbers.ndim > 1 or not numbers.size or np.isnan(numbers).any():
        raise UsageError(f"the value of '{label}' must be a number or a flat list of numbers, with no NaN")
    return numbers.astype(float)


def _reached(model: BoundModel, label: object) -> tuple[Constant | DesignVariable, int | None]:
    """The constant or design that a label stands for by whichever import, and the row if it names one."""
    if not isinstance(label, str):
        raise UsageError(f'a const or a design is named by a text, such as "P" or "d[2]", but got {label!r}')
    return model.lookup(label, SETTABLE, _WHAT)


def refuse_repeats(model: BoundModel, labels: Iterable[object], verb: str) -> None:
    """Two labels must not reach one value, since the later would silently win. `verb` is "set" or "swept"."""
    taken: dict[str, dict[int | None, object]] = {}
    for label in labels:
        found, row = _reached(model, label)
        rows = taken.setdefault(found.name, {})
        earlier = next(iter(rows.values()), None) if row is None else rows.get(row, rows.get(None))
        if earlier is not None:
            routes = f", as '{earlier}' and as '{label}'" if earlier != label else ""
            raise UsageError(f"'{found.name}' is {verb} twice{routes}; keep one of them")
        rows[row] = label


def refuse_set_and_swept(model: BoundModel, labels: Iterable[str], sweep: Any) -> None:
    """Refuses a value that the sweep would replace whole. One may set an array and sweep some of its elements."""
    swept = {(found.name, row) for found, row in (_reached(model, label) for label in read_sweep(model, sweep))}
    for label in labels:
        found, row = _reached(model, label)
        rows = range(len(found.labels)) if row is None else [row]
        if (found.name, None) in swept or all((found.name, each) in swept for each in rows):
            raise UsageError(f"'{label}' is both set and swept, so the set value would not be used; keep one of them")


def overridden(model: BoundModel, values: Mapping[str, Any]) -> dict[str, Floats]:
    """The model's overrides with these added, by name. A label such as `d[2]` replaces one element."""
    refuse_repeats(model, values, "set")
    overrides = dict(model.overrides)
    for label, given in values.items():
        found, row = _reached(model, label)
        numbers = as_numbers(label, given, found.unit)
        if numbers.ndim and (row is not None or found.size is None):
            raise UsageError(f"'{label}' is one number, but a list was given; to try each value, use a sweep")
        if row is not None:
            numbers = with_element(found, overrides, row, numbers)
        elif isinstance(found, DesignVariable) and numbers.ndim and len(numbers) != found.size:
            raise UsageError(f"'{label}' has {found.size} elements, but {len(numbers)} values were given")
        overrides[found.name] = numbers
    return overrides


def read_sweep(model: BoundModel, sweep: Any) -> dict[str, Floats]:
    """A caller's `sweep` as the values of each label, in the model's units. Raises UsageError if it is not valid."""
    if not isinstance(sweep, Mapping):
        raise UsageError('sweep must map names to lists of values, as in sweep={"P": [300, 400]}')
    refuse_repeats(model, sweep, "swept")
    units = {label: _reached(model, label)[0].unit for label in sweep}
    return {label: np.atleast_1d(as_numbers(label, values, units[label])) for label, values in sweep.items()}
