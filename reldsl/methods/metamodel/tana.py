"""FORM on two-point adaptive nonlinear approximations (Wang and Grandhi 1996)."""

from __future__ import annotations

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
_SHRINKING = 0.5
_NOTEWORTHY_RESIDUAL = 0.01


def tana(
    problem: LimitState, options: Options, rng: np.random.Generator, *, fit: Literal["tana", "tana2"] = "tana2"
) -> Estimate:
    search = _TanaSearch(problem, fit_tana if fit == "tana" else fit_tana2)
    return form_by_refitting("tana", problem, search.first_fit, search.follow, options, rng)


class _TanaSearch:
    def __init__(self, problem: LimitState, fitter: Fitter) -> None:
        self._problem, self._fitter, self._subjects = problem, fitter, subjects_of(problem, "tana")
        # The index is wrong by about the square of the last step.
        self._settled = 0.03 if problem.expensive else 1e-3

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
            u = u + step * min(pace, _LONGEST_STEP / max(_length(step), 1e-300))
            seen = self._observe(u)
            last = self._refit(fitter, u, seen, earlier, last)
            if fitter is fit_tana2 and not last.settled and _length(last.point.u - u) > _SHRINKING * _length(step):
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
        return Refit(found.fit, found.point, _length(found.point.u - u) <= self._settled, remark)

    def _observe(self, u: Floats) -> list[Observation]:
        return [subject.observe(u) for subject in self._subjects]


def _length(step: Floats) -> float:
    return float(np.linalg.norm(step))
