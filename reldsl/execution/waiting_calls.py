"""Finished calls that wait in a folder beside their journal while another program has it locked."""

from __future__ import annotations

import contextlib
import json
import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from reldsl.errors import AnalysisError


class Version(NamedTuple):
    """One version of a solver: a row of the journal's table `solvers`."""

    name: str
    identity: str
    state: str


class Entry(NamedTuple):
    """`calls` maps inputs to outputs."""

    version: Version
    calls: Mapping[bytes, bytes]


class WaitingCalls:
    """Each entry is a file that appears whole and never changes, so runs share the folder with no lock."""

    def __init__(self, journal: Path) -> None:
        self._folder = Path(f"{journal}-waiting")
        self._read: dict[str, Entry] = {}

    def add(self, entry: Entry) -> None:
        """The entry is on disk when this returns. Raises AnalysisError if it cannot be written."""
        calls = {inputs.hex(): outputs.hex() for inputs, outputs in entry.calls.items()}
        draft = self._folder / f"{uuid.uuid4().hex}.part"
        try:
            while not draft.exists():
                self._folder.mkdir(exist_ok=True)
                with contextlib.suppress(FileNotFoundError):  # another run has just removed the empty folder
                    draft.touch()
            with draft.open("w") as file:
                json.dump({"solver": entry.version, "calls": calls}, file)
                file.flush()
                os.fsync(file.fileno())
            draft.rename(draft.with_suffix(".json"))
        except OSError as error:
            raise AnalysisError(f"the journal is locked, and {self._folder} cannot be written: {error}") from None

    def entries(self) -> dict[str, Entry]:
        """By file name. A file that has gone or is damaged is passed over, which at worst repeats its calls."""
        names, entries = [], {}
        with contextlib.suppress(OSError):
            names = [name for name in os.listdir(self._folder) if name.endswith(".json")]
        for name in names:
            with contextlib.suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
                entries[name] = self._read.get(name) or _read_entry(self._folder / name)
        self._read = entries
        return entries

    def remove(self, names: Iterable[str]) -> None:
        """Deletes the entries with these file names, and the folder if that leaves it empty."""
        for name in names:
            with contextlib.suppress(OSError):
                (self._folder / name).unlink()
        with contextlib.suppress(OSError):
            self._folder.rmdir()


def _read_entry(path: Path) -> Entry:
    stored = json.loads(path.read_bytes())
    calls = {bytes.fromhex(inputs): bytes.fromhex(outputs) for inputs, outputs in stored["calls"].items()}
    return Entry(Version(*stored["solver"]), calls)
