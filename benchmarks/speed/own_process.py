"""Loads and analyses a model in a process of its own, so that its peak memory can be told."""

import gc
import json
import re
import signal
import subprocess
import sys
from dataclasses import asdict, dataclass
from pathlib import Path

import reldsl
from benchmarks.speed.cases import ROOT, is_ok
from benchmarks.speed.measuring import Bench


@dataclass(frozen=True)
class Usage:
    """`peak` is the process's most resident bytes, and `added` the part of them that came after the warm-up."""

    seconds: float
    peak: int
    added: int
    ok: bool
    pf: float


def measure(bench, text, options, warm_up=None, most_seconds=0):
    """`warm_up` is a small model of the same kind, analysed first so that imports are not counted.

    None where the run was stopped at `most_seconds`; 0 sets no limit.
    """
    request = json.dumps(
        {"bench": asdict(bench), "text": text, "options": options, "warm_up": warm_up, "most_seconds": most_seconds}
    )
    words = [sys.executable, "-m", __name__]
    done = subprocess.run(words, input=request, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    if -done.returncode in (signal.SIGALRM, signal.SIGPROF):
        return None
    done.check_returncode()
    return Usage(**json.loads(done.stdout))


def _peak_bytes():
    # On Linux getrusage would start from the peak of the parent.
    if sys.platform == "linux":
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _serve(bench, text, options, warm_up, most_seconds):
    if warm_up:
        reldsl.loads(warm_up).analyze("g", **options)
    timer = signal.ITIMER_PROF if bench["cpu_time"] else signal.ITIMER_REAL
    gc.collect()
    before = _peak_bytes()
    signal.setitimer(timer, most_seconds)
    seconds, result = Bench(**bench).timed(lambda: reldsl.loads(text).analyze("g", **options))
    signal.setitimer(timer, 0)
    peak = _peak_bytes()
    return Usage(seconds, peak, peak - before, is_ok(result), result.pf.item())


if __name__ == "__main__":
    print(json.dumps(asdict(_serve(**json.load(sys.stdin)))))
