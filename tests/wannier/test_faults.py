"""Each damaged, misnamed or foreign file gets an error or a warning that says where and why."""

import gzip
import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.wannier import files
from tests.wannier.files import BOHR, SUFFIXES, save, texts
from torchpt.core.errors import InputWarning
from torchpt.wannier import images, rows
from torchpt.wannier.reader import read_wannier90

pytestmark = pytest.mark.filterwarnings("error")

BN = files.sample_texts()
SHEET = files.honeycomb()
COARSE = files.on_mesh(SHEET, (2, 2, 1))
CHAIN = files.Model(np.eye(3), files.both_ways(1, ((1, 0, 0), 0, 0, 1.0)), np.zeros((1, 3)))
ROUTE = {"tb": "tb wsvec win xyz"} | dict.fromkeys(SUFFIXES.keys() - {"tb"}, "hr r wsvec win xyz")


@pytest.fixture
def read(tmp_path):
    """Reads `kinds` of the files of hBN, or of others, with some of them replaced."""

    def read(kinds, base=BN, **changed):
        for path in tmp_path.glob("x*"):
            path.unlink()
        return read_wannier90(save(tmp_path / "x", base | changed, kinds))

    return read


def edited(kind, line, text):
    """A file of hBN with another `line`, or without it."""
    lines = BN[kind].split("\n")
    lines[line - 1 : line] = [] if text is None else [text]
    return "\n".join(lines)


def place(kind, line):
    return rf"x{re.escape(SUFFIXES[kind])}, line {line}: .*"


EDITS = [
    ("hr", 2, "2.5", 2, "whole number"),
    ("hr", 3, "44", 7, "degeneracies are not 44"),
    ("hr", 4, "0" + 14 * " 1", 4, "degeneracies must be a whole number from 1"),
    ("hr", 8, "-4 -2 0 2 1 NaN 0.0", 8, "'NaN' is not finite"),
    ("hr", 8, "-4 -2 0 2 1 1e400 0.0", 8, "is not finite"),
    ("hr", 8, "-4 -2 0 2 1************ 0.0", 8, "too large for its field"),
    ("hr", 8, "-4 -2 0 2 1 0,004641 0.0", 8, "'0,004641' is not a number"),
    ("hr", 8, "-4 -2 0 2 1 0.004641", 8, "6 numbers, and should have 7"),
    ("hr", 8, "-4 -2 0 3 1 0.004641 0.0", 8, "from 1 to 2, not 3"),
    ("hr", 8, "-4 -2 0 0 1 0.004641 0.0", 8, "from 1 to 2, not 0"),
    ("hr", 8, "-4 -2.5 0 2 1 0.004641 0.0", 8, "a component of R"),
    ("hr", 8, "-4 -2 1 2 1 0.004641 0.0", 8, r"R = \(-4, -2, 1\) has 1 of the lines"),
    ("hr", 8, "-4 -2 0 1 1 0.004641 0.0", 7, "also on line 8.* m = 2, n = 1 is missing"),
    ("hr", 8, "-4 -2 0 2 1 0.004661 0.0", 8, "not Hermitian.* on line 177"),
    ("hr", 7, "-4 -2 0 1 1 -0.003356 0.01", 7, "not Hermitian.* on line 175"),
    ("hr", 179, "0 0 0 1 1 0.0 0.0\n", 179, "goes on"),
    ("hr", 179, "The end", 179, "'The' is not a number"),
    ("tb", 2, "0 0 0", 2, "no volume"),
    ("tb", 13, "2 1 0.5 0.0", 13, "not Hermitian.* on line 266"),
    ("tb", 13, None, 16, "3 numbers, and should have 4"),
    ("tb", 11, "-4 -2 5", 270, "positions but no hoppings"),
    ("tb", 17, "-4 -2 0", 18, "given before, on line 12"),
    ("tb", 275, "-4 -2 0", 276, "given before, on line 270"),
    ("r", 2, "3", 2, "3 Wannier functions.*x_hr.dat has 2.*different models"),
    ("r", 3, "41", 3, "41 translations.*different models"),
    ("wsvec", 2, "-4 -2 1 1 1", 2, r"R = \(-4, -2, 1\) is not in"),
    ("wsvec", 2, "-4 -2 0 1 3", 2, "more Wannier functions"),
    ("wsvec", 2, "-4 -2 0 1 2", 2, "also on line 7"),
    ("wsvec", 2, None, 2, "should have 5"),
    ("wsvec", 3, "2", 3, "announces 2 shifts, and 3 follow"),
    ("wsvec", 3, "0", 3, "from 1 to"),
    ("wsvec", 4, "0 0 0.5", 4, "not a whole number"),
    ("wsvec", 5, "12 0 0", 2, "not the negatives of those on line 555"),
    ("wsvec", 1, "## write_ndegen_applied=.true.", 1, "has degeneracies"),
    ("win", 1, "num_wann = 3", 1, "3 Wannier functions"),
    ("win", 1, "num_wann = two", 1, "not a number"),
    ("win", 1, "mp_grid = 6 6", 28, "given differently on line 1"),
    ("win", 2, "spinors = yes", 2, "true or false"),
    ("win", 2, "spin = both", 2, "up or down"),
    ("win", 16, "begin unit_cell_cart bohr", 16, "line of its own"),
    ("win", 17, "nm", 17, "ang or bohr"),
    ("win", 18, None, 16, "2 lattice vectors"),
    ("win", 18, "2.5 0", 18, "2 coordinates"),
    ("win", 21, None, 16, "has no end"),
    ("win", 16, None, 20, "no block"),
    ("xyz", 1, "four", 1, "number of centres and atoms"),
    ("xyz", 1, "99999", 1, "past the limit"),
    ("xyz", 1, "3", 6, "goes on"),
    ("xyz", 3, "X 0 1.4", 3, "three coordinates"),
    ("xyz", 4, "C 0 0 0", 3, "1 Wannier functions"),
    ("xyz", 5, "B 0.5 0.5 0.5", 5, "not among those of .*x.win"),
]


@pytest.mark.parametrize(("kind", "line", "text", "named", "cause"), EDITS)
def test_a_wrong_line_is_named(read, monkeypatch, kind, line, text, named, cause):
    for chunk in (rows.Rows.chunk, 500):
        monkeypatch.setattr(rows.Rows, "chunk", chunk)
        with pytest.raises(ValueError, match=place(kind, named) + cause):
            read(ROUTE[kind], **{kind: edited(kind, line, text)})


@pytest.mark.parametrize("kind", ["tb", "hr", "r", "wsvec", "xyz"])
def test_a_file_that_is_cut_anywhere_is_refused(read, kind):
    base = texts(COARSE) if kind != "xyz" else BN
    text = base[kind].rstrip()
    ends = {*range(0, len(text), len(text) // 25), *range(len(text) - 30, len(text))}
    for end in sorted(ends):
        with pytest.raises(ValueError, match=place(kind, r"\d+")) as caught:
            read(ROUTE[kind], base, **{kind: text[:end]})
        assert "cut off" in str(caught.value) or end < 150


def test_a_tb_file_that_ends_before_its_positions_is_refused(read):
    with pytest.raises(ValueError, match=place("tb", 267) + "cut off.*positions"):
        read("tb", tb="\n".join(BN["tb"].split("\n")[:268]))


@pytest.mark.parametrize(("name", "content"), [("tb", "hr"), ("hr", "tb"), ("hr", "r")])
def test_a_file_under_the_name_of_another(read, name, content):
    with pytest.raises(ValueError, match=rf"x_{name}.dat, line \d: .*Rename .* _{content}.dat"):
        read(f"{name} win", **{name: BN[content]})


def test_missing_files(tmp_path, read):
    with pytest.raises(ValueError, match=r"neither .*x_tb.dat nor .*x_hr.dat.* write_tb"):
        read("win")
    with pytest.raises(ValueError, match=r"x_hr.dat does not hold the cell.* no \.win"):
        read("hr")
    with pytest.raises(ValueError, match=r"x\.win has no unit_cell_cart"):
        read("hr win", win="num_wann = 2")
    with pytest.raises(ValueError, match=r"no file .*x_tb.dat"):
        read_wannier90(tmp_path / "x_tb.dat")
    with pytest.raises(ValueError, match=r"seeds in that folder: .*x\.$"):
        read_wannier90(tmp_path)


def test_files_that_are_no_text(tmp_path, read):
    with pytest.raises(ValueError, match=r"x_tb.dat is a cut-off or damaged gzip"):
        read("tb", tb=gzip.compress(BN["tb"].encode())[:-3])
    with pytest.raises(ValueError, match=r"x_tb.dat is not a text file"):
        read("tb", tb=BN["tb"][:5000] + "\0" * 100)
    save(tmp_path / "x", BN, "tb")
    (tmp_path / "x_wsvec.dat").symlink_to(tmp_path / "gone")
    with pytest.raises(ValueError, match=r"x_wsvec.dat cannot be read"):
        read_wannier90(tmp_path / "x")
    (tmp_path / "x.win").mkdir()
    with pytest.raises(ValueError, match=r"x.win is not a regular file"):
        read_wannier90(tmp_path / "x")


def test_copies_that_differ(tmp_path):
    (tmp_path / "x_tb.dat.gz").write_bytes(gzip.compress(edited("tb", 7, "1").encode()))
    with pytest.raises(ValueError, match=place("tb", 7) + "differs from .*x_tb.dat.gz"):
        read_wannier90(save(tmp_path / "x", BN))
    read_wannier90(tmp_path / "x_tb.dat")


def test_one_direction_of_a_hopping_is_not_enough(read):
    half = {r: block for r, block in SHEET.hoppings.items() if r != (-1, 0, 0)}
    with pytest.raises(ValueError, match=r"not Hermitian.* no R = \(-1, 0, 0\)"):
        read("hr win", texts(replace(SHEET, hoppings=half)))


@pytest.mark.parametrize(("one", "other"), [("0.123456", "0.123457"), ("0.1234", "0.1235")])
def test_partners_may_differ_by_rounding(read, one, other):
    hr = f"\n1\n2\n1 1\n1 0 0 1 1 {one} {one}\n-1 0 0 1 1 {other} -{other}\n"
    model = read("hr win", texts(CHAIN), hr=hr)
    assert_allclose(model.hoppings[0].real * files.HARTREE, (float(one) + float(other)) / 2)


@pytest.mark.parametrize(
    ("kind", "other", "cause"),
    [
        ("wsvec", files.on_mesh(SHEET, (8, 8, 1)), "is not in .*different models"),
        ("wsvec", COARSE, "no shifts for .*another model"),
        ("wsvec", CHAIN, "1 Wannier functions"),
        ("win", SHEET, "cell differs"),
        ("xyz", CHAIN, "1 Wannier functions"),
    ],
)
def test_companions_of_another_model(read, kind, other, cause):
    with pytest.raises(ValueError, match=place(kind, r"\d+") + cause):
        read(ROUTE["tb"], **{kind: texts(other)[kind]})


def test_companions_of_the_same_size(read):
    with pytest.raises(ValueError, match=r"x.win, line 28: its mp_grid is \(4, 4, 1\)"):
        read("hr win", win=BN["win"].replace("6 6 1", "4 4 1"))
    with pytest.raises(ValueError, match=place("r", 4) + r"R = \(-4, -7, 0\) is not in"):
        read("hr win r", r=BN["r"].replace("-4   -2    0", "-4   -7    0"))
    with pytest.raises(ValueError, match=place("wsvec", 2) + r"multiple of the mesh \(6, 6, 1\)"):
        read("tb wsvec", wsvec=BN["wsvec"].replace("6", "7"))
    swapped = texts(files.on_mesh(replace(SHEET, centres=SHEET.centres[::-1]), (6, 6, 1)))
    with pytest.raises(ValueError, match=r"x_wsvec.dat, line \d+: .*centres in .*x_tb.dat"):
        read("tb wsvec", wsvec=swapped["wsvec"])
    with pytest.raises(ValueError, match=r"x_wsvec.dat, line \d+: .*centres in .*x_centres.xyz"):
        read("hr win wsvec xyz", xyz=swapped["xyz"])


@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        ("300\n1000", "90,000,000 elements, past the limit of 50,000,000"),
        ("200\n1000", "limit of 20,000,000 for a whole position matrix. Set centres_only"),
        ("1\n300000", "300,000 translations"),
    ],
)
def test_the_header_decides_that_a_model_is_too_large(read, counts, cause):
    with pytest.raises(ValueError, match=place("hr", 3) + cause):
        read("hr r win", hr=f"\n{counts}\n")
    with pytest.raises(ValueError, match=place("tb", 6) + cause):
        read("tb", tb=f"\n1 0 0\n0 1 0\n0 0 1\n{counts}\n")


def test_shifts_may_not_take_a_model_far_past_the_limit(read, monkeypatch):
    monkeypatch.setattr(images, "MOST_POSITION_ELEMENTS", 60)
    with pytest.raises(ValueError, match=r"x_wsvec.dat, line \d+: .*limit of size"):
        read("tb wsvec")


@pytest.mark.parametrize(
    ("kind", "filler", "cause"),
    [
        ("hr", b" " * 99 + b"\n", "hold no numbers"),
        ("hr", b"1", "too long"),
        ("hr", b"1 1 1\n", "goes on"),
        ("wsvec", b"0 0 0\n", "shifts, and .* follow"),
        ("wsvec", b"0 0 0 1 1\n1\n0 0 0\n", "also on line"),
        ("win", b"\n", "too much"),
        ("xyz", b"\n", "too much"),
    ],
)
def test_a_gzip_bomb_is_not_unpacked(read, kind, filler, cause):
    gigabytes = gzip.compress(filler * (2_000_000 // len(filler))) * 1000
    with pytest.raises(ValueError, match=rf"x{SUFFIXES[kind]}.*{cause}"):
        read(ROUTE[kind], **{kind: gzip.compress(BN[kind].encode()) + gigabytes})


def test_missing_shifts_get_a_warning_only_if_the_run_used_them(read):
    old = BN["hr"].replace("2026", "2016")
    for kinds, changed in [
        ("tb", {}),
        ("hr win", {}),
        ("hr win", {"hr": old, "win": BN["win"] + "use_ws_distance = t"}),
    ]:
        with pytest.warns(InputWarning, match="no _wsvec.dat"):
            read(kinds, **changed)
    read("hr win", win=BN["win"] + "use_ws_distance = f")
    read("hr win", win=BN["win"] + "hr_plot = t")
    read("hr win", hr=old)
    read("tb", tb=edited("tb", 1, "written by another program"))
    read("hr win", texts(SHEET, "use_ws_distance = t\nmp_grid = 6 6 1"))


def test_centres_that_were_moved_into_the_home_cell(read):
    moved = texts(replace(SHEET, centres=SHEET.centres + np.outer([1, 0], SHEET.cell[0])))["xyz"]
    for win in ("translate_home_cell = t", ""):
        model = read(None, texts(COARSE, win), xyz=moved)
        assert_allclose(model.centres * BOHR, SHEET.centres, atol=1e-7)
        with pytest.raises(ValueError, match="translate_home_cell"):
            read("hr win wsvec xyz", texts(COARSE, win), xyz=moved)
    with pytest.warns(InputWarning, match=r"x.win, line 7: translate_home_cell"):
        read("hr win xyz", texts(SHEET, "translate_home_cell = t"), xyz=moved)
    with pytest.warns(InputWarning, match=r"x_centres.xyz, line 3: .*guiding_centres"):
        read(None, texts(SHEET, "guiding_centres = t"), xyz=moved)


def test_files_left_from_another_run_get_a_warning(read):
    with pytest.warns(InputWarning, match=r"xyz, line 3: .* 0.3 angstrom .*x_tb.dat, line \d+"):
        read(None, xyz=edited("xyz", 3, "X 0.3 1.448 0"))
    later = BN["hr"].replace("21Dec", "22Dec")
    with pytest.warns(InputWarning, match=r"x_tb.dat is read, but it is from an earlier run"):
        read(None, hr=later)
    with pytest.warns(InputWarning, match=r"x_r.dat is read, but it is from an earlier run"):
        read(ROUTE["hr"], hr=later)


@pytest.mark.parametrize("win", ["transport = t", "bands_plot = t\nbands_plot_mode = cut"])
def test_tasks_that_move_the_functions_only_in_h_get_a_warning(read, win):
    with pytest.warns(InputWarning, match="moves the functions"):
        read(None, win=BN["win"] + win)
