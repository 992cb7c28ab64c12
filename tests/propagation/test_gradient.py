import math

import numpy as np
import pytest
import torch
from scipy.integrate import trapezoid

import torchpt as tp
from tests.systems import double, every_method, hermitian, random_state, ring
from torchpt.methods.exponential.etd import ETD

GRID = tp.Grid(0, 2 * math.pi, 6, stencil=2)
STATE = random_state(np.random.default_rng(1), 6, 2)


def leaf(values):
    return double(values).clone().requires_grad_()


def central(function, point, step=1e-5, batched=False):
    with torch.no_grad():
        shifts = step * torch.eye(len(point), dtype=torch.float64)
        if batched:
            ahead, behind = function(point + torch.stack([shifts, -shifts]))
            return (ahead - behind) / (2 * step)
        return torch.stack(
            [(function(point + d) - function(point - d)) / (2 * step) for d in shifts]
        )


def assert_matches_central(function, point, rtol=1e-6, step=1e-5, batched=False):
    point = leaf(point)
    (gradient,) = torch.autograd.grad(function(point), point)
    expected = central(function, point, step, batched)
    assert expected.abs().min() > 1e-7
    torch.testing.assert_close(gradient, expected, rtol=rtol, atol=1e-9)


@pytest.mark.parametrize("method", every_method(0.1, 1e-9), ids=repr)
def test_gradcheck_on_a_nonlinear_mixed_system(method):
    # At this tolerance PTGauss takes many steps in a short time.
    unit = 0.01 if isinstance(method, tp.PTGauss) and method.step is None else 0.1

    def run(point):
        (omega, coupling, mass, epsilon), potential, phi, sigma = point.split([4, 6, 24, 8])
        phi, sigma = (torch.complex(*x.view(-1, 2, 2).unbind(-1)) for x in (phi, sigma))
        terms = [tp.Kinetic(mass), tp.Potential(potential)]
        terms += [tp.Drive(torch.sin, lambda t: torch.sin(omega * t))]
        terms += [tp.LocalField(lambda n: coupling * n**2), tp.Kick(0.1 * omega, time=1.5 * unit)]
        result = tp.propagate(
            tp.Hamiltonian(GRID, terms, epsilon=epsilon),
            tp.State(phi, (sigma + sigma.mH) / 2),
            [0, unit, 3 * unit],
            method=method,
            observables=["dipole", "energy"],
            keep_states=True,
        )
        series = *result.observables.values(), result.invariants["trace3"]
        states = result.final.density_matrix(), result.states.density_matrix()
        parts = [*map(torch.view_as_real, states), *series]
        return torch.cat([part.flatten() for part in parts])

    # All inputs are one vector, since gradcheck takes differences in each input by itself.
    factors = (torch.view_as_real(x).flatten() for x in (STATE.phi, STATE.sigma))
    point = leaf(torch.cat([double([3, 1.5, 1.1, 0.9]), double(np.cos(np.arange(6))), *factors]))
    if isinstance(method, ETD):
        with pytest.raises(RuntimeError, match=f"{type(method).__name__} holds H_0 fixed"):
            run(point)
        return
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(run, point, atol=2e-8, rtol=2e-6, fast_mode=True)


@pytest.mark.parametrize("method", [tp.PTIM(0.01), tp.Auto(1e-8)], ids=repr)
@pytest.mark.parametrize("model", ["lattice", "trap"])
def test_paper_models_agree_with_central_differences(model, method):
    def dipole(point):
        p = point.unbind(-1)
        shared = {"points_per_cell": 10, "omega": 50 * p[0], "amplitude": 10 * p[1]}
        if model == "lattice":
            hamiltonian = tp.models.driven_lattice(**shared, epsilon=p[3])
        else:
            hamiltonian = tp.models.yukawa_trap(**shared, kappa=0.01 * p[3])
        state = tp.thermal_state(hamiltonian, 5, 1.453 * p[2], rank=29, self_consistent=False)
        options = {"method": method, "observables": ["dipole"]}
        result = tp.propagate(hamiltonian, state, [0, 0.1], **options)
        return result.observables["dipole"][..., -1, 0]

    if isinstance(method, tp.Auto):  # it takes other steps for the differences, which have no graph
        method = tp.Auto(1e-12)
    assert_matches_central(dipole, [1, 1, 1, 1], rtol=1e-5, step=1e-4, batched=True)


def test_static_gradient_is_right_even_when_one_exact_step_is_enough():
    rng = np.random.default_rng(2)
    h0, change, probe = (torch.tensor(hermitian(rng, 6)) for _ in range(3))

    def value(p):
        hamiltonian = tp.Hamiltonian.from_matrices(5 * h0 + p[0] * change)
        result = tp.propagate(hamiltonian, STATE, [0, 20], observables={"a": probe})
        return result.observables["a"][-1]

    def closed_form(p):
        turn = torch.linalg.matrix_exp(-20j * (5 * h0 + p[0] * change))
        return torch.trace(probe @ turn @ STATE.density_matrix() @ turn.mH).real

    point = leaf([0.3])
    found, expected = (torch.autograd.grad(f(point), point)[0] for f in (value, closed_form))
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=0)


def test_weights_of_modules_used_as_terms_and_observables():
    torch.manual_seed(0)
    field, pulse, readout = (torch.nn.Linear(*n).double() for n in [(6, 6), (1, 1), (6, 1)])
    weights = [*field.parameters(), *pulse.parameters(), readout.weight]
    terms = [tp.Kinetic(), tp.LocalField(field)]
    terms += [tp.Drive(torch.sin, lambda t: pulse(t[..., None])[..., 0].tanh())]
    hamiltonian = tp.Hamiltonian(GRID, terms)

    def loss(point=None):
        if point is not None:
            torch.nn.utils.vector_to_parameters(point, weights)
        observables = {"y": lambda s: readout(s.density_matrix().diagonal().real)}
        options = {"method": tp.Splitting(0.25), "observables": observables}
        return tp.propagate(hamiltonian, STATE, [0, 0.5], **options).observables["y"][-1, 0]

    gradient = torch.cat([g.flatten() for g in torch.autograd.grad(loss(), weights)])
    expected = central(loss, torch.nn.utils.parameters_to_vector(weights).detach())
    torch.testing.assert_close(gradient, expected, rtol=1e-6, atol=1e-9)


def test_a_closure_over_a_tensor_and_its_ancestor_counts_each_path_once():
    def value(p):
        square = p[0] ** 2
        drive = tp.Drive(torch.sin, lambda t: square * torch.sin(p[0] * t + p[1]))
        hamiltonian = tp.Hamiltonian(GRID, [tp.Kinetic(), drive])
        result = tp.propagate(hamiltonian, STATE, [0, 1], method=tp.RK4(0.1))
        return result.final.density_matrix()[0, 1].imag

    assert_matches_central(value, [1.3, 0.4])


@pytest.mark.slow
def test_long_run_keeps_few_checkpoints_and_stays_exact():
    class Peek(tp.Callback):
        def on_end(self, run, result):
            self.tape = run.tape

    peek = Peek()

    def value(p, callbacks=()):
        hamiltonian = tp.Hamiltonian.from_matrices(
            [[0, 0], [0, 1]], [([[0, 1], [1, 0]], lambda t: p[0])]
        )
        state = tp.State([[1], [0]], [[1]])
        result = tp.propagate(
            hamiltonian, state, [0, 2, 4], method=tp.RK4(0.005), callbacks=callbacks
        )
        return result.final.density_matrix()[1, 1].real

    def rabi(p):
        frequency = (p[0] ** 2 + 0.25).sqrt()
        return (p[0] / frequency * torch.sin(4 * frequency)) ** 2

    point = leaf([0.7])
    (found,) = torch.autograd.grad(value(point, [peek]), point)
    torch.testing.assert_close(found, torch.autograd.grad(rabi(point), point)[0], rtol=1e-8, atol=0)
    assert len(peek.tape.segments) <= 6 * math.sqrt(800)
    assert max(segment.steps for segment in peek.tape.segments) <= math.sqrt(800)


@pytest.mark.parametrize("method", [tp.PTIM(0.1), tp.RK4(0.05), tp.Auto(1e-7)], ids=repr)
def test_failed_and_early_finished_members_leave_the_others_gradients_alone(method):
    def gradients(omega, breaks):
        omega, shared = leaf(omega), leaf(0.8)

        def envelope(t):
            return shared * torch.sin(omega * t) * torch.where(t > double(breaks), math.nan, 1.0)

        hamiltonian = tp.Hamiltonian(GRID, [tp.Kinetic(), tp.Drive(torch.sin, envelope)])
        options = {"method": method, "observables": ["dipole"], "on_failure": "continue"}
        result = tp.propagate(hamiltonian, STATE, [0, 0.5, 1], **options)
        return torch.autograd.grad(result.observables["dipole"].nansum(), [omega, shared])

    omega, breaks = [0.5, 2.0, 25.0], [9, 0.7, 9]
    own, shared = gradients(omega, breaks)
    singly = [gradients(*pair) for pair in zip(omega, breaks, strict=True)]
    assert own.abs().min() > 1e-5
    torch.testing.assert_close(own, torch.stack([g[0] for g in singly]), rtol=1e-6, atol=1e-10)
    torch.testing.assert_close(shared, sum(g[1] for g in singly), rtol=1e-6, atol=0)


@pytest.mark.parametrize("method", [tp.PTIM(0.1), tp.Splitting(0.1), tp.Exponential(0.1)], ids=repr)
def test_gradient_through_an_absorber_a_pulse_and_an_interaction(method):
    grid = tp.Grid(-3, 3, 6, periodic=False)

    def value(p):
        terms = [tp.Kinetic(), tp.Absorber(2.0, p[0]), tp.Hartree(tp.kernels.SoftCoulomb(p[1]))]
        terms += [tp.Field(tp.pulses.Sin2(p[2], 2.0, p[3]), gauge="velocity")]
        options = {"method": method, "observables": ["dipole"]}
        result = tp.propagate(tp.Hamiltonian(grid, terms), STATE, [0, 0.5], **options)
        return result.observables["dipole"][-1, 0] + result.invariants["trace"][-1]

    assert_matches_central(value, [0.5, 1.2, 2.0, 1.5], rtol=1e-5)


def test_no_graph_unless_something_needs_a_gradient():
    result = ring().run([0, 0.1], tp.PTIM(0.05), observables=["energy"])
    assert result.observables["energy"].grad_fn is None
    assert not result.final.phi.requires_grad


def energy_with(envelope, method=None):
    hamiltonian = tp.Hamiltonian(GRID, [tp.Kinetic(), tp.Drive(torch.sin, envelope)])
    options = {"method": method or tp.RK4(0.1), "observables": ["energy"]}
    return tp.propagate(hamiltonian, STATE, [0, 0.4], **options).observables["energy"][-1]


@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_function_that_leaves_torch_is_refused():
    omega = leaf(2.0)
    with pytest.raises(tp.GradientError, match="out of torch"):
        energy_with(lambda t: math.sin(omega * t)).backward()


def test_a_tensor_used_only_between_the_probes_is_refused():
    always, sometimes = leaf(2.0), leaf(1.0)
    with pytest.raises(tp.GradientError, match="some calls only"):
        energy_with(lambda t: always * (sometimes if 0.14 < t < 0.16 else 1)).backward()


def test_second_derivatives_are_refused():
    omega = leaf(2.0)
    with pytest.raises(tp.GradientError, match="first derivatives only"):
        torch.autograd.grad(energy_with(lambda t: torch.sin(omega * t)), omega, create_graph=True)


@pytest.mark.parametrize("strength", [0.0, 1e-9])
def test_the_general_method_resolves_what_only_the_gradient_excites(strength):
    """A stationary state under a drive of zero, against first-order perturbation theory."""
    levels, w = np.linspace(0, 8, 30), hermitian(np.random.default_rng(0), 30)
    scale, t = leaf(strength), np.linspace(0, 6, 20001)
    drive = scale * torch.tensor(w), tp.pulses.Sin2(1, 1, 6)
    hamiltonian = tp.Hamiltonian.from_matrices(np.diag(levels), [drive])
    hamiltonian += tp.LocalField(lambda n: n / 2)
    state = tp.State(np.eye(30, 1), [[1]])
    result = tp.propagate(hamiltonian, state, [0, 6], method=tp.Auto(1e-7), observables={"w": w})
    result.observables["w"][-1].backward()
    kernel = -2 * abs(w[1:, 0]) ** 2 @ np.sin((levels[1:, None] - 0.5) * (6 - t))
    response = trapezoid(kernel * np.sin(np.pi * t / 6) ** 2 * np.sin(t), t)
    assert scale.grad.item() == pytest.approx(response, rel=1e-4)


@pytest.mark.parametrize("form", ["returned", "branch", "nested list"])
def test_a_tensor_that_is_handed_over_untouched_gets_its_gradient(form):
    rate, flip = leaf(0.5), [[0, 1], [1, 0]]
    h0, drives = {
        "returned": (np.zeros((2, 2)), [(flip, lambda t: rate)]),
        "branch": (np.zeros((2, 2)), [(flip, lambda t: rate if t < 2 else 0)]),
        "nested list": ([[0, rate], [rate, 0]], []),
    }[form]
    hamiltonian = tp.Hamiltonian.from_matrices(h0, drives)
    result = tp.propagate(hamiltonian, tp.State([[1], [0]], [[1]]), [0, 1], method=tp.RK4(0.02))
    result.final.density_matrix()[1, 1].real.backward()
    assert rate.grad.item() == pytest.approx(math.sin(1), abs=1e-7)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_potential_or_a_new_tensor_that_drops_the_graph_is_refused():
    depth = leaf(2.0)
    hamiltonian = tp.Hamiltonian(GRID, [tp.Potential(lambda x: math.exp(depth) * x)])
    with pytest.raises(tp.GradientError, match="out of torch"):
        tp.propagate(hamiltonian, STATE, [0, 1])
    with pytest.raises(tp.GradientError, match="out of torch"):
        energy_with(lambda t: torch.tensor([depth, 1.0]).sum() * t).backward()
