"""A result as short tables of text, for the terminal and the report alike."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reldsl.results.dataset import units_of
from reldsl.results.frame import Frame

_MOST_ROWS = 60
_MOST_VARIABLES = 12
_MOST_DESIGN_POINTS = 3
_MOST_NOTES = 8


@dataclass(frozen=True)
class Table:
    """`numeric` names the columns to align on the right; `notes` follow the rows."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: frozenset[str] = frozenset()
    notes: Sequence[str] = ()


def probability(value: float) -> str:
    return (
        "-"
        if math.isnan(value)
        else f"{value:g}"
        if value in (0, 1)
        else f"{value:.3e}"
        if value < 0.1
        else f"{value:.4f}"
    )


def number(value: float, digits: int = 5) -> str:
    return "-" if math.isnan(value) else f"{value + 0.0:.{digits}g}"


def fixed(value: float, decimals: int = 3) -> str:
    return "-" if math.isnan(value) else f"{round(value, decimals) + 0.0:.{decimals}f}"


class _Cells:
    """Reads a result's values by position along named dimensions, ignoring those that a variable lacks."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.units = frame, units_of(frame)
        self.swept = str(frame.attrs.get("swept", "")).split()

    def __contains__(self, name: str) -> bool:
        return name in self.frame.columns or name in self.frame.labels

    def get(self, name: str, at: dict[str, int]) -> Any:
        if name in self.frame.labels:
            return self.frame.labels[name][at.get(name, slice(None))]
        dims, values = self.frame.columns[name]
        return values[tuple(at.get(dim, slice(None)) for dim in dims)]

    def places(self, dims: Sequence[str]) -> Iterator[dict[str, int]]:
        sizes = [range(len(self.frame.labels[dim])) for dim in dims]
        return (dict(zip(dims, place, strict=True)) for place in itertools.product(*sizes))

    def present(self, *dims: str) -> list[str]:
        return [dim for dim in dims if dim in self.frame.labels]

    def heading(self, name: str) -> str:
        return f"{name} [{self.units[name]}]" if name in self.units else name

    def labels(self, dims: Sequence[str], at: dict[str, int]) -> list[str]:
        return [label if isinstance(label := self.get(dim, at), str) else number(float(label), 6) for dim in dims]

    def table(self, title: str, dims: list[str], columns: dict[str, Any], notes_from_status: bool = False) -> Table:
        """A row for each place along `dims`. `columns` maps a heading to a function of the place."""
        # A requirement whose bound is swept exists at one point only.
        places = [at for at in self.places(dims) if "requirement" not in at or self.get("verdict", at)]
        notes = self._messages(dims, places) if notes_from_status else []
        if len(places) > _MOST_ROWS:
            notes.append(f"{len(places) - _MOST_ROWS:,} more rows: use --json or -o for all of them")
            places = self._most_telling(places)
        rows = [[*self.labels(dims, at), *(cell(at) for cell in columns.values())] for at in places]
        header = [*map(self.heading, dims), *columns]
        texts = {"target", "response", "design", "requirement", "imprecise", "method", "status", "verdict", "unit"}
        return Table(title, header, rows, frozenset(header) - texts, notes)

    def _most_telling(self, places: list[dict[str, int]]) -> list[dict[str, int]]:
        """A sweep is thinned evenly; otherwise the rows that do not hold, and the likeliest failures, stay."""
        if "requirement" in places[0]:
            scores = [float(self.get("verdict", at) != "holds") for at in places]
        elif "target" in places[0] and not self.swept:
            scores = [float(np.nan_to_num(self.get("pf", at), nan=1.0).max()) for at in places]
        else:
            return [places[int(row)] for row in np.linspace(0, len(places) - 1, _MOST_ROWS).round()]
        return [places[row] for row in sorted(np.argsort(-np.array(scores), kind="stable")[:_MOST_ROWS])]

    def _messages(self, dims: list[str], places: list[dict[str, int]]) -> list[str]:
        """Each message once, with the first row that has it."""
        notes = {}
        for at in places:
            for status, message in zip(
                np.ravel(self.get("status", at)), np.ravel(self.get("message", at)), strict=True
            ):
                if message and message not in notes:
                    where = ", ".join(self.labels(dims, at))
                    notes[message] = f"{where}{': ' * bool(where)}{f'{status}: ' * (status != 'ok')}{message}"
        shown = list(notes.values())[:_MOST_NOTES]
        return shown + [f"and {len(notes) - len(shown):,} more messages"] * (len(notes) > len(shown))


def tables_of(result: Frame) -> list[Table]:
    cells = _Cells(result)
    build = {"analyze": _analysis, "propagate": _propagation, "optimize": _optimization}[result.attrs["kind"]]
    return [*build(cells), *([_verdicts(cells)] if "verdict" in cells else [])]


def _worst_status(statuses: Any) -> str:
    return next(word for word in ("failed", "infeasible", "warning", "ok") if word in np.ravel(statuses))


def _analysis(c: _Cells) -> Iterator[Table]:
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
    columns["status"] = lambda at: _worst_status(c.get("status", at))
    columns["calls"] = lambda at: "" if at.get("level") else f"{int(np.max(c.get('calls', at))):,}"
    yield c.table("", c.present("target", *c.swept, "level"), columns, notes_from_status=True)
    if "configuration" in c and not c.swept:
        yield from _configurations(c, "target")
    elif not c.swept:
        yield from _design_points(c)


def _configurations(c: _Cells, along: str) -> Iterator[Table]:
    """At the lowest level, where the bounds are widest."""
    names = next(str(dim) for dim in c.frame.columns["configuration"][0] if dim not in (along, "level", "bound"))
    columns = {
        f"at the {word} bound": lambda at, side=side: number(c.get("configuration", {**at, "level": 0, "bound": side}))
        for side, word in enumerate(("lower", "upper"))
    }
    if c.units:
        columns["unit"] = lambda at, side=0: c.units.get(c.get(names, at), "")
    title = "Values that reach the bounds" + (
        f" at level {c.labels(['level'], {'level': 0})[0]}" if c.present("level") else ""
    )
    yield c.table(title, [along, names], columns)


def _design_points(c: _Cells) -> Iterator[Table]:
    having = [at for at in c.places(["target"]) if "distance" in c and not math.isnan(c.get("distance", at))]
    shown: list[Any] = []
    for at in sorted(having, key=lambda at: -c.get("pf", at)):
        u = c.get("u_star", at)
        # A series system's design point is that of its weakest member.
        if len(shown) < _MOST_DESIGN_POINTS and not any(np.allclose(u, other, atol=1e-3) for other in shown):
            shown.append(u)
            yield _design_point(c, at)
    for at in itertools.islice(c.places(["target"]), _MOST_DESIGN_POINTS) if "dbeta" in c else ():
        slopes = zip(c.get("parameter", {}), c.get("dbeta", at), strict=True)
        rows = [[str(name), number(slope, 4)] for name, slope in slopes if slope][:_MOST_ROWS]
        yield Table(f"Sensitivities of {c.get('target', at)}", ["parameter", "dbeta"], rows, frozenset(["dbeta"]))


def _design_point(c: _Cells, at: dict[str, int]) -> Table:
    shares, names = c.get("importance", at), c.get("variable", {})
    order = [row for row in np.argsort(-shares.round(6), kind="stable") if shares[row] > 0 or c.get("u_star", at)[row]]
    header = ["variable", "value", "unit", "importance", "alpha", "partial factor", "reference"]
    rows = [
        [
            str(names[row]),
            number(c.get("design_point", at)[row]),
            c.units.get(names[row], ""),
            f"{shares[row] * 100:.1f} %",
            fixed(c.get("alpha", at)[row]),
            fixed(c.get("partial_factor", at)[row]),
            "-" if math.isnan(c.get("partial_factor", at)[row]) else number(c.get("reference_value", at)[row]),
        ]
        for row in order[:_MOST_VARIABLES]
    ]
    kept = [column for column in range(len(header)) if any(row[column] not in ("", "-") for row in rows)]
    rest = order[_MOST_VARIABLES:]
    notes = [f"{len(rest):,} more variables share {shares[rest].sum() * 100:.1f} %"] if rest else []
    if any(str(names[row]).partition("[")[0].endswith(".chance") for row in order[:_MOST_VARIABLES]):
        notes.append("'.chance' is the scatter that a failure probability stands for, as a standard normal strength")
    title, numeric = f"Design point of {c.get('target', at)}", frozenset(header) - {"variable", "unit"}
    return Table(
        title, [header[column] for column in kept], [[row[column] for column in kept] for row in rows], numeric, notes
    )


def _propagation(c: _Cells) -> Iterator[Table]:
    def statistic(name: str, **fixed_at: int) -> Any:
        return lambda at: " .. ".join(map(number, np.ravel(c.get(name, {**at, **fixed_at})))).replace("- .. -", "-")

    columns = {name: statistic(name) for name in ("value", "mean", "std") if name in c}
    if "quantile" in c:
        levels = list(c.get("probability", {}))
        for level in [level for level in (0.05, 0.5, 0.95) if level in levels] if len(levels) > 5 else levels:
            columns[f"{level * 100:g} %"] = statistic("quantile", probability=levels.index(level))
    if c.units:
        columns["unit"] = lambda at: c.units.get(c.get("response", at), "")
    columns["status"] = lambda at: _worst_status(c.get("status", at))
    yield c.table("", c.present("response", *c.swept, "level"), columns, notes_from_status=True)
    if "configuration" in c and "value" in c and not c.swept:
        yield from _configurations(c, "response")


def _optimization(c: _Cells) -> Iterator[Table]:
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
        yield c.table("Reliability", ["target", *c.swept], columns)


def _verdicts(c: _Cells) -> Table:
    def achieved(at: dict[str, int]) -> str:
        text, value = str(c.get("requirement", at)), float(c.get("achieved", at))
        if math.isnan(value):
            return "-"
        if text.startswith(("beta(", "pf(")):
            return f"beta {fixed(value)}" if text.startswith("beta") else f"pf {probability(value)}"
        return f"slack {number(0.0 if abs(value) < 1e-12 else value, 4)}"

    return c.table(
        "", ["requirement", *c.swept], {"verdict": lambda at: str(c.get("verdict", at)), "achieved": achieved}
    )
