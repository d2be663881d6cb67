"""What a design method may ask for, and what it returns.

A design method is `method(problem, options, rng, *, own options) -> Optimum`. A design is a vector (p,), and is
the `parameters` of every LimitState here, so `problem.limits.with_parameters(design)` gives the margins at a design.
Worst cases over intervals are dealt with around the methods, which see them as further targets.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.execution.budget import Budget
from reldsl.methods.event import Event, modes_of
from reldsl.methods.findings import WithFindings
from reldsl.methods.limit_state import LimitState
from reldsl.methods.sampling.boxes import Boxes
from reldsl.methods.solvers import Response, SolverPort


class Tolerances(NamedTuple):
    """How exactly the searches work. A solver's slopes are differences, so asking more of it only spends calls."""

    objective: float
    """SLSQP's `ftol`, on the scaled objective."""
    miss: float
    """The distance, in the scaled design, by which a requirement may be missed and still hold."""
    restoring_steps: int
    """Evaluations for one return to the feasible designs."""
    beta: float
    """The cycles end once a step could move no index by more."""
    radius: float
    """A change of a row's radius that is not worth a new search on the sphere."""
    lag: float
    """A move in u under which the point of `sla` has caught up with the design."""
    step: float
    """Of a design's scale, for the difference quotients of `rds`."""


_OF_A_FORMULA = Tolerances(1e-11, 1e-6, restoring_steps=80, beta=1e-3, radius=1e-4, lag=0.01, step=1e-7)
_OF_A_SOLVER = Tolerances(1e-6, 1e-4, restoring_steps=20, beta=1e-2, radius=0.02, lag=0.1, step=1e-3)
"""Each is looser than a formula's by what the noise of a solver's difference quotients calls for."""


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

    def with_slopes(self, design: Floats, indices: Floats) -> tuple[float, Floats, Floats]:
        """The value, and its derivatives by the design and by `indices`, which has one entry for each of `reads`."""
        origin, parameters = np.zeros((1, self.formula.dimension)), np.append(design, indices)
        values, _, slopes = self.formula.with_parameters(parameters).parameter_gradients(origin, np.zeros(1, dtype=int))
        return float(values[0]), slopes[0, : len(design)], slopes[0, len(design) :]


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
    branches: Callable[[], tuple[LimitState, tuple[Target, ...]]] = field(repr=False)
    """Gives `limits` and `targets` split at every `min`, `max` and `if`, also at those of the design alone."""
    has_jumps: bool = False
    """Whether a mode jumps with a random variable, as a count does, so that its slopes say little of its pf."""
    solver_modes: Bools | None = None
    """(m,) True for the modes of `limits` that read a solver. None without `solvers`."""

    @property
    def expensive(self) -> bool:
        """Whether any part calls a solver."""
        return bool(self.solvers)

    @cached_property
    def required(self) -> Floats:
        """(r,) the index that each target must reach."""
        return np.array([target.beta for target in self.targets])

    @property
    def unknown_betas(self) -> Floats:
        """(r,) NaN, for an optimum at which no index was computed."""
        return np.full(len(self.targets), np.nan)

    @property
    def tolerances(self) -> Tolerances:
        """Those for a solver or for a formula."""
        return _OF_A_SOLVER if self.expensive else _OF_A_FORMULA

    def target_modes(self) -> Ints:
        """(2, k) the target and the mode, for each mode of each target."""
        pairs = [(owner, mode) for owner, target in enumerate(self.targets) for mode in modes_of(target.event)]
        return np.array(pairs, dtype=int).reshape(-1, 2).T

    def starting_at(self, design: Floats) -> DesignProblem:
        """The same problem with this start, moved inside the bounds."""
        return replace(self, start=np.clip(design, self.lower, self.upper))

    def in_branches(self) -> DesignProblem:
        """The same problem over its `branches`."""
        limits, targets = self.branches()
        return replace(self, limits=limits, targets=targets)

    def within(self, box: Boxes) -> DesignProblem:
        """The same problem with its bounds narrowed to one box of designs, which must hold the start."""
        return replace(self, lower=np.maximum(self.lower, box.lower), upper=np.minimum(self.upper, box.upper))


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
