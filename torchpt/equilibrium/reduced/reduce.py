"""`reduce_basis`: checks the inputs, finds the functions, and gives the crystal in them."""

import copy
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass, replace

import numpy as np
import torch

from torchpt.atoms.ions import Ions
from torchpt.atoms.symmetry import common_operations
from torchpt.basis.crystal_basis import Operation
from torchpt.basis.plane_waves import PlaneWaves
from torchpt.basis.reduced.basis import ReducedBasis
from torchpt.basis.reduced.functions import Functions
from torchpt.basis.reduced.group import motion
from torchpt.basis.space import Space
from torchpt.core import inputs, memory
from torchpt.core.inputs import CPU, Values
from torchpt.core.processes import Group, Processes
from torchpt.core.state import State
from torchpt.equilibrium.reduced import samples
from torchpt.equilibrium.reduced.projectors import fitted
from torchpt.equilibrium.reduced.selection import leading_functions
from torchpt.equilibrium.reduced.snapshots import Crystal
from torchpt.hamiltonian import crystal
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.term import Term
from torchpt.hamiltonian.terms.hybrid_exchange import HybridExchange
from torchpt.hamiltonian.terms.nuclei import IN_REDUCED_BASIS, Nuclei
from torchpt.hamiltonian.terms.projectors import NonlocalPseudopotential
from torchpt.hamiltonian.terms.reduced import KineticCoupling, ReducedProjectors

_LARGEST_REACH = 3.0  # A larger A would need all the plane waves, and is likely a slip of units.
_MOST_KPOINTS = 1 << 21
_SOLVING, _ON_GRID = 700, 14  # bytes of a coefficient in the eigensolver, and of a value


def reduce_basis(
    hamiltonian: Hamiltonian,
    state: State,
    *,
    kpoints: int | Sequence[int],
    reach: float,
    size: int | None = None,
    kshift: Values = 0,
    group: "Group | None" = None,
) -> Hamiltonian:
    """The same crystal on the mesh `kpoints`, in one small basis that serves every k + A.

    Its mean field stays self-consistent, so find its own `thermal_state` before a run.

    Args:
        hamiltonian: Made by `from_atoms`, on a coarse mesh. Its further terms are kept.
        state: Its thermal state. All members of a batch get the same basis.
        kpoints, kshift: The fine mesh, as for `from_atoms`.
        reach: The length of the largest vector potential that a run may have, kicks included.
            That is about E / omega for a pulse.
        size: The number of functions. By default, enough for a current within about 1e-3 of that
            in plane waves.
        group: A process group, over which the fine mesh is spread. By default, that of
            `hamiltonian`.
    """
    processes = Processes.of(group)
    if not processes and isinstance(hamiltonian, Hamiltonian):
        processes = hamiltonian._space.processes
    with processes.together():
        counts, shift = crystal.three_counts("kpoints", kpoints), crystal.mesh_shift(kshift)
        found = Subspace.of(hamiltonian, state, counts, shift, reach, size, processes)
        return found.holding(hamiltonian)._over(processes)


@dataclass(frozen=True)
class Subspace:
    """The `functions` and `projectors` for a crystal's `ions`, and the mesh that they serve.

    `making_bytes` is about the peak memory of making it, with the coarse ground state.
    """

    ions: Ions
    functions: Functions
    projectors: ReducedProjectors | None
    counts: tuple[int, ...]
    shift: np.ndarray
    making_bytes: int

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        hamiltonian: Hamiltonian,
        state: State,
        counts: tuple[int, ...],
        shift: np.ndarray,
        reach: float,
        size: int | None,
        processes: Processes,
    ) -> "Subspace":
        """See `reduce_basis`. The `processes` share the work, and get the same functions."""
        ions, reach = checked_crystal(hamiltonian), _checked_reach(reach)
        if math.prod(counts) > _MOST_KPOINTS:
            raise ValueError(f"kpoints is {counts}, which is too many. Give those along each axis.")
        sphere = PlaneWaves(
            hamiltonian._space.crystal("reduce_basis").density_grid, np.zeros((1, 3))
        )
        batch = hamiltonian._batch_with(state)
        if state.positions is not None:
            raise ValueError(f"The state has moving nuclei. {IN_REDUCED_BASIS}")
        size = _checked_size(size, state._outline.shape[-1], sphere)
        processes.require_same({"the basis": f"{counts} {shift} {reach} {size} {sphere.size}"})
        state = state.gather() if processes else state
        source, group = Crystal.of(hamiltonian, state, batch), _group(ions, sphere)
        rotations = np.stack([x.cartesian(sphere) for x in group])
        zone = samples.zone(sphere.cell, counts, shift)
        points = samples.spread(zone, reach, rotations, sphere.cell)
        levels = source.snapshots(points, processes)
        if not processes.first:  # The functions are fixed only up to signs and rotations.
            return processes.told(None)
        rows, amplitudes = leading_functions(sphere, group, levels, source.filled, reach, size)
        fixed = np.where(np.array(counts) > 1, np.nan, shift)
        functions = Functions(sphere, rows, amplitudes, size or len(rows), group, reach, fixed)
        radius = max(np.linalg.norm(zone, axis=1).max() + reach, 0.1)
        folded = hamiltonian._space.folded(state)
        solved = (folded[0].phi if folded else state._outline).numel()
        making = _SOLVING * max(solved, source.solved_at_once(len(points)))
        making += _ON_GRID * functions.size * math.prod(sphere.shape)
        projectors = fitted(ions, functions, radius, rotations)
        return processes.told(cls(ions, functions, projectors, counts, shift, making))

    def holding(self, hamiltonian: Hamiltonian) -> Hamiltonian:
        """A `hamiltonian` of the same ions and grid in plane waves, as it is in this subspace."""
        reduced, space = copy.copy(hamiltonian), hamiltonian._space
        mesh = self.functions.sphere.cell.mesh(self.counts, self.shift)
        reduced._space = Space(
            ReducedBasis(self.functions, mesh, space.spins), space.spin, self.counts
        )
        terms = [_with_ions(x, self.ions) for x in hamiltonian.terms]
        terms = [
            self.projectors or x if isinstance(x, NonlocalPseudopotential) else x for x in terms
        ]
        terms = [x for x in terms if not isinstance(x, NonlocalPseudopotential)]
        reduced._ions, reduced.terms = self.ions, (*terms, KineticCoupling())
        reduced._first_of_role, reduced._shapes, reduced._found = {}, {}, {}
        reduced._survey(reduced.terms)
        return reduced


def checked_crystal(hamiltonian: object) -> Ions:
    """Its ions, with a copy of their positions, if a reduced basis serves it."""
    if not isinstance(hamiltonian, Hamiltonian) or (ions := hamiltonian._ions) is None:
        raise ValueError("reduce_basis needs a Hamiltonian made by from_atoms.")
    if hamiltonian._space.reduced_basis:
        raise ValueError("This Hamiltonian is reduced already. Give the one in plane waves.")
    if any(isinstance(x, HybridExchange) for x in hamiltonian.terms):
        raise ValueError(
            "A reduced basis cannot serve a hybrid functional, whose exchange needs every orbital "
            "on the grid. Use an LDA or a GGA, or stay in plane waves."
        )
    if any(isinstance(x, Nuclei) for x in hamiltonian.terms):
        raise ValueError(IN_REDUCED_BASIS)
    if hamiltonian._space.crystal("reduce_basis").density_grid.molecule:
        raise ValueError("A molecule in a box has no k-points to share a basis. Use plane waves.")
    positions = inputs.as_real("positions", ions.given)
    if positions.requires_grad:
        raise ValueError(
            "A reduced basis does not follow the atoms, so it has no gradient in their positions. "
            "Detach them, or stay in plane waves."
        )
    return replace(ions, given=positions.clone())


def _with_ions(term: Term, ions: Ions) -> Term:
    own = is_dataclass(term) and any(field.name == "ions" for field in fields(term))
    return replace(term, ions=ions) if own else term  # type: ignore[type-var]


def _group(ions: Ions, sphere: PlaneWaves) -> list[Operation]:
    """The motions that keep the atoms and the grid, with the identity first."""
    found = common_operations(ions.structure, inputs.as_real("positions", ions.given))
    unit = motion(Operation(np.eye(3), np.zeros(3), np.zeros(1)))
    return sorted(filter(sphere.keeps, found), key=lambda x: motion(x) != unit)


def _checked_reach(value: float) -> float:
    reach = inputs.as_real("reach", value).detach()
    if reach.numel() > 1 or not 0 <= reach.item() <= _LARGEST_REACH:
        raise ValueError(
            f"reach is {value!r}. Give one number from 0 to {_LARGEST_REACH:g}: the largest vector "
            "potential of any member, in atomic units, which is about E / omega for a pulse."
        )
    return reach.item()


def _checked_size(size: object, rank: int, sphere: PlaneWaves) -> int | None:
    if size is None:
        return None
    least = min(4 * rank, sphere.size)
    if not isinstance(size, numbers.Integral) or not least <= int(size) <= sphere.size:
        raise ValueError(
            f"size is {size!r}. Give a whole number from {least}, which is four for each band, to "
            f"the {sphere.size} plane waves. Or leave it out to have it chosen."
        )
    need = 8 * int(size) * math.prod(sphere.shape)
    memory.require(need, CPU, f"A basis of {size:,} functions", "Use a smaller size or cut-off.")
    return int(size)
