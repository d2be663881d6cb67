"""A result as short tables of text, for the terminal and the report alike."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from reldsl.report.numerals import distinct, fixed, number, probability, probability_headings
from reldsl.report.shares import Grouping, Shares
from reldsl.report.verdict_lines import left_out, verdict_line
from reldsl.report.wording import capped, evenly, labelled, with_unit, worst_status
from reldsl.results.dataset import units_of
from reldsl.results.frame import Frame

_MOST_ROWS = 60
_MOST_VARIABLES = 12
_MOST_DESIGN_POINTS = 3
_MOST_NOTES = 8
_MOST_QUANTILES = 9
"""These five keep a table to about a screen. The dataset holds whatever they leave out."""
_FEWEST_SWEPT_POINTS = 3
"""A thinned sweep keeps its ends and its middle."""
_SAME_POINT = 1e-3
"""Design points this close in standard normal space would print nearly the same table, so one is shown."""
_USUAL_QUANTILES = (0.05, 0.5, 0.95)


@dataclass(frozen=True)
class Table:
    """`numeric` names the columns to align on the right; `notes` follow the rows."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: frozenset[str] = frozenset()
    notes: Sequence[str] = ()

    def without_blank_columns(self, blank: Collection[str] = ("",)) -> Table:
        """The table less the columns in which every cell is one of `blank`."""
        if not self.rows:
            return self
        kept = [column for column in range(len(self.header)) if any(row[column] not in blank for row in self.rows)]
        header, *rows = ([row[column] for column in kept] for row in (self.header, *self.rows))
        return replace(self, header=header, rows=rows)


class _ResultCells:
    """Reads a result's values by position along named dimensions, ignoring those that a variable lacks."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.units = frame, units_of(frame)
        self.swept = str(frame.attrs.get("swept", "")).split()
        self._labels: dict[str, Sequence[str]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.frame.columns or name in self.frame.labels

    def get(self, name: str, at: dict[str, int]) -> Any:
        if name in self.frame.labels:
            return self.frame.labels[name][at.get(name, slice(None))]
        dims, values = self.frame.columns[name]
        return values[tuple(at.get(dim, slice(None)) for dim in dims)]

    def optional(self, name: str, at: dict[str, int]) -> Any:
        return self.get(name, at) if name in self else None

    def places(self, dims: Sequence[str]) -> Iterator[dict[str, int]]:
        sizes = [range(len(self.frame.labels[dim])) for dim in dims]
        return (dict(zip(dims, place, strict=True)) for place in itertools.product(*sizes))

    def present(self, *dims: str) -> list[str]:
        return [dim for dim in dims if dim in self.frame.labels]

    def heading(self, name: str) -> str:
        return with_unit(name, self.units.get(name))

    def labels(self, dims: Sequence[str], at: dict[str, int]) -> list[str]:
        for dim in set(dims) - set(self._labels):
            own = self.frame.labels[dim]
            self._labels[dim] = own if isinstance(own[0], str) else distinct(own)
        return [self._labels[dim][at[dim]] for dim in dims]

    def table(self, title: str, dims: list[str], columns: dict[str, Any], notes_from_status: bool = False) -> Table:
        """A row for each place along `dims`. `columns` maps a heading to a function of the place."""
        places = list(self.places(dims))
        notes = self._messages(dims, places) if notes_from_status else []
        if len(places) > _MOST_ROWS:
            count, places = len(places), self._chosen_to_show(places)
            notes.append(f"{count - len(places):,} more rows: use --json or -o for all of them")
        rows = [[*self.labels(dims, at), *(cell(at) for cell in columns.values())] for at in places]
        header = [*map(self.heading, dims), *columns]
        texts = {"target", "response", "design", "imprecise", "method", "basis", "status", "unit"}
        return Table(title, header, rows, frozenset(header) - texts, notes)

    def _chosen_to_show(self, places: list[dict[str, int]]) -> list[dict[str, int]]:
        """The worst targets, the worst first. A sweep is thinned evenly."""
        if "target" not in places[0]:
            return evenly(places, _MOST_ROWS)
        by_target = [list(own) for _, own in itertools.groupby(places, lambda at: at["target"])]
        by_target.sort(key=lambda own: self._safety(own[0]["target"]))
        each = max(_MOST_ROWS // len(by_target), _FEWEST_SWEPT_POINTS) if self.swept else _MOST_ROWS
        return [at for own in by_target for at in evenly(own, each)][:_MOST_ROWS]

    def _safety(self, target: int) -> float:
        """A target's least index, or from inverse FORM its least margin. One with no number is the least safe."""
        least = math.nan
        for name in ("margin", "verified_beta", "beta"):
            if name in self and math.isnan(least):
                least = float(np.min(self.get(name, {"target": target})))
        return -math.inf if math.isnan(least) else least

    def _messages(self, dims: list[str], places: list[dict[str, int]]) -> list[str]:
        """Each message once, with the first row that has it."""
        notes = {}
        for at in places:
            statuses, messages = np.ravel(self.get("status", at)), np.ravel(self.get("message", at))
            for status, message in zip(statuses, messages, strict=True):
                if message and message not in notes:
                    where = ", ".join(self.labels(dims, at))
                    notes[message] = labelled(where, "" if status == "ok" else status, message)
        return capped(list(notes.values()), _MOST_NOTES, "more messages")


def tables_of(result: Frame) -> list[Table]:
    """The tables of one analysis's result; its verdicts, if any, come last."""
    cells = _ResultCells(result)
    build = {"analyze": _analysis, "propagate": _propagation, "optimize": _optimization}[result.attrs["kind"]]
    return [*build(cells), *([_verdicts(cells)] if "verdict" in cells else [])]


def _basis(c: _ResultCells) -> dict[str, Any]:
    """Its column, unless the result was stored before there was one."""
    return {"basis": lambda at: ", ".join(dict.fromkeys(np.ravel(c.get("basis", at))))} if "basis" in c else {}


def _analysis(c: _ResultCells) -> Iterator[Table]:
    def interval(at: dict[str, int]) -> str:
        low, high = c.get("pf_low", at), c.get("pf_high", at)
        return "-" if math.isnan(low) else f"{probability(low)} .. {probability(high)}"

    if "bound" in c:
        columns: dict[str, Any] = {
            "pf lower": lambda at: probability(c.get("pf", at)[0]),
            "pf upper": lambda at: probability(c.get("pf", at)[1]),
            "beta, worst .. best": lambda at: " .. ".join(fixed(beta) for beta in c.get("beta", at)[::-1]),
        }
    else:
        columns = {"pf": lambda at: probability(c.get("pf", at)), "95 % interval": interval}
        columns["beta"] = lambda at: fixed(c.get("beta", at))
    if "margin" in c:
        columns[c.heading("margin")] = lambda at: " .. ".join(map(number, np.sort(np.ravel(c.get("margin", at)))))
    columns["method"] = lambda at: ", ".join(dict.fromkeys(np.ravel(c.get("method", at))))
    columns |= _basis(c)
    columns["status"] = lambda at: worst_status(np.ravel(c.get("status", at)))
    columns["calls"] = lambda at: "" if at.get("level") else f"{int(np.max(c.get('calls', at))):,}"
    yield c.table("", c.present("target", *c.swept, "level"), columns, notes_from_status=True)
    if "configuration" in c and not c.swept:
        yield from _configurations(c, "target")
    elif not c.swept:
        yield from _design_points(c)


def _configurations(c: _ResultCells, along: str) -> Iterator[Table]:
    """At the lowest level, where the bounds are widest."""
    names = next(str(dim) for dim in c.frame.columns["configuration"][0] if dim not in (along, "level", "bound"))
    columns = {
        f"at the {word} bound": lambda at, side=side: number(c.get("configuration", {**at, "level": 0, "bound": side}))
        for side, word in enumerate(("lower", "upper"))
    }
    if c.units:
        columns["unit"] = lambda at, side=0: c.units.get(c.get(names, at), "")
    level = f" at level {c.labels(['level'], {'level': 0})[0]}" if c.present("level") else ""
    yield c.table(f"Values that reach the bounds{level}", [along, names], columns)


def _design_points(c: _ResultCells) -> Iterator[Table]:
    having = [at for at in c.places(["target"]) if "distance" in c and not math.isnan(c.get("distance", at))]
    shown: list[Any] = []
    grouping = Grouping(c.frame.attrs, c.get("variable", {}), c.frame.labels.get("group")) if having else None
    for at in sorted(having, key=lambda at: -c.get("pf", at)):
        u = c.get("u_star", at)
        # A series system's design point is that of its weakest member.
        if len(shown) < _MOST_DESIGN_POINTS and not any(np.allclose(u, other, atol=_SAME_POINT) for other in shown):
            shown.append(u)
            assert grouping is not None
            shares = grouping.shares(partial(c.optional, at=at))
            if not grouping.is_plain[shares.of_groups > 0].all():
                yield _groups(c, at, grouping, shares)
            yield _design_point(c, at, grouping, shares)
    for at in itertools.islice(c.places(["target"]), _MOST_DESIGN_POINTS) if "dbeta" in c else ():
        yield _sensitivities(c, at)


def _sensitivities(c: _ResultCells, at: dict[str, int]) -> Table:
    rows = []
    for place, name in enumerate(c.get("parameter", {})):
        slope, error, status = (
            c.optional(f"dbeta{own}", {**at, "parameter": place}) for own in ("", "_error", "_status")
        )
        if slope or status == "doubtful":
            rows.append(
                [str(name), number(slope, 4), number(error, 2) if error else "", "" if status == "ok" else status or ""]
            )
    header = ["parameter", "dbeta", "95 % error", "note"]
    title, numeric = f"Sensitivities of {c.get('target', at)}", frozenset(header[1:3])
    return Table(title, header, rows[:_MOST_ROWS], numeric).without_blank_columns()


def _percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{share * 100:.1f} %"


def _groups(c: _ResultCells, at: dict[str, int], grouping: Grouping, shares: Shares) -> Table:
    order = [row for row in np.argsort(-shares.of_groups.round(6), kind="stable") if shares.of_groups[row] > 0]
    rows = [[grouping.labels[row], _percent(shares.of_groups[row])] for row in order[:_MOST_VARIABLES]]
    rest = order[_MOST_VARIABLES:]
    notes = [f"{len(rest):,} more groups share {_percent(shares.of_groups[rest].sum())}"] if rest else []
    title = f"Importances of {c.get('target', at)}"
    return Table(title, ["group", "importance"], rows, frozenset(["importance"]), notes)


def _design_point(c: _ResultCells, at: dict[str, int], grouping: Grouping, shares: Shares) -> Table:
    """The variables that weigh most, group by group."""
    names, of_group = c.get("variable", {}), shares.of_groups[grouping.group_of].round(6)
    is_read = (shares.weight > 0) | (c.get("importance", at) > 0)
    order = [row for row in np.argsort(-shares.weight.round(6), kind="stable") if is_read[row]]
    listed = sorted(order[:_MOST_VARIABLES], key=lambda row: (-of_group[row], grouping.group_of[row]))
    header = ["variable", "value", "unit", "importance", "alpha", "partial factor", "reference"]
    rows = [
        [
            str(names[row]),
            number(c.get("design_point", at)[row]),
            c.units.get(names[row], ""),
            _percent(shares.importance[row]),
            fixed(shares.alpha[row]),
            fixed(c.get("partial_factor", at)[row]),
            "-" if math.isnan(c.get("partial_factor", at)[row]) else number(c.get("reference_value", at)[row]),
        ]
        for row in listed
    ]
    rest = order[_MOST_VARIABLES:]
    notes = [f"{len(rest):,} more variables"] if rest else []
    if rest and not math.isnan(share := shares.importance[rest].sum()):
        notes[0] += f" share {_percent(share)}"
    if np.isnan(shares.importance[listed]).any():
        notes.append("correlated variables have an importance only as a group")
    if any(str(names[row]).partition("[")[0].endswith(".chance") for row in listed):
        notes.append("'.chance' is the scatter that a failure probability stands for, as a standard normal strength")
    title, numeric = f"Design point of {c.get('target', at)}", frozenset(header) - {"variable", "unit"}
    return Table(title, header, rows, numeric, notes).without_blank_columns(("", "-"))


def _propagation(c: _ResultCells) -> Iterator[Table]:
    def statistic(name: str, **fixed_at: int) -> Any:
        return lambda at: " .. ".join(map(number, np.ravel(c.get(name, {**at, **fixed_at})))).replace("- .. -", "-")

    columns = {name: statistic(name) for name in ("value", "mean", "std") if name in c}
    levels = list(c.get("probability", {})) if "quantile" in c else []
    is_asked = json.loads(c.frame.attrs["options"]).get("probabilities") is not None
    shown = evenly(levels, _MOST_QUANTILES) if is_asked else [level for level in levels if level in _USUAL_QUANTILES]
    for level, heading in zip(shown, probability_headings(shown), strict=True):
        columns[heading] = statistic("quantile", probability=levels.index(level))
    if c.units:
        columns["unit"] = lambda at: c.units.get(c.get("response", at), "")
    columns |= _basis(c)
    columns["status"] = lambda at: worst_status(np.ravel(c.get("status", at)))
    table = c.table("", c.present("response", *c.swept, "level"), columns, notes_from_status=True)
    more = [f"{len(levels) - len(shown):,} more quantiles: use --json or -o for all of them"]
    yield replace(table, notes=[*table.notes, *more]) if is_asked and len(shown) < len(levels) else table
    if "configuration" in c and "value" in c and not c.swept:
        yield from _configurations(c, "response")


def _optimization(c: _ResultCells) -> Iterator[Table]:
    columns: dict[str, Any] = {c.heading("objective"): lambda at: number(c.get("objective", at), 6)}
    if "method" in c:
        columns["method"] = lambda at: str(c.get("method", at))
    columns |= {"status": lambda at: str(c.get("status", at)), "calls": lambda at: f"{int(c.get('calls', at)):,}"}
    yield c.table("", c.swept, columns, notes_from_status=True)
    infeasible = np.all(c.get("status", {}) == "infeasible")
    columns = {"value": lambda at: number(c.get("optimum", at), 6)}
    if any(name in c.units for name in c.get("design", {})):
        columns["unit"] = lambda at: c.units.get(c.get("design", at), "")
    yield c.table("Nearest design" if infeasible else "Optimum", ["design", *c.swept], columns)
    if c.frame.labels.get("target"):
        seen = {"beta as the method sees it": "beta", "verified beta": "verified_beta"}
        columns = {heading: lambda at, name=name: fixed(c.get(name, at)) for heading, name in seen.items() if name in c}
        name = "verified_pf" if "verified_pf" in c else "pf"
        columns[name.replace("_", " ")] = lambda at: probability(c.get(name, at))
        yield c.table("Reliability", ["target", *c.swept], columns | _basis(c))


def _verdicts(c: _ResultCells) -> Table:
    """In the order written if all fit, and otherwise the worst first."""
    # A requirement whose bound is swept exists at one point only.
    found = [(verdict_line(c.frame, at), at) for at in c.places(["requirement", *c.swept]) if c.get("verdict", at)]
    notes = []
    if len(found) > _MOST_ROWS:
        found.sort(key=lambda pair: pair[0].rank)
        found, notes = found[:_MOST_ROWS], [left_out([line.verdict for line, _ in found[_MOST_ROWS:]])]
    rows = [[line.requirement, *c.labels(c.swept, at), line.verdict, line.achieved, line.note] for line, at in found]
    swept = [c.heading(dim) for dim in c.swept]
    header = ["requirement", *swept, "verdict", "achieved", "note"]
    return Table("", header, rows, frozenset([*swept, "achieved"]), notes).without_blank_columns()
