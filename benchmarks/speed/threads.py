"""Plain Monte Carlo on two threads against one."""

from dataclasses import replace
from functools import partial

from benchmarks.speed import markdown as md
from benchmarks.speed.cases import load_case


def report(bench):
    samples, model = bench.size(20_000_000, 2_000_000), load_case("rp014")
    md.heading("Monte Carlo on two threads", f"`rp014` with {samples:,} samples, always by the wall clock.")
    works = [partial(model.analyze, "g", method="monte_carlo", samples=samples, workers=count) for count in (1, 2)]
    identical = works[0]().identical(works[1]())
    one, two = replace(bench, cpu_time=False).medians(works, bench.size(5, 3))
    md.table(
        ["threads", "million samples a second"],
        [[count, f"{samples / seconds / 1e6:.1f}"] for count, seconds in ((1, one), (2, two))],
    )
    md.targets([md.at_least("two threads against one, with identical results", one / two, 1.4, md.factor, identical)])
