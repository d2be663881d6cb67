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
from reldsl.compile.space import PARAMETERS, Space, U
from reldsl.compile.variables import Variables
from reldsl.errors import Span
from reldsl.graph import structure
from reldsl.graph.derivatives import gradients
from reldsl.graph.floats import FloatProgram
from reldsl.graph.node import Node, Operand, source
from reldsl.graph.program import Program
from reldsl.graph.ranges import RangeProgram
from reldsl.graph.rewrite import Frozen, ordered, origin_of
from reldsl.methods.event import Event, series

SEED, DIRECTION = "seed", "direction"
_MOST_INCIDENCE_CELLS = 50_000_000


class Graph(Frozen):
    """`limits` are the margins as written, and `modes` their smooth pieces, both over `u` and `parameters`."""

    def __init__(self, limits: Node, modes: Node, u: Node, parameters: Node) -> None:
        inputs = {node.data: node for node in ordered([limits, modes]) if node.op == "input"}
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
    def folded(self) -> dict[Hashable, Any]:
        """Constants of the formula, such as a quadratic's coefficients, where no parameter or solver can move them."""
        return {}

    @cached_property
    def variables(self) -> Variables:
        return Variables(self.space)

    def quote(self, span: Span) -> str:
        text = self.space.model.files.excerpt(span) if hasattr(self, "space") else "the expression"
        return f"'{text if len(text) <= 60 else text[:57] + '...'}' ({span.file}:{span.line}:{span.column})"

    @cached_property
    def limit_values(self) -> Program:
        return Program([self.graph.limits])

    @cached_property
    def mode_values(self) -> Program:
        return Program([self.graph.modes])

    @cached_property
    def native(self) -> DirectDraws:
        return DirectDraws(self.graph.limits, self.graph.u)

    @cached_property
    def lanes(self) -> Lanes | None:
        return Lanes.of(self.graph.modes, self.graph.u)

    def ties_are_safe(self, mode: int) -> bool:
        node, row = origin_of(self.graph.modes, mode)
        return node.op in ("add", "sub") and any(origin_of(arg, row % arg.rows)[0].equals(TIE) for arg in node.args)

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
    def point_gradient(self) -> FloatProgram | None:
        """As `mode_gradients` at one point, where there is one mode."""
        if self.graph.modes.rows > 1:
            return None
        inputs = {U: self.graph.u.size or 0, PARAMETERS: self.graph.parameters.size or 0}
        return FloatProgram.of([self.graph.modes, self._gradient], inputs)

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
    def shapes(self) -> dict[Node, structure.Shape]:
        return structure.shapes(self.graph.modes, self.graph.u)

    @cached_property
    def incidence(self) -> Bools | None:
        n = self.graph.u.size
        fits = n and max(self.graph.modes.rows, n // 8) * n <= _MOST_INCIDENCE_CELLS
        return structure.incidence(self.graph.modes, self.graph.u) if fits else None

    @cached_property
    def solver_inputs(self) -> dict[Hashable, tuple[Program, bool]]:
        """For each solver, its inputs, and whether another solver feeds them."""
        calls = filter(is_solver_call, ordered([self.graph.limits]))
        return {c.args[0].data: (Program([c.args[1]]), any(map(is_solver_call, ordered([c.args[1]])))) for c in calls}
