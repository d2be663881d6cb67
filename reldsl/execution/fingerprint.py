"""Reads the identity of a Python function: its code and every value that the code can reach."""

from __future__ import annotations

import contextlib
import copyreg
import ctypes
import dis
import functools
import hashlib
import site
import sys
import sysconfig
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from reldsl.execution.identity import LENGTH, Identity
from reldsl.execution.source_files import data_digest, file_digest, may_name_data, module_files, with_helpers

Members = list[tuple[str, Any]]

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_LONGEST_ITEMISED = 1000
"""A longer list of plain values is one part, so that a table does not use up `_MOST_PARTS`. Journals depend on it."""
_MOST_PARTS = 500_000
"""Bounds the time and memory of reading a function that reaches a vast structure, which then counts as opaque."""
_HEAP_TYPE_FLAG = 1 << 9
# Locks, open files and the like do not pickle, but hold no part of a model.
_PLUMBING = ("_abc.", "_io.", "_queue.", "_thread.", "builtins.getset_descriptor", "multiprocessing.", "weakref.")


class _DataFile(list[Path]):
    """The places where a file that the code names may lie."""


def fingerprint(function: Any) -> Identity:
    """File names and line numbers play no part, nor does anything that differs from one process to the next."""
    identity = Identity()
    waiting = deque([("function", function)])
    while waiting and len(identity.parts) < _MOST_PARTS:
        path, value = waiting.popleft()
        if type(value) in _ATOMS:
            identity.add(path, _hash(repr(value).encode()))
            if type(value) is str and may_name_data(value):
                waiting.append((f"{path}/file", _DataFile([Path(value)])))
        elif isinstance(value, _DataFile):
            identity.add(path, data_digest(*value))
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            # An array that is written to as workspace may hold constants as well.
            identity.add(path, f"{value.dtype} {value.shape} {_hash(value.tobytes())}", fixed=value.size > 1)
        elif isinstance(value, tuple) or not identity.met_before(path, value):
            kind = _name(type(value))
            identity.add(path, kind)
            try:
                waiting += [(f"{path}/{key}", member) for key, member in _members(value)]
            except Exception:  # an object's own pickling hook may raise anything
                if not kind.startswith(_PLUMBING):
                    identity.opaque.add(kind)
    if waiting:
        identity.opaque.add(f"a structure of over {_MOST_PARTS:,} objects")
    return identity


def _members(value: Any) -> Members:
    if isinstance(value, FunctionType):
        return _function_members(value)
    if isinstance(value, MethodType):
        return [("method", value.__func__), ("self", value.__self__)]
    if isinstance(value, BuiltinFunctionType):
        return [("name", value.__qualname__), ("self", value.__self__)]
    if isinstance(value, ModuleType):
        return _module_members(value)
    if isinstance(value, type):
        return _class_members(value)
    if isinstance(value, property):
        return [("get", value.fget)]
    if isinstance(value, functools.cached_property):
        return [("get", value.func)]
    if isinstance(value, staticmethod | classmethod) or _is_library_wrapper(value):
        return [("wrapped", value.__wrapped__)]
    if isinstance(value, ctypes.CDLL):
        return [("name", str(value._name))]
    if isinstance(value, MappingProxyType):
        return _contents(dict(value))
    if isinstance(value, PurePath):
        return [("text", str(value))]
    if isinstance(value, dict | set | frozenset | list | tuple | deque):
        extra = [("#class", type(value)), ("#attributes", vars(value))] if hasattr(value, "__dict__") else []
        return _contents(value) + extra
    return _object_members(value)


def _class_members(kind: type) -> Members:
    module = sys.modules.get(kind.__module__)
    # A class made at run time may claim a library's module as its own.
    if _is_installed(module) and (vars(module).get(kind.__name__) is kind or not kind.__flags__ & _HEAP_TYPE_FLAG):
        return [("name", _name(kind)), ("module", module)]
    own = [(key, member) for key, member in vars(kind).items() if not _is_dunder(key) or callable(member)]
    return [("#bases", kind.__bases__), *own]


def _is_library_wrapper(value: Any) -> bool:
    """A cache or a just-in-time compiler, whose own contents differ from run to run."""
    return _is_installed(sys.modules.get(type(value).__module__)) and "__wrapped__" in getattr(value, "__dict__", ())


def _contents(container: Iterable[Any]) -> Members:
    if isinstance(container, dict):
        items = list(container.items())
        named = [(repr(key).replace("/", "\\|"), member) for key, member in items if type(key) is str]
        return [*named, ("#others", [item for item in items if type(item[0]) is not str])]
    return _sequence_members(sorted(container, key=repr) if isinstance(container, set | frozenset) else list(container))


def _object_members(value: Any) -> Members:
    """What pickling would keep of an object."""
    reduce = copyreg.dispatch_table.get(type(value))
    recipe = reduce(value) if reduce else value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return [("name", recipe)]
    pieces = [list(piece) if isinstance(piece, Iterator) else piece for piece in recipe]
    _, arguments, attributes, *rest = *pieces, None
    attributes = {} if attributes is None else attributes
    return [("class", type(value)), ("arguments", arguments), ("attributes", attributes), ("contents", rest[:2])]


def _sequence_members(items: list[Any]) -> Members:
    length = (LENGTH.removeprefix("/"), len(items))
    if len(items) > _LONGEST_ITEMISED and all(map(_is_plain, items)):
        return [length, ("items", np.frombuffer(repr(items).encode(), np.uint8))]
    return [length, *((str(i), item) for i, item in enumerate(items))]


def _is_plain(value: Any) -> bool:
    return type(value) in _ATOMS or (type(value) in (list, tuple) and all(type(item) in _ATOMS for item in value))


def _function_members(function: FunctionType) -> Members:
    code = function.__code__
    members: Members = [
        ("code", _code_text(code)),
        ("defaults", function.__defaults__),
        ("keywords", function.__kwdefaults__),
        ("attributes", vars(function)),
    ]
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a cell not yet filled
            members.append((f"closure {name}", cell.cell_contents))
    module = sys.modules.get(function.__globals__.get("__name__", ""))
    if _is_installed(module):
        return [*members, ("module", module)]
    folder = Path(code.co_filename).parent
    for step in _instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and not _is_dunder(step.argval):
            members.append((f"global {step.argval}", function.__globals__.get(step.argval)))
        elif step.opname == "IMPORT_NAME":
            files = with_helpers(module_files(folder, step.argval))
            members.append((f"import {step.argval}", " ".join(map(file_digest, files))))
        elif step.opname == "LOAD_CONST" and isinstance(step.argval, str) and may_name_data(step.argval):
            places = dict.fromkeys(place.absolute() / step.argval for place in (folder, Path()))
            members.append((f"file {step.argval.replace('/', '|')}", _DataFile(places)))
    return list(dict(members).items())


def _module_members(module: ModuleType) -> Members:
    file = vars(module).get("__file__")
    members = [("#file", file and file_digest(Path(file)))]
    if _is_installed(module):
        package = sys.modules.get(module.__name__.partition(".")[0], module)
        return [*members, ("name", module.__name__), ("version", str(vars(package).get("__version__")))]
    return members + [(key, member) for key, member in vars(module).items() if not _is_dunder(key)]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _code_text(value: Any) -> str:
    if isinstance(value, CodeType):
        constants = [_code_text(constant) for constant in value.co_consts]
        names = value.co_names, value.co_varnames, value.co_freevars
        return repr((value.co_code, value.co_exceptiontable, value.co_argcount, names, constants))
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)


def _is_installed(module: ModuleType | None) -> bool:
    """An installed package is known by its name and version; the user's own code is read."""
    if module is None or module.__name__ == "__main__":
        return False
    if module.__name__ in sys.builtin_module_names or module.__name__.partition(".")[0] == "reldsl":
        return True
    return str(vars(module).get("__file__")).startswith(_library_folders())


@functools.cache
def _library_folders() -> tuple[str, ...]:
    return (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
