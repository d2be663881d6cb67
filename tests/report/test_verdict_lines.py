import re

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special

import reldsl
from reldsl.api import bound_model
from reldsl.graph import constant
from reldsl.methods.estimate import Estimate
from reldsl.model.declarations import PlainRequirement, ReliabilityRequirement
from reldsl.report.tables import tables_of
from reldsl.report.verdict_lines import verdict_line
from reldsl.report.verdicts import judgements, verdict_table
from reldsl.results.dataset import frame_of
from reldsl.results.verdicts import ROUNDING, judge_plain, judge_reliability, verdict_frame

pytestmark = pytest.mark.filterwarnings("ignore::reldsl.RelWarning")
FORM = {"method": "form", "check": False}
many = settings(max_examples=500, derandomize=True, deadline=None)
gaps = st.just(0.0) | st.builds(lambda size, power: size * 10.0**-power, st.floats(-9, 9), st.integers(1, 16))
NORMAL = "random x ~ Normal(0, 1)\n"
# Member i has beta 2 + i / 100 and needs 1 + i / 50, so the last does worst although it is the least likely to fail.
MEMBERS = (
    NORMAL
    + """
const shift = 0
limit g = [2 + i / 100 for i in 1..250] + shift - x
require beta(g) >= [1 + i / 50 for i in 1..250]
"""
)


def line_of(verdict):
    return verdict_line(verdict_frame([verdict]), {"requirement": 0})


def last_number(text):
    return float(text.split()[-1])


def verdicts(ds):
    return tables_of(frame_of(ds))[-1]


@many
@given(
    measure=st.sampled_from(["beta", "pf"]),
    index=st.floats(-6, 9) | st.sampled_from([1.3, 4.3]),
    gap=gaps,
    tolerance=st.sampled_from([ROUNDING, 0.017, -0.1]),
    evidence=st.sampled_from(["none", "check", "interval", "unknown"]),
    spread=gaps,
)
@example("beta", 1.3, -0.004, 0.017, "none", 0.0)
@example("beta", 4.3, -0.0002, ROUNDING, "none", 0.0)
def test_a_reliability_verdict_follows_from_the_numbers_on_its_line(measure, index, gap, tolerance, evidence, spread):
    beta = index + gap
    low, high = special.ndtr([-beta - abs(spread), -beta + abs(spread)]) if evidence == "interval" else [np.nan] * 2
    status = "ok" if evidence in ("none", "check") else "warning"
    check = special.ndtr(-beta + spread) if evidence == "check" else np.nan
    numbers = {"beta": beta, "pf": special.ndtr(-beta), "pf_low": low, "pf_high": high, "check_pf": check}
    estimate = Estimate("", numbers["pf"], low, high, index=beta, extras={"check_pf": check})
    estimates = [estimate if status == "ok" else estimate.doubting("a doubt")]
    bound = index if measure == "beta" else float(special.ndtr(-index))
    line = line_of(judge_reliability(ReliabilityRequirement("g", measure, constant(bound), None), estimates, tolerance))

    sign = 1 if measure == "beta" else -1
    limit, achieved = sign * last_number(line.requirement), sign * last_number(line.achieved)
    assert (limit, achieved) == pytest.approx((sign * bound, sign * numbers[measure]), rel=1e-3, abs=1e-3 * (sign > 0))
    if line.verdict == "fails":
        assert achieved < limit
        assert gap < 0
    elif line.verdict == "holds":
        assert achieved >= (sign * last_number(line.note) if line.note else limit)
        assert gap > -max(tolerance, ROUNDING) - 1e-7
    elif evidence == "unknown":
        assert "the error is unknown" in line.note
    else:
        sides = sorted([achieved, sign * last_number(line.note.split(";")[0])])
        assert sides[0] < (sign * last_number(line.note) if ";" in line.note else limit) <= sides[1]


@many
@given(st.sampled_from([">", ">=", "=="]), st.lists(st.tuples(gaps, gaps), min_size=1, max_size=3))
def test_a_deterministic_verdict_follows_from_its_slack(relation, elements):
    slack, scale = np.array(elements).T
    line = line_of(judge_plain(PlainRequirement(None, relation, None, "beta(a) >= 2", None), slack, abs(scale)))
    assert line.achieved.startswith("slack")
    shown, least = last_number(line.achieved), last_number(line.note) if line.note else 0
    assert (shown > 0 if relation == ">" else shown >= least) == (line.verdict == "holds")


def test_a_narrow_miss_shows_its_digits_in_old_results_too():
    ds = reldsl.loads(NORMAL + "limit g = 4.2998 - x\nrequire beta(g) >= 4.3").analyze(**FORM)
    old = ds.drop_vars(["verdict_bound", "verdict_accepted", "verdict_reason", "verdict_reason_value"])
    assert verdicts(ds).rows == verdicts(old).rows == [["beta(g) >= 4.3", "fails", "beta 4.2998"]]
    tolerated = old.assign(verdict=("requirement", ["holds"]), achieved=("requirement", [4.296]))
    assert verdicts(tolerated).rows == [["beta(g) >= 4.3", "holds", "beta 4.296", "within the tolerance"]]


def test_an_optimum_that_holds_by_the_tolerance_says_so():
    # By FORM the index is d; the curvature adds about 1.4 % to pf.
    model = reldsl.loads(
        NORMAL + "random y ~ Normal(0, 1)\ndesign d in [0, 5]\nlimit g = d - x - 0.008 * y^2\n"
        "minimize d\nrequire beta(g) >= 1.3"
    )
    ds = model.optimize("ria")
    note = f"the tolerance allows beta {-special.ndtri(1.03 * special.ndtr(-1.3)):.3f}"
    for table in verdicts(ds), verdict_table(judgements(bound_model(model), {"optimize": ds}), False):
        assert table.rows == [["beta(g) >= 1.3", "holds", "beta 1.292", note]]


def test_an_unsure_verdict_gives_its_reason():
    ds = reldsl.loads(NORMAL + "limit g = 4.5 - x\nrequire beta(g) >= 4").analyze(method="monte_carlo", samples=1000)
    ((_, word, _, note),) = verdicts(ds).rows
    assert (word, note) == ("unsure", f"the status is not ok, and the interval reaches beta {last_number(note):.3f}")
    assert last_number(note) == pytest.approx(-special.ndtri(ds.pf_high.item()), abs=1e-3)


def test_long_tables_keep_the_worst_members_with_their_values(ax):
    model = reldsl.loads(MEMBERS)
    ds = model.analyze(**FORM)
    expected = [[f"beta(g[{i}]) >= {1 + i / 50:g}", "fails", f"beta {2 + i / 100:.3f}"] for i in range(250, 150, -1)]
    assert verdicts(ds).rows == expected[:60]
    assert verdicts(ds).notes[0].startswith("190 more rows (90 fails, 100 holds)")
    assert verdict_table(judgements(bound_model(model), {"analyze": ds}), False).rows == expected
    assert [row[0] for row in tables_of(frame_of(ds))[0].rows] == [f"g[{i}]" for i in range(1, 61)]
    assert ds.rel.bounds(ax=ax).get_yticklabels()[-1].get_text() == "g[250]"


def test_a_long_sweep_keeps_the_worst_members():
    ds = reldsl.loads(MEMBERS).analyze([f"g[{i}]" for i in range(70, 0, -1)], sweep={"shift": [0, -1]}, **FORM)
    assert [row[:2] for row in verdicts(ds).rows[:2]] == [["beta(g[70]) >= 2.4", "-1"], ["beta(g[69]) >= 2.38", "-1"]]
    assert [row[0] for row in tables_of(frame_of(ds))[0].rows] == [f"g[{i}]" for i in range(1, 31) for _ in "ab"]


def test_inverse_form_ranks_members_by_their_margin():
    text = NORMAL + "limit g = [3.305 - i / 100 for i in 1..70] - x\nrequire beta(g) >= 3"
    tables = tables_of(frame_of(reldsl.loads(text).analyze(method="inverse_form", check=False)))
    assert tables[0].rows[0][0] == "g[70]"
    assert tables[-1].rows[0] == ["beta(g[70]) >= 3", "fails", "-", "the margin is -0.395"]


def test_a_bound_close_to_one_does_not_read_as_one():
    model = reldsl.loads(NORMAL + "limit g = -6 - x\nrequire pf(g) <= 0.9999999")
    ((text, word, achieved),) = verdicts(model.analyze(**FORM)).rows
    assert (text, word) == ("pf(g) <= 0.9999999", "fails")
    assert 1 - last_number(achieved) == pytest.approx(special.ndtr(-6), rel=1e-3)
    assert re.search(r"require pf\(g\) &lt;= 0\.9999999<", model._repr_html_())
