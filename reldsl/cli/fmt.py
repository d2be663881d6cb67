"""`reldsl fmt`. It runs no model code, and keeps each file's encoding and line ends."""

from __future__ import annotations

import codecs
import os
from pathlib import Path

from reldsl.api import load
from reldsl.cli import output
from reldsl.errors import UsageError, printable
from reldsl.language.formatter import formatted
from reldsl.language.source import MOST_BYTES, encoding_of


def format_file(name: str, only_check: bool) -> int:
    """Rewrites a model, or with `only_check` says whether it would change. Gives the exit status."""
    load(name)
    if not (path := Path(name)).is_file():
        raise UsageError(f"'{name}' is not an ordinary file, so it cannot be rewritten")
    old = path.read_bytes()
    if (new := _formatted_bytes(name, old)) == old:
        return output.HOLDS
    if only_check:
        print(f"{printable(name)}: would be reformatted")
        return output.DOES_NOT_HOLD
    if not os.access(path, os.W_OK):
        raise UsageError(f"cannot write '{name}': it is read-only")
    output.write_atomically(path, new)
    print(f"{printable(name)}: reformatted")
    return output.HOLDS


def _formatted_bytes(name: str, old: bytes) -> bytes:
    encoding = _exact_encoding(old)
    text = formatted(old.decode(encoding), name)
    new = text.encode(encoding)
    if len(new) > MOST_BYTES:
        raise UsageError(f"once formatted, '{name}' would be over the limit of 10 MB of text")
    if new.decode(_exact_encoding(new), "replace") != text:
        raise UsageError(f"once formatted, '{name}' would be taken for another encoding; save it as UTF-8 first")
    return new


def _exact_encoding(data: bytes) -> str:
    """One that fixes the byte order, and reads a byte-order mark as a character."""
    encoding = encoding_of(data).removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):
        return encoding + ("-le" if data.startswith(codecs.BOM_UTF16_LE) else "-be")
    return encoding
