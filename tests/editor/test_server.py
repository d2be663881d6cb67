"""`reldsl lsp` as an editor meets it: pygls's client, over standard input and output."""

import asyncio
import subprocess
import sys
from collections import defaultdict

import pytest

pytest.importorskip("pygls")

from lsprotocol import types as lsp
from pygls.lsp.client import LanguageClient

from reldsl.editor.server import Positions
from reldsl.errors import Span

STEEL = "# Steel\nrandom fy ~ Uniform(300, 400)\n"


class Editor:
    """One server for all the tests, each of which opens files of its own."""

    def __init__(self, runner):
        self.runner, self.client, self.version = runner, LanguageClient("test", "1"), 0
        self.published = defaultdict(asyncio.Queue)

        @self.client.feature(lsp.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)
        def _(params):
            self.published[params.uri].put_nowait(list(params.diagnostics))

    def wait(self, awaitable):
        return self.runner.run(asyncio.wait_for(awaitable, 120))

    def diagnostics(self, path):
        return self.wait(self.published[path.as_uri()].get())

    def open(self, path, text):
        item = lsp.TextDocumentItem(path.as_uri(), "rel", self.version, text)
        self.client.text_document_did_open(lsp.DidOpenTextDocumentParams(item))
        return self.diagnostics(path)

    def type(self, path, text):
        self.version += 1
        document = lsp.VersionedTextDocumentIdentifier(self.version, path.as_uri())
        changes = [lsp.TextDocumentContentChangeWholeDocument(text)]
        self.client.text_document_did_change(lsp.DidChangeTextDocumentParams(document, changes))

    def ask(self, feature, path, *place):
        detail = lsp.Position(*place) if place else lsp.FormattingOptions(4, True)
        kind = lsp.METHOD_TO_TYPES[f"textDocument/{feature}"][2]
        return self.wait(getattr(self.client, f"text_document_{feature}_async")(kind(named(path), detail)))


def named(path):
    return lsp.TextDocumentIdentifier(path.as_uri())


def columns(line, first, end):
    return lsp.Range(lsp.Position(line, first), lsp.Position(line, end))


@pytest.fixture(scope="module")
def editor():
    with asyncio.Runner() as runner:
        editor = Editor(runner)
        editor.wait(editor.client.start_io(sys.executable, "-m", "reldsl", "lsp", "--stdio"))
        editor.wait(editor.client.initialize_async(lsp.InitializeParams(lsp.ClientCapabilities())))
        editor.client.initialized(lsp.InitializedParams())
        yield editor
        editor.wait(editor.client.shutdown_async(None))
        editor.client.exit(None)
        editor.wait(editor.client.stop())


def test_diagnostics_follow_unsaved_text_in_utf16_columns(editor, tmp_path):
    path = tmp_path / "my modèle.rel"
    (error,) = editor.open(path, "const 𝜎 = 1\r\nlet y = 𝜎 + lode\r\nconst load = 2")
    assert error.range == columns(1, 13, 17)
    assert "did you mean 'load'" in error.message
    assert editor.ask("definition", path, 1, 8).range == columns(0, 6, 8)
    editor.type(path, "const a = ")
    editor.type(path, "const a = 1")
    while editor.diagnostics(path):
        pass
    editor.type(path, "const a = b")
    assert editor.diagnostics(path)[0].range == columns(0, 10, 11)
    editor.client.text_document_did_close(lsp.DidCloseTextDocumentParams(named(path)))
    assert editor.diagnostics(path) == []


def test_an_error_in_an_imported_file_shows_there_and_at_the_import(editor, tmp_path):
    main, steel = tmp_path / "main.rel", tmp_path / "steel.rel"
    (tmp_path / "parts.rel").write_text('import "steel.rel" as steel\n')
    steel.write_text("\nconst a = b\n")
    (error,) = editor.open(main, '\n\nimport "parts.rel" as parts\n')
    assert (error.range, error.message[:15]) == (columns(2, 0, 27), "steel.rel:2:11:")
    assert error.related_information[0].location == lsp.Location(steel.as_uri(), columns(1, 10, 11))
    assert editor.diagnostics(steel)[0].range == columns(1, 10, 11)
    steel.write_text(STEEL)
    editor.client.text_document_did_save(lsp.DidSaveTextDocumentParams(named(steel)))
    assert editor.diagnostics(main) == editor.diagnostics(steel) == []


def test_across_an_import_in_a_half_typed_file(editor, tmp_path):
    main, steel = tmp_path / "main.rel", tmp_path / "steel.rel"
    steel.write_text(STEEL)
    assert editor.open(main, 'import "steel.rel" as steel\nlet a = (steel.fy + steel.\nrandom S ~ Gumbel(')
    assert editor.ask("definition", main, 1, 16) == lsp.Location(steel.as_uri(), columns(1, 7, 9))
    assert editor.ask("definition", main, 0, 10).uri == editor.ask("definition", main, 1, 10).uri == steel.as_uri()
    assert editor.ask("hover", main, 1, 16).contents.value.endswith("mean 350, 5 % 305, 95 % 395")
    assert [item.label for item in editor.ask("completion", main, 1, 26)] == ["fy"]
    assert "loc=" in [item.insert_text for item in editor.ask("completion", main, 2, 18)]
    assert editor.ask("hover", main, 99, 99) is None
    assert not editor.ask("formatting", main)


def test_model_text_stays_text_and_no_solver_runs(editor, tmp_path):
    path = tmp_path / "m.rel"
    (tmp_path / "[a](b) <i>.py").write_text("open(__file__ + '.ran', 'w')\ndef f(a): return a\n")
    assert editor.open(path, 'external y = f(1) from python("[a](b) <i>.py")') == []
    contents = editor.ask("hover", path, 0, 9).contents
    assert (contents.kind, contents.value[-16:]) == (lsp.MarkupKind.PlainText, '"[a](b) <i>.py")')
    assert not list(tmp_path.glob("*.ran"))


def test_formatting(editor, tmp_path):
    editor.open(path := tmp_path / "m.rel", "const a=1\r\nconst 𝜎=2")
    (edit,) = editor.ask("formatting", path)
    assert (edit.range.end, edit.new_text) == (lsp.Position(1, 10), "const a = 1\r\nconst 𝜎 = 2\r\n")


@pytest.mark.parametrize(("encoding", "column"), [("utf-8", 13), ("utf-16", 7), ("utf-32", 6)])
def test_positions_in_each_encoding(encoding, column):
    positions = Positions("\ufeff#a\u2028𝜎 b\n", encoding)
    assert positions.range_of(Span("", 2, 3, 2, 4)) == columns(0, column, column + 1)
    assert positions.place_of(lsp.Position(0, column)) == (2, 3)


def test_without_pygls_it_says_what_to_install():
    code = "import sys; sys.modules['pygls'] = None; from reldsl.cli.main import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "lsp"], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (2, "")
    assert "reldsl[editor]" in done.stderr
