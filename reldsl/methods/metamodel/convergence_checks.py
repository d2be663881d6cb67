"""Calls that guard against false convergence. They go by distance, since it is the fit's own error that is on trial.

*Probes* look for failure where none is predicted. *Tests* call the solver where failure is predicted, and pass if
the refitted surrogates hardly move. A fit that has been overconfident must pass more of both.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.enrichment import Calls, input_directions, on_sphere
from reldsl.methods.metamodel.solver_model import SolverModel
from reldsl.methods.metamodel.surrogate_sample import SurrogateSample

_PROBE_RADII = (3.0, 7.0)
_MOST_PROBES = 12
_MOST_TESTS = 5
_CLOSEST_PROBES = 0.4
"""Over the radius."""
_FARTHER = 1.25
_SHARP = 0.6


@dataclass(frozen=True)
class Trust:
    """How far from all calls a solver's last probe and test were. Checks at other parameter values must be farther."""

    probed: float = 0.0
    tested: float = 0.0


class Checks:
    """The checks at one set of parameter values. `trust` has an entry a solver, and holds once they are all done."""

    def __init__(self, models: Sequence[SolverModel], trust: Sequence[Trust], batch: int, rng: np.random.Generator):
        self._models, self._earlier, self._batch, self._rng = models, trust, batch, rng
        self._earlier_surprises = [model.surprises for model in models]
        self._probes = [0] * len(models)
        self._passed = 0
        self._moved = False
        self.trust = list(trust)

    def probes(self, cheap: LimitState, overlooked: float, converged: bool) -> Calls:
        """Points predicted safe and far from all calls, as far out as a failure mode of probability `overlooked`."""
        radius, calls = float(np.clip(-special.ndtri(min(overlooked, 0.5)), *_PROBE_RADII)), {}
        for index, model in enumerate(self._models):
            if self._probes[index] >= self._probes_due(index, converged):
                continue
            u = on_sphere(input_directions(cheap, index, model.port.scale, self._rng), radius, 1000, self._rng)
            least_gap = max(_CLOSEST_PROBES * radius, _FARTHER * self._earlier[index].probed)
            points = model.spread_out(cheap.solvers.inputs(u[cheap.margin(u) > 0], index), self._batch, least_gap)
            if len(points):
                calls[index] = points
                self._probes[index] += len(points)
                self.trust[index] = replace(self.trust[index], probed=float(model.gaps(points).min()))
        return calls

    def tests(self, cheap: LimitState, survey: SurrogateSample) -> Calls:
        """Likely failures that are far from all calls."""
        surprises = max(map(self._surprises, range(len(self._models))), default=0)
        if self._passed >= min(1 + surprises // 2, _MOST_TESTS):
            return {}
        u, calls = survey.failing_points(200, self._rng), {}
        for index, model in enumerate(self._models):
            tested = self.trust[index].tested
            least_gap = 0.0 if self._moved else _FARTHER * self._earlier[index].tested
            points = model.least_covered(cheap.solvers.inputs(u, index), self._batch, least_gap)
            if len(points):
                calls[index] = points
                self.trust[index] = replace(self.trust[index], tested=max(tested, float(model.gaps(points).min())))
        return calls

    def record(self, steady: bool, tested: bool) -> None:
        """After any calls. `steady` says that pf was within tolerance before them and that they did not move it."""
        self._passed = self._passed + tested * self._batch if steady else 0
        if not steady:
            self._moved, self.trust = True, [replace(trust, tested=0.0) for trust in self.trust]

    def _probes_due(self, index: int, converged: bool) -> int:
        model, surprises = self._models[index], self._surprises(index)
        usual = min(len(model.port.centre) + 2, _MOST_PROBES)
        if not (converged and surprises):
            return usual
        # A sharp ridge can explain away the few calls that touched a hidden mode.
        ridged = any(fit.process.ridge_sharpness > _SHARP for fit in model.fitted.fits.values())
        return 3 * usual if ridged else usual + 2 * min(surprises - 1, usual)

    def _surprises(self, index: int) -> int:
        return self._models[index].surprises - self._earlier_surprises[index]
