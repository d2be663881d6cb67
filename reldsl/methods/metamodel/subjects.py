"""What a surface is fitted to: each solver's used outputs in its own inputs, or a formula's modes in its variables.

Experiments are always placed in standard normal space, so that none leaves the support of a variable.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.methods.event import modes_of
from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.solvers import Response
from reldsl.surrogates.powers import PowerFrame
from reldsl.surrogates.tana import Observation

_STEP = 1e-5
"""In u, for central differences of the exact map to the variables: it balances rounding against curvature."""
_MOST_VARIABLES = 300
"""The time of a fit grows with their cube."""


class FitBreakdown(Exception):
    """A method cannot go on. The text says why."""


class FittedQuantity(ABC):
    """A map from k inputs, each with a `centre` and a `scale`, to the `used` ones of its outputs."""

    centre: Floats
    scale: Floats
    used: Bools

    def __init__(self, problem: LimitState) -> None:
        self.problem = problem

    @abstractmethod
    def inputs(self, u: Floats) -> Floats:
        """(N, n) to (N, k)."""

    @abstractmethod
    def outputs(self, u: Floats) -> Floats:
        """(N, n) to the used outputs."""

    @abstractmethod
    def observe(self, u: Floats) -> Observation:
        """The used outputs and their Jacobian by the inputs at one point (n,)."""

    def directions(self, u: Floats) -> Floats:
        """Unit steps from u (n,), as rows: as few as move the inputs in every way that they can move."""
        return np.eye(len(u))

    def frame(self, points: Floats) -> PowerFrame:
        """Coordinates that are positive at these inputs (N, k)."""
        return PowerFrame.positive(points, self.centre, self.scale)

    def _require_finite(self, u: Floats, rows: Floats) -> None:
        if not (finite := np.isfinite(rows).all(axis=1)).all():
            where = self.problem.variables.explain_undefined(u[finite.argmin()])
            raise FitBreakdown(f"{where} is undefined at an experiment")


class _FormulaModes(FittedQuantity):
    def __init__(self, problem: LimitState) -> None:
        super().__init__(problem)
        origin = np.zeros(problem.dimension)
        self.centre = self.inputs(origin[None])[0]
        spread = np.linalg.norm(_differences(self.inputs, origin, 1.0), axis=1)
        self.scale = np.where(spread > 0, spread, 1.0)
        self.used = np.isin(np.arange(problem.mode_count), modes_of(problem.event))

    def inputs(self, u: Floats) -> Floats:
        return self.problem.variables.physical(u)

    def outputs(self, u: Floats) -> Floats:
        values = self.problem.modes(u)[:, self.used]
        self._require_finite(u, values)
        return values

    def observe(self, u: Floats) -> Observation:
        modes = np.flatnonzero(self.used)
        points = np.tile(u, (len(modes), 1))
        values, gradients = self.problem.mode_gradients(points, modes)
        self._require_finite(points, np.column_stack([values, gradients]))
        moves = _differences(self.inputs, u, _STEP) / self.scale[:, None]
        return Observation(self.inputs(u[None])[0], values, gradients @ np.linalg.pinv(moves) / self.scale)


class _SolverOutputs(FittedQuantity):
    def __init__(self, problem: LimitState, index: int) -> None:
        super().__init__(problem)
        self._index, self._port = index, problem.solvers.ports[index]
        self.centre, self.scale, self.used = self._port.centre, self._port.scale, self._port.used_outputs

    def inputs(self, u: Floats) -> Floats:
        return self.problem.solvers.inputs(u, self._index)

    def outputs(self, u: Floats) -> Floats:
        values = self._port.values(self.inputs(u))[:, self.used]
        self._require_finite(u, values)
        return values

    def observe(self, u: Floats) -> Observation:
        point, values = self.inputs(u[None]), self.outputs(u[None])
        return Observation(point[0], values[0], self._port.jacobians(point)[0, self.used])

    def directions(self, u: Floats) -> Floats:
        axes = np.eye(len(u))
        if self._index:  # its inputs may cost calls of an earlier solver
            return axes
        around = np.vstack([u, u + axes, u - axes])
        steps = self.inputs(around)
        reaching = (steps[1:] != steps[0]).reshape(2, len(u), -1).any(axis=(0, 2))
        moves = _differences(self.inputs, u, 1.0) / self.scale[:, None]
        self._require_finite(around, steps)
        if reaching.sum() <= len(moves) or np.linalg.matrix_rank(moves) < len(moves):
            return np.asarray(axes[reaching])
        one_input_each = np.linalg.pinv(moves).T
        return np.asarray(one_input_each / np.linalg.norm(one_input_each, axis=1, keepdims=True))


def _differences(function: Callable[[Floats], Floats], u: Floats, step: float) -> Floats:
    """(k, n) central differences at one point."""
    shifts = step * np.eye(len(u))
    return np.asarray((function(u + shifts) - function(u - shifts)).T / (2 * step))


def subjects_of(problem: LimitState, method: str) -> list[FittedQuantity]:
    """One for each solver, or one for a formula. Refuses, in the name of `method`, what cannot be fitted."""
    if not problem.dimension or not modes_of(problem.event):
        raise NotApplicable(f"{method} has nothing to fit, as no random variable decides failure; use method auto")
    size = max((len(port.centre) for port in problem.solvers.ports), default=problem.dimension)
    if size > _MOST_VARIABLES:
        raise NotApplicable(f"{method} fits at most {_MOST_VARIABLES} variables, not {size:,}; use method form")
    return [_SolverOutputs(problem, index) for index in range(len(problem.solvers.ports))] or [_FormulaModes(problem)]


@dataclass(frozen=True)
class _Widened:
    """A fit of the used outputs, with zeros for the others."""

    fit: Response
    used: Bools

    def values(self, points: Floats) -> Floats:
        return self._widen(self.fit.values(points))

    def jacobians(self, points: Floats) -> Floats:
        return self._widen(self.fit.jacobians(points))

    def _widen(self, narrow: Floats) -> Floats:
        wide = np.zeros((len(narrow), len(self.used), *narrow.shape[2:]))
        wide[:, self.used] = narrow
        return wide


def fitted_problem(subjects: Sequence[FittedQuantity], fits: Sequence[Response]) -> LimitState:
    """The subjects' problem with each replaced by its fit. Evaluating it costs that problem no calls."""
    problem = subjects[0].problem
    responses = [_Widened(fit, subject.used) for subject, fit in zip(subjects, fits, strict=True)]
    if problem.expensive:
        return problem.solvers.replaced_by(responses)
    physical = problem.variables.physical

    def gradient(u: Floats, which: Ints) -> Floats:
        slopes = responses[0].jacobians(physical(u))[np.arange(len(u)), which]
        moves = (physical(u + shift) - physical(u - shift) for shift in _STEP * np.eye(u.shape[1]))
        return np.column_stack([(slopes * move).sum(axis=1) / (2 * _STEP) for move in moves])

    def modes(u: Floats) -> Floats:
        return responses[0].values(physical(u))

    fitted = FunctionLimitState(
        modes, problem.dimension, event=problem.event, mode_count=problem.mode_count, gradient=gradient
    )
    fitted.mode_names, fitted.is_system = problem.mode_names, problem.is_system
    return fitted
