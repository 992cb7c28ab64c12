"""The bands and thermal states of tight-binding models, and the checks of their arguments."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.tight_binding.models import drawn, honeycomb, tensor

CHAIN = {"cell": 2.0, "translations": [-1, 1], "hoppings": [[[-0.5]], [[-0.5]]], "kpoints": 8}


def test_a_chain_takes_plain_numbers():
    chain, path = tp.Hamiltonian.from_tight_binding(**CHAIN), np.linspace(0, 0.5, 7)
    np.testing.assert_allclose(tp.band_energies(chain, None, path)[:, 0], -np.cos(2 * np.pi * path))
    np.testing.assert_allclose(chain.kpoints[:, 0], np.pi * np.fft.fftfreq(8), atol=1e-15)
    assert chain.volume == pytest.approx(2)


def test_the_bands_of_graphene():
    path = [[0, 0], [0.5, 0], [2 / 3, 1 / 3]]
    bands = tp.band_energies(honeycomb().hamiltonian(), None, path)
    np.testing.assert_allclose(bands, [[-3, 3], [-1, 1], [0, 0]], atol=1e-14)


def test_a_band_path_of_ase_serves_a_sheet():
    from ase.cell import Cell

    model = honeycomb(0.3)
    cell = Cell(np.block([[model.cell, np.zeros((2, 1))], [0, 0, 9]]))
    path = cell.bandpath("GMK", 9, pbc=[True, True, False])
    bands = tp.band_energies(model.hamiltonian(), None, path, bands=1)
    assert bands[[0, -1], 0].tolist() == pytest.approx([-math.hypot(3, 0.3), -0.3])


@pytest.mark.parametrize("mesh", [(5,), (1,), (4, 1), (2, 3), (1, 3, 2), (4, 2, 3)])
@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_matrices_and_one_fermi_level(mesh, size):
    model = drawn(1, size, mesh, electrons=0.8 * size)
    hamiltonian, state = model.problem()
    np.testing.assert_allclose(hamiltonian.matrix(), model.at(model.kpoints)[0], atol=1e-13)
    np.testing.assert_allclose(
        model.at(hamiltonian.kpoints.numpy())[0], hamiltonian.matrix(), atol=1e-13
    )
    np.testing.assert_allclose(state.density_matrix(), model.thermal()[1], atol=1e-9)


def test_swept_hoppings_and_the_gradient_of_a_gap():
    mass, model = tensor([0.2, 0.5]).requires_grad_(), honeycomb()
    change = torch.from_numpy(honeycomb(1.0).hoppings - model.hoppings)
    hoppings = torch.from_numpy(model.hoppings) + mass[:, None, None, None] * change
    bands = tp.band_energies(model.hamiltonian(hoppings=hoppings), None, [[0.5, 0]])
    bands[:, 0].diff().sum().backward()
    torch.testing.assert_close(bands[:, 0, 1], (1 + mass**2).sqrt())
    torch.testing.assert_close(mass.grad, 2 * mass / (1 + mass**2).sqrt())


def test_a_hubbard_term_makes_the_honeycomb_an_antiferromagnet():
    model, u = honeycomb(mesh=(9, 9), shift=0.5), 4.0
    hamiltonian = model.hamiltonian(spin="polarized") + tp.Hubbard(u)
    state = tp.thermal_state(hamiltonian, 2, math.inf)
    gap = tp.band_energies(hamiltonian, state, [[2 / 3, 1 / 3]]).diff().flatten() / 2
    levels = np.linalg.eigvalsh(model.at(model.kpoints)[0])[:, 1]
    assert gap[0] == pytest.approx(gap[1])
    assert u / 2 * np.mean(1 / np.hypot(levels, gap[0].item())) == pytest.approx(1)
    with pytest.raises(ValueError, match="need a state"):
        tp.band_energies(hamiltonian, None, [[0, 0]])


def test_a_sheet_in_a_box_has_an_area_and_no_kpoints_across():
    flat = honeycomb()
    cell = np.block([[flat.cell, np.zeros((2, 1))], [0.3, 0.1, 20]])
    translations = np.pad(flat.translations, ((0, 0), (0, 1)))
    for kpoints in 4, (4, 4), (4, 4, 1):
        options = {"kpoints": kpoints, "centres": np.zeros((2, 3))}
        sheet = tp.Hamiltonian.from_tight_binding(cell, translations, flat.hoppings, **options)
        assert sheet.blocks == (16,)
        assert sheet.volume == pytest.approx(3**0.5 / 2)


def test_orbitals_with_no_positions_get_a_warning():
    with pytest.warns(tp.InputWarning, match="no positions.*currents and spectra.*Give centres"):
        drawn(0).hamiltonian(position=None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cell": np.eye(4)}, "cell has shape"),
        ({"cell": [[1, 1], [2, 2]]}, "span no volume"),
        ({"cell": tensor(2.0).requires_grad_()}, "no gradient in cell"),
        ({"translations": [[-1, 0], [1, 0]]}, r"Give \(R, 1\)"),
        ({"translations": [-0.5, 0.5]}, "whole numbers"),
        ({"translations": [1, 1]}, r"\(1,\) more than once"),
        ({"translations": [1, 2]}, r"not Hermitian.*R = \(1,\).*R = \(-1,\) is 0"),
        ({"hoppings": [[[1e-12j]], [[1e-12j]]]}, "not Hermitian"),
        ({"hoppings": [[[[1]], [[1]]], [[[1]], [[2]]]]}, r"not Hermitian in member \(1,\)"),
        ({"hoppings": [[-1, 0], [0, -1]]}, "one square matrix for each"),
        ({"hoppings": [[[math.nan]], [[1]]]}, "NaN"),
        ({"hoppings": {"up": CHAIN["hoppings"], "down": CHAIN["hoppings"]}}, "spin='polarized'"),
        ({"kpoints": (4, 4)}, "kpoints is"),
        ({"kpoints": 0}, "kpoints is"),
        ({"kpoints": 2.5}, "kpoints is"),
        ({"kpoints": None}, "kpoints is"),
        ({"kshift": [0, 0]}, "kshift has shape"),
        ({"centres": [0, 1]}, "centres has shape"),
        ({"position": np.zeros((2, 1, 1))}, "position has shape"),
        ({"position": np.zeros((2, 1, 1, 1)), "centres": [0.4]}, "give it alone"),
        ({"spin": "up"}, "Unknown spin"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        tp.Hamiltonian.from_tight_binding(**CHAIN | changes)


def test_a_mesh_beyond_the_memory_is_refused():
    with pytest.raises(ValueError, match="needs at least"):
        replace(honeycomb(), mesh=(10**6, 10**6)).problem()
