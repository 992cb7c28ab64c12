"""The factors exp(-i b tau V) of the external potential in a splitting, for many kicks at once."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core.algebra import phase, scale_
from torchpt.core.batch import Batched
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.hamiltonian.term import BoundTerm, Context

_LEAST_POINTS = 128  # below which the sines cost less than the operations that save them


@dataclass(frozen=True)
class Ramp(Batched):
    """A drive f(t) (u_i + v_j) on the points (i, j), as a uniform field is on a grid.

    Its phase is an outer product, which takes the sines of u and v in place of one per point.
    `both` is u followed by v, `(1, K or 1, 1, rows + columns)`.
    """

    envelope: Envelope
    both: Tensor
    rows: int

    @classmethod
    def of(cls, local: Tensor, envelope: Envelope) -> "Ramp | None":
        size = local.shape[-1]
        if size < _LEAST_POINTS or len(local) > 1 or local.requires_grad or local.is_complex():
            return None
        slack = 8 * torch.finfo(local.dtype).eps * local.abs().max()
        for rows in [n for n in range(int(size**0.5), 3, -1) if size % n == 0][:4]:
            table = local.unflatten(-1, (rows, -1))
            u, v = table[..., :1], table[..., :1, :] - table[..., :1, :1]
            if (u + v - table).abs().max() <= slack:
                return cls(envelope, torch.cat([u.mT, v], -1), rows)
        return None


@dataclass(frozen=True)
class External(Batched):
    """The local potentials that do not depend on rho.

    They are a `static` one and its imaginary part `loss`, both `(B or 1, K or 1, 1, Ng)`, pairs
    (W, f) of `drives` or `ramps`, and any `others`. Below, `times` is `(S, kicks, B or 1)`, and
    `lengths`, which is -b tau, is `(S or 1, kicks, B or 1, 1, 1, 1)`. Results are
    `(S or 1, kicks, B or 1, K or 1, 1, Ng)`.
    """

    static: Tensor
    loss: Tensor | None
    drives: tuple[tuple[Tensor, Envelope], ...]
    others: tuple[BoundTerm, ...]
    ramps: tuple[Ramp, ...]

    @classmethod
    def of(cls, system: BoundHamiltonian, terms: list[BoundTerm], phi: Tensor) -> "External":
        """Sort `terms` by kind. Ramps pay only if nothing else varies, and they share a shape."""
        drives, others = [], []
        for term in (term for term in terms if not term.static):
            shape, envelope = term.modulation or (Operator(), None)
            if shape.local is None or envelope is None or not term.hermitian:
                others.append(term)
            else:
                drives.append((shape.local[:, :, None], envelope))
        context = Context(system.epsilon[:1], Density.empty(system.space, phi.device, phi.dtype))
        static = sum_operators((term for term in terms if term.static), context).local
        static = phi.real.new_zeros(1, 1, 1, 1) if static is None else static[:, :, None]
        static, loss = (static.real, static.imag) if static.is_complex() else (static, None)
        found = [] if others or system.nonlinear else [Ramp.of(x[:, :, 0], f) for x, f in drives]
        ramps = tuple(ramp for ramp in found if ramp is not None)
        if len(ramps) == len(drives) and len({ramp.rows for ramp in ramps}) == 1:
            return cls(static, loss, (), (), ramps)
        return cls(static, loss, tuple(drives), tuple(others), ())

    def exponents(
        self, system: BoundHamiltonian, times: Tensor, lengths: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The angle -b tau Re V, but for the ramps, and the logarithm of the damping."""
        angles, loss = lengths * self.static, self.loss
        for shape, envelope in self.drives:
            strengths = lengths * envelope(times)[..., None, None, None].to(lengths.dtype)
            angles = torch.addcmul(angles, strengths, shape)
        if self.others:
            dtype = lengths.dtype.to_complex()
            local = system.sample(self.others, times.flatten(0, 1), dtype).local
            assert local is not None
            local = local.unflatten(0, times.shape[:2] if len(local) > 1 else (1, 1))[..., None, :]
            angles = torch.addcmul(angles, lengths, local.real)
            if local.is_complex():
                loss = local.imag if loss is None else loss + local.imag
        return angles, None if loss is None else -lengths * loss

    def factors(self, system: BoundHamiltonian, times: Tensor, lengths: Tensor) -> Tensor:
        """exp(-i b tau V)."""
        angles, decays = self.exponents(system, times, lengths)
        factors = phase(angles, None if decays is None else decays.exp())
        if not self.ramps:
            return factors
        values = (
            x.envelope(times)[..., None, None, None].to(lengths.dtype) * x.both for x in self.ramps
        )
        turns, rows = phase(lengths * sum(values)), self.ramps[0].rows
        outer = (turns[..., :rows, None] * turns[..., None, rows:]).flatten(-2)
        inside = outer.shape == np.broadcast_shapes(outer.shape, factors.shape)
        return scale_(outer, factors) if inside else outer * factors
