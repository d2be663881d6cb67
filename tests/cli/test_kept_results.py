"""No closed pipe, full disk, later error or failed run loses a result."""

import json
import os
import pickle
import resource
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import reldsl
from reldsl.cli.main import app

TIE = "const P = 4\nrandom R ~ Normal(10, 2)\nlimit g = R - P\nrequire beta(g) >= 2.5\n"
TWO_ANALYSES = """
const s = 1
random x ~ Normal(0, s)
external y = solve(x) from python("solver.py")
limit g = 3 - x
limit h = 3 - y
analysis first = form(g)
"""
# What follows the first analysis, what the solver raises, and the exception and exit status that result.
STOPS = [
    ("form(h)", "ValueError", reldsl.AnalysisError, 3),
    ("form(h)", "KeyboardInterrupt", KeyboardInterrupt, 130),
    ("fft(h)", "ValueError", reldsl.AnalysisError, 2),
    ("form(g) over s in [1, -1]", "ValueError", reldsl.ModelError, 2),
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tie.rel").write_text(TIE)


def command(*words):
    return CliRunner().invoke(app, list(words), catch_exceptions=False)


def process(words, **arguments):
    return subprocess.run([sys.executable, "-m", "reldsl", *words.split()], text=True, check=False, **arguments)


def stored_beta(analysis="analyze"):
    return reldsl.open_result("r.nc")[analysis]["beta"].item()


def write_two_analyses(second, raised):
    Path("solver.py").write_text(f"def solve(x):\n    raise {raised}\n")
    Path("two.rel").write_text(f"{TWO_ANALYSES}analysis second = {second}\n")


def limit_files_to(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


@pytest.mark.parametrize(
    ("words", "status", "beta"),
    [
        ("run tie.rel -o r.nc", 0, 3),
        ("run tie.rel -o r.nc --json --set P=6", 1, 2),
        ("run tie.rel missing.rel", 2, None),
        ("run --no-such-flag", 2, None),
        ("check .", 0, None),
        ("explain tie.rel", 0, None),
        ("examples", 0, None),
        ("--help", 0, None),
    ],
)
def test_a_closed_pipe_is_no_verdict(words, status, beta):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        assert process(words, stdout=pipe, stderr=pipe).returncode == status
    assert beta is None or stored_beta() == pytest.approx(beta)


def test_without_standard_error_the_json_stays_clean():
    done = process("run . --json", stdout=subprocess.PIPE, preexec_fn=lambda: os.close(2))
    assert (done.returncode, list(json.loads(done.stdout))) == (0, ["tie.rel"])


def test_standard_output_on_a_full_disk_is_an_error():
    with open("printed.txt", "w") as file:
        done = process("--help", stdout=file, stderr=subprocess.PIPE, preexec_fn=limit_files_to(10))
    assert (done.returncode, done.stderr) == (2, "error: cannot write to standard output: File too large\n")


def test_a_full_disk_keeps_the_old_file_and_the_printed_results():
    command("run", "tie.rel", "-o", "r.nc")
    done = process("run tie.rel --set P=2 -o r.nc --json", capture_output=True, preexec_fn=limit_files_to(4000))
    assert (done.returncode, done.stderr) == (2, "error: cannot write 'r.nc': File too large\n")
    assert json.loads(done.stdout)["analyze"]["data_vars"]["beta"]["data"] == [pytest.approx(4)]
    assert (stored_beta(), sorted(os.listdir())) == (pytest.approx(3), ["r.nc", "tie.rel"])


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_one_file_that_cannot_be_written_spares_the_other():
    done = command("run", "tie.rel", "-o", "/dev/full", "--report", "r.html")
    assert (done.exit_code, "No space left" in done.stderr, "holds" in done.stdout) == (2, True, True)
    assert "The requirement holds" in Path("r.html").read_text()


@pytest.mark.parametrize(("second", "raised", "_", "status"), STOPS)
def test_what_finished_is_printed_and_stored(second, raised, _, status):
    write_two_analyses(second, raised)
    done = command("run", "two.rel", "--allow-external", "-o", "r.nc")
    assert (done.exit_code, "3.000" in done.stdout, "stopped in analysis second" in done.stderr) == (status, True, True)
    assert (stored_beta("first"), reldsl.open_result("r.nc").attrs["unfinished"]) == (pytest.approx(3), "second")
    done = command("run", "two.rel", "--allow-external", "--json")
    assert (done.exit_code, list(json.loads(done.stdout))) == (status, ["first"])


def test_a_report_names_what_did_not_finish():
    write_two_analyses("form(h)", "ValueError")
    command("run", "two.rel", "--allow-external", "--report", "r.html")
    page = Path("r.html").read_text()
    assert "These analyses did not finish: second." in page
    assert "requirement holds" not in page


def test_ctrl_c_keeps_the_json_of_earlier_files():
    write_two_analyses("form(h)", "KeyboardInterrupt")
    done = command("run", ".", "--allow-external", "--json")
    assert (done.exit_code, list(json.loads(done.stdout))) == (130, ["tie.rel", "two.rel"])


@pytest.mark.parametrize(("second", "raised", "kind", "_"), STOPS)
def test_in_python_the_exception_carries_what_finished(second, raised, kind, _):
    write_two_analyses(second, raised)
    with pytest.raises(kind) as caught:
        reldsl.load("two.rel", allow_external=True).run()
    for error in caught.value, pickle.loads(pickle.dumps(caught.value)):
        assert list(error.finished.children) == ["first"]
        assert error.finished["first"]["beta"].item() == pytest.approx(3)


def test_an_error_before_any_analysis_carries_nothing():
    with pytest.raises(reldsl.AnalysisError) as caught:
        reldsl.loads(TIE).run("h")
    assert caught.value.finished is None


@pytest.mark.parametrize(("method", "status"), [("mvfosm", 3), ("quadratic", 2)])
def test_a_run_with_no_number_replaces_no_file(method, status):
    Path("flat.rel").write_text("random x[3] ~ Normal(0, 1)\nlimit g = 3 - x[1] * x[2] * x[3]")
    files = [Path("r.nc"), Path("r.html")]
    for path in files:
        path.write_text("an earlier result")
    done = command("run", "flat.rel", "--method", method, "-o", "r.nc", "--report", "r.html")
    assert (done.exit_code, done.stderr.count("left as it was")) == (status, 2)
    assert [path.read_text() for path in files] == ["an earlier result"] * 2


def test_a_failed_run_is_stored_where_it_replaces_nothing():
    Path("flat.rel").write_text("random x[2] ~ Normal(0, 1)\nlimit g = 3 - x[1] * x[2]")
    command("run", "flat.rel", "--method", "mvfosm", "-o", "r.nc")
    assert reldsl.open_result("r.nc")["analyze"]["status"].item() == "failed"
