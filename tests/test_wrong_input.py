"""Wrong names, damaged files, wrong arguments and values that are given twice each get a clear error."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import reldsl
from reldsl.cli.main import app
from reldsl.errors import did_you_mean

MODEL = """
import "part.txt" as a
import "part.txt" as b
const P = 1
const d = [1, 2]
random R ~ Normal(10, 2)
limit g = R - P - a.k - sum(d)
"""
SOLVED = 'random x ~ Normal(0, 1)\nexternal y = f(x) from python("f.py")\nlimit g = 3 - y\n'
LONG = "n" * 300


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"m.rel": MODEL, "part.txt": "const k = 0", "solved.rel": SOLVED, "f.py": "def f(x):\n    return x\n"}
    for name, text in files.items():
        Path(name).write_text(text)
    Path("loop").symlink_to("loop")
    return reldsl.load("m.rel")


def command(*words):
    return CliRunner().invoke(app, list(words), catch_exceptions=False)


@pytest.mark.parametrize("name", [LONG, f"{LONG}.rel", f"{LONG}/x", "loop", "loop/x", "m.rel/x"], ids=lambda x: x[-9:])
def test_an_impossible_name_is_refused_everywhere(name):
    Path("importer.rel").write_text(f'import "{name}" as p')
    assert command("check", "importer.rel").stderr.startswith("importer.rel:1:8: error")
    for words in (
        *("run", "check", "fmt", "explain", "examples", "examples cantilever"),
        *("run m.rel -o", "run m.rel --report", "explain m.rel --graph", "run solved.rel --allow-external --journal"),
    ):
        done = command(*words.split(), name)
        assert (done.exit_code, done.stdout, "error" in done.stderr) == (2, "", True), words
    for call in reldsl.load, reldsl.open_result:
        with pytest.raises(reldsl.RelError, match="cannot read"):
            call(name)


@pytest.mark.parametrize("target", ["link.rel", "gone.rel"])
def test_a_broken_link_in_a_folder_does_not_pass(target):
    Path("link.rel").symlink_to(target)
    done = command("check", ".")
    assert (done.exit_code, "link.rel:1:1: error" in done.stderr, "did you mean" in done.stderr) == (2, True, False)


@pytest.mark.parametrize(
    "words",
    [
        "run m.rel -o x --report x",
        "run m.rel -o x --report here/x",
        "run m.rel -o x --report link_to_x",
        "run m.rel -o x --journal here/x",
        "run m.rel -o part.txt",
        "explain m.rel --graph here/part.txt",
        "run solved.rel --allow-external --report f.py",
    ],
)
def test_an_output_replaces_no_other_file_of_the_run(words):
    Path("here").symlink_to(".")
    Path("link_to_x").symlink_to("x")
    done = command(*words.split())
    assert (done.exit_code, "would replace" in done.stderr, Path("x").exists()) == (2, True, False)


def test_a_model_whose_name_is_not_utf_8_is_stored():
    Path(name := os.fsdecode(b"tr\xe4ger.rel")).write_text(MODEL)
    assert command("run", name, "-o", "r.nc").exit_code == 0
    assert reldsl.open_result("r.nc").attrs["model_file"] == "tr?ger.rel"


def test_any_changed_byte_or_lost_part_of_a_stored_run_is_refused():
    command("run", "m.rel", "-o", "r.nc")
    stored = Path("r.nc").read_bytes()
    places = np.linspace(0, len(stored) - 100, 60, dtype=int).tolist()
    places.append(stored.index(reldsl.open_result("r.nc")["analyze"]["pf"].values.tobytes()))
    for place in places:
        for damaged in stored[:place], stored[:place] + bytes([stored[place] ^ 1]) + stored[place + 1 :]:
            Path("damaged.nc").write_bytes(damaged)
            with pytest.raises(reldsl.AnalysisError, match="damaged"):
                reldsl.open_result("damaged.nc")


def test_other_programs_read_and_edit_a_stored_run():
    command("run", "m.rel", "-o", "r.nc")
    assert xr.load_dataset("r.nc", group="analyze").beta.item() == pytest.approx(3)
    with h5py.File("r.nc", "r+") as file:
        file.attrs["checked_by"] = "AB"
    assert reldsl.open_result("r.nc").attrs["checked_by"] == "AB"


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("signature", [b"OHDR", b"GCOL", b"FRHP"])
def test_a_damaged_structure_is_refused_without_a_checksum_too(model, signature):
    stored = bytes(model.analyze().to_netcdf(engine="h5netcdf"))
    Path("r.nc").write_bytes(stored.replace(signature, b"XXXX"))
    with pytest.raises(reldsl.AnalysisError, match="damaged"):
        reldsl.open_result("r.nc")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("format_version", value) for value in ("one", [1, 2], 0, 0.5, np.nan)),
        *(("kind", "other"), ("model_text", 3), ("options", "{"), ("units", "[]"), ("values", 1)),
    ],
)
def test_a_wrong_attribute_is_named(model, name, value):
    model.analyze().assign_attrs({name: value}).to_netcdf("r.nc")
    with pytest.raises(reldsl.AnalysisError, match=f"attribute {name}"):
        reldsl.open_result("r.nc")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: model.with_values("x"), "takes names and values"),
        (lambda model: model.with_values({1: 2}), "named by a text"),
        (lambda model: model.analyze(sweep={1: [2]}), "named by a text"),
        (lambda model: model.run(method=3), "named by a text"),
        (lambda _: reldsl.open_result(None), "takes the path"),
        (lambda _: reldsl.open_result(0), "takes the path"),
        (lambda _: reldsl.open_result("."), "not an ordinary file"),
        (lambda _: reldsl.open_result("a\0"), "cannot read"),
        (lambda _: reldsl.loads(SOLVED, {3: abs}), "maps names to functions"),
    ],
)
def test_a_wrong_argument_is_explained(model, call, words):
    with pytest.raises(reldsl.AnalysisError, match=words):
        call(model)


@pytest.mark.parametrize(("one", "other"), [("a.k", "b.k"), ("d", "d[1]"), ("d[1]", "d"), ("d[1]", "d[01]")])
def test_two_routes_to_one_value_are_refused(model, one, other):
    with pytest.raises(reldsl.AnalysisError, match="set twice"):
        model.with_values({one: 1, other: 2})
    with pytest.raises(reldsl.AnalysisError, match="swept twice"):
        model.analyze(sweep={one: [1], other: [2]})
    assert "set twice" in command("run", "m.rel", "--set", f"{one}=1", "--set", f"{other}=2").stderr


def test_a_mapping_and_a_keyword_cannot_both_set_a_value(model):
    with pytest.raises(reldsl.AnalysisError, match="'P' is set twice"):
        model.with_values({"P": 1}, P=2)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("--set P=1 --set P=2", "set twice"),
        ('--option sweep={"P":[1],"P":[2]}', "given twice"),
        ('--option sweep={"P":[1]} --option sweep={"a.k":[2]}', "given twice"),
        ('--set a.k=1 --option sweep={"b.k":[2]}', "both set and swept"),
        ('--set d[1]=1 --option sweep={"d":[2]}', "both set and swept"),
        ('--set d=[1,2] --option sweep={"d[1]":[2],"d[2]":[2]}', "both set and swept"),
    ],
)
def test_the_command_line_drops_no_value(words, complaint):
    done = command("run", "m.rel", *words.split())
    assert (done.exit_code, complaint in done.stderr) == (2, True)


def test_values_that_all_take_effect_are_allowed(model):
    assert model.with_values({"d[1]": 0, "d[2]": 1}).analyze().beta.item() == pytest.approx(4)
    assert model.with_values(d=[5, 1]).with_values({"d[1]": 0}).analyze().beta.item() == pytest.approx(4)
    assert model.with_values(P=9).analyze(sweep={"P": [3]}).beta.item() == pytest.approx(2)
    assert "4.000" in command("run", "m.rel", "--set", "d=[5,1]", "--option", 'sweep={"d[1]":[0]}').stdout


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        *((word, None) for word in ("csv", "cot", "length", "steel.G", "b.rel", "stiffness")),
        *(("cso", "cos"), ("COS", "cos"), ("strenght", "strength"), ("sead", "seed"), ("stel.E", "steel.E")),
        *(("a", None), ("beam", "beam.rel"), ("stres", "stress"), ("sede", "seed")),
    ],
)
def test_a_hint_is_a_likely_one(word, meant):
    known = ["cos", "strength", "stress", "seed", "steel.E", "a.rel", "beam.rel"]
    assert did_you_mean(word, known) == (f"did you mean '{meant}'?" if meant else "")
