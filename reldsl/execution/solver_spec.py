"""What a model says about an external solver. Holding one runs nothing."""

from __future__ import annotations

from collections.abc import Sequence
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
    """The file of a `python(...)` clause."""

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

    @property
    def input_width(self) -> int:
        """The elements of all arguments together."""
        return sum(slot.width for slot in self.arguments)

    @property
    def jacobian_shape(self) -> tuple[int, int]:
        """Output elements by argument elements."""
        return sum(slot.width for slot in self.outputs), self.input_width


def element_names(slots: Sequence[Slot]) -> list[str]:
    """A name for each column of a flat row: `a`, `x[1]`, `x[2]` and so on."""
    return [slot.name if slot.size is None else f"{slot.name}[{i + 1}]" for slot in slots for i in range(slot.width)]
