"""Quantities such as "800 nm", and their values in atomic units."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

from scipy import constants

from torchpt.runfile.text import NUMBER, number, suggest

_HARTREE = constants.value("Hartree energy")
_BOHR = constants.value("Bohr radius")
_TIME = constants.value("atomic unit of time")
_FIELD = constants.value("atomic unit of electric field")
_INTENSITY = constants.epsilon_0 * constants.c * _FIELD**2 / 2  # of a wave whose peak field is 1


def _family(kind: str, atomic: float, sizes: dict[str, float]) -> dict[str, tuple[str, float]]:
    return {name: (kind, size / atomic) for name, size in sizes.items()}


_ENERGIES = {"hartree": _HARTREE, "Ha": _HARTREE, "Ry": _HARTREE / 2, "K": constants.k}
_ENERGIES |= {"meV": 1e-3 * constants.eV, "eV": constants.eV, "keV": 1e3 * constants.eV}
_ENERGIES |= {"THz": 1e12 * constants.h, "1/cm": 100 * constants.h * constants.c}
_LENGTHS = {"bohr": _BOHR, "pm": 1e-12, "angstrom": 1e-10, "nm": 1e-9, "um": 1e-6}
_FIELDS = {"V/m": 1, "V/cm": 1e2, "kV/cm": 1e5, "MV/cm": 1e8, "V/nm": 1e9, "V/angstrom": 1e10}
_INTENSITIES = {"W/m^2": 1, "W/cm^2": 1e4, "GW/cm^2": 1e13, "TW/cm^2": 1e16, "PW/cm^2": 1e19}
UNITS = {
    "au": ("any", 1.0),
    **_family("energy", _HARTREE, _ENERGIES),
    **_family("length", _BOHR, _LENGTHS),
    **_family("time", _TIME, {"as": 1e-18, "fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "s": 1}),
    **_family("field", _FIELD, _FIELDS),
    **_family("intensity", _INTENSITY, _INTENSITIES),
    **_family("wavenumber", 1 / _BOHR, {f"1/{name}": 1 / x for name, x in _LENGTHS.items()}),
    **_family("inverse energy", 1 / _HARTREE, {"1/eV": 1 / constants.eV, "1/Ha": 1 / _HARTREE}),
    **_family("angle", 1, {"rad": 1, "deg": math.pi / 180}),
}
_EITHER = {"frequency": ("energy", "length"), "amplitude": ("field", "energy")}
_SPELLINGS = {
    r"^a\.u\.?$": "au",
    r"\*\*": "^",
    r"(?<=m)2$": "^2",
    r"^cm\^?-1$": "1/cm",
    r"(?i:å|angstroms?)$": "angstrom",
    "^\N{GREEK SMALL LETTER MU}m$": "um",
    "^Hartree$": "hartree",
    "^Bohr$": "bohr",
    "^°$": "deg",
}


def spelled(unit: str) -> str:
    """The name in `UNITS` for a unit as it is often written."""
    unit = unicodedata.normalize("NFKC", unit).replace(" ", "").replace("\N{MINUS SIGN}", "-")
    for pattern, plain in _SPELLINGS.items():
        unit = re.sub(pattern, plain, unit)
    return unit


def known(unit: str) -> str:
    if spelled(unit) not in UNITS:
        raise ValueError(f"Unknown unit {unit!r}. {suggest(spelled(unit), UNITS)}")
    return spelled(unit)


def kind_of(unit: str) -> str:
    """What `unit` measures. An intensity stands for the peak field of the wave."""
    kind = UNITS[unit][0]
    return "field" if kind == "intensity" else kind


def to_atomic(values: Any, unit: str) -> Any:
    kind, size = UNITS[unit]
    scaled = values * size
    return scaled**0.5 if kind == "intensity" else scaled


def photon(wavelength: Any) -> Any:
    """The angular frequency of light of `wavelength`, both in atomic units."""
    return 2 * math.pi / constants.fine_structure / wavelength


def check_kind(unit: str, wanted: str) -> None:
    """Refuse `unit` for a key that takes `wanted`."""
    kinds = _EITHER.get(wanted, (wanted,))
    if wanted != "any" and kind_of(unit) not in (*kinds, "any"):
        fitting = ", ".join(name for name in UNITS if kind_of(name) in kinds)
        remedy = f"one of {fitting}, or none for atomic units" if fitting else "a plain number"
        raise ValueError(f"{unit} is a unit of {UNITS[unit][0]}, which does not fit. Use {remedy}.")


@dataclass(frozen=True)
class Quantity:
    """A number in a unit of `UNITS`."""

    value: float
    unit: str = "au"

    @classmethod
    def parse(cls, text: str) -> "Quantity | None":
        """`None` if `text` is not a number with or without a unit, and so may be a formula."""
        match = re.fullmatch(rf"\s*((?>{NUMBER}))\s*((?:[^\W\d_]|°|(?<=\s)1/).*?)?\s*", text)
        if match is None:
            return None
        quantity = cls(number(match[1]), known(match[2] or "au"))
        if math.isinf(quantity.value * UNITS[quantity.unit][1]):
            raise ValueError(f"{text!r} is too large a number.")
        if quantity.value < 0 and (quantity.unit == "K" or UNITS[quantity.unit][0] == "intensity"):
            raise ValueError(f"{text!r} is negative, which that unit does not allow.")
        return quantity


def parse_bytes(text: object) -> int:
    """A memory size such as "2 GB" or "512 MiB"."""
    match = re.fullmatch(rf"\s*({NUMBER})\s*([MGT])(I?)B\s*", str(text).upper())
    if match is None or not 0 < number(match[1]) < 1e9:
        raise ValueError(f'{text!r} is not an amount of memory. Write, say, "2 GB" or "512 MiB".')
    return int(number(match[1]) * (1024 if match[3] else 1000) ** ("MGT".index(match[2]) + 2))
