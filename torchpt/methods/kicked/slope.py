"""The slope of a small change in the orbitals, at a precision that is relative to that change."""

from dataclasses import replace

import torch
from torch import Tensor

from torchpt.core.algebra import phase, scale_
from torchpt.core.batch import in_precision
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators


class Slope:
    """(H[rho] - e)(Phi + X), for the orbitals Phi of a `state` and a change X in `dtype`.

    With n the density of Phi and n + dn that of Phi + X, it is the sum of

        (H[n] - e) Phi,    (H[n + dn] - e) X,    (V[n + dn] - V[n]) Phi.

    The first, `at_rest`, is made once. It and the mean field V have the precision of the state.
    The others and dn are proportional to X, so single precision may serve, with nothing linearised.
    The orbitals lack the phases of their `energies` e `(B or 1, K, N)`, which turn sigma instead.
    """

    def __init__(
        self,
        system: BoundHamiltonian,
        t: Tensor,
        state: Factors,
        energies: Tensor,
        dtype: torch.dtype,
    ) -> None:
        space, phi, sigma, density = system.space, state.phi, state.sigma, system.density(state)
        self.system, self.t, self.state, self.energies = system, t, state, energies
        self.charge, self.field = density.by_spin, self._mean_field(density.by_spin)
        linear = (x for x in system.varying if not x.nonlinear)
        operator = sum_operators(linear, system.context(t, density), system.static)
        operator = operator + space.potential(self.field)
        self.at_rest = operator(phi) - energies[..., None].to(phi.real.dtype) * phi
        assert operator.local is not None
        self.local, self.others = operator.local, in_precision(replace(operator, local=None), dtype)
        self.shift, self.on_grid = energies[..., None].to(dtype), self._on_grid(phi.to(dtype))
        occupations = sigma.diagonal(dim1=-2, dim2=-1).real
        self.occupations = space.weighted(occupations)[:, :, None].to(dtype.to_real())
        self.coherences = sigma - occupations.diag_embed()
        coherent = self.coherences.abs().max() > 100 * torch.finfo(sigma.dtype).eps
        self.of_coherences = (
            space.charge(phi, self.coherences) if space.across.any(coherent) else None
        )

    def __call__(self, change: Tensor, tau: Tensor) -> Tensor:
        """All but `at_rest`, at a time `tau` `(B or 1,)` over epsilon after that of the state."""
        space, values = self.system.space, self._on_grid(change)
        charge = self.charge + self._added_charge(values)
        if self.of_coherences is not None:
            turns = phase(-tau[:, None, None] * self.energies).to(self.coherences.dtype)
            turned = turns[..., :, None] * self.coherences * turns[..., None, :].conj()
            charge = charge + space.charge(self.state.phi + change, turned) - self.of_coherences
        response = self._mean_field(charge) - self.field
        whole, response = (
            torch.stack([x.to(values.dtype)] * 2, -1).flatten(2)[:, :, None, None]
            for x in (self.local + response, response)
        )
        values, base = (x.unflatten(1, (space.spins, -1)) for x in (values, self.on_grid))
        values = scale_(values, whole).addcmul_(base, response).view(*change.shape[:3], -1, 2)
        applied = space.basis.from_points(torch.view_as_complex(values)).add_(self.others(change))
        return applied.addcmul_(self.shift, change, value=-1)

    def _on_grid(self, orbitals: Tensor) -> Tensor:
        """As real numbers `(B, K, N, 2 points)`, whose products are faster."""
        return torch.view_as_real(self.system.space.basis.to_points(orbitals)).flatten(3)

    def _added_charge(self, values: Tensor) -> Tensor:
        """sum_j f_j Re conj(X_j) (2 Phi_j + X_j), `(B, spins, points)`, from X's `values`."""
        space = self.system.space
        squares = scale_(torch.add(values, self.on_grid, alpha=2), values)
        added = (self.occupations @ squares).unflatten(1, (space.spins, -1)).sum((2, 3))
        added = added.to(self.charge.dtype)
        return space.completed(added[..., 0::2] + added[..., 1::2])

    def _mean_field(self, charge: Tensor) -> Tensor:
        """V `(B, spins or 1, points)` of the electrons `charge` on each point."""
        system, density = self.system, self.system.density(self.state)
        density.by_spin = charge
        terms = (x for x in system.terms if x.nonlinear)
        local = sum_operators(terms, system.context(self.t, density)).local
        return torch.zeros_like(charge) if local is None else local
