"""The equation of the orbitals' deviation from their start, in the eigenbasis of each k-point.

Let H_0 = U lambda U^H be H at the start, Phi_0 the first orbitals, and e their energies. With the
phases exp(-i e t) left out, Phi = Phi_0 + U d, and

    i dd/dt = (lambda - e) d + R,    R = U^H [(H_0 - e) Phi_0 + (H - H_0) Phi].

R is formed from differences alone. Rounding then errs in proportion to what the light has done, and
single precision serves most runs, at half the time and memory.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.reduced.basis import ReducedBasis
from torchpt.basis.reduced.polynomials import Polynomials
from torchpt.core import memory
from torchpt.core.algebra import combine, identity, transform
from torchpt.core.batch import Batched, collapse, in_precision, map_tensors, member_count
from torchpt.core.limits import working_bytes
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.hamiltonian.term import Context
from torchpt.solvers.dense import eigh


def serves(system: BoundHamiltonian) -> bool:
    """Whether H is that of `reduce_basis`, with no further terms but Hermitian potentials."""
    others = [x for x in system.terms if not (x.local or x.kinetic or x.projectors)]
    plain = system.hermitian and not system.classical and not system.dissipation
    return system.space.reduced_basis is not None and plain and len(others) == 1


class Light(NamedTuple):
    """What A - A_0 adds to H: i (A - A_0).p, a `number` for each image, and other `projectors`.

    Those are beta(k + A_0) above their change, `(B or 1, 1, L, 2 P, size)`.
    """

    momentum: Tensor
    number: Tensor
    projectors: Tensor | None


@dataclass(frozen=True)
class Origin(Batched):
    """H_0 and Phi_0, which need no gradient, since any others would give the same solution.

    Attributes:
        phi, sigma, charge, potential, shift: The orbitals, sigma, the electrons on each point,
            the local potential and A at the start.
        energies: e, float64 `(B or 1, K, N)`.
        residual: (H_0 - e) Phi_0.
    """

    phi: Tensor
    sigma: Tensor
    charge: Tensor
    potential: Tensor
    shift: Tensor
    energies: Tensor
    residual: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, system: BoundHamiltonian, time: Tensor, state: Factors) -> "Origin":
        state = system.space.collapse(map_tensors(Tensor.detach, state))
        density, shift = system.density(state), time.new_zeros(1, 3)
        if system.vector_potential and len(first := collapse(system.vector_potential(time))) == 1:
            shift = first  # Members that differ in it share one eigenbasis, that of A = 0.
        operator = sum_operators(system.terms, Context(time, density, shift))
        assert operator.local is not None
        applied = system.space.collapse(operator)(state.phi)
        energies = torch.linalg.vecdot(state.phi, applied).real.double()
        residual = applied - energies[..., None].to(applied.dtype) * state.phi
        parts = density.by_spin, collapse(operator.local.detach()), shift, energies, residual
        return cls(state.phi, state.sigma, *parts)


@dataclass(frozen=True)
class Equation(Batched):
    """Deviations and R are `(B, K, N, size)`. What is at the images is `(B, spins, L, ...)`.

    Attributes:
        levels: lambda, float64 `(B or 1, K, size)`.
        vectors: U at the images, as columns. Its precision is that of all the work.
        images: Phi_0 at the images.
        projectors: beta(k + A_0), if there is a nonlocal pseudopotential.
        start, source: U^H Phi_0 and U^H (H_0 - e) Phi_0.
    """

    basis: ReducedBasis
    origin: Origin
    levels: Tensor
    vectors: Tensor
    images: Tensor
    projectors: Tensor | None
    start: Tensor
    source: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, system: BoundHamiltonian, origin: Origin, dtype: torch.dtype) -> "Equation":
        basis = system.space.reduced_basis
        assert basis is not None
        levels, vectors = _eigenbasis(system, basis, origin, dtype)
        projectors, q = None, basis.images.momenta(origin.shift, levels.device)
        if (found := _projectors(system, dtype)) is not None:
            projectors = found[0](found[0].terms(q))
        images = basis.expand(origin.phi).to(dtype)
        equation = cls(basis, origin, levels, vectors, images, projectors, images, images)
        return replace(
            equation, start=equation.enter(origin.phi), source=equation.enter(origin.residual)
        )

    @property
    def frequencies(self) -> Tensor:
        """lambda - e, float64."""
        return self.levels[:, :, None] - self.origin.energies[..., None]

    def enter(self, rows: Tensor) -> Tensor:
        """U^H `rows`."""
        return self._from_images(self.basis.expand(rows.to(self.vectors.dtype)))

    def leave(self, rows: Tensor) -> Tensor:
        """U `rows`."""
        return self.basis.contract(self._to_images(rows))

    def _to_images(self, rows: Tensor) -> Tensor:
        owners = self.basis.images.table("owners", rows.device)
        rows = rows.to(self.vectors.dtype).unflatten(1, (self.basis.spins, -1))
        return _product(rows.index_select(2, owners), self.vectors.mT)

    def _from_images(self, rows: Tensor) -> Tensor:
        # Conjugating the orbitals spares a copy of the larger matrices.
        summed = self.basis.images.summed(_product(rows.conj_physical(), self.vectors))
        return summed.conj_physical()

    def light(self, system: BoundHamiltonian, t: Tensor) -> Light:
        """That at the time `t`."""
        assert system.vector_potential is not None
        shift, first, images = system.vector_potential(t), self.origin.shift, self.basis.images
        before, now = (images.momenta(x, t.device) for x in (first, shift))
        change, real = shift - first, self.vectors.dtype.to_real()
        momentum = torch.tensordot(
            change.to(real), self.basis.functions.on("kinetic", self.vectors)[1:], 1
        )
        number = ((now + before) @ change[:, None, :, None] / 2).to(self.vectors.dtype)[..., None]
        if self.projectors is None or (found := _projectors(system, self.vectors.dtype)) is None:
            return Light(momentum[:, None], number, None)
        terms = zip(found[0].terms(now), found[0].terms(before), strict=True)
        both = torch.broadcast_tensors(self.projectors, found[0]([x - y for x, y in terms]))
        return Light(momentum[:, None], number, torch.cat(both, 3))

    def remainder(
        self, system: BoundHamiltonian, t: Tensor, light: Light | None, d: Tensor, sigma: Tensor
    ) -> Tensor:
        """R. `sigma` is `(B, K, N, N)`, or its diagonal if that is all of it and stays the same."""
        origin, change = self.origin, self._to_images(d)
        now, density = self.images + change, Density(system.space, origin.phi, origin.sigma)
        if system.nonlinear:
            density.by_spin = origin.charge + self._charge(system, now, change, sigma)
        local = sum_operators((x for x in system.terms if x.local), Context(t, density)).local
        assert local is not None
        matrix = self.basis.functions.values.matrix((local - origin.potential).to(now.real.dtype))
        matrix = torch.complex(
            *torch.broadcast_tensors(matrix, light.momentum if light else 0 * matrix)
        )
        applied = transform(matrix, now.flatten(2, 3)).unflatten(2, now.shape[2:4])
        if light is not None:
            applied = torch.addcmul(applied, light.number, now)
        if light is not None and light.projectors is not None:
            strengths = next(x.projectors[1] for x in system.terms if x.projectors)
            amplitudes = _product(now.conj_physical(), light.projectors.mT).conj()
            first, changed = (x * strengths.to(now.real.dtype) for x in amplitudes.chunk(2, -1))
            applied = applied + _product(
                torch.cat([changed, first + changed], -1), light.projectors
            )
        return self.source + self._from_images(applied)

    def _charge(
        self, system: BoundHamiltonian, now: Tensor, change: Tensor, sigma: Tensor
    ) -> Tensor:
        """What the electrons on each point have changed by."""
        space, owners = system.space, self.basis.images.table("owners", now.device)

        def matrix(weights: Tensor, left: Tensor, right: Tensor) -> Tensor:
            weights = (
                space.weighted(weights).unflatten(1, (space.spins, -1)).index_select(2, owners)
            )
            weights = weights.to(now.dtype)
            left = weights[..., None] * left if sigma.ndim == 3 else combine(left, weights)
            rows = (torch.cat([x.real, x.imag], 3).flatten(2, 3) for x in (left, right))
            return next(rows).mT @ next(rows)

        total = matrix(sigma, now + self.images, change)
        if sigma.ndim == 4:
            total = total + matrix(sigma - self.origin.sigma, self.images, self.images)
        charge = self.basis.functions.values.diagonal(total).to(self.origin.charge.dtype)
        return space.completed(charge)


def _product(rows: Tensor, matrices: Tensor) -> Tensor:
    """`rows` @ `matrices`, with one product for all members and spins that share a matrix."""
    shared = [axis for axis in (0, 1) if matrices.shape[axis] < rows.shape[axis]]
    if not shared:
        return rows @ matrices
    places = list(range(3 - len(shared), 3))
    moved = rows.movedim(shared, places)
    product = moved.flatten(places[0], 3) @ matrices.squeeze(tuple(shared))
    return product.unflatten(-2, moved.shape[places[0] : 4]).movedim(places, shared)


def _projectors(system: BoundHamiltonian, dtype: torch.dtype) -> tuple[Polynomials, Tensor] | None:
    found = next((x.projectors for x in system.terms if x.projectors), None)
    return in_precision(found, dtype)


def _eigenbasis(
    system: BoundHamiltonian, basis: ReducedBasis, origin: Origin, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """lambda, and U at the images. The k-points are solved a few at a time, in double precision."""
    images, size, device = basis.images, basis.size, origin.phi.device
    found, local = _projectors(system, torch.complex128), origin.potential.double()
    shape, like = (member_count((found, local)), basis.spins), local.new_zeros(()) + 0j
    need = math.prod(shape) * len(images) * size**2 * dtype.itemsize
    remedy = "Use fewer k-points or functions, or fewer members at once."
    memory.require(need, device, f"The eigenbases of {len(basis.kpoints):,} k-points", remedy)
    levels = local.new_empty(*shape, len(basis.kpoints), size)
    vectors = like.new_empty((*shape, len(images), size, size), dtype=dtype)
    kinetic, q = basis.functions.on("kinetic", like), images.momenta(origin.shift, device)
    shared = (kinetic[0] + basis.functions.values.matrix(local))[:, :, None].expand(
        *shape, 1, -1, -1
    )
    masks, done = basis.mask(device), 0
    for facet in images.facets:
        count, columns = len(facet.offsets), basis.functions.isometry(facet.offsets, like)
        used = int(masks[facet.points[0]].sum())
        at_once = max(working_bytes(device) // (64 * math.prod(shape) * count * size**2), 1)
        for points in torch.as_tensor(facet.points, device=device).split(at_once):
            own = slice(done, done := done + count * len(points))
            squares = q[:, :, own, None].square().sum(-1, keepdim=True) / 2
            parts = (
                shared + squares * identity(size, shared),
                torch.tensordot(q[:, :, own], kinetic[1:], 1),
            )
            matrix = torch.complex(*torch.broadcast_tensors(*parts))
            if found is not None:
                projectors = found[0](found[0].terms(q[:, :, own]))
                matrix += projectors.mT * found[1] @ projectors.conj()
            matrix = matrix.unflatten(2, (-1, count))
            matrix = matrix[:, :, :, 0] if facet.inside else (columns.mH @ matrix @ columns).sum(3)
            values, turn = eigh(matrix[..., :used, :used])
            levels[:, :, points] = torch.nn.functional.pad(values, (0, size - used))
            turn = torch.nn.functional.pad(turn, (0, size - used) * 2)[:, :, :, None]
            vectors[:, :, own] = (turn if facet.inside else columns @ turn).flatten(2, 3)
    return levels.flatten(1, 2), vectors
