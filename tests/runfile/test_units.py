import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpt.runfile.units import UNITS, Quantity, parse_bytes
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
@given(st.text(max_size=12) | st.lists(st.sampled_from([*"019.-e d/^,", *UNITS])).map("".join))
def test_any_text_gives_a_quantity_or_a_clear_error(text):
    try:
        quantity = Quantity.parse(text)
    except ValueError as error:
        quantity, message = None, str(error)
    else:
        message = "Unknown unit"
    assert any(words in message for words in ("Unknown unit", "too large", "is negative"))
    assert quantity is None or (math.isfinite(quantity.value) and quantity.unit in UNITS)


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("10 fs", "energy", "unit of time.*eV"),
        ("800 nm", "energy", "unit of length"),
        ("300 K", "inverse energy", "1/eV"),
        ("3 eV", "number", "plain number"),
        ("1 ev", "energy", "Did you mean 'eV'"),
        ("1 MeV", "energy", "Unknown unit"),
        ("-1 W/cm^2", "amplitude", "negative"),
        ("1,55 eV", "energy", "cannot be read"),
    ],
)
def test_refusals(text, kind, message):
    with pytest.raises(ValueError, match=message):
        atomic(text, kind)


def test_memory():
    assert [parse_bytes(x) for x in ("2 GB", "512MiB", "0.5 gb")] == [2 * 10**9, 2**29, 5 * 10**8]
    with pytest.raises(ValueError, match="2 GB"):
        parse_bytes(2)
