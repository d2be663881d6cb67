"""What the formula reveals about a limit state: its algebraic form, and its ranges over boxes.

The classes here know nothing, which is right for a black box. None of their methods spends calls.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.probability.term_table import Enclosure

if TYPE_CHECKING:
    from reldsl.methods.limit_state import LimitState


@dataclass(frozen=True)
class Quadratic:
    """The margin `constant + linear @ u + u @ matrix @ u`.

    `matrix` is None for a plane, has shape (n,) when it is diagonal, and is symmetric (n, n) otherwise.
    """

    constant: float
    linear: Floats
    matrix: Floats | None = None

    @cached_property
    def principal(self) -> tuple[Floats, Floats, Floats | None]:
        """The linear and the square terms along the principal axes, and those axes as columns unless they are u's."""
        if self.matrix is None or self.matrix.ndim == 1:
            return self.linear, np.zeros(len(self.linear)) if self.matrix is None else self.matrix, None
        eigenvalues, axes = np.linalg.eigh(self.matrix)
        # LAPACK leaves the signs open, and they choose between equally near points.
        axes *= np.sign(axes[np.abs(axes).round(6).argmax(axis=0), np.arange(len(axes))])
        return self.linear @ axes, eigenvalues, axes


@dataclass(frozen=True)
class Separable:
    """The margin `constant + sum_i y_i(u_i)`. `terms(t)` maps K values of t to y_i(t), of shape (n, K).

    `enclosure` bounds the terms between such values.
    """

    constant: float
    terms: Callable[[Floats], Floats]
    enclosure: Enclosure
    ties_are_safe: bool = False


@dataclass(frozen=True)
class LoadStrength:
    """pf is the mean of `probability(load(u[:, variables]))`. Only `load`, (N, len(variables)) to (N,), costs calls."""

    variables: Ints
    load: Callable[[Floats], Floats]
    probability: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Reduced:
    """A limit state over fewer variables whose margin has the same distribution.

    `original` maps its points (N, k) to likely points (N, n) with the same margin, or nearly. Where it rests on
    tabulated distributions, pf is off by at most `outside` plus `error` times pf.
    """

    problem: LimitState
    original: Callable[[Floats], Floats] = np.asarray
    outside: float = 0.0
    error: float = 0.0


@dataclass(frozen=True)
class BreakConditions:
    """Intermediate values that are zero where an operation has a pole, a jump, a kink, a peak or its domain's end.

    They are the modes of `together`, and `alone(i)` has number i as its margin. Neither spends calls.
    """

    together: LimitState
    alone: Callable[[int], LimitState]
    is_pole: Bools
    is_jump: Bools


class Structure:
    """The algebraic form of the modes, as functions of u. None and False mean "not known"."""

    def degree(self, mode: int) -> int | None:
        """0, 1 or 2 where the mode is proved a polynomial of at most that degree."""
        return None

    def is_plane(self, mode: int) -> bool:
        """True where the mode is proved linear."""
        return self.degree(mode) in (0, 1)

    def quadratic(self, mode: int) -> Quadratic | None:
        """The mode's coefficients, where its degree is at most 2."""
        return None

    def separable(self, mode: int) -> Separable | None:
        """The mode as a sum of terms in one variable each."""
        return None

    def load_and_strength(self) -> LoadStrength | None:
        """Where one independent strength, or a failure probability, meets all other variables through one load."""
        return None

    def reductions(self, most: int, rtol: float) -> Iterator[Reduced]:
        """The limit state in at most `most` variables: first by exact steps alone, then in fewer by convolution."""
        return iter(())

    def conditions(self, reach: float) -> BreakConditions | None:
        """Those within the modes that may be met with no variable further out than `reach`. None if there are none."""
        return None

    def incidence(self) -> Bools | None:
        """(m, n) False where a mode surely does not read a variable."""
        return None

    def in_own_variables(self) -> tuple[LimitState, Ints] | None:
        """Where each mode reads few variables: the modes over k coordinates each, and (m, k) their columns or -1."""
        return None


class KnownDegrees(Structure):
    """A structure of which only each mode's degree is known."""

    def __init__(self, degree_of: Callable[[int], int | None]) -> None:
        self._degree_of = degree_of

    def degree(self, mode: int) -> int | None:
        return self._degree_of(mode)


class Ranges:
    """Enclosures by interval arithmetic. An end may be infinite, and is NaN where the value may be undefined."""

    def of_margin(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """The two ends (N,) of the margin over N boxes, given by their corners (N, n)."""
        return None

    def of_modes(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """As `of_margin`, (N, m) for the modes."""
        return None

    def is_almost_never_zero(self) -> bool:
        """True where the margin is proved to be exactly zero with probability 0."""
        return False

    def may_be_indeterminate(self) -> bool:
        """True where the margin may be 0 / 0 or 0 * infinity with a probability above 0, unseen by its ranges."""
        return False


def whole_range(problem: LimitState) -> tuple[float, float]:
    """The two ends of the margin over the whole space; NaN where they are not known."""
    everywhere = np.full((1, problem.dimension), np.inf)
    ranges = problem.ranges.of_margin(-everywhere, everywhere)
    return (np.nan, np.nan) if ranges is None else (float(ranges[0][0]), float(ranges[1][0]))
