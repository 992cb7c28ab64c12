"""A reduced basis against the plane waves that it comes from, which are tested against ABINIT."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchpt as tp
from tests import crystals
from tests.atoms import files
from tests.hamiltonian.tools import close
from tests.reduced.cases import LIGHT, REACH, TIMES, apart, coarse, currents, reduced
from torchpt.analysis.leakage import leakage
from torchpt.core.state import Factors

RECORDED = ["current", "energy", "density", "populations", "excited_charge", "acceleration"]


def _polar(_):
    structure = crystals.atoms("AlP", 10.3 * crystals.FCC, [(0, 0, 0), (0.26, 0.25, 0.22)])
    return crystals.crystal(structure, 2.0, xc="pbe"), math.inf, {}


def _magnet(_):
    return crystals.crystal(crystals.aluminium(), 3, spin="polarized"), 30, {"magnetization": 0.5}


def _tabulated(folder):
    (folder / "Al.psp8").write_text(files.psp8())
    chosen = {"Al": folder / "Al.psp8"}
    return crystals.crystal(crystals.aluminium(), 3.0, pseudopotentials=chosen), 30, {}


@pytest.mark.parametrize("system", [_polar, _magnet, _tabulated])
def test_with_all_functions_it_is_the_plane_waves_at_gamma(system, tmp_path):
    hamiltonian, beta, options = system(tmp_path)
    state = crystals.ground(hamiltonian, beta, **options)
    full = tp.reduce_basis(hamiltonian, state, kpoints=1, reach=REACH, size=hamiltonian.size)
    names = [*RECORDED, *["spin_density"] * ("magnetization" in options)]
    extra = LIGHT, tp.Kick((0, 0.02, 0.01), 0.3)
    start = crystals.ground(full, beta, rank=state.sigma.shape[-1], **options)
    found = tp.propagate(sum(extra, full), start, TIMES[:3], observables=names).observables
    expected = crystals.record(
        sum(extra, hamiltonian), state, TIMES[:3], *names, method=tp.RK4(0.1)
    )
    for name, values in zip(names, expected, strict=True):
        close(found[name].reshape(values.shape), values, 1e-4)


@pytest.mark.parametrize("mesh", [3, 4])
def test_the_current_and_energy_of_a_warm_metal_are_those_of_plane_waves(mesh):
    """At this cut-off a sphere of waves about G = 0 is as good as one about each k-point."""
    hamiltonian, state = reduced(kpoints=mesh, cutoff=10.0)
    waves = crystals.crystal(crystals.aluminium(), 10.0, kpoints=mesh)
    assert hamiltonian.size < waves.size / 2
    light = tp.Field(tp.pulses.Sin2(0.1, 0.8, 2 * math.pi / 0.8), (1, 1, 1), "velocity", given="A")
    options = {"observables": RECORDED[:2], "method": tp.Auto(1e-3)}
    found = tp.propagate(hamiltonian + light, state, TIMES, **options)
    expected = tp.propagate(waves + light, crystals.ground(waves, 60.0), TIMES, **options)
    assert apart(found.observables["current"], expected.observables["current"]) < 3e-3
    close(found.observables["energy"], expected.observables["energy"], 2e-4)
    assert found.observables["current"][0].abs().max() < 1e-8
    assert 1e-7 < found.stats["leakage"] < 2e-5


def test_the_bands_are_those_of_plane_waves():
    hamiltonian, state = reduced(kpoints=4, cutoff=10.0)
    waves = crystals.crystal(crystals.aluminium(), 10.0, kpoints=4)
    path = [(0, 0, 0), (0.1, 0.3, -0.2), (0.5, 0.25, 0.75), (1.4, 0, 0)]
    expected = tp.band_energies(waves, crystals.ground(waves, 60.0), path, 4)
    close(tp.band_energies(hamiltonian, state, path, 4), expected, 5e-4)


@pytest.mark.filterwarnings("ignore:.*leak out")  # at so low a cut-off
def test_a_sheet_is_served_along_its_mesh_alone():
    cell = [(7.3, 0, 0), (-3.65, 3.65 * 3**0.5, 0), (0, 0, 10)]
    sheet = crystals.atoms("AlP", cell, [(1 / 3, 2 / 3, 0), (2 / 3, 1 / 3, 0)])
    waves = crystals.crystal(sheet, 5.0, kpoints=(3, 3, 1))
    state = crystals.ground(waves)
    hamiltonian = tp.reduce_basis(waves, state, kpoints=(3, 3, 1), reach=REACH)
    start, options = crystals.ground(hamiltonian), {"method": tp.Auto(1e-3), "times": TIMES[:3]}
    expected = currents(waves + LIGHT, state, **options)
    assert apart(currents(hamiltonian + LIGHT, start, **options), expected) < 1e-2
    with pytest.raises(ValueError, match="one k-point along axis 3"):
        tp.band_energies(hamiltonian, start, [(0, 0, 0.2)])


def test_the_leakage_is_about_the_energy_that_the_basis_costs():
    energies, leakages = [], []
    for size in (24, 80):
        hamiltonian, state = reduced(size=size, cutoff=10.0)
        system = hamiltonian._bind((), torch.complex128, state.phi.device)
        factors, time = Factors.of(state, (), hamiltonian.blocks), 0 * system.epsilon
        energies.append(sum(system.energies(time, system.density(factors)).values()))
        leakages.append(leakage(system, time, factors))
    assert 0.3 < 3 * (leakages[0] - leakages[1]) / (energies[0] - energies[1]) < 3
    assert leakages[1] < leakages[0] / 30


def test_too_small_a_basis_is_warned_of_by_member():
    hamiltonian, state = reduced(size=24, cutoff=10.0)
    with pytest.warns(tp.AccuracyWarning, match="leak out of the 24 functions.*such as 36"):
        run = tp.propagate(hamiltonian + tp.Kick([(0.01, 0, 0), (0.1, 0, 0)]), state, [0, 0.5])
    assert run.stats["leakage"][1] > run.stats["leakage"][0] > 3e-5
    assert run.to_xarray().leakage.units == "hartree"
    assert "leakage" in repr(run)


@pytest.mark.filterwarnings("ignore:.*leak out")
def test_symmetry_changes_nothing_though_points_lie_on_the_boundary():
    runs = []
    for options in ({}, {"symmetry": False}):
        hamiltonian, state = reduced(kpoints=4, **options)
        runs.append(currents(hamiltonian + LIGHT, state, TIMES[:3], method=tp.Auto(1e-7)))
    close(*runs, 1e-6)


def test_a_batch_of_geometries_and_temperatures_shares_one_basis():
    moved = [crystals.silicon(), crystals.silicon((0.255, 0.255, 0.255))]
    beta = torch.tensor([[30.0], [100.0]], dtype=torch.float64)
    waves = crystals.crystal(moved, 2.0)
    state = crystals.ground(waves, beta)
    full = tp.reduce_basis(waves, state, kpoints=1, reach=REACH, size=waves.size)
    found = currents(full + LIGHT, crystals.ground(full, beta), TIMES[:3])
    assert found.shape == (2, 2, 3, 3)
    close(found, currents(waves + LIGHT, state, TIMES[:3], method=tp.RK4(0.1)), 2e-5)


def test_terms_are_kept_and_may_be_added():
    waves = crystals.crystal(crystals.aluminium(), 3.0)
    well = tp.Potential(lambda x, y, z: 0.05 * torch.cos(4 * math.pi * x / 7.6))
    drive = tp.Drive(lambda x, y, z: torch.sin(4 * math.pi * y / 7.6), lambda t: 0.1 * t.sin())
    state = crystals.ground(waves + well, 30.0)
    full = tp.reduce_basis(waves + well + LIGHT, state, kpoints=1, reach=REACH, size=waves.size)
    expected = currents(waves + well + LIGHT + drive, state, method=tp.RK4(0.05))
    close(currents(full + drive, crystals.ground(full, 30.0)), expected, 2e-5)


def test_it_is_pickled_and_made_again_with_the_same_functions():
    hamiltonian, state = reduced()
    expected = currents(hamiltonian + LIGHT, state, TIMES[:3])
    loaded = pickle.loads(pickle.dumps((hamiltonian, state)))
    close(currents(loaded[0] + LIGHT, loaded[1], TIMES[:3]), expected, 1e-9)
    waves = coarse("aluminium")[0]
    again = tp.reduce_basis(
        waves, crystals.ground(waves, 60.0, tolerance=1e-10), kpoints=3, reach=REACH
    )
    close(currents(again + LIGHT, state, TIMES[:3]), expected, 1e-6)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ([tp.Kick((0.1, 0, 0), 1), tp.Kick((0.1, 0, 0), 2)], "reaches 0.2, .* reach=0.2 or more"),
        ([tp.Kick([(0.1, 0, 0), (0, 0.3, 0)])], "of member 1.* reaches 0.3"),
        ([tp.Field(lambda t: 0.1 + 0 * t, (0, 1, 0), "velocity")], "reaches 0.4"),
        ([tp.Field(tp.pulses.Sin2(9, 30, 0.6, delay=3), (0, 1, 0), "velocity")], "reaches 0.[23]"),
    ],
)
def test_a_field_beyond_the_reach_is_refused(terms, words):
    hamiltonian, state = reduced()
    with pytest.raises(ValueError, match=words):
        tp.propagate(sum(terms, hamiltonian), state, [0, 4])


def test_a_thermal_state_beyond_the_reach_is_refused():
    shifted = reduced()[0] + tp.Field(lambda t: 0.3 + 0 * t, (0, 1, 0), "velocity", given="A")
    with pytest.raises(ValueError, match=r"reaches 0\.3"):
        crystals.ground(shifted, 60.0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"reach": -1}, "reach is -1"),
        ({"reach": 1e3}, "atomic units"),
        ({"reach": [0.1, 0.2]}, "one number"),
        ({"reach": math.nan}, "reach"),
        ({"size": 3}, "four for each band"),
        ({"size": 10**6}, "plane waves"),
        ({"size": 30.5}, "whole number"),
        ({"kpoints": 0}, "kpoints"),
        ({"kpoints": 4096}, "along each axis"),
        ({"kshift": (0, 1)}, "kshift"),
    ],
)
def test_bad_arguments(change, words):
    with pytest.raises(ValueError, match=words):
        tp.reduce_basis(*coarse("aluminium"), **{"kpoints": 3, "reach": 0.1} | change)


def test_what_it_cannot_serve_is_refused_by_name():
    (waves, start), (hamiltonian, state) = coarse("aluminium"), reduced()
    positions = torch.zeros(1, 3, dtype=torch.float64, requires_grad=True)
    for given, words in [
        (crystals.crystal(crystals.aluminium(), 3.0, kpoints=2, xc="pbe0"), "hybrid"),
        (crystals.crystal(crystals.aluminium(), 3.0, kpoints=2, positions=positions), "positions"),
        (waves + tp.Nuclei(), "[Nn]uclei"),
        (hamiltonian, "reduced already"),
        (tp.models.driven_lattice(), "from_atoms"),
        (crystals.crystal(crystals.aluminium(), 3.0, kpoints=3), "Build the state"),
    ]:
        with pytest.raises(ValueError, match=words):
            tp.reduce_basis(given, start, kpoints=3, reach=0.1)
    size = hamiltonian.size
    for term in (
        tp.Nuclei(),
        tp.Exchange(tp.kernels.Coulomb()),
        tp.Lindblad(np.eye(size)),
        tp.Relaxation(t2=10),
        tp.Matrix(np.eye(size)),
        tp.Absorber(1, 1),
        tp.Hubbard(1),
    ):
        with pytest.raises(ValueError, match=f"(?i){type(term).__name__}"):
            tp.propagate(hamiltonian + term, state, [0, 0.1])
    with pytest.raises(ValueError, match="no forces"):
        tp.propagate(hamiltonian, state, [0], observables=["forces"])
    with pytest.raises(ValueError, match="Build the state"):
        tp.propagate(hamiltonian, start, [0])
