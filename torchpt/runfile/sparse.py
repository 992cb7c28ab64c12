"""Sparse matrices from the files that `scipy.sparse.save_npz` writes."""

import io
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpt.runfile import units

MAX_BYTES = 1_000_000_000  # once it is unpacked
MAX_ROWS = 1 << 24  # as for the points of a grid


@dataclass(frozen=True)
class SparseTable:
    """The SciPy matrix in the file `name`."""

    name: str
    values: Any

    def array(self, given: str | None, kind: str) -> Any:
        """In atomic units, from the unit `given`."""
        units.check_kind(unit := units.canonical(given or "au"), kind)
        return units.to_atomic(self.values, unit)


def is_archive(data: bytes, name: str) -> bool:
    """Whether it is a ZIP file of arrays. A spreadsheet is a ZIP file too."""
    return data.startswith(b"PK") and (name.lower().endswith(".npz") or b".npy" in data[:100])


def read_sparse(data: bytes, name: str) -> SparseTable:
    from scipy import sparse

    try:
        unpacked = sum(x.file_size for x in zipfile.ZipFile(io.BytesIO(data)).infolist())
        matrix = sparse.load_npz(io.BytesIO(data)) if unpacked <= MAX_BYTES else None
        if hasattr(matrix, "check_format"):
            matrix.check_format()  # type: ignore[union-attr]
    except Exception as error:  # a damaged archive can raise nearly anything
        raise ValueError(
            f"{name} is damaged, or holds no sparse matrix. Save one with scipy.sparse.save_npz, "
            "or an array with numpy.save."
        ) from error
    if matrix is None or max(matrix.shape) > MAX_ROWS:
        raise ValueError(
            f"{name} is past the limit of {MAX_ROWS:,} rows, or of {MAX_BYTES // 10**9} GB "
            "unpacked. Use a smaller basis."
        )
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        raise ValueError(f"{name} holds no matrix of numbers. Save one with scipy.sparse.save_npz.")
    values = sparse.csr_array(matrix.astype(complex if matrix.dtype.kind == "c" else float))
    if not np.isfinite(values.data).all():
        raise ValueError(f"{name} holds NaN or infinity. Give finite numbers.")
    return SparseTable(name, values)
