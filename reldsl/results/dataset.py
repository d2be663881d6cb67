"""A result's attributes, its tree, and the opening of stored ones."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from reldsl.errors import UsageError
from reldsl.model.declarations import CheckedModel, split_label
from reldsl.results.assembly import build_dataset
from reldsl.results.frame import Frame
from reldsl.version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
_NAMED_BY = ("variable", "response", "design", "imprecise")
_as_json = json.JSONEncoder(ensure_ascii=False).encode


def _json_object(items: Mapping[str, Any]) -> str:
    return _as_json(items) if items else "{}"


@lru_cache(maxsize=64, typed=True)
def _options_text(**options: Any) -> str:
    """Remembered, as setting up the encoder shows in the time of a small run."""
    return json.dumps(options)


def provenance(model: CheckedModel) -> dict[str, Any]:
    """All that is needed to have the model again. NetCDF attributes are flat, so mappings are JSON."""
    main, *imported = model.files.modules
    return {
        "format_version": FORMAT_VERSION,
        "reldsl_version": __version__,
        "title": model.title.replace("\0", ""),
        "model_file": main.label,
        "model_text": main.source.text.replace("\0", " "),
        "model_imports": _json_object({module.label: module.source.text for module in imported}),
        "model_sha256": model.files.sha256,
        "values": _json_object({name: value.tolist() for name, value in model.overrides.items()}),
    }


def complete(frame: Frame, model: CheckedModel, kind: str, options: Mapping[str, Any]) -> None:
    """Gives a frame the attributes of a result. `kind` is the call that made it: analyze, propagate or optimize."""
    units = dict(frame.units)
    for dim in _NAMED_BY if model.units else ():
        units |= {
            label: unit for label in frame.labels.get(dim, ()) if (unit := model.units.get(split_label(label)[0]))
        }
    text = json.dumps(options) if "sweep" in options else _options_text(**options)
    attrs = {"kind": kind, **provenance(model), "options": text, "seed": options["seed"], **frame.attrs}
    if units:
        attrs["units"] = _json_object(units)
    frame.attrs = attrs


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


def _is_netcdf3(path: str | os.PathLike[str]) -> bool:
    """What `to_netcdf` writes with the engine scipy, which older releases of xarray chose by default."""
    with open(os.path.expanduser(path), "rb") as file:
        return file.read(3) == b"CDF"


def open_result(path: str | os.PathLike[str]) -> xr.Dataset | xr.DataTree:
    """Reads a stored result whole: a tree if `reldsl run` or `Model.run` made it, else a dataset."""
    import xarray as xr

    as_stored: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    try:
        if _is_netcdf3(path):
            with xr.open_dataset(path, engine="scipy", **as_stored) as flat:
                tree = xr.DataTree(flat.load())
        else:
            with xr.open_datatree(path, engine="h5netcdf", **as_stored) as opened:
                tree = opened.load()
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise UsageError(f"cannot read '{os.fspath(path)}' as a NetCDF result: {error}") from None
    version = tree.attrs.get("format_version")
    if version is None:
        raise UsageError(f"'{os.fspath(path)}' is a NetCDF file, but not a reldsl result")
    if version > FORMAT_VERSION:
        raise UsageError(f"'{os.fspath(path)}' has result format {version}, from a later reldsl; upgrade to open it")
    return tree if tree.children else tree.to_dataset()
