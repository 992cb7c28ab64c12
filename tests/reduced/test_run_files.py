"""The key `reduced` of a run file, against the same run from Python."""

import numpy as np
import pytest
import xarray

import torchpt as tp
from tests import crystals
from tests.reduced.cases import coarse, currents
from tests.runfile.files import ALUMINIUM, load, run, write
from torchpt.cli import main
from torchpt.equilibrium.reduced.reduce import Subspace
from torchpt.sweeps.api import check

pytestmark = pytest.mark.filterwarnings("ignore:.*far too low")

FILE = """
time = { stop = 2, every = 0.5 }
output = { tensorboard = false, observables = ["current"] }
state = { beta = 60 }
parameters = { a = 0.1 }
[[terms]]
type = "field"
given = "A"
polarization = [1, 0, 0]
pulse = { type = "sin2", amplitude = "a", omega = 1, duration = "3 * pi" }
"""
FILE += (
    ALUMINIUM
    + """cutoff = "3 Ha"
kpoints = 3
reduced = { coarse_kpoints = 2 }
"""
)
SWEEP = FILE.replace("parameters = { a = 0.1 }", "sweep.product.a = [0.02, 0.05, 0.1]")


def test_a_sweep_is_the_run_from_python_however_it_is_divided(tmp_path, monkeypatch):
    made, make = [], Subspace.of
    monkeypatch.setattr(Subspace, "of", lambda *given: made.append(given[4]) or make(*given))
    report = tp.run(write(tmp_path, SWEEP + "[run]\nchunk = 2"), tmp_path / "out")
    assert made == [0.1]  # the peak of the strongest pulse, which comes after the run's end
    hamiltonian = tp.reduce_basis(*coarse("aluminium"), kpoints=3, reach=0.1)
    pulse = tp.pulses.Sin2([0.02, 0.05, 0.1], 1, 3 * np.pi)
    driven, data = (
        hamiltonian + tp.Field(pulse, (1, 0, 0), "velocity", given="A"),
        load(tmp_path / "out"),
    )
    expected = currents(driven, crystals.ground(hamiltonian, 60.0), data.time.values)
    np.testing.assert_allclose(data.current, expected, atol=2e-6)
    assert f"leakage  {data.leakage.max().item():.1e} hartree" in str(report)
    assert data.leakage.min() > 0


@pytest.mark.slow
def test_a_run_is_continued_through_the_peak_of_its_pulse(tmp_path):
    run(tmp_path, FILE)
    tp.resume(tmp_path / "out", until=5)
    whole = run(tmp_path, FILE.replace("stop = 2", "stop = 5"), "whole")
    np.testing.assert_allclose(load(tmp_path / "out").current, whole.current, atol=2e-5)


@pytest.mark.slow
def test_a_size_is_swept_and_its_states_give_the_density(tmp_path):
    text = FILE.replace("coarse_kpoints = 2", 'size = "m"').replace("stop = 2", "stop = 0.5")
    text = text.replace('observables = ["current"]', 'observables = ["@"], states = "final"')
    text, cubes = text + "[sweep.product]\nm = [26, 27]", []
    for name in ("density", "current"):
        assert run(tmp_path, text.replace("@", name), name).sizes["point"] == 27
        assert main(["export", str(tmp_path / name), "--at", "m=26"]) == 0
        lines = next((tmp_path / name).rglob("change-*.cube")).read_text().splitlines()[7:]
        cubes.append(np.array(" ".join(lines).split(), float))
    np.testing.assert_allclose(*cubes, atol=1e-4 * np.abs(cubes[0]).max())


def test_a_spectrum_beyond_the_bands_of_the_basis_is_warned_of(tmp_path):
    run(tmp_path, FILE.replace("stop = 2", "stop = 10"))
    for up_to, warned in (("20 eV", False), ("60 eV", True)):
        assert main(["spectrum", str(tmp_path / "out"), "--up-to", up_to]) == 0
        said = xarray.load_dataset(tmp_path / "out" / "spectrum.nc").attrs["warnings"]
        assert ("rough beyond" in said) == warned


def test_check_gives_the_size_and_the_irreducible_points_of_a_fine_mesh(tmp_path):
    text = FILE.replace("kpoints = 3", "kpoints = 32").replace("= 2 }", "= 2, size = 26 }")
    assert "26 x " in (said := check(write(tmp_path, text), None, "20 GB"))
    assert "at 4,624 of 32,768 k-points" in said


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("kpoints = 3\n", "", "needs the mesh of the run"),
        ("coarse_kpoints = 2", "kpoints = 2", "Give coarse_kpoints"),
        ("coarse_kpoints = 2", "coarse_kpoints = [2, 2]", "coarse_kpoints"),
        ("coarse_kpoints = 2", "size = 2", "system.reduced: size is 2"),
        ("coarse_kpoints = 2", "reach = 0.001", "made for reach=0.001"),
        ("kpoints = 3", 'kpoints = 3\nxc = "hse06"', "system.reduced: .*hybrid"),
        ("[system]", '[[terms]]\ntype = "nuclei"\n[system]', "system.reduced: .*[Nn]uclei"),
        ("beta = 60", "ket = [1, 0]", "cannot be written out"),
        ("parameters = { a = 0.1 }", "parameters.a = 0.1\nsweep.product.leakage = [1]", "leakage"),
    ],
)
def test_refusals(tmp_path, old, new, words):
    with pytest.raises(ValueError, match=words):
        check(write(tmp_path, FILE.replace(old, new)), None, None)
