"""Atomic writes, locks, and the `torch.save` archive that holds a checkpoint."""

import contextlib
import io
import os
import pickle
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, cast

import torch

from torchpt.core import memory
from torchpt.output import checksum
from torchpt.output.formats import CHECKPOINT, CHUNK, release

Record = dict[str, Any]

_SEALED_SINCE = 3  # the version from which a checkpoint ends with its checksum


class DamagedError(ValueError):
    """A stored file cannot be read."""


def previous(path: Path) -> Path:
    """Where the checkpoint before the one at `path` is kept."""
    return path.with_name(path.name + ".previous")


@contextlib.contextmanager
def explaining(path: Path) -> Iterator[None]:
    """Give a failed write, as on a full disk, the name of its file and a remedy."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise OSError(
            error.errno,
            f"Could not write {path}: {reason}. What was stored before is intact. Make room or "
            "fix the folder, then resume or try again.",
        ) from error


@contextlib.contextmanager
def replacing(path: Path, keep: bool = False) -> Iterator[Path]:
    """Yield a temporary file that then replaces `path`. With `keep` the old one is set aside."""
    partial = path.with_name(path.name + ".partial")
    try:
        with explaining(path):
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            if keep and path.exists():
                path.replace(previous(path))
            partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def locked(lock: Path, name: Path) -> Iterator[None]:
    """Hold the file `lock` while `name` is written. The system frees it if the process dies."""
    from filelock import FileLock, Timeout

    with contextlib.ExitStack() as stack:
        if _has_locks(lock):
            try:
                stack.enter_context(FileLock(lock).acquire(timeout=0))
            except Timeout:
                raise ValueError(
                    f"Another process is writing {name}. Wait for it, or write somewhere else."
                ) from None
        else:
            warnings.warn(
                f"The file system of {name} has no locks, so nothing stops a second process from "
                "writing there. Run only one at a time.",
                stacklevel=3,
            )
        yield


def _has_locks(lock: Path) -> bool:
    """Whether the file system supports flock, as Lustre and NFS may not.

    Releases of filelock differ in what they do without it, so it is tried here first.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with explaining(lock), lock.open("a+") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError | PermissionError)  # another process has it
    return True


def dump(record: Mapping[str, Any], file: BinaryIO) -> None:
    header = {"format": CHECKPOINT.name, "version": CHECKPOINT.version, "torchpt": release()}
    if "checkpoint" in record:
        header["chunk_version"] = CHUNK.version
    sealing = checksum.Sealing(file)
    try:
        torch.save({**record, **header}, cast(BinaryIO, sealing))
    except RuntimeError as error:  # torch's archive reports a failed write in its own words
        if isinstance(error.__context__, OSError):
            raise error.__context__ from None
        raise
    sealing.seal()


def to_bytes(record: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    dump(record, buffer)
    return buffer.getvalue()


def save(path: Path, record: Mapping[str, Any] | bytes, keep: bool = True) -> None:
    with replacing(path, keep) as partial, partial.open("wb") as file:
        if isinstance(record, bytes):
            file.write(record)
        else:
            dump(record, file)
    if not keep:
        previous(path).unlink(missing_ok=True)


def load(source: Path | bytes, *, lazily: bool = False, checked: bool = False) -> Record:
    """Read tensors and plain values, and never code, once the whole file has passed its check.

    `lazily` maps the file into memory, in place of holding a copy. Another process may have
    `checked` it.
    """
    name = source if isinstance(source, Path) else "The checkpoint"
    damaged = DamagedError(f"{name} is cut off or damaged, or is no checkpoint.")
    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
        sealed = checksum.is_sealed(file)
        if not (checked or (checksum.matches(file) if sealed else checksum.entries_match(file))):
            raise damaged
        file.seek(0)
        try:
            record = torch.load(name if lazily else file, "cpu", weights_only=True, mmap=lazily)
        except pickle.UnpicklingError:
            record = None
        except (RuntimeError, EOFError, ValueError) as error:
            if sealed or memory.ran_out(error):
                raise
            raise damaged from error
    if not isinstance(record, dict) or record.get("format") != CHECKPOINT.name:
        raise ValueError(f"{name} is not a torchpt checkpoint. Choose another path.")
    version = record["version"]
    if not sealed and version in range(_SEALED_SINCE, CHECKPOINT.version + 1):
        raise damaged
    if "checkpoint" not in record:
        return CHECKPOINT.upgrade(record, version, name)
    record = CHUNK.upgrade(record, record.get("chunk_version", 1), name)
    if record["checkpoint"] is not None:
        record["checkpoint"] = CHECKPOINT.upgrade(record["checkpoint"], version, name)
    return record


def load_latest(path: Path, *, lazily: bool = False) -> Record | None:
    """The newest checkpoint at `path` that is whole, or `None` if none was written."""
    older = previous(path)
    if not path.exists():
        if not older.exists():
            return None
        older.replace(path)
    try:
        return load(path, lazily=lazily)
    except DamagedError as error:
        if not older.exists():
            raise
        record = load(older, lazily=lazily)
        warnings.warn(f"{error} Continuing from the one before it.", stacklevel=2)
        older.replace(path)
        return record
