"""How well the surrogates know one part of a design problem at a design, and which calls would help."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.event import combine
from reldsl.methods.metamodel.enrichment import Calls
from reldsl.methods.metamodel.monitor import ProbabilityMonitor
from reldsl.methods.metamodel.solver_model import FittedSolver
from reldsl.methods.metamodel.u_function import UFunction
from reldsl.methods.rbdo.solver_parts import DesignPart, Pick, RecordedSubject, read_by, target_alone

_CLEAR = 0.7
"""A pf below this share of the allowed one does not bind. Nearer 1, a small error would hide one that does."""
_FAR_OFF, _FAR_OFF_RTOL = 3.0, 0.3
"""A pf this many times the allowed one is learned only to this tolerance, since the design will move anyway."""
_NEGLIGIBLE = 1e-9
"""A pf that only the objective reads is not learned below this, where it adds next to nothing to a cost."""
_BEYOND_TARGET = 2.5
"""In standard deviations past the required index. Points further out cannot matter, and may break the solver."""
_STEADY = 0.5
"""The share of the tolerance by which new calls may move a value. The rest is left to the error that remains."""
_EXACT_SHARE = 0.1
"""What is read at the means must be known this much better at the design than its slopes are."""
_NEAREST_OF = 20
"""The nearest of this many failures stands in for the design point, which saves a search."""


class ConstraintMonitor:
    """Follows the values and slopes of what `pick` takes from a design problem. `move_to` comes first."""

    def __init__(self, subject: RecordedSubject, pick: Pick) -> None:
        self._subject, self._real = subject, pick(subject.problem)
        self.part = DesignPart(subject.problem, pick, subject.constants(1.0))
        self._origin = np.zeros(self.part.dimension)

    def move_to(self, design: Floats) -> None:
        """Sets the design of `part`."""
        self.part = self.part.with_parameters(design)

    def read(self, fitted: Sequence[FittedSolver]) -> list[FittedSolver]:
        """The fits that this part reads."""
        return read_by(self._real, self._subject.problem, fitted)

    def calls_at_means(self, fitted: Sequence[FittedSolver]) -> Calls:
        """The calls that give this part exactly at the design."""
        cheap = self.part.on(self.read(fitted))
        return {index: cheap.solvers.inputs(self._origin[None], index) for index in range(len(fitted))}

    def slope_calls(self, fitted: Sequence[FittedSolver], tolerance: float, u: Floats | None = None) -> Calls:
        """Calls at one design say nothing of a better one: this is the call that its neighbours need most, if any.

        It is for every mode at the means or, given a point u (n,), for the mode that decides there.
        """
        cheap, points, values, changes = self._around(fitted, self._origin if u is None else u)
        errors = UFunction(cheap, self.read(fitted)).mode_errors(points) / changes
        if u is None:
            errors = errors.max(axis=2)
            errors[:, 0] /= _EXACT_SHARE
        else:
            errors = errors[:, :, (values == combine(cheap.event, values[None])).argmax()]
        solver, row = map(int, np.unravel_index(errors.argmax(), errors.shape))
        return {solver: cheap.solvers.inputs(points, solver)[[row]]} if errors.max() > tolerance else {}

    def same_on(self, earlier: Sequence[FittedSolver], fitted: Sequence[FittedSolver], rtol: float) -> bool:
        """Whether two sets of surrogates give the same at the design and the means."""
        _, _, values, changes = self._around(fitted, self._origin)
        before = self.part.on(self.read(earlier)).modes(self._origin[None])
        return bool((np.abs(before - values) <= _EXACT_SHARE * _STEADY * rtol * changes).all())

    def _around(self, fitted: Sequence[FittedSolver], u: Floats) -> tuple[DesignPart, Floats, Floats, Floats]:
        """The part at the design and its neighbours, u for each, and (m,) the modes and the most that they change."""
        here = self.part.on(self.read(fitted))
        designs = np.vstack([here.parameters, self._subject.neighbours(here.parameters, 1)])
        cheap, points = here.with_parameters(designs), np.tile(u, (len(designs), 1))
        values = cheap.modes(points)
        if len(u):
            values = np.vstack([values, here.modes(u + np.eye(len(u)))])
        return cheap, points, values[0], np.maximum(np.nan_to_num(np.abs(values - values[0])).max(axis=0), 1e-300)


class TargetMonitor(ProbabilityMonitor):
    """Follows the pf of target number `owner`, as closely as it bears on the design. `move_to` comes first."""

    searches_when_thin = False  # most targets are far from failing, and a search for each at each step is slow

    def __init__(self, subject: RecordedSubject, owner: int, rng: np.random.Generator) -> None:
        self._margins = ConstraintMonitor(subject, partial(target_alone, owner=owner))
        target, dimension = subject.problem.targets[owner], self._margins.part.dimension
        super().__init__(dimension, rng)
        self.name, self._is_read = target.name, owner in subject.problem.objective.reads
        self._allowed = _NEGLIGIBLE if math.isinf(target.beta) else float(special.ndtr(-target.beta))
        self.floor = min(self._allowed, _NEGLIGIBLE) if self._is_read else self._allowed
        self.farthest = math.hypot(_BEYOND_TARGET - special.ndtri(self.floor), math.sqrt(max(dimension - 2, 0)))

    def move_to(self, design: Floats) -> None:
        """Turns to a design, which gets tests of its own however near it is to the last one."""
        self._margins.move_to(design)
        self.watch(self._margins.part, self.floor)
        self.test_gaps = {}

    def read(self, fitted: Sequence[FittedSolver]) -> list[FittedSolver]:
        return self._margins.read(fitted)

    @property
    def matters(self) -> bool:
        return self.sample.pf >= _CLEAR * self.floor / 2

    def overlooked(self, rtol: float) -> float:
        return rtol * self._allowed

    def _error_ratio(self, rtol: float) -> float:
        low, high = self.sample.interval
        if high < _CLEAR * self.floor:
            return 0.0
        if low > _FAR_OFF * self._allowed and not self._is_read:
            rtol = max(rtol, _FAR_OFF_RTOL)
        return (high - low) / (2 * max(self.sample.pf, self.floor / 2) * rtol)

    def agrees_with(self, fitted: Sequence[FittedSolver], rtol: float) -> bool:
        now, other = self.sample.pf, self.sample.failures_of(self.on(fitted)).pf
        return max(now, other) < _CLEAR * self.floor or abs(now - other) <= _STEADY * rtol * max(now, self.floor)

    def slope_calls(self, fitted: Sequence[FittedSolver], tolerance: float) -> Calls:
        """After `assess`: as `ConstraintMonitor.slope_calls`, at a likely failure."""
        if not (self.matters and len(u := self.sample.failing_points(_NEAREST_OF, self._rng))):
            return {}
        return self._margins.slope_calls(fitted, tolerance, u[np.linalg.norm(u, axis=1).argmin()])
