"""What the engine asks of a basis of orbitals, and the plainest one: a finite list of functions."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.atomic_orbitals import AtomicOrbitals
from torchpt.basis.density_grid import DensityGrid
from torchpt.basis.numerics import Numerics
from torchpt.core.algebra import combine


class Basis:
    """An orthonormal basis of `size` functions, in which orbitals are rows `(B, K, N, size)`.

    Densities and local potentials live on the points of its `density_grid`. If those are not the
    basis functions themselves, it sets `pointwise` to `False` and overrides `to_points` and
    `from_points`, and may speed up `multiply`, `charge` and `potential_matrix`.
    """

    size: int
    density_grid: DensityGrid
    periodic: tuple[bool, ...]
    """For each axis of space that the basis knows of, whether it wraps around."""
    numerics = Numerics()
    pointwise = True
    """An orbital's coefficients are its values on the points, so `to_points` does nothing."""
    in_modes = True
    """Its functions are the modes of the kinetic energy, so `to_modes` does nothing."""
    discrete = False  # It has no kinetic energy. H is then given by matrices, which may be sparse.
    has_bands = False
    """Populations refer to the levels of H(t), which follow A, and not to the initial orbitals."""
    comoving = False
    """Its functions move with A. Matrices within the cell then do not feel A, and E.r acts."""
    commutes_with_potentials = True
    """Position is diagonal on the points, so that a potential carries no current."""
    atomic_orbitals: AtomicOrbitals | None = None
    """Those that its functions are made of, for atomic charges and densities off any grid."""
    description = "made of matrices"  # Completes "this Hamiltonian is ..." in messages.

    @property
    def rounding(self) -> float:
        """By how much, relatively, its matrices may differ on a machine that rounds otherwise."""
        return self.atomic_orbitals.rounding if self.atomic_orbitals else 0.0

    @property
    def max_rank(self) -> int:
        """The most orbitals that every block can hold."""
        return self.size

    @property
    def coordinates(self) -> tuple[Tensor, ...]:
        """Each Cartesian coordinate of every point, as one `(points,)` tensor per axis."""
        return self.density_grid.coordinates

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.density_grid.shape

    @property
    def point_volume(self) -> float:
        return self.density_grid.point_volume

    def mask(self, device: torch.device) -> Tensor | None:
        """Which entries `(K, size)` are basis functions, if some are only padding."""
        return None

    def reversal(self, device: torch.device) -> Tensor | None:
        """The index `(K, size)` of each function's complex conjugate, if that is another one."""
        return None

    def to_points(self, orbitals: Tensor) -> Tensor:
        """The periodic parts of the orbitals on the points, `(B, K, N, points)`. It keeps norms."""
        return orbitals

    def from_points(self, amplitudes: Tensor) -> Tensor:
        """The adjoint of `to_points`."""
        return amplitudes

    def multiply(self, potential: Tensor, orbitals: Tensor) -> Tensor:
        """V Phi, for a `potential` on the points as `Space.potential` lays it out."""
        values = self.to_points(orbitals).unflatten(1, (potential.shape[1], -1))
        return self.from_points((values * potential[:, :, None, None]).flatten(1, 2))

    def charge(self, phi: Tensor, sigma: Tensor, spins: int) -> Tensor:
        """The diagonal of Phi sigma Phi^H on the points, summed by spin, `(B, spins, points)`.

        `sigma` is `(B, K, N, N)`, or real occupations `(B, K, N)` that need no gradient.
        """
        values = self.to_points(phi)
        weighted = sigma[..., None] * values if sigma.ndim == 3 else combine(values, sigma)
        return (weighted * values.conj()).real.unflatten(1, (spins, -1)).sum((2, 3))

    def potential_matrix(self, potential: Tensor, count: int) -> Tensor:
        """The matrices `(B, K, count, count)` of a potential among the first basis functions."""
        dtype = potential.dtype.to_complex()
        unit = torch.eye(count, self.size, dtype=dtype, device=potential.device)
        return self.multiply(potential, unit.expand(1, potential.shape[1], -1, -1))[..., :count].mT

    def to_modes(self, orbitals: Tensor, *, inverse: bool = False) -> Tensor:
        """To the eigenvectors of the kinetic energy, up to a constant factor, or back."""
        return orbitals

    def positions(self, device: torch.device) -> Tensor:
        """The position operators: values `(axes, points)`, or matrices `(axes, size, size)`."""
        return self.density_grid.positions(device)

    def crystal_momenta(self, counts: tuple[int, ...], device: torch.device) -> Tensor:
        """The Cartesian k-points `(k-points, axes)` of a mesh of `counts`, or of Gamma if empty."""
        raise ValueError(
            "Kinetic needs a grid, and this Hamiltonian is made of matrices. "
            "Build it with Hamiltonian(grid, terms), or give a matrix instead."
        )

    def mesh_offsets(self, counts: tuple[int, ...]) -> np.ndarray:
        """The wave vector `(k-points, axes)` that `to_points` leaves out of each block.

        It is in steps of the mesh `counts`, up to a shift that all blocks share.
        """
        raise NotImplementedError(f"{type(self).__name__} has no k-points.")

    def dispersion(self, k: Tensor, shift: Tensor, along: tuple[int, ...] = ()) -> Tensor:
        """|p + k + shift|^2 / 2 for each mode, `(B or 1, K or 1, size)`.

        `k` is `(1, K, axes)`, and `shift`, `(B or 1, axes)`, counts along periodic axes only.
        `along` names a periodic axis once or twice, for that derivative in `shift`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no kinetic energy.")


@dataclass(frozen=True, eq=False)
class FiniteBasis(Basis):
    """Sites, levels or orthonormal atomic orbitals.

    `position`, if known, is `(axes, size, size)`, or its diagonals `(axes, size)` if that is all.
    """

    size: int
    position: Tensor | None = None
    atomic_orbitals: AtomicOrbitals | None = None
    discrete = True

    @property
    def density_grid(self) -> DensityGrid:  # type: ignore[override]
        return DensityGrid((self.size,))

    @property
    def commutes_with_potentials(self) -> bool:  # type: ignore[override]
        return self.position is not None and self.position.ndim == 2

    @property
    def periodic(self) -> tuple[bool, ...]:  # type: ignore[override]
        return (False,) * (0 if self.position is None else len(self.position))

    def positions(self, device: torch.device) -> Tensor:
        assert self.position is not None
        return self.position.to(device)
