"""The reliability cases, their references, and the rule for a right answer."""

import json
from pathlib import Path

import reldsl

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "tests" / "cases" / "reliability"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
WIDEST_INTERVAL = 0.5


def load_case(name):
    return reldsl.load(FOLDER / f"{name}.rel")


def is_right(name, pf, half_width):
    """Twice the 95 % half-width, so that an honest method is hardly ever ruled out by chance."""
    truth, error = EXPECTED[name]["pf"], EXPECTED[name]["error"]
    return half_width <= WIDEST_INTERVAL * pf and abs(pf - truth) <= 2 * half_width + truth * error


def half_width_of(result):
    return (result.pf_high.item() - result.pf_low.item()) / 2


def is_ok(result):
    return bool((result["status"] == "ok").all())
