import math

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.systems import double, error, matrices, ring

GRID = tp.Grid(0, 1, 4)


@pytest.mark.parametrize("case", [matrices(), ring()], ids=["matrices", "ring"])
def test_matrix_is_the_dense_hamiltonian(case):
    rho = case.state.density_matrix()
    found = case.hamiltonian.matrix([0.1, 0.7], rho)[1]
    np.testing.assert_allclose(found, case.dense(0.7, rho.numpy()), atol=1e-13)


def test_the_trap_is_the_papers_model():
    x, unit, rho = np.arange(8) * math.pi, np.eye(8), ring().state.density_matrix()
    kinetic = (2 * unit - np.roll(unit, 1, 0) - np.roll(unit, -1, 0)) / (2 * math.pi**2)
    local = x**2 + 10 * np.sin(x / 4) * math.sin(16 * math.pi * 0.02)
    kernel = 2 * math.pi / (0.5 * 100) * np.exp(-0.5 * abs(x[:, None] - x))
    found = tp.models.yukawa_trap(points_per_cell=2, kappa=[0.01, 0.5]).matrix(0.02, rho)[1]
    np.testing.assert_allclose(found, kinetic + np.diag(local) - kernel * rho.numpy(), atol=1e-12)


@pytest.mark.filterwarnings("ignore:__array_wrap__")
@pytest.mark.parametrize("method", [tp.RK4(0.01), tp.Auto(1e-8)], ids=repr)
@pytest.mark.parametrize(
    "envelope",
    [
        math.sin,
        np.sin,
        lambda t: torch.sin(t) if t > 0 else 0,
        lambda t: double([1, 1]) * math.sin(t),
    ],
    ids=["math", "numpy", "branch", "batched"],
)
def test_envelopes_need_not_be_written_for_tensors(envelope, method):
    drive = np.array([[[0, 1], [1, 0]], [[0, 3], [3, 0]]])
    hamiltonian = tp.Hamiltonian.from_matrices(np.zeros((2, 2)), [(drive, envelope)])
    result = tp.propagate(hamiltonian, tp.State([[1], [0]], [[1]]), [0, 1], method=method)
    expected = torch.sin(double([1, 3]) * (1 - math.cos(1))) ** 2
    torch.testing.assert_close(
        result.final.density_matrix()[:, 1, 1].real, expected, rtol=0, atol=1e-7
    )


def test_a_mean_field_written_for_one_matrix_serves_one_member_and_refuses_a_batch():
    case = ring(amplitude=0)
    h0, scale = case.dense(0, np.zeros((8, 8))), 2 / (2 * math.pi / 8)

    def field(rho):
        return scale * torch.diag(torch.diag(rho))

    result = tp.propagate(tp.Hamiltonian.from_matrices(h0, mean_field=field), case.state, [0, 1])
    assert error(result.final.density_matrix(), case.exact([0, 1])[-1]) < 3e-6
    with pytest.raises(ValueError, match="not for a batch"):
        tp.propagate(tp.Hamiltonian.from_matrices([h0, h0], mean_field=field), case.state, [0, 1])


def test_parameters_are_read_at_each_run():
    depth = torch.ones(4, dtype=torch.float64)
    hamiltonian = tp.Hamiltonian(GRID, [tp.Potential(depth)])
    depth *= 3
    assert hamiltonian.matrix()[0, 0] == 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tp.Hamiltonian.from_matrices([[0, 1], [0, 0]]), "h0 is not Hermitian"),
        (lambda: tp.Hamiltonian.from_matrices(np.ones((2, 3))), "shape"),
        (lambda: tp.Hamiltonian.from_matrices([[math.nan]]), "NaN"),
        (
            lambda: tp.Hamiltonian.from_matrices(np.eye(2), [([[0, 1j], [1j, 0]], math.sin)]),
            "Hermitian",
        ),
        (lambda: tp.Hamiltonian.from_matrices(np.eye(2), [(np.eye(3), math.sin)]), "2, 2"),
        (lambda: tp.Hamiltonian.from_matrices(np.eye(2), [np.eye(2)]), "pairs"),
        (lambda: tp.Hamiltonian.from_matrices(np.eye(2), mean_field=torch.triu), "Hermitian"),
        (lambda: tp.Hamiltonian(GRID, [tp.Potential(np.ones(5))]), "one value per point"),
        (lambda: tp.Hamiltonian(GRID, [tp.Potential(lambda x: 1 / x)]), "infinity"),
        (lambda: tp.Hamiltonian(GRID, [tp.Potential(lambda x: 1j * x)]), "complex"),
        (lambda: tp.Hamiltonian(GRID, [tp.Potential(lambda x: double([1, 2]) * x)]), "in front"),
        (lambda: tp.Hamiltonian(GRID, [tp.Drive(torch.sin, lambda t: torch.exp(1j * t))]), "real"),
        (lambda: tp.Hamiltonian(GRID, [tp.Drive(torch.sin, 1.0)]), "function of time"),
        (lambda: tp.Hamiltonian(GRID, [tp.Kinetic]), "not a term"),
        (lambda: tp.Hamiltonian(GRID, [tp.Kinetic(), tp.Kinetic()]), "more than one"),
        (lambda: tp.Hamiltonian(GRID, [], spin="up"), "restricted"),
        (lambda: tp.Hamiltonian(GRID, [], epsilon=0), "positive"),
        (lambda: tp.models.driven_lattice(omega=[1, 2], amplitude=[1, 2, 3]), "do not broadcast"),
        (lambda: tp.models.driven_lattice(omega=math.nan), "omega contains NaN"),
        (lambda: tp.Grid(1, 0, 4), "lower < upper"),
        (lambda: tp.Grid((0, 0), (1, 1, 1), 4), "common length"),
        (lambda: tp.Grid(0, 1, 4, stencil=3), "spectral"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
