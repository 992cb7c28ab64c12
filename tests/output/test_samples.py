"""Files of each format version, which every later release must still read.

`python -m tests.output.test_samples` writes the samples of the current version.
"""

import contextlib
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import torchpt as tp
from tests.output.test_checkpoint import After, CrashError, assert_same, go
from tests.runfile import files
from torchpt.output.formats import CHECKPOINT
from torchpt.sweeps.folder import Folder
from torchpt.sweeps.report import open_result

SAMPLES = Path(__file__).parent / "samples"
VERSIONS = sorted(SAMPLES.glob("v*"))
TEXT = "[sweep.zip]\na = [0.1, 0.2]\nw = [1, 3]\n" + files.RING.replace("beta = 2", "")


@pytest.fixture(params=VERSIONS, ids=lambda path: path.name)
def sample(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "sample")


def test_the_current_version_has_a_sample():
    assert SAMPLES / f"v{CHECKPOINT.version}" in VERSIONS


def test_a_stored_checkpoint_resumes(sample):
    counter = After(-1)
    assert_same(go(tp.Checkpoint(sample / "checkpoint.pt"), counter), go(), atol=1e-9)
    assert counter.steps == -1 - 11


def test_a_stored_result_opens_and_its_run_is_extended(sample, tmp_path):
    fresh = files.run(tmp_path, TEXT.replace("stop = 0.4", "stop = 0.6"))
    with open_result(sample / "run/result.nc") as data:
        assert data.attrs["run_file"] == TEXT
        for name, variable in data.variables.items():
            assert (variable.dims, variable.attrs) == (fresh[name].dims, fresh[name].attrs)
        np.testing.assert_allclose(data.dipole, fresh.dipole[:, :5], atol=1e-9)
    tp.resume(sample / "run", until=0.6)
    np.testing.assert_allclose(files.load(sample / "run").dipole, fresh.dipole, atol=1e-9)


def write_samples(target):
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        with contextlib.suppress(CrashError):
            go(tp.Checkpoint(scratch / "checkpoint.pt", 0), After(5))
        files.run(scratch, TEXT, "run")
        folder = Folder(scratch / "run")
        folder.write(replace(folder.read()[0], origin="sample.toml"))
        left = shutil.ignore_patterns("*.lock", "*.previous", "*.toml", "tensorboard")
        shutil.copytree(scratch, target, ignore=left, dirs_exist_ok=True)


if __name__ == "__main__":
    write_samples(SAMPLES / f"v{CHECKPOINT.version}")
