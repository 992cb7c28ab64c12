"""The trial vectors, preconditioners and settings for waves that are listed by rising energy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.basis.numerics import Numerics
from torchpt.basis.operator import Operator
from torchpt.basis.resolvent import Eigenbasis, Resolvent
from torchpt.core import probes
from torchpt.core.algebra import transform
from torchpt.core.limits import DENSE_SIZE
from torchpt.solvers.dense import eigh_shared

# H is diagonalised among the lowest waves, which hold most of each orbital: among a few for trial
# vectors, which are made once, and among more for the resolvent, which every iteration gains from.
_TRIAL_WAVES, _TRIAL_WAVES_PER_LEVEL = 48, 4
_BLOCK_WAVES, _WAVES_PER_ORBITAL = 200, 8
_TAILS_PER_ORBITAL = 3  # the full levels, and the empty ones that light mixes into them
_KNEE = 0.6  # of an orbital's kinetic energy, below which the preconditioner is flat
_NOISE = 0.1  # of a trial vector's norm, at most
_LEAST_GAP = 0.5  # hartree; across a smaller one perturbation theory fails


def _trial_vectors(operator: Operator, like: Tensor, count: int) -> Tensor:
    """The levels among the lowest waves, with some noise so that no symmetry is missing."""
    assert operator.kinetic is not None
    symbol, size = operator.kinetic.symbol, like.shape[-1]
    mask = operator.kinetic.basis.mask(like.device)
    mask = torch.ones_like(symbol[0]) if mask is None else mask
    noise = probes.noise((1, 1, count, size), count, like)
    noise = _NOISE / count * noise * (mask / (1 + symbol) ** 2)[:, :, None]
    waves = min(max(_TRIAL_WAVES, _TRIAL_WAVES_PER_LEVEL * count), size)
    levels = eigh_shared(operator.dense(like, waves))[1][..., :count].mT
    return (noise + pad(levels, (0, size - waves)) * mask[:, None]).expand(*like.shape[:2], -1, -1)


def _inverse_kinetic(
    operator: Operator, residuals: Tensor, orbitals: Tensor, energies: Tensor
) -> Tensor:
    """Divide by the kinetic energy, which levels off below that of each orbital.

    It follows Teter, Payne and Allan, Phys. Rev. B 40, 12255 (1989), but with a lower and softer
    knee, which saves a tenth of the iterations.
    """
    assert operator.kinetic is not None
    symbol = operator.kinetic.symbol[:, :, None]
    own = ((orbitals * orbitals.conj()).real * symbol).sum(-1, keepdim=True)
    knee = (_KNEE * own).clamp(min=0.1)
    return residuals * (symbol / knee).square_().add_(1).rsqrt_()


@dataclass(frozen=True)
class BlockResolvent(Resolvent):
    """H in plane waves: exact among the lowest ones, and its diagonal T + mean V on the rest.

    The lowest levels, which decide how fast a long step converges, also reach into the rest. Their
    `tails` `(B, K, levels, rest)` are those of first-order perturbation theory.
    """

    low: Eigenbasis
    diagonal: Tensor
    tails: Tensor

    @classmethod
    def of(cls, operator: Operator, phi: Tensor) -> "BlockResolvent":
        assert operator.kinetic is not None
        count = min(max(_BLOCK_WAVES, _WAVES_PER_ORBITAL * phi.shape[2]), DENSE_SIZE, phi.shape[3])
        diagonal = operator.kinetic.symbol[..., count:]
        if operator.local is not None:
            diagonal = diagonal + operator.local.mean((1, 2), keepdim=True)
        low = Eigenbasis.of(operator.dense(phi, count))
        levels, rest = min(_TAILS_PER_ORBITAL * phi.shape[2], count), diagonal.shape[-1]
        vectors = low.vectors[..., :levels].mT.to(phi.dtype)
        coupling = (operator(pad(vectors, (0, rest))) if rest else vectors)[..., count:]
        gaps = diagonal[:, :, None] - low.values[..., :levels, None]
        tails = -coupling / gaps.clamp(min=_LEAST_GAP)
        lowered = low.values + pad((coupling.conj() * tails).real.sum(-1), (0, count - levels))
        return cls(Eigenbasis(lowered, low.vectors), diagonal, tails)

    def shifted(self, a: Tensor, energies: Tensor | None) -> Callable[[Tensor], Tensor]:
        count, levels = self.low.values.shape[-1], self.tails.shape[2]
        shift = 0 if energies is None else energies[..., None]
        parts = self.low.values, self.diagonal
        low, high = ((1 + 1j * a * (x[:, :, None] - shift)).reciprocal() for x in parts)

        def apply(orbitals: Tensor) -> Tensor:
            # Conjugating the orbitals spares a copy of the larger matrices.
            head, rest = orbitals.conj_physical().tensor_split([count], -1)
            reach = pad(rest @ self.tails.mT, (0, count - levels))
            solved = low * (transform(self.low.vectors.mT, head) + reach).conj()
            rest = torch.addcmul(solved[..., :levels] @ self.tails, high, orbitals[..., count:])
            return torch.cat([self.low.backward(solved), rest], -1)

        return apply


IN_WAVES = Numerics(
    dense_size=0,
    dense_per_level=8,  # waves are so well preconditioned that iterating pays soon
    trial_vectors=_trial_vectors,
    preconditioner=lambda operator: partial(_inverse_kinetic, operator),
    resolvent=BlockResolvent.of,
    costly=True,
    first_step=1.4,  # what light of 1e12 W/cm^2 allows a solid
    tolerance=1e-7,  # what a run needs: see `equilibrium.aim`. A further digit costs an eighth.
    damping=1.0,  # Thomas and Fermi overrate the screening of most solids
    eigensolver_slack=6.0,  # as the levels follow each change of H anyway
    outlier_factor=10.0,  # the last few levels to converge would take half of the iterations
    patience=6,  # its iterations are dear, and a restart with tighter levels helps sooner
)
