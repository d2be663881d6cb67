"""The one place where results become xarray objects, and where stored ones are opened."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from reldsl.errors import UsageError
from reldsl.model.declarations import CheckedModel, Quantity, split_label
from reldsl.results.frame import Frame
from reldsl.version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
_NAMED_BY = ("variable", "response", "design", "imprecise")


def provenance(model: CheckedModel) -> dict[str, Any]:
    """All that is needed to have the model again. NetCDF attributes are flat, so mappings are JSON."""
    main, *imported = model.files.modules
    return {
        "format_version": FORMAT_VERSION,
        "reldsl_version": __version__,
        "title": model.title.replace("\0", ""),
        "model_file": main.label,
        "model_text": main.source.text.replace("\0", " "),
        "model_imports": json.dumps({module.label: module.source.text for module in imported}, ensure_ascii=False),
        "model_sha256": model.files.sha256,
        "values": json.dumps({name: value.tolist() for name, value in model.overrides.items()}, ensure_ascii=False),
    }


def complete(frame: Frame, model: CheckedModel, kind: str, options: Mapping[str, Any]) -> None:
    """Gives a frame the attributes of a result. `kind` is the call that made it: analyze, propagate or optimize."""
    units = dict(frame.units)
    for label in (label for dim in _NAMED_BY for label in frame.labels.get(dim, ())):
        found = model.declared.get(split_label(label)[0])
        if isinstance(found, Quantity) and str(found.unit):
            units[label] = str(found.unit)
    attrs = {"kind": kind, **provenance(model), "options": json.dumps(options), "seed": options["seed"], **frame.attrs}
    if units:
        attrs["units"] = json.dumps(units, ensure_ascii=False)

    frame.attrs = attrs


def build_dataset(frame: Frame) -> xr.Dataset:
    import xarray as xr

    def own(name: str) -> dict[str, str]:
        return {"units": frame.units[name]} if name in frame.units else {}

    # The constructor would align and merge what is known to fit, at several times the cost of a small FORM run.
    variables = {
        name: xr.Variable(dims, np.array(values), own(name), fastpath=True)
        for name, (dims, values) in frame.columns.items()
    }
    indexes = {}
    for dim, labels in frame.labels.items():
        indexes[dim] = _index(dim, tuple(labels), type(labels[0]).__name__ if len(labels) else "").copy(deep=False)
        variables[dim] = indexes[dim].create_variables()[dim]
        variables[dim].attrs = own(dim)
    return xr.Dataset._construct_direct(variables, set(indexes), attrs=dict(frame.attrs), indexes=indexes)


@lru_cache(maxsize=64)
def _index(dim: str, labels: tuple[Any, ...], kind: str) -> xr.Index:
    """`kind` keeps the labels 1 and 1.0 apart."""
    import xarray as xr

    return xr.Coordinates({dim: np.array(labels)}).xindexes[dim]


def build_tree(frames: Mapping[str, Frame], model: CheckedModel) -> xr.DataTree:
    import xarray as xr

    children = {name: xr.DataTree(build_dataset(frame)) for name, frame in frames.items()}
    return xr.DataTree(xr.Dataset(attrs=provenance(model)), children)


def frame_of(dataset: xr.Dataset) -> Frame:
    """A whole result as the frame that it was built from."""
    labels = {str(dim): dataset[dim].values.tolist() for dim in dataset.dims}
    columns = {str(name): (tuple(map(str, array.dims)), array.values) for name, array in dataset.data_vars.items()}
    return Frame(labels, columns, attrs=dict(dataset.attrs))


def units_of(dataset: xr.Dataset | Frame) -> dict[str, str]:
    """By label or variable name, for those that have a unit."""
    return dict(json.loads(dataset.attrs.get("units", "{}")))


def open_result(path: str | os.PathLike[str]) -> xr.Dataset | xr.DataTree:
    """Reads a stored result whole: a tree if `reldsl run` or `Model.run` made it, else a dataset."""
    import xarray as xr

    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as opened:
            tree = opened.load()
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read '{os.fspath(path)}' as a NetCDF result: {error}") from None
    version = tree.attrs.get("format_version")
    if version is None:
        raise UsageError(f"'{os.fspath(path)}' is a NetCDF file, but not a reldsl result")
    if version > FORMAT_VERSION:
        raise UsageError(f"'{os.fspath(path)}' has result format {version}, from a later reldsl; upgrade to open it")
    return tree if tree.children else tree.to_dataset()
