"""`reldsl lsp`."""

from __future__ import annotations

from reldsl.cli import output
from reldsl.errors import UsageError


def serve() -> int:
    try:
        import pygls.lsp.server  # noqa: F401 (absent before pygls 2)
    except ImportError:
        raise UsageError("the language server needs pygls 2 or later; run: pip install 'reldsl[editor]'") from None
    from reldsl.editor.server import language_server

    language_server().start_io()
    return output.HOLDS
