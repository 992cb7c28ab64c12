"""The real periodic functions b_m of a reduced basis, and the matrices that all k-points share."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.basis.crystal_basis import Operation
from torchpt.basis.plane_waves import PlaneWaves
from torchpt.basis.real_orbitals import from_real
from torchpt.basis.reduced.group import commuting_involutions, motion
from torchpt.basis.reduced.products import Copies, PointValues
from torchpt.basis.reduced.span import before_gap, in_fixed_order, turned
from torchpt.core.inputs import CPU
from torchpt.solvers.dense import eigh

_ALIKE = 0.5  # the least eigenvalue of the images' overlaps that is kept
_UNLIKE = 1e-7  # the weight by which an orbital is expected to differ between its images


class Functions:
    """Orthonormal functions on one `sphere` of plane waves about G = 0, by rising kinetic energy.

    Args:
        rows: Their Hartley coefficients `(count, waves)`.
        amplitudes: The root of the covariance that orbitals are expected to have among them.
        size: Their number, with zeros as padding.
        group: The operations that take their span to itself.
        reach: The length of the largest A that they serve.
        fixed: Along each axis, the one fraction of k that they serve, or NaN if they serve all.
    """

    def __init__(
        self,
        sphere: PlaneWaves,
        rows: Tensor,
        amplitudes: Tensor,
        size: int,
        group: Sequence[Operation],
        reach: float,
        fixed: np.ndarray,
    ) -> None:
        self.fixed = fixed
        self.sphere, self.size, self.count, self.reach = sphere, size, len(rows), reach
        self.rows, self.group = pad(rows, (0, 0, 0, size - len(rows))), group
        self._isometries: dict[bytes, Tensor] = {}
        self._motions = set(map(motion, group))
        self._turns: dict[tuple[bytes, int], Tensor] = {}
        self._copies = Copies()
        amplitudes, turns = (
            pad(amplitudes, (0, size - len(rows)) * 2),
            map(self.representation, group),
        )
        self.amplitudes = sum((x.T @ amplitudes @ x for x in turns), 0 * amplitudes) / len(group)

    @cached_property
    def modes(self) -> Tensor:
        """Their coefficients in plane waves, `(size, waves)`."""
        return from_real(self.rows[None, None], self.sphere.reversal(CPU))[0, 0]

    @cached_property
    def kinetic(self) -> Tensor:
        """T and p, real `(4, size, size)`, where |G + q|^2 / 2 = T + i q.p + q^2 / 2."""
        waves, modes = self.sphere.momenta(CPU)[0], self.modes
        energy = self.rows * (waves.square().sum(0) / 2) @ self.rows.T
        return torch.stack([energy, *((modes.conj() * x @ modes.T).imag for x in waves)])

    @cached_property
    def values(self) -> PointValues:
        """On the density's grid."""
        sphere, points = self.sphere, math.prod(self.sphere.shape)
        # The transform moves the sphere, by the plane wave that it makes of G = 0.
        wave = sphere.to_points(torch.eye(1, sphere.size, out=self.modes.new_empty(0))[None, None])

        def evaluate(rows: Tensor) -> Tensor:
            values = sphere.to_points(((rows + 0j) @ self.modes)[None, None])
            return (values * wave.sgn().conj()).real[0, 0]

        chosen = commuting_involutions(self.group)
        involutions = [(np.asarray(x.on_grid(sphere)), self.representation(x)) for x in chosen]
        return PointValues(involutions, evaluate, points, self.count, self.size)

    def on(self, name: str, like: Tensor) -> Tensor:
        """`modes` or `kinetic`, with the device and the precision of `like`."""
        return self._copies(name, getattr(self, name), like)

    def check_serves(self, kpoints: np.ndarray) -> None:
        """Refuse fractions `(n, 3)` that lie along an axis on which the mesh had one point."""
        apart = np.abs(np.nan_to_num((kpoints - self.fixed + 0.5) % 1 - 0.5))
        for axis in np.flatnonzero((apart > 1e-6).any(0))[:1]:
            raise ValueError(
                f"This reduced basis was made for one k-point along axis {axis + 1}, and these are "
                "off it. Take the bands from the plane waves, or use a mesh along that axis."
            )

    def keeps(self, operation: Operation) -> bool:
        return motion(operation) in self._motions

    def representation(self, operation: Operation) -> Tensor:
        """The real D, for which the rows c D are the images of c, but for time reversal."""
        if (key := motion(operation)) not in self._turns:
            self._turns[key] = turned(self.sphere, operation, self.rows) @ self.rows.T
        return self._turns[key]

    def isometry(self, offsets: np.ndarray, like: Tensor) -> Tensor:
        """W `(images, size, size)` for a k-point whose images are the whole `offsets` apart.

        An orbital with the coefficients c has W_r c at image r, and the sum of W_r^H W_r is 1. The
        columns are the functions that all images can hold. Those that are left over are zero.
        """
        if (key := offsets.tobytes()) not in self._isometries:
            with torch.inference_mode(False):
                self._isometries[key] = self._common_functions(offsets)
        return self._copies(key, self._isometries[key], like)

    def _common_functions(self, offsets: np.ndarray) -> Tensor:
        """Those that an orbital likely needs: with large `amplitudes`, and alike at all images.

        The overlaps among all exp(i G_r.x) b_m have the eigenvalue `images` for a function that
        each image holds, and 1 for one that a single image holds. Those near 0 belong to a function
        with other signs at the images, which would be a second copy of a band.
        """
        sphere, images = self.sphere, len(offsets)
        waves, padded = sphere.waves[:1], pad(self.modes, (0, 1))

        def overlaps(apart: np.ndarray) -> Tensor:
            index = sphere.transform.find(np.zeros(1, int), waves + apart)[0]
            return self.modes.conj() @ padded[:, torch.from_numpy(index)].T

        gram = torch.cat([torch.cat([overlaps(r - s) for s in offsets], 1) for r in offsets])
        values, vectors = (x.flip(-1) for x in eigh(gram))
        kept = before_gap(values, int((values > _ALIKE).sum()))
        allowed, inverse = vectors[:, :kept], torch.linalg.pinv(self.amplitudes, hermitian=True)
        rare = ((inverse + 0j) @ allowed.unflatten(0, (images, -1))).flatten(0, 1)
        values, vectors = eigh(rare.mH @ rare + ((images - values[:kept]) / _UNLIKE).diag())
        count = before_gap(1 / values, self.size)
        vectors = allowed @ vectors[:, :count]
        energies = self.kinetic[0].diagonal().repeat(images)
        columns = in_fixed_order(vectors.T, energies).T
        return pad(columns, (0, self.size - count)).unflatten(0, (images, self.size))
