"""How a method sees the modes: a reliability index for each of some rows, as a smooth function of the design.

The performance measure of a row is its margin g at a point u of the sphere |u| = radius. It is read as an index by

    beta(d) = radius + g(u, d) / |dg/du|

so that beta >= radius exactly where g >= 0, and all methods constrain quantities of one scale.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from reldsl.arrays import Bools, Floats, Ints
from reldsl.methods.findings import Finding
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.form.inverse import descend_on_sphere
from reldsl.methods.rbdo.nlp import design_scales
from reldsl.methods.rbdo.problem import DesignProblem

_FLAT = 1e-7
"""A mode that no random variable moves is given this scatter, as a share of the design's scale."""
CLEARANCE = 10.0
"""By how many times that scatter such a mode is kept from zero, where it fails."""


class ConstraintApproximation(ABC):
    """Row i is mode `modes[i]` of target `owners[i]`, seen from the point `u[i]`. A mode may have several rows.

    `radii` are the indices that the rows are expected to have at the optimum.
    """

    decoupled = False
    """Whether `at` only extrapolates from the last `move`, so that an iteration is a whole cycle."""
    adds_probabilities = False
    """Whether the rows of one limit count together, as those of a system do. Otherwise the weakest counts."""
    follows_radii = True
    """Whether the rows' points depend on their radii."""
    findings: tuple[Finding, ...] = ()
    """Doubts from the last `move`, for an optimum that is otherwise ok."""

    def __init__(self, problem: DesignProblem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self.modes: Ints = np.zeros(0, dtype=int)
        self.owners: Ints = np.zeros(0, dtype=int)
        self.radii: Floats = np.zeros(0)
        self.u: Floats = np.zeros((0, problem.limits.dimension))
        self.gradients: Floats = self.u.copy()

    @abstractmethod
    def at(self, design: Floats) -> tuple[Floats, Floats]:
        """The rows' indices (k,) and their slopes (k, p)."""

    @abstractmethod
    def move(self, design: Floats) -> None:
        """Brings the approximation up to date at a design, and with its radii."""

    def search(self, design: Floats) -> None:
        """As `move`, and also looks for ways to fail that no row has seen."""
        self.move(design)

    def reported(self, design: Floats) -> Floats:
        """(k,) the rows' indices as the result shows them, which may cost more than `at`."""
        return self.at(design)[0]

    def add(self, owners: Ints, modes: Ints, radii: Floats, u: Floats | None = None) -> None:
        """Appends rows. Without `u`, their points start at the origin."""
        fresh = np.zeros((len(modes), self.u.shape[1]))
        self.owners, self.modes = np.append(self.owners, owners), np.append(self.modes, modes)
        self.radii, self.gradients = np.append(self.radii, radii), np.vstack([self.gradients, fresh])
        self.u = np.vstack([self.u, fresh if u is None else u])

    def keep(self, rows: Ints | Bools) -> None:
        """Keeps these rows, in this order; a row may be repeated."""
        self.owners, self.modes, self.radii = self.owners[rows], self.modes[rows], self.radii[rows]
        self.u, self.gradients = self.u[rows], self.gradients[rows]

    def pairs(self) -> tuple[Ints, Ints]:
        """The first row of each distinct (target, mode), and for each row its place among those."""
        keys = self.owners * self.problem.limits.mode_count + self.modes
        _, first, place = np.unique(keys, return_index=True, return_inverse=True)
        return first, place

    @property
    def alphas(self) -> Floats:
        """(k, n) the unit directions in which the rows fail."""
        return downhill(self.gradients)


def downhill(gradients: Floats) -> Floats:
    """From gradients (k, n), the unit directions (k, n) of descent. Where a slope is zero or undefined, any will do."""
    with np.errstate(all="ignore"):
        directions = -gradients / row_norms(gradients)[:, None]
    anywhere = np.cos(1.0 + np.arange(gradients.shape[1]))
    return np.where(np.isfinite(directions.sum(axis=1, keepdims=True)), directions, anywhere / np.linalg.norm(anywhere))


class PerformanceMeasure(ConstraintApproximation):
    """Each row's margin at a point of the sphere of its radius, read as an index by the slope at the last `move`."""

    _lengths: Floats
    _clearances: Floats

    def at(self, design: Floats) -> tuple[Floats, Floats]:
        return self._as_indices(*self._margins(design, self._points(design)))

    def _points(self, design: Floats) -> Floats:
        """Where the margins are read: here, at their least."""
        u = self._least(design)
        # Starting afresh makes the margin a function of the design alone; a solver cannot afford that.
        if self.problem.expensive:
            self.u = np.where(np.isfinite(u), u, self.u)
        return u

    def _least(self, design: Floats, rows: Ints | slice = slice(None)) -> Floats:
        limits, starts = self.problem.limits.with_parameters(design), self.u[rows].copy()
        if not limits.dimension:
            return starts
        if (new := ~starts.any(axis=1)).any():
            slopes = limits.mode_gradients(starts[new], self.modes[rows][new])[1]
            starts[new] = downhill(slopes) * np.where(self.radii[rows][new] < 0, -1, 1)[:, None]
        return descend_on_sphere(limits, starts, self.modes[rows], self.radii[rows]).u

    def _margins(self, design: Floats, u: Floats) -> tuple[Floats, Floats]:
        values, self.gradients, slopes = self.problem.limits.with_parameters(design).parameter_gradients(u, self.modes)
        return values, slopes

    def _as_indices(self, values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        return self.radii + values / self._lengths - self._clearances, slopes / self._lengths[:, None]

    def move(self, design: Floats) -> None:
        self.u = self._least(design)
        self._rescale(design)

    def _rescale(self, design: Floats) -> Floats:
        values, slopes = self._margins(design, self.u)
        lengths = np.nan_to_num(row_norms(self.gradients), posinf=0.0)
        floors = _FLAT * np.nan_to_num(row_norms(slopes * design_scales(self.problem, design)), posinf=0.0)
        floors = np.where(floors > 0, floors, _FLAT * np.nan_to_num(np.abs(values), posinf=0.0))
        self._lengths = np.where(lengths > floors / 100, lengths, np.where(floors > 0, floors, 1.0))
        self._clearances = np.where(lengths > floors / 100, 0.0, CLEARANCE)
        return values
