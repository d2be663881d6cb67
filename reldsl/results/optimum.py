"""What `optimize` gives: the optimum, its verification and the verdicts, and their layout in a dataset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from reldsl.methods.estimate import Basis, Estimate
from reldsl.methods.rbdo.problem import Optimum
from reldsl.results.frame import Frame
from reldsl.results.verdicts import Verdict, verdict_frame

_VERIFIED = {"verified_beta": "beta", "verified_pf": "pf", "verified_pf_low": "low", "verified_pf_high": "high"}


@dataclass(frozen=True)
class OptimizationResult:
    """`designs` and `targets` label the optimum's values and indices. `sign` is -1 where the objective is maximised.

    `verified` holds the fresh estimates at the optimum by target, and is None where none were asked for.
    `calls` includes the `verification_calls`. `basis` is that of the method's own indices.
    """

    optimum: Optimum
    designs: Sequence[str]
    targets: Sequence[str]
    sign: float
    unit: str
    verified: Mapping[str, Estimate] | None
    verdicts: Sequence[Verdict]
    calls: int
    verification_calls: int
    basis: Basis

    def frame(self) -> Frame:
        optimum = self.optimum
        history = optimum.history or ((optimum.design, optimum.objective),)
        frame = Frame({"design": list(self.designs), "target": list(self.targets), "iteration": range(len(history))})
        frame.put("optimum", "design", optimum.design * (np.nan if optimum.status == "failed" else 1.0))
        frame.put("objective", (), self.sign * optimum.objective)
        for name in ("method", "status", "message"):
            frame.put(name, (), getattr(optimum, name))
        frame.put("beta", "target", optimum.betas)
        frame.put("pf", "target", special.ndtr(-optimum.betas))
        checked = self.verified or {}
        bases = [checked[label].rests_on if label in checked else self.basis for label in self.targets]
        frame.put("basis", "target", np.array(bases, dtype=str))
        frame.put("objective_history", "iteration", [self.sign * value for _, value in history])
        frame.put("design_history", ("iteration", "design"), [design for design, _ in history])
        frame.units |= dict.fromkeys(["objective", "objective_history"] if self.unit else [], self.unit)
        if (verified := self.verified) is not None:
            for name, field in _VERIFIED.items():
                frame.put(name, "target", [getattr(verified.get(label), field, np.nan) for label in self.targets])
        frame.put("calls", (), self.calls)
        frame.put("verification_calls", (), self.verification_calls)
        frame.update(verdict_frame(self.verdicts))
        return frame
