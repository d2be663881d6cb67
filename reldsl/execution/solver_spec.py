"""What a model says about an external solver. Holding one runs nothing."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Slot:
    """An argument or output. `size` is None for a scalar."""

    name: str
    size: int | None = None

    @property
    def width(self) -> int:
        return self.size or 1


@dataclass(frozen=True)
class PythonSource:
    path: Path
    vectorized: bool = False


@dataclass(frozen=True)
class CommandSource:
    """`folder` holds the model file; `template` is absolute; `output` is relative to the scratch folder."""

    command: str
    folder: Path
    template: Path | None = None
    output: str | None = None
    timeout: float | None = None
    files: tuple[Path, ...] = ()


@dataclass(frozen=True)
class SolverSpec:
    """With no `source`, the function called `name` comes from Python's `functions={...}`.

    An argument that is not a plain name is called `arg1`, `arg2`, ... after its position.
    """

    name: str
    arguments: tuple[Slot, ...]
    outputs: tuple[Slot, ...]
    source: PythonSource | CommandSource | None = None
