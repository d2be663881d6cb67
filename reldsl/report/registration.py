"""Gives xarray objects the accessor `rel` as soon as xarray is imported, whoever imports it and whenever.

This takes an import hook. Importing xarray here would add half a second to every command. Registering only when
reldsl first builds a dataset would break `import reldsl; xr.open_dataset(...).rel`, where it never builds one.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def register_accessor() -> None:
    """Registers `rel` now if xarray is loaded, and otherwise when it is."""
    if xarray := sys.modules.get("xarray"):
        _register(xarray)
    elif _AfterXarray not in sys.meta_path:
        sys.meta_path.insert(0, _AfterXarray)


def _register(xarray: ModuleType) -> None:
    if not hasattr(xarray.Dataset, "rel"):
        xarray.register_dataset_accessor("rel")(_plots_of)
        xarray.register_datatree_accessor("rel")(_plots_of)


def _plots_of(result: Any) -> Any:
    """The plots of a reldsl result: see `help(ds.rel)`."""
    from reldsl.report.accessor import Plots

    return Plots(result)


class _AfterXarray:
    """An import finder that finds nothing itself: it adds the registration to the loader that the others find."""

    @classmethod
    def find_spec(cls, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != "xarray":
            return None
        later = (finder for finder in sys.meta_path[sys.meta_path.index(cls) + 1 :] if hasattr(finder, "find_spec"))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in later)), None)
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == name:
                    _register(module)

            spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec
