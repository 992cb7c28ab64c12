"""An output folder: what it holds, who may write it, and what may be removed from it."""

import contextlib
import hashlib
import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, cast

from torchpt.output import log_folder, storage
from torchpt.output.formats import MANIFEST
from torchpt.runfile import revisions
from torchpt.runfile.reader import Source
from torchpt.sweeps.chunk_format import Chunk

SIGNATURE = "torchpt"  # The `Software` entry of the pictures that torchpt draws.
MARK = "Written by torchpt"  # What its pages and cube files begin with.

_SUMMED_SINCE = 3  # the version from which the manifest has a checksum
_STORED = re.compile(r"(chunk-\d{6,}\.pt|[0-9a-f]{64})(\.previous|\.partial)?")


@dataclass
class Manifest:
    """The contents of `torchpt.json`: a run file's path and text, and its division into chunks.

    `inputs` has the SHA-256 of each input file, `sizes` the most members in a chunk of each
    group, and `extensions` the later ends that `resume` was given.
    """

    origin: str
    text: str
    inputs: dict[str, str]
    digest: str
    sizes: list[int]
    device: str
    extensions: list[float] = field(default_factory=list)
    revision: int = revisions.CURRENT

    @property
    def identity(self) -> str:
        """What a stored chunk must carry to belong to this run."""
        return hashlib.sha256(f"{self.digest} {self.sizes}".encode()).hexdigest()


class Folder:
    """The paths in the output folder of a run file, and the reading and writing of them."""

    def __init__(self, path: Path) -> None:
        self.path, self.manifest = path, path / "torchpt.json"
        self.result, self.spectrum = path / "result.nc", path / "spectrum.nc"
        self.logs, self.plots = path / "tensorboard", path / "plots"
        self.cubes, self.trajectories = path / "cubes", path / "trajectories"
        self._chunks, self._inputs = path / "checkpoints", path / "inputs"

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        with storage.explaining(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
        with storage.locked(self.path / ".torchpt.lock", self.path):
            yield

    def check_free(self, overwrite: bool) -> None:
        """Raise ValueError if a new run would replace a file that it may not."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file. Give a folder for the output.")
        if not self.manifest.exists():
            for taken in (self.result, self.spectrum, self.chunk(0), *log_folder.logs(self.logs)):
                if taken.exists():
                    raise ValueError(
                        f"{taken} is not from a run in this folder, so it is never overwritten. "
                        "Move it away, or choose another folder."
                    )
        elif not overwrite:
            raise ValueError(
                f"{self.path} already holds a run. Continue it with `torchpt resume {self.path}`, "
                "replace it with --overwrite, or choose another folder."
            )

    def _own(self) -> list[Path]:
        stored = (
            (*self._chunks.glob("*"), *self._inputs.glob("*")) if self.manifest.exists() else ()
        )
        own = [self.result, self.spectrum, *(p for p in stored if _STORED.fullmatch(p.name))]
        made = (*self.plots.glob("*.png"), *self.plots.glob("*.html"), *self.cubes.glob("*.cube"))
        made += tuple(self.trajectories.glob("*.xyz"))
        return [*filter(Path.exists, own), *filter(is_ours, made)]

    def used(self) -> int:
        """The bytes that `begin` would free."""
        return sum(path.stat().st_size for path in self._own())

    def begin(self, source: Source, origin: Path, sizes: list[int], device: str) -> Manifest:
        """Remove torchpt's own files, and only those, and take in a new run."""
        log_folder.clear(self.logs)
        with storage.explaining(self.path):
            # The manifest too, or after a failed write `resume` would take up the run before.
            for path in (*self._own(), self.manifest):
                path.unlink(missing_ok=True)
            self._chunks.mkdir(exist_ok=True)
        inputs = {name: hashlib.sha256(data).hexdigest() for name, data in source.files.items()}
        for name, digest in inputs.items():
            with storage.replacing(self._inputs / digest) as partial:
                self._inputs.mkdir(exist_ok=True)
                partial.write_bytes(source.files[name])
        manifest = Manifest(
            str(origin.absolute()), source.text, inputs, source.digest(), sizes, device
        )
        self.write(manifest)
        return manifest

    def write(self, manifest: Manifest) -> None:
        header = {"format": MANIFEST.name, "version": MANIFEST.version}
        entries = header | {"torchpt": storage.release()} | asdict(manifest)
        entries["checksum"] = _checksum(entries)
        with storage.replacing(self.manifest) as partial:
            partial.write_text(json.dumps(entries, indent=1), encoding="ascii")

    def check_started(self) -> None:
        if not self.manifest.is_file():
            raise ValueError(
                f"{self.path} holds no run. Start one with `torchpt run FILE --out {self.path}`."
            )

    def read(self) -> tuple[Manifest, Source]:
        changed = ValueError(
            f"{self.manifest}, or an input file stored beside it, has been changed or damaged. "
            "Restore it, or start again with `torchpt run FILE --out DIR --overwrite`."
        )
        try:
            entries = json.loads(self.manifest.read_bytes())
            version = entries["version"]
        except (ValueError, KeyError, TypeError):
            raise changed from None
        stated, found = entries.get("checksum"), _checksum(entries)
        entries = MANIFEST.upgrade(entries, version, self.manifest)
        if stated != found and (stated is not None or version >= _SUMMED_SINCE):
            raise changed
        try:
            manifest = Manifest(**{key: entries[key] for key in Manifest.__dataclass_fields__})
            stored = {path.name: path for path in self._inputs.glob("*")}
            files = {name: stored[digest].read_bytes() for name, digest in manifest.inputs.items()}
            source = Source(Path(manifest.origin).name, manifest.text, files, manifest.revision)
            intact = source.digest() == manifest.digest
        except (ValueError, KeyError, TypeError, AttributeError):
            intact = False
        if not intact:
            raise changed
        with storage.explaining(self._chunks):
            self._chunks.mkdir(exist_ok=True)
        return manifest, source

    def chunk(self, index: int) -> Path:
        return self._chunks / f"chunk-{index:06d}.pt"

    def load(self, index: int, manifest: Manifest, *, lazily: bool = False) -> Chunk | None:
        """The last good state of a chunk, or `None` if it must be run from its start."""
        try:
            record = cast(Chunk | None, storage.load_latest(self.chunk(index), lazily=lazily))
        except storage.DamagedError as error:
            warnings.warn(f"{error} Its members are run again from the start.", stacklevel=2)
            for path in (self.chunk(index), storage.previous(self.chunk(index))):
                path.unlink(missing_ok=True)
            return None
        if record is not None and record.get("chunk") != [manifest.identity, index]:
            raise ValueError(
                f"{self.chunk(index)} belongs to another run. Remove it to have it run again."
            )
        return record

    def finished(self, index: int, manifest: Manifest, until: float) -> Chunk:
        """A chunk that has been run to `until`, mapped from its file. Raises DamagedError."""
        path = self.chunk(index)
        record = storage.load(path, lazily=True) if path.exists() else {}
        if (record.get("chunk"), record.get("until")) != ([manifest.identity, index], until):
            raise storage.DamagedError(f"{path} was removed or replaced.")
        return cast(Chunk, record)


def _checksum(entries: dict[str, Any]) -> str:
    """The SHA-256 of all the other entries of a manifest."""
    others = {key: value for key, value in entries.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(others, sort_keys=True).encode()).hexdigest()


def is_ours(path: Path) -> bool:
    """Whether torchpt made this picture, page, cube or trajectory, and so may remove it."""
    with path.open("rb") as file:
        start = file.read(600)
    return f"Software\0{SIGNATURE}".encode() in start or MARK.encode() in start


def check_replaceable(path: Path) -> None:
    if path.exists() and not is_ours(path):
        raise ValueError(f"{path} was not drawn by torchpt, so it is not replaced. Move it away.")
