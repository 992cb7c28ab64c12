"""Tight-binding models with gradients, checkpoints, failures and devices, and what they refuse."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.dissipation.test_pairs import Stop, assert_gradient
from tests.test_devices import agree
from tests.tight_binding.models import OBSERVED, assert_matches, drawn, honeycomb, run, tensor


def varied(model, values):
    """With the hoppings and the positions changed in some direction by the first two `values`."""
    other = drawn(99, model.size, model.mesh)
    hoppings, position = (
        torch.from_numpy(x).to(values.device) for x in (other.hoppings, other.position)
    )
    own = (torch.from_numpy(x).to(values.device) for x in (model.hoppings, model.position))
    return model.hamiltonian(
        hoppings=next(own) + values[0] * hoppings, position=next(own) + values[1] * position
    )


@pytest.mark.parametrize(("size", "relaxes"), [(2, True), (3, True), (2, False), (33, False)])
def test_gradients_in_the_model_the_light_and_the_times(size, relaxes):
    model = drawn(30, size, (2,))

    def loss(values, tolerance):
        state = tp.thermal_state(hamiltonian := varied(model, values), 2, 3 + values[2])
        hamiltonian = hamiltonian + model.light().term(values[3]) + tp.Kick(values[4], 0.5)
        if relaxes:
            hamiltonian += tp.Relaxation(
                3 + values[2], 2 + values[4], state=state, width=1 + values[3]
            )
        result = run(hamiltonian, state, [0, 0.7, 1.2], method=tp.Auto(tolerance))
        return sum((1 + i) * x.square().sum() for i, x in enumerate(result.observables.values()))

    assert_gradient(loss, [0.1, 0.2, 0.3, 0.4, 0.2])


def test_a_gradient_that_splits_a_double_level():
    model = drawn(31, mesh=(2,))
    hoppings, position = (np.kron(x, np.eye(2)) for x in (model.hoppings, model.position))
    model = replace(model, hoppings=hoppings, position=position)
    start = tp.State.from_ket(np.array([1, 2j, -1, 0.5]) / 2.5)

    def loss(values, tolerance):
        hamiltonian = (
            varied(model, values) + model.light().term() + tp.Relaxation(t2=1.0, width=2.0)
        )
        options = {"method": tp.Auto(tolerance), "observables": ["current"]}
        return run(hamiltonian, start, [0, 1], **options).observables["current"][-1, 0]

    assert_gradient(loss, [0.0, 0.1])


def test_gradients_in_the_centres_and_a_field_of_zero():
    model = honeycomb(0.5, mesh=(2, 2))

    def loss(values, tolerance):
        centres = torch.from_numpy(model.options["centres"]) * (1 + values[0])
        hamiltonian, state = model.problem(centres=centres)
        pulses = tp.pulses.Sin2(values[1], math.pi, 4), tp.pulses.Sin2(0.2, math.pi, 4)
        hamiltonian = hamiltonian + tp.Field(pulses[0], (0, 1)) + tp.Field(pulses[1], (1, 0))
        options = {"method": tp.Auto(tolerance), "observables": ["current"]}
        return run(hamiltonian, state, [0, 1.5], **options).observables["current"][-1].sum()

    assert_gradient(loss, [0.1, 0.0])


@pytest.mark.parametrize("given", ["E", "A"])
def test_gradients_in_the_timing_of_a_pulse(given):
    hamiltonian, state = drawn(36, mesh=(2,)).problem()

    def loss(values, tolerance):
        pulse = tp.pulses.Sin2(0.3, 2 * math.pi / values[0], 2 * values[0], delay=values[1])
        options = {"method": tp.Auto(tolerance), "observables": ["current"]}
        result = run(hamiltonian + tp.Field(pulse, given=given), state, [0, 2], **options)
        return result.observables["current"][-1, 0]

    assert_gradient(loss, [0.7, 0.3])


@pytest.mark.parametrize(
    "field",
    [
        lambda x: tp.Field(tp.pulses.Continuous(0.3, 2.0, math.pi / 2, x)),
        lambda x: tp.Field(tp.pulses.Continuous(0.3, 2.0, 0, x), given="A"),
        lambda x: tp.Field(tp.pulses.Trapezoid(0.3, 2.0, 1.5, x), given="A"),
        lambda x: tp.Field(lambda t: (t - x).clamp(min=0), given="A"),
    ],
)
def test_the_time_at_which_the_field_jumps_has_no_gradient(field):
    hamiltonian, state = drawn(36, mesh=(2,)).problem()
    with pytest.raises(tp.GradientError, match="jump that moves with a tensor"):
        run(hamiltonian + field(tensor(0.3).requires_grad_()), state, [0, 2])


def lit(model, t1=4.0, t2=2.0, **changes):
    hamiltonian, state = model.problem()
    hamiltonian = model.hamiltonian(**changes) + model.light().term() + tp.Kick((0.1, 0), 0.7)
    return hamiltonian + tp.Relaxation(t1, t2, state=state), state


@pytest.mark.parametrize("size", [2, 3])
def test_an_interrupted_run_resumes_exactly(tmp_path, size):
    def resumed(name, *more):
        callbacks = [tp.Checkpoint(tmp_path / name, every=0), *more]
        return run(*lit(drawn(32, size), t2=[1.0, 2.0]), np.linspace(0, 3, 7), callbacks=callbacks)

    whole = resumed("whole.pt")
    with pytest.raises(KeyboardInterrupt):
        resumed("cut.pt", Stop(0.5))
    found = resumed("cut.pt")
    torch.testing.assert_close(found.observables, whole.observables, atol=1e-13, rtol=0)
    assert torch.equal(found.stats["steps"], whole.stats["steps"])


@pytest.mark.parametrize(
    "changes",
    [
        {"t1": 5.0},
        {"t2": 2.5},
        {"kshift": 0.1},
        {"kpoints": (2, 3)},
        {"position": 2 * drawn(33).position},
        {"hoppings": 1.01 * drawn(33).hoppings},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_a_checkpoint_of_another_model_is_refused(tmp_path, changes):
    tp.propagate(*lit(drawn(33)), [0, 1], callbacks=[tp.Checkpoint(tmp_path / "run.pt")])
    with pytest.raises(ValueError, match="another problem"):
        tp.propagate(
            *lit(drawn(33), **changes), [0, 1], callbacks=[tp.Checkpoint(tmp_path / "run.pt")]
        )


@pytest.mark.parametrize("size", [2, 3])
def test_a_member_that_fails_leaves_the_others_alone(size):
    model, limit, times = drawn(34, size), tensor([0.7, 9.0]), [0, 0.5, 1]
    hamiltonian, state = model.problem()
    hamiltonian = hamiltonian + model.light().term() + tp.Relaxation(t2=2.0)
    hamiltonian += tp.Matrix(np.eye(size), lambda t: 0 * (limit - t).sqrt())
    result = run(hamiltonian, state, times, on_failure="continue")
    assert result.ok.tolist() == [False, True]
    assert_matches(result, model.exact(model.light(), times, t2=2), member=1)


@pytest.mark.parametrize("size", [2, 3])
def test_on_the_simulated_gpus(size):
    def compute(p, device):
        model = drawn(35, size, (2,))
        hamiltonian = varied(model, torch.stack([p.sum(), p.sum()]))
        state = tp.thermal_state(hamiltonian, 2, 3.0, device=device)
        bands = tp.band_energies(hamiltonian, state, [0.1])
        hamiltonian = hamiltonian + model.light().term() + tp.Kick(0.2, 0.1)
        result = run(hamiltonian + tp.Relaxation(3.0, 1 + p, state=state), state, [0, 0.1, 0.3])
        return [bands, *(result.observables[name] for name in OBSERVED)]

    agree(compute)


def test_what_is_refused_by_name():
    hamiltonian, state = honeycomb().problem()
    relaxing, kernel = hamiltonian + tp.Relaxation(t2=1.0), tp.kernels.Coulomb()
    atom = tp.Hamiltonian.from_matrices(np.eye(2), position=np.eye(2))
    for attempt, message in [
        (lambda: hamiltonian + tp.Kinetic(), "Drop Kinetic"),
        (lambda: hamiltonian + tp.Hartree(kernel), "Hartree needs a grid.*tight-binding"),
        (lambda: hamiltonian + tp.Exchange(kernel), "Exchange needs a grid.*tight-binding"),
        (lambda: hamiltonian + tp.Absorber(1.0, 1.0), "needs a grid.*tight-binding"),
        (lambda: hamiltonian + tp.Nuclei(), "from_atoms"),
        (lambda: relaxing + tp.Relaxation(t2=2.0), "more than one Relaxation"),
        (lambda: tp.kick(hamiltonian, state, (0.1, 0)), r"H \+ Kick"),
        (lambda: tp.propagator(relaxing, 1.0), "Relaxation term"),
        (lambda: tp.bounds.derivatives(relaxing, state, 0.0), "Leave out Relaxation"),
        (lambda: run(hamiltonian, state, [0, 1], observables="dipole"), "has no dipole"),
        (lambda: run(hamiltonian, state, [0, 1], observables="acceleration"), "Record the current"),
        (lambda: run(atom, tp.State.from_ket([1, 0]), [0, 1]), "need a tight-binding"),
    ]:
        with pytest.raises(ValueError, match=message):
            attempt()
