"""Plain Monte Carlo on one thread, against OpenTURNS and against the random draws alone."""

from functools import partial
from statistics import median

import numpy as np

from benchmarks.speed import markdown as md
from benchmarks.speed import peer_methods
from benchmarks.speed.cases import half_width_of, is_right, load_case
from benchmarks.speed.measuring import median_ratio
from benchmarks.speed.peer_models import failure_event

BLOCK = 16_384
METHOD = f"""\
`rp014` with {{samples:,}} samples. The three take turns for {{rounds}} rounds, and a ratio is the median of the \
rounds' ratios. "The draws alone" are what NumPy's SFC64 takes to fill reused arrays of {BLOCK:,} \
values with, for each sample, three normals, a uniform, and an exponential whose logarithm makes a Gumbel. They \
include no scaling, margin or counting."""


def draws_alone(samples):
    rng, values = np.random.Generator(np.random.SFC64(0)), np.empty((5, BLOCK))
    for _ in range(samples // BLOCK):
        np.log(rng.standard_exponential(out=values[0]), out=values[0])
        rng.random(out=values[1])
        rng.standard_normal(out=values[2:])


def report(bench):
    samples, rounds = BLOCK * bench.size(128, 64), bench.size(21, 3)
    md.heading("Monte Carlo on one thread", METHOD.format(samples=samples, rounds=rounds))
    ours = partial(load_case("rp014").analyze, "g", method="monte_carlo", samples=samples, workers=1)
    result = ours()
    sound = is_right("rp014", result.pf.item(), half_width_of(result))
    make, block = peer_methods.fastest_setting(
        bench, [partial(peer_methods.monte_carlo, failure_event("rp014"))], samples // 8, repeats=15
    )
    works = {
        "reldsl": ours,
        f"OpenTURNS, blocks of {block:,}": partial(peer_methods.simulate, make, block, samples),
        "the draws alone": partial(draws_alone, samples),
    }
    own, peer, draws = times = bench.rounds(works.values(), rounds)
    md.table(
        ["sampler", "million samples a second"],
        [[name, f"{samples / median(seconds) / 1e6:.1f}"] for name, seconds in zip(works, times, strict=True)],
    )
    md.targets(
        [
            md.at_least("speed against OpenTURNS", median_ratio(peer, own), 3.5, md.factor, sound),
            md.at_most("cost against the draws alone", median_ratio(own, draws), 1.4, md.factor, sound),
        ]
    )
