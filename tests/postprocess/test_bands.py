"""The spectra and pictures of tight-binding models, and the bundled example of a sheet."""

import numpy as np
import pytest
import xarray

from tests.runfile import bands
from tests.runfile.bands import CHAIN, HALDANE
from tests.runfile.files import load, write
from torchpt import spectra
from torchpt.runfile.examples import example

KICK = """
[[terms]]
type = "kick"
strength = %s

[time]
stop = 40
every = 0.125

[output]
tensorboard = false
"""
CUBIC = """
[system]
type = "tight_binding"
cell = [[2, 0, 0], [0, 3, 0], [0, 0, 4]]
bonds = [
  { orbitals = [1, 1], translation = [1, 0, 0], hopping = -1 },
  { orbitals = [1, 1], translation = [0, 1, 0], hopping = -1 },
  { orbitals = [1, 1], translation = [0, 0, 1], hopping = -1 },
]
kpoints = [10, 1, 1]

[state]
electrons = 1
"""
# Of CHAIN, with two electrons at each of the lowest five of ten k-points: the sum of d^2 E / dk^2.
DRUDE = 2 * (8 * np.cos(2 * np.pi * np.arange(-2, 3) / 10)).sum() / 10


def spectrum(folder):
    return xarray.load_dataset(folder / "out/spectrum.nc")


def test_the_haldane_model_has_the_hall_conductivity_of_its_chern_number(
    command, figures, tmp_path
):
    fluxes = [-np.pi / 2, np.pi / 2]
    model = HALDANE.replace("kpoints = 6", "kpoints = 15")
    write(tmp_path, f"sweep.product.flux = {fluxes}" + model + KICK % "[1e-3, 0]")
    command("run run.toml --out out")
    assert "warning" not in command("spectrum out --up-to 8")
    sigma = spectrum(tmp_path).conductivity.isel(frequency=0, part=0)
    numbers = [bands.chern_number(flux) for flux in fluxes]
    assert sorted(numbers) == [-1, 1]
    np.testing.assert_allclose(2 * np.pi * sigma.T, [[0, 0], numbers], atol=0.01)
    assert sigma.units == "e^2 / hbar"
    hall = figures["conductivity"].axes[2]
    assert hall.get_ylabel().endswith("along y\n(e²/h)")
    assert hall.lines[0].get_ydata()[0] == pytest.approx(numbers[0], rel=0.01)
    assert "Use --kind conductivity, which is per area" in command(
        "spectrum out --kind dielectric", 2
    )
    assert "cube file needs" in command("export out", 2)


@pytest.mark.parametrize(
    ("model", "kick", "measure", "unit"),
    [(CHAIN, "1e-4", 2, "e^2 bohr / hbar"), (CUBIC, "[1e-4, 0, 0]", 24, "e^2 / (hbar bohr)")],
    ids=["chain", "solid"],
)
def test_a_metal_has_drudes_response_per_measure_of_its_cell(
    model, kick, measure, unit, command, figures, tmp_path
):
    write(tmp_path, "parameters.w = 1" + model + KICK % kick)
    command("run run.toml --out out")
    assert "warning" not in command(
        "spectrum out --kind conductivity --window exponential --up-to 3"
    )
    sigma = spectrum(tmp_path).conductivity
    omega = sigma.frequency.values
    expected = DRUDE / measure / (np.log(1e4) / 40 - 1j * omega)
    np.testing.assert_allclose(sigma[:, 0].values @ [1, 1j], expected, rtol=5e-3)
    assert sigma.units == unit
    command("spectrum out --window exponential --up-to 3")
    if model == CUBIC:
        epsilon = spectrum(tmp_path).dielectric_function.values @ [1, 1j]
        np.testing.assert_allclose(epsilon - 1, 4j * np.pi * expected[1:] / omega[1:], rtol=5e-3)
    else:
        assert spectrum(tmp_path).attrs["kind"] == "conductivity"


def test_the_sheet_obeys_the_selection_rules_of_its_lattice(command, figures, tmp_path):
    text = (
        example("sheet").replace("count = 13", "count = 9").replace("kpoints = 60", "kpoints = 6")
    )
    text = text.replace("10*cycle", "7*cycle").replace("1600 nm", "900 nm")
    write(tmp_path, text.replace("3 V/nm", "1 V/nm").replace('"3 fs"', '"1 fs"'))
    command("run run.toml --out out")
    assert "warning" not in command("spectrum out --up-to 6eV")
    data, power = load(tmp_path / "out"), spectrum(tmp_path).harmonics
    peaks = power.interp(frequency=data.carrier_frequency[0].item() * np.arange(1, 4))
    np.testing.assert_allclose(peaks[4:], peaks[:5], rtol=0.01)  # which are 60 degrees apart
    assert abs(peaks[2] / peaks[0] - 1).max() > 0.05
    own = spectra.harmonics(data.time.values, data.current.values)[1][:, : power.shape[1]]
    area = 0.75**0.5 * (2.5 / 0.529177210903) ** 2
    np.testing.assert_allclose(power, own.numpy() * (power.frequency.values / area) ** 2, rtol=1e-6)
    assert "per area" in figures["harmonics"].axes[0].get_ylabel()
    assert figures["harmonics-map"].axes[0].get_ylabel() == "angle (deg)"

    def by_axis(angle):
        """The power of the first two harmonics, as (axis, order)."""
        current = data.current.sel(angle=angle).values.T[..., None]
        omega = data.carrier_frequency[0].item() * np.array([1, 2])
        return spectra.harmonics(data.time.values, current, omega=omega)[1].numpy()

    # Whether the light is along zigzag x or armchair y, even harmonics are polarized along y.
    zigzag, armchair = by_axis(0), by_axis(90)
    assert zigzag[1, 1] > 100 * zigzag[0, 1]
    assert zigzag[0, 0] > 1e4 * zigzag[1, 0]
    assert armchair[1, 1] == pytest.approx(zigzag[1, 1], rel=0.2)
    assert (armchair[0] < 1e-12 * armchair[1]).all()


def test_populations_are_mapped_over_the_zone(command, figures, tmp_path):
    model = HALDANE.replace("kpoints = 6", 'kpoints = "count"')
    text = "parameters.flux = 0\nsweep.product.count = [3, 6]" + model + KICK % "[0.1, 0]"
    write(tmp_path, text.replace("stop = 40", "stop = 1") + 'observables = ["populations"]')
    command("run run.toml --out out")
    assert "populations-map.png" in command("plot out")
    data = load(tmp_path / "out").isel(count=1)
    mesh = figures["populations-map"].axes[1].collections[0]
    corners, upper = mesh.get_coordinates(), data.populations[-1, :, 1].values
    middles = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 1, 2)
    apart = np.linalg.norm(middles - np.stack([data.grid_kx, data.grid_ky], 1), axis=2)
    assert apart.min(1).max() < 1e-6
    np.testing.assert_allclose(mesh.get_array().ravel(), upper[apart.argmin(1)], atol=1e-9)
    assert upper.max() > 1e-3
