"""Nearly certain failure: survival is then the rare event, and a method estimates that instead."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Concatenate, ParamSpec, Self

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.execution.budget import Budget
from reldsl.methods.estimate import Estimate
from reldsl.methods.event import complement
from reldsl.methods.limit_state import LimitState, Quadratic, Response, Searched, Separable
from reldsl.methods.options import Options

_TIE = 1e-300
"""A margin of exactly zero fails, so its negative must not. This changes no other value."""
_FAR = 1e100
_LOOK, _ODDS = 48, 2
"""Survival is estimated where failures outnumber survivals by these odds among so many points.

That is all but sure above a pf of 0.9. Nearer one half, either side costs about the same.
"""
_WORDS = {"pf": "1 - pf", "failure": "survival", "failures": "survivals"}

Own = ParamSpec("Own")
Method = Callable[Concatenate[LimitState, Options, np.random.Generator, Own], Estimate]


class Survival(LimitState):
    """Fails where `problem` is safe. An undefined margin stays undefined, unless `defined_only` leaves it out."""

    def __init__(self, problem: LimitState, defined_only: bool = False) -> None:
        self._problem, self._defined_only = problem, defined_only
        self.dimension, self.event, self.budget = problem.dimension, complement(problem.event), problem.budget
        self.mode_names, self.is_system = problem.mode_names, problem.is_system
        self.parameters, self.solvers = problem.parameters, problem.solvers
        if (known := problem.searched) is not None:
            points = {mode: [point.turned() for point in own] for mode, own in known.modes.items()}
            self.searched = Searched(points, {}, self._negated(known.at_origin))

    def _negated(self, margins: Floats) -> Floats:
        return np.where(np.isnan(margins), _FAR, _TIE - margins) if self._defined_only else _TIE - margins

    def modes(self, u: Floats) -> Floats:
        return self._negated(self._problem.modes(u))

    def margin(self, u: Floats) -> Floats:
        return self._negated(self._problem.margin(u))

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        values, gradients = self._problem.mode_gradients(u, which)
        return self._negated(values), -gradients

    def mode_hessian(self, u: Floats, mode: int) -> Floats:
        return -self._problem.mode_hessian(u, mode)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats | None]:
        margins, undefined = self._problem.draw(rng, count)
        return self._negated(margins), None if self._defined_only else undefined

    def physical(self, u: Floats) -> Floats:
        return self._problem.physical(u)

    def mean_point(self) -> Floats:
        return self._problem.mean_point()

    def explain_undefined(self, u: Floats) -> str:
        return self._problem.explain_undefined(u)

    @property
    def is_smooth(self) -> bool:
        return self._problem.is_smooth and not self._defined_only

    def may_be_indeterminate(self) -> bool:
        return self._problem.may_be_indeterminate()

    def degree(self, mode: int) -> int | None:
        return self._problem.degree(mode)

    def quadratic(self, mode: int) -> Quadratic | None:
        if (form := self._problem.quadratic(mode)) is None:
            return None
        return Quadratic(_TIE - form.constant, -form.linear, None if form.matrix is None else -form.matrix)

    def separable(self, mode: int) -> Separable | None:
        if self._defined_only or (own := self._problem.separable(mode)) is None:
            return None

        def enclosure(left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
            low, high, turn = own.enclosure(left, right)
            return -high, -low, turn

        return Separable(_TIE - own.constant, lambda t: -own.terms(t), enclosure, not own.ties_are_safe)

    def margin_range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        return _negated_range(self._problem.margin_range(lower, upper))

    def mode_ranges(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        return _negated_range(self._problem.mode_ranges(lower, upper))

    def incidence(self) -> Bools | None:
        return self._problem.incidence()

    def in_own_variables(self) -> tuple[LimitState, Ints] | None:
        own = self._problem.in_own_variables()
        return None if own is None else (Survival(own[0], self._defined_only), own[1])

    def with_parameters(self, values: Floats) -> Self:
        return type(self)(self._problem.with_parameters(values), self._defined_only)

    def with_budget(self, budget: Budget) -> Self:
        return type(self)(self._problem.with_budget(budget), self._defined_only)

    def solver_inputs(self, u: Floats, solver: int) -> Floats:
        return self._problem.solver_inputs(u, solver)

    def with_responses(self, responses: Sequence[Response]) -> LimitState:
        return Survival(self._problem.with_responses(responses), self._defined_only)


def _negated_range(span: tuple[Floats, Floats] | None) -> tuple[Floats, Floats] | None:
    return None if span is None else (_TIE - span[1], _TIE - span[0])


def mostly_fails(problem: LimitState) -> bool:
    """By a few points of a formula, which take no calls or random numbers from the run; by a solver's medians."""
    if problem.expensive:
        return bool(problem.margin(np.zeros((1, problem.dimension)))[0] <= 0)
    margins = problem.with_budget(Budget()).draw(np.random.default_rng(0), _LOOK)[0]
    return bool(np.count_nonzero(margins <= 0) > _ODDS * np.count_nonzero(margins > 0))


def on_the_rarer_side(method: Method[Own]) -> Method[Own]:
    """Makes a method for rare failure serve nearly certain failure just as well."""

    @wraps(method)
    def either(
        problem: LimitState, options: Options, rng: np.random.Generator, /, *args: Own.args, **own: Own.kwargs
    ) -> Estimate:
        if not mostly_fails(problem):
            return method(problem, options, rng, *args, **own)
        return by_survival(problem, lambda survival: method(survival, options, rng, *args, **own))

    return either


def by_survival(problem: LimitState, estimate_of: Callable[[LimitState], Estimate]) -> Estimate:
    """The estimate of failure that follows from `estimate_of` its survival."""
    found = estimate_of(Survival(problem))
    if found.status == "warning" and "is undefined" in found.message:
        # That run counted undefined margins as survivals, which is the reading for pf_low. pf counts them as failed.
        defined = estimate_of(Survival(problem, defined_only=True))
        high = max(found.high, defined.high)
        found = replace(defined, high=high, extras=found.extras).doubting(found.message)
    return replace(found.turned(), message=reworded(found.message))


def reworded(message: str) -> str:
    """A message about a `Survival`, in the terms of the problem itself. Remarks on undefined margins hold for both."""
    return "; ".join(
        part if "is undefined" in part or "pf_low" in part else re.sub(r"\w+", lambda w: _WORDS.get(w[0], w[0]), part)
        for part in message.split("; ")
    )
