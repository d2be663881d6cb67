"""The kriging of one solver's used outputs, kept up with its calls and checked against each new one."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.solvers import SolverPort
from reldsl.probability.normal import Z95
from reldsl.surrogates.kriging import Kriging, TrainingData
from reldsl.surrogates.kriging_process import squared_distances

_MOST_INHERITED = 150
"""New calls taken in at once, the most spread out first. Another method may have left thousands."""
_SAME_POINT = 1e-6
"""In units of the inputs' spread. Nearer points teach nothing and make the fit's matrix singular."""
_SURPRISE = 3.0
"""In the fit's standard deviations: a miss that an honest fit makes once in about 400 calls."""
_HARMLESS = 0.1
"""An error this small, over the spread of the output, is no surprise."""
_LARGEST_MISS = 5.0
"""Misses are cut to this, or one call would inflate the variance for many steps."""
_MEMORY = 0.8
"""The weight that earlier misses keep at each call. Nearer 1, the errors of a young fit linger."""
_TUNED_EVERY_CALL = 60
"""Up to this many calls, tuning is quick and one call can change its result."""
_GROWTH_IN_FOCUS, _GROWTH_OTHERWISE = 1.2, 1.7
"""The calls grow by this factor before the form of a fit is chosen again, which takes about ten tunings."""


@dataclass(frozen=True)
class FittedSolver:
    """Stands in for a solver of `width` outputs; those without a fit are 0.

    `inflation` multiplies each fit's standard deviation.
    """

    width: int
    fits: Mapping[int, Kriging] = field(default_factory=dict)
    inflation: Mapping[int, float] = field(default_factory=dict)

    def values(self, points: Floats) -> Floats:
        """(N, k) to (N, q)."""
        values = np.zeros((len(points), self.width))
        for output, fit in self.fits.items():
            values[:, output] = fit.values(points)
        return values

    def jacobians(self, points: Floats) -> Floats:
        """(N, k) to (N, q, k)."""
        jacobians = np.zeros((len(points), self.width, points.shape[1]))
        for output, fit in self.fits.items():
            jacobians[:, output] = fit.gradients(points)
        return jacobians


def first_design_size(inputs: int) -> int:
    """The calls that fix a linear trend, and three more to see how far off it is."""
    return inputs + 4


def farthest_first(candidates: Floats, taken: Floats, count: int, least_gap: float) -> list[int]:
    """Up to `count` rows, each the farthest from `taken` and from those before it, and at least `least_gap` away."""
    gaps = squared_distances(candidates, taken).min(axis=1, initial=np.inf)
    chosen: list[int] = []
    while len(chosen) < count and len(gaps) and gaps.max() > max(least_gap, _SAME_POINT) ** 2:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, ((candidates - candidates[chosen[-1]]) ** 2).sum(axis=1))
    return chosen


class SolverModel:
    """The calls of one solver so far, and `fitted`, which is replaced at each `update`, never changed.

    `surprises` counts the updates whose calls showed a fit that mattered to be badly overconfident.
    `probe_gap` is how far from all calls the last probe of a converged run was.
    """

    def __init__(self, port: SolverPort, centre: Floats, scale: Floats, remembered: float = np.inf) -> None:
        """Inputs (k,) are measured from `centre` in units of `scale`. Calls beyond `remembered` units are ignored."""
        self.port, self.centre, self.scale, self._unit, self._remembered = port, centre, scale, scale, remembered
        self.fitted = FittedSolver(len(port.used_outputs))
        self.points, self._outputs = np.zeros((0, len(port.centre))), np.zeros((0, self.fitted.width))
        self._used = [int(output) for output in np.flatnonzero(port.used_outputs)]
        self.surprises, self.probe_gap, self._read = 0, 0.0, 0
        self._square_misses = dict.fromkeys(self._used, 1.0)
        self._chosen_at = dict.fromkeys(self._used, 0)

    @property
    def lacking(self) -> int:
        """The calls still needed for the first design."""
        return max(first_design_size(self.points.shape[1]) - len(self.points), 0)

    def span(self, centres: Floats) -> None:
        """Measures distances so that inputs (N, k) at several parameter values lie as close as random ones do."""
        self._unit = np.fmax(self._unit, np.ptp(centres, axis=0) / 2)

    def scaled(self, points: Floats) -> Floats:
        """Inputs (N, k) about their centre, in units of their spread."""
        return np.asarray((points - self.centre) / self._unit)

    def gaps(self, points: Floats) -> Floats:
        """(N,) the distance to the nearest call, in units of each input's spread."""
        squares = squared_distances(self.scaled(points), self.scaled(self.points))
        return np.asarray(np.sqrt(squares.min(axis=1, initial=np.inf)))

    def spread_out(self, candidates: Floats, count: int, least_gap: float = 0.0) -> Floats:
        """Up to `count` of the candidates, far from the calls so far and from each other."""
        candidates = candidates[np.isfinite(candidates).all(axis=1)]
        return candidates[farthest_first(self.scaled(candidates), self.scaled(self.points), count, least_gap)]

    def least_covered(self, candidates: Floats, count: int, least_gap: float) -> Floats:
        """Up to `count` of the candidates: those whose calls bring all of them nearest to a call."""
        candidates = candidates[np.isfinite(candidates).all(axis=1)]
        gaps, chosen = self.gaps(candidates) ** 2, []
        squares = squared_distances(self.scaled(candidates), self.scaled(candidates))
        for _ in range(min(count, len(candidates))):
            row = int(np.minimum(gaps, squares).sum(axis=1).argmin())
            if gaps[row] <= max(least_gap, _SAME_POINT) ** 2:
                break
            chosen.append(row)
            gaps = np.minimum(gaps, squares[row])
        return candidates[chosen]

    def remarks(self) -> list[str]:
        """A remark for each used output that no call has changed."""
        return [
            f"output {output + 1} of {self.port.name} was the same at every call, and is taken to be constant"
            for output in self._used
            if len(self.points) > 1 and not np.ptp(self._outputs[:, output])
        ]

    def stepped_outputs(self) -> list[int]:
        """The used outputs that jump between a few values, which no smooth fit can follow."""
        return [out for out in self._used if 1 < len(np.unique(self._outputs[:, out])) <= min(len(self.points) / 5, 5)]

    def update(self, focus: Collection[int] | None = None) -> None:
        """Takes in the solver's new calls, whoever made them. Outputs outside `focus` are tuned less often."""
        points, outputs = (known[self._read :] for known in self.port.known())
        self._read += len(points)
        near = (np.abs(points - self.centre) <= self._remembered * self.scale).all(axis=1)
        points, outputs = points[near], outputs[near]
        fresh = sorted(farthest_first(self.scaled(points), self.scaled(self.points), _MOST_INHERITED, 0.0))
        if not fresh:
            return
        points, outputs = points[fresh], outputs[fresh]
        surprised = {output for output in self.fitted.fits if self._misses(output, points, outputs[:, output])}
        self.surprises += any(focus is None or output in focus for output in surprised)
        self.points, self._outputs = np.vstack([self.points, points]), np.vstack([self._outputs, outputs])
        fits = {out: self._refit(out, focus is None or out in focus, out in surprised) for out in self._used}
        # The trend uses up degrees of freedom, so the variance is known only as well as Student's t says.
        student = float(special.stdtrit(max(len(self.points) - self.points.shape[1] - 1, 2), 0.975)) / Z95
        inflation = {output: student * max(square, 1.0) ** 0.5 for output, square in self._square_misses.items()}
        self.fitted = FittedSolver(self.fitted.width, fits, inflation)

    def _misses(self, output: int, points: Floats, values: Floats) -> bool:
        """Records how far the fit was from calls that it had not seen; True where it was badly overconfident."""
        fit = self.fitted.fits[output]
        mean, std = fit.scaled_posterior(points)
        errors = np.abs(fit.output.forward(values) - mean)
        misses = np.minimum(errors / std, _LARGEST_MISS)
        kept = _MEMORY ** min(len(misses), 3)
        self._square_misses[output] = kept * self._square_misses[output] + (1 - kept) * float(np.mean(misses**2))
        return bool(((misses > _SURPRISE) & (errors > _HARMLESS)).any())

    def _refit(self, output: int, matters: bool, surprised: bool) -> Kriging:
        data, count = TrainingData(self.points, self._outputs[:, output], self.scale), len(self.points)
        earlier, small = self.fitted.fits.get(output), count <= _TUNED_EVERY_CALL
        due = count >= self._chosen_at[output] * (_GROWTH_IN_FOCUS if matters else _GROWTH_OTHERWISE)
        if earlier is None or due or (surprised and matters and small):
            self._chosen_at[output] = count
            return Kriging.best(data, earlier)
        return earlier.refitted(data, tune=surprised or (matters and small))
