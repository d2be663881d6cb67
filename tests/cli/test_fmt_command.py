import codecs
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from reldsl.cli.main import app

UNTIDY = "# é – µ\nconst µ=1\nlimit g=2–µ\n"
TIDY = "# é – µ\nconst µ = 1\nlimit g = 2 – µ\n"


def reldsl(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.fixture
def model(tmp_path):
    (path := tmp_path / "m.rel").write_bytes(UNTIDY.encode())
    return path


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (b"", "cp1252"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (codecs.BOM_UTF32_BE, "utf-32-be"),
    ],
)
def test_keeps_encoding_and_line_ends(model, mark, encoding, line_end):
    model.write_bytes(mark + UNTIDY.replace("\n", line_end).encode(encoding))
    assert reldsl("fmt", model).exit_code == 0
    assert model.read_bytes() == mark + TIDY.replace("\n", line_end).encode(encoding)


def test_refuses_where_the_result_would_be_read_in_another_encoding(model):
    model.write_bytes(old := "const\xa0a = 1  # Ã©\n".encode("cp1252"))
    assert (reldsl("fmt", model).exit_code, model.read_bytes()) == (2, old)


def test_check_changes_nothing(model):
    result = reldsl("fmt", "--check", model)
    assert (result.exit_code, model.read_bytes()) == (1, UNTIDY.encode())
    assert "m.rel" in result.output
    reldsl("fmt", model)
    written = model.stat()
    assert reldsl("fmt", "--check", model).exit_code == reldsl("fmt", model).exit_code == 0
    assert model.stat().st_ino == written.st_ino


def test_keeps_permissions_and_a_link(model):
    model.chmod(0o640)
    (link := model.with_name("link.rel")).symlink_to(model)
    assert reldsl("fmt", link).exit_code == 0
    assert link.is_symlink()
    assert (model.read_bytes(), model.stat().st_mode & 0o777) == (TIDY.encode(), 0o640)


@pytest.mark.parametrize("wrong", ["const a=(1\n", "const a=b\n"])
def test_a_file_with_errors_is_untouched_and_stops_no_other(model, wrong):
    (bad := model.with_name("a.rel")).write_text(wrong)
    result = reldsl("fmt", model.parent)
    assert (result.exit_code, bad.read_text(), model.read_bytes()) == (2, wrong, TIDY.encode())
    assert "a.rel:1:" in result.output


def test_a_failed_write_leaves_the_file_whole(model, monkeypatch):
    def half_written(path, data):
        with path.open("wb") as file:
            file.write(data[:5])
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", half_written)
    assert reldsl("fmt", model).exit_code == 2
    assert (model.read_bytes(), list(model.parent.iterdir())) == (UNTIDY.encode(), [model])


def test_runs_no_solver(model):
    model.with_name("solver.py").write_text("open(__file__ + '.ran', 'w')\ndef f(a): return a\n")
    model.write_text('external y=f(1) from python("solver.py")\n')
    assert reldsl("fmt", model).exit_code == 0
    assert not model.with_name("solver.py.ran").exists()


def test_the_hooks_fail_only_on_what_each_guards(tmp_path, monkeypatch):
    manifest = (Path(__file__).parents[2] / ".pre-commit-hooks.yaml").read_text()
    commands = [shlex.split(entry)[1:] for entry in re.findall("entry: (.*)", manifest)]
    monkeypatch.chdir(tmp_path)
    Path("part.rel").write_text("random R ~ Normal(10, 1)\n")

    def statuses(last_line):
        Path("m.rel").write_text(f'import "part.rel" as part\nlimit g = part.R - 7\n{last_line}\n')
        return [reldsl(*command, ".").exit_code for command in commands]

    assert statuses("require beta(g) >= 2") == [0, 0, 0]
    assert statuses("require beta(g) >= 4") == [0, 0, 1]
    assert statuses("require beta(h) >= 2") == [2, 2, 2]
