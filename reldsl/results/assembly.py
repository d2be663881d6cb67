"""A frame as an xarray dataset.

xarray's constructors would check, align and merge what is known to fit, at several times the cost of a small FORM run.
So its objects are filled in directly, provided that a trial shows this to give what the constructors give.
"""

from __future__ import annotations

from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from reldsl.results.frame import Frame

if TYPE_CHECKING:
    import xarray as xr


def build_dataset(frame: Frame) -> xr.Dataset:
    dataset = (_filled_in if _filling_in_works() else _constructed)(frame)
    for name in frame.units:
        if name in frame.columns or name in frame.labels:
            dataset.variables[name].attrs = {"units": frame.units[name]}
    return dataset


def _constructed(frame: Frame) -> xr.Dataset:
    import xarray as xr

    columns = {name: (dims, values.copy()) for name, (dims, values) in frame.columns.items()}
    return xr.Dataset(columns, {dim: np.array(labels) for dim, labels in frame.labels.items()}, dict(frame.attrs))


def _filled_in(frame: Frame) -> xr.Dataset:
    import xarray as xr

    plain, indexes = xr.Variable, {}
    variables = {name: _variable(plain, dims, values.copy()) for name, (dims, values) in frame.columns.items()}
    sizes = {dim: 0 for dims, _ in frame.columns.values() for dim in dims}
    for dim, labels in frame.labels.items():
        index, data = _axis(dim, tuple(labels), type(labels[0]).__name__ if len(labels) else "")
        variables[dim], sizes[dim] = _variable(xr.IndexVariable, (dim,), data), len(labels)
        indexes[dim] = type(index)(index.index, dim, index.coord_dtype, fastpath=True)
    return xr.Dataset._construct_direct(variables, set(indexes), dims=sizes, attrs=dict(frame.attrs), indexes=indexes)


def _variable(kind: Any, dims: tuple[str, ...], data: NDArray[Any]) -> Any:
    variable = object.__new__(kind)
    variable._dims, variable._data, variable._attrs, variable._encoding = dims, data, None, None
    return variable


@lru_cache(maxsize=64)
def _axis(dim: str, labels: tuple[Any, ...], kind: str) -> tuple[Any, Any]:
    """An index and its coordinate's data, neither of which can be changed. `kind` keeps the labels 1 and 1.0 apart."""
    import xarray as xr

    index = xr.Coordinates({dim: np.array(labels)}).xindexes[dim]
    return index, index.create_variables()[dim]._data


@cache
def _filling_in_works() -> bool:
    """A later xarray may keep its state under other names."""
    frame = Frame({"row": ["a", "b"]}, {"value": (("row",), np.array([1.0, 2.0]))}, attrs={"kind": "trial"})
    try:
        filled, constructed = _filled_in(frame), _constructed(frame)
        return all(
            _state_names(own) == _state_names(constructed.variables[name]) for name, own in filled.variables.items()
        ) and filled.sel(row="b").identical(constructed.sel(row="b"))
    except (AttributeError, TypeError):
        return False


def _state_names(variable: object) -> set[str]:
    slots = (name for kind in type(variable).__mro__ for name in getattr(kind, "__slots__", ()))
    return {name for name in slots if hasattr(variable, name)} | set(getattr(variable, "__dict__", ()))
