"""Parts of a design problem on kriging surrogates, and what each reads of the solvers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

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
        return Solvers((), self._solver_inputs, self.on)

    def _solver_inputs(self, u: Floats, solver: int) -> Floats:
        self._recorders[solver].points = None
        self.modes(u)
        points, size = self._recorders[solver].points, len(self._problem.solvers[solver].centre)
        return np.broadcast_to(np.nan if points is None else points, (len(u), size))

    def on(self, responses: Sequence[Response]) -> DesignPart:
        """The same part and design on other responses."""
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


def target_alone(problem: DesignProblem, owner: int) -> LimitState:
    """Target number `owner` as a limit state of its own."""
    return problem.targets[owner].alone()
