"""The general method's steps through brief pulses, and what rounding leaves of any method."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import torchpt as tp
from tests.systems import error, hermitian
from torchpt.methods.explicit.stepper import DOP853
from torchpt.methods.magnus.stepper import Magnus

HOPS = -np.eye(40, k=1) - np.eye(40, k=-1)
STAGGER = np.diag(np.cos(np.arange(40)))
START = tp.State(np.eye(40, 1, -20), [[1]])


def steps_of(drives, **options):
    chain = tp.Hamiltonian.from_matrices(scipy.sparse.csr_array(HOPS), drives)
    return tp.propagate(chain, START, [0, 100], method=DOP853(tolerance=1e-6), **options)


def test_a_train_of_hard_pulses_costs_a_few_steps_each_and_only_its_own_member():
    starts, width = 10.0 * np.arange(1, 10), 0.002
    edges, heights = np.sort([*starts, *(starts + width)]), np.tile([800.0, 0], 9)[:-1]
    result = steps_of([(STAGGER, tp.pulses.PiecewiseConstant(edges, [heights, heights / 1e4]))])
    psi, times = START.phi.numpy(), [0, *edges, 100]
    for height, length in zip([0, *heights, 0], np.diff(times), strict=True):
        psi = expm(-1j * length * (HOPS + height * STAGGER)) @ psi
    assert error(result.final.density_matrix()[0], psi @ psi.conj().T) < 1e-6
    assert result.stats["evaluations"][0] < 1.6 * steps_of([]).stats["evaluations"]
    weak = steps_of([(STAGGER, tp.pulses.PiecewiseConstant(edges, heights / 1e4))])
    assert weak.stats["evaluations"] == result.stats["evaluations"][1]


@pytest.mark.parametrize(("amplitude", "omega"), [(1e3, 0), (3, 3e4)])
def test_the_step_recovers_after_a_brief_pulse(amplitude, omega):
    pulse = tp.pulses.Sin2(amplitude, omega, 0.002, np.pi / 2, 6)
    found, free = (steps_of(x).stats["evaluations"] for x in ([(STAGGER, pulse)], []))
    assert found < 2 * free


def test_a_failed_member_keeps_the_saves_before_its_failure():
    drive = STAGGER, lambda t: torch.where(t > 0.7, torch.nan, 0.0)
    chain, options = tp.Hamiltonian.from_matrices(HOPS, [drive]), {"on_failure": "continue"}
    method = DOP853(tolerance=1e-8)
    result = tp.propagate(chain, START, [0, 0.5, 1], method=method, keep_states=True, **options)
    assert result.status != 0
    assert error(result.states.phi[1], expm(-0.5j * HOPS) @ START.phi.numpy()) < 1e-8


@pytest.mark.parametrize(
    ("size", "offset", "stop", "dtype", "tolerance"),
    [
        (8, 1024, 30, torch.complex64, 1e-4),
        (100, 0, 30_000, torch.complex64, 1e-4),
        (30, 2**20, 30, torch.complex128, 1e-10),
    ],
)
def test_auto_avoids_a_method_whose_phases_round_too_much(size, offset, stop, dtype, tolerance):
    h0 = np.round(hermitian(np.random.default_rng(0), size) * 64 / size**0.5) / 64  # exact in both
    hamiltonian = tp.Hamiltonian.from_matrices(h0 + offset * np.eye(size))
    state, psi = tp.State(np.eye(size, 1), [[1]]), expm(-1j * stop * h0)[:, :1]
    result = tp.propagate(hamiltonian, state, [0, stop], method=tp.Auto(tolerance), dtype=dtype)
    assert error(result.final.density_matrix(), psi @ psi.conj().T) < 2 * tolerance


def test_the_rounding_of_a_late_clock_stalls_nothing_and_is_reported_if_it_matters():
    def run(start, tolerance):
        drive = STAGGER, lambda t: 0.3 * torch.cos(t - start)
        chain, method = tp.Hamiltonian.from_matrices(HOPS, [drive]), DOP853(tolerance=tolerance)
        return tp.propagate(chain, START, [start, start + 20], method=method)

    early, late = run(0, 1e-6), run(1e9, 1e-6)
    assert tp.measures.density_error(early.final, late.final) < 3e-6
    assert late.stats["evaluations"] < 2 * early.stats["evaluations"]
    with pytest.warns(tp.AccuracyWarning, match="near zero"):
        run(1e9, 1e-10)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("stencil", "points"), [("spectral", 24), (2, 200), (8, 200), (4, (9, 20))]
)
def test_a_kinetic_energy_as_a_matrix_moves_as_its_transforms_do(stencil, points, periodic, dtype):
    grid = tp.Grid(0 * np.array(points), 0.7 * np.array(points), points, periodic, stencil)
    hamiltonian = tp.Hamiltonian(grid, [tp.Kinetic(0.8), tp.Potential(lambda *x: torch.cos(x[0]))])
    state = tp.State(np.eye(np.prod(points), 2), np.diag([1, 0.3]))
    psi = expm(-2j * hamiltonian.matrix(0.0).numpy()) @ state.phi.numpy()
    tolerance = 1e-9 if dtype == torch.complex128 else 1e-4
    method = DOP853(tolerance=tolerance)
    final = tp.propagate(hamiltonian, state, [0, 2], method=method, dtype=dtype).final
    assert error(final.density_matrix(), psi * [1, 0.3] @ psi.conj().T) < tolerance


@pytest.mark.parametrize(("sites", "stop", "tolerance"), [(16, 40, 1e-5), (32, 75, 1e-3)])
def test_an_error_that_detunes_a_collective_mode_is_seen(sites, stop, tolerance):
    """A quenched antiferromagnet, whose moment swings at a frequency that its energy sets."""
    hops, x, sign = HOPS[:sites, :sites], np.linspace(-1, 1, sites), (-1) ** np.arange(sites)
    bands = [np.linalg.eigh(hops + np.diag(field * sign))[1] for field in (0.5, -0.5)]
    start = np.array(bands)[..., : sites // 2] + 0j

    def slope(t, y):
        y, drive = y.reshape(start.shape), np.sin(np.pi * t / stop) ** 2 * np.sin(t) * x
        return -1j * (hops @ y + (4 * (abs(y) ** 2).sum(2)[::-1] + drive)[..., None] * y).ravel()

    def hubbard(rho):
        return 4 * torch.diag_embed(rho.diagonal(dim1=-1, dim2=-2).flip(-2))

    end = solve_ivp(slope, (0, stop), start.ravel(), "DOP853", rtol=1e-10, atol=1e-11).y[:, -1]
    drive = np.diag(x), tp.pulses.Sin2(1, 1, stop)
    chain = tp.Hamiltonian.from_matrices(hops, [drive], hubbard, spin="polarized")
    state = tp.State(start, np.eye(sites // 2))
    final = tp.propagate(chain, state, [0, stop], method=DOP853(tolerance=tolerance)).final
    exact = tp.State(end.reshape(start.shape), state.sigma)
    assert tp.measures.density_error(final, exact, block_dims=1) < 3 * tolerance


@pytest.mark.parametrize("kind", [Magnus, DOP853])
def test_edges_that_drives_share_are_each_landed_on_once(kind):
    rng, edges = np.random.default_rng(0), np.linspace(0, 20, 201)
    shapes, values = [hermitian(rng, 4) / 8 for _ in range(5)], rng.normal(size=(5, 200))
    drives = [
        (w, tp.pulses.PiecewiseConstant(edges, x)) for w, x in zip(shapes, values, strict=True)
    ]
    hamiltonian, psi = tp.Hamiltonian.from_matrices(np.zeros((4, 4)), drives), np.eye(4, 1)
    result = tp.propagate(
        hamiltonian, tp.State(psi, [[1]]), edges[::20], method=kind(tolerance=1e-6)
    )
    for each in values.T:
        psi = expm(-0.1j * np.tensordot(each, shapes, 1)) @ psi
    assert error(result.final.density_matrix(), psi @ psi.conj().T) < 1e-6
    assert result.stats["rejected"] < 5
    assert result.stats["steps"] < 500


def test_a_stiff_mean_field_is_not_taken_for_chaos():
    h0 = np.diag([0, 1, 2, 60.0]) + 0.2 * hermitian(np.random.default_rng(0), 4)
    hamiltonian = tp.Hamiltonian.from_matrices(h0) + tp.LocalField(lambda n: 0.1 * n)
    state = tp.thermal_state(hamiltonian, 1, np.inf)
    result = tp.propagate(hamiltonian, state, [0, 150], method=DOP853(tolerance=1e-4))
    assert tp.measures.density_error(result.final, state) < 1e-6
    assert result.error_estimate.max() < 1e-5
