"""Calls that guard against false convergence. They go by distance, since it is the fit's own error that is on trial.

*Probes* look for failure where none is predicted. *Tests* call the solver where failure is predicted, and pass if
the refitted surrogates hardly move. A fit that has been overconfident must pass more of both.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from reldsl.methods.problem import Problem
from reldsl.methods.surrogate.learning_choice import Calls, input_directions, on_sphere
from reldsl.methods.surrogate.learning_solver import SolverModel
from reldsl.methods.surrogate.learning_survey import Survey

_PROBE_RADII = (3.0, 7.0)
_MOST_PROBES = 12
_MOST_TESTS = 5
_CLOSEST_PROBES = 0.4
"""Over the radius."""
_FAR_FROM_CALLS = 1.5


class Checks:
    """The checks at one set of parameter values.

    `probed_gaps` is how far each solver's last probe was from the other calls. Parameter values that leave no wider
    gap than earlier ones did need no probes of their own.
    """

    def __init__(self, models: Sequence[SolverModel], gaps: Sequence[float], batch: int, rng: np.random.Generator):
        self._models, self._earlier_gaps, self._batch, self._rng = models, gaps, batch, rng
        self._earlier_surprises = [model.surprises for model in models]
        self._probes = [0] * len(models)
        self._passed = 0
        self.probed_gaps = list(gaps)

    def probes(self, cheap: Problem, overlooked: float, converged: bool) -> Calls:
        """Points predicted safe and far from all calls, as far out as a failure mode of probability `overlooked`."""
        radius, calls = float(np.clip(-special.ndtri(min(overlooked, 0.5)), *_PROBE_RADII)), {}
        for index, model in enumerate(self._models):
            usual = min(len(model.port.centre) + 2, _MOST_PROBES)
            if self._probes[index] >= usual + converged * min(2 * max(self._surprises(index) - 1, 0), 2 * usual):
                continue
            u = on_sphere(input_directions(cheap, index, model.port.scale, self._rng), radius, 1000, self._rng)
            least_gap = max(_CLOSEST_PROBES * radius, 1.25 * self._earlier_gaps[index])
            points = model.spread_out(cheap.solver_inputs(u[cheap.margin(u) > 0], index), self._batch, least_gap)
            if len(points):
                calls[index] = points
                self._probes[index] += len(points)
                self.probed_gaps[index] = float(model.gaps(points).min())
        return calls

    def tests(self, cheap: Problem, survey: Survey, young: bool) -> Calls:
        """Likely failures that are far from all calls. A fit that is not `young` is tested only where it is remote."""
        surprises = max(map(self._surprises, range(len(self._models))), default=0)
        if self._passed >= min(1 + surprises // 2, _MOST_TESTS):
            return {}
        u, least_gap = survey.failing_points(200, self._rng), 0.0 if young else _FAR_FROM_CALLS
        calls = {
            index: model.least_covered(cheap.solver_inputs(u, index), self._batch, least_gap)
            for index, model in enumerate(self._models)
        }
        return {index: points for index, points in calls.items() if len(points)}

    def record(self, steady: bool, tested: bool) -> None:
        """After any calls. `steady` says that pf was within tolerance before them and that they did not move it."""
        self._passed = self._passed + tested * self._batch if steady else 0

    def _surprises(self, index: int) -> int:
        return self._models[index].surprises - self._earlier_surprises[index]
