import os
import shlex
import sqlite3
import sys
import textwrap
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from reldsl.execution.budget import Budget
from reldsl.execution.runner import Runner
from reldsl.execution.solver import open_solver
from reldsl.execution.solver_spec import CommandSource, Slot, SolverSpec


class Bench:
    """A model's folder, and solvers opened in it."""

    python = f"{shlex.quote(sys.executable)} -S"

    def __init__(self, folder):
        self.folder, self.journal, self.opened = folder, folder / "f.journal", []

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text).lstrip())
        if text.lstrip().startswith("#!"):
            path.chmod(0o755)
        return path

    def open(self, function=None, source=None, *, arguments=None, outputs=None, journal=None, retries=0, **runner):
        slots = [
            tuple(Slot(*item) for item in sizes.items()) for sizes in (arguments or {"x": None}, outputs or {"y": None})
        ]
        spec = SolverSpec("f", *slots, source)
        self.opened.append(
            open_solver(spec, function, allow_external=True, journal=journal, retries=retries, runner=Runner(**runner))
        )
        return self.opened[-1]

    def command(self, text, *, template=None, output=None, timeout=None, files=(), **options):
        paths = tuple(self.folder / name for name in files)
        source = CommandSource(text, self.folder, template and self.folder / template, output, timeout, paths)
        return self.open(source=source, **options)

    def script(self, body, **options):
        """A Python program that finds its argument in `x`."""
        self.write("main.py", "import json, os, sys, time\nx = json.load(sys.stdin)['x']\n" + textwrap.dedent(body))
        return self.command(f"{self.python} main.py", **options)

    @staticmethod
    def at(solver, *xs):
        return solver.run(np.array(xs, dtype=float).reshape(len(xs), -1), Budget()).ravel().tolist()

    def journalled(self):
        """The first input of each call on disk."""
        if not self.journal.exists():
            return []
        with closing(sqlite3.connect(self.journal, timeout=60)) as database:
            if not database.execute("SELECT 1 FROM sqlite_master").fetchone():
                return []
            return sorted(np.frombuffer(row, "<f8")[0] for (row,) in database.execute("SELECT inputs FROM calls"))

    def lines(self, name):
        path = self.folder / name
        return path.read_text().splitlines() if path.exists() else []

    @staticmethod
    def wait_until(condition):
        deadline = time.monotonic() + 90
        while not condition():
            assert time.monotonic() < deadline, "gave up waiting"
            time.sleep(0.02)

    def living(self, name):
        """Those of the process ids in a file that are still running."""
        return [pid for pid in " ".join(self.lines(name)).split() if _is_running(int(pid))]


def _is_running(pid):
    try:
        os.kill(pid, 0)
        return sys.platform != "linux" or Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    bench = Bench(tmp_path)
    yield bench
    for solver in bench.opened:
        solver.close()
