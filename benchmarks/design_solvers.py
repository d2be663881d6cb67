"""Solver calls and errors of the design methods: on the design cases, on very many limits, and with screening.

python benchmarks/design_solvers.py cases --method auto --seeds 5 youn_choi side_impact
python benchmarks/design_solvers.py limits
python benchmarks/design_solvers.py screening
"""

import argparse
import json
import runpy
import time
import warnings
from pathlib import Path

import reldsl

TESTS = Path(__file__).parents[1] / "tests"
CASES = TESTS / "cases" / "design"
MODELS = runpy.run_path(str(TESTS / "methods" / "rbdo" / "behind_solver.py"))


def measure(label, model, truth=None, **options):
    start = time.process_time()
    result = model.optimize(**options)
    objective, seconds = float(result.objective), time.process_time() - start
    off = "" if truth is None else f" ({objective / truth - 1:+.3%})"
    print(f"{label:34} {objective:.6g}{off}, {int(result.calls)} calls, {result.status.item()}, {seconds:.1f} s CPU")


def cases(args):
    """`auto` against the true optimum, the others against the FORM optimum."""
    expected = json.loads((CASES / "expected.json").read_text(encoding="utf-8"))
    for name in args.names or expected:
        if optimum := expected[name].get("exact" if args.method == "auto" else "form"):
            model = MODELS["behind_solver"]((CASES / f"{name}.rel").read_text(encoding="utf-8"))
            for seed in range(args.seeds):
                measure(name, model, optimum["objective"], method=args.method, seed=seed)


def limits(args):
    for nodes in (10, 1000, 10_000):
        for points in ("each", "shared"):
            measure(f"{nodes} limits, points={points}", MODELS["tapered_beam"](nodes), method="cap", points=points)


def screening(args):
    for links in (10, 30):
        for share in (0, 0.05):
            measure(f"{links} links, screening={share}", MODELS["chain"](links), method="cap", screening=share)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cases, limits, screening)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*", metavar="CASE")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", reldsl.RelWarning)
    parts[arguments.part](arguments)
