"""Every design method's optimum, true indices and calls, side by side.

python benchmarks/design_methods.py [CASE ...]
"""

import json
import sys
import time
import warnings
from pathlib import Path

import reldsl

CASES = Path(__file__).parents[1] / "tests" / "cases" / "design"
METHODS = ["deterministic", "ria", "pma", "sora", "sla", "rds", "slp", "rssl", "cap", "eod", "auto"]
HEADER = ["case", "method", "objective", "off the true optimum", "least index seen", "least true index", "calls"]


def row(name: str, method: str, true_optimum: float) -> list[str]:
    started = time.process_time()
    try:
        result = reldsl.load(CASES / f"{name}.rel").optimize(method=method)
    except reldsl.AnalysisError as error:
        return [name, method, *["-"] * 5, f"refused: {error}", "-"]
    objective = float(result.objective)
    return [
        name,
        method,
        f"{objective:.5g}",
        f"{(objective - true_optimum) / abs(true_optimum):+.2%}",
        "-" if result.beta.isnull().all() else f"{float(result.beta.min()):.3f}",
        f"{float(result.verified_beta.min()):.3f}",
        f"{int(result.calls - result.verification_calls):,}",
        result.status.item(),
        f"{time.process_time() - started:.1f}",
    ]


def main() -> None:
    warnings.simplefilter("ignore", reldsl.RelWarning)
    expected = json.loads((CASES / "expected.json").read_text(encoding="utf-8"))
    header = [*HEADER, "status", "CPU s"]
    print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
    for name in sys.argv[1:] or expected:
        for method in METHODS:
            print("|", " | ".join(row(name, method, expected[name]["exact"]["objective"])), "|", flush=True)


if __name__ == "__main__":
    main()
