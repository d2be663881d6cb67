"""The expression graph: nodes, the table of operations, and what can be worked out from them.

Import nodes and their constructors from here. That also fills the table, `OPERATIONS`, from the modules in `ops/`.
"""

from reldsl.graph.node import INPUT, Node, Operand, apply, constant, located, named_constant, rebuilt, source
from reldsl.graph.operation import OPERATIONS
from reldsl.graph.ops import arithmetic, branching, functions  # noqa: F401
from reldsl.graph.ops.external import call, transform
from reldsl.graph.ops.rearranging import TAKE, concat, element, reshape, spread, take
from reldsl.graph.ops.reductions import matmul, product, reduce, scatter

__all__ = [
    "INPUT",
    "OPERATIONS",
    "TAKE",
    "Node",
    "Operand",
    "apply",
    "call",
    "concat",
    "constant",
    "element",
    "located",
    "matmul",
    "named_constant",
    "product",
    "rebuilt",
    "reduce",
    "reshape",
    "scatter",
    "source",
    "spread",
    "take",
    "transform",
]
