import functools
import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import torchpt as tp
from tests.systems import double, error, every_method, hermitian, matrices, random_state, ring
from torchpt.core import limits

ALL = pytest.mark.parametrize("method", every_method(), ids=repr)
GRID = tp.Grid(0, 2 * math.pi, 8, stencil=2)


def swept(omega, depth, coupling, mass):
    terms = [tp.Kinetic(mass), tp.Potential(lambda x: double(depth)[..., None] * torch.cos(x))]
    terms += [tp.Drive(torch.sin, lambda t: torch.sin(double(omega) * t))]
    terms += [tp.LocalField(lambda n: double(coupling)[..., None] * n)]
    return tp.Hamiltonian(GRID, terms)


@functools.cache
def started(index):
    """H and the thermal state of a batch of 2 x 2, for the index (), or of one member alone."""
    values = map(double, [[[1], [9]], [1, 2], [[0.5], [1]], [1, 1.3], [[1], [2]], [6, 9]])
    *parameters, electrons, beta = (x.expand(2, 2)[index] if index else x for x in values)
    hamiltonian = swept(*parameters)
    return hamiltonian, tp.thermal_state(hamiltonian, electrons, beta, rank=5)


@ALL
def test_a_batch_equals_its_members_run_singly(method):
    def run(index):
        options = {"method": method, "observables": ["dipole", "energy"], "keep_states": True}
        return tp.propagate(*started(index), [0, 0.1, 0.3], **options)

    batch = run(())
    assert batch.observables["dipole"].shape == (2, 2, 3, 1)
    for index in np.ndindex(2, 2):
        alone = run(index)
        assert error(batch.states[index].density_matrix(), alone.states.density_matrix()) < 1e-8
        for name, value in alone.observables.items():
            torch.testing.assert_close(batch.observables[name][index], value, rtol=0, atol=1e-7)


@ALL
def test_chunks_give_what_the_whole_batch_gives(method, monkeypatch):
    hamiltonian = swept(np.linspace(1, 9, 5), 1, np.linspace(0, 1, 5), 1)
    whole = tp.propagate(hamiltonian, ring().state, [0, 0.2], method=method)
    monkeypatch.setattr(limits, "CPU_BYTES", 9000)
    chunked = tp.propagate(hamiltonian, ring().state, [0, 0.2], method=method)
    assert error(chunked.final.density_matrix(), whole.final.density_matrix()) < 1e-11


def breaking(when):
    def envelope(t):
        return torch.where(t > double(when), math.nan, torch.sin(t))

    return tp.Hamiltonian(GRID, [tp.Kinetic(), tp.Drive(torch.sin, envelope)])


@pytest.mark.parametrize("method", every_method(linear=True), ids=repr)
def test_a_member_that_turns_nan_is_marked_and_the_rest_go_on(method):
    options = {"method": method, "observables": ["dipole", "occupations"], "keep_states": True}
    state, times = ring().state, [0, 0.2, 0.4, 0.6]
    result = tp.propagate(breaking([9, 0.3, 9]), state, times, on_failure="continue", **options)
    healthy = tp.propagate(breaking(9), state, times, **options)
    assert result.ok.tolist() == [True, False, True]
    assert "NaN" in result.failures[(1,)]
    dipole = result.observables["dipole"]
    torch.testing.assert_close(dipole[2], healthy.observables["dipole"], rtol=0, atol=1e-10)
    torch.testing.assert_close(dipole[1, :2], dipole[2, :2], rtol=0, atol=1e-7)
    for later in (dipole[1, 2:], result.states.phi[1, 2:], result.final.sigma[1]):
        assert later.isnan().all()
    with pytest.raises(tp.ConvergenceError, match=r"member 1.*NaN"):
        tp.propagate(breaking([9, 0.3, 9]), state, times, **options)


@pytest.mark.parametrize("method", [tp.PTIM(0.01), tp.Auto()], ids=repr)
def test_when_every_member_fails_the_result_says_so(method):
    options = {"method": method, "observables": ["energy"], "on_failure": "continue"}
    result = tp.propagate(breaking(0.3), ring().state, [0, 0.2, 1, 2], **options)
    assert not result.ok
    assert result.observables["energy"].isnan().tolist() == [False, False, True, True]
    assert result.final.phi.isnan().all()


def test_a_step_that_does_not_converge_names_member_cause_and_remedy():
    hamiltonian = tp.models.driven_lattice(1, 8, omega=3.0, amplitude=[0.0, 50.3])
    method = tp.PTIM(0.1, solver=tp.Anderson(max_iterations=4))
    message = r"member 1 \(amplitude=50.3\): the step at t=0 did not converge in 4 .* smaller step"
    with pytest.raises(tp.ConvergenceError, match=message):
        tp.propagate(hamiltonian, tp.thermal_state(hamiltonian, 1, math.inf), [0, 1], method=method)


def test_an_unstable_step_is_a_failure():
    with pytest.raises(tp.ConvergenceError, match="too large"):
        matrices(scale=30, coupling=0).run([0, 0.5], tp.RK4(0.1))


@pytest.mark.parametrize("times", [torch.linspace(0, 1, 11), torch.linspace(0, 1, 11).double()])
def test_float32_times_cost_no_extra_steps(times):
    assert ring().run(times, tp.RK4(0.01)).stats["steps"] == 100


@pytest.mark.parametrize("method", [tp.PTGauss(0.03), tp.Adams(0.01), tp.Auto(1e-7)], ids=repr)
def test_odd_save_times_from_a_late_start_are_hit_exactly(method):
    case, times = matrices(), [5, 5.001, 5.1234, 5.7]
    result = case.run(times, method)
    assert result.times.tolist() == times
    assert error(result.states.density_matrix(), case.exact(times)) < 1e-6


@ALL
def test_a_single_time_gives_the_initial_state(method):
    case = ring()
    result = case.run([5.0], method, observables=["energy"], progress=True)
    assert error(result.final.density_matrix(), case.state.density_matrix()) < 1e-14
    assert result.observables["energy"].shape == (1,)
    assert result.stats["steps"] == 0


@pytest.mark.parametrize("method", [tp.PTIM(0.5), tp.PTGauss(tolerance=1e-6)], ids=repr)
def test_a_stationary_state_does_not_move_in_the_pt_gauge(method):
    hamiltonian = tp.Hamiltonian.from_matrices(np.diag([1.0, 2, 3, 4]))
    state = tp.State(np.eye(4, 2), np.diag([1, 0.5]))
    result = tp.propagate(hamiltonian, state, [0, 10], method=method)
    assert torch.equal(result.final.phi, state.phi)
    assert result.stats["residual"] == 0


@pytest.mark.parametrize("method", [tp.PTGauss(0.02), tp.Auto(1e-8)], ids=repr)
@pytest.mark.parametrize("filling", [[1], [0.3], [1, 0, 0], [1, 0.9, 0.5, 0.5, 0.1, 0]])
def test_edge_sizes(filling, method):
    case = matrices(rank=len(filling))
    case.state = tp.State(case.state.phi, np.diag(filling))
    exact = case.exact([0, 0.5])
    case.state = case.state[None]
    result = case.run([0, 0.5], method)
    assert result.ok.shape == (1,)
    assert error(result.states[0].density_matrix(), exact) < 1e-6


@pytest.mark.parametrize("method", every_method(0.02, 1e-4), ids=repr)
def test_single_precision(method):
    case = ring()
    single = case.run([0, 0.5], method, dtype=torch.complex64, observables=["energy"])
    assert single.final.phi.dtype == torch.complex64
    assert single.times.dtype == torch.float64
    assert (
        error(single.final.density_matrix(), case.run([0, 0.5], method).final.density_matrix())
        < 1e-4
    )


def test_observables_by_name_matrix_and_function():
    rng = np.random.default_rng(0)
    h0, probe, state = hermitian(rng, 5), hermitian(rng, 5), random_state(rng, 5, 3)
    position = np.diag(np.arange(5.0))
    hamiltonian = tp.Hamiltonian.from_matrices([h0, 2 * h0], position=position)
    observables = {"x": "dipole", "probe": probe, "n": "density", "f": "occupations", "e": "energy"}
    observables["corner"] = lambda state: state.density_matrix()[..., 0, :2]
    observables["clock"] = lambda t, state: t * state.sigma[..., 0, 0].real
    found = tp.propagate(hamiltonian, state, [0, 0.7], observables=observables).observables
    turn = expm(-1.4j * h0)
    rho = turn @ state.density_matrix().numpy() @ turn.conj().T
    expected = {
        "x": [np.trace(position @ rho).real],
        "probe": np.trace(probe @ rho).real,
        "n": rho.diagonal().real,
        "f": np.linalg.eigvalsh(rho)[:1:-1],
        "e": 2 * np.trace(h0 @ rho).real,
        "corner": rho[0, :2],
        "clock": 0.7 * state.sigma[0, 0].real.item(),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(found[name][1, 1], value, atol=1e-12, err_msg=name)


def test_energy_of_a_users_mean_field_is_conserved():
    energy = matrices(omega=0).run(np.linspace(0, 2, 5), tp.Auto(1e-9), observables=["energy"])
    assert np.ptp(energy.observables["energy"].numpy()) < 1e-8


@pytest.mark.parametrize("method", [tp.PTGauss(0.02), tp.Adams(0.02), tp.Auto(1e-8)], ids=repr)
def test_a_kick_between_save_times_equals_kicking_by_hand(method):
    grid, state = tp.Grid(-3, 3, 8, periodic=False), ring().state
    free = tp.Hamiltonian(grid, [tp.Kinetic(), tp.Potential(torch.cos)])
    result = tp.propagate(free + tp.Kick([0.2, 0.5], time=0.33), state, [0, 1], method=method)
    x, matrix = grid.axes[0].numpy(), free.matrix().numpy()
    turn = expm(-0.67j * matrix) @ np.diag(np.exp(0.5j * x)) @ expm(-0.33j * matrix)
    exact = turn @ state.density_matrix().numpy() @ turn.conj().T
    assert error(result.final[1].density_matrix(), exact) < 1e-6
    assert torch.allclose(
        tp.kick(free, state, [0.2, 0.5]).phi[1], torch.tensor(np.exp(0.5j * x))[:, None] * state.phi
    )


def test_callbacks_see_every_save_and_the_end_of_a_failed_run():
    class Log(tp.Callback):
        def __init__(self):
            self.events = []

        def on_save(self, run, frame):
            self.events.append((frame.index, frame.time, int(frame.stats["steps"])))

        def on_end(self, run, result):
            self.events.append(result)

    log = Log()
    with pytest.raises(tp.ConvergenceError):
        tp.propagate(breaking(0.3), ring().state, [0, 0.2, 1], method=tp.RK4(0.1), callbacks=[log])
    assert log.events == [(0, 0, 0), (1, 0.2, 2), None]


@pytest.mark.parametrize("method", [tp.PTIM(0.01), tp.Auto(max_step=0.01)], ids=repr)
def test_what_a_run_holds_does_not_grow_with_its_steps(method):
    from torchpt.core.batch import tensors
    from torchpt.propagation.snapshot import take_snapshot

    class Size(tp.Callback):
        def on_end(self, run, result):
            self.elements = sum(x.numel() for x in tensors(take_snapshot(run)))

    short, long = Size(), Size()
    ring().run([0, 0.02], method, callbacks=[short])
    ring().run([0, 0.7], method, callbacks=[long])
    assert short.elements == long.elements


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0, 2, 1]}, "2 is followed by 1"),
        ({"times": [0, math.nan]}, "NaN"),
        ({"times": 10}, r"\[0, 10\]"),
        ({"times": []}, "empty"),
        ({"times": [[0, 1]]}, "one list"),
        ({"state": tp.State(np.eye(5, 1), [[1]])}, r"needs \(\.\.\., 8, N\)"),
        ({"state": tp.State(np.eye(8, 1), np.ones((3, 1, 1)))}, r"H \(2,\), the state \(3,\)"),
        ({"state": tp.State(np.eye(8, 1), [[math.nan]], check=False)}, "NaN"),
        ({"observables": ["dipol"]}, "Did you mean 'dipole'"),
        ({"observables": {"a": np.ones((8, 7))}}, "Give matrices"),
        ({"observables": {"a": lambda state: state.sigma.sum()}}, "batch shape"),
        ({"method": "PTIM"}, "tp.PTIM"),
        ({"on_failure": "ignore"}, "'continue'"),
        ({"dtype": torch.float64}, "complex128"),
        ({"device": "gpu"}, "'cuda'"),
        ({"device": "cuda:99"}, "no such CUDA GPU"),
        ({"callbacks": [print]}, "tp.Callback"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, message):
    class Never(tp.Callback):
        def on_start(self, run):
            pytest.fail("the run started")

    arguments = {"state": ring().state, "times": [0, 1], "callbacks": [Never()]} | options
    with pytest.raises(ValueError, match=message):
        tp.propagate(swept([1, 2], 1, 1, 1), **arguments)


@pytest.mark.parametrize("periodic", [False, True])
def test_going_on_from_a_run_that_ended_with_a_kick_does_not_repeat_it(periodic):
    terms = [tp.Kinetic(), tp.Potential(torch.cos), tp.Kick(0.3, time=1)]
    hamiltonian = tp.Hamiltonian(tp.Grid(-3, 3, 8, periodic=periodic), terms)
    state, method = ring().state, tp.Splitting(0.25)
    direct = tp.propagate(hamiltonian, state, [0, 2], method=method)
    for times in ([0, 1], [1, 2]):
        state = tp.propagate(hamiltonian, state, times, method=method).final
    assert error(state.density_matrix(), direct.final.density_matrix()) < 1e-13
