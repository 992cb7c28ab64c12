"""The nonlocal pseudopotential, V = sum_p d_p |beta_p><beta_p|, with its projectors at k + G + A.

For the atom at R, beta(k + G) = f(|q|) S(q) exp(-i (k + G) R) / sqrt(volume) with q = k + G + A.
S is a solid harmonic and f a form factor. The phases i^l and exp(-i A R) cancel in V.
"""

import functools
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


@dataclass(frozen=True, eq=False)
class NonlocalPseudopotential(Term):
    """The projectors of every atom."""

    ions: Ions

    def _bind(self, binding: Binding) -> BoundTerm:
        basis, positions = binding.plane_waves, self.ions.positions(binding)
        momenta, mask = basis.momenta(binding.device), basis.mask(binding.device)[:, None]
        species, strengths = [], []
        for element, pseudo in self.ions.pseudopotentials.items():
            if not pseudo.channels:
                continue
            table, orders, weights = _form_factors(pseudo)
            sites = self.ions.structure.sites(element)
            phases = phase(-positions[:, None, sites] @ momenta) * mask / basis.cell.volume**0.5
            splines = RadialSplines(positions.new_tensor(table)[None], _STEP)
            species.append(_Species(splines, orders, binding.cast(phases)))
            strengths += np.repeat(weights, 2 * np.array(orders) + 1).tolist() * len(sites)
        if not species:
            return Constant(Operator(), "nonlocal")
        return _Nonlocal(basis, tuple(species), binding.cast(positions.new_tensor([strengths])))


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
    """The atoms of one element: `phases` is `(B, K, atoms, Ng)`, and each f has its l."""

    form_factors: RadialSplines
    orders: tuple[int, ...]
    phases: Tensor

    def projectors(self, q: Tensor, along: int | None) -> Tensor:
        """beta `(B, K, P, Ng)` at `q` `(B, K, 3, Ng)`, or its derivative `along` an axis."""
        root = (1 + q.square().sum(2)).sqrt()
        radial, angular = self.form_factors(root - 1), solid_harmonics(q, max(self.orders))
        if along is None:
            shapes = self._products(radial, angular)
        else:
            shapes = self._products(radial, solid_harmonics(q, max(self.orders), along))
            slopes = self.form_factors(root - 1, slope=True) * (q[:, :, along] / root)
            shapes = shapes + self._products(slopes, angular)
        return (self.phases[:, :, :, None] * shapes.to(self.phases.dtype)[:, :, None]).flatten(2, 3)

    def _products(self, radial: Tensor, angular: Tensor) -> Tensor:
        pairs = zip(radial, self.orders, strict=True)
        return torch.cat([f[:, :, None] * angular[:, :, n * n : (n + 1) ** 2] for f, n in pairs], 2)


@dataclass(frozen=True)
class _Projection(Action):
    """sum_p d_p |beta_p><beta_p|, for `projectors` `(B, K, P, Ng)` and `strengths` `(1, P)`."""

    projectors: Tensor
    strengths: Tensor

    def coefficients(self, orbitals: Tensor) -> Tensor:
        """d_p <beta_p|phi_n>, `(B, K, P, M)`."""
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
    name = "nonlocal"
    static = True
    coupling = Coupling.FOLLOWS

    def operator(self, context: Context) -> Operator:
        return Operator(actions=(_Projection(self._projectors(context), self.strengths),))

    def velocity(self, context: Context) -> Tensor:
        """2 Re sum_p d_p <d beta_p / dA| rho |beta_p>."""
        density = context.density
        weights = _Projection(self._projectors(context), self.strengths).coefficients(density.phi)
        images = (combine(self._projectors(context, axis), weights) for axis in range(3))
        return 2 * torch.stack([density.expectation(image) for image in images], 1)

    def _projectors(self, context: Context, along: int | None = None) -> Tensor:
        q = self.basis.momenta(self.strengths.device)[None]
        if context.vector_potential is not None:
            q = q + context.vector_potential[:, None, :, None]
        rows = [species.projectors(q, along) for species in self.species]
        return rows[0] if len(rows) == 1 else torch.cat(rows, 2)
