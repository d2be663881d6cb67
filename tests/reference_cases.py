"""The models in tests/cases/reliability, with their independently computed answers."""

import json
import warnings
from pathlib import Path

import reldsl

FOLDER = Path(__file__).parent / "cases" / "reliability"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))


def load_case(name):
    return reldsl.load(FOLDER / f"{name}.rel")


def quietly(model, target="g", **options):
    """One target's result, for tests that read its status rather than its warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", reldsl.RelWarning)
        return (reldsl.loads(model) if isinstance(model, str) else model).analyze(target, **options).sel(target=target)


def is_consistent(result, truth, error=0.0):
    """The truth lies within twice the 95 % interval, which an honest estimate misses once in 10,000 runs."""
    pf, low, high = float(result.pf), float(result.pf_low), float(result.pf_high)
    return 2 * low - pf <= truth * (1 + error) and truth * (1 - error) <= 2 * high - pf
