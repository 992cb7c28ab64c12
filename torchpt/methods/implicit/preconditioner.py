"""The preconditioner C_0 of an implicit step."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpt.basis.resolvent import Resolvent
from torchpt.core.algebra import combine, identity, overlap
from torchpt.methods.gauge import Slope
from torchpt.solvers.dense import eigh


def stage_inverses(
    resolvent: Resolvent, phi: Tensor, slope: Slope, steps: Sequence[Tensor]
) -> list[Callable[[Tensor], Tensor]]:
    """For each `a` in `steps`, an approximate inverse of 1 + i a J.

    J is the Jacobian of `slope` at the orbitals `phi`. The maps act on one stage of the
    unknowns. In the eigenvectors of the slope's rotation, with eigenvalues e,
    J is H - e_j on the part of orbital j outside the span, and e_i - e_j on sigma. It is
    taken as zero on classical variables.
    """
    rank, size = phi.shape[-2:]
    if slope.rotation is None:
        return [_orbitals_only(resolvent.shifted(a, None), size) for a in steps]
    rotation = (slope.rotation + slope.rotation.mH) / 2
    finite = rotation.sum((-2, -1), keepdim=True).isfinite()
    energies, turn = eigh(torch.where(finite, rotation, 0))
    turned = dual = combine(phi, turn)
    if slope.inside is not None:  # Phi may turn fast here, so its midpoint is far from orthonormal
        metric, _ = torch.linalg.inv_ex(overlap(turned, turned))
        dual, generator = combine(turned, metric), metric @ turn.mH @ slope.inside @ turn

    def inverse(a: Tensor) -> Callable[[Tensor], Tensor]:
        outside = resolvent.shifted(a, energies)
        coupling = (1 + 1j * a * (energies[..., :, None] - energies[..., None, :])).reciprocal()
        within = None
        if slope.inside is not None:
            unit = identity(len(energies[0, 0]), phi)
            within, _ = torch.linalg.inv_ex(unit + 1j * a * generator)

        def apply(residual: Tensor) -> Tensor:
            orbitals, sigma, rest = residual.tensor_split([size, size + rank], -1)
            orbitals = combine(orbitals, turn)
            weights = overlap(dual, orbitals)
            inside = combine(turned, weights)
            kept = inside if within is None else combine(turned, within @ weights)
            orbitals = combine(kept + outside(orbitals - inside), turn.mH)
            sigma = turn @ (coupling * (turn.mH @ sigma @ turn)) @ turn.mH
            return torch.cat([orbitals, sigma, rest], -1)

        return apply

    return [inverse(a) for a in steps]


def _orbitals_only(apply: Callable[[Tensor], Tensor], size: int) -> Callable[[Tensor], Tensor]:
    return lambda residual: torch.cat([apply(residual[..., :size]), residual[..., size:]], -1)
