"""An optimum's numbers under the names that every design method shares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from reldsl.methods.estimate import Estimate
from reldsl.methods.rbdo.problem import Optimum
from reldsl.model.declarations import Objective
from reldsl.results.frame import Frame


def optimum_frame(optimum: Optimum, objective: Objective, designs: Sequence[str], targets: Sequence[str]) -> Frame:
    history = optimum.history or ((optimum.design, optimum.objective),)
    frame = Frame({"design": list(designs), "target": list(targets), "iteration": range(len(history))})
    sign = -1.0 if objective.maximize else 1.0
    frame.put("optimum", "design", np.full(len(designs), np.nan) if optimum.status == "failed" else optimum.design)
    frame.put("objective", (), sign * optimum.objective)
    for name in ("method", "status", "message"):
        frame.put(name, (), getattr(optimum, name))
    frame.put("beta", "target", optimum.betas)
    frame.put("pf", "target", special.ndtr(-optimum.betas))
    frame.put("objective_history", "iteration", [sign * value for _, value in history])
    frame.put("design_history", ("iteration", "design"), [design for design, _ in history])
    if unit := str(objective.unit):
        frame.units |= {"objective": unit, "objective_history": unit}
    return frame


def verified_frame(estimates: Sequence[Estimate | None]) -> Frame:
    """One estimate for each target, or None where it was not verified."""
    frame = Frame()
    for name, field in (("beta", "beta"), ("pf", "pf"), ("pf_low", "low"), ("pf_high", "high")):
        frame.put(f"verified_{name}", "target", [getattr(found, field, np.nan) for found in estimates])
    return frame
