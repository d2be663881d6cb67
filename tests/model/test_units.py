"""Units convert by their definitions, and plain numbers take a statement's unit."""

import math

import pint
import pytest

import reldsl
from reldsl.api import bound_model
from reldsl.errors import UsageError


def last(text, **values):
    model = reldsl.loads(text.replace("; ", "\n")).with_values(**values)
    return bound_model(model).declared["a"]


@pytest.mark.parametrize(
    "text, number, unit",
    [
        ("let a: MPa = 3 [kN] / (20 [mm] * 5 [cm])", 3, "MPa"),
        ("let a = 1 [m] + 20 [cm]", 1.2, "m"),
        ("let a: N/mm^1.5 = 1 [MPa*m^0.5]", math.sqrt(1000), "N/mm^1.5"),
        ("let a: mm = sqrt(4 [m^2]) + (8 [m^3])^(1/3)", 4000, "mm"),
        ("let a: mm = 2 [inch] + 1 [in]", 76.2, "mm"),
        ("let a: MPa = 1 [ksi]", 4448.2216152605 / 25.4**2, "MPa"),
        ("let a: MPa = 5 [N/mm²]", 5, "MPa"),
        ("let a: N*mm = 2 [kN·m]", 2e6, "N*mm"),
        ("let a = max(0, -3 [kN]) + 0", 0, "kN"),
        ("const m = 3; let a: mm = m * 1 [m]", 3000, "mm"),
        ("let a = exp(2 [m] / 1000 [mm])", math.exp(2), ""),
        ("let a = 2 [mm] / 1 [m] + 0.5", 0.502, ""),
        ("const b: m = 5; const a: mm = b + 5", 5005, "mm"),
        ("const b: m = 5; const a: mm = if b > 6000 then 1 else 2", 2, "mm"),
        ("const b: m = 5; const a: mm = 2 * b", 10000, "mm"),
        ("const b: m = 4; const a: MPa = 30 * (b / 1000 [mm])^0.5", 60, "MPa"),
        ("const b: m = 4; const a: MPa = 1 [GPa] + 30 * b / 2 [m]", 1060, "MPa"),
        ("const b: deg = 30; const a: kN = sum([10 * sin(b), 2])", 7, "kN"),
        ("const b = 10 * tan(atan(2)); const a: kN = b + 1", 21, "kN"),
        ("const a: mm^2 = pi * 2^2", 4 * math.pi, "mm^2"),
        # Percent and other scaled numbers.
        ("const b: % = 5; let a = 1 + b", 1.05, ""),
        ("const b: % = 5; const a: % = b + 3", 8, "%"),
        ("const b: percent = 5; const a: MPa = 200 * (1 + b)", 210, "MPa"),
        ("const a: % = (1 [m] / 10 [m])^2", 1, "%"),
        ("const a: % = 1 - 1 [m] / 10 [m]", 90, "%"),
        ("const a: % = 100 [%] * 1 [m] / 4 [m]", 25, "%"),
        ("const b = 0.05; let a: % = b", 5, "%"),
        ("const b: mm/m = 2; let a: MPa = b * 200 [GPa]", 400, "MPa"),
        # Angles.
        ("const b: deg = 30; let a = sin(b)", 0.5, ""),
        ("const b: deg = 30; let a = tan(pi / 4 + b / 2)^2", 3, ""),
        ("const b: deg = 30; const a: deg = 90 - b", 60, "deg"),
        ("const b: deg = 30; let a: deg = pi / 2 - b", 60, "deg"),
        ("const a: deg = 2 * atan(1) + 5", 95, "deg"),
        ("const b: deg = 90; let a: m = b * 2 [m]", math.pi, "m"),
        ("const b = 30; let a = sin(b * pi / 180) + atan(1) * 180 / pi", 45.5, ""),
        ("const b: Hz = 1; let a: rad/s = 2 * pi * b", 2 * math.pi, "rad/s"),
        # A cycle is a count, and a revolution is 2 pi beside an angle.
        ("let a: cycles = 2 [Hz] * 10 [day]", 1728000, "cycles"),
        ("const a: cycles = 2 [Hz] * 10 [day]", 1728000, "cycles"),
        ("const b: cycles = 2e6; let a = log10(b / 2)", 6, ""),
        ("const b: cycles = 2e6; let a = if b > 3e6 then 1 else 0", 0, ""),
        ("let a: cycle = 2 [megacycles] + 3 [kcycles]", 2003000, "cycle"),
        ("let a: Hz = 120 [cycles/min] + 1 [cps]", 3, "Hz"),
        ("let a: mm = 1e-6 [mm/cycle] * 5 [Hz] * 1 [hour]", 0.018, "mm"),
        ("let a: mm = 1e-6 [mm/cycle] * 50 [rpm] * 1 [hour]", 0.003, "mm"),
        ("let a = 50 [rpm] * 1 [hour] / 6000 [cycles]", 0.5, ""),
        ("let a: hour = 6000 [cycles] / 50 [rpm]", 2, "hour"),
        ("let a: hour = 6000 [revolution] / 50 [rpm]", 2, "hour"),
        ("let a: revolutions = 50 [rpm] * 1 [hour]", 3000, "revolutions"),
        ("let a: turn = pi * 1 [rad/s] * 1 [min]", 30, "turn"),
        ("let a: cycles = 50 [rpm] * 1 [hour]", 3000, "cycles"),
        ("let a = 50 [rpm] * 1 [hour] - 1000 [cycles]", 2000, "revolution"),
        ("let a: rpm = 2 [cycle/s]", 120, "rpm"),
        ("let a: m/s = pi * 1 [m] * 60 [1/min]", math.pi, "m/s"),
        ("let a: deg = 0.25 [turn]", 90, "deg"),
        ("let a = sin(15 [rpm] * 1 [s]) + sin(0.25 [revolution])", 2, ""),
        ("let a: rad/s = 60 [rpm]", 2 * math.pi, "rad/s"),
        ("let a: kW = 1 [kN*m] * 60 [rpm]", 2 * math.pi, "kW"),
        ("let a: rad/s = 3 [cycle/s] * 2 * pi * 1 [rad/cycle]", 6 * math.pi, "rad/s"),
        # Names that Pint reads otherwise.
        ("let a: mm = 10 [mil] + 10 [mils]", 0.508, "mm"),
        ("let a: kg = 1 [mt] + 1 [mton] + 1 [t]", 3000, "kg"),
        ("let a: rad = 2 [rads] + 5 [mrads]", 2.005, "rad"),
        ("let a: liter = 1 [bbl]", 42 * 231 * 0.254**3, "liter"),
        ("let a: Pa = 1 [mb]", 100, "Pa"),
        ("let a = 1 + 5 [pct]", 1.05, ""),
        ("let a: W = 1 [PS]", 75 * 9.80665, "W"),
        ("let a: mm = 0.1 [mm/a] * 50 [year]", 5, "mm"),
        ("let a: lb = 2 [ton] + 1 [tons]", 6000, "lb"),
        ("let a: ton/m = 2 [ton] / 50 [cm]", 4, "ton/m"),
        ("let a: kg = 1 [short_ton]", 907.18474, "kg"),
        ("let a: N = 1 [daN] + 1 [hPa] * 1 [dm^2] + 1 [kilopond]", 20.80665, "N"),
        # Temperatures.
        ("let a: degF = -40 [degC]", -40, "degF"),
        ("let a: K = 20 [°C]", 293.15, "K"),
        ("let a = 20 [degC] + 5 [K]", 25, "degC"),
        ("let a = 20 [degC] - 9 [delta_degF]", 15, "degC"),
        ("let a: K = 20 [degC] - 41 [degF]", 15, "K"),
        ("let a: degC = 20 [degC] - 5 [degC]", 15, "delta_degC"),
        ("const b: degC = 20; const a: degC = b - 5", 15, "degC"),
        ("let a = 1e-5 [1/degC] * (30 [degC] - 10 [degC])", 2e-4, ""),
    ],
)
def test_value_and_unit(text, number, unit):
    found = last(text)
    assert (found.node.value[0], str(found.unit)) == (pytest.approx(number, rel=1e-9), unit)


@pytest.mark.parametrize(
    "text, mean, std, unit",
    [
        ("random a: MPa ~ Gumbel(mean=0.3 [GPa], cov=10 [%])", 300, 30, "MPa"),
        ("random a ~ Normal(5 [m], 100 [mm])", 5, 0.1, "m"),
        ("random a ~ Normal(0, 100 [mm])", 0, 100, "mm"),
        ("random a: mm ~ Uniform(0, 10) truncated [0, 0.6 [cm]]", 3, math.sqrt(3), "mm"),
        ("random a: hour ~ Exponential(rate=2 [1/day])", 12, 12, "hour"),
        ("random a: hour ~ Exponential(rate=2)", 0.5, 0.5, "hour"),
        ("random a: degC ~ Normal(20 [degC], 5 [degC])", 20, 5, "degC"),
        ("random a: K ~ Normal(20 [degC], 9 [degF])", 293.15, 5, "K"),
        ("random a: % ~ Normal(5, 1 [%])", 5, 1, "%"),
        ("random a: rad ~ Normal(180 [deg], 18 [deg])", math.pi, math.pi / 10, "rad"),
        ("random a: MPa ~ LogNormal(mu_log=log(0.3 [GPa] / 1 [MPa]) - 0.5, sigma_log=1)", 300, 393.24975, "MPa"),
    ],
)
def test_parameters(text, mean, std, unit):
    found = last(text)
    assert [node.value[0] for node in found.distribution.moments()] == pytest.approx([mean, std], rel=1e-6)
    assert str(found.unit) == unit


@pytest.mark.parametrize("unit, other, wanted", [("GPa", "MPa", 7000), ("mm/m", "%", 0.7), ("degC", "K", 280.15)])
def test_an_override_is_in_the_declared_unit(unit, other, wanted):
    assert last(f"const b: {unit} = 1; let a: {other} = b", b=7).node.value[0] == pytest.approx(wanted)


def test_a_margin_and_a_design_point_keep_their_units():
    model = reldsl.loads("random F: kN ~ Normal(10, 2)\nlimit g fails when F / 100 [mm^2] > 0.16 [GPa]")
    result = model.analyze(method="form", check=False)
    assert (result.beta.item(), result.design_point.item()) == pytest.approx((3, 16))


@pytest.mark.parametrize(
    "text, message",
    [
        ("let a: 1/min = 60 [rpm]", "do not convert safely"),
        ("let a: cps = 1 [krpm]", "do not convert safely"),
        ("let a: s = 1 / 60 [rpm]", "do not convert safely"),
        ("let a: revolution = 2 [Hz] * 1 [day]", "do not convert safely"),
        ("const b = 1e6; let a = 60 [rpm] * 1 [day] > b", "do not convert safely"),
        ("const b = 1e6; let a = b < 5 [turns]", "do not convert safely"),
        ("let a: rad/s = 1 [cycle/s]", "rad/cycle"),
        ("let a: cycles = 1 [rad/s] * 1 [hour]", "rad/cycle"),
        ("let a: m/s = pi * 1 [m] * 60 [rpm]", "counts it twice"),
        ("let a: kW = 2 * pi * 60 [rpm] * 1 [kN*m]", "counts it twice"),
        ("let a = log10(60 [rpm] * 1 [day])", "1 or as 2 pi"),
        ("let a = (1e6 [revolution])^0.3", "1 or as 2 pi"),
        ("let a: kg = 1 [ton]", "short_ton"),
        ("let a = 1 [t] > 1 [tons]", "short_ton"),
        ("let a: kN = 1 [ton] * 9.81 [m/s^2]", "short_ton"),
        ("const b = 1; let a = 1 [ton] / 1 [kg] > b", "short_ton"),
        ("let a: liter = 1 [gal]", "UK_gallon"),
        ("let a: m/s^2 = 200 [gal]", "the acceleration is Gal"),
        ("let a: m/s^2 = 0.3 [g]", "gravity is g0"),
        ("let a: m/s^2 = 0.3 [G]", "gravity is g0"),
        ("let a: kip = 3 [k]", "the force is kip"),
        ("const a: kp = 1", "kgf"),
        ("const a: daNm = 1", r"daN\*m"),
        ("const a: Nms = 1", r"N\*m\*s"),
        ("const a: mPas = 1", r"mPa\*s"),
        *((f"const a: {name} = 1", "write") for name in ("pt", "gr", "dwt", "pa", "pli", "MBtu", "MT", "grade")),
        *((f"const a: {name} = 1", "write the unit out") for name in ("ppt", "pu", "rm", "rft", "ue", "mlb", "ma")),
    ],
)
def test_a_name_with_two_readings_is_refused(text, message):
    with pytest.raises(reldsl.ModelError, match=message):
        last(text)


def test_every_other_name_in_pints_registry_has_pints_size():
    registry, changed = pint.UnitRegistry(), set()
    for name in [name for name in registry if name.isascii() and name.isidentifier()]:
        try:
            unit = last(f"const a: {name} = 1").unit
        except reldsl.ModelError:
            continue
        if unit.scale + unit.offset != pytest.approx(registry.Quantity(1.0, name).to_base_units().m, rel=1e-9, abs=0):
            changed.add(name)
    assert changed == {"cycle", "mil", "rads", "barrel", "bbl"}


def test_a_fatigue_check_in_cycles():
    text = "random life: cycles ~ Normal(2e6, 2e5)\nlet n: cycles = 2 [Hz] * 10 [day]\nlimit g fails when n > life"
    assert reldsl.loads(text).analyze().beta.item() == pytest.approx((2e6 - 1.728e6) / 2e5)


def test_a_callers_quantity_is_read_as_the_model_would_read_it():
    quantity = pint.UnitRegistry().Quantity
    for given, unit, wanted in [
        ("2e6 cycles", "cycles", 2e6),
        ("2e6 Hz*s", "cycles", 2e6),
        ("60 rpm", "rad/s", 2 * math.pi),
        ("60 rpm", "cycle/s", 1),
        ("0.254 mm", "mil", 10),
        ("10 mil", "mm", 0.254),
        ("5 mt", "mt", 5),
        ("5000 kg", "mt", 5),
        ("1 short_ton", "kg", 907.18474),
    ]:
        assert last(f"const a: {unit} = 1", a=quantity(given)).node.value[0] == pytest.approx(wanted)
    for given, unit in [("60 rpm", ": Hz"), ("5 cycles", ""), ("1 kg", ": mil")]:
        with pytest.raises(UsageError):
            last(f"const a{unit} = 1", a=quantity(given))
