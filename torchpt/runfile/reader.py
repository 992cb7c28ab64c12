"""Reads a run file and its input files, and validates them without building a Hamiltonian."""

import copy
import hashlib
import json
import re
import tomllib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError
from torch import Tensor

from torchpt.analysis import forces
from torchpt.analysis.invariants import BALANCE
from torchpt.analysis.leakage import LEAKAGE
from torchpt.analysis.observables import OBSERVABLES
from torchpt.core.processes import ALONE, Processes
from torchpt.equilibrium.reduced.reduce import Subspace
from torchpt.output.formats import RUN_FILE
from torchpt.propagation.recording.labelled import TRUNCATION
from torchpt.runfile import revisions
from torchpt.runfile.arrays import Attachment, File
from torchpt.runfile.crystal import Crystal
from torchpt.runfile.names import IF_RECORDED, IONIC_FACTS, OF_MODELS, RESERVED
from torchpt.runfile.nuclei import NucleiSpec
from torchpt.runfile.schema import Document
from torchpt.runfile.sparse import SparseTable, is_archive, read_sparse
from torchpt.runfile.sweep import Sweep
from torchpt.runfile.system_spec import BandModel
from torchpt.runfile.tables import Table, read_table
from torchpt.runfile.terms import TERMS
from torchpt.runfile.text import decode
from torchpt.runfile.toml_table import walk
from torchpt.runfile.values import Scope, Value, check_name

MAX_FILE_BYTES = 1_000_000  # anything larger is data, given in place of a run file by mistake
MAX_INPUT_BYTES = 256_000_000  # each is held in memory, and sent to every worker

_STRING_OR_COMMENT = r'''"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#.*'''
_FORTRAN = re.compile(rf"{_STRING_OR_COMMENT}|(?<![\w.])(\d+(?:\.\d*)?)[dD]([-+]?\d+)\b")
_HINTS = {
    "[\u201c\u201d\u201e\u2018\u2019]": 'Use straight quotes (").',
    r"=\s*[-+]?\d+,\d": "Write decimals with a point.",
    r'".*\\': "Write paths with / in place of a backslash.",
    r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
    r"=\s*[^\s\"'\[{]": 'Put text, quantities and formulas in "quotes".',
    "": "The file must be TOML.",
}


@dataclass(frozen=True)
class Source:
    """The text of a run file and the bytes of its input files, which are sent to each worker."""

    name: str
    text: str
    files: dict[str, bytes] = field(default_factory=dict)
    revision: int = revisions.CURRENT

    @classmethod
    def read(cls, path: Path) -> "Source":
        text = decode(_contents(path, MAX_FILE_BYTES), path.name)
        source = cls(path.name, text)
        document = _naming_errors(path.name, lambda: read_document(text))
        own = _naming_errors(f"{path.name}: system", lambda: document.system.inputs(path.parent))
        for name, place in own.items():
            source.files[name] = _contents(place, MAX_INPUT_BYTES, " Compress it with gzip.")
        for _, item in walk(document):
            if isinstance(item, Attachment) and item.file not in source.files:
                place = path.parent / item.file.replace("\\", "/")
                source.files[item.file] = _contents(place, MAX_INPUT_BYTES)
        return source

    def digest(self) -> str:
        """A SHA-256 of the keys, values and input files, which ignores comments and layout."""
        files = {name: hashlib.sha256(data).hexdigest() for name, data in self.files.items()}
        return hashlib.sha256(json.dumps([_toml(self.text), files]).encode()).hexdigest()


class RunFile:
    """A validated run file. `extensions` are the end times added by `resume --until`.

    `subspaces` holds the last reduced basis that was made for it, by all that it depends on. The
    `processes` of a group all build its problems, and spread the k-points of those that they run.
    """

    _coarse = tried = False

    def __init__(
        self, source: Source, extensions: list[float] | None = None, processes: Processes = ALONE
    ) -> None:
        self.source, self.extensions, self.processes = source, extensions or [], processes
        self.subspaces: dict[Hashable, Subspace] = {}
        _naming_errors(source.name, self._read)

    def _read(self) -> None:
        self.document = document = read_document(self.source.text)
        if self.processes and not isinstance(document.system, Crystal | BandModel):
            raise ValueError(
                "A group of processes spreads the k-points of a crystal, or of a tight-binding or "
                "Wannier model, and this system is none of those. Leave out --distributed. To "
                "spread the members of a sweep, use --workers."
            )
        found = [(path, item) for path, item in walk(document) if not path.startswith("parameters")]
        files, revision = self.source.files, self.source.revision
        numbers = [(place, x) for place, x in found if isinstance(x, Value)]
        self.sweep = Sweep(document.sweep, document.parameters, numbers)
        for name in document.parameters:
            check_name(name, ())
        # Only a crystal has ions, so elsewhere "work" may name, say, a work function.
        free = set() if isinstance(document.system, Crystal) else {*forces.OBSERVABLES, BALANCE}
        free |= set(IF_RECORDED).difference(document.output.observables or ())
        if not any(isinstance(term, NucleiSpec) for term in document.terms):
            free |= IONIC_FACTS.keys()
        taken = [name for name in (*RESERVED, *OBSERVABLES, BALANCE) if name not in free]
        if any(isinstance(x, (TERMS["lindblad"], TERMS["relaxation"])) for x in document.terms):
            taken += TRUNCATION
        if isinstance(document.system, BandModel):
            taken += OF_MODELS
        if document.is_reduced:
            taken.append(LEAKAGE)
        for name in [*self.sweep.columns, *document.output.operators]:
            check_name(name, taken)
            taken.append(name)
        wanted = {(item.file, item.decimal) for _, item in found if isinstance(item, File)}
        self._tables = {key: _numbers(files[key[0]], *key, revision) for key in wanted}
        in_time = (item for _, item in walk(document.time) if isinstance(item, Value))
        for name in sorted(self.sweep.swept_in(in_time)):
            raise ValueError(f"time: All members share the times, so they cannot depend on {name}.")
        self.times: Tensor = document.time.times(self.sweep.scope(np.arange(1)), self.extensions)

    def coarse(self) -> "RunFile":
        """The same, to be `tried`: with few k-points, unless its state is written out."""
        other = copy.copy(self)
        other._coarse, other.tried = not self.document.state.is_written, True
        return other

    def scope(self, members: np.ndarray) -> Scope:
        read = {"tables": self._tables, "files": self.source.files}
        start, revision = self.times[0].item(), self.source.revision
        return self.sweep.scope(
            members, start=start, revision=revision, coarse=self._coarse, **read
        )


def _numbers(data: bytes, name: str, decimal: str | None, revision: int) -> Table | SparseTable:
    if is_archive(data, name):
        return read_sparse(data, name)
    return read_table(data, name, decimal, revision)


def _contents(path: Path, limit: int, remedy: str = "") -> bytes:
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Check its name and its folder.")
    if path.stat().st_size > limit:
        raise ValueError(f"{path} is larger than the limit of {limit // 10**6} MB.{remedy}")
    return path.read_bytes()


def _toml(text: str) -> dict[str, Any]:
    plain = _FORTRAN.sub(lambda m: f"{m[1].rstrip('.')}e{m[2]}" if m[1] else m[0], text)
    try:
        return tomllib.loads(plain)
    except RecursionError:
        raise ValueError("Its lists or tables are nested too deep.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hints = _HINTS if "overwrite" not in str(error) else {"": "Give each key once."}
        hint = next(hint for pattern, hint in hints.items() if re.search(pattern, line[:200]))
        raise ValueError(f"{error}: {line[:80]!r}. {hint}") from None


def read_document(text: str) -> Document:
    tables = _toml(text)
    return Document.model_validate(RUN_FILE.upgrade(tables, tables.get("version", 1), "It"))


def _naming_errors(name: str, read: Callable[[], Any]) -> Any:
    """Call `read`, and prefix its errors with the name of the file and of the key."""
    try:
        return read()
    except ValidationError as error:
        lines = []
        for problem in error.errors()[:5]:
            path = "".join(f"[{x + 1}]" if isinstance(x, int) else f".{x}" for x in problem["loc"])
            message = problem["msg"].removeprefix("Value error, ")
            message = "This is missing. Add it." if problem["type"] == "missing" else message
            lines.append(": ".join(filter(None, [name, path[1:], message])))
        raise ValueError("\n".join(lines)) from None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
