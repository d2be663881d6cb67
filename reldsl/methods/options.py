"""The options that every method shares."""

from __future__ import annotations

from dataclasses import dataclass, field

from reldsl.execution.runner import Runner


@dataclass(frozen=True)
class Options:
    """A method is `method(problem, options, rng, *, own options) -> Estimate`.

    Its own options are keyword-only, each with a default and an annotation of `bool`, `int`, `float`,
    `str`, a `Literal`, or one of these `| None`: the plan checks a user's values against them.
    The seed arrives as `rng`, and `max_calls` as `problem.budget`.
    """

    rtol: float = 0.01
    samples: int | None = None
    runner: Runner = field(default_factory=Runner)
    wants_design_point: bool = True
    """False where only pf is wanted, so that a method need not search for one just to report it."""
