"""Groups of random variables: those that `correlate` or a conditional distribution ties together.

Groups are independent of each other, so each has one share of the variance, whatever the mesh or the order written.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from networkx.utils import UnionFind

from reldsl.model import declarations as d
from reldsl.model.checked import Statements

SEPARATOR = ","
"""Between the declared names in a group's label."""


class Groups(NamedTuple):
    """`label_of` gives each random declaration's group, in written order. `correlated` lists the correlated groups."""

    label_of: Mapping[str, str]
    correlated: tuple[str, ...]


def groups_of(model: Statements) -> Groups:
    """By the names that the text uses, so that a label is the same for every target and at every swept value."""
    # A limit that fails with a probability has a random variable of its own.
    owners = {found.name: found.name for found in model.of_kind(d.RandomVariable)}
    owners |= {found.name: found.chance.data for found in model.of_kind(d.Limit) if found.chance is not None}
    tied: UnionFind[str] = UnionFind()
    random = set()
    for found in model.upstream((found.name for found in model.of_kind(d.RandomVariable)), d.Declared):
        parents = [name for name in model.graph.pred[found.name] if name in random]
        if found.name in owners or (parents and not isinstance(found, d.Constant)):
            random.add(found.name)
            tied.union(found.name, *parents)
    for correlation in model.correlations:
        tied.union(*{name for name, _ in correlation.members})
    members: dict[str, list[str]] = {}
    for name, variable in owners.items():
        members.setdefault(tied[name], []).append(variable)
    labels = {root: SEPARATOR.join(names) for root, names in members.items()}
    label_of = {variable: labels[tied[name]] for name, variable in owners.items()}
    return Groups(label_of, tuple(dict.fromkeys(label_of[each.members[0][0]] for each in model.correlations)))
