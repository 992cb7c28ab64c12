"""The nonlocal pseudopotential, V = sum_p d_p |beta_p><beta_p|, with its projectors at k + G + A.

For the atom at R, beta(k + G) = f(|q|) S(q) exp(-i (k + G) R) / sqrt(volume) with q = k + G + A.
S is a solid harmonic and f a form factor. The phases i^l and exp(-i A R) cancel in V.
"""

import functools
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpt.atoms.harmonics import solid_harmonics
from torchpt.atoms.ions import Ions
from torchpt.atoms.pseudopotential import Pseudopotential
from torchpt.atoms.spline import RadialSplines, spline_coefficients
from torchpt.basis.operator import Action, Operator
from torchpt.basis.plane_waves import PlaneWaves
from torchpt.core.algebra import combine, overlap, phase
from torchpt.core.batch import Batched
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Constant, Context, Coupling, Term

# f is tabulated in sqrt(1 + q^2) - 1, which unlike |q| is smooth at q = 0. The table is right to
# about 1e-8, and ends at a kinetic energy of 840 hartree.
_STEP = 0.0125
_KNOTS = 3200
_RECENT = 6  # the stages of a step, and the current


@dataclass(frozen=True, eq=False)
class NonlocalPseudopotential(Term):
    """The projectors of every atom."""

    ions: Ions

    def _bind(self, binding: Binding) -> BoundTerm:
        basis = binding.space.plane_waves("A pseudopotential")
        positions = self.ions.positions(binding)
        species, strengths = [], []
        for element, pseudo in self.ions.pseudopotentials.items():
            if not pseudo.channels:
                continue
            table, orders, weights = _form_factors(pseudo)
            sites = self.ions.structure.sites(element)
            splines = RadialSplines(positions.new_tensor(table)[None], _STEP)
            phases = binding.cast(_phases(basis, positions[:, sites]))
            species.append(_Species(basis, splines, orders, sites, phases, deque(maxlen=_RECENT)))
            strengths += np.repeat(weights, 2 * np.array(orders) + 1).tolist() * len(sites)
        if not species:
            return Constant(Operator(), "nonlocal")
        couplings = binding.cast(positions.new_tensor([strengths]))
        return _Nonlocal(basis, tuple(species), couplings, positions.shape[1])


def _phases(basis: PlaneWaves, positions: Tensor) -> Tensor:
    """exp(-i (k + G) R) / sqrt(volume), `(B, K, atoms, Ng)`, and zero on the padding."""
    momenta, mask = basis.momenta(positions.device), basis.mask(positions.device)[:, None]
    return phase(-positions[:, None] @ momenta) * mask / basis.cell.volume**0.5


@functools.lru_cache(maxsize=128)
def _form_factors(pseudo: Pseudopotential) -> tuple[np.ndarray, tuple[int, ...], list[float]]:
    """The spline table of the f that make the couplings diagonal, and the l and d of each."""
    q = np.sqrt((1 + _STEP * np.arange(_KNOTS)) ** 2 - 1)
    rows, orders, strengths = [], [], []
    for channel in pseudo.channels:
        values, vectors = np.linalg.eigh(channel.couplings)
        rows.append(vectors.T @ channel.form_factors(q))
        orders += [channel.angular_momentum] * len(values)
        strengths += values.tolist()
    return spline_coefficients(np.concatenate(rows)), tuple(orders), strengths


@dataclass(frozen=True)
class _Species(Batched):
    """The atoms `sites` of one element: `phases` is `(B, K, atoms, Ng)`, and each f has its l.

    `recent` holds the shapes f S at the last few A. An implicit step comes back to each of its
    stages many times, and after a kick A stays the same.
    """

    basis: PlaneWaves
    form_factors: RadialSplines
    orders: tuple[int, ...]
    sites: list[int]
    phases: Tensor
    recent: deque[tuple[object, Tensor]]

    def projectors(self, shift: Tensor | None) -> Tensor:
        """beta `(B, K, P, Ng)` at the vector potential `shift`."""
        return (self.phases[:, :, :, None] * self.shapes(shift)[:, :, None]).flatten(2, 3)

    def shapes(self, shift: Tensor | None, *, slopes: bool = False) -> Tensor:
        """f S as `(B, K, functions, Ng)`, or its gradient in A as `(B, K, 3, functions, Ng)`."""
        on_host = self.phases.device.type == "cpu" and not torch.is_inference_mode_enabled()
        if shift is None or shift.requires_grad or not on_host:
            return self._shapes(shift, slopes)
        key = slopes, shift.tolist()
        found = next((shapes for known, shapes in tuple(self.recent) if known == key), None)
        if found is None:
            found = self._shapes(shift, slopes)
            self.recent.append((key, found))
        return found

    def _shapes(self, shift: Tensor | None, slopes: bool) -> Tensor:
        q, highest = self.basis.momenta(self.phases.device)[None], max(self.orders)
        q = q if shift is None else q + shift[:, None, :, None]
        root = (1 + q.square().sum(2)).sqrt()
        radial, angular = self.form_factors(root - 1), solid_harmonics(q, highest)
        if not slopes:
            return self._products(radial, angular).to(self.phases.dtype.to_real())
        turning = [self._products(radial, solid_harmonics(q, highest, axis)) for axis in range(3)]
        outward = self._products(self.form_factors(root - 1, slope=True) / root, angular)
        gradient = torch.stack(turning, 2).addcmul(outward[:, :, None], q[:, :, :, None])
        return gradient.to(self.phases.dtype.to_real())

    def _products(self, radial: Tensor, angular: Tensor) -> Tensor:
        pairs = zip(radial, self.orders, strict=True)
        return torch.cat([f[:, :, None] * angular[:, :, n * n : (n + 1) ** 2] for f, n in pairs], 2)


@dataclass(frozen=True)
class Projection(Action):
    """sum_p d_p |beta_p><beta_p|, for `projectors` `(B, K, P, Ng)` and `strengths` `(1, P)`."""

    projectors: Tensor
    strengths: Tensor
    well_conditioned = True

    def coefficients(self, orbitals: Tensor) -> Tensor:
        """d_p <beta_p|phi_n>, `(B, K, P, M)`."""
        if orbitals.shape[2] < self.projectors.shape[2]:  # the conjugated factor is copied
            return overlap(orbitals, self.projectors).mH * self.strengths[:, None, :, None]
        return overlap(self.projectors, orbitals) * self.strengths[:, None, :, None]

    def __call__(self, orbitals: Tensor) -> Tensor:
        return combine(self.projectors, self.coefficients(orbitals))

    def truncated(self, count: int, size: int) -> Action:
        return replace(self, projectors=self.projectors[..., :count])


@dataclass(frozen=True)
class _Nonlocal(BoundTerm):
    basis: PlaneWaves
    species: tuple[_Species, ...]
    strengths: Tensor
    atoms: int
    name = "nonlocal"
    static = True
    profiles = ()
    coupling = Coupling.FOLLOWS

    def operator(self, context: Context) -> Operator:
        return Operator(actions=(self._projection(context),))

    def energy(self, context: Context) -> Tensor:
        density = context.density
        amplitudes = overlap(self._projection(context).projectors, density.phi)
        weights = (amplitudes @ density.sigma * amplitudes.conj()).real.sum(3)
        return density.space.per_cell((weights * self.strengths[:, None]).sum(2))

    def velocity(self, context: Context) -> Tensor:
        """2 Re sum_p d_p <d beta_p / dA| rho |beta_p>."""
        total = self.strengths.new_zeros(())
        for species, images in self._images(context):
            slopes = species.shapes(context.vector_potential, slopes=True).flatten(3)
            total = total + (slopes @ images.real.sum(2).flatten(2)[..., None])[..., 0]
        return 2 * context.density.space.per_cell(total)

    def forces(self, context: Context) -> Tensor:
        """-2 Re sum_p d_p <d beta_p / dR| rho |beta_p>, where d beta / dR = -i (k + G) beta."""
        density = context.density
        momenta = self.basis.momenta(density.phi.device).to(self.strengths.dtype)
        total = momenta.new_zeros(len(density.phi), self.atoms, 3)
        for species, images in self._images(context):
            weights = (images.imag * species.shapes(context.vector_potential)[:, :, None]).sum(3)
            total[:, species.sites] = 2 * density.space.per_cell(weights @ momenta.mT)
        return total

    def moved(self, positions: Tensor) -> BoundTerm:
        phases = (_phases(self.basis, positions[:, x.sites]).to(x.phases) for x in self.species)
        pairs = zip(self.species, phases, strict=True)
        return replace(self, species=tuple(replace(x, phases=new) for x, new in pairs))

    def _projection(self, context: Context) -> Projection:
        rows = [species.projectors(context.vector_potential) for species in self.species]
        return Projection(rows[0] if len(rows) == 1 else torch.cat(rows, 2), self.strengths)

    def _images(self, context: Context) -> Iterator[tuple[_Species, Tensor]]:
        """d_p rho |beta_p> without its atom's phase, `(B, K, atoms, functions, Ng)` by species."""
        density, start = context.density, 0
        weights = self._projection(context).coefficients(density.phi) @ density.sigma
        for species in self.species:
            count = len(species.sites) * sum(2 * order + 1 for order in species.orders)
            images = combine(density.phi, weights[:, :, start : start + count].mH)
            images, start = images.unflatten(2, (len(species.sites), -1)), start + count
            yield species, images * species.phases.conj()[:, :, :, None]
