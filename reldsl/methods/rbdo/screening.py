"""Significance screening, after Dersjö and Olsson (2012). A reconstruction from their outline.

Two inputs conflict if both are significant for some output. That graph is coloured greedily, highest degree first, and
one run varies all the inputs of a colour.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Screening:
    """`slopes` (q, k) are from a one-at-a-time design. No two inputs of a group are `significant` for one output."""

    slopes: Floats
    significant: Bools
    groups: Ints

    @classmethod
    def of(cls, slopes: Floats, unit: Floats, threshold: float) -> Screening:
        """An input is significant if a step of its `unit` (k,) does at least `threshold` of what the strongest does."""
        changes = np.abs(slopes * unit)
        significant = (changes > 0) & (changes >= threshold * changes.max(axis=1, keepdims=True))
        conflicts = significant.T.astype(float) @ significant > 0
        groups = np.full(len(unit), -1)
        for column in np.argsort(-conflicts.sum(axis=1), kind="stable"):
            groups[column] = min(set(range(len(unit))) - set(groups[conflicts[column]]))
        return cls(slopes, significant, groups)

    def offsets(self, steps: Floats) -> Floats:
        """(runs, k) each run steps the inputs of one group."""
        return np.asarray((np.arange(self.groups.max() + 1)[:, None] == self.groups) * steps)

    def slopes_from(self, changes: Floats, steps: Floats) -> Floats:
        """From the outputs' changes (runs, q) in those runs. Insignificant slopes keep their screened values."""
        own = changes - self.offsets(steps) @ np.where(self.significant, 0.0, self.slopes).T
        return np.where(self.significant, own[self.groups].T / steps, self.slopes)
