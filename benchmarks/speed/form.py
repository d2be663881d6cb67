"""FORM on a loaded small model, against OpenTURNS and Pystra."""

import importlib.metadata
from functools import partial
from statistics import geometric_mean, median

import numpy as np

from benchmarks.speed import markdown as md
from benchmarks.speed import peer_methods
from benchmarks.speed.cases import EXPECTED, is_ok, load_case
from benchmarks.speed.measuring import median_ratio
from benchmarks.speed.peer_models import failure_event

CASES = {
    "rp008": "a sum of 6 lognormals",
    "rp014": "a shaft; normal, uniform, Gumbel",
    "rp022": "a parabola in 2 normals",
    "rp028": "a product of 2 normals",
    "rp031": "a quartic in 2 normals",
    "rp053": "a wave in 2 normals",
    "rp054": "a sum of 20 exponentials",
    "rp075": "a saddle in 2 normals",
    "rp107": "a plane in 10 normals",
}
BRANCHED = {
    "rp025": "two limits in parallel",
    "rp035": "two limits in series",
    "rp055": "the least of 4 margins",
    "rp057": "a nested system of 3 limits",
    "rp060": "a nested system of 7 limits",
    "rp089": "the least of 2 margins",
    "rp110": "the least of 2 kinked margins",
    "four_branch": "four limits in series",
}
BETA_TOLERANCE = 1e-3
CALLS = 9
METHOD = f"""\
Every `rp*` case that has a reference FORM index, on one thread. Both sides analyse one loaded model again and again, \
in turns, and a ratio is the median of the rounds' ratios; one in bold is a case that reldsl loses. reldsl runs with \
`check=False` and builds its dataset; it keeps the compiled formula between calls, but no result. OpenTURNS builds \
its optimiser, runs from the mean and returns its result; shown is the fastest of \
{", ".join(peer_methods.OPTIMISERS)} whose beta is within {BETA_TOLERANCE} of the reference."""
BRANCHED_METHOD = """\
Systems, and margins with branches, are different work on the two sides: reldsl searches every branch, and for a \
system integrates over all of them, where OpenTURNS runs one search on the combined margin. Shown is its fastest \
optimiser that ends as near to the origin as reldsl's design point."""


def is_right_beta(name, beta):
    return abs(beta - EXPECTED[name]["form_beta"]) <= BETA_TOLERANCE


def optimisers_that_reach(name, distance):
    event = failure_event(name)
    works = {optimiser: partial(peer_methods.form, event, optimiser) for optimiser in peer_methods.OPTIMISERS}
    return {
        optimiser: work
        for optimiser, work in works.items()
        if (found := work()) and abs(found.getHasoferReliabilityIndex() - distance) <= BETA_TOLERANCE
    }


def compare(bench, cases, distances):
    """Prints a table, and gives the ratios of the cases where an optimiser reaches the distance."""
    rows, ratios = [], []
    for name, kind in cases.items():
        ours, peers = own_form(name), optimisers_that_reach(name, distances[name])
        if not peers:
            (own,) = bench.rounds([ours], bench.size(21, 3), CALLS)
            rows.append([f"`{name}`", kind, md.duration(median(own)), "", "none reaches it", ""])
            continue
        _, optimiser = min(zip(map(median, bench.rounds(peers.values(), 3, calls=5)), peers, strict=True))
        own, peer = bench.rounds([ours, peers[optimiser]], bench.size(21, 3), CALLS)
        ratios.append(ratio := median_ratio(own, peer))
        shown = md.factor(ratio) if ratio <= 1 else f"**{md.factor(ratio)}**"
        rows.append([f"`{name}`", kind, md.duration(median(own)), md.duration(median(peer)), optimiser, shown])
    md.table(["case", "margin", "reldsl", "OpenTURNS", "its optimiser", "ratio"], rows)
    return ratios


def report(bench):
    md.heading("FORM on a small model", METHOD)
    sound = all(is_ok(result := own_form(name)()) and is_right_beta(name, result.beta.item()) for name in CASES)
    ratios = compare(bench, CASES, {name: EXPECTED[name]["form_beta"] for name in CASES})
    overall = {f"geometric mean of {len(ratios)} cases": geometric_mean(ratios), "the worst case": max(ratios)}
    md.targets(
        [md.at_most(f"time against OpenTURNS, {key}", ratio, 1, md.factor, sound) for key, ratio in overall.items()]
    )
    print(f"\n{beside_pystra(bench)}\n\n{BRANCHED_METHOD}")
    compare(bench, BRANCHED, {name: own_form(name)().distance.item() for name in BRANCHED})


def own_form(name):
    return partial(load_case(name).analyze, "g", method="form", check=False, workers=1)


def beside_pystra(bench):
    try:
        version = importlib.metadata.version("pystra")
    except importlib.metadata.PackageNotFoundError:
        return "Pystra was not measured: it is not installed (Pystra 2 needs Python 3.12 or later)."
    if int(version.partition(".")[0]) < 2:
        return f"Pystra was not measured: version {version} is installed, and the comparison is with Pystra 2."
    import pystra

    model = pystra.StochasticModel()
    for name in ("x1", "x2"):
        model.add_variable(pystra.Normal(name, 0.0, 1.0))
    margin = pystra.LimitState(lambda x1, x2: 2.5 - (x1 + x2) / np.sqrt(2) + 0.1 * (x1 - x2) ** 2)

    def work():
        return pystra.FORM(model, margin).run()

    result = work()
    if not (result.converged and is_right_beta("rp022", np.linalg.norm(result.design_point_x))):
        return f"Pystra {version} did not reach the reference beta of `rp022`."
    own, peer = bench.rounds([own_form("rp022"), work], bench.size(21, 3), CALLS)
    factor = md.factor(median_ratio(peer, own))
    return f"Pystra {version} takes {md.duration(median(peer))} on `rp022`, {factor} reldsl's time."
