"""Chooses the modes that a method follows: all of them, or of very many, those that come near to failing."""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.event import CERTAIN, Event
from reldsl.methods.rbdo.approximation import ConstraintApproximation
from reldsl.methods.rbdo.problem import DesignProblem

ACTIVE = 0.5
"""A mode is active if its index is less than this above its target: one step may well make it bind."""
_FEW = 150
"""Up to this many modes, following all costs less than the cycles that choosing would add."""
_JOINING = 24
"""Modes that join in one cycle. Fewer take more cycles, and more slow each one down."""
_STEP = 1e-3
"""In u, for differences that only rank the modes."""
_ALIGNED = 0.995
"""The cosine from which a followed point lies where a mode's own would, so that its margin there can be trusted."""


def is_series_of_modes(event: Event) -> bool:
    """Whether the event fails as soon as any one of its modes does."""
    return isinstance(event, int) or (event.k <= 1 and not event.gates)


def is_redundant(event: Event) -> bool:
    """Whether some part of the event fails only when several members do."""
    return not isinstance(event, int) and (event.k > 1 or any(map(is_redundant, event.gates)))


class WorkingSet:
    """`guesses` (r,) are first-order indices of the targets, from their modes that are not followed."""

    def __init__(self, problem: DesignProblem) -> None:
        self._problem, targets = problem, problem.targets
        self._owners, self._modes = problem.target_modes()
        optional = np.array([is_series_of_modes(target.event) for target in targets]) & (len(self._modes) > _FEW)
        optional[problem.objective.reads] = False
        self._optional, self._followed = optional[self._owners], np.zeros(len(self._modes), dtype=bool)
        self.certain = [owner for owner, target in enumerate(targets) if target.event == CERTAIN]
        self.guesses: Floats = np.full(len(targets), np.inf)

    def joining(self, design: Floats, approximation: ConstraintApproximation, levels: Floats) -> tuple[Ints, Ints]:
        """The targets and modes to follow from now on. `levels` are the indices that the targets need."""
        joins = ~self._optional & ~self._followed
        if self._optional.any():
            indices = self._first_order(design, approximation)[self._modes]
            self.guesses[:] = np.inf
            np.minimum.at(self.guesses, self._owners, indices)
            gaps = np.where(self._optional & ~self._followed, indices - levels[self._owners], np.inf)
            near = np.argsort(gaps, kind="stable")[: max(int((gaps < ACTIVE).sum()), not self._followed.any())]
            # Neighbours in a family fail alike, so the worst ones are joined by some spread over the rest.
            joins[near[: _JOINING // 2]] = joins[near[:: max(len(near) // (_JOINING // 2), 1)]] = True
        self._followed |= joins
        return self._owners[joins], self._modes[joins]

    def _first_order(self, design: Floats, approximation: ConstraintApproximation) -> Floats:
        """(m,) each mode's index from its plane at the origin, or from a followed point that tells more."""
        limits = self._problem.limits.with_parameters(design)
        values = limits.modes(np.vstack([np.zeros(limits.dimension), _STEP * np.eye(limits.dimension)]))
        slopes = (values[1:] - values[0]) / _STEP
        lengths = np.linalg.norm(slopes, axis=0)
        with np.errstate(all="ignore"):
            indices = values[0] / lengths
            if (seen := approximation.u.any(axis=1)).any():
                radii = np.linalg.norm(approximation.u[seen], axis=1)[:, None]
                at_points = np.fmin.reduce(radii + limits.modes(approximation.u[seen]) / lengths)
                is_aligned = (approximation.u[seen] @ slopes < -_ALIGNED * radii * lengths).any(axis=0)
                indices = np.where(is_aligned, at_points, np.fmin(indices, at_points))
        return np.where(np.isnan(indices), -np.inf, indices)
