"""The terms of a tight-binding model with no mean field, as sums over R at many times at once."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpt.core.batch import Batched
from torchpt.hamiltonian.bound import BoundHamiltonian


class Controls(NamedTuple):
    """All that changes H, at M times: A and E `(M, B or 1, d)`, and the drives' envelopes."""

    shift: Tensor
    field: Tensor
    drives: Tensor

    @property
    def are_constant(self) -> bool:
        return all(x.equal(x[:1].expand_as(x)) for x in self)

    def at(self, times: slice | list[int]) -> "Controls":
        return Controls(*(x[times] for x in self))


@dataclass(frozen=True)
class Equation(Batched):
    """H less its hoppings: `static` + f(t) W for each of the `drives`, by its term.

    Those act within the cell, and are `(B or 1, spins or 1, n, n)`.
    """

    static: Tensor
    drives: dict[int, Tensor]

    @classmethod
    @torch.no_grad()
    def of(cls, system: BoundHamiltonian) -> "Equation | None":
        """`None` unless that is all of the `system`, beside any relaxation."""
        if not system.bloch or system.nonlinear or system.jumps or not system.hermitian:
            return None
        context, drives = system.static_context, {}
        static = context.density.phi.new_zeros(1, 1, system.space.size, system.space.size)
        for index, term in enumerate(system.terms):
            if term.bloch:
                continue
            if not (system.is_static(term) or term.modulation):
                return None
            operator = term.modulation[0] if term.modulation else term.operator(context)
            if (matrix := system.space.within_cell(operator.dense(static))) is None:
                return None
            if term.modulation:
                drives[index] = matrix.clone()
            else:
                static = static + matrix
        return cls(static, drives)

    def controls(self, system: BoundHamiltonian, times: Tensor) -> Controls:
        """At `times` `(M, B or 1)`."""
        shift = field = times.new_zeros(len(times), 1, len(system.space.kpoints))
        if potential := system.vector_potential:
            shift, field = shift + potential(times), field - potential.rate(times)
        each = [system.terms[index].envelopes[0](times) for index in self.drives]
        drives = torch.stack(torch.broadcast_tensors(*each), 2) if each else shift[..., :0]
        return Controls(shift, field, drives)

    def terms(self, system: BoundHamiltonian, controls: Controls) -> tuple[Tensor, Tensor]:
        """Those of H(k + A) and of H + E.r, each `(M, B or 1, spins or 1, R, n, n)`."""
        matrices, within = system.bloch, self.static[None]
        assert matrices is not None
        for values, shape in zip(controls.drives.unbind(2), self.drives.values(), strict=True):
            within = within + values.to(shape.dtype)[..., None, None, None] * shape
        home = torch.arange(len(matrices.sums.vectors), device=within.device) == matrices.sums.home
        phases = matrices.phases(controls.shift)
        bands = (matrices.hoppings + within[..., None, :, :] * home[:, None, None]) * phases
        if matrices.position is None:
            return bands, bands
        return bands, bands.addcmul(matrices.along(controls.field), phases)
