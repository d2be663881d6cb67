"""Active learning: kriging surrogates of a problem's solvers, refined where they leave pf in doubt."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.execution.runner import Runner
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.metamodel.convergence_checks import Checks, Trust
from reldsl.methods.metamodel.enrichment import Calls, input_directions, on_sphere, select_enrichment_points
from reldsl.methods.metamodel.learning_formula import ModesAsSolver
from reldsl.methods.metamodel.solver_model import SolverModel
from reldsl.methods.metamodel.surrogate_sample import SurrogateSample, searched_proposal, wide_proposal
from reldsl.methods.metamodel.u_function import UFunction
from reldsl.methods.sampling.mixture import Mixture

NEGLIGIBLE = 1e-25
_FIRST_RADIUS = 3.0
_LONGEST_STRIDE = 2.0
_MOST_POINTS = 1000
_CANDIDATES = 200
_FEWEST_EFFECTIVE = 40
_ROUGH = 0.4


@dataclass(frozen=True)
class Accuracy:
    """How well the surrogates know pf at one set of parameter values.

    `pf` is rough (to about 10 %), and `low` and `high` bound the surrogates' error alone. `shortfall` says why the
    learning ended before the tolerance was met, if it did. `proposal` suits importance sampling of the cheap problem.
    """

    pf: float
    low: float
    high: float
    proposal: Mixture
    shortfall: str = ""

    def added_to(self, estimate: Estimate) -> Estimate:
        """An estimate made on the cheap problem, with the surrogates' error in its interval and status."""
        pf = estimate.pf
        below, above = (1 - self.low / self.pf, self.high / self.pf - 1) if self.pf else (1.0, math.inf)
        low = max(pf - math.hypot(pf - estimate.low, pf * below), 0.0)
        high = pf + math.hypot(estimate.high - pf, pf * above if self.pf else self.high)
        widened = replace(estimate, low=low, high=min(high, 1.0))
        return widened.doubting(self.shortfall) if self.shortfall else widened


class Learner:
    """Holds one surrogate for each solver of `problem`, over all its inputs, random or not.

    Every call is kept, and calls that others made through the same solvers are taken in too.
    `history` has a row of (calls, pf, low, high) for each step. Where one solver feeds another, making a learner
    costs a few calls, and so may raise CallsExhausted.
    """

    def __init__(self, problem: LimitState, rng: np.random.Generator, batch: int = 1, runner: Runner | None = None):
        if batch < 1:
            raise NotApplicable(f"batch is the number of solver calls in a step, so at least 1, not {batch}")
        self._problem = problem if problem.expensive else ModesAsSolver(problem)
        self._rng, self._batch, self._runner = rng, batch, runner or Runner()
        self._models = [SolverModel(port) for port in self._problem.solvers.ports]
        self._inputs = sum(len(port.centre) for port in self._problem.solvers.ports)
        self._proposal = wide_proposal(max(problem.dimension, 1), 4.0)
        self._focus: set[tuple[int, int]] | None = None
        self._reach = _FIRST_RADIUS
        self._trust = [Trust()] * len(self._models)
        self._asked = self._ceiling = 0
        self.history: list[tuple[float, float, float, float]] = []

    @property
    def cheap(self) -> LimitState:
        """The problem on today's surrogates. Later learning does not change it, so ask again afterwards."""
        return self._problem.solvers.replaced_by([model.fitted for model in self._models])

    @property
    def remarks(self) -> list[str]:
        """What a reader of the result should know about the surrogates."""
        return [remark for model in self._models for remark in model.remarks()]

    def start(self, values: Sequence[Floats]) -> None:
        """Makes the first calls, spread over these parameter values. `refine` does so itself.

        Raises CallsExhausted where `max_calls` leaves some solver without a surrogate.
        """
        for index, model in enumerate(self._models):
            model.update()
            origins = np.zeros((len(values), self._problem.dimension))
            model.span(self.cheap.with_parameters(np.array(values)).solvers.inputs(origins, index))
            if not (wanted := model.lacking):
                continue
            candidates = []
            for cheap in map(self.cheap.with_parameters, values):
                directions = input_directions(cheap, index, model.port.scale, self._rng)
                shell = on_sphere(directions, _FIRST_RADIUS, 1000 // len(values) + 10, self._rng)
                # A line has only two outermost points.
                u = np.vstack([np.zeros(cheap.dimension), shell, shell[:10] / 2])
                candidates.append(cheap.solvers.inputs(u, index))
            if wanted > self._problem.budget.remaining and len(model.points) + self._problem.budget.remaining < 3:
                raise CallsExhausted
            # With no calls yet, the first candidate is taken first: the centre.
            self._call({index: model.spread_out(np.vstack(candidates), wanted)})
            if not len(model.points):
                raise NotApplicable(f"the inputs of {model.port.name} are undefined; check the expressions passed")

    def learn_at(self, u: Floats, parameters: Floats | None = None) -> None:
        """Calls every solver at the points u (N, n), as far as `max_calls` allows. `parameters` is (p,) or (N, p)."""
        for index, model in enumerate(self._models):
            cheap = self.cheap if parameters is None else self.cheap.with_parameters(parameters)
            self._call({index: model.spread_out(cheap.solvers.inputs(u, index), len(u))})

    def refine(
        self,
        rtol: float,
        values: Sequence[Floats] | None = None,
        *,
        negligible: float = NEGLIGIBLE,
        explore: bool = True,
    ) -> list[Accuracy]:
        """Calls the solvers until, at each of the parameter `values`, pf is known to `rtol` or is below `negligible`.

        `explore=False` saves the calls that check the fit and look for failure where none is predicted; it suits
        the steps of a search whose last answer is refined with them. Raises CallsExhausted as `start` does.
        """
        values = [self._problem.parameters] if values is None else values
        self.start(values)
        self._ceiling = self._asked + 115 + 15 * self._inputs + 5 * len(values)
        found: list[Accuracy] = []
        # Calls made for later values change the surrogates at the earlier ones, so those are looked at again.
        stale = len(values)
        for _ in range(3):
            ends = []
            for index, parameters in enumerate(values[:stale]):
                found[index : index + 1] = [self._settle(parameters, rtol, negligible, explore)]
                ends.append(self._asked)
            stale = ends.index(self._asked) if ends else 0
        return found

    def _settle(self, parameters: Floats, rtol: float, negligible: float, explore: bool) -> Accuracy:
        self.start([parameters])
        problem, first = self._problem.with_parameters(parameters), self._asked
        checks = Checks(self._models, self._trust, self._batch, self._rng)
        error, searched = math.inf, False
        while True:
            survey = self._survey(problem, max(error, rtol))
            if not searched and (survey.error <= rtol or survey.interval[1] < negligible):
                survey, searched = self._survey(problem, rtol, search=True), True
            pf, (low, high), error = survey.pf, survey.interval, survey.error
            self.history.append((float(problem.budget.spent), pf, low, min(high, 1.0)))
            self._runner.report(f"kriging: pf {pf:.3g} after {problem.budget.spent} calls", rtol / max(error, rtol))
            known, cheap = error <= rtol or high < negligible, self.cheap.with_parameters(parameters)
            # Probes also teach, so they come as soon as pf is known well enough to say how far out they belong.
            probing = explore and (known or (error < _ROUGH and self._asked > first + 1))
            calls = checks.probes(cheap, max(rtol * pf, negligible), known) if probing else {}
            testing = explore and known and not calls and high >= negligible
            if testing:
                calls = checks.tests(cheap, survey)
            if known and not calls:
                self._trust = checks.trust
                return Accuracy(pf, low, high, self._proposal, self._misfit() or _thinness(survey, negligible))
            calls = calls or self._learning_calls(problem, survey)
            if cause := self._obstacle(calls, self._asked - first, pf):
                if any(model.lacking for model in self._models):
                    low, high, error = 0.0, math.inf, math.nan
                return Accuracy(pf, low, high, self._proposal, self._misfit() or _shortfall(cause, error, rtol))
            self._call(calls)
            steady = known and survey.change(self.cheap.with_parameters(parameters)) <= max(rtol * pf, negligible)
            checks.record(steady, testing)
            searched &= steady

    def _misfit(self) -> str:
        return "; ".join(
            f"output {output + 1} of {model.port.name} jumps between a few values, which kriging cannot follow; "
            "have the solver return the quantity that it compares, or use method directional"
            for model in self._models
            for output in model.stepped_outputs()[:1]
        )

    def _obstacle(self, calls: Calls, asked: int, pf: float) -> tuple[str, str] | None:
        """Why the learning must end, and what to try."""
        budget, points = self._problem.budget, max(len(model.points) for model in self._models)
        smooth = "check that the solver's outputs are smooth and free of noise"
        if budget.remaining < 1:
            return "max_calls ended the learning", "raise max_calls or rtol"
        if not calls:
            return "no further call would help", smooth
        if points >= _MOST_POINTS:
            return f"kriging takes at most {_MOST_POINTS} calls of a solver", f"{smooth}, or use method subset"
        if budget.cap is None and (self._asked >= self._ceiling or (not pf and asked >= 30 + 5 * self._inputs)):
            return f"the learning gave up after {budget.spent} calls", f"{smooth}, or allow more with max_calls"
        return None

    def _survey(self, problem: LimitState, error: float, search: bool = False) -> SurrogateSample:
        """Large enough to hold many points in a doubtful band of about `error` times pf."""
        fitted = [model.fitted for model in self._models]
        doubt, count = UFunction(problem, fitted), int(np.clip(200 / error, 2000, 40_000))
        for attempt in range(4):
            if attempt == (0 if search else 2):
                self._proposal = searched_proposal(problem.solvers.replaced_by(fitted), self._proposal, self._rng)
            survey = SurrogateSample.drawn(doubt, self._proposal, problem.dimension, count, self._rng)
            self._proposal = survey.next_proposal(self._rng)
            if survey.effective_points >= _FEWEST_EFFECTIVE:
                break
        return survey

    def _learning_calls(self, problem: LimitState, survey: SurrogateSample) -> Calls:
        u, weights = survey.doubtful_points(_CANDIDATES, self._rng)
        if not len(u):
            return {}
        fitted = [model.fitted for model in self._models]
        doubt, cheap = UFunction(problem, fitted), problem.solvers.replaced_by(fitted)
        inputs = [cheap.solvers.inputs(u, index) for index in range(len(fitted))]
        usable = np.isfinite(np.hstack(inputs)).all(axis=1)
        if not usable.any():
            return {}
        u, weights, inputs = u[usable], weights[usable], [points[usable] for points in inputs]
        shares = doubt.variance_shares(u)
        blame = {key: share for key, share in zip(doubt.outputs, shares, strict=True) if share @ weights > 0.5}
        self._focus = set(blame)
        # A fit to many points is slow and changes little with one more.
        count = self._batch * math.ceil(max(len(model.points) for model in self._models) / (50 * self._batch) - 0.5)
        chosen = select_enrichment_points(fitted, inputs, blame, weights, max(count, self._batch))
        return {
            index: self._within_reach(cheap, index, u[[point for solver, point in chosen if solver == index]])
            for index in sorted({solver for solver, _ in chosen})
        }

    def _within_reach(self, cheap: LimitState, solver: int, u: Floats) -> Floats:
        """The solver's inputs at u, drawn in where a young fit would send it far beyond all its calls."""
        directions = input_directions(cheap, solver, self._models[solver].port.scale, self._rng)
        radii = np.linalg.norm(u @ directions.T, axis=1)
        allowed = max(self._reach, math.sqrt(len(directions))) + _LONGEST_STRIDE
        self._reach = max(self._reach, min(float(radii.max()), allowed))
        return cheap.solvers.inputs(u * (allowed / np.maximum(radii, allowed))[:, None], solver)

    def _call(self, calls: Calls) -> None:
        for index, points in calls.items():
            model, points = self._models[index], points[: int(min(len(points), self._problem.budget.remaining))]
            self._asked += len(points)
            if len(points):
                with suppress(CallsExhausted):
                    model.port.values(points)
            model.update(None if self._focus is None else [out for solver, out in self._focus if solver == index])


def _thinness(survey: SurrogateSample, negligible: float) -> str:
    if survey.pf < negligible or survey.effective_points >= _FEWEST_EFFECTIVE / 2:
        return ""
    return "too few samples of the surrogate reach the failure region to judge its error; check with method subset"


def _shortfall(cause: tuple[str, str], error: float, rtol: float) -> str:
    why, hint = cause
    if math.isnan(error):
        return f"{why} with too few calls to judge the surrogate's error; {hint}"
    if math.isinf(error):
        return f"{why} before any failure was found; {hint}"
    if error <= rtol:
        return f"{why} before the surrogate was checked for missed failure regions; {hint}"
    return f"{why} with the surrogate's error at ±{error:.{0 if error > 0.1 else 1}%} of pf; {hint}"
