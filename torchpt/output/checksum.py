"""One SHA-256 over the whole of a `torch.save` archive.

It is held as the comment that ends the zip file, so `torch.load` reads the file as ever.
"""

import errno
import hashlib
import os
import struct
import zipfile
from typing import BinaryIO

_LABEL = b"torchpt sha256 "
_DIGITS = 64
_NO_COMMENT = bytes(2)  # A zip file ends with the length of its comment, and then the comment.
_MARK = struct.pack("<H", len(_LABEL) + _DIGITS) + _LABEL
_BLOCK = 1 << 20  # bytes that are read at once


class Sealing:
    """Passes an archive on to `file`, and at `seal` ends it with its checksum."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._hash = file, hashlib.sha256()

    def write(self, data: bytes) -> int:
        self._hash.update(data)
        return self._file.write(data)

    def flush(self) -> None:
        self._file.flush()

    def seal(self) -> None:
        self._file.seek(-len(_NO_COMMENT), os.SEEK_CUR)
        self._file.write(_MARK + self._hash.hexdigest().encode())


def is_sealed(file: BinaryIO) -> bool:
    """Whether it ends with a checksum, right or wrong."""
    file.seek(max(_archive_end(file), 0))
    return file.read(len(_MARK)) == _MARK


def matches(file: BinaryIO) -> bool:
    """Whether a sealed file is as it was written."""
    end, found = _archive_end(file), hashlib.sha256()
    file.seek(0)
    for start in range(0, end, _BLOCK):
        found.update(file.read(min(_BLOCK, end - start)))
    found.update(_NO_COMMENT)
    return file.read() == _MARK + found.hexdigest().encode()


def entries_match(file: BinaryIO) -> bool:
    """The check of an archive with no seal: each entry's CRC, and a directory as torch writes it.

    No CRC covers the directory, and torch reads an entry that is flagged as a folder as garbage.
    """
    try:
        with zipfile.ZipFile(file) as archive:
            for entry in archive.infolist():
                stored = entry.compress_type == zipfile.ZIP_STORED
                if entry.external_attr or not stored or entry.compress_size != entry.file_size:
                    return False
            return archive.testzip() is None
    except (zipfile.BadZipFile, RuntimeError, EOFError, ValueError, OverflowError, struct.error):
        return False
    except OSError as error:
        if error.errno != errno.EINVAL:  # which comes of an offset outside the file
            raise
        return False


def _archive_end(file: BinaryIO) -> int:
    return file.seek(0, os.SEEK_END) - len(_MARK) - _DIGITS
