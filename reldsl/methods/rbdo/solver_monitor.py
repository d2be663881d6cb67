"""Watches one part of a design problem: how well the surrogates know it at a design, and which calls would help."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.event import combine
from reldsl.methods.metamodel.enrichment import Calls, select_enrichment_points
from reldsl.methods.metamodel.solver_model import FittedSolver
from reldsl.methods.metamodel.surrogate_sample import SurrogateSample, searched_proposal, wide_proposal
from reldsl.methods.metamodel.u_function import UFunction
from reldsl.methods.rbdo.solver_parts import DesignPart, Pick, mode_errors, read_by
from reldsl.methods.rbdo.solver_subject import Subject

_CLEAR = 0.7
"""A pf below this share of the allowed one does not bind."""
_NEGLIGIBLE = 1e-9
"""A pf that only the objective reads is not learned below this."""
_FEWEST_EFFECTIVE = 40
_CANDIDATES = 200
_BEYOND_TARGET = 2.5
_EXACT_SHARE = 0.1
"""What is read at the means must be known this much better at the design than its slopes are."""


class ConstraintMonitor:
    """Of the objective or the deterministic requirements. `look` comes first, at each design and after each call."""

    def __init__(self, subject: Subject, pick: Pick) -> None:
        self._subject, self._pick = subject, pick
        self.real = pick(subject.problem)

    def on(self, fitted: Sequence[FittedSolver], design: Floats) -> DesignPart:
        problem = self._subject.problem
        return DesignPart(problem, self._pick, read_by(self.real, problem, fitted)).with_parameters(design)

    def look(self, fitted: Sequence[FittedSolver], design: Floats) -> None:
        self._fitted, self._design = read_by(self.real, self._subject.problem, fitted), design
        self.part = self.on(fitted, design)

    def calls_at_origin(self) -> Calls:
        origin = np.zeros((1, self.part.dimension))
        return {index: self.part.solvers.inputs(origin, index) for index in range(len(self._fitted))}

    def _around(self, u: Floats) -> tuple[DesignPart, Floats, Floats]:
        """The part at the design and its neighbours, u for each, and (m,) the most that a mode changes near there."""
        designs = np.vstack([self._design, self._subject.neighbours(self._design, 1)])
        part, points = self.part.with_parameters(designs), np.tile(u, (len(designs), 1))
        values = np.vstack(
            [part.modes(points), self.part.modes(u + np.eye(len(u)))] if len(u) else [part.modes(points)]
        )
        return part, points, np.maximum(np.nan_to_num(np.abs(values - values[0])).max(axis=0), 1e-300)

    def slope_calls(self, tolerance: float) -> Calls:
        """Calls at one design say nothing of a better one: this is the call that its neighbours need most, if any."""
        part, points, changes = self._around(np.zeros(self.part.dimension))
        errors = (mode_errors(part, self._fitted, points) / changes).max(axis=2)
        errors[:, 0] /= _EXACT_SHARE
        return _worst_call(part, points, errors, tolerance)

    def agrees_with(self, earlier: Sequence[FittedSolver], rtol: float) -> bool:
        """Whether earlier surrogates gave the same at the design."""
        _, points, changes = self._around(np.zeros(self.part.dimension))
        gaps = np.abs(self.on(earlier, self._design).modes(points[:1]) - self.part.modes(points[:1]))
        return bool((gaps <= _EXACT_SHARE * rtol * changes).all())


def _worst_call(part: DesignPart, points: Floats, errors: Floats, tolerance: float) -> Calls:
    index, row = np.unravel_index(errors.argmax(), errors.shape)
    return {int(index): part.solvers.inputs(points, int(index))[[row]]} if errors.max() > tolerance else {}


class TargetMonitor(ConstraintMonitor):
    """Of a limit or system. `survey` follows `look`."""

    def __init__(self, subject: Subject, owner: int, rng: np.random.Generator) -> None:
        super().__init__(subject, lambda problem: problem.targets[owner].alone())
        target, self._rng = subject.problem.targets[owner], rng
        self.name, self._is_read = target.name, owner in subject.problem.objective.reads
        self.allowed = _NEGLIGIBLE if math.isinf(target.beta) else float(special.ndtr(-target.beta))
        self._floor = min(self.allowed, _NEGLIGIBLE) if self._is_read else self.allowed
        self._proposal = wide_proposal(max(self.real.dimension, 1), 4.0)

    def survey(self, tolerance: float, search: bool = False) -> None:
        """With `search`, it also looks for failure regions that the earlier surveys have not met."""
        self._doubt, count = UFunction(self.part, self._fitted), int(np.clip(300 / tolerance, 2000, 40_000))
        if search:
            self._proposal = searched_proposal(self.part, self._proposal, self._rng)
        for _ in range(3):
            self.found = SurrogateSample.drawn(self._doubt, self._proposal, self.part.dimension, count, self._rng)
            self._proposal = self.found.next_proposal(self._rng)
            if self.found.effective_points >= _FEWEST_EFFECTIVE:
                break

    @property
    def binds(self) -> bool:
        return self.found.pf >= _CLEAR * self._floor / 2

    def error_ratio(self, tolerance: float) -> float:
        """Above 1, the surrogates' error in pf could change the design."""
        (low, high), pf = self.found.interval, self.found.pf
        if high < _CLEAR * self._floor:
            return 0.0
        is_far_off = low > 3 * self.allowed and not self._is_read
        return (high - low) / (2 * max(pf, self._floor / 2) * (max(tolerance, 0.3) if is_far_off else tolerance))

    def learning_calls(self, count: int) -> Calls:
        u, weights = self.found.doubtful_points(_CANDIDATES, self._rng)
        # A young fit may doubt points so far out that they could not matter, and that the solver may not survive.
        reach = math.hypot(_BEYOND_TARGET - special.ndtri(self._floor), math.sqrt(max(self.part.dimension - 2, 0)))
        u = u * (reach / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), reach))
        if not len(u):
            return {}
        inputs = [self.part.solvers.inputs(u, index) for index in range(len(self._fitted))]
        usable = np.isfinite(np.hstack([own for own, fit in zip(inputs, self._fitted, strict=True) if fit.fits])).all(1)
        if not usable.any():
            return {}
        u, weights, inputs = u[usable], weights[usable], [points[usable] for points in inputs]
        shares = zip(self._doubt.outputs, self._doubt.variance_shares(u), strict=True)
        blame = {key: share for key, share in shares if share @ weights > 0.5}
        chosen = select_enrichment_points(self._fitted, inputs, blame, weights, count)
        return {index: inputs[index][[row for own, row in chosen if own == index]] for index, _ in chosen}

    def slope_calls(self, tolerance: float) -> Calls:
        u = self.found.failing_points(20, self._rng) if self.binds else np.zeros((0, self.part.dimension))
        if not len(u):
            return {}
        nearest = u[np.linalg.norm(u, axis=1).argmin()]
        part, points, changes = self._around(nearest)
        values = self.part.modes(points[:1])
        mode = int((values[0] == combine(part.event, values)).argmax())
        return _worst_call(part, points, mode_errors(part, self._fitted, points)[:, :, mode] / changes[mode], tolerance)

    def agrees_with(self, earlier: Sequence[FittedSolver], rtol: float) -> bool:
        now = self.found.pf
        before = float(self.found.weights[~(self.on(earlier, self._design).margin(self.found.u) > 0)].sum())
        return max(now, before) < _CLEAR * self._floor or abs(now - before) <= rtol * max(now, self._floor)
