"""Every call can be planned, a plan runs to the call's result, and the route that was taken is recorded."""

import re

import pytest
from click.testing import CliRunner

import reldsl
from reldsl.cli.main import app
from reldsl.plans.method_table import ANALYSIS_METHODS, DESIGN_METHODS
from reldsl.plans.settings import Settings

MODEL = """
const k = 1
design d in [1, 9]
random x ~ Normal(0, 1)
random y ~ Normal(0, 1)
let load = k * x * exp(y / 9)
limit g = d - load
minimize d
require beta(g) >= 3
"""


@pytest.mark.parametrize(
    ("call", "arguments", "heading"),
    [
        ("analyze", ("g", "form"), "analyze g by form"),
        ("propagate", ("load",), "propagate load"),
        ("optimize", (), "optimize by auto"),
        ("run", (), "optimize by auto"),
    ],
)
def test_every_call_has_a_plan_that_gives_its_result(call, arguments, heading):
    model = reldsl.loads(MODEL)
    plan = model.plan(*arguments, call=call, seed=3)
    assert str(plan).splitlines()[0] == heading
    assert plan.run().identical(getattr(model, call)(*arguments, seed=3))


@pytest.mark.parametrize("arguments", [{"call": "analyse it"}, {"call": "propagate", "method": "form"}])
def test_a_wrong_call_is_refused(arguments):
    with pytest.raises(reldsl.AnalysisError, match="propagate"):
        reldsl.loads(MODEL).plan(**arguments)


def test_a_plan_shows_its_steps_inside_each_other_and_only_those_that_run():
    model = reldsl.loads(MODEL.replace("design d in [1, 9]", "interval d in [3, 4]").replace("minimize d", ""))
    lines = str(model.plan("g", "form", sweep={"k": [1, 2]})).splitlines()
    starts = ("sweep k", "analyze g", "lower and upper pf", "form:")
    depths = [next(len(line) - len(line.lstrip()) for line in lines if line.lstrip().startswith(s)) for s in starts]
    assert depths == [0, 2, 4, 6]
    assert "after-check" in lines[-1]
    assert "after-check" not in str(model.plan("g", "form", check=False))
    assert "after-check" not in model.analyze("g", "form", check=False).route.values.ravel()[0]


def test_the_route_taken_is_one_of_those_planned_and_is_in_the_report(tmp_path):
    model = reldsl.loads(MODEL)
    last = model.analyze().route.item().split(" > ")[-1]
    assert last.startswith("stratified:")
    assert last in str(model.plan())
    (tmp_path / "m.rel").write_text(MODEL)
    CliRunner().invoke(app, ["run", str(tmp_path / "m.rel"), "--target", "g", "--report", str(tmp_path / "r.html")])
    assert re.search(f"Route taken for g.*<li>{last}</li>", (tmp_path / "r.html").read_text(), re.DOTALL)


def test_help_documents_every_option_and_method():
    texts = {call: getattr(reldsl.Model, call).__doc__ for call in ("analyze", "propagate", "optimize")}
    only = {"check": "analyze", "sensitivities": "analyze", "verify": "optimize", "probabilities": "propagate"}
    for option in {*Settings._fields, "sweep"} - {"own"}:
        for call, text in texts.items():
            assert (f"\n    {option}: " in text) == (only.get(option, call) == call), (call, option)
    assert all(name in texts["analyze"] for name in ANALYSIS_METHODS)
    assert all(name in texts["optimize"] for name in DESIGN_METHODS)
