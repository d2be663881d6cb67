"""`reldsl check`. It never runs a model's solver."""

from __future__ import annotations

from reldsl.cli import output
from reldsl.cli.inputs import model_paths
from reldsl.errors import RelError, printable
from reldsl.model.checker import check
from reldsl.model.declarations import AnalysisRequest
from reldsl.model.files import from_path


def check_files(given: list[str]) -> int:
    status = output.HOLDS
    for path in model_paths(given):
        try:
            check(from_path(path), vet=_vet)
            print(f"{printable(path)}: no errors")
        except RelError as error:
            status = output.complain(error)
    return status


def _vet(request: AnalysisRequest) -> None:
    """The methods are loaded only for a model that names one."""
    from reldsl.plans.calls import vet

    vet(request)
