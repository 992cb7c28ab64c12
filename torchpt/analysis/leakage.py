"""What H takes out of a reduced basis.

With r the part of H Phi that lies outside the basis, the orbitals lack about r / (1 + T), and their
energy is too high by about r^H r / (1 + T). That energy per electron, in hartree, is the leakage.
It is measured in plane waves, on a sample of the k-points.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator, Spectral
from torchpt.basis.plane_waves import PlaneWaves
from torchpt.basis.space import Space
from torchpt.core.algebra import combine, trace
from torchpt.core.batch import take
from torchpt.core.probes import GOLDEN
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.hamiltonian.term import BoundTerm, Context

LEAKAGE = "leakage"
_SAMPLED = 24  # k-points


@torch.no_grad()
def leakage(system: BoundHamiltonian, t: Tensor, state: Factors) -> Tensor:
    """That `(B,)` of a `state` at the times `t` `(B or 1,)`."""
    space, basis, device = system.space, system.space.reduced_basis, state.phi.device
    assert basis is not None
    context = system.context(t, system.density(state))
    local = sum_operators((x for x in system.terms if x.local), context).local
    assert local is not None
    chosen = (np.arange(space.joined.stored // space.spins) * GOLDEN % 1).argsort()[:_SAMPLED]
    weighted = space.weighted(state.sigma)
    if space.share is not None:  # A process that has none of them takes one that adds nothing.
        own = np.flatnonzero(np.isin(space.share.points, chosen))
        chosen, weighted = own if len(own) else np.zeros(1, int), weighted * bool(len(own))
    sample, index = basis.at(basis.kpoints[chosen]), torch.as_tensor(chosen, device=device)
    phi, sigma = (
        x.unflatten(1, (space.spins, -1)).index_select(2, index) for x in (state.phi, weighted)
    )
    momenta, orbitals = (
        sample.images.momenta(context.vector_potential, device),
        sample.images.expand(phi),
    )
    parts = tuple(x.in_plane_waves for x in system.terms if x.in_plane_waves), momenta, local
    sigmas, modes = (
        sigma[:, :, sample.images.table("owners", device)],
        basis.functions.on("modes", phi),
    )
    left = []
    for member in (slice(n, n + 1) for n in range(len(phi))):
        applied, kinetic = _applied(
            basis.functions.sphere, *take(parts, member), orbitals[member] @ modes
        )
        inside = sample.images.expand(sample.images.contract(applied @ modes.mH)) @ modes
        outside = (applied - inside) * (1 + kinetic).rsqrt()
        left.append(torch.linalg.vecdot(outside, combine(outside, sigmas[member])).real.sum())
    energy, electrons = space.across.sum(
        torch.stack([torch.stack(left), trace(sigma).real.sum((1, 2))])
    )
    return (energy / electrons).nan_to_num(0).double()


def _applied(
    sphere: PlaneWaves,
    terms: tuple[BoundTerm, ...],
    momenta: Tensor,
    local: Tensor,
    orbitals: Tensor,
) -> tuple[Tensor, Tensor]:
    """H on one member's `orbitals` `(1, spins, L, N, waves)`, and the waves' kinetic energies.

    Its images, at the `momenta` `(1, 1, L, 3)`, are the members of the `terms` on the `sphere`.
    """
    q, empty = momenta[0, 0], Density.empty(Space(sphere), orbitals.device, orbitals.dtype)
    kinetic = Spectral(sphere, sphere.dispersion(q, q).to(local.dtype))
    operator = sum_operators(
        terms, Context(q[:1, 0], empty, q), Operator(None, kinetic, basis=sphere)
    )
    pairs = zip(local.expand(-1, orbitals.shape[1], -1).split(1, 1), orbitals[0], strict=True)
    each = [replace(operator, local=v)(x[:, None])[:, 0] for v, x in pairs]
    return torch.stack(each)[None], kinetic.symbol
