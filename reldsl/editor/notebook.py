"""The `%%rel` cell magic, which `%load_ext reldsl` adds to IPython and Jupyter."""

from __future__ import annotations

import keyword
from typing import Any

from reldsl.api import Model, bound_model, loads
from reldsl.errors import RelError, UsageError

_CONSENT = "--allow-external"


class CellError(Exception):
    """Stops a notebook's run as any error does, but IPython shows it with no traceback."""

    def _render_traceback_(self) -> list[str]:
        return str(self).splitlines()


def load_ipython_extension(shell: Any) -> None:
    """Adds `%%rel` to an IPython shell."""

    def rel(line: str, cell: str) -> Model:
        """%%rel [NAME] [--allow-external]

        Checks the cell as a reldsl model, and keeps it in the variable NAME, by default `model`.
        A solver with no `from` clause is the notebook's function of that name.
        """
        try:
            return _define(line.split(), cell, shell.user_ns)
        except RelError as error:
            raise CellError(str(error)) from None

    shell.register_magic_function(rel, magic_kind="cell")


def _define(words: list[str], cell: str, namespace: dict[str, Any]) -> Model:
    name, *more = [word for word in words if word != _CONSENT] or ["model"]
    if more or not name.isidentifier() or keyword.iskeyword(name):
        raise UsageError(f"write %%rel [NAME] [{_CONSENT}], where NAME is a Python name, and the model below it")
    # After a wrong edit, later cells must not go on with the model from before it.
    if isinstance(namespace.get(name), Model):
        del namespace[name]
    # The line of the magic counts, so that an error's line is the cell's.
    text, allowed = f"\n{cell}", _CONSENT in words
    model = loads(text, allow_external=allowed)
    wanted = (spec.name for spec in bound_model(model).solvers if spec.source is None)
    if functions := {solver: namespace[solver] for solver in wanted if callable(namespace.get(solver))}:
        model = loads(text, functions, allowed)
    namespace[name] = model
    return model
