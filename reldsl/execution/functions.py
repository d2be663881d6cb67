"""Wrappers that tell how a Python solver is to be called."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from reldsl.errors import UsageError


@dataclass(frozen=True)
class SolverFunction:
    """A Python solver and what it can do. Calling it calls the function itself."""

    function: Callable[..., Any]
    gradient: Callable[..., Any] | None = None
    vectorized: bool = False

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def vectorized(function: Callable[..., Any]) -> SolverFunction:
    """Marks a solver that takes many points a call: every argument and output has a leading sample axis."""
    return replace(as_solver_function(function), vectorized=True)


def with_gradient(function: Callable[..., Any], gradient: Callable[..., Any]) -> SolverFunction:
    """Gives a solver its own derivatives, which replace finite differences.

    `gradient` takes the same arguments and returns one matrix, with a row for each output element and a column for
    each argument element, both in declared order. A single row or column may be a flat list. If the solver is
    `vectorized` so is its gradient, and the matrix gains a leading sample axis.
    """
    solver, derivative = as_solver_function(function), as_solver_function(gradient)
    return SolverFunction(solver.function, derivative.function, solver.vectorized or derivative.vectorized)


def as_solver_function(function: Callable[..., Any]) -> SolverFunction:
    if not callable(function):
        raise UsageError(f"a solver or its gradient must be a function, not a value of type {type(function).__name__}")
    return function if isinstance(function, SolverFunction) else SolverFunction(function)
