"""Counts wrong `ok`s on generated models in which failure hides behind a pole, a jump, a kink or a peak.

    python -m benchmarks.hidden_failure {analyze,bounds,optimize} FIRST_SEED COUNT [--rtol R] [--show]

Each model fails when `load + feature(state) > d`. The load and the state are each a function of up to 12 variables
with a known distribution, so the reference is a quadrature over the state. The feature sits far in a tail of the
state, where no slope leads to it.
"""

import argparse
import time
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

import reldsl


class Largest:
    """The largest of n standard normal variables."""

    def __init__(self, n):
        self.n = n

    def sf(self, x):
        return -np.expm1(self.n * special.log_ndtr(x))

    def ppf(self, p):
        return special.ndtri_exp(np.log(p) / self.n)

    def isf(self, p):
        return -special.ndtri(-np.expm1(np.log1p(-p) / self.n))


# The variables' distribution, their combination, and its distribution. The compiler can reduce only the first three.
COMBINATIONS = [
    ("Normal(0, 1)", "sum({x})", lambda n: stats.norm(0, n**0.5)),
    ("LogNormal(mu_log=0, sigma_log=0.1)", "prod({x})", lambda n: stats.lognorm(0.1 * n**0.5)),
    ("Gamma(shape=3, scale=1)", "sum({x})", lambda n: stats.gamma(3 * n)),
    ("Normal(2, 1)", "sum({x}^2)", lambda n: stats.ncx2(n, 4 * n)),
    ("Normal(0, 1)", "max({x})", Largest),
    ("Normal(0, 1)", "sqrt(sum({x}^2))", stats.chi),
]
# In z, the distance beyond the feature's place, and its width w. Each is next to nothing at z = -3.
FEATURES = [
    ("-{w} / z", lambda z, w: -w / z),
    ("{w} / z^2", lambda z, w: w / z**2),
    ("4 * {w} / sqrt(z^2 + {w}^2)", lambda z, w: 4 * w / np.sqrt(z**2 + w**2)),
    ("5 * {w} / (abs(z) + {w})", lambda z, w: 5 * w / (abs(z) + w)),
    ("5 * exp(-(z / {w})^2)", lambda z, w: 5 * np.exp(-((z / w) ** 2))),
    ("(if abs(z) < {w} then 4 else 0)", lambda z, w: np.where(abs(z) < w, 4, 0)),
    ("sum([max(z, 0) / {w}, max(z - 1, 0)])", lambda z, w: np.maximum(z, 0) / w + np.maximum(z - 1, 0)),
    ("sum([if z > 0 then 3 else 0, if z > {w} then -2 else 0])", lambda z, w: 3.0 * (z > 0) - 2.0 * (z > w)),
    ("-0.5 * log(tanh(abs(z) / {w}))", lambda z, w: -0.5 * np.log(np.tanh(abs(z) / w))),
]
SCORES = np.linspace(-8.2, 8.2, 3281)
NEAR = np.geomspace(1e-9, 1, 1500)
SHIFT = 0.5


def quantile(law, score):
    return np.where(score < 0, law.ppf(special.ndtr(-abs(score))), law.isf(special.ndtr(-abs(score))))


@dataclass
class Combination:
    """Declarations, and the value in units of its scatter about its median."""

    law: object
    declaration: str
    text: str
    median: float
    scatter: float

    @classmethod
    def drawn(cls, name, rng):
        distribution, formula, law_of = COMBINATIONS[rng.integers(len(COMBINATIONS))]
        law = law_of(size := int(rng.choice([3, 5, 8, 12])))
        low, median, high = quantile(law, np.array([-1.0, 0, 1])).round(3).tolist()
        scatter = round((high - low) / 2, 3)
        text = f"({formula.format(x=name)} - {median}) / {scatter}"
        return cls(law, f"random {name}[{size}] ~ {distribution}", text, median, scatter)

    def at(self, score):
        return (quantile(self.law, np.asarray(score, dtype=float)) - self.median) / self.scatter

    def exceeds(self, value):
        return self.law.sf(self.median + self.scatter * value)


class Case:
    """One model, with its failure probability as a function of the level d and a shift of the feature."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.load, self.state = Combination.drawn("q", rng), Combination.drawn("x", rng)
        self.feature_text, self.feature = FEATURES[rng.integers(len(FEATURES))]
        self.width, self.side = float(f"{10 ** rng.uniform(-3, -1):.2g}"), int(rng.choice([-1, 1]))
        self.target = float(f"{10 ** rng.uniform(-9, -5):.2g}")
        score = -special.ndtri(min(self.target * 10 ** rng.uniform(1, 4), 1e-3))
        self.place = round(float(self.state.at(self.side * score)), 3)
        self.states = self.state.at(SCORES)
        self.level = round(float(self.load.at(-special.ndtri(self.target))), 3)

    def pf(self, level, shift=0.0):
        """By the midpoint rule, on cells that close in on the feature and on its edges."""
        place = self.place + shift
        marks = place + self.width * np.array([-1, 0, 1])
        edges = np.unique(np.concatenate([self.states, np.add.outer(marks, np.append(-NEAR, NEAR)).ravel()]))
        edges = edges[(edges >= self.states[0]) & (edges <= self.states[-1])]
        scores = np.interp(edges, self.states, SCORES)
        masses = np.where(scores[1:] < 0, np.diff(special.ndtr(scores)), -np.diff(special.ndtr(-scores)))
        with np.errstate(all="ignore"):
            feature = self.feature(self.side * ((edges[1:] + edges[:-1]) / 2 - place), self.width)
        loads = self.load.at(SCORES[::8])
        load_scores = np.interp(level - feature, loads, SCORES[::8])
        return float(masses @ special.ndtr(-load_scores))

    def text(self, kind):
        level = f"design d in [{self.level - 1:.3f}, 1000]" if kind == "optimize" else f"const d = {self.level}"
        lines = [
            level,
            f"interval k in [{-SHIFT}, {SHIFT}]" if kind == "bounds" else "const k = 0",
            self.load.declaration,
            self.state.declaration,
            f"let z = {self.side} * ({self.state.text} - ({self.place}) - k)",
            f"limit g fails when {self.load.text} + {self.feature_text.format(w=self.width)} > d",
        ]
        return "\n".join(lines + (["minimize d", f"require pf(g) <= {10 * self.target:.2g}"] * (kind == "optimize")))

    def judge(self, kind, rtol):
        """The outcome (right, wrong or doubt), the basis, and the figures in words."""
        model = reldsl.loads(self.text(kind))
        result = model.optimize(rtol=rtol, workers=1) if kind == "optimize" else model.analyze(rtol=rtol, workers=1)
        statuses, basis = set(np.ravel(result.status.values)), "/".join(sorted(set(np.ravel(result.basis.values))))
        if kind == "optimize":
            is_right, figures = self._judge_optimum(result, statuses, rtol)
        else:
            shifts = np.linspace(-SHIFT, SHIFT, 41) if kind == "bounds" else [0.0]
            values = [self.pf(self.level, shift) for shift in shifts]
            true, found = np.array([min(values), max(values)]), np.ravel(result.pf.values)
            # Four standard errors, and 1 % for the reference.
            room = np.ravel((result.pf_high - result.pf_low).values) * 1.02 + 0.01 * true
            is_right, figures = bool((abs(found - true) <= room).all()), f"{found} for {true}"
        return "doubt" if statuses - {"ok", "infeasible"} else "right" if is_right else "wrong", basis, figures

    def _judge_optimum(self, result, statuses, rtol):
        """An optimum is right if its true pf meets the bound, and is no further under it than the tolerance allows."""
        wanted, found, least = float(f"{10 * self.target:.2g}"), result.objective.item(), self.level - 1
        if self.pf(1000) > wanted or "infeasible" in statuses:
            return "infeasible" in statuses and self.pf(1000) > wanted * (1 - 4 * rtol), f"{statuses} at {found:.4g}"
        best = optimize.brentq(lambda d: np.log(self.pf(d) / wanted), least, 1000) if self.pf(least) > wanted else least
        ratio = self.pf(found) / wanted if np.isfinite(found) else np.nan
        is_cheapest = ratio >= 0.99 - 4 * rtol or found <= best + 0.005 * abs(best)
        return ratio <= 1.01 + 4 * rtol and is_cheapest, f"{found:.4g} for {best:.4g}, pf {ratio:.3g} of its bound"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=["analyze", "bounds", "optimize"])
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--rtol", type=float, default=0.01)
    parser.add_argument("--show", action="store_true", help="print each model")
    given, outcomes, bases, seconds = parser.parse_args(), Counter(), Counter(), []
    warnings.simplefilter("ignore", reldsl.RelWarning)
    for seed in range(given.first, given.first + given.count):
        case, start = Case(seed), time.process_time()
        outcome, basis, figures = case.judge(given.kind, given.rtol)
        seconds.append(time.process_time() - start)
        outcomes[outcome] += 1
        bases[basis] += 1
        if given.show:
            print(case.text(given.kind))
        if outcome != "right" or given.show or seconds[-1] > 5:
            print(f"{seed}: {outcome}, {basis}, {figures}, {seconds[-1]:.1f} s", flush=True)
    print(dict(outcomes), dict(bases), f"median {np.median(seconds):.2f} s, slowest {max(seconds):.1f} s")


if __name__ == "__main__":
    main()
