"""Every term in every basis: its operator, velocity and forces are derivatives of its energy."""

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.atoms.files import psp8
from tests.crystals import PULSE, atoms, crystal, random_state
from tests.hamiltonian.tools import close
from tests.systems import double, hermitian
from torchpt.basis.density import Density
from torchpt.core.state import Factors
from torchpt.hamiltonian.term import Context, Coupling

RNG = np.random.default_rng(0)
SOFT, STEP = tp.kernels.SoftCoulomb(), 1e-5
LOCAL = [tp.Drive(lambda x, y, z: x * z, PULSE), tp.LocalField(torch.sin)]
MODEL = [tp.Kinetic(2), tp.Potential(lambda x, y, z: y), tp.Hartree(SOFT), tp.Exchange(SOFT)]
MODEL += [tp.LDA(), *LOCAL]
GRID = tp.Grid(0, 4, (3, 4, 2), periodic=(True, False, True))
SKEW = atoms("AlSi", [[5, 0, 0], [1, 5.5, 0], [1, -1, 6]], [(0.1, 0, 0.2), (0.5, 0.6, 0.7)])


def plane_waves(folder, **options):
    (folder / "Al.psp8").write_text(psp8(ixc=-1012 if options["xc"] == "lda" else 11))
    return crystal(SKEW, 2, pseudopotentials={"Al": folder / "Al.psp8"}, **options)


SYSTEMS = {
    "grid": lambda _: tp.Hamiltonian(GRID, [*MODEL, tp.Matrix(hermitian(RNG, 24))], "polarized"),
    "grid with k": lambda _: tp.Hamiltonian(GRID, MODEL, "restricted", kpoints=(3, 1, 2)),
    "matrices": lambda _: tp.Hamiltonian.from_matrices(
        hermitian(RNG, 5), [(hermitian(RNG, 5), PULSE)], torch.real
    ),
    "lda": lambda folder: plane_waves(folder, xc="lda") + LOCAL[0] + LOCAL[1],
    "pbe": lambda folder: plane_waves(folder, xc="pbe", spin="polarized", kpoints=(2, 1, 1)),
    "pbe0": lambda folder: plane_waves(folder, xc="pbe0", kpoints=(1, 3, 1), kshift=0.3),
    "hse06": lambda folder: plane_waves(folder, xc="hse06", spin="polarized"),
}


def slope(function):
    return (function(STEP) - function(-STEP)) / (2 * STEP)


@pytest.mark.parametrize("name", SYSTEMS)
def test_each_term_is_the_derivative_of_its_energy(name, tmp_path):
    hamiltonian = SYSTEMS[name](tmp_path)
    system = hamiltonian._bind((), torch.complex128, torch.device("cpu"))
    state, other = (
        Factors.of(random_state(hamiltonian, 2, s), (), hamiltonian.blocks) for s in (0, 1)
    )
    space, turn = system.space, double(RNG.normal(size=(1, 3)))
    shift = double([[0.1, -0.2, 0.3]]) if space.basis.periodic else None

    def at(move=0.0, shift=shift):
        return Context(
            double([1.0]), Density(space, state.phi + move * other.phi, state.sigma), shift
        )

    for term in system.terms:
        applied = term.operator(at())(other.phi)
        close(
            slope(lambda h, term=term: term.energy(at(h))),
            2 * at().density.expectation(applied),
            1e-7,
        )
        if shift is not None:
            velocity = term.velocity(at())
            assert (velocity is None) == (term.coupling is Coupling.INVARIANT)
            expected = slope(lambda h, term=term: term.energy(at(shift=shift + h * turn)))
            close(0.0 if velocity is None else (velocity * turn).sum(1), expected, 1e-7)
        if hamiltonian._ions is not None:
            sites, push = (
                hamiltonian._ions.structure.positions[None],
                double(RNG.normal(size=(2, 3))),
            )
            moved = {h: term.moved(sites + h * push) for h in (STEP, -STEP)}
            forces = term.forces(at())
            work = 0.0 if forces is None else (forces * push).sum((1, 2))
            close(work, -slope(lambda h, moved=moved: moved[h].energy(at())), 1e-7)
