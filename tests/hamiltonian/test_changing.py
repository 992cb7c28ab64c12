"""Matrices, potentials and mean fields that are functions of time."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.linalg import expm

import torchpt as tp
from tests.crystals import crystal, ground, silicon
from tests.hamiltonian.evolution import SX, SY, SZ, evolved, moved
from tests.systems import Case, double, error, hermitian, random_state
from torchpt.methods.explicit.stepper import DOP853
from torchpt.methods.magnus.stepper import Magnus

UP = tp.State([[1], [0]], [[1]])
TX, TY, TZ = map(torch.tensor, (SX, SY, SZ))
from_matrices = tp.Hamiltonian.from_matrices


class Quantum:
    """What QuTiP's objects offer: they can be called, and give their array by `full`."""

    def __init__(self, matrix):
        self.matrix = matrix

    def __call__(self, state):
        raise TypeError("It acts on states.")

    def full(self):
        return self.matrix


def final(hamiltonian, state=UP, times=(0, 2), **options):
    return tp.propagate(hamiltonian, state, times, **options).final.density_matrix()


def sweep(t):
    return (t - 1) * SZ + np.cos(3 * t) * SY


def refilled(t, buffer=np.zeros((2, 2), complex)):  # noqa: B008
    buffer[:] = sweep(t)
    return buffer


FORMS = {
    "numpy": sweep,
    "torch": lambda t: (t - 1) * TZ + torch.cos(3 * t) * TY,
    "math and torch": lambda t: (t - 1) * TZ + math.cos(3 * t) * TY,
    "lists": lambda t: [[t - 1, -1j * math.cos(3 * t)], [1j * math.cos(3 * t), 1 - t]],
    "lists of tensors": lambda t: [[t - 1, -1j * (3 * t).cos()], [1j * (3 * t).cos(), 1 - t]],
    "scipy": lambda t: scipy.sparse.csr_matrix(sweep(t)),
    "quantum": lambda t: Quantum(sweep(float(t))),
    "one buffer": refilled,
    "with a pulse": lambda t: (t - 1) * TZ + tp.pulses.Continuous(1, 3, math.pi / 2)(t) * TY,
    "single": lambda t: sweep(t).astype(np.complex64),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_function_may_return_any_kind_of_matrix(name):
    hamiltonian = from_matrices(FORMS[name])
    result = tp.propagate(hamiltonian, UP, [0, 2], observables=["energy", "energy_matrix"])
    exact = moved(UP, evolved(sweep, 0, 2))
    assert error(result.final.density_matrix(), exact) < 3e-6
    for energy in result.observables.values():
        assert np.allclose(energy, [-1, np.trace(exact @ sweep(2)).real], atol=5e-6)
    assert np.allclose(hamiltonian.matrix([0.3, 0.7]), [sweep(0.3), sweep(0.7)], atol=1e-7)


def test_qutips_own_function_of_time():
    qutip = pytest.importorskip("qutip")
    parts = [[qutip.sigmaz(), lambda t: t - 1], [qutip.sigmay(), lambda t: np.cos(3 * t)]]
    found = final(from_matrices(qutip.QobjEvo(parts)))
    assert error(found, moved(UP, evolved(sweep, 0, 2))) < 3e-6


RATES = np.array([1.0, 4.0, 9.0])
BATCHED = {
    "in front": lambda t: TZ + torch.cos(double(RATES)[:, None, None] * t) * TX,
    "behind": lambda t: TZ + torch.cos(double(RATES) * t)[:, None, None] * TX,
    "numpy": lambda t: SZ + np.cos(RATES[:, None, None] * t) * SX,
    "list": lambda t: [SZ + math.cos(x * t) * SX for x in RATES],
}


@pytest.mark.parametrize("method", [Magnus(tolerance=1e-6), DOP853(tolerance=1e-6)], ids=repr)
@pytest.mark.parametrize("name", BATCHED)
def test_a_batch_of_functions_whose_members_take_their_own_steps(name, method):
    hamiltonian = from_matrices(BATCHED[name], epsilon=[[1], [0.5]])
    exact = [
        [evolved(lambda t, x=x, e=e: (SZ + np.cos(x * t) * SX) / e, 0, 1) for x in RATES]
        for e in (1, 0.5)
    ]
    assert error(final(hamiltonian, times=[0, 1], method=method), moved(UP, np.array(exact))) < 3e-6


@pytest.mark.parametrize("method", [None, DOP853(tolerance=1e-6)], ids=repr)
def test_steps_find_a_short_pulse_and_jumps_beside_a_large_static_part(method):
    h0 = SZ + 1e4 * np.eye(2)

    def bump(t):
        return 20 * np.exp(-(((t - 3.3) / 0.02) ** 2))

    exact = expm(-6.5j * SZ) @ evolved(lambda t: SZ + bump(t) * SY, 3.1, 3.5) @ expm(-3.1j * SZ)
    found = final(from_matrices(lambda t: h0 + bump(t) * SY), times=[0, 10], method=method)
    assert error(found, moved(UP, exact)) < 3e-6
    gate = from_matrices(lambda t: h0 + 30 * SX if 7.01 < t < 7.03 else h0)
    exact = expm(-2.97j * SZ) @ expm(-0.02j * (SZ + 30 * SX)) @ expm(-7.01j * SZ)
    assert error(final(gate, times=[0, 10], method=method), moved(UP, exact)) < 3e-6


def test_a_function_that_sums_over_its_pulses_is_not_mixed_between_times():
    centres = np.array([3.31, 3.37]).reshape(2, 1, 1, 1)

    def matrix(t):
        return (1 + t / 10) * SZ + 20 * np.exp(-(((t - centres) / 0.01) ** 2)).sum() * SX

    exact = evolved(matrix, 3.5, 10) @ evolved(matrix, 3.2, 3.5, 0.01) @ evolved(matrix, 0, 3.2)
    assert error(final(from_matrices(matrix), times=[0, 10]), moved(UP, exact)) < 3e-6


@pytest.mark.parametrize("kind", ["scipy", "torch", "adjoint"])
def test_a_large_sparse_function_stays_sparse_though_its_pattern_changes(kind):
    size = 260
    hop, tilt = scipy.sparse.eye(size, k=1, format="csr"), scipy.sparse.diags(np.arange(size) / 50)

    def upper(t):
        return tilt / 2 + np.exp(1j * t) * hop + t**4 * hop @ hop

    def matrix(t):
        return (half := upper(t)) + half.conj().T

    def in_torch(t):
        return torch.tensor(matrix(float(t)).toarray()).to_sparse()

    given = {"scipy": tp.Matrix(matrix), "torch": tp.Matrix(in_torch)}
    term = given.get(kind) or tp.Matrix(upper, add_adjoint=True)
    hamiltonian = from_matrices(0 * tilt, epsilon=[1, 1]) + term
    system = hamiltonian._bind((2,), torch.complex128, torch.device("cpu"))
    assert system.static.matrix is None
    state = random_state(np.random.default_rng(0), size, 2)
    found = final(hamiltonian, state, [0, 0.1], method=tp.RK4(0.02))
    assert error(found, moved(state, evolved(matrix, 0, 0.1))) < 3e-6


@pytest.mark.parametrize("method", [None, tp.RK4(0.01)], ids=repr)
def test_a_function_that_is_not_hermitian_for_a_moment_is_refused(method):
    def leaking(t):
        return SZ + np.triu(SX) * (1.3 < t < 1.32)

    with pytest.raises(ValueError, match=r"matrix is not Hermitian at t=1\.3"):
        final(from_matrices(leaking), method=method)


def test_bad_functions_get_errors_that_name_the_cause():
    hop, ring = scipy.sparse.eye(200, k=1), tp.Grid(0, 1, 2)
    for message, build in [
        ("not Hermitian at t=0:", lambda: from_matrices(lambda t: np.triu(SX))),
        ("not Hermitian at t=2", lambda: from_matrices(lambda t: hop + hop.T * (1 + t)).matrix(2)),
        (r"h0 at t=0 has shape \(2,\)", lambda: from_matrices(lambda t: [t, t])),
        ("NaN", lambda: from_matrices(lambda t: SZ * math.nan)),
        ("must be a number", lambda: from_matrices(lambda t: None)),
        ("dict of functions", lambda: from_matrices(lambda t: {"up": SZ, "down": SZ})),
        ("same shape", lambda: final(from_matrices(lambda t: SZ if t < 1 else np.eye(3)))),
        ("takes no envelope", lambda: from_matrices(SZ, [(sweep, torch.cos)])),
        (r"matrices \(\.\.\., 3, 3\)", lambda: from_matrices(np.eye(3)) + tp.Matrix(sweep)),
        (r"takes \(t, x\)", lambda: tp.Hamiltonian(ring, [tp.Potential(lambda t, x: x)])),
        ("y would be given the time", lambda: tp.Hamiltonian(ring, [tp.Potential(lambda x, y: x)])),
        (r"takes \(n, t\)", lambda: from_matrices(SZ) + tp.LocalField(lambda n, t: n)),
        (
            "complex at",
            lambda: tp.Hamiltonian(ring, [tp.Potential(lambda x, t: 1j * t * x)]).matrix(1),
        ),
        (
            "complex at",
            lambda: final(from_matrices(SZ) + tp.LocalField(lambda t, n: n * (1j if t > 1 else 1))),
        ),
        (
            "not Hermitian at",
            lambda: final(from_matrices(SZ, mean_field=lambda t, r: r + t * r.triu())),
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            build()


RING = tp.Grid(0, 2 * math.pi, 8)
X, KINETIC = RING.coordinates[0].numpy(), tp.Hamiltonian(RING, [tp.Kinetic()]).matrix().numpy()
STATE = random_state(np.random.default_rng(1), 8, 2)
W = torch.tensor(hermitian(np.random.default_rng(2), 8))
WITH_PARAMETERS = {
    "matrix": lambda p: tp.Matrix(lambda t: p[0] * W + p[1] * torch.cos(p[2] * t) * W.real),
    "potential": lambda p: tp.Potential(lambda x, t: p[0] * x + p[1] * torch.cos(x - p[2] * t)),
    "field": lambda p: tp.LocalField(lambda t, n: (p[0] + p[1] * torch.sin(p[2] * t)) * n),
    "adjoint": lambda p: tp.Matrix(
        p[0] * W.triu(), lambda t: (1 + p[1]) * torch.exp(1j * p[2] * t), add_adjoint=True
    ),
}


@pytest.mark.parametrize("name", WITH_PARAMETERS)
def test_gradients_against_central_differences_also_in_a_drive_of_zero(name):
    def loss(p):
        hamiltonian = (
            from_matrices(KINETIC / 4)
            if name == "matrix"
            else tp.Hamiltonian(RING, [tp.Kinetic(4)])
        )
        rho = final(hamiltonian + WITH_PARAMETERS[name](p), STATE, [0, 0.2], method=tp.Auto(1e-7))
        return (rho * W).sum().real

    for amplitude in 0.0, 0.8:
        p = double([0.5, amplitude, 6.0]).requires_grad_()
        (slope,) = torch.autograd.grad(loss(p), p)
        with torch.no_grad():
            direction = double([0.3, 1, -0.7])
            exact = (loss(p + 1e-3 * direction) - loss(p - 1e-3 * direction)) / 2e-3
        assert abs(slope @ direction / exact - 1) < 1e-4


def test_a_gradient_that_cannot_be_had_is_refused():
    p = double(0.5).requires_grad_()
    with pytest.raises(tp.GradientError, match="jumps at a time"):
        final(from_matrices(lambda t: TZ + (t > p) * p * TX))
    with pytest.raises(tp.GradientError, match="out of torch"):
        final(from_matrices(lambda t: SZ + p.item() * t * SX))[0, 0].real.backward()


@pytest.mark.parametrize(
    "make",
    [
        lambda a: tp.Matrix(lambda t: W * (1 + a * torch.exp(-(((t - 0.31) / 0.005) ** 2)))),
        lambda a: tp.Matrix(lambda t: a * W + t * W.real),
        lambda a: tp.Potential(lambda x, t: torch.cos(x - a * t)),
        lambda a: tp.LocalField(lambda t, n: n * (1 + a * ((t > 0.3) & (t < 0.31)))),
        lambda a: tp.Matrix(W.triu(), lambda t: torch.exp(1j * (2 * a - 3) * t), add_adjoint=True),
    ],
)
def test_a_checkpoint_tells_two_functions_apart(make, tmp_path):
    def run(a, times):
        hamiltonian = tp.Hamiltonian(RING, [tp.Kinetic(), make(a)])
        return final(hamiltonian, STATE, times, callbacks=[tp.Checkpoint(tmp_path / "run.pt")])

    run(1.0, [0, 0.4])
    with pytest.raises(ValueError, match="differs"):
        run(2.0, [0, 0.4])
    whole = final(tp.Hamiltonian(RING, [tp.Kinetic(), make(1.0)]), STATE, [0, 0.5])
    assert error(run(1.0, [0, 0.4, 0.5]), whole) < 3e-6


SPEEDS = np.array([1.0, 8.0])
POTENTIALS = {
    "torch": lambda x, t: torch.cos(x - double(SPEEDS)[:, None] * t),
    "numpy": lambda x, t: np.cos(x - SPEEDS[:, None] * t),
    "branch": lambda x, t: torch.stack(
        [torch.cos(x - s * t) if t > 0 else x.cos() for s in SPEEDS]
    ),
}


@pytest.mark.parametrize("name", POTENTIALS)
def test_a_moving_potential_is_split(name):
    hamiltonian = tp.Hamiltonian(RING, [tp.Kinetic(), tp.Potential(POTENTIALS[name])])
    exact = [evolved(lambda t, s=s: KINETIC + np.diag(np.cos(X - s * t)), 0, 1) for s in SPEEDS]
    found = final(hamiltonian, STATE, [0, 1], method=tp.Splitting(tolerance=1e-6))
    assert error(found, moved(STATE, np.array(exact))) < 3e-6


def test_only_an_argument_without_a_default_is_the_time():
    def potential(v, grid=RING):
        return tp.Hamiltonian(grid, [tp.Potential(v)]).matrix(2.0).diagonal().real

    assert np.allclose(potential(lambda x, t=3: t * x), 3 * X)
    assert np.allclose(potential(lambda x, t, a=3: a * t * x), 6 * X)
    assert np.allclose(potential(lambda x, t: t), 2)
    plane = tp.Grid(0, 1, (2, 3))
    x, y = plane.coordinates
    assert np.allclose(potential(lambda x, y: x + y, plane), x + y)
    assert np.allclose(potential(lambda x, y, t: (x + t * y).view(2, 3), plane), x + 2 * y)


QUENCHES = {
    "torch": lambda t, n: 3 * torch.sin(4 * t) * n,
    "math": lambda t, n: 3 * math.sin(4 * t) * n,
    "in front": lambda t, n: double([3, 3])[:, None] * torch.sin(4 * t) * n,
    "behind": lambda t, n: (double([3, 3]) * torch.sin(4 * t))[:, None] * n,
    "batch and math": lambda t, n: double([3, 3])[:, None] * math.sin(4 * t) * n,
}


@pytest.mark.parametrize("name", QUENCHES)
def test_a_mean_field_of_time_and_its_energy_for_members_with_their_own_steps(name):
    h0, times = W.numpy(), np.linspace(0, 1, 4)
    hamiltonian = from_matrices(h0, epsilon=[1, 0.3]) + tp.LocalField(QUENCHES[name])
    result = tp.propagate(hamiltonian, STATE, times, observables=["energy"], keep_states=True)
    for member, epsilon in enumerate([1, 0.3]):

        def dense(t, rho, epsilon=epsilon):
            return (h0 + np.diag(3 * np.sin(4 * t) * rho.diagonal().real)) / epsilon

        exact = Case(None, STATE, dense).exact(times)
        assert error(result.states[member].density_matrix(), exact) < 3e-6
        squares = (exact.diagonal(0, 1, 2).real ** 2).sum(1)
        energy = np.einsum("ij,tji->t", h0, exact).real + 1.5 * np.sin(4 * times) * squares
        assert np.allclose(result.observables["energy"][member], energy, atol=1e-5)


def test_steps_find_a_short_quench_of_a_field_of_the_magnetization():
    def mean_field(t, rho):
        return 40 * ((t > 6) & (t < 6.02)) * (rho - rho.flip(-3)).real * TX

    tilted = tp.State([[0.6], [0.8]], [[1]])
    only_up = tp.State(tilted.phi, [[[1]], [[0]]])
    hamiltonian = from_matrices(0 * SZ, mean_field=mean_field, spin="polarized")
    found = final(hamiltonian, only_up, [0, 10])[0]
    assert error(found, moved(tilted, expm(-0.02j * 40 * 0.48 * SX))) < 3e-6


def test_the_work_of_a_mean_field_of_time_balances_the_energy_of_moving_nuclei():
    solid = crystal(silicon((0.26, 0.25, 0.25)))
    hamiltonian = solid + tp.LocalField(lambda t, n: t * n) + tp.Nuclei()
    options = {"observables": ["energy"], "method": tp.PTGauss(0.25)}
    result = tp.propagate(hamiltonian, ground(solid), [0, 0.25], **options)
    assert result.observables["energy"].diff() > 0.01
    assert result.invariants["energy_less_work"].diff().abs() < 1e-7


def test_steps_find_a_square_pulse_in_a_large_sparse_function():
    hop = scipy.sparse.eye(200, k=1, format="coo")
    chain, state = hop + hop.T, random_state(np.random.default_rng(0), 200, 1)
    still, gate = chain.tocoo(), (chain + scipy.sparse.coo_matrix(([40], ([9], [9])), hop.shape))
    found = final(from_matrices(lambda t: gate if 0.5 < t < 0.505 else still), state, [0, 1])
    parts = ((still, 0.495), (gate, 0.005), (still, 0.5))
    exact = np.linalg.multi_dot([expm(-1j * time * x.toarray()) for x, time in parts])
    assert error(found, moved(state, exact)) < 3e-6


def test_single_precision_and_the_thermal_state_of_a_function():
    hamiltonian = from_matrices(sweep) + tp.LocalField(lambda t, n: 0 * t * n)
    found = final(hamiltonian, dtype=torch.complex64)
    assert found.dtype == torch.complex64
    assert error(found, moved(UP, evolved(sweep, 0, 2))) < 3e-4
    lowest = np.linalg.eigh(sweep(0))[1][:, :1]
    cold = tp.thermal_state(from_matrices(sweep), 1, math.inf)
    assert error(cold.density_matrix(), lowest @ lowest.conj().T) < 1e-10
