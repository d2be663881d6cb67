"""Measures speed and scale beside OpenTURNS, and prints Markdown tables. Run it on an idle machine."""

import argparse
import importlib
import importlib.metadata
import os
import platform
import re
import sys
import time
import warnings
from pathlib import Path

import reldsl
from benchmarks.speed.measuring import Bench

SECTIONS = ["interval", "monte_carlo", "threads", "sweep", "startup", "memory", "scaling"]


def processor():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor() or platform.machine()


def version(package):
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def describe_machine(bench):
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    packages = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "xarray", "OpenTURNS"))
    print(f"Machine: {processor()}, {cores} cores, {platform.system()} {platform.machine()}.")
    print(f"Versions: reldsl {reldsl.__version__}, Python {platform.python_version()}, {packages}.")
    print(f"Times are {'CPU' if bench.cpu_time else 'wall-clock'} times.")
    if bench.quick:
        print("This is a quick run: its sizes are reduced, so its figures and verdicts are only a guide.")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="fewer repeats and smaller sizes, to try it out")
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, for a machine that is busy")
    args = parser.parse_args()
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"there is no section '{unknown[0]}'; choose from {', '.join(SECTIONS)}")
    try:
        sections = [importlib.import_module(f"benchmarks.speed.{name}") for name in args.sections or SECTIONS]
    except ModuleNotFoundError as error:
        parser.error(f"{error}; install reldsl with the extra 'bench'")
    warnings.simplefilter("ignore", reldsl.RelWarning)
    bench = Bench(args.quick, args.cpu_time)
    describe_machine(bench)
    for section in sections:
        start = time.perf_counter()
        section.report(bench)
        sys.stdout.flush()
        print(f"[{section.__name__} took {time.perf_counter() - start:.0f} s]", file=sys.stderr)


if __name__ == "__main__":
    main()
