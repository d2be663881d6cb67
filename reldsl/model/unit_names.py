"""What the name of a unit means: Pint's reading, except where an engineer would read it otherwise."""

from __future__ import annotations

import re
import threading
from functools import cache, lru_cache
from typing import Any, NamedTuple

from reldsl.errors import did_you_mean

PINT = threading.RLock()
COMMON_UNITS = (
    *("N", "kN", "MN", "Pa", "kPa", "MPa", "GPa", "mm", "cm", "m", "km", "kg", "t", "s", "min", "hour", "year"),
    *("deg", "rad", "K", "degC", "Hz", "J", "W", "percent", "inch", "ft", "psi", "ksi", "lbf", "kip"),
)
REVOLUTIONS = ("turn", "revolutions_per_minute", "revolutions_per_second")

_SIGNS = {"°": "degree", "‰": "permille"}
# From Pint's reading, as prefix and unit, to the engineer's.
_MEANINGS = {
    ("", "mil"): ("", "thou"),
    ("", "rads"): ("", "radian"),
    ("milli", "rads"): ("milli", "radian"),
    ("micro", "rads"): ("micro", "radian"),
    ("", "barrel"): ("", "oil_barrel"),
    ("kilo", "barrel"): ("kilo", "oil_barrel"),
    ("milli", "metric_ton"): ("", "metric_ton"),  # mt
    ("milli", "ton"): ("", "metric_ton"),  # mton
    ("milli", "barn"): ("milli", "bar"),  # mb
    ("pico", "carat"): ("", "percent"),  # pct
    ("peta", "siemens"): ("", "metric_horsepower"),  # PS
}
# Names that Pint lacks, or reads in a way that nobody means, and what to write for each.
_WRITE_INSTEAD = {
    **{"psf": "lbf/ft^2", "ksf": "kip/ft^2", "pcf": "lbf/ft^3", "plf": "lbf/ft", "klf": "kip/ft"},
    **{"pli": "lbf/inch", "kli": "kip/inch", "cft": "ft^3", "cfm": "ft^3/min", "qm": "m^2", "pa": "Pa"},
    **{"Pas": "Pa*s", "mPas": "mPa*s", "kPas": "kPa*s", "MPas": "MPa*s", "rev": "revolution", "RPM": "rpm"},
    **{"kp": "kgf for the kilopond, or kip", "Mp": "tf", "Tm": "tf*m", "MT": "t, or Mt for a million tonnes"},
    **{"gr": "g for the gram, or grain", "dwt": "t, or pennyweight", "mcm": "um, or hm^3 for a million m^3"},
    **{"grade": "% for a slope, or gon for an angle", "pcs": "count", "pt": "point, US_pint or UK_pint"},
    **dict.fromkeys(("MBtu", "MBTU", "Mbbl", "Mgal", "Mlb"), "k for a thousand, or mega in full for a million"),
}
# Their other readings have another dimension, so a slip is caught, and the error then says what the name is here.
OTHER_READINGS = {
    "g": "the gram; gravity is g0",
    "G": "the gauss; gravity is g0",
    "gal": "the US gallon; the acceleration is Gal",
    "a": "the year",
    "k": "Boltzmann's constant; the force is kip",
    "C": "the coulomb; the temperature is degC",
    "F": "the farad; the temperature is degF",
    "T": "the tesla; the tonne is t",
    "kn": "the knot; the force is kN",
    "kt": "the knot; the mass is kilotonne",
    "cp": "the cup; the viscosity is cP",
    "sft": "the survey foot; the area is ft^2",
    "lm": "the lumen",
    "mil": "a thousandth of an inch",
}
# Pint takes the US size of these. Beside a metric unit nothing shows that it is meant.
TWO_SIZES = {
    **dict.fromkeys(("ton", "tons"), "t for 1000 kg, short_ton or long_ton"),
    **dict.fromkeys(("kton", "ktons", "kiloton", "kilotons"), "kilotonne or kiloshort_ton"),
    **dict.fromkeys(("Mton", "Mtons", "megaton", "megatons"), "Mt or megashort_ton"),
    **dict.fromkeys(("ton_force", "force_ton"), "tf for 1000 kgf, short_ton_force or long_ton_force"),
    **dict.fromkeys(("cwt", "hundredweight"), "US_cwt or UK_cwt"),
    **dict.fromkeys(("gal", "gallon", "gallons"), "US_liquid_gallon or UK_gallon"),
    **dict.fromkeys(("pint", "pints"), "US_pint or UK_pint"),
    **dict.fromkeys(("qt", "quart", "quarts"), "US_liquid_quart or UK_quart"),
    "floz": "US_fluid_ounce or UK_fluid_ounce",
}
US_CUSTOMARY = re.compile(r"(lbf?|pound(_force)?|kip|oz|[pk]si|in|inch|inche|ft|foot|feet|yd|yard|short_ton|US_\w+)s?")

# Pint puts any prefix before any unit, and so finds a unit in many an abbreviation: pu, ppt, rm, ue.
_USUAL_PREFIXES = ("kilo", "mega", "giga", "micro")
_METRIC_PREFIXES = ("femto", "pico", "nano", "milli", "centi", "deci", "deca", "hecto", "tera", "peta", "exa")
_METRIC = re.compile(
    "meter(_H.*)?|gram|second|newton|pascal|joule|watt(_hour)?|hertz|kelvin|liter|bar|radian|degree|strain|mole|molar"
    "|ampere(_hour)?|volt(_ampere)?|ohm|farad|coulomb|henry|tesla|siemens|weber|electron_volt|force_gram|calorie|torr"
    "|poise|stokes|galileo|gray|sievert|becquerel|curie|rem|darcy|tex|byte|bit|lux|lumen|candela|standard_gravity"
)


class UnknownUnit(ValueError):
    """Its text is a hint, or empty."""


class Reading(NamedTuple):
    """Pint's full names for a prefix, which may be empty, and a unit."""

    prefix: str
    unit: str


@cache
def registry() -> Any:
    """Pint's unit registry, which is slow to build and so is built on first use."""
    import pint

    return pint.UnitRegistry()


@cache
def read_name(name: str) -> Reading:
    """The engineer's reading of a name. Raises UnknownUnit where there is none, or several."""
    if name in _WRITE_INSTEAD:
        raise UnknownUnit(f"write {_WRITE_INSTEAD[name]}")
    if name == "dimensionless":
        return Reading("", name)
    # To Pint a cycle is an angle of 2 pi.
    spelling = re.sub("cycles?$", "count", _SIGNS.get(name, name))
    with PINT:
        # Pint lists a whole name first, and then the ways to split it.
        readings = [Reading(prefix, unit) for prefix, unit, _ in registry().parse_unit_name(spelling)]
    if not readings:
        raise UnknownUnit
    prefix, unit = reading = Reading(*_MEANINGS.get(readings[0], readings[0]))
    is_usual = prefix in _USUAL_PREFIXES and unit != "elementary_charge"
    is_metric = prefix in _METRIC_PREFIXES and _METRIC.fullmatch(unit)
    if not (name.startswith(prefix) or is_usual or is_metric):
        raise UnknownUnit(f"write the unit out; if you do mean {prefix} times {unit}, write {prefix}{unit}")
    return reading


def is_reread(name: str) -> bool:
    """Whether Pint alone would convert it otherwise than a model does."""
    with PINT:
        readings = [(prefix, unit) for prefix, unit, _ in registry().parse_unit_name(name)]
    return bool(readings) and (readings[0] in _MEANINGS or readings[0][1] in REVOLUTIONS)


@lru_cache(maxsize=256)
def hint_for(name: str) -> str:
    """For a name that is no unit."""
    if power := re.fullmatch("([a-zA-Z]+)([2-6])", name):
        return f"write {power[1]}^{power[2]}"
    alike = (other for other in _pint_names() if len(name) > 3 and other[:3].lower() in name.lower())
    near = did_you_mean(name, COMMON_UNITS) or did_you_mean(name, alike)
    return near or "unit names are Pint's, such as kN, MPa or N/mm^2"


@cache
def _pint_names() -> list[str]:
    return [name for name in registry() if len(name) > 2]
