"""CIF, POSCAR and XYZ files give the crystal that they mean, or are refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpt.runfile.structures import read_structures

pytest.importorskip("ase")

CIF = """# silicon
data_Si
_chemical_formula_sum 'Si'
_cell_length_a 5.43(1)
_cell_length_b 5.43
_cell_length_c 5.43
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'F d -3 m :1'
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Si1 Si 0 0 0 1.0
"""
POSCAR = """Si
5.43
0.0 0.5 0.5
0.5 0.0 0.5
0.5 0.5 0.0
Si
2
Direct
0.0 0.0 0.0
0.25 0.25 0.25
"""
XYZ = """2
Lattice="0 2.715 2.715 2.715 0 2.715 2.715 2.715 0"
Si 0.0 0.0 0.0
Si 1.3575 1.3575 1.3575
"""


@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        *((text, "\n", "\r\n") for text in (CIF, POSCAR, XYZ)),
        (CIF, "data_Si\n", ""),
        (CIF, "Si1 Si", "SI1 SI4+"),
        (CIF.replace("0 0 0", ".125 .125 .125"), ":1", ":2"),
        (POSCAR, "Si\n2", "2"),
        (POSCAR, "Si\n5.43", "8\n5.43D+00 ! angstrom"),
        (POSCAR, "Si\n5.43", "\n-40.02575"),
        (
            POSCAR.replace("0.0\n0.25 0.25 0.25", "0.0 F F F\n0.25 0.25 0.25 T T F"),
            "Si\n2\n",
            "Si_GW/6a2f\n2\nSelective dynamics\n",
        ),
        (POSCAR, "0.25\n", "0.25 Si\n\n0 0 0\n0 0 0\n"),
        (POSCAR, "Direct", "cartesian"),
        (XYZ, "Lattice", "lattice"),
    ],
    ids=lambda text: text[:12],
)
def test_silicon_however_it_is_written(text, old, new):
    assert old in text
    (atoms,) = read_structures(text.replace(old, new).encode("utf-16"), "f")
    assert set(atoms.symbols) == {"Si"}
    assert atoms.get_volume() / len(atoms) == pytest.approx(5.43**3 / 8)
    assert np.sort(atoms.get_all_distances(mic=True)[0])[1] == pytest.approx(5.43 * 3**0.5 / 4)


def test_plain_xyz_frames_with_labels_or_numbers():
    text = '2\nmy "guess: E = -1\nO1 0 0 0\nh 0 0 1\n\n2\n\n8 0 0 0 9\n1 0 0 2 9\n'
    frames = read_structures(text.encode(), "f")
    assert [(str(x.symbols), x.get_distance(0, 1)) for x in frames] == [("OH", 1), ("OH", 2)]


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (CIF, " :1", "", "two origins"),
        (CIF, "'F d -3 m :1'", "'P b n m'\n_space_group_IT_number 62", "not the standard setting"),
        (CIF, "'Si'", "'H4 Si'", "no site holds H"),
        (CIF.replace("_atom_site_type_symbol\n", ""), "Si1 Si", "SI1", "may be S or Si"),
        (POSCAR.replace("Si\n2", "2"), "Si", "Bulk silicon", "not one element for each"),
        (POSCAR, "\n2\n", "\n1\n", "more positions than its counts"),
        (POSCAR, "\n2\n", "\n3\n", "not a whole and valid POSCAR"),
        (POSCAR, "Direct\n", "", "Direct or Cartesian"),
        (POSCAR, ".", ",", "decimal points"),
        (XYZ, "Lattice", "in bohr Lattice", "XYZ files are in angstrom"),
        (XYZ, "Si 0", "Xy 0", "Xy"),
    ],
    ids=lambda text: text[:12],
)
def test_what_could_be_another_crystal_is_refused(text, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_structures(text.replace(old, new).encode(), "f")


@settings(max_examples=40)
@given(st.sampled_from([CIF, POSCAR, XYZ]), st.floats(0, 1), st.integers(0, 9), st.text(max_size=3))
def test_a_damaged_file_gives_atoms_or_a_clear_error(text, where, length, junk):
    start = int(where * len(text))
    damaged = (text[:start] + junk + text[start + length :]).encode()
    try:
        said = "f" * all(np.isfinite(x.positions).all() for x in read_structures(damaged, "f"))
    except ValueError as error:
        said = str(error)
    assert said.startswith("f")
