"""Method fft on compiled models, whose structure it uses."""

import math

import pytest
from scipy import special, stats

import reldsl

Phi = special.ndtr
pytestmark = pytest.mark.filterwarnings("ignore::reldsl.RelWarning")


def analyze(*lines, **options):
    return reldsl.loads("\n".join(lines)).analyze("g", method="fft", **options).sel(target="g")


NORMAL = "random x[{}] ~ Normal(0, 1)".format
KNOWN = {
    "far tail": (
        ["random R ~ Normal(100, 3)", "random S ~ Normal(50, 4)", "limit g = R - S"],
        Phi(-10),
    ),
    "Student tails": (
        ["random x[4] ~ StudentT(df=1, loc=0, scale=1)", "limit g = 4000 - sum(x)"],
        stats.cauchy.sf(1000),
    ),
    "a spike between grid points": (
        [NORMAL(1), "limit g = 5 - x[1] - 100 * exp(-((x[1] - 1) / 1e-5)^2)"],
        Phi(-5) + stats.norm.pdf(1) * 2e-5 * math.sqrt(math.log(25)),
    ),
    "thin windows in many terms": (
        [NORMAL(40), "limit g = 0.5 - sum(if abs(x[i] - 2) < 1e-5 then 1 else 0 for i in 1..40)"],
        -math.expm1(40 * math.log1p(-2e-5 * stats.norm.pdf(2))),
    ),
    "a count that ties with its limit": (
        [NORMAL(40), "limit g = 5 - sum(if x[i] > 2 then 1 else 0 for i in 1..40)"],
        stats.binom.sf(4, 40, Phi(-2)),
    ),
    "a strict condition on a count": (
        [NORMAL(3), "limit g = if sum(if x[i] > 2 then 1 else 0 for i in 1..3) > 1 then -1 else 1"],
        stats.binom.sf(1, 3, Phi(-2)),
    ),
    "1,000 terms": (
        ["random x[1000] ~ Exponential(rate=1)", "limit g = 1150 - sum(x)"],
        special.gammaincc(1000, 1150),
    ),
    "independent members": (
        [NORMAL(30), "limit bar = 3 - x", "system g = at_least(4, bar)"],
        stats.binom.sf(3, 30, Phi(-3)),
    ),
    "parallel pair": (
        [
            "random x[2] ~ Normal(5, 1)",
            "limit a = x[1]^2 - 8 * x[2] + 40",
            "limit b = 170 - 16 * x[1] - x[2]^2",
            "system g = parallel(a, b)",
        ],
        5.566764e-6,
    ),
    "products": ([NORMAL(4), "limit g = 9 - x[1] * x[2] - x[3] * x[4]"], math.exp(-9) / 2),
    "an island that only ranges reveal": (
        [NORMAL(2), "limit g = (4.5 - x[1]) * (1 - 2 * exp(-((x[1] + 2)^2 + (x[2] - 1)^2) / 1e-4))"],
        Phi(-4.5) + stats.ncx2.cdf(1e-4 * math.log(2), 2, 5),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_answers(name):
    lines, truth = KNOWN[name]
    result = analyze(*lines)
    assert result.status.item() == "ok", result.message.item()
    assert abs(result.pf - truth) <= result.pf_high - result.pf_low <= 0.0201 * result.pf


def test_beta_keeps_its_digits_where_pf_rounds_to_one():
    assert analyze(NORMAL(4), "limit g = sum(x) - 20").beta.item() == pytest.approx(-10, abs=1e-3)


def test_failure_proved_impossible_is_zero_and_ok():
    result = analyze("random R ~ Uniform(5, 6)", "random S ~ Uniform(1, 4)", "limit g = R - S")
    assert (result.pf.item(), result.pf_high.item(), result.status.item()) == (0, 0, "ok")


def test_failure_too_far_out_to_see_is_a_warning():
    result = analyze(NORMAL(1), "limit g = 50 - x[1]")
    assert (result.pf.item(), result.status.item()) == (0, "warning")
    assert 0 < result.pf_high.item() < 1e-300


def test_an_undefined_term_is_named_and_counted_both_ways():
    result = analyze(NORMAL(1), "limit g = sqrt(x[1] + 3) - 1")
    assert result.status.item() == "warning"
    assert "sqrt" in result.message.item()
    assert [result.pf_low.item(), result.pf.item()] == pytest.approx([Phi(-2) - Phi(-3), Phi(-2)], rel=0.01)


def test_calls_stay_within_max_calls():
    assert analyze(NORMAL(3), "limit g = 6 - sum(x)", max_calls=100).calls.item() <= 100


def test_a_solver_is_refused():
    model = reldsl.loads(f"{NORMAL(2)}\nexternal y = solve(x)\nlimit g = 5 - y", functions={"solve": sum})
    with pytest.raises(reldsl.AnalysisError, match="mpa_fft"):
        model.analyze("g", method="fft")
