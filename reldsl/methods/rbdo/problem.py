"""What a design method may ask for, and what it returns.

A design method is `method(problem, options, rng, *, own options) -> Optimum`. A design is a vector (p,), and is
the `parameters` of every LimitState here, so `problem.limits.with_parameters(design)` gives the margins at a design.
Worst cases over intervals are dealt with around the methods, which see them as further targets.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.execution.budget import Budget
from reldsl.methods.event import Event
from reldsl.methods.findings import WithFindings
from reldsl.methods.limit_state import LimitState
from reldsl.methods.solvers import Response, SolverPort


@dataclass(frozen=True)
class Target:
    """A limit or system, as an event over the modes of `DesignProblem.limits`.

    `beta` is the index that it must reach: -inf where only the objective reads it.
    `alone` gives it as a problem of its own, over just the variables that it reads.
    """

    name: str
    event: Event
    beta: float
    is_system: bool
    alone: Callable[[], LimitState]


@dataclass(frozen=True)
class DesignObjective:
    """To be minimised. `formula` has one mode and is read at u = 0.

    Its parameters are the design, then the reliability indices of the targets numbered in `reads`.
    """

    formula: LimitState
    reads: Ints

    def value(self, design: Floats, indices: Floats | None = None) -> float:
        return float(self._at(design, indices).modes(np.zeros((1, self.formula.dimension)))[0, 0])

    def with_slopes(self, design: Floats, indices: Floats | None = None) -> tuple[float, Floats, Floats]:
        """The value, and its derivatives by the design and by `indices`, which has one entry for each of `reads`."""
        origin = np.zeros((1, self.formula.dimension))
        values, _, slopes = self._at(design, indices).parameter_gradients(origin, np.zeros(1, dtype=int))
        return float(values[0]), slopes[0, : len(design)], slopes[0, len(design) :]

    def _at(self, design: Floats, indices: Floats | None) -> LimitState:
        return self.formula.with_parameters(design if indices is None else np.append(design, indices))


@dataclass(frozen=True)
class Conditions:
    """The deterministic requirements: at u = 0, each mode of `slacks` must be at least zero, or zero if `equal`."""

    slacks: LimitState
    equal: Bools
    names: Sequence[str]


@dataclass(frozen=True)
class DesignProblem:
    """Bounds may be infinite. `budget` counts the calls of all parts.

    `solvers` are those that any part reads, the ones of `limits` first and in their order.
    `with_responses` gives a cheap problem, with its own budget, in which each of them is replaced in every part.
    """

    lower: Floats
    upper: Floats
    start: Floats
    objective: DesignObjective
    conditions: Conditions | None
    limits: LimitState
    targets: tuple[Target, ...]
    budget: Budget
    solvers: Sequence[SolverPort]
    with_responses: Callable[[Sequence[Response]], DesignProblem] = field(repr=False)

    @property
    def expensive(self) -> bool:
        return bool(self.solvers)

    @cached_property
    def required(self) -> Floats:
        """(r,) the index that each target must reach."""
        return np.array([target.beta for target in self.targets])

    def starting_at(self, design: Floats) -> DesignProblem:
        return replace(self, start=np.clip(design, self.lower, self.upper))


@dataclass(frozen=True)
class Optimum(WithFindings):
    """`betas` (r,) are the targets' indices as the method sees them; NaN where it computes none.

    `objective` is the value that was minimised. `history` has a (design, objective) for each iteration.
    Where the status is `infeasible`, `design` is the nearest one and `message` names what it leaves unmet.
    """

    method: str
    design: Floats
    objective: float
    betas: Floats
    history: tuple[tuple[Floats, float], ...] = ()
