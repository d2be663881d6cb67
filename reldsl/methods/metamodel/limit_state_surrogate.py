"""A limit state on kriging surrogates of its solvers, learned at one or several sets of parameter values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.execution.budget import CallsExhausted
from reldsl.execution.runner import Runner
from reldsl.methods.estimate import Estimate
from reldsl.methods.limit_state import LimitState
from reldsl.methods.metamodel.enrichment import first_candidates
from reldsl.methods.metamodel.learning import Learner, LearningStopped
from reldsl.methods.metamodel.learning_formula import ModesAsSolver
from reldsl.methods.metamodel.monitor import FEWEST_EFFECTIVE, ProbabilityMonitor
from reldsl.methods.metamodel.solver_model import SolverModel
from reldsl.methods.sampling.mixture import Mixture

NEGLIGIBLE = 1e-25
"""A pf that is not learned further: it lies over ten standard deviations out, where no call should go."""
_CALLS_PER_EXTRA = 50
"""See `Learner`. A smaller number saves fits and wastes calls."""
_FEWEST_CALLS = 3
"""With fewer, a fit has no error to report."""
_PASSES = 3
"""Over several parameter values. Calls for later values change the surrogates at the earlier ones."""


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


class LimitStateSurrogate:
    """Has `learner` fit each solver of `problem` over all its inputs, random or not.

    Every call is kept, and calls that others made through the same solvers are taken in too.
    `history` has a row of (calls, pf, low, high) for each step. Where one solver feeds another, making this
    costs a few calls, and so may raise CallsExhausted.
    """

    def __init__(self, problem: LimitState, rng: np.random.Generator, batch: int = 1, runner: Runner | None = None):
        self.learner = Learner(problem.budget, rng, batch, _CALLS_PER_EXTRA)
        self._problem = problem if problem.expensive else ModesAsSolver(problem)
        self._rng, self._runner, self._monitor = rng, runner or Runner(), ProbabilityMonitor(problem.dimension, rng)
        self.learner.models += [SolverModel(port, port.centre, port.scale) for port in self._problem.solvers.ports]
        self._inputs = sum(len(port.centre) for port in self._problem.solvers.ports)
        self.history: list[tuple[float, float, float, float]] = []

    @property
    def cheap(self) -> LimitState:
        """The problem on today's surrogates. Later learning does not change it, so ask again afterwards."""
        return self._problem.solvers.replaced_by(self.learner.fitted)

    def start(self, values: Sequence[Floats]) -> None:
        """Makes the first calls, spread over these parameter values. `refine` does so itself.

        Raises CallsExhausted where `max_calls` leaves some solver without a surrogate.
        """
        for index, model in enumerate(self.learner.models):
            model.update()
            origins = np.zeros((len(values), self._problem.dimension))
            model.span(self.cheap.with_parameters(np.array(values)).solvers.inputs(origins, index))
            if not model.lacking:
                continue
            if len(model.points) + self._problem.budget.remaining < _FEWEST_CALLS:
                raise CallsExhausted
            candidates = [
                cheap.solvers.inputs(first_candidates(cheap, index, model.scale, self._rng, len(values)), index)
                for cheap in map(self.cheap.with_parameters, values)
            ]
            self.learner.first_design(index, np.vstack(candidates))

    def learn_at(self, u: Floats, parameters: Floats) -> None:
        """Calls every solver at the points u (N, n), as far as `max_calls` allows. `parameters` is (p,) or (N, p)."""
        for index in range(len(self.learner.models)):
            self.learner.call({index: self.cheap.with_parameters(parameters).solvers.inputs(u, index)})

    def refine(self, rtol: float, values: Sequence[Floats] | None = None, *, explore: bool = True) -> list[Accuracy]:
        """Calls the solvers until, at each of the parameter `values`, pf is known to `rtol` or is negligible.

        `explore=False` saves the calls that check the fit and look for failure where none is predicted; it suits
        the steps of a search whose last answer is refined with them. Raises CallsExhausted as `start` does.
        """
        values = [self._problem.parameters] if values is None else values
        self.start(values)
        self.learner.allow(_usual_calls(self._inputs, len(values)))
        found: list[Accuracy] = []
        stale = len(values)
        for _ in range(_PASSES):
            ends = []
            for index, parameters in enumerate(values[:stale]):
                found[index : index + 1] = [self._converge(parameters, rtol, explore)]
                ends.append(self.learner.asked)
            stale = ends.index(self.learner.asked) if ends else 0
        return found

    def _converge(self, parameters: Floats, rtol: float, explore: bool) -> Accuracy:
        self.start([parameters])
        learner, monitor, budget, first = self.learner, self._monitor, self._problem.budget, self.learner.asked

        def on_step() -> None:
            pf, (low, high) = monitor.sample.pf, monitor.sample.interval
            self.history.append((float(budget.spent), pf, low, min(high, 1.0)))
            self._runner.report(f"kriging: pf {pf:.3g} after {budget.spent} calls", 1 / max(monitor.error_ratio, 1))
            is_futile = not (pf or monitor.is_known) and learner.asked - first >= _calls_without_failure(self._inputs)
            if is_futile and budget.cap is None:
                raise LearningStopped(f"the learning gave up after {budget.spent} calls")

        monitor.watch(self._problem.with_parameters(parameters), NEGLIGIBLE)
        try:
            learner.converge([monitor], rtol, monitor.on if explore else None, on_step=on_step)
        except CallsExhausted:
            return self._accuracy(rtol, LearningStopped("max_calls ended the learning", "raise max_calls or rtol"))
        except LearningStopped as stop:
            return self._accuracy(rtol, stop)
        return self._accuracy(rtol, None)

    def _accuracy(self, rtol: float, stop: LearningStopped | None) -> Accuracy:
        sample, shortfall = self._monitor.sample, ""
        low, high = sample.interval
        if stop and any(model.lacking for model in self.learner.models):
            low, high = 0.0, math.inf
            shortfall = f"{stop.why} with too few calls to judge the surrogate's error; {stop.hint}"
        elif stop:
            shortfall = f"{stop.why} {_progress(sample.error, rtol)}; {stop.hint}"
        elif sample.pf >= NEGLIGIBLE and sample.effective_points < FEWEST_EFFECTIVE / 2:
            shortfall = _THIN
        if misfit := self.learner.misfit:
            shortfall = f"{misfit}, or use method directional"
        return Accuracy(sample.pf, low, high, self._monitor.proposal, shortfall)


_THIN = "too few samples of the surrogate reach the failure region to judge its error; check with method subset"


def _usual_calls(inputs: int, parameter_sets: int) -> int:
    """Where a run without `max_calls` gives up. Less cuts hard, smooth cases short; more is wasted on noise."""
    return 115 + 15 * inputs + 5 * parameter_sets


def _calls_without_failure(inputs: int) -> int:
    """Where such a run gives up if it has found no failure. More is wasted on a limit that cannot fail."""
    return 30 + 5 * inputs


def _progress(error: float, rtol: float) -> str:
    if math.isinf(error):
        return "before any failure was found"
    if error <= rtol:
        return "before the surrogate was checked for missed failure regions"
    return f"with the surrogate's error at ±{error:.{0 if error > 0.1 else 1}%} of pf"
