"""The SQLite file that keeps every finished solver call."""

from __future__ import annotations

import hashlib
import json
import os
import sqlite3
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from reldsl.errors import AnalysisError, RelWarning, UsageError
from reldsl.execution.identity import Identity

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"RelJ")
_SMALLEST_DATABASE = 512
_LOCK_WAIT_SECONDS = 60
_SCHEMA = (
    "CREATE TABLE solvers (id INTEGER PRIMARY KEY, name TEXT NOT NULL, identity TEXT NOT NULL, state TEXT NOT NULL,"
    " UNIQUE (name, identity, state))",
    "CREATE TABLE calls (solver INTEGER NOT NULL REFERENCES solvers, inputs BLOB NOT NULL, outputs BLOB NOT NULL,"
    " finished TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP, PRIMARY KEY (solver, inputs))",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)


def default_journal(folder: Path, solver: str) -> Path:
    """Beside the model, or in the user's cache where the model's folder is read-only."""
    beside = folder / f"{solver}.journal"
    if os.access(folder, os.W_OK) and (not beside.exists() or os.access(beside, os.W_OK)):
        return beside
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache / "reldsl" / hashlib.sha256(bytes(folder.resolve())).hexdigest()[:16] / beside.name


class Journal:
    """Threads and processes may share one. SQLite's rollback mode is kept, since WAL fails on network drives."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        # SQLite would take a one-byte file for an empty database and overwrite it.
        if os.path.isfile(path) and 0 < path.stat().st_size < _SMALLEST_DATABASE:
            raise self._foreign()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(
                path.absolute(), timeout=_LOCK_WAIT_SECONDS, isolation_level=None, check_same_thread=False
            )
        except (OSError, sqlite3.Error) as error:
            raise UsageError(f"cannot open the journal {path}: {error}; name another file as the journal") from None
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._database:
                self._database.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield self._database
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_NOTADB:
                raise self._foreign() from None
            raise AnalysisError(
                f"cannot {'write to' if write else 'read'} the journal {self.path}: {error}; "
                "check the file and its disk, or name another file as the journal"
            ) from None

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _prepare(self) -> None:
        with self.transaction(write=True) as database:
            (application,) = database.execute("PRAGMA application_id").fetchone()
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if not (application or version or database.execute("SELECT 1 FROM sqlite_master").fetchone()):
                for statement in _SCHEMA:
                    database.execute(statement)
            elif application != _APPLICATION_ID:
                raise self._foreign()
            elif version > FORMAT:
                raise UsageError(
                    f"the journal {self.path} has format {version}, and this release reads formats up to {FORMAT}; "
                    "upgrade reldsl, or name another file as the journal"
                )

    def _foreign(self) -> UsageError:
        return UsageError(f"{self.path} is not a reldsl journal, and was left as it is; name another file")


class JournalledCalls:
    """One solver's calls in a journal. Inputs and outputs are rows of little-endian doubles."""

    def __init__(self, journal: Journal, name: str, identify: Callable[[], Identity]) -> None:
        self._journal, self._name, self._identify = journal, name, identify
        self._identity = identify()
        self._digests: dict[str, str] = {}
        self._own_row: int | None = None

    def find(self, inputs: Iterable[bytes]) -> dict[bytes, bytes]:
        found: dict[bytes, bytes] = {}
        with self._journal.transaction() as database:
            rows = self._rows(database)
            for key in inputs:
                for row in rows:
                    query = "SELECT inputs, outputs FROM calls WHERE solver = ? AND inputs = ?"
                    found.update(database.execute(query, (row, key)))
        if found and self._identity.opaque:
            warnings.warn(
                f"calls of '{self._name}' are reused from {self._journal.path}, which cannot see inside "
                f"{', '.join(sorted(self._identity.opaque))}; if that has changed, use a new journal",
                RelWarning,
                stacklevel=1,
            )
        return found

    def add(self, calls: Mapping[bytes, bytes]) -> None:
        """The calls are on disk when this returns."""
        with self._journal.transaction(write=True) as database:
            row = self._own_row or max(self._rows(database), default=None) or self._register(database)
            database.executemany(
                "INSERT OR IGNORE INTO calls (solver, inputs, outputs) VALUES (?, ?, ?)",
                [(row, *call) for call in calls.items()],
            )
        self._own_row = row

    def _rows(self, database: sqlite3.Connection) -> list[int]:
        solvers = database.execute("SELECT id, identity, state FROM solvers WHERE name = ?", (self._name,))
        return [row for row, identity, state in solvers if identity == self._digest(state)]

    def _register(self, database: sqlite3.Connection) -> int | None:
        # Only now that a call has finished can we see which parts of the solver are its state.
        state = json.dumps(self._identity.state(self._identify()))
        insert = "INSERT INTO solvers (name, identity, state) VALUES (?, ?, ?)"
        return database.execute(insert, (self._name, self._digest(state), state)).lastrowid

    def _digest(self, state: str) -> str:
        if state not in self._digests:
            self._digests[state] = self._identity.digest(json.loads(state))
        return self._digests[state]
