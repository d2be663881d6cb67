"""Recognises a margin in which one strength meets all other variables through a single load."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.compile.compiled import Compiled
from reldsl.compile.solver_inputs import is_solver_call
from reldsl.graph import TAKE, Node, element, source
from reldsl.graph.monotonicity import trends
from reldsl.graph.program import Program
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import Substitution, dependents, ordered
from reldsl.probability.normal import LARGEST_BETA

_MOST_CANDIDATES = 40
"""Variables tried as the strength, those nearest the margin's last operation. Each try walks the whole graph."""
_BISECTIONS = 45
"""They place the strength within about 1e-12 standard deviations."""


@dataclass(frozen=True)
class LoadCut:
    """`margin` takes the inputs "load" and "strength", and moves one way (`trend`) with the strength's u."""

    column: int
    load: Program
    margin: Program
    trend: int

    def probability(self, inputs: Mapping[Hashable, Any], loads: Floats) -> Floats:
        """By bisection for the strength at which each load just fails."""
        loads = np.asarray(loads, dtype=float)
        edge, given = np.zeros((1, loads.size)), {**inputs, "load": loads.reshape(1, -1)}
        for halving in range(1, _BISECTIONS + 1):
            margins = self.margin.run({**given, "strength": self.trend * edge})[0]
            edge += np.where(margins <= 0, 1, np.where(margins > 0, -1, np.nan)) * LARGEST_BETA * 0.5**halving
        return np.asarray(special.ndtr(edge).reshape(loads.shape))


def find_load_cut(compiled: Compiled, box: Mapping[Hashable, Any]) -> LoadCut | None:
    """Prefers the latent strength of a failure probability, then a variable whose rise makes the margin safer."""
    if compiled.graph.limits.rows > 1 or compiled.space.dimension < 2:
        return None
    margin, u = element(compiled.graph.limits, 0), compiled.graph.u
    order = ordered([margin])
    scalars = [node for node in order if node.op is TAKE and node.args[0] is u and node.size is None]
    reads = np.bincount(np.concatenate([n.data if n.op is TAKE else np.arange(u.rows) for n in order if u in n.args]))
    found = []
    for z in [node for node in scalars if reads[node.data[0]] == 1][-_MOST_CANDIDATES:]:
        is_latent = compiled.space.labels[z.data[0]].partition("[")[0].endswith(".chance")
        if (cut := _cut(margin, order, z, is_latent, box)) is not None:
            found.append(((is_latent, cut.trend), cut))
    return max(found, key=lambda pair: pair[0])[1] if found else None


def _cut(margin: Node, order: list[Node], z: Node, is_latent: bool, box: Mapping[Hashable, Any]) -> LoadCut | None:
    above = dependents(order, [z])
    loads = {arg for node in above - {z} for arg in node.args if arg.random and arg not in above}
    if len(loads) != 1 or (load := loads.pop()).size is not None or any(map(is_solver_call, above)):
        return None
    # A probability is a steep function of its load; the load itself is what a quadratic can follow.
    while is_latent and len(inner := {arg for arg in load.args if arg.random}) == 1 and next(iter(inner)).size is None:
        load = inner.pop()
    strength = source("strength", random=True)
    given = Substitution({z: strength, load: source("load", random=True)})(margin)
    low, high = RangeProgram([load]).run(box)[0]
    wide = (np.full((1, 1), -np.inf), np.full((1, 1), np.inf))
    trend = int(
        trends(given, strength, {**box, "strength": wide, "load": wide if np.isnan(low).any() else (low, high)})[0]
    )
    return LoadCut(int(z.data[0]), Program([load]), Program([given]), trend) if trend else None
