"""The values that are read, from every set of files and every spelling of them."""

import gzip
import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.wannier import files
from tests.wannier.files import BOHR, HARTREE, HOME, SAMPLES, levels, save, texts, write
from torchpt.wannier import hermitian, images, rows
from torchpt.wannier.reader import files_of, read_wannier90

pytestmark = pytest.mark.filterwarnings("error")

BN = files.sample_texts()
K = np.random.default_rng(0).uniform(-1, 1, (7, 3))
SECOND = 0.1 + 0.3j
DIPOLES = files.both_ways(2, (HOME, 0, 1, [0.1, 0.2j, 0]), ((1, 0, 0), 0, 0, [0, 0.03, 0.04j]))
HALDANE = replace(files.honeycomb(second=SECOND), dipoles=DIPOLES)
ROUTES = ["tb wsvec win xyz", "hr r wsvec win", "hr xyz wsvec win"]

# By postw90.x from the checkpoint of the run, in hartree. The last two are off its mesh.
BN_K = [[0, 0, 0], [1 / 3, 1 / 3, 0], [0.1, 0.2, 0], [0.3, -0.15, 0]]
BN_LEVELS = [
    [-0.214525425, 0.413501112],
    [-0.056574934, 0.116281795],
    [-0.156446806, 0.277892397],
    [-0.158275774, 0.281152921],
]
BN_CENTRES = [[0, 2.7366403, 0], [2.37, 1.3683201, 0]]


def assert_same(model, other, tolerance=0.0):
    assert_array_equal(model.translations, other.translations)
    for name in ("cell", "hoppings", "centres", "position"):
        if getattr(model, name) is not None or getattr(other, name) is not None:
            assert_allclose(getattr(model, name), getattr(other, name), rtol=0, atol=tolerance)


def blocks(model, matrices):
    return dict(zip(map(tuple, model.translations.tolist()), matrices, strict=True))


@pytest.mark.parametrize("kinds", ROUTES)
def test_hbn_has_the_levels_of_postw90(tmp_path, kinds):
    model = read_wannier90(save(tmp_path / "bn", BN, kinds))
    assert_allclose(levels(model, BN_K), BN_LEVELS, rtol=0, atol=2e-8 if "tb" in kinds else 4e-7)
    assert_allclose(model.centres, BN_CENTRES, atol=2e-6)
    assert_allclose(model.cell, [[4.74, 0, 0], [-2.37, 4.10496041, 0], [0, 0, 16]], atol=1e-7)
    assert (model.position is None) == kinds.startswith("hr xyz")
    assert (model.spinors, model.one_spin) == (False, False)


def test_the_matrices_are_exactly_hermitian_and_the_same_in_both_formats():
    model = read_wannier90(SAMPLES / "bn")
    assert_array_equal(model.translations, -model.translations[::-1])
    for matrices in (model.hoppings, model.position):
        assert_array_equal(matrices, matrices[::-1].conj().swapaxes(-1, -2))
    assert_same(model, read_wannier90(SAMPLES / "bn_hr.dat"), 2e-6)


@pytest.mark.parametrize("mesh", [None, (3, 3, 1), (4, 3, 2)])
@pytest.mark.parametrize("kinds", ROUTES[:2])
def test_every_element_of_haldanes_model_is_in_its_place(tmp_path, kinds, mesh):
    written = files.on_mesh(HALDANE, mesh) if mesh else HALDANE
    model = read_wannier90(write(tmp_path / "x", written, kinds))
    assert_allclose(levels(model, K) * HARTREE, files.honeycomb_bands(K, second=SECOND), atol=1e-9)
    for r, block in blocks(model, model.hoppings * HARTREE).items():
        assert_allclose(block, HALDANE.hoppings.get(r, 0), atol=1e-12)
    for r, block in blocks(model, model.position * BOHR).items():
        assert_allclose(block, HALDANE.position(r), atol=1e-6)


def test_shifts_recover_the_bands_that_a_coarse_mesh_aliases(tmp_path):
    coarse, exact = files.on_mesh(files.honeycomb(), (2, 2, 1)), files.honeycomb_bands(K)
    model = read_wannier90(write(tmp_path / "x", coarse))
    assert_allclose(levels(model, K) * HARTREE, exact, atol=1e-9)
    model = read_wannier90(write(tmp_path / "y", replace(coarse, shifts={})))
    assert abs(levels(model, K) * HARTREE - exact).max() > 0.5


def test_the_hermitian_part_of_the_position_is_taken(tmp_path):
    one_way = {(1, 0, 0): np.array([[[0, 0.4j], [0, 0]]] * 3)}
    model = read_wannier90(write(tmp_path / "x", replace(HALDANE, dipoles=one_way)))
    position = blocks(model, model.position * BOHR)
    assert_allclose(position[1, 0, 0], [[[0, 0.2j], [0, 0]]] * 3)
    assert_allclose(position[-1, 0, 0], [[[0, 0], [-0.2j, 0]]] * 3)


@pytest.mark.parametrize("kinds", ROUTES)
def test_centres_only_keeps_the_centres(tmp_path, kinds):
    seed = save(tmp_path / "bn", BN, kinds)
    assert_same(
        read_wannier90(seed, centres_only=True), replace(read_wannier90(seed), position=None)
    )


def test_hoppings_alone_have_no_positions_and_no_warning(tmp_path):
    model = read_wannier90(write(tmp_path / "x", HALDANE, "hr win"))
    assert (model.centres, model.position) == (None, None)
    assert read_wannier90(write(tmp_path / "y", HALDANE, "tb")).spinors is None


def test_a_chain_with_no_block_at_home_gets_one(tmp_path):
    chain = files.Model(np.eye(3), files.both_ways(1, ((1, 0, 0), 0, 0, -1j)), np.zeros((1, 3)))
    model = read_wannier90(write(tmp_path / "x", chain))
    assert model.translations.tolist() == [[-1, 0, 0], [0, 0, 0], [1, 0, 0]]
    assert_allclose(levels(model, K)[:, 0] * HARTREE, 2 * np.sin(2 * np.pi * K[:, 0]))


@pytest.mark.parametrize("kinds", ROUTES[:2])
@pytest.mark.parametrize("chunk", [7, 300])
def test_the_size_of_chunks_and_batches_changes_nothing(tmp_path, monkeypatch, kinds, chunk):
    expected = read_wannier90(seed := save(tmp_path / "bn", BN, kinds))
    monkeypatch.setattr(rows.Rows, "chunk", chunk)
    monkeypatch.setattr(images, "_BATCH", chunk)
    monkeypatch.setattr(hermitian, "_BATCH", chunk)
    assert_same(read_wannier90(seed), expected, 1e-16)


SPELLINGS = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "powershell": lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-16")),
    "old mac": lambda text: text.replace("\n", "\r"),
    "upper": str.upper,
    "lower": str.lower,
    "tabs": lambda text: re.sub(" +", "\t", text),
    "no last line end": str.rstrip,
    "blank lines at the end": lambda text: text + "\n \n\x1a",
    "comments": lambda text: text.replace("\n", " ! é\n").encode("cp1252"),
    "from a page": lambda text: text.replace("  ", " \xa0").replace(" -", " \u2212"),
    "D exponents": lambda text: re.sub(r"(\.\d+)(?=\s)", r"\1d0", text).replace("E-", "D-"),
    "three digits": lambda text: re.sub(r"(?<=\d)E([-+])", r"\g<1>0", text),
    "joined": lambda text: re.sub(r"(?<=\d) +-", "-", text),
}


@pytest.mark.parametrize("kinds", ROUTES)
@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings(tmp_path, kinds, spell):
    contents = {kind: spell(text) for kind, text in BN.items()}
    if spell is SPELLINGS["joined"]:
        contents |= {kind: BN[kind] for kind in ("win", "xyz")}
    expected = read_wannier90(save(tmp_path / "x", BN, kinds))
    assert_same(read_wannier90(save(tmp_path / "y", contents, kinds)), expected)


def test_full_fields_run_together(tmp_path):
    bonds = files.both_ways(1, (HOME, 0, 0, -1234.5), ((0, -1000, 0), 0, 0, 1 + 12345.5j))
    seed = write(tmp_path / "x", files.Model(np.eye(3), bonds, np.zeros((1, 3))), "hr win")
    model = read_wannier90(seed)
    assert model.translations[0].tolist() == [0, -1000, 0]
    assert_allclose(model.hoppings.ravel() * HARTREE, [1 + 12345.5j, -1234.5, 1 - 12345.5j])


def test_rows_of_other_programs_may_come_in_any_order(tmp_path):
    contents = texts(files.on_mesh(HALDANE, (3, 3, 1)))
    expected = read_wannier90(save(tmp_path / "x", contents, ROUTES[1]))
    hr, r = contents["hr"].splitlines(True), contents["r"].splitlines(True)
    by_pair = sorted(hr[4:], key=lambda line: line[15:25])
    contents["hr"] = "".join([*hr[:3], *(f"{word}\n" for word in hr[3].split()), *by_pair])
    contents["r"] = "".join(r[:2] + r[:2:-1])  # and with no count of translations
    assert_same(read_wannier90(save(tmp_path / "y", contents, ROUTES[1])), expected)


def test_blocks_of_zeros_may_pad_the_file_as_for_wanniertools(tmp_path):
    contents = texts(HALDANE)
    title, size, _, weights, body = contents["hr"].split("\n", 4)
    padding = "".join(f"0 0 0 {m} {n} 0.0 0.0\n" for m in (1, 2) for n in (1, 2))
    contents["hr"] = "\n".join([title, size, "8", weights + " 1", body + padding])
    model = read_wannier90(save(tmp_path / "x", contents, "hr win"))
    assert_allclose(levels(model, K) * HARTREE, files.honeycomb_bands(K, second=SECOND))


def test_wannierberri_may_leave_out_the_positions(tmp_path):
    text = texts(HALDANE, title="written by wannier-berri")["tb"]
    model = read_wannier90(save(tmp_path / "x", {"tb": "\n\n".join(text.split("\n\n")[:8])}))
    assert model.centres is None
    assert_allclose(levels(model, K) * HARTREE, files.honeycomb_bands(K, second=SECOND))


def test_shifts_that_are_applied_already_are_not_applied_again(tmp_path):
    wsvec = texts(files.on_mesh(HALDANE, (2, 2, 1)))["wsvec"]
    wsvec = wsvec.replace("\n", "  write_ndegen_applied=.true.\n", 1)
    model = read_wannier90(save(tmp_path / "x", texts(HALDANE) | {"wsvec": wsvec}))
    assert_allclose(levels(model, K) * HARTREE, files.honeycomb_bands(K, second=SECOND))


def test_a_win_file_in_bohr_with_every_separator(tmp_path):
    win = """
        NUM_WANN : 2  # spinors = true
        num_wann_extra 7
        Begin Unit_Cell_Cart ! in
          Bohr
          4.74d0, 0, 0
          -2.37 4.1D+0 .0

          0 0 1.6e1
        end_unit_cell_cart
        begin projections
          spin
        end projections
    """
    model = read_wannier90(save(tmp_path / "x", texts(HALDANE) | {"win": win}, "hr win"))
    assert_allclose(model.cell, [[4.74, 0, 0], [-2.37, 4.1, 0], [0, 0, 16]])
    assert (model.spinors, model.one_spin) == (False, False)


@pytest.mark.parametrize(
    ("win", "spinors", "one_spin"),
    [
        ("spinors = .TRUE.\nspinors = t", True, False),
        ("spinors T\nspin = up", True, False),
        ("spinors=f\nspin : Down", False, True),
        ("spin_moment = true", False, False),
    ],
)
def test_spin(tmp_path, win, spinors, one_spin):
    model = read_wannier90(write(tmp_path / "x", HALDANE, win=win))
    assert (model.spinors, model.one_spin) == (spinors, one_spin)


def test_a_seed_may_name_a_file(tmp_path):
    write(tmp_path / "a.1", files.honeycomb(gap=2), "hr r win")
    write(tmp_path / "a.1", files.honeycomb(gap=6), "tb")
    gaps = {"": 6, ".win": 6, "_tb.dat": 6, "_hr.dat": 2, "_HR.dat.gz": 2, "_centres.xyz": 6}
    for suffix, gap in gaps.items():
        model = read_wannier90(f"{tmp_path}/a.1{suffix}")
        assert_allclose(np.diff(levels(model, [1 / 3, 1 / 3, 0])) * HARTREE, gap)
    assert [path.name for path in files_of(tmp_path / "a.1")] == ["a.1_tb.dat", "a.1.win"]
    names = [path.name for path in files_of(tmp_path / "a.1_hr.dat")]
    assert names == ["a.1_hr.dat", "a.1_r.dat", "a.1.win"]
    assert files_of(tmp_path / "a") == files_of(tmp_path / "none" / "a") == []


def test_names_may_have_any_case_and_copies(tmp_path):
    expected = read_wannier90(SAMPLES / "bn")
    for path in SAMPLES.glob("bn*"):
        (tmp_path / path.name.upper()).write_bytes(path.read_bytes())
    assert_same(read_wannier90(tmp_path / "bn"), expected)
    save(tmp_path / "BN", {"wsvec": BN["wsvec"].replace("\n", "\r\n")})
    assert_same(read_wannier90(tmp_path / "BN"), expected)
    assert len(files_of(tmp_path / "BN")) == 5


def test_seeds_that_differ_in_case_are_kept_apart(tmp_path):
    save(tmp_path / "BN", BN)
    if (tmp_path / "bn.win").exists():
        pytest.skip("this file system ignores case")
    assert files_of(write(tmp_path / "bn", HALDANE, "tb")) == [tmp_path / "bn_tb.dat"]
