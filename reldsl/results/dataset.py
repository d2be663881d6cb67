"""Results as xarray objects: their attributes, their tree, and their NetCDF files."""

from __future__ import annotations

import hashlib
import io
import json
import numbers
import os
import stat
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from reldsl.errors import UsageError
from reldsl.model.binding import BoundModel
from reldsl.model.declarations import split_label
from reldsl.results.frame import Frame
from reldsl.version import __version__

if TYPE_CHECKING:
    import xarray as xr


FORMAT_VERSION = 1
_NAMED_BY = ("variable", "response", "design", "imprecise")
_KINDS = ("analyze", "propagate", "optimize")
_TEXT_ATTRIBUTES = ("kind", "model_file", "model_text", "model_sha256", "swept")
_JSON_ATTRIBUTES = ("model_imports", "values", "options", "units")
_MARK = b"\nreldsl sha256 "
_DIGEST_BYTES = hashlib.sha256().digest_size


def _json_object(items: Mapping[str, Any]) -> str:
    return _storable(json.dumps(items, ensure_ascii=False))


def _storable(text: str) -> str:
    """A file's name may hold bytes that are not UTF-8, which NetCDF cannot store."""
    return text.encode("utf-8", "replace").decode("utf-8")


def provenance(model: BoundModel) -> dict[str, Any]:
    """All that is needed to have the model again. NetCDF attributes are flat, so mappings are JSON."""
    main, *imported = model.files.modules
    return {
        "format_version": FORMAT_VERSION,
        "reldsl_version": __version__,
        "title": model.title.replace("\0", ""),
        "model_file": _storable(main.label),
        "model_text": main.source.text.replace("\0", " "),
        "model_imports": _json_object({module.label: module.source.text for module in imported}),
        "model_sha256": model.files.sha256,
        "values": _json_object({name: value.tolist() for name, value in model.overrides.items()}),
    }


def complete(frame: Frame, model: BoundModel, kind: str, options: Mapping[str, Any]) -> None:
    """Gives a frame the attributes of a result. `kind` is the call that made it: analyze, propagate or optimize."""
    units = dict(frame.units)
    for dim in _NAMED_BY if model.units else ():
        labels = frame.labels.get(dim, ())
        units |= {label: unit for label in labels if (unit := model.units.get(split_label(label)[0]))}
    attrs = {"kind": kind, **provenance(model), "options": json.dumps(options), "seed": options["seed"], **frame.attrs}
    if units:
        attrs["units"] = _json_object(units)
    frame.attrs = attrs


def build_dataset(frame: Frame) -> xr.Dataset:
    """A dataset that shares nothing with the frame, or with any other result."""
    import xarray as xr

    units = {name: {"units": unit} for name, unit in frame.units.items()}
    columns = {name: (dims, values.copy(), units.get(name)) for name, (dims, values) in frame.columns.items()}
    labels = {dim: (dim, np.array(own), units.get(dim)) for dim, own in frame.labels.items()}
    return xr.Dataset(columns, labels, dict(frame.attrs))


def build_tree(frames: Mapping[str, Frame], model: BoundModel, asked: Iterable[str] = ()) -> xr.DataTree:
    """A child for each frame. The attribute `unfinished` names the analyses that were `asked` for and have none."""
    import xarray as xr

    attrs = provenance(model)
    if unfinished := [name for name in asked if name not in frames]:
        attrs["unfinished"] = " ".join(unfinished)
    children = {name: xr.DataTree(build_dataset(frame)) for name, frame in frames.items()}
    return xr.DataTree(xr.Dataset(attrs=attrs), children)


def frame_of(dataset: xr.Dataset) -> Frame:
    """A whole result as the frame that it was built from."""
    labels = {str(dim): dataset[dim].values.tolist() for dim in dataset.dims}
    columns = {str(name): (tuple(map(str, array.dims)), array.values) for name, array in dataset.data_vars.items()}
    return Frame(labels, columns, attrs=dict(dataset.attrs))


def units_of(dataset: xr.Dataset | Frame) -> dict[str, str]:
    """By label or variable name, for those that have a unit."""
    return dict(json.loads(dataset.attrs.get("units", "{}")))


def netcdf_bytes(tree: xr.DataTree) -> bytes:
    """The content of a stored result. It is made in memory, as HDF5 crashes the process when a disk fills up."""
    return _sealed(bytes(tree.to_netcdf(engine="h5netcdf")))


def open_result(path: str | os.PathLike[str]) -> xr.Dataset | xr.DataTree:
    """Reads a stored result whole: a tree if `reldsl run` or `Model.run` made it, else a dataset."""
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"open_result takes the path of a NetCDF file, not a value of type {type(path).__name__}")
    name = os.fsdecode(path)
    tree = _read_tree(name)
    version = tree.attrs.get("format_version")
    if version is None:
        raise UsageError(f"'{name}' is a NetCDF file, but not a reldsl result")
    if not isinstance(version, numbers.Real) or not float(version).is_integer() or version < 1:
        raise _damaged(name, "its attribute format_version is not a format's number")
    if float(version) > FORMAT_VERSION:
        raise UsageError(f"'{name}' has result format {version}, from a later reldsl; upgrade to open it")
    for node in tree.subtree:
        for attribute, value in node.attrs.items():
            if not _is_sound(str(attribute), value):
                raise _damaged(name, f"its attribute {attribute} is not as reldsl writes it")
    return tree if tree.children else tree.to_dataset()


def _read_tree(name: str) -> xr.DataTree:
    import h5py  # type: ignore[import-untyped]
    import xarray as xr

    try:
        # Reading a pipe or a device might never end.
        if not stat.S_ISREG(os.stat(path := os.path.expanduser(name)).st_mode):
            raise UsageError(f"cannot read '{name}': it is not an ordinary file")
        with open(path, "rb") as file:
            stored = file.read()
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read '{name}': {getattr(error, 'strerror', None) or error}") from None
    if _is_seal_broken(stored):
        raise _damaged(name, "its content does not fit its checksum")
    as_stored: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    try:
        # NetCDF 3 is what `to_netcdf` writes with the engine scipy, which older releases of xarray chose by default.
        if stored.startswith(b"CDF"):
            with xr.open_dataset(io.BytesIO(stored), engine="scipy", **as_stored) as flat:
                return xr.DataTree(flat.load())
        # h5netcdf would print a traceback of its own on finding the root group damaged.
        with h5py.File(io.BytesIO(stored)) as root:
            dict(root.attrs)
        with xr.open_datatree(io.BytesIO(stored), engine="h5netcdf", **as_stored) as opened:
            return opened.load()
    except ImportError:
        raise
    # The readers raise errors of any type on a damaged file.
    except Exception as error:
        raise _damaged(name, str(error) or type(error).__name__) from None


def _is_sound(attribute: str, value: Any) -> bool:
    """Whether the plots could use this stored attribute. One that a user added may hold anything."""
    if attribute not in (*_TEXT_ATTRIBUTES, *_JSON_ATTRIBUTES):
        return True
    if not isinstance(value, str):
        return False
    if attribute in _TEXT_ATTRIBUTES:
        return attribute != "kind" or value in _KINDS
    try:
        return isinstance(json.loads(value), dict)
    except (ValueError, RecursionError):
        return False


def _damaged(name: str, reason: str) -> UsageError:
    hint = "it is damaged or is another kind of file, so restore it from a copy or run the model again"
    return UsageError(f"cannot read '{name}' as a NetCDF result: {reason}; {hint}")


def _sealed(content: bytes) -> bytes:
    """The content, followed by its checksum.

    HDF5 checks only its own bookkeeping, so a changed byte in a number or a text would read as another value.
    Readers ignore what follows the end of the data, and a program that edits the file through HDF5 cuts it off.
    """
    return content + _MARK + hashlib.sha256(content).digest()


def _is_seal_broken(stored: bytes) -> bool:
    """Whether a file has a checksum that does not fit it. One that xarray wrote has none."""
    content, digest = stored[:-_DIGEST_BYTES], stored[-_DIGEST_BYTES:]
    return content.endswith(_MARK) and hashlib.sha256(content.removesuffix(_MARK)).digest() != digest
