"""The atoms that a run file gives: with vacuum, reduced, idealised, and with all they carry."""

import dataclasses
import io

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, make_supercell, mx2
from ase.constraints import FixAtoms

import torchpt as tp
from tests.runfile.files import write
from tests.runfile.test_structures import NAME, POSCAR, cif
from torchpt.atoms.symmetry import common_operations
from torchpt.core.constants import BOHR
from torchpt.runfile import lint
from torchpt.runfile.reader import RunFile, Source

pytestmark = pytest.mark.filterwarnings("ignore::torchpt.InputWarning")


def run_file(folder, content, keys="", revision=None, terms=""):
    if isinstance(content, Atoms):
        columns = ["symbols", "positions", "masses", "momenta", "move_mask"]  # for an older ASE
        options = {"columns": columns} if content.constraints else {}
        ase.io.write(text := io.StringIO(), content, format="extxyz", **options)
        content = text.getvalue()
    write(folder, content, "s")
    text = f'time.stop = 1\n{terms}\n[system]\ntype = "crystal"\nfile = "s"\ncutoff = 2\n{keys}'
    source = Source.read(write(folder, text))
    return RunFile(dataclasses.replace(source, revision=revision or source.revision))


def built(*given, **options):
    file = run_file(*given, **options)
    return file.document.system.build(file.scope(np.arange(1)))


def structure(*given, **options):
    return built(*given, **options)._ions.structure


def told(*given, **options):
    return " ".join(x for x in lint.slips(run_file(*given, **options)) if "cutoff" not in x)


def lengths(found):
    return np.linalg.norm(found.cell.vectors, axis=1) * BOHR


WIRE = Atoms("H2", [[0, 0, 0], [0.5, 0.8, 0]], cell=[0, 2, 0], pbc=[0, 1, 0])


@pytest.mark.parametrize(
    ("atoms", "expected"),
    [(graphene(), [2.46, 2.46, 6]), (graphene(vacuum=1), [2.46, 2.46, 6]), (WIRE, [6.5, 2, 6])],
)
def test_vacuum_leaves_the_periodic_axes_alone(tmp_path, atoms, expected):
    found = structure(tmp_path, atoms, 'vacuum = "3 angstrom"')
    assert lengths(found) == pytest.approx(expected)
    assert found.periodic == tuple(atoms.pbc)


def test_vacuum_joins_a_sheet_that_is_wrapped_into_its_box(tmp_path):
    sheet = mx2(vacuum=6)
    sheet.positions[:, 2] -= sheet.positions[0, 2]
    sheet.wrap(pbc=True)
    found = structure(tmp_path, sheet, 'vacuum = "3 angstrom"')
    assert found.positions[:, 2] * BOHR == pytest.approx([4.595, 6.19, 3])


def test_atoms_that_are_too_close_or_have_no_room_are_named(tmp_path):
    text = cif("", (9, 9, 9), sites="O1 0 0 0\nHo1 0.1 0 0")
    assert "Atoms 1 (O) and 2 (Ho) are only 0.9 angstrom apart" in told(tmp_path, text)
    assert "it runs as if it were" in told(tmp_path, Atoms("H", cell=[2, 5, 5]))


def test_primitive_does_not_cross_an_open_axis(tmp_path):
    pair = Atoms("H2", [[0, 0, 0], [0, 0, 5]], cell=[1, 10, 10], pbc=[1, 0, 0]) * (2, 1, 1)
    assert lengths(structure(tmp_path, pair, "primitive = true")) == pytest.approx([1, 10, 10])


def test_a_sheet_is_not_given_another_lattice_or_k_points_across_in_silence(tmp_path):
    with pytest.raises(ValueError, match="goes against the lattice vectors"):
        built(tmp_path, graphene(), 'cell = 5\nunit = "angstrom"')
    with pytest.raises(ValueError, match=r"is a sheet or a wire.*vacuum"):
        built(tmp_path, graphene())
    assert "as in [3, 3, 1]" in told(tmp_path, graphene(vacuum=3), "kpoints = 3")
    assert "only 2 angstrom part them" in told(tmp_path, graphene(vacuum=1), "kpoints = 1")


CHAIN = Atoms("H2", [[0, 0, 0], [0, 0, 0.8]], cell=[4, 4.5, 2], pbc=True)


@pytest.mark.parametrize("repeats", [(1, 1, 1), (1, 1, 3), (2, 1, 2)])
def test_primitive_keeps_the_axes_that_it_can(tmp_path, repeats):
    found = structure(tmp_path, CHAIN * repeats, "primitive = true\nkpoints = [1, 1, 6]")
    assert np.allclose(found.cell.vectors * BOHR, CHAIN.cell, atol=1e-8)
    assert np.allclose(found.positions * BOHR, CHAIN.positions, atol=1e-8)


@pytest.mark.parametrize("axes", [[0, 1, 2], [2, 0, 1], [1, 0, 2]])
def test_a_rectangular_sheet_becomes_hexagonal_with_its_vacuum_in_place(tmp_path, axes):
    sheet = make_supercell(graphene(vacuum=4), [[1, 0, 0], [1, 2, 0], [0, 0, 1]])
    sheet = Atoms(sheet.symbols, sheet.positions, cell=sheet.cell.array[axes], pbc=True)
    mesh = np.array([3, 3, 1])[axes].tolist()
    found = structure(tmp_path, sheet, f"primitive = true\nkpoints = {mesh}")
    assert lengths(found) == pytest.approx(np.array([2.46, 2.46, 8])[axes])


@pytest.mark.parametrize("key", ["kpoints = [2, 2, 1]", "kshift = [0, 0, 0.5]", "fft = [9, 9, 12]"])
def test_a_key_by_axis_is_refused_where_primitive_mixes_the_axes(tmp_path, key):
    with pytest.raises(ValueError, match="goes by the axes of the given cell"):
        built(tmp_path, bulk("Si", cubic=True), f"primitive = true\n{key}")


def test_primitive_keeps_what_the_atoms_carry_and_what_tells_them_apart(tmp_path):
    atoms = CHAIN.copy()
    atoms.set_masses([2, 1])
    atoms.set_velocities([[0, 0, 0], [0, 0, 0.1]])
    atoms.set_constraint(FixAtoms([0]))
    small, large = (structure(tmp_path, x, "primitive = true") for x in (atoms, atoms * (1, 1, 2)))
    for name in ("masses", "velocities", "free"):
        assert np.allclose(getattr(small, name), getattr(large, name), atol=1e-12)
        assert getattr(small, name)[0].tolist() != getattr(small, name)[1].tolist()
    keys = 'primitive = true\nspin = "polarized"\nmoments = '
    for moments, left in (([1, 1, -1, -1], [1, 1, -1, -1]), ([1, 0] * 2, [1, 0]), ([1, 0], [1, 0])):
        assert structure(tmp_path, CHAIN * (1, 1, 2), f"{keys}{moments}").moments.tolist() == left


def test_the_moments_and_the_charge_of_a_file_are_used(tmp_path):
    atoms = Atoms("H3", np.eye(3), cell=[4] * 3, magmoms=[[0, 1, 0], [0, -1, 0], [0, 0.5, 0]])
    atoms.set_initial_charges([0.5, 0.251, 0.25])
    file = run_file(tmp_path, atoms)
    assert file.document.system.filling(file.scope(np.arange(1))) == {"electrons": 2}
    found = built(tmp_path, atoms)
    assert (found.spin, found._ions.structure.moments.tolist()) == ("polarized", [1, -1, 0.5])
    assert "moments are ignored" in told(tmp_path, atoms, 'spin = "restricted"')
    atoms.arrays["initial_magmoms"][0, 0] = 1
    with pytest.raises(ValueError, match="along no one line"):
        built(tmp_path, atoms)
    assert structure(tmp_path, atoms, 'spin = "polarized"\nmoments = 1').moments.tolist() == [1] * 3


def rounded(atoms, digits):
    lines = [" ".join(f"{x:.{digits}f}" for x in row) for row in atoms.cell.array]
    lines += [" ".join(atoms.symbols), "1 " * len(atoms), "Direct"]
    lines += [" ".join(f"{x:.{digits}f}" for x in row) for row in atoms.get_scaled_positions()]
    return "\n".join(["", "1", *lines, ""])


@pytest.mark.parametrize("digits", [4, 6])
@pytest.mark.parametrize(
    ("atoms", "count"),
    [(bulk("SiC", "wurtzite", 3.08, c=5.05, u=0.376), 12), (bulk("Be"), 24), (bulk("Bi"), 12)],
    ids=["wurtzite", "hcp", "rhombohedral"],
)
def test_rounded_coordinates_get_their_symmetry_back(tmp_path, atoms, count, digits):
    text = rounded(atoms, digits)
    ideal, exact = (built(tmp_path, x, "kpoints = 2") for x in (text, rounded(atoms, 15)))
    found = ideal._ions.structure
    operations = common_operations(found, found.positions)
    assert (len(operations), ideal.fft) == (count, exact.fft)
    assert np.abs(found.positions.numpy() - exact._ions.given.numpy()).max() < 20 * 10**-digits
    for operation in operations:
        steps = operation.translation * ideal.fft
        assert np.allclose(steps, steps.round(), atol=1e-9, rtol=0)
    assert digits > 4 or "restore the symmetry" in told(tmp_path, text, "kpoints = 2")
    assert not told(tmp_path, rounded(atoms, 15), "kpoints = 2")
    kept = structure(tmp_path, text, "kpoints = 2\nsymmetry = false")
    assert len(common_operations(kept, kept.positions)) < count


def test_a_displacement_beyond_rounding_is_kept(tmp_path):
    found = structure(tmp_path, POSCAR.replace("0.25 0.25 0.25", "0.251 0.25 0.25"), "kpoints = 2")
    assert found.cell.fractional(found.positions)[1].tolist() == pytest.approx([0.251, 0.25, 0.25])


def test_each_frame_of_a_sweep_gives_its_own_notes(tmp_path):
    frames = "1\n\nH 0 0 0\n" * 30 + "1\nmult=2\nH 0 0 0\n" + "1\n\nH 0 0 0\n" * 30
    sweep = "sweep.product.pick = { from = 1, to = 61, count = 61 }"
    file = run_file(tmp_path, frames, 'frame = "pick"\nvacuum = 3', terms=sweep)
    with pytest.warns(tp.InputWarning, match="mult=2 is ignored"):
        file.document.system.build(file.scope(np.array([30])))


def test_too_many_atoms_are_refused_by_their_count(tmp_path):
    with pytest.raises(ValueError, match="1,024 atoms, and the limit is 500"):
        built(tmp_path, bulk("Si") * 8)
    assert len(structure(tmp_path, bulk("Si") * (8, 8, 4), "primitive = true").symbols) == 2
    with pytest.raises(ValueError, match="1,023 atoms, and the limit is 500"):
        built(tmp_path, (bulk("Al") * (8, 8, 16))[1:], "primitive = true")
    with pytest.raises(ValueError, match="1,000,000 atoms or more"):
        built(tmp_path, POSCAR.replace("\n2\n", "\n1000000\n"))


def test_a_stored_run_goes_on_with_the_atoms_that_it_began_with(tmp_path):
    text = rounded(bulk("Be"), 4)
    earlier = structure(tmp_path, text, "kpoints = 2", revision=2)
    assert earlier.cell.fractional(earlier.positions)[1, 0].item() == pytest.approx(0.3333, 1e-12)
    assert lengths(structure(tmp_path, CHAIN, "primitive = true", revision=2))[0] == pytest.approx(
        2
    )
    assert "turned the axes" in told(tmp_path, CHAIN, "primitive = true\nkpoints = [1, 1, 6]", 2)
    moving = POSCAR + "\n0 0 0\n0 0 0.01\n"
    assert not structure(tmp_path, moving, revision=2).velocities.any()
    assert "goes on without them" in told(tmp_path, moving, "kpoints = 1", revision=2)
    assert len(structure(tmp_path, cif(NAME + "Fm-3m"), revision=2).symbols) == 8
    with pytest.raises(ValueError, match="release that misread s"):
        built(tmp_path, cif("_space_group_name_Hall '-F 4 2 3'"), revision=2)
