"""reldsl: a modelling language for structural reliability."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from reldsl.errors import AnalysisError, Diagnostic, ModelError, RelError, RelWarning
from reldsl.report.registration import register_accessor as _register_accessor
from reldsl.version import __version__

if TYPE_CHECKING:
    from reldsl.api import Model, load, loads
    from reldsl.execution.functions import vectorized, with_gradient
    from reldsl.plans.plan import Plan
    from reldsl.results.dataset import open_result

__all__ = [
    "AnalysisError",
    "Diagnostic",
    "Model",
    "ModelError",
    "Plan",
    "RelError",
    "RelWarning",
    "__version__",
    "load",
    "loads",
    "open_result",
    "vectorized",
    "with_gradient",
]

# Imported on first use, so that `reldsl --help` does not wait for NumPy.
_HOMES = {
    **dict.fromkeys(["Model", "load", "loads"], "api"),
    **dict.fromkeys(["vectorized", "with_gradient"], "execution.functions"),
    "Plan": "plans.plan",
    "open_result": "results.dataset",
    "load_ipython_extension": "editor.notebook",
}

_register_accessor()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'reldsl' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"reldsl.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
