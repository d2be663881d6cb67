"""The solver calls and the error of a method over seeds, on the solver cases and on harder ones.

python benchmarks/solver_calls.py --seeds 20 shaft ten_bar
"""

import argparse
import json
import runpy
import time
import warnings
from pathlib import Path
from statistics import median

import numpy as np
from scipy.special import ndtr

import reldsl

CASES = Path(__file__).parents[1] / "tests" / "cases"
SOLVERS = runpy.run_path(str(CASES / "solver" / "solvers.py"))


def expected(folder):
    return json.loads((CASES / folder / "expected.json").read_text(encoding="utf-8"))


def damped_oscillator(x):
    mp, ms, kp, ks, zp, zs, intensity = x
    wp, ws = np.sqrt(kp / mp), np.sqrt(ks / ms)
    wa, za = (wp + ws) / 2, (zp + zs) / 2
    coupling = za * zs / (zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + ms / mp * za**2)
    share = (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
    return 3 * ks * np.sqrt(np.pi * intensity / (4 * zs * ws**3) * coupling * share)


def ten_bar_margin(areas):
    tip, stress = SOLVERS["ten_bar"](areas[[0, 0, 2, 1, 1, 3, 3, 2, 4, 4]], 44482)
    return 1 - max(tip / 0.04826, stress[0] / 72e6)


def behind_one_output(variables, function, limit="y"):
    return reldsl.loads(f"random {variables}\nexternal y = solve(x)\nlimit g = {limit}", functions={"solve": function})


def cases():
    """Each case's name, model and true pf."""
    given, formulas = expected("solver"), expected("reliability")
    for name, case in given.items():
        if "pf" in case:
            functions = {case["function"]: SOLVERS[case["function"]]}
            yield name, reldsl.load(CASES / "solver" / f"{name}.rel", functions=functions), case["pf"]
    oscillator = """x[7] ~ LogNormal(mean=[1.5, 0.01, 1, 0.01, 0.05, 0.02, 100],
            cov=[0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1])
        random Fs ~ LogNormal(mean=15, cov=0.1)"""
    for name, *parts in [
        ("damped_oscillator", oscillator, damped_oscillator, "Fs - y"),
        ("quartic", "x[2] ~ Normal(10, 5)", lambda x: x[0] ** 4 + 2 * x[1] ** 4 - 20),
        ("rp028", "x[2] ~ Normal(mean=[78064, 0.0104], std=[11710, 0.00156])", lambda x: x[0] * x[1] - 146.14),
        ("rp054", "x[20] ~ Exponential(rate=1)", lambda x: x.sum() - 8.951),
        ("steep_mode", "x[2] ~ Normal(0, 1)", lambda x: min(5 - x[0], 10 * (3 - x[1]))),
    ]:
        yield name, behind_one_output(*parts), formulas[name]["pf"]
    yield (
        "ten_bar_margin",
        behind_one_output("x[5] ~ Normal(1.6129e-3, 1.6129e-4)", ten_bar_margin),
        given["ten_bar"]["pf"],
    )
    hidden = behind_one_output("x[5] ~ Normal(0, 1)", lambda x: min(3 - x[0], 6.4 - x[1:].sum()))
    yield "hidden_mode", hidden, 1 - ndtr(3) * ndtr(3.2)
    power_law = behind_one_output(
        "x[4] ~ LogNormal(mu_log=0, sigma_log=0.1)", lambda x: np.prod(x ** [1, 2, -1, -1]) - np.exp(-0.5612 * 7**0.5)
    )
    yield "one_in_1e8", power_law, ndtr(-5.612)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="CASE")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--method", default="kriging")
    parser.add_argument("--batch", type=int, help="for kriging")
    args = parser.parse_args()
    warnings.simplefilter("ignore", reldsl.RelWarning)
    options = {"method": args.method} | ({"batch": args.batch} if args.batch else {})
    print("| case | pf | median calls | most calls | worst error | ok | interval holds | CPU s a run |")
    print("| --- " * 8 + "|")
    for name, model, truth in cases():
        if args.names and name not in args.names:
            continue
        start = time.process_time()
        runs = [model.analyze("g", seed=seed, **options).sel(target="g") for seed in range(args.seeds)]
        seconds, calls = (time.process_time() - start) / args.seeds, [int(run.calls) for run in runs]
        worst = max(abs(float(run.pf) / truth - 1) for run in runs)
        ok, held = sum(bool(r.status == "ok") for r in runs), sum(bool(r.pf_low <= truth <= r.pf_high) for r in runs)
        cells = name, f"{truth:.1e}", f"{median(calls):g}", max(calls), f"{worst:.1%}", ok, held, f"{seconds:.1f}"
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
