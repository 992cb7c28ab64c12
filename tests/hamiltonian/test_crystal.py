"""`Hamiltonian.from_atoms`: its inputs, and its dynamics together with every other feature."""

import math

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from scipy.integrate import simpson, solve_ivp

import torchpt as tp
from tests.crystals import PULSE, aluminium, crystal, ground, record, silicon, warm_aluminium
from tests.hamiltonian.tools import close, span
from tests.systems import double, error, every_method

FIELD = tp.Field(PULSE, (1, 2, 3), "velocity")


def partly_occupied():
    structure = silicon()
    structure.info["occupancy"] = {"0": {"Si": 0.5, "Ge": 0.5}}
    return structure


@pytest.mark.parametrize(
    ("structure", "options", "message"),
    [
        (silicon((1.0, 0, 0.01)), {}, "Atoms 0 .* and 1 .* overlap"),
        (Atoms("H2", [(0, 0, 0), (0, 0, 0.74)]), {}, r"no cell.*center\(vacuum"),
        (partly_occupied(), {}, "partial occupancies"),
        (Atoms("X", cell=(4, 4, 4)), {}, "unknown element"),
        (Atoms("Og", cell=(4, 4, 4)), {}, "no pseudopotential .* for Og"),
        ("Si.cif", {}, "ase.io.read"),
        ([silicon(), aluminium()], {}, "same elements"),
        (silicon(), {"xc": "pbee"}, "Unknown functional"),
        (silicon(), {"xc": "scan"}, "meta-GGA"),
        (silicon(), {"fft": 12}, r"too small.*at least \(19, 19, 19\)"),
        (silicon(), {"kpoints": (2, 2)}, "three positive whole numbers"),
        (silicon(), {"cutoff": [8, 10]}, "one number"),
        (silicon(), {"positions": np.zeros((3, 3))}, "one row per atom"),
        (silicon(), {"pseudopotentials": {"Si": "gth-pade-q5"}}, "gth-pade-q4"),
        (silicon(), {"pseudopotentials": {"Si": "absent.upf"}}, "cannot be read"),
        (silicon(), {"exchange_fraction": 0.3}, "'pbe0' or 'hse06'"),
        (silicon(), {"xc": "pbe0", "exchange_fraction": 25}, r"outside \[0, 1\]"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(structure, options, message):
    with pytest.raises(ValueError, match=message):
        tp.Hamiltonian.from_atoms(structure, **{"cutoff": 8} | options)


@pytest.mark.parametrize(("cutoff", "message"), [(250, "If you meant eV"), (1, "far too low")])
def test_an_unlikely_cutoff_gets_a_warning(cutoff, message):
    with pytest.warns(tp.InputWarning, match=message):
        tp.Hamiltonian.from_atoms(aluminium(), cutoff)


def test_what_cannot_work_in_a_crystal_is_refused_by_name():
    hamiltonian, state = warm_aluminium()
    for term, message in [
        (tp.Field(PULSE), "gauge='velocity'"),
        (tp.Matrix(np.eye(hamiltonian.size)), "Matrix is a matrix"),
        (tp.MeanField(torch.real), "MeanField is a matrix"),
        (tp.Absorber(1, 1), "Absorber needs a grid"),
        (tp.Exchange(tp.kernels.Coulomb()), "xc='pbe0'"),
    ]:
        with pytest.raises(ValueError, match=message):
            hamiltonian + term
    with pytest.raises(ValueError, match="gauge='velocity'"):
        crystal(aluminium()) + tp.Field(PULSE)
    with pytest.raises(ValueError, match="no dipole"):
        record(hamiltonian, state, [0], "dipole")
    with pytest.raises(ValueError, match="H \\+ Kick"):
        tp.kick(hamiltonian, state, (0, 0, 0.1))


def test_the_default_grid_holds_the_fractional_translations():
    diamond = tp.Hamiltonian.from_atoms(bulk("Si", a=5.43), 14)
    assert (diamond.fft, diamond.electrons) == ((32, 32, 32), 8)  # 25 would hold the sphere
    close(diamond.volume, 5.43**3 / 4 / 0.529177210903**3, 1e-9)
    assert crystal(bulk("Mg"), 5).fft == (15, 15, 20)


def test_aluminium_after_a_step_in_a_has_the_current_of_a_plain_numpy_code():
    # From SciPy's DOP853 on the Schroedinger equation with dense projectors, at 1e-8.
    hamiltonian = crystal(aluminium(), 8, kpoints=3, fft=15)
    state = ground(hamiltonian, 100.0, rank=6)
    kicked = hamiltonian + tp.Kick((0, 0, 0.01))
    current = record(kicked, state, [0, 0.5, 1], "current", method=tp.PTGauss(0.25))
    close(current, [[0, 0, j] for j in (0.028798218, 0.02814779, 0.027382493)], 1e-6)


def test_every_method_solves_the_dense_equation_or_refuses_it():
    hamiltonian, state = warm_aluminium()
    driven, start = hamiltonian + FIELD + tp.Kick((0.05, 0, 0)), state.density_matrix()
    system = driven._bind((), start.dtype, start.device).since(0)

    def slope(t, flat):
        phi = torch.tensor(flat).reshape(state.phi.mT[None].shape)
        density = system.density(type("State", (), {"phi": phi, "sigma": state.sigma[None]}))
        return (-1j * phi @ system.operator(double([t]), density).dense(phi).mT).numpy().ravel()

    run = solve_ivp(slope, [0, 0.3], state.phi.mT.numpy().ravel(), "DOP853", rtol=1e-9, atol=1e-11)
    phi = torch.tensor(run.y[:, -1]).reshape(state.phi.mT.shape).mT
    assert error(start, phi @ state.sigma @ phi.mH) > 1e-3
    for method in every_method(0.05):
        if isinstance(method, tp.Splitting):
            with pytest.raises(ValueError, match="Splitting cannot serve"):
                tp.propagate(driven, state, [0, 0.3], method=method)
            continue
        final = tp.propagate(driven, state, [0, 0.3], method=method).final
        assert error(final.density_matrix(), phi @ state.sigma @ phi.mH) < 2e-5, method


def test_a_mesh_moves_as_its_supercell_and_gains_the_work_of_the_field():
    cell, state = warm_aluminium(fft=9)
    times, names = span(0, 3, 13), ("energy", "current", "excited_charge", "acceleration")
    energy, current, excited, acceleration = record(cell + FIELD, state, times, *names)
    supercell = crystal(aluminium().repeat((3, 1, 1)), fft=(27, 9, 9))
    tripled = record(supercell + FIELD, ground(supercell, 60.0), times[:7], *names[:2])
    close(tripled[0] / 3, energy[:7], 1e-7)
    close(tripled[1] / 3, current[:7], 1e-6)
    power = -PULSE(times) * (current @ double([1, 2, 3])) / math.sqrt(14)
    assert energy[-1] - energy[0] > 0.01
    close(energy[-1] - energy[0], simpson(power, x=times), 2e-5)
    close(current[-1] - current[0], simpson(acceleration, x=times, axis=0), 3e-4)
    assert excited[0] < 1e-9 < 1e-4 < excited[-1]


def test_a_batch_of_geometries_and_pulses_equals_its_members_alone():
    def run(structure, amplitude):
        hamiltonian = crystal(structure, 2, kpoints=(2, 1, 1), fft=12, xc="pbe")
        field = tp.Field(tp.pulses.Sin2(amplitude, 1.0, 1.0), (0, 1, 1), "velocity")
        return record(
            hamiltonian + field, ground(hamiltonian), [0, 1], "current", "energy", "forces"
        )

    structures = [silicon(), silicon((0.26, 0.25, 0.24))]
    together = run(structures, [[0.1], [0.3]])
    for i, j in (0, 1), (1, 0):
        for both, one in zip(together, run(structures[j], (0.1, 0.3)[i]), strict=True):
            close(both[i, j], one, 1e-7)


def test_equal_spins_and_single_precision_move_alike():
    hamiltonian, state = warm_aluminium()
    expected = record(hamiltonian + FIELD, state, [0, 1], "current", "energy")
    spins = crystal(aluminium(), kpoints=(3, 1, 1), spin="polarized")
    doubled = ground(spins, 60.0, magnetization=0)
    for dtype, tolerance in (torch.complex128, 1e-7), (torch.complex64, 1e-4):
        found = record(spins + FIELD, doubled, [0, 1], "current", "energy", dtype=dtype)
        for ours, theirs in zip(found, expected, strict=True):
            close(ours.double(), theirs, tolerance)


def test_a_checkpoint_goes_on_to_the_same_numbers(tmp_path):
    class Stop(tp.Callback):
        def on_save(self, run, frame):
            if frame.index == 2:
                raise InterruptedError

    hamiltonian, state = warm_aluminium(kpoints=2)
    run = hamiltonian + tp.Field(PULSE, (0, 0, 1), "velocity"), state, span(0, 2, 5), "current"
    with pytest.raises(InterruptedError):
        record(*run, callbacks=[tp.Checkpoint(tmp_path / "run.pt", every=1e-9), Stop()])
    assert (tmp_path / "run.pt").exists()
    close(record(*run, callbacks=[tp.Checkpoint(tmp_path / "run.pt")]), record(*run), 1e-12)


def test_gradients_in_the_pulse_the_temperature_and_the_positions():
    def outcome(x):
        hamiltonian = crystal(
            aluminium().repeat((2, 1, 1)), 1.5, xc="pbe", kshift=0.2, positions=sites(x[..., 2])
        )
        state = ground(hamiltonian, 30 * x[..., 1], rank=9, tolerance=1e-11)
        field = tp.Field(tp.pulses.Sin2(x[..., 0], 1.0, 1.0), (1, 2, 3), "velocity")
        energy, excited = record(hamiltonian + field, state, [0, 1], "energy", "excited_charge")
        return torch.stack([energy[..., 1] - energy[..., 0], excited[..., 1]], -1)

    def sites(x):
        return double([[0, 0, 0], [0, 3.8, 3.8]]) + x[..., None, None] * double(
            [[1, 2, 0], [0, 0, 0]]
        )

    x = double([0.3, 1.0, 0.1]).requires_grad_()
    values = outcome(x)
    found = torch.stack([torch.autograd.grad(v, x, retain_graph=True)[0] for v in values], 1)
    ahead, behind = outcome(x.detach() + 1e-4 * double([[[1]], [[-1]]]) * torch.eye(3))
    np.testing.assert_allclose(found, (ahead - behind) / 2e-4, 1e-4)


def test_libxc_refuses_a_gradient():
    hamiltonian = crystal(aluminium(), xc="pbesol")
    beta = double(60.0).requires_grad_()
    with pytest.raises(tp.GradientError, match="libxc"):
        ground(hamiltonian, beta).mu.backward()


def test_an_adiabatic_vector_potential_excites_no_carriers():
    hamiltonian = crystal(silicon(), 2, kshift=0.4)
    ramp = tp.Field(lambda t: 0.1 * torch.sin(math.pi * t / 160) ** 2, gauge="velocity", given="A")
    state = ground(hamiltonian)
    options = {"method": tp.PTGauss(4.0), "observables": ["excited_charge"]}
    result = tp.propagate(hamiltonian + ramp, state, [0, 80], **options)
    left = 8 - 2 * (state.phi.mH @ result.final.phi).abs().square().sum()
    assert left > 0.1
    assert 0 < result.observables["excited_charge"][-1] < left / 100


def test_a_molecule_in_a_box_moves_alike_in_both_gauges():
    molecule = Atoms("H2", [(0, 0, 0), (0, 0, 0.75)])
    molecule.center(vacuum=3.0)
    hamiltonian = crystal(molecule, 4)
    state, pulse = ground(hamiltonian), tp.pulses.Sin2(0.02, 1.0, 3.0)
    length, velocity = (
        record(hamiltonian + tp.Field(pulse, (0, 0, 1), gauge), state, [0, 2], "dipole", "forces")
        for gauge in ("length", "velocity")
    )
    assert (length[0][1] - length[0][0])[2] < -0.02
    close(length[0], velocity[0], 1e-3)  # they agree only in a complete basis
    close(length[1], velocity[1], 5e-4)
