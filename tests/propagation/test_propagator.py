"""U against SciPy on the dense equation, and against closed forms."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.linalg import expm

import torchpt as tp
from tests.crystals import aluminium, crystal
from tests.hamiltonian.evolution import SX, SZ, evolved
from tests.systems import double, hermitian, random_state
from torchpt.methods.explicit.stepper import DOP853
from torchpt.methods.magnus.stepper import Magnus


def close(found, exact, tolerance=1e-6):
    assert found.shape == np.shape(exact)
    assert np.linalg.norm(found.detach().numpy() - exact, axis=(-2, -1)).max() < 3 * tolerance


@pytest.mark.parametrize("size", [1, 2, 5, 40])
def test_a_floquet_scan_has_each_members_period_and_its_global_phase(size):
    rng, omega = np.random.default_rng(size), double([0.8, 2.0, 7.0])
    h0, w = hermitian(rng, size) + 11 * np.eye(size), hermitian(rng, size) + np.eye(size)
    hamiltonian = tp.Hamiltonian.from_matrices(h0, [(w, lambda t: torch.cos(omega * t) ** 2)])
    exact = [
        evolved(lambda t, x=x: h0 + np.cos(x * t) ** 2 * w, 0, np.pi / x) for x in omega.numpy()
    ]
    close(tp.propagator(hamiltonian, math.pi / omega), exact)


@pytest.mark.parametrize(
    "method",
    [
        Magnus(tolerance=5e-7),
        tp.Exponential(tolerance=5e-7),
        tp.Splitting(tolerance=5e-7),
        *(DOP853(tolerance=5e-7, frame=x) for x in (None, "diagonal", "eigenbasis")),
    ],
    ids=repr,
)
def test_each_method_that_auto_may_pick_keeps_the_phase_of_the_trace(method, monkeypatch):
    rng = np.random.default_rng(0)
    h0, w = hermitian(rng, 4) + 5 * np.eye(4), 0.01 * hermitian(rng, 4) + 3 * np.eye(4)
    monkeypatch.setattr("torchpt.propagation.job.choose", lambda *_: method)
    found = tp.propagator(tp.Hamiltonian.from_matrices(h0, [(w, torch.cos)]), [2.0, 5.0])
    close(found, [evolved(lambda t: h0 + np.cos(t) * w, 0, x) for x in (2, 5)])


def test_durations_starts_and_epsilon_broadcast_and_a_duration_may_be_zero():
    durations, starts, epsilons = np.array([0, 0.5, 3]), np.array([[-1.0], [2]]), [[[1]], [[0.5]]]
    hamiltonian = tp.Hamiltonian.from_matrices(SZ, [(SX, torch.sin)], epsilon=epsilons)
    found = tp.propagator(hamiltonian, durations, start=starts, tolerance=1e-9)
    exact = [
        [
            [evolved(lambda t, e=e: (SZ + np.sin(t) * SX) / e, s, s + d) for d in durations]
            for s in (-1, 2)
        ]
        for e in (1, 0.5)
    ]
    close(found, exact, 1e-9)
    assert torch.equal(found[1, 1, 0], torch.eye(2) + 0j)
    close(tp.propagator(hamiltonian, 0)[:, 0, 0], [np.eye(2)] * 2, 1e-15)


@pytest.mark.parametrize("size", [2, 24])
@pytest.mark.parametrize("kind", ["pulse", "function", "matrix"])
def test_members_meet_a_short_square_pulse_at_their_own_moments(kind, size):
    rng, on, off = np.random.default_rng(3), 5000.0, 5000.01
    h0, w = hermitian(rng, size), 100 * hermitian(rng, size)
    given = {
        "pulse": (h0, [(w, tp.pulses.PiecewiseConstant([on, off], [1.0]))]),
        "function": (h0, [(w, lambda t: 1.0 * ((t > on) & (t < off)))]),
        "matrix": (lambda t: h0 + w * (on < t < off),),
    }
    starts, durations = np.array([4999.0, 4999.7, 3.0]), np.array([2.0, 0.305, 1.0])
    found = tp.propagator(tp.Hamiltonian.from_matrices(*given[kind]), durations, start=starts)
    exact = []
    for first, last in zip(starts, starts + durations, strict=True):
        before, during, after = np.diff(np.clip([first, on, off, last], first, last))
        exact.append(
            expm(-1j * after * h0) @ expm(-1j * during * (h0 + w)) @ expm(-1j * before * h0)
        )
    close(found, exact)


GRID, WAVE = tp.Grid(-3, 3, 10, periodic=False), tp.pulses.Sin2(0.5, 4 * math.pi, 1)
RING = tp.Grid(0, 2 * math.pi, 8)
WELL = [tp.Kinetic(), tp.Potential(torch.cos)]
KICKS = [tp.Kick(0.3, 0.0), tp.Kick([0.2, 0.1], 0.5), tp.Kick(-0.4, 0.7)]
SYSTEMS = {
    "length": tp.Hamiltonian(GRID, [*WELL, tp.Field(WAVE), *KICKS]),
    "absorber": tp.Hamiltonian(GRID, [*WELL, tp.Field(WAVE), tp.Absorber(2, 30), KICKS[1]]),
    "k-points": tp.Hamiltonian(RING, [*WELL, tp.Field(WAVE, gauge="velocity"), *KICKS], kpoints=2),
    "integral": tp.Hamiltonian(RING, [*WELL, tp.Field(torch.cos, gauge="velocity")]),
    "spin": tp.Hamiltonian(
        RING,
        [tp.Kinetic(), tp.Potential({"up": lambda x, t: torch.cos(x - t), "down": 1})],
        "polarized",
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_it_moves_a_state_as_a_run_does_with_kicks_fields_losses_and_blocks(name):
    hamiltonian = SYSTEMS[name]
    one = random_state(np.random.default_rng(0), hamiltonian.size, 2)
    state = tp.State(one.phi.expand(*hamiltonian.blocks, -1, -1), one.sigma)
    spans = [(0.0, 0.5), (0.6, 1.0)]
    together = tp.propagator(hamiltonian, [[0.5], [0.4]], start=[[0.0], [0.6]])
    for span, own in zip(spans, together, strict=True):
        exact = tp.propagate(hamiltonian, state, span, method=tp.Auto(1e-8)).final.density_matrix()
        assert (own @ one.density_matrix() @ own.mH - exact).abs().max() < 1e-6
    alone = tp.propagator(hamiltonian, 0.5)
    assert alone.shape == (*hamiltonian.batch_shape, *hamiltonian.blocks, *[hamiltonian.size] * 2)
    assert (alone - together[0]).abs().max() < 1e-6


def test_under_an_absorber_it_is_the_exponential_with_its_phases():
    hamiltonian = tp.Hamiltonian(GRID, [*WELL, tp.Absorber(2, [0.5, 200])])
    close(tp.propagator(hamiltonian, 1.5), expm(-1.5j * hamiltonian.matrix().numpy()))


def test_a_sparse_chain_with_a_complex_drive():
    size = 130
    hop = scipy.sparse.eye(size, k=1, format="csr")
    tilt = scipy.sparse.diags(np.linspace(0, 2, size))
    drive = tp.Matrix(hop, lambda t: torch.exp(1j * t.sin()), add_adjoint=True)
    found = tp.propagator(tp.Hamiltonian.from_matrices(tilt) + drive, 1.0)
    close(
        found,
        evolved(
            lambda t: tilt + np.exp(1j * np.sin(t)) * hop + np.exp(-1j * np.sin(t)) * hop.T, 0, 1
        ),
    )


@pytest.mark.parametrize("amplitude", [0.0, 0.7])
def test_gradients_in_a_parameter_the_period_and_the_start_past_a_jump(amplitude):
    target = torch.tensor(hermitian(np.random.default_rng(0), 2) + 1j * SX)

    def loss(p):
        omega = p[1] * double([1, 1.5])
        drives = [(SX, lambda t: p[0] * torch.cos(omega * t))]
        drives += [(SZ, tp.pulses.PiecewiseConstant([0.5, 1.0], [2.0]))]
        hamiltonian = tp.Hamiltonian.from_matrices(SZ + np.eye(2), drives)
        found = tp.propagator(hamiltonian, 2 * math.pi / omega, start=p[2], tolerance=1e-10)
        return (found * target).sum().real

    p = double([amplitude, 2.0, 0.1]).requires_grad_()
    (slope,) = torch.autograd.grad(loss(p), p)
    with torch.no_grad():
        exact = [(loss(p + step) - loss(p - step)) / 2e-4 for step in 1e-4 * torch.eye(3).double()]
    torch.testing.assert_close(slope, torch.stack(exact), rtol=1e-5, atol=1e-5)


def test_gradients_in_an_absorber_a_kick_and_a_duration_of_zero():
    def loss(p):
        terms = [*WELL, tp.Absorber(2, p[0]), tp.Kick(p[1], 0.1)]
        found = tp.propagator(tp.Hamiltonian(GRID, terms), [0.2, 0.3], tolerance=1e-9)
        return found.sum().imag

    p = double([2.0, 0.3]).requires_grad_()
    (slope,) = torch.autograd.grad(loss(p), p)
    with torch.no_grad():
        exact = [(loss(p + step) - loss(p - step)) / 2e-4 for step in 1e-4 * torch.eye(2).double()]
    torch.testing.assert_close(slope, torch.stack(exact), rtol=1e-5, atol=1e-6)
    nothing = double(0).requires_grad_()
    tp.propagator(tp.Hamiltonian.from_matrices(3 * SZ), nothing)[0, 0].imag.backward()
    assert nothing.grad == -3


def test_a_member_that_fails_is_named_though_it_ran_in_a_group(monkeypatch):
    monkeypatch.setattr("torchpt.propagation.propagator._WORTH_A_RUN", 1)
    limits = double([9, 9, 0.5])
    hamiltonian = tp.Hamiltonian.from_matrices(SZ, [(SX, lambda t: (limits - t).sqrt())])
    with pytest.raises(tp.ConvergenceError, match=r"^member 2 \(duration=1\)") as caught:
        tp.propagator(hamiltonian, [4, 0.1, 1])
    assert caught.value.member == 2


def test_what_has_no_propagator_and_bad_input_are_refused_by_name():
    plain = tp.Hamiltonian.from_matrices(SZ, [(SX, tp.pulses.Continuous([1, 2], 1))])
    for message, arguments, options in [
        ("its local_field term depends on rho", (plain + tp.LocalField(torch.sin), 1), {}),
        ("it moves the nuclei", (crystal(aluminium()) + tp.Nuclei(), 1), {}),
        ("duration is -1", (plain, [1, -1]), {}),
        ("duration contains NaN", (plain, math.inf), {}),
        ("must be real", (plain, 1j), {}),
        (r"do not broadcast: H \(2,\), duration \(3,\)", (plain, [1, 2, 3]), {}),
        ("tolerance is 1e-15", (plain, 1), {"tolerance": 1e-15}),
        ("must be a Hamiltonian", (SZ, 1), {}),
    ]:
        with pytest.raises(ValueError, match=message):
            tp.propagator(*arguments, **options)
