"""Tr(A rho) for matrices that are not Hermitian."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
import torch

import torchpt as tp
from tests.output.reading import read_runs
from tests.test_devices import agree

TIMES = [0, 0.2, 0.4]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def problem(size=4, batch=(2,)):
    """H, a mixed state whose sigma is not diagonal, and rho `(*batch, time, size, size)`."""
    h, phi = noise(*batch, size, size) / size, np.linalg.qr(noise(size, 2, seed=1))[0]
    h, sigma = h + h.conj().swapaxes(-1, -2), np.array([[0.6, 0.2j], [-0.2j, 0.4]])
    moved = scipy.linalg.expm(-1j * h[..., None, :, :] * np.reshape(TIMES, (-1, 1, 1))) @ phi
    rho = moved @ sigma @ moved.conj().swapaxes(-1, -2)
    return tp.Hamiltonian.from_matrices(h), tp.State(phi, sigma), rho


def traced(matrix, rho):
    return np.einsum("ij,...ji->...", sparse.csr_array(matrix).toarray(), rho)


@pytest.mark.parametrize(
    ("size", "dtype", "atol"), [(4, torch.complex128, 1e-5), (130, torch.complex64, 1e-4)]
)
def test_each_form_of_matrix_gives_its_trace_and_hermitian_ones_stay_real(size, dtype, atol):
    hamiltonian, state, rho = problem(size)
    lower, full = np.eye(size, k=1), noise(size, size, seed=2)
    general = {"lower": lower, "full": full, "diagonal": np.diag(full[0]), "tiny": 1e-12 * lower}
    general["both"] = lower + np.diag(full[0])
    hermitian = {"x": lower + lower.T, "rounded": full + full.conj().T + 1e-14 * lower}
    hermitian["zero"] = 0 * lower
    for form in np.asarray, sparse.csr_array:
        given = {name: form(x) for name, x in (general | hermitian).items()}
        result = tp.propagate(hamiltonian, state, TIMES, observables=given, dtype=dtype)
        for name, found in result.observables.items():
            assert found.dtype == (dtype if name in general else dtype.to_real())
            scale = abs(given[name]).max()
            np.testing.assert_allclose(found, traced(given[name], rho), rtol=0, atol=atol * scale)


@pytest.mark.parametrize("method", [tp.RK4(0.01), tp.PTGauss(0.05), tp.VonNeumann(0.004)])
def test_a_batch_is_complex_if_one_member_is_in_any_gauge(method):
    hamiltonian, state, rho = problem()
    each = np.array([np.eye(4), noise(4, 4)])
    result = tp.propagate(hamiltonian, state, TIMES, method=method, observables={"a": each})
    expected = np.einsum("bij,btji->bt", each, rho)
    np.testing.assert_allclose(result.observables["a"], expected, atol=1e-4)
    np.testing.assert_array_equal(result.to_xarray()["a"], result.observables["a"])


@pytest.mark.parametrize("batch", [(), (3,)])
def test_matrices_for_other_members_are_refused(batch):
    with pytest.raises(ValueError, match="batch axes"):
        tp.propagate(*problem(4, batch)[:2], TIMES, observables={"a": noise(2, 4, 4)})


@pytest.mark.parametrize(("spin", "weight"), [("restricted", 2), ("polarized", 1)])
def test_spins_and_k_points_are_summed_per_cell(spin, weight):
    terms, matrix = [tp.Kinetic(), tp.Potential(torch.cos)], noise(6, 6)
    hamiltonian = tp.Hamiltonian(tp.Grid(0, 2 * np.pi, 6), terms, spin, kpoints=3)
    state = tp.thermal_state(hamiltonian, 2, 1.0)
    found = tp.propagate(hamiltonian, state, [0], observables={"a": matrix}).observables["a"]
    assert found.item() == pytest.approx(weight * traced(matrix, state.density_matrix()).sum() / 3)


def test_a_sparse_matrix_on_a_large_grid_is_not_made_dense():
    size, waves = 200_000, 3000
    psi = np.exp(2j * np.pi * waves * np.arange(size) / size) / size**0.5
    shift = sparse.eye(size, k=1) + sparse.eye(size, k=1 - size)
    hamiltonian = tp.Hamiltonian(tp.Grid(0, size, size), [tp.Kinetic()])
    options = {"observables": {"shift": shift, "cos": (shift + shift.T) / 2}, "method": tp.RK4(0.1)}
    found = tp.propagate(hamiltonian, tp.State.from_ket(psi), [0], **options).observables
    assert found["shift"].item() == pytest.approx(np.exp(2j * np.pi * waves / size))
    assert found["cos"].item() == pytest.approx(np.cos(2 * np.pi * waves / size))


@pytest.mark.parametrize("size", [3, 130])
def test_the_gradients_of_both_parts_match_a_turning_mode(size):
    """From (|0> + |1>) / sqrt(2) under omega n, the mean of c a is c exp(-i omega t) / 2."""
    omega, c = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (1.3, 0.7))
    number = torch.arange(size, dtype=torch.float64).clamp(max=2).diag()
    lower = c * torch.ones(size - 1, dtype=torch.float64).diag(1)
    state = tp.State.from_ket((np.arange(size) < 2) / 2**0.5)
    options = {"observables": {"a": lower.to_sparse() if size > 3 else lower}}
    result = tp.propagate(tp.Hamiltonian.from_matrices(omega * number), state, TIMES, **options)
    exact = c * torch.exp(-1j * omega * result.times) / 2
    losses = ((x.real + 3 * x.imag).sum() for x in (result.observables["a"], exact))
    ours, theirs = (torch.autograd.grad(loss, [omega, c]) for loss in losses)
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=0)


@pytest.mark.parametrize("graph", [False, True])
def test_states_and_complex_values_on_a_gpu_are_those_on_the_cpu(graph):
    def compute(p, device):
        pure = tp.State.from_ket(torch.stack([p.cos(), 1j * p.sin()], -1)).density_matrix()
        with torch.set_grad_enabled(graph):
            state = tp.State.from_density_matrix(pure.clone())
        assert state.phi.device == p.device
        options = {"observables": {"a": noise(2, 2)}, "method": tp.RK4(0.2), "device": device}
        result = tp.propagate(problem(2)[0], state, TIMES[:2], **options)
        return [result.observables["a"]]

    agree(compute)


def test_a_checkpoint_keeps_both_parts_and_refuses_the_adjoint(tmp_path):
    (hamiltonian, state, rho), matrix = problem(), noise(4, 4)

    def run(times, matrix):
        options = {"observables": {"a": matrix}, "callbacks": [tp.Checkpoint(tmp_path / "c.pt")]}
        return tp.propagate(hamiltonian, state, times, **options).observables["a"]

    run(TIMES[:2], matrix)
    with pytest.raises(ValueError, match="observable 'a' differs"):
        run(TIMES, matrix.conj().T)
    np.testing.assert_allclose(run(TIMES, matrix), traced(matrix, rho), atol=1e-5)


def test_the_logged_mean_of_each_part_leaves_out_a_failed_member(tmp_path):
    (hamiltonian, state, rho), matrix = problem(4, (3,)), noise(4, 4)
    end = torch.tensor([9, 0.3, 9], dtype=torch.float64)
    hamiltonian += tp.Matrix(np.eye(4), lambda t: (end - t).sqrt())
    options = {"method": tp.RK4(0.01), "on_failure": "continue", "observables": {"a": matrix}}
    tp.propagate(hamiltonian, state, TIMES, callbacks=[tp.TensorBoard(tmp_path)], **options)
    exact, mean = traced(matrix, rho), read_runs(tmp_path)["mean"]
    expected = np.array([*exact[:, :2].mean(0), exact[[0, 2], 2].mean()])
    np.testing.assert_allclose(mean["observables/a/real"][1], expected.real, atol=1e-5)
    np.testing.assert_allclose(mean["observables/a/imag"][1], expected.imag, atol=1e-5)


def test_the_spectrum_of_a_complex_signal_tells_the_sign_of_a_frequency():
    times = np.linspace(1, 41, 201)
    signal = np.exp(-2j * times) + 0.5j * np.exp(3j * times)
    omega, power = (x.numpy() for x in tp.spectra.harmonics(times, signal))
    window = np.sin(np.pi * (times - 1) / 40) ** 2
    direct = abs(0.2 * np.exp(1j * omega[:, None] * times) @ (window * signal)) ** 2
    np.testing.assert_allclose(power, direct, atol=1e-9)
    assert omega[[0, -1]] == pytest.approx([-5 * np.pi, 5 * np.pi])
    lines = tp.spectra.harmonics(times, signal, omega=[2, -2, -3])[1]
    assert lines.tolist() == pytest.approx([400, 0, 100], abs=0.1)
    with pytest.raises(ValueError, match="is complex"):
        tp.spectra.absorption(times, signal, 0.01)
