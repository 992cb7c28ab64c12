import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchpt as tp
from torchpt import bounds

SIZE, RANK, START = 6, 3, 0.4


def hermitian(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(SIZE, SIZE)) + 1j * rng.normal(size=(SIZE, SIZE))
    return (matrix + matrix.conj().T) / 4


H0, DRIVE, KERNEL = hermitian(0), hermitian(1), hermitian(2).real


def model(strength=1.0, envelope=lambda t: torch.sin(3 * t), **options):
    """A mean field that is quadratic in rho and, through abs, not analytic in its entries."""
    kernel, strength = torch.tensor(KERNEL), torch.as_tensor(strength)[..., None, None]

    def mean_field(rho):
        return strength * (kernel * rho + rho @ rho + rho.abs() ** 2)

    return tp.Hamiltonian.from_matrices(H0, [(DRIVE, envelope)], mean_field, **options)


def mixed_state(size=SIZE, blocks=(), seed=0):
    rng = np.random.default_rng(seed)
    shape = (*blocks, size, RANK)
    phi = np.linalg.qr(rng.normal(size=shape) + 1j * rng.normal(size=shape)).Q
    return tp.State(phi, np.diag([1.0, 0.6, 0.2]))


def bracket(a, b):
    return a @ b - b @ a


def measured(matrix, state, epsilon=1.0, spacing=2e-3):
    """Norms of three derivatives of each quantity, by differences along SciPy's solution."""
    phi, occupations = state.phi.numpy(), state.sigma.numpy()

    def dagger(x):
        return x.conj().swapaxes(-1, -2)

    def slope(t, flat):
        psi, transported = flat.reshape(2, *phi.shape)
        h = matrix(t, psi @ occupations @ dagger(psi))
        outside = h @ transported - transported @ (dagger(transported) @ h @ transported)
        return -1j / epsilon * np.ravel([h @ psi, outside])

    def path(sign):
        times = START + sign * spacing * np.arange(3)
        run = solve_ivp(slope, times[[0, -1]], np.ravel([phi, phi]), "DOP853", times, **tight)
        return run.y.T.reshape(3, 2, *phi.shape)

    tight = {"rtol": 1e-13, "atol": 1e-15}
    psi, transported = np.concatenate([path(-1)[:0:-1], path(1)]).swapaxes(0, 1)
    rho = psi @ occupations @ dagger(psi)
    curves = {
        "projector": psi @ dagger(psi),
        "density": rho,
        "phi": transported,
        "sigma": dagger(transported) @ rho @ transported,
        "psi": psi,
    }
    stencils = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [-6, 12, 0, -12, 6]]) / 12
    stencils = stencils / spacing ** np.arange(1, 4)[:, None]
    return {
        name: np.linalg.norm(np.tensordot(stencils, curve, 1), 2, (-2, -1)).reshape(3, -1).max(1)
        for name, curve in curves.items()
    }


def assert_above(found, truth):
    for name, values in truth.items():
        bound = getattr(found, name).numpy()
        assert (bound >= values * (1 - 1e-5)).all(), name
        if name != "sigma":  # the first derivatives are identities
            assert bound[0] == pytest.approx(values[0], rel=1e-5), name
        if name in ("projector", "density", "psi"):
            assert (bound < 10 * values).all(), name


@pytest.mark.parametrize(("strength", "epsilon"), [(0.0, 1.0), (1.0, 1.0), (4.0, 1.0), (1.0, 0.3)])
def test_each_bound_lies_above_the_measured_derivative(strength, epsilon):
    def matrix(t, rho):
        return H0 + np.sin(3 * t) * DRIVE + strength * (KERNEL * rho + rho @ rho + abs(rho) ** 2)

    state = mixed_state()
    found = bounds.derivatives(model(strength, epsilon=epsilon), state, START)
    assert_above(found, measured(matrix, state, epsilon))


def test_every_term_and_sum_equals_the_papers_formula():
    state, epsilon = mixed_state(), 0.5
    psi, rho = state.phi.numpy(), state.density_matrix().numpy()
    h = (H0 + np.sin(3 * START) * DRIVE + KERNEL * rho + rho @ rho + abs(rho) ** 2) / epsilon
    h_t, h_tt = 3 * np.cos(3 * START) * DRIVE / epsilon, -9 * np.sin(3 * START) * DRIVE / epsilon

    def h_rho(x):  # extended from Hermitian x to be linear over the complex numbers
        return (KERNEL * x + x @ rho + rho @ x + rho.T * x + rho * x.T) / epsilon

    def norm(*matrices):
        return sum(np.linalg.norm(matrix, 2) for matrix in matrices)

    c = bracket(h, rho)
    f = h_rho(c)
    induced = [2 * (c @ c + c * c.T) / epsilon, *(h_rho(bracket(a, rho)) for a in (h_t, f))]
    induced.append(h_rho(bracket(h, c)))

    def lemma(x, outer):
        b = bracket(h, x)
        third = [bracket(h_tt, x), *map(outer, induced), 2 * bracket(h_t, b), 2 * bracket(f, b)]
        third += [bracket(h, bracket(h_t, x)), bracket(h, bracket(f, x)), bracket(h, bracket(h, b))]
        return [norm(b), norm(bracket(h_t, x), outer(f), bracket(h, b)), norm(*third)]

    found = bounds.derivatives(model(epsilon=epsilon), state, START)
    np.testing.assert_allclose(found.projector, lemma(psi @ psi.conj().T, lambda a: a))
    np.testing.assert_allclose(found.density, lemma(rho, lambda a: bracket(a, rho)))
    plain = [h @ h @ h @ psi, h @ h_t @ psi, 2 * h_t @ h @ psi, h_tt @ psi]
    np.testing.assert_allclose(found.psi[2], norm(*plain, h @ f, 2 * f @ h, *induced))
    np.testing.assert_allclose(found.terms["H^3 Psi"], norm(plain[0]))
    np.testing.assert_allclose(found.terms["H_rhorho([H,rho])^2"], norm(induced[0]))
    np.testing.assert_allclose(found.terms["[H,[H_t,rho]]"], norm(bracket(h, bracket(h_t, rho))))


def test_a_stationary_state_has_no_commutators_but_turns_in_the_schroedinger_gauge():
    hamiltonian = tp.Hamiltonian.from_matrices(np.diag([2.0, -3.0, 5.0]))
    found = bounds.derivatives(hamiltonian, tp.State(np.eye(3)[:, :2], np.diag([1, 0.5])))
    for name in ("projector", "density", "phi", "sigma"):
        assert getattr(found, name).tolist() == [0, 0, 0]
    np.testing.assert_allclose(found.psi, [3, 9, 27])


def on_grid(*terms, periodic=False, **options):
    grid = tp.Grid(-4, 4, 8, periodic=periodic)
    return tp.Hamiltonian(grid, [tp.Kinetic(), tp.Potential(torch.cos), *terms], **options)


def pulse():
    return tp.pulses.Gaussian(1.0, 2.0, 1.5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: tp.models.yukawa_trap(1, 8, omega=3.0, amplitude=1.0),
        lambda: on_grid(tp.Field(pulse()), tp.Hartree(tp.kernels.SoftCoulomb()), spin="restricted"),
        lambda: on_grid(tp.Exchange(tp.kernels.SoftCoulomb()), spin="polarized"),
        lambda: on_grid(tp.Field(pulse(), gauge="velocity"), periodic=True, kpoints=2),
        lambda: on_grid(tp.LocalField(lambda n: -3 * n ** (1 / 3))),
        lambda: tp.Hamiltonian(tp.Grid((0, 0, 0), (4, 4, 4), (2, 2, 3)), [tp.Kinetic(), tp.LDA()]),
    ],
    ids=["trap", "hartree", "polarized exchange", "k-points", "local field", "lda"],
)
def test_bounds_hold_for_the_terms_on_a_grid(build):
    hamiltonian = build()
    state = mixed_state(hamiltonian.size, hamiltonian.blocks)
    truth = measured(lambda t, rho: hamiltonian.matrix(t, torch.tensor(rho)).numpy(), state)
    assert_above(bounds.derivatives(hamiltonian, state, START), truth)


def test_a_kick_on_a_ring_counts_from_its_time_on():
    hamiltonian = on_grid(periodic=True) + tp.Kick(0.7, time=1.0)
    hamiltonian = hamiltonian + tp.Potential(lambda x: -torch.cos(x))
    rest = tp.State(np.full((8, 1), 8**-0.5), [[1.0]])
    energies = [bounds.derivatives(hamiltonian, rest, t).terms["H Psi"] for t in (0.9, 1.0)]
    np.testing.assert_allclose(energies, [0, 0.7**2 / 2], atol=1e-14)


def test_a_batch_along_a_run_equals_its_members_at_each_time(monkeypatch):
    monkeypatch.setattr(bounds, "_CHUNK_ENTRIES", 4 * SIZE**2)
    strength, omega, epsilon = [0.5, 2.0], torch.arange(1, 4).double(), [1.0, 0.5, 0.25]
    batch = model([[s] for s in strength], lambda t: torch.sin(omega * t), epsilon=epsilon)
    run = tp.propagate(batch, mixed_state(), [0, 0.1], method=tp.PTIM(0.02), keep_states=True)
    with torch.device("meta"):
        found = bounds.derivatives(batch, run.states, run.times)
    assert found.density.shape == (2, 3, 2, 3)
    for i, j, k in [(0, 0, 0), (0, 2, 1), (1, 1, 1), (1, 2, 0)]:
        member = model(strength[i], lambda t, j=j: torch.sin(omega[j] * t), epsilon=epsilon[j])
        alone = bounds.derivatives(member, run.states[i, j, k], run.times[k])
        torch.testing.assert_close(found.sigma[i, j, k], alone.sigma)
        torch.testing.assert_close({f: x[i, j, k] for f, x in found.terms.items()}, alone.terms)


def test_a_failed_member_is_nan_and_spares_the_others():
    good = mixed_state()
    state = tp.State(torch.stack([good.phi * torch.nan, good.phi]), good.sigma, check=False)
    found = bounds.derivatives(model(), state, START)
    assert found.density[0].isnan().all()
    torch.testing.assert_close(found.density[1], bounds.derivatives(model(), good, START).density)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_the_callers_gradient_mode_changes_nothing(mode):
    expected = bounds.derivatives(model(), mixed_state(), START)
    strength = torch.tensor(1.0, requires_grad=True)
    hamiltonian = model(strength)
    with mode():
        found = bounds.derivatives(hamiltonian, mixed_state(), START)
    torch.testing.assert_close(found.terms, expected.terms)
    assert not found.density.requires_grad
    assert strength.grad is None


class OnceDifferentiableSine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, t):
        ctx.save_for_backward(t)
        return t.sin()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].cos()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Converting a tensor")
@pytest.mark.parametrize(
    "hamiltonian",
    [
        lambda: model(envelope=lambda t: math.sin(3 * t)),
        lambda: model(envelope=OnceDifferentiableSine.apply),
        lambda: model(envelope=lambda t: t * math.cos(t)),
        lambda: model(envelope=lambda t: np.sin(3 * t)),
        lambda: model(envelope=lambda t: torch.sin(t.detach())),
        lambda: tp.Hamiltonian.from_matrices(H0, mean_field=lambda r: KERNEL * r.detach().numpy()),
    ],
)
def test_a_function_outside_torch_is_an_error_and_not_a_zero(hamiltonian):
    with pytest.raises(tp.GradientError, match="torch operations"):
        bounds.derivatives(hamiltonian(), mixed_state(), START)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounds.derivatives(model(), None), "keep_states"),
        (lambda: bounds.derivatives(model(), mixed_state(), [0, 1]), "one time"),
        (lambda: bounds.derivatives(model(), mixed_state(), math.nan), "NaN"),
        (lambda: bounds.derivatives(model(), mixed_state(8)), "Build the state"),
        (lambda: bounds.derivatives(on_grid(tp.Absorber(1, 1)), mixed_state(8)), "Hermitian"),
        (lambda: bounds.derivatives(tp.models.driven_lattice(40), mixed_state()), "coarser"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
