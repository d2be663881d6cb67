"""Problems made from plain functions: fitted surfaces, parts of another problem, and tests."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import Budget
from reldsl.methods.event import Event
from reldsl.methods.limit_state import LimitState
from reldsl.methods.solvers import Solvers
from reldsl.methods.structure import KnownDegrees, Structure

_STEP = 1e-6
"""In standard deviations, for central differences. Rounding spoils a much shorter step, and curvature a longer one."""


class LinearLimitState(LimitState):
    """Modes `values + slopes @ u`, joined by `event`."""

    def __init__(self, values: Floats, slopes: Floats, event: Event) -> None:
        self._values, self._slopes, self.event, self.budget = values, slopes, event, Budget()
        self.dimension, self.is_system = slopes.shape[1], len(values) > 1
        self.mode_names = tuple(f"g[{mode + 1}]" for mode in range(len(values)))

    def modes(self, u: Floats) -> Floats:
        return np.asarray(self._values + u @ self._slopes.T)

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        return self._values[which] + np.einsum("ij,ij->i", u, self._slopes[which]), self._slopes[which]

    @property
    def structure(self) -> Structure:
        return KnownDegrees(lambda mode: 1)


class FunctionLimitState(LimitState):
    """`function` maps points (N, n) to margins (N,) or (N, m); `gradient` maps points and modes to (N, n).

    Without `gradient`, central differences are taken.
    """

    def __init__(
        self,
        function: Callable[[Floats], Floats],
        dimension: int,
        *,
        event: Event = 0,
        mode_count: int = 1,
        gradient: Callable[[Floats, Ints], Floats] | None = None,
        budget: Budget | None = None,
    ) -> None:
        self._function, self._gradient = function, gradient
        self.dimension, self.event, self.is_system = dimension, event, mode_count > 1
        self.mode_names = tuple(f"g[{mode + 1}]" for mode in range(mode_count))
        self.budget = budget or Budget()

    def modes(self, u: Floats) -> Floats:
        self.budget.spend(len(u))
        with np.errstate(all="ignore"):
            return np.asarray(self._function(u), dtype=float).reshape(len(u), self.mode_count)

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        values = self.mode_values(u, which)
        if self._gradient is not None:
            return values, self._gradient(u, which)
        shifts = _STEP * np.eye(self.dimension)
        with np.errstate(all="ignore"):
            slopes = [self.mode_values(u + shift, which) - self.mode_values(u - shift, which) for shift in shifts]
        return values, np.column_stack(slopes) / (2 * _STEP)


class Lowered(LimitState):
    """Fails where the inner limit state's modes are at or below `level`."""

    def __init__(self, inner: LimitState, level: float) -> None:
        self._inner, self._level, self.budget = inner, level, inner.budget
        self.dimension, self.event, self.mode_names = inner.dimension, inner.event, inner.mode_names
        self.is_system = inner.mode_count > 1

    @property
    def solvers(self) -> Solvers:
        return Solvers(self._inner.solvers.ports)

    def modes(self, u: Floats) -> Floats:
        return self._inner.modes(u) - self._level

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        values, gradients = self._inner.mode_gradients(u, which)
        return values - self._level, gradients

    def with_budget(self, budget: Budget) -> Self:
        return type(self)(self._inner.with_budget(budget), self._level)
