"""A running solver as a problem sees it: by its own inputs, with finite differences scaled to each."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.solver_inputs import SolverUse
from reldsl.execution.budget import Budget
from reldsl.execution.solver import Solver
from reldsl.execution.solver_spec import CommandSource, SolverSpec

_FUNCTION_STEP, _COMMAND_STEP = 1e-3, 1e-2
"""Of an input's scale, for forward differences. A program prints few digits, so it needs the longer step."""
_ONE_DEVIATION, _FALLBACK_SCALE = (0.16, 0.84), 0.1
"""An input's scale is half the span of these quantiles; where it does not scatter, this share of its value."""


class Port:
    """`typical` gives a few likely input points (N, k). It is asked only once a centre or scale is needed."""

    def __init__(
        self, spec: SolverSpec, solver: Solver, use: SolverUse, budget: Budget, typical: Callable[[], Floats]
    ) -> None:
        self.name, self.used_outputs = spec.name, use.used_outputs
        self._solver, self._use, self._budget, self._typical = solver, use, budget, typical
        self._step = _COMMAND_STEP if isinstance(spec.source, CommandSource) else _FUNCTION_STEP

    @cached_property
    def _points(self) -> Floats:
        return self._typical()

    @cached_property
    def centre(self) -> Floats:
        return np.asarray(np.nan_to_num(np.nanmedian(self._points, axis=0)))

    @cached_property
    def scale(self) -> Floats:
        low, high = np.nanquantile(self._points, _ONE_DEVIATION, axis=0)
        fallback = np.where(self.centre != 0, _FALLBACK_SCALE * np.abs(self.centre), 1.0)
        return np.where(high > low, (high - low) / 2, fallback)

    def values(self, points: Floats) -> Floats:
        """A point with an undefined input is not sent; its outputs are undefined too."""
        defined = np.isfinite(points).all(axis=1)
        outputs = np.full((len(points), len(self.used_outputs)), np.nan)
        if defined.any():
            outputs[defined] = self._solver.run(self._use.arguments(points[defined]), self._budget)
        return outputs

    def jacobians(self, points: Floats) -> Floats:
        count, k = points.shape
        if np.isfinite(points).all():
            supplied = self._solver.supplied_jacobians(self._use.arguments(points), self._budget)
            if supplied is not None:
                return np.asarray(supplied @ (self._use.picks[:, None] == np.arange(k)))
        steps = self._step * self.scale
        shifted = points[:, None, :] + np.vstack([np.zeros(k), np.diag(steps)])
        outputs = self.values(shifted.reshape(-1, k)).reshape(count, k + 1, -1)
        return np.asarray(((outputs[:, 1:] - outputs[:, :1]) / steps[:, None]).transpose(0, 2, 1))

    def known(self) -> tuple[Floats, Floats]:
        arguments, outputs = self._solver.known()
        points = arguments[:, self._use.representatives]
        ours = (self._use.arguments(points) == arguments).all(axis=1)
        return points[ours], outputs[ours]
