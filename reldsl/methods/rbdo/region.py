"""The region in which a surrogate is trusted, moved by the pan-and-zoom rule of Stander and Craig (2002)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from reldsl.arrays import Bools, Floats
from reldsl.methods.rbdo.nlp import design_scales
from reldsl.methods.rbdo.problem import DesignProblem

_FIRST_WIDTH, _LEAST_WIDTH, _MOST_WIDTH = 0.4, 1e-5, 1.0
_REOPENED_WIDTH = 0.05
_OSCILLATION = 0.6
_GROWTH = 1.5
_FULL_STEP = 0.99


def region_scales(problem: DesignProblem, design: Floats) -> Floats:
    """As `design_scales`, but a variable that may change sign keeps a scale as it nears zero."""
    least = np.minimum(problem.upper - problem.lower, np.maximum(3 * np.abs(problem.start), 1.0))
    changes_sign = (problem.lower < 0) & (problem.upper > 0)
    return np.asarray(np.maximum(design_scales(problem, design), least * changes_sign))


def zoom(step: Floats, last_step: Floats, at_rest: float) -> Floats:
    """The factor on each width. Steps are in half-widths: a steady full one gives 1, and none gives `at_rest`."""
    agreement = np.sign(step * last_step) * np.sqrt(np.abs(step * last_step))
    at_edge = ((1 + agreement) + _OSCILLATION * (1 - agreement)) / 2
    return np.asarray(at_rest + np.abs(step) * (at_edge - at_rest))


class Region:
    """A box about `centre`, with `widths` as parts of each variable's scale there.

    `at_edge` marks the variables that the last move took to the box's edge, and `pressed` those that did not turn back.
    """

    def __init__(self, problem: DesignProblem, at_rest: float = 0.6) -> None:
        self._problem, self._at_rest = problem, at_rest
        self.centre = problem.start
        self.widths = np.full(len(self.centre), _FIRST_WIDTH)
        self.pressed: Bools = np.zeros(len(self.centre), dtype=bool)
        self._last_step = np.zeros(len(self.centre))

    @property
    def at_edge(self) -> Bools:
        return np.abs(self._last_step) > _FULL_STEP

    @property
    def scales(self) -> Floats:
        return region_scales(self._problem, self.centre)

    def limiting(self, problem: DesignProblem) -> DesignProblem:
        reach = self.widths * self.scales / 2
        lower, upper = np.maximum(problem.lower, self.centre - reach), np.minimum(problem.upper, self.centre + reach)
        return replace(problem, lower=lower, upper=upper, start=self.centre)

    def reopen(self) -> None:
        self.widths = np.maximum(self.widths, _REOPENED_WIDTH)

    def move(self, design: Floats) -> None:
        step = np.clip(2 * (design - self.centre) / (self.widths * self.scales), -1, 1)
        pressed = (np.abs(step) > _FULL_STEP) & (step * self._last_step > -0.5)
        # The rule alone never widens, and a box that had shrunk too soon would crawl.
        factors = np.where(pressed & self.pressed, _GROWTH, zoom(step, self._last_step, self._at_rest))
        # A variable that rests on a bound may have far to go once the others have moved.
        on_bound = (design <= self._problem.lower) | (design >= self._problem.upper)
        widths = np.clip(self.widths * factors, _LEAST_WIDTH, _MOST_WIDTH)
        self.widths = np.maximum(widths, np.minimum(self.widths, widths[~on_bound].max(initial=0.0)) * on_bound)
        self.centre, self.pressed, self._last_step = design, pressed, step
