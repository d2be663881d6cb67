"""A target's true reliability at a design."""

from __future__ import annotations

import numpy as np

from reldsl.arrays import Floats
from reldsl.methods.automatic.auto import auto
from reldsl.methods.design.problem import Target
from reldsl.methods.edges import settled
from reldsl.methods.estimate import Estimate
from reldsl.methods.options import Options


def analyse(target: Target, design: Floats, options: Options, rng: np.random.Generator) -> Estimate:
    """What `analyze` does by default, to `options.rtol`."""
    problem = target.alone().with_parameters(design)
    return settled(problem, "proof") or auto(problem, options, rng)
