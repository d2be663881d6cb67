"""Reads what the command line gives: files, folders and NAME=VALUE pairs."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from reldsl.errors import UsageError


def model_paths(given: list[str]) -> list[str]:
    """A folder stands for every `.rel` file in and below it, outside hidden folders."""
    paths: list[str] = []
    for name in given:
        if not os.path.isdir(name):
            paths.append(name)
            continue
        found = [path for path in sorted(Path(name).rglob("*")) if _is_model(path)]
        shown = [str(path) for path in found if not any(part.startswith(".") for part in path.relative_to(name).parts)]
        if not shown:
            raise UsageError(f"there is no .rel file in '{name}'")
        paths += shown
    return list(dict.fromkeys(paths))


def _is_model(path: Path) -> bool:
    """A link that leads nowhere counts, so that it is reported and does not pass as a model that holds."""
    return path.suffix.lower() == ".rel" and (os.path.isfile(path) or not os.path.exists(path))


def _split(pair: str, flag: str) -> tuple[str, str]:
    name, equals, value = pair.replace("−", "-").partition("=")
    if not (name.strip() and equals and value.strip()):
        raise UsageError(f"{flag} takes NAME=VALUE, but got '{pair}'")
    return name.strip(), value.strip()


def read_values(pairs: list[str]) -> dict[str, Any]:
    """The numbers, or lists of numbers, that --set pairs give by name."""
    values: dict[str, Any] = {}
    for name, text in (_split(pair, "--set") for pair in pairs):
        if name in values:
            raise UsageError(f"'{name}' is set twice; keep one --set")
        is_list = text.startswith("[") and text.endswith("]")
        try:
            values[name] = [float(item) for item in text[1:-1].split(",")] if is_list else float(text)
        except ValueError:
            plain = "give a plain number in its declared unit"
            hint = "use a decimal point, and [1, 2] for a list" if "," in text else plain
            raise UsageError(f"cannot read '{text}' as the value of {name}; {hint}") from None
    return values


def read_options(pairs: list[str]) -> dict[str, Any]:
    """The options that --option pairs give by name. A value is read as JSON, or else kept as text."""
    options: dict[str, Any] = {}
    for name, text in (_split(pair, "--option") for pair in pairs):
        if name == "sweep" and name in options:
            raise UsageError('sweep is given twice; for a grid, name both in one: sweep={"P": [1, 2], "d": [3, 4]}')
        as_json = text.lower() if text in ("True", "False") else text
        try:
            options[name] = json.loads(as_json, object_pairs_hook=_each_once)
        except (ValueError, RecursionError):
            options[name] = text
    return options


def _each_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON would keep the last of two equal keys."""
    items: dict[str, Any] = {}
    for name, value in pairs:
        if name in items:
            raise UsageError(f"'{name}' is given twice in one --option; keep one of them")
        items[name] = value
    return items
