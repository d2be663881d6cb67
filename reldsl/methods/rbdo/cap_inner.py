"""The inner loop of `cap` and `eod`: inverse design points and the best design, on local surrogates alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.execution.budget import Budget
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.form.inverse import descend_on_sphere
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.rbdo.nlp import Rows, Solution, minimise
from reldsl.methods.rbdo.problem import DesignProblem
from reldsl.methods.rbdo.working_set import ACTIVE

_ALL_ROWS, _WORST_ROWS, _SPREAD_ROWS = 40, 6, 18
"""Up to the first number, all rows reach the optimiser. Of more, a round adds the worst ones and some spread over the
rest. SLSQP slows down with each row, and too few new ones take many rounds.
"""
_ROUNDS = 12
"""Of optimising and moving the points. The outer loop goes on from wherever they end."""
_MISS, _AT_REST = 1e-3, 0.02
"""The rounds end once no other row falls short by the first, in index, and no active point moves by the second, in u.
"""
_STEP = 1e-4
"""In u, for differences of the surrogates, which are smooth."""


@dataclass(frozen=True)
class Patch:
    """The limits on one set of surrogates, which were fitted about the point `u`."""

    limits: LimitState
    u: Floats


class _PiecewiseLimits(LimitState):
    """Its mode i is mode `modes[i]` of the patch `assigned[i]`."""

    def __init__(self, patches: Sequence[Patch], assigned: Ints, modes: Ints) -> None:
        self.patches, self.assigned, self._modes = patches, assigned, modes
        self.dimension, self.budget = len(patches[0].u), Budget()

    def _parts(self, which: Ints) -> Iterator[tuple[LimitState, Ints]]:
        for patch in np.unique(self.assigned[which]):
            limits = self.patches[patch].limits.with_parameters(self.parameters)
            yield limits, np.flatnonzero(self.assigned[which] == patch)

    def modes(self, u: Floats) -> Floats:
        return np.column_stack([self.mode_values(u, np.full(len(u), mode)) for mode in range(len(self._modes))])

    def mode_values(self, u: Floats, which: Ints) -> Floats:
        values = np.empty(len(u))
        for limits, own in self._parts(which):
            values[own] = limits.mode_values(u[own], self._modes[which[own]])
        return values

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        return self.parameter_gradients(u, which)[:2]

    def parameter_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats, Floats]:
        values, by_u, by_design = np.empty(len(u)), np.empty(u.shape), np.empty((len(u), len(self.parameters)))
        for limits, own in self._parts(which):
            values[own], by_u[own], by_design[own] = limits.parameter_gradients(u[own], self._modes[which[own]])
        return values, by_u, by_design

    def planes(self) -> tuple[Floats, Floats]:
        """Every mode's value at the origin and gradient, linearised at its patch's own point."""
        n, rows = self.dimension, np.arange(len(self._modes))
        values, gradients = np.empty(len(rows)), np.empty((len(rows), n))
        for limits, own in self._parts(rows):
            u = self.patches[self.assigned[own[0]]].u
            near = limits.modes(u + np.vstack([np.zeros(n), _STEP * np.eye(n)]))[:, self._modes[own]]
            gradients[own] = (near[1:] - near[0]).T / _STEP
            values[own] = near[0] - gradients[own] @ u
        return values, gradients


class InnerLoop:
    """Has a row for each mode of each required target, and keeps the latest of these for every row.

    `points` is its inverse design point, `steepness` its gradient's length there, and `surplus` its index above the
    target. `aims` follow `points`, but damped where those swing from one side to the other.
    """

    def __init__(self, problem: DesignProblem, method: str) -> None:
        if problem.objective.reads.size:
            raise NotApplicable(f"{method} computes no pf or beta for the objective to read; use method auto")
        for target in problem.targets:
            event = target.event
            if target.is_system or not (isinstance(event, int) or (event.is_series and not event.gates)):
                kind = "a system" if target.is_system else "a limit with modes in parallel"
                raise NotApplicable(f"{method} cannot take {target.name}, which is {kind}; use method auto")
        self.owners, self.modes = problem.target_modes()
        self.betas = problem.required[self.owners]
        self.points, self.aims, self._pull = np.zeros((3, len(self.modes), problem.limits.dimension))
        self.surplus, self.steepness = np.full((2, len(self.modes)), np.nan)
        self._pace = np.ones(len(self.modes))
        self._binding: Ints = np.zeros(0, dtype=int)

    def critical_first(self) -> Ints:
        """The rows in order of rising surplus."""
        return np.argsort(self.surplus, kind="stable")

    def solve(self, problem: DesignProblem, patches: Sequence[Patch], assigned: Ints) -> Solution:
        """The best design of `problem`, with row i read from the patch `assigned[i]`.

        Of very many rows, only a working set reaches the optimiser; those that its answer misses join the set.
        """
        piecewise, design = _PiecewiseLimits(patches, assigned, self.modes), problem.start
        working = np.arange(len(self.modes)) if len(self.modes) <= _ALL_ROWS else self._binding
        self._locate(piecewise.with_parameters(design), working)
        joining = self._some_below(ACTIVE, working)

        def rows(trial: Floats) -> Rows:
            values, _, slopes = piecewise.with_parameters(trial).parameter_gradients(self.points[working], working)
            return Rows(values, slopes, self.owners[working])

        for _ in range(_ROUNDS):
            working = np.append(working, joining)
            before = self.points[working]
            solution = minimise(problem.starting_at(design), rows, persist=False)
            design = solution.design
            self._locate(piecewise.with_parameters(design), working)
            joining = self._some_below(self.surplus[working].min(initial=0.0) - _MISS, working)
            turned = np.linalg.norm(self.points[working] - before, axis=1)[self.surplus[working] < ACTIVE]
            if not joining.size and (turned < _AT_REST).all():
                break
        self._binding = working[np.argsort(self.surplus[working], kind="stable")[: 2 * len(design)]]
        self._follow()
        return solution

    def _some_below(self, level: float, working: Ints) -> Ints:
        """The worst rows are often neighbours that say the same, so others from all ranks come too."""
        order = self.critical_first()
        order = order[(self.surplus[order] < level) & ~np.isin(order, working)]
        return np.union1d(order[:_WORST_ROWS], order[:: len(order) // _SPREAD_ROWS + 1])

    def _locate(self, piecewise: _PiecewiseLimits, exact: Ints) -> None:
        values, gradients = piecewise.planes()
        with np.errstate(all="ignore"):
            self.steepness = row_norms(gradients)
            self.points = np.nan_to_num(-self.betas[:, None] * gradients / self.steepness[:, None])
            values = values - self.betas * self.steepness
            ended = descend_on_sphere(piecewise, self.points[exact], exact, self.betas[exact], iterations=10)
            self.points[exact], self.steepness[exact], values[exact] = ended.u, row_norms(ended.gradients), ended.values
            self.surplus = np.where(np.isnan(ratios := values / self.steepness), -np.inf, ratios)

    def _follow(self) -> None:
        pull = self.points - self.aims
        with np.errstate(all="ignore"):
            secant = self._pace / (1 - np.vecdot(pull, self._pull) / np.vecdot(self._pull, self._pull))
            self._pace = np.where(secant > 0, np.clip(secant, 0.1, np.minimum(1.5 * self._pace, 1)), 1.0)
            self._pull = pull * (self.aims.any(axis=1) & (row_norms(pull) > 0.05))[:, None]
            aims = self.aims + self._pace[:, None] * pull
            self.aims = np.nan_to_num(aims * (row_norms(self.points) / row_norms(aims))[:, None])
