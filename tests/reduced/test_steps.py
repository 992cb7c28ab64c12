"""The default in a reduced basis, against RK4 at short steps, and paired with other features."""

import math

import numpy as np
import pytest
import scipy.integrate
import torch

import torchpt as tp
from tests import crystals
from tests.hamiltonian.tools import close
from tests.reduced.cases import LIGHT, REACH, TIMES, apart, coarse, currents, reduced
from tests.systems import double
from tests.test_devices import agree, gpus
from torchpt.methods.reduced.oscillator import Oscillator
from torchpt.methods.reduced.stepper import LobattoETD

pytestmark = pytest.mark.filterwarnings("ignore:.*leak out")  # at so low a cut-off

KICKS = tp.Kick((0, 0.02, 0)), tp.Kick((0.01, 0, 0.03), 1.7)


def checked(hamiltonian, state, tolerance, **options):
    run = tp.propagate(hamiltonian, state, TIMES, keep_states=True, **options)
    exact = tp.propagate(hamiltonian, state, TIMES, method=tp.RK4(0.04), keep_states=True)
    errors = tp.measures.density_error(run.states, exact.states, block_dims=len(hamiltonian.blocks))
    assert isinstance(run.method, LobattoETD)
    assert errors.max() < 2 * tolerance
    assert (errors < 5 * run.error_estimate + 0.5 * tolerance).all()
    return run


def test_a_driven_oscillator_is_solved_at_any_frequency():
    w, forcing = double([[0, 1e-4, 0.99, 1.01, -7, 300]]), double([0.3, -1, 2, 0.5, -0.7])
    found = Oscillator.of(w, 1 + 0j * w, forcing[:, None, None] + 0j * w)(double([[0.6]]))[0, 0]
    rate = np.polynomial.Polynomial(forcing.numpy())
    z = -1j * w[0].numpy()
    driven = scipy.integrate.quad_vec(lambda s: np.exp(z * (0.6 - s)) * rate(s), 0, 0.6)[0]
    close(found, np.exp(0.6 * z) + driven, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "terms", "tolerance"),
    [
        ({}, [LIGHT], None),
        ({"kpoints": (2, 2, 1)}, [LIGHT, *KICKS], 1e-6),
        ({"name": "silicon", "kpoints": 2, "xc": "pbe"}, [LIGHT], 1e-4),
        ({"kpoints": (2, 1, 1), "spin": "polarized"}, KICKS, None),
    ],
    ids=["light", "kicks", "insulator", "spin"],
)
def test_the_default_meets_its_tolerance_at_every_save(system, terms, tolerance):
    hamiltonian, state = reduced(**system)
    if "spin" in system:
        state = tp.State(state.phi, double([1, 0.6])[:, None, None, None] * state.sigma)
    checked(sum(terms, hamiltonian), state, tolerance or 1e-5, method=tp.Auto(tolerance))


def test_saves_within_a_few_long_steps_meet_the_tolerance():
    hamiltonian, state = reduced(kpoints=(3, 1, 1))
    driven = hamiltonian + tp.Field(tp.pulses.Sin2(0.14, 4, 4), (1, 0, 0), "velocity", given="A")
    found, exact = (
        tp.propagate(driven, state, np.linspace(0, 4, 41), method=x, keep_states=True).states
        for x in (tp.Auto(1e-6), tp.RK4(0.05))
    )
    assert tp.measures.density_error(found, exact, block_dims=1).max() < 2e-6


def test_a_state_with_coherences():
    hamiltonian, state = reduced(kpoints=(3, 1, 1))
    root = torch.randn(state.sigma.shape, dtype=torch.complex128, generator=torch.manual_seed(0))
    sigma = root @ root.mH / torch.linalg.matrix_norm(root @ root.mH, keepdim=True)
    checked(hamiltonian + LIGHT, tp.State(state.phi, sigma), 1e-5)


def test_it_takes_long_steps_and_follows_a_weak_kick():
    hamiltonian, state = reduced(kpoints=(3, 1, 1))
    slow = tp.Field(
        tp.pulses.Sin2(0.003, 0.057, 2 * math.pi / 0.057), (1, 0, 0), "velocity", given="A"
    )
    assert tp.propagate(hamiltonian + slow, state, [0, 60]).stats["steps"] < 30
    kicked = hamiltonian + tp.Kick((1e-4, 0, 0))
    assert apart(currents(kicked, state), currents(kicked, state, method=tp.RK4(0.05))) < 1e-3


@pytest.mark.slow
def test_members_take_their_own_steps():
    hamiltonian, state = reduced(kpoints=(3, 1, 1))

    def light(amplitude):
        return tp.Field(tp.pulses.Sin2(amplitude, 4, 4), (1, 0, 0), "velocity", given="A")

    both = checked(hamiltonian + light(double([1e-3, 0.14])), state, 1e-7, method=tp.Auto(1e-7))
    assert both.stats["steps"][0] < both.stats["steps"][1]
    alone = tp.propagate(hamiltonian + light(0.14), state, TIMES)
    assert tp.measures.density_error(both.final[1], alone.final, block_dims=1) < 2e-5


@pytest.mark.parametrize(
    "method",
    [
        tp.PTIM(0.02),
        tp.SDIM(0.02),
        tp.PTGauss(tolerance=1e-5),
        tp.VonNeumann(0.02),
        tp.Exponential(0.1),
        tp.Adams(0.05),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_other_methods_agree(method):
    hamiltonian, state = reduced(kpoints=(2, 1, 1))
    driven, times = hamiltonian + LIGHT + KICKS[0], [0, 0.4]
    close(currents(driven, state, times, method=method), currents(driven, state, times), 2e-5)


def test_splitting_is_refused():
    with pytest.raises(ValueError, match="Splitting"):
        currents(*reduced(), method=tp.Splitting(0.1))


def test_complex64():
    hamiltonian, state = reduced()
    found = currents(hamiltonian + LIGHT, state, dtype=torch.complex64)
    assert apart(found, currents(hamiltonian + LIGHT, state)) < 1e-3


def test_a_run_goes_on_from_its_last_state_or_from_a_checkpoint(tmp_path):
    hamiltonian, state = reduced()
    driven, keeper = sum(KICKS, hamiltonian + LIGHT), [tp.Checkpoint(tmp_path / "c")]
    whole = tp.propagate(driven, state, TIMES, observables=["current"])
    first = tp.propagate(driven, state, TIMES[:3], observables=["current"], callbacks=keeper)
    close(currents(driven, first.final, TIMES[2:]), whole.observables["current"][2:], 2e-5)
    rest = tp.propagate(driven, state, TIMES, observables=["current"], callbacks=keeper)
    close(rest.observables["current"], whole.observables["current"], 2e-5)
    assert rest.observables["current"][:3].equal(first.observables["current"])
    assert (rest.error_estimate.diff() >= 0).all()
    close(rest.stats["leakage"], whole.stats["leakage"], 1e-8)
    other = tp.reduce_basis(*coarse("aluminium"), kpoints=3, reach=2 * REACH, size=hamiltonian.size)
    with pytest.raises(ValueError, match="another problem"):
        currents(sum(KICKS, other + LIGHT), crystals.ground(other, 60.0), callbacks=keeper)


@pytest.mark.slow
def test_gradients_match_finite_differences():
    hamiltonian = reduced(kpoints=(2, 1, 1))[0]

    def loss(p):
        light = tp.Field(tp.pulses.Sin2(p[0], p[1], 4), (1, 0.5, 0), "velocity", given="A")
        state = crystals.ground(hamiltonian, 30 * p[3], tolerance=1e-10)
        driven = hamiltonian + light + tp.Kick((0, p[2], 0), 0.3)
        return currents(driven, state, TIMES[:3], method=tp.Auto(1e-8)).square().sum()

    point, direction = double([0.08, 1.2, 0.02, 0.6]), double([0.1, -1, 0.05, 2])
    slope = torch.autograd.grad(loss(p := point.clone().requires_grad_()), p)[0]
    difference = (loss(point + 1e-3 * direction) - loss(point - 1e-3 * direction)) / 2e-3
    assert abs(slope @ direction / difference - 1) < 1e-4
    assert slope.abs().min() > 1e-5


@pytest.mark.slow
def test_on_a_gpu():
    waves, start = coarse("aluminium")
    with gpus():
        moved = tp.reduce_basis(waves, start.to("cuda:0"), kpoints=(2, 1, 1), reach=REACH)
        energies = crystals.ground(moved, 60.0, device="cuda:0").energies.cpu()
    hamiltonian, state = reduced(kpoints=(2, 1, 1))
    close(energies[:, :2], state.energies[:, :2], 1e-6)

    def compute(p, device):
        driven = hamiltonian + LIGHT + tp.Kick((0, 0.05 * p, 0))
        return [currents(driven, state, [0, 0.1, 0.3], device=device, method=tp.Auto(1e-8))]

    agree(compute)
    agree(lambda p, device: compute(p.detach(), device))
