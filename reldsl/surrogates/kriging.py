"""Kriging of one output in its own units, with the scales and the kernel that the data favour."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Floats
from reldsl.surrogates.kriging_axes import Axes, keeps_sign
from reldsl.surrogates.kriging_process import KERNELS, Kernel, Process, matern52, usual_hyperparameters


@dataclass(frozen=True)
class Form:
    log_inputs: bool = False
    log_output: bool = False
    kernel: Kernel = matern52


@dataclass(frozen=True)
class Kriging:
    """A fit to values (N,) at points (N, k). `cost` is minus its log probability, comparable between forms."""

    form: Form
    inputs: Axes
    output: Axes
    process: Process
    cost: float

    @classmethod
    def of_form(
        cls, points: Floats, values: Floats, spread: Floats, form: Form, start: Floats, tune: bool = True
    ) -> Kriging:
        """`spread` (k,) is each input's typical variation. The hyperparameters are `start`, or tuned from there."""
        inputs, output = Axes.of(points, form.log_inputs, spread), Axes.of(values, form.log_output)
        build = Process.fitted if tune else Process
        process = build(inputs.forward(points), output.forward(values), form.kernel, start)
        return cls(form, inputs, output, process, process.cost - float(np.log(output.slope(values)).sum()))

    @classmethod
    def best(cls, points: Floats, values: Floats, spread: Floats, earlier: Kriging | None = None) -> Kriging:
        """Chooses the scales and then the kernel, starting from an earlier fit's choice."""
        usual = usual_hyperparameters(points.shape[1])
        kernel = earlier.form.kernel if earlier else matern52
        fits = [earlier.refitted(points, values, spread)] if earlier else []
        fits += [
            cls.of_form(points, values, spread, Form(log_inputs, log_output, kernel), usual)
            for log_inputs in (False, True)[: 1 + int(keeps_sign(points).any())]
            for log_output in (False, True)[: 1 + int(keeps_sign(values))]
        ]
        leader = min(fits, key=lambda fit: fit.cost)
        rivals = [Form(leader.form.log_inputs, leader.form.log_output, other) for other in KERNELS if other != kernel]
        fits += [cls.of_form(points, values, spread, form, leader.process.hyperparameters) for form in rivals]
        return min(fits, key=lambda fit: fit.cost)

    def refitted(self, points: Floats, values: Floats, spread: Floats, tune: bool = True) -> Kriging:
        """The same form on other data."""
        return self.of_form(points, values, spread, self.form, self.process.hyperparameters, tune)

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
