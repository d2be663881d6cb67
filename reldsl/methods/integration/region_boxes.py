"""Boxes of standard normal space, each with a separable stand-in for every mode, and draws from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.methods.sampling.boxes import NormalBoxes
from reldsl.probability.box_convolution import CELLS, cell_shares, normal_between, tilted


@dataclass(frozen=True)
class RegionBoxes(NormalBoxes):
    """B boxes in n variables, with s stand-ins. Probabilities other than `mass` are shares of the box's own."""

    nodes: Ints
    """(B, s, n, CELLS) in lattice steps: a stand-in for each mode, then one for each set that must fail together."""
    theta: Floats
    """(B, s) the tilt that leads towards each stand-in's failure."""
    mixture: Floats
    """(B, s + 1) the share of draws under each tilt and, last, under none."""
    decider: Ints
    """The mode that stands for the whole event: it fails where its nodes add up to `limit` or less."""
    limit: Ints
    failing: Floats
    """The probability that the decider's stand-in fails."""
    least: Floats
    most: Floats
    """With `least`, the range of the event's probability that the stand-ins' misfit leaves open."""
    axis: Ints
    """The side to halve next."""

    @property
    def gap(self) -> Floats:
        """(B,) the probability in each box that the stand-ins' misfit leaves undecided."""
        return np.asarray(self.mass * np.maximum(self.most - self.least, 0.0))

    def draw_tilted(self, rng: np.random.Generator, box: Ints) -> tuple[Floats, Ints]:
        """One point (N, n) in each of the boxes `box`, from that box's mixture, and the cells that it lies in."""
        n, laws = self.lower.shape[1], self.mixture.shape[1]
        law = np.minimum((self.mixture.cumsum(axis=1)[box] < rng.random((len(box), 1))).sum(axis=1), laws - 1)
        rows = (box * laws + law)[:, None] * n + np.arange(n)
        places = np.searchsorted(self._tilts[0], rows + rng.random(rows.shape), side="right")
        cells = np.clip(places - rows * CELLS, 0, CELLS - 1)
        width = (self.upper - self.lower)[box] / CELLS
        start = self.lower[box] + width * cells
        return normal_between(start, start + width, rng.random(rows.shape)), cells

    def predict(self, box: Ints, cells: Ints) -> tuple[Bools, Floats]:
        """For drawn points: whether the decider's stand-in fails, and the box's own density over the mixture's."""
        sums = node_sums(self.nodes, box, cells)
        ratios = np.exp(np.minimum(-self.theta[box] * sums - self._tilts[1][box], 600.0))
        density = (self.mixture[box, :-1] * ratios).sum(axis=1) + self.mixture[box, -1]
        return sums[np.arange(len(box)), self.decider[box]] <= self.limit[box], 1 / density

    @cached_property
    def _tilts(self) -> tuple[Floats, Floats]:
        """Every law's distribution function, raised by its row number so one search serves all; and log factors."""
        shares = cell_shares(self.lower, self.upper)[:, None]
        masses, log_scale = tilted(self.nodes, shares, self.theta)
        sums = np.minimum(np.concatenate([masses, shares], axis=1).cumsum(axis=-1), 1.0).reshape(-1, CELLS)
        return (sums + np.arange(len(sums))[:, None]).ravel(), log_scale


def node_sums(nodes: Ints, box: Ints, cells: Ints) -> Ints:
    """(N, s) every stand-in's value, in steps, at points in `cells` (N, n) of the boxes `box`."""
    return np.asarray(nodes[box[:, None], :, np.arange(cells.shape[1]), cells].sum(axis=1, dtype=int))
