"""What the compiler sees in a target, in words."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

from reldsl.compile.compiled import Compiled
from reldsl.graph.structure import ENTANGLED
from reldsl.methods.event import CERTAIN, IMPOSSIBLE, Event, modes_of
from reldsl.model import declarations as d

_SHOWN = 8
"""Names in one list; a longer one ends in a count."""
_DEEPEST = 3
"""Levels of gates that are spelt out, so that a system fits a line or two."""


def listed(names: Sequence[str]) -> str:
    """The first few names, and a count of the others."""
    return ", ".join(names[:_SHOWN]) + (f" and {len(names) - _SHOWN:,} more" if len(names) > _SHOWN else "")


def counted(count: int, noun: str) -> str:
    """The count with its noun, in the plural where needed."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def indented(lines: Iterable[str]) -> list[str]:
    """The lines one level deeper in a printed plan."""
    return [f"  {line}" for line in lines]


def describe_inputs(compiled: Compiled) -> list[str]:
    """Lines on the variables, correlations and solvers that the target reads."""
    space, model = compiled.space, compiled.space.model
    names = [
        b.variable.name if len(b.rows) == b.variable.node.rows else listed(b.labels) for b in space.in_column_order
    ]
    lines = [f"depends on {counted(space.dimension, 'random variable')}{': ' if names else ''}{listed(names)}"]
    used = {block.variable.name for block in space.blocks}
    if dropped := [found.name for found in model.of_kind(d.RandomVariable) if found.name not in used]:
        lines.append(f"drops the unused {listed(dropped)}")
    lines += [f"correlated (Nataf): {listed([space.labels[c] for c in group.columns])}" for group in space.nataf_groups]
    lines += space.notes()
    conditional = [b.variable.name for b in space.blocks if any(node.random for node in b.variable.distribution.nodes)]
    if conditional:
        lines.append(f"conditional on other variables (Rosenblatt): {listed(conditional)}")
    for use in compiled.solvers:
        inputs = counted(int(use.picks.max()) + 1, "varying input")
        outputs = counted(int(use.used_outputs.sum()), "output")
        lines.append(f"calls the solver {model.solvers[use.number].name}: {inputs}, {outputs} in use")
    return lines


def describe_structure(compiled: Compiled) -> list[str]:
    """Lines on the target's failure modes and their form in standard normal space."""
    if compiled.event in (CERTAIN, IMPOSSIBLE):
        return []
    shape, modes = compiled.dependences[compiled.graph.modes], modes_of(compiled.event)
    kinds = Counter(_kind(int(shape.degree[mode]), shape.owner[mode] != ENTANGLED) for mode in modes)
    if len(modes) == 1:
        return [f"one failure mode, {next(iter(kinds))} in standard normal space"]
    return [
        f"{len(modes):,} failure modes: {_spelt(compiled.event, compiled.mode_names)}",
        "in standard normal space: " + ", ".join(f"{count:,} {kind}" for kind, count in kinds.items()),
    ]


def _kind(degree: int, separable: bool) -> str:
    return ("constant", "linear", "quadratic")[degree] if degree < 3 else "separable" if separable else "nonlinear"


def _spelt(event: Event, names: Sequence[str], depth: int = 0) -> str:
    if isinstance(event, int):
        return names[event]
    opening = "series(" if event.is_series else "parallel(" if event.is_parallel else f"at_least({event.k}, "
    shown = [_spelt(member, names, depth + 1) for member in event.members[:_SHOWN]] if depth < _DEEPEST else []
    return opening + ", ".join([*shown, "..."] if len(shown) < len(event.members) else shown) + ")"
