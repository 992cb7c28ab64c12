"""Dissipation with gradients, checkpoints and failures, and what it refuses."""

import numpy as np
import pytest
import torch
from scipy.integrate import trapezoid

import torchpt as tp
from tests.dissipation.models import Model, error, kerr, lowering, random_ket, random_matrix
from tests.systems import every_method

X, Z, DOWN = np.array([[0.0, 1], [1, 0]]), np.diag([-1.0, 1]), np.array([[0.0, 1], [0, 0]])
QUBIT, UP = tp.Hamiltonian.from_matrices(Z, position=X), tp.State.from_ket([0, 1])


def assert_gradient(loss, values, step=1e-4):
    """Against central differences. A parameter at zero gets one-sided ones of the same order."""
    values = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(loss(values, None), values)
    with torch.no_grad():
        for value, slope, unit in zip(values, found, torch.eye(len(values)), strict=True):
            stencil = {-1: -0.5, 1: 0.5} if value else {0: -1.5, 1: 2, 2: -0.5}
            each = (w * loss(values + k * step * unit.double(), 1e-11) for k, w in stencil.items())
            assert slope.item() == pytest.approx(sum(each).item() / step, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("values", [[0.3, 0.8, 0.2, 0.5], [0.0, 0.0, 0.0, 0.0]])
@pytest.mark.parametrize("mean_field", [False, True])
def test_gradients_in_rates_a_pulse_and_a_jump(values, mean_field):
    rng = np.random.default_rng(0)
    h0, drive, seen = (random_matrix(rng, 4, hermitian=True) for _ in range(3))
    jumps, ket = [torch.from_numpy(random_matrix(rng, 4)) for _ in range(3)], random_ket(rng, 4)

    def loss(values, tolerance):
        rate, amplitude, swing, share = values
        terms = [
            (jumps[0], rate * torch.tensor([1.0, 2.0])),
            (jumps[1] + share * jumps[2], 0.2),
            (jumps[2], lambda t: swing * torch.sin(t) ** 2),
        ]
        drives = [(drive, lambda t: amplitude * torch.exp(-((t - 1) ** 2)))]
        hamiltonian, start = Model(h0, terms, ket, drives).problem()
        hamiltonian = hamiltonian + tp.LocalField(lambda n: n) if mean_field else hamiltonian
        options = {"method": tp.Auto(tolerance), "observables": {"seen": seen}}
        result = tp.propagate(hamiltonian, start, [0, 0.7, 2], **options)
        return (
            result.observables["seen"].square().sum() + result.final.density_matrix()[1, 0, 1].imag
        )

    assert_gradient(loss, values)


def test_gradients_in_the_start_and_in_a_kick_of_a_constant_equation():
    def loss(values, tolerance):
        start = tp.State.from_ket(torch.stack([values[0].cos(), values[0].sin()]))
        qubit = QUBIT + tp.Lindblad(DOWN, values[1]) + tp.Kick(values[2], time=0.5)
        result = tp.propagate(qubit, start, [0, 1, 2], method=tp.Auto(tolerance), keep_states=True)
        return result.states.density_matrix()[:, 0, 1].real.sum()

    assert_gradient(loss, [0.4, 0.6, 0.3])


def test_a_large_system_has_the_gradient_of_a_small_one():
    def gradients(levels):
        values = torch.tensor([0.8, 0.3, 2.0], dtype=torch.float64, requires_grad=True)
        number = torch.arange(levels, dtype=torch.float64)
        observables = {
            "n": lambda state: values[2] * (state.density_matrix().diagonal().real @ number)
        }
        problems = kerr(levels, *values[:2]).problem(), kerr(levels, 0.8, 0.3).problem()
        runs = (tp.propagate(*x, [0, 0.6], observables=observables) for x in problems)
        return torch.stack([torch.autograd.grad(x.observables["n"][-1], values)[0] for x in runs])

    torch.testing.assert_close(gradients(130), gradients(12), rtol=1e-4, atol=1e-8)


class Stop(tp.Callback):
    def __init__(self, time):
        self.time = time

    def on_step(self, run):
        if run.time >= self.time:
            raise KeyboardInterrupt


@pytest.mark.parametrize("levels", [6, 130])
def test_a_checkpoint_resumes_bit_for_bit(tmp_path, levels):
    hamiltonian, start = kerr(levels, rate=[0.1, 0.8], amplitude=0.5).problem()
    times = np.linspace(0, 2, 5)
    hamiltonian = tp.Hamiltonian.from_matrices(
        hamiltonian.terms[0].matrix, position=np.diag(np.arange(levels) / levels)
    )
    for term in (*kerr(levels, [0.1, 0.8], 0.5).problem()[0].terms[1:], tp.Kick(0.3, time=1.2)):
        hamiltonian += term
    observables = {"a": lowering(levels), "purity": lambda x: x.sigma.abs().square().sum((-2, -1))}

    def run(name, *more):
        callbacks = [tp.Checkpoint(tmp_path / name, every=0), *more]
        options = {"observables": observables, "keep_states": True, "callbacks": callbacks}
        return tp.propagate(hamiltonian, start, times, **options)

    whole = run("whole.pt")
    with pytest.raises(KeyboardInterrupt):
        run("cut.pt", Stop(1.0))
    resumed = run("cut.pt")
    for part in "observables", "invariants", "stats":
        torch.testing.assert_close(getattr(resumed, part), getattr(whole, part), atol=0, rtol=0)
    assert torch.equal(resumed.states.density_matrix(), whole.states.density_matrix())


@pytest.mark.parametrize("levels", [3, 130])
def test_a_finished_run_is_extended(tmp_path, levels):
    model, times = kerr(levels, amplitude=0.5), [0, 0.5, 1.5]
    for end in 2, 3:
        result = tp.propagate(
            *model.problem(), times[:end], callbacks=[tp.Checkpoint(tmp_path / "a")]
        )
    assert error(result.final, model.exact(times)[-1]) < 3e-6


@pytest.mark.parametrize(
    "other",
    [[(DOWN, 0.6)], [(DOWN.T, 0.5)], [(X @ DOWN, 0.5)], [(DOWN, lambda t: 0.5 + 0 * t)], []],
)
def test_a_checkpoint_of_other_jumps_is_refused(tmp_path, other):
    def run(jumps):
        problem = Model(Z, jumps, np.array([0.6, 0.8])).problem()
        tp.propagate(*problem, [0, 1], callbacks=[tp.Checkpoint(tmp_path / "run.pt")])

    run([(DOWN, 0.5)])
    with pytest.raises(ValueError, match="another problem"):
        run(other)


@pytest.mark.parametrize("levels", [4, 130])
def test_a_member_that_fails_leaves_the_others_alone(levels):
    limit, model = torch.tensor([0.7, 9.0], dtype=torch.float64), kerr(levels, amplitude=0.5)
    hamiltonian, start = model.problem()
    broken = hamiltonian + tp.Matrix(model.h0, lambda t: 0 * (limit - t).sqrt())
    options = {"on_failure": "continue", "keep_states": True}
    options["observables"] = {"rank": lambda state: state.sigma.abs().sum((-2, -1))}
    result = tp.propagate(broken, start, [0, 0.5, 1], **options)
    assert result.ok.tolist() == [False, True]
    assert result.final.sigma[0].isnan().all()
    assert error(result.states[1], model.exact([0, 0.5, 1])) < 3e-6


def test_every_method_but_the_default_refuses_by_name():
    for method in (x for x in every_method() if not isinstance(x, tp.Auto)):
        with pytest.raises(ValueError, match=f"{type(method).__name__} cannot serve a Lindblad"):
            tp.propagate(QUBIT + tp.Lindblad(DOWN), UP, [0, 1], method=method)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (tp.Lindblad(DOWN, -0.1), "rate is negative, -0.1.*at least zero"),
        (tp.Lindblad(DOWN, [0.1, -2]), "rate is negative, -2"),
        (tp.Lindblad(DOWN, lambda t: torch.cos(3 * t)), "rate is negative, .* at t="),
        (tp.Lindblad(DOWN, lambda t: 1 - 9 * torch.exp(-(((t - 0.613) * 2e3) ** 2))), "negative"),
        (tp.Lindblad(DOWN, 1j), "rate is complex"),
        (tp.Lindblad(DOWN, float("nan")), "rate contains NaN"),
        (tp.Lindblad(np.eye(3)), r"Lindblad operator has shape \(3, 3\).*2, 2"),
        (tp.Lindblad(lowering(3)), r"Lindblad operator .*shape \(3, 3\).*2, 2"),
        (tp.Lindblad(lambda t: DOWN), "Give a matrix, and the function as its rate"),
    ],
)
def test_bad_input_is_named(term, message):
    with pytest.raises(ValueError, match=message):
        tp.propagate(QUBIT + term, UP, [0, 1])


def test_what_does_not_follow_dissipation_is_refused():
    qubit, ring = QUBIT + tp.Lindblad(DOWN), tp.Hamiltonian(tp.Grid(0, 6, 2), [tp.Kinetic()])
    field = tp.Field(torch.sin, gauge="velocity")
    for call in (
        lambda: tp.propagator(qubit, 1.0),
        lambda: tp.bounds.derivatives(qubit, UP),
        lambda: tp.propagate(qubit, UP, [0, 1], observables=["acceleration"]),
        lambda: ring + tp.Lindblad(DOWN) + field,
        lambda: ring + field + tp.Lindblad(DOWN),
    ):
        with pytest.raises(ValueError, match="Lindblad"):
            call()


def test_a_level_that_is_filled_beyond_one_gets_a_warning():
    both = tp.State(np.eye(2), np.eye(2))
    tp.propagate(QUBIT + tp.Lindblad(X), both, [0, 1])
    with pytest.warns(tp.InputWarning, match="occupation 1.63, .* no Pauli blocking"):
        tp.propagate(QUBIT + tp.Lindblad(DOWN), both, [0, 1])


def test_a_faint_short_rate_on_a_large_operator_is_seen():
    term = tp.Lindblad(
        1e5 * DOWN, lambda t: 1e-12 * (1 + 300 * torch.exp(-(((t - 0.4) * 300) ** 2)))
    )
    final = tp.propagate(QUBIT + term, UP, [0, 1]).final.density_matrix()
    assert final[1, 1].real == pytest.approx(np.exp(-0.01 * (1 + np.pi**0.5)), abs=3e-6)


def test_a_list_of_jumps_is_a_batch_and_says_so():
    with pytest.warns(tp.InputWarning, match="list of 2 matrices.*add a Lindblad term for each"):
        listed = QUBIT + tp.Lindblad([DOWN, Z])
    terms = [tp.Lindblad(DOWN), tp.Lindblad(DOWN, 2.0)]
    with pytest.raises(ValueError, match=r"list is not a term.*sum\(terms, H\)"):
        QUBIT + terms
    for hamiltonian, rates in (listed, [1, 0]), (sum(terms, QUBIT), 3):
        left = tp.propagate(hamiltonian, UP, [0, 1]).final.density_matrix()[..., 1, 1]
        np.testing.assert_allclose(left, np.exp(-np.array(rates)), atol=3e-6)


def test_a_table_of_rates_whose_spline_dips_is_served_once_it_is_clamped():
    table = tp.pulses.Tabulated(np.arange(7.0), [0, 0, 0, 1, 0, 0, 0])
    with pytest.raises(ValueError, match="spline can dip"):
        tp.propagate(QUBIT + tp.Lindblad(DOWN, table), UP, [0, 6])
    final = tp.propagate(
        QUBIT + tp.Lindblad(DOWN, lambda t: table(t).clamp(min=0)), UP, [0, 6]
    ).final
    times = np.linspace(0, 6, 60_001)
    area = trapezoid(table(times).clamp(min=0).numpy(), times)
    assert abs(final.density_matrix()[1, 1] - np.exp(-area)) < 3e-6


def test_a_negative_rate_is_found_in_any_unit_of_time():
    slow = tp.Hamiltonian.from_matrices(1e-13 * Z)
    with pytest.raises(ValueError, match="rate is negative"):
        tp.propagate(slow + tp.Lindblad(DOWN, lambda t: 1e-13 * (t / 1e13).cos()), UP, [0, 3e13])
    touching = tp.Lindblad(DOWN, lambda t: 1e-13 * (1 - (t / 1e13).cos()))
    final = tp.propagate(slow + touching, UP, [0, 3e13]).final.density_matrix()
    assert abs(final[1, 1] - np.exp(np.sin(3) - 3)) < 3e-6
