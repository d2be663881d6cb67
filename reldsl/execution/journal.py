"""The journal, which keeps every finished solver call: where it lies, and which of its calls a solver may reuse."""

from __future__ import annotations

import hashlib
import json
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from reldsl.errors import AnalysisError, RelWarning
from reldsl.execution.identity import Identity
from reldsl.execution.journal_file import JournalFile
from reldsl.execution.waiting_calls import Entry, Version

# In a version's state, this marks calls whose template held every value. It names no part, so it changes no digest.
_GUARDED = "#widths checked"


def default_journal(folder: Path, solver: str) -> Path:
    """Beside the model. Where none can be read or made there, in the user's cache."""
    beside = folder / f"{solver}.journal"
    return beside if os.access(beside, os.R_OK) or _is_writable(beside) else _in_cache(beside)


def _is_writable(path: Path) -> bool:
    # SQLite writes a rollback file beside the database.
    return os.access(path.parent, os.W_OK) and (not os.path.exists(path) or os.access(path, os.W_OK))


def _in_cache(path: Path) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache / "reldsl" / hashlib.sha256(bytes(path.parent.resolve())).hexdigest()[:16] / path.name


class Journal:
    """The file at `path`. If that is read-only its calls are used, and new ones go to a file in the user's cache."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._read_only: JournalFile | None = None
        self._writable: JournalFile | None = None
        if not os.path.isfile(path) or _is_writable(path):
            self._writable = JournalFile(path)
            return
        try:
            self._read_only = JournalFile(path, read_only=True)
        except AnalysisError as error:  # as after a kill in mid-write, which only a writer can roll back
            warnings.warn(f"no calls are reused from a read-only journal: {error}", RelWarning, stacklevel=1)

    def files(self) -> Iterator[JournalFile]:
        """The cache is opened only when it is reached, so a finished run needs no place to write."""
        if self._read_only:
            yield self._read_only
        yield self.writable()

    def writable(self) -> JournalFile:
        """The file that takes new calls."""
        with self._lock:
            self._writable = self._writable or JournalFile(_in_cache(self.path))
            return self._writable

    def close(self) -> None:
        """Closes the files that were opened."""
        for file in filter(None, (self._read_only, self._writable)):
            file.close()


class JournalledCalls:
    """One solver's calls in a journal. Inputs and outputs are rows of little-endian doubles."""

    def __init__(self, journal: Journal, name: str, identify: Callable[[], Identity]) -> None:
        self._journal, self._name, self._identify = journal, name, identify
        self._identity = identify()
        self._digests: dict[str, str] = {}
        self._lock = threading.Lock()
        self._own: Version | None = None
        self._latest: Version | None = None

    def find(self, inputs: Iterable[bytes]) -> dict[bytes, bytes]:
        """The outputs of those `inputs` that the journal holds for this very solver."""
        found: dict[bytes, bytes] = {}
        missing = set(inputs)
        for file in self._journal.files():
            versions = [known for known in file.versions(self._name) if known.identity == self._digest(known.state)]
            self._latest = versions[-1] if versions else self._latest
            for version in reversed(versions):
                if calls := file.find(version, self._trusted(version, missing)):
                    self._warn_of_opaque_parts(file.path)
                    found |= calls
                    missing -= calls.keys()
            if not missing:
                break
        return found

    def add(self, calls: Mapping[bytes, bytes]) -> None:
        """The calls are on disk when this returns."""
        with self._lock:
            self._own = self._own or self._own_version()
        self._journal.writable().add(Entry(self._own, calls))

    def _own_version(self) -> Version:
        # Only now that a call has finished can we see which parts of the solver are its state.
        parts = json.loads(self._latest.state) if self._latest else self._identity.state(self._identify())
        state = json.dumps(sorted({*parts, _GUARDED}) if self._identity.needs_guard else parts)
        return Version(self._name, self._digest(state), state)

    def _trusted(self, version: Version, inputs: set[bytes]) -> set[bytes]:
        """Calls made before widths were checked are not reused where the program may have read a number cut short."""
        misfits = self._identity.needs_guard
        if misfits is None or _GUARDED in json.loads(version.state):
            return inputs
        return {key for key in inputs if not misfits(np.frombuffer(key, "<f8"))}

    def _warn_of_opaque_parts(self, path: Path) -> None:
        if unseen := ", ".join(sorted(self._identity.opaque)):
            reused = f"calls of '{self._name}' are reused from {path}, which cannot see inside {unseen}"
            warnings.warn(f"{reused}; if that has changed, use a new journal", RelWarning, stacklevel=1)

    def _digest(self, state: str) -> str:
        if state not in self._digests:
            self._digests[state] = self._identity.digest(json.loads(state))
        return self._digests[state]
