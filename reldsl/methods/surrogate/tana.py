"""FORM on two-point adaptive nonlinear approximations (Wang and Grandhi 1996)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Literal

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.estimate import Estimate
from reldsl.methods.options import Options
from reldsl.methods.problem import Problem
from reldsl.methods.surrogate.refitting import Pass, form_by_refitting, relocate
from reldsl.methods.surrogate.subjects import Breakdown, fitted_problem, subjects_of
from reldsl.surrogates.powers import Frame
from reldsl.surrogates.tana import Observation, Tana, fit_tana, fit_tana2, tangent

_LONGEST_STEP = 5.0
_NOTEWORTHY_RESIDUAL = 0.01


def tana(
    problem: Problem, options: Options, rng: np.random.Generator, *, fit: Literal["tana", "tana2"] = "tana2"
) -> Estimate:
    search = _Search(problem, fit_tana if fit == "tana" else fit_tana2)
    return form_by_refitting("tana", problem, lambda: search.planes(search.at_mean), search.follow, options, rng)


class _Search:
    def __init__(self, problem: Problem, fitter: Callable[[Observation, Observation, Frame], Tana]) -> None:
        self._problem, self._fitter, self._subjects = problem, fitter, subjects_of(problem, "tana")
        # The index is wrong by about the square of the last step.
        self._settled = 0.03 if problem.expensive else 1e-3

    @cached_property
    def at_mean(self) -> list[Observation]:
        return self._observe(self._problem.mean_point())

    def planes(self, seen: list[Observation]) -> Problem:
        fits = [tangent(one, subject.frame(one.point[None])) for subject, one in zip(self._subjects, seen, strict=True)]
        return fitted_problem(self._subjects, fits)

    def follow(self, last: Pass) -> Iterator[Pass]:
        u, earlier = self._problem.mean_point(), self.at_mean
        step, pace = last.point.u - u, 1.0
        while True:
            u = u + step * min(pace, _LONGEST_STEP / max(float(np.linalg.norm(step)), 1e-300))
            seen = self._observe(u)
            fits = [
                self._fitter(new, old, subject.frame(np.array([new.point, old.point])))
                for subject, new, old in zip(self._subjects, seen, earlier, strict=True)
            ]
            fit = fitted_problem(self._subjects, fits)
            try:
                point = relocate(fit, last.point)
            except Breakdown:  # a power may level off before it reaches zero
                fit = self.planes(seen)
                point = relocate(fit, last.point)
            residual = max(float(each.residual.max()) for each in fits)
            remark = f"the last fit misses its earlier point by {residual:.0%}" * (residual > _NOTEWORTHY_RESIDUAL)
            last = Pass(fit, point, bool(np.linalg.norm(point.u - u) <= self._settled), remark)
            yield last

            # Where the steps swing to and fro, a secant shortens them.
            swing = (point.u - u) @ step / max(step @ step, 1e-300)
            pace = min(pace / (1 - swing), 1.0) if swing < 1 else pace
            step, earlier = point.u - u, seen

    def _observe(self, u: Floats) -> list[Observation]:
        return [subject.observe(u) for subject in self._subjects]
