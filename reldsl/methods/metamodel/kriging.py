"""The failure probability from few solver calls, by active learning of kriging surrogates.

    pf = P(margin(u, surrogates of the solvers) <= 0)

`learning` refines the surrogates, and importance sampling then gives pf on them. The interval holds the errors of
both. Kriging is after Sacks, Welch, Mitchell and Wynn (1989), recalled and not checked against the paper.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from reldsl.execution.budget import CallsExhausted
from reldsl.methods.estimate import Estimate
from reldsl.methods.form.search import design_points
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.metamodel.limit_state_surrogate import NEGLIGIBLE, Accuracy, LimitStateSurrogate
from reldsl.methods.options import Options
from reldsl.methods.simulation.engine import Sampler, sample
from reldsl.methods.survival import by_survival

SURROGATE_SHARE = 0.85
"""The part of `rtol` left to the surrogates. Sampling them takes another, and the two add as squares."""
_SAMPLING_SHARE = 0.3
"""That other part. Sampling costs no call, so it gets the smaller one."""
_FEWEST_SAMPLES, _MOST_SAMPLES = 4000, 1e7
"""Of the surrogates. Fewer give an unsure variance, and more take minutes."""


def kriging(problem: LimitState, options: Options, rng: np.random.Generator, *, batch: int = 1) -> Estimate:
    """pf with its interval. `batch` is the number of solver calls proposed at a step, which can run side by side."""
    if not problem.dimension:
        raise NotApplicable("kriging needs a random variable; use method auto")

    def learnt(event: LimitState) -> Estimate:
        try:
            surrogate = LimitStateSurrogate(event, rng, batch, options.runner)
            (accuracy,) = surrogate.refine(SURROGATE_SHARE * options.rtol)
        except CallsExhausted:
            return Estimate.failure("kriging", "max_calls left too few calls to fit a surrogate; raise it")
        if event is problem and accuracy.pf > 0.5:
            # The solver keeps its calls, so the surrogate of survival starts from all that this one has asked.
            return by_survival(problem, learnt)
        estimate = surrogate_estimate(surrogate.cheap, accuracy, options, rng).with_findings(surrogate.learner.remarks)
        last = (float(event.budget.spent), estimate.pf, estimate.low, estimate.high)
        return replace(estimate, history=(*surrogate.history[:-1], last))

    return learnt(problem)


def surrogate_estimate(cheap: LimitState, accuracy: Accuracy, options: Options, rng: np.random.Generator) -> Estimate:
    """Samples a surrogate's cheap problem at the parameter values that `accuracy` is for. It costs no solver call."""
    if accuracy.pf < NEGLIGIBLE:
        reason = accuracy.shortfall or "no failure was found; check the limit, or whether it can fail at all"
        return Estimate("kriging", 0.0, 0.0, 1.0).doubting(f"{reason}; a surrogate cannot prove that pf is 0")
    sampler = Sampler("kriging", accuracy.proposal.score, fewest=_FEWEST_SAMPLES, most_calls=_MOST_SAMPLES)
    # Sampling far more finely than the surrogates are known would only cost time.
    rtol = _SAMPLING_SHARE * max(options.rtol, min((1 - accuracy.low / accuracy.pf) / 2, 0.1))
    estimate = accuracy.added_to(sample(cheap, sampler, replace(options, rtol=rtol), rng))
    if estimate.pf > 0.5 and estimate.status == "ok" and not (options.samples or estimate.meets(options.rtol)):
        estimate = estimate.doubting("failure is the likelier outcome, and 1 - pf is less accurate than rtol asks")
    points = design_points(cheap, rng)
    return replace(estimate, design_point=points[0] if points and points[0].converged else None)
