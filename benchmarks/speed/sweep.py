"""A long FORM sweep."""

from functools import partial

import numpy as np

from benchmarks.speed import markdown as md
from benchmarks.speed.cases import is_ok, load_case

POINTS = 1000
METHOD = f"`cantilever` at {POINTS:,} values of its load `P`, with the default threads, dataset included."


def report(bench):
    md.heading("A FORM sweep", METHOD)
    model, rows = load_case("cantilever"), []
    for target, kind in (("yielding", "a limit"), ("g", "a series system of two limits")):
        for check, checked in (({}, "with the default check"), ({"check": False}, "`check=False`")):
            analyze = partial(model.analyze, target, method="form", **check)
            analyze()
            work = partial(analyze, sweep={"P": np.linspace(400, 500, POINTS)})
            runs = sorted((bench.timed(work) for _ in range(bench.size(3, 1))), key=lambda run: run[0])
            seconds, result = runs[len(runs) // 2]
            sound = is_ok(result) and bool((result.beta.diff("P") < 0).all())
            rows.append(md.at_most(f"{kind}, {checked}", seconds, 2, md.duration, sound))
    md.targets(rows)
