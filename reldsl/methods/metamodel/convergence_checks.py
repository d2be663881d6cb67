"""Calls that guard against false convergence. They go by distance, since it is the fit's own error that is on trial.

*Probes* look for failure where none is predicted. *Tests* call the solver where failure is predicted, and pass if
the refitted surrogates hardly move. A fit that has been overconfident must pass more of both. Each object here serves
one run of the learner; a later run, at other parameter values, checks only further from all calls than this one did.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.enrichment import Calls, input_directions, on_sphere
from reldsl.methods.metamodel.monitor import ProbabilityMonitor
from reldsl.methods.metamodel.solver_model import FittedSolver, SolverModel

_PROBE_RADII = (3.0, 7.0)
"""Nearer probes repeat the first design, and further out a solver is likely to break."""
_MOST_PROBES, _MOST_TESTS = 12, 5
"""Of a fit that has held no surprise, and in a row. More would find more hidden modes, at a call each."""
_PROBE_CANDIDATES, _TEST_CANDIDATES = 1000, 200
"""Points to choose from. They cost no call, but the time to choose a test grows with their square."""
_CLOSEST_PROBES = 0.4
"""Over the radius. A probe nearer than this to a call tells little that is new."""
_FARTHER = 1.25
"""Times the gap of the last run's checks. At 1, every further parameter value would cost checks."""
_SHARP = 0.6
"""The inverse length across a ridge from which it may explain away the few calls that touched a hidden mode."""


class Probes:
    """Chooses up to `batch` probes of each solver at a time, until each has had its due."""

    def __init__(self, models: Sequence[SolverModel], batch: int, rng: np.random.Generator) -> None:
        self._models, self._batch, self._rng = models, batch, rng
        self._made, self._gaps = [0] * len(models), [model.probe_gap for model in models]

    def calls(self, cheap: LimitState, overlooked: float, converged: bool) -> Calls:
        """Points predicted safe and far from all calls, as far out as a failure mode of probability `overlooked`."""
        radius, calls = float(np.clip(-special.ndtri(min(overlooked, 0.5)), *_PROBE_RADII)), {}
        for index, model in enumerate(self._models):
            if self._made[index] >= _probes_due(model, converged):
                continue
            directions = input_directions(cheap, index, model.scale, self._rng)
            u = on_sphere(directions, radius, _PROBE_CANDIDATES, self._rng)
            least_gap = max(_CLOSEST_PROBES * radius, _FARTHER * model.probe_gap)
            points = model.spread_out(cheap.solvers.inputs(u[cheap.margin(u) > 0], index), self._batch, least_gap)
            if len(points):
                calls[index], self._gaps[index] = points, float(model.gaps(points).min())
                self._made[index] += len(points)
        return calls

    def keep_gaps(self) -> None:
        """Once all checks have passed: leaves the distance of the last probes for the next run."""
        for model, gap in zip(self._models, self._gaps, strict=True):
            model.probe_gap = gap


def _probes_due(model: SolverModel, converged: bool) -> int:
    """k + 2 for k inputs, and up to three times that after surprises."""
    usual = min(len(model.centre) + 2, _MOST_PROBES)
    if not (converged and model.surprises):
        return usual
    ridged = any(fit.process.ridge_sharpness > _SHARP for fit in model.fitted.fits.values())
    return 3 * usual if ridged else usual + 2 * min(model.surprises - 1, usual)


class FailureRegionTests:
    """Chooses up to `batch` tests of one monitor's pf at a time, until enough have passed in a row."""

    def __init__(self, monitor: ProbabilityMonitor, models: Sequence[SolverModel], batch: int) -> None:
        self._monitor, self._models, self._batch = monitor, models, batch
        self._earlier_gaps, self._gaps = monitor.test_gaps, dict(monitor.test_gaps)
        self._passed = self._pending = 0

    def calls(self, rng: np.random.Generator) -> Calls:
        """Likely failures that are far from all calls."""
        surprises = max((model.surprises for model in self._models), default=0)
        if not self._monitor.matters or self._passed >= min(1 + surprises // 2, _MOST_TESTS):
            return {}
        u, calls = self._monitor.sample.failing_points(_TEST_CANDIDATES, rng), {}
        for index, model in enumerate(self._models):
            least_gap = _FARTHER * self._earlier_gaps.get(index, 0.0)
            points = model.least_covered(self._monitor.cheap.solvers.inputs(u, index), self._batch, least_gap)
            if len(points):
                calls[index], self._pending = points, self._batch
                self._gaps[index] = max(self._gaps.get(index, 0.0), float(model.gaps(points).min()))
        return calls

    def record(self, fitted: Sequence[FittedSolver], rtol: float) -> bool:
        """Takes the surrogates after any calls. True if pf was known before them and they did not move it."""
        steady = self._monitor.is_known and self._monitor.agrees_with(fitted, rtol)
        self._passed, self._pending = self._passed + self._pending, 0
        if not steady:
            self._passed, self._earlier_gaps, self._gaps = 0, {}, {}
        return steady

    def keep_gaps(self) -> None:
        """Once all checks have passed: leaves the distance of the tests for the next run."""
        self._monitor.test_gaps = self._gaps
