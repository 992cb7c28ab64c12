"""The right-hand side -i tau (H - e) Phi of explicit stages, written into `Buffers`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.hamiltonian.on_site import OnSite
from torchpt.methods.explicit.buffers import Buffers
from torchpt.methods.explicit.charge import charge_function
from torchpt.methods.explicit.packing import PackedHamiltonian

Moment = tuple[Any, ...]  # What is tabulated for one stage.
Now = tuple[Any, ...]  # Its time, if a term reads it, and then the envelopes of on-site terms.


class Slopes(ABC):
    """`write(slope, target, *moment)` evaluates the slope at the `point` of the `buffers`.

    One more argument takes the place of that point, but in the mean field. `occupations`
    `(B or 1, K, N, 1)` is the diagonal of sigma, if that is all of it.

    Attributes:
        fields: The mean fields that need only the electrons on each point, by their term.
        terms: The other terms with no matrix or profile.
        unpacked: Whether there are any of those, or a `rest`, which `_others` applies.
    """

    def __init__(
        self,
        system: BoundHamiltonian,
        packed: PackedHamiltonian,
        buffers: Buffers,
        sigma: Tensor,
        occupations: Tensor | None,
    ) -> None:
        self.system, self.packed, self.buffers = system, packed, buffers
        self.sigma, self.occupations = sigma, occupations
        terms, space = {index: system.terms[index] for index in packed.others}, system.space
        plain = occupations is not None and space.basis.pointwise
        self.fields = {
            index: x
            for index, x in terms.items()
            if plain and x.local and x.nonlinear and x.hermitian
        }
        self.terms = [x for index, x in terms.items() if index not in self.fields]
        self.unpacked = bool(self.terms or packed.rest)
        on_site = {index: x for index, x in self.fields.items() if isinstance(x, OnSite)}
        self._modulated = [index for index, x in on_site.items() if x.envelopes]
        maps = [x.of_charge for x in self.fields.values() if x.of_charge and space.stored == 1]
        self._of_charge = maps if len(maps) == len(self.fields) else []
        self._timed = self.unpacked or len(self.fields) > len(on_site) + len(self._of_charge)
        members, blocks, _, size = buffers.shape
        self.field_shape = (members, size) if self._of_charge else (members, blocks, size)
        self.self_contained = (
            buffers.point.is_cpu and not packed.rest and len(terms) == len(on_site)
        )
        self.write = self._writer()

    def drives(self, times: Tensor) -> dict[int, Tensor]:
        """The envelopes at `times` `(M, B or 1)`, by their term."""
        packed, terms = self.packed, self.system.terms
        used = {*packed.profiles, *(x.drive for x in packed.sources if x.drive is not None)}
        used.update(self._modulated)
        return {index: terms[index].envelopes[0](times) for index in sorted(used)}

    def take_out(self, energies: Tensor) -> None:
        """From now on, take these `energies` `(B or 1, K or 1, N or 1, 1)` out of H."""
        assert self.packed.diagonal is not None
        self.buffers.diagonal.copy_(self.packed.diagonal).sub_(energies)

    @abstractmethod
    def moments(self, times: Tensor, taus: Tensor, drives: dict[int, Tensor]) -> Iterator[Moment]:
        """Tabulate the stages at `times`, in steps of `taus` = h / epsilon, both `(M, B or 1)`.

        A moment holds until the next one is drawn.
        """

    @abstractmethod
    def _writer(self) -> Callable[..., None]:
        """`write`, as a closure, which spares it the look-ups."""

    def _times(self, times: Tensor, drives: dict[int, Tensor]) -> Iterable[Now]:
        """Each of the `times`, as far as the terms read it."""
        strengths = (drives[x].to(self.buffers.real)[..., None, None] for x in self._modulated)
        each = times.unbind() if self._timed else repeat(None)
        return zip(each, *(x.unbind() for x in strengths), strict=False)

    def _others(self, t: Tensor, orbitals: Tensor) -> Tensor:
        """The terms with no matrix or profile, applied to `orbitals`."""
        system, point = self.system, self.buffers.point
        density = Density(system.space, point, self.sigma)
        if self.occupations is not None:
            density.weighted = self.occupations * point
        return sum_operators(self.terms, system.context(t, density), self.packed.rest)(orbitals)

    def _mean_field(self) -> tuple[Callable[[Now], Tensor], Tensor]:
        """A function for the `fields` at the point, and room `(B, K, 1, Ng)` for a potential.

        Its values broadcast to the `field_shape`.
        """
        assert self.occupations is not None
        system, space, point = self.system, self.system.space, self.buffers.point
        charge = charge_function(self.buffers, space.weighted(self.occupations.real))
        room = torch.zeros_like(point[:, :, :1])
        if self._of_charge:
            first, *others = self._of_charge

            def of_one_block(now: Now) -> Tensor:
                total = first(electrons := charge())
                for field in others:
                    total = total + field(electrons)
                return total

            return of_one_block, room
        on_site = [x for x in self.fields.values() if isinstance(x, OnSite)]
        general, shape = [x for x in self.fields.values() if not isinstance(x, OnSite)], room.shape

        def of_spins(now: Now) -> Tensor:
            (t, *strengths), electrons = now, charge().view(shape[0], -1, shape[3])
            if space.stored > space.spins:
                electrons = space.completed(electrons.unflatten(1, (space.spins, -1)).sum(2))
            total = None
            for term in on_site:
                value = term.of_spins(electrons)
                value = value * strengths.pop(0) if term.envelopes else value
                total = value if total is None else total + value
            start = None if total is None else space.per_block(total)
            if general:
                density = Density(space, point, self.sigma)
                density.by_spin = electrons
                start = sum_operators(general, system.context(t, density), Operator(start)).local
            assert start is not None
            return start

        return of_spins, room
