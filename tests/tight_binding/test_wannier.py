"""Hamiltonians from the files of Wannier90."""

import numpy as np
import pytest

import torchpt as tp
from tests.wannier.files import SAMPLES, Model, honeycomb, write

BN = SAMPLES / "bn"


def test_the_bands_of_boron_nitride_off_the_mesh():
    """From postw90.x of Wannier90 3.1.0, which read its checkpoint and not these files."""
    sheet = tp.Hamiltonian.from_wannier90(BN, kpoints=3)
    bands = tp.band_energies(sheet, None, [[0.1, 0.2, 0], [0.3, -0.15, 0]])
    expected = [[-0.156446806, 0.277892397], [-0.158275774, 0.281152921]]
    np.testing.assert_allclose(bands, expected, atol=1e-7)
    assert sheet.blocks == (9,)
    assert sheet.volume == pytest.approx(4.74**2 * 3**0.5 / 2)


@pytest.mark.parametrize(
    ("centres_only", "t1", "t2", "expected"),
    [
        (
            False,
            None,
            None,
            [[0.005168771, 0.004894221], [-0.008673381, -0.0101007], [0.001359932, 0.003811773]],
        ),
        (
            True,
            None,
            None,
            [[0.005005638, 0.004756315], [-0.00835646, -0.00987494], [0.001315034, 0.003767014]],
        ),
        (
            False,
            400,
            100,
            [
                [0.006250458, 0.006311029],
                [-0.008006088, -0.009247802],
                [-7.790575e-05, 0.0001924853],
            ],
        ),
    ],
)
def test_the_current_of_boron_nitride(centres_only, t1, t2, expected):
    """From a separate NumPy reader and SciPy's DOP853 at a tolerance of 1e-11."""
    sheet = tp.Hamiltonian.from_wannier90(BN, kpoints=12, centres_only=centres_only)
    state = tp.thermal_state(sheet, 2, 1e4)
    sheet += tp.Field(tp.pulses.Sin2(0.01, 0.057, 220), (0.6, 0.8, 0))
    sheet = sheet + tp.Relaxation(t1, t2, state=state) if t2 else sheet
    current = tp.propagate(sheet, state, [0, 75, 110, 250], observables="current").observables
    np.testing.assert_allclose(current["current"][1:, :2], expected, rtol=0, atol=2e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("win", "given", "spin"),
    [
        ("", None, "restricted"),
        ("spinors = T", None, "none"),
        ("spin = up", None, "none"),
        ("spinors = T", "polarized", "polarized"),
    ],
)
def test_the_spin_goes_by_the_win_file(tmp_path, win, given, spin):
    seed = write(tmp_path / "x", honeycomb(), win=win)
    assert tp.Hamiltonian.from_wannier90(seed, kpoints=2, spin=given).spin == spin


def test_double_levels_with_no_win_file_get_a_warning(tmp_path):
    plain = honeycomb()
    hoppings = {key: np.kron(x, np.eye(2)) for key, x in plain.hoppings.items()}
    seed = write(
        tmp_path / "x", Model(plain.cell, hoppings, plain.centres.repeat(2, 0)), "tb wsvec"
    )
    with pytest.warns(tp.InputWarning, match="as for spinors"):
        tp.Hamiltonian.from_wannier90(seed, kpoints=2)


def test_hoppings_alone_get_a_warning(tmp_path):
    seed = write(tmp_path / "x", honeycomb(), "hr win wsvec")
    with pytest.warns(tp.InputWarning, match="no positions.*write_tb"):
        tp.Hamiltonian.from_wannier90(seed, kpoints=2)
