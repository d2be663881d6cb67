"""Bounds on the probability that at least k of m members fail, from their single and pairwise probabilities.

`joint` (m, m) holds the pairs' probabilities, with the members' own on its diagonal. It only guides the choice of
terms: each bound holds for the true probabilities, and outcome by outcome, however rough `joint` is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Floats


@dataclass(frozen=True)
class LinearBound:
    """`constant + sum(weights * joint)`."""

    weights: Floats
    constant: float = 0.0

    def at(self, joint: Floats) -> float:
        """The bound's value for these single and pairwise probabilities."""
        return self.constant + float((self.weights * joint).sum())


def simple_bounds(k: int, joint: Floats) -> tuple[LinearBound, LinearBound]:
    """From the members' own probabilities: Cornell's bounds for k = 1 and k = m, and their like in between."""
    order = np.argsort(-np.diag(joint), kind="stable")
    p, m = np.diag(joint)[order], len(order)
    # Of the likeliest s members, s - k + 1 at the most fail beyond the first k - 1.
    spare = np.arange(1, m - k + 2)
    best = int(((np.cumsum(p)[k - 1 :] - (k - 1)) / spare).argmax())
    lower = np.zeros(m)
    lower[order[: best + k]] = 1 / spare[best]
    # With the likeliest r members set aside, k - r of the rest must fail.
    aside = int((np.cumsum(p[::-1])[::-1][:k] / (k - np.arange(k))).argmin())
    upper = np.zeros(m)
    upper[order[aside:]] = 1 / (k - aside)
    return LinearBound(np.diag(lower), -(k - 1) / spare[best]), LinearBound(np.diag(upper))


def pairwise_bounds(k: int, joint: Floats) -> tuple[LinearBound, LinearBound]:
    """Ditlevsen's bounds for k = 1. Otherwise from the expected number of pairs that fail."""
    return _ditlevsen(joint) if k == 1 else (_lower_by_pairs(k, joint), _upper_by_pairs(k, joint))


def _ditlevsen(joint: Floats) -> tuple[LinearBound, LinearBound]:
    order = np.argsort(-np.diag(joint), kind="stable")
    lower, upper = np.zeros_like(joint), np.eye(len(joint))
    for rank, member in enumerate(order):
        earlier = order[:rank]
        if joint[member, member] >= joint[member, earlier].sum():
            lower[member, member], lower[member, earlier] = 1, -1
        if rank and joint[member, earlier].any():
            upper[member, earlier[joint[member, earlier].argmax()]] = -1
    return LinearBound(lower), LinearBound(upper)


def _lower_by_pairs(k: int, joint: Floats) -> LinearBound:
    # With S members failed, S (S - k + 1) is positive only from k on, and greatest at m.
    m = len(joint)
    by_count = LinearBound((np.ones((m, m)) - (k - 1) * np.eye(m)) / (m * (m - k + 1)))
    if k > 2:
        return by_count
    likeliest = _one_pair(m, int((np.triu(joint + 1e-320, 1)).argmax()))
    return max(by_count, likeliest, key=lambda bound: bound.at(joint))


def _upper_by_pairs(k: int, joint: Floats) -> LinearBound:
    m = len(joint)
    if k == m:
        return _one_pair(m, int(np.where(np.tri(m, dtype=bool), np.inf, joint).argmin()))
    order = np.argsort(-np.diag(joint), kind="stable")
    from_rank = np.cumsum(np.triu(joint[np.ix_(order, order)], 1).sum(axis=1)[::-1])[::-1]
    aside = min(range(k - 1), key=lambda rank: from_rank[rank] / math.comb(k - rank, 2))
    kept = np.isin(np.arange(m), order[aside:])
    return LinearBound(np.triu(np.outer(kept, kept), 1) / math.comb(k - aside, 2))


def _one_pair(m: int, flat_index: int) -> LinearBound:
    weights = np.zeros((m, m))
    weights.flat[flat_index] = 1
    return LinearBound(weights)
