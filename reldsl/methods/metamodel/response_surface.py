"""The iterative response surface of Bucher and Bourgund (1990).

    g(x) = a + sum(b_i x_i + c_i x_i^2),    next centre = m + (d - m) g(m) / (g(m) - g(d))

where m is the last centre and d the surface's design point. Intervening variables are from Li (2000); their
five-level design, and the treatment of systems, are reconstructions.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import UsageError
from reldsl.methods.estimate import Estimate
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.metamodel.refitting import Refit, form_by_refitting, relocate
from reldsl.methods.metamodel.subjects import FittedQuantity, fitted_problem, subjects_of
from reldsl.methods.options import Options
from reldsl.methods.solvers import Response
from reldsl.surrogates import designs
from reldsl.surrogates.polynomial import fit_intervening, fit_polynomial

_DESIGNS = {"squares": designs.axial, "cross": designs.axial_with_pairs, "intervening": designs.axial_with_halves}
_MOST_INPUTS_BEYOND_SQUARES = 40
"""With more, cross terms take near a thousand calls a pass, and the search for exponents is slow."""
_SETTLED = 0.01
"""In standard deviations, of the index and of the point from the true surface. Less is lost in a solver's noise."""


def response_surface(
    problem: LimitState,
    options: Options,
    rng: np.random.Generator,
    *,
    terms: Literal["squares", "cross", "intervening"] = "squares",
    spread: float = 1.0,
) -> Estimate:
    """FORM on the last fit. `spread` is the distance of the experiments from their centre, in standard deviations."""
    if not 0.01 <= spread <= 5:
        raise UsageError(f"spread must be from 0.01 to 5 standard deviations, not {spread:g}; 1 to 3 is usual")
    subjects = subjects_of(problem, "response_surface")
    size = max(len(subject.centre) for subject in subjects)
    if terms != "squares" and size > _MOST_INPUTS_BEYOND_SQUARES:
        raise NotApplicable(
            f'terms="{terms}" takes at most {_MOST_INPUTS_BEYOND_SQUARES} variables, not {size}; use terms="squares"'
        )
    surface = _Surface(problem, subjects, terms, spread)
    return form_by_refitting("response_surface", problem, surface.first_fit, surface.follow, options, rng)


@dataclass(frozen=True)
class _Surface:
    problem: LimitState
    subjects: list[FittedQuantity]
    terms: Literal["squares", "cross", "intervening"]
    spread: float

    def first_fit(self) -> LimitState:
        return self.around(self.problem.variables.mean_point())

    def around(self, centre: Floats) -> LimitState:
        return fitted_problem(self.subjects, [self._fit(subject, centre) for subject in self.subjects])

    def follow(self, last: Refit) -> Iterator[Refit]:
        centre, change = self.problem.variables.mean_point(), np.inf
        while True:
            u, modes = last.point.u, np.array(last.point.modes)
            found = self.problem.modes(u[None])[0, modes]
            fitted, gradients = last.fit.mode_gradients(np.tile(u, (len(modes), 1)), modes)
            # A steady index alone proves nothing: a centre on the surface no longer moves.
            on_surface = bool((np.abs(found - fitted) <= _SETTLED * row_norms(gradients)).all())
            yield Refit(last.fit, last.point, settled=on_surface and change <= _SETTLED)

            at_centre = last.fit.modes(centre[None])[0, modes[0]]
            with np.errstate(all="ignore"):
                share = at_centre / (at_centre - found[0])
            centre = centre + share * (u - centre) if len(modes) == 1 and 0.2 < share < 3 else u
            new = relocate(self.around(centre), centre, last.point)
            last, change = new, abs(new.point.beta - last.point.beta)

    def _fit(self, subject: FittedQuantity, centre: Floats) -> Response:
        directions = subject.directions(centre)
        u = centre + self.spread * _DESIGNS[self.terms](len(directions)) @ directions
        points, values = subject.inputs(u), subject.outputs(u)
        if self.terms == "intervening":
            return fit_intervening(points, values, subject.frame(points))
        return fit_polynomial(points, values, points[0], subject.scale, self.terms)
