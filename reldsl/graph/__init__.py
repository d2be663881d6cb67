"""The expression graph: nodes, the table of operations, and what can be worked out from them.

Import nodes and their constructors from here. That also fills the table, `OPERATIONS`, from the modules in `ops/`.
"""

# Every name imported here is for the package's users.
# ruff: noqa: F401
# mypy: implicit-reexport

from reldsl.graph.node import INPUT, Node, Operand, apply, constant, located, named_constant, rebuilt, source
from reldsl.graph.operation import OPERATIONS
from reldsl.graph.ops import arithmetic, branching, functions
from reldsl.graph.ops.external import call, transform
from reldsl.graph.ops.rearranging import TAKE, concat, element, reshape, spread, take
from reldsl.graph.ops.reductions import matmul, product, reduce, scatter
