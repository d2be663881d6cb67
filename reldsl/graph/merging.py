"""Rewrites a formula over fewer standard normal variables, with its distribution unchanged.

Normal variables that enter through the same sums are rotated, so that a few carry all their effect. Other variables
that act through one total are replaced by that total, as a function of one new variable.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from reldsl.arrays import Floats, Ints
from reldsl.graph import Node, concat, constant, element, matmul, rebuilt, reduce, source, take, transform
from reldsl.graph.derivatives import gradients
from reldsl.graph.leaves import Leaves, proportions
from reldsl.graph.program import Inputs, Program, evaluated
from reldsl.graph.rewrite import Substitution, ordered
from reldsl.graph.structure import SeparableTerms, dependences
from reldsl.graph.term_ranges import TermRanges
from reldsl.probability.normal import LARGEST_BETA
from reldsl.probability.sum_quantiles import SumQuantiles, interpolating

_PASSES = 3
"""Merging within each term of a sum can leave terms that merge in their turn."""
_DEPENDENT = 1e-10
"""A sum whose normal part lies this near the span of the earlier ones needs no new variable."""
_PATH = np.linspace(-30, 30, 3001)
"""Distances along a group's direction of steepest rise, at which its total is tabulated."""


@dataclass(frozen=True)
class Merged:
    """`output` over the new `variables`. `original` gives a likely point of the old variables with the same output.

    `tables` are the distributions of totals that it rests on, besides exact rotations.
    """

    output: Node
    variables: Node
    original: Node
    tables: tuple[SumQuantiles, ...] = ()

    def _substituted(self, new: Node, old_in_new: Node) -> Merged:
        rewrite = Substitution({self.variables: old_in_new})
        return Merged(rewrite(self.output), new, rewrite(self.original), self.tables)

    def _fresh(self, size: int) -> Node:
        return source(self.variables.data, size, random=True)

    def rotated(self, inputs: Inputs, most: int) -> tuple[Merged, Leaves | None]:
        """With the normal variables merged, and its leaves. Directions are mixed only to get down to `most`."""
        merged = self
        for done in range(_PASSES + 1):
            leaves = Leaves.of(merged.output, merged.variables, inputs)
            if leaves is None or done == _PASSES:
                break
            if (fewer := merged._in_proportion(leaves) or merged._in_a_subspace(leaves, most)) is None:
                break
            merged = fewer
        return merged, leaves

    def _in_proportion(self, leaves: Leaves) -> Merged | None:
        """Normal variables whose weights are in proportion become multiples of one."""
        normals, numbers, shares = leaves.normals, -1 - np.arange(leaves.count), np.ones(leaves.count)
        numbers[normals], shares[normals] = proportions(leaves.normal_weights[normals])
        distinct, places = np.unique(numbers, return_inverse=True)
        if len(distinct) == leaves.count:
            return None
        shares /= np.sqrt(np.bincount(places, shares**2))[places]
        new = self._fresh(len(distinct))
        return self._substituted(new, take(new, places) * constant(shares))

    def _in_a_subspace(self, leaves: Leaves, most: int) -> Merged | None:
        """Normal variables that enter fewer sums than they number become combinations of that many."""
        normals, basis = leaves.normals, np.zeros((0, len(leaves.normals)))
        others = np.setdiff1d(np.arange(leaves.count), normals)
        # By Gram-Schmidt from the inside out, so that the argument of an inner pole or kink lies along an axis.
        for weights in leaves.normal_weights[normals].T:
            rest = weights - (basis @ weights) @ basis
            rest -= (basis @ rest) @ basis
            if np.linalg.norm(rest) > _DEPENDENT * np.linalg.norm(weights):
                basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            if len(basis) == len(normals) or len(basis) > most:
                return None
        if not len(basis):
            return None
        new = self._fresh(len(basis) + len(others))
        turned = matmul(constant(basis.T), take(new, np.arange(len(basis))))
        old = concat([turned, take(new, len(basis) + np.arange(len(others)))]) if len(others) else turned
        return self._substituted(new, take(old, np.argsort(np.append(normals, others))))

    def by_totals(self, leaves: Leaves, inputs: Inputs, rtol: float) -> Merged | None:
        """With one variable for each group of `leaves`. None where a total's distribution misses `rtol`."""
        groups, factors = leaves.groups()
        sizes, new = np.bincount(groups), self._fresh(int(groups.max()) + 1)
        # Leaves are replaced by rows of `supply`: zero, or a total for the first leaf of its group.
        supply, along_paths, tables = [constant(0)], [element(new, group) for group in range(len(sizes))], []
        sources, directions = np.full(len(leaves.owners), -1), np.ones(leaves.count)
        for group in np.flatnonzero(sizes > 1).tolist():
            own, members = np.flatnonzero(groups[leaves.owners] == group), np.flatnonzero(groups == group)
            total = _total(leaves, own, factors[own] / factors[own[0]])
            if (table := _quantiles(total, self.variables, members, inputs, rtol)) is None:
                return None
            sources[own], sources[own[0]] = 0, len(supply)
            supply.append(transform(table.transform, along_paths[group]))
            directions[members], along_paths[group] = self._path(total, members, supply[-1], inputs)
            tables.append(table)
        kept = take(concat([new, constant(0)]), np.where(sizes[groups] > 1, len(sizes), groups))
        original = self._substituted(new, take(concat(along_paths), groups) * constant(directions)).original
        output = _with_leaves(self.output, {self.variables: kept}, leaves, concat(supply), sources)
        return replace(self, output=output, variables=new, original=original, tables=(*self.tables, *tables))

    def _path(self, total: Node, members: Ints, value: Node, inputs: Inputs) -> tuple[Floats, Node]:
        """A unit direction of the members along which their total rises, and how far to go for it to be `value`."""
        key, origin = self.variables.data, np.zeros((self.variables.rows, 1))
        slopes = np.nan_to_num(evaluated(gradients(total, [self.variables])[0], {**inputs, key: origin})[members])
        direction = slopes / np.linalg.norm(slopes) if slopes.any() else np.full(len(members), len(members) ** -0.5)
        origin[members, 0] = direction
        totals = Program([total]).run({**inputs, key: origin * _PATH})[0][0]
        rises = totals > np.append(-np.inf, np.fmax.accumulate(totals)[:-1])
        return direction, transform(interpolating(totals[rises], _PATH[rises]), value)


def _total(leaves: Leaves, own: Ints, factors: Floats) -> Node:
    """The sum of the numbered leaves, each times its factor."""
    places = leaves.places[own]
    parts = [take(leaves.parts[place], leaves.rows[own[places == place]]) for place in np.unique(places)]
    return reduce("sum", concat(parts) * constant(factors))


def _quantiles(total: Node, variables: Node, members: Ints, inputs: Inputs, rtol: float) -> SumQuantiles | None:
    """None unless each member's term is proved continuous and monotone."""
    shape = dependences(total, variables)
    terms = SeparableTerms(total, 0, variables, shape, inputs)
    turns = TermRanges(terms, variables, shape, inputs)(np.array([-LARGEST_BETA]), np.array([LARGEST_BETA]))[2]
    return None if turns[members].any() else SumQuantiles.of(lambda t: terms(t)[members], rtol)


def _with_leaves(output: Node, inputs: dict[Node, Node], leaves: Leaves, supply: Node, sources: Ints) -> Node:
    """The output with other `inputs`, and with row `sources[i]` of `supply` for each leaf i where that is not -1."""
    new, place_of = dict[Node, Node](), {part: place for place, part in enumerate(leaves.parts)}
    for node in ordered([output]):
        args = tuple(new[arg] for arg in node.args)
        new[node] = inputs.get(node, node) if args == node.args else rebuilt(node, args)
        if node in place_of and (own := (leaves.places == place_of[node]) & (sources >= 0)).any():
            rows = supply.rows + np.arange(node.rows)
            rows[leaves.rows[own]] = sources[own]
            both = supply if own.sum() == node.rows else concat([supply, new[node]])
            new[node] = take(both, rows.reshape(node.shape))
    return new[output]
