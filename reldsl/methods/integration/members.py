"""The single and pairwise failure probabilities of a gate's members: exact where possible, otherwise sampled."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.estimate import DesignPoint, Estimate
from reldsl.methods.event import Event, Gate, combine, modes_of, parallel
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.form.search import event_points, mode_points
from reldsl.methods.integration.quadratic import exact_quadratic
from reldsl.methods.integration.separable import convolve_member
from reldsl.methods.limit_state import LimitState
from reldsl.methods.options import Options
from reldsl.methods.sampling.mixture import Mixture, Part, around_design_points, defensive, for_products
from reldsl.methods.sampling.tally import Tally, block_size
from reldsl.methods.simulation.engine import FEWEST_HITS, Sampler, sample_with_tally
from reldsl.methods.simulation.survey import rationed
from reldsl.probability.bivariate import BIVARIATE_ERROR, bivariate_tail
from reldsl.probability.multinormal import correlations

_MOST_CONVOLVED = 20
"""With more members, one sample for all of them costs less than a convolution for each."""
_PAIRED_MEMBERS = 6
"""Members whose pairs get design points of their own. The searches grow as the square of this."""
_MOST_CALLS = 5e6
"""Where a run of unstated size gives up. It is below the engine's, since each sample is scored for eight sums."""
_SURE = 3.3
"""Standard errors: a bound errs on its wrong side once in 2,000 runs."""
_UNSEEN_HITS = 7.6
"""The expected count of something that is missed as seldom."""


def exact_joint(problem: LimitState, gate: Gate, rtol: float) -> tuple[Floats, Floats]:
    """Limits (m, m) of the pairs' probabilities, with the members' own on the diagonal; NaN where none is known."""
    count = len(gate.members)
    own = np.full((2, count), np.nan)
    planes = {}
    for row, member in enumerate(gate.members):
        if not isinstance(member, int):
            continue
        if (form := problem.structure.quadratic(member)) is not None and math.isfinite(form.constant):
            own[:, row] = exact_quadratic(problem, member, form)[1:]
            if form.matrix is None and form.linear.any():
                planes[row] = np.append(form.constant, form.linear) / row_norms(form.linear[None])[0]
        elif count <= _MOST_CONVOLVED and (found := convolve_member(problem, member, min(rtol, 0.01))):
            own[:, row] = found.low, found.high

    independent = np.zeros((count, count), dtype=bool)
    if (incidence := problem.structure.incidence()) is not None:
        reads = np.array([incidence[modes_of(member)].any(axis=0) for member in gate.members], dtype=np.float32)
        independent = reads @ reads.T == 0
    settled = (own[1] == 0) | (own[0] == 1)
    limits = np.where(independent | settled | settled[:, None], own[:, :, None] * own[:, None, :], np.nan)
    if len(planes) > 1:
        rows, scaled = np.array(list(planes)), np.array(list(planes.values()))
        i, j = np.triu_indices(len(rows), 1)
        pairs = bivariate_tail(scaled[i, 0], scaled[j, 0], correlations(scaled[:, 1:])[i, j])
        spanned = np.outer([1 - BIVARIATE_ERROR, 1 + BIVARIATE_ERROR], pairs)
        limits[:, rows[i], rows[j]] = limits[:, rows[j], rows[i]] = spanned
    limits[:, np.arange(count), np.arange(count)] = own
    return limits[0], limits[1]


@dataclass(frozen=True)
class MemberSampler:
    """Importance sampling about the design points of a gate, of its members and of the pairs that matter most.

    `unlocated` are the members that have no design point, other than those made of planes, which then cannot fail.
    """

    gate: Gate
    mixture: Mixture
    unlocated: tuple[Event, ...]

    @classmethod
    def of(cls, problem: LimitState, gate: Gate, rng: np.random.Generator) -> MemberSampler:
        """Searches for the design points, and builds the mixture about them."""
        of_members: list[list[DesignPoint]] = [[] for _ in gate.members]
        groups: list[list[DesignPoint]] = []
        with rationed(problem.budget, 0.4):
            of_modes = mode_points(problem, rng)
            search = partial(event_points, problem, of_modes=of_modes, rng=rng)
            of_members = [of_modes[member] if isinstance(member, int) else search(member) for member in gate.members]
            if gate.k > 1:
                groups.append(search(gate))
            if gate.k > 1 and len(gate.members) > 2 and not problem.expensive:
                betas = np.array([points[0].beta if points else 0.0 for points in of_members])
                telling = np.argsort(-betas if gate.is_parallel else betas, kind="stable")[:_PAIRED_MEMBERS]
                pairs = [search(parallel(two)) for two in itertools.combinations([gate.members[i] for i in telling], 2)]
                rarest = max(pairs, key=lambda points: points[0].beta if points else 0.0)
                groups.append(rarest if gate.is_parallel else list(itertools.chain(*pairs)))
        few_in_parallel = gate.is_parallel and len(of_members) <= _PAIRED_MEMBERS
        groups += of_members if few_in_parallel else [list(itertools.chain(*of_members))]

        ahead = [beyond for points in groups if (beyond := [point for point in points if point.beta > 0])]
        parts: list[Part] = []
        for rank, points in enumerate(ahead):
            parts += around_design_points(points).parts(max(len(ahead) - 1, 1) if rank == 0 else 1)
        lacking = any(not points or points[0].beta <= 0 for points in of_members)
        parts += defensive(problem.dimension, [0], 0.5 if lacking else 0.02)
        if lacking:
            parts += defensive(problem.dimension, [4], 0.25)
        pointless = (member for member, points in zip(gate.members, of_members, strict=True) if not points)
        unlocated = tuple(member for member in pointless if not all(map(problem.structure.is_plane, modes_of(member))))
        return cls(gate, Mixture.of(parts), unlocated)

    def rough_joint(self, problem: LimitState, rng: np.random.Generator) -> Floats:
        """(m, m) as `exact_joint`, from a few points."""
        count = int(min(100 if problem.expensive else 4000, problem.budget.remaining / 4))
        joint, size = np.zeros((len(self.gate.members),) * 2), block_size(problem)
        for done in range(0, count, size):
            _, weights, margins = self._draw(problem, rng, min(size, count - done))
            failed = ~(margins > 0)
            joint += (failed.T * weights) @ failed / count
        return joint

    def sums(
        self, problem: LimitState, weights: Sequence[Floats], options: Options, rng: np.random.Generator
    ) -> tuple[Estimate, list[tuple[float, float]]]:
        """The gate's own estimate, and near-certain limits of `sum(w * joint)` for each w (m, m) of `weights`."""
        block = partial(self._score, tuple(map(for_products, weights)))
        sampler = Sampler("bounds", block, fewest=4000, most_calls=_MOST_CALLS)
        estimate, tally = sample_with_tally(problem, sampler, options, rng)
        sums, limits = tally.others or (Tally(),) * (2 * len(weights)), []
        for w, gains, losses in zip(weights, sums[::2], sums[1::2], strict=True):
            gained, lost = _limits(gains, tally, w.max()), _limits(losses, tally, -w.min())
            limits.append((gained[0] - lost[1], gained[1] - lost[0]))
        return estimate, limits

    def _draw(self, problem: LimitState, rng: np.random.Generator, count: int) -> tuple[Floats, Floats, Floats]:
        """Points (N, n), their weights, and the members' margins (N, m)."""
        u = self.mixture.draw(rng, problem.dimension, count)
        if len(self.gate.members) == 1:
            return u.T, self.mixture.importance(u), problem.margin(u.T)[:, None]
        modes = problem.modes(u.T)
        columns = [modes[:, part] if isinstance(part, int) else combine(part, modes) for part in self.gate.members]
        return u.T, self.mixture.importance(u), np.column_stack(columns)

    def _score(self, sums: tuple[Any, ...], problem: LimitState, rng: np.random.Generator, count: int) -> Tally:
        """The gate's tally, which steers the sampling, with the positive and the negative part of each of the sums."""
        u, weights, margins = self._draw(problem, rng, count)
        failed = ~(margins > 0)
        scores = weights * (failed.sum(axis=1) >= self.gate.k)
        undefined = scores * ((margins <= 0).sum(axis=1) < self.gate.k)
        columns = failed.T.astype(float, order="C")
        signed = (weights * np.einsum("ij,ij->j", w @ columns, columns) for w in sums)
        others = tuple(Tally.of(np.maximum(side * part, 0)) for part in signed for side in (1, -1))
        return replace(Tally.at(u, scores, undefined), others=others)


def _limits(tally: Tally, event: Tally, largest_weight: float) -> tuple[float, float]:
    """A sum with too few hits of its own is judged by what a hit of the whole event is worth."""
    if largest_weight <= 0:
        return 0.0, 0.0
    if tally.effective_hits >= FEWEST_HITS:
        factor = math.exp(_SURE * tally.relative_error)
        return tally.mean / factor, tally.mean * factor
    if event.effective_hits < FEWEST_HITS:
        return 0.0, math.inf
    return 0.0, (1 + _SURE) * tally.mean + _UNSEEN_HITS * largest_weight * event.mean / event.effective_hits
