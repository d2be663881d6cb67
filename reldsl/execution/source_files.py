"""Finds and hashes the files that a solver is made of."""

from __future__ import annotations

import ast
import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

_SCRIPT_SUFFIXES = (".py", ".sh", ".bash", ".pl", ".rb", ".jl", ".m", ".R", ".tcl", ".lua", ".js", ".jar", ".bat")
_LARGEST_SCRIPT = 2_000_000
"""A larger file is taken for data: it is hashed, but not searched for the names of other files."""
_FILE_NAME = re.compile(r"[^\0\n]{1,250}\.\w{1,8}")
_NEVER_DATA = (".rel", ".journal", ".log")


def file_digest(path: Path) -> str:
    """The SHA-256 of a file's content, or "unreadable"."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return "unreadable"


def may_name_data(text: str) -> bool:
    """Whether a text looks like the name of a file that a solver might read."""
    return bool(_FILE_NAME.fullmatch(text)) and not text.endswith(_NEVER_DATA)


def data_digest(*paths: Path) -> str:
    """Empty where none of the paths is a file with anything in it."""
    return " ".join(file_digest(path) for path in paths if os.path.isfile(path) and path.stat().st_size)


def is_script(path: Path) -> bool:
    """Whether a file is a program, by its suffix or, if it has none, by its permissions."""
    return path.suffix in _SCRIPT_SUFFIXES or (not path.suffix and os.access(path, os.X_OK))


def files_under(path: Path) -> list[Path]:
    """The files in and below a folder; for a file, itself."""
    if not path.is_dir():
        return [path]
    walk = os.walk(path, followlinks=True)
    return sorted(Path(folder, name) for folder, _, names in walk if "__pycache__" not in folder for name in names)


def with_helpers(scripts: Iterable[Path]) -> list[Path]:
    """The scripts, and the scripts beside them that they import or name, at any depth."""
    found: dict[Path, None] = {}
    waiting = [(script, script.parent) for script in scripts]
    while waiting:
        script, root = waiting.pop()
        script = Path(os.path.normpath(script))
        if script not in found and os.path.isfile(script):
            found[script] = None
            waiting += [(helper, root) for helper in _helpers(script, root)]
    return sorted(found)


def file_names_in(script: Path) -> set[str]:
    """The strings of a Python script, or the words of any other, that look like a file's name."""
    if tree := _python_tree(script):
        texts = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
        words = {word for text in texts if isinstance(text, str) for word in (text, *text.split())}
    else:
        words = set(re.findall(r"[\w./-]+", _script_bytes(script).decode(errors="replace")))
    # A name may follow a variable that holds the folder, as in $HERE/mesh.py.
    return set(filter(may_name_data, words | {word.partition("/")[2] for word in words}))


def _script_bytes(script: Path) -> bytes:
    readable = os.access(script, os.R_OK) and script.stat().st_size <= _LARGEST_SCRIPT
    content = script.read_bytes() if readable else b""
    return b"" if b"\0" in content else content


def _python_tree(script: Path) -> ast.Module | None:
    content = _script_bytes(script)
    if script.suffix != ".py" and b"python" not in content.partition(b"\n")[0]:
        return None
    try:
        return ast.parse(content)
    except (SyntaxError, RecursionError):
        return None


def _helpers(script: Path, root: Path) -> Iterator[Path]:
    yield from (script.parent / name for name in file_names_in(script) if name.endswith(_SCRIPT_SUFFIXES))
    tree = _python_tree(script)
    for node in ast.walk(tree) if tree else ():
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from module_files(root, alias.name)
        elif isinstance(node, ast.ImportFrom):
            folder = script.parent.joinpath(*[".."] * (node.level - 1)) if node.level else root
            for alias in node.names:
                yield from module_files(folder, f"{node.module or ''}.{alias.name}")


def module_files(folder: Path, dotted_name: str) -> Iterator[Path]:
    """Where each part of a dotted name would lie under `folder`."""
    for part in filter(None, dotted_name.split(".")):
        yield folder / f"{part}.py"
        folder /= part
        yield folder / "__init__.py"


class WatchedFiles:
    """Notices an edit during a run, which would mix the results of two solvers."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._stamps = {path: _stamp(path) for path in paths}
        self.digests = {path: file_digest(path) for path in self._stamps}

    def changed(self) -> Path | None:
        """The first file whose content is no longer the same, if any."""
        for path, stamp in self._stamps.items():
            if _stamp(path) != stamp and file_digest(path) != self.digests[path]:
                return path
        return None


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
