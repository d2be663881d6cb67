"""Nearly certain failure: survival is then the rare event, and a method estimates that instead."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import wraps
from typing import Concatenate, ParamSpec, Self

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.execution.budget import Budget
from reldsl.methods.estimate import Estimate
from reldsl.methods.event import complement
from reldsl.methods.findings import Code, Finding
from reldsl.methods.limit_state import LimitState, Searched, Variables
from reldsl.methods.options import Options
from reldsl.methods.solvers import Solvers
from reldsl.methods.structure import BreakConditions, Quadratic, Ranges, Reduced, Separable, Structure

_TIE = 1e-300
"""A margin of exactly zero fails, so its negative must not. This changes no other value."""
_FAR = 1e100
"""Stands for an undefined margin that is read as safe: large, yet finite when squared."""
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
        self.dimension, self.event, self.budget = problem.dimension, complement(problem.event), problem.budget
        self.mode_names, self.is_system = problem.mode_names, problem.is_system
        self.parameters, self.inner, self.defined_only = problem.parameters, problem, defined_only
        if (known := problem.searched) is not None:
            points = {mode: [point.turned() for point in own] for mode, own in known.modes.items()}
            self.searched = Searched(points, {}, self._negated(known.at_origin))

    def _negated(self, margins: Floats) -> Floats:
        return np.where(np.isnan(margins), _FAR, _TIE - margins) if self.defined_only else _TIE - margins

    def modes(self, u: Floats) -> Floats:
        return self._negated(self.inner.modes(u))

    def margin(self, u: Floats) -> Floats:
        return self._negated(self.inner.margin(u))

    def mode_gradients(self, u: Floats, which: Ints) -> tuple[Floats, Floats]:
        values, gradients = self.inner.mode_gradients(u, which)
        return self._negated(values), -gradients

    def mode_hessian(self, u: Floats, mode: int) -> Floats:
        return -self.inner.mode_hessian(u, mode)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats | None]:
        margins, undefined = self.inner.draw(rng, count)
        return self._negated(margins), None if self.defined_only else undefined

    @property
    def structure(self) -> Structure:
        return _NegatedStructure(self.inner.structure, self.defined_only)

    @property
    def ranges(self) -> Ranges:
        return _NegatedRanges(self.inner.ranges)

    @property
    def variables(self) -> Variables:
        return self.inner.variables

    @property
    def solvers(self) -> Solvers:
        own = self.inner.solvers
        return replace(own, replaced_by=lambda responses: Survival(own.replaced_by(responses), self.defined_only))

    def with_parameters(self, values: Floats, searched: Searched | None = None) -> Self:
        return type(self)(self.inner.with_parameters(values, searched), self.defined_only)

    def with_budget(self, budget: Budget) -> Self:
        return type(self)(self.inner.with_budget(budget), self.defined_only)


class _NegatedStructure(Structure):
    def __init__(self, inner: Structure, defined_only: bool) -> None:
        self._inner, self._defined_only = inner, defined_only

    def degree(self, mode: int) -> int | None:
        return self._inner.degree(mode)

    def quadratic(self, mode: int) -> Quadratic | None:
        if (form := self._inner.quadratic(mode)) is None:
            return None
        return Quadratic(_TIE - form.constant, -form.linear, None if form.matrix is None else -form.matrix)

    def separable(self, mode: int) -> Separable | None:
        if self._defined_only or (own := self._inner.separable(mode)) is None:
            return None

        def enclosure(left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
            low, high, turn = own.enclosure(left, right)
            return -high, -low, turn

        return Separable(_TIE - own.constant, lambda t: -own.terms(t), enclosure, not own.ties_are_safe)

    def reductions(self, most: int, rtol: float) -> Iterator[Reduced]:
        for own in self._inner.reductions(most, rtol):
            yield replace(own, problem=Survival(own.problem, self._defined_only))

    def conditions(self, reach: float) -> BreakConditions | None:
        return self._inner.conditions(reach)

    def incidence(self) -> Bools | None:
        return self._inner.incidence()

    def in_own_variables(self) -> tuple[LimitState, Ints] | None:
        own = self._inner.in_own_variables()
        return None if own is None else (Survival(own[0], self._defined_only), own[1])


class _NegatedRanges(Ranges):
    def __init__(self, inner: Ranges) -> None:
        self._inner = inner

    def of_margin(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        return _negated_range(self._inner.of_margin(lower, upper))

    def of_modes(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        return _negated_range(self._inner.of_modes(lower, upper))

    def may_be_indeterminate(self) -> bool:
        return self._inner.may_be_indeterminate()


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
    if found.status == "warning" and found.found(Code.UNDEFINED_MARGIN):
        # That run counted undefined margins as survivals, which is the reading for pf_low. pf counts them as failed.
        defined = estimate_of(Survival(problem, defined_only=True))
        found = replace(defined, high=max(found.high, defined.high), extras=found.extras).with_findings(found.findings)
    return in_terms_of_failure(found.turned()).after("failure is the likelier, so survival is estimated")


def in_terms_of_failure(estimate: Estimate) -> Estimate:
    """With findings about a `Survival` reworded for the limit state itself. Those on undefined margins fit both."""

    def reworded(finding: Finding) -> Finding:
        text = re.sub(r"\w+", lambda word: _WORDS.get(word[0], word[0]), finding.text)
        return finding if finding.code is Code.UNDEFINED_MARGIN else finding._replace(text=text)

    return replace(estimate, findings=tuple(map(reworded, estimate.findings)))
