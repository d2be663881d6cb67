"""Runs the demo in a throw-away environment that has the lowest versions that pyproject.toml declares."""

import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
EXTRAS = {"dask": "distributed", "editor": "reldsl.editor.server"}  # users' extras, and a module that needs each


def run(*words, cwd):
    return subprocess.run(list(map(str, words)), cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


def pinned(requirement):
    """'pint>=0.24.4' as 'pint==0.24.4'."""
    if not re.fullmatch(r"[\w.-]+>=[\d.]+", requirement):
        sys.exit(f"cannot tell the lowest version of '{requirement}'; write it as NAME>=VERSION")
    return requirement.replace(">=", "==")


def lowest_python(project):
    """Old packages have no wheels for a newer Python."""
    version = project["requires-python"].removeprefix(">=")
    is_running = version == f"{sys.version_info.major}.{sys.version_info.minor}"
    return sys.executable if is_running else shutil.which(f"python{version}") or sys.exit(f"python{version} is needed")


project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
extras = [requirement for extra in EXTRAS for requirement in project["optional-dependencies"][extra]]
pins = [pinned(requirement) for requirement in project["dependencies"] + extras]
with tempfile.TemporaryDirectory() as scratch:
    python, reldsl = Path(scratch, "env/bin/python"), Path(scratch, "env/bin/reldsl")
    run(lowest_python(project), "-m", "venv", "--without-pip", "env", cwd=scratch)
    flags = ["--quiet", "--disable-pip-version-check", "--no-compile", "--prefer-binary"]
    run(sys.executable, "-m", "pip", "--python", python, "install", *flags, CHECKOUT, *pins, cwd=scratch)
    demo = CHECKOUT / "models/cantilever.rel"
    # The exit status is 0 only if the demo's requirement holds.
    assert "holds" in run(reldsl, "run", demo, "-o", "result.nc", "--report", "report.html", cwd=scratch)
    assert "<img" in Path(scratch, "report.html").read_text()
    reopen = "assert (reldsl.open_result('result.nc').leaves[0]['status'] == 'ok').all()"
    run(python, "-c", f"import reldsl, {', '.join(EXTRAS.values())}; {reopen}", cwd=scratch)
print("reldsl runs on", ", ".join(pins))
