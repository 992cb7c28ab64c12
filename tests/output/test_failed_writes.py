"""A write that fails gives status 3 and a message, leaves no half file, and can be made good."""

import contextlib
import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray

from tests.output.reading import read_runs
from tests.runfile.files import GRID, ONE, RING, assert_same, contents, load, write
from torchpt.output import events, netcdf, storage
from torchpt.output.guarded_file import GuardedFile
from torchpt.output.netcdf import Variable

resource = pytest.importorskip("resource")


@contextlib.contextmanager
def files_up_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def write_netcdf(path):
    words = np.array([f"cause {n}" * 20 for n in range(40)], dtype=object)
    found = {"v": Variable(("t",), np.ones((40, 90))), "failure": Variable((), words)}
    axis = {"t": Variable(("t",), np.arange(90.0))}
    netcdf.write(path, {"m": 40}, axis, lambda: [(np.arange(40), found)], {"text": "x" * 5000})


def write_checkpoint(path):
    storage.save(path, {"a": torch.ones(5000), "b": torch.ones(9)}, keep=False)


@pytest.mark.parametrize("writer", [write_netcdf, write_checkpoint])
def test_a_limit_anywhere_in_a_file_leaves_the_old_one(writer, tmp_path):
    writer(tmp_path / "f")
    before, size = contents(tmp_path), (tmp_path / "f").stat().st_size
    for limit in (*range(0, size, size // 23), size - 90, size - 1):
        with pytest.raises(OSError, match=r"Could not write .*too large"), files_up_to(limit):
            writer(tmp_path / "f")
        assert contents(tmp_path) == before


def test_a_signal_waits_until_hdf5_has_returned(tmp_path, monkeypatch):
    plain, seen = GuardedFile.write, []

    def interrupted(self, data):
        if not seen:
            signal.raise_signal(signal.SIGINT)
        seen.append(plain(self, data))
        return seen[-1]

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(GuardedFile, "write", interrupted)
            with pytest.raises(KeyboardInterrupt):
                write_netcdf(tmp_path / "f")
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(seen) > 1
    assert not contents(tmp_path)
    write_netcdf(tmp_path / "f")
    assert xarray.load_dataset(tmp_path / "f").v.sum() == 3600


def test_a_log_ends_with_a_whole_record(tmp_path):
    with pytest.raises(OSError, match="Could not write"), files_up_to(10):
        events.EventFile(tmp_path, 0)
    assert not contents(tmp_path)
    file = events.EventFile(tmp_path, 0)
    file.write_curves([0], ["a"], np.ones((1, 1)))
    before = contents(tmp_path)
    with pytest.raises(OSError, match="Could not write"), files_up_to(500):
        file.write_curves(range(1, 99), ["a"], np.ones((98, 1)))
    assert contents(tmp_path) == before


@contextlib.contextmanager
def refusing(monkeypatch, word):
    """As a folder does that one may not write. A real one would not stop root."""

    def guard(plain):
        def call(path, mode="w", *arguments, **options):
            if word in str(path) and "r" not in str(mode):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
            return plain(path, mode, *arguments, **options)

        return call

    plain = Path.open
    with monkeypatch.context() as patch:
        patch.setattr(
            Path, "open", lambda path, mode="r", *a, **k: guard(plain)(path, mode, *a, **k)
        )
        patch.setattr(GuardedFile, "__init__", lambda self, *x: guard(_opening(self))(*x))
        yield


def _opening(file):
    return super(GuardedFile, file).__init__


@pytest.mark.parametrize("word", [".lock", "torchpt.json", "tfevents", "chunk-000001", "result.nc"])
def test_a_run_that_may_not_write_a_file_goes_on_once_it_may(word, command, tmp_path, monkeypatch):
    write(tmp_path, GRID + RING + "[run]\nchunk = 3")
    command("run run.toml --out whole")
    with refusing(monkeypatch, word):
        said = command("run run.toml --out out", 3)
    assert "Could not write" in said
    assert word in said
    assert not list(tmp_path.rglob("*.partial"))
    begun = (tmp_path / "out/torchpt.json").exists()
    command("resume out" if begun else "run run.toml --out out")
    assert_same(load(tmp_path / "out"), load(tmp_path / "whole"), 0)
    assert read_runs(tmp_path / "out/tensorboard") == read_runs(tmp_path / "whole/tensorboard")


def test_a_failed_overwrite_does_not_leave_the_old_run_to_resume(command, tmp_path, monkeypatch):
    write(tmp_path, ONE + RING)
    command("run run.toml --out out")
    with refusing(monkeypatch, "torchpt.json"):
        command("run run.toml --out out --overwrite", 3)
    assert "holds no run" in command("resume out", 2)


BOX = """
system = { type = "grid", lower = [0, 0, 0], upper = [4, 4, 4], points = [6, 6, 6] }
terms = [{ type = "kinetic" }, { type = "kick", strength = [0.01, 0, 0] }]
state = { electrons = 1, rank = 1 }
method = { type = "RK4", step = 0.02 }
time = { stop = 0.2, every = 0.02 }
output = { observables = ["current", "density"], tensorboard = false }
"""


@pytest.mark.parametrize("line", ["plot out", "spectrum out", "export out"])
def test_what_is_made_of_a_result_leaves_no_half_file(line, command, tmp_path):
    pytest.importorskip("matplotlib.font_manager")  # which may write its cache
    write(tmp_path, BOX)
    command("run run.toml --out out")
    before = contents(tmp_path)
    with files_up_to(2000):
        said = command(line, 3)
    assert "Could not write" in said
    assert contents(tmp_path) == before


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a full device")
def test_a_full_log_of_the_command_does_not_change_its_status():
    with open("/dev/full", "w") as full:
        words = [sys.executable, "-m", "torchpt", "example", "lattice"]
        assert subprocess.run(words, stdout=full, stderr=full).returncode == 3
