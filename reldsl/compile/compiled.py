"""A compiled target: its graph, and the programs made from it when a method first asks for them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from reldsl.arrays import Bools
from reldsl.compile.direct_draws import DirectDraws
from reldsl.compile.modes import TIE
from reldsl.compile.own_variables import Lanes
from reldsl.compile.solver_inputs import SolverUse, is_solver_call
from reldsl.compile.space import Space
from reldsl.compile.variables import VariablePrograms
from reldsl.errors import Span
from reldsl.graph import INPUT, Node, Operand, source, structure
from reldsl.graph.derivatives import gradients
from reldsl.graph.ops.arithmetic import ADD, SUBTRACT
from reldsl.graph.program import Program
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import PicklableNodes, ordered, origin_of
from reldsl.methods.event import Event, series

SEED, DIRECTION = "seed", "direction"
"""Keys of the inputs that pick a mode for a gradient, and that a Hessian is multiplied by."""
_MOST_INCIDENCE_CELLS = 50_000_000
"""The table of modes by variables takes a byte a cell."""
_LONGEST_QUOTE = 60
"""Characters of source in a message, which should still fit a line with its position."""


class Graph(PicklableNodes):
    """`limits` are the margins as written, and `modes` their smooth pieces, both over `u` and `parameters`."""

    def __init__(self, limits: Node, modes: Node, u: Node, parameters: Node) -> None:
        inputs = {node.data: node for node in ordered([limits, modes]) if node.op is INPUT}
        super().__init__([limits, modes, inputs.get(u.data, u), inputs.get(parameters.data, parameters)])

    limits = property(lambda self: self.nodes[0])
    modes = property(lambda self: self.nodes[1])
    u = property(lambda self: self.nodes[2])
    parameters = property(lambda self: self.nodes[3])


@dataclass(eq=False)
class Compiled:
    """`events` are over the modes, one a target; `limit_event` is the whole over the limits as written.

    A pickled copy, as sent to a worker, has no `space`: it evaluates, but knows nothing of the variables.
    """

    graph: Graph
    space: Space
    events: tuple[Event, ...]
    limit_event: Event
    mode_names: tuple[str, ...]
    is_system: bool
    solvers: tuple[SolverUse, ...]
    unit: str = ""
    responses: dict[Hashable, object] = field(init=False)

    def __post_init__(self) -> None:
        self.responses = self.space.responses()

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__ if name != "space"}

    @cached_property
    def event(self) -> Event:
        return series(self.events)

    @cached_property
    def variables(self) -> VariablePrograms:
        return VariablePrograms(self.space)

    def quote(self, span: Span) -> str:
        """The source text at `span` with its position, for a message."""
        text = self.space.model.files.excerpt(span) if hasattr(self, "space") else "the expression"
        text = text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."
        return f"'{text}' ({span.file}:{span.line}:{span.column})"

    @cached_property
    def limit_values(self) -> Program:
        return Program([self.graph.limits])

    @cached_property
    def mode_values(self) -> Program:
        return Program([self.graph.modes])

    @cached_property
    def direct_draws(self) -> DirectDraws:
        return DirectDraws(self.graph.limits, self.graph.u)

    @cached_property
    def lanes(self) -> Lanes | None:
        return Lanes.of(self.graph.modes, self.graph.u)

    def ties_are_safe(self, mode: int) -> bool:
        """Whether a margin of exactly zero counts as safe in this mode."""
        node, row = origin_of(self.graph.modes, mode)
        return node.op in (ADD, SUBTRACT) and any(origin_of(arg, row % arg.rows)[0].equals(TIE) for arg in node.args)

    @property
    def _seed(self) -> Operand:
        """Picks one mode in each column."""
        return source(SEED, self.graph.modes.size) if self.graph.modes.rows > 1 else 1.0

    @cached_property
    def _gradient(self) -> Node:
        return gradients(self.graph.modes, [self.graph.u], self._seed)[0]

    @cached_property
    def mode_gradients(self) -> Program:
        return Program([self.graph.modes, self._gradient])

    @cached_property
    def parameter_gradients(self) -> Program:
        return Program(
            [self.graph.modes, *gradients(self.graph.modes, [self.graph.u, self.graph.parameters], self._seed)]
        )

    @cached_property
    def hessian_products(self) -> Program:
        return Program(gradients(self._gradient, [self.graph.u], source(DIRECTION, self.graph.u.size)))

    @cached_property
    def limit_ranges(self) -> RangeProgram:
        return RangeProgram([self.graph.limits])

    @cached_property
    def mode_ranges(self) -> RangeProgram:
        return RangeProgram([self.graph.modes])

    @cached_property
    def dependences(self) -> dict[Node, structure.Dependence]:
        return structure.dependences(self.graph.modes, self.graph.u)

    @cached_property
    def incidence(self) -> Bools | None:
        """(m, n) which variables each mode reads; None where the table would be too large."""
        n = self.graph.u.size
        fits = n and max(self.graph.modes.rows, n // 8) * n <= _MOST_INCIDENCE_CELLS
        return structure.incidence(self.graph.modes, self.graph.u) if fits else None

    @cached_property
    def solver_inputs(self) -> dict[Hashable, tuple[Program, bool]]:
        """For each solver, its inputs, and whether another solver feeds them."""
        calls = filter(is_solver_call, ordered([self.graph.limits]))
        return {c.args[0].data: (Program([c.args[1]]), any(map(is_solver_call, ordered([c.args[1]])))) for c in calls}
