"""What each release stored half-way goes on to the values that the release itself gave."""

import shutil

import pytest
import torch
import xarray

import torchpt as tp
from tests.released.problems import HALF_WAY, RUNS, SAMPLES, SWEEPS, propagate
from tests.systems import error

RELEASES = pytest.mark.parametrize("release", sorted(SAMPLES.iterdir()), ids=lambda x: x.name)


class Saves(tp.Callback):
    def __init__(self):
        self.times = []

    def on_save(self, run, frame):
        self.times.append(frame.time)


@RELEASES
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_goes_on(release, name, tmp_path):
    path, saves = shutil.copy(release / f"{name}.pt", tmp_path), Saves()
    result = propagate(name, tp.Checkpoint(path), saves)
    assert min(saves.times) > HALF_WAY
    rho, tolerance = result.states.density_matrix(), result.method.tolerance
    if tolerance is None:
        assert error(rho, torch.load(release / "expected.pt")[name]) < 1e-9
    else:
        exact = propagate(name, method=tp.PTGauss(0.01, order=6)).states.density_matrix()
        assert error(rho, exact) < 2 * tolerance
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
