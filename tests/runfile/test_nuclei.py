"""Moving nuclei in run files: thermal velocities, sweeps, logs and trajectories."""

import math

import numpy as np
import pytest
import torch
from ase import io, units

import torchpt as tp
from tests.hamiltonian.tools import close
from tests.methods.test_moving_nuclei import MASSES, tiny
from tests.output.reading import read_runs
from tests.runfile.files import ONE, RING, load, write
from tests.runfile.test_crystal import SILICON
from tests.systems import double
from torchpt.runfile.nuclei import thermal_velocities
from torchpt.runfile.problem import BatchProblem
from torchpt.runfile.reader import RunFile, Source

pytestmark = pytest.mark.filterwarnings("ignore:.* far too low")


def with_nuclei(keys):
    term = ", ".join(['type = "nuclei"', *[keys] * bool(keys)])
    return SILICON.replace("0.001] }", "0.001] }, { " + term + " }").replace("8 Ry", "2 Ry")


def nuclei(folder, keys):
    file = RunFile(Source.read(write(folder, with_nuclei(keys))))
    scope = file.scope(np.arange(1))
    scope.system = file.document.system.build(scope)
    return file.document.terms[1].build(scope)


def test_thermal_velocities_share_the_energy_equally_and_have_no_momentum():
    masses, seeds = double([1e3, 5e4, 2e4, math.inf, 7.0]), torch.arange(2000).double()
    velocities = thermal_velocities(masses, double(1e-3), seeds, [4])
    assert not velocities[:, 3:].any()
    close(masses[:3] @ velocities[:, :3], 0, 1e-13)
    energies = masses[:3] * velocities[:, :3].square().sum(-1).mean(0) / 2
    close(energies / (1.5e-3 * (1 - masses[:3] / masses[:3].sum())), 1, 0.06)
    assert torch.equal(thermal_velocities(masses, double(1e-3), seeds[7], [4]), velocities[7])


def test_masses_and_velocities_by_atom_and_with_units(tmp_path):
    keys = 'masses = { 2 = inf, si = "30 amu" }, velocities.2 = ["21.877 angstrom/fs", 0, 0.5]'
    term = nuclei(tmp_path, keys)
    assert term.masses.tolist() == pytest.approx([30 * 1822.888486, math.inf])
    close(term.velocities, [[0, 0, 0], [1, 0, 0.5]], 1e-5)
    assert nuclei(tmp_path, "masses = [2e4, 3e4]").masses.tolist() == [2e4, 3e4]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("masses = [2e4]", "lists 1 atoms"),
        ("masses.H = 2e3", "no atom"),
        ("seed = 1", "temperature"),
        ('temperature = "300 K", seed = 0.5', "whole number"),
        ('temperature = "300 K", masses.1 = inf', "two atoms"),
        ('velocities.1 = ["1 eV", 0, 0]', "angstrom/fs"),
    ],
)
def test_bad_keys(tmp_path, keys, message):
    with pytest.raises(ValueError, match=message):
        nuclei(tmp_path, keys)


def test_a_grid_has_no_nuclei_and_may_name_a_parameter_work(tmp_path):
    text = "sweep.product.work = [1]\n" + ONE.replace("0.1", '"work"') + RING
    text += '[[terms]]\ntype = "nuclei"'
    file = RunFile(Source.read(write(tmp_path, text)))
    with pytest.raises(ValueError, match='type = "crystal"'):
        BatchProblem.of(file, np.arange(1), "cpu", None)


def test_an_ensemble_is_resumed_logged_and_exported(command, tmp_path):
    text = "sweep.product.s = [1, 2]\n" + with_nuclei('temperature = "3000 K", seed = "s"')
    write(tmp_path, text.replace("tensorboard = false", 'states = "final"'))
    command("run run.toml --out out --quiet")
    command("resume out --until 0.3 --quiet")
    data = load(tmp_path / "out")
    assert abs(data.velocities[0, 0] - data.velocities[1, 0]).min() > 1e-6
    close(data.positions.diff("time").values[:, -1] / 0.1, data.velocities.values[:, -1], 1e-8)
    balance = (data.energy - data.work).values[1]
    drift = read_runs(tmp_path / "out/tensorboard")["s=2"]["drift/energy_less_work"][1]
    close(drift, abs(balance - balance[0]), 1e-14)
    assert "change-member1" in command("export out --at s=2")
    last = io.read(tmp_path / "out/trajectories/trajectory-member1.xyz", ":")[3]
    close(last.positions, data.positions.values[1, -1] * units.Bohr, 1e-7)
    assert last.info["time_fs"] == pytest.approx(0.3 * 0.024188843)


def test_ase_reads_a_trajectory_in_its_own_units(tmp_path):
    names = ["forces", "energy", "energy_nuclear_kinetic"]
    result = tp.propagate(
        *tiny(), [0, 0.1], method=tp.RK4(0.1), observables=names, keep_states=True
    )
    tp.write_xyz(tmp_path / "run.xyz", tiny()[0], result)
    last, (forces, energy, kinetic) = io.read(tmp_path / "run.xyz"), result.observables.values()
    close(last.get_masses(), np.array(MASSES) / 1822.888486, 1e-8)
    close(last.get_forces(), forces[-1] * units.Ha / units.Bohr, 1e-6)
    close(last.get_potential_energy(), energy[-1] * units.Ha, 1e-5)
    close(last.get_kinetic_energy(), kinetic[-1] * units.Ha, 1e-5)
    with pytest.raises(ValueError, match="batch of shape"):
        tp.write_xyz(tmp_path / "run.xyz", tiny()[0], result, 1)


POSCAR = "Si\n5.43\n0 .5 .5\n.5 0 .5\n.5 .5 0\nSi\n2\nSelective dynamics\nDirect\n"
POSCAR += "0 0 0 F F F\n.27 .25 .25 T T F\n\n0 0 0\n0 0 0.01\n"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ('{ type = "nuclei", temperature = "300 K" }', "replaces the velocities"),
        ('{ type = "nuclei", velocities.1 = [0.1, 0, 0] }', "constraint forbids"),
        ("", "velocities in POSCAR are ignored"),
    ],
)
def test_velocities_that_are_not_used_are_named(tmp_path, terms, message):
    (tmp_path / "POSCAR").write_text(POSCAR)
    system = 'system = { type = "crystal", file = "POSCAR", cutoff = 1 }\n'
    write(tmp_path, system + f"terms = [{terms}]\ntime.at = [0]\noutput.tensorboard = false")
    with pytest.warns(tp.InputWarning) as caught:
        tp.run(tmp_path / "run.toml", tmp_path / "out", progress=False)
    said = " ".join(str(x.message) for x in caught)
    assert message in said
    assert "tp.Nuclei" not in said
    if terms:
        velocities = load(tmp_path / "out").velocities.values[0]
        assert not velocities[0].any()
        assert velocities[1].any()
