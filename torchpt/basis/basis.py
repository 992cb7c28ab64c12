"""What the engine asks of a basis of orbitals, and the plainest one: a finite list of functions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor


class Basis(ABC):
    """An orthonormal basis of `size` functions, in which orbitals are rows `(B, K, N, size)`.

    Densities and local potentials live on its *points*. For a grid or a finite basis those are
    the basis functions themselves. A basis with points of its own, as plane waves have, sets
    `pointwise` to `False` and overrides `to_points` and `from_points`.
    """

    size: int
    pointwise = True
    periodic: tuple[bool, ...]
    """For each axis of space that the basis knows of, whether it wraps around."""

    @property
    def point_shape(self) -> tuple[int, ...]:
        """The shape that a flat vector of values on the points unfolds to."""
        return (self.size,)

    @property
    def point_volume(self) -> float:
        """The volume that one point stands for."""
        return 1.0

    def to_points(self, orbitals: Tensor) -> Tensor:
        """The amplitudes on the points, `(B, K, N, points)`. It keeps norms."""
        return orbitals

    def from_points(self, amplitudes: Tensor) -> Tensor:
        """The adjoint of `to_points`."""
        return amplitudes

    def to_modes(self, orbitals: Tensor, *, inverse: bool = False) -> Tensor:
        """To the eigenvectors of the kinetic energy, up to a constant factor, or back."""
        return orbitals

    @abstractmethod
    def positions(self, device: torch.device) -> Tensor:
        """The position operators: values `(axes, points)`, or matrices `(axes, size, size)`."""

    def crystal_momenta(self, counts: tuple[int, ...], device: torch.device) -> Tensor:
        """The Cartesian k-points `(k-points, axes)` of a mesh of `counts`, or of Gamma if empty."""
        raise ValueError(
            "Kinetic needs a grid, and this Hamiltonian is made of matrices. "
            "Build it with Hamiltonian(grid, terms), or give a matrix instead."
        )

    def dispersion(self, k: Tensor, shift: Tensor, along: tuple[int, ...] = ()) -> Tensor:
        """|p + k + shift|^2 / 2 for each mode, `(B or 1, K or 1, size)`.

        `k` is `(1, K, axes)`, and `shift`, `(B or 1, axes)`, counts along periodic axes only.
        `along` names a periodic axis once or twice, for that derivative in `shift`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no kinetic energy.")


@dataclass(frozen=True, eq=False)
class FiniteBasis(Basis):
    """Sites, levels or orthonormal atomic orbitals. `position` is `(axes, size, size)` if known."""

    size: int
    position: Tensor | None = None

    @property
    def periodic(self) -> tuple[bool, ...]:  # type: ignore[override]
        return (False,) * (0 if self.position is None else len(self.position))

    def positions(self, device: torch.device) -> Tensor:
        assert self.position is not None
        return self.position.to(device)
