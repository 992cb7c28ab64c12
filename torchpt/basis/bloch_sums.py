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
    time and memory are in proportion to the mesh. With `sides`, i stays in a box of that size.

    Attributes:
        vectors: The Cartesian R, `(R, d)`.
        home: The number of R = 0, which must be among them.
        rows: The k-points along the first axis that has several. A range of those can be
            summed alone, and is a range of the mesh.
    """

    def __init__(
        self,
        cell: np.ndarray,
        translations: np.ndarray,
        counts: tuple[int, ...],
        shift: np.ndarray,
        sides: tuple[int, ...] | None = None,
    ) -> None:
        self.translations, self.vectors = translations, translations @ cell
        self.home = int(np.flatnonzero(~translations.any(1))[0])
        self._angles = 2 * math.pi * translations @ (shift / counts)
        sides = sides or counts
        axes = [axis for axis, side in enumerate(sides) if side > 1] or [0]
        self._axes = [(sides[axis], counts[axis]) for axis in axes]
        self.points, self.rows = math.prod(sides), sides[axes[0]]
        # Translations that differ by the period of the mesh have the same phases on it.
        found = [np.unique(translations[:, x] % counts[x], return_inverse=True) for x in axes]
        self._waves = [waves for waves, _ in found]
        self._box = [len(waves) for waves in self._waves]
        self._places = np.ravel_multi_index([places for _, places in found], self._box)
        self._tables: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}

    def phases(self, shift: Tensor) -> Tensor:
        """exp(i (k + `shift`).R) `(..., R)` at the first k-point, for Cartesian `(..., d)`."""
        return phase(shift @ shift.new_tensor(self.vectors.T) + shift.new_tensor(self._angles))

    def on_mesh(self, terms: Tensor, rows: slice = EVERY, real: bool = False) -> Tensor:
        """The sums `(..., k-points)` of `terms` `(..., R)` that have their `phases`.

        They may be for only some `rows` of the mesh, and only the `real` parts.
        """
        values, (*tables, last) = self._boxed(terms.movedim(-1, 0), 0), self._factors(terms, rows)
        for table in tables:  # Each takes the first axis away, and adds a last one.
            values = values.reshape(len(table), -1).T @ table
        values = values.reshape(len(last), -1)
        if real:
            values, last = torch.cat([values.real, values.imag]), torch.cat([last.real, -last.imag])
        return (values.T @ last).view(*terms.shape[:-1], -1)

    def matrices(self, terms: Tensor, rows: slice = EVERY) -> Tensor:
        """The same for `terms` `(..., R, n, n)`, as `(..., k-points, n, n)` in that order."""
        values = self._boxed(terms, terms.ndim - 3)
        inner = values.shape[-3:].numel()
        for table in self._factors(terms, rows):
            inner //= len(table)
            values = values.view(-1, len(table), inner)
            values = torch.bmm(table.T.expand(len(values), -1, -1), values)
        return values.view(*terms.shape[:-3], -1, *terms.shape[-2:])

    def from_mesh(self, values: Tensor) -> Tensor:
        """The sums over k `(..., R)` of exp(i k.R) `values` `(..., k-points)`, less `phases`."""
        shape = values.shape[:-1]
        for table in reversed(self._factors(values)):
            values = table @ values.reshape(-1, table.shape[1]).T
        places = torch.as_tensor(self._places, device=values.device)
        return values.view(math.prod(self._box), *shape)[places].movedim(0, -1)

    def _boxed(self, terms: Tensor, axis: int) -> Tensor:
        """With a box of waves in place of the `axis` of the translations."""
        box = terms.new_zeros(*terms.shape[:axis], math.prod(self._box), *terms.shape[axis + 1 :])
        return box.index_add_(axis, torch.as_tensor(self._places, device=terms.device), terms)

    def _factors(self, like: Tensor, rows: slice = EVERY) -> list[Tensor]:
        """The matrix `(waves, k-points)` of each axis."""
        if (key := (like.device, like.dtype)) not in self._tables:
            pairs = zip(self._waves, self._axes, strict=True)
            turns = (np.outer(waves, np.arange(side)) % n / n for waves, (side, n) in pairs)
            with torch.inference_mode(False):
                each = (torch.from_numpy(np.exp(2j * np.pi * x)) for x in turns)
                self._tables[key] = [x.to(*key) for x in each]
        first, *others = self._tables[key]
        return [first[:, rows], *others]
