import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from reldsl.errors import AnalysisError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="follows processes that leave their session")

# Ignores SIGTERM, and starts one child in its own group and one in a new session.
STUBBORN = """#!/bin/sh
    trap '' TERM
    sleep 300 & near=$!
    setsid sleep 300 & far=$!
    echo "$$ $near $far" >> "$(dirname "$0")/pids"
    pwd >> "$(dirname "$0")/folders"
    echo meshing
"""


def test_a_time_out_leaves_no_process(bench):
    bench.write("run.sh", STUBBORN + "wait")
    with pytest.raises(AnalysisError, match=r"(?s)timed out after 2 s.*x = 1\.0.*meshing"):
        bench.at(bench.command("./run.sh", timeout=2, workers=2), 1, 2)
    assert len(bench.lines("pids")) == 2 and not bench.living("pids")


def test_a_finished_call_leaves_no_process(bench):
    bench.write("run.sh", STUBBORN + """echo '{"y": 1}'""")
    assert bench.at(bench.command("./run.sh"), 1) == [1]
    assert len(bench.lines("pids")) == 1 and not bench.living("pids")


def test_closing_stops_the_calls_of_other_threads(bench):
    bench.write("run.sh", STUBBORN + "wait")
    solver = bench.command("./run.sh", journal=False, retries=3)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(bench.at, solver, 1, 2)
        bench.wait_until(lambda: bench.lines("pids"))
        solver.close()
        assert isinstance(running.exception(60), AnalysisError)
    assert len(bench.lines("pids")) == 1 and not bench.living("pids")


@pytest.mark.parametrize(
    ("sent", "workers"), [(signal.SIGINT, 1), (signal.SIGINT, 2), (signal.SIGTERM, 2), (signal.SIGKILL, 2)]
)
def test_a_signal_to_the_run_leaves_no_process_or_folder(bench, sent, workers):
    bench.write("run.sh", STUBBORN + "wait")
    script = f"""
        import pathlib, signal, numpy
        from reldsl.execution.budget import Budget
        from reldsl.execution.runner import Runner
        from reldsl.execution.solver import open_solver
        from reldsl.execution.solver_spec import CommandSource, Slot, SolverSpec
        signal.signal(signal.SIGINT, signal.default_int_handler)
        spec = SolverSpec("f", (Slot("x"),), (Slot("y"),), CommandSource("./run.sh", pathlib.Path(__file__).parent))
        solver = open_solver(spec, None, allow_external=True, journal=None, retries=2, runner=Runner({workers}))
        solver.run(numpy.arange(5.0)[:, None], Budget())
    """
    with subprocess.Popen([sys.executable, bench.write("start.py", script)], stderr=subprocess.DEVNULL) as run:
        try:
            bench.wait_until(lambda: len(bench.lines("folders")) == workers)
            run.send_signal(sent)
            assert run.wait(60) == -sent
        finally:
            run.kill()
    bench.wait_until(lambda: not bench.living("pids") and not any(map(os.path.exists, bench.lines("folders"))))
    assert len(bench.lines("pids")) == workers
