"""Judges `require` statements against a result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from reldsl.arrays import Floats
from reldsl.methods.estimate import Estimate
from reldsl.model.declarations import PlainRequirement, ReliabilityRequirement
from reldsl.results.frame import Frame

ROUNDING = 1e-9
"""The part of a compared value by which a requirement may miss and still hold."""
Word = Literal["holds", "fails", "unsure"]
_COLUMNS = {
    "verdict": "word",
    "achieved": "achieved",
    "verdict_bound": "bound",
    "verdict_accepted": "accepted",
    "verdict_reason": "reason",
    "verdict_reason_value": "reason_value",
}


class Verdict(NamedTuple):
    """`achieved` is the beta or pf that was required, and `bound` what it had to meet.

    A deterministic requirement has the least slack and no bound. Where these numbers do not explain the word,
    `reason` does; it may end in a number, `reason_value`. `accepted` is the worst value that the tolerance lets hold.
    """

    requirement: str
    word: Word
    achieved: float
    bound: float = math.nan
    reason: str = ""
    reason_value: float = math.nan
    accepted: float = math.nan


def judge_reliability(
    requirement: ReliabilityRequirement, estimates: Sequence[Estimate], tolerance: float = ROUNDING
) -> Verdict:
    """By the worst of one target's estimates, over any bounds and levels. `tolerance` is in units of beta."""
    # All is compared in the requirement's own measure, so that no conversion can round a number across the bound.
    is_beta, bound = requirement.measure == "beta", requirement.bound
    needed = requirement.beta - max(tolerance, ROUNDING)
    accepted = needed if is_beta else max(float(special.ndtr(-needed)), bound)
    achieved = float(np.min([each.beta for each in estimates]) if is_beta else np.max([each.pf for each in estimates]))

    def measured(pfs: list[float]) -> float:
        return float(-special.ndtri(np.max(pfs)) if is_beta else np.max(pfs))

    def meets(value: float) -> bool:
        return value >= accepted if is_beta else value <= accepted

    def verdict(word: Word, reason: str = "", value: float = math.nan) -> Verdict:
        return Verdict(requirement.text, word, achieved, bound, reason, value, accepted)

    if math.isnan(achieved):
        return verdict("unsure", "there is no number")
    if all(each.status == "ok" for each in estimates):
        # An approximation may be ok within a factor 2 and still lie on the wrong side of the bound.
        checks = [pf for each in estimates if not math.isnan(pf := each.extras.get("check_pf", math.nan))]
        if checks and meets(measured(checks)) != meets(achieved):
            return verdict("unsure", "the after-check gives", measured(checks))
    else:
        # A doubted number decides only where its whole interval does.
        end = measured([each.high if meets(achieved) else each.low for each in estimates])
        if math.isnan(end):
            return verdict("unsure", "the status is not ok, and the error is unknown")
        if meets(end) != meets(achieved):
            return verdict("unsure", "the status is not ok, and the interval reaches", end)
    return verdict("holds" if meets(achieved) else "fails")


def judge_by_margin(requirement: ReliabilityRequirement, estimates: Sequence[Estimate]) -> Verdict | None:
    """For inverse FORM, whose pf is the one asked for. None where the margin at that index does not decide."""
    index, margin = np.min([(each.beta, each.extras.get("margin", math.nan)) for each in estimates], axis=0).tolist()
    if index < requirement.beta if margin > 0 else index > requirement.beta:
        return None
    label = requirement.text
    if math.isnan(margin):
        return Verdict(label, "unsure", math.nan, requirement.bound, "there is no number")
    if any(each.status != "ok" for each in estimates):
        return Verdict(label, "unsure", math.nan, requirement.bound, "the status is not ok; the margin is", margin)
    return Verdict(label, "holds" if margin > 0 else "fails", math.nan, requirement.bound, "the margin is", margin)


def judge_plain(requirement: PlainRequirement, slack: Floats, scale: Floats, tolerance: float = ROUNDING) -> Verdict:
    """`slack` and `scale` hold the values of the requirement's nodes, for any number of cases."""
    if np.isnan(slack).any():
        return Verdict(requirement.text, "unsure", math.nan, reason="a value is undefined")
    slack = -np.abs(slack) if requirement.relation == "==" else slack
    allowed = tolerance * np.nan_to_num(scale, posinf=0.0)
    holds = slack > 0 if requirement.relation == ">" else slack >= -allowed
    worst = slack.argmin() if holds.all() else np.where(holds, np.inf, slack).argmin()
    accepted = 0.0 if requirement.relation == ">" else -float(allowed.flat[worst])
    return Verdict(requirement.text, "holds" if holds.all() else "fails", float(slack.flat[worst]), accepted=accepted)


def verdict_frame(verdicts: Sequence[Verdict]) -> Frame:
    """Of several verdicts with one label, the worst."""
    best_first = sorted(verdicts, key=lambda verdict: ("holds", "unsure", "fails").index(verdict.word))
    distinct = {verdict.requirement: verdict for verdict in best_first}
    if not (labels := list(dict.fromkeys(verdict.requirement for verdict in verdicts))):
        return Frame()
    frame = Frame({"requirement": labels})
    for name, field in _COLUMNS.items():
        frame.put(name, "requirement", [getattr(distinct[label], field) for label in labels])
    return frame
