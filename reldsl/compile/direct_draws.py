"""Plain Monte Carlo need not pass through normal space: where it can, it draws each variable's own kind directly."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.graph import TAKE, Node, apply
from reldsl.graph.ops.external import TRANSFORM
from reldsl.graph.program import Program
from reldsl.graph.rewrite import Substitution, ordered


class _DirectSampler(NamedTuple):
    """The generator's method, a transform's value from that draw, and the normal value with the same rank."""

    method: str
    value: Callable[..., Node]
    as_normal: Callable[[Floats], Floats]


_NORMAL = _DirectSampler("standard_normal", lambda draw: draw, lambda draw: draw)
# The logarithm of a uniform is a little quicker than an exponential draw with AVX-512, but half again as slow without.
_SAMPLERS = {
    "uniform": _DirectSampler("random", lambda draw, lower, upper: lower + (upper - lower) * draw, special.ndtri),
    "exponential": _DirectSampler("standard_exponential", lambda draw: draw, lambda draw: -special.ndtri_exp(-draw)),
    "gumbel": _DirectSampler(
        "standard_exponential", lambda draw: -apply("log", draw), lambda draw: special.ndtri_exp(-draw)
    ),
}


class DirectDraws:
    """`program` computes the outputs from a block filled by `draw`, in place of u."""

    def __init__(self, output: Node, u: Node) -> None:
        order = ordered([output])
        readers = Counter(arg for node in order for arg in node.args)
        reads = np.zeros(u.rows, dtype=int)
        for node in order:
            if node.op is TAKE and node.args[0] is u:
                np.add.at(reads, node.data, readers[node] + (node is output))
            else:
                reads += node.args.count(u)
        kinds, rewrite = np.full(u.rows, "", dtype=object), Substitution()
        for node in order:
            if node.op is TRANSFORM and node.data.name in _SAMPLERS:
                z = node.args[0]
                rows = np.arange(u.rows) if z is u else z.data if z.op is TAKE and z.args[0] is u else None
                if rows is not None and (reads[rows] == 1).all():
                    kinds[rows] = node.data.name
                    rewrite.new[node] = _SAMPLERS[node.data.name].value(*map(rewrite, node.args))
        self.program, self._dimension = Program([rewrite(output)]), u.rows
        lengths = [(_SAMPLERS.get(kind, _NORMAL), len(list(run))) for kind, run in groupby(kinds)]
        ends = np.cumsum([length for _, length in lengths])
        self._runs = [(sampler, slice(end - length, end)) for (sampler, length), end in zip(lengths, ends, strict=True)]

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """(n, count) each row from its own sampler."""
        block = np.empty((self._dimension, count))
        for sampler, rows in self._runs:
            getattr(rng, sampler.method)(out=block[rows])
        return block

    def as_normal(self, column: Floats) -> Floats:
        return np.concatenate([sampler.as_normal(column[rows]) for sampler, rows in self._runs])
