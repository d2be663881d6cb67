"""Runs CalculiX on plate.inp in the current folder, and prints the tip deflection and first natural frequency."""

import json
import subprocess
import sys
from pathlib import Path


def first_row(report, heading):
    """The numbers in the first table row after a heading."""
    rows = (line.split() for line in report.partition(heading)[2].splitlines()[1:])
    return next([float(word) for word in row] for row in rows if row and row[0].isdigit())


run = subprocess.run(["ccx", "-i", "plate"], capture_output=True, text=True)
# CalculiX can end with status 0 after an error.
if run.returncode or "*ERROR" in run.stdout:
    sys.exit(run.stdout + run.stderr)

report = Path("plate.dat").read_text()
_node, _x, _y, deflection = first_row(report, "displacements")
_mode, _eigenvalue, _radians, hertz, _imaginary = first_row(report, "E I G E N V A L U E   O U T P U T")
print(json.dumps({"tip": abs(deflection), "frequency": hertz}))
