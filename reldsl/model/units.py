"""Units as the checker tracks them. Pint says what a unit's name means; the algebra is done here."""

from __future__ import annotations

import math
import re
import threading
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

from reldsl.errors import LocatedError, Span, did_you_mean
from reldsl.language.syntax import UnitText

Powers = tuple[tuple[str, float], ...]
_PINT = threading.Lock()
COMMON_UNITS = (
    *("N", "kN", "MN", "Pa", "kPa", "MPa", "GPa", "mm", "cm", "m", "km", "kg", "t", "s", "min", "hour", "year"),
    *("deg", "rad", "K", "degC", "Hz", "J", "W", "percent", "inch", "ft", "psi", "ksi", "lbf", "kip"),
)
_NOT_PINTS = {"psf": "lbf/ft^2", "ksf": "kip/ft^2", "pcf": "lbf/ft^3", "plf": "lbf/ft", "klf": "kip/ft"}
_KINDS = {
    "m": "a length",
    "m^2": "an area",
    "m^3": "a volume",
    "kg": "a mass",
    "s": "a time",
    "K": "a temperature",
    "N": "a force",
    "Pa": "a stress",
    "N*m": "a moment",
    "N/m": "a force per length",
}


def _merged(powers: Iterable[tuple[str, float]]) -> Powers:
    total: dict[str, float] = {}
    for name, power in powers:
        total[name] = total.get(name, 0.0) + power
    # Thirds do not add up exactly in binary.
    return tuple((name, round(p) if abs(p - round(p)) < 1e-9 else p) for name, p in total.items() if abs(p) > 1e-9)


@dataclass(frozen=True)
class Unit:
    """A value v stands for `scale * v + offset` in base units. `named` is False for a plain number."""

    factors: Powers = ()
    dimensions: Powers = ()
    scale: float = 1.0
    offset: float = 0.0
    named: bool = False
    written: str = ""
    is_angle: bool = False

    def __mul__(self, other: Unit) -> Unit:
        if not (self.named and other.named):
            return self if self.named else other
        dimensions = tuple(sorted(_merged(self.dimensions + other.dimensions)))
        is_angle = not (self.dimensions or other.dimensions) and self.is_angle != other.is_angle
        factors = _merged(self.factors + other.factors)
        return Unit(factors, dimensions, self.scale * other.scale, named=True, is_angle=is_angle)

    def __pow__(self, power: float) -> Unit:
        if not self.named or power == 1:
            return self
        factors, dimensions = (_merged((n, p * power) for n, p in part) for part in (self.factors, self.dimensions))
        in_range = 0 < self.scale < math.inf and abs(power * math.log10(self.scale)) < 300
        return Unit(factors, dimensions, self.scale**power if in_range else math.nan, named=True)

    def fits(self, other: Unit) -> bool:
        if self.dimensions == other.dimensions:
            return True
        return not _merged([*self.dimensions, *((name, -power) for name, power in other.dimensions)])

    @property
    def difference(self) -> Unit:
        """The unit of a difference of two values: delta_degC for degC."""
        if not self.offset:
            return self
        return replace(self, offset=0.0, written="", factors=((f"delta_{self.factors[0][0]}", 1),))

    @property
    def is_difference(self) -> bool:
        return any(name.startswith(("delta_", "Δ")) for name, _ in self.factors)

    @property
    def is_scaled_number(self) -> bool:
        """As deg, percent and mm/m are: no dimension check can tell that a plain number is in another unit."""
        return not self.dimensions and self.scale != 1

    def __str__(self) -> str:
        if self.written:
            return self.written
        above, below = (
            [name if abs(p) == 1 else f"{name}^{abs(p):g}" for name, p in self.factors if p * sign > 0]
            for sign in (1, -1)
        )
        return "/".join(["*".join(above) or ("1" if below else ""), *below])

    def describe(self) -> str:
        """For a message: 'a force (kN)'."""
        if not self.dimensions:
            return f"a value in {self}" if str(self) else "a ratio" if self.named else "a plain number"
        for spelling, kind in _KINDS.items():
            if self.fits(_from_pint(spelling.replace("^", "**"))):
                return f"{kind} ({self})"
        return f"a value in {self}"


PLAIN = Unit()
RATIO = Unit(named=True)
RADIANS = Unit(named=True, is_angle=True)


def refuse_misleading_conversion(a: Unit, b: Unit, span: Span) -> None:
    """For units of one dimension, between which Pint's factor is not what a writer means."""
    if (a.offset and b.is_difference) or (b.offset and a.is_difference):
        point, step = (a, b) if a.offset else (b, a)
        problem = f"a temperature ({point}) and a difference of temperatures ({step}) are mixed here"
        raise LocatedError(span, problem, f"give a difference in {point.difference}")
    names = {name for name, _ in a.factors + b.factors}
    if a.factors != b.factors and names & {"rpm", "rps"} and any(name.endswith(("Hz", "hertz")) for name in names):
        problem = f"{a} and {b} do not convert safely: a revolution counts as 2 pi radians, and a cycle as 1"
        raise LocatedError(span, problem, "give the speed in 1/min")


def unit_of(text: UnitText) -> Unit:
    unit = RATIO
    for name, power in text.factors:
        part = _named_unit(name, text)
        if part.offset and text.factors == ((name, 1),):
            return part
        unit *= part.difference**power
    return replace(unit, written=text.text) if text.factors else unit


def _named_unit(name: str, text: UnitText) -> Unit:
    # To Pint, Nm is a count of yarn.
    if moment := re.fullmatch("([kMG]?N)([cm]?m)", name):
        raise LocatedError(text.span, f"'{name}' is not a unit", f"write {moment[1]}*{moment[2]}")
    try:
        return replace(_from_pint(name), factors=((name, 1),))
    except ValueError:
        power = re.fullmatch("([a-zA-Z]+)([2-6])", name)
        spelling = f"{power[1]}^{power[2]}" if power else _NOT_PINTS.get(name)
        near = _nearest_name(name)
        hint = f"write {spelling}" if spelling else near or "unit names are Pint's, such as kN, MPa or N/mm^2"
        raise LocatedError(text.span, f"'{name}' is not a known unit", hint) from None


@lru_cache(maxsize=256)
def _nearest_name(name: str) -> str:
    alike = (other for other in _pint_names() if len(name) > 3 and other[:3].lower() in name.lower())
    return did_you_mean(name, COMMON_UNITS) or did_you_mean(name, alike)


@cache
def _pint_names() -> list[str]:
    return [name for name in _registry() if len(name) > 2]


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def _from_pint(spelling: str) -> Unit:
    with _PINT:
        registry = _registry()
        try:
            unit = registry.parse_units(spelling)
            zero, one, two = (float(registry.Quantity(v, unit).to_base_units().magnitude) for v in (0.0, 1.0, 2.0))
            is_angle = registry.get_root_units(unit)[1] == registry.radian
        except Exception as error:  # Pint raises many kinds for a name that it cannot read.
            raise ValueError(spelling) from error
    if not math.isclose(two - one, one - zero, rel_tol=1e-9):
        raise ValueError(spelling)
    dimensions = tuple(sorted((str(name), float(power)) for name, power in unit.dimensionality.items()))
    return Unit((), dimensions, float(f"{one - zero:.12g}") if zero else one, zero, named=True, is_angle=is_angle)
