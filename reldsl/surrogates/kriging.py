"""Kriging of one output in its own units, with the scales and the kernel that the data favour.

After Sacks, Welch, Mitchell and Wynn (1989), recalled and not checked against the paper.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats
from reldsl.surrogates.kriging_process import KERNELS, GaussianProcess, Kernel, matern52, usual_hyperparameters

_MOST_RIDGES = 2
"""Each adds a hyperparameter an input, which a few dozen calls can hardly fix."""
_ORIGIN_GAPS = np.geomspace(1e-3, 10, 40)
"""How far outside the values a logarithm's origin may lie, over their range."""
_LEAST_GAIN = 0.3
"""In log probability. Another origin that gains less is not worth tuning the fit again."""
_ORIGIN_COST = 3.0
"""What a tuned origin must gain in log probability: tuning it would otherwise always seem to pay."""
_LARGEST_EXPONENT = 200.0
"""Keeps a prediction, and its square, within the range of a float."""


def keeps_sign(data: Floats) -> Floats:
    """For each column, whether a logarithm applies."""
    return np.asarray((data > 0).all(axis=0) | (data < 0).all(axis=0))


@dataclass(frozen=True)
class Axes:
    """A rising map of each column to numbers of order 1, linear or logarithmic.

    A logarithmic column is measured from `origin`. It goes on as a straight line from its `knee`, halfway from
    there to the nearest datum, so it is defined everywhere and an output may still be predicted to pass the origin.
    A `knee` of 0 marks a linear column.
    """

    origin: Floats
    knee: Floats
    centre: Floats
    scale: Floats

    @classmethod
    def of(cls, data: Floats, origin: Floats | float, least_spread: Floats | float = 0.0) -> Axes:
        """For data (N, k) or (N,). A column is logarithmic where it lies to one side of `origin`, which may be NaN.

        The unit is the data's spread, but no less than `least_spread` in their own units.
        """
        offsets = data - origin
        logarithmic = keeps_sign(offsets)
        knee = np.where(logarithmic, np.sign(offsets[0]) * np.abs(offsets).min(axis=0) / 2, 0.0)
        bare = cls(np.where(logarithmic, origin, 0.0), knee, np.zeros_like(knee), np.ones_like(knee))
        mapped = bare.forward(data)
        spread = np.maximum(mapped.std(axis=0), least_spread * bare.slope(np.median(data, axis=0)))
        spread = np.maximum(spread, 1e-12 * np.abs(mapped).max(axis=0))
        return replace(bare, centre=mapped.mean(axis=0), scale=np.where(spread > 0, spread, 1.0))

    def forward(self, values: Floats) -> Floats:
        """From the data's units to the scaled ones."""
        ratio = (values - self.origin) / self._divisor
        bent = np.log(np.maximum(ratio, 1)) + np.minimum(ratio, 1)
        return np.asarray((np.where(self.knee == 0, values, self.knee * bent) - self.centre) / self.scale)

    def backward(self, mapped: Floats) -> Floats:
        """The inverse of `forward`."""
        values = mapped * self.scale + self.centre
        bent = values / self._divisor
        ratio = np.where(bent > 1, np.exp(np.clip(bent - 1, 0, _LARGEST_EXPONENT)), bent)
        return np.asarray(np.where(self.knee == 0, values, self.origin + self.knee * ratio))

    def slope(self, values: Floats) -> Floats:
        """The derivative of `forward`."""
        ratio = np.where(self.knee == 0, 1, (values - self.origin) / self._divisor)
        return np.asarray(1 / (self.scale * np.maximum(ratio, 1)))

    @property
    def _divisor(self) -> Floats:
        return np.where(self.knee == 0, 1.0, self.knee)


@dataclass(frozen=True)
class KrigingForm:
    """The output's logarithm is measured from `origin`; with NaN the output is taken as it is."""

    log_inputs: bool = False
    origin: float = math.nan
    kernel: Kernel = matern52


@dataclass(frozen=True)
class TrainingData:
    """`values` (N,) at `points` (N, k). `spread` (k,) is each input's typical variation."""

    points: Floats
    values: Floats
    spread: Floats


@dataclass(frozen=True)
class Kriging:
    """`cost` is minus the fit's log probability, comparable between forms."""

    form: KrigingForm
    inputs: Axes
    output: Axes
    process: GaussianProcess
    cost: float

    @classmethod
    def of_form(cls, data: TrainingData, form: KrigingForm, start: Floats, tune: bool = True) -> Kriging:
        """The hyperparameters are `start`, or tuned from there."""
        inputs = Axes.of(data.points, 0.0 if form.log_inputs else math.nan, data.spread)
        output = Axes.of(data.values, form.origin)
        build = GaussianProcess.fitted if tune else GaussianProcess
        process = build(inputs.forward(data.points), output.forward(data.values), form.kernel, start)
        return cls(form, inputs, output, process, process.cost + float(_scale_cost(output, data.values)))

    @classmethod
    def best(cls, data: TrainingData, earlier: Kriging | None = None) -> Kriging:
        """Chooses the scales, the ridges and the kernel in turn. An earlier fit's choice competes too."""
        count, inputs = data.points.shape
        usual, kernel = usual_hyperparameters(inputs), earlier.form.kernel if earlier else matern52
        fits = [
            cls.of_form(data, KrigingForm(log_inputs, origin, kernel), usual)._with_best_origin(data)
            for log_inputs in (False, True)[: 1 + int(keeps_sign(data.points).any())]
            for origin in (math.nan, 0.0)[: 1 + int(keeps_sign(data.values))]
        ]
        fits = [_likeliest(fits), *([earlier.refitted(data)] if earlier else [])]
        fits += [
            cls.of_form(data, fit.form, fit.process.with_new_ridge())
            for fit in fits
            if fit.process.ridge_count < min(_MOST_RIDGES, inputs - 1, (count - 6) // max(inputs, 1) - 1)
        ]
        leader = _likeliest(fits)
        rivals = [replace(leader.form, kernel=other) for other in KERNELS if other != kernel]
        return _likeliest([leader, *(cls.of_form(data, form, leader.process.hyperparameters) for form in rivals)])

    def refitted(self, data: TrainingData, tune: bool = True) -> Kriging:
        """The same inputs' scales, ridges and kernel on other data."""
        fit = self.of_form(data, self.form, self.process.hyperparameters, tune)
        return fit._with_best_origin(data) if tune else fit

    def _with_best_origin(self, data: TrainingData) -> Kriging:
        """A margin such as `1 - stress / limit` is a power law only when measured from the right origin."""
        gaps = _ORIGIN_GAPS * np.ptp(data.values)
        origins = np.concatenate([[math.nan, 0.0], data.values.min() - gaps, data.values.max() + gaps])
        columns = np.tile(data.values[:, None], len(origins))
        axes, fit = Axes.of(columns, origins), self
        for _ in range(3):
            costs = fit.process.misfits(axes.forward(columns)) + _scale_cost(axes, columns)
            now = fit.process.misfits(fit.output.forward(data.values)) + _scale_cost(fit.output, data.values)
            if costs.min() > now - _LEAST_GAIN:
                break
            form = replace(fit.form, origin=float(origins[costs.argmin()]))
            fit = self.of_form(data, form, fit.process.hyperparameters)
        return fit

    def values(self, points: Floats) -> Floats:
        """(M,) the posterior's median."""
        return self.output.backward(self.process.mean(self.inputs.forward(points)))

    def gradients(self, points: Floats) -> Floats:
        """(M, k) of `values`."""
        scaled = self.process.gradients(self.inputs.forward(points)) * self.inputs.slope(points)
        return np.asarray(scaled / self.output.slope(self.values(points))[:, None])

    def scaled_posterior(self, points: Floats) -> tuple[Floats, Floats]:
        """Mean and standard deviation (M,) on the scale of `output`, where the posterior is normal."""
        return self.process.mean_and_std(self.inputs.forward(points))

    def correlation(self, points: Floats) -> Floats:
        """(M, M) between the errors at M points."""
        return self.process.correlation(self.inputs.forward(points))


def _likeliest(fits: Iterable[Kriging]) -> Kriging:
    return min(fits, key=lambda fit: fit.cost)


def _scale_cost(output: Axes, values: Floats) -> Floats:
    """Turns a density of scaled values into one of the values themselves."""
    return np.asarray(_ORIGIN_COST * (output.origin != 0) - np.log(output.slope(values)).sum(axis=0))
