"""Checks a distribution as written, in any of its spellings, and gives its distribution."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from reldsl.distributions.characteristic import Dispersion, mean_from_fractile, parameters_for
from reldsl.distributions.distribution import Distribution
from reldsl.distributions.families import FAMILIES, family_named
from reldsl.distributions.family import Condition, Family, Parameters
from reldsl.distributions.scipy_family import Scipy
from reldsl.errors import LocatedError, Span, did_you_mean
from reldsl.graph import Node, apply, constant, located
from reldsl.language import syntax as s
from reldsl.language.decimal_commas import refuse_surplus_from_comma
from reldsl.model.formulas import Formulas, Scope
from reldsl.model.units import PLAIN, Unit
from reldsl.model.values import HasDimension, Value

DISTRIBUTION_NAMES = (*FAMILIES, "Maximum", "Minimum", "Scipy")
ALTERNATIVES = (("std", "cov"), ("mean", "value"), ("mean", "fractile"))
"""Pairs of parameters of which only one may be given."""
_OTHER_NAMES = {"gaussian": "Normal", "gauss": "Normal", "n": "Normal", "gumbelmax": "Gumbel", "t": "StudentT"}
_OTHER_PARAMETERS = {
    "sigma": "std",
    "sd": "std",
    "stdev": "std",
    "mu": "mean",
    "cv": "cov",
    "min": "lower",
    "max": "upper",
}
_MOMENT_DIMENSIONS = {"mean": 1, "std": 1, "value": 1}
_DIFFERENCES = ("std", "scale", "rate")
_MOST_LOG = 140.0
"""A median of 1e60. The constant of a fatigue curve in Pa^5 reaches 1e46, and Paris' constant 1e-40."""
_MOST_SCATTER = 10.0
"""Nineteen values in twenty would spread over 17 powers of ten."""
_MOST_IN_BASE_UNITS = 1e14
"""No structure meets so much of a `_STRUCTURAL` quantity in base units: diamond's modulus is 1e12 Pa."""
_STRUCTURAL = ("a length", "a force", "a stress", "a force per length", "a temperature")
_OVERFLOW_REACH = 5
"""Values this many standard deviations out must be finite, since a few million samples reach so far."""

Slip = tuple[Condition, str]
"""What a sound distribution satisfies, and the hint where it does not."""


def spellings(family: Family) -> list[tuple[str, ...]]:
    """The sets of required parameters by which a family can be written; the moments come first."""
    return list(dict.fromkeys(names for names in (family.by_moments, family.own) if names)) or [()]


def parameter_names(family: Family) -> list[str]:
    """Every name that may be given to a family, in any of its spellings."""
    names = [name for spelling in spellings(family) for name in spelling]
    names += (["cov"] if "std" in names else []) + (["fractile", "value"] if "mean" in names else [])
    return list(dict.fromkeys([*names, *family.defaults]))


def _forms(family: Family) -> str:
    opening = family.name.removesuffix(")") + ", " if isinstance(family, Scipy) else f"{family.name}("
    return " or ".join(opening + ", ".join(f"{name}=..." for name in names) + ")" for names in spellings(family))


@dataclass(frozen=True)
class WrittenDistribution:
    """A checked distribution, its variable's unit, and the characteristic value if one was stated."""

    distribution: Distribution
    unit: Unit
    characteristic: Node | None


class DistributionReader:
    """For one `random` statement. With no declared unit, the variable takes that of its parameters."""

    def __init__(self, formulas: Formulas, scope: Scope, size: int | None) -> None:
        self._formulas, self._context, self._scope, self._size = formulas, formulas.context, scope, size
        self._unit = scope.declared
        self._guards: list[Node] = []
        self._without_unit: list[Node] = []
        """Parameters that need no unit only because they are zero or infinite."""
        self._characteristic: Node | None = None

    def read(self, statement: s.Random) -> WrittenDistribution:
        """The statement's distribution. Raises LocatedError if its parameters will not do."""
        call = statement.distribution
        extremes: list[tuple[int, Node]] = []
        while call.function.name.lower() in ("maximum", "minimum"):
            side, (call, count) = 1 if call.function.name.lower() == "maximum" else -1, _extreme_arguments(call)
            n = self._parameter("n", count, 0)
            self._require(Condition("n", n, "n must be above zero"), count.span, n)
            extremes.insert(0, (side, n))
        family, written = _family_and_arguments(call)
        distribution = Distribution(family, self._own_parameters(family, written, call), tuple(extremes))
        if statement.truncation is not None:
            distribution = self._truncated(distribution, statement.truncation)
        for node in self._without_unit if self._unit not in (None, PLAIN) else ():
            self._context.assume(node, lambda x: (x == 0) | np.isinf(x))
        # Parameters that turn invalid during a run must give an undefined value, never a wrong one.
        last = [*distribution.parameters][-1]
        guarded = distribution.parameters[last]
        for guard in self._guards:
            guarded = apply("guard", guarded, guard, span=statement.distribution.span)
        distribution = replace(distribution, parameters={**distribution.parameters, last: guarded})
        return WrittenDistribution(distribution, self._unit or PLAIN, self._characteristic)

    def _parameter(self, name: str, expression: s.Expr, dimension: int, finite: bool = True) -> Node:
        span = expression.span
        if not dimension:
            value = self._plain(name, expression)
        else:
            value = self._formulas.number(expression, self._scope if dimension == 1 else Scope(self._scope.module))
            if name in _DIFFERENCES:
                value = replace(value, unit=value.unit.difference)
            if self._scope.declared is None and value.fits_any_unit:
                self._without_unit.append(value.node)
            elif self._unit is None:
                self._unit = value.tidied().unit ** dimension
            unit = self._unit or PLAIN
            if (
                self._scope.declared is None
                and (unit.dimensions or unit.is_scaled_number)
                and not (value.unit.named or value.fits_any_unit)
            ):
                problem = f"{name} is a plain number, but the variable is {unit.describe()}"
                raise LocatedError(span, problem, f"declare the unit after the variable's name, or write [{unit}]")
            if value.unit.is_scaled_number and not (unit.is_scaled_number or unit.is_angle or value.has_number):
                hint = "for a share of the mean, write cov" if name == "std" and not value.unit.is_angle else ""
                problem = f"{name} is in {value.unit}, but the variable is {unit.describe()}"
                raise LocatedError(span, problem, hint or "declare the unit after the variable's name")
            value = value.declared_in((unit.difference if name in _DIFFERENCES else unit) ** dimension, span, name)
        if value.size is not None:
            if self._size not in (None, value.size):
                raise LocatedError(span, f"{name} has {value.size} elements, but the variable has {self._size}")
            self._size = value.size
        if finite:
            self._context.verify_fixed(value.node, lambda x: ~np.isinf(x), LocatedError(span, f"{name} must be finite"))
        return value.node

    def _plain(self, name: str, expression: s.Expr) -> Value:
        try:
            return self._formulas.number(expression, Scope(self._scope.module)).plain(expression.span, name)
        except HasDimension as error:
            if name == "mu_log" and self._unit is not None:
                error.hint = (
                    f"mu_log is the mean logarithm of the value in {self._unit}: write log(x / 1 [{self._unit}])"
                )
            raise

    def _require(self, condition: Condition, span: Span, shown: Node | None = None) -> None:
        self._context.require(condition, span, shown)
        if not condition.term.is_constant:
            self._guards.append(condition.term)

    def _own_parameters(self, family: Family, written: dict[str, s.Expr], call: s.CallExpr) -> Parameters:
        by_moments = _check_spelling(family, written, call)
        dimensions = {**_MOMENT_DIMENSIONS, **family.dimensional}
        # A parameter that carries a unit goes first, so that the variable can take that unit.
        order = sorted(written, key=lambda name: name in _DIFFERENCES)
        given = {name: self._parameter(name, written[name], dimensions.get(name, 0)) for name in order}
        p = {name: constant(value) for name, value in family.defaults.items()}
        p |= {name: node for name, node in given.items() if not by_moments or name in (*p, "lower", "upper")}

        def require(conditions: list[Condition]) -> None:
            for condition in conditions:
                stand_ins = {"mean": "value", "std": "cov"}
                at = written.get(condition.parameter) or written.get(stand_ins.get(condition.parameter, "")) or call
                self._require(condition, at.span, given.get(condition.parameter))

        if not by_moments:
            require(family.conditions(p))
            for condition, hint in _slips(family, p, self._unit or PLAIN):
                self._context.require(condition, written[condition.parameter].span, given[condition.parameter], hint)
            return p
        spread = next((name for name in ("std", "cov") if name in given), None)
        scatter = None if spread is None else Dispersion(given[spread], spread == "cov")
        require([] if spread is None else [Condition(spread, given[spread], f"{spread} must be above zero")])
        if "fractile" in given:
            q, self._characteristic = given["fractile"], given["value"]
            require([Condition("fractile", q * (1 - q), "fractile must lie between 0 and 1")])
            mean = mean_from_fractile(family, q, given["value"], scatter, p)
            problem = f"no {family.name} with this scatter has this value at that fractile"
            self._context.require(Condition("value", apply("abs", mean) + 1, problem), written["value"].span)
        else:
            mean = given["mean"]
        std = mean if scatter is None else scatter.std(mean)
        if spread == "cov":
            self._check_cov(mean, written["cov"].span)
        require(family.moment_conditions(mean, std, p))
        return {name: located(node, call.span) for name, node in parameters_for(family, mean, scatter, p).items()}

    def _check_cov(self, mean: Node, span: Span) -> None:
        if self._unit is not None and self._unit.offset:
            raise LocatedError(span, f"cov has no meaning on the {self._unit} scale", "give std")
        condition = Condition("cov", apply("abs", mean), "cov gives no scatter where the mean is zero")
        self._context.require(condition, span, hint="give std instead of cov")

    def _truncated(self, distribution: Distribution, bounds: s.WrittenBounds) -> Distribution:
        lower, upper = (self._parameter("a bound", end, 1, finite=False) for end in (bounds.lower, bounds.upper))
        self._require(Condition("", upper - lower, "the lower bound must be below the upper one"), bounds.span)
        distribution = replace(distribution, truncation=(lower, upper))
        for condition in distribution.truncation_conditions():
            self._context.require(condition, bounds.span)
        return distribution


def check_form(call: s.CallExpr) -> None:
    """All that can be checked without the parameters' values."""
    while call.function.name.lower() in ("maximum", "minimum"):
        call, _ = _extreme_arguments(call)
    _check_spelling(*_family_and_arguments(call), call)


def _extreme_arguments(call: s.CallExpr) -> tuple[s.CallExpr, s.Expr]:
    refuse_surplus_from_comma(call, 2)
    counts = [*call.arguments[1:], *(keyword.value for keyword in call.keywords)]
    named_well = all(keyword.name.name == "n" for keyword in call.keywords)
    if not (call.arguments and isinstance(call.arguments[0], s.CallExpr) and len(counts) == 1 and named_well):
        hint = f"write {call.function.name}(Gumbel(mean=1, cov=0.2), n=50)"
        raise LocatedError(call.span, f"{call.function.name} takes a distribution and a count n", hint)
    return call.arguments[0], counts[0]


def _family_and_arguments(call: s.CallExpr) -> tuple[Family, dict[str, s.Expr]]:
    name, bare = call.function.name, call.arguments
    if name.lower() == "scipy":
        family: Family | None = _scipy_family(call)
        bare = bare[1:]
    else:
        family = family_named(name)
    if family is None:
        hint = did_you_mean(_OTHER_NAMES.get(name.lower(), name), DISTRIBUTION_NAMES)
        problem = f"'{name}' is not a known distribution"
        raise LocatedError(call.function.span, problem, hint or f"choose from {', '.join(DISTRIBUTION_NAMES)}")
    if bare and not family.positional:
        problem = f"{family.name} needs named parameters, because tools differ on what bare numbers mean"
        raise LocatedError(bare[0].span.to(bare[-1].span), problem, f"write {_forms(family)}")
    if bare:
        refuse_surplus_from_comma(call, len(family.own))
    if len(bare) > len(family.own):
        problem = f"{family.name} takes {len(family.own)} parameters, but has {len(bare)}"
        raise LocatedError(call.span, problem, f"write {_forms(family)}")
    written = dict(zip(family.own, bare, strict=False))
    for keyword in call.keywords:
        given, known = keyword.name.name, parameter_names(family)
        if given in written:
            raise LocatedError(keyword.name.span, f"{given} is given twice")
        if given not in known:
            usual = _OTHER_PARAMETERS.get(given, given)
            # To one tool a lognormal's mu is its mean, and to another that of its logarithm.
            is_open = family.log_mean and given in _OTHER_PARAMETERS
            hint = "" if is_open else did_you_mean(usual if usual in known else given, known)
            problem = f"{family.name} has no parameter '{given}'"
            raise LocatedError(keyword.name.span, problem, hint or f"write {_forms(family)}")
        written[given] = keyword.value
    return family, written


def _scipy_family(call: s.CallExpr) -> Family:
    from scipy import stats

    if not call.arguments or not isinstance(name := call.arguments[0], s.Text):
        raise LocatedError(call.span, "Scipy takes a distribution's name first", 'write Scipy("genpareto", c=0.1)')
    known = {key: found for key, found in vars(stats).items() if isinstance(found, stats.rv_continuous)}
    if (found := next((key for key in known if key.lower() == name.value.lower()), None)) is None:
        problem = f"scipy.stats has no continuous distribution '{name.value}'"
        raise LocatedError(name.span, problem, did_you_mean(name.value, known))
    return Scipy(found, tuple((known[found].shapes or "").replace(",", " ").split()))


def _check_spelling(family: Family, written: dict[str, s.Expr], call: s.CallExpr) -> bool:
    """Whether the parameters are moments rather than the family's own."""
    for first, second in ALTERNATIVES:
        if first in written and second in written:
            raise LocatedError(written[second].span, f"both {first} and {second} are given", "keep one of them")
    if ("fractile" in written) != ("value" in written):
        raise LocatedError(call.span, "fractile and value go together", "write fractile=0.05, value=...")
    given = {{"cov": "std", "value": "mean"}.get(name, name) for name in written} - {"fractile", *family.defaults}
    for names in spellings(family):
        if given == set(names):
            return names == family.by_moments != ()
    fitting = next((names for names in spellings(family) if given < set(names)), None)
    missing = " and ".join("std (or cov)" if name == "std" else name for name in fitting or () if name not in given)
    problem = (
        f"{family.name} also needs {missing}" if fitting else f"these parameters of {family.name} do not go together"
    )
    raise LocatedError(call.span, problem, f"write {_forms(family)}")


def _slips(family: Family, p: Parameters, unit: Unit) -> list[Slip]:
    """Tests for own parameters `p` that are valid, but so absurd in `unit` that something else must be meant."""
    if family.log_mean:
        return _of_logarithm(p[family.log_mean], p[family.log_std], unit)
    if family.log_std:
        return [_scatter_slip(family.log_std, _MOST_SCATTER - p[family.log_std])]
    if name := family.tail_shape:
        low, high = (apply("abs", family.from_normal(constant(z), p)) for z in (-_OVERFLOW_REACH, _OVERFLOW_REACH))
        if low.is_fixed:
            problem = f"{name} must give values that do not overflow"
            hint = f"{name} is a plain number that sets the weight of the tail; check that it is not the scale"
            return [(Condition(name, 1 / (low + high + 1), problem), hint)]
    return []


def _of_logarithm(mean: Node, scatter: Node, unit: Unit) -> list[Slip]:
    most, room = _MOST_LOG, _MOST_SCATTER - scatter
    if unit.kind in _STRUCTURAL:
        most = math.log(_MOST_IN_BASE_UNITS / unit.scale)
        room = apply("minimum", room, most - mean - 3 * scatter)
    of_value = f"the value in {unit}" if str(unit) else "the value"
    problem = f"mu_log is the mean logarithm of {of_value}, and must lie between {-_MOST_LOG:g} and {most:.3g}"
    hint = "for the mean of the variable itself, write LogNormal(mean=..., std=...); for a median m, mu_log=log(m)"
    return [
        (Condition("mu_log", apply("minimum", most - mean, mean + _MOST_LOG), problem), hint),
        _scatter_slip("sigma_log", room),
    ]


def _scatter_slip(name: str, room: Node) -> Slip:
    problem = f"{name} is the standard deviation of the logarithm, and must be small enough for plausible values"
    hint = f"{name} is close to the cov, 0.1 for 10 %; otherwise write LogNormal(mean=..., std=...)"
    return Condition(name, room, problem), hint
