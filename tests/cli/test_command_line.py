import json
import os
import pty
import subprocess
import sys

import pytest
from click.testing import CliRunner
from scipy import special

import reldsl
from reldsl.cli.main import app

MODEL = """model "Tie [bold]rod[/bold] \x1b[2J"
const P: kN = 4
random R: kN ~ Normal(10, 2)
limit g = R - P
require beta(g) >= 2.5
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tie.rel").write_text(MODEL, encoding="utf-8")
    return tmp_path


def command(*words):
    return CliRunner().invoke(app, list(words), catch_exceptions=False)


def test_run_prints_the_answer_the_design_point_and_the_verdict():
    done = command("run", "tie.rel")
    words = [line.split() for line in done.stdout.splitlines()]
    assert (done.exit_code, done.stderr) == (0, "")
    assert ["g", "1.350e-03", "1.350e-03", "..", "1.350e-03", "3.000", "quadratic", "proved", "ok"] in [
        row[:9] for row in words
    ]
    assert ["R", "4", "kN", "100.0", "%", "-1.000", "2.500", "10"] in words
    assert ["beta(g)", ">=", "2.5", "holds", "beta", "3.000"] in words
    assert done.stdout.startswith("Tie [bold]rod[/bold] ?[2J\n")


@pytest.mark.parametrize(
    ("words", "status", "complaint"),
    [
        (["--set", "P=6"], 1, ""),
        (["--set", "P=1,5"], 2, "decimal point"),
        (["--set", "Q=1"], 2, "not a const"),
        (["--method", "from"], 2, "did you mean 'form'"),
        (["--option", "rtol=2"], 2, "between 0 and 1"),
        (["--target", "h"], 2, "not a limit"),
        (["-o", "nowhere/result.nc"], 2, "cannot write"),
        (["--report", "tie.rel"], 2, "would replace a model"),
        (["missing.rel"], 2, "no file 'missing.rel'"),
        (["--method", "monte_carlo", "--option", "samples=10"], 1, "warning: g:"),
        (["--method", "inverse_form", "--set", "P=9"], 1, ""),
    ],
)
def test_exit_status_and_complaint(words, status, complaint):
    done = command("run", "tie.rel", *words)
    assert (done.exit_code, complaint in done.stderr) == (status, True)


def test_a_failed_analysis_exits_3(folder):
    (folder / "flat.rel").write_text("random x[2] ~ Normal(0, 1)\nlimit g = 3 - x[1] * x[2]")
    done = command("run", "flat.rel", "--method", "mvfosm")
    assert (done.exit_code, "no slope" in done.stderr) == (3, True)


def test_json_is_strict_and_the_file_holds_the_same():
    done = command("run", "tie.rel", "--json", "--method", "form", "-o", "tie.nc")
    values = json.loads(done.stdout, parse_constant=pytest.fail)["analyze"]["data_vars"]
    assert (values["pf"]["data"], values["pf_low"]["data"]) == ([pytest.approx(special.ndtr(-3))], [None])
    assert reldsl.open_result("tie.nc")["analyze"]["pf"].values.tolist() == values["pf"]["data"]


def test_a_folder_runs_every_model_and_gives_the_gravest_status(folder):
    (folder / "parts.rel").write_text("const k = 2")
    assert command("run", ".").exit_code == 0
    (folder / "weak.rel").write_text(MODEL.replace("= 4", "= 6"))
    done = command("run", ".", "--json")
    assert (done.exit_code, list(json.loads(done.stdout))) == (1, ["tie.rel", "weak.rel"])


def test_a_sweep_does_not_overrule_the_nominal_verdict(folder):
    (folder / "tie.rel").write_text(MODEL + "analysis now = form(g)\nanalysis curve = form(g) over P in [4, 8]")
    done = command("run", "tie.rel")
    assert (done.exit_code, "fails" in done.stdout) == (0, True)


def test_check_reports_every_file(folder):
    (folder / "bad.rel").write_text("limit g = Q\nanalysis a = form(g, sead=1)\nlet y = (")
    done = command("check", "bad.rel", "tie.rel")
    assert (done.exit_code, done.stdout) == (2, "tie.rel: no errors\n")
    assert "bad.rel:1:11: error" in done.stderr
    assert "bad.rel:3:9: error" in done.stderr


def test_check_and_explain_run_no_solver(folder):
    (folder / "trap.py").write_text("open('ran', 'w').close()\ndef solve(x):\n    return x\n")
    (folder / "trap.rel").write_text(
        'random x ~ Normal(0, 1)\nexternal y = solve(x) from python("trap.py")\nlimit g = 3 - y'
    )
    assert command("check", "trap.rel").exit_code == 0
    assert "kriging" in command("explain", "trap.rel").stdout
    assert "--allow-external" in command("run", "trap.rel").stderr
    assert not (folder / "ran").exists()


def test_progress_shows_on_a_terminal_only():
    ours, theirs = pty.openpty()
    words = [sys.executable, "-m", "reldsl", "run", "tie.rel", "--method", "monte_carlo"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(theirs)
        shown = b""
        try:
            while chunk := os.read(ours, 4096):
                shown += chunk
        except OSError:  # the terminal closes with the program
            os.close(ours)
        printed = process.stdout.read()
    assert (b"monte_carlo: pf" in shown, b"\x1b" in printed) == (True, False)


def test_help_loads_no_numerical_library():
    script = "import sys, reldsl.cli.main; print(sorted({'numpy', 'lark', 'xarray'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"
