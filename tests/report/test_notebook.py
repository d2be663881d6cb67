import sys

import pytest

import reldsl

MODEL = 'model "<b>$x$</b>"\nrandom R: kN ~ Normal(5, 1)\nlimit g = R - 2 [kN]\n'


@pytest.fixture
def shell(tmp_path, monkeypatch):
    interactive = pytest.importorskip("IPython.core.interactiveshell")
    from traitlets.config import Config

    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    # A shell takes the place of __main__, which solver processes need.
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    shell = interactive.InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    shell.run_cell("%load_ext reldsl").raise_error()
    yield shell
    interactive.InteractiveShell.clear_instance()


@pytest.mark.parametrize(("line", "name"), [("", "model"), ("beam", "beam")])
def test_a_cell_becomes_a_model(shell, line, name):
    shown = shell.run_cell(f"%%rel {line}\n{MODEL}").result
    assert shown is shell.user_ns[name]
    assert shown.analyze().beta.item() == pytest.approx(3)


def test_a_wrong_cell_shows_its_diagnostics_and_leaves_no_stale_model(shell, capsys):
    shell.run_cell(f"%%rel\n{MODEL}")
    capsys.readouterr()
    assert not shell.run_cell(f"%%rel\n{MODEL.replace('= R', '= r')}").success
    printed = capsys.readouterr().out
    assert ":4:11: error: 'r' is not declared" in printed
    assert "Traceback" not in printed
    assert "model" not in shell.user_ns


@pytest.mark.parametrize("line", ["a b", "1x", "class", "--force"])
def test_a_wrong_name_shows_the_usage(shell, capsys, line):
    assert not shell.run_cell(f"%%rel {line}\n{MODEL}").success
    assert "write %%rel [NAME]" in capsys.readouterr().out


def test_a_solver_is_the_notebook_s_function_and_a_file_needs_consent(shell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "twice.py").write_text("def twice(x):\n    return 2 * x\n")
    shell.user_ns["twice"] = lambda x: 2 * x
    cell = "random x ~ Normal(0, 1)\nlimit g = 6 - y\nexternal y = twice(x)"
    assert shell.run_cell(f"%%rel\n{cell}").result.analyze(method="form").beta.item() == pytest.approx(3)
    cell += ' from python("twice.py")'
    with pytest.raises(reldsl.AnalysisError, match="allow"):
        shell.run_cell(f"%%rel\n{cell}").result.analyze(method="form")
    allowed = shell.run_cell(f"%%rel --allow-external\n{cell}").result
    assert allowed.analyze(method="form", journal=False).beta.item() == pytest.approx(3)


def test_a_model_and_a_plan_have_views_in_which_text_stays_text():
    model = reldsl.loads(MODEL)
    view = model._repr_html_()
    assert "&lt;b&gt;$x$&lt;/b&gt;" in view
    assert "mathjax_ignore" in view
    assert "<td>R</td><td>kN</td>" in view
    assert "<strong>analyze g by form</strong></p><ul><li>depends on" in model.plan(method="form")._repr_html_()
