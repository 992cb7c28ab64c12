import numpy as np
import pytest
import scipy.linalg
import torch

from torchpt.solvers.eigensolver import lobpcg


def noise(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def solve(matrix, guess, tolerance=1e-10, guards=2, max_iterations=300):
    wanted = torch.full(guess.shape[-2:-1], tolerance, dtype=torch.float64)
    wanted[len(wanted) - guards :] = torch.inf
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).real.abs()[..., None, :] + 5
    return lobpcg(
        lambda rows: rows @ matrix.mT,
        lambda residuals, vectors, values: residuals / diagonal,
        guess,
        tolerance=wanted,
        max_iterations=max_iterations,
    )


def stiff(*batch, dtype=torch.float64):
    coupling = noise(*batch, 90, 90, dtype=dtype)
    return torch.diag(torch.arange(90.0).square()) + coupling + coupling.mH


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_batch_agrees_with_scipy(dtype):
    matrix = stiff(2, 3, dtype=dtype)
    pairs = solve(matrix, noise(2, 3, 8, 90, dtype=dtype))
    expected = [scipy.linalg.eigvalsh(m)[:6] for m in matrix.flatten(0, 1).numpy()]
    np.testing.assert_allclose(pairs.values.flatten(0, 1)[:, :6], expected, atol=1e-10)
    misfit = pairs.vectors @ matrix.mT - pairs.values[..., None] * pairs.vectors
    assert misfit[..., :6, :].norm(dim=-1).max() < 2e-10
    assert (pairs.vectors @ pairs.vectors.mH - torch.eye(8)).abs().max() < 1e-13


def test_it_finds_every_copy_of_a_degenerate_level():
    values = torch.tensor([0.0, 1, 1, 1, 1, 1, 2, 2, 2, *range(3, 54)], dtype=torch.float64)
    turn = torch.linalg.qr(noise(60, 60)).Q
    pairs = solve(turn * values @ turn.T, noise(9, 60))
    torch.testing.assert_close(pairs.values[:7], values[:7], rtol=0, atol=1e-12)


def test_a_member_that_starts_exact_stays_exact_beside_one_that_does_not():
    diagonal = torch.diag(torch.arange(90, dtype=torch.float64) + 1)
    guess = torch.stack([torch.eye(90, dtype=torch.float64)[:6], noise(6, 90)])
    pairs = solve(torch.stack([diagonal, stiff()]), guess)
    torch.testing.assert_close(pairs.values[0], diagonal.diagonal()[:6], rtol=0, atol=1e-12)
    torch.testing.assert_close(pairs.values[1, :4], torch.linalg.eigvalsh(stiff())[:4])


def test_a_warm_start_needs_fewer_iterations():
    cold = solve(stiff(), noise(6, 90))
    assert solve(stiff(), cold.vectors, 1e-9).iterations == 0
    assert solve(stiff() + 1e-7 * stiff(1)[0], cold.vectors).iterations < cold.iterations / 2


def test_it_stays_at_rounding_when_the_tolerance_is_out_of_reach():
    pairs = solve(stiff(), noise(6, 90), tolerance=0.0, max_iterations=400)
    assert pairs.iterations == 400
    assert (pairs.vectors @ pairs.vectors.T - torch.eye(6)).abs().max() < 1e-12
    torch.testing.assert_close(pairs.values, torch.linalg.eigvalsh(stiff())[:6], rtol=0, atol=1e-9)
