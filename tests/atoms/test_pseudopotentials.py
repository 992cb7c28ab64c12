import gzip
import math
import random

import numpy as np
import pytest
import torch
from ase.data import chemical_symbols
from pyscf.pbc import gto

import torchpt as tp
from tests.atoms.files import fhi, psp8, upf1, upf2
from tests.crystals import aluminium, atoms, crystal
from tests.hamiltonian.tools import close
from torchpt.atoms.ewald import ewald_energy
from torchpt.atoms.gth import load_gth
from torchpt.atoms.library import parse
from torchpt.atoms.pseudopotential import radii, spherical_transform
from torchpt.basis.cell import Cell

FORMATS = {"psp8": psp8(), "upf1": upf1(), "upf2": upf2()}
ENCODINGS = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_closed_form_transforms(name, encoding):
    pseudo, q = parse(ENCODINGS[encoding](FORMATS[name])), np.array([0.5, 2.0, 5.0])
    assert (pseudo.element, pseudo.charge, pseudo.functional) == ("Al", 3, "lda")
    gaussian = (math.pi / 2) ** 1.5 * np.exp(-q * q / 8)
    local = -12 * math.pi * np.exp(-((0.35 * q) ** 2)) / q**2 - 2 * gaussian
    close(pseudo.local_form_factor(q), local, 1e-6)
    core = spherical_transform(radii(len(pseudo.core)) * pseudo.core, q)
    close(core, 0.3 * (math.pi / 1.5) ** 1.5 * np.exp(-q * q / 6), 1e-7)
    s, p = pseudo.channels
    close(s.form_factors(q), np.stack([4 * gaussian, (3 - q * q / 4) * gaussian]), 1e-6)
    close(p.form_factors(q)[0], gaussian, 1e-6)
    close(np.r_[s.couplings.ravel(), p.couplings[0]], [2.5, 0, 0, 0.5, 1.2], 1e-12)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("local_order", [0, 1])
def test_an_fhi_file_gives_the_projector_of_kleinman_and_bylander(encoding, local_order):
    pseudo, q = parse(ENCODINGS[encoding](fhi(local_order))), np.array([0.5, 2.0, 5.0])
    assert (pseudo.element, pseudo.charge, pseudo.functional) == ("Al", 3, "lda")
    local = np.exp(-q * q / 4) * ((2 - local_order) * math.pi**1.5 - 12 * math.pi / q**2)
    close(pseudo.local_form_factor(q), local, 1e-5)
    core = spherical_transform(radii(len(pseudo.core)) * pseudo.core, q)
    close(core, 0.3 * (math.pi / 1.5) ** 1.5 * np.exp(-q * q / 6), 1e-6)
    (channel,), order = pseudo.channels, 1 - local_order  # the block of l = 2 is beyond lmax
    sign, mean = local_order - order, math.gamma(order + 1.5) / 2 / 3 ** (order + 1.5)
    assert channel.angular_momentum == order
    assert channel.couplings.item() == pytest.approx(sign / mean, 1e-6)
    gaussian = (math.pi / 2) ** 1.5 * np.exp(-q * q / 8)
    close(channel.form_factors(q)[0], sign * gaussian / 4**order, 1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (fhi(header=False), "bare .cpi file"),
        (fhi(local_order=2), "lloc is not one of its channels"),
        (fhi()[:-3000], "the core charge has"),
        (upf2(pseudo_type="US"), "ultrasoft"),
        (upf1("US"), "ultrasoft"),
        (upf2(is_paw="T"), "PAW"),
        (psp8(code=7), "PAW"),
        ("<paw_setup version='0.6'>", "PAW"),
        (upf2(has_so=".true."), "spin-orbit"),
        (psp8(extension=2), "spin-orbit"),
        (upf2(element="Si"), "pseudopotential of Si"),
        (upf2(z_valence=4), "valence charge"),
        (psp8()[:20000], "values where"),
        ("", "cannot be used"),
    ],
    ids=lambda value: value if len(value) < 25 else "file",
)
def test_a_file_that_cannot_serve_is_refused_by_name(text, message, tmp_path):
    (tmp_path / "Al").write_text(text)
    with pytest.raises(ValueError, match=message):
        crystal(aluminium(), pseudopotentials={"Al": tmp_path / "Al"})


def test_a_file_for_another_functional_gets_a_warning(tmp_path):
    (tmp_path / "Al.psp8").write_text(psp8(ixc=11))
    with pytest.warns(tp.InputWarning, match="made for the functional 'pbe', and xc is 'lda'"):
        tp.Hamiltonian.from_atoms(aluminium(), 8, pseudopotentials={"Al": tmp_path / "Al.psp8"})


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_is_refused_or_stays_finite(name):
    rng, refused = random.Random(name), 0
    junk = ["", "-1", "0", "1e999", "nan", "99999999999", "2.5", "x", "<", '"', "</PP_R>", "\n"]
    for _ in range(120):
        lines = FORMATS[name].split("\n")
        headings = [i for i, line in enumerate(lines) if line.count("E") + line.count("D") < 2]
        index = rng.choice(headings if rng.random() < 0.8 else range(len(lines)))
        words = lines[index].replace('"', ' " ').split() or [""]
        words[rng.randrange(len(words))] = rng.choice(junk)
        changed = " ".join(words).replace(' " ', '"').replace(' "', '"')
        lines[index : index + 1] = rng.choice([[changed], [changed], [], [lines[index]] * 2])
        try:
            pseudo = parse("\n".join(lines).encode())
        except ValueError:
            refused += 1
            continue
        parts = [
            pseudo.short_range,
            *(x for c in pseudo.channels for x in (c.projectors, c.couplings)),
        ]
        assert all(np.isfinite(part).all() for part in parts)
    assert refused > 40


def test_every_element_up_to_radon_has_a_default():
    charges = {x: load_gth(x, "gth-pade").charge for x in chemical_symbols[1:87]}
    assert (charges["Si"], charges["Ga"], charges["Mg"]) == (4, 13, 10)
    assert all(load_gth(x, "gth-pbe").charge > 0 for x in chemical_symbols[1:87])


def test_projectors_up_to_f_match_those_of_pyscf():
    cell = np.array([[5.0, 0, 0], [1, 4.5, 0], [0.5, -1, 5.5]])
    structure = atoms("CeCu", cell, [(0.1, 0.2, 0.3), (0.6, 0.7, 0.75)])
    hamiltonian = crystal(structure, kpoints=1, kshift=(0.1, 0.2, 0.3))
    terms = [t for t in hamiltonian.terms if type(t).__name__ == "NonlocalPseudopotential"]
    basis = hamiltonian._space.basis
    q, expected = basis.momenta(torch.device("cpu"))[0].T.numpy(), 0
    for symbol, site in zip(
        structure.symbols, structure.get_scaled_positions() @ cell, strict=True
    ):
        one = gto.M(
            atom=f"{symbol} 0 0 0",
            a=cell,
            unit="B",
            pseudo="gth-pade",
            basis={symbol: [[0, [1.0, 1.0]]]},
            spin=None,
        )
        couplings, projectors = gto.pseudo.pp.get_gth_projG(one, q)
        for h, channel in zip(couplings[0], projectors[0], strict=True):
            for rows in channel if len(h) else ():
                beta = np.array(rows) * np.exp(-1j * q @ site)
                expected = expected + beta.T @ np.array(h) @ beta.conj()
    close(tp.Hamiltonian(basis, terms, "restricted").matrix(), expected / hamiltonian.volume, 2e-7)


def test_the_ewald_sum_gives_madelungs_constant_in_a_skew_cell():
    cell = Cell(np.array([[0.0, 1, 1], [1, 0, 1], [3, 1, 2]]))
    positions = torch.tensor([[[0.0, 0, 0], [1, 4, 0]]], dtype=torch.float64)
    close(ewald_energy(cell, positions, positions.new_tensor([1, -1])), [-1.747564594633], 1e-11)
