"""The language server: the protocol's side of diagnostics, completion, hover, definitions and formatting."""

from __future__ import annotations

import asyncio
import re
from bisect import bisect_right
from pathlib import Path

from lsprotocol import types as lsp
from pygls.lsp.server import LanguageServer
from pygls.uris import to_fs_path

from reldsl.editor.completion import completions
from reldsl.editor.draft import Draft, Place
from reldsl.editor.hover import hover_text
from reldsl.errors import Diagnostic, Span, printable
from reldsl.language.formatter import formatted
from reldsl.language.source import start_of
from reldsl.model.files import Module
from reldsl.model.names import Symbol
from reldsl.version import __version__

_PAUSE_IN_TYPING = 0.15
"""Seconds without a key before the text is checked. Less would check at every key, and more would feel slow."""
_UNITS = {"utf-8": ("utf-8", 1), "utf-16": ("utf-16-le", 2), "utf-32": ("utf-32-le", 4)}


class Positions:
    """Converts between a source's positions and an editor's, which differ in their units and in what ends a line.

    It is for one text as the editor holds it. `encoding` is the one in which the editor counts columns.
    """

    def __init__(self, text: str, encoding: str) -> None:
        self._text, (self._codec, self._unit) = text, _UNITS[encoding]
        self._editor_starts = [0, *(end.end() for end in re.finditer("\r\n?|\n", text))]
        # A source has no byte-order mark, and also ends a line at Unicode's separators.
        first = len(text) - len(text.lstrip("\ufeff"))
        self._source_starts = [first, *(end.end() for end in re.finditer("\r\n?|[\n\x85\u2028\u2029]", text))]

    def _units(self, text: str) -> int:
        return len(text.encode(self._codec, "surrogatepass")) // self._unit

    def _at_offset(self, offset: int) -> lsp.Position:
        line = bisect_right(self._editor_starts, offset) - 1
        return lsp.Position(line, self._units(self._text[self._editor_starts[line] : offset]))

    def _position(self, line: int, column: int) -> lsp.Position:
        return self._at_offset(self._source_starts[min(line, len(self._source_starts)) - 1] + column - 1)

    def range_of(self, span: Span) -> lsp.Range:
        """A span of the source as the editor counts it."""
        return lsp.Range(self._position(span.line, span.column), self._position(span.end_line, span.end_column))

    def whole(self) -> lsp.Range:
        """The range of the whole text."""
        return lsp.Range(lsp.Position(0, 0), self._at_offset(len(self._text)))

    def place_of(self, position: lsp.Position) -> tuple[int, int]:
        """The source's line and column, from 1. A position past the end of its line stands for that end."""
        starts = self._editor_starts
        offset, left = starts[position.line] if position.line < len(starts) else len(self._text), position.character
        while left > 0 and offset < len(self._text) and self._text[offset] not in "\r\n":
            left -= self._units(self._text[offset])
            offset += 1
        offset = max(offset, self._source_starts[0])
        line = bisect_right(self._source_starts, offset)
        return line, offset - self._source_starts[line - 1] + 1


class _Document:
    """An open file, checked, with its positions as the editor counts them."""

    def __init__(self, uri: str, text: str, encoding: str) -> None:
        self.uri, self.draft = uri, Draft(text, _path_of(uri))
        self.positions = Positions(text, encoding)
        self._files = {
            module.source.name: (module.path.as_uri(), Positions(module.source.text, encoding))
            for module in self.draft.files.modules[1:]
            if module.path
        }

    def location(self, span: Span) -> lsp.Location:
        uri, positions = self._files.get(span.file, (self.uri, self.positions))
        return lsp.Location(uri, positions.range_of(span))

    def diagnostics(self) -> list[tuple[str, lsp.Diagnostic]]:
        """With the file that each belongs to. An error in an imported file also shows at the import."""
        found = []
        for error in self.draft.diagnostics:
            found.append(self._diagnostic(error.span, error.message))
            if error.imported_from:
                found.append(self._at_import(error))
        return found

    def _at_import(self, error: Diagnostic) -> tuple[str, lsp.Diagnostic]:
        message = f"{Path(error.file).name}:{error.line}:{error.column}: {error.message}"
        uri, diagnostic = self._diagnostic(error.imported_from[-1], message)
        cause = lsp.DiagnosticRelatedInformation(self.location(error.span), printable(error.problem))
        diagnostic.related_information = [cause]
        return uri, diagnostic

    def _diagnostic(self, span: Span, message: str) -> tuple[str, lsp.Diagnostic]:
        at = self.location(span)
        return at.uri, lsp.Diagnostic(at.range, printable(message), lsp.DiagnosticSeverity.Error, source="reldsl")


def _path_of(uri: str) -> Path | None:
    path = to_fs_path(uri) if uri.startswith("file:") else None
    return Path(path) if path else None


def _identity(uri: str) -> Path | str:
    """The same for every spelling of one file's address."""
    path = _path_of(uri)
    return path.resolve() if path else uri


class _Server(LanguageServer):
    def __init__(self) -> None:
        # Whole texts, because pygls applies partial changes by lines that are not the protocol's.
        super().__init__("reldsl", __version__, text_document_sync_kind=lsp.TextDocumentSyncKind.Full)
        self._checked: dict[str, _Document] = {}
        self._published: dict[str, list[lsp.Diagnostic]] = {}

    def document(self, uri: str) -> _Document:
        text = self.workspace.get_text_document(uri).source
        if uri not in self._checked or self._checked[uri].draft.text != text:
            encoding = self.workspace.position_encoding or lsp.PositionEncodingKind.Utf16
            self._checked[uri] = _Document(uri, text, lsp.PositionEncodingKind(encoding).value)
        return self._checked[uri]

    def at(self, params: lsp.HoverParams | lsp.CompletionParams | lsp.DefinitionParams) -> tuple[_Document, Place]:
        document = self.document(params.text_document.uri)
        return document, document.positions.place_of(params.position)

    def recheck(self) -> None:
        """After a change on disk, which may be to a file that an open one imports."""
        self._checked.clear()
        self.publish()

    def publish(self) -> None:
        """Sends what has changed. An open file shows the errors of its own text, not those that its importers see."""
        documents = [self.document(open_file.uri) for open_file in self.workspace.text_documents.values()]
        current: dict[str, list[lsp.Diagnostic]] = {document.uri: [] for document in documents}
        are_open = set(map(_identity, current))
        for document in documents:
            for uri, diagnostic in document.diagnostics():
                if uri == document.uri or (_identity(uri) not in are_open and diagnostic not in current.get(uri, [])):
                    current.setdefault(uri, []).append(diagnostic)
        for uri in self._published | current:
            if (diagnostics := current.get(uri, [])) != self._published.get(uri):
                self.text_document_publish_diagnostics(lsp.PublishDiagnosticsParams(uri, diagnostics))
        self._published = current


def _files_changed(ls: _Server, params: object) -> None:
    ls.recheck()


async def _typed(ls: _Server, params: lsp.DidChangeTextDocumentParams) -> None:
    await asyncio.sleep(_PAUSE_IN_TYPING)
    if ls.workspace.get_text_document(params.text_document.uri).version == params.text_document.version:
        ls.publish()


def _complete(ls: _Server, params: lsp.CompletionParams) -> list[lsp.CompletionItem]:
    document, place = ls.at(params)
    return completions(document.draft, place)


def _hover(ls: _Server, params: lsp.HoverParams) -> lsp.Hover | None:
    document, place = ls.at(params)
    if (reference := document.draft.reference_at(place)) is None:
        return None
    text = lsp.MarkupContent(lsp.MarkupKind.PlainText, hover_text(document.draft, reference.target))
    return lsp.Hover(text, document.positions.range_of(reference.span))


def _definition(ls: _Server, params: lsp.DefinitionParams) -> lsp.Location | None:
    document, place = ls.at(params)
    match document.draft.reference_at(place):
        case (_, Symbol() as symbol):
            return document.location(symbol.head.span)
        case (_, Module() as module):
            return document.location(start_of(module.source.name))
    return None


def _format(ls: _Server, params: lsp.DocumentFormattingParams) -> list[lsp.TextEdit]:
    document = ls.document(params.text_document.uri)
    old = document.draft.text
    if document.draft.diagnostics or (new := formatted(old, document.draft.source.name)) == old:
        return []
    return [lsp.TextEdit(document.positions.whole(), new)]


def language_server() -> LanguageServer:
    """A server with all its features, ready to start."""
    server = _Server()
    for notification in (
        lsp.TEXT_DOCUMENT_DID_OPEN,
        lsp.TEXT_DOCUMENT_DID_SAVE,
        lsp.TEXT_DOCUMENT_DID_CLOSE,
        lsp.WORKSPACE_DID_CHANGE_WATCHED_FILES,
    ):
        server.feature(notification)(_files_changed)
    server.feature(lsp.TEXT_DOCUMENT_DID_CHANGE)(_typed)
    server.feature(lsp.TEXT_DOCUMENT_COMPLETION, lsp.CompletionOptions(trigger_characters=["(", "."]))(_complete)
    server.feature(lsp.TEXT_DOCUMENT_HOVER)(_hover)
    server.feature(lsp.TEXT_DOCUMENT_DEFINITION)(_definition)
    server.feature(lsp.TEXT_DOCUMENT_FORMATTING)(_format)
    return server
