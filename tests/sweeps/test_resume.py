import errno
import itertools
import os
import random
import shutil
import signal
import sys
import time

import h5py
import numpy as np
import pytest

import torchpt as tp
from tests.output.reading import read_runs
from tests.runfile.files import GRID, ONE, RING, assert_same, contents, load, run, write
from torchpt import cli
from torchpt.output import storage
from torchpt.output.checkpoint import Keeper
from torchpt.runfile import molecule
from torchpt.sweeps.report import open_result

PULSED = """
[[terms]]
type = "kick"
strength = 0.2
time = 0.33

[[terms]]
type = "local_field"
potential = "0.5*n"

[output]
observables = ["dipole", "energy", "populations"]
states = "final"

[run]
chunk = 3
checkpoint_every = 0
"""
LONG = GRID + RING.replace("stop = 0.4", "stop = 2").replace("0.1\n", "0.2\n") + PULSED
LONG = LONG.replace("step = 0.05", "step = 0.02").replace("beta = 2", "beta = 8")


@pytest.fixture(scope="module")
def start(forks):
    """Starts the command in a process of its own."""
    processes = []

    def start(*arguments):
        code = (
            "import signal, sys, torchpt.cli\n"
            "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # as in a terminal
            f"sys.exit(torchpt.cli.main({list(map(str, arguments))}))"
        )
        processes.append(forks.Process(target=exec, args=(code, {})))
        processes[-1].start()
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.join()


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return run(folder, LONG.replace("checkpoint_every = 0", "")), read_runs(
        folder / "out/tensorboard"
    )


def finish(out, monkeypatch):
    """Resume `out`, without the checkpoint after every step that its file asks for."""
    monkeypatch.setattr(Keeper, "_due", lambda self: False)
    tp.resume(out)


def wait_for_writes(process, out, count):
    """Until the checkpoints have been seen to change `count` times."""

    def stamp():
        try:
            return max((p.stat().st_mtime_ns for p in out.glob("checkpoints/*.pt")), default=0)
        except FileNotFoundError:
            return 0

    last, deadline = stamp(), time.monotonic() + 120
    while count and process.is_alive() and time.monotonic() < deadline:
        time.sleep(0.001)
        now = stamp()
        count, last = count - (now > last), max(now, last)


@pytest.mark.slow
def test_twenty_kills_change_nothing(start, whole, tmp_path, monkeypatch):
    out, chance = tmp_path / "out", random.Random(0)
    command = "run", write(tmp_path, LONG), "--out", out, "--quiet"
    for kill in range(20):
        process = start(*command)
        wait_for_writes(process, out, chance.randint(kill == 0, 2))
        time.sleep(chance.uniform(0, 0.012))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        command = "resume", out, "--quiet"
    assert (
        storage.load_latest(out / "checkpoints/chunk-000000.pt")["checkpoint"]["snapshot"]["time"]
        > 0.2
    )
    finish(out, monkeypatch)
    assert_same(load(out), whole[0])
    assert read_runs(out / "tensorboard") == whole[1]


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_signals_store_the_run_and_nobody_else_may_write_it(start, whole, tmp_path, monkeypatch):
    out, reached = tmp_path / "out", 0
    command = "run", write(tmp_path, LONG), "--out", out, "--quiet"
    for number in (signal.SIGTERM, signal.SIGINT):
        process = start(*command)
        wait_for_writes(process, out, 2)
        os.kill(process.pid, signal.SIGSTOP)
        for other in (
            lambda: tp.resume(out),
            lambda: tp.run(tmp_path / "run.toml", out, overwrite=True),
        ):
            with pytest.raises(ValueError, match="Another process is writing"):
                other()
        os.kill(process.pid, number)
        os.kill(process.pid, signal.SIGCONT)
        process.join()
        assert process.exitcode == 128 + number
        stored = storage.load(out / "checkpoints/chunk-000000.pt")["checkpoint"]["snapshot"]["time"]
        assert stored > reached
        command, reached = ("resume", out, "--quiet"), stored
    finish(out, monkeypatch)
    assert_same(load(out), whole[0])


def test_a_finished_run_is_extended(tmp_path):
    text, out = LONG.replace("checkpoint_every = 0", "").replace("0.02", "0.1"), tmp_path / "out"
    expected = run(tmp_path, text.replace("stop = 2", "stop = 0.6"), "whole")
    with pytest.warns(tp.InputWarning, match="The kick's time is outside"):
        run(tmp_path, text.replace("stop = 2", "stop = 0.2"))
    with pytest.raises(ValueError, match="Give a later time"):
        tp.resume(out, until=0.1)
    tp.resume(out, until=0.6)
    assert_same(load(out), expected)
    assert read_runs(out / "tensorboard") == read_runs(tmp_path / "whole/tensorboard")
    tp.resume(out, until="0.015 fs")
    assert load(out).time[-2:].values == pytest.approx([0.6, 0.6201206])


def test_a_changed_file_or_a_damaged_chunk_is_reported(tmp_path):
    np.save(tmp_path / "p.npy", np.arange(8.0))
    text, out = ONE + RING.replace('"sin(x)"', '{ file = "p.npy" }'), tmp_path / "out"
    expected, chunk = run(tmp_path, text), out / "checkpoints/chunk-000000.pt"
    np.save(tmp_path / "p.npy", np.ones(8))
    chunk.write_bytes(chunk.read_bytes()[:999])
    with pytest.warns(UserWarning, match="has changed|cut off") as caught:
        tp.resume(out)
    assert len(caught) == 2
    assert_same(load(out), expected, 0)

    run(tmp_path, text, "other")
    shutil.copy(chunk, tmp_path / "other/checkpoints")
    with pytest.raises(ValueError, match="belongs to another run"):
        tp.resume(tmp_path / "other")
    manifest = out / "torchpt.json"
    manifest.write_text(manifest.read_text().replace("beta = 2", "beta = 3"))
    with pytest.raises(ValueError, match="changed or damaged"):
        tp.resume(out)
    with pytest.raises(ValueError, match="holds no run"):
        tp.resume(tmp_path / "nowhere")


def test_only_torchpt_s_own_files_are_replaced_and_only_on_request(tmp_path):
    out = tmp_path / "out"
    run(tmp_path, GRID + RING + "[run]\nchunk = 3")
    for name in ("notes.txt", "checkpoints/mine.pt", "plots/a.png", "tensorboard/a=0.1,w=1/x"):
        (out / name).parent.mkdir(exist_ok=True)
        (out / name).write_text("mine")
    before = contents(out)
    with pytest.raises(ValueError, match="already holds a run"):
        run(tmp_path, ONE + RING)
    with pytest.raises(ValueError, match="more than rank"):
        run(tmp_path, ONE + RING.replace("beta = 2", "rank = 1"), overwrite=True)
    assert contents(out) == before
    assert run(tmp_path, ONE + RING, overwrite=True).dipole.dims == ("time", "axis")
    assert list(contents(out).values()).count(b"mine") == 4
    assert set(read_runs(out / "tensorboard")) == {"."}
    assert not (out / "checkpoints/chunk-000001.pt").exists()
    write(tmp_path, "mine", "result.nc")
    with pytest.raises(ValueError, match="never overwritten"):
        run(tmp_path, ONE + RING, ".", overwrite=True)


MOLECULE = """
sweep.product.k = [0.01, 0.02]
terms = [{ type = "kick", strength = [0, 0, "k"], time = 0.1 }]
time = { stop = 0.6, every = 0.1 }

[system]
type = "molecule"
unit = "bohr"
basis = "sto-3g"
atoms = [["Li", 0, 0, 0], ["H", 0, 0, 3]]
"""


@pytest.mark.parametrize(
    "text",
    [
        ONE + RING.replace("PTIM", "VonNeumann"),
        GRID + RING.replace('type = "PTIM"\nstep = 0.05', "max_step = 0.02"),
        MOLECULE,
    ],
    ids=["dense", "adaptive", "molecule"],
)
def test_a_full_disk_stops_the_run_and_it_resumes(text, tmp_path, monkeypatch, capsys):
    if text is MOLECULE:
        pytest.importorskip("pyscf")
    dump, calls = storage.dump, itertools.count()

    def filling(record, file):
        if next(calls) == 4:
            file.write(b"PK")
            raise OSError(28, "No space left on device")
        dump(record, file)

    text, out = text + "[run]\ncheckpoint_every = 0", tmp_path / "out"
    monkeypatch.setattr(storage, "dump", filling)
    assert cli.main(["run", str(write(tmp_path, text)), "--out", str(out)]) == 3
    assert "No space left on device. What was stored before is intact" in capsys.readouterr().err
    stored = storage.load(out / "checkpoints/chunk-000000.pt")["checkpoint"]
    assert 0 < stored["snapshot"]["time"] <= 0.4
    molecule.converged.cache_clear()
    finish(out, monkeypatch)
    assert_same(load(out), run(tmp_path, text.removesuffix("checkpoint_every = 0"), "direct"))


@pytest.mark.skipif(sys.platform == "win32", reason="flock")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_works_and_is_pointed_out(code, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    def opening(self, name, *arguments, **options):  # HDF5 calls flock from C
        if isinstance(name, str | os.PathLike) and options.get("locking") is not False:
            flock()
        file(self, name, *arguments, **options)

    text, file = ONE + RING + "[output]\ntensorboard = false", h5py.File.__init__
    expected = run(tmp_path, text, "locked")
    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr(h5py.File, "__init__", opening)
    with pytest.warns(UserWarning, match="file system of .*out has no locks"):
        report = tp.run(tmp_path / "run.toml", tmp_path / "out")
    with open_result(report.path) as data:
        assert_same(data, expected, 0)
