"""Which variables the modes of an event share, and which are each mode's own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Ints
from reldsl.methods.event import is_read_once
from reldsl.methods.limit_state import LimitState

_MOST_SHARED, _MOST_OWN, _FEWEST_MODES = 4, 3, 4
"""Boxes multiply with each shared variable and cells with each own one. Fewer modes gain little from conditioning."""


@dataclass(frozen=True)
class ModeLayout:
    """The `shared` columns of u, and (m, k) each mode's `own`, padded with the column one past the last."""

    shared: Ints
    own: Ints

    @classmethod
    def of(cls, problem: LimitState) -> ModeLayout | None:
        """None unless the modes are many, each stands in the event once, and both kinds of variable are few."""
        if problem.mode_count < _FEWEST_MODES or not is_read_once(problem.event):
            return None
        if (reads := problem.structure.incidence()) is None:
            return None
        is_shared = reads.sum(axis=0) > 1
        modes, columns = np.nonzero(reads & ~is_shared)
        places = np.arange(len(modes)) - np.searchsorted(modes, modes)
        if is_shared.sum() > _MOST_SHARED or not 0 <= places.max(initial=-1) < _MOST_OWN:
            return None
        own = np.full((problem.mode_count, places.max() + 1), problem.dimension)
        own[modes, places] = columns
        return cls(np.flatnonzero(is_shared), own)
