"""What a method may ask for.

A problem is one failure event over `dimension` independent standard normal variables. Points are rows:
`u` has shape (N, n). A margin fails where it is <= 0 and is NaN where it is undefined.

`margin` is the event as the user wrote it, and is what sampling counts. The *modes* are its smooth
pieces: a system's limits, split further at `min`, `max`, `abs` and `if`. `event` says how they combine.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.errors import UsageError
from reldsl.execution.budget import Budget
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.event import Event, combine
from reldsl.probability.term_table import Enclosure


class NotApplicable(UsageError):
    """A method's refusal. The text gives the reason and names a method that applies."""


@dataclass(frozen=True)
class Quadratic:
    """The margin `constant + linear @ u + u @ matrix @ u`.

    `matrix` is None for a plane, has shape (n,) when it is diagonal, and is symmetric (n, n) otherwise.
    """

    constant: float
    linear: Floats
    matrix: Floats | None = None

    @cached_property
    def principal(self) -> tuple[Floats, Floats, Floats | None]:
        """The linear and the square terms along the principal axes, and those axes as columns unless they are u's."""
        if self.matrix is None or self.matrix.ndim == 1:
            return self.linear, np.zeros(len(self.linear)) if self.matrix is None else self.matrix, None
        eigenvalues, axes = np.linalg.eigh(self.matrix)
        # LAPACK leaves the signs open, and they choose between equally near points.
        axes *= np.sign(axes[np.abs(axes).round(6).argmax(axis=0), np.arange(len(axes))])
        return self.linear @ axes, eigenvalues, axes


@dataclass(frozen=True)
class Separable:
    """The margin `constant + sum_i y_i(u_i)`. `terms(t)` maps K values of t to y_i(t), of shape (n, K).

    `enclosure` bounds the terms between such values.
    """

    constant: float
    terms: Callable[[Floats], Floats]
    enclosure: Enclosure
    ties_are_safe: bool = False


@dataclass(frozen=True)
class LoadStrength:
    """pf is the mean of `probability(load(u[:, variables]))`. Only `load`, (N, len(variables)) to (N,), costs calls."""

    variables: Ints
    load: Callable[[Floats], Floats]
    probability: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Searched:
    """The design points of each mode, and of some sets of modes that are safe at the origin and must fail together."""

    modes: dict[int, list[DesignPoint]]
    corners: dict[tuple[int, ...], list[DesignPoint]]
    at_origin: Floats
    """(m,) the modes' margins."""


class Response(Protocol):
    """A map from a solver's k inputs to its q outputs: the solver itself, or a surrogate of it."""

    def values(self, points: Floats) -> Floats:
        """(N, k) to (N, q)."""

    def jacobians(self, points: Floats) -> Floats:
        """(N, k) to (N, q, k)."""


class SolverPort(Response, Protocol):
    """A real solver, seen through its own distinct, varying inputs. Each new point costs one call."""

    @property
    def name(self) -> str: ...

    @property
    def centre(self) -> Floats:
        """(k,) a typical value of each input."""

    @property
    def scale(self) -> Floats:
        """(k,) each input's spread, about one standard deviation."""

    @property
    def used_outputs(self) -> Bools:
        """(q,) the outputs that this problem reads."""

    def known(self) -> tuple[Floats, Floats]:
        """The points (N, k) and outputs (N, q) that this run has asked for so far, for any target."""


class LimitState(ABC):
    """Only `modes` and `mode_gradients` must be supplied; by default nothing more is known of the structure."""

    dimension: int
    event: Event = 0
    mode_names: Sequence[str] = ("g",)
    is_system: bool = False
    """True for a `system`; False for one `limit`, however many modes it hides."""
    budget: Budget
    """Counts every point evaluated or, with a solver, every solver call."""
    parameters: Floats = np.zeros(0)
    """Current values of what the plan left free: design, interval, fuzzy or swept values."""
    solvers: Sequence[SolverPort] = ()
    searched: Searched | None = None
    """At these parameter values, where the plan has searched already."""

    @property
    def expensive(self) -> bool:
        return bool(self.solvers)

    @property
    def mode_count(self) -> int:
        return len(self.mode_names)

    # Values and derivatives

    @abstractmethod
    def modes(self, u: Floats) -> Floats:
        """(N, m) every mode's margin."""

    @abstractmethod
    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        """Margin (N,) and gradient (N, n) of mode `which[i]` at `u[i]`."""

    def margin(self, u: Floats) -> Floats:
        """(N,) the event's margin."""
        return combine(self.event, self.modes(u))

    def modes_at_origin(self) -> Floats:
        """(m,) every mode's margin at the medians."""
        return self.modes(np.zeros((1, self.dimension)))[0] if self.searched is None else self.searched.at_origin

    def mode_values(self, u: Floats, which: Ints) -> Floats:
        """(N,) the margin of mode `which[i]` at `u[i]`."""
        return np.asarray(self.modes(u)[np.arange(len(u)), which])

    def value_and_gradient(self, u: list[float], mode: int) -> list[float]:
        """At one point and in plain floats: the mode's margin, and then its gradient."""
        values, gradients = self.mode_gradients(np.array([u]), np.array([mode]))
        return [*values.tolist(), *gradients[0].tolist()]

    def mode_hessian(self, u: Floats, mode: int) -> Floats:
        """(n, n) at one point (n,). By default from central differences of the gradient."""
        step = 0.02 if self.expensive else 1e-4
        shifts = step * np.eye(self.dimension)
        _, slopes = self.mode_gradients(np.vstack([u + shifts, u - shifts]), np.full(2 * self.dimension, mode))
        hessian = (slopes[: self.dimension] - slopes[self.dimension :]) / (2 * step)
        return np.asarray((hessian + hessian.T) / 2)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats | None]:
        """Margins at `count` random points by the fastest route, and one point (n,) with a NaN margin, if any.

        The thread's next draw may write over them.
        """
        u = rng.standard_normal((self.dimension, count)).T
        margins = self.margin(u)
        undefined = np.isnan(margins)
        return margins, u[undefined.argmax()] if undefined.any() else None

    # The physical variables

    def physical(self, u: Floats) -> Floats:
        """(N, n) the variables in their declared units; column i belongs to `u[:, i]`."""
        return u

    def mean_point(self) -> Floats:
        """(n,) the u at which every variable has its mean."""
        return np.zeros(self.dimension)

    def explain_undefined(self, u: Floats) -> str:
        """Names the expression that is undefined at one point (n,)."""
        return "the margin"

    # Structure. None means "not known"; none of these spends calls.

    @property
    def is_smooth(self) -> bool:
        """True where the margin as written is known to have no kink, jump or plateau of its own."""
        return False

    def is_almost_never_zero(self) -> bool:
        """True where the margin is proved to be exactly zero with probability 0."""
        return False

    def may_be_indeterminate(self) -> bool:
        """True where the margin may be 0 / 0 or 0 * infinity with a probability above 0, unseen by its ranges."""
        return False

    def degree(self, mode: int) -> int | None:
        """0, 1 or 2 where the mode is proved a polynomial of at most that degree in u."""
        return None

    def is_plane(self, mode: int) -> bool:
        """True where the mode is proved linear in u."""
        return self.degree(mode) in (0, 1)

    def quadratic(self, mode: int) -> Quadratic | None:
        return None

    def separable(self, mode: int) -> Separable | None:
        return None

    def load_and_strength(self) -> LoadStrength | None:
        """Where one independent strength, or a failure probability, meets all other variables through one load."""
        return None

    def margin_range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """Enclosures (N,) of the margin over N boxes (N, n), which may be infinite; NaN where it may be undefined."""
        return None

    def whole_range(self) -> tuple[float, float]:
        """As `margin_range`, over the whole space; NaN where it is not known."""
        everywhere = np.full((1, self.dimension), np.inf)
        ranges = self.margin_range(-everywhere, everywhere)
        return (np.nan, np.nan) if ranges is None else (float(ranges[0][0]), float(ranges[1][0]))

    def mode_ranges(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """As `margin_range`, (N, m) for the modes."""
        return None

    def incidence(self) -> Bools | None:
        """(m, n) False where a mode surely does not read a variable."""
        return None

    def in_own_variables(self) -> tuple[LimitState, Ints] | None:
        """Where each mode reads few variables: the modes over k coordinates each, and (m, k) their columns or -1."""
        return None

    # Free parameters

    def with_parameters(self, values: Floats) -> Self:
        """The same problem, event and budget at other parameter values (p,).

        Values of shape (N, p) give each of N points its own, for the value and derivative calls alone.
        """
        changed = copy.copy(self)
        changed.parameters, changed.searched = np.asarray(values, dtype=float), None
        return changed

    def parameter_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats, Floats]:
        """As `mode_gradients`, and also the derivatives (N, p) by the parameters at fixed u."""
        return *self.mode_gradients(u, which), np.zeros((len(u), 0))

    # Solvers

    def solver_inputs(self, u: Floats, solver: int) -> Floats:
        """(N, k) the inputs of `solvers[solver]`. Calls only the solvers that feed it, which come earlier."""
        raise NotApplicable("this model has no solver")

    def with_responses(self, responses: Sequence[Response]) -> LimitState:
        """A cheap problem, with its own budget, in which each solver is replaced. It still has `solver_inputs`."""
        raise NotApplicable("this model has no solver")

    def with_budget(self, budget: Budget) -> Self:
        changed = copy.copy(self)
        changed.budget = budget
        return changed
