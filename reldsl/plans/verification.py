"""Analyses a design afresh, as `analyze` would, and judges the requirements by that."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.compile.design import CompiledDesign
from reldsl.execution.budget import Budget, CallsExhausted
from reldsl.methods.estimate import Estimate
from reldsl.methods.rbdo.nlp import design_scales, modes_at, some_of
from reldsl.methods.rbdo.problem import DesignProblem, Optimum
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel
from reldsl.plans.analyze import Analyze
from reldsl.plans.method_table import ANALYSIS_METHODS
from reldsl.plans.requirements import plain_verdict
from reldsl.plans.run import Run
from reldsl.results.analysis import TargetResult
from reldsl.results.verdicts import Verdict, judge_reliability

TOLERATED_FACTOR = 1.5
"""An approximate method's optimum may fail this many times as often as required before it is doubted."""
MOST_VERIFIED = 200
"""Each target takes a full analysis, so of more only those nearest to their requirement are verified."""
_NOISE = 3.0
"""An optimum lies on its requirements, so pf may exceed one by this many times `rtol` and still hold."""


def side_run(run: Run, budget: Budget, has_solvers: bool, **changes: Any) -> Run:
    """The same solvers, for an analysis at the widest cut that gets what is left of `max_calls`."""
    # A run keeps its own count of solver calls.
    cap = run.settings.max_calls if has_solvers or budget.cap is None else max(int(budget.remaining), 0)
    side = copy.copy(run)
    side.settings = run.settings._replace(own={}, levels=(0.0,), max_calls=cap, **changes)
    return side


def worst_analysis(model: BoundModel, label: str, run: Run) -> tuple[Estimate, Mapping[str, float], int]:
    """A target's estimate at its upper pf, the configuration there by label, and the calls."""
    ((_, step),) = Analyze(model, (label,), ANALYSIS_METHODS["auto"]).target_steps(run.settings)
    result = step.run(run)
    if isinstance(result, TargetResult):
        return result.estimate, {}, result.calls
    return result.highest.result.estimate, result.highest.configuration, result.calls


def analyse_afresh(
    model: BoundModel, design: CompiledDesign, betas: Floats, budget: Budget, run: Run
) -> tuple[dict[str, Estimate], int]:
    """The estimates by target, and the calls. Of very many targets, those that are nearest to their requirement."""
    labels, required = list(design.required), np.array(list(design.required.values()))
    gaps = np.where(np.isfinite(required), np.nan_to_num(betas - np.nan_to_num(required), nan=-np.inf), -np.inf)
    chosen, estimates, left = np.sort(np.argsort(gaps, kind="stable")[:MOST_VERIFIED]), {}, copy.copy(budget)
    for done, label in enumerate(labels[number] for number in chosen):
        run.runner.report(f"verifying {label}", done / len(chosen))
        estimates[label], _, calls = worst_analysis(model, label, side_run(run, left, design.has_solvers))
        # Beside a solver, a formula's evaluations are not calls.
        if not design.has_solvers or design.alone(label, design.nominal_configuration).solvers:
            left.spent += calls
    return estimates, left.spent - budget.spent


def confronted(
    optimum: Optimum, design: CompiledDesign, estimates: dict[str, Estimate], rtol: float, is_accurate: bool
) -> Optimum:
    """The optimum with any doubts. A method that `is_accurate` is held to the sampling error, others to a factor."""
    if len(estimates) < len(design.required):
        which = "" if np.isnan(optimum.betas).all() else ", those nearest to their requirement"
        optimum = optimum.noting(f"only {len(estimates)} of the {len(design.required):,} targets were verified{which}")
    if optimum.status == "infeasible":
        return optimum
    factor = min(1 + _NOISE * rtol, TOLERATED_FACTOR) if is_accurate else TOLERATED_FACTOR
    seen = dict(zip(design.required, special.ndtr(-optimum.betas), strict=True))
    allowed = {label: float(special.ndtr(-design.required[label])) for label in estimates}
    ratios = {label: found.pf / allowed[label] for label, found in estimates.items()}
    if unsafe := sorted((label for label in ratios if ratios[label] > factor), key=lambda label: -ratios[label]):
        hint = "try another seed, or a smaller rtol" if is_accurate else "use method auto"
        more = f" (also too often: {some_of(unsafe[1:])})" if unsafe[1:] else ""
        reason = f"{unsafe[0]} fails {ratios[unsafe[0]]:.3g} times as often as required{more}"
        optimum = optimum.doubting(f"{reason}; {hint}")
    for label in design.read:
        true = estimates[label].pf if label in estimates else math.nan
        if true > TOLERATED_FACTOR * seen[label] or seen[label] > TOLERATED_FACTOR * true + 1e-30:
            reason = f"the objective reads pf({label}) as {seen[label]:.3g}, but it is {true:.3g}"
            optimum = optimum.doubting(reason if is_accurate else f"{reason}; use method auto")
    for label, found in estimates.items():
        if found.status != "ok" and (label in design.read or not found.high <= allowed[label]):
            return optimum.doubting(f"{label} could not be verified: {found.message}")
    return optimum


def reliability_verdicts(
    design: CompiledDesign, betas: Floats, estimates: dict[str, Estimate], rtol: float
) -> list[Verdict]:
    """By the verified index where there is one, and otherwise by the method's own."""
    seen, verdicts = dict(zip(design.required, betas.tolist(), strict=True)), []
    for wanted in design.model.reliability_requirements:
        found = estimates.get(wanted.target) or Estimate.from_beta("", seen[wanted.target])
        allowed = min((1 + _NOISE * rtol), TOLERATED_FACTOR) * special.ndtr(-wanted.beta)
        verdicts.append(judge_reliability(wanted, [found], wanted.beta + float(special.ndtri(min(allowed, 0.999)))))
    return verdicts


def plain_verdicts(
    model: BoundModel, problem: DesignProblem, values: Floats, run: Run
) -> tuple[Sequence[Verdict], int]:
    """The verdicts, and their solver calls. A miss holds if a step within the optimiser's accuracy would mend it."""
    verdicts, calls = [], 0
    for wanted in model.plain_requirements:
        try:
            verdict, spent = plain_verdict(model, wanted, run)
            calls += spent
            if verdict.word == "fails" and wanted.relation != ">":
                tolerance = _slack_tolerance(problem, wanted, values)
                verdict = (
                    verdict._replace(word="holds", accepted=-tolerance) if -verdict.achieved <= tolerance else verdict
                )
        except CallsExhausted:
            verdict = Verdict(wanted.text, "unsure", math.nan, reason="max_calls left no call to check it")
        verdicts.append(verdict)
    return verdicts, calls


def _slack_tolerance(problem: DesignProblem, wanted: d.PlainRequirement, values: Floats) -> float:
    """How far the requirement's slack moves in a step as short as the optimiser's accuracy."""
    assert problem.conditions is not None
    slacks, scales = problem.conditions.slacks, design_scales(problem, values)
    rows = np.flatnonzero(np.array(problem.conditions.names) == wanted.text)
    slack, slopes = modes_at(slacks, np.zeros(slacks.dimension), rows, values, scales)
    worst = (-np.abs(slack) if wanted.relation == "==" else slack).argmin()
    # Twice what the optimiser itself allows, so that a design which it accepted is not failed by rounding.
    return 2 * problem.tolerances.miss * float(np.linalg.norm(slopes[worst] * scales))
