"""One SQLite file of solver calls, which other programs may lock at any time."""

from __future__ import annotations

import contextlib
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import TypeVar

from reldsl.errors import AnalysisError, UsageError
from reldsl.execution.waiting_calls import Entry, Version, WaitingCalls

Result = TypeVar("Result")

FORMAT = 1
"""The layout of the tables. It changes only when an earlier release could not read them."""
_APPLICATION_ID = int.from_bytes(b"RelJ")
_SMALLEST_DATABASE = 512
"""Bytes in SQLite's smallest page."""
_BUSY_TIMEOUT_SECONDS = 0.05
"""SQLite is deaf to Ctrl-C while it waits for a lock, so it waits only this long at a time."""
_WRITE_WAIT_SECONDS = 2
"""Long enough for other runs to finish their writes. After that, calls wait beside the file and the run goes on."""
_READ_WAIT_SECONDS = 60
"""Only a program that is writing keeps readers out, and without reading a run would repeat calls."""
_SCHEMA = (
    "CREATE TABLE solvers (id INTEGER PRIMARY KEY, name TEXT NOT NULL, identity TEXT NOT NULL, state TEXT NOT NULL,"
    " UNIQUE (name, identity, state))",
    "CREATE TABLE calls (solver INTEGER NOT NULL REFERENCES solvers, inputs BLOB NOT NULL, outputs BLOB NOT NULL,"
    " finished TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP, PRIMARY KEY (solver, inputs))",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)


class _Locked(AnalysisError):
    """Another program held the file for as long as we would wait."""


class JournalFile:
    """Threads and processes may share one. SQLite's rollback mode is kept, since WAL fails on network drives."""

    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        self.path, self._read_only = path, read_only
        self._lock = threading.Lock()
        self._waiting = WaitingCalls(path)
        # While the file stays locked, it is not tried again before this time.
        self._next_try = 0.0
        # SQLite would take a one-byte file for an empty database and overwrite it.
        if os.path.isfile(path) and 0 < path.stat().st_size < _SMALLEST_DATABASE:
            raise self._foreign()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            address = path.absolute().as_uri() + ("?mode=ro" if read_only else "")
            self._database = sqlite3.connect(
                address, uri=True, timeout=_BUSY_TIMEOUT_SECONDS, isolation_level=None, check_same_thread=False
            )
        except (OSError, sqlite3.Error) as error:
            raise UsageError(f"cannot open the journal {path}: {error}; name another file as the journal") from None
        try:
            if self._transact(self._is_blank, _READ_WAIT_SECONDS) and not read_only:
                self._transact(self._create_tables, _READ_WAIT_SECONDS, write=True)
        except BaseException:
            self._database.close()
            raise

    def versions(self, name: str) -> list[Version]:
        """The versions of a solver that have calls here, oldest first."""
        waiting = [entry.version for entry in self._waiting.entries().values() if entry.version.name == name]

        def read() -> list[Version]:
            query = "SELECT name, identity, state FROM solvers WHERE name = ? ORDER BY id"
            return [] if self._is_blank() else [Version(*row) for row in self._database.execute(query, (name,))]

        return list(dict.fromkeys(self._transact(read, _READ_WAIT_SECONDS) + waiting))

    def find(self, version: Version, inputs: Collection[bytes]) -> dict[bytes, bytes]:
        """The outputs of those `inputs` that this version of a solver has answered."""
        # Waiting calls come first, since another run may move them into the file at any moment.
        entries = [entry.calls for entry in self._waiting.entries().values() if entry.version == version]
        waiting = {key: outputs for calls in entries for key, outputs in calls.items()}

        def read() -> dict[bytes, bytes]:
            row, query = self._row(version), "SELECT inputs, outputs FROM calls WHERE solver = ? AND inputs = ?"
            return dict(call for key in inputs for call in self._database.execute(query, (row, key)))

        return {key: waiting[key] for key in inputs if key in waiting} | self._transact(read, _READ_WAIT_SECONDS)

    def add(self, entry: Entry) -> None:
        """The calls are on disk when this returns: in the file or, if another program holds that, beside it."""
        if time.monotonic() >= self._next_try:
            try:
                self._write([entry], 0 if self._next_try else _WRITE_WAIT_SECONDS)
                self._next_try = 0.0
                return
            except _Locked:
                self._next_try = time.monotonic() + _WRITE_WAIT_SECONDS
            except BaseException:
                # Ctrl-C during the wait must not cost the finished call.
                with contextlib.suppress(AnalysisError):
                    self._waiting.add(entry)
                raise
        self._waiting.add(entry)

    def close(self) -> None:
        """Moves waiting calls into the file if it is free, and closes it."""
        try:
            # Calls that cannot be moved into the file now are safe where they are.
            with contextlib.suppress(AnalysisError):
                if not self._read_only and self._waiting.entries():
                    self._write([], 0)
        finally:
            with self._lock:
                self._database.close()

    def _write(self, entries: list[Entry], patience: float) -> None:
        waiting = self._waiting.entries()
        self._transact(lambda: self._insert([*waiting.values(), *entries]), patience, write=True)
        self._waiting.remove(waiting)

    def _insert(self, entries: Iterable[Entry]) -> None:
        for version, calls in entries:
            self._database.execute("INSERT OR IGNORE INTO solvers (name, identity, state) VALUES (?, ?, ?)", version)
            row, insert = self._row(version), "INSERT OR IGNORE INTO calls (solver, inputs, outputs) VALUES (?, ?, ?)"
            self._database.executemany(insert, [(row, *call) for call in calls.items()])

    def _row(self, version: Version) -> int | None:
        query = "SELECT id FROM solvers WHERE name = ? AND identity = ? AND state = ?"
        return next((int(row) for (row,) in self._database.execute(query, version).fetchall()), None)

    def _transact(self, work: Callable[[], Result], patience: float, *, write: bool = False) -> Result:
        """Does `work` in one transaction, and tries for `patience` seconds while the file is locked."""
        deadline = time.monotonic() + patience
        while True:
            try:
                with self._lock, self._database:
                    self._database.execute("BEGIN EXCLUSIVE" if write else "BEGIN")
                    return work()
            except sqlite3.Error as error:
                code = getattr(error, "sqlite_errorcode", None)
                if code == sqlite3.SQLITE_NOTADB:
                    raise self._foreign() from None
                problem = f"cannot {'write to' if write else 'read'} the journal {self.path}: {error}"
                if code != sqlite3.SQLITE_BUSY:
                    hint = "check the file and its disk, or name another file as the journal"
                    raise AnalysisError(f"{problem}; {hint}") from None
                if time.monotonic() >= deadline:
                    raise _Locked(f"{problem}; close the program that is writing to it") from None
            time.sleep(_BUSY_TIMEOUT_SECONDS / 10)  # lets another thread take the lock, to close the file

    def _is_blank(self) -> bool:
        """Raises unless the file is blank or a journal that this release reads."""
        (application,) = self._database.execute("PRAGMA application_id").fetchone()
        (version,) = self._database.execute("PRAGMA user_version").fetchone()
        if not (application or version or self._database.execute("SELECT 1 FROM sqlite_master").fetchall()):
            return True
        if application != _APPLICATION_ID:
            raise self._foreign()
        if version > FORMAT:
            raise UsageError(
                f"the journal {self.path} has format {version}, and this release reads formats up to {FORMAT}; "
                "upgrade reldsl, or name another file as the journal"
            )
        return False

    def _create_tables(self) -> None:
        if self._is_blank():  # another run may have been quicker
            for statement in _SCHEMA:
                self._database.execute(statement)

    def _foreign(self) -> UsageError:
        return UsageError(f"{self.path} is not a reldsl journal, and was left as it is; name another file")
