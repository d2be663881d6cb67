"""The model that made a result, from the text in its attributes. No model file is read."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import UsageError
from reldsl.language import syntax
from reldsl.language.parser import parse
from reldsl.language.source import Source
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel, bind
from reldsl.model.checker import check
from reldsl.model.files import ModelFiles, Module, locate

if TYPE_CHECKING:
    import xarray as xr


def model_as_run(attrs: Mapping[str, Any]) -> BoundModel:
    """From a result's attributes, with the run's values."""
    values = {name: np.array(value, dtype=float) for name, value in json.loads(attrs["values"]).items()}
    return bind(check(_stored_files(attrs), values))


def stored_model(result: xr.Dataset) -> BoundModel:
    """With the run's values, and those of the point that was selected from a sweep or from bounds."""
    model = model_as_run(result.attrs)
    values = dict(model.overrides)
    swept = json.loads(result.attrs["options"]).get("sweep", {})
    for label, dim in zip(swept, str(result.attrs.get("swept", "")).split(), strict=True):
        if dim not in result.coords:
            raise UsageError(f"this selection has lost its value of {label}; select without drop=True")
        found, row = model.lookup(label, (d.Constant, d.DesignVariable), "a const or a design")
        value = np.array(float(result[dim]))
        values[found.name] = value if row is None else d.with_element(found, values, row, value)
    model = model.with_values(values) if swept else model
    return model.at(_configuration(model, result)) if "configuration" in result and "target" in result.coords else model


def _configuration(model: BoundModel, result: xr.Dataset) -> dict[str, Floats]:
    """The values at which the target's interval and fuzzy variables reach the selected bound."""
    reached, values = dict(zip(np.ravel(result["imprecise"]), np.ravel(result["configuration"]), strict=True)), {}
    for found in model.upstream([d.split_label(result["target"].item())[0]], d.ImpreciseVariable):
        values[found.name] = np.array([reached.get(label, np.nan) for label in found.labels])
        if np.isnan(values[found.name]).any():
            raise UsageError(f"this result does not say at which value of {found.name} it reaches its bound")
    return values


def _stored_files(attrs: Mapping[str, Any]) -> ModelFiles:
    texts = [(attrs["model_file"], attrs["model_text"]), *json.loads(attrs["model_imports"]).items()]
    modules = []
    for label, text in texts:
        path = _plain(locate(label, Path()))
        modules.append(Module(parse(Source.from_text(label, text)), path.parent, path, label))
    # They are stored in the order in which they were first reached, which gave each its prefix.
    for module in modules:
        for statement in module.parsed.statements:
            if isinstance(statement, syntax.Import):
                found = _imported(_plain(locate(statement.path.value, module.folder)), modules[1:])
                found.prefix = found.prefix or f"{module.prefix}{statement.head.name}."
                module.imports[statement.head.name] = found
    return ModelFiles(tuple(modules), tuple(error for module in modules for error in module.parsed.errors))


def _plain(path: Path) -> Path:
    return Path(os.path.normpath(path))


def _imported(path: Path, modules: list[Module]) -> Module:
    """A file that was reached by two spellings of its path is stored under the first alone."""
    named = [module for module in modules if module.path and module.path.name == path.name]
    if len(found := [module for module in named if module.path == path] or named) != 1:
        raise UsageError(f"the result does not say which of its stored files is '{path}'")
    return found[0]
