import torch

from torchpt.solvers.conjugate import conjugate_gradient


def test_each_row_is_solved_and_a_zero_row_stays_zero():
    generator = torch.Generator().manual_seed(0)
    root, target = torch.randn(2, 12, 12, dtype=torch.complex128, generator=generator)
    matrix = root @ root.mH + torch.eye(12)
    target[3] = 0

    def solve(limit):
        return conjugate_gradient(
            lambda x: x @ matrix.T,
            lambda r: r / matrix.diagonal().real,
            target,
            tolerance=torch.tensor(1e-12),
            max_iterations=limit,
        )

    x, converged = solve(40)
    assert converged
    torch.testing.assert_close(x, torch.linalg.solve(matrix, target.T).T, rtol=0, atol=1e-11)
    assert not solve(3)[1]
