"""The shape of the limit surface at a design point, to second order.

The principal curvatures are the eigenvalues of P H P / |grad g|, where H is the margin's Hessian and P projects onto
the tangent plane.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.methods.estimate import DesignPoint
from reldsl.methods.form.hlrf import row_norms
from reldsl.methods.limit_state import LimitState, NotApplicable
from reldsl.methods.structure import Quadratic

_MANY_VARIABLES = 600
"""Above this, a diagonal Hessian is looked for and used, since eigenvalues cost the cube of the size."""
_MOST_COUPLED_VARIABLES = 4000
"""A dense Hessian of this size takes 128 MB, and several copies are needed."""


@dataclass(frozen=True)
class SurfaceShape:
    """In the variables that the point's modes read: the point, their unit normals (q, r), and the Hessian.

    The margin is scaled to unit slope. The Hessian has shape (r,) where it is diagonal, and (r, r) otherwise.
    """

    u: Floats
    alpha: Floats
    normals: Floats
    hessian: Floats

    @classmethod
    def at(cls, problem: LimitState, point: DesignPoint) -> SurfaceShape:
        """At a corner, the modes' Hessians are weighted as their normals are in `alpha` (Hohenbichler et al. 1987)."""
        modes, incidence = np.array(point.modes), problem.structure.incidence()
        read = np.arange(problem.dimension) if incidence is None else np.flatnonzero(incidence[modes].any(axis=0))
        gradients = problem.mode_gradients(np.tile(point.u, (len(modes), 1)), modes)[1][:, read]
        slopes = row_norms(gradients)
        normals = -gradients / np.where(slopes > 0, slopes, np.nan)[:, None]
        if not np.isfinite(normals).all():
            return cls(point.u[read], point.alpha[read], normals, np.full(len(read), np.nan))
        weights = np.linalg.lstsq(normals.T, point.alpha[read])[0] / slopes
        parts = [
            weight * _hessian(problem, point.u, int(mode), read) for mode, weight in zip(modes, weights, strict=True)
        ]
        if any(part.ndim == 2 for part in parts):
            parts = [_dense(part) for part in parts]
        return cls(point.u[read], point.alpha[read], normals, np.asarray(sum(parts)))

    def curvatures(self) -> Floats:
        """Principal curvatures, ascending; a positive one lowers pf. At a corner, those along its edge."""
        if not np.isfinite(self.hessian).all():
            return np.full(max(len(self.u) - 1, 1), np.nan)
        if self.hessian.ndim == 1 and len(self.normals) == 1 and len(self.u) > _MANY_VARIABLES:
            return _curvatures_of_diagonal(self.hessian, self.normals[0])
        return _tangent_eigenvalues(_dense(self.hessian), self.normals)

    def expansion(self) -> Quadratic:
        """The margin's full second-order Taylor expansion, rewritten about the origin."""
        pull = self.hessian * self.u if self.hessian.ndim == 1 else self.hessian @ self.u
        return Quadratic(float(self.u @ (self.alpha + pull / 2)), -self.alpha - pull, self.hessian / 2)


def curvatures(problem: LimitState, point: DesignPoint) -> Floats:
    """The k of the paraboloid `beta - y_n + sum(k * y**2) / 2`; NaN where the second derivatives do not exist."""
    return SurfaceShape.at(problem, point).curvatures()


def _dense(hessian: Floats) -> Floats:
    return np.diag(hessian) if hessian.ndim == 1 else hessian


def _hessian(problem: LimitState, u: Floats, mode: int, read: Ints) -> Floats:
    if problem.structure.is_plane(mode):
        return np.zeros(len(read))
    if (form := problem.structure.quadratic(mode)) is not None and form.matrix is not None:
        return 2 * (form.matrix[read] if form.matrix.ndim == 1 else form.matrix[np.ix_(read, read)])

    def times(directions: Floats) -> Floats:
        shifts = np.zeros((len(directions), problem.dimension))
        step = 0.02 if problem.expensive else 1e-4
        shifts[:, read] = step * directions
        slopes = problem.mode_gradients(np.vstack([u + shifts, u - shifts]), np.full(2 * len(shifts), mode))[1]
        return np.asarray((slopes[: len(shifts), read] - slopes[len(shifts) :, read]) / (2 * step))

    if len(read) > _MANY_VARIABLES:
        probe = np.cos(np.arange(len(read)) ** 2)
        diagonal, image = times(np.array([np.ones(len(read)), probe]))
        if np.abs(image - diagonal * probe).max() <= 1e-6 * np.abs(image).max():
            return np.asarray(diagonal)
    if len(read) > _MOST_COUPLED_VARIABLES:
        raise NotApplicable(
            f"the curvatures of {len(read):,} interacting variables need too large a matrix "
            f"(the limit is {_MOST_COUPLED_VARIABLES:,}); use method line or auto"
        )
    if 2 * len(read) > problem.dimension:
        return np.asarray(problem.mode_hessian(u, mode)[np.ix_(read, read)])
    block = times(np.eye(len(read)))
    return np.asarray((block + block.T) / 2)


def _tangent_eigenvalues(hessian: Floats, normals: Floats) -> Floats:
    _, sizes, axes = np.linalg.svd(normals, full_matrices=False)
    axes = axes[sizes > 1e-8]
    projected = hessian - axes.T @ (axes @ hessian)
    projected -= (projected @ axes.T) @ axes
    values = np.linalg.eigvalsh(projected)
    # Each normal leaves one eigenvalue of zero.
    return np.asarray(np.delete(values, np.argsort(np.abs(values))[: len(axes)]))


def _curvatures_of_diagonal(diagonal: Floats, normal: Floats) -> Floats:
    """Variables with nearly the same second derivative act as one along the normal, and keep that value across it."""
    bins = np.round((diagonal - diagonal.min()) / (np.ptp(diagonal) or 1.0) * _MANY_VARIABLES)
    _, group, counts = np.unique(bins, return_inverse=True, return_counts=True)
    squares = normal**2 + 1e-200
    shares = np.bincount(group, squares)
    along = np.bincount(group, squares * diagonal) / shares
    across = (np.bincount(group, diagonal) - along) / np.maximum(counts - 1, 1)
    return np.sort(
        np.append(_tangent_eigenvalues(np.diag(along), np.sqrt(shares)[None]), np.repeat(across, counts - 1))
    )
