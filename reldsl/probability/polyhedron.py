"""A polyhedron in standard normal space: its point nearest the origin, and weighted draws inside it.

Coordinates are drawn one at a time between the limits that the earlier ones leave (Genz 1992), each from a shifted
normal that evens out the weights in the far tail (Botev 2017). A face that depends on earlier ones only narrows
the limits of the last coordinate that it reads.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from reldsl.arrays import Bools, Floats, Ints
from reldsl.probability.normal import log_normal_between, normal_hazard

_DEPENDENT = 1e-7
"""A normal with less than this outside the span of earlier ones lies in it: its square is near rounding."""
_FARTHEST = 3e4
"""A nearest point beyond this distance cannot be told from an empty region's rounding error."""
_NO_PROBABILITY = 1000.0
"""A region this far away counts as empty, so that no tilt is sought for it."""
_NEWTON_STEPS, _STEP_FRACTIONS = 40, 0.5 ** np.arange(30)[:, None]
"""The search for the tilt, and its line search. Ending early costs variance, never bias."""


@dataclass(frozen=True)
class Polyhedron:
    """The region `faces @ y >= offsets` in the coordinates `y = axes @ u`. Face i reads them up to `last[i]`.

    After `moved`, `axes`, `faces`, `offsets` and what is drawn have a leading axis, with an entry for each region.
    """

    axes: Floats
    faces: Floats
    offsets: Floats
    last: Ints
    pivots: list[int]
    """The faces that give the axes, in turn."""
    shifts: Floats

    @classmethod
    def of(cls, normals: Floats, offsets: Floats) -> Polyhedron | None:
        """The region `normals @ u >= offsets`, for unit normals and finite offsets; None where it is empty."""
        multipliers = _multipliers(normals, offsets)
        if not multipliers @ offsets < _NO_PROBABILITY**2:
            return None
        axes, faces, last, pivots, limits = _triangulate(normals, offsets, multipliers > 0)
        return cls(axes, faces, offsets, last, pivots, _minimax_shifts(faces[pivots], offsets[pivots], limits))

    def moved(self, normals: Floats, offsets: Floats) -> tuple[Polyhedron, Bools]:
        """Regions like this one, with its order and shifts, and which of those given they are: the rest do not fit."""
        columns, triangle = np.linalg.qr(normals[:, self.pivots].swapaxes(1, 2))
        columns *= np.sign(triangle.diagonal(axis1=1, axis2=2))[:, None]
        faces = (normals @ columns) * (np.arange(self.rank) <= self.last[:, None])
        left_out = np.linalg.norm(normals - faces @ columns.swapaxes(1, 2), axis=2)
        ends = np.arange(len(self.last)), self.last
        fits = ((left_out < _DEPENDENT) & (faces[:, *ends] / self.faces[ends] > 0.1)).all(axis=1)
        return replace(self, axes=columns[fits].swapaxes(1, 2), faces=faces[fits], offsets=offsets[fits]), fits

    @property
    def rank(self) -> int:
        """The number of coordinates that the faces read."""
        return len(self.pivots)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Coordinates (rank, count), and weights (count,) whose mean is the probability."""
        return self._walk(rng.uniform(1e-16, 1, (self.rank, count)), self.rank)

    def weights(self, uniforms: Floats) -> Floats:
        """Those of `draw`, from uniforms (rank, N). The last coordinate limits no other, so it is not drawn."""
        return self._walk(uniforms, self.rank - 1)[1]

    def _walk(self, uniforms: Floats, drawn_axes: int) -> tuple[Floats, Floats]:
        regions, count = self.offsets.shape[:-1], uniforms.shape[1]
        y, log_weights = np.zeros((*regions, self.rank, count)), np.zeros((*regions, count))
        for axis, shift in enumerate(self.shifts):
            rows = np.flatnonzero(self.last == axis)
            slopes = self.faces[..., rows, axis, None]
            is_lower = slopes.ravel()[: len(rows)] > 0
            # The first coordinate has the same limits at every point.
            reached = self.faces[..., rows, :axis] @ y[..., :axis, :] if axis else 0.0
            limits = (self.offsets[..., rows, None] - reached) / slopes - shift
            lower = limits[..., is_lower, :].max(axis=-2)
            upper = None if is_lower.all() else limits[..., ~is_lower, :].min(axis=-2)
            log_mass = special.log_ndtr(-lower) if upper is None else log_normal_between(lower, upper)
            log_weights += log_mass
            if axis < drawn_axes:
                drawn = _between(lower, upper, log_mass, uniforms[axis])
                y[..., axis, :] = np.clip(drawn + shift, -50, 50)
                log_weights -= shift * (drawn + shift / 2)
        return y, np.exp(log_weights)


def _between(lower: Floats, upper: Floats | None, log_mass: Floats, uniforms: Floats) -> Floats:
    if upper is None:
        return np.asarray(-special.ndtri_exp(log_mass + np.log(uniforms)))
    above = np.logaddexp(special.log_ndtr(-upper), log_mass + np.log(uniforms))
    below = np.logaddexp(special.log_ndtr(lower), log_mass + np.log1p(-uniforms))
    drawn = np.where(above < below, -1, 1) * special.ndtri_exp(np.minimum(above, below))
    return np.where(np.isfinite(log_mass), drawn, 0.0)


def nearest_point_multipliers(normals: Floats, offsets: Floats) -> Floats:
    """(N, k) the weights of the normals (N, k, n) that add up to the nearest point of each of N regions.

    NaN where there is none. A normal has length 1, or is zero with an offset that constrains nothing.
    """
    if offsets.shape[1] == 2:
        return _multipliers_of_pairs(normals, offsets)
    weights = np.full(offsets.shape, np.nan)
    for region in range(len(offsets)):
        with suppress(RuntimeError):
            weights[region] = _multipliers(normals[region], offsets[region])
    return weights


def _multipliers(normals: Floats, offsets: Floats) -> Floats:
    """Least-distance programming through non-negative least squares (Lawson and Hanson)."""
    from scipy.optimize import nnls

    target = np.append(np.zeros(normals.shape[1]), 1.0)
    weights, residual = nnls(np.vstack([normals.T, offsets]), target, maxiter=100 * len(offsets) + 100)
    return np.asarray(weights / (1 - offsets @ weights if residual * _FARTHEST > 1 else np.nan))


@np.errstate(all="ignore")
def _multipliers_of_pairs(normals: Floats, offsets: Floats) -> Floats:
    """The farther plane's own nearest point if the other allows it, or else the nearest point of their edge."""
    cosine, other = np.vecdot(normals[:, 0], normals[:, 1])[:, None], offsets[:, ::-1]
    alone = np.where(offsets.argmax(axis=1)[:, None] == (0, 1), np.maximum(offsets, 0), 0.0)
    is_allowed = (alone[:, ::-1] * cosine + alone >= offsets - 1e-12).all(axis=1, keepdims=True)
    weights = np.where(is_allowed, alone, (offsets - cosine * other) / np.maximum(1 - cosine**2, 0))
    return np.where(np.abs(np.vecdot(weights, offsets))[:, None] < _FARTHEST**2, weights, np.nan)


def _triangulate(normals: Floats, offsets: Floats, binding: Bools) -> tuple[Floats, Floats, Ints, list[int], Floats]:
    """Gram-Schmidt, taking binding faces first, and among equals the least likely given the earlier ones' means."""
    count, most = len(normals), min(normals.shape)
    axes, faces = np.zeros((most, normals.shape[1])), np.zeros((count, most))
    last, gaps, variances = np.full(count, -1), offsets.astype(float), np.ones(count)
    pivots: list[int] = []
    limits = []
    while (open_ := last < 0).any():
        axis = len(pivots)
        scaled = gaps / np.sqrt(np.maximum(variances, 1e-30))
        pivot = int(np.where(open_ & binding if (open_ & binding).any() else open_, scaled, -np.inf).argmax())
        direction = normals[pivot] - faces[pivot, :axis] @ axes[:axis]
        direction -= (axes[:axis] @ direction) @ axes[:axis]
        axes[axis] = direction / np.linalg.norm(direction)
        faces[:, axis] = np.where(open_, normals @ axes[axis], 0.0)
        variances -= faces[:, axis] ** 2
        last[open_ & ((variances < _DEPENDENT**2) | (axis == most - 1))] = axis
        last[pivot] = axis
        limits.append(np.clip(scaled[pivot], -30, 30))
        gaps -= faces[:, axis] * normal_hazard(limits[-1])
        pivots.append(pivot)
    return axes[: len(pivots)], faces[:, : len(pivots)], last, pivots, np.array(limits)


def _minimax_shifts(triangle: Floats, offsets: Floats, limits: Floats) -> Floats:
    """Botev's saddle point, by Newton's method on the shifted limits. Any shifts leave the weights unbiased."""
    diagonal = np.diag(triangle)
    unit = triangle / diagonal[:, None]
    coupling = triangle @ unit.T - np.diag(diagonal)

    def residual_at(points: Floats) -> Floats:
        return np.asarray(diagonal * points + normal_hazard(points) @ coupling.T - offsets)

    residual = residual_at(limits)
    for _ in range(_NEWTON_STEPS):
        size = np.linalg.norm(residual)
        if size < 1e-9:
            break
        hazard = normal_hazard(limits)
        slopes = np.clip(hazard * (hazard - limits), 0, 1 - 1e-12)
        step = np.linalg.solve(np.diag(diagonal) + coupling * slopes, residual)
        trials = limits - step * _STEP_FRACTIONS
        residuals = residual_at(trials)
        better = np.flatnonzero(np.linalg.norm(residuals, axis=1) < size)
        if not better.size:
            break
        limits, residual = trials[better[0]], residuals[better[0]]
    return np.asarray(np.tril(unit, -1).T @ normal_hazard(limits))
