import functools
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from reldsl.errors import AnalysisError, RelWarning, UsageError
from reldsl.execution import journal_file
from reldsl.execution.budget import Budget
from reldsl.execution.command_call import CommandCall
from reldsl.execution.identity import Identity
from reldsl.execution.journal import Journal, JournalledCalls

PRINT_X = "print(json.dumps({'y': x}))"


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def test_journal_hits_are_charged_but_not_run(bench):
    bench.at(bench.open(np.sqrt, journal=bench.journal), 4, 2)
    solver, budget = bench.open(np.sqrt, journal=bench.journal), Budget()
    assert solver.run(np.array([[9.0], [2.0]]), budget).ravel().tolist() == [3, 2**0.5]
    assert (solver.runs, budget.spent) == (1, 2)
    assert solver.known()[0].ravel().tolist() == [9, 2]


def test_only_a_command_keeps_a_journal_unasked(bench):
    bench.at(bench.open(abs), 1)
    bench.at(bench.script(PRINT_X, journal=False), 2)
    assert not bench.journal.exists()
    bench.at(bench.script(PRINT_X), 3)
    assert bench.journalled() == [3]


def run_bound_by_permissions(bench, journal, xs, cache):
    """The number of calls made by a process that must obey file permissions, as root otherwise need not."""
    script = f"""
        import os, pathlib, conftest
        bench = conftest.Bench(pathlib.Path({str(bench.folder)!r}))
        assert not all(os.access(path, os.W_OK) for path in [bench.folder, *bench.folder.iterdir()])
        solver = bench.command(bench.python + " main.py", journal={journal!r})
        assert bench.at(solver, *{xs}) == {xs}
        print(solver.runs)
    """
    bound = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
    if bound and not shutil.which("setpriv"):
        pytest.skip("root needs setpriv to give up its right to write anywhere")
    command = [*bound, sys.executable, "-c", "if True:" + script]
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    return int(subprocess.check_output(command, cwd=Path(__file__).parent, env=environment))


def test_a_read_only_folder_sends_the_journal_to_the_cache(bench, tmp_path_factory):
    bench.script(PRINT_X, journal=False)
    cache = tmp_path_factory.mktemp("cache")
    bench.folder.chmod(0o555)
    try:
        assert [run_bound_by_permissions(bench, None, [1], cache) for _ in range(2)] == [1, 0]
    finally:
        bench.folder.chmod(0o755)
    assert not bench.journal.exists() and len(list(cache.rglob("*.journal"))) == 1


@pytest.mark.parametrize(("locked", "is_named"), [("folder", False), ("journal", False), ("folder", True)])
def test_a_read_only_journal_is_used_and_new_calls_go_to_the_cache(bench, tmp_path_factory, locked, is_named):
    bench.at(bench.script(PRINT_X), 1, 2)
    before, cache = bench.journal.read_bytes(), tmp_path_factory.mktemp("cache")
    journal = str(bench.journal) if is_named else None
    getattr(bench, locked).chmod(0o555)
    try:
        assert run_bound_by_permissions(bench, journal, [1, 2], cache) == 0 and not list(cache.iterdir())
        assert run_bound_by_permissions(bench, journal, [2, 3], cache) == 1
        assert run_bound_by_permissions(bench, journal, [1, 2, 3], cache) == 0
    finally:
        getattr(bench, locked).chmod(0o755)
    assert bench.journal.read_bytes() == before


@pytest.mark.parametrize("hold", ["SELECT * FROM calls", "BEGIN IMMEDIATE"])
def test_a_run_goes_on_and_loses_nothing_while_another_program_holds_the_journal(bench, monkeypatch, hold):
    monkeypatch.setattr(journal_file, "_WRITE_WAIT_SECONDS", 0.1)
    solver = bench.open(abs, journal=bench.journal, workers=2)
    bench.at(solver, 1, 2, 3)
    with closing(sqlite3.connect(bench.journal)) as other:
        cursor = other.execute(hold)
        assert bench.at(solver, -4, -5, -6) == [4, 5, 6] and bench.journalled() == [1, 2, 3]
        # The first run is still open, so this is what a kill would leave.
        again = bench.open(abs, journal=bench.journal)
        assert bench.at(again, 1, -4, -5, -6, 7) == [1, 4, 5, 6, 7] and again.runs == 1
        again.close()
        cursor.close()
    solver.close()
    assert bench.journalled() == [-6, -5, -4, 1, 2, 3, 7] and list(bench.folder.iterdir()) == [bench.journal]


@pytest.mark.parametrize(("hold", "runs_left"), [("SELECT * FROM calls", 0), ("BEGIN EXCLUSIVE", 1)])
def test_ctrl_c_ends_a_wait_for_the_journal_and_keeps_the_finished_call(bench, monkeypatch, hold, runs_left):
    # With no end to the wait, only the interrupt can end this test.
    monkeypatch.setattr(journal_file, "_WRITE_WAIT_SECONDS", np.inf)
    monkeypatch.setattr(journal_file, "_READ_WAIT_SECONDS", np.inf)
    solver = bench.open(abs, journal=bench.journal)
    bench.at(solver, 1, 2, 3)
    sleep, pauses = journal_file.time.sleep, iter([signal.SIGINT])

    def interrupted_pause(seconds):
        for number in pauses:
            signal.raise_signal(number)
        sleep(seconds)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with closing(sqlite3.connect(bench.journal)) as other, closing(other.execute(hold)):
            monkeypatch.setattr(journal_file.time, "sleep", interrupted_pause)
            with pytest.raises(KeyboardInterrupt):
                bench.at(solver, 4)
    finally:
        signal.signal(signal.SIGINT, handler)
    again = bench.open(abs, journal=bench.journal)
    assert bench.at(again, 4) == [4] and again.runs == runs_left


def test_calls_made_with_no_check_of_widths_are_reused_unless_a_number_was_overlong(bench, monkeypatch):
    bench.write("job.inp", "{{x}}")
    short, long, later = 7.85e-9, 1e-9 / 3, 1e-9 / 7
    identify = CommandCall.identify
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(CommandCall, "identify", lambda call: replace(identify(call), needs_guard=None))
        bench.at(bench.script(PRINT_X, template="job.inp"), short, long)
    bench.at(bench.script(PRINT_X, template="job.inp"), later)
    solver = bench.script(PRINT_X, template="job.inp")
    with warnings.catch_warnings(action="error"):
        bench.at(solver, short, later)
    assert solver.runs == 0
    assert bench.at(solver, long) == [pytest.approx(long, rel=1e-14, abs=0)]
    assert solver.runs == 1


def test_calls_are_kept_while_another_runs_and_after_another_fails(bench):
    failed = threading.Event()

    def f(x):
        if x == 1:
            assert failed.wait(60)
        if x == 3:
            bench.wait_until(lambda: bench.journalled() == [2])
            failed.set()
            raise ValueError("diverged")
        return x

    with pytest.raises(AnalysisError, match="diverged"):
        bench.at(bench.open(f, journal=bench.journal, workers=2), 1, 2, 3)
    assert bench.journalled() == [1, 2]


def test_no_call_starts_after_a_fault(bench):
    solver = bench.open(lambda x: 1 / x)
    with pytest.raises(AnalysisError, match="ZeroDivisionError"):
        bench.at(solver, 1, 0, 2)
    assert solver.runs == 2 and bench.at(solver, 1, 2) == [1, 0.5] and solver.runs == 3


def test_runs_share_a_journal(bench):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda k: bench.at(bench.open(abs, journal=bench.journal), *range(k, k + 5)), range(4)))
    assert bench.journalled() == list(range(8))


def test_a_format_1_journal_opens(bench):
    run_sql(bench.journal, Path(__file__).with_name("fixtures").joinpath("journal_format_1.sql").read_text())
    one, two, three = (np.array(x, "<f8").tobytes() for x in (1, 2, 3))
    with closing(Journal(bench.journal)) as journal:
        calls = JournalledCalls(journal, "f", lambda: Identity({"command": "double", "counter": "9"}))
        assert calls.find([one, three]) == {one: two}
        calls.add({three: one})
    assert bench.journalled() == [1, 3]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: path.write_text("x"), "not a reldsl journal"),
        (lambda path: path.write_text("a thesis\n" * 999), "not a reldsl journal"),
        (lambda path: run_sql(path, "CREATE TABLE calls (a)"), "not a reldsl journal"),
        (lambda path: (Journal(path).close(), run_sql(path, "PRAGMA user_version = 2")), "format 2.*upgrade"),
    ],
)
def test_a_file_that_cannot_be_read_is_left_untouched(bench, make, message):
    make(bench.journal)
    before = bench.journal.read_bytes()
    with pytest.raises(UsageError, match=message):
        bench.open(abs, journal=bench.journal)
    assert bench.journal.read_bytes() == before


def test_a_folder_is_no_journal(bench):
    with pytest.raises(UsageError, match="cannot open the journal"):
        bench.open(abs, journal=bench.folder)


@pytest.mark.parametrize("name", ["main.py", "helper.py", "job.inp", "mesh.dat", "named.dat", "table.csv"])
def test_a_changed_file_of_a_command_reuses_nothing(bench, name):
    main = f"""
        import helper, pathlib
        with open({str(bench.folder / "calls.txt")!r}, "a") as log: print("called", file=log)
        pathlib.Path(__file__).with_name("table.csv").read_text()
        print('{{"y": 1}}')
    """
    for other in "helper.py", "job.inp", "mesh.dat", "named.dat", "table.csv", "unrelated.py", "calls.txt":
        bench.write(other, "1\n")
    bench.write("main.py", main)

    def runs(timeout):
        command = f"{bench.python} main.py named.dat"
        solver = bench.command(command, template="job.inp", files=["mesh.dat"], timeout=timeout)
        bench.at(solver, 1)
        return solver.runs

    assert runs(60) == 1
    bench.write("unrelated.py", "2\n")
    assert runs(90) == 0
    bench.write(name, (bench.folder / name).read_text() + "2\n")
    assert runs(90) == 1


# Each defines f(x) = K * x.
FUNCTIONS = {
    "literal": "def f(x): return K * x",
    "nested": "def f(x): return sum(K * v for v in [x])",
    "default": "def f(x, k=K): return k * x",
    "keyword": "def f(x, *, k=K): return k * x",
    "closure": "f = (lambda k: lambda x: k * x)(K)",
    "global": "k = K\ndef f(x): return k * x",
    "helper": "def g(): return K\ndef f(x): return g() * x",
    "array": "k = np.zeros(5000); k[2500] = K\ndef f(x): return k.sum() * x",
    "long list": "k = [0] * 2000 + [K]\ndef f(x): return k[-1] * x",
    "set": "k = {K}\ndef f(x): return max(k) * x",
    "frozen": "import types\nk = types.MappingProxyType({'k': K})\ndef f(x): return k['k'] * x",
    "partial": "f = functools.partial(lambda k, x: k * x, K)",
    "cached": "f = functools.cache(lambda x: K * x)",
    "sparse": "import scipy.sparse\nk = scipy.sparse.csr_array([[K]])\ndef f(x): return k.sum() * x",
    "class": "class C:\n k = property(lambda self: K)\n def __call__(self, x): return self.k * x\nf = C()",
    "data file": "open(path, 'w').write('K')\ndef f(x): return np.loadtxt(path) * x",
    "list counter": "n = [0, K]\ndef f(x):\n n[0] += 1\n return n[1] * x",
    "dict counter": "s = {'n': 0, 'k': K}\ndef f(x):\n s['n'] += 1\n s[x] = x\n return s['k'] * x",
    "global counter": "n = 0\ndef f(x):\n global n\n n += 1\n return K * x",
    "nonlocal": "def make(n, k):\n def f(x):\n  nonlocal n\n  n += 1\n  return k * x\n return f\nf = make(0, K)",
    "log": "import threading\nlog, lock = [], threading.Lock()\ndef f(x):\n with lock: log.append(x)\n return K * x",
    "method": "class C:\n n = 0\n def f(self, x):\n  self.n += 1\n  return self.k * x\nc = C(); c.k = K; f = c.f",
    "new alias": "s = {'last': None, 'm': [K]}\ndef f(x):\n s['last'] = s['m']\n return s['m'][0] * x",
    "lost alias": "m = [K]; s = {'last': m, 'm': m}\ndef f(x):\n s['last'] = 0\n return s['m'][0] * x",
}


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_a_changed_function_reuses_nothing_but_its_own_state_does_not_count(bench, kind):
    def define(k, blank_lines=0):
        names = {"np": np, "functools": functools, "path": str(bench.folder / "k.txt")}
        exec("\n" * blank_lines + FUNCTIONS[kind].replace("K", str(k)), names)
        return names["f"]

    def use(function):
        solver = bench.open(function, journal=bench.journal)
        return bench.at(solver, 1, 2), solver.runs

    first = define(2)
    assert use(first) == ([2, 4], 2)
    assert use(define(2, blank_lines=3)) == ([2, 4], 0)
    if "alias" not in kind:
        assert use(first) == ([2, 4], 0)
    assert use(define(3)) == ([3, 6], 2)


def test_reuse_of_a_solver_that_cannot_be_read_whole_is_warned_of(bench):
    class Handle:
        def __reduce_ex__(self, protocol):
            raise TypeError

    function = functools.partial(lambda handle, x: x, Handle())
    bench.at(bench.open(function, journal=bench.journal), 1)
    with pytest.warns(RelWarning, match="cannot see inside .*Handle"):
        bench.at(bench.open(function, journal=bench.journal), 1)


def test_a_function_has_the_same_identity_in_another_process(bench):
    script = """
        import logging, math
        from reldsl.execution.fingerprint import fingerprint
        NAMES, LOG, MARK = {"a", "b", "c", "d"}, logging.getLogger("solver"), object()
        def f(x): return math.sin(x) if x in {"p", "q", "r"} else (NAMES, LOG, MARK)
        print(fingerprint(f).digest([]))
    """
    command = [sys.executable, bench.write("identify.py", script)]
    digests = {subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"}
    assert len(digests) == 1
