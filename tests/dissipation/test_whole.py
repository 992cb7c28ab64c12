"""The Lindblad equation of small systems, against SciPy and closed forms."""

import math

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.dissipation.models import (
    Model,
    dense,
    error,
    lowering,
    random_ket,
    random_matrix,
    solved,
)

TIMES = np.linspace(0, 3, 7)
X, Z, DOWN = np.array([[0.0, 1], [1, 0]]), np.diag([-1.0, 1]), np.array([[0.0, 1], [0, 0]])


def run(hamiltonian, state, times=TIMES, **options):
    return tp.propagate(hamiltonian, state, times, keep_states=True, **options)


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(("size", "tolerance"), [(2, 1e-9), (5, 1e-4), (12, 1e-6), (33, 1e-7)])
@pytest.mark.parametrize("driven", [False, True])
def test_random_complex_jumps_with_rates_down_to_zero(size, tolerance, driven):
    rng, rates = np.random.default_rng(size), np.array([0, 1e-9, 1e-4, 0.3, 6])
    h0, drive = (random_matrix(rng, size, hermitian=True) for _ in range(2))
    jumps, ket = [random_matrix(rng, size) for _ in range(2)], random_ket(rng, size)
    drives = [(drive, lambda t: torch.sin(3 * t))] * driven

    def model(rate):
        return Model(h0, [(jumps[0], rate), (jumps[1], rate / 3)], ket, drives)

    result = run(*model(rates).problem(), method=tp.Auto(tolerance))
    exact = np.stack([model(rate).exact(TIMES) for rate in rates])
    assert error(result.states, exact) < 3 * tolerance
    assert (result.invariants["trace"] - 1).abs().max() < 1e-12
    assert result.invariants["hermiticity"].max() < 1e-14
    assert torch.linalg.eigvalsh(result.final.density_matrix()).min() > -1e-14


def test_decay_and_dephasing_of_a_qubit():
    rate, t = vector(0, 0.2, 5)[:, None], torch.from_numpy(TIMES)
    qubit = (
        tp.Hamiltonian.from_matrices(2 * Z) + tp.Lindblad(DOWN, rate[:, 0]) + tp.Lindblad(Z, 0.1)
    )
    found = run(qubit, tp.State.from_ket([0.6, 0.8]), observables={"z": Z, "down": DOWN})
    assert (found.observables["z"] - (1.28 * torch.exp(-rate * t) - 1)).abs().max() < 3e-6
    coherence = 0.48 * torch.exp(-(4j + rate / 2 + 0.2) * t)
    assert (found.observables["down"] - coherence).abs().max() < 3e-6


def test_a_slow_decay_under_fast_phases_takes_few_steps():
    qubit = tp.Hamiltonian.from_matrices(1e3 * Z) + tp.Lindblad(DOWN, 1e-3)
    times = np.append(0, np.geomspace(1e-2, 2e3, 9))
    found = run(qubit, tp.State.from_ket([0.6, 0.8]), times, observables={"down": DOWN})
    exact = 0.48 * np.exp(-(2e3j + 5e-4) * times)
    assert abs(found.observables["down"].numpy() - exact).max() < 3e-6
    assert found.stats["steps"] < 100


def test_a_warm_cavity_reaches_its_thermal_state():
    a, photons = dense(lowering(25)), vector(0.1, 0.5)
    cavity = tp.Hamiltonian.from_matrices(a.T @ a) + tp.Lindblad(a, 1 + photons)
    final = run(cavity + tp.Lindblad(a.T, photons), tp.State.from_ket(np.eye(25)[3]), [0, 22]).final
    weights = (photons / (1 + photons))[:, None] ** torch.arange(25) / (1 + photons[:, None])
    assert error(final, torch.diag_embed(weights).numpy()) < 3e-6


@pytest.mark.parametrize("pulse", ["function", "short", "square"])
def test_a_rate_that_depends_on_time(pulse):
    strength = vector(0.5, 2)
    rate, integral = {
        "function": (lambda t: strength * torch.sin(t) ** 2, 1.5 - math.sin(6) / 4),
        "short": (lambda t: strength * 50 * torch.exp(-(((t - 1.7) * 100) ** 2)), math.pi**0.5 / 2),
        "square": (lambda t: strength * ((t > 1.1) & (t < 1.8)), 0.7),
    }[pulse]
    qubit = tp.Hamiltonian.from_matrices(Z) + tp.Lindblad(DOWN, rate)
    final = run(qubit, tp.State.from_ket([0, 1]), [0, 3]).final.density_matrix()
    assert (final[:, 1, 1] - torch.exp(-strength * integral)).abs().max() < 3e-6


@pytest.mark.parametrize(
    "swept", ["diagonal", "coupling", "all of h0", "scaled jump", "all of a jump", "dephasing"]
)
@pytest.mark.parametrize("driven", [False, True])
def test_each_way_to_sweep_gives_what_its_members_do(swept, driven):
    rng, size, values = np.random.default_rng(1), 4, np.linspace(0, 1, 6)
    a, ket = dense(lowering(size)), random_ket(rng, size)

    def varied(value):
        h0, jump = a.T @ a + 0.3 * (a + a.T), a
        return {
            "diagonal": (h0 + np.diag(rng.normal(size=size)), jump),
            "coupling": (h0 + value * 1j * (a - a.T) + value**2 * (a @ a + a.T @ a.T), jump),
            "all of h0": (random_matrix(rng, size, hermitian=True), jump),
            "scaled jump": (h0, value * np.exp(1j * value) * a),
            "all of a jump": (h0, random_matrix(rng, size)),
            "dephasing": (h0, np.diag(random_ket(rng, size))),
        }[swept]

    def model(h0, jump):
        return Model(h0, [(jump, 0.7)], ket, [(a + a.T, torch.cos)] * driven)

    members = [varied(value) for value in values]
    result = run(*model(*map(np.stack, zip(*members, strict=True))).problem())
    assert error(result.states, np.stack([model(*x).exact(TIMES) for x in members])) < 3e-6


def test_jumps_that_share_a_function_as_their_rate():
    rng, rate = np.random.default_rng(2), lambda t: 0.4 * (1 + torch.cos(2 * t))
    sites = [np.diag(row) for row in np.eye(6)]
    jumps = [(x, rate) for x in sites] + [(random_matrix(rng, 6), lambda t: 0.1 * t)]
    model = Model(random_matrix(rng, 6, hermitian=True), jumps, np.eye(6)[0])
    assert error(run(*model.problem()).states, model.exact(TIMES)) < 3e-6


def test_epsilon_divides_h_and_not_the_rate():
    epsilon, rho = [0.5, 2.0], np.diag([0.0, 1])
    qubit = tp.Hamiltonian.from_matrices(Z, [(X, torch.cos)], epsilon=epsilon)
    result = run(qubit + tp.Lindblad(DOWN, 0.3), tp.State.from_density_matrix(rho))
    for member, value in enumerate(epsilon):
        exact = solved(lambda t, _, e=value: (Z + math.cos(t) * X) / e, [(DOWN, 0.3)], rho, TIMES)
        assert error(result.states[member], exact) < 3e-6


def test_a_mean_field_with_spin():
    rng, size = np.random.default_rng(3), 5
    h0, jump = random_matrix(rng, size, hermitian=True), random_matrix(rng, size)
    kets = np.stack([random_ket(rng, size) for _ in range(2)])
    rho = kets[:, :, None] * kets[:, None].conj()

    def field(rho):
        return torch.diag_embed(3 * rho.diagonal(dim1=-2, dim2=-1).flip(-2))

    chain = tp.Hamiltonian.from_matrices(h0, mean_field=field, spin="polarized")
    result = run(chain + tp.Lindblad(jump, [0.0, 0.4]), tp.State.from_ket(kets))
    for member, rate in enumerate([0.0, 0.4]):
        exact = solved(
            lambda _, x: h0 + field(torch.from_numpy(x)).numpy(), [(jump, rate)], rho, TIMES
        )
        assert error(result.states[member], exact) < 3e-6


def test_errors_that_a_mean_field_amplifies_are_kept_small():
    ring = np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0)
    ket, times = random_ket(np.random.default_rng(4), 6), [0, 30.0]
    chaotic = tp.Hamiltonian.from_matrices(ring) + tp.LocalField(lambda n: 8 * n)
    result = run(
        chaotic + tp.Lindblad(np.diag(np.arange(6.0)), 0.05), tp.State.from_ket(ket), times
    )
    jumps, rho = [(np.diag(np.arange(6.0)), 0.05)], np.outer(ket, ket.conj())
    exact = solved(lambda _, x: ring + 8 * np.diag(x.diagonal().real), jumps, rho, times)
    assert error(result.states, exact) < 3e-6


def test_a_grid_with_an_absorber_a_field_and_a_kick():
    grid = tp.Grid(-6, 6, 24, periodic=False)
    (x,), terms = grid.coordinates, [tp.Kinetic(), tp.Potential(lambda x: x**2 / 8)]
    start = tp.thermal_state(tp.Hamiltonian(grid, terms), 1, 4.0)
    closed = tp.Hamiltonian(grid, [*terms, tp.Absorber(2.0, 0.5), tp.Drive(x, torch.sin)])
    position = torch.diag(x).numpy()
    result = run(closed + tp.Lindblad(position, 0.05) + tp.Kick(0.4, time=1.0), start, [0, 1, 2.5])

    def between(rho, times):
        return solved(lambda t, _: closed.matrix(t).numpy(), [(position, 0.05)], rho, times)[-1]

    before = tp.State.from_density_matrix(between(start.density_matrix().numpy(), [0, 1]))
    kicked = tp.kick(closed, before, 0.4).density_matrix().numpy()
    assert error(result.states[1], kicked) < 3e-6
    assert error(result.final, between(kicked, [1, 2.5])) < 3e-6
    assert result.invariants["trace"][-1] < 0.9999


def test_dephasing_on_k_points_in_the_velocity_gauge_equals_the_supercell():
    def current(cells, kpoints):
        grid = tp.Grid(0, 2 * math.pi * cells, 8 * cells)
        terms = [tp.Kinetic(), tp.Potential(torch.cos)]
        crystal = tp.Hamiltonian(grid, terms, kpoints=kpoints)
        start, jump = tp.thermal_state(crystal, cells, 8.0), torch.diag(grid.coordinates[0].sin())
        crystal += tp.Field(lambda t: 0.2 * torch.sin(2 * math.pi * t / 3), gauge="velocity")
        found = run(crystal + tp.Lindblad(jump, 0.3), start, observables=["current"])
        return found.observables["current"] / cells

    torch.testing.assert_close(current(1, 3), current(3, None), atol=3e-6, rtol=0)


def test_single_precision():
    rng = np.random.default_rng(5)
    h0, jumps = random_matrix(rng, 6, hermitian=True), [(random_matrix(rng, 6), 0.4)]
    for drives in [], [(h0 @ h0, torch.sin)]:
        model = Model(h0, jumps, random_ket(rng, 6), drives)
        result = run(*model.problem(), dtype=torch.complex64)
        assert result.final.sigma.dtype == torch.complex64
        assert error(result.states, model.exact(TIMES)) < 3e-4


def test_only_the_trace_is_an_invariant_and_h_is_as_it_was():
    class Seen(tp.Callback):
        def on_start(self, run):
            self.conserved = run.conserved

    closed, seen = tp.Hamiltonian.from_matrices(Z + X), Seen()
    qubit = closed + tp.Lindblad(DOWN, 0.5)
    start = tp.thermal_state(qubit, 1, 2.0)
    result = run(qubit, start, callbacks=[seen], observables=["energy"])
    assert seen.conserved == ("orthogonality", "hermiticity", "trace")
    torch.testing.assert_close(qubit.matrix(), closed.matrix())
    energies = (result.states.density_matrix() @ closed.matrix()).diagonal(0, -2, -1).sum(-1).real
    torch.testing.assert_close(result.observables["energy"], energies)


def test_a_function_as_h_a_complex_drive_and_a_jump_for_each_spin():
    rng = np.random.default_rng(6)
    h0, change = (torch.from_numpy(random_matrix(rng, 3, hermitian=True)) for _ in range(2))
    drive, jumps = random_matrix(rng, 3), [random_matrix(rng, 3) for _ in range(2)]
    kets = np.stack([random_ket(rng, 3) for _ in range(2)])
    hamiltonian = tp.Hamiltonian.from_matrices(lambda t: h0 + t * change, spin="polarized")
    hamiltonian += tp.Matrix(drive, lambda t: torch.exp(2j * t), add_adjoint=True)
    hamiltonian += tp.Lindblad({"up": jumps[0], "down": jumps[1]}, 0.5)
    result = run(hamiltonian + tp.Hubbard(lambda t: 2 + t), tp.State.from_ket(kets))

    def h(t, rho):
        half, charge = np.exp(2j * t) * drive, rho.diagonal(0, 1, 2).real[::-1, :, None]
        return (h0 + t * change).numpy() + half + half.conj().T + (2 + t) * charge * np.eye(3)

    rho = kets[:, :, None] * kets[:, None].conj()
    assert error(result.states, solved(h, [(np.stack(jumps), 0.5)], rho, TIMES)) < 3e-6


def test_a_constant_stiff_cavity_takes_few_steps():
    a, times = dense(lowering(8)), np.linspace(0, 40, 5)
    model = Model(0.3 * a.T @ a + a + a.T, [(a, 500.0)], np.eye(8)[7])
    result, amplitude = run(*model.problem(), times), -1j / (250 + 0.3j)
    coherent = np.array([amplitude**n / math.factorial(n) ** 0.5 for n in range(8)])
    coherent /= np.linalg.norm(coherent)
    assert error(result.final, np.outer(coherent, coherent.conj())) < 3e-6
    assert result.stats["steps"] < 100


@pytest.mark.parametrize(
    ("swept", "dtype", "bound"),
    [(name, torch.complex128, 3e-6) for name in ("h0", "drive", "jump", "rate", "epsilon")]
    + [("rate", torch.complex64, 3e-4)],
)
def test_full_matrices_beside_a_mean_field_and_spin(swept, dtype, bound):
    rng, size, times = np.random.default_rng(7), 28, TIMES[:3]
    kets = np.stack([random_ket(rng, size) for _ in range(2)])
    shared = random_matrix(rng, size)

    def drawn():
        hermitian = {name: random_matrix(rng, size, hermitian=True) for name in ("h0", "drive")}
        numbers = {name: rng.uniform(0.5, 2) for name in ("rate", "epsilon")}
        return hermitian | numbers | {"jump": random_matrix(rng, size)}

    first = drawn()
    members = first, first | {swept: drawn()[swept]}
    given = first | {swept: np.stack([member[swept] for member in members])}
    hamiltonian = tp.Hamiltonian.from_matrices(
        {"up": given["h0"], "down": -given["h0"]},
        [(given["drive"], torch.sin)],
        epsilon=given["epsilon"],
        spin="polarized",
    )
    hamiltonian += tp.Lindblad(given["jump"], given["rate"])
    hamiltonian += tp.Lindblad(shared, lambda t: t**2)
    result = run(hamiltonian + tp.Hubbard(9.0), tp.State.from_ket(kets), times, dtype=dtype)
    for index, member in enumerate(members):

        def h(t, rho, x=member):
            field = 9 * rho.diagonal(0, 1, 2).real[::-1, :, None] * np.eye(size)
            return (np.stack([x["h0"], -x["h0"]]) + math.sin(t) * x["drive"] + field) / x["epsilon"]

        jumps = [(member["jump"], member["rate"]), (shared, lambda t: t**2)]
        exact = solved(h, jumps, kets[:, :, None] * kets[:, None].conj(), times)
        assert error(result.states[index], exact) < bound
