"""Reads what the command line gives: files, folders and NAME=VALUE pairs."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from reldsl.errors import UsageError


def model_paths(given: list[str]) -> list[str]:
    """A folder stands for every `.rel` file in and below it, outside hidden folders."""
    paths: list[str] = []
    for name in given:
        if not Path(name).is_dir():
            paths.append(name)
            continue
        found = [path for path in sorted(Path(name).rglob("*")) if path.suffix.lower() == ".rel" and path.is_file()]
        shown = [str(path) for path in found if not any(part.startswith(".") for part in path.relative_to(name).parts)]
        if not shown:
            raise UsageError(f"there is no .rel file in '{name}'")
        paths += shown
    return list(dict.fromkeys(paths))


def _split(pair: str, flag: str) -> tuple[str, str]:
    name, equals, value = pair.replace("−", "-").partition("=")
    if not (name.strip() and equals and value.strip()):
        raise UsageError(f"{flag} takes NAME=VALUE, but got '{pair}'")
    return name.strip(), value.strip()


def read_values(pairs: list[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, text in (_split(pair, "--set") for pair in pairs):
        is_list = text.startswith("[") and text.endswith("]")
        try:
            values[name] = [float(item) for item in text[1:-1].split(",")] if is_list else float(text)
        except ValueError:
            hint = (
                "use a decimal point, and [1, 2] for a list"
                if "," in text
                else "give a plain number in its declared unit"
            )
            raise UsageError(f"cannot read '{text}' as the value of {name}; {hint}") from None
    return values


def read_options(pairs: list[str]) -> dict[str, Any]:
    options = {}
    for name, text in (_split(pair, "--option") for pair in pairs):
        try:
            options[name] = json.loads(text.lower() if text in ("True", "False") else text)
        except ValueError:
            options[name] = text
    return options
