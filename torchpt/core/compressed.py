"""Input files that may be compressed."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable
from typing import Any

_MOST_BYTES = 256_000_000
_FORMATS: dict[str, tuple[bytes, Callable[[io.BytesIO], Any]]] = {
    "gzip": (b"\x1f\x8b", gzip.open),
    "bzip2": (b"BZh", bz2.open),
    "xz": (b"\xfd7zXZ\0", lzma.open),
}


def decompress(data: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz file. Any other comes back as it is.

    A ValueError completes the sentence "it cannot be read: ...".
    """
    for name, (mark, opener) in _FORMATS.items():
        if data.startswith(mark):
            try:
                with opener(io.BytesIO(data)) as stream:
                    content = stream.read(_MOST_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                raise ValueError(f"it is a damaged {name} file") from None
            if len(content) > _MOST_BYTES:
                raise ValueError(f"it unpacks to more than {_MOST_BYTES // 10**6} MB")
            return content
    return data
