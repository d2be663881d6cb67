"""What a method returns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.findings import WithFindings

Basis = Literal["proved", "searched", "surrogate", "approximate"]
"""Integrated or enclosed, so that no region can hide; sampled after a search; from a fitted model of a solver; or by
a method that cannot know its error."""


@dataclass(frozen=True)
class DesignPoint:
    """A locally nearest point of the limit surface: `u = beta * alpha`, and `beta < 0` where the origin fails.

    `modes` are those that vanish there: one, or several at the corner of a parallel system.
    """

    u: Floats
    beta: float
    alpha: Floats
    modes: tuple[int, ...] = (0,)
    converged: bool = True

    @classmethod
    def at(cls, u: Floats, origin_fails: bool, modes: tuple[int, ...] = (0,), converged: bool = True) -> DesignPoint:
        """The design point at `u`, with its signed distance and its direction."""
        beta = float(np.linalg.norm(u)) * (-1 if origin_fails else 1)
        return cls(u, beta, u / beta if beta else u, modes, converged)

    def turned(self) -> DesignPoint:
        """The same point with failure and survival exchanged."""
        return replace(self, beta=-self.beta, alpha=-self.alpha)


@dataclass(frozen=True)
class Estimate(WithFindings):
    """`low` and `high` are the 95 % interval of the numerical error, NaN where the method cannot know it."""

    method: str
    pf: float
    low: float = math.nan
    high: float = math.nan
    design_point: DesignPoint | None = None
    index: float | None = None
    """The reliability index, where the method knows it better than `pf` can hold it (pf near 1)."""
    extras: Mapping[str, float] = field(default_factory=dict)
    """Further numbers, each of which becomes a dataset variable over `target`."""
    history: tuple[tuple[float, float, float, float], ...] = ()
    """Rows of (calls, pf, low, high) as the estimate converged."""
    needs_audit: bool = False
    """Says that this interval could miss a region, though those of its method usually cannot."""
    route: tuple[str, ...] = ()
    """The steps that led to it, in order and in words, for the report."""
    basis: Basis = "searched"
    """What the interval rests on; see `rests_on`."""
    survival: tuple[float, float] | None = None
    """The interval of 1 - pf, where that is what was estimated: `low` and `high` cannot hold its digits."""

    @property
    def beta(self) -> float:
        return -float(special.ndtri(self.pf)) if self.index is None else self.index

    @property
    def rarer(self) -> float:
        """The smaller of pf and 1 - pf, to which `rtol` is relative."""
        return float(special.ndtr(self.beta)) if self.pf > 0.5 else self.pf

    @property
    def beta_interval(self) -> tuple[float, float]:
        """The index at the two ends of the interval, the lesser first."""
        ends = special.ndtri(self.survival) if self.survival else -special.ndtri([self.high, self.low])
        return float(ends[0]), float(ends[1])

    @property
    def rests_on(self) -> str:
        """The basis to report: none without a number, and "approximate" where the error is not known."""
        if math.isnan(self.pf):
            return ""
        return "approximate" if math.isnan(self.low) and self.basis != "surrogate" else self.basis

    def meets(self, rtol: float) -> bool:
        """Whether the interval's half-width is within `rtol` of the smaller of pf and 1 - pf."""
        low, high = self.survival or (self.low, self.high)
        return high - low <= 2 * rtol * self.rarer

    def turned(self) -> Estimate:
        """The estimate of the opposite event. The findings and extras stay as they are."""
        low, high = self.survival or (1 - self.high, 1 - self.low)
        return replace(
            self,
            pf=self.rarer if self.pf > 0.5 else 1 - self.pf,
            low=low,
            high=high,
            index=-self.beta,
            design_point=self.design_point and self.design_point.turned(),
            history=tuple((calls, 1 - pf, 1 - upper, 1 - lower) for calls, pf, lower, upper in self.history),
            survival=(self.low, self.high) if self.pf < 0.5 else None,
        )

    @classmethod
    def from_beta(cls, method: str, beta: float, design_point: DesignPoint | None = None) -> Estimate:
        """An estimate with no interval, from a reliability index."""
        return cls(method, float(special.ndtr(-beta)), index=beta, design_point=design_point)

    @classmethod
    def failure(cls, method: str, message: str) -> Estimate:
        """No estimate: the status is failed, and `message` says why."""
        return cls(method, math.nan).failing(message)

    def after(self, *steps: str) -> Estimate:
        """With these steps put at the start of its route."""
        return replace(self, route=(*steps, *self.route))
