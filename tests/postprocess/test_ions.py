"""Spectra and sum rules count the moving ions, and warn only of what is so."""

import math

import numpy as np
import pytest
import torch
import xarray
from ase.constraints import FixCartesian

import torchpt as tp
from tests.crystals import atoms, crystal, ground, record
from tests.hamiltonian.tools import close, span
from tests.methods.test_moving_nuclei import tiny
from tests.runfile.files import load, write

pytestmark = pytest.mark.filterwarnings("ignore:.* far too low")

SALT = """
time = { stop = 4, every = 0.25 }
method = { type = "RK4", step = 0.25 }
[system]
type = "crystal"
unit = "bohr"
cell = [[0, 3.8, 3.8], [3.8, 0, 3.8], [3.8, 3.8, 0]]
coordinates = "fractional"
atoms = [["Li", 0, 0, 0], ["H", 0.5, 0.5, 0.5]]
pseudopotentials = { Li = "gth-pade-q1" }
cutoff = 1.5
"""
KICK = '{ type = "kick", strength = [0, 0, 1e-3] }'


def run(command, folder, head, observables='"current"', text=SALT):
    output = f"output = {{ observables = [{observables}], tensorboard = false }}\n"
    write(folder, head + "\n" + output + text)
    command("run run.toml --out out --quiet")
    return load(folder / "out")


def spectrum(command, folder, options=""):
    assert "warning" not in command(f"spectrum out {options}")
    return xarray.load_dataset(folder / "out/spectrum.nc")


def test_each_total_is_the_slope_of_the_last():
    names, options = ["total_current", "total_acceleration"], {"method": tp.RK4(1e-3)}
    current, acceleration = record(*tiny(), [0, 1e-3, 2e-3], *names, **options)
    close(acceleration[1], (current[2] - current[0]) / 2e-3, 1e-6)


def test_the_ions_of_a_molecule_add_their_sum_rule():
    molecule = atoms("H2", 9 * np.eye(3), [(0.5, 0.5, 0.42), (0.5, 0.5, 0.58)])
    molecule.pbc = False
    molecule.set_constraint(FixCartesian(0, (True, False, False)))
    fixed = crystal(molecule, 1.5)
    moving, state, kick = fixed + tp.Nuclei([2, 5]), ground(fixed), (3e-4, 4e-4, 0)
    electrons, total = (tp.diagnostics.kick_sum_rule(H, state, kick) for H in (fixed, moving))
    close(total - electrons, 0.8**2 / 2 + 1 / 5, 1e-12)
    times, names = span(0, 4, 17), ("dipole", "total_dipole")
    dipoles = record(moving + tp.Kick(kick), state, times, *names, method=tp.RK4(0.25))
    spectra = (tp.spectra.absorption(times, dipole, kick) for dipole in dipoles)
    without, area = (torch.trapezoid(values, omega) for omega, values in spectra)
    close(area - without, total - electrons, 1e-3)


def test_results_of_earlier_releases_get_the_same_spectra(command, figures, tmp_path):
    terms = f'terms = [{KICK}, {{ type = "nuclei", masses = ["m", 2] }}]'
    data = run(command, tmp_path, "sweep.product.m = [1, inf]\n" + terms)
    new = spectrum(command, tmp_path, "--kind absorption")
    close(data.ionic_sum_rule.values, [1.5, 0.5], 1e-14)
    close(new.absorption.integrate("frequency").values, data.kick_sum_rule.values, 5e-3)
    epsilon = spectrum(command, tmp_path).dielectric_function

    data["kick_sum_rule"] = data.kick_sum_rule - data.ionic_sum_rule
    data = data.drop_vars(["ion_charges", "ionic_sum_rule", "initial_ionic_current"])
    data.to_netcdf(tmp_path / "out/result.nc", engine="h5netcdf")
    xarray.testing.assert_allclose(spectrum(command, tmp_path).dielectric_function, epsilon)
    (tmp_path / "out/torchpt.json").unlink()
    xarray.testing.assert_allclose(spectrum(command, tmp_path).dielectric_function, epsilon)
    data.attrs["run_file"] = data.run_file.replace('"gth-pade-q1"', '{ file = "Li.upf" }')
    data.to_netcdf(tmp_path / "out/result.nc", engine="h5netcdf")
    assert "electrons alone" in command("spectrum out")


def test_harmonics_count_the_acceleration_of_the_ions(command, figures, tmp_path):
    pulse = '{ type = "sin2", amplitude = 0.01, omega = "pi / 2", duration = 8 }'
    terms = f'terms = [{{ type = "field", pulse = {pulse} }}, {{ type = "nuclei", masses = 2 }}]'
    data = run(command, tmp_path, terms, '"acceleration", "forces"')
    found = spectrum(command, tmp_path, "--up-to 3").harmonics
    total = data.acceleration - data.forces.sum("atom") / 2
    expected = tp.spectra.harmonics(data.time.values, total.values, omega=found.frequency.values)[1]
    close(found.values / expected.max().item(), expected / expected.max(), 1e-3)


def test_nuclei_that_move_without_the_kick_are_named(command, figures, tmp_path):
    nuclei = '{ type = "nuclei", velocities.H = [0, 0, 1e-3] }'
    run(command, tmp_path, f"terms = [{KICK}, {nuclei}]", '"total_current"')
    said = command("spectrum out")
    assert "nuclei move more than the kick" in said
    assert "aliased" not in said


def test_the_steady_current_of_a_shifted_mesh_is_no_response(command, figures, tmp_path):
    terms = 'terms = [{ type = "kick", strength = [0, 0, 1e-4], time = "total_current" }]'
    sweep = "sweep.product.total_current = [0, 0.6, 1]\n"  # a name that is free if not recorded
    data = run(command, tmp_path, sweep + terms, text=SALT + "kshift = [0.25, 0.1, 0]")
    assert abs(data.initial_current[0, 2]) > 1e-2
    spectrum(command, tmp_path)
    area = spectrum(command, tmp_path, "--kind absorption").absorption.integrate("frequency")
    close(area.values, data.kick_sum_rule.values, 0.02)


def test_a_signal_that_moves_before_the_kick_is_named():
    times = span(0, 40, 161)
    response = 1e-3 * (times - 20).clamp(min=0).sin()
    pump = 1e-3 * (times * math.pi / 5).sin()
    tp.spectra.absorption(times, response + pump * (times < 10), 1e-3, kick_time=20)
    with pytest.warns(tp.AccuracyWarning, match="not stationary"):
        tp.spectra.absorption(times, response + pump, 1e-3, kick_time=20)


def test_rounding_and_a_gross_miss_are_not_blamed_on_aliasing():
    times, noise = span(0, 40, 161), np.random.default_rng(0).normal(size=(161, 1))
    dark = tp.spectra.absorption(times, 1e-16 * noise, 1e-3)
    assert not tp.diagnostics.absorption_aliasing(*dark, 1e-13)
    assert not tp.diagnostics.absorption_aliasing(*dark)
    drifting = tp.spectra.absorption(times, times, 0.01)
    assert "stationary" in tp.diagnostics.absorption_aliasing(*drifting, 1)[0]
    assert not tp.diagnostics.harmonics_aliasing(times, 1e-16 * noise)
    assert not tp.diagnostics.harmonics_aliasing(times, (1e-7 * noise).astype(np.float32))
    assert tp.diagnostics.harmonics_aliasing(times, 1e-7 * noise)
    tp.spectra.pade(times, 1e-16 * noise, 1e-3)
