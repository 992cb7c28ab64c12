"""The one-electron Hilbert space: a basis, once for each spin channel and k-point.

Whatever combines the blocks goes through the `Space`: sums, maxima, norms and inner products. They
are those of the whole mesh, however few of its blocks are stored, and on however many processes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.basis import Basis
from torchpt.basis.crystal_basis import CrystalBasis
from torchpt.basis.density_grid import CellGrid
from torchpt.basis.grid import Grid
from torchpt.basis.operator import Operator
from torchpt.basis.plane_waves import PlaneWaves
from torchpt.basis.reduced.basis import ReducedBasis
from torchpt.basis.reduction import Reduction
from torchpt.basis.share import Share
from torchpt.basis.sphere_transform import Constants
from torchpt.basis.stored_points import StoredPoints
from torchpt.basis.tight_binding import TightBinding
from torchpt.core.algebra import combine, norm, overlap, squared_norm
from torchpt.core.batch import collapse, distinct, member_count
from torchpt.core.folded import Folded
from torchpt.core.processes import ALONE, Processes
from torchpt.core.state import Factors, State

T = TypeVar("T")

_ALIKE_BYTES = 64 << 20  # of a state, up to which any number of processes takes the same steps
_SPREAD = 1.22074408460576 ** -np.arange(1.0, 4)  # Its multiples, modulo 1, fill a cube evenly.


@dataclass(frozen=True, eq=False)
class Space:
    """A basis with its K blocks, spin first. `kpoints` counts the k-points along each axis.

    With a `reduction` the blocks are the irreducible k-points alone. A `sample` has a few
    k-points of the mesh that it `stands_for`. A Hamiltonian's space has all of its mesh, and the
    `processes` of any group. Work is done on its `spread`, which has one process's `share` of the
    k-points of the space that they have `split`.
    """

    basis: Basis
    spin: str = "none"
    kpoints: tuple[int, ...] = ()
    reduction: Reduction | None = None
    stands_for: "Space | None" = None
    processes: Processes = ALONE
    share: Share | None = None
    split: "Space | None" = None

    @classmethod
    def of(cls, basis: Basis, spin: str, kpoints: int | Sequence[int] | None) -> "Space":
        """The space for a user's arguments, which it checks."""
        if not isinstance(basis, Basis):
            raise ValueError(f"grid is {basis!r}. Give a Grid, or use Hamiltonian.from_matrices.")
        if spin not in ("none", "restricted", "polarized"):
            raise ValueError(f"Unknown spin {spin!r}. Use 'none', 'restricted' or 'polarized'.")
        return cls(basis, spin, _mesh(basis, kpoints))

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def spins(self) -> int:
        """The number of spin channels that are stored."""
        return 2 if self.spin == "polarized" else 1

    @property
    def cells(self) -> int:
        """The number of k-points, which is the number of cells in the equivalent supercell."""
        return math.prod(self.kpoints)

    @property
    def blocks(self) -> tuple[int, ...]:
        """The block axes of a public `State`."""
        return (*([2] if self.spins == 2 else []), *([self.cells] if self.kpoints else []))

    @property
    def stored(self) -> int:
        """K, the number of blocks inside the engine."""
        if self.share is not None:
            return self.spins * len(self.share.points)
        return self.spins * (len(self.reduction.kept) if self.reduction else self.cells)

    @property
    def max_rank(self) -> int:
        """The most orbitals that every block can hold."""
        return self.joined.basis.max_rank

    @property
    def across(self) -> Processes:
        """Those over which its blocks are spread. What one finds may not hold for the others."""
        return self.processes if self.share else ALONE

    @property
    def joined(self) -> "Space":
        """This space with the stored k-points of all processes."""
        return self.split or self

    @property
    def whole(self) -> "Space":
        """This space with every k-point."""
        if self.reduction is None:
            return self.joined
        return replace(self.joined, basis=self.reduction.full, reduction=None)

    @property
    def spread(self) -> "Space":
        """This process's share of it, if it has a group."""
        return self._spread if self.processes and self.share is None else self

    @cached_property
    def _spread(self) -> "Space":
        basis: Basis
        if model := self.tight_binding:
            share, corner, sides = Share.boxed(self.processes, model.counts, self.spins)
            basis = replace(model, shift=model.shift + corner, sides=tuple(sides.tolist()))
        else:
            crystal = self.crystal("A group of processes")
            share = Share.dealt(self.processes, len(crystal.kpoints), self.spins)
            basis = crystal.at(crystal.kpoints[share.points])
        return replace(self, basis=basis, share=share, split=replace(self))

    def reduced(self, reduction: Reduction) -> "Space":
        """On the irreducible k-points, of which each process of a group has its share."""
        return replace(self.whole, basis=reduction.basis, reduction=reduction).spread

    def sample(self, count: int) -> "Space":
        """A crystal's space on `count` of its k-points, if it has more. They are spread evenly.

        H takes little memory there, and shows its errors, its symmetry and its size for each block.
        """
        if not isinstance(self.basis, CrystalBasis) or self.cells <= count:
            return self
        steps = (np.arange(count)[:, None] * _SPREAD % 1 * self.kpoints).astype(int)
        basis = self.basis.at(
            self.basis.kpoints[np.ravel_multi_index(tuple(steps.T), self.kpoints)]
        )
        return Space(basis, self.spin, (count, 1, 1), stands_for=self.stands_for or self)

    def orbitals(self, rank: int) -> int:
        """Their number on the whole mesh."""
        return self.spins * self.cells * rank

    @property
    def weight(self) -> float:
        """The electrons per cell in one full orbital of one block."""
        return (2 if self.spin == "restricted" else 1) / self.cells

    @cached_property
    def _counts(self) -> Constants | None:
        """The k-points that each block stands for, unless all stand for one."""
        counts = self.reduction.stars if self.reduction else None
        if self.share is not None:
            own = np.tile(self.share.own, self.spins)
            counts = own if counts is None else own * counts[self.share.blocks]
        return None if counts is None or (counts == 1).all() else Constants(counts=counts)

    def counted(self, values: Tensor) -> Tensor:
        """`values` `(B, K, ...)`, each times the number of k-points that its block stands for."""
        if self._counts is None:
            return values
        return values * self._counts("counts", values.device).view(-1, *[1] * (values.ndim - 2))

    def weighted(self, values: Tensor) -> Tensor:
        """`values` `(B, K, ...)` per full orbital, as each block's share of `per_cell`."""
        return self.weight * self.counted(values)

    def sum(self, values: Tensor) -> Tensor:
        """Each member's sum `(B,)` of `values` `(B, K, ...)`."""
        return self.across.sum(self.counted(values).sum(tuple(range(1, values.ndim))))

    def per_cell(self, values: Tensor) -> Tensor:
        """The sum `(B, ...)` over all electrons of `values` `(B, K, ...)`, per full orbital."""
        return self.weight * self.across.sum(self.counted(values).sum(1))

    def by_spin(self, values: Tensor) -> Tensor:
        """`per_cell` within each spin channel, `(B, spins, ...)`."""
        if self.kpoints or self.share:
            values = self.across.sum(self.counted(values).unflatten(1, (self.spins, -1)).sum(2))
        return self.weight * values

    def mean(self, values: Tensor) -> Tensor:
        """The mean over the k-points of each spin channel, `(B, spins, ...)`."""
        return self.by_spin(values) / (self.weight * self.cells)

    def charge(self, phi: Tensor, sigma: Tensor) -> Tensor:
        """The electrons on each point, `(B, spins, points)`. See `Basis.charge`."""
        return self.completed(self.weight * self.basis.charge(phi, self.counted(sigma), self.spins))

    def completed(self, charge: Tensor) -> Tensor:
        """That of the whole mesh, from the `weighted` sum over the stored blocks."""
        return self.across.sum(
            self.reduction.symmetric_density(charge) if self.reduction else charge
        )

    def max(self, values: Tensor) -> Tensor:
        """Each member's largest `(B,)` of `values` `(B, K or 1, ...)`."""
        return self.across.max(values.amax(tuple(range(1, values.ndim))))

    def norm(self, values: Tensor, axis: int = 1) -> Tensor:
        """Each member's Frobenius norm `(B,)` of `values`, whose blocks lie along `axis`."""
        if self._counts is None and self.share is None:
            return norm(values)
        return self.sum(squared_norm(values, values.ndim - axis - 1).movedim(axis, 1)).sqrt()

    def dot(self, row: Tensor, others: Tensor, copies: int = 1) -> Tensor:
        """The inner products `(B, M)` of a real `row` `(B, n)` with `others` `(B, M, n)`.

        A row is `(copies, K, ...)`, flattened.
        """
        if self._counts is not None:
            row = self.counted(row.reshape(len(row) * copies, self.stored, -1)).view_as(row)
        return self.across.sum((row[:, None] @ others.mT)[:, 0])

    def distance(self, one: Factors, other: Factors) -> Tensor:
        """||rho_1 - rho_2||_F, `(B,)`, for nearby factors, and an upper bound if they have decayed.

        The difference is X Phi^H + Phi X^H about the mean Phi, with X small, so no digits cancel.
        """
        phi = torch.lerp(one.phi, other.phi, 0.5)
        x = combine(one.phi - other.phi, one.sigma)
        if one.sigma is not other.sigma and not torch.equal(one.sigma, other.sigma):
            x = x + combine(phi, (one.sigma - other.sigma) / 2)
        return self._of_difference(phi, x)

    def change(self, phi: Tensor, change: Tensor, sigma: Tensor) -> Tensor:
        """||delta rho||_F `(B,)` for a small `change` in the orbitals."""
        return self._of_difference(phi, combine(change, sigma))

    def _of_difference(self, phi: Tensor, x: Tensor) -> Tensor:
        inside = overlap(phi, x)
        square = self.sum(squared_norm(x, 2) + (inside * inside.mT).real.sum((2, 3)))
        return (2 * square).abs().sqrt().double()

    def collapse(self, tree: T) -> T:
        """`batch.collapse` for tensors that lie along the blocks."""
        return collapse(tree, self.across.all)

    def distinct(self, tree: object) -> tuple[Tensor | None, Tensor | None]:
        """`batch.distinct` for those."""
        first, kind = distinct(tree)
        if not self.share or member_count(tree) == 1:
            return first, kind
        if self.across.any(kind is None) or kind is None:
            return None, None
        return distinct(self.across.gather(kind).T)

    def outline(self, state: Factors) -> Factors:
        """A state of the size by which steps are laid out in blocks. It has no memory of its own.

        It has the blocks of all processes, so that their number does not change the steps. Beyond
        a size that one process could hardly run, that would only make the blocks too short.
        """
        if self.share is None:
            return state
        each = (state.phi.shape[2:].numel() + state.sigma.shape[2:].numel()) * state.phi.itemsize
        return state.on_blocks(min(self.joined.stored, max(self.stored, _ALIKE_BYTES // each)))

    def join(self, values: Tensor) -> Tensor:
        """`values` `(B, K, ...)` with the stored blocks of all processes."""
        return self.share.gather(values) if self.share else values

    def gather(self, values: Tensor) -> Tensor:
        """Levels `(B, K, n)`, or sigma, on the whole mesh."""
        values = self.join(values)
        return self.reduction.to_mesh(values) if self.reduction else values

    def gather_orbitals(self, orbitals: Tensor) -> Tensor:
        """Orbitals `(B, K, M, Ng)` on the whole mesh."""
        orbitals = self.join(orbitals)
        return self.reduction.unfold(orbitals) if self.reduction else orbitals

    def keep(self, values: Tensor) -> Tensor:
        """The stored blocks of `values` on the whole mesh."""
        values = self.reduction.fold(values) if self.reduction else values
        return self.share.keep(values) if self.share else values

    def by_block(self, values: Tensor) -> Tensor:
        """Real `values` `(B, K, n)` as `(B, *blocks, n)` on the whole mesh."""
        return self.gather(values).reshape(len(values), *self.blocks, -1)

    @property
    def _points(self) -> StoredPoints:
        return StoredPoints(self.cells, self.spins, self.reduction, self.share)

    def taken(self, source: "Space", values: Tensor, *, orbitals: bool = False) -> Tensor:
        """Levels, sigma or `orbitals` `(B, K, ...)` on the blocks of `source`, on these.

        Both are of one mesh, and `values` have the symmetry of both.
        """
        return source._points.moved(values, self._points, orbitals)

    @property
    def shown_points(self) -> np.ndarray:
        """The k-points that a public `State` has here: this process's stars, or Gamma alone."""
        return self._points.stars if self.kpoints else np.zeros(1, int)

    def shown(self, values: Tensor, *, orbitals: bool = False) -> Tensor:
        """Levels, sigma or `orbitals` on the `shown_points`."""
        return self._points.at(self.shown_points, values, orbitals)

    def fold(self, state: Factors, source: "Space | None" = None) -> Factors:
        """The stored blocks of a state on those of `source`, which is by default the whole mesh.

        Its tensors may have more axes before the blocks.
        """
        source = source or self.whole

        def taken(values: Tensor, orbitals: bool) -> Tensor:
            flat = values.reshape(values.shape[:-3].numel(), *values.shape[-3:])
            found = self.taken(source, flat, orbitals=orbitals)
            return values if found is flat else found.reshape(*values.shape[:-3], *found.shape[1:])

        return state.replace(phi=taken(state.phi, True), sigma=taken(state.sigma, False))

    def unfold(self, state: Factors) -> Factors:
        """The inverse of `fold`, by tables that are kept, since it is needed many times."""
        if self.reduction is None and self.share is None:
            return state
        phi = self.gather_orbitals(state.phi.flatten(0, -4)).unflatten(0, state.phi.shape[:-3])
        sigma = self.gather(state.sigma.flatten(0, -4)).unflatten(0, state.sigma.shape[:-3])
        return state.replace(phi=phi, sigma=sigma)

    def state(self, factors: Factors, batch: Sequence[int]) -> State:
        """`factors` as a public `State`, which unfolds them when it is read."""
        if self.stored == self.whole.stored and self.share is None:
            return factors.state(batch, self.blocks)
        stored = factors.state(batch, (self.stored,))
        space = self if self.share else replace(self, processes=ALONE)
        state = State._of_folded(Folded(space, stored.phi.mT, stored.sigma))
        state._classical = stored._classical
        return state

    def gathered(self, folded: Folded) -> State:
        """The state of all processes, of which this one holds `folded`."""
        parts = (self.join(x.reshape(-1, *x.shape[-3:])) for x in (folded.phi, folded.sigma))
        return self.joined.state(Factors(*parts), folded.phi.shape[:-3])

    def folded(self, state: State) -> tuple[Folded, "Space"] | None:
        """The stored blocks of `state` and their space, if it holds them for this mesh."""
        if (folded := state._irreducible()) is None:
            return None
        theirs = cast(Space, folded.space)
        if theirs.blocks != self.blocks:
            return None
        if theirs.reduction is None:
            return folded, theirs
        if not isinstance(own := self.whole.basis, CrystalBasis):
            return None
        traits = (
            (type(x), x.size, x.spins, x.density_grid.cutoff, x.cell.vectors, x.kpoints)
            for x in (own, theirs.reduction.full)
        )
        return (folded, theirs) if all(map(np.array_equal, *traits)) else None

    def symmetry_of(self, state: State) -> Reduction | None:
        """That which `state` is known to have."""
        found = self.folded(state)
        return found[1].reduction if found else None

    def factors(self, state: State, batch: Sequence[int]) -> Factors:
        """The stored blocks of a public `state`, broadcast to `batch`. It is left folded."""
        if (found := self.folded(state)) is None or found[1].across not in (ALONE, self.across):
            return self.fold(Factors.of(state, batch, self.blocks))
        own = self.fold(Factors(found[0].phi, found[0].sigma), found[1])
        return Factors.of(state, batch, self.blocks, Folded(self, own.phi, own.sigma))

    def batch_of(self, state: State, name: str) -> tuple[int, ...]:
        """The batch shape of a user's `state`, which must fit. One with no block axes fills all."""
        *leading, size, _ = shape = state._outline.shape
        split = max(len(leading) - len(self.blocks), 0)
        if size != self.size or (leading and tuple(leading[split:]) != self.blocks):
            wanted = ", ".join(map(str, ("...", *self.blocks, self.size, "N")))
            raise ValueError(
                f"{name}'s phi has shape {tuple(shape)}, and this Hamiltonian needs "
                f"({wanted}). Build the state for this Hamiltonian."
            )
        return tuple(leading[:split])

    def check_padding(self, state: State) -> None:
        """Refuse a state that has electrons in entries that are not basis functions."""
        if (first := self.max_rank) == self.size or state._spread or self.folded(state):
            return
        if (mask := self.basis.mask(state.phi.device)) is None:
            return
        phi = state.phi.detach()[..., first:, :]
        weights = (phi @ state.sigma.detach() * phi.conj()).sum(-1).abs()
        weights = weights.reshape(-1, len(mask) if phi.ndim > 2 else 1, phi.shape[-2])
        if (weights * ~mask[:, first:]).max() > 1e-9:
            raise ValueError(
                "The state has electrons in the padding of k-points that have fewer plane waves. "
                "Build it for this cell, cutoff and mesh, with thermal_state."
            )

    @property
    def uniform_grid(self) -> Grid | None:
        """The grid that the orbitals are on, if they are on one."""
        return self.basis if isinstance(self.basis, Grid) else None

    @property
    def tight_binding(self) -> TightBinding | None:
        """The basis, if it is that of a tight-binding model."""
        return self.basis if isinstance(self.basis, TightBinding) else None

    @property
    def reduced_basis(self) -> ReducedBasis | None:
        """The basis, if `reduce_basis` has made it."""
        return self.basis if isinstance(self.basis, ReducedBasis) else None

    @property
    def cell_grid(self) -> CellGrid | None:
        """The density's grid, if it fills the cell of a crystal."""
        grid = self.basis.density_grid
        return grid if isinstance(grid, CellGrid) else None

    def grid(self, needed_by: str) -> Grid:
        """The `uniform_grid`, for a feature that cannot work without one."""
        if self.uniform_grid is None:
            matrices = self.basis.pointwise and not self.basis.comoving
            remedy = "give a matrix instead" if matrices else "leave it out"
            raise ValueError(
                f"{needed_by} needs a grid, and this Hamiltonian is {self.basis.description}. "
                f"Build it with Hamiltonian(grid, terms), or {remedy}."
            )
        return self.uniform_grid

    def crystal(self, needed_by: str) -> CrystalBasis:
        """The basis, for a feature that serves any basis of a crystal."""
        if not isinstance(self.basis, CrystalBasis):
            raise ValueError(f"{needed_by} needs a Hamiltonian made by from_atoms.")
        return self.basis

    def plane_waves(self, needed_by: str) -> PlaneWaves:
        """The basis, for a feature that works on each wave."""
        if not isinstance(self.basis, PlaneWaves):
            raise ValueError(f"{needed_by} needs a Hamiltonian made by from_atoms.")
        return self.basis

    def axes(self, needed_by: str) -> int:
        """The number of axes of space, for a feature that needs at least one."""
        if not self.basis.periodic:
            raise ValueError(
                f"{needed_by} needs a position operator. "
                "Pass position=... to Hamiltonian.from_matrices."
            )
        return len(self.basis.periodic)

    def mesh(self) -> Tensor:
        """The Cartesian k-points `(k-points, axes)` of the whole mesh, on the CPU."""
        if model := self.whole.tight_binding:
            return torch.from_numpy(model.kpoints)
        return self.whole.basis.crystal_momenta(self.kpoints, torch.device("cpu"))

    def crystal_momenta(self, device: torch.device) -> Tensor:
        """Each block's k-point, `(K or 1, axes)`."""
        mesh = self.basis.crystal_momenta(self.kpoints, device)
        return mesh.repeat(self.spins if self.kpoints else 1, 1)

    def per_block(self, per_spin: Tensor) -> Tensor:
        """Spread `(B, spins, ...)` over the k-points, to broadcast against `(B, K, ...)`."""
        if per_spin.shape[1] == 1 or self.stored == self.spins:
            return per_spin
        return per_spin.repeat_interleave(self.stored // self.spins, dim=1)

    def within_cell(self, values: Tensor) -> Tensor | None:
        """The inverse of `per_block`, or `None` if the `values` differ between k-points."""
        if values.shape[1] == 1:
            return values
        by_spin = values.unflatten(1, (self.spins, -1))
        first = self.across.broadcast(by_spin[:, :, :1]) if self.share else by_spin[:, :, :1]
        return first[:, :, 0] if self.across.all(by_spin.equal(first.expand_as(by_spin))) else None

    def potential(self, values: Tensor) -> Operator:
        """The operator that multiplies by `values` `(B or 1, spins or 1, points)`."""
        if self.basis.pointwise:
            return Operator(local=self.per_block(values))
        return Operator(local=values, basis=self.basis)

    def position(
        self, direction: Tensor, dtype: torch.dtype, centres: Tensor | None = None
    ) -> Operator:
        """direction . x for `direction` `(B or 1, axes)`, in the precision of `dtype`.

        A molecule in a box needs the `centres` of its members.
        """
        if self.cell_grid is not None and centres is not None:
            value = direction[:, None] @ self.cell_grid.positions(direction.device, centres)
            return self.potential(value.to(dtype.to_real()))
        positions = self.basis.positions(direction.device)
        value = torch.tensordot(direction.to(positions.dtype), positions, 1)[:, None]
        value = value.to(dtype.to_complex() if value.is_complex() else dtype.to_real())
        return self.potential(value) if positions.ndim == 2 else Operator(matrix=value)


def _mesh(basis: Basis, kpoints: int | Sequence[int] | None) -> tuple[int, ...]:
    if kpoints is None:
        return ()
    if not any(basis.periodic):
        raise ValueError("k-points need a grid with a periodic axis. Leave out kpoints.")
    if not isinstance(kpoints, Sequence):
        kpoints = [kpoints if wraps else 1 for wraps in basis.periodic]
    if len(kpoints) != len(basis.periodic) or any(
        count != int(count) or count < 1 or (count > 1 and not wraps)
        for count, wraps in zip(kpoints, basis.periodic, strict=True)
    ):
        raise ValueError(
            f"kpoints is {kpoints}. Give a positive whole number per axis, and 1 for an open axis."
        )
    return tuple(map(int, kpoints))
