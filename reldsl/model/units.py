"""Units as the checker tracks them. unit_names.py says what a name means; the algebra is done here."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from reldsl.errors import LocatedError, Span
from reldsl.language.syntax import UnitText
from reldsl.model import unit_names
from reldsl.model.unit_names import COMMON_UNITS as COMMON_UNITS

Powers = tuple[tuple[str, float], ...]
WHOLE = 1e-9
"""A power, size or index this close to a whole number is that number: thirds do not add up exactly in binary."""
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
    return tuple((name, round(p) if abs(p - round(p)) < WHOLE else p) for name, p in total.items() if abs(p) > WHOLE)


@dataclass(frozen=True)
class Unit:
    """A value v stands for `scale * v + offset` in base units. `named` is False for a plain number.

    `angles`, `turns` and `counts` are the powers of its angles (rad, deg), revolutions and cycles, none of which has
    a dimension. In `scale` a revolution is 2 pi and a cycle is 1.
    """

    factors: Powers = ()
    dimensions: Powers = ()
    scale: float = 1.0
    offset: float = 0.0
    named: bool = False
    written: str = ""
    is_angle: bool = False
    angles: float = 0.0
    turns: float = 0.0
    counts: float = 0.0

    def __mul__(self, other: Unit) -> Unit:
        if not (self.named and other.named):
            return self if self.named else other
        dimensions = tuple(sorted(_merged(self.dimensions + other.dimensions)))
        factors, scale = _merged(self.factors + other.factors), self.scale * other.scale
        angles, turns, counts = self.angles + other.angles, self.turns + other.turns, self.counts + other.counts
        if turns * counts < 0:  # in rpm * mm/cycle, one revolution is one cycle
            paired = math.copysign(min(abs(turns), abs(counts)), turns)
            scale, turns, counts = scale / math.tau**paired, turns - paired, counts + paired
        is_angle = not (self.dimensions or other.dimensions or self.counts or other.counts)
        is_angle = (is_angle and self.is_angle != other.is_angle) or (not dimensions and angles + turns == 1)
        unit = Unit(factors, dimensions, scale, 0.0, True, "", is_angle, angles, turns, counts)
        # A written unit is never reduced to a plain ratio, which would settle what is still open here.
        return replace(unit, written=str(unit)) if not dimensions and unit.of_two_sizes else unit

    def __pow__(self, power: float) -> Unit:
        if not self.named or power == 1:
            return self
        factors, dimensions = (_merged((n, p * power) for n, p in part) for part in (self.factors, self.dimensions))
        in_range = 0 < self.scale < math.inf and abs(power * math.log10(self.scale)) < 300
        unit = Unit(factors, dimensions, self.scale**power if in_range else math.nan, named=True)
        return replace(unit, angles=self.angles * power, turns=self.turns * power, counts=self.counts * power)

    def ratio_to(self, other: Unit) -> float:
        """The factor from this unit to the other. One revolution makes one cycle."""
        turns = self.turns - other.turns
        return self.scale / other.scale / (math.tau**turns if turns == other.counts - self.counts else 1)

    def fits(self, other: Unit) -> bool:
        """Whether the two have the same dimension."""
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

    @property
    def of_two_sizes(self) -> set[tuple[str, float]]:
        """Its factors such as ton and gal."""
        return {factor for factor in self.factors if factor[0] in unit_names.TWO_SIZES}

    def __str__(self) -> str:
        if self.written:
            return self.written
        above, below = (
            [name if abs(p) == 1 else f"{name}^{abs(p):g}" for name, p in self.factors if p * sign > 0]
            for sign in (1, -1)
        )
        return "/".join(["*".join(above) or ("1" if below else ""), *below])

    @property
    def kind(self) -> str:
        """What it measures, such as 'a force'; empty for a dimension that has no everyday name here."""
        kinds = _KINDS.items() if self.dimensions else ()
        return next((kind for spelling, kind in kinds if self.fits(_from_pint(spelling))), "")

    def describe(self) -> str:
        """For a message: 'a force (kN)'."""
        if not self.dimensions:
            return f"a value in {self}" if str(self) else "a ratio" if self.named else "a plain number"
        readings = unit_names.OTHER_READINGS
        notes = "; ".join(f"{name} is {readings[name]}" for name, _ in self.factors if name in readings)
        if kind := self.kind:
            return f"{kind} ({self}, where {notes})" if notes else f"{kind} ({self})"
        return f"a value in {self} (where {notes})" if notes else f"a value in {self}"


PLAIN = Unit()
RATIO = Unit(named=True)
RADIANS = Unit(named=True, is_angle=True, angles=1)


def revolutions(power: float) -> Unit:
    """The unit revolution to this power."""
    return _unit_called("revolution") ** power


def magnitude_in(quantity: Any, unit: Unit) -> Any:
    """A caller's Pint quantity as numbers in `unit`. Raises TypeError or ValueError if it does not convert safely."""
    factors = tuple(quantity.unit_items()) if hasattr(quantity, "unit_items") else ()
    # The caller's registry may hold units of its own, so it converts whatever it reads as we do.
    if not any(unit_names.is_reread(name) for name, _ in factors + unit.factors):
        return quantity.m_as(str(unit).replace("^", "**"))
    given = RATIO
    for name, power in factors:
        given *= _unit_called(name).difference ** power
    if not given.fits(unit) or _rotation_hint(given, unit):
        raise TypeError
    return quantity.magnitude * given.ratio_to(unit)


def refuse_misleading_conversion(a: Unit, b: Unit, span: Span) -> None:
    """For units of one dimension, between which Pint's factor is not what a writer means."""
    if (a.offset and b.is_difference) or (b.offset and a.is_difference):
        point, step = (a, b) if a.offset else (b, a)
        problem = f"a temperature ({point}) and a difference of temperatures ({step}) are mixed here"
        raise LocatedError(span, problem, f"give a difference in {point.difference}")
    if a.factors == b.factors and a.factors:
        return
    if hint := _rotation_hint(a, b):
        problem = "do not convert safely: a revolution counts as 2 pi radians, and a cycle as 1"
        raise LocatedError(span, f"{_shown(a)} and {_shown(b)} {problem}", hint)
    is_customary = any(unit_names.US_CUSTOMARY.fullmatch(name) for name, _ in a.factors + b.factors)
    doubtful = _merged(
        (unit_names.TWO_SIZES[name], sign * p) for u, sign in ((a, 1), (b, -1)) for name, p in u.of_two_sizes
    )
    if doubtful and not is_customary:
        name = min(name for name, _ in a.of_two_sizes | b.of_two_sizes if unit_names.TWO_SIZES[name] == doubtful[0][0])
        problem = f"'{name}' differs in size from country to country, so {a} cannot be converted to {_shown(b)}"
        raise LocatedError(span, problem, f"write {doubtful[0][0]}")


def _rotation_hint(a: Unit, b: Unit) -> str:
    """Empty if `a` converts safely to `b`. A revolution is 2 pi beside an angle and 1 beside a count, else unclear."""
    turns, angles, counts = a.turns - b.turns, a.angles - b.angles, a.counts - b.counts
    # A plain name is read in radians beside an angle, so only radians that someone wrote settle the matter.
    is_stated = turns == -counts or (turns == -angles and bool(b.factors))
    # With a length or a mass, as in torque * speed or radius * speed, the speed is an angular one.
    is_mechanical = not counts and any(name != "[time]" for name, _ in a.dimensions)
    if turns and not (is_stated or is_mechanical):
        return "to count revolutions, write 1/min for rpm and cycles for revolutions; for an angle, use rad or rad/s"
    if angles * counts < 0:
        return "state the factor: multiply cycles by 2 * pi * 1 [rad/cycle], or divide an angle by that"
    return ""


def _shown(unit: Unit) -> str:
    return str(unit) or "a plain number"


def unit_of(text: UnitText) -> Unit:
    """The unit that a text spells. Raises LocatedError for a name that is unknown or unclear."""
    unit = RATIO
    for name, power in text.factors:
        part = _named_unit(name, text)
        if part.offset and text.factors == ((name, 1),):
            return part
        unit *= part.difference**power
    return replace(unit, written=text.text) if text.factors else unit


def _named_unit(name: str, text: UnitText) -> Unit:
    # To Pint, Nm is a count of yarn.
    if moment := re.fullmatch("((?:[mckMG]|da)?N)([cm]?m)(s?)", name):
        raise LocatedError(text.span, f"'{name}' is not a unit", f"write {'*'.join(filter(None, moment.groups()))}")
    try:
        return _unit_called(name)
    except unit_names.UnknownUnit as error:
        hint = str(error) or unit_names.hint_for(name)
        raise LocatedError(text.span, f"'{name}' is not a known unit", hint) from None


@cache
def _unit_called(name: str) -> Unit:
    if raised := re.fullmatch("(.+?)(⁻?[⁰¹²³⁴-⁹]+)(.*)", name):  # as in mm² and m²K
        power = int(unicodedata.normalize("NFKC", raised[2]).replace("−", "-"))
        unit = _unit_called(raised[1]).difference ** power
        return replace(unit * _unit_called(raised[3]).difference if raised[3] else unit, factors=((name, 1),))
    prefix, base = unit_names.read_name(name)
    unit, is_turn = _from_pint(prefix + base), base in unit_names.REVOLUTIONS
    angles = unit.is_angle and not is_turn
    return replace(unit, factors=((name, 1),), angles=angles, turns=is_turn, counts=base == "count")


@cache
def _from_pint(spelling: str) -> Unit:
    with unit_names.PINT:
        registry = unit_names.registry()
        try:
            unit = registry.parse_units(spelling)
            zero, one, two = (float(registry.Quantity(v, unit).to_base_units().magnitude) for v in (0.0, 1.0, 2.0))
            is_angle = registry.get_root_units(unit)[1] == registry.radian
        except Exception as error:  # Pint raises many kinds for a name that it cannot read.
            raise unit_names.UnknownUnit from error
    if not math.isclose(two - one, one - zero, rel_tol=1e-9):
        raise unit_names.UnknownUnit
    dimensions = tuple(sorted((str(name), float(power)) for name, power in unit.dimensionality.items()))
    return Unit((), dimensions, float(f"{one - zero:.12g}") if zero else one, zero, named=True, is_angle=is_angle)
