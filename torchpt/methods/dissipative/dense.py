"""The dense terms of a Lindblad equation, applied to the whole rho in three matrix products.

With X = (1 + i) rho = R^T + i R, and Z = X M^H + sum of rate L X L^H / 2, the slope of R is
Im Z + Re Z^T. The products take a few calls into memory that is kept, whatever the number of terms.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.methods.dissipative.generator import Generator, only_matrix
from torchpt.methods.dissipative.superoperator import Timing

Weights = tuple[Tensor, Tensor]
"""At one stage, those on the parts of M^H, `(B K, parts)`, and half of each jump's rate."""


class DenseTerms:
    """Those among some `terms` that are dense matrices. The `rest` are the others.

    `point` holds R as `(Ng^2, B K)`, for a rho of this `shape`.
    """

    def __init__(
        self, system: BoundHamiltonian, terms: Generator, point: Tensor, shape: torch.Size
    ) -> None:
        self.system, self.shape, size, columns = system, shape, shape[3], point.shape[1]
        drives = {i: x for i, x in terms.drives.items() if only_matrix(x) is not None}
        self.jumps = [i for i, x in terms.losses.items() if x.shape[:2] == (1, 1)]
        self.rest = replace(
            terms,
            static=replace(terms.static, matrix=None),
            drives={i: x for i, x in terms.drives.items() if i not in drives},
            jumps=[i for i in terms.jumps if i not in self.jumps],
            losses={i: x for i, x in terms.losses.items() if i not in self.jumps},
        )
        parts = [(Timing(), terms.static.matrix)]
        parts += [(Timing(drive=i), x.matrix) for i, x in drives.items()]
        parts += [(Timing(jump=i), terms.losses[i]) for i in self.jumps]
        shared, own = list[tuple[Timing, Tensor]](), list[tuple[Timing, Tensor]]()
        for timing, matrix in parts:
            if matrix is not None:
                adjoint = matrix.mH.to(system.dtype).resolve_conj().contiguous()
                (shared if matrix.shape[:2] == (1, 1) else own).append((timing, adjoint))
        self.timings = [timing for timing, _ in shared + own]
        if not self.timings:
            return
        self.x, self.z, self.adjoint = point.new_empty(3, columns, size, size, dtype=system.dtype)
        self.shared = torch.cat([self.x[:0], *(x[0] for _, x in shared)]).flatten(1)
        self.own = [x.expand(shape).flatten(0, 1) for _, x in own]
        real = point.T.view_as(self.x)
        self.parts, self.slope = (real.mT, real), torch.empty_like(real.contiguous())
        if self.jumps:
            each = [only_matrix(system.jumps[i].operator)[0, 0].to(self.x) for i in self.jumps]
            self.left = torch.stack(each, 1).flatten(0, 1).expand(columns, -1, -1)
            self.right = torch.cat([x.mH for x in each]).resolve_conj()
            self.jumped = self.x.new_empty(columns, size, len(each), size)

    def weights(self, times: Tensor, spans: Tensor) -> Iterator[Weights]:
        """Those at `times` in steps of `spans`, both `(M, B or 1)`."""
        turn, count = 1j / self.system.epsilon, len(self.jumps)
        each = (
            spans * x.values(self.system, times) * (turn if x.jump is None else 1)
            for x in self.timings
        )
        table = torch.stack([x.to(self.x).expand(-1, self.shape[0]) for x in each], 2)
        table = table.repeat_interleave(self.shape[1], 1)
        rates = table[..., len(self.shared) - count : len(self.shared)].real / 2
        return zip(table.unbind(), rates[:, :, None, :, None, None].unbind(), strict=True)

    def add_slope(self, slope: Tensor, weights: Weights) -> None:
        """Add their part of h dR/dt at the point."""
        (factors, rates), x, z, adjoint = weights, self.x, self.z, self.adjoint
        torch.complex(*self.parts, out=x)
        count = len(self.shared)
        torch.mm(factors[:, :count] if self.own else factors, self.shared, out=adjoint.flatten(1))
        for index, matrix in enumerate(self.own, count):
            adjoint.addcmul_(matrix, factors[:, index, None, None])
        torch.bmm(x, adjoint, out=z)
        if self.jumps:
            torch.bmm(self.left, x, out=self.jumped.flatten(1, 2))
            torch.view_as_real(self.jumped).mul_(rates)
            z.flatten(0, 1).addmm_(self.jumped.view(-1, len(self.right)), self.right)
        torch.add(z.imag, z.real.mT, out=self.slope)
        slope.add_(self.slope.flatten(1).T)
