"""Gives each box a separable stand-in for every mode, and finds how much of its probability they leave in doubt."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.methods.event import Event, combine, complement, cut_sets, modes_of
from reldsl.methods.integration.region_boxes import RegionBoxes, node_sums
from reldsl.methods.limit_state import LimitState
from reldsl.probability.box_convolution import (
    CELLS,
    NODES,
    blended,
    cell_edges,
    cell_shares,
    normal_between,
    probabilities_up_to,
    rounded,
    tilt_towards,
)

_UNTILTED = 0.15
"""The share of a box's draws that follow no stand-in. It bounds the weights where the stand-ins mislead."""
_HUGE = 1e60
"""Margins are cut to this size, so that the fit's sums of squares stay finite."""
_MOST_CUT_SETS = 64
"""Each cut set costs a convolution in every box. With more, the draws are tilted by single modes."""
_MISFIT_DEVIATIONS, _MISFIT_ALLOWANCE = 3, 1.3
"""A stand-in's misfit is at least so many times its scatter, and so many times the worst that was seen. Smaller
values draw too few samples where it is wrong; larger ones halve boxes without need.
"""
_LEVEL_SHARE = 0.1
"""Where more of a box's points repeat a margin, the mode has a level stretch, which a quadratic cannot follow."""


def calls_per_box(problem: LimitState) -> int:
    """The calls that one fit takes: over six for each of a stand-in's 2 n + 1 coefficients."""
    return 12 * problem.dimension + 24


@dataclass(frozen=True)
class _BoxStructure:
    """What the formula tells of B boxes: the separable modes' terms (B, n, CELLS), and proved signs (B, m)."""

    terms: dict[int, Floats]
    safe: Bools
    failed: Bools


class BoxFitter:
    """A stand-in is the mode itself where that is separable, and otherwise a quadratic without cross terms."""

    def __init__(self, problem: LimitState, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        modes = modes_of(problem.event)
        self._exact = {mode: found for mode in modes if (found := problem.structure.separable(mode)) is not None}
        sets = cut_sets(problem.event, max(_MOST_CUT_SETS, len(modes))) or [(mode,) for mode in modes]
        widest = max(map(len, sets))
        self._joint = np.array([np.resize(s, widest) for s in sets if len(s) > 1], dtype=int).reshape(-1, widest)
        self.stand_ins = problem.mode_count + len(self._joint)
        # The event implies the failure of one of these stand-ins.
        self._covers = np.arange(self.stand_ins) >= problem.mode_count
        self._covers[[s[0] for s in sets if len(s) == 1]] = True

    def fit(self, lower: Floats, upper: Floats) -> RegionBoxes:
        """The boxes with these corners (B, n), fitted.

        Half the points cover the box. The rest go where a first fit to those expects failure.
        """
        count, n = lower.shape
        each = calls_per_box(self._problem) // 2
        start, end = lower[:, None], upper[:, None]
        strata = self._rng.permuted(np.broadcast_to(np.arange(each)[:, None], (count, each, n)), axis=1)
        fractions = (strata + self._rng.random(strata.shape)) / each
        u = start + (end - start) * fractions
        u[:, ::3] = normal_between(start, end, fractions[:, ::3])
        margins, known = self._modes(u), self._known(lower, upper)
        first = self._boxes(lower, upper, u, margins, known)
        aimed = first.draw_tilted(self._rng, np.repeat(np.arange(count), each))[0].reshape(u.shape)
        return self._boxes(lower, upper, np.hstack([u, aimed]), np.hstack([margins, self._modes(aimed)]), known)

    def _modes(self, u: Floats) -> Floats:
        return self._problem.modes(u.reshape(-1, u.shape[2])).reshape(*u.shape[:2], -1)

    def _known(self, lower: Floats, upper: Floats) -> _BoxStructure:
        edges, n = cell_edges(lower, upper), lower.shape[1]
        middles, places = np.unique((edges[..., 1:] + edges[..., :-1]) / 2, return_inverse=True)
        terms = {}
        for mode, separable in self._exact.items():
            with np.errstate(all="ignore"):
                values = separable.terms(middles)[np.arange(n)[:, None], places] + separable.constant / n
            terms[mode] = np.clip(np.nan_to_num(values), -_HUGE, _HUGE)
        unknown = np.full((len(lower), self._problem.mode_count), np.nan)
        low, high = self._problem.ranges.of_modes(lower, upper) or (unknown, unknown)
        return _BoxStructure(terms, low > 0, high <= 0)

    def _boxes(self, lower: Floats, upper: Floats, u: Floats, margins: Floats, known: _BoxStructure) -> RegionBoxes:
        count, each, n = u.shape
        event, box = self._problem.event, np.arange(count)
        nodes, limits, sums = _stand_ins((u - lower[:, None]) / (upper - lower)[:, None], margins, known)
        shares = cell_shares(lower, upper)[:, None]
        theta = tilt_towards(nodes, shares, limits[..., 2])
        at_least, likely, at_most = np.moveaxis(probabilities_up_to(nodes, shares, theta, limits), -1, 0)
        most = _upper_bound(event, at_most)
        if len(sets := self._joint):
            joint, joint_limits = blended(nodes[:, sets], shares, theta[:, sets], limits[:, sets, 2])
            joint_theta = tilt_towards(joint, shares, joint_limits)
            together = probabilities_up_to(joint, shares, joint_theta, joint_limits[..., None])[..., 0]
            at_most = np.hstack([at_most, np.minimum(together, at_most[:, sets].min(axis=-1))])
            nodes, theta = np.hstack([nodes, joint]), np.hstack([theta, joint_theta])
        leads = (at_most + 1e-250) * self._covers
        most = np.minimum(most, (at_most * self._covers).sum(axis=1))
        leads /= leads.sum(axis=1, keepdims=True)

        decider = np.abs(likely + combine(event, -likely)[:, None]).argmin(axis=1)
        limit = limits[box, decider, 1]
        fails = ~(combine(event, margins.reshape(count * each, -1)) > 0).reshape(count, each)
        useless = (fails != (sums[box, decider] <= limit[:, None])).sum(axis=1) > fails.sum(axis=1)
        useless |= likely[box, decider] > 1.5 * most
        effects = (leads[..., None] * nodes.max(axis=-1)).sum(axis=1) / NODES
        return RegionBoxes(
            lower,
            upper,
            nodes,
            theta,
            mixture=np.column_stack([(1 - _UNTILTED) * leads, np.full(count, _UNTILTED)]),
            decider=decider,
            limit=np.where(useless, -1, limit),
            failing=np.where(useless, 0.0, likely[box, decider]),
            least=1 - _upper_bound(complement(event), 1 - at_least),
            most=most,
            axis=((upper - lower) * (effects + 0.5 / n)).argmax(axis=1),
        )


def _stand_ins(fractions: Floats, margins: Floats, known: _BoxStructure) -> tuple[Ints, Ints, Ints]:
    """Fits `margins` (B, N, m) at `fractions` (B, N, n) of each side.

    Gives the nodes; the limits (B, m, 3) up to which a mode fails surely, likely and possibly; and the stand-ins'
    values (B, m, N) at the points.
    """
    count, each, n = fractions.shape
    values = np.clip(np.nan_to_num(margins), -_HUGE, _HUGE).transpose(0, 2, 1)
    weights = _weights(values)
    terms = _quadratic_terms(fractions, values, weights)
    for mode, own in known.terms.items():
        terms[:, mode] = own
    nodes, least, step = rounded(terms)
    cells = np.minimum((fractions * CELLS).astype(int), CELLS - 1).reshape(-1, n)
    sums = node_sums(nodes, np.repeat(np.arange(count), each), cells).reshape(count, each, -1).transpose(0, 2, 1)
    below, above = _misfit(values, least[..., None] + step[..., None] * sums, weights)
    levels = np.stack([-below - step, np.zeros_like(step), above + step], axis=-1)
    limits = np.floor(np.clip((levels - least[..., None]) / step[..., None], -1, NODES)).astype(int)
    # Level stretches and undefined points say nothing of how far away failure is.
    blind = np.isnan(margins).any(axis=1) | ((np.diff(np.sort(values)) == 0).mean(axis=-1) > _LEVEL_SHARE)
    limits[blind, 0], limits[blind, 2] = -1, NODES
    limits[known.safe], limits[known.failed] = -1, NODES
    return nodes, limits, sums


def _weights(values: Floats) -> Floats:
    """Only the sign matters, so points count for less the farther their margin is from zero."""
    sizes = np.abs(values)
    typical = np.quantile(sizes, 0.25, axis=-1, keepdims=True) + 1e-200
    return np.asarray((typical / (typical + sizes)) ** 2)


def _quadratic_terms(fractions: Floats, values: Floats, weights: Floats) -> Floats:
    """(B, m, n, CELLS) the weighted least-squares fit to `values` (B, m, N) at `fractions` (B, N, n) of each side."""
    n, x = fractions.shape[2], 2 * fractions - 1
    basis = np.concatenate([np.ones_like(x[..., :1]), x, x**2], axis=-1)[:, None]
    weighted = (basis * weights[..., None]).swapaxes(-1, -2)
    fit = np.linalg.solve(weighted @ basis + 1e-10 * np.eye(2 * n + 1), weighted @ values[..., None])
    middles = (2 * np.arange(CELLS) + 1) / CELLS - 1
    return np.asarray(fit[:, :, :1] / n + fit[:, :, 1 : n + 1] * middles + fit[:, :, n + 1 :] * middles**2)


def _misfit(values: Floats, fitted: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """How far below and above zero a stand-in may be while its mode has the other sign.

    A point counts where the mode is under half the stand-in, which leaves a factor 2 for what was not sampled.
    """
    spread = _MISFIT_DEVIATIONS * np.sqrt((weights * (values - fitted) ** 2).sum(axis=-1) / weights.sum(axis=-1))
    below = _MISFIT_ALLOWANCE * (2 * np.minimum(values, 0) - fitted).max(axis=-1)
    above = _MISFIT_ALLOWANCE * (fitted - 2 * np.maximum(values, 0)).max(axis=-1)
    return np.maximum(below, spread), np.maximum(above, spread)


def _upper_bound(event: Event, probabilities: Floats) -> Floats:
    """(B,) a bound on the event's probability from its modes' (B, m), whatever their dependence."""
    if isinstance(event, int):
        return np.asarray(probabilities[:, event])
    members = np.column_stack([_upper_bound(member, probabilities) for member in event.members])
    # If k members fail, then j of any r - k + j do; Markov's inequality bounds that for the rarest ones.
    sums = np.sort(members, axis=1).cumsum(axis=1)[:, len(event.members) - event.k :]
    return np.asarray(np.minimum((sums / np.arange(1, event.k + 1)).min(axis=1), 1.0))
