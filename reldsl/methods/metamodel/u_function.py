"""The U function: how sure the surrogates are that a point fails, and which outputs cause the doubt.

    U(u) = margin on the surrogates / its standard deviation,    P(u is misjudged) = Phi(-|U|)

After Echard, Gayton and Lemaire (2011; recalled), but with its sign. A system's U combines those of its modes as its
margin does.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.event import combine, deciding_modes
from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.solver_model import FittedSolver

_STEP = 2.0
"""Outputs are moved by this many standard deviations to see what the modes do: about the edge of the 95 % band."""


class _Movable:
    """A fitted solver with one output moved by `shift` standard deviations. It remembers its last prediction."""

    def __init__(self, fitted: FittedSolver) -> None:
        self.fitted = fitted
        self.jacobians = fitted.jacobians
        self.shift: tuple[int, float] | None = None
        self._points: Floats | None = None

    def values(self, points: Floats) -> Floats:
        fits = self.fitted.fits
        if self._points is None or not np.array_equal(points, self._points):
            self._points, self._medians = points.copy(), np.zeros((len(points), self.fitted.width))
            self._posteriors = {output: fit.scaled_posterior(points) for output, fit in fits.items()}
            for output, (mean, _) in self._posteriors.items():
                self._medians[:, output] = fits[output].output.backward(mean)
        values = self._medians.copy()
        if self.shift is not None:
            output, shift = self.shift
            mean, std = self._posteriors[output]
            values[:, output] = fits[output].output.backward(mean + shift * self.fitted.inflation[output] * std)
        return values


class UFunction:
    """Carries each output's error through the exact rest of the formula, later solvers included."""

    def __init__(self, problem: LimitState, fitted: Sequence[FittedSolver]) -> None:
        self._solvers = [_Movable(solver) for solver in fitted]
        self._problem = problem.solvers.replaced_by(self._solvers)
        self.outputs = [(index, output) for index, solver in enumerate(fitted) for output in solver.fits]

    def scores(self, u: Floats) -> Floats:
        """(N,) the event's margin in standard deviations of its own error: `Phi(-score)` is the chance of failure."""
        margins = self._margins(u)
        return combine(self._problem.event, _mode_scores(margins, sum(self._variances(u, margins), np.zeros(1))))

    def variance_shares(self, u: Floats) -> Floats:
        """(len(outputs), N) each output's share in the variance of the mode that decides at each point."""
        margins = self._margins(u)
        variances = np.array(list(self._variances(u, margins)))
        scores = _mode_scores(margins, variances.sum(axis=0))
        deciding = deciding_modes(self._problem.event, scores)
        parts = variances[:, np.arange(len(u)), deciding]
        return np.asarray(parts / np.maximum(parts.sum(axis=0), 1e-300))

    def mode_errors(self, u: Floats) -> Floats:
        """(solvers, N, m) the standard deviation that each solver's surrogates give the modes."""
        values = self._problem.modes(u)
        squares = np.zeros((len(self._solvers), *values.shape))
        for index, output in self.outputs:
            self._solvers[index].shift = output, 1.0
            squares[index] += np.nan_to_num(self._problem.modes(u) - values) ** 2
            self._solvers[index].shift = None
        return np.sqrt(squares)

    def _margins(self, u: Floats) -> Floats:
        margins = self._problem.modes(u)
        return np.where(np.isnan(margins), -np.inf, margins)

    def _variances(self, u: Floats, margins: Floats) -> Iterator[Floats]:
        """For each output, (N, m) the square of its push on each mode towards the other sign, over the margin."""
        size = np.maximum(np.abs(margins), 1e-300)
        for index, output in self.outputs:
            push = np.zeros_like(margins)
            for shift in (-_STEP, _STEP):
                self._solvers[index].shift = output, shift
                moved = self._margins(u)
                with np.errstate(all="ignore"):
                    towards = np.where(margins > 0, margins - moved, moved - margins) / size
                # With an infinite margin, all that can be seen is whether the sign changes.
                endless = np.isinf(margins) | np.isinf(moved)
                push = np.maximum(push, np.where(endless, _STEP * ((margins > 0) != (moved > 0)), towards))
            self._solvers[index].shift = None
            yield (np.minimum(push, 1e6) / _STEP) ** 2


def _mode_scores(margins: Floats, relative_variances: Floats) -> Floats:
    return np.asarray(np.where(margins > 0, 1, -1) / np.sqrt(np.maximum(relative_variances, 1e-12)))
