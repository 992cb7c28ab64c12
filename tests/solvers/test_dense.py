"""`eigh` and `qr` on a simulated GPU, which refuses what CUDA is reported to get wrong."""

import numpy as np
import pytest
import torch

from tests.simulated_gpu import simulated_gpus
from torchpt.solvers import dense


def noise(*shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((2, 17_000, 2, 2), torch.complex128),
        ((9, 40, 40), torch.complex64),
        ((3, 3), torch.float32),
    ],
)
def test_eigh_agrees_with_numpy(shape, dtype, monkeypatch):
    monkeypatch.setattr(dense, "_HOST_EIGH_SIZES", range(33, 65))
    matrix = noise(*shape, dtype=dtype)
    matrix, slack = matrix + matrix.mH, 500 * torch.finfo(dtype).eps
    with simulated_gpus():
        found = *dense.eigh(matrix.to("cuda:1")), dense.eigvalsh(matrix.to("cuda:1"))
        assert {str(x.device) for x in found} == {"cuda:1"}
        values, vectors, alone = (x.cpu() for x in found)
    exact = torch.from_numpy(np.linalg.eigvalsh(matrix.numpy()))
    rebuilt = vectors * values[..., None, :] @ vectors.mH
    torch.testing.assert_close((values, alone, rebuilt), (exact, exact, matrix), rtol=0, atol=slack)


@pytest.mark.parametrize("count", [2, 20])
def test_qr_has_the_gram_determinant_and_its_gradient(count):
    matrix = noise(count, 6, 3).requires_grad_()
    with simulated_gpus():
        basis, triangle = dense.qr(matrix.to("cuda"))
        assert (basis @ triangle - matrix.to("cuda")).abs().max() < 1e-14
        (2 * triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum()).backward()
    torch.testing.assert_close(matrix.grad, 2 * torch.linalg.pinv(matrix.detach()).mH)
