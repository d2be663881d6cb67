"""Two-loop sequential approximation, after Dersjö and Olsson (2011, 2012). A reconstruction from their outline.

The outer loop fits a plane or a power law to one-at-a-time experiments at each approximation point. The inner loop, on
those surrogates alone, alternates inverse FORM for the points u_j with min f(d) under g_j(u_j, d) >= 0 inside the
region.
"""

from __future__ import annotations

from typing import Literal

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.limit_state import NotApplicable
from reldsl.methods.options import Options
from reldsl.methods.rbdo.cap_outer import NEAR, OuterLoop
from reldsl.methods.rbdo.nlp import Solution
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.methods.rbdo.region import SHRINKING
from reldsl.methods.rbdo.screening import Screening
from reldsl.methods.rbdo.solver_subject import ExpansionPoint
from reldsl.methods.rbdo.working_set import ACTIVE
from reldsl.methods.solvers import Response
from reldsl.surrogates.directional_power import DirectionalPower, Plane

_STEP = 0.05
"""In standard deviations, between experiments. Longer steps bias the slopes; shorter ones amplify a solver's noise."""
_LARGE_MOVE = 10.0
"""In standard deviations of any one input: beyond it, a screening no longer holds."""
_KEPT_FITS = 40
"""Earlier fits that inactive limits may still use. Each one in use slows the inner loop."""
_FRESH_SCREENING = 3
"""Steps after which a screening is too old to decide the answer."""


def cap(
    problem: DesignProblem,
    options: Options,
    rng: np.random.Generator,
    *,
    points: Literal["each", "shared"] = "each",
    surrogate: Literal["linear", "power"] = "linear",
    screening: float = 0.0,
) -> Optimum:
    """The first-order optimum, with an approximation point for each active limit or one that is shared.

    `screening` is the share of the strongest input's effect below which another's is insignificant; 0 is none.
    """
    if not 0 <= screening < 1:
        reason = f"screening is a share of the strongest effect, from 0 to below 1 (try 0.05), not {screening}"
        raise NotApplicable(reason)
    return _CapLoop(problem, options, points == "shared", surrogate == "power", screening).run()


class _CapLoop(OuterLoop):
    name, most_steps = "cap", 80

    def __init__(self, problem: DesignProblem, options: Options, shared: bool, power: bool, threshold: float) -> None:
        super().__init__(problem, options, at_rest=SHRINKING)
        self._shared, self._power, self._threshold = shared, power, threshold
        self._screenings: dict[int, tuple[Floats, Screening]] = {}
        self._steps_since_screening = 0

    def mends(self) -> bool:
        return not self._shared

    def refit(self) -> None:
        self._steps_since_screening += 1
        fresh = [self.fit(u) for u in self._approximation_points()]
        # A limit that is no longer active is still best described by its own last experiments.
        self.fits = (fresh or self.fits) if self._shared else self.fits[-_KEPT_FITS:] + fresh

    def _approximation_points(self) -> Floats:
        if not self.fits:
            return np.zeros((1, self.problem.limits.dimension))
        if self._shared and self.ranked().size:
            rows = self.ranked(ACTIVE) if self.ranked(ACTIVE).size else self.ranked()
            return np.asarray(self.inner.aims[rows].mean(axis=0, keepdims=True))
        return self.inner.aims[self.leading()]

    def is_satisfied(self, solution: Solution) -> bool:
        wanted = self._approximation_points() if self._shared else self.inner.points[self.leading()]
        centres = self.centres()
        if any(np.linalg.norm(centres - point, axis=1).min() > NEAR / 2 for point in self.positions(wanted)):
            return False
        if self._screenings and self._steps_since_screening > _FRESH_SCREENING:
            # Slopes that were screened far from here must not decide the answer.
            self._screenings.clear()
            return False
        return True

    def surrogate(self, index: int, expansion: ExpansionPoint) -> Response:
        port, steps = self.subject.ports[index], expansion.steps(_STEP)
        earlier = port.known() if self._power else None
        origin, screening = self._screenings.get(index, (expansion.centre, None))
        if (np.abs(expansion.centre - origin) > _LARGE_MOVE * expansion.unit).any():
            screening = None
        offsets = np.diag(steps) if screening is None else screening.offsets(steps)
        outputs = self.subject.run(index, expansion.centre + np.vstack([np.zeros(len(steps)), offsets]))
        changes = outputs[1:] - outputs[0]
        slopes = screening.slopes_from(changes, steps) if screening else changes.T / steps
        plane = Plane(expansion.centre, outputs[0], slopes)
        if self._threshold and screening is None:
            read = slopes * port.used_outputs[:, None]
            self._screenings[index] = expansion.centre, Screening.of(read, expansion.unit, self._threshold)
            self._steps_since_screening = 0
        return plane if earlier is None else DirectionalPower.fitted(plane, *earlier, expansion.unit)
