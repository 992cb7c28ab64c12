import functools
import os
import pickle
import resource
import signal

import pytest
import torch

import torchpt as tp
from tests.output.reading import read_runs
from tests.output.systems import small, times
from torchpt.output import storage

METHODS = [
    tp.PTIM(0.025),
    tp.SDIM(0.025),
    tp.GaugeIM(0.025, gauge=0.5),
    tp.VonNeumann(0.025),
    tp.PTGauss(0.025),
    tp.Splitting(0.025),
    tp.Exponential(0.025),
    tp.Adams(0.0125),
    tp.RK4(0.025),
    tp.PTGauss(tolerance=1e-6),
    tp.Exponential(tolerance=1e-7),
    tp.Auto(1e-8, max_step=0.02),
]
EVENTS = [tp.Kick(0.3, time=0.15), tp.Field(tp.pulses.Sin2(0.5, 9.0, 0.35), gauge="velocity")]


class CrashError(Exception):
    pass


class After(tp.Callback):
    def __init__(self, steps, action=None):
        self.steps, self.action = steps, action

    def on_step(self, run):
        self.steps -= 1
        if self.steps == 0:
            if self.action is None:
                raise CrashError
            self.action()


def go(*callbacks, problem=None, at=None, method=METHODS[0], **options):
    options = {"observables": ["dipole", "energy", "populations"], "keep_states": True} | options
    at = times() if at is None else at
    problem = problem or small(extra=EVENTS)
    return tp.propagate(*problem, at, method=method, callbacks=callbacks, **options)


@functools.cache
def uninterrupted():
    return go()


def assert_same(result, expected, atol=0.0):
    def parts(r):
        return [r.observables, r.invariants, r.error_estimate, r.states.phi, r.final.sigma]

    torch.testing.assert_close(parts(result), parts(expected), rtol=0, atol=atol, equal_nan=True)
    assert torch.equal(result.stats["steps"], expected.stats["steps"])


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_run_stopped_in_a_pulse_resumes_exactly(method, tmp_path):
    path, counter = tmp_path / "run.pt", After(-1)
    for steps in (1, 2):
        with pytest.raises(CrashError):
            go(tp.Checkpoint(path, every=0), After(steps), method=method)
    result = go(tp.Checkpoint(path), counter, method=method)
    whole = After(-1)
    assert_same(result, go(whole, method=method))
    assert counter.steps == whole.steps + 3


def test_a_finished_run_is_extended_past_a_kick(tmp_path):
    go(tp.Checkpoint(tmp_path / "fixed"), at=times(0.1, 2))
    assert_same(go(tp.Checkpoint(tmp_path / "fixed")), uninterrupted(), atol=1e-13)
    go(tp.Checkpoint(tmp_path / "auto"), at=times(0.1, 2), method=tp.Auto(1e-7))
    extended = go(tp.Checkpoint(tmp_path / "auto"), method=tp.Auto(1e-7))
    assert tp.measures.density_error(extended.final, go(method=tp.Auto(1e-10)).final).max() < 3e-7


def test_other_factors_of_the_same_state_resume_with_the_stored_ones(tmp_path):
    hamiltonian, state = small(extra=EVENTS)
    turned = tp.State(1j * state.phi.flip(-1), state.sigma.flip(-2, -1))
    with pytest.raises(CrashError):
        go(tp.Checkpoint(tmp_path / "c", 0), After(3), method=tp.Exponential(0.025))
    result = go(tp.Checkpoint(tmp_path / "c"), problem=(hamiltonian, turned), method=METHODS[6])
    assert_same(result, go(method=METHODS[6]))


def test_a_failed_member_stays_failed(tmp_path):
    end = torch.tensor([9.0, 0.06], dtype=torch.float64)
    options = {"problem": small(extra=[tp.Drive(torch.cos, lambda t: (end - t).sqrt())])}
    options["on_failure"] = "continue"
    with pytest.raises(CrashError):
        go(tp.Checkpoint(tmp_path / "c", 0), After(6), **options)
    result, expected = go(tp.Checkpoint(tmp_path / "c"), **options), go(**options)
    assert_same(result, expected)
    assert result.failures == expected.failures != {}


def test_another_problem_is_refused(tmp_path):
    def flash(profile):
        return [*EVENTS, tp.Drive(profile, tp.pulses.Sin2(1.0, 300.0, 0.01, delay=0.33))]

    path = tmp_path / "c"
    hamiltonian, state = problem = small(extra=flash(torch.cos))
    go(tp.Checkpoint(path), problem=problem)
    before = path.read_bytes()
    for message, change in [
        ("Hamiltonian", {"problem": small((1.0, 2.000001), flash(torch.cos))}),
        ("Hamiltonian", {"problem": small(extra=flash(torch.sin))}),
        ("Hamiltonian", {"problem": small(extra=[tp.Kick(0.3, 0.16), *flash(torch.cos)[1:]])}),
        ("initial state", {"problem": (hamiltonian, tp.State(state.phi, 0.999 * state.sigma))}),
        ("batch shape", {"problem": small((1.0, 2.0, 3.0))}),
        ("method", {"method": tp.PTIM(0.05)}),
        ("observables", {"observables": ["dipole"]}),
        ("times must begin", {"at": times(0.8, 5)}),
        ("times must begin", {"at": times(0.2, 3)}),
    ]:
        with pytest.raises(ValueError, match=f"another problem: .*{message}"):
            go(tp.Checkpoint(path), **{"problem": problem} | change)
    assert path.read_bytes() == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stores_the_step_and_is_then_passed_on(number, tmp_path):
    old = signal.signal(number, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            go(After(5, lambda: os.kill(os.getpid(), number)), tp.Checkpoint(tmp_path / "c"))
        assert signal.getsignal(number) is signal.default_int_handler
    finally:
        signal.signal(number, old)
    assert torch.load(tmp_path / "c", weights_only=True)["snapshot"]["time"] == pytest.approx(0.125)
    assert_same(go(tp.Checkpoint(tmp_path / "c")), uninterrupted())


def test_curves_continue_without_doubled_points(tmp_path):
    with pytest.raises(CrashError):  # the logs get two save times ahead of the checkpoint
        go(tp.TensorBoard(tmp_path / "a"), tp.Checkpoint(tmp_path / "c"), After(10))
    go(tp.TensorBoard(tmp_path / "a"), tp.Checkpoint(tmp_path / "c"))
    go(tp.TensorBoard(tmp_path / "b"))
    resumed = read_runs(tmp_path / "a")
    assert resumed == read_runs(tmp_path / "b")
    assert [run["drift/trace"][0] for run in resumed.values()] == [[0, 100, 200, 300, 400]] * 2


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", "flip"])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(damage, tmp_path):
    path = tmp_path / "c"
    with pytest.raises(CrashError):
        go(tp.Checkpoint(path, 0), After(6))
    data = path.read_bytes()
    phi = torch.load(path)["snapshot"]["points"]["point"]["phi"][0, 0, 0, 0].numpy().tobytes()
    data = data.replace(phi, phi[::-1]) if damage == "flip" else damage(data)
    path.write_bytes(data)
    with pytest.warns(UserWarning, match="cut off or damaged.*the one before"):
        assert_same(go(tp.Checkpoint(path)), uninterrupted())
    (tmp_path / "alone").write_bytes(data)
    with pytest.raises(ValueError, match=r"cut off or damaged.*Remove it"):
        go(tp.Checkpoint(tmp_path / "alone"))


def test_a_failed_write_leaves_the_last_good_state(tmp_path):
    path, limits = tmp_path / "c", resource.getrlimit(resource.RLIMIT_FSIZE)
    fill = After(4, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (6000, limits[1])))
    try:
        with pytest.raises(OSError, match=r"Could not write .*intact"):
            go(tp.Checkpoint(path, 0), fill)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.glob("*.partial"))
    assert torch.load(path)["snapshot"]["time"] == pytest.approx(0.1)
    assert_same(go(tp.Checkpoint(path)), uninterrupted())


class Payload:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_foreign_files_are_neither_run_nor_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.save({"format": "torchpt checkpoint", "version": 1, "x": Payload()}, "code")
    torch.save({"weights": torch.ones(2)}, "model")
    torch.save({"format": "torchpt checkpoint", "version": 99}, "future")
    (tmp_path / "pickle").write_bytes(pickle.dumps(Payload()))
    for name, message in [
        ("code", "not a torchpt checkpoint"),
        ("model", "not a torchpt checkpoint"),
        ("future", "version 99.*Upgrade"),
        ("pickle", "no checkpoint"),
    ]:
        with pytest.raises(ValueError, match=message):
            go(tp.Checkpoint(name))
    assert not (tmp_path / "ran").exists()
    assert "weights" in torch.load("model")


def test_two_runs_cannot_share_a_file(tmp_path):
    with pytest.raises(ValueError, match="Another process is writing"):
        go(tp.Checkpoint(tmp_path / "c"), After(2, lambda: go(tp.Checkpoint(tmp_path / "c"))))


def test_a_gradient_is_refused(tmp_path):
    strength = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    with pytest.raises(tp.GradientError, match="no_grad"):
        go(tp.Checkpoint(tmp_path / "c"), problem=small(extra=[tp.Kick(strength)]))


@pytest.mark.parametrize(
    ("section", "old", "new"),
    [
        (("snapshot", "control"), "taken", "done"),
        (("snapshot", "points", "point", "carry"), "slopes", "rates"),
        (("snapshot", "stats", "counts"), "steps", "moves"),
        (("snapshot", "records"), "latest", "last"),
        (("snapshot",), "saved", "passed"),
        (("stepper",), "vectors", "basis"),
    ],
)
def test_a_renamed_entry_is_refused_and_not_skipped(section, old, new, tmp_path):
    path, method = tmp_path / "c", tp.Adams(0.0125)
    with pytest.raises(CrashError):
        go(tp.Checkpoint(path, 0), After(1), method=method)
    entries = record = torch.load(path)
    for key in section:
        entries = entries[key]
    entries[new] = entries.pop(old)
    storage.save(path, record)
    with pytest.raises(ValueError, match=f"cannot be continued: .*{old}"):
        go(tp.Checkpoint(path), method=method)


def test_auto_takes_over_from_another_method_at_its_tolerance(tmp_path):
    with pytest.raises(CrashError):
        go(tp.Checkpoint(tmp_path / "c", 0), After(2), method=tp.Exponential(tolerance=1e-7))
    with pytest.raises(ValueError, match="its tolerance is 1e-07"):
        go(tp.Checkpoint(tmp_path / "c"), method=tp.Auto(1e-6))
    result, exact = (
        go(tp.Checkpoint(tmp_path / "c"), method=tp.Auto(1e-7)),
        go(method=tp.Auto(1e-10)),
    )
    assert tp.measures.density_error(result.states, exact.states).max() < 2e-7


def test_a_diffuse_basis_resumes_on_a_machine_that_rounds_otherwise(tmp_path):
    pyscf = pytest.importorskip("pyscf")

    def dipole(length, times, *callbacks):
        shells = [[0, [exponent, 1.0]] for exponent in (3.0, 0.6, 0.15, 0.04, 0.012, 0.008, 0.005)]
        mol = pyscf.gto.M(atom=[("H", (0, 0, 0)), ("H", (0, 0, length))], basis=shells, verbose=0)
        hamiltonian, state = tp.from_pyscf(mol.RHF().run(conv_tol=1e-13))
        options = {
            "method": tp.Exponential(0.02),
            "observables": ["dipole"],
            "callbacks": callbacks,
        }
        return tp.propagate(
            hamiltonian + tp.Kick((0, 0, 0.01)), state, times, **options
        ).observables["dipole"]

    dipole(0.74, [0, 0.02], tp.Checkpoint(tmp_path / "c"))
    with pytest.raises(ValueError, match="another problem"):
        dipole(0.7401, [0, 0.02, 0.04], tp.Checkpoint(tmp_path / "c"))
    resumed = dipole(0.74 + 4e-16, [0, 0.02, 0.04], tp.Checkpoint(tmp_path / "c"))
    assert (resumed - dipole(0.74, [0, 0.02, 0.04])).abs().max() < 1e-6


def test_a_removed_checkpoint_says_that_the_one_before_it_is_used(tmp_path):
    path = tmp_path / "run.pt"
    whole = go(tp.Checkpoint(path), at=[0, 0.05])
    path.unlink()
    with pytest.warns(UserWarning, match="Remove both files"):
        again = go(tp.Checkpoint(path), at=[0, 0.05])
    assert torch.equal(again.final.phi, whole.final.phi)
