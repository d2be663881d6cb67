"""Solver models through the public interface."""

import math
import shutil
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import xarray as xr

import reldsl

PLATE = Path(__file__).parents[2] / "models" / "solvers"
MODEL = """
    random R ~ Normal(mean=10, std=0.6)
    random S ~ Normal(mean=7, std=0.8)
    external y = f(R, S) %s
    limit g = y
"""
BETA = 3 / math.hypot(0.6, 0.8)
needs_ccx = pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX (Debian's calculix-ccx)")


def test_a_model_runs_its_file_only_with_consent(bench):
    bench.write("solver.py", "open(__file__ + '.ran', 'w').close()\ndef f(r, s): return r - s")
    path = bench.write("m.rel", MODEL % 'from python("solver.py")')
    str(reldsl.load(path, allow_external=True).plan(method="form"))
    with pytest.raises(reldsl.AnalysisError, match="allow_external=True"):
        reldsl.load(path).analyze(method="form")
    assert not (bench.folder / "solver.py.ran").exists()
    assert reldsl.load(path, allow_external=True).analyze(method="form").beta.item() == pytest.approx(BETA)


def test_calls_are_counted_truly_and_a_journal_saves_them_all(bench):
    calls = []
    model = reldsl.loads(MODEL % "", functions={"f": lambda r, s: calls.append((r, s)) or r - s})
    first = model.analyze(method="form", journal=bench.journal)
    second = model.analyze(method="form", journal=bench.journal, workers=2)
    assert first.calls.item() == second.calls.item() == len(calls) == len(set(calls))
    assert first.beta.item() == second.beta.item() == pytest.approx(BETA)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_run_resumes_and_repeats_no_finished_call(bench):
    solver = """
        import json, os, sys, time
        point = json.load(sys.stdin)
        os.chdir(os.path.dirname(__file__))
        with open("calls", "a") as calls:
            print(point, file=calls)
        if len(open("calls").readlines()) == 3:
            print(os.getpid(), file=open("stuck", "w"), flush=True)
            time.sleep(300)
        print(json.dumps({"y": point["R"] - point["S"]}))
    """
    bench.write("solver.py", solver)
    path = bench.write("m.rel", MODEL % f'from command("{bench.python} solver.py")')
    command = [sys.executable, "-m", "reldsl", "run", path, "--allow-external", "--method", "form", "--workers", "1"]
    with subprocess.Popen(command) as run:
        try:
            bench.wait_until(lambda: bench.lines("stuck") or run.poll() is not None)
        finally:
            run.kill()
    assert run.returncode == -signal.SIGKILL and len(bench.journalled()) == 2
    bench.wait_until(lambda: not bench.living("stuck"))

    subprocess.run([*command, "-o", bench.folder / "result.nc"], check=True, timeout=120)
    calls = bench.lines("calls")
    assert [point for point, count in Counter(calls).items() if count > 1] == [calls[2]]
    with xr.open_datatree(bench.folder / "result.nc") as tree:
        (result,) = tree.leaves
        assert result["beta"].item() == pytest.approx(BETA) and result["calls"].item() == len(calls) - 1


def beam_theory(e, rho, t, p, length=400):
    """A cantilever strip: w = q L^4 / (8 E I), and omega = 1.8751^2 sqrt(E I / (m L^4))."""
    stiffness = e * t**3 / 12
    return p * length**4 / (8 * stiffness), 1.8751**2 * math.sqrt(stiffness / (rho * t * length**4)) / (2 * math.pi)


@needs_ccx
@pytest.mark.parametrize("point", [(210000, 7.85e-9, 8, 0.005), (70000 / 3, 2.7e-9 / 7, 20 / 3, 1e-4 / 3)])
@pytest.mark.parametrize("style", [":.12e", ""])
def test_the_calculix_plate_lies_between_beam_and_plate_theory(bench, point, style):
    shutil.copytree(PLATE, bench.folder, dirs_exist_ok=True)
    bench.write("plate.inp", (PLATE / "plate.inp").read_text().replace(":.12e", style))
    slots = {"arguments": dict.fromkeys(["E", "rho", "t", "p"]), "outputs": dict.fromkeys(["tip", "frequency"])}
    tip, frequency = bench.at(bench.command("python3 plate_driver.py", template="plate.inp", **slots), point)
    # A wide plate cannot contract sideways, which stiffens it by 1 / (1 - nu^2).
    beam, plate = beam_theory(*point), beam_theory(point[0] / (1 - 0.3**2), *point[1:])
    assert plate[0] < tip < beam[0] and beam[1] < frequency < plate[1]


@needs_ccx
def test_the_calculix_model_has_a_reliability_between_the_two_theories(tmp_path):
    path = shutil.copytree(PLATE, tmp_path / "plate", ignore=shutil.ignore_patterns("*.journal")) / "plate.rel"

    def analyze(**options):
        return reldsl.load(path, **options).analyze(["deflection", "resonance"], method="form")

    beam = analyze(functions={"plate": beam_theory})
    plate = analyze(functions={"plate": lambda e, *others: beam_theory(e / (1 - 0.3**2), *others)})
    result = analyze(allow_external=True)
    assert (result.status == "ok").all() and ((beam.beta < result.beta) & (result.beta < plate.beta)).all()
