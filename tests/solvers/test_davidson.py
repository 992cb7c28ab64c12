import numpy as np
import pytest
import scipy.linalg
import torch

from tests.solvers.test_eigensolver import noise, stiff
from torchpt.solvers.davidson import MixedPrecision, davidson


def solve(matrix, guess, tolerance, preconditioned=True, **options):
    wanted = torch.full(guess.shape[-2:-1], tolerance, dtype=torch.float64)
    wanted[-2:] = torch.inf
    rough = matrix.to(torch.complex64 if matrix.is_complex() else torch.float32)
    diagonal = rough.diagonal(dim1=-2, dim2=-1).real.abs()[..., None, :] * preconditioned + 1
    operator = MixedPrecision(
        lambda rows: rows @ matrix.mT,
        lambda rows: rows @ rough.mT,
        lambda residuals, vectors, values: residuals / diagonal,
    )
    return davidson(operator, guess, tolerance=wanted, max_iterations=200, **options)


def near_levels(matrix, error):
    vectors = torch.linalg.eigh(matrix)[1][..., :8].mT
    return vectors + error * noise(*vectors.shape, dtype=matrix.dtype) / torch.arange(1, 91) ** 2


def misfits(matrix, pairs):
    return (pairs.vectors @ matrix.mT - pairs.values[..., None] * pairs.vectors).norm(dim=-1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-7, 1e-11])
def test_it_agrees_with_scipy_beyond_single_precision_and_knows_its_residuals(dtype, tolerance):
    matrix = stiff(2, 3, dtype=dtype) / 20
    pairs, slow = solve(matrix, near_levels(matrix, 0.05), tolerance)
    expected = [scipy.linalg.eigvalsh(m)[:6] for m in matrix.flatten(0, 1).numpy()]
    assert not slow
    np.testing.assert_allclose(pairs.values.flatten(0, 1)[:, :6], expected, 0, tolerance / 10)
    assert pairs.residuals[..., :6].max() <= tolerance
    assert (misfits(matrix, pairs) - pairs.residuals)[..., :6].max() < tolerance / 10
    assert (pairs.vectors @ pairs.vectors.mH - torch.eye(8)).abs().max() < 1e-13


def test_a_block_that_starts_exact_stays_exact_beside_one_that_does_not():
    matrix = torch.stack([torch.diag(torch.arange(90.0).double()), stiff() / 20])[None]
    guess = near_levels(matrix, 0.05)
    guess[0, 0] = torch.eye(90)[:8]
    pairs, _ = solve(matrix, guess, 1e-10)
    torch.testing.assert_close(pairs.values[0, 0], torch.arange(8.0).double(), rtol=0, atol=1e-12)
    assert misfits(matrix, pairs)[..., :6].max() < 1.1e-10


def test_tracked_rows_improve_even_within_the_tolerance():
    matrix = stiff(1, 2) / 20
    guess = near_levels(matrix, 1e-7)
    left, followed = (solve(matrix, guess, 1e-6, tracked=count)[0] for count in (0, 6))
    assert left.iterations == 0
    assert misfits(matrix, followed)[..., :6].norm() < 0.3 * misfits(matrix, left)[..., :6].norm()


def test_it_soon_gives_up_without_a_preconditioner():
    pairs, slow = solve(stiff(1, 1), noise(1, 1, 8, 90), 1e-10, preconditioned=False)
    assert slow
    assert pairs.iterations < 30
