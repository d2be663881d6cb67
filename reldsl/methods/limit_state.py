"""The limit state: what every method is given.

A limit state is one failure event over `dimension` independent standard normal variables. Points are rows, so `u`
has shape (N, n). A margin fails where it is <= 0, and is NaN where it is undefined.

`margin` is the event as the user wrote it, and is what sampling counts. The *modes* are its smooth pieces: a system's
limits, split further at `min`, `max`, `abs` and `if`. `event` says how they combine.

The class itself gives values and derivatives. Whatever else is known comes through four small interfaces:
`structure`, `ranges`, `variables` and `solvers`.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.errors import UsageError
from reldsl.execution.budget import Budget
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.event import Event, combine
from reldsl.methods.solvers import Solvers
from reldsl.methods.structure import Ranges, Structure

_HESSIAN_STEP, _SOLVER_HESSIAN_STEP = 1e-4, 0.02
"""In u. A solver's gradient is itself a difference, so its second difference needs a longer step."""


class NotApplicable(UsageError):
    """A method's refusal. The text gives the reason and names a method that applies."""


@dataclass(frozen=True)
class Searched:
    """The design points of each mode, and of some sets of modes that are safe at the origin and must fail together."""

    modes: dict[int, list[DesignPoint]]
    corners: dict[tuple[int, ...], list[DesignPoint]]
    at_origin: Floats
    """(m,) the modes' margins."""


class Variables:
    """The physical variables behind u. Unless a subclass says otherwise, they are u itself."""

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension

    def physical(self, u: Floats) -> Floats:
        """(N, n) the variables in their declared units; column i belongs to `u[:, i]`."""
        return u

    def mean_point(self) -> Floats:
        """(n,) the u at which every variable has its mean."""
        return np.zeros(self.dimension)

    def explain_undefined(self, u: Floats) -> str:
        """Names the expression that is undefined at one point (n,)."""
        return "the margin"


class LimitState(ABC):
    """A subclass sets `dimension` and `budget`, and gives `modes` and `mode_gradients`. All else has a default."""

    dimension: int
    budget: Budget
    """Counts every point evaluated or, with a solver, every solver call."""
    event: Event = 0
    mode_names: Sequence[str] = ("g",)
    is_system: bool = False
    """True for a `system`; False for one `limit`, however many modes it hides."""
    parameters: Floats = np.zeros(0)
    """Current values of what the plan left free: design, interval, fuzzy or swept values."""
    spares_points: bool = False
    """Asks methods to treat its points as costly, though they call no solver."""
    searched: Searched | None = None
    """The design points at these parameter values, where a sweep has found them already."""

    @property
    def structure(self) -> Structure:
        return Structure()

    @property
    def ranges(self) -> Ranges:
        return Ranges()

    @property
    def variables(self) -> Variables:
        return Variables(self.dimension)

    @property
    def solvers(self) -> Solvers:
        return Solvers()

    @property
    def expensive(self) -> bool:
        """Whether points must be spared, as where each costs a solver's call."""
        return self.spares_points or bool(self.solvers.ports)

    @property
    def mode_count(self) -> int:
        return len(self.mode_names)

    @abstractmethod
    def modes(self, u: Floats) -> Floats:
        """(N, m) every mode's margin."""

    @abstractmethod
    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        """The margin (N,) and gradient (N, n) of mode `which[i]` at `u[i]`."""

    def margin(self, u: Floats) -> Floats:
        """(N,) the event's margin."""
        return combine(self.event, self.modes(u))

    def mode_values(self, u: Floats, which: Ints) -> Floats:
        """(N,) the margin of mode `which[i]` at `u[i]`."""
        return np.asarray(self.modes(u)[np.arange(len(u)), which])

    def parameter_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats, Floats]:
        """As `mode_gradients`, and also the derivatives (N, p) by the parameters at fixed u."""
        return *self.mode_gradients(u, which), np.zeros((len(u), 0))

    def mode_hessian(self, u: Floats, mode: int) -> Floats:
        """(n, n) at one point (n,). By default from central differences of the gradient."""
        step = _SOLVER_HESSIAN_STEP if self.expensive else _HESSIAN_STEP
        shifts = step * np.eye(self.dimension)
        _, slopes = self.mode_gradients(np.vstack([u + shifts, u - shifts]), np.full(2 * self.dimension, mode))
        hessian = (slopes[: self.dimension] - slopes[self.dimension :]) / (2 * step)
        return np.asarray((hessian + hessian.T) / 2)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats | None]:
        """Margins at `count` random points by the fastest route, and one point (n,) with a NaN margin, if any."""
        u = rng.standard_normal((self.dimension, count)).T
        margins = self.margin(u)
        undefined = np.isnan(margins)
        return margins, u[undefined.argmax()] if undefined.any() else None

    def with_parameters(self, values: Floats, searched: Searched | None = None) -> Self:
        """The same limit state, event and budget at other parameter values (p,), with any design points known there.

        Values of shape (N, p) give each of N points its own, for the value and derivative calls alone.
        """
        changed = copy.copy(self)
        changed.parameters, changed.searched = np.asarray(values, dtype=float), searched
        return changed

    def with_budget(self, budget: Budget) -> Self:
        changed = copy.copy(self)
        changed.budget = budget
        return changed
