import os
from pathlib import Path

import pytest
from click.testing import CliRunner

import reldsl
from reldsl.cli import examples
from reldsl.cli.main import app
from reldsl.resources import shipped_folder

LIBRARY = shipped_folder("models")


@pytest.fixture(autouse=True)
def _work_in_an_empty_folder(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")


@pytest.fixture
def own_library(tmp_path, monkeypatch):
    files = {
        "a/twin.rel": "const x = 1",
        "b/twin.rel": "const x = 2",
        "b/deep.rel": 'import "../a/twin.rel" as a\nlimit g = a.x',
        "b/coded.rel": 'random x ~ Normal(0, 1)\nexternal y = f(x) from python("f.py")\nlimit g = y',
        "b/f.py": "from pathlib import Path\nimport shift\ndef f(x):\n"
        "    return shift.by(x, float(Path(__file__).with_name('gap.txt').read_text()))",
        "b/shift.py": "def by(x, gap):\n    return gap - x",
        "b/gap.txt": "2.5",
        "b/unused.py": "",
        "b/shell.rel": 'const x = 1\nexternal y = f(x) from command("./go.sh", files=["mesh"])\nlimit g = y',
        "b/go.sh": "#!/bin/sh",
        "b/mesh/nodes.txt": "1",
    }
    for name, text in files.items():
        (tmp_path / "library" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "library" / name).write_text(text)
    (tmp_path / "library/b/go.sh").chmod(0o555)
    monkeypatch.setattr(examples, "shipped_folder", lambda name: tmp_path / "library")


def command(*arguments):
    return CliRunner().invoke(app, ["examples", *arguments])


def files_here():
    return sorted(path.as_posix() for path in Path().rglob("*") if path.is_file())


def test_the_list_gives_every_model_with_its_title():
    rows = dict(line.split(maxsplit=1) for line in command().stdout.partition("\n\n")[0].splitlines())
    assert {LIBRARY / f"{name}.rel" for name in rows} == set(LIBRARY.rglob("*.rel"))
    assert rows["materials/steel"] == "Structural steel"


def test_every_model_of_several_files_loads_where_it_is_copied_to():
    texts = {path: path.read_text("utf-8") for path in LIBRARY.rglob("*.rel")}
    for path in [path for path, text in texts.items() if "\nimport " in text or "\nexternal " in text]:
        assert command(path.stem, path.stem).exit_code == 0
        (copy,) = Path(path.stem).rglob(path.name)
        assert reldsl.load(copy).title


@pytest.mark.parametrize(
    "name", ["steel", "Steel.rel", "materials/steel", "std:materials/steel.rel", "models\\materials\\steel.rel"]
)
def test_a_model_goes_by_its_short_name_or_its_path(name):
    assert command(name).stdout == "wrote steel.rel\n"
    assert Path("steel.rel").read_bytes() == (LIBRARY / "materials/steel.rel").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "files"),
    [
        (["office_bay"], ["office_bay.rel"]),
        (["11_imports"], ["11_imports.rel", "parts/hoist.rel"]),
        (["11_imports", "new/job"], ["new/job/11_imports.rel", "new/job/parts/hoist.rel"]),
        (["11_imports", "job/mine.rel"], ["job/mine.rel", "job/parts/hoist.rel"]),
        (["plate"], ["plate.inp", "plate.rel", "plate_driver.py"]),
    ],
)
def test_a_copy_brings_what_it_needs_and_no_more(arguments, files):
    assert command(*arguments).exit_code == 0
    assert files_here() == files


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("cantilver", "did you mean 'cantilever'?"),
        ("units", "did you mean 'lessons/02_units'?"),
        ("materials/stel", "did you mean 'materials/steel'?"),
        ("../pyproject.toml", "lists them all"),
        ("", "lists them all"),
    ],
)
def test_an_unknown_name_gets_a_hint(name, hint):
    result = command(name)
    assert (result.exit_code, files_here()) == (2, [])
    assert hint in result.stderr


@pytest.mark.parametrize("taken", ["plate.rel", "plate_driver.py"])
def test_one_file_in_the_way_stops_the_whole_copy(taken):
    Path(taken).write_text("mine")
    result = command("plate")
    assert (result.exit_code, files_here(), Path(taken).read_text()) == (2, [taken], "mine")
    assert f"'{taken}' exists and differs" in result.stderr


def test_a_dangling_link_is_not_written_through():
    Path("steel.rel").symlink_to("elsewhere.rel")
    assert (command("steel").exit_code, files_here()) == (2, [])


def test_two_copies_share_an_unchanged_part():
    command("11_imports", "first.rel")
    assert command("11_imports", "second.rel").exit_code == 0
    assert files_here() == ["first.rel", "parts/hoist.rel", "second.rel"]


def test_a_file_in_place_of_the_folder_is_a_plain_error():
    Path("job").write_text("")
    result = command("steel", "job")
    assert result.exit_code == 2 and "cannot copy to 'job'" in result.stderr


@pytest.mark.usefixtures("own_library")
class TestOtherLibraries:
    def test_a_shared_short_name_is_not_guessed(self):
        assert "choose from a/twin, b/twin" in command("twin").stderr

    def test_an_import_from_above_keeps_its_place(self):
        assert "name a folder" in command("deep", "mine.rel").stderr
        assert command("deep").stdout.endswith("reldsl run b/deep.rel\n")
        assert files_here() == ["a/twin.rel", "b/deep.rel"]

    def test_a_python_solver_runs_from_its_copy(self):
        assert command("coded").stdout.endswith("--allow-external\n")
        assert files_here() == ["coded.rel", "f.py", "gap.txt", "shift.py"]
        assert reldsl.load("coded.rel", allow_external=True).analyze(method="form").beta.item() == pytest.approx(2.5)

    def test_a_script_stays_executable_and_becomes_writable(self):
        command("shell")
        assert files_here() == ["go.sh", "mesh/nodes.txt", "shell.rel"]
        assert os.stat("go.sh").st_mode & 0o300 == 0o300
