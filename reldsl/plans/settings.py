"""Checks a caller's options once, so that methods can trust them."""

from __future__ import annotations

import math
import numbers
import os
import typing
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from reldsl.errors import UsageError, did_you_mean
from reldsl.execution.runner import Progress

DEFAULT_LEVELS = tuple(step / 10 for step in range(11))
SENSITIVITY_STREAM, SEARCH_STREAM = 1 << 20, 1 << 21
"""Searches and sensitivities draw random numbers of their own, so that they cannot bias an estimate."""
CHECK_STREAM = 1
"""The after-check's, which must be independent of the method's stream 0."""
_NOT_RECORDED = ("workers", "client", "journal", "retries", "progress")


class OptionError(UsageError):
    """A wrong option. `option` names it, so that an `analysis` statement can point at its place."""

    def __init__(self, option: str, message: str) -> None:
        super().__init__(message)
        self.option = option

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.option, str(self))


class Settings(NamedTuple):
    """None stands for a default that depends on the model. `own` holds the method's own options."""

    seed: int = 0
    rtol: float | None = None
    samples: int | None = None
    max_calls: int | None = None
    levels: tuple[float, ...] = DEFAULT_LEVELS
    check: bool | None = None
    verify: bool | None = None
    sensitivities: bool = False
    probabilities: tuple[float, ...] | None = None
    workers: int | None = None
    client: Any = None
    journal: Path | Literal[False] | None = None
    retries: int = 0
    progress: Progress | None = None
    own: Mapping[str, Any] = {}

    def recorded(self) -> dict[str, Any]:
        """What can change the numbers, where it is not the default."""
        changed = {name: given for name, default in _RECORDED.items() if (given := getattr(self, name)) != default}
        return {"seed": self.seed, **changed, **self.own}

    def for_a_worker(self) -> Settings:
        """For a task that is itself one of many: no cluster, threads or progress of its own."""
        return self._replace(client=None, progress=None, workers=1)

    def generator(self, stream: int = 0) -> np.random.Generator:
        """Every target and swept point starts from the same streams, so that curves are smooth."""
        return np.random.Generator(np.random.SFC64([stream, self.seed]))


def _number(value: Any) -> float:
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError("a finite number")
    return float(value)


def _whole(least: float) -> Callable[[Any], int]:
    def read(value: Any) -> int:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not is_number or not least <= float(value) < 2**63 or value % 1:
            raise ValueError("a whole number" + f" from {least} up" * math.isfinite(least))
        return int(value)

    return read


def _of_type(kind: Any, wanted: str) -> Callable[[Any], Any]:
    def read(value: Any) -> Any:
        if not isinstance(value, kind):
            raise ValueError(wanted)
        return bool(value) if isinstance(value, np.bool_) else value

    return read


def _rtol(value: Any) -> float:
    if not 0 < _number(value) < 1:
        raise ValueError("between 0 and 1, such as 0.05 for 5 %")
    return float(value)


def _fractions(value: Any) -> tuple[float, ...]:
    try:
        listed = [_number(item) for item in (value if isinstance(value, Iterable) else [value])]
    except (ValueError, TypeError):
        listed = []
    if not listed or min(listed) < 0 or max(listed) > 1:
        raise ValueError("a list of numbers from 0 to 1")
    return tuple(sorted(set(listed)))


def _journal(value: Any) -> Path | Literal[False]:
    if value is not False and (not isinstance(value, str | os.PathLike) or "\0" in os.fsdecode(value)):
        raise ValueError("a file's path, or False for none")
    return False if value is False else Path(value)


def _client(value: Any) -> Any:
    if not (hasattr(value, "submit") and hasattr(value, "gather")):
        raise ValueError("a dask.distributed.Client")
    return value


_flag = _of_type(bool | np.bool_, "true or false")
_SHARED: dict[str, Callable[[Any], Any]] = {
    "seed": _whole(0),
    "rtol": _rtol,
    "samples": _whole(1),
    "max_calls": _whole(1),
    "levels": _fractions,
    "check": _flag,
    "verify": _flag,
    "sensitivities": _flag,
    "probabilities": _fractions,
    "workers": _whole(1),
    "client": _client,
    "journal": _journal,
    "retries": _whole(0),
    "progress": _of_type(Callable, "a function of a text and a fraction"),
}
_ONLY_FOR = {"check": "analyze", "sensitivities": "analyze", "verify": "optimize", "probabilities": "propagate"}
_RECORDED = {name: Settings._field_defaults[name] for name in _SHARED if name not in _NOT_RECORDED}


def shared_options(call: str) -> list[str]:
    """The options that `call` takes with any method."""
    return [name for name in _SHARED if _ONLY_FOR.get(name, call) == call]


def read_settings(call: str, method: str, own_types: Mapping[str, Any], given: Mapping[str, Any]) -> Settings:
    """For `call`, one of analyze, propagate and optimize. An option given as None takes its default."""
    shared, own, allowed = {}, {}, shared_options(call)
    for name, value in given.items():
        if name not in own_types and name not in allowed:
            hint = did_you_mean(name, [*allowed, *own_types]) or f"it takes {', '.join([*own_types, *allowed])}"
            raise OptionError(name, f"{method} has no option '{name}'; {hint}")
        try:
            if value is not None and name in own_types:
                own[name] = _own_value(own_types[name], value)
            elif value is not None:
                shared[name] = _SHARED[name](value)
        except ValueError as error:
            raise OptionError(name, f"{name} must be {error}, but is {value!r}") from None
        except OverflowError:
            raise OptionError(name, f"{name} is too large to be a number here") from None
    return Settings(**shared, own=own)


def _own_value(annotation: Any, value: Any) -> Any:
    if typing.get_origin(annotation) is not Literal and typing.get_args(annotation):
        annotation = next(option for option in typing.get_args(annotation) if option is not type(None))
    if choices := typing.get_args(annotation):
        spelt = value.lower().replace("-", "_").replace(" ", "_") if isinstance(value, str) else value
        if not isinstance(spelt, str | int) or spelt not in choices:
            raise ValueError("one of " + ", ".join(map(str, choices)))
        return spelt
    return {bool: _flag, int: _whole(-math.inf), float: _number, str: _of_type(str, "a text")}[annotation](value)
