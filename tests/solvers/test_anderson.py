import torch

from torchpt.solvers.anderson import anderson

OPTIONS = {"tolerance": 1e-11, "max_iterations": 60, "depth": 10}


def linear_problem(members, size):
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(members, size, size, dtype=torch.complex128, generator=generator)
    strength = torch.linspace(0.01, 0.7, members, dtype=torch.float64)[:, None, None]
    matrix = torch.eye(size) + strength * noise / size**0.5
    return matrix, torch.randn(members, size, 1, dtype=torch.complex128, generator=generator)


def test_each_member_solves_its_system_as_it_would_alone():
    matrix, right = linear_problem(3, 12)
    together = anderson(lambda x: right - matrix @ x, torch.zeros_like(right), **OPTIONS)
    torch.testing.assert_close(together.x, torch.linalg.solve(matrix, right), rtol=0, atol=1e-9)
    assert together.iterations[0] < together.iterations[2]
    for m in range(3):
        alone = anderson(lambda x, m=m: right[m] - matrix[m] @ x, 0 * right[:1], **OPTIONS)
        assert alone.iterations == together.iterations[m]


def test_more_history_than_unknowns_is_safe():
    solution = anderson(lambda x: torch.cos(x) - x, torch.zeros(1, 1).double(), **OPTIONS)
    assert abs(solution.x.item() - 0.7390851332151607) < 1e-11


def test_singular_nan_and_solved_members_do_not_touch_the_others():
    def correction(x):
        return torch.stack([torch.cos(x[0]) - x[0], 1 + 0 * x[1], x[2] * torch.nan, 0 * x[3]])

    solution = anderson(correction, torch.zeros(4, 2).double(), **OPTIONS)
    assert solution.converged.tolist() == [True, False, False, True]
    assert solution.iterations[1:].tolist() == [60, 1, 1]
    assert (solution.x[0] - 0.7390851332151607).abs().max() < 1e-11
    assert solution.x[1].isfinite().all()
    assert not solution.x[3].any()
