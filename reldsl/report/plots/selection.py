"""Splits a result, or what `sel` has left of it, into the curves of one plot."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy import special

from reldsl.errors import UsageError
from reldsl.report.numerals import distinct
from reldsl.report.plots.canvas import GREY, axes_or_new, finish, plain, wrapped
from reldsl.report.shares import Grouping, Shares
from reldsl.report.verdict_lines import RELIABILITY_REQUIREMENT
from reldsl.report.wording import evenly, labelled, with_unit, worst_status
from reldsl.results.dataset import units_of

SUBJECTS = ("target", "response")


class Curve(NamedTuple):
    """`label` tells it from the others, and is empty where it is alone."""

    label: str
    data: xr.Dataset
    place: int

    @property
    def colour(self) -> str:
        return f"C{self.place}"

    @property
    def line(self) -> dict[str, Any]:
        """Dashes let a curve show through one that lies on it, as a system's often does, and in grey print."""
        return {"color": self.colour, "linestyle": ("-", "--", "-.")[self.place % 3], "marker": "."}

    @property
    def allowed_pf(self) -> float | None:
        """The greatest pf that the requirements allow its target, if any bounds it."""
        return _requirements(self.data).get(self.data["target"].item()) if "target" in self.data.coords else None

    def values(self, name: str, *dims: str) -> Any:
        """A variable's array with these dimensions in this order, even where it lacks some."""
        lacking = {dim: self.data.sizes[dim] for dim in dims if dim not in self.data[name].dims}
        return self.data[name].expand_dims(lacking).transpose(*dims).values


class Selection:
    """A curve for each place in the dimensions of the variable `name`, other than those it is drawn `along`."""

    def __init__(self, result: xr.Dataset, name: str, along: Collection[str] = (), most: int = 8) -> None:
        result = result.expand_dims([dim for dim in along if dim in result.coords and dim not in result.dims])
        others = [str(dim) for dim in result[name].dims if dim not in along]
        self.data = result.isel({dim: 0 for dim in others if result.sizes[dim] == 1})
        dims = [dim for dim in others if dim in self.data.dims]
        self._count = int(np.prod([result.sizes[dim] for dim in dims]))
        self._statuses_differ = any(dim in self.data["status"].dims for dim in dims)
        self.curves = []
        for place, flat in enumerate(self._chosen_to_show(dims, most)):
            own = self.data.isel(dict(zip(dims, np.unravel_index(flat, [result.sizes[d] for d in dims]), strict=True)))
            self.curves.append(Curve(_where(own, dims) + (_caveat(own) if self._statuses_differ else ""), own, place))

    def _chosen_to_show(self, dims: list[str], most: int) -> list[int]:
        """Of targets, the worst by their requirement, then the likeliest; of anything else, an even choice."""
        if self._count > most and dims == ["target"]:
            pf, required = self.data["pf"].fillna(1.0), _requirements(self.data)
            betas = -special.ndtri(pf.max([dim for dim in pf.dims if dim != "target"]).values)
            allowed = np.array([required.get(target, np.nan) for target in pf["target"].values])
            is_free = np.isnan(allowed)
            return sorted(np.lexsort((betas + special.ndtri(np.where(is_free, 0.5, allowed)), is_free))[:most])
        return evenly(range(self._count), most)

    def title(self, what: str) -> str:
        """With all that the curves share."""
        shared = _where(self.data, [str(name) for name, coord in self.data.coords.items() if not coord.ndim])
        shown = f" ({len(self.curves)} of {self._count:,} shown)" if 1 < len(self.curves) < self._count else ""
        return labelled(what, shared) + ("" if self._statuses_differ else _caveat(self.data)) + shown

    def nothing_to_draw(self, ax: Axes | None, title: str, reason: str = "There is no number.") -> Axes:
        """Empty axes that give the reason, and the result's own message if it has one."""
        if message := next(filter(None, np.ravel(self.data["message"].values)), ""):
            reason += f"\n({message})"
        ax = axes_or_new(ax)
        ax.text(0.5, 0.5, wrapped(reason, lines=9), transform=ax.transAxes, ha="center", va="center", color=GREY)
        ax.set(xticks=[], yticks=[])
        return finish(ax, title)


def _where(result: xr.Dataset, names: Iterable[str]) -> str:
    units, parts = units_of(result), []
    for name in sorted(names, key=lambda name: name not in SUBJECTS):
        if not isinstance(label := result[name].item(), str):
            parts.append(f"{name} = {distinct([label])[0]} {units.get(name, '')}".rstrip())
        else:
            parts.append(f"{label} bound" if name == "bound" else label)
    return ", ".join(parts)


def _caveat(result: xr.Dataset) -> str:
    statuses = np.ravel(result["status"].values)
    worst = worst_status(statuses)
    return "" if worst == "ok" else f" ({worst})" if (statuses == worst).all() else f" (partly {worst})"


def check_kind(result: xr.Dataset, kinds: tuple[str, ...], plot: str) -> None:
    """Raises UsageError unless the result is of one of the kinds that `plot` draws."""
    if (kind := result.attrs["kind"]) not in kinds:
        raise UsageError(f"{plot} draws a result of {' or '.join(kinds)}, but this is one of {kind}; try rel.plot()")


def first_response(result: xr.Dataset) -> xr.Dataset:
    """Responses have units of their own, so one plot shows one."""
    return result.isel(response=0) if "response" in result.dims else result


def axis_label(result: xr.Dataset, name: str = "") -> str:
    """A name with its unit; by default that of the response, or of the variable that stands for the result."""
    is_named = result.attrs["kind"] == "propagate" and "response" in result.coords
    name = name or (str(result["response"].item()) if is_named else measure_of(result))
    return plain(with_unit(name, units_of(result).get(name)))


def measure_of(result: xr.Dataset) -> str:
    """The variable that stands for a result. Inverse FORM is given its pf, and finds a margin."""
    if result.attrs["kind"] == "propagate":
        return "mean" if "value" not in result or ("mean" in result and result["value"].isnull().all()) else "value"
    return "objective" if result.attrs["kind"] == "optimize" else "margin" if "margin" in result else "pf"


def swept_dims(result: xr.Dataset) -> list[str]:
    """Those that `sel` has left."""
    return [dim for dim in str(result.attrs.get("swept", "")).split() if dim in result.dims]


def widest(result: xr.Dataset) -> xr.Dataset:
    """At the lowest membership level."""
    return result.isel(level=int(np.argmin(result["level"].values))) if "level" in result.dims else result


def grouping_of(result: xr.Dataset) -> Grouping:
    """The groups of the variables that are left in a selection."""
    stored = np.ravel(result["group"]).tolist() if "group_importance" in result else None
    return Grouping(result.attrs, np.ravel(result["variable"]).tolist(), stored)


def shares_of(point: xr.Dataset, grouping: Grouping) -> Shares:
    """`point` is a selection with one design point."""
    return grouping.shares(lambda name: np.ravel(point[name]) if name in point else None)


def _requirements(result: xr.Dataset) -> dict[str, float]:
    """The greatest pf that each target may have."""
    texts = np.ravel(result["requirement"]) if "requirement" in result.coords else ()
    allowed: dict[str, float] = {}
    for measure, target, bound in (match.groups() for match in map(RELIABILITY_REQUIREMENT.fullmatch, texts) if match):
        pf = float(bound) if measure == "pf" else float(special.ndtr(-float(bound)))
        allowed[target] = min(pf, allowed.get(target, 1.0))
    return allowed
