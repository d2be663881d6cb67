"""Calls a solver that is a Python function, given directly or in a `python(...)` file."""

from __future__ import annotations

import hashlib
import importlib
import os
import sys
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from reldsl.arrays import Floats
from reldsl.errors import AnalysisError, UsageError, did_you_mean
from reldsl.execution.exchange import Reply, SolverFault, join_outputs, last_lines, numbers, split_columns
from reldsl.execution.fingerprint import fingerprint
from reldsl.execution.functions import SolverFunction, as_solver_function
from reldsl.execution.identity import Identity
from reldsl.execution.solver_spec import PythonSource, SolverSpec, element_names
from reldsl.execution.source_files import file_digest, with_helpers

_VECTORIZED_POINTS = 4096
"""Fixed, so that a vectorised solver sees the same arrays for any number of workers."""

_import_lock = threading.RLock()
_imported_helpers: set[Path] = set()
_files_on_this_worker: dict[tuple[PythonSource, str, str], PythonFile] = {}


class PythonFile:
    """The function `name` of a file, which is run afresh. It travels to a Dask worker as its path."""

    def __init__(self, source: PythonSource, name: str) -> None:
        if not os.path.isfile(source.path):
            raise UsageError(f"the file {source.path} of the solver '{name}' does not exist")
        self._source, self._name = source, name
        files = with_helpers([source.path])
        self.digest = " ".join(map(file_digest, files))
        names = vars(_run_file(source.path, files))
        if not callable(names.get(name)):
            hint = did_you_mean(name, [key for key, value in names.items() if callable(value)])
            raise UsageError(f"{source.path} has no function '{name}'; {hint or 'define it there'}")
        function = as_solver_function(names[name])
        self.function = replace(function, vectorized=function.vectorized or source.vectorized)

    def __reduce__(self) -> tuple[Any, ...]:
        return FileOnWorker, (self._source, self._name, self.digest)


@dataclass(frozen=True)
class FileOnWorker:
    """Stands for a `PythonFile` on a Dask worker, which runs the file when it is first called."""

    source: PythonSource
    name: str
    digest: str

    @property
    def function(self) -> SolverFunction:
        key = self.source, self.name, self.digest
        with _import_lock:
            if key not in _files_on_this_worker:
                file = PythonFile(self.source, self.name)
                if file.digest != self.digest:
                    raise AnalysisError(f"{self.source.path} is not the same on a worker as where the run started")
                _files_on_this_worker[key] = file
        return _files_on_this_worker[key].function


def _run_file(path: Path, files: list[Path]) -> ModuleType:
    module = ModuleType(f"reldsl_solver_{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}")
    module.__file__ = str(path)
    with _import_lock:
        _forget_helpers(files)
        # As for a script, the file's folder comes first and stays, for imports made during a call.
        sys.path[:] = [str(path.parent), *(entry for entry in sys.path if entry != str(path.parent))]
        sys.modules[module.__name__] = module
        try:
            exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            raise AnalysisError(f"the solver file {path} cannot be loaded:\n{last_lines(_trace(error))}") from error
    return module


def _forget_helpers(files: list[Path]) -> None:
    """Modules that an earlier solver file brought in may since have been edited, or belong to another folder."""
    loaded = {
        name: Path(file)
        for name, module in list(sys.modules.items())
        if isinstance(module, ModuleType) and (file := object.__getattribute__(module, "__dict__").get("__file__"))
    }
    for name, file in loaded.items():
        if file in _imported_helpers:
            del sys.modules[name]
    _imported_helpers.update(set(files) - set(loaded.values()))
    importlib.invalidate_caches()


def _trace(error: BaseException) -> str:
    """The traceback from the user's own code on."""
    frames = error.__traceback__.tb_next if error.__traceback__ else None
    lines = traceback.format_exception(type(error), error, frames)
    return "".join(line for line in lines if not line.startswith("Traceback"))


@dataclass(frozen=True)
class PythonCall:
    """The solver's outputs or, with `gradient`, its flattened Jacobian."""

    spec: SolverSpec
    origin: SolverFunction | PythonFile | FileOnWorker
    gradient: bool = False

    @property
    def solver(self) -> SolverFunction:
        return self.origin if isinstance(self.origin, SolverFunction) else self.origin.function

    @property
    def name(self) -> str:
        return f"gradient of {self.spec.name}" if self.gradient else self.spec.name

    @property
    def points_per_call(self) -> int:
        return _VECTORIZED_POINTS if self.solver.vectorized else 1

    def columns(self) -> list[str]:
        """The name of each element of an answer."""
        outputs = element_names(self.spec.outputs)
        if not self.gradient:
            return outputs
        return [f"d {output} / d {argument}" for output in outputs for argument in element_names(self.spec.arguments)]

    def identify(self) -> Identity:
        """Digests of the function's code, of all that it reaches, and of its files."""
        identity = fingerprint(self._function())
        identity.add("vectorized", str(self.solver.vectorized), fixed=True)
        if isinstance(self.origin, PythonFile):
            identity.add("files", self.origin.digest, fixed=True)
        return identity

    def evaluate(self, points: Floats, batch: str) -> Reply:
        """Calls the function at the rows of `points`. Raises SolverFault if it raises, or answers in a wrong shape."""
        function, samples = self._function(), len(points) if self.solver.vectorized else None
        arguments: list[Any] = split_columns(self.spec.arguments, points)
        if samples is None:
            arguments = [part[0] if part.ndim > 1 else float(part[0]) for part in arguments]
        try:
            answer = function(*arguments)
        except (Exception, SystemExit) as error:
            raise SolverFault(f"raised {type(error).__name__}", last_lines(_trace(error))) from error
        if not self.gradient:
            return Reply(join_outputs(self.spec.outputs, answer, samples))
        label = "the matrix of outputs by arguments"
        return Reply(numbers(label, answer, () if samples is None else (samples,), self.spec.jacobian_shape))

    def _function(self) -> Callable[..., Any]:
        return self.solver.gradient if self.gradient and self.solver.gradient else self.solver.function
