"""The right-hand side -i tau (H - e) Phi of explicit stages, written into `Buffers`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.methods.explicit.buffers import Buffers
from torchpt.methods.explicit.charge import charge_function
from torchpt.methods.explicit.packing import PackedHamiltonian

Moment = tuple[Any, ...]  # What is tabulated for one stage.


class Slopes(ABC):
    """`write(slope, target, *moment)` evaluates the slope at the `point` of the `buffers`.

    One more argument takes the place of that point, but in the mean field. `occupations`
    `(B or 1, K, N, 1)` is the diagonal of sigma, if that is all of it.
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
        terms, space = [system.terms[index] for index in packed.others], system.space
        plain = occupations is not None and space.basis.pointwise and space.stored == 1
        self.fields = [x.of_charge for x in terms if plain and x.of_charge]
        self.terms = [x for x in terms if not (plain and x.of_charge)]
        self.timed = bool(self.terms or packed.rest)
        self.self_contained = buffers.point.is_cpu and not (terms or packed.rest)
        self.write = self._writer()

    def drives(self, times: Tensor) -> dict[int, Tensor]:
        """The envelopes at `times` `(M, B or 1)`, by their term."""
        packed, terms = self.packed, self.system.terms
        used = {*packed.profiles, *(x.drive for x in packed.sources if x.drive is not None)}
        return {index: terms[index].envelopes[0](times) for index in sorted(used)}

    @abstractmethod
    def moments(self, times: Tensor, taus: Tensor, drives: dict[int, Tensor]) -> Iterator[Moment]:
        """Tabulate the stages at `times`, in steps of `taus` = h / epsilon, both `(M, B or 1)`.

        A moment holds until the next one is drawn.
        """

    @abstractmethod
    def _writer(self) -> Callable[..., None]:
        """`write`, as a closure, which spares it the look-ups."""

    def _times(self, times: Tensor) -> Iterable[Tensor | None]:
        """Each of the `times`, if a term reads it."""
        return times.unbind() if self.timed else repeat(None)

    def _others(self, t: Tensor, orbitals: Tensor) -> Tensor:
        """The terms with no matrix or profile, applied to `orbitals`."""
        system, point = self.system, self.buffers.point
        density = Density(system.space, point, self.sigma)
        if self.occupations is not None:
            density.weighted = self.occupations * point
        return sum_operators(self.terms, system.context(t, density), self.packed.rest)(orbitals)

    def _mean_field(self) -> tuple[Callable[[], Tensor], Tensor]:
        """A function for the `fields` at the point, `(B, Ng)`, and room for a potential."""
        assert self.occupations is not None
        charge = charge_function(self.buffers, self.system.space.weight * self.occupations.real)
        first, *others = self.fields

        def mean_field() -> Tensor:
            total = first(electrons := charge())
            for field in others:
                total = total + field(electrons)
            return total

        return mean_field, torch.zeros_like(self.buffers.point[:, :, :1])
