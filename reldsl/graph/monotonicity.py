"""Proofs that a value only rises, or only falls, with one of its inputs."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from reldsl.arrays import Ints
from reldsl.graph.derivatives import STEP_OPS, gradients
from reldsl.graph.node import Node, apply
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import ordered


def trends(output: Node, wrt: Node, box: Mapping[Hashable, Any]) -> Ints:
    """For each element of the input `wrt`: 1 where `sum(output)` never falls with it over the box, -1 where it
    never rises, and 0 where neither is proved.
    """
    unknown = np.zeros(wrt.rows, dtype=int)
    moving, must_not_vanish = {wrt}, []
    for node in ordered([output]):
        if not moving.isdisjoint(node.args):
            moving.add(node)
            # A slope of one sign proves nothing across a jump or a pole.
            if node.op in STEP_OPS or node.op in ("call", "atan2"):
                return unknown
            if node.op == "tan" or (node.op == "div" and node.args[1] in moving):
                must_not_vanish.append(apply("cos", node.args[0]) if node.op == "tan" else node.args[1])
    (low, high), *divisors = RangeProgram([*gradients(output, [wrt]), *must_not_vanish]).run(box)
    if not all(((least >= 0) | (most <= 0)).all() for least, most in divisors):
        return unknown
    return np.where((low >= 0).all(axis=1), 1, np.where((high <= 0).all(axis=1), -1, 0))
