"""From the rows of an approximation to the targets' indices, and so to the constraints of one cycle.

A system is constrained once, by its own index (Adduri 2006). For a gate that fails with k members of indices b_i, the
optimiser sees the smooth k-th least index t, which solves

    sum_i expit(rate (t - b_i)) = k - 1/2

A `Correction` mends that stand-in in value and slope at the design of each cycle.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.event import CERTAIN, Event, at_least, combine, modes_of, series
from reldsl.methods.form.planes import event_probability
from reldsl.methods.rbdo.approximation import ConstraintApproximation
from reldsl.methods.rbdo.nlp import Rows
from reldsl.methods.rbdo.problem import DesignProblem
from reldsl.methods.rbdo.working_set import WorkingSet, is_redundant, is_series_of_modes
from reldsl.probability.normal import LARGEST_BETA

_USUAL_INDEX = 3.0
"""The radius at which a target with no requirement is first looked at."""
_DEEP = 2.0
"""A shortfall of the index from which a design counts as deep within failure."""
_SERIES_SHARPNESS, _PARALLEL_SHARPNESS = 1.4, 1.0
"""The rates. For a series it is times the required index, about as fast as probabilities fall with the index. Larger
rates make the constraint kink; smaller ones leave more to the correction.
"""
_RADIUS_PASSES = 6
"""Radii and indices depend on each other. What these passes leave unsettled, the next cycle takes up."""
_RADII, _LEADS, _READ_INDICES = (-6, 30), (-8, 2), (-4, 12)
"""Ranges for a row's radius, its lead over its target's index, and an index that the objective reads. Far from the
optimum these are extrapolations, which would send the searches to where formulas overflow.
"""
_INDEX_STEP = 0.02
"""For differences of the multinormal integral, and long enough to stand out from its error."""
_MOST_DIFFERENCED = 12
"""Each such row costs two integrals. With more, the stand-in's own slopes are kept."""
_SURELY, _WEAKER = 3.0, 0.5
"""A row fails whenever another does if, at the other's design point, it has failed by this many of its remaining
standard deviations, and by this much more.
"""
_AS_ITS_WEAKEST = 0.02
"""A system's index may exceed that of a row which fails it alone by this much, for the error of its analysis."""


class TargetIndex(NamedTuple):
    """A target's index at a design, and its slopes (p,) where they were computed."""

    beta: float
    slopes: Floats | None = None


class Indices:
    """The targets' indices as a method sees them. `events` holds, over the rows, those whose rows count together."""

    def __init__(self, problem: DesignProblem, approximation: ConstraintApproximation) -> None:
        self.problem, self.approximation, self._working_set = problem, approximation, WorkingSet(problem)
        count, size = len(problem.targets), len(problem.start)
        self.offsets: Floats = np.zeros(count)
        self._tilts: Floats = np.zeros((count, size))
        self._corrected_at: Floats = np.zeros((count, size))
        self.events: dict[int, Event] = {}
        self._deciding: Ints = np.zeros(0, dtype=int)
        self._wanted = np.where(np.isfinite(problem.required), problem.required, _USUAL_INDEX)

    def refresh(self, design: Floats, correction: Correction) -> None:
        """Starts a cycle at a design: takes in new modes, updates the rows' points, and applies the correction."""
        owners, modes = self._working_set.joining(design, self.approximation, self._wanted - self.offsets)
        self.approximation.add(owners, modes, (self._wanted - self.offsets)[owners])
        self.approximation.search(design)
        before, self.events = self.events, self._row_events()
        # A correction to several rows says nothing of the one that is left.
        lone = [owner for owner in before if owner not in self.events]
        self.offsets[lone] = self._tilts[lone] = 0.0
        self._settle_radii(design, {})
        if analysed := correction(self, design):
            self._settle_radii(design, analysed)
        self._deciding = self._deciding_rows(design)

    def _deciding_rows(self, design: Floats) -> Ints:
        """The rows of redundant systems whose failure brings that of enough weaker ones to fail the system.

        Each must have the required index itself. Under a common load the system's index is the least of theirs, and
        without their own constraints the design would swing about that kink.
        """
        redundant = [owner for owner, event in self.events.items() if is_redundant(event)]
        if not redundant or self.problem.expensive or not self.problem.limits.dimension:
            return np.zeros(0, dtype=int)
        (indices, slopes), alphas, deciding = self.approximation.at(design), self.approximation.alphas, []
        betas = self._plain(indices, slopes)[0] + self._corrections(design)
        for owner in (owner for owner in redundant if betas[owner] > self._wanted[owner] - 1):
            rows = np.array(modes_of(self.events[owner]))
            cosines = np.clip(alphas[rows] @ alphas.T, -1, 1)
            margins = indices - self._wanted[owner] * cosines + _SURELY * np.sqrt(1 - cosines**2) + _WEAKER
            margins[np.arange(len(rows)), rows] = -1.0
            rows = rows[combine(self.events[owner], margins) <= 0]
            if rows.size and betas[owner] < indices[rows].min() + _AS_ITS_WEAKEST:
                deciding += rows.tolist()
        return np.array(deciding, dtype=int)

    def _row_events(self) -> dict[int, Event]:
        approximation = self.approximation
        events: dict[int, Event] = dict.fromkeys(self._working_set.certain, CERTAIN)
        for owner in np.flatnonzero(np.bincount(approximation.owners) > 1).tolist():
            target = self.problem.targets[owner]
            if target.is_system or approximation.adds_probabilities or not is_series_of_modes(target.event):
                rows: dict[int, list[int]] = {}
                for row in np.flatnonzero(approximation.owners == owner).tolist():
                    rows.setdefault(int(approximation.modes[row]), []).append(row)
                events[owner] = _over_rows(target.event, rows)
        return events

    def _settle_radii(self, design: Floats, analysed: Mapping[int, TargetIndex]) -> None:
        """Gives each row the index that it would have if its target just held, or as it is where it is optimised."""
        approximation, owners, reads = self.approximation, self.approximation.owners, self.problem.objective.reads
        for passes_left in reversed(range(_RADIUS_PASSES)):
            rows = approximation.at(design)
            betas, slopes = self._plain(*rows)
            for owner, index in analysed.items():
                self.offsets[owner], self._corrected_at[owner] = index.beta - betas[owner], design
                # Good news from deep within failure says nothing of how things stand where the target holds.
                if self.offsets[owner] > _DEEP and index.beta < self._wanted[owner] - _DEEP:
                    self.offsets[owner] = self._tilts[owner] = 0.0
                elif index.slopes is not None:
                    self._tilts[owner] = index.slopes - slopes[owner]
            levels = self.problem.required - self._corrections(design)
            levels[reads] = np.fmax(levels[reads], np.clip(betas[reads], *_READ_INDICES))
            levels = np.where(np.isfinite(levels), levels, _USUAL_INDEX)
            with np.errstate(invalid="ignore"):
                leads = np.nan_to_num(np.clip(rows[0] - betas[owners], *_LEADS))
            radii = np.clip(levels[owners] + leads * np.isin(owners, list(self.events)), *_RADII)
            change = np.abs(radii - approximation.radii).max(initial=0.0)
            if not (approximation.follows_radii and passes_left and change > self.problem.tolerances.radius):
                return
            approximation.radii = radii
            approximation.move(design)

    def _corrections(self, design: Floats) -> Floats:
        return np.asarray(self.offsets + np.einsum("ij,ij->i", self._tilts, design - self._corrected_at))

    def _plain(self, indices: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """The targets' indices and slopes before their corrections."""
        betas, own = self._working_set.guesses.copy(), np.zeros_like(self._tilts)
        # The weakest row of each target is written last.
        order = np.argsort(-indices, kind="stable")
        betas[self.approximation.owners[order]], own[self.approximation.owners[order]] = indices[order], slopes[order]
        for owner in self.events:
            betas[owner], weights = self.joined(owner, indices)
            own[owner] = weights[weights > 0] @ slopes[weights > 0]
        return betas, own

    def joined(self, owner: int, indices: Floats) -> tuple[float, Floats]:
        """The smooth index of a target in `events` from the rows' indices (k,), and its derivatives (k,) by them."""
        return _soft_index(self.events[owner], indices, _SERIES_SHARPNESS * max(self._wanted[owner], 1.0))

    def at(self, design: Floats) -> tuple[Floats, Floats]:
        """The targets' indices (r,) and slopes (r, p)."""
        betas, slopes = self._plain(*self.approximation.at(design))
        return betas + self._corrections(design), slopes + self._tilts

    def reported(self, design: Floats) -> Floats:
        """(r,) the targets' indices as the result shows them; NaN if `max_calls` leaves no calls for that."""
        try:
            betas, of_rows = self.at(design)[0], self.approximation.reported(design)
        except CallsExhausted:
            return self.problem.unknown_betas
        singly = self._plain(of_rows, np.zeros((len(of_rows), len(design))))[0] + self._corrections(design)
        singly[list(self.events)] = betas[list(self.events)]
        # An index too large for any probability to hold is a mere extrapolation.
        return np.where(np.abs(singly) >= LARGEST_BETA, np.copysign(np.inf, singly), singly)

    def rows(self, design: Floats) -> Rows:
        """The optimiser's constraints at a design: one for each target in `events`, and one for each other row."""
        indices, slopes = self.approximation.at(design)
        (betas, own), corrections = self._plain(indices, slopes), self._corrections(design)
        joined = np.array(list(self.events), dtype=int)
        single = ~np.isin(self.approximation.owners, joined)
        owners = np.append(self.approximation.owners[single], joined)
        slack = np.append(indices[single], betas[joined]) + (corrections - self.problem.required)[owners]
        tilted = np.vstack([slopes[single], own[joined]]) + self._tilts[owners]
        if (rows := self._deciding).size:
            owners, tilted = np.append(owners, self.approximation.owners[rows]), np.vstack([tilted, slopes[rows]])
            slack = np.append(slack, indices[rows] - self.problem.required[self.approximation.owners[rows]])
        kept, reads = np.isfinite(self.problem.required[owners]), self.problem.objective.reads
        read = np.clip((betas + corrections)[reads], -1e6, 1e6)
        return Rows(slack[kept], tilted[kept], owners[kept], read, (own + self._tilts)[reads])


Correction = Callable[[Indices, Floats], Mapping[int, TargetIndex]]
"""From the indices at a design, better ones for some targets, by their numbers."""


def by_planes(indices: Indices, design: Floats) -> dict[int, TargetIndex]:
    """The index of each system, by its number, from the multinormal integral over the planes of its rows."""
    if not (indices.events and indices.problem.limits.dimension):
        return {}
    (betas, slopes), alphas, analysed = indices.approximation.at(design), indices.approximation.alphas, {}

    def integral(event: Event, at: Floats) -> float:
        return event_probability(event, alphas, at, np.random.default_rng(0)).index

    for owner, event in indices.events.items() if np.isfinite(betas).all() else ():
        if not abs(beta := integral(event, betas)) < LARGEST_BETA / 2:
            continue
        weights = indices.joined(owner, betas)[1]
        weighty = np.flatnonzero(weights > 1e-4)
        if len(weighty) > _MOST_DIFFERENCED:
            analysed[owner] = TargetIndex(beta)
            continue
        for row in weighty.tolist():
            step = _INDEX_STEP * np.eye(1, len(betas), row)[0]
            weights[row] = (integral(event, betas + step) - integral(event, betas - step)) / (2 * _INDEX_STEP)
        analysed[owner] = TargetIndex(beta, weights @ slopes if np.isfinite(weights).all() else None)
    return analysed


def _over_rows(event: Event, rows: Mapping[int, list[int]]) -> Event:
    """A mode with no row is one of very many in series, and too safe to matter."""
    if isinstance(event, int):
        return series(rows.get(event, ()))
    return at_least(event.k, [_over_rows(member, rows) for member in event.members])


def _soft_index(event: Event, indices: Floats, sharpness: float) -> tuple[float, Floats]:
    """A smooth k-th least of the members' indices, and its derivatives by the rows."""
    from scipy.optimize import brentq

    weights = np.zeros(len(indices))
    if isinstance(event, int):
        weights[event] = 1.0
        return float(indices[event]), weights
    if not event.members:
        return LARGEST_BETA if event.k else -LARGEST_BETA, weights
    inner = [_soft_index(gate, indices, sharpness) for gate in event.gates]
    values = np.clip(np.append(indices[event.leaves], [value for value, _ in inner]), -1e9, 1e9)
    if np.isnan(values).any():
        return np.nan, weights
    rate = _PARALLEL_SHARPNESS if event.is_parallel else sharpness
    middle, reach = np.sort(values)[event.k - 1], (2 + np.log(len(values))) / rate
    gaps = values - middle
    level = brentq(lambda t: special.expit(rate * (t - gaps)).sum() - event.k + 0.5, -reach, reach, xtol=1e-14)
    shares = special.expit(rate * (level - gaps)) * special.expit(rate * (gaps - level))
    shares /= shares.sum()
    weights[event.leaves] = shares[: len(event.leaves)]
    for share, (_, own) in zip(shares[len(event.leaves) :], inner, strict=True):
        weights += share * own
    return float(middle + level), weights
