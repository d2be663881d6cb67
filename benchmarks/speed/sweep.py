"""A long FORM sweep."""

from functools import partial

import numpy as np

import reldsl
from benchmarks.speed import markdown as md
from benchmarks.speed.cases import FOLDER, is_ok

POINTS = 1000
METHOD = f"""\
`cantilever` at {POINTS:,} values of its load `P`, with the default threads and after-check, dataset included. The \
larger systems add limits on shear, rotation and bearing, all strongly correlated with the first two."""
MORE_TARGETS = """
limit shear fails when 1.5 * P / (b * h) > 0.26 [MPa]
limit rotation fails when 6 * P * L^2 / (E * b * h^3) > 0.004
limit bearing fails when P * L / (b * h) > 140 [N/mm]
system both = parallel(deflection, yielding)
system three = series(deflection, yielding, shear)
system all_three = parallel(deflection, yielding, shear)
system nested = series(both, shear)
system vote = at_least(2, deflection, yielding, shear)
system five = series(deflection, yielding, shear, rotation, bearing)
"""
TARGETS = {
    "yielding": "a limit",
    "g": "two limits in series",
    "both": "two limits in parallel",
    "three": "three limits in series",
    "all_three": "three limits in parallel",
    "five": "five limits in series",
    "nested": "a parallel pair in series with a third limit",
    "vote": "any two of three limits",
}


def report(bench):
    md.heading("A FORM sweep", METHOD)
    model, rows = reldsl.loads((FOLDER / "cantilever.rel").read_text(encoding="utf-8") + MORE_TARGETS), []
    for target, kind in TARGETS.items():
        analyze = partial(model.analyze, target, method="form")
        analyze()
        work = partial(analyze, sweep={"P": np.linspace(400, 500, POINTS)})
        runs = sorted((bench.timed(work) for _ in range(bench.size(3, 1))), key=lambda run: run[0])
        seconds, result = runs[len(runs) // 2]
        sound = is_ok(result) and bool((result.beta.diff("P") < 0).all())
        rows.append(md.at_most(kind, seconds, 2, md.duration, sound))
    md.targets(rows)
