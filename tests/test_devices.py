"""The public API on a GPU against the CPU. Where there is no GPU, two are simulated."""

import contextlib
import math
import warnings

import numpy as np
import pytest
import torch
import xarray

import torchpt as tp
from tests.crystals import aluminium, crystal, ground
from tests.propagation import test_blocks
from tests.simulated_gpu import simulated_gpus
from tests.systems import double, every_method, hermitian, random_state

GRID = tp.Grid((0, -2), (3, 2), (2, 4), periodic=(True, False))
MATRIX = hermitian(np.random.default_rng(1), GRID.size)
STATE = random_state(np.random.default_rng(2), GRID.size, 2)
RING = tp.Grid(0, 6, GRID.size)
NAMES = ["dipole", "current", "energy", "density", "occupations", "populations", "excited_charge"]
TIMES = [0, 0.02, 0.04]
pulses, kernels = tp.pulses, tp.kernels


def gpus():
    return contextlib.nullcontext() if torch.cuda.device_count() > 1 else simulated_gpus()


def agree(compute, *places, tolerance=1e-7):
    """Compare `compute(p, device)` and its gradient in the batch `p` with those on the CPU.

    Each of `places` is where the user keeps `p`, and where the work is done.
    """

    def outcome(home, device):
        p = torch.tensor([0.4, 0.7], dtype=torch.float64, device=home, requires_grad=True)
        values = compute(p, device)
        assert {x.device for x in values} == {torch.device(device)}
        loss = sum(x.abs().square().sum() for x in values)
        slopes = torch.autograd.grad(loss, p) if loss.requires_grad else ()
        return [x.detach().cpu() for x in (*values, *slopes)]

    expected = outcome("cpu", "cpu")
    for home, device in places or [("cuda:1", "cuda:0")]:
        with gpus():
            found = outcome(home, device)
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


def run(hamiltonian, device, state=STATE, times=TIMES[::2], **options):
    options = {"method": tp.Exponential(0.04), "observables": NAMES[:3]} | options
    result = tp.propagate(hamiltonian, state, times, device=device, **options)
    return [result.final.density_matrix(), *result.observables.values()]


def test_the_simulation_refuses_what_cuda_does_and_computes_what_the_cpu_does():
    host = torch.tensor([1 + 2j, 3j], requires_grad=True)
    with simulated_gpus():
        first, second = host.to("cuda"), host.to("cuda:1")
        for mixed in (
            lambda: first * host,
            lambda: first + second,
            lambda: host * first[0],
            lambda: torch.stack([first[0], host[0]]),
            lambda: host[torch.tensor([0], device="cuda")],
        ):
            with pytest.raises(RuntimeError, match="same device"):
                mixed()
        with pytest.raises(TypeError, match="numpy"):
            np.sin(first.detach())
        assert (first.conj() * host[1])[[1, 0]].tolist() == [9, 6 + 3j]
        (first.conj() @ first).real.backward()
    assert host.grad.tolist() == [2 + 4j, 6j]


@pytest.mark.parametrize("method", every_method(0.02, 1e-3), ids=repr)
@pytest.mark.filterwarnings("ignore::torchpt.AccuracyWarning")  # so short a run can be exact
def test_every_method_and_its_gradient(method):
    end = 0.1 if isinstance(method, tp.Adams) else 0.02  # beyond the steps that start it

    def compute(p, device):
        terms = [tp.Kinetic(), tp.Drive(torch.sin, pulses.Sin2(p, 2, 1)), tp.Kick(p)]
        terms += [tp.LocalField(torch.sin)]
        return run(
            tp.Hamiltonian(RING, terms),
            device,
            times=[0, end],
            method=method,
            observables=["dipole"],
        )

    agree(compute)


@pytest.mark.parametrize("name", test_blocks.NAMES)
def test_blocks_of_members_with_their_own_steps(name):
    def compute(p, device):
        hamiltonian, state, method = test_blocks.build(name, 3 * p, [0.0, 0.13])
        times, loose = [0, 0.1, 0.11, 0.12, 0.4], type(method)(tolerance=1e-5)
        return run(hamiltonian, device, state, times, method=loose, observables=["dipole"])

    agree(compute)


TERMS = {
    "kinetic": lambda p: [tp.Kinetic(p), tp.Potential(lambda x, y: p[:, None] * y**2)],
    "values": lambda p: [tp.Potential(p[:, None] * GRID.coordinates[1].to(p.device))],
    "drive": lambda p: [tp.Drive(lambda x, y: y, lambda t: torch.cos(p * t))],
    "length": lambda p: [
        tp.Field(pulses.Gaussian(1, 2, p) + pulses.Trapezoid(p, 2, 1, p[0]), (0, p[1]))
    ],
    "velocity": lambda p: [
        tp.Field(pulses.Tabulated([0, p[0], 1], [0, p[1], 0], p), [p[0], 1], "velocity"),
        tp.Field(pulses.Gaussian(p, 2, 1) + pulses.Continuous(1, p), gauge="velocity"),
    ],
    "kick": lambda p: [tp.Kick([0.1, p[0]]), tp.Kick((p, 0.2), p.new_tensor(0.04))],
    "matrix": lambda p: [tp.Matrix(MATRIX, pulses.Continuous(p, 2)), tp.Kick((0.1, 0))],
    "hartree": lambda p: [
        tp.Hartree(kernels.Coulomb(p), images="none"),
        tp.Hartree(kernels.Yukawa(p), images="nearest"),
    ],
    "exchange": lambda p: [tp.Exchange(kernels.SoftCoulomb(p), p[0])],
    "kernel": lambda p: [tp.Hartree(lambda r: torch.exp(-3 * p[:, None] * r**2))],
    "local_field": lambda p: [tp.LocalField(lambda n: p[:, None] * n)],
    "mean_field": lambda p: [tp.MeanField(lambda rho: p[:, None, None] * rho)],
    "moving": lambda p: [tp.Potential(lambda x, y, t: p[:, None] * torch.cos(y - 9 * t))],
    "function": lambda p: [
        tp.Matrix(lambda t: (p * t)[:, None, None] * torch.tensor(MATRIX, device=p.device)),
        tp.Matrix(lambda t: np.cos(9 * t) * MATRIX),
    ],
    "adjoint": lambda p: [
        tp.Matrix(np.triu(MATRIX), lambda t: torch.exp(9j * p * t), add_adjoint=True)
    ],
    "timed_fields": lambda p: [
        tp.LocalField(lambda t, n: p[:, None] * t * n),
        tp.MeanField(lambda t, rho: p[0] * t * rho.real),
    ],
    "absorber": lambda p: [tp.Absorber(1 + p, p[0])],
}


@pytest.mark.parametrize("name", TERMS)
def test_every_term_with_its_parameters_on_another_gpu(name):
    def compute(p, device):
        terms = [tp.Kinetic()] * (name != "kinetic") + TERMS[name](p)
        return run(tp.Hamiltonian(GRID, terms), device, method=tp.RK4(0.04))

    agree(compute)


def test_a_propagator_is_made_where_its_durations_are():
    def compute(p, device):
        terms = [tp.Kinetic(), tp.Drive(torch.sin, pulses.Continuous(p, 2)), tp.Kick(0.1, 0.01)]
        spins = tp.Matrix({"up": MATRIX, "down": -MATRIX})
        hamiltonian = tp.Hamiltonian(RING, [*terms, spins], "polarized")
        return [tp.propagator(hamiltonian, p.to(device) / 20, tolerance=1e-3).real]

    agree(compute)


MODELS = {
    "lattice": lambda p: tp.models.driven_lattice(1, 8, omega=p, epsilon=p[1]),
    "trap": lambda p: tp.models.yukawa_trap(1, 8, kappa=p, epsilon0=[50, 60]),
    "matrices": lambda p: tp.Hamiltonian.from_matrices(
        [[0, p[0]], [p[0], 1]],
        [([[0, 1], [1, 0]], lambda t: p * t)],
        position=p.new_tensor([[1, 0], [0, -1]]),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_from_its_thermal_state(name):
    def compute(p, device):
        hamiltonian = MODELS[name](p)
        state = tp.thermal_state(hamiltonian, 1, 20 * p, tolerance=1e-4, device=device)
        return [state.mu, *run(hamiltonian, None, tp.kick(hamiltonian, state, p))]

    agree(compute, ("cuda:0", "cuda:0"), *[("cuda:0", "cpu")] * (name == "trap"))


def test_spin_k_points_and_lda():
    def compute(p, device):
        grid = tp.Grid(0, 3, (2, 2, 2))
        terms = [tp.Kinetic(), tp.Potential(lambda x, y, z: x * y), tp.LDA(p)]
        hamiltonian = tp.Hamiltonian(grid, terms, "polarized", kpoints=(2, 1, 1))
        state = tp.thermal_state(hamiltonian, 2, 9, None, False, magnetization=1, device=device)
        return run(hamiltonian, None, state, observables=["spin_density", "acceleration"])

    agree(compute)


def test_a_grid_too_large_for_dense_matrices():
    @torch.no_grad()
    def compute(p, device):
        terms = [tp.Kinetic(), tp.Potential(lambda x: p[0] * x**2)]
        trap = tp.Hamiltonian(tp.Grid(-200, 200, 1025), terms)
        state = tp.thermal_state(trap, 1, math.inf, 1, tolerance=1e-3, device=device)
        return run(trap + tp.Exchange(kernels.SoftCoulomb()), None, state, method=tp.PTIM(0.04))[1:]

    agree(compute, ("cpu", "cuda:1"), tolerance=1e-6)


def test_a_crystal():
    atoms = pytest.importorskip("ase").Atoms("He", cell=[2.2, 2.3, 2.4], pbc=True)

    def compute(p, device):
        options = {"xc": "pbe", "kpoints": (2, 1, 1), "positions": p[0] * p.new_ones(1, 3)}
        with warnings.catch_warnings(action="ignore", category=tp.InputWarning):  # of the cutoff
            crystal = tp.Hamiltonian.from_atoms(atoms, 2.5, **options)
        with torch.no_grad():
            state = tp.thermal_state(crystal, 2, math.inf, 1, tolerance=1e-2, device=device)
        options = {"method": tp.RK4(0.04), "observables": ["current", "energy", "density"]}
        return run(crystal + tp.Kick((p[1], 0, 0)), None, state, **options)

    agree(compute)


def test_a_molecule():
    pyscf = pytest.importorskip("pyscf")
    mf = pyscf.M(atom="H 0 0 0; H 0 0 0.8", basis="6-31g", verbose=0).RKS(xc="pbe0")
    mf.grids.level = 0
    hamiltonian, state = tp.from_pyscf(mf.run())
    options = {"observables": ["dipole", "energy", "mo_populations", "lowdin_charges"]}
    agree(lambda p, to: run(hamiltonian + tp.Kick((0, 0, p.detach())), to, state, **options))


def test_an_envelope_that_turns_to_numpy_late_in_the_run():
    drive = tp.Drive(torch.sin, lambda t: np.sin(50 * np.asarray(t)) if 0.012 < t < 0.018 else 0.0)
    hamiltonian = tp.Hamiltonian(RING, [tp.Kinetic(), drive])
    agree(lambda p, device: run(hamiltonian, device, times=TIMES[:2], method=tp.RK4(0.01)))


def test_closures_and_observables_of_the_user_s_own():
    def compute(p, device):
        weight = torch.tensor(MATRIX.real, device=p.device)
        own = {"own": lambda t, state: p * t * state.phi[..., 0, 0].abs(), "matrix": MATRIX}
        terms = [
            tp.Kinetic(),
            tp.Drive(torch.sin, lambda t: p),
            tp.LocalField(lambda n: n @ weight),
        ]
        times = p.new_tensor(TIMES)
        return run(tp.Hamiltonian(RING, terms), device, times=times, observables=[*NAMES, own])

    agree(compute, ("cpu", "cuda:0"), ("cuda:1", "cpu"))


def test_single_precision_and_more_members_than_eigh_takes():
    @torch.no_grad()
    def compute(p, device):
        drive = [[0, 1], [1, 0]], pulses.Continuous(np.linspace(0, 1, 33_000), 1)
        hamiltonian = tp.Hamiltonian.from_matrices([[0, 0], [0, 1]], [drive])
        state = tp.State([[1], [0]], torch.ones(33_000, 1, 1)).to(device, torch.complex64)
        return run(hamiltonian, None, state, method=tp.PTIM(0.04), observables=["occupations"])

    agree(compute, tolerance=1e-4)


def test_measures_bounds_and_spectra():
    def compute(p, device):
        hamiltonian = tp.models.driven_lattice(1, 8, omega=p.detach())
        state, times = STATE.to(device), torch.linspace(0, 5, 21, dtype=torch.float64)
        other = tp.kick(hamiltonian, STATE.to(p.device), p)
        signal = torch.sin(p.to(device)[:, None, None] * times.to(device)[:, None])
        return [
            tp.measures.density_error(state, other, norm=2),
            tp.measures.phi_error(state, other),
            tp.bounds.derivatives(hamiltonian, state).density,
            hamiltonian.matrix(p, state.density_matrix()),
            tp.spectra.absorption(times, signal, p[0])[1],
            tp.spectra.pade(times, signal.detach(), 0.1, omega=[0.4, 1])[1],
            tp.spectra.dielectric(times, signal, p[0], 9.0, insulator=True, omega=[0.4, 1])[1],
            tp.spectra.harmonics(times.to(p.device), signal, omega=[0.4, 1])[1],
        ]

    agree(compute)


def test_a_run_is_logged_and_goes_on_from_its_checkpoint_on_another_device(tmp_path):
    hamiltonian = tp.models.driven_lattice(1, 8, omega=double([1, 2]))
    options = {"method": tp.Exponential(0.02), "observables": ["dipole"], "keep_states": True}
    direct = tp.propagate(hamiltonian, STATE, [*TIMES, 0.06], **options)
    with gpus():
        for saves, device in enumerate(["cuda:1", "cpu", "auto"], 2):
            log = tp.TensorBoard(tmp_path / "log", reference=direct)
            callbacks = [tp.Checkpoint(tmp_path / "run.pt"), log]
            times = direct.times[:saves]
            last = tp.propagate(
                hamiltonian, STATE, times, device=device, callbacks=callbacks, **options
            )
        assert last.final.phi.device.type == "cuda"
        np.testing.assert_allclose(last.to_xarray().dipole, direct.observables["dipole"])
        assert tp.measures.density_error(last.states, direct.states).max() < 1e-10


def test_a_failed_member_leaves_the_others_alone():
    @torch.no_grad()
    def compute(p, device):
        drive = tp.Drive(torch.sin, lambda t: torch.sqrt(p - 15 * t))
        options = {"method": tp.PTIM(0.02), "on_failure": "continue", "device": device}
        result = tp.propagate(tp.Hamiltonian(RING, [tp.Kinetic(), drive]), STATE, TIMES, **options)
        assert list(result.failures) == [(0,)]
        return [result.final[1].density_matrix()]

    agree(compute)


def test_a_run_file(command, tmp_path):
    (tmp_path / "run.toml").write_text(
        """system = {type = "grid", lower = -4, upper = 4, points = 8, periodic = false}
        state = {electrons = 1}
        method = {type = "Splitting", step = 0.5}
        time = {stop = 1, every = 0.5}
        sweep.product.a = [0.1, 0.2]
        output = {observables = ["dipole", "density"], states = "final"}
        terms = [{type = "kinetic"}, {type = "potential", v = "a*x**2"},
                 {type = "drive", profile = "x", envelope = "a*sin(t)"}]"""
    )
    command("run run.toml --out cpu")
    with gpus():
        command("run run.toml --out gpu --device cuda:1")
    found, expected = (xarray.load_dataset(f"{x}/result.nc")["dipole"] for x in ("gpu", "cpu"))
    assert abs(expected).max() > 1e-3
    xarray.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("xc", ["lda", "hse06"])
def test_a_crystal_and_its_gradient(xc):
    hamiltonian = crystal(aluminium(), 1.5, kpoints=(2, 2, 1), xc=xc)
    start = ground(hamiltonian, 100.0)

    def compute(p, device):
        state = start if xc == "hse06" else ground(hamiltonian, 100.0, device=device)
        field = tp.Field(lambda t: p * torch.cos(t), (0, 1, 1), "velocity")
        options = {"method": tp.RK4(0.04), "observables": ["current", "energy", "forces"]}
        return run(hamiltonian + field, device, state, **options)

    agree(compute)


def test_long_steps_on_a_hybrid_crystal():
    hamiltonian = crystal(aluminium(), 1.5, xc="pbe0")
    start = tp.thermal_state(hamiltonian, 2, math.inf, 1, tolerance=1e-2)
    options = {"method": tp.Auto(1e-2), "observables": [], "times": [0, 0.1, 0.5]}
    agree(lambda p, device: run(hamiltonian + tp.Kick((0.01, 0, 0)), device, start, **options))


def test_steps_after_a_kick():
    hamiltonian = crystal(aluminium(), 1.5, kpoints=(2, 1, 1))
    start = ground(hamiltonian, 100.0)
    kicked = hamiltonian + tp.Kick([(0.1, 0, 0), (0.01, 0, 0)], 0.05)
    options = {"method": tp.Auto(1e-9), "observables": ["current"], "times": [0, 0.07, 0.1]}
    agree(lambda p, device: run(kicked, device, start, **options))


def test_moving_nuclei():
    hamiltonian = crystal(aluminium(), 1.5, kpoints=(2, 2, 1))
    start, names = ground(hamiltonian, 100.0), ["positions", "velocities", "work"]
    field = tp.Field(torch.cos, (0, 0, 1), "velocity")
    moving = hamiltonian + field + tp.Kick((0, 0, 0.1), 0.1) + tp.Nuclei([[30], [math.inf]])

    def on(device):
        options = {"method": tp.Auto(1e-3), "observables": names, "device": device}
        result = tp.propagate(moving, start, [0, 0.05, 0.15], **options)
        return [x.cpu() for x in (*result.observables.values(), result.final[0].velocities)]

    with gpus():
        found = on("cuda:1")
    torch.testing.assert_close(found, on("cpu"), rtol=0, atol=1e-9)
