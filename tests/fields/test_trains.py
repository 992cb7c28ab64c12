"""Long sums of pulses, terms and kicks, and delay scans, cost in proportion to what is given."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import torchpt as tp
from tests.systems import Case, double, error, hermitian, random_state
from torchpt.core.batch import take, tensors
from torchpt.core.layout import BatchLayout
from torchpt.fields import waveforms
from torchpt.methods.explicit.stepper import DOP853
from torchpt.methods.magnus.stepper import Magnus
from torchpt.propagation.control.edges import Edges
from torchpt.propagation.setup import RunSetup

CPU, FLIP = torch.device("cpu"), np.array([[0.0, 1], [1, 0]])
UP = tp.State([[1], [0]], [[1]])
KINDS = {
    "sin2": lambda a, d: tp.pulses.Sin2(a, 2, 2.5, 0.3, d),
    "gaussian": lambda a, d: tp.pulses.Gaussian(a, 2, 0.7, 0.3, d),
    "trapezoid": lambda a, d: tp.pulses.Trapezoid(a, 2, 3, 1, 0.3, d),
    "continuous": lambda a, d: tp.pulses.Continuous(a, 2, 0, d),
    "tabulated": lambda a, d: tp.pulses.Tabulated([0, 1, 1.5, 3], [0, 1, 2, 0], a, d),
    "steps": lambda a, d: tp.pulses.PiecewiseConstant([0, 1, 3], [1, -2], a, d),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_long_train_and_its_integral_are_the_sums_of_their_pulses(kind):
    rng, scale = np.random.default_rng(0), double([1, 2, 3]).requires_grad_()
    delays = rng.uniform(0, 40, (30, 1)) + np.array([0, 0.5, 4])
    pulses = [KINDS[kind](rng.normal() * scale, delay) for delay in delays]
    pulses.append(tp.pulses.Sin2(1, 1, 50))
    train, *each = (x._waveform(BatchLayout((3,))) for x in (sum(pulses), *pulses))
    for t in double(rng.uniform(-5, 60, (40, 3))), double(rng.uniform(20, 22, (9, 1))):
        pairs = (train, each), (train.primitive(), [x.primitive() for x in each])
        for whole, parts in pairs:
            ours, theirs = whole(t), sum(part(t) for part in parts)
            assert torch.allclose(ours, theirs, 0, 1e-12)
            slopes = (
                torch.autograd.grad(x.sum(), scale, retain_graph=True) for x in (ours, theirs)
            )
            assert torch.allclose(*(x[0] for x in slopes), 0, 1e-10)
            assert torch.allclose(take(whole, slice(2, 3))(t[:, -1:]), ours[:, 2:], 0, 1e-12)
    slight = double([math.inf])
    edges = torch.cat([x.activity(0, 50, slight).edges.expand(3, -1) for x in each], 1)
    assert torch.equal(train.activity(0, 50, slight).edges.sort().values, edges.sort().values)


@pytest.mark.parametrize("as_terms", [False, True])
def test_the_work_on_a_train_grows_with_its_length_and_not_its_square(as_terms, monkeypatch):
    values, original = [], waveforms.Sin2Wave.__call__

    def counted(self, t):
        values.append((found := original(self, t)).numel())
        return found

    def work(count):
        pulses = [tp.pulses.Sin2(0.05, 1, 3, delay=5 * n) for n in range(count)]
        drives = [(FLIP, x) for x in (pulses if as_terms else [sum(pulses)])]
        values.clear()
        hamiltonian = tp.Hamiltonian.from_matrices(np.diag([0, 1]), drives)
        tp.propagate(hamiltonian, UP, [0, 5 * count], method=Magnus(tolerance=1e-4))
        return sum(values)

    monkeypatch.setattr(waveforms.Sin2Wave, "__call__", counted)
    assert work(200) < 20 * work(20)


@pytest.mark.parametrize("kind", [Magnus, DOP853, tp.Exponential])
def test_many_terms_in_a_small_span_act_as_they_were_given(kind):
    rng = np.random.default_rng(1)
    h0, one, other = (hermitian(rng, 4) for _ in range(3))
    shapes = [math.cos(n) * one + math.sin(n) * other for n in range(12)]

    def dense(t, rho):
        shares = np.clip((t - np.arange(12) / 3) / 2, 0, 1)
        return h0 + np.tensordot(np.sin(np.pi * shares) ** 2, shapes, 1) + t * one / 9

    pulses = [tp.pulses.Sin2(1, 0, 2, math.pi / 2, n / 3) for n in range(12)]
    drives = [*zip(shapes, pulses, strict=True), (one, lambda t: t / 9)]
    case = Case(tp.Hamiltonian.from_matrices(h0, drives), random_state(rng, 4, 2), dense)
    system = case.hamiltonian._bind((), torch.complex128, CPU)
    assert (len(system.envelopes), len(system.as_given().envelopes)) == (3, 13)
    result = case.run([0, 6], kind(tolerance=1e-5))
    assert error(result.states.density_matrix(), case.exact([0, 6])) < 3e-5


@pytest.mark.parametrize(
    "options", [{}, {"gauge": "velocity"}, {"gauge": "velocity", "given": "A"}]
)
def test_many_fields_of_any_polarization_add_up(options):
    grid = tp.Grid((-2, -2), (2, 2), (4, 4), periodic=False)
    fields = [
        tp.Field(tp.pulses.Sin2([0.1, 0.3], 1, 3, delay=n), (math.cos(n), math.sin(n)), **options)
        for n in range(12)
    ]
    whole, bare, *each = (
        tp.Hamiltonian(grid, [tp.Kinetic(), *x], epsilon=0.5)._bind(
            (2,), torch.complex128, CPU, (0, 20)
        )
        for x in (fields, [], *([field] for field in fields))
    )

    def effects(system, t):
        if system.vector_potential:
            return torch.cat([system.vector_potential(t), system.vector_potential.rate(t)], 1)
        context, terms = system.context(t, bare.static_context.density), system.varying
        parts = ([x.electric_field(context), x.operator(context).local[:, 0]] for x in terms)
        return sum(torch.cat(part, 1) for part in parts)

    assert len(whole.envelopes) == 2
    for t in double([[0.7], [6.1], [19]]):
        assert torch.allclose(effects(whole, t), sum(effects(x, t) for x in each), 0, 1e-9)


@pytest.mark.parametrize(
    ("local", "kind"), [(True, tp.Splitting), (False, DOP853), (False, Magnus)]
)
def test_many_terms_with_shapes_of_their_own_are_looked_up(local, kind):
    rng, scale = np.random.default_rng(2), double([0.5, 1]).requires_grad_()
    h0, *shapes = (hermitian(rng, 5) for _ in range(25))
    shapes = [np.diag(x.diagonal()) for x in shapes] if local else shapes

    def dense(t, rho):
        shares = np.clip((t - np.arange(24) / 4) / 0.4, 0, 1)
        return h0 + np.tensordot(np.sin(np.pi * shares) ** 2, shapes, 1)

    def final(scale):
        pulses = [tp.pulses.Sin2(scale, 0, 0.4, math.pi / 2, n / 4) for n in range(24)]
        case.hamiltonian = tp.Hamiltonian.from_matrices(h0, list(zip(shapes, pulses, strict=True)))
        result = case.run([0, 3, 7], kind(tolerance=1e-6), observables=["energy"])
        return result.states.density_matrix()[1], result.observables["energy"][1, 1]

    case = Case(None, random_state(rng, 5, 2), dense)
    rho, energy = final(scale)
    assert len(case.hamiltonian._bind((2,), torch.complex128, CPU).envelopes) == 1
    assert error(rho.detach(), case.exact([0, 3, 7])) < 3e-6
    ends = [final(double([1, x]))[1].item() for x in (0.99, 1.01)]
    assert torch.autograd.grad(energy, scale)[0][1] == pytest.approx(np.diff(ends)[0] / 0.02, 2e-3)


def test_a_step_between_kicks_does_not_carry_them_all(monkeypatch):
    strengths, seen, original = np.sin(np.arange(40)), [], RunSetup.observe

    def observe(self, *arguments):
        seen.append(len(self.stepper.system.kicks))
        return original(self, *arguments)

    monkeypatch.setattr(RunSetup, "observe", observe)
    kicks = [tp.Kick(x, time=n / 2) for n, x in enumerate(strengths)]
    spin = tp.Hamiltonian.from_matrices(np.diag([0, 1]), position=FLIP)
    result, psi = tp.propagate(sum(reversed(kicks), spin), UP, [0, 9, 20]), np.eye(2, 1)
    for strength in strengths:
        psi = expm(-0.5j * np.diag([0, 1])) @ expm(1j * strength * FLIP) @ psi
    assert error(result.final.density_matrix(), psi @ psi.conj().T) < 3e-6
    assert max(seen) <= 2


@pytest.mark.parametrize("noise", [0, 1e-3, None])
def test_a_delay_scan_shares_its_table(noise):
    times, delays = np.linspace(0, 50, 2001), np.linspace(0, 1, 300)
    values = np.sin(times) + (noise or 0) * np.random.default_rng(0).normal(size=len(times))
    pulse = tp.pulses.Tabulated(times, values, delay=delays)
    if noise is None:
        pulse = tp.pulses.PiecewiseConstant(times, values[1:], delay=delays)
    waveform = (pulse + tp.pulses.Sin2(1, 1, 60, delay=-1))._waveform(BatchLayout((300,)))
    activity = waveform.activity(0, 60, double([1e-7]))
    assert sum(x.numel() for x in tensors(activity)) < 2001 * 300 / 8
    ahead = Edges(activity, 1e-12).after(np.array([7, 200]), np.array([10.01, 20.01]), 3)
    if noise != 0:
        knots = times + delays[[7, 200], None]
        assert np.allclose(ahead, [knots[0][knots[0] > 10.01][:3], knots[1][knots[1] > 20.01][:3]])


@pytest.mark.parametrize("kind", [Magnus, DOP853])
def test_steps_land_on_the_shared_knots_of_each_delay(kind):
    levels, delays = np.random.default_rng(0).normal(size=80), [0, 0.033, 0.5]
    pulse = tp.pulses.PiecewiseConstant(np.arange(81) / 10, levels, delay=delays)
    hamiltonian = tp.Hamiltonian.from_matrices(np.diag([0, 1]), [(FLIP, pulse)])
    result, psi = tp.propagate(hamiltonian, UP, [0, 9], method=kind(tolerance=1e-8)), np.eye(2, 1)
    for level in levels:
        psi = expm(-0.1j * (np.diag([0, 1]) + level * FLIP)) @ psi
    ends = np.stack([expm(-1j * (1 - delay) * np.diag([0, 1])) @ psi for delay in delays])
    assert error(result.final.density_matrix(), ends @ ends.conj().swapaxes(1, 2)) < 3e-8
