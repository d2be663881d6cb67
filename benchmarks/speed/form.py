"""FORM on a loaded small model, against OpenTURNS and Pystra."""

import importlib.metadata
from functools import partial

import numpy as np

from benchmarks.speed import markdown as md
from benchmarks.speed import peer_methods
from benchmarks.speed.cases import EXPECTED, is_ok, load_case
from benchmarks.speed.peer_models import failure_event

CASES = {"rp022": "2 normals", "rp107": "10 normals", "rp008": "6 lognormals", "rp014": "normal, uniform, Gumbel"}
BETA_TOLERANCE = 1e-3
METHOD = f"""\
The median of repeated analyses of one loaded model, on one thread. reldsl runs with `check=False` and builds its \
dataset. OpenTURNS builds its optimiser, runs from the mean and returns its result; shown is the fastest of \
{", ".join(peer_methods.OPTIMISERS)} whose beta is within {BETA_TOLERANCE} of the reference."""


def is_right_beta(name, beta):
    return abs(beta - EXPECTED[name]["form_beta"]) <= BETA_TOLERANCE


def right_optimisers(name):
    event = failure_event(name)
    works = {optimiser: partial(peer_methods.form, event, optimiser) for optimiser in peer_methods.OPTIMISERS}
    return {
        optimiser: work
        for optimiser, work in works.items()
        if (found := work()) and is_right_beta(name, found.getHasoferReliabilityIndex())
    }


def report(bench):
    md.heading("FORM on a small model", METHOD)
    repeats, rows, verdicts, own_times = bench.size(101, 21), [], [], {}
    for name, laws in CASES.items():
        ours = partial(load_case(name).analyze, "g", method="form", check=False, workers=1)
        result = ours()
        # Not in turns: a slow optimiser between two calls would empty the caches of a fast one.
        peer, optimiser = min((bench.medians([work], repeats)[0], key) for key, work in right_optimisers(name).items())
        own = own_times[name] = bench.medians([ours], repeats)[0]
        rows.append([f"`{name}`", laws, md.duration(own), md.duration(peer), optimiser])
        sound = is_ok(result) and is_right_beta(name, result.beta.item())
        verdicts.append(md.at_most(f"time against OpenTURNS, `{name}`", own / peer, 1, md.factor, sound))
    md.table(["case", "variables", "reldsl", "OpenTURNS", "its optimiser"], rows)
    md.targets(verdicts)
    print(f"\n{beside_pystra(bench, own_times['rp022'], repeats)}")


def beside_pystra(bench, own, repeats):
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
    seconds = bench.medians([work], repeats)[0]
    return f"Pystra {version} takes {md.duration(seconds)} on `rp022`, {md.factor(seconds / own)} reldsl's time."
