"""The version of each file format, and the migrations that bring earlier versions up to date.

To change a format, append to its `migrations` a function from the old contents to the new.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import metadata
from numbers import Integral
from typing import Any

from torchpt.output.migrations import checkpoint_1_to_2, checkpoint_2_to_3, checkpoint_3_to_4


def release() -> str:
    """The version of torchpt, for the files that it writes."""
    try:
        return metadata.version("torchpt")
    except metadata.PackageNotFoundError:
        return "unknown"


@dataclass(frozen=True)
class Format:
    """One kind of file. `migrations[0]` takes its contents from version 1 to 2, and so on."""

    name: str
    migrations: list[Callable[[Any], Any]] = field(default_factory=list)

    @property
    def version(self) -> int:
        """The version that is written."""
        return len(self.migrations) + 1

    def upgrade(self, contents: Any, version: Any, source: object) -> Any:
        """`contents`, read from `source` in `version`, as the current version would hold them."""
        if version not in range(1, self.version + 1):
            later = isinstance(version, Integral) and int(version) > self.version
            remedy = "Upgrade torchpt." if later else "Give a whole number from 1."
            raise ValueError(
                f"{source} has format version {version}, and this torchpt reads a {self.name} "
                f"up to version {self.version}. {remedy}"
            )
        for migrate in self.migrations[int(version) - 1 :]:
            contents = migrate(contents)
        return contents


CHECKPOINT = Format("torchpt checkpoint", [checkpoint_1_to_2, checkpoint_2_to_3, checkpoint_3_to_4])
"""The dict that a `Checkpoint` stores, alone or inside a chunk's file."""

CHUNK = Format(
    "torchpt chunk",
    [
        lambda chunk: chunk | {"input_notes": []},
        lambda chunk: chunk | {"mesh": None, "unkicked": None},
    ],
)
"""The dict around the checkpoint in a chunk's file."""

MANIFEST = Format("torchpt run", [lambda entries: entries | {"revision": 1}, dict])
"""The entries of `torchpt.json`. Version 3 only adds their checksum."""

RESULT = Format("torchpt result", [])  # `result.nc`, as an `xarray.Dataset`.

SPECTRUM = Format("torchpt spectrum", [])  # `spectrum.nc`, as an `xarray.Dataset`.

RUN_FILE = Format("run file", [])
"""The TOML tables of a run file. One that states no version has version 1."""
