"""A header that seems to state units is understood or refused, and any other is passed over."""

import numpy as np
import pytest

from torchpt.runfile.tables import read_table

# One femtosecond and two volts per nanometre, from CODATA 2018.
STATED, ATOMIC = [41.341373, 2 / 514.220675], [1, 2]

UNDERSTOOD = [
    "t (fs),E [V/nm]",
    "# t(fs)  E(t) (V/nm)",
    "t,E\nfs,V/nm",
    "t / fs,E / V/nm",
    "t/fs E/(V/nm)",
    "t_fs,E_V_per_nm",
    "T (FS) E (V/NM)",
    "time in fs   field in V/nm",
    "time in femtoseconds, field in volts per nanometre",
    "# The field is in V/nm, and the time in fs.",
    "# time in fs\n# field in GV/m",
    "# time: fs\n# field: V/nm",
    "# units: fs, V/nm",
    "# Units = fs V/nm",
    "# units are fs and V/nm",
    "# fs V/nm",
    "# [fs] [V/nm]",
    "# columns: time (fs), electric field (V/nm)",
    "Time (fs) Electric field (V/nm)",
    '"Time (fs)" "Electric field (V/nm)"',
    "# t (fs) E (V/nm)\n# second shot\n# t E",
    "# column 1: time (fs)\n# column 2: field (V/nm)",
    "# col 2 = E in V/nm; col 1 = t in fs",
    "# 1:Time[fs] 2:E_ext_x[V/nm]",
    '@ title "Pulse (800 nm)"\n@ xaxis label "t (fs)"\n@ yaxis label "E (V/nm)"\n@TYPE xy',
    '# set xlabel "delay (fs)"\n# set ylabel "strength (V/nm)"',
    "$t$ (fs),$E$ (V nm$^{-1}$)",
    'VARIABLES = "t (fs)", "E (V/nm)"\nZONE I=2, F=POINT',
    "##XUNITS=FEMTOSECONDS\n##YUNITS=V/NM",
    "Record Length,2\nHorizontal Units,fs\nVertical Units,V/nm\nTIME,CH1",
    "Time\tField\nfs\tV/nm\nraw\tsmoothed",
    "# wavelength in nm: see the log\n# Duration (ps): 5\nt (fs),E (V/nm)",
    "t{fs} E{V/nm}",
    "time_fs field_V/nm",
    "# fs, V/nm",
    "# first column: fs\n# second column: V/nm",
    "# 1. time (fs)\n# 2. field (V/nm)",
    "# [1] time (fs)\n# [2] field (V/nm)",
    "delay (fs) EOS signal (V/nm)",
    "# E (V/nm) as a function of t (fs)",
    "2024 03 15\nt (fs) E (V/nm)",
    "Zeit (fs);Feld (V/nm)",
    *(
        f"{title}\nt (fs) E (V/nm)"
        for title in ("2024-03-15", "15.03.2024", "15 March 2024", "2024-03-15 10:22:01", "2024")
    ),
    "03/15/2024, shot 2\n800 nm pulse\nt (fs) E (V/nm)",
]
SILENT = [
    "t,E",
    "# t E(t)",
    "2024-03-15",
    "2024-03-15 12",
    "2 points",
    "# second shot, as measured at 3 pm",
    "# Pulse (800 nm, 5 fs) with a peak of 20 V/nm",
    "# Hartree potential of the unit cell",
    "# the field in vacuum (measured)",
    "# Au film",
    "# I am a pulse",
    "# wavelength = 800 nm\n# Duration (fs): 5",
    "# see data/run/pulse.dat and https://example.org/a/s",
    "# all in atomic units",
    "# time and field in a.u.",
    "t (a.u.) E (a.u.)",
    "#[hbar/H] [H/b]",
]
REFUSED = [
    "t (fs),E",
    "# time in fs",
    "# field in V/nm",
    "t (fs) E (arb. units)",
    "t (fs) E (statV/cm)",
    "t (ticks) E (counts)",
    "# time in ticks",
    "# SI units",
    "# Rydberg atomic units",
    "# field vs time in fs",
    "timeFs fieldVnm",
    "# units: see the logbook",
    "t (1e-15 s) E (10^9 V/m)",
    "t/10^-15 s,E/10^9 V/m",
    "t (fs),E x 1e9 (V/m)",
    "# time in units of 0.5 fs, field in V/nm",
    "# time in fs, field in V/nm\nt (fs) E (norm.)",
    "# t (ps) E (V/nm)\nt (fs) E (V/nm)",
    "# time in fs\n# time in ps\n# field in V/nm",
    "# atomic units\n# strength in V/nm",
    "# delay in fs\n# strength in V/nm",
]


def last_row(header, below="", revision=2, **keys):
    last = header.split("\n")[-1]
    mark = next((mark for mark in ";\t," if mark in last and last[0] not in "#Z"), " ")
    text = f"{header}\n0{mark}1\n1{mark}2\n{below}"
    table = read_table(text.encode(), "f", revision=revision)
    curve = table.curve(keys.get("columns"), keys.get("units"), ("time", "amplitude"))
    assert len(curve[0]) == 2
    return [column[-1] for column in curve]


@pytest.mark.parametrize("header", UNDERSTOOD)
def test_stated_units_are_used(header):
    assert last_row(header) == pytest.approx(STATED)


@pytest.mark.parametrize("header", SILENT)
def test_other_text_leaves_atomic_units(header):
    assert last_row(header) == ATOMIC


@pytest.mark.parametrize("header", REFUSED)
def test_unclear_units_are_refused_with_a_hint_that_guesses_nothing(header):
    with pytest.raises(ValueError, match=r"units = \[.*<unit of column"):
        last_row(header)
    assert last_row(header, units=["fs", "V/nm"]) == pytest.approx(STATED)


def test_units_below_the_numbers_and_a_closing_mark():
    assert last_row("t E", "&\n# time in fs, field in V/nm") == pytest.approx(STATED)


@pytest.mark.parametrize(
    "header",
    [
        "i,E (V/nm),t (fs)",
        "i,E,t\n,V/nm,fs\nindex,raw,raw",
        "# 1:i[none] 2:E[V/nm] 3:t[fs]",
        "# time in fs, fields in V/nm\ni,E,t",
        "i,E / V/nm,t in fs",
    ],
)
def test_columns_are_picked_by_name_with_their_own_units(header):
    table = read_table(f"{header}\n0,1,0\n1,2,1".encode(), "f")
    curve = table.curve(["t", "E"], None, ("time", "amplitude"))
    assert [column[-1] for column in curve] == pytest.approx(STATED)


def test_a_matrix_or_a_list_has_the_unit_of_its_text():
    def first(header, unit=None):
        return read_table(f"{header}\n1 2\n2 1".encode(), "f").array(unit, "energy")[0, 0]

    for header in ("# Hamiltonian in eV", "# units: eV", "H (eV)", "# energies / eV"):
        assert first(header) == pytest.approx(1 / 27.211386246)
        assert first(header, "au") == 1
    assert first("# H of a 2 nm chain (tight binding)") == 1
    for header in ("# in eV, with lengths in nm", "# arbitrary units", "# in fs"):
        with pytest.raises(ValueError, match="Add unit ="):
            first(header)


def test_a_run_that_began_before_keeps_the_units_that_it_began_with():
    assert last_row("# units: fs, V/nm", revision=1) == ATOMIC
    for header in UNDERSTOOD[:4]:
        np.testing.assert_array_equal(last_row(header, revision=1), last_row(header))
