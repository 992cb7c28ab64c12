"""The factors exp(-i b tau V) of the external potential in a splitting, for many kicks at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.core.algebra import phase
from torchpt.core.batch import Batched
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.term import BoundTerm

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
    def of(cls, term: BoundTerm) -> "Ramp | None":
        shape, envelope = term.modulation or (None, None)
        if shape is None or envelope is None or (local := shape.local) is None:
            return None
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
    """The local potentials that do not depend on rho: `ramps`, and the other `terms`.

    Below, `times` is `(S, kicks, B or 1)`, and `lengths`, which is -b tau, is
    `(S or 1, kicks, B or 1, 1, 1, 1)`. Results are `(S or 1, kicks, B or 1, K or 1, 1, Ng)`.
    """

    terms: tuple[BoundTerm, ...]
    ramps: tuple[Ramp, ...] = ()

    @classmethod
    def of(cls, terms: list[BoundTerm], linear: bool) -> "External":
        """Ramps pay only if no other potential changes, and share one shape."""
        varying = [term for term in terms if not term.static]
        ramps = [Ramp.of(term) for term in varying] if linear else []
        found = tuple(ramp for ramp in ramps if ramp is not None)
        if not found or len(found) < len(varying) or len({ramp.rows for ramp in found}) > 1:
            return cls(tuple(terms))
        return cls(tuple(term for term in terms if term.static), found)

    def exponents(
        self, system: BoundHamiltonian, times: Tensor, lengths: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The angle -b tau Re V of the `terms`, and the logarithm of their damping."""

        def potential(hermitian: bool) -> Tensor | None:
            terms = [term for term in self.terms if term.hermitian == hermitian]
            if not terms:
                return None
            when = times.flatten(0, 1)[: 1 if all(term.static for term in terms) else None]
            local = system.sample(terms, when, lengths.dtype.to_complex()).local
            if local is None:
                return None
            return local.unflatten(0, times.shape[:2] if len(local) > 1 else (1, 1))[..., None, :]

        real, lossy = potential(True), potential(False)
        real = lengths.new_zeros(()) if real is None else real
        if lossy is None:
            return lengths * real, None
        lossy = lossy.to(lengths.dtype.to_complex())
        if lossy.requires_grad or lossy.real.any():
            real = real + lossy.real
        return lengths * real, -lengths * lossy.imag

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
        return (turns[..., :rows, None] * turns[..., None, rows:]).flatten(-2) * factors
