"""Which of a crystal's operations a given problem keeps, so that its k-points can be reduced.

An operation must keep the atoms, the mesh and the density's grid, every term and field of every
member, and the state that a run starts from.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpt.atoms.ions import Ions
from torchpt.atoms.symmetry import common_operations
from torchpt.basis.crystal_basis import Operation
from torchpt.basis.reduction import Reduction
from torchpt.basis.space import Space
from torchpt.core import inputs, probes
from torchpt.core.algebra import combine, norm, overlap
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.ehrenfest import ions_of
from torchpt.hamiltonian.term import BoundTerm

_PROBES = 4  # vectors on which rho is compared with its image


def for_equilibrium(
    ions: Ions, space: Space, terms: Sequence[BoundTerm], vector_potential: Tensor | None
) -> Reduction | None:
    """The reduction for a thermal state, where time reversal counts too.

    It pays even if no k-point is spared, because a symmetric density converges sooner.
    """
    vectors = [] if vector_potential is None else [vector_potential]
    with torch.no_grad():
        return _reduction(ions, space, terms, vectors, (1, -1), lambda operation: True)


def for_run(ions: Ions, system: BoundHamiltonian, state: Factors, slack: float) -> Reduction | None:
    """The reduction for a run from `state`, which must be symmetric to a relative `slack`."""
    vectors = [kick.boost for kick in system.kicks if kick.boost is not None]
    pulses = system.vector_potential.pulses if system.vector_potential else ()
    vectors += [pulse.direction for pulse in pulses]

    if system.classical:
        ions = replace(ions, given=ions_of(system, "symmetry")[1])

    def keeps_state(operation: Operation) -> bool:
        kept = all(x.keeps(operation, system.space, state) for x in system.classical.values())
        return kept and bool((asymmetry(system.space, operation, state) <= slack).all())

    if system.space.cells == 1:
        return None
    with torch.no_grad():
        found = _reduction(ions, system.space, system.terms, vectors, (1,), keeps_state)
    return found if found and len(found.basis.kpoints) < system.space.cells else None


def _reduction(
    ions: Ions,
    space: Space,
    terms: Sequence[BoundTerm],
    vectors: Iterable[Tensor],
    signs: Sequence[int],
    keeps_state: Callable[[Operation], bool],
) -> Reduction | None:
    basis, counts = space.crystal("Symmetry"), space.kpoints or (1, 1, 1)
    if any(term.profiles is None for term in terms):
        return None
    profiles = [profile for term in terms for profile in term.profiles or ()]
    directions = np.concatenate([np.zeros((0, 3)), *(x.detach().cpu().numpy() for x in vectors)])
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)

    def keeps_setting(operation: Operation) -> bool:
        turned = operation.sign * directions @ operation.cartesian(basis).T
        if (np.abs(turned - directions) > 1e-9 * lengths).any():
            return False
        return basis.keeps(operation) and operation.on_mesh(basis, counts) is not None

    def keeps_profiles(operation: Operation) -> bool:
        images = torch.as_tensor(operation.on_grid(basis), device=profiles[0].device)
        slack = max(1e-7, 100 * torch.finfo(profiles[0].dtype).eps)
        return all((norm(x[..., images] - x) <= slack * norm(x)).all() for x in profiles)

    spatial = common_operations(ions.structure, inputs.as_real("positions", ions.given))
    candidates = [replace(x, sign=sign) for sign in signs for x in spatial]
    possible = list(filter(keeps_setting, candidates))
    group, generators = _generated(possible, lambda x: keeps_profiles(x) and keeps_state(x))
    if not generators:
        return None
    found = Reduction(basis, counts, group, generators)
    spatial_part = any(x.sign == 1 for x in group[1:])
    return found if spatial_part or len(found.basis.kpoints) < space.cells else None


def _generated(
    candidates: Sequence[Operation], accept: Callable[[Operation], bool]
) -> tuple[list[Operation], list[Operation]]:
    """The subgroup of `candidates` that is accepted, and its generators.

    A product of accepted operations needs no test, and nor does that of one with a refused one.
    An operation is known by its rotation and by where it takes the first atom.
    """

    def key(rotation: np.ndarray, site: int, sign: int) -> tuple[bytes, int, int]:
        return rotation.astype(np.int64).tobytes(), int(site), sign

    known = {key(x.rotation, x.sites[0], x.sign): x for x in candidates}

    def product(a: Operation, b: Operation) -> Operation | None:
        return known.get(key(a.rotation @ b.rotation, a.sites[b.sites[0]], a.sign * b.sign))

    group, generators, refused = [known[key(np.eye(3), 0, 1)]], [], set()
    for candidate in candidates:
        if candidate in refused or candidate in group:
            continue
        if not accept(candidate):
            refused |= {product(x, candidate) for x in group}
            continue
        generators.append(candidate)
        members = set(group)
        for member in group:  # which grows until it is closed
            for new in (product(generator, member) for generator in generators):
                if new is None:  # rounding has left the candidates short of a group
                    return group[:1], []
                if new not in members:
                    members.add(new)
                    group.append(new)
    return group, generators


def asymmetry(space: Space, operation: Operation, state: Factors) -> Tensor:
    """An estimate `(B,)` of ||U rho U^H - rho|| / ||rho||, from random vectors."""
    basis, (_, blocks, _, size) = space.crystal("Symmetry"), state.phi.shape
    targets, images = np.arange(space.cells), operation.on_mesh(basis, space.kpoints or (1, 1, 1))
    assert images is not None
    sources = images.argsort()
    order = torch.as_tensor(sources, device=state.phi.device)
    move = basis.mapping([operation] * space.cells, sources, targets)

    def moved(rows: Tensor) -> Tensor:
        return move(rows.unflatten(1, (space.spins, -1))[:, :, order]).flatten(1, 2)

    def rho(rows: Tensor) -> Tensor:
        return combine(state.phi, state.sigma @ overlap(state.phi, rows))

    vectors = probes.phases((1, blocks, _PROBES, size), state.phi)
    if (mask := basis.mask(vectors.device)) is not None:
        vectors = vectors * mask[:, None]
    applied = rho(vectors)
    return space.norm(rho(moved(vectors)) - moved(applied)) / space.norm(applied)
