"""How often a sampling method says ok on each reference case, and how often its 95 % interval then holds the truth.

python benchmarks/sampling_coverage.py --seeds 40 --methods subset line -- rp008 four_branch
"""

import argparse
import json
import warnings
from pathlib import Path
from statistics import median

import reldsl

CASES = Path(__file__).parents[1] / "tests" / "cases" / "reliability"


def holds(result, expected, widen=1.0):
    pf, truth = float(result.pf), expected["pf"]
    low, high = pf - widen * (pf - float(result.pf_low)), pf + widen * (float(result.pf_high) - pf)
    return low - truth * expected["error"] <= truth <= high + truth * expected["error"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="CASE")
    parser.add_argument("--cases", type=Path, default=CASES, help="a folder of .rel files with an expected.json")
    parser.add_argument("--methods", nargs="+", default=["subset", "directional", "line"])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--rtol", type=float, default=0.1)
    parser.add_argument("--max-calls", type=int, default=500_000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", reldsl.RelWarning)
    expected = json.loads((args.cases / "expected.json").read_text(encoding="utf-8"))
    for method in args.methods:
        print(f"{method:20}   ok  held  beyond twice the interval  median calls")
        totals = [0, 0, 0]
        for name in args.names or expected:
            model = reldsl.load(args.cases / f"{name}.rel")
            options = {"method": method, "rtol": args.rtol, "max_calls": args.max_calls}
            runs = [model.analyze("g", seed=seed, **options).sel(target="g") for seed in range(args.seeds)]
            ok = [result for result in runs if result["status"].item() == "ok"]
            held, near = (sum(holds(result, expected[name], widen) for result in ok) for widen in (1, 2))
            totals = [total + count for total, count in zip(totals, (len(ok), held, len(ok) - near), strict=True)]
            calls = median(int(result.calls) for result in runs)
            print(f"{name:20} {len(ok):4} {held:5} {len(ok) - near:26} {calls:13,.0f}", flush=True)
        print(f"{'all':20} {totals[0]:4} {totals[1]:5} {totals[2]:26}\n")


if __name__ == "__main__":
    main()
