import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpt.runfile.units import Quantity, canonical, parse_bytes, parse_seconds, size
from torchpt.runfile.values import Scope, Value

# One atomic unit in each unit: CODATA 2018, and I = epsilon_0 c E^2 / 2.
ATOMIC = {
    "eV": ("energy", 27.211386246),
    "meV": ("energy", 27211.386246),
    "K": ("energy", 315775.02480),
    "Ry": ("energy", 2.0),
    "cm^-1": ("energy", 219474.63136),
    "THz": ("frequency", 6579.6839205),
    "fs": ("time", 0.024188843266),
    "as": ("time", 24.188843266),
    "nm": ("length", 0.052917721090),
    "Å": ("length", 0.52917721090),
    "µm": ("length", 5.2917721090e-5),
    "1/nm": ("wavenumber", 18.897261246),
    "V/nm": ("amplitude", 514.22067476),
    "GV/m": ("amplitude", 514.22067476),
    "MeV": ("energy", 27.211386246e-6),
    "mHa": ("energy", 1000),
    "PHz": ("frequency", 6.5796839205),
    "rad/fs": ("frequency", 41.341373335),
    "kcal/mol": ("energy", 627.50947406),
    "aJ": ("energy", 4.3597447222),
    "zs": ("time", 24188.843266),
    "hbar/eV": ("time", 1 / 27.211386246),
    "V*fs/nm": ("vector potential", 514.22067476 * 0.024188843266),
    "deg": ("angle", 57.295779513),
    "a.u.": ("time", 1.0),
}


def atomic(text, kind):
    return Scope({}, {}).tensor(Value.parse(text, kind)).item()


@given(
    st.sampled_from(list(ATOMIC)),
    st.floats(1e-6, 1e6),
    st.sampled_from("eEdD"),
    st.sampled_from([" ", "  ", "\t"]),
)
def test_a_quantity_is_converted_once(unit, value, exponent, space):
    kind, size = ATOMIC[unit]
    text = f"{value:.12e}".replace("e", exponent) + space + unit
    assert atomic(text, kind) == pytest.approx(value / size, rel=1e-8)


def test_wavelengths_and_intensities():
    assert atomic("800 nm", "frequency") == pytest.approx(atomic("1.5498025 eV", "frequency"))
    assert atomic("1.55eV", "energy") == atomic("1.55 eV", "energy")
    for unit in ("W/cm^2", "W/cm2", "W/cm²", "W / cm**2"):
        assert atomic(f"3.50944552e16 {unit}", "amplitude") == pytest.approx(1)
    assert atomic("100 TW/cm^2", "amplitude") == pytest.approx(0.0533803, rel=1e-5)


@settings(max_examples=400)
@given(
    st.text(max_size=12)
    | st.lists(st.sampled_from([*"019.-e d/^,*MVWms", "per", *ATOMIC])).map("".join)
)
def test_any_text_gives_a_quantity_or_a_clear_error(text):
    try:
        quantity = Quantity.parse(text)
    except ValueError as error:
        quantity, message = None, str(error)
    else:
        message = "Unknown unit"
    assert any(x in message for x in ("Unknown unit", "too large", "is negative", "may mean"))
    assert quantity is None or (math.isfinite(quantity.value) and size(quantity.unit) > 0)


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("10 fs", "energy", "unit of time.*eV"),
        ("800 nm", "energy", "unit of length"),
        ("300 K", "inverse energy", "1/eV"),
        ("3 eV", "number", "plain number"),
        ("1 hartre", "energy", "Did you mean 'hartree'"),
        ("1 mev", "energy", "may mean MeV or meV"),
        ("1 MEV", "energy", "may mean MeV or meV"),
        ("1 mv/cm", "amplitude", "may mean MV or mV"),
        ("1 Ps", "time", "may mean Ps or ps"),
        ("1 1/fs", "frequency", "cycles or radians"),
        ("1 V", "amplitude", "Unknown unit"),
        ("-1 W/cm^2", "amplitude", "negative"),
        ("1,55 eV", "energy", "cannot be read"),
    ],
)
def test_refusals(text, kind, message):
    with pytest.raises(ValueError, match=message):
        atomic(text, kind)


SPELLINGS = {
    "eV": "ev, EV, Ev, electronvolt, electron volts, Electron-Volt",
    "meV": "millielectronvolts, milli electron volt",
    "fs": "FS, Fs, fsec, femtosecond, Femtoseconds, femto seconds",
    "ps": "PS, picosec",
    "as": "AS, attoseconds",
    "nm": "NM, Nm, nanometres, nanometer",
    "um": "µm, μm, micron, microns, micrometre",
    "angstrom": "Å, A, Ang, ANGSTROM, Ångström, Angstroms",
    "bohr": "Bohr, BOHR, bohrs, a0, Bohr radii",
    "hartree": "Hartree, HARTREE",
    "Ha": "ha, HA, Eh, hartrees",
    "K": "k, kelvin, Kelvin",
    "THz": "thz, THZ, terahertz",
    "1/cm": "cm-1, cm^-1, cm⁻¹, CM-1, cm**-1, cm^(-1), inverse centimetres, per cm",
    "1/angstrom": "Å^-1, 1/A, 1 / Ang",
    "V/nm": "v/nm, V/NM, V nm^-1, V nm-1, V·nm⁻¹, Vnm-1, volts per nanometre, volt/nanometer",
    "MV/cm": "MV/CM, megavolts per centimetre, MV cm-1",
    "kV/cm": "KV/cm, kv/cm",
    "W/cm^2": "w/cm2, W cm-2, Wcm^-2, W cm⁻², watts per square centimetre, W/CM^2",
    "TW/cm^2": "tw/cm2, terawatt/cm²",
    "deg": "°, DEG, degrees",
    "au": "AU, a.u., A.U., a. u., atomic units",
}


@pytest.mark.parametrize("unit", SPELLINGS)
def test_a_unit_in_any_case_or_spelled_out(unit):
    spellings = [unit, *SPELLINGS[unit].split(", ")]
    assert {text: canonical(text) for text in spellings} == dict.fromkeys(spellings, unit)


def test_wall_clock_times():
    assert [parse_seconds(x) for x in (7, 0.5, "0.2 s", "5 min", "2h")] == [7, 0.5, 0.2, 300, 7200]
    with pytest.raises(ValueError, match="seconds"):
        parse_seconds("3 fs")


def test_memory():
    assert [parse_bytes(x) for x in ("2 GB", "512MiB", "0.5 gb")] == [2 * 10**9, 2**29, 5 * 10**8]
    with pytest.raises(ValueError, match="2 GB"):
        parse_bytes(2)
