"""`reldsl check`. It never runs a model's solver."""

from __future__ import annotations

from reldsl.cli import output
from reldsl.errors import printable
from reldsl.model.checker import check
from reldsl.model.declarations import AnalysisRequest
from reldsl.model.files import from_path


def check_file(path: str) -> int:
    """Gives the exit status of a model with no errors, or raises a ModelError with all of them."""
    check(from_path(path), vet=_vet)
    print(f"{printable(path)}: no errors")
    return output.HOLDS


def _vet(request: AnalysisRequest) -> None:
    """The methods are loaded only for a model that names one."""
    from reldsl.plans.calls import vet

    vet(request)
