"""Every model of the library is listed, laid out, and gives the reference that its comments state."""

import re

import pytest
from click.testing import CliRunner

import reldsl
from reldsl.cli.main import app
from reldsl.resources import shipped_folder

LIBRARY = shipped_folder("models")
NAMES = sorted(path.relative_to(LIBRARY).as_posix() for path in LIBRARY.rglob("*.rel"))
PARTS = [name for name in NAMES if name.startswith(("materials/", "loads/", "checks/", "lessons/parts/"))]
# The solver models are run by the tests of solvers, and the office bay by a file of its own.
RUNNABLE = [name for name in NAMES if name not in PARTS and not name.startswith(("solvers/", "structures/"))]
REFERENCE = re.compile(r"^# Reference: (?:pf\((\w+)\)|objective) = (-?[\d.]+(?:e-\d+)?)", re.MULTILINE)
RTOL = 0.02


def references(name):
    return [(target, float(value)) for target, value in REFERENCE.findall((LIBRARY / name).read_text("utf-8"))]


@pytest.mark.parametrize("name", RUNNABLE)
def test_a_model_meets_its_requirements_and_references(name):
    tree = reldsl.load(f"std:{name}").run(rtol=RTOL)
    results = [child.to_dataset() for child in tree.children.values() if "swept" not in child.attrs]
    assert all((result.status == "ok").all() for result in results)
    assert {str(word) for result in results if "verdict" in result for word in result.verdict.values} == {"holds"}
    for target, value in references(name):
        if target:
            # Twice the half-width of a 95 % interval is four standard errors.
            assert results[0].pf.sel(target=target).max().item() == pytest.approx(value, rel=2 * RTOL, abs=0)
        else:
            assert results[0].objective.item() == pytest.approx(value, rel=0.003)


def test_every_lesson_and_benchmark_states_a_reference():
    assert [name for name in RUNNABLE if not references(name)] == ["cantilever.rel"]


@pytest.mark.parametrize("name", PARTS)
def test_a_part_brings_no_limits_into_its_importer(name):
    assert reldsl.loads(f'import "std:{name}" as part\nlimit own = 1').targets == ["own"]


def test_the_index_lists_every_model():
    assert sorted(set(re.findall(r"\]\(([\w/]+\.rel)\)", (LIBRARY / "README.md").read_text("utf-8")))) == NAMES


def test_the_library_is_in_the_canonical_layout():
    paths = [str(LIBRARY / name) for name in NAMES]
    result = CliRunner().invoke(app, ["fmt", "--check", *paths])
    assert result.exit_code == 0, result.output
