"""Markov chains that keep the standard normal distribution, conditional on a margin at or below a threshold.

    trial = sqrt(1 - s^2) u + s z,  z standard normal;  accepted where g(trial) <= threshold

This preconditioned Crank-Nicolson step is after Papaioannou, Betz, Zwirglmaier and Straub 2015 (recalled). The
axial move of `Kernel` is a construction of this project.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import special

from reldsl.arrays import Bools, Floats, Ints

Margin: TypeAlias = Callable[[Floats], Floats]
_WANTED_ACCEPTANCE = 0.4
"""Of Crank-Nicolson steps. At a higher rate the steps are too short to mix; at a lower one the chains stand still."""
_LEAST_AXIAL, _MOST_AXIAL = 0.1, 0.8
"""Limits of the share of axial moves. Both kinds stay in use, since either alone can leave a chain stuck."""
_FLOOR = 0.03
"""The share of the seeds that lie short of an axis's floor. With none, one stray seed would get most redraws
refused.
"""


@dataclass(frozen=True)
class Population:
    """Points (N, n), their margins, and the first-level sample that each descends from.

    An undefined margin is held as -inf, so that it counts as failed and can still be told apart.
    """

    u: Floats
    values: Floats
    roots: Ints

    @classmethod
    def drawn(cls, margin: Margin, dimension: int, rng: np.random.Generator, count: int) -> Population:
        """`count` independent standard normal points, each its own root."""
        u = rng.standard_normal((count, dimension))
        return cls(u, _ordered(margin(u)), np.arange(count))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Bools | Ints) -> Population:
        return Population(self.u[rows], self.values[rows], self.roots[rows])

    def below(self, threshold: float) -> Population:
        """The points whose margin is at or below the threshold."""
        return self[self.values <= threshold]


def _ordered(margins: Floats) -> Floats:
    return np.where(np.isnan(margins), -np.inf, np.maximum(margins, -np.finfo(float).max))


@dataclass(frozen=True)
class Faces:
    """Unit `normals` (K, n) into the failure region, of the modes that vanish at the design points `points` (P, n).

    Face k belongs to point `owners[k]`.
    """

    points: Floats
    normals: Floats
    owners: Ints

    def floors(self, u: Floats) -> Floats:
        """(K,) how far along each normal the points `u` about its design point begin."""
        betas = np.linalg.norm(self.points, axis=1)
        nearest = (u @ self.points.T / betas - betas).argmax(axis=1)
        own = [u[nearest == owner] @ normal for owner, normal in zip(self.owners, self.normals, strict=True)]
        return np.array([np.quantile(along, _FLOOR) if along.size else np.inf for along in own])


@dataclass(frozen=True)
class Kernel:
    """A move is a Crank-Nicolson step of about `spread`, which works in any dimension.

    In a share `axial` of the moves, the coordinate along one of the `axes` on which the point lies beyond its floor
    is also drawn afresh from the normal tail there. On a flat face that forgets the old margin in one step.
    """

    threshold: float
    spread: float
    axes: Floats
    floors: Floats
    axial: float = 0.5

    @classmethod
    def fitted(cls, previous: Population, threshold: float, spread: float, faces: Faces | None) -> Kernel:
        """Without `faces`, the one axis is the direction in which the margin falls over the level before."""
        seeds = previous.below(threshold)
        if faces is not None:
            return cls(threshold, spread, faces.normals, faces.floors(seeds.u))
        usable = previous[np.abs(previous.values) < 1e100]
        axis = seeds.u.mean(axis=0)
        if len(usable) > 3 * len(axis):
            centred = usable.u - usable.u.mean(axis=0)
            slope = np.linalg.solve(centred.T @ centred + 1e-6 * np.eye(len(axis)), centred.T @ usable.values)
            axis = -slope / np.abs(slope).max() if slope.any() else axis
        axis = axis / np.linalg.norm(axis)
        return cls(threshold, spread, axis[None], np.quantile(seeds.u @ axis, [_FLOOR]))

    def move(self, margin: Margin, chains: Population, rng: np.random.Generator) -> tuple[Population, Bools]:
        """One step of every chain, and which of them tried the axial move."""
        count = len(chains)
        axial = rng.random(count) < self.axial
        # Steps of mixed lengths serve regions of different widths at once.
        spread = np.minimum(self.spread * 2 ** rng.uniform(-0.7, 0.7, count) * np.where(axial, 0.5, 1), 1)[:, None]
        trial = np.sqrt(1 - spread**2) * chains.u + spread * rng.standard_normal(chains.u.shape)
        allowed = np.ones(count, dtype=bool)
        trial[axial], allowed[axial] = self._redrawn(chains.u[axial], trial[axial], rng)
        values = np.full(count, np.inf)
        if allowed.any():
            values[allowed] = _ordered(margin(trial[allowed]))
        refused = ~allowed | (values > self.threshold)
        trial[refused], values[refused] = chains.u[refused], chains.values[refused]
        return Population(trial, values, chains.roots), axial

    def _redrawn(self, u: Floats, trial: Floats, rng: np.random.Generator) -> tuple[Floats, Bools]:
        """The axial proposals, and which of them pass the Metropolis-Hastings test for the choice of axis."""
        beyond = u @ self.axes.T >= self.floors
        choices = beyond.sum(axis=1)
        chosen = (beyond.cumsum(axis=1) > (choices * rng.random(len(u)))[:, None]).argmax(axis=1)
        tails = special.ndtr(-self.floors)[chosen] * (1 - rng.random(len(u)))
        shift = -special.ndtri(np.maximum(tails, 1e-300)) - np.einsum("ij,ij->i", trial, self.axes[chosen])
        trial = trial + np.where(choices > 0, shift, 0)[:, None] * self.axes[chosen]
        return trial, (trial @ self.axes.T >= self.floors).sum(axis=1) * (1 - rng.random(len(u))) <= choices


class Tuner:
    """A kernel that adapts while it moves: its spread to the acceptance, its axial share to the move that mixes."""

    def __init__(self, kernel: Kernel, seeds: Population) -> None:
        self.kernel, self._ranked, self._steps = kernel, np.sort(seeds.values), 0
        self._jumps, self._tries = np.zeros(2), np.zeros(2)

    def move(self, margin: Margin, chains: Population, rng: np.random.Generator) -> tuple[Population, Bools]:
        """As `Kernel.move`, and then adapts the kernel to what the step showed."""
        moved, axial = self.kernel.move(margin, chains, rng)
        self._steps += 1
        accepted = (moved.u[:, 0] != chains.u[:, 0])[~axial]
        excess = (accepted.sum() - _WANTED_ACCEPTANCE * len(accepted)) / (len(accepted) + 2)
        spread = min(self.kernel.spread * math.exp(2 * excess / math.sqrt(self._steps)), 1.5)
        jumps = np.searchsorted(self._ranked, moved.values) - np.searchsorted(self._ranked, chains.values)
        self._jumps += np.bincount(axial, jumps.astype(float) ** 2, 2)
        self._tries += np.bincount(axial, minlength=2)
        merit = ((self._jumps + 1) / (self._tries + 1)) ** 3
        share = float(np.clip(merit[1] / merit.sum(), _LEAST_AXIAL, _MOST_AXIAL))
        self.kernel = replace(self.kernel, spread=spread, axial=share)
        return moved, axial


def grow(
    margin: Margin, mover: Kernel | Tuner, seeds: Population, length: float, rng: np.random.Generator
) -> Population:
    """Every state of a chain from each seed, the seed included. Chains have `length` states on average."""
    states = [seeds]
    for _ in range(int(length) - 1):
        states.append(mover.move(margin, states[-1], rng)[0])
    longer = rng.permutation(len(seeds))[: int(length % 1 * len(seeds) + rng.random())]
    if longer.size:
        states.append(mover.move(margin, states[-1][longer], rng)[0])
    return Population(
        np.vstack([state.u for state in states]),
        np.concatenate([state.values for state in states]),
        np.concatenate([state.roots for state in states]),
    )
