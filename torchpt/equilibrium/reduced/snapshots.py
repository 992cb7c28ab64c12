"""The bands at a few q, each weighted by how much of it a run may hold."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.plane_waves import PlaneWaves
from torchpt.basis.real_orbitals import to_real
from torchpt.basis.space import Space
from torchpt.core import inputs
from torchpt.core.batch import Batched, distinct, member_count, take
from torchpt.core.errors import ConvergenceError
from torchpt.core.inputs import CPU
from torchpt.core.processes import Processes
from torchpt.core.state import Factors, State
from torchpt.equilibrium.eigenstates import lowest
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.term import BoundTerm, Context

WINDOW = 0.75  # hartree above the filled levels, up to which light is expected to excite
_EXCITED = 0.1  # the amplitude that is expected in those bands, which fades over the upper half
_FILLED = 0.1  # the occupation from which a level counts as filled
_EDGE = 0.03  # hartree, over which the weight falls above a filled level
_ACCURACY = 1e-9  # of the residuals, so that the faintest functions are the same on any machine
_VALUES = 1 << 20  # in the orbitals of the samples that are solved at once


@dataclass(frozen=True)
class Crystal(Batched):
    """Kohn-Sham potentials on one sphere of waves about G = 0, and how their levels are filled.

    Attributes:
        terms, field: The static terms, and the mean field.
        energies, occupations: Those of the state's orbitals, `(B, spins, n)`.
        filled, rank: The most orbitals of a block that count as filled, and all that it has.
    """

    space: Space
    terms: tuple[BoundTerm, ...]
    field: Operator
    energies: Tensor
    occupations: Tensor
    filled: int
    rank: int

    @classmethod
    def of(cls, hamiltonian: Hamiltonian, state: State, batch: tuple[int, ...]) -> "Crystal":
        """That of each different member, at A = 0."""
        space = hamiltonian._space
        given = Factors.of(state.to(dtype=torch.complex128), batch, space.blocks)
        system = hamiltonian._bind(batch, torch.complex128, given.phi.device)
        context = Context(0 * system.epsilon[:1], system.density(given))
        field = sum_operators((x for x in system.terms if x.nonlinear and x.hermitian), context)
        applied = sum_operators(_static(system), context, field)(given.phi)
        levels = torch.linalg.vecdot(given.phi, applied), given.sigma.diagonal(dim1=2, dim2=3)
        energies, occupations = (x.real.reshape(len(x), space.spins, -1) for x in levels)
        inputs.as_finite("The state", energies + occupations)
        grid = space.crystal("reduce_basis").density_grid
        centre = Space(PlaneWaves(grid, np.zeros((1, 3)), space.spins), space.spin)
        system = hamiltonian._on(centre)._bind(batch, torch.complex128, given.phi.device)
        filled = int((levels[1].real > _FILLED * occupations.max()).sum(2).max())
        found = cls(
            centre, _static(system), field, energies, occupations, filled, given.phi.shape[2]
        )
        return take(found, distinct(found)[0])

    def snapshots(self, samples: np.ndarray, processes: Processes) -> Tensor:
        """The real and imaginary parts of the weighted levels at the `samples` of q, on the CPU.

        They are Hartley rows, whose squares add up to about the number of filled bands. Each of
        the `processes` finds some.
        """
        space, members, bands = self.space, member_count(self), self._band_count()
        own = samples[processes.rank :: processes.size]
        pieces = math.ceil(len(own) * space.spins * bands * space.size / _VALUES)
        rows = [
            take(self, slice(member, member + 1))._levels(some, bands)
            for member in range(members if pieces else 0)
            for some in np.array_split(own, min(pieces, len(own)))
        ]
        rows = [x for theirs in processes.each(rows) for x in theirs]
        return torch.cat(rows) / math.sqrt(members * len(samples) * space.spins)

    def solved_at_once(self, samples: int) -> int:
        """About the most coefficients that `snapshots` solves for together."""
        each = self.space.spins * self._band_count() * self.space.size
        return min(samples * each, max(each, _VALUES))

    def _band_count(self) -> int:
        """The filled bands, and those that free electrons would have in the window above them."""
        density = self.space.crystal("reduce_basis").cell.volume / (6 * math.pi**2)
        fermi = (self.filled / density) ** (2 / 3) / 2
        count = math.ceil(density * (2 * (fermi + WINDOW)) ** 1.5) + 1
        return min(max(count, self.rank + 2), self.space.size)

    def _levels(self, samples: np.ndarray, bands: int) -> Tensor:
        """Those of one crystal, whose members are then the wave vectors."""
        space, accuracy = self.space, self.energies.new_full((1,), _ACCURACY)
        empty = Density.empty(space, accuracy.device, torch.complex128)
        context = Context(0 * accuracy, empty, accuracy.new_tensor(samples))
        operator = sum_operators(self.terms, context, replace(self.field, basis=space.basis))
        nothing = empty.phi.expand(len(samples), space.spins, -1, -1)
        levels = lowest(operator, nothing, bands, accuracy, 1000)
        if not (levels.residuals[..., :bands] <= _ACCURACY).all():
            raise ConvergenceError("the bands did not converge. Check the state and the cut-off.")
        weights = self._weights(levels.energies[..., :bands])
        rows = levels.vectors[:, :, :bands] * weights[..., None]
        rows = to_real(rows, space.basis.reversal(rows.device))[weights > 0]
        return torch.cat([rows.real, rows.imag]).to(CPU)

    def _weights(self, energies: Tensor) -> Tensor:
        """The amplitude that is expected in the levels `(n, spins, bands)` of one crystal.

        It is continuous in the energy and ends at zero, so no choice within a level matters.
        """
        filling = self.occupations.clamp(min=0) / self.occupations.max()
        above = (energies[..., None] - self.energies[:, :, None]).clamp(min=0)
        filled = (filling[:, :, None].sqrt() * torch.exp(-above / _EDGE)).amax(-1)
        top = self.energies.where(filling > _FILLED, -torch.inf).max()
        fading = ((top + WINDOW - energies) / (WINDOW / 2)).clamp(0, 1)
        last = ((energies[..., -1:] - energies) / _EDGE).clamp(max=1)
        return filled.maximum(_EXCITED * fading) * last


def _static(system: BoundHamiltonian) -> tuple[BoundTerm, ...]:
    return tuple(x for x in system.terms if x.static and x.hermitian)
