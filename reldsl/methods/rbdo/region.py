"""The region in which a surrogate is trusted, moved by the pan-and-zoom rule of Stander and Craig (2002).

For each variable, with the step d in half-widths and c = sign(d d_last) sqrt|d d_last|, the width is multiplied by

    eta + |d| (gamma - eta),   gamma = ((1 + c) + 0.6 (1 - c)) / 2

where eta is the factor at rest. Growth after steady full steps is an addition to the rule.
"""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Bools, Floats
from reldsl.methods.rbdo.nlp import design_scales
from reldsl.methods.rbdo.problem import DesignProblem
from reldsl.methods.sampling.boxes import Boxes

_FIRST_WIDTH, _LEAST_WIDTH, _MOST_WIDTH = 0.4, 1e-5, 1.0
"""Shares of a variable's scale. A narrower start takes more steps to arrive; a wider one trusts a fit too far."""
_REOPENED_WIDTH = 0.05
"""Wide enough for a design that was only held back to move on measurably."""
SHRINKING = 0.6
"""The factor on a width after a full reversal, and by default at rest. A smaller one closes in before the optimum."""
_GROWTH = 1.5
"""The factor from the second steady full step on. It nearly undoes one shrinking."""
FULL_STEP = 0.99
"""The share of a move limit from which a step counts as having reached it."""


def region_scales(problem: DesignProblem, design: Floats) -> Floats:
    """As `design_scales`, but a variable that may change sign keeps a scale as it nears zero."""
    least = np.minimum(problem.upper - problem.lower, np.maximum(3 * np.abs(problem.start), 1.0))
    changes_sign = (problem.lower < 0) & (problem.upper > 0)
    return np.asarray(np.maximum(design_scales(problem, design), least * changes_sign))


def zoom(step: Floats, last_step: Floats, at_rest: float) -> Floats:
    """The factor on each width. Steps are in half-widths: a steady full one gives 1, and none gives `at_rest`."""
    agreement = np.sign(step * last_step) * np.sqrt(np.abs(step * last_step))
    at_edge = ((1 + agreement) + SHRINKING * (1 - agreement)) / 2
    return np.asarray(at_rest + np.abs(step) * (at_edge - at_rest))


class Region:
    """A box about `centre`, with `widths` as parts of each variable's scale there.

    `at_edge` marks the variables that the last move took to the box's edge, and `pressed` those that did not turn back.
    """

    def __init__(self, problem: DesignProblem, at_rest: float = SHRINKING) -> None:
        self._problem, self._at_rest = problem, at_rest
        self.centre = problem.start
        self.widths = np.full(len(self.centre), _FIRST_WIDTH)
        self.pressed: Bools = np.zeros(len(self.centre), dtype=bool)
        self._last_step = np.zeros(len(self.centre))

    @property
    def at_edge(self) -> Bools:
        """(p,) the variables that the last move took to the edge."""
        return np.abs(self._last_step) > FULL_STEP

    @property
    def scales(self) -> Floats:
        """(p,) the variables' scales at the centre."""
        return region_scales(self._problem, self.centre)

    def limiting(self, problem: DesignProblem) -> DesignProblem:
        """The problem, started at the centre and bounded by the region."""
        reach = self.widths * self.scales / 2
        return problem.starting_at(self.centre).within(Boxes(self.centre - reach, self.centre + reach))

    def reopen(self) -> None:
        """Widens a region that has shrunk very far."""
        self.widths = np.maximum(self.widths, _REOPENED_WIDTH)

    def move(self, design: Floats) -> None:
        """Pans to a design (p,) inside the region, and zooms by the step to it."""
        step = np.clip(2 * (design - self.centre) / (self.widths * self.scales), -1, 1)
        pressed = (np.abs(step) > FULL_STEP) & (step * self._last_step > -0.5)
        # The rule alone never widens, and a box that had shrunk too soon would crawl.
        factors = np.where(pressed & self.pressed, _GROWTH, zoom(step, self._last_step, self._at_rest))
        # A variable that rests on a bound may have far to go once the others have moved.
        on_bound = (design <= self._problem.lower) | (design >= self._problem.upper)
        widths = np.clip(self.widths * factors, _LEAST_WIDTH, _MOST_WIDTH)
        self.widths = np.maximum(widths, np.minimum(self.widths, widths[~on_bound].max(initial=0.0)) * on_bound)
        self.centre, self.pressed, self._last_step = design, pressed, step
