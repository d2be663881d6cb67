"""Solves one smooth constrained problem: SciPy's SLSQP, rescaled as it goes, with a way back to feasibility."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.execution.budget import CallsExhausted
from reldsl.methods.findings import Finding
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.limit_state import LimitState
from reldsl.methods.rbdo.problem import DesignProblem, Optimum

_MOST_EXACT_ROWS = 200
"""An exact slope evaluates all modes once for each row, so beyond this differences are faster."""
_STEP, _SOLVER_STEP = 1e-8, 1e-4
"""Of a design's scale, for those differences: the root of the precision of a formula, and of a typical solver."""
_PASSES = 12
"""Runs of SLSQP from one start, each with fresh scales. A problem that needs more has a kink or no optimum."""
_SCALES_HOLD, _IMBALANCE = 0.02, 0.02
"""The scaled move within which the scales of a pass still fit; and the share of the objective's slope that may be left
unbalanced at a stationary point.
"""
_SPREAD_STARTS = 6
"""More would find more local optima, each for the cost of a whole search."""
_MANY_VARIABLES = 40
"""Beyond this a search is slow and a few starts cover little, so only one spread start is tried."""
_APART = 0.05
"""Of a design's scale: more than the searches leave unsettled."""
_NAMES_SHOWN = 6
"""Keeps a message about a large family to a line or two."""
_RUNAWAY = 1e20
"""A variable with an open bound that grows by this factor shows that the objective has no least value."""
_UNDEFINED = 1e6
"""Stands for an undefined scaled value, so that a line search backs away from it."""


@dataclass(frozen=True)
class Rows:
    """A method's constraints at one design: `slack` (k,) must not be negative, and has the `slopes` (k, p).

    `owners` numbers the target of each row. `indices` and `index_slopes` are for the targets that the objective reads.
    """

    slack: Floats
    slopes: Floats
    owners: Ints
    indices: Floats = field(default_factory=lambda: np.zeros(0))
    index_slopes: Floats | None = None


Constraints = Callable[[Floats], Rows]


@dataclass(frozen=True)
class Solution:
    """`unmet` names the requirements that `design` misses, by the scaled `distance` in all.

    `exhausted` says that `max_calls` ended the search.
    """

    design: Floats
    objective: float
    history: tuple[tuple[Floats, float], ...]
    converged: bool = False
    unmet: tuple[str, ...] = ()
    exhausted: bool = False
    distance: float = 0.0

    @property
    def miss(self) -> float:
        """How far the design is from meeting the requirements: 0 if it does, infinite if it is undefined."""
        if not np.isfinite(self.objective):
            return np.inf
        return self.distance if self.unmet else 0.0

    @property
    def rank(self) -> tuple[float, bool, float]:
        """The lower the better."""
        return float(f"{self.miss:.2g}"), not self.converged, self.objective

    def as_optimum(self, method: str, betas: Floats) -> Optimum:
        """As a method's result with the targets' indices `betas`, and a finding for whatever went wrong."""
        optimum = Optimum(method, self.design, self.objective, betas, self.history)
        if self.exhausted:
            return optimum.doubting("max_calls ended the search before the design had settled; raise it")
        if not np.isfinite(self.objective):
            reason = "the objective or a requirement is undefined at every start that was tried; give a start"
            return optimum.failing(f"{reason} and bounds at which the formulas hold")
        if self.unmet:
            reason = f"no design was found that meets {some_of(self.unmet)}; this is the nearest one"
            return optimum.with_findings([Finding(f"{reason}: widen the bounds or ask for less", "infeasible")])
        if not self.converged:
            other = ", or method auto" if method != "auto" and betas.size else ""
            return optimum.doubting(
                "the search stopped before the design had settled: the objective may have no least value, "
                f"or a formula a kink or a jump; try other bounds or another start{other}"
            )
        return optimum


def some_of(names: Sequence[str]) -> str:
    """The first few names for a message, and the number of the rest."""
    shown, more = ", ".join(names[:_NAMES_SHOWN]), len(names) - _NAMES_SHOWN
    return f"{shown} and {more:,} more" if more > 0 else shown


def design_scales(problem: DesignProblem, design: Floats) -> Floats:
    """(p,) a large change of each variable: its range, or its own size where that is much smaller."""
    width = problem.upper - problem.lower
    natural = np.where(np.isfinite(width) & (width > 0), width, np.maximum(np.abs(problem.start), 1.0))
    size = 3 * np.abs(design)
    # A value near zero tells nothing of the scale, unless the bounds keep it from zero.
    has_size = (size > 1e-6 * natural) | (problem.lower > 0) | (problem.upper < 0)
    return np.where(has_size, np.minimum(size, np.where(width > 0, width, np.inf)), natural)


def modes_at(problem: LimitState, u: Floats, modes: Ints, design: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """Many modes at one point (n,): their values, and slopes by the design. Very many are cheaper by differences."""
    if len(modes) <= max(_MOST_EXACT_ROWS, 2 * len(design)):
        values, _, slopes = problem.with_parameters(design).parameter_gradients(np.tile(u, (len(modes), 1)), modes)
        return values, slopes
    steps = (_SOLVER_STEP if problem.expensive else _STEP) * scales
    designs = np.vstack([design, design + np.diag(steps)])
    values = problem.with_parameters(designs).modes(np.tile(u, (len(designs), 1)))[:, modes]
    return values[0], ((values[1:] - values[0]) / steps[:, None]).T


def starts_of(problem: DesignProblem) -> Iterator[Floats]:
    """The given start, the middle of the bounds, and for a formula some points spread over them."""
    yield problem.start
    lower, upper = closed_bounds(problem)
    if not np.array_equal(middle := (lower + upper) / 2, problem.start):
        yield middle
    if not problem.expensive:
        yield from spread_designs(problem, _SPREAD_STARTS if len(lower) <= _MANY_VARIABLES else 1)


def closed_bounds(problem: DesignProblem, factor: float = 3.0) -> tuple[Floats, Floats]:
    """The bounds, with each open one put `factor` times the start's size away from the start."""
    reach = factor * np.maximum(np.abs(problem.start), 1.0)
    lower = np.where(np.isfinite(problem.lower), problem.lower, problem.start - reach)
    return lower, np.where(np.isfinite(problem.upper), problem.upper, problem.start + reach)


def spread_designs(problem: DesignProblem, count: int) -> Floats:
    """(count, p) a Latin hypercube over the bounds, the same in every run."""
    lower, upper = closed_bounds(problem)
    slices = np.random.default_rng(0).permuted(np.tile(np.arange(count), (len(lower), 1)), axis=1).T
    return np.asarray(lower + (upper - lower) * (slices + 0.4) / count)


def is_apart(problem: DesignProblem, one: Floats, other: Floats) -> bool:
    """Whether two designs are too far from each other to be one optimum that was stopped at two places."""
    return bool((np.abs(one - other) > _APART * design_scales(problem, one)).any())


def _unconstrained(design: Floats) -> Rows:
    return Rows(np.zeros(0), np.zeros((0, len(design))), np.zeros(0, dtype=int))


def minimise(problem: DesignProblem, constraints: Constraints = _unconstrained, persist: bool = True) -> Solution:
    """From `problem.start`, under its bounds and conditions too. `persist` tries other starts before giving up."""
    search = _ScaledSqp(problem, constraints)
    try:
        tried = []
        for start in starts_of(problem) if persist else [problem.start]:
            tried.append(search.from_start(start))
            if tried[-1].converged and not tried[-1].miss:
                return tried[-1]
            if sum(not solution.miss for solution in tried) > 1:
                break
        return min(tried, key=lambda solution: solution.rank)
    except CallsExhausted:
        design, objective = search.history[-1] if search.history else (problem.start, np.nan)
        return Solution(design, objective, tuple(search.history), exhausted=True)


def meets_conditions(problem: DesignProblem, design: Floats) -> bool:
    """Whether a design meets the deterministic requirements."""
    search = _conditions_alone(problem)
    return problem.conditions is None or search._holds(search._at(design))


def nearest_allowed(problem: DesignProblem, design: Floats) -> Floats:
    """The design or, if it misses a deterministic requirement, a nearby one that comes nearest to meeting them."""
    if problem.conditions is None:
        return design
    search = _conditions_alone(problem)
    return search._restore(point).design if (point := search._at(design)).is_defined else design


def _conditions_alone(problem: DesignProblem) -> _ScaledSqp:
    indices = np.ones(len(problem.objective.reads))
    return _ScaledSqp(problem, lambda design: replace(_unconstrained(design), indices=indices))


@dataclass(frozen=True)
class _Iterate:
    design: Floats
    objective: float
    gradient: Floats
    slack: Floats
    slopes: Floats

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self.objective) and np.isfinite(self.slack).all())


class _ScaledSqp:
    """Each row is divided by its slope, so that a miss reads as a distance in the scaled design."""

    def __init__(self, problem: DesignProblem, constraints: Constraints) -> None:
        self.problem, self._constraints = problem, constraints
        self.history: list[tuple[Floats, float]] = []
        self._last: _Iterate | None = None
        self._owners: Ints = np.zeros(0, dtype=int)
        self._allowed = problem.tolerances.miss

    def _at(self, design: Floats) -> _Iterate:
        problem, design = self.problem, np.clip(design, self.problem.lower, self.problem.upper)
        if self._last is None or not np.array_equal(design, self._last.design):
            rows = self._constraints(design)
            value, gradient, by_indices = problem.objective.with_slopes(design, rows.indices)
            if rows.index_slopes is not None:
                gradient = gradient + by_indices @ rows.index_slopes
            slack, slopes, self._owners = rows.slack, rows.slopes, rows.owners
            if (conditions := problem.conditions) is not None:
                origin, every = np.zeros(conditions.slacks.dimension), np.arange(len(conditions.equal))
                more = modes_at(conditions.slacks, origin, every, design, design_scales(problem, design))
                slack, slopes = np.append(slack, more[0]), np.vstack([slopes, more[1]])
            self._last = _Iterate(design, value, _finite(gradient), slack, _finite(slopes))
        return self._last

    @property
    def _equal(self) -> Bools:
        conditions, own = self.problem.conditions, np.zeros(len(self._owners), dtype=bool)
        return own if conditions is None else np.append(own, conditions.equal)

    def _row_scales(self, point: _Iterate, scales: Floats) -> Floats:
        sizes = np.maximum(row_norms(point.slopes * scales), np.abs(point.slack) / 10)
        return np.where(sizes > 1e-290, sizes, 1.0)

    def _misses(self, point: _Iterate) -> Floats:
        scaled = point.slack / self._row_scales(point, design_scales(self.problem, point.design))
        return np.where(self._equal, np.abs(scaled), np.maximum(-scaled, 0))

    def _holds(self, point: _Iterate) -> bool:
        return point.is_defined and not (self._misses(point) > self._allowed).any()

    def from_start(self, start: Floats) -> Solution:
        """Passes of SLSQP from one design, with a return to feasibility after any that ends outside."""
        point, converged = self._at(start), False
        if not point.is_defined:
            return Solution(point.design, np.nan, ())
        self.history = [(point.design, point.objective)]
        is_open = np.isinf(self.problem.upper - self.problem.lower)
        reach = np.inf
        for _ in range(_PASSES):
            scales = design_scales(self.problem, point.design)
            ended, succeeded = self._descend(point, scales, reach)
            moved = float(np.abs((ended.design - point.design) / scales).max())
            if (np.abs(ended.design) > _RUNAWAY * (1 + np.abs(self.problem.start)))[is_open].any():
                break
            if self._holds(ended):
                point = ended
                # SLSQP's own test means little once the scales that it started with no longer fit.
                if moved < self._allowed or (succeeded and moved < min(_SCALES_HOLD, reach / 2)):
                    converged = succeeded or self._is_stationary(point, scales)
                    break
                continue
            restored = self._restore(ended if ended.is_defined else point)
            if self._holds(point) and not (self._holds(restored) and restored.objective < point.objective):
                # It leapt to where the slopes do not lead back.
                reach = min(reach, max(moved, 1e-3)) / 4
            elif not self._holds(point := restored if self._holds(restored) else self._restore(restored)):
                break
        misses = self._misses(point)
        names = [self.problem.targets[owner].name for owner in self._owners]
        names += self.problem.conditions.names if self.problem.conditions else []
        missed = np.flatnonzero(misses > max(self._allowed, 1e-3 * misses.max(initial=0.0)))
        unmet = tuple(dict.fromkeys(names[row] for row in missed))
        if not np.array_equal(self.history[-1][0], point.design):
            self.history.append((point.design, point.objective))
        distance = float(np.linalg.norm(misses[missed]))
        return Solution(point.design, point.objective, tuple(self.history), converged, unmet, distance=distance)

    def _descend(self, start: _Iterate, scales: Floats, reach: float) -> tuple[_Iterate, bool]:
        from scipy import optimize

        problem, sizes, equal = self.problem, self._row_scales(start, scales), self._equal
        size = float(np.linalg.norm(start.gradient * scales)) or abs(start.objective) or 1.0
        # At a minimum that no constraint holds, the slope vanishes and is no measure of the objective.
        size = max(size, 1e-3 * min(abs(start.objective), abs(start.objective - self.history[0][1])))

        def at(z: Floats) -> _Iterate:
            return self._at(start.design + z * scales)

        def rows(kind: str, chosen: Bools) -> dict[str, object]:
            return {
                "type": kind,
                "fun": lambda z: np.clip(np.nan_to_num(at(z).slack / sizes, nan=-_UNDEFINED), -1e12, 1e12)[chosen],
                "jac": lambda z: (at(z).slopes * scales / sizes[:, None])[chosen],
            }

        def note(z: Floats) -> None:
            if (point := at(z)).is_defined:
                self.history.append((point.design, point.objective))

        result = optimize.minimize(  # type: ignore[call-overload]
            lambda z: (at(z).objective - start.objective) / size if at(z).is_defined else _UNDEFINED,
            np.zeros(len(scales)),
            jac=lambda z: at(z).gradient * scales / size,
            method="SLSQP",
            bounds=optimize.Bounds(*np.clip(([problem.lower, problem.upper] - start.design) / scales, -reach, reach)),
            constraints=[rows(kind, chosen) for kind, chosen in (("eq", equal), ("ineq", ~equal)) if chosen.any()],
            callback=note,
            options={"ftol": problem.tolerances.objective, "maxiter": 40 + 5 * len(scales)},
        )
        return self._at(self._snapped(start.design + result.x * scales, scales)), bool(result.success)

    def _snapped(self, design: Floats, scales: Floats) -> Floats:
        for bound in (self.problem.lower, self.problem.upper):
            design = np.where(np.abs(design - bound) < 1e-9 * scales, bound, design)
        return design

    def _restore(self, start: _Iterate) -> _Iterate:
        """The nearby design with the least sum of squared misses."""
        from scipy import optimize

        problem, scales = self.problem, design_scales(self.problem, start.design)
        sizes, equal, free = self._row_scales(start, scales), self._equal, problem.upper > problem.lower
        if self._holds(start) or not free.any():
            return start
        stretch = np.diag(scales)[:, free]

        def misses(z: Floats) -> Floats:
            slack = self._at(start.design + stretch @ z).slack / sizes
            return np.where(equal, slack, np.minimum(slack, 0))

        def slopes(z: Floats) -> Floats:
            point = self._at(start.design + stretch @ z)
            return np.asarray(point.slopes @ stretch * ((equal | (point.slack < 0)) / sizes)[:, None])

        ends = tuple(((bound - start.design) / scales)[free] for bound in (problem.lower, problem.upper))
        origin, steps = np.zeros(free.sum()), problem.tolerances.restoring_steps
        with np.errstate(all="ignore"):
            result = optimize.least_squares(misses, origin, slopes, ends, "dogbox", gtol=1e-14, max_nfev=steps)
        ended = self._at(self._snapped(start.design + stretch @ result.x, scales))
        return ended if ended.is_defined else self._at(start.design)

    def _is_stationary(self, point: _Iterate, scales: Floats) -> bool:
        """Whether the active constraints and bounds balance the objective's slope."""
        from scipy.optimize import nnls

        sizes, equal, axes = self._row_scales(point, scales), self._equal, np.eye(len(scales))
        normals, gradient = point.slopes * scales / sizes[:, None], point.gradient * scales
        active = normals[point.slack / sizes < 10 * self._allowed]
        at_lower, at_upper = axes[point.design <= self.problem.lower], axes[point.design >= self.problem.upper]
        pushes = np.vstack([active, -normals[equal], at_lower, -at_upper, np.zeros(len(scales))])
        size = max(float(np.linalg.norm(gradient)), 1e-2 * abs(point.objective), 1e-300)
        return bool(nnls(pushes.T, gradient / size)[1] < _IMBALANCE)


def _finite(slopes: Floats) -> Floats:
    return np.where(np.isfinite(slopes), slopes, 0.0)
