"""The occupations of given levels, by Fermi and Dirac or by Boltzmann."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchpt.basis.space import Space
from torchpt.core.batch import Batched

_FULL = 40.0  # beta (mu - e) at which an occupation rounds to 1
UNREACHABLE = 1e6
"""In hartree. A level that is raised by this much holds no electron."""


@dataclass(frozen=True)
class Reservoir(Batched):
    """The inverse temperature `beta` `(B or 1,)`, and Tr sigma as `count` `(B or 1, G)`.

    The blocks form G groups that each have a chemical potential: one group, or one per spin. Each
    spans the whole mesh of `space`. Members that are `banded` `(B,)` are cold, and fill
    the same number of levels in each block of a group.

    Two entries are for spins that share one group. One that is `barred` `(B, 2)` stays empty. Where
    cold levels of both tie, the one that is `favoured` `(B or 1,)`, 1 for up and -1 for down, fills
    first. If they shared, a small initial moment would be lost for good.

    With `boltzmann`, the occupations are exp(-beta (e - mu)), and no level is ever full.
    """

    beta: Tensor
    count: Tensor
    space: Space | None = None
    banded: Tensor | None = None
    barred: Tensor | None = None
    favoured: Tensor | None = None
    boltzmann: bool = False

    def accessible(self, energies: Tensor) -> Tensor:
        """`energies` `(B, K, N)`, with those of a barred spin out of reach."""
        if self.barred is None:
            return energies
        blocks = self.barred.repeat_interleave(energies.shape[1] // 2, 1)
        return energies + UNREACHABLE * blocks[..., None]

    def grouped(self, levels: Tensor) -> Tensor:
        """`(B, K, N)` as `(B, G, all levels of a group)`."""
        levels = self.space.gather(levels) if self.space else levels
        return levels.reshape(len(levels), self.count.shape[1], -1)

    def ungrouped(self, levels: Tensor, rank: int) -> Tensor:
        """The inverse of `grouped`."""
        levels = levels.reshape(len(levels), -1, rank)
        return self.space.keep(levels) if self.space else levels

    def saturated(self, levels: Tensor) -> Tensor:
        """Whether a group has all of `levels` `(B, K, N)` full, or all empty, `(B or 1, G)`."""
        full = self.count >= self.grouped(levels).shape[-1]
        return (full & (not self.boltzmann)) | (self.count <= 0)

    def vacancy(self, occupations: Tensor) -> Tensor:
        """The share of each level that is open to a further electron."""
        return torch.ones_like(occupations) if self.boltzmann else 1 - occupations

    def entropy(self, occupations: Tensor) -> Tensor:
        """That of each level."""
        entropy = torch.special.entr
        return entropy(occupations) + entropy(self.vacancy(occupations).clamp(min=0))

    def fill(self, energies: Tensor, degeneracy_tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """The occupations of `energies` `(B or 1, K, N)`, and mu `(B, G)`.

        At zero temperature, levels within `degeneracy_tolerance` `(B or 1,)` of the Fermi level
        share equally.
        """
        if self.banded is not None:
            filling, mu = replace(self, banded=None).fill(energies, degeneracy_tolerance)
            bands = self.count.repeat_interleave(energies.shape[1] // self.count.shape[1], 1)
            bands = bands * energies.shape[2] / self.grouped(energies).shape[2]
            below = torch.arange(energies.shape[2], device=bands.device) < bands.round()[..., None]
            return torch.where(self.banded[:, None, None], below.to(filling.dtype), filling), mu
        if self.boltzmann:
            return self._gibbs(energies, degeneracy_tolerance)
        energies = self.accessible(energies)
        members = max(len(energies), len(self.beta), len(self.count))
        levels, order = self.grouped(energies).expand(members, -1, -1).sort(-1)
        count = self.count.expand(members, -1)[..., None]
        fermi = levels.gather(-1, (count.ceil().long() - 1).clamp(min=0))
        levels = levels - fermi
        cold = self.beta.isinf()[:, None, None]
        filling, mu = _cold(levels, count, degeneracy_tolerance[:, None, None])
        if not cold.all():
            beta = torch.where(cold, 1, self.beta[:, None, None])
            shift = _balance(beta * levels, count)
            filling = torch.where(cold, filling, torch.sigmoid(shift - beta * levels))
            mu = torch.where(cold, mu, shift / beta)
        filling = torch.empty_like(filling).scatter(-1, order, filling)
        if self.favoured is not None:
            filling = _break_tie(filling, cold * self.favoured[:, None, None])
        return self.ungrouped(filling, energies.shape[2]), (fermi + mu)[..., 0]

    def _gibbs(self, energies: Tensor, degeneracy_tolerance: Tensor) -> tuple[Tensor, Tensor]:
        levels, beta = self.grouped(energies), self.beta[:, None, None]
        least = levels.amin(-1, keepdim=True)
        ground = (levels - least <= degeneracy_tolerance[:, None, None]).to(levels.dtype)
        weights = torch.where(beta.isinf(), ground, torch.exp(beta * (least - levels)))
        share = self.count[..., None] / weights.sum(-1, keepdim=True)
        mu = least + share.log().nan_to_num(neginf=-_FULL) / beta
        return self.ungrouped(share * weights, energies.shape[2]), mu[..., 0]


def _cold(levels: Tensor, count: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """Zero temperature, for sorted levels measured from the last one that holds electrons.

    Levels within `width` of that one share equally.
    """
    below = (levels < -width).to(levels.dtype)
    shell = (levels.abs() <= width).to(levels.dtype)
    share = (count - below.sum(-1, keepdim=True)) / shell.sum(-1, keepdim=True)
    gap = torch.where(levels > width, levels, torch.inf).amin(-1, keepdim=True)
    return below + share * shell, torch.where((share == 1) & gap.isfinite(), gap / 2, 0)


def _break_tie(filling: Tensor, favoured: Tensor) -> Tensor:
    """Give the `favoured` spin first claim on a partly filled shell, where both fill alike."""
    up, down = filling.chunk(2, -1)
    shell = ((up > 0) & (up < 1)).to(up.dtype)
    tied = (up - down).abs().amax(-1, keepdim=True) == 0
    moved = favoured * tied * shell * up.minimum(1 - up)
    return torch.cat([up + moved, down - moved], -1)


def _balance(levels: Tensor, count: Tensor) -> Tensor:
    """The y at which sigmoid(y - levels) sums to `count`, for sorted levels.

    It balances the logarithms of the particles above the Fermi level and the holes below it.
    That is close to linear in y, and finds the middle of a gap where the plain sum is flat.
    """
    size = levels.shape[-1]
    full, vacant = count >= size, count <= 0
    count = torch.where(full | vacant, 0.5, count)
    whole = count.round()
    upper = torch.arange(size, device=levels.device) >= whole
    spare = [(sign * (whole - count)).clamp(min=0).log() for sign in (1, -1)]
    odds = (count / (size - count)).log()
    low, high = levels[..., :1] + odds - 1, levels[..., -1:] + odds + 1
    y = torch.zeros_like(low).clamp(low, high)
    for _ in range(200):
        filled, empty = logsigmoid(y - levels), logsigmoid(levels - y)
        totals, slope = [], torch.zeros_like(y)
        for side, logs, extra in zip((upper, ~upper), (filled, empty), spare, strict=True):
            total = torch.where(side, logs, -torch.inf).logsumexp(-1, True).logaddexp(extra)
            slope += torch.where(side, filled + empty - total, -torch.inf).exp().sum(-1, True)
            totals.append(total)
        excess = totals[0] - totals[1]
        low, high = torch.where(excess < 0, y, low), torch.where(excess > 0, y, high)
        newton = y - excess / slope
        settled = (newton - y).abs() <= 1e-9 + 1e-14 * y.abs()
        y = torch.where(settled | ((newton > low) & (newton < high)), newton, (low + high) / 2)
        if settled.all():
            break
    return torch.where(full, levels[..., -1:] + _FULL, torch.where(vacant, -_FULL, y))
