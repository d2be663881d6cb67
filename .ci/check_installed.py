"""Installs reldsl from a built wheel and from a local git URL, and runs it away from the checkout."""

import json
import math
import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
MODEL = 'import "std:materials/steel.rel" as steel\nrandom x ~ Normal(0, 1)\nlimit g = 3 - x\n'


def run(*words, cwd):
    return subprocess.run(list(map(str, words)), cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


def check(source, folder, borrow_dependencies):
    """With `borrow_dependencies` the install is quick; without, it shows that the declared ones are enough."""
    folder.mkdir()
    venv.create(folder / "env", with_pip=False, symlinks=True)
    python, reldsl = folder / "env/bin/python", folder / "env/bin/reldsl"
    flags = ["--no-deps"] if borrow_dependencies else ["--no-compile"]
    run(sys.executable, "-m", "pip", "--python", python, "install", "--quiet", *flags, source, cwd=folder)
    if borrow_dependencies:
        packages = run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))", cwd=folder).strip()
        Path(packages, "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    home = run(python, "-c", "import reldsl; print(reldsl.__file__)", cwd=folder)
    assert Path(home.strip()).resolve().is_relative_to(folder.resolve()), home
    (folder / "model.rel").write_text(MODEL)
    printed = run(reldsl, "run", "model.rel", "--json", "-o", "result.nc", "--report", "report.html", cwd=folder)
    (beta,) = json.loads(printed)["analyze"]["data_vars"]["beta"]["data"]
    assert math.isclose(beta, 3), beta
    assert "cantilever" in run(reldsl, "examples", cwd=folder)


os.environ["PIP_DISABLE_PIP_VERSION_CHECK"] = "1"
with tempfile.TemporaryDirectory() as scratch:
    run(sys.executable, "-m", "build", "--outdir", scratch, CHECKOUT, cwd=scratch)
    check(next(Path(scratch).glob("*.whl")), Path(scratch, "wheel"), borrow_dependencies=False)
    check(f"git+{CHECKOUT.as_uri()}", Path(scratch, "git"), borrow_dependencies=True)
print("reldsl runs when installed from a wheel and from git")
