"""How a limit state depends on outside programs, and how a surrogate takes their place."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn, Protocol

from reldsl.arrays import Bools, Floats
from reldsl.errors import UsageError

if TYPE_CHECKING:
    from reldsl.methods.limit_state import LimitState


class Response(Protocol):
    """A map from a solver's k inputs to its q outputs: the solver itself, or a surrogate of it."""

    def values(self, points: Floats) -> Floats:
        """(N, k) to (N, q)."""

    def jacobians(self, points: Floats) -> Floats:
        """(N, k) to (N, q, k)."""


class SolverPort(Response, Protocol):
    """A real solver, seen through its own distinct, varying inputs. Each new point costs one call."""

    @property
    def name(self) -> str: ...

    @property
    def centre(self) -> Floats:
        """(k,) a typical value of each input."""

    @property
    def scale(self) -> Floats:
        """(k,) each input's spread, about one standard deviation."""

    @property
    def used_outputs(self) -> Bools:
        """(q,) the outputs that this problem reads."""

    def known(self) -> tuple[Floats, Floats]:
        """The points (N, k) and outputs (N, q) that this run has asked for so far, for any target."""


def _no_solver(*args: object) -> NoReturn:
    raise UsageError("this model has no solver")


@dataclass(frozen=True)
class Solvers:
    """A limit state's solvers, each after those that feed it."""

    ports: Sequence[SolverPort] = ()
    inputs: Callable[[Floats, int], Floats] = _no_solver
    """From points u (N, n) and a solver's place, that solver's inputs (N, k). Calls only the solvers that feed it."""
    replaced_by: Callable[[Sequence[Response]], LimitState] = _no_solver
    """From a response for each solver, a cheap limit state with its own budget. It has no ports, but keeps `inputs`."""
