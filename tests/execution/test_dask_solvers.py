import os
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from reldsl.errors import AnalysisError
from reldsl.execution.solver_spec import PythonSource

distributed = pytest.importorskip("distributed", reason="needs the extra dask")


@pytest.fixture(scope="module")
def client():
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", **quiet) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def test_functions_and_files_run_on_the_workers(bench, client):
    assert os.getpid() not in bench.at(bench.open(lambda x: os.getpid(), client=client), 1, 2)
    bench.write("dask_helper.py", "def triple(x): return 3 * x")
    source = PythonSource(bench.write("solver.py", "from dask_helper import triple\ndef f(x): return triple(x)"))
    assert bench.at(bench.open(source=source, client=client), 1, 2, 3) == [3, 6, 9]


def test_a_fault_on_a_worker_is_reported_as_a_local_one(bench, client):
    with pytest.raises(AnalysisError, match=r"(?s)x = 0\.0.*division by zero"):
        bench.at(bench.open(lambda x: 1 / x, client=client), 1, 0, 2)
    lock = threading.Lock()
    with pytest.raises(AnalysisError, match="does not pickle"):
        bench.at(bench.open(lambda x: lock.locked(), client=client), 1)


def test_closing_stops_commands_on_the_workers(bench, client):
    bench.write("run.sh", '#!/bin/sh\necho $$ >> "$(dirname "$0")/pids"\nexec sleep 300')
    solver = bench.command("./run.sh", client=client)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(bench.at, solver, *range(6))
        bench.wait_until(lambda: bench.lines("pids"))
        solver.close()
        assert isinstance(running.exception(60), AnalysisError)
    assert len(bench.lines("pids")) <= 2 and not bench.living("pids")


def test_killing_a_worker_changes_no_number_and_loses_no_journalled_call(bench, client):
    body = f"""
        os.chdir({str(bench.folder)!r})
        with open("calls", "a") as calls:
            print(x, file=calls)
        if x == 2 and not os.path.exists("stuck"):
            supervisor = open(f"/proc/{{os.getppid()}}/stat").read()
            with open("stuck", "w") as stuck:
                print(os.getpid(), supervisor.rpartition(")")[2].split()[1], file=stuck)
            time.sleep(300)
        print(json.dumps({{"y": x / 3}}))
    """
    if not os.path.exists("/proc/self/stat"):
        pytest.skip("finds the worker through /proc")
    solver = bench.script(body, client=client)
    with ThreadPoolExecutor(1) as pool:
        try:
            running = pool.submit(bench.at, solver, *range(10))
            bench.wait_until(lambda: bench.lines("stuck") and len(bench.journalled()) >= 3)
            kept, worker = bench.journalled(), int(bench.lines("stuck")[0].split()[1])
            assert worker in client.run(os.getpid).values()
            os.kill(worker, signal.SIGKILL)
            assert running.result(90) == [x / 3 for x in range(10)]
        finally:
            solver.close()
    calls = Counter(map(float, bench.lines("calls")))
    assert calls[2] == 2 and all(calls[x] == 1 for x in kept)
    assert bench.journalled() == list(range(10))
    bench.wait_until(lambda: not bench.living("stuck"))
