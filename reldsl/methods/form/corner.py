"""The joint design point: the nearest point at which several modes fail together, sought from many starts at once.

Each step solves  min |v|^2  subject to  g_i(u) + grad g_i . (v - u) <= 0,  and goes from u towards v as far as lowers
the merit |u|^2 / 2 + c sum(max(g_i, 0) / |grad g_i|) most.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.form.hlrf import ESCAPED, LONGEST_STEP, of_rows, row_norms, search_settings
from reldsl.methods.limit_state import LimitState
from reldsl.probability.normal import LARGEST_BETA
from reldsl.probability.polyhedron import nearest_point_multipliers

Corner = tuple[Floats, tuple[int, ...]]
"""A point, and the modes that vanish there."""
_ITERATIONS = 30
"""Modes that never fail together use them all, so more make every such cut set dearer."""
_LENGTHS = 0.5 ** np.arange(16)
"""The shares of a step that the line search tries."""


@np.errstate(all="ignore")
def find_corners(problem: LimitState, modes: Sequence[int], starts: Floats, sign: float = 1.0) -> list[Corner | None]:
    """From each start, the locally nearest point where `sign * g <= 0` for every mode given."""
    which, u, live = np.asarray(modes), np.array(starts, dtype=float), np.arange(len(starts))
    tolerance = search_settings(problem).corner_step
    found: list[Corner | None] = [None] * len(u)
    for left in reversed(range(_ITERATIONS)):
        normals, gaps, scales = _linearised(of_rows(problem, live.repeat(len(which))), which, u, sign)
        offsets = np.maximum(np.vecdot(normals, u[:, None]) + gaps, -10 * LARGEST_BETA)
        weights = np.full(offsets.shape, np.nan)
        is_defined = np.isfinite(offsets + gaps).all(axis=1)
        weights[is_defined] = nearest_point_multipliers(normals[is_defined], offsets[is_defined])
        step = (weights[:, None] @ normals)[:, 0] - u
        length = np.sqrt(np.vecdot(step, step))
        ended = np.flatnonzero(length <= tolerance)
        for row, end, binds in zip(ended.tolist(), (u + step)[ended], (weights[ended] > 0).tolist(), strict=True):
            found[live[row]] = end, tuple(compress(modes, binds)) or (modes[gaps[row].argmax()],)
        if not (going := (length > tolerance).nonzero()[0]).size:
            break
        live, u, step, length = live[going], u[going], step[going], length[going]
        gaps, scales, weights = gaps[going], scales[going], weights[going]

        step *= np.minimum(1, LONGEST_STEP / length)[:, None]
        share = _line_search(of_rows(problem, live), which, u, step, gaps, scales, 2 * weights.max(axis=1) + 1e-3)
        u = u + share[:, None] * step
        going_on = (share > 0) & (np.vecdot(u, u) <= ESCAPED**2)
        # A start that has stalled, or run out of iterations, close to the answer has found it.
        worst = gaps.max(axis=1)
        has_stalled = (share == 0) & (length < 1e-2) & (worst < 100 * tolerance)
        for row in (has_stalled | (going_on & (left == 0) & (worst < 1e-3) & (length < 0.05))).nonzero()[0]:
            found[live[row]] = u[row], tuple(which[weights[row] > 0].tolist())
        live, u = live[going_on], u[going_on]
        if not live.size:
            break
    return found


def _linearised(problem: LimitState, which: Ints, u: Floats, sign: float) -> tuple[Floats, Floats, Floats]:
    """At N points, the k modes' unit normals (N, k, n), their distances, and the factors that make them distances."""
    shape = len(u), len(which)
    values, gradients = problem.mode_gradients(u.repeat(len(which), axis=0), which[None].repeat(len(u), 0).ravel())
    slopes = row_norms(gradients)
    # A flat mode that already fails constrains nothing.
    scales = sign / np.where((slopes == 0) & (sign * values <= 0), 1.0, slopes)
    return (gradients * -scales[:, None]).reshape(*shape, -1), (values * scales).reshape(shape), scales.reshape(shape)


def _line_search(
    problem: LimitState, which: Ints, u: Floats, step: Floats, gaps: Floats, scales: Floats, weight: Floats
) -> Floats:
    """(N,) the share of each step that lowers the merit most; 0 where none does."""
    merit, share = np.vecdot(u, u) / 2 + weight * np.maximum(gaps, 0).sum(axis=1), np.zeros(len(u))
    # A formula tries every length in one block; a solver tries them in turn.
    for lengths in _LENGTHS[:6, None] if problem.expensive else [_LENGTHS]:
        trials = u[:, None] + lengths[:, None] * step[:, None]
        values = of_rows(problem, np.arange(len(u)).repeat(len(lengths))).modes(trials.reshape(-1, u.shape[1]))
        excess = np.maximum(values[:, which].reshape(len(u), len(lengths), -1) * scales[:, None], 0).sum(axis=2)
        merits = np.fmin(np.vecdot(trials, trials) / 2 + weight[:, None] * excess, np.inf)
        share = np.where((share == 0) & (merits.min(axis=1) < merit), lengths[merits.argmin(axis=1)], share)
        if share.all():
            break
    return share
