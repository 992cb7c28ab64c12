"""What each release stored half-way goes on to the values that the release itself gave."""

import functools
import shutil

import pytest
import torch
import xarray

import torchpt as tp
from tests.released.problems import HALF_WAY, RUNS, SAMPLES, SWEEPS, TIMES, propagate
from tests.systems import error

RELEASES = pytest.mark.parametrize("release", sorted(SAMPLES.iterdir()), ids=lambda x: x.name)
CHECKPOINTS = sorted(path for path in SAMPLES.glob("*/*.pt") if path.stem != "expected")


class Saves(tp.Callback):
    def __init__(self):
        self.times = []

    def on_save(self, run, frame):
        self.times.append(frame.time)


@functools.cache
def accurate(build):
    """rho at the save times, a hundred times closer than any sample."""
    problem = build()
    method = (tp.PTGauss if problem[0]._ions else tp.Exponential)(tolerance=1e-9, order=8)
    return tp.propagate(*problem, TIMES, method=method, keep_states=True).states.density_matrix()


def test_the_last_release_has_a_sample_of_every_run():
    assert {path.stem for path in CHECKPOINTS if path.parent.name == "dcc200d"} == set(RUNS)


@pytest.mark.parametrize("sample", CHECKPOINTS, ids=lambda x: f"{x.parent.name}-{x.stem}")
def test_a_checkpoint_goes_on(sample, tmp_path):
    release, name = sample.parent, sample.stem
    path, saves = shutil.copy(sample, tmp_path), Saves()
    result = propagate(name, tp.Checkpoint(path), saves)
    assert min(saves.times) > HALF_WAY
    rho, tolerance = result.states.density_matrix(), result.method.tolerance
    if tolerance is None:
        assert error(rho, torch.load(release / "expected.pt")[name]) < 1e-9
    else:
        assert error(rho, accurate(RUNS[name][0])) < 2 * tolerance
    assert result.observables["energy"].isfinite().all()


@RELEASES
@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_in_chunks_goes_on(release, name, tmp_path):
    folder = shutil.copytree(release / name, tmp_path / name)
    data = xarray.load_dataset(tp.resume(folder).path)
    expected = torch.load(release / "expected.pt")[name]
    assert abs(data.dipole - expected.numpy()).max() < (1e-9 if "fixed" in name else 1e-5)
    assert not data.status.any()
    assert data.phi.notnull().all()
