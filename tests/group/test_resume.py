"""Checkpoints and run files over a group: any number of processes continues any other."""

import contextlib
import io
import os
import signal
from functools import partial

import pytest
import torch

import torchpt as tp
from tests.crystals import aluminium, crystal, ground
from tests.group.cases import assert_agree, assert_same_logs, light, relaxation
from tests.group.launch import outcomes, results
from tests.runfile.files import ALUMINIUM, ONE, RING, assert_same, load, run, write
from tests.tight_binding import models
from torchpt import cli
from torchpt.basis.share import Share
from torchpt.methods.implicit.equations import Equations
from torchpt.output import checksum, storage

METAL = f"""
[sweep.product]
T = [0.02, 0.03]

{ALUMINIUM}
cutoff = 3.0
kpoints = [3, 3, 1]

[[terms]]
type = "field"
gauge = "velocity"
given = "A"
polarization = [1, 1, 0]
pulse = {{ type = "sin2", amplitude = 0.1, omega = 2, duration = "pi" }}

[state]
temperature = "T"

[method]
tolerance = 1e-4

[time]
stop = 4
every = 1

[output]
observables = ["current", "energy"]
states = "none"

[run]
checkpoint_every = 0
"""
CHAIN = """
[sweep.product]
gap = [1.0, 2.0, 3.0]

[system]
type = "tight_binding"
cell = [[2]]
centres = [[0], [0.7]]
onsite = ["gap/2", "-gap/2"]
bonds = [
  { orbitals = [1, 2], translation = [0], hopping = -1 },
  { orbitals = [1, 2], translation = [-1], hopping = -0.6 },
]
kpoints = 7

[[terms]]
type = "kick"
strength = 0.1

[[terms]]
type = "relaxation"
t1 = 9
t2 = 3

[state]
electrons = 2
beta = 2

[time]
stop = 2
every = 0.5

[output]
observables = ["current", "populations"]
states = "all"

[run]
chunk = 2
"""


def on(count, function):
    """With no processes, it is this one with no group."""
    return results(count, function) if count else [function(None)]


def metal(group):
    hamiltonian = crystal(aluminium(), kpoints=(3, 3, 1), group=group)
    return hamiltonian, ground(hamiltonian, 60.0)


def lit_metal(group):
    hamiltonian, state = metal(group)
    return hamiltonian + light((1, 1, 0)), state


def kicked_metal(group):
    hamiltonian, state = metal(group)
    return hamiltonian + tp.Kick((0.01, 0.01, 0)), state


def reduced_metal(group):
    hamiltonian = tp.reduce_basis(*metal(group), kpoints=(2, 2, 1), reach=0.15)
    return hamiltonian + light((1, 1, 0)), ground(hamiltonian, 60.0)


def relaxing_model(group):
    hamiltonian, state = models.drawn(4, 3, (5, 2)).problem(group=group)
    return sum(relaxation(state), hamiltonian + models.drawn(4).light().term()), state


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*leak out")
@pytest.mark.parametrize(
    ("problem", "method", "counts"),
    [
        (lit_metal, tp.Auto(1e-4), [2, 3, 0]),
        (kicked_metal, tp.Auto(1e-4), [0, 2]),
        (reduced_metal, tp.Auto(), [3, 0, 2]),
        (lit_metal, tp.Adams(0.1), [0, 2]),
        (relaxing_model, tp.Auto(), [3, 0, 2]),
    ],
)
def test_a_checkpoint_goes_from_any_number_of_processes_to_any_other(
    problem, method, counts, tmp_path
):
    def until(end, name, group):
        options = {"observables": ["current"], "method": method, "keep_states": True}
        keeper = tp.Checkpoint(tmp_path / name)
        result = tp.propagate(*problem(group), range(end + 1), callbacks=[keeper], **options)
        found = result.observables | {"steps": result.stats["steps"]}
        return found | {"rho": result.states.gather().density_matrix().abs()}

    for end, count in enumerate(counts, 1):
        found, expected = on(count, partial(until, end, "spread.pt")), until(end, "alone.pt", None)
        assert_agree(found, expected, 1e-6)


def test_the_checkpoint_of_another_problem_is_refused_on_all(tmp_path):
    def run(seed, group):
        hamiltonian, _ = models.drawn(0).problem(group=group)
        state = tp.thermal_state(models.drawn(0).hamiltonian(), 2, 3.0)
        state.sigma[-1] *= 1 - 1e-3 * seed  # on a k-point of the last process
        tp.propagate(hamiltonian, state, [0, 1], callbacks=[tp.Checkpoint(tmp_path / "run.pt")])

    run(0, None)
    assert all("its initial state differs" in str(x) for x in outcomes(2, partial(run, 1)))


def command(line, group, before=lambda: None):
    """Its status and what it printed."""
    before()
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(out):
        return cli.main([*line.split(), "--distributed"]), out.getvalue()


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    return run(folder, METAL), folder / "out"


def names(folder):
    return sorted(str(x.relative_to(folder)).partition("tfevents")[0] for x in folder.rglob("*"))


def test_a_group_writes_the_folder_of_one_process_and_speaks_once(alone, tmp_path):
    line = f"run {write(tmp_path, METAL)} --out {tmp_path / 'out'}"
    (status, printed), other = results(2, partial(command, line))
    assert (status, other) == (0, (0, ""))
    assert "100%" in printed
    assert "result.nc" in printed
    assert_same(load(tmp_path / "out"), alone[0], 1e-8)
    assert names(tmp_path / "out") == names(alone[1])
    assert_same_logs(*(x / "tensorboard" for x in (tmp_path / "out", alone[1])))


def dying(owner, name, call, rank, number=signal.SIGKILL):
    """Has the process `rank` send itself a signal, in that `call` of a method."""
    method, calls = getattr(owner, name), iter(range(1, 10**6))

    def fatal(*arguments, **options):
        if torch.distributed.get_rank() == rank and next(calls) == call:
            os.kill(os.getpid(), number)
        return method(*arguments, **options)

    setattr(owner, name, fatal)


@pytest.mark.slow
def test_the_same_command_resumes_after_a_kill_at_any_stage(alone, tmp_path):
    line = f"run {write(tmp_path, METAL)} --out {tmp_path / 'out'} --quiet"
    chunk = tmp_path / "out/checkpoints/chunk-000000.pt"

    def killed(count, owner, name, call, rank):
        found = results(
            count, partial(command, line, before=partial(dying, owner, name, call, rank))
        )
        assert found.pop(rank) == -signal.SIGKILL
        assert all(status == 3 and "has lost the connection" in text for status, text in found)
        return chunk.exists() and storage.load(chunk)["checkpoint"]["snapshot"]["time"]

    assert not killed(2, Share, "gather", 5, 1)  # in the ground state
    reached = killed(3, Equations, "correction", 14, 2)  # in a step
    assert 0 < reached < 4
    assert killed(2, Share, "fetch", 3, 1) == reached  # while a checkpoint is collected
    assert killed(2, checksum.Sealing, "seal", 1, 0) == reached  # while it is written
    assert [x[0] for x in results(2, partial(command, line))] == [0, 0]
    assert_same(load(tmp_path / "out"), alone[0], 1e-7)


def test_a_signal_to_one_process_stores_the_run_and_stops_all(alone, tmp_path):
    path = write(tmp_path, METAL.replace("checkpoint_every = 0", ""))
    line = f"run {path} --out {tmp_path / 'out'} --quiet"
    before = partial(dying, Equations, "correction", 3, 1, signal.SIGTERM)
    (first, printed), (second, _) = results(2, partial(command, line, before=before))
    assert (first, second) == (130, 143)
    assert "Stopped" in printed
    assert (tmp_path / "out/checkpoints/chunk-000000.pt").exists()
    tp.resume(tmp_path / "out")
    assert_same(load(tmp_path / "out"), alone[0], 1e-7)


@pytest.mark.slow
def test_a_model_s_chunks_and_states_are_those_of_one_process_also_when_extended(tmp_path):
    run(tmp_path, CHAIN, "alone")
    tp.resume(tmp_path / "alone", until=3)
    reports = results(3, lambda group: tp.run(tmp_path / "run.toml", tmp_path / "out", group=group))
    assert reports[0] == reports[2]
    results(2, lambda group: tp.resume(tmp_path / "out", until=3, group=group))
    assert_same(load(tmp_path / "out"), load(tmp_path / "alone"), 1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*leak out")
def test_a_reduced_basis_with_its_final_state(tmp_path):
    text = METAL.replace("T = [0.02, 0.03]", "T = [0.02]").replace('"none"', '"final"')
    text = text.replace("kpoints = [3, 3, 1]", "kpoints = 3\nreduced = { coarse_kpoints = 2 }")
    expected = run(tmp_path, text, "alone")
    line = f"run {tmp_path / 'run.toml'} --out {tmp_path / 'out'}"
    assert [x[0] for x in results(2, partial(command, line))] == [0, 0]
    found = load(tmp_path / "out")
    assert found.phi.shape == expected.phi.shape
    assert_same(*(x.drop_vars(["phi"]) for x in (found, expected)), 1e-6)


def test_what_a_group_cannot_run_is_refused_before_anything_is_written(alone, tmp_path):
    texts = {
        "ring": ONE + RING,
        "hybrid": METAL.replace("cutoff =", 'xc = "pbe0"\ncutoff ='),
        "chain": CHAIN,
    }
    paths = {name: write(tmp_path, text, f"{name}.toml") for name, text in texts.items()}
    out = f"--out {tmp_path / 'out'}"
    lines = {
        "this system is none of those": f"run {paths['ring']} {out}",
        "hybrid functional cannot be used with a group": f"run {paths['hybrid']} {out}",
        "Dask cannot be used with a group": f"run {paths['chain']} {out} --workers 2",
        "There is no file": f"run {tmp_path / 'none.toml'} {out}",
        "already holds a run": f"run {paths['chain']} --out {alone[1]}",
    }
    first, second = results(2, lambda group: [command(x, group) for x in lines.values()])
    assert second == [(2, "")] * len(lines)
    assert all(x[0] == 2 and text in x[1] for text, x in zip(lines, first, strict=True)), first
    assert not (tmp_path / "out").exists()
    assert "joins the processes that torchrun starts" in command(lines["There is no file"], None)[1]


def test_check_counts_the_memory_of_one_of_the_processes(tmp_path):
    path = write(tmp_path, METAL.replace("[3, 3, 1]", "[20, 21, 22]"))

    def gigabytes(count):
        status, printed = results(count, partial(command, f"check {path} --memory 900GB"))[0]
        assert status == 0, printed
        return float(printed.partition("memory   about ")[2].split()[0])

    assert 0.25 < gigabytes(4) / gigabytes(1) < 0.5


@pytest.mark.slow
def test_doctor_compares_the_group_with_one_process_and_finds_a_faulty_one():
    def doctor(group):
        from torchpt import group_checks

        sound = command("doctor --device cpu", group)
        check = group_checks._checks()["model, relaxation"]

        def faulty(given, device):
            wrong = given is None and torch.distributed.get_rank() == 1
            return [x * (1 + 1e-4 * wrong) for x in check(given, device)]

        group_checks._checks = lambda: {"model": faulty}
        return sound, command("doctor --device cpu", group)

    (sound, faulty), other = results(2, doctor)
    assert sound[0] == 0
    assert "3 checks passed: 2 process(es) on cpu agree with one." in sound[1]
    assert faulty[0] == 1
    assert "1e-04 on process 1  FAILED" in faulty[1]
    assert other == ((0, ""), (1, ""))
