"""FORM on two-point adaptive nonlinear approximations (Wang and Grandhi 1996).

    g(x) = g(v) + sum(d_i v_i^(1 - p_i) (x_i^p_i - v_i^p_i) / p_i) + (epsilon / 2) sum((x_i^p_i - v_i^p_i)^2)

has the value and gradient d of the newest point v. The exponents and epsilon match the point before; plain TANA has
one exponent and no epsilon. The treatment of systems is a reconstruction.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Literal

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.refitting import Refit, form_by_refitting, relocate
from reldsl.methods.metamodel.subjects import fitted_problem, subjects_of
from reldsl.methods.options import Options
from reldsl.surrogates.powers import PowerFrame
from reldsl.surrogates.tana import Observation, Tana, fit_tana, fit_tana2, tangent

Fitter = Callable[[Observation, Observation, PowerFrame], Tana]

_LONGEST_STEP = 5.0
"""In standard deviations. A plane at the mean may point far beyond where a solver runs."""
_SHRINKING = 0.5
"""TANA2 is kept while each step is under this share of the last."""
_NOTEWORTHY_RESIDUAL = 0.01
"""A smaller miss of the earlier point is not worth a remark."""
_SETTLED, _SETTLED_WITH_SOLVER = 1e-3, 0.03
"""The last step. The index is wrong by about its square, and a solver's calls are worth more than digits."""


def tana(
    problem: LimitState, options: Options, rng: np.random.Generator, *, fit: Literal["tana", "tana2"] = "tana2"
) -> Estimate:
    """FORM on the last fit. `fit` chooses one exponent for all inputs, or one for each."""
    search = _TanaSearch(problem, fit_tana if fit == "tana" else fit_tana2)
    return form_by_refitting("tana", problem, search.first_fit, search.follow, options, rng)


class _TanaSearch:
    def __init__(self, problem: LimitState, fitter: Fitter) -> None:
        self._problem, self._fitter, self._subjects = problem, fitter, subjects_of(problem, "tana")
        self._settled = _SETTLED_WITH_SOLVER if problem.expensive else _SETTLED

    @cached_property
    def _at_mean(self) -> list[Observation]:
        return self._observe(self._problem.variables.mean_point())

    def first_fit(self) -> LimitState:
        pairs = zip(self._subjects, self._at_mean, strict=True)
        fits = [tangent(seen, subject.frame(seen.point[None])) for subject, seen in pairs]
        return fitted_problem(self._subjects, fits)

    def follow(self, last: Refit) -> Iterator[Refit]:
        u, earlier, fitter = self._problem.variables.mean_point(), self._at_mean, self._fitter
        step, pace = last.point.u - u, 1.0
        while True:
            u = u + step * min(pace, _LONGEST_STEP / max(math.hypot(*step), 1e-300))
            seen = self._observe(u)
            last = self._refit(fitter, u, seen, earlier, last)
            if fitter is fit_tana2 and not last.settled and math.dist(last.point.u, u) > _SHRINKING * math.hypot(*step):
                # TANA2 reads an interaction between inputs as curvature, which throws its design point about.
                fitter = fit_tana
                last = self._refit(fitter, u, seen, earlier, last)
            yield last

            # Where the steps swing to and fro, a secant shortens them.
            ahead = last.point.u - u
            swing = ahead @ step / max(step @ step, 1e-300)
            pace = min(pace / (1 - swing), 1.0) if swing < 1 else pace
            step, earlier = ahead, seen

    def _refit(
        self, fitter: Fitter, u: Floats, seen: list[Observation], earlier: list[Observation], last: Refit
    ) -> Refit:
        fits = [
            fitter(new, old, subject.frame(np.array([new.point, old.point])))
            for subject, new, old in zip(self._subjects, seen, earlier, strict=True)
        ]
        found = relocate(fitted_problem(self._subjects, fits), u, last.point)
        remark = ""
        if fitter is not self._fitter:
            remark = "TANA2 did not close in, so one shared exponent was used"
        elif (residual := max(float(each.residual.max()) for each in fits)) > _NOTEWORTHY_RESIDUAL:
            remark = f"the last fit misses its earlier point by {residual:.0%}"
        return Refit(found.fit, found.point, math.dist(found.point.u, u) <= self._settled, remark)

    def _observe(self, u: Floats) -> list[Observation]:
        return [subject.observe(u) for subject in self._subjects]
