"""What a method returns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy import special

from reldsl.arrays import Floats

Status = Literal["ok", "warning", "failed", "infeasible"]
Z95 = 1.959963984540054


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
        beta = float(np.linalg.norm(u)) * (-1 if origin_fails else 1)
        return cls(u, beta, u / beta if beta else u, modes, converged)


@dataclass(frozen=True)
class Estimate:
    """`low` and `high` are the 95 % interval of the numerical error, NaN where the method cannot know it."""

    method: str
    pf: float
    low: float = math.nan
    high: float = math.nan
    status: Status = "ok"
    message: str = ""
    design_point: DesignPoint | None = None
    index: float | None = None
    """The reliability index, where the method knows it better than `pf` can hold it (pf near 1)."""
    extras: Mapping[str, float] = field(default_factory=dict)
    """Further numbers, each of which becomes a dataset variable over `target`."""
    history: tuple[tuple[float, float, float, float], ...] = ()
    """Rows of (calls, pf, low, high) as the estimate converged."""

    @property
    def beta(self) -> float:
        return -float(special.ndtri(self.pf)) if self.index is None else self.index

    @classmethod
    def from_beta(cls, method: str, beta: float, design_point: DesignPoint | None = None) -> Estimate:
        return cls(method, float(special.ndtr(-beta)), index=beta, design_point=design_point)

    @classmethod
    def failure(cls, method: str, message: str) -> Estimate:
        return cls(method, math.nan, status="failed", message=message)

    def noting(self, remark: str) -> Estimate:
        return replace(self, message=f"{self.message}; {remark}" if self.message else remark)

    def doubting(self, reason: str) -> Estimate:
        """The same number with a reason to doubt it, and what to try."""
        return replace(self.noting(reason), status="warning" if self.status == "ok" else self.status)
