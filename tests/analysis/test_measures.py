from operator import attrgetter

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import torchpt as tp
from torchpt import measures

NORMS = ["fro", 2]


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_state(seed, *leading, size=9, rank=3, skew=0.0):
    rng = np.random.default_rng(seed)
    phi = np.linalg.qr(noise(rng, *leading, size, rank)).Q + skew * noise(rng, *leading, size, rank)
    turn = np.linalg.qr(noise(rng, *leading, rank, rank)).Q
    sigma = turn * rng.uniform(0.1, 1, (*leading, 1, rank)) @ turn.conj().swapaxes(-1, -2)
    return tp.State(phi, sigma, check=False)


def dense(value, exact, norm):
    value, exact = np.asarray(value), np.asarray(exact)
    return np.linalg.norm(value - exact, norm, (-2, -1)) / np.linalg.norm(exact, norm, (-2, -1))


def regauged(state, seed):
    rank = state.phi.shape[-1]
    turn = torch.tensor(np.linalg.qr(noise(np.random.default_rng(seed), rank, rank)).Q)
    return tp.State(state.phi @ turn, turn.mH @ state.sigma @ turn)


@given(st.integers(1, 6), st.integers(1, 6), st.sampled_from([0, 0.1]), st.sampled_from(NORMS))
def test_density_error_equals_the_dense_one_for_any_ranks(rank, other_rank, skew, norm):
    state = random_state(0, 2, 1, size=6, rank=rank, skew=skew)
    reference = random_state(1, 3, size=6, rank=other_rank, skew=skew)
    error = measures.density_error(state, reference, norm=norm)
    assert error.shape == (2, 3)
    expected = dense(state.density_matrix(), reference.density_matrix(), norm)
    np.testing.assert_allclose(error, expected, rtol=1e-12)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("angle", [1e-3, 1e-8, 1e-12])
def test_a_tiny_error_keeps_its_digits_across_gauges_and_ranks(angle, norm):
    basis = random_state(2, size=200, rank=6).phi
    reference = tp.State(basis[:, :4], torch.eye(4))
    tilted = basis[:, :5].clone()
    tilted[:, 0] = np.cos(angle) * basis[:, 0] + np.sin(angle) * basis[:, 5]
    state = regauged(tp.State(tilted, np.diag([1, 1, 1, 1, 0])), 3)
    # Two projectors at one principal angle differ by the eigenvalues +-sin(angle).
    exact = np.sin(angle) * (1 if norm == 2 else np.sqrt(2 / 4))
    assert abs(measures.density_error(state, reference, norm=norm) - exact) < 3e-15


def test_density_error_forms_nothing_larger_than_the_factors():
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            outputs = result if isinstance(result, tuple | list) else [result]
            sizes.extend(x.numel() for x in outputs if isinstance(x, torch.Tensor))
            return result

    state, reference = random_state(0, size=500), random_state(1, size=500)
    with Watch():
        measures.density_error(state, reference, norm=2)
    assert max(sizes) <= 2 * 500 * 6


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize(
    ("measure", "part"),
    [
        (measures.density_error, tp.State.density_matrix),
        (measures.phi_error, lambda state: state.phi),
        (measures.sigma_error, lambda state: state.sigma),
    ],
)
class TestEveryMeasure:
    def test_blocks_count_as_one_block_diagonal_matrix(self, measure, part, norm):
        state, reference = random_state(0, 4, 2, 3), random_state(1, 2, 3)

        def joined(given):
            return scipy.linalg.block_diag(*part(given).flatten(0, 1).numpy())

        expected = [dense(joined(state[i]), joined(reference), norm) for i in range(4)]
        np.testing.assert_allclose(measure(state, reference, norm=norm, block_dims=2), expected)

    def test_a_failed_member_is_nan_and_spares_the_others(self, measure, part, norm):
        state, reference = random_state(0, 3), random_state(1)
        expected = dense(part(state), part(reference), norm)
        state.phi[1] = state.sigma[1] = expected[1] = np.nan
        np.testing.assert_allclose(measure(state, reference, norm=norm), expected)

    def test_gradient(self, measure, part, norm):
        factors = [
            x
            for seed in (0, 1)
            for x in attrgetter("phi", "sigma")(random_state(seed, size=5, skew=0.1))
        ]

        def error(*x):
            return measure(tp.State(*x[:2], check=False), tp.State(*x[2:], check=False), norm=norm)

        assert torch.autograd.gradcheck(error, [x.clone().requires_grad_() for x in factors])

    def test_single_precision_is_measured_in_double(self, measure, part, norm):
        reference = random_state(0)
        state = reference.to(torch.complex64)
        with torch.device("meta"):
            error = measure(state, reference, norm=norm)
        expected = dense(part(state.to(torch.complex128)), part(reference), norm)
        np.testing.assert_allclose(error, expected, rtol=1e-6)


def test_orbital_errors_single_out_each_column():
    reference = random_state(0)
    angles = torch.tensor([[0.0, 0.3, 1e-9], [2.0, 0.0, 0.0]], dtype=torch.float64)
    state = tp.State(reference.phi * torch.exp(1j * angles)[:, None], reference.sigma)
    errors = measures.orbital_errors(state, reference)
    np.testing.assert_allclose(errors, 2 * torch.sin(angles / 2), atol=1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: measures.density_error(None, s), "keep_states"),
        (lambda s: measures.density_error(s, random_state(0, size=8)), "9 points"),
        (lambda s: measures.density_error(s, random_state(0, 3)), "do not broadcast"),
        (lambda s: measures.density_error(s, s, norm=1), "Unknown norm"),
        (lambda s: measures.density_error(s, s, block_dims=2), "len.H.blocks"),
        (lambda s: measures.phi_error(s, random_state(0, rank=2)), "Use density_error"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(random_state(0, 2))
