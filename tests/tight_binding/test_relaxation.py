"""T1 and T2, against SciPy and closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.systems import every_method
from tests.tight_binding.models import Light, assert_matches, dagger, drawn, honeycomb, run
from torchpt.solvers import small

TIMES = np.linspace(0, 4, 9)
X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([-0.5, 0.5])


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize(
    ("t1", "t2", "width"), [(math.inf, 2, 1e-3), (3, math.inf, 1e-3), (3, 2, 1), (0.05, 0.02, 0.1)]
)
def test_against_scipy(size, t1, t2, width):
    model = drawn(20, size, electrons=size)
    (hamiltonian, state), light = model.problem(), model.light()
    relaxation = tp.Relaxation(t1, t2, state=state, width=width)
    result = run(hamiltonian + light.term() + relaxation, state, TIMES)
    assert_matches(result, model.exact(light, TIMES, t1, t2, width))


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
def test_slow_light_needs_eigenvectors_at_few_stages(tolerance, monkeypatch):
    """The drive's jump is a step that the parabolas cannot follow."""
    model, solved, eigh = drawn(23, 3, (4,), beta=20.0), [], small.eigh
    model.hoppings[1] += np.diag([-3, 2, 4])
    (hamiltonian, state), times = model.problem(), np.linspace(0, 30, 7)
    light, shape = Light(0.3, np.ones(1), 0.2, 30), np.ones((3, 3))
    hamiltonian = hamiltonian + light.term() + tp.Matrix(shape, lambda t: 0.2 * (t > 12))
    hamiltonian += tp.Relaxation(40.0, [8.0, 20.0], state=state)
    monkeypatch.setattr(small, "eigh", lambda x: solved.append(len(x)) or eigh(x))
    result = run(hamiltonian, state, times, method=tp.Auto(tolerance), observables=[])
    for member, t2 in enumerate([8, 20]):
        exact = model.exact(light, times, 40, t2, within=lambda t, rho: 0.2 * (t > 12) * shape)
        assert_matches(result, exact, tolerance, member)
    assert sum(solved) < 0.6 * result.stats["evaluations"].max()


@pytest.mark.filterwarnings("error")
def test_a_two_level_atom_decays_at_its_rates():
    atom, ground = tp.Hamiltonian.from_matrices(Z), tp.State.from_ket([1, 0])
    atom += tp.Relaxation(4.0, 2.5, state=ground)
    rho = tp.propagate(atom, tp.State.from_ket([0.6, 0.8]), [0, 3]).final.density_matrix()
    assert rho[1, 1].item() == pytest.approx(0.64 * math.exp(-3 / 4), abs=2e-6)
    assert rho[0, 1].item() == pytest.approx(0.48 * np.exp(3j - 3 / 4 - 3 / 2.5), abs=2e-6)


def test_a_reservoir_may_add_electrons():
    chain = tp.Hamiltonian.from_tight_binding(1.0, [-1, 1], [[[-1]], [[-1]]], kpoints=8)
    start, bath = (tp.thermal_state(chain, x, 2.0) for x in (0.5, 1.5))
    result = tp.propagate(chain + tp.Relaxation(2.0, state=bath), start, TIMES)
    np.testing.assert_allclose(result.invariants["trace"], 1.5 - np.exp(-TIMES / 2), atol=1e-6)


def test_an_inverted_state_gets_a_warning():
    atom, excited = tp.Hamiltonian.from_matrices(Z), tp.State.from_ket([0, 1])
    with pytest.warns(tp.InputWarning, match="does not fill the levels of H from below"):
        tp.propagate(atom + tp.Relaxation(4.0, state=excited), excited, [0, 1])


def test_the_field_on_an_atom_does_not_tilt_its_levels():
    atom = tp.Hamiltonian.from_matrices(Z, position=X) + tp.Field(lambda t: 0.7 + 0 * t)
    terms, start = (tp.Relaxation(t2=2.0), tp.Lindblad(2 * Z, 0.25)), tp.State.from_ket([1, 0])
    ours, theirs = (tp.propagate(atom + term, start, [0, 3]).final for term in terms)
    assert tp.measures.density_error(ours, theirs) < 5e-6


def test_electrons_that_pass_through_a_dirac_point():
    model = honeycomb(mesh=(3, 3), beta=5.0)
    hamiltonian, state = model.problem()
    light = replace(model.light(0.6), direction=np.array([1.0, 0]))
    result = run(hamiltonian + light.term() + tp.Relaxation(t2=2.0, width=0.05), state, TIMES)
    exact = model.exact(light, TIMES, t2=2, width=0.05)
    assert_matches(replace(result, observables={"current": result.observables["current"]}), exact)
    corners = result.observables["populations"][[0, -1]][:, [5, 7]]
    torch.testing.assert_close(corners, torch.full_like(corners, 0.5))


def test_a_narrow_crossing_within_a_step():
    """The eigenbasis turns by a right angle in a hundredth of a usual step."""
    errors = []
    for seed in range(6):
        model = drawn(seed, mesh=(1,), beta=50.0)
        model.hoppings[...] = [np.diag([0.5, -0.5]), [[0, 2e-3], [2e-3, 0]], np.diag([0.5, -0.5])]
        (hamiltonian, state), light = model.problem(), model.light(1.5)
        hamiltonian = hamiltonian + light.term() + tp.Relaxation(150.0, 50.0, state=state)
        found = run(hamiltonian, state, [0, 3], method=tp.Auto(1e-5)).final.density_matrix()
        errors.append(
            np.linalg.norm(found.numpy() - model.exact(light, [0, 3], 150, 50)["rho"][-1])
        )
    assert max(errors) < 3e-5


def test_levels_that_are_all_double_behave_like_two_copies():
    model = drawn(21)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4, 2)) @ [1, 1j])[0]
    hoppings, position = (
        turn @ np.kron(x, np.eye(2)) @ dagger(turn) for x in (model.hoppings, model.position)
    )
    hamiltonian, state = replace(model, hoppings=hoppings, position=position).problem(spin="none")
    hamiltonian = hamiltonian + model.light().term() + tp.Relaxation(3.0, 2.0, state=state)
    found = run(hamiltonian, state, TIMES).observables
    exact = model.exact(model.light(), TIMES, 3, 2)
    for name in "current", "intraband_current":
        np.testing.assert_allclose(found[name], exact[name], atol=1e-5)
    np.testing.assert_allclose(found["populations"], exact["populations"].repeat(2, -1), atol=1e-5)


def test_carriers_are_counted_in_the_moving_bands_and_decay_with_t1():
    model = honeycomb(1.0, beta=math.inf)
    hamiltonian, state = model.problem()
    hamiltonian = hamiltonian + model.light().term() + tp.Relaxation(2.0, 1.0, state=state)
    found = run(hamiltonian, state, [0, 3, 5], observables=["excited_charge", "populations"])
    carriers, populations = found.observables.values()
    torch.testing.assert_close(carriers, 2 * populations[..., 1].mean(1))
    assert carriers[1] > 1e-3
    assert carriers[2] / carriers[1] == pytest.approx(math.exp(-1), rel=1e-3)


def test_with_a_lindblad_term():
    model, jump = drawn(22), np.array([[0.3, 0.5], [0.5, -0.2]])
    (hamiltonian, state), light = model.problem(), model.light()
    hamiltonian = hamiltonian + tp.Lindblad(jump) + light.term() + tp.Relaxation(t2=2.0)

    def loss(rho):
        return jump @ rho @ jump - (jump @ jump @ rho + rho @ jump @ jump) / 2

    assert_matches(run(hamiltonian, state, TIMES), model.exact(light, TIMES, t2=2, loss=loss))


def test_every_method_but_the_default_refuses_by_name():
    hamiltonian, state = drawn(0).problem()
    for method in (x for x in every_method() if not isinstance(x, tp.Auto)):
        with pytest.raises(ValueError, match=f"{type(method).__name__} cannot serve a Relaxation"):
            tp.propagate(hamiltonian + tp.Relaxation(t2=1.0), state, [0, 1], method=method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t1": 3.0}, "finite t1 needs the occupations"),
        ({"t1": [math.inf, 3.0]}, "finite t1 needs the occupations"),
        ({"t2": 0}, "t2 must be real and positive"),
        ({"t2": math.nan}, "t2 must be real and positive"),
        ({"t1": -1.0}, "t1 must be real and positive"),
        ({"width": 0}, "width must be positive"),
        ({"t1": 1.0, "state": np.eye(2)}, "Give a State"),
        (
            {"t1": 1.0, "state": drawn(0, mesh=(2, 2)).problem()[1]},
            "Relaxation state's phi has shape",
        ),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        drawn(0).hamiltonian() + tp.Relaxation(**options)
