"""Peak memory of a very long Monte Carlo run against a short one."""

import math

from benchmarks.speed import markdown as md
from benchmarks.speed.cases import FOLDER, is_right
from benchmarks.speed.own_process import measure

METHOD = """\
Monte Carlo on `rp022` with the default threads: the peak resident memory of the whole process, Python and imports \
included. Within a tenth counts as the same."""


def report(bench):
    md.heading("Memory of a long run", METHOD)
    text = (FOLDER / "rp022.rel").read_text(encoding="utf-8")
    few, many = 10**7, bench.size(10**9, 10**8)
    short, long = (measure(bench, text, {"method": "monte_carlo", "samples": count}) for count in (few, many))
    sound = long.ok and is_right("rp022", long.pf, 2 * math.sqrt(long.pf / many))
    md.table(
        ["samples", "time, with imports", "peak memory"],
        [
            [f"{count:,}", md.duration(run.seconds), md.megabytes(run.peak)]
            for count, run in ((few, short), (many, long))
        ],
    )
    md.targets(
        [
            md.at_most(f"peak memory of {many:,} samples", long.peak, 300e6, md.megabytes, sound),
            md.at_most(f"the same against {few:,} samples", long.peak / short.peak, 1.1, md.factor, sound),
        ]
    )
