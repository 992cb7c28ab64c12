"""Moving nuclei as part of the state: batches, chained runs, checkpoints, symmetry and refusals."""

import math

import numpy as np
import pytest
import torch
from ase import units

import torchpt as tp
from tests.crystals import crystal, ground, random_state, silicon
from tests.hamiltonian.tools import atom, close
from tests.methods.test_moving_nuclei import MASSES, VELOCITIES, tiny
from tests.systems import double

pytestmark = pytest.mark.filterwarnings("ignore:.* far too low")

STEP = tp.PTIM(0.25)


def assert_same(state, expected, tolerance):
    close(state.density_matrix(), expected.density_matrix(), tolerance)
    close(state.positions, expected.positions, tolerance)
    close(state.velocities, expected.velocities, tolerance)


def test_kept_states_are_indexed_converted_and_chained_with_their_nuclei():
    hamiltonian = crystal(silicon(), 1.0, kpoints=(2, 1, 1))
    state, kick = random_state(hamiltonian), tp.Kick((0, 0.1, 0), 0.25)
    moving = hamiltonian + kick + tp.Nuclei(double([[30], [60]]), VELOCITIES)
    seen = {"at": "positions", "own": lambda state: state.positions}
    whole = tp.propagate(
        moving, state, [0, 0.25, 0.5], method=STEP, keep_states=True, observables=seen
    )
    assert state.positions is None
    assert whole.parameters["masses"].tolist() == [30, 60]
    assert torch.equal(whole.states.positions, whole.observables["at"])
    assert torch.equal(whole.states.positions, whole.observables["own"])
    assert torch.equal(whole.states[..., 1].positions, whole.states.positions)
    assert_same(
        tp.propagate(moving, whole.states[:, 1], [0.25, 0.5], method=STEP).final, whole.final, 1e-9
    )
    alone, single = hamiltonian + kick + tp.Nuclei(60), whole.states[1, 1].to(torch.complex64)
    final = tp.propagate(alone, single, [0.25, 0.5], method=STEP).final
    assert final.positions.dtype == torch.float64
    assert_same(final, whole.final[1], 1e-5)


def test_members_with_their_own_steps_match_their_single_runs():
    def final(scale):
        scale = double(scale)[..., None, None]
        sites = double([[0, 0, 0], [2.5, 2.6, 2.7]]) + 0.02 * scale * double([[0], [1]])
        hamiltonian = crystal(silicon(), 1.0, kshift=0.2, positions=sites)
        moving = hamiltonian + tp.Nuclei(MASSES, scale * double(VELOCITIES))
        return tp.propagate(moving, tiny()[1], [0, 0.3], method=tp.Auto(1e-5)).final

    assert_same(final([1, 20])[1], final(20), 1e-9)


def test_a_member_that_blows_up_leaves_the_others_alone():
    fixed, options = crystal(silicon(), 1.0, kshift=0.2), {"method": tp.RK4(0.25)}
    both, alone = (fixed + tp.Nuclei(masses) for masses in ([[1e-300], [30]], 30))
    result = tp.propagate(both, tiny()[1], [0, 0.5], on_failure="continue", **options)
    assert result.ok.tolist() == [False, True]
    assert result.final.positions[0].isnan().all()
    assert_same(result.final[1], tp.propagate(alone, tiny()[1], [0, 0.5], **options).final, 1e-12)


class Stop(tp.Callback):
    def on_step(self, run):
        if run.time > 0.2:
            raise KeyboardInterrupt


@pytest.mark.parametrize("method", [STEP, tp.Auto(1e-4, max_step=0.125)])
def test_a_checkpoint_goes_on_with_the_nuclei(tmp_path, method):
    def run(hamiltonian, *callbacks):
        options = {"method": method, "observables": ["work"], "callbacks": callbacks}
        return tp.propagate(hamiltonian, tiny()[1], [0, 0.25, 0.5], **options)

    moving, keep = tiny()[0], tp.Checkpoint(tmp_path / "run.pt", every=0)
    with pytest.raises(KeyboardInterrupt):
        run(moving, keep, Stop())
    resumed, whole = run(moving, keep), run(moving)
    assert_same(resumed.final, whole.final, 1e-14)
    close(resumed.observables["work"], whole.observables["work"], 1e-14)
    fixed = crystal(silicon((0.27, 0.25, 0.23)), 1.0, kshift=0.2) + moving.terms[-2]
    for other, part in (tp.Nuclei(31, VELOCITIES), "Hamiltonian"), (tp.Nuclei(MASSES), "initial"):
        with pytest.raises(ValueError, match=f"its {part}"):
            run(fixed + other, keep)


class Blocks(tp.Callback):
    def on_start(self, run):
        self.count = run.setup.stepper.system.space.stored


def test_symmetry_is_what_the_masses_and_velocities_keep():
    plain, reduced = (crystal(silicon(), 1.0, kpoints=2, symmetry=x) for x in (False, True))
    state, counts = ground(reduced, tolerance=1e-10), []
    for velocities in [[0.1] * 3, [-0.1] * 3], [[0, 0, 0], [0.1, 0.2, 0.3]]:
        for masses in 30, MASSES:
            nuclei, blocks = tp.Nuclei(masses, velocities), Blocks()
            first = tp.propagate(reduced + nuclei, state, [0, 0.2], method=tp.RK4(0.2)).final
            found, expected = (
                tp.propagate(
                    H + nuclei, first, [0.2, 0.4], method=tp.RK4(0.2), callbacks=[blocks]
                ).final
                for H in (plain, reduced)
            )
            assert_same(found, expected, 1e-8)
            counts.append(blocks.count)
    assert counts == [4, 4, 8, 8]


def test_masses_and_velocities_come_from_the_atoms():
    structure = silicon()
    structure.set_masses([28, 30])
    structure.set_velocities([[0.01 / units.fs, 0, 0], [0, 0, 0]])  # angstrom per fs
    moving = crystal(structure, 1.0, kshift=0.2) + tp.Nuclei()
    result = tp.propagate(moving, tiny()[1], [0], observables=["energy_nuclear_kinetic"])
    close(result.final.velocities[0, 0], 1000 / 2.18769126e6, 1e-10)
    close(
        result.observables["energy_nuclear_kinetic"],
        structure.get_kinetic_energy() / units.Ha,
        1e-9,
    )


def test_bands_and_cubes_take_the_states_positions(tmp_path):
    hamiltonian, state = tiny()
    final = tp.propagate(hamiltonian, state, [0, 0.5], method=STEP).final
    there = crystal(silicon(), 1.0, kshift=0.2, fft=hamiltonian.fft, positions=final.positions)
    plain = tp.State(final.phi, final.sigma)
    found, expected = (
        tp.band_energies(*x, [[0, 0, 0]], 2) for x in [(hamiltonian, final), (there, plain)]
    )
    close(found, expected, 1e-9)
    tp.write_cube(tmp_path / "n.cube", hamiltonian, final)
    close(np.loadtxt(tmp_path / "n.cube", skiprows=6, max_rows=2)[:, 2:], final.positions, 1e-6)
    with pytest.raises(ValueError, match=r"positions=state\.positions"):
        tp.propagate(crystal(silicon(), 1.0, kshift=0.2), final, [0.5, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"masses": [1e4] * 3}, r"masses\[:, None\]"),
        ({"masses": [1e4, 0]}, "positive"),
        ({"masses": math.nan}, "positive"),
        ({"velocities": [0, 0, 1]}, "one row per atom"),
        ({"velocities": [[0, 0, 500], [0, 0, 0]]}, "m/s"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        crystal(silicon(), 1.0) + tp.Nuclei(**arguments)


def test_what_cannot_go_with_moving_nuclei_is_named():
    hamiltonian, state = tiny()
    fixed = crystal(silicon(), 1.0, kshift=0.2)
    for method in tp.Splitting, tp.Exponential, tp.Adams:
        with pytest.raises(ValueError, match=f"{method.__name__} cannot move"):
            tp.propagate(hamiltonian, state, [0, 1], method=method(0.1))
    with pytest.raises(ValueError, match="from_atoms"):
        atom() + tp.Nuclei()
    with pytest.raises(ValueError, match="more than one"):
        hamiltonian + tp.Nuclei()
    with pytest.raises(ValueError, match="Add Nuclei"):
        tp.propagate(fixed, state, [0], observables=["work"])
    with pytest.warns(tp.InputWarning, match="daltons"):
        fixed + tp.Nuclei(28.09)
    with pytest.raises(tp.GradientError, match="moving nuclei"):
        tp.propagate(fixed + tp.Nuclei(double(40).requires_grad_()), state, [0, 1])
