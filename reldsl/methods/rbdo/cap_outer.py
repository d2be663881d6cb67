"""The outer loop of `cap` and `eod`: fit where the limits decide, step inside the region, and check the answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.options import Options
from reldsl.methods.rbdo.cap_inner import InnerLoop, Patch
from reldsl.methods.rbdo.nlp import Solution, some_of
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.methods.rbdo.region import Region
from reldsl.methods.rbdo.solver_subject import ExpansionPoint, Subject
from reldsl.methods.rbdo.working_set import ACTIVE
from reldsl.methods.solvers import Response
from reldsl.surrogates.kriging_process import squared_distances

NEAR = 0.3
"""Points this close, in standard deviations, count as one."""
_STILL = 1e-3
"""A move of the design, over its scale, that counts as none."""
_SLIDING = 0.02
"""A step slides along a level of the objective if its gains and losses cancel to this share."""
_MOST_CHECKS = 12
"""Solver calls for one check of the answer. Those limits are the most critical, and lie apart."""
_SHORT, _UNSAFE = 0.03, 0.12
"""Misses of an index: one worth mending, and one that makes pf about 1.5 times too large."""


@dataclass(frozen=True)
class Fit:
    """Surrogates of the solvers about the point `u`, or about the means for None. `expansions` are by solver."""

    u: Floats | None
    responses: list[Response]
    expansions: dict[int, ExpansionPoint]

    @property
    def position(self) -> Floats:
        """The inputs of all the solvers at which it was made, in one vector."""
        return np.concatenate([np.zeros(0), *(expansion.centre for expansion in self.expansions.values())])


class OuterLoop(ABC):
    """`fits` are those of the limits, and each row uses the nearest. `watched` rows count as active for good."""

    name: str
    most_steps: int

    def __init__(self, problem: DesignProblem, options: Options, at_rest: float) -> None:
        self.problem, self._runner = problem, options.runner
        self.inner, self.region = InnerLoop(problem, self.name), Region(problem, at_rest)
        self.fits: list[Fit] = []
        self.watched = np.zeros(len(self.inner.modes), dtype=bool)
        self.subject = Subject(problem)
        self._with_solver = True if problem.solver_modes is None else problem.solver_modes[self.inner.modes]

    @abstractmethod
    def surrogate(self, index: int, expansion: ExpansionPoint) -> Response:
        """Of one solver about an expansion point."""

    @abstractmethod
    def refit(self) -> None:
        """Runs the experiments of one step, and renews `fits`."""

    @abstractmethod
    def is_satisfied(self, solution: Solution) -> bool:
        """Whether the experiments so far are enough for a design that has stopped moving."""

    def mends(self) -> bool:
        """Whether a row that the check finds short can be given experiments of its own."""
        return True

    def fit(self, u: Floats | None) -> Fit:
        """New surrogates at the present design, about the point u (n,) or, for None, the means."""
        responses, expansions = self.subject.constants(1.0), {}
        for index in self.subject.at_means if u is None else self.subject.in_limits:
            expansions[index] = self.subject.spot(index, self.region.centre, u, responses)
            responses[index] = self.surrogate(index, expansions[index])
        return Fit(u, responses, expansions)

    def positions(self, u: Floats) -> Floats:
        """All the solvers' inputs at the points u of today's design, in the latest fit's units."""
        latest, designs = self.fits[-1], np.tile(self.region.centre, (len(u), 1))
        inputs = [self.subject.inputs(index, designs, u, latest.responses) for index in self.subject.in_limits]
        return self._in_units(np.hstack([np.zeros((len(u), 0)), *inputs]))

    def centres(self) -> Floats:
        """The `positions` about which the fits were made."""
        return self._in_units(np.array([fit.position for fit in self.fits]))

    def _in_units(self, positions: Floats) -> Floats:
        latest = self.fits[-1]
        unit = np.concatenate([np.zeros(0), *(expansion.unit for expansion in latest.expansions.values())])
        return np.asarray(np.nan_to_num((positions - latest.position) / unit))

    def ranked(self, level: float = np.inf) -> Ints:
        """The rows that read a solver and are watched or under `level`: the watched first, then by their surplus."""
        order = self.inner.critical_first()
        order = order[(self._with_solver & (self.watched | (self.inner.surplus < level)))[order]]
        return np.asarray(order[np.argsort(~self.watched[order], kind="stable")])

    def distinct(self, rows: Ints, u: Floats, most: int) -> Ints:
        """The first `most` of the rows whose points (of `u`, one for every row) are not near an earlier one's."""
        positions, open_ = self.positions(u[rows]), np.ones(len(rows), dtype=bool)
        chosen: list[int] = []
        while open_.any() and len(chosen) < most:
            chosen.append(int(open_.argmax()))
            open_ &= np.linalg.norm(positions - positions[chosen[-1]], axis=1) > NEAR
        return rows[chosen]

    def leading(self) -> Ints:
        """The rows that deserve experiments of their own. No more than one for each design variable can bind."""
        rows = self.ranked(ACTIVE) if self.ranked(ACTIVE).size else self.ranked()[:1]
        return self.distinct(rows, self.inner.aims, len(self.region.centre) + 1 + int(self.watched.sum()))

    def run(self) -> Optimum:
        """Steps until the design has settled and passed the check, or the steps or calls run out."""
        solution = Solution(self.problem.start, np.nan, ())
        history: list[tuple[Floats, float]] = []
        settled = exhausted = False
        try:
            while not settled and len(history) < self.most_steps:
                self.refit()
                solution, is_still = self._step(history)
                if not np.isfinite(solution.objective):
                    break
                settled = is_still and self.is_satisfied(solution) and (bool(solution.unmet) or self._is_confirmed())
                self._runner.report(f"{self.name}: step {len(history) - 1}, {self.problem.budget.spent} calls")
        except CallsExhausted:
            exhausted, settled = True, False
        # Only a design that has settled shows that none is feasible: the region may have held it back.
        unmet = solution.unmet if settled else ()
        solution = replace(solution, history=tuple(history), converged=settled, unmet=unmet, exhausted=exhausted)
        return self._judged(solution)

    def _step(self, history: list[tuple[Floats, float]]) -> tuple[Solution, bool]:
        cheap = self.subject.whole((self.fit(None) if self.subject.at_means else self.fits[-1]).responses)
        before, scales = self.region.centre, self.region.scales
        objective, gradient, _ = cheap.objective.with_slopes(before, np.zeros(0))
        if not history:
            history.append((before, objective))
        # Among equally near fits, the latest.
        nearest = squared_distances(self.positions(self.inner.aims), self.centres()[::-1]).argmin(axis=1)
        patches = [Patch(self.subject.limits(fit.responses), np.asarray(fit.u)) for fit in self.fits[::-1]]
        solution = self.inner.solve(self.region.limiting(cheap), patches, nearest)
        self.region.move(solution.design)
        history.append((solution.design, solution.objective))
        move = solution.design - before
        gains = gradient * move
        # A design that is held back by the region has settled only if it is sliding along a level of the objective.
        is_held = self.region.pressed.any() and (solution.unmet or abs(gains.sum()) > _SLIDING * np.abs(gains).sum())
        return solution, bool((np.abs(move) < _STILL * scales).all() and not is_held)

    def _is_confirmed(self) -> bool:
        """Calls the solvers at the most critical inverse design points at which no experiment lies."""
        inner, design, rows = self.inner, self.region.centre, self.ranked()
        designs, unseen = np.tile(design, (len(rows), 1)), np.zeros(len(rows), dtype=bool)
        for index, expansion in self.fits[-1].expansions.items():
            points = self.subject.inputs(index, designs, inner.points[rows], self.fits[-1].responses)
            known = self.subject.ports[index].known()[0]
            gaps = squared_distances(
                (points - expansion.centre) / expansion.unit, (known - expansion.centre) / expansion.unit
            )
            unseen |= gaps.min(axis=1) > (NEAR / 2) ** 2
        rows = self.distinct(rows[unseen], inner.points, _MOST_CHECKS)
        if not rows.size:
            return True
        values = self.problem.limits.with_parameters(design).mode_values(inner.points[rows], inner.modes[rows])
        with np.errstate(all="ignore"):
            inner.surplus[rows] = np.where(np.isnan(values), -np.inf, values / inner.steepness[rows])
        short = rows[inner.surplus[rows] < -_SHORT]
        self.watched[short] = self.mends()
        return not (short.size and self.mends())

    def _judged(self, solution: Solution) -> Optimum:
        inner, betas = self.inner, np.full(len(self.problem.targets), np.inf)
        # A limit that no random variable moves has an endless index.
        surplus = np.where(np.abs(inner.surplus) > 1e100, np.copysign(np.inf, inner.surplus), inner.surplus)
        with np.errstate(invalid="ignore"):
            np.minimum.at(betas, inner.owners, inner.betas + surplus)
        optimum = solution.as_optimum(self.name, betas)
        short = [self.problem.targets[owner].name for owner in np.flatnonzero(betas < self.problem.required - _UNSAFE)]
        if short and optimum.status == "ok":
            hint = "use method auto" if self.mends() else 'use points="each"'
            return optimum.doubting(f"the design falls short of the index required of {some_of(short)}; {hint}")
        return optimum
