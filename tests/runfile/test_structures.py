"""CIF, POSCAR and XYZ files give the crystal that they mean, or are refused."""

import bz2
import gzip
import io
import lzma

import ase.io
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpt.atoms.constraints import free_directions
from torchpt.atoms.structure import Structure, total_charge
from torchpt.atoms.symmetry import ask_spglib
from torchpt.runfile.structures.reader import read_structures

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
        (CIF.replace("_atom_site_type_symbol\n", ""), "Si1 Si", "SI1"),
        (CIF, "'F d -3 m :1'", "F d -3 m S  # as the ICSD has it"),
        (CIF, "'F d -3 m :1'", "'F 41/d -3 2/m (origin choice 1)'"),
        (CIF, "'F d -3 m :1'", "Fd-3m\n_cell_formula_units_Z 8"),
        (CIF, "name_H-M 'F d -3 m :1'", "name_Hall 'F 4d 2 3 -1d'"),
        (CIF, "loop_", "loop_\n_symmetry_equiv_pos_as_xyz\nx, y, z\nloop_"),
        (
            CIF,
            "loop_",
            "_title it's [not] valid\nloop_\n_a\n_b\n1\n_note\n;\nloop_ \u00c5\n;\nloop_",
        ),
        (CIF, "_atom_site_", "_ATOM_SITE."),
        (CIF, "0 0 0 1.0", ". . . 1.(0)\nSi2 Si 0.25 0.25 0.25 1"),
        (POSCAR, "Si\n2", "2"),
        (POSCAR.replace("Si\n2", "1 1 atoms"), "Si", "SiSi diamond"),
        (POSCAR, "Si\n5.43", "3C-Si\n5.43d0 5.43 5.43"),
        (POSCAR, "Si\n2", "Si\nSi\n1\n1"),
        (POSCAR.replace("Si\n", "", 2).replace("0.0 0.0 0.0", "0 0 0 Si"), "0.25\n", "0.25 Si\n"),
        (XYZ, "\nSi", "\n14"),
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
    (reading,) = read_structures(text.replace(old, new).encode("utf-16"), "f")
    atoms = reading.atoms
    assert set(atoms.symbols) == {"Si"}
    assert atoms.get_volume() / len(atoms) == pytest.approx(5.43**3 / 8)
    assert np.sort(atoms.get_all_distances(mic=True)[0])[1] == pytest.approx(5.43 * 3**0.5 / 4)


def read(text):
    (reading,) = read_structures(text.encode(), "f")
    return reading


def cif(rest, edges=(4, 4, 4), angles=(90, 90, 90), sites="Li1 0 0 0\nH1 0.5 0.5 0.5\n"):
    cell = [f"_cell_length_{x} {y}" for x, y in zip("abc", edges, strict=True)]
    cell += [
        f"_cell_angle_{x} {y}" for x, y in zip(("alpha", "beta", "gamma"), angles, strict=True)
    ]
    columns = ["loop_", "_atom_site_label", *(f"_atom_site_fract_{x}" for x in "xyz")]
    return "\n".join(["data_x", *cell, rest, *columns, sites])


def space_group(atoms):
    crystal = atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers
    return int(ask_spglib("get_spacegroup", crystal, 1e-8).split("(")[1][:-1])


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_a_compressed_file_is_read_unless_it_is_cut_off(pack):
    assert len(read_structures(pack(POSCAR.encode()), "f")[0].atoms) == 2
    with pytest.raises(ValueError, match="f cannot be read: it is a damaged"):
        read_structures(pack(POSCAR.encode())[:-9], "f")


NAME, OPERATIONS = "_space_group_name_H-M_alt ", "loop_\n_space_group_symop_operation_xyz\n"
CODE = "_space_group_IT_coordinate_system_code "
GENERAL = "Li1 0.11 0.23 0.37\nH1 0.41 0.07 0.19\n"


@pytest.mark.parametrize(
    ("symmetry", "edges", "angles", "number", "count"),
    [
        (NAME + "'P b n m'", (7, 8, 9), (90, 90, 90), 62, 16),
        (NAME + "'P 21/n 21/m 21/a'", (7, 8, 9), (90, 90, 90), 62, 16),
        (NAME + "P2_1/n", (7, 8, 9), (90, 100, 90), 14, 8),
        (NAME + "'P 21/n'", (7, 8, 9), (90, 90, 100), 14, 8),
        (NAME + "'R -3'", (7, 7, 7), (70, 70, 70), 148, 12),
        (NAME + "'R -3'", (9, 9, 12), (90, 90, 120), 148, 36),
        (CODE + "cab\n_space_group_IT_number 62", (7, 8, 9), (90, 90, 90), 62, 16),
        (NAME + "'C 2/m 2/m 2/e'", (7, 8, 9), (90, 90, 90), 67, 32),
        ('_space_group_name_Hall\n;\nP 31 2"\n;', (7, 7, 9), (90, 90, 120), 152, 12),
        (NAME + "Pnma\n_space_group_name_Hall 'P 1'", (7, 8, 9), (90, 90, 90), 62, 16),
        (OPERATIONS + "1/2 + x, 1/2 - y, -z", (7, 8, 9), (90, 90, 90), 4, 4),
        ("_space_group_IT_number 15", (7, 8, 9), (90, 100, 90), 15, 16),
        ("_space_group_name_Hall 'P 2ac 2ab'", (7, 8, 9), (90, 90, 90), 19, 8),
        (NAME + "P-1\n" + OPERATIONS + "x,y,z\n1/2-x,.5-y,-z", (7, 8, 9), (80, 85, 95), 2, 4),
        (NAME + "C1c1\n" + OPERATIONS + "x,y,z\nx,-y,z+1/2", (7, 8, 9), (90, 95, 90), 9, 8),
        (OPERATIONS + "'-y, x-y, z+0.3333'", (7, 7, 9), (90, 90, 120), 144, 6),
    ],
)
def test_a_space_group_however_it_is_given(symmetry, edges, angles, number, count):
    """spglib finds the group again from the atoms."""
    atoms = read(cif(symmetry, edges, angles, GENERAL)).atoms
    assert (space_group(atoms), len(atoms)) == (number, count)


@pytest.mark.parametrize(
    ("number", "code", "name", "beta"), [(62, "cab", "Pbnm", 90), (14, "b2", "P121/n1", 100)]
)
def test_a_code_of_the_axes_gives_the_setting_that_a_name_does(number, code, name, beta):
    ways = f"{CODE}{code}\n_space_group_IT_number {number}", NAME + name
    coded, named = (read(cif(x, (7, 8, 9), (90, beta, 90), GENERAL)).atoms for x in ways)
    assert np.allclose(coded.positions, named.positions)


def test_a_global_block_gives_its_group_and_a_cartesian_frame_its_axes():
    assert len(read(f"data_global\n{NAME}Fm-3m\n{cif('')}").atoms) == 8
    matrix = zip([a + b for a in "123" for b in "123"], [0, 4, 0, 0, 0, 4, 4, 0, 0], strict=True)
    text = cif(
        "\n".join(f"_atom_sites_Cartn_tran_matrix_{k} {x}" for k, x in matrix), sites="H1 1 2 3"
    )
    assert read(text.replace("fract", "Cartn")).atoms.positions[0] == pytest.approx([3, 1, 2])


@pytest.mark.parametrize(
    ("comment", "charge", "note"),
    [
        ("E = -75.7 a.u., lattice=4", 0, None),
        ("hydroxide (charge=-1)", -1, None),
        ("net_charge=-5e-03", -0.005, None),
        ("charge: 1-", 0, "is ignored"),
        ("Mulliken charge: 0.41 on H", 0, "is ignored"),
        ("-1 1", 0, "is ignored"),
        ("chrg=1,mult=3", 1, "mult=3 is ignored"),
    ],
)
def test_the_charge_in_a_comment_is_used_only_if_it_is_clear(comment, charge, note):
    reading = read(f"2\n{comment}\nO 0 0 0\nH 0 0 1\n")
    assert total_charge(reading.atoms) == pytest.approx(charge)
    assert [note in x for x in reading.notes] == [True] if note else not reading.notes


@pytest.mark.parametrize(
    "text",
    [
        '1\nLattice=[[0,0,0],[0,0,0],[1,0,3]] pbc="f f t"\nC 0 0 0\n',
        "1\n\nC 0 0 0\nVEC3 1 0 3\n",
    ],
)
def test_the_lattice_of_a_wire_however_it_is_written(text):
    atoms = read(text).atoms
    assert (atoms.cell[2].tolist(), atoms.pbc.tolist()) == ([1, 0, 3], [False, False, True])


def test_the_frames_of_an_xdatcar_may_have_cells_of_their_own():
    first = POSCAR.replace("Direct", "Direct configuration= 1")
    second = first[first.index("Direct") :].replace("0.25 0.25 0.25", "0.3 0.3 0.3")
    frames = read_structures((first + second + first.replace("5.43", "6")).encode(), "f")
    assert [x.atoms.positions[1, 0] for x in frames] == pytest.approx([1.3575, 1.629, 1.5])


def test_listed_operations_stand_if_the_sites_fill_the_cell_already():
    sites = "Li1 0 0 0\nLi2 0.5 0.5 0.51\nH1 0.1 0.2 0.3\n"
    reading = read(cif(NAME + "Im-3m\n" + OPERATIONS + "x,y,z", sites=sites))
    assert reading.atoms.get_scaled_positions()[:, 2] == pytest.approx([0, 0.51, 0.3])


def test_atoms_come_in_the_order_that_ase_gives_them():
    """Keys such as `moments` go by it."""
    text = cif(NAME + "'F m -3 m'")
    assert np.allclose(
        read(text).atoms.positions, ase.io.read(io.StringIO(text), 0, "cif").positions
    )


def test_three_digits_of_a_special_position_give_it_exactly():
    sites = "B1 0.333 0.667 0.25\nN1 0.667 0.333 0.25\n"
    reading = read(cif(NAME + "P63/mmc", (2.5, 2.5, 6.7), (90, 90, 120), sites))
    assert (space_group(reading.atoms), len(reading.atoms), reading.notes) == (194, 4, [])


@pytest.mark.parametrize(
    ("facts", "note"),
    [
        ("_chemical_formula_sum 'H2 Li'", "Its formula is H2 Li, and its sites give H4 Li4"),
        ("_chemical_formula_sum 'H Li'\n_cell_formula_units_Z 8", "should hold 8 of the formula"),
        ("_chemical_formula_sum 'Li (H Li0.5)2'", None),
        ("_chemical_formula_sum 'Li (H Li)2'", "its sites give H4 Li4"),
        ("_chemical_formula_sum 'H4 Li4'\n_cell_formula_units_Z 4", None),
        ("_chemical_formula_sum 'H LI'\n_cell_formula_units_Z 4", None),
    ],
)
def test_the_atoms_are_checked_against_the_formula(facts, note):
    notes = read(cif(f"{NAME}Fm-3m\n{facts}")).notes
    assert [note in x for x in notes] == [True] if note else not notes


def test_magnetic_operations_turn_the_moments_as_axial_vectors():
    text = "loop_\n_space_group_symop_magn_operation.xyz\nx,y,z,+1\n-x,y,z,+1\n"
    text += "loop_\n_space_group_symop_magn_centering.xyz\nx,y,z,+1\nx,y,z+1/2,-1\n"
    text += (
        "loop_\n_parent_propagation_vector.id\n_parent_propagation_vector.kxkykz\nk1 [0 0 1/2]\n"
    )
    text += "loop_\n_atom_site_moment.label\n"
    text += "".join(f"_atom_site_moment.crystalaxis_{x}\n" for x in "xyz") + "H1 1 0 2"
    atoms = read(cif(text, (4, 5, 8), sites="H1 0.2 0 0\n")).atoms
    found = np.c_[atoms.get_scaled_positions()[:, ::2], atoms.get_initial_magnetic_moments()]
    expected = [[0.2, 0, 1, 0, 2], [0.2, 0.5, -1, 0, -2], [0.8, 0, 1, 0, -2], [0.8, 0.5, -1, 0, 2]]
    assert np.allclose(sorted(found.round(9).tolist()), expected)
    with pytest.raises(ValueError, match="forbid the moment of H1"):
        read(cif(text, (4, 5, 8), sites="H1 0 0 0\n"))
    pair = text[text.index("loop_\n_atom") :] + "\nH1 -1 0 -2"
    atoms = read(cif(pair, sites="H1 0 0 0\nH1 .5 .5 .5\n")).atoms
    assert atoms.get_initial_magnetic_moments()[:, 2].tolist() == [2, -2]
    with pytest.raises(ValueError, match="has another moment"):
        read(cif(f"{NAME}Im-3m\n{pair}", sites="H1 0 0 0\nH1 .5 .5 .5\n"))


@pytest.mark.parametrize(
    "text",
    [
        cif("_chemical_formula_sum 'D T'", sites="D1 0 0 0\nT1 .5 .5 .5"),
        POSCAR.replace("Si\n2", "D T\n1 1"),
        "2\n\nD 0 0 0\nT 0 0 1",
    ],
)
def test_isotopes_of_hydrogen_have_their_masses(text):
    atoms = read(text).atoms
    assert (str(atoms.symbols), *atoms.get_masses()) == (
        "H2",
        *(pytest.approx(x, 1e-3) for x in (2.014, 3.016)),
    )


def test_a_contcar_gives_its_velocities_and_constraints():
    text = POSCAR.replace("Direct", "sel\nDirect").replace("0.0 0.0 0.0", "0 0 0 .false. f F")
    found = Structure.of(read(text[:-1] + " F F T\n\n0 0 0\n0.01 0.01 0\n").atoms)
    assert np.allclose(found.free, [np.zeros((3, 3)), [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 0]]])
    # The atomic unit of velocity is 21.8769 angstrom per femtosecond.
    assert np.allclose(found.velocities * 21.8769, [[0, 0, 0], [0.01, 0.01, 0]], atol=1e-7)


def test_the_move_mask_of_extended_xyz_fixes_atoms():
    atoms = read("1\nProperties=species:S:1:pos:R:3:move_mask:L:3\nH 0 0 0 T F T\n").atoms
    assert np.allclose(free_directions(atoms), np.diag([1, 0, 1]))


def test_extended_xyz_gives_its_masses_moments_and_charge():
    text = "2\ncharge=-1 properties=pos:R:3:Z:I:1:mass:R:1:magmoms:R:1:forces:R:3\n"
    reading = read(text + "0 0 0 8 18 1 1 1 1\n0.0 0.0 1.0 1 2 -1 1 1 1\n")
    atoms = reading.atoms
    assert (atoms.get_masses().tolist(), atoms.get_initial_charges().sum()) == ([18, 2], -1)
    assert (atoms.get_initial_magnetic_moments().tolist(), reading.notes) == ([1, -1], [])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (POSCAR + "Direct\n0 0 0\n0 0 1\n", "velocities are ignored"),
        (POSCAR.replace("0.25\n", "0.25 F F F\n"), "flags T and F are ignored"),
        ("1\nProperties=species:S:1:pos:R:3:velo:R:3\nH 0 0 0 1 0 0\n", "column velo is ignored"),
        ("1\n\nH 0 0 0 1 0 0\n", "follows an atom's position is ignored"),
        ("2\n\nCA 0 0 0\nH 0 0 1\n", "CA is read as the element Ca"),
        ("1\n\nNa+ 0 0 0\n", "charge in Na+ is ignored"),
        ("1\n\nH 0 0 0\nInChI=1S/H\n", "lines after the atoms are ignored"),
        ('1\ncell="4 4 4"\nH 0 0 0\n', "cell or pbc in its comment is ignored"),
        (cif(NAME + "Pm\n_space_group_name_Hall '-P 1'", sites=GENERAL), "Hall symbol is used"),
        (cif("_symmetry_cell_setting cubic"), "names no space group"),
        ("1\nmultiplicity=3\nO 0 0 0\n", "multiplicity=3 is ignored"),
        (cif(NAME + "P4", (4, 5, 6)), "cell lacks the symmetry"),
        (cif(NAME + "P-1", sites="Li1 0.01 0 0"), "Li1 is 0.04 angstrom from a special position"),
    ],
)
def test_what_is_not_used_is_named(text, note):
    (found,) = read(text).notes
    assert note in found


def test_plain_xyz_frames_with_labels_or_numbers():
    text = '2\nmy "guess: E = -1\nO1 0 0 0\nh 0 0 1\n\n2\n\n8 0 0 0 9\n1 0 0 2 9\n'
    text += "3\n-76.4\n8 0 0 0\n1 0 0 3\n1 0 3 0\n"
    assert len(read(text[text.index("3\n-76") :]).atoms) == 3  # which begins as a POSCAR does
    frames = [x.atoms for x in read_structures(text.encode(), "f")]
    found = [(str(x.symbols), x.get_distance(0, 1)) for x in frames]
    assert found == [("OH", 1), ("OH", 2), ("OH2", 3)]


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (CIF, " :1", "", "two origins"),
        (CIF, ":1'", ":1'\n_space_group_IT_number 62", "has the number 227, and not 62"),
        (CIF, "F d -3 m :1", "Q 7", "'Q 7' is unknown"),
        (CIF, "_symmetry_space_group_name_H-M", "_space_group_magn.name_BNS", "is not read"),
        (CIF, "# silicon\ndata_Si", "data_Si\n_cell_wave_vector_x 0.3", "modulated"),
        (CIF, "0 1.0", "0 0.5", "partial occupancies, such as 0.5 on Si1"),
        (CIF, "0 1.0", "0 1.0\nGe1 Ge .25 .25 .25 1", "Si1 and Ge1 are in one place"),
        (CIF, "0 0 0 1.0", "0 ? 0 1.0", "_atom_site_fract_y is missing"),
        (CIF, "0 0 0 1.0", "0 0", "not a whole and valid CIF"),
        (CIF, "_cell_length_b", "_cell_length_a 6\n_cell_length_b", "given twice"),
        (CIF, "'Si'", "'H4 Si'", "no site holds H"),
        (
            CIF.replace("_atom_site_type_symbol\n", "").replace("'Si'", "?"),
            "Si1 Si",
            "SI1",
            "may be S or Si",
        ),
        (POSCAR.replace("Si\n2", "2"), "Si", "Bulk silicon", "not one element for each"),
        (POSCAR, "\n2\n", "\n1\n", "more positions than its counts"),
        (POSCAR, "\n2\n", "\n3\n", "not a whole and valid POSCAR"),
        (POSCAR, "Direct\n", "", "Direct or Cartesian"),
        (POSCAR, "Direct", "Selective dynamics\nDirect", "Atom 1 needs three flags"),
        (POSCAR.replace("0.0 0.0 0.0", "0 0 0 Si"), "0.25\n", "0.25 C\n", "its line says C"),
        (POSCAR, ".", ",", "decimal points"),
        (XYZ, "Lattice", "in bohr Lattice", "XYZ files are in angstrom"),
        (XYZ, "Si 0", "Xy 0", "Xy"),
        (XYZ, "Lattice", "positions{atomic_unit} Lattice", "XYZ files are in angstrom"),
        (XYZ, "Lattice", "in au Lattice", "XYZ files are in angstrom"),
        (XYZ.replace("Si", "1"), "Lattice", "Atoms. Timestep: 0", "numbered types"),
        (XYZ, "2\nL", "1\nL", "more atoms than the 1"),
        (POSCAR, "Si\n2", "Si H1.25\n1 1", "hydrogen of fractional charge"),
        (POSCAR.replace("Si\n2", "1 1"), "Si", "Si2 C1", "not one element for each"),
        (CIF, "loop_", "_magnetic_space_group_symop_id 1\nloop_", "draft of the magnetic"),
    ],
    ids=lambda text: text[:12],
)
def test_what_could_be_another_crystal_is_refused(text, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(text.replace(old, new))


@settings(max_examples=40)
@given(st.sampled_from([CIF, POSCAR, XYZ]), st.floats(0, 1), st.integers(0, 9), st.text(max_size=3))
def test_a_damaged_file_gives_atoms_or_a_clear_error(text, where, length, junk):
    start = int(where * len(text))
    damaged = (text[:start] + junk + text[start + length :]).encode()
    try:
        said = "f" * all(
            np.isfinite(x.atoms.positions).all() for x in read_structures(damaged, "f")
        )
    except ValueError as error:
        said = str(error)
    assert said.startswith("f")
