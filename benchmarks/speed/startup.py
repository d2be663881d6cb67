"""The command line, from the start of its process to the end."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from statistics import median

from benchmarks.speed import markdown as md
from benchmarks.speed.cases import FOLDER

METHOD = "A new process each time, with compiled bytecode and the files in the system's cache. `rp008` has no units."
LIMITS = {"--help": 0.3, "check rp008.rel": 0.8, "run rp008.rel": 2}


def seconds_of(bench, arguments, environment):
    words, before = [sys.executable, "-m", "reldsl", *arguments.split()], os.times()
    elapsed, _ = bench.timed(
        partial(subprocess.run, words, cwd=FOLDER, env=environment, capture_output=True, check=True)
    )
    after = os.times()
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return cpu if bench.cpu_time else elapsed


def report(bench):
    md.heading("Start-up", METHOD)
    rows = []
    # An installed package has bytecode, and a checkout may have none: the first run writes it, and is left out.
    with tempfile.TemporaryDirectory() as bytecode:
        environment = {**os.environ, "PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
        for arguments, limit in LIMITS.items():
            times = [seconds_of(bench, arguments, environment) for _ in range(1 + bench.size(5, 1))][1:]
            rows.append(md.at_most(f"`reldsl {arguments}`", median(times), limit, md.duration))
    md.targets(rows)
