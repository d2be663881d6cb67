"""Puts values into a checked model. Overrides, sweeps, sensitivities and optimisation all come through here.

Binding substitutes and folds: it does not read the text again. The checker runs anew only where the values change
what it built in, such as a size, or where they are not valid and an error must be worded.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from types import MappingProxyType
from typing import Any

import networkx as nx
import numpy as np

from reldsl.arrays import Floats
from reldsl.errors import LocatedError
from reldsl.graph import Node, constant, source, spread
from reldsl.graph.program import Program
from reldsl.graph.rewrite import Substitution, dependents
from reldsl.model import declarations as d
from reldsl.model.checked import CheckedModel, Statements
from reldsl.model.checker import check
from reldsl.model.files import ModelFiles
from reldsl.model.value_checks import Outdated, Values


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundModel(Statements):
    """A checked model with numbers in place of its constants: what the compiler reads."""

    checked: CheckedModel
    nominal: Values
    """A column for each input that is not random: design starts, the middles of intervals, and free constants."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.files, dict(self.overrides))

    def with_values(self, values: Mapping[str, Floats]) -> BoundModel:
        """With more constants and design starts replaced, by name. Raises ModelError if they are not valid."""
        return bind(self.checked, {**self.overrides, **values})

    def at(self, values: Mapping[str, Floats]) -> BoundModel:
        """With these interval, fuzzy or further inputs standing at other nominal values."""
        columns = {name: value[:, None] for name, value in values.items()}
        return replace(self, nominal={**self.nominal, **columns}) if columns else self

    def with_free(self, names: Collection[str], as_offsets: bool = False) -> BoundModel:
        """With these constants left as inputs of the formulas, so that one compilation serves many values.

        With `as_offsets` each input is added to its constant, and is zero for now. Ranges and the bounds of
        requirements keep their present values.
        """
        return self._with_free(names, as_offsets)[0]

    def can_sweep_at_once(self, columns: Mapping[str, Floats]) -> bool:
        """Whether `with_free` stands for the model at all these values of scalar constants and designs."""
        checked = self.checked
        ranges = [*checked.of_kind(d.DesignVariable), *checked.of_kind(d.ImpreciseVariable)]
        numbers = [node for own in (*ranges, *checked.reliability_requirements) for node in d.nodes_of(own)]
        if not checked.constants_behind(numbers).isdisjoint(columns):
            return False
        free, bound = self._with_free(columns, as_offsets=False)
        return _is_valid(free, bound, columns, {**free.nominal, **{name: row[None] for name, row in columns.items()}})

    def _with_free(self, names: Collection[str], as_offsets: bool) -> tuple[BoundModel, Substitution]:
        freed = [found for name in names if isinstance(found := self.declared[name], d.Constant)]
        nominal = {found.name: found.value[:, None] * (0 if as_offsets else 1) for found in freed}

        def as_input(name: str, value: Node) -> Node:
            return value if name not in nominal else source(name, value.size) + (value if as_offsets else 0)

        bound = _substitution(self.checked, self.overrides, nominal, as_input)
        formulas = _statements(self.checked, bound)
        ranges = {name: own for name, own in self.declared.items() if isinstance(own, d.RangedVariable)}
        formulas["declared"] = MappingProxyType({**formulas["declared"], **ranges})
        del formulas["reliability_requirements"], formulas["analyses"]
        return replace(self, **formulas, nominal={**self.nominal, **nominal}), bound


def bind(checked: CheckedModel, overrides: Mapping[str, Floats] | None = None) -> BoundModel:
    """The model with these constants and design starts replaced. Raises ModelError if they are not valid."""
    overrides = {**checked.overrides, **(overrides or {})}
    changed = [name for name, value in overrides.items() if not np.array_equal(value, checked.overrides.get(name, ()))]
    constants = (found for name in changed if isinstance(found := checked.declared[name], d.Constant))
    if all(overrides[found.name].shape in ((), found.node.shape) for found in constants):
        bound = _substitution(checked, overrides, changed)
        model = _bound_model(checked, bound, overrides)
        if not changed or _is_valid(model, bound, changed, model.nominal):
            return model
    return bind(check(checked.files, overrides))


def _moved_by(checked: CheckedModel, names: Iterable[str]) -> set[Node]:
    """The nodes whose values may change with those of these constants and designs."""
    reached = (checked.declared.get(name) for layer in nx.bfs_layers(checked.graph, list(names)) for name in layer)
    inputs = [found.node for found in reached if isinstance(found, d.Constant | d.RangedVariable)]
    return dependents(checked.all_nodes, inputs) if inputs else set()


def _substitution(
    checked: CheckedModel,
    overrides: Mapping[str, Floats],
    changed: Iterable[str],
    standing_for: Callable[[str, Node], Node] = lambda name, value: value,
) -> Substitution:
    """Replaces each constant by what stands for its value. Whatever no change reaches keeps its checked value."""
    moved = _moved_by(checked, {*changed, *overrides})
    unmoved = (node for node in checked.all_nodes if node.is_fixed and not node.is_constant and node not in moved)
    bound = Substitution({node: constant(node.value.reshape(node.shape)) for node in unmoved})
    for name, found in checked.declared.items():
        if isinstance(found, d.Constant) and found.node in moved:
            if name in overrides:
                bound.new[found.node] = standing_for(name, spread(constant(overrides[name]), found.size))
            else:
                bound.new[found.node] = standing_for(name, bound(found.definition))
    return bound


def _statements(checked: CheckedModel, bound: Substitution) -> dict[str, Any]:
    """Those fields of a model that hold formulas, under a substitution."""
    declared = {
        name: replace(found, node=bound(found.node), definition=bound(found.node))
        if isinstance(found, d.Constant)
        else d.mapped(found, bound)
        for name, found in checked.declared.items()
    }
    lists = ("correlations", "reliability_requirements", "plain_requirements", "analyses")
    return {
        "declared": declared,
        "objective": checked.objective and d.mapped(checked.objective, bound),
        **{name: tuple(d.mapped(record, bound) for record in getattr(checked, name)) for name in lists},
    }


def _bound_model(checked: CheckedModel, bound: Substitution, overrides: Mapping[str, Floats]) -> BoundModel:
    statements = {field.name: getattr(checked, field.name) for field in fields(Statements)}
    statements |= _statements(checked, bound) | {"overrides": MappingProxyType(overrides)}
    declared = statements["declared"]
    for name, start in overrides.items():
        if isinstance(declared[name], d.DesignVariable):
            declared[name] = declared[name].starting_at(start)
    statements["declared"] = MappingProxyType(declared)
    nominal = {name: found.nominal() for name, found in declared.items() if isinstance(found, d.RangedVariable)}
    return BoundModel(**statements, checked=checked, nominal=nominal)


def _is_valid(model: BoundModel, bound: Substitution, changed: Iterable[str], inputs: Values) -> bool:
    """Whether the checker would have built the same model, with no error, for every column of the inputs."""
    checked = model.checked
    moved = _moved_by(checked, changed)
    formulas = [node for node in moved if node.is_fixed]
    for node, block in zip(formulas, Program([bound(node) for node in formulas]).run(inputs), strict=True):
        if (np.isnan(block) & ~np.isnan(node.value)[:, None]).any():
            return False
    try:
        due = (each for each in checked.value_checks if not moved.isdisjoint(each.nodes))
        return all(each.run(bound, model.declared, inputs) for each in due)
    except (LocatedError, Outdated):
        return False


def _restored(files: ModelFiles, overrides: Mapping[str, Floats]) -> BoundModel:
    return bind(check(files, overrides))
