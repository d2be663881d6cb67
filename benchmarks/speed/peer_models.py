"""The cases as OpenTURNS models with symbolic functions, each checked against its `.rel` file before use."""

import numpy as np
import openturns as ot
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from benchmarks.speed.cases import load_case
from reldsl.api import bound_model
from reldsl.compile.limit_state import CompiledLimitState
from reldsl.compile.targets import compile_targets

ot.Log.Show(ot.Log.NONE)
ot.TBB.SetThreadsNumber(1)
threadpool_limits(1)


def _lognormal(mean, std):
    return ot.LogNormalMuSigma(mean, std, 0).getDistribution()


def _standard(count):
    return [ot.Normal()] * count


def _sum(term, first, last):
    return f"({' + '.join(term.format(index) for index in range(first, last + 1))})"


# The laws of x1, x2, ... in the order of the file, and the margin. A series is a min, and a parallel system a max.
MODELS = {
    "four_branch": (
        _standard(2),
        "min(3 + 0.1 * (x1 - x2)^2 - abs(x1 + x2) / sqrt(2), 7 / sqrt(2) - abs(x1 - x2))",
    ),
    "rp008": (
        [_lognormal(120, 12)] * 4 + [_lognormal(50, 10), _lognormal(40, 8)],
        "x1 + 2 * x2 + 2 * x3 + x4 - 5 * x5 - 5 * x6",
    ),
    "rp014": (
        [
            ot.Uniform(70, 80),
            ot.Normal(39, 0.1),
            ot.GumbelMuSigma(1500, 350).getDistribution(),
            ot.Normal(400, 0.1),
            ot.Normal(250_000, 35_000),
        ],
        "x1 - 32 / (pi_ * x2^3) * sqrt(x3^2 * x4^2 / 16 + x5^2)",
    ),
    "rp022": (_standard(2), "2.5 - (x1 + x2) / sqrt(2) + 0.1 * (x1 - x2)^2"),
    "rp025": (_standard(2), "max(x1^2 - 8 * x2 + 16, -16 * x1 + x2 + 32)"),
    "rp028": ([ot.Normal(78064, 11710), ot.Normal(0.0104, 0.00156)], "x1 * x2 - 146.14"),
    "rp031": (_standard(2), "2 - x2 + 256 * x1^4"),
    "rp035": (_standard(2), "min(2 - x2 + exp(-0.1 * x1^2) + (0.2 * x1)^4, 4.5 - x1 * x2)"),
    "rp053": ([ot.Normal(1.5, 1), ot.Normal(2.5, 1)], "sin(5 * x1 / 2) + 2 - (x1^2 + 4) * (x2 - 1) / 20"),
    "rp054": ([ot.Exponential(1)] * 20, f"{_sum('x{}', 1, 20)} - 8.951"),
    "rp055": (
        [ot.Uniform(-1, 1)] * 2,
        "min(0.2 + 0.6 * (x1 - x2)^4 - abs(x1 - x2) / sqrt(2), 5 / sqrt(2) - 2.2 - abs(x1 - x2))",
    ),
    "rp057": (_standard(2), "min(max(3 - x1^2 + x2^3, 2 - x1 - 8 * x2), (x1 + 3)^2 + (x2 + 3)^2 - 4)"),
    "rp060": (
        [_lognormal(mean, mean / 10) for mean in (2200, 2100, 2300, 2000)] + [_lognormal(1200, 480)],
        "min(x1 - x5, max(min(x2, x3, x4) - x5 / 2, min(x2, x3) - x5, x4 - x5))",
    ),
    "rp063": (_standard(100), f"0.1 * {_sum('x{}^2', 2, 100)} - x1 - 4.5"),
    "rp075": (_standard(2), "3 - x1 * x2"),
    "rp089": (_standard(2), "min(8 - x1^2 - x2, 6 - x1 / 5 - x2)"),
    "rp107": (_standard(10), f"5 * sqrt(10) - {_sum('x{}', 1, 10)}"),
    "rp110": (
        _standard(2),
        "min(if(x1 <= 3.5, 0.85 - 0.1 * x1, 4 - x1), if(x2 <= 2, 2.3 - x2, 0.5 - 0.1 * x2))",
    ),
}


def failure_event(name):
    laws, formula = MODELS[name]
    margin = ot.SymbolicFunction([f"x{index + 1}" for index in range(len(laws))], [formula])
    _check_same_model(name, laws, margin)
    inputs = ot.RandomVector(_joint(laws))
    return ot.ThresholdEvent(ot.CompositeRandomVector(margin, inputs), ot.Less(), 0.0)


def _joint(laws):
    """OpenTURNS samples and transforms one multivariate normal faster than a product of normals."""
    if all(isinstance(law, ot.Normal) for law in laws):
        return ot.Normal([law.getMean()[0] for law in laws], [law.getStandardDeviation()[0] for law in laws])
    return ot.JointDistribution(laws)


def _check_same_model(name, laws, margin):
    """Both sides map the same standard normal points, out into the tails, to the same margins up to their unit."""
    u = np.random.default_rng(0).uniform(-5, 5, (500, len(laws)))
    ours = CompiledLimitState(compile_targets(bound_model(load_case(name)), ["g"])).margin(u)
    x = np.hstack([law.computeQuantile(ndtr(column)) for law, column in zip(laws, u.T, strict=True)])
    theirs = np.ravel(margin(x))
    unit = abs(np.median(ours / theirs))
    np.testing.assert_allclose(theirs * unit, ours, atol=1e-6 * ours.std(), err_msg=f"{name} differs between the sides")
