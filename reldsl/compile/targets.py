"""Compiles limits, systems and responses into formulas over standard normal space."""

from __future__ import annotations

import bisect
from collections.abc import Hashable, Sequence
from itertools import groupby

import numpy as np

from reldsl.arrays import Floats
from reldsl.compile.compiled import Compiled, Graph
from reldsl.compile.modes import TIE, ModeSplitter
from reldsl.compile.solver_inputs import SolverUse, distinct_solver_inputs
from reldsl.compile.space import PARAMETERS, Space, Style, U
from reldsl.graph import Node, concat, constant, take
from reldsl.graph.rewrite import select, share_common
from reldsl.methods.event import Event, modes_of, series, substituted
from reldsl.model import declarations as d
from reldsl.model.binding import BoundModel

TARGET_KINDS = (d.Limit, d.System)
Uses = tuple[SolverUse, ...]


def compile_targets(
    model: BoundModel, labels: Sequence[str], free: Sequence[str] = (), style: Style = "exact", split: bool = True
) -> Compiled:
    """Several targets share one space and one list of modes; `events` holds each one's, and the whole is their series.

    `free` names the inputs that stay parameters: design, interval or fuzzy variables, or free constants.
    The style "moments" makes every variable normal, with its own mean and covariance.
    Without `split`, each limit is one mode whatever its kinks.
    """
    found = [model.lookup(label, TARGET_KINDS, "a limit or system") for label in labels]
    written = [target.event if isinstance(target, d.System) else target.first + (row or 0) for target, row in found]
    numbers = sorted({number for event in written for number in modes_of(event)})
    firsts, limits = model.limits_by_number
    used, names, outputs = [], [], []
    for place, own in groupby(numbers, lambda number: bisect.bisect_right(firsts, number) - 1):
        limit, rows = limits[place], np.array(list(own)) - firsts[place]
        chosen = int(rows[0]) if len(rows) == 1 else rows
        margin = select(limit.node, chosen) if len(rows) < limit.node.rows else limit.node
        used.append(limit)
        names += [limit.name] if limit.size is None else [f"{limit.name}[{row + 1}]" for row in rows]
        outputs.append(margin + TIE if limit.ties_are_safe else margin)
    space = Space(model, [limit.name for limit in used], outputs, free)
    margins, solvers = distinct_solver_inputs(share_common(list(map(space.substitution(style), outputs))), space)
    row_of = {number: row for row, number in enumerate(numbers)}
    by_row = [substituted(event, row_of.__getitem__) for event in written]
    compiled = compile_margins(space, margins, names, by_row, solvers, split)
    compiled.is_system = len(labels) > 1 or isinstance(found[0][0], d.System)
    compiled.unit = str(used[0].unit) if len(used) == 1 else ""
    return compiled


def compile_margins(
    space: Space, margins: list[Node], names: list[str], targets: list[Event], solvers: Uses = (), split: bool = True
) -> Compiled:
    """Margins over `space`, split into modes. `names` and the events `targets` count through all their elements."""
    splitter = ModeSplitter(everywhere(space))
    of_limits = [event for margin in margins for event in (splitter.events if split else splitter.whole)(margin)]
    events = [substituted(event, of_limits.__getitem__) for event in targets]
    kept = sorted({mode for event in events for mode in modes_of(event)})
    mode_of = {mode: place for place, mode in enumerate(kept)}
    in_use = take(concat(splitter.blocks), np.array(kept)) if kept else constant(np.zeros(1))
    limits, modes = share_common([concat(margins), in_use])
    graph = Graph(limits, modes, space.u, space.parameters)
    over_kept = tuple(substituted(event, mode_of.__getitem__) for event in events)
    return Compiled(graph, space, over_kept, series(targets), _mode_names(names, of_limits, kept), False, solvers)


def compile_responses(model: BoundModel, labels: Sequence[str], free: Sequence[str] = ()) -> Compiled:
    """A problem whose modes are these responses, element by element and as written."""
    found = [model.lookup(label, (d.Quantity,), "a variable or response") for label in labels]
    outputs = []
    for quantity, own in groupby(found, lambda pair: pair[0]):
        rows = np.array([row or 0 for _, row in own])
        outputs.append(select(quantity.node, rows))
    return _compile_formulas(model, [quantity.name for quantity, _ in found], outputs, labels, free, "exact")


def _compile_formulas(
    model: BoundModel,
    names: Sequence[str],
    outputs: Sequence[Node],
    labels: Sequence[str],
    free: Sequence[str],
    style: Style,
) -> Compiled:
    """`names` are the declarations that the outputs come from, and `labels` name their elements."""
    space = Space(model, names, outputs, free)
    rewritten = share_common(list(map(space.substitution(style), outputs)))
    values, solvers = distinct_solver_inputs(rewritten, space)
    node, events = concat(values), tuple(range(len(labels)))
    graph = Graph(node, node, space.u, space.parameters)
    return Compiled(graph, space, events, series(events), tuple(labels), len(labels) > 1, solvers)


def compile_at_means(model: BoundModel, outputs: Sequence[Node], free: Sequence[str] = ()) -> Compiled:
    """The modes are the outputs' elements, in order, with every random variable at its mean. Evaluate it at u = 0."""
    labels = [f"value {row + 1}" for row in range(sum(output.rows for output in outputs))]
    return _compile_formulas(model, model.names_read(outputs), outputs, labels, free, "means")


def everywhere(space: Space) -> dict[Hashable, tuple[Floats, Floats]]:
    """The box of all inputs: any u, and any parameter value that a run may try."""
    ends = []
    for name in space.free:
        found, wide = space.model.declared.get(name), np.full(len(space.model.nominal[name]), np.inf)
        ends.append(found.cut(0) if isinstance(found, d.ImpreciseVariable) else (-wide, wide))
        if isinstance(found, d.DesignVariable):
            ends[-1] = (np.minimum(found.lower, found.start), np.maximum(found.upper, found.start))
    low, high = (np.concatenate([np.zeros(0), *(pair[side] for pair in ends)])[:, None] for side in (0, 1))
    unbounded = np.full((space.dimension, 1), np.inf)
    return {U: (-unbounded, unbounded), PARAMETERS: (low, high)}


def _mode_names(limit_names: list[str], of_limits: list[Event], kept: list[int]) -> tuple[str, ...]:
    names: dict[int, str] = {}
    for name, event in zip(limit_names, of_limits, strict=True):
        own = modes_of(event)
        names |= {mode: name if len(own) == 1 else f"{name} (mode {place})" for place, mode in enumerate(own, 1)}
    return tuple(names[mode] for mode in kept) or (limit_names[0],)
