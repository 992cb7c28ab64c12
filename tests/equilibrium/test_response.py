"""Gradients of thermal states against central differences."""

import math
from dataclasses import replace

import pytest
import torch

import torchpt as tp
from torchpt.basis.grid_numerics import ON_GRID

RING = tp.Grid(0, 4 * math.pi, 32, stencil=2)
INF = math.inf


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def loss(state):
    """A function of rho, mu and the energies that has no symmetry."""
    rho = state.density_matrix()
    index = torch.arange(rho.shape[-2:].numel(), dtype=torch.float64).reshape(rho.shape[-2:])
    probe = torch.polar(torch.ones_like(index), index.square() / 7)
    blocks = (rho * probe).sum((-2, -1)).real.reshape(-1)
    spins = torch.arange(1, len(blocks) + 1)
    return (blocks * spins).sum() + 0.7 * state.mu.sum() + 0.3 * state.energies[..., :3].sum()


def assert_gradient(function, *values, step=1e-5, tolerance=2e-6):
    leaves = [number(value).requires_grad_() for value in values]
    gradients = torch.autograd.grad(function(*leaves), leaves)
    for which, gradient in enumerate(gradients):
        sides = []
        for sign in (1, -1):
            moved = [number(v) + sign * step * (i == which) for i, v in enumerate(values)]
            sides.append(function(*moved).item())
        expected = (sides[0] - sides[1]) / (2 * step)
        assert abs(expected) > 1e-4
        assert gradient.sum().item() == pytest.approx(expected, rel=tolerance, abs=tolerance)


def ring(tilt, *terms, grid=RING, depth=1.0, **options):
    """Two cells of a lattice, whose levels are degenerate in pairs until `tilt` splits them."""
    potential = tp.Potential(lambda x: depth * torch.cos(x) + tilt * torch.sin(x / 2 + 0.3) ** 3)
    return tp.Hamiltonian(grid, [tp.Kinetic(), potential, *terms], **options)


@pytest.mark.parametrize("depth", [0.0, 1.0])
@pytest.mark.parametrize("rank", [11, 32, None])
def test_a_perturbation_that_splits_degenerate_levels(depth, rank):
    def function(tilt, electrons, beta):
        return loss(tp.thermal_state(ring(tilt, depth=depth), electrons, beta, rank))

    assert_gradient(function, 0.0, 3.3, 2.5, step=1e-4)


@pytest.mark.parametrize(("beta", "rank"), [(INF, None), (INF, 7), (300.0, None), (300.0, 2)])
def test_an_insulator(beta, rank):
    assert_gradient(lambda tilt: loss(tp.thermal_state(ring(tilt), 2, beta, rank)), 0.1)


def test_mu_of_an_insulator_moves_with_the_temperature():
    free = tp.Hamiltonian(RING, [tp.Kinetic(mass=0.02)])  # one level below the gap, two above
    assert_gradient(lambda beta: tp.thermal_state(free, 1, beta).mu, 20.0)


def test_a_partly_filled_level_at_zero_temperature():
    assert_gradient(lambda t, n: loss(tp.thermal_state(ring(t), n, INF)), 0.2, 2.4)


def test_the_papers_lattice_whose_rank_splits_a_pair():
    def function(tilt):
        hamiltonian = tp.models.driven_lattice() + tp.Potential(lambda x: tilt * torch.sin(x / 4))
        return loss(tp.thermal_state(hamiltonian, 20, 1.453, 64))

    assert_gradient(function, 0.0, step=1e-4)


def test_a_split_pair_with_little_occupation_errs_no_more_than_the_rank_does():
    def gradient(rank):
        tilt = number(0.0).requires_grad_()
        hamiltonian = ring(tilt, depth=0.0)
        return torch.autograd.grad(loss(tp.thermal_state(hamiltonian, 3, 4.0, rank)), tilt)[0]

    assert gradient(10).item() == pytest.approx(gradient(32).item(), abs=1e-3)


@pytest.mark.parametrize(("beta", "electrons"), [(2.0, 3.0), (INF, 2.0)])
def test_self_consistent_with_closures(beta, electrons):
    def function(tilt, repulsion, reach):
        terms = tp.LocalField(lambda n: repulsion * n), tp.Exchange(lambda r: torch.exp(-r / reach))
        return loss(tp.thermal_state(ring(tilt, *terms), electrons, beta, tolerance=1e-12))

    assert_gradient(function, 0.1, 2.0, 0.6, step=1e-4)


@pytest.mark.parametrize("magnetization", [None, 0.6])
def test_spin_and_k_points(magnetization):
    def function(tilt, electrons, beta, *fixed):
        grid = tp.Grid(0, 4 * math.pi, 12)
        terms = tp.Hartree(tp.kernels.Yukawa(1.0)), tp.LocalField(lambda n: -0.3 * n)
        hamiltonian = ring(tilt, *terms, grid=grid, spin="polarized", kpoints=3)
        options = {"magnetization": fixed[0] if fixed else None, "tolerance": 1e-12}
        return loss(tp.thermal_state(hamiltonian, electrons, beta, 9, **options))

    assert_gradient(function, 0.1, 3.0, 3.0, *[magnetization] * bool(magnetization), step=1e-4)


def test_the_weights_of_a_module():
    torch.manual_seed(0)
    layers = torch.nn.Linear(32, 4), torch.nn.Tanh(), torch.nn.Linear(4, 32)
    network = torch.nn.Sequential(*layers).double()

    def value():
        return loss(tp.thermal_state(ring(0.1, tp.LocalField(network)), 3, 2.0, tolerance=1e-12))

    value().backward()
    weight, sides = network[0].weight, []
    with torch.no_grad():
        for step in (1e-4, -2e-4):
            weight[1, 7] += step
            sides.append(value().item())
    assert weight.grad[1, 7].item() == pytest.approx((sides[0] - sides[1]) / 2e-4, rel=1e-5)


def test_gradcheck_of_a_complex_matrix_with_a_mean_field():
    raw = torch.randn(4, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(1))

    def function(raw, beta):
        hamiltonian = tp.Hamiltonian.from_matrices(raw + raw.mH, mean_field=lambda r: 0.4 * r @ r)
        state = tp.thermal_state(hamiltonian, 1.5, beta, 3, tolerance=1e-13)
        return state.density_matrix(), state.mu, state.energies, state.phi.abs().square()

    arguments = raw.requires_grad_(), number(2.0).requires_grad_()
    assert torch.autograd.gradcheck(function, arguments, fast_mode=True, atol=1e-6, rtol=1e-5)


def test_each_member_of_a_batch_gets_its_own_gradient():
    def gradients(tilt, beta):
        tilt, beta = number(tilt).requires_grad_(), number(beta).requires_grad_()
        hamiltonian = ring(tilt[..., None], tp.LocalField(lambda n: n))
        state = tp.thermal_state(hamiltonian, 2, beta, 12)
        value = state.density_matrix()[..., 3, 5].real.sum() + state.mu.sum()
        return torch.stack(torch.autograd.grad(value, [tilt, beta]), -1)

    tilts, betas = [0.1, 0.1, 0.3, 0.1], [3.0, INF, 5.0, 3.0]
    singly = torch.stack([gradients(*pair) for pair in zip(tilts, betas, strict=True)])
    torch.testing.assert_close(gradients(tilts, betas), singly, rtol=0, atol=1e-7)
    assert singly[1, 1] == 0


@pytest.mark.parametrize(("rank", "beta"), [(11, 3.0), (10, 12.0), (None, INF)])
def test_matrix_free_gradients_equal_dense_ones(monkeypatch, rank, beta):
    def gradient():
        leaves = [number(value).requires_grad_() for value in (0.0, 0.5)]
        grid = tp.Grid(0, 4 * math.pi, 288)
        hamiltonian = ring(leaves[0], tp.LocalField(lambda n: leaves[1] * n), grid=grid)
        state = tp.thermal_state(hamiltonian, 2, beta, rank)
        return torch.stack(torch.autograd.grad(loss(state), leaves))

    dense = gradient()
    monkeypatch.setattr(tp.Grid, "numerics", replace(ON_GRID, dense_size=0, dense_per_level=4))
    torch.testing.assert_close(gradient(), dense, rtol=1e-6, atol=1e-7)


def test_through_a_propagation():
    def function(tilt, beta):
        drive = tp.Drive(lambda x: torch.sin(x / 2), torch.sin)
        hamiltonian = ring(tilt, tp.LocalField(lambda n: n), drive)
        state = tp.thermal_state(hamiltonian, 3, beta, 11, tolerance=1e-12)
        method = tp.PTIM(0.1, solver=tp.Anderson(tolerance=1e-12))
        result = tp.propagate(hamiltonian, state, [0, 0.5], method=method, observables=["dipole"])
        return result.observables["dipole"][-1, 0]

    assert_gradient(function, 0.0, 2.0, step=1e-4)


def test_single_orbitals_that_are_not_degenerate():
    def function(tilt):
        return tp.thermal_state(ring(tilt), 2, 3.0, 11).phi[5, 1].abs().square()

    assert_gradient(function, 0.3)


@pytest.mark.filterwarnings("ignore::torchpt.AccuracyWarning")
@pytest.mark.parametrize(
    ("electrons", "beta", "rank", "read", "message"),
    [
        (3, 2.0, 11, lambda state: state.phi[5, 1].abs(), "single orbitals"),
        (2, INF, None, loss, "finite beta"),
        (1.5, 2.0, 2, lambda state: state.density_matrix()[0, 3].real, "splits a degenerate"),
    ],
)
def test_what_has_no_derivative_is_refused(electrons, beta, rank, read, message):
    hamiltonian = ring(number(0.0).requires_grad_(), depth=0.0)
    value = read(tp.thermal_state(hamiltonian, electrons, beta, rank))
    with pytest.raises(tp.GradientError, match=message):
        value.backward()


@pytest.mark.parametrize("read", [loss, lambda state: state.mu])
def test_the_number_of_electrons_at_a_closed_shell_is_refused(read):
    value = read(tp.thermal_state(ring(0.0), number(2.0).requires_grad_(), INF, 5))
    with pytest.raises(tp.GradientError, match="no derivative in their number"):
        value.backward()


def test_second_derivatives_are_refused():
    beta = number(2.0).requires_grad_()
    with pytest.raises(tp.GradientError, match="first derivatives only"):
        torch.autograd.grad(tp.thermal_state(ring(0.1), 3, beta).mu, beta, create_graph=True)


def test_no_graph_is_kept_unless_asked_for():
    hamiltonian = ring(number(0.1).requires_grad_())
    with torch.no_grad():
        plain = tp.thermal_state(hamiltonian, 3, 2.0)
    tracked = tp.thermal_state(hamiltonian, 3, 2.0)
    assert tracked.phi.requires_grad
    assert not plain.phi.requires_grad
    assert torch.equal(plain.density_matrix(), tracked.density_matrix())


def test_a_full_grid_and_an_empty_spin():
    def function(tilt, beta):
        grid = tp.Grid(0, 4 * math.pi, 6)
        hamiltonian = ring(tilt, tp.LocalField(lambda n: n), grid=grid, spin="polarized")
        state = tp.thermal_state(hamiltonian, [6, 2], beta, 6, magnetization=[6, 2])
        return loss(state)

    assert_gradient(function, 0.3, 2.0, step=1e-4)


def test_lda_with_degenerate_shells():
    def function(stretch, beta):
        trap = tp.Potential(lambda x, y, z: (stretch * x**2 + y**2 + z**2) / 2)
        terms = [tp.Kinetic(), trap, tp.Hartree(tp.kernels.Coulomb()), tp.LDA()]
        grid = tp.Grid(-3, 3, (5, 5, 5), periodic=False)
        state = tp.thermal_state(tp.Hamiltonian(grid, terms, "restricted"), 4, beta, 10)
        return state.density_matrix().diagonal().real @ grid.coordinates[0] ** 2

    assert_gradient(function, 1.0, 5.0, step=1e-4, tolerance=1e-5)


def test_a_vector_potential_and_single_precision_output():
    def function(amplitude, dtype=torch.complex128):
        field = tp.Field(tp.pulses.Continuous(amplitude, 1.0), gauge="velocity")
        return loss(tp.thermal_state(ring(0.0, field), 3, 2.5, time=1.0, dtype=dtype))

    assert_gradient(function, 0.2)
    amplitude = number(0.2).requires_grad_()
    single = torch.autograd.grad(function(amplitude, torch.complex64), amplitude)
    torch.testing.assert_close(
        single, torch.autograd.grad(function(amplitude), amplitude), rtol=1e-4, atol=0
    )
