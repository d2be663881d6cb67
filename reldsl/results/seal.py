"""A checksum behind a NetCDF 4 file's last byte.

HDF5 checks only its own bookkeeping, so a changed byte in a number or a text would read as another value.
Readers ignore what follows the end of the data, and a program that edits the file through HDF5 cuts it off.
"""

from __future__ import annotations

import hashlib

_MARK = b"\nreldsl sha256 "
_DIGEST_BYTES = hashlib.sha256().digest_size


def sealed(content: bytes) -> bytes:
    """The content, followed by its checksum."""
    return content + _MARK + hashlib.sha256(content).digest()


def is_seal_broken(stored: bytes) -> bool:
    """Whether a file has a checksum that does not fit it. One that xarray wrote has none."""
    content, digest = stored[:-_DIGEST_BYTES], stored[-_DIGEST_BYTES:]
    return content.endswith(_MARK) and hashlib.sha256(content.removesuffix(_MARK)).digest() != digest
