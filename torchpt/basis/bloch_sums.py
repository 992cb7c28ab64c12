"""The sums over lattice vectors R of exp(i k.R) X(R), for every k of a mesh."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import phase

EVERY = slice(None)


class BlochSums:
    """For whole `translations` `(R, d)` of a `cell`, and k = (i + `shift`) / `counts` in C order.

    The sum is a Fourier transform of a few terms, so it is one matrix product for each axis. Its
    time and memory are in proportion to the mesh.

    Attributes:
        vectors: The Cartesian R, `(R, d)`.
        home: The number of R = 0, which must be among them.
        rows: The k-points along the first axis that has several. A run of those can be summed
            alone, and is a run of the mesh.
    """

    def __init__(
        self, cell: np.ndarray, translations: np.ndarray, counts: tuple[int, ...], shift: np.ndarray
    ) -> None:
        self.translations, self.vectors = translations, translations @ cell
        self.home = int(np.flatnonzero(~translations.any(1))[0])
        self._angles = 2 * math.pi * translations @ (shift / counts)
        axes = [axis for axis, count in enumerate(counts) if count > 1] or [0]
        self._counts = [counts[axis] for axis in axes]
        self.rows = self._counts[0]
        # Translations that differ by the period of the mesh have the same phases on it.
        found = [np.unique(translations[:, x] % counts[x], return_inverse=True) for x in axes]
        self._waves = [waves for waves, _ in found]
        self._box = [len(waves) for waves in self._waves]
        self._places = np.ravel_multi_index([places for _, places in found], self._box)
        self._tables: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}

    def phases(self, shift: Tensor) -> Tensor:
        """exp(i (k + `shift`).R) `(..., R)` at the first k-point, for Cartesian `(..., d)`."""
        return phase(shift @ shift.new_tensor(self.vectors.T) + shift.new_tensor(self._angles))

    def gathered(self, terms: Tensor) -> Tensor:
        """`terms` `(..., R)`, which have their `phases`, as `on_mesh` takes them."""
        places = torch.as_tensor(self._places, device=terms.device)
        box = terms.new_zeros(math.prod(self._box), *terms.shape[:-1])
        return box.index_add(0, places, terms.movedim(-1, 0))

    def on_mesh(self, gathered: Tensor, rows: slice = EVERY, real: bool = False) -> Tensor:
        """The sums `(..., k-points)` for some `rows` of the mesh, or their `real` parts."""
        values, (first, *others) = gathered, self._factors(gathered)
        *tables, last = first[:, rows], *others
        for table in tables:  # Each takes the first axis away, and adds a last one.
            values = values.reshape(len(table), -1).T @ table
        values = values.reshape(len(last), -1)
        if real:
            values, last = torch.cat([values.real, values.imag]), torch.cat([last.real, -last.imag])
        return (values.T @ last).view(*gathered.shape[1:], -1)

    def from_mesh(self, values: Tensor) -> Tensor:
        """The sums over k `(..., R)` of exp(i k.R) `values` `(..., k-points)`, less `phases`."""
        shape = values.shape[:-1]
        for table in reversed(self._factors(values)):
            values = table @ values.reshape(-1, table.shape[1]).T
        places = torch.as_tensor(self._places, device=values.device)
        return values.view(math.prod(self._box), *shape)[places].movedim(0, -1)

    def _factors(self, like: Tensor) -> list[Tensor]:
        """The matrix `(waves, k-points)` of each axis."""
        if (key := (like.device, like.dtype)) not in self._tables:
            pairs = zip(self._waves, self._counts, strict=True)
            turns = (np.outer(waves, np.arange(count)) % count / count for waves, count in pairs)
            with torch.inference_mode(False):
                each = (torch.from_numpy(np.exp(2j * np.pi * x)) for x in turns)
                self._tables[key] = [x.to(*key) for x in each]
        return self._tables[key]
