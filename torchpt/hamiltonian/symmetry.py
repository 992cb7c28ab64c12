"""Which of a crystal's operations a given problem keeps, so that its k-points can be reduced.

An operation must keep the atoms, the mesh and the density's grid, every term and field of every
member, and the state that a run starts from.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress, zip_longest

import numpy as np
import torch
from torch import Tensor

from torchpt.atoms.ions import Ions
from torchpt.atoms.symmetry import common_operations
from torchpt.basis.crystal_basis import Operation
from torchpt.basis.reduction import Reduction
from torchpt.basis.space import Space
from torchpt.core import inputs, probes
from torchpt.core.algebra import Map, combine, norm, overlap
from torchpt.core.batch import tensors
from torchpt.core.state import Factors, State
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.ehrenfest import ions_of, reconciled
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.term import BoundTerm

_PROBES = 4  # vectors on which rho is compared with its image


def equilibrium_space(hamiltonian: Hamiltonian, system: BoundHamiltonian, time: Tensor) -> Space:
    """The k-points for a thermal state at `time`, where time reversal counts too.

    A reduction pays even if no k-point is spared, because a symmetric density converges sooner.
    `system` may be on a sample of the k-points.
    """
    ions, space = _symmetric_ions(hamiltonian), hamiltonian._space
    if ions is None:
        return space.spread
    with torch.no_grad():
        potential = system.since(-math.inf).vector_potential
        vectors = [] if potential is None else [potential(time)]
        found = _reduction(ions, space, system.terms, vectors, (1, -1), lambda operation: True)
    return space.spread if found is None else space.reduced(found)


def run_space(
    hamiltonian: Hamiltonian,
    system: BoundHamiltonian,
    state: Factors,
    keeps_rho: Callable[[Operation], bool],
) -> Space:
    """The k-points for a run from `state`, of which only the classical variables are read.

    `keeps_rho` is asked about generators that keep all else. `system` may be on a sample.
    """
    ions, space = _symmetric_ions(hamiltonian), hamiltonian._space.joined
    if ions is None or space.cells == 1:
        return space.spread
    vectors = [kick.boost for kick in system.kicks if kick.boost is not None]
    pulses = system.vector_potential.pulses if system.vector_potential else ()
    vectors += [pulse.direction for pulse in pulses]

    if system.classical:
        ions = replace(ions, given=ions_of(system, "symmetry")[1])

    def keeps_state(operation: Operation) -> bool:
        kept = all(x.keeps(operation, space, state) for x in system.classical.values())
        return kept and keeps_rho(operation)

    with torch.no_grad():
        found = _reduction(ions, space, system.terms, vectors, (1,), keeps_state)
    return space.reduced(found) if found and len(found.kept) < space.cells else space.spread


def known_space(
    hamiltonian: Hamiltonian, state: State, batch: tuple[int, ...], times: Sequence[float]
) -> Space:
    """The irreducible k-points for H and a `state` that knows its symmetry, or else the whole mesh.

    Nothing is laid out on the whole mesh to find them. That is left to the caller if a gradient
    may be taken, or if H has a symmetry for which the state must be tested.
    """
    space, like = hamiltonian._space, state._outline
    found = space.folded(state) if hamiltonian._reducible else None
    if found is None or (own := found[1].reduction) is None:
        return space.spread
    folded, unknown = found[0], []
    system = hamiltonian._sample()._bind(batch, like.dtype, like.device, times)
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors(system)):
        return space.spread
    first = replace(folded, phi=folded.phi[..., :1, :, :], sigma=folded.sigma[..., :1, :, :])
    system, start = reconciled(system, Factors.of(state, batch, space.blocks, first))
    for name, variable in system.classical.items():
        given = start.classical.get(name, variable.initial)
        start = start.replace(**{name: given.expand(len(start.phi), -1)})

    def is_known(operation: Operation) -> bool:
        if not own.has(operation):
            unknown.append(operation)
        return not unknown

    part = run_space(hamiltonian, system, start, is_known)
    return space.spread if unknown else part


def _symmetric_ions(hamiltonian: Hamiltonian) -> Ions | None:
    """Its ions, if their symmetry is to be used. A sample of the k-points has none."""
    usable = hamiltonian._reducible and hamiltonian._space.stands_for is None
    return hamiltonian._ions if usable else None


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
    return found if spatial_part or len(found.kept) < space.cells else None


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
    whole, share = space.joined.crystal("Symmetry"), space.share
    images = operation.on_mesh(whole, space.kpoints or (1, 1, 1))
    assert images is not None
    sources = images.argsort()
    if share is None:
        move = whole.mapping([operation] * space.cells, sources, np.arange(space.cells))
        order = (sources + space.cells * np.arange(space.spins)[:, None]).ravel()
        blocks = torch.as_tensor(order, device=state.phi.device)
        return _defect(space, move, lambda rows: rows[:, blocks], state)
    used, index = np.unique(np.r_[sources[share.points], share.points], return_inverse=True)
    move = whole.at(whole.kpoints[used]).mapping(
        [operation] * len(share.points), *np.split(index, 2)
    )
    return _defect(space, move, partial(share.fetch, wanted=[*sources[share.table]]), state)


def asymmetry_in_place(space: Space, state: Factors) -> Tensor:
    """The largest such estimate for a state on irreducible k-points.

    Unfolding makes it symmetric, but for the operations that leave one of them where it is. So each
    is tested with generators of its little group.
    """
    assert space.reduction is not None
    group, k = space.reduction.group, space.joined.crystal("Symmetry").kpoints
    stays = np.stack(
        [np.abs((x.on_momenta(k) - k + 0.5) % 1 - 0.5).max(1) < 1e-9 for x in group], 1
    )
    kinds, kind = np.unique(stays, axis=0, return_inverse=True)
    little = [_generated(list(compress(group, row)), lambda operation: True)[1] for row in kinds]
    worst = state.sigma.real.new_zeros(1)
    kind = kind.ravel()[space.share.points] if space.share else kind.ravel()
    for each in zip_longest(*little, fillvalue=group[0]):
        places = np.arange(len(kind))
        move = space.crystal("Symmetry").mapping([each[n] for n in kind], places, places)
        worst = worst.maximum(_defect(space, move, lambda rows: rows, state))
    return worst


def _defect(space: Space, move: Map, from_sources: Map, state: Factors) -> Tensor:
    """`asymmetry`. Rows come `from_sources` to each stored k-point, and `move` maps them to it."""
    basis, (_, blocks, _, size) = space.crystal("Symmetry"), state.phi.shape

    def moved(rows: Tensor) -> Tensor:
        return move(from_sources(rows).unflatten(1, (space.spins, -1))).flatten(1, 2)

    def rho(rows: Tensor) -> Tensor:
        return combine(state.phi, state.sigma @ overlap(state.phi, rows))

    vectors = probes.phases((1, blocks, _PROBES, size), state.phi)
    if (mask := basis.mask(vectors.device)) is not None:
        vectors = vectors * mask[:, None]
    applied = rho(vectors)
    return space.norm(rho(moved(vectors)) - moved(applied)) / space.norm(applied)
