"""Parts of a design problem on kriging surrogates: what each reads of the solvers, and how well it is known."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.solver_model import FittedSolver
from reldsl.methods.rbdo.problem import DesignProblem
from reldsl.methods.rbdo.solver_subject import Recorder, Subject
from reldsl.methods.solvers import Response, Solvers

Pick = Callable[[DesignProblem], LimitState]


class DesignPart(LimitState):
    """What `pick` takes from a design problem, on responses for all of its solvers and with the design as parameters.

    The inputs of a solver that this part does not read are NaN.
    """

    def __init__(self, problem: DesignProblem, pick: Pick, responses: Sequence[Response]) -> None:
        self._problem, self._pick = problem, pick
        self._recorders = [Recorder(response) for response in responses]
        self._cheap = cheap = pick(problem.with_responses(self._recorders))
        self.dimension, self.event, self.mode_names = cheap.dimension, cheap.event, cheap.mode_names
        self.is_system, self.budget, self.parameters = cheap.is_system, cheap.budget, problem.start

    @property
    def _here(self) -> LimitState:
        # An objective that reads indices has further parameters, which no solver's input depends on.
        further = self._cheap.parameters[self.parameters.shape[-1] :]
        return self._cheap.with_parameters(
            np.concatenate([self.parameters, np.broadcast_to(further, (*self.parameters.shape[:-1], len(further)))], -1)
        )

    def modes(self, u: Floats) -> Floats:
        return self._here.modes(u)

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        return self._here.mode_gradients(u, which)

    @property
    def solvers(self) -> Solvers:
        return Solvers((), self._solver_inputs, self._with_responses)

    def _solver_inputs(self, u: Floats, solver: int) -> Floats:
        self._recorders[solver].points = None
        self.modes(u)
        points, size = self._recorders[solver].points, len(self._problem.solvers[solver].centre)
        return np.broadcast_to(np.nan if points is None else points, (len(u), size))

    def _with_responses(self, responses: Sequence[Response]) -> DesignPart:
        return DesignPart(self._problem, self._pick, responses).with_parameters(self.parameters)


class RecordedSubject(Subject):
    """Where intervals give a solver several sets of inputs, any one will do to place a surrogate that spans them."""

    def limits(self, responses: Sequence[Response]) -> DesignPart:
        return DesignPart(self.problem, lambda whole: whole.limits, responses)


def read_by(part: LimitState, problem: DesignProblem, fitted: Sequence[FittedSolver]) -> list[FittedSolver]:
    """The fits of just the outputs that a part of the real problem reads: the others would only cost time."""
    lean = []
    for port, solver in zip(problem.solvers, fitted, strict=True):
        used = {
            int(out) for own in part.solvers.ports if own.name == port.name for out in np.flatnonzero(own.used_outputs)
        }
        lean.append(replace(solver, fits={output: fit for output, fit in solver.fits.items() if output in used}))
    return lean


@dataclass(frozen=True)
class _Raised:
    """A fitted solver with one output a standard deviation higher."""

    fitted: FittedSolver
    output: int

    def values(self, points: Floats) -> Floats:
        values, fit = self.fitted.values(points), self.fitted.fits[self.output]
        mean, std = fit.scaled_posterior(points)
        values[:, self.output] = fit.output.backward(mean + self.fitted.inflation[self.output] * std)
        return values

    def jacobians(self, points: Floats) -> Floats:
        return self.fitted.jacobians(points)


def mode_errors(part: DesignPart, fitted: Sequence[FittedSolver], u: Floats) -> Floats:
    """(len(fitted), N, m) the standard deviation that each solver's surrogates give the modes."""
    values = part.modes(u)
    squares = np.zeros((len(fitted), *values.shape))
    for index, solver in enumerate(fitted):
        for output in solver.fits:
            raised = part.solvers.replaced_by([*fitted[:index], _Raised(solver, output), *fitted[index + 1 :]])
            squares[index] += np.nan_to_num(raised.modes(u) - values) ** 2
    return np.sqrt(squares)
