"""Judges `require` statements against a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.model.declarations import PlainRequirement, ReliabilityRequirement
from reldsl.results.frame import Frame

ROUNDING = 1e-9
"""The part of a compared value by which a requirement may miss and still hold."""


class Verdict(NamedTuple):
    """`achieved` is the beta or pf that was required; for a deterministic requirement, the least slack."""

    requirement: str
    word: Literal["holds", "fails", "unsure"]
    achieved: float


def judge_reliability(requirement: ReliabilityRequirement, result: Frame, tolerance: float = ROUNDING) -> Verdict:
    """By the worst case in one target's frame, over any bounds and levels. `tolerance` is in units of beta."""
    beta, low, high = float(result["beta"].min()), float(result["pf_low"].max()), float(result["pf_high"].max())
    needed = requirement.beta - tolerance
    if (result["status"] == "ok").all():
        word: Literal["holds", "fails", "unsure"] = "holds" if beta >= needed else "fails"
        # An approximation may be ok within a factor 2 and still lie on the wrong side of the bound.
        checks = result["check_pf"][~np.isnan(result["check_pf"])] if "check_pf" in result.columns else np.zeros(0)
        if checks.size and (-special.ndtri(checks.max()) >= needed) != (beta >= needed):
            word = "unsure"
    else:
        # A doubted number decides only where its whole interval does.
        word = "holds" if -special.ndtri(high) >= needed else "fails" if -special.ndtri(low) < needed else "unsure"
    return Verdict(requirement.text, word, beta if requirement.measure == "beta" else float(result["pf"].max()))


def judge_by_margin(requirement: ReliabilityRequirement, result: Frame) -> Verdict | None:
    """For inverse FORM, whose pf is the one asked for. None where the margin at that index does not decide."""
    index, margin = float(result["beta"].min()), float(result["margin"].min())
    if index < requirement.beta if margin > 0 else index > requirement.beta:
        return None
    is_sound = (result["status"] == "ok").all()
    return Verdict(requirement.text, "unsure" if not is_sound else "holds" if margin > 0 else "fails", np.nan)


def judge_plain(requirement: PlainRequirement, slack: Floats, scale: Floats, tolerance: float = ROUNDING) -> Verdict:
    """`slack` and `scale` hold the values of the requirement's nodes, for any number of cases."""
    slack = -np.abs(slack) if requirement.relation == "==" else slack
    holds = slack > 0 if requirement.relation == ">" else slack >= -tolerance * np.nan_to_num(scale, posinf=0.0)
    word: Literal["holds", "fails", "unsure"] = (
        "unsure" if np.isnan(slack).any() else "holds" if holds.all() else "fails"
    )
    return Verdict(requirement.text, word, float(slack.min()))


def verdict_frame(verdicts: Sequence[Verdict]) -> Frame:
    distinct = {
        verdict.requirement: verdict for verdict in sorted(verdicts, key=lambda verdict: verdict.word != "holds")
    }
    if not (labels := list(dict.fromkeys(verdict.requirement for verdict in verdicts))):
        return Frame()
    frame = Frame({"requirement": labels})
    frame.put("verdict", "requirement", [distinct[label].word for label in labels])
    frame.put("achieved", "requirement", [distinct[label].achieved for label in labels])
    return frame
