"""Fields and kicks on tight-binding models, against SciPy, closed forms and their invariances."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import trapezoid
from scipy.linalg import expm

import torchpt as tp
from tests.systems import every_method
from tests.tight_binding.models import (
    Light,
    Model,
    assert_matches,
    dagger,
    drawn,
    honeycomb,
    run,
    tensor,
)
from torchpt.methods.bloch import passage

TIMES = np.linspace(0, 4, 9)


@pytest.mark.parametrize(
    ("size", "mesh"), [(1, (4,)), (2, (3, 2)), (2, (2, 1, 2)), (3, (2, 2, 2)), (34, (2,))]
)
def test_the_default_with_the_whole_position_matrix(size, mesh):
    model = drawn(2, size, mesh, electrons=size)
    (hamiltonian, state), light = model.problem(), model.light()
    result = run(hamiltonian + light.term(), state, TIMES)
    assert_matches(result, model.exact(light, TIMES))
    traces = result.invariants["trace2"]
    assert (traces - traces[0]).abs().max() < 1e-5


@pytest.mark.parametrize("method", every_method(0.004, linear=True), ids=repr)
def test_every_method_serves_or_refuses_by_name(method):
    model, times = drawn(3, 3, (2,), beta=40.0), [0, 0.3, 0.6]
    (hamiltonian, state), light = model.problem(), model.light()
    problem = hamiltonian + light.term(), state, times
    if isinstance(method, tp.Splitting) or getattr(method, "frame", None) == "eigenbasis":
        with pytest.raises(ValueError, match=f"{type(method).__name__} cannot serve"):
            run(*problem, method=method)
    else:
        assert_matches(run(*problem, method=method), model.exact(light, times), 2e-5)


def test_bloch_oscillations_in_a_static_field():
    chain = tp.Hamiltonian.from_tight_binding(2.0, [-1, 1], [[[-0.5]], [[-0.5]]], kpoints=16)
    state, times = tp.thermal_state(chain, 1, 5.0), np.linspace(0, 10, 11)
    names = ["current", "energy", "vector_potential", "excited_charge"]
    found = tp.propagate(chain + tp.Field(lambda t: 0.3), state, times, observables=names)
    current, energy, potential, excited = (x.numpy() for x in found.observables.values())
    np.testing.assert_allclose(potential[:, 0], -0.3 * times, atol=1e-9)
    np.testing.assert_allclose(energy, energy[0] * np.cos(0.6 * times), atol=1e-8)
    np.testing.assert_allclose(current[:, 0], 2 * energy[0] * np.sin(0.6 * times), atol=1e-8)
    assert excited.max() < 1e-12


def test_circular_light_is_two_fields_in_either_gauge():
    model, pulses = honeycomb(0.4), [tp.pulses.Sin2(0.3, math.pi, 4, x) for x in (0, math.pi / 2)]
    hamiltonian, state = model.problem()
    found = []
    for gauge in "length", "velocity":
        terms = [tp.Field(x, axis, gauge) for x, axis in zip(pulses, np.eye(2), strict=True)]
        found.append(run(sum(terms, hamiltonian), state, TIMES).observables["populations"])
    assert torch.equal(*found)
    gained = (found[0][-1] - found[0][0])[:, 1].view(6, 6)
    assert max(gained[2, 4], gained[4, 2]) > 5 * min(gained[2, 4], gained[4, 2]).abs()  # one valley


def test_a_thermal_state_leaves_out_the_field_but_not_the_potential():
    model = drawn(4)
    lit = model.hamiltonian() + tp.Field(lambda t: 0.3 + 0.5 * t, given="A")
    moved = replace(model, shift=model.shift + model.cell[:, 0] * 0.3 * model.mesh / (2 * np.pi))
    state = tp.thermal_state(lit, 2, model.beta)
    np.testing.assert_allclose(state.density_matrix(), moved.thermal()[1], atol=1e-9)
    later = run(lit, state, [0, 1]).states.density_matrix()[0]  # and it meets no step in A
    torch.testing.assert_close(later, state.density_matrix())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1, 2])
def test_a_pulse_that_is_on_at_the_start_gets_a_warning(size):
    hamiltonian, state = drawn(4, size, electrons=size).problem()
    lit = hamiltonian + tp.Field(tp.pulses.Gaussian([0, 0.1], 3.0, 1.0))
    with pytest.warns(tp.InputWarning, match="member 1.*solved without it, so it acts as a kick"):
        tp.propagate(lit, state, [0, 0.1])
    tp.propagate(lit, tp.thermal_state(lit, size, 3.0), [0, 0.1])
    tp.propagate(lit, state, [-3, 0])


def moved(model, orbital, by):
    """The same crystal, with one `orbital` counted to the cell that lies `by` further."""
    offsets = np.outer(np.arange(model.size) == orbital, by)
    elements = {}
    for row, m, n in np.ndindex(*model.hoppings.shape):
        key = tuple(model.translations[row] + offsets[m] - offsets[n])
        own = elements.setdefault(key, np.zeros((1 + len(by), model.size, model.size), complex))
        own[:, m, n] = model.hoppings[row, m, n], *model.position[row, :, m, n]
    elements[(0,) * len(by)][1:, orbital, orbital] += by @ model.cell
    values = np.array(list(elements.values()))
    changes = {"hoppings": values[:, 0], "position": values[:, 1:]}
    return replace(model, translations=np.array(list(elements)), **changes)


def doubled(model):
    """With two cells in one along the first lattice vector, and half of the k-points."""
    size, axes, elements = model.size, len(model.cell), {}
    for row, first in np.ndindex(len(model.translations), 2):
        cells, second = divmod(first + model.translations[row, 0], 2)
        key = (cells, *model.translations[row, 1:])
        own = elements.setdefault(key, np.zeros((1 + axes, 2, size, 2, size), complex))
        own[:, first, :, second] = model.hoppings[row], *model.position[row]
    elements[(0,) * axes][1:, 1, :, 1] += model.cell[0][:, None, None] * np.eye(size)
    values = np.array(list(elements.values())).reshape(-1, 1 + axes, 2 * size, 2 * size)
    cell, mesh = model.cell * [[2], [1]], (model.mesh[0] // 2, model.mesh[1])
    shape = np.array(list(elements)), values[:, 0], values[:, 1:]
    return Model(cell, *shape, mesh, model.shift, 2 * model.electrons, model.beta)


def test_the_choice_of_the_cell_changes_nothing():
    def observed(model):
        hamiltonian, state = model.problem()
        hamiltonian += model.light().term()
        hamiltonian = hamiltonian + tp.Kick((0.2, 0.1), 1.0) + tp.Relaxation(t2=4.0)
        names = ["current", "intraband_current", "energy"]
        return run(hamiltonian, state, TIMES, observables=names).observables

    model = drawn(5, mesh=(4, 3))
    expected = observed(model)
    torch.testing.assert_close(observed(moved(model, 1, [2, -1])), expected, atol=1e-5, rtol=0)
    halves = {name: x / 2 for name, x in observed(doubled(model)).items()}
    torch.testing.assert_close(halves, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("size", [2, 3])
def test_a_batch_equals_its_members_in_pieces_of_the_mesh(size, monkeypatch):
    monkeypatch.setattr(passage, "_SHARE", 40_000 // size**2)
    models = [replace(drawn(6, size, (5, 2)), beta=x) for x in (2.0, 6.0)]
    models[1].hoppings = 2 * models[1].hoppings
    hamiltonian = models[0].hamiltonian(hoppings=np.stack([x.hoppings for x in models]))
    state, amplitudes = tp.thermal_state(hamiltonian, 2, [2.0, 6.0]), [0.1, 0.8]
    hamiltonian += models[0].light().term(tensor(amplitudes)[:, None])
    hamiltonian += tp.Relaxation([5.0, math.inf], [2.0, 3.0], state=state, width=0.3)
    result = run(hamiltonian, state, TIMES)
    for row, column in np.ndindex(2, 2):
        times = [(5, 2), (math.inf, 3)][column]
        exact = models[column].exact(models[0].light(amplitudes[row]), TIMES, *times, 0.3)
        assert_matches(result, exact, member=(row, column))


@pytest.mark.parametrize("method", [tp.Auto(1e-7), tp.PTGauss(tolerance=1e-7)], ids=repr)
@pytest.mark.parametrize("centres", [False, True])
def test_strong_kicks_during_a_pulse(method, centres):
    model, steps = drawn(7), np.array([[0.9, -0.5], [0.3, 0.4]])
    model = model.with_centres([[0.1, 0.2], [0.7, -0.3]]) if centres else model
    (hamiltonian, state), light = model.problem(), model.light()
    hamiltonian = hamiltonian + tp.Kick(steps[1], 1.0) + light.term() + tp.Kick(steps[0])
    start = model.kicked(model.thermal()[1], 0, steps[0])
    before = model.exact(light, [0, 1], start=start, offset=steps[0])["rho"][-1]
    start = model.kicked(before, light.potential(1) + steps[0], steps[1])
    later = model.exact(light, [1, 2], start=start, offset=steps.sum(0))
    result = run(hamiltonian, state, [0, 1, 2], method=method)
    np.testing.assert_allclose(result.observables["current"][1:], later["current"], atol=1e-5)


def test_a_jump_of_the_potential_is_a_kick_also_between_runs():
    hamiltonian, state = drawn(8).problem()
    expected = run(hamiltonian + tp.Kick((0.5, 0), 1.0), state, [0, 1, 2])
    step = hamiltonian + tp.Field(lambda t: 0.5 * (t >= 1), given="A")
    found = (
        run(step, state, [0, 0.4, 2]).final,
        run(step, run(step, state, [0, 1]).final, [1, 2]).final,
    )
    for final in found:
        assert tp.measures.density_error(final, expected.final).max() < 1e-5
    with pytest.raises(tp.GradientError, match=r"jumps at t=1.*Kick"):
        run(step + tp.Potential(tensor([0.5, 0]).requires_grad_()), state, [0, 2])


@pytest.mark.parametrize(("mass", "chern"), [(0.2, 1), (1.6, 0)])
def test_the_hall_current_of_haldanes_model_in_a_slow_field(mass, chern):
    model = honeycomb(mass, 0.15j, (24, 24), electrons=1, beta=math.inf)
    (hamiltonian, state), times = model.problem(spin="none"), np.linspace(0, 60, 61)
    pulse = tp.Field(lambda t: 1e-3 * torch.sin(math.pi * t / 60) ** 2, (1, 0))
    found = run(hamiltonian + pulse, state, times, observables=["current"]).observables
    charge = trapezoid(found["current"][:, 1], times) / hamiltonian.volume
    assert 2 * math.pi * abs(charge) / (1e-3 * 30) == pytest.approx(chern, abs=2e-3)


def test_terms_within_the_cell():
    model, rng = drawn(9), np.random.default_rng(0)
    static, drive, seen = (x + dagger(x) for x in rng.normal(size=(3, 2, 2, 2)) @ [0.3, 0.3j])
    (hamiltonian, state), light = model.problem(), model.light()
    centres = model.position[4, 0].diagonal().real
    terms = [tp.Matrix(static), tp.Matrix(drive, torch.cos), tp.Potential(lambda x, y: x)]
    hamiltonian = sum(terms, hamiltonian) + light.term() + tp.Relaxation(t2=3.0)

    def within(t, rho):
        return static + np.cos(t) * drive + np.diag(centres)

    exact = model.exact(light, TIMES, t2=3, within=within)
    exact["seen"] = 2 * np.einsum("tkmn,nm->t", exact["rho"], seen).real / 6
    observables = ["current", "populations", {"seen": seen}]
    assert_matches(run(hamiltonian, state, TIMES, observables=observables), exact)


@pytest.mark.parametrize("t2", [None, 3.0])
def test_a_mean_field(t2):
    model = drawn(10)
    (hamiltonian, state), light = model.problem(), model.light()
    hamiltonian = hamiltonian + tp.Hubbard(1.5) + light.term()
    hamiltonian = hamiltonian + tp.Relaxation(t2=t2) if t2 else hamiltonian

    def within(t, rho):
        return 1.5 * rho.mean(0).real * np.eye(2)

    exact = model.exact(light, TIMES, t2=t2 or np.inf, within=within)
    assert_matches(run(hamiltonian, state, TIMES), exact)


@pytest.mark.parametrize("size", [2, 3])
def test_each_spin_has_its_own_hoppings_and_drives(size):
    up = drawn(11, size)
    down, light = replace(up, hoppings=drawn(12, size).hoppings), up.light()
    hamiltonian = up.hamiltonian(
        hoppings={"up": up.hoppings, "down": down.hoppings}, spin="polarized"
    )
    state = tp.thermal_state(hamiltonian, 2, up.beta, magnetization=0)
    zeeman = np.diag(np.arange(size))
    hamiltonian += tp.Matrix({"up": zeeman, "down": -zeeman}, torch.sin)
    result = run(hamiltonian + light.term() + tp.Relaxation(4.0, 2.0, state=state), state, TIMES)
    each = [
        model.exact(light, TIMES, 4, 2, within=lambda t, rho, s=sign: s * np.sin(t) * zeeman)
        for model, sign in ((up, 1), (down, -1))
    ]
    exact = {name: np.stack([x[name] for x in each], 1) for name in each[0]}
    assert_matches(result, {k: x.mean(1) if "current" in k else x for k, x in exact.items()})


def test_the_propagator_over_swept_periods():
    model, periods = drawn(13, mesh=(2,)), np.array([1.5, 2.5])
    light = [Light(0.5, np.ones(1), 2 * np.pi / x, x) for x in periods]
    pulse = tp.pulses.Sin2(0.5, 2 * np.pi / periods, periods)
    found = tp.propagator(model.hamiltonian() + tp.Field(pulse, given="A"), periods).numpy()
    for own, unitary in zip(light, found, strict=True):
        exact, step = np.eye(2), own.duration / 2000
        for t in (np.arange(2000) + 0.5) * step:
            h, r, _ = model.at(model.kpoints + own.potential(t))
            exact = expm(-1j * step * (h + own.field(t) * r[0])) @ exact
        np.testing.assert_allclose(unitary, exact, atol=1e-5)


def test_single_precision():
    model = drawn(14, 3)
    (hamiltonian, state), light = model.problem(), model.light()
    hamiltonian = hamiltonian + light.term() + tp.Relaxation(5.0, 2.0, state=state)
    result = run(hamiltonian, state, TIMES, dtype=torch.complex64)
    assert_matches(result, model.exact(light, TIMES, 5, 2), 3e-4)


@pytest.mark.parametrize("relaxes", [False, True])
def test_no_tensor_is_made_on_the_default_device(relaxes):
    hamiltonian, state = drawn(4, 3, electrons=2).problem()
    hamiltonian += tp.Field(tp.pulses.Sin2([0.05, 0.1], 1.0, 2.0), given="A")
    if relaxes:
        hamiltonian += tp.Relaxation(t1=20.0, t2=5.0, state=state)
    names = ["current", "intraband_current", "interband_current", "populations", "excited_charge"]

    def run():
        result = tp.propagate(hamiltonian, state, [0, 0.5, 1], observables=names)
        return list(result.observables.values())

    expected = run()
    with torch.device("meta"):
        found = run()
    torch.testing.assert_close(found, expected)
