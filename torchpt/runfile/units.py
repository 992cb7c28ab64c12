"""Quantities such as "800 nm", and their values in atomic units.

A unit is one symbol or word with any SI prefix, or a ratio of two. `canonical` gives each its one
spelling, which the other functions take and results store.
"""

import functools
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

_PREFIXES = {
    word: (symbol, float(f"1e{power}"))
    for word, symbol, power in re.findall(
        r"(\w+):(\w+):(\S+)",
        """quecto:q:-30 ronto:r:-27 yocto:y:-24 zepto:z:-21 atto:a:-18 femto:f:-15 pico:p:-12
        nano:n:-9 micro:u:-6 milli:m:-3 centi:c:-2 deci:d:-1 deca:da:1 hecto:h:2 kilo:k:3 mega:M:6
        giga:G:9 tera:T:12 peta:P:15 exa:E:18 zetta:Z:21 yotta:Y:24 ronna:R:27 quetta:Q:30""",
    )
}
# Each symbol's dimension, its size in SI units, and its other names.
_WITH_PREFIX = {
    "eV": ("energy", constants.eV, "electronvolt"),
    "Ha": ("energy", _HARTREE, "hartree Eh"),
    "Ry": ("energy", _HARTREE / 2, "rydberg ryd"),
    "J": ("energy", 1, "joule"),
    "K": ("energy", constants.k, "kelvin"),
    "Hz": ("energy", constants.h, "hertz"),
    "m": ("length", 1, "meter metre"),
    "s": ("time", 1, "second sec"),
    "V": ("voltage", 1, "volt"),
    "W": ("power", 1, "watt"),
    "rad": ("angle", 1, "radian"),
}
_WITHOUT_PREFIX = {
    "au": ("any", 1, "atomicunit"),
    "hartree": ("energy", _HARTREE, ""),
    "bohr": ("length", _BOHR, "a0 bohr bohrradius bohrradii"),
    "angstrom": ("length", 1e-10, "A ang angstrom angstroem"),
    "um": ("length", 1e-6, "micron"),
    "deg": ("angle", math.pi / 180, "degree °"),
    "Da": ("mass", constants.atomic_mass, "amu dalton"),
    "hbar": ("action", constants.hbar, "ħ"),
    "1": ("number", 1, ""),
}
# What a ratio measures, and the atomic unit of that in SI units.
_RATIOS = {
    ("voltage", "length", ""): ("field", _FIELD),
    ("energy", "length", ""): ("field", _HARTREE / _BOHR),  # as the force on one electron
    ("power", "length", "^2"): ("intensity", _INTENSITY),
    ("number", "length", ""): ("wavenumber", 1 / _BOHR),
    ("number", "energy", ""): ("inverse energy", 1 / _HARTREE),
    ("length", "time", ""): ("velocity", _BOHR / _TIME),
    ("angle", "time", ""): ("energy", 1 / _TIME),
    ("action", "energy", ""): ("time", _TIME),
    ("vector potential", "length", ""): ("vector potential", _FIELD * _TIME),
}
_ATOMIC = {"energy": _HARTREE, "length": _BOHR, "time": _TIME, "angle": 1, "any": 1}
_ATOMIC["mass"] = constants.m_e
_SPECIAL = {
    "1/cm": 100 * constants.h * constants.c,
    "kJ/mol": 1e3 / constants.N_A,
    "kcal/mol": 1e3 * constants.calorie / constants.N_A,
}
_REWRITES = {
    r"^[aA]\. ?[uU]\.?$|^hbar/H$|^H/b$": "au",
    r"(?i)^wavenumbers?$": "1/cm",
    r"\*\*": "^",
    r"\^?[({](-?\d)[)}]": r"^\1",
    r"(?i)\bper\b|_per_": "/",
    r"(?i)^(inverse|reciprocal) |^ */": "1/",
    r"(?i)\b(?:square|sq\.?) (\w+)|(\w+) squared": r"\1\2^2",
    r"(?i)\b(electron|atomic|bohr|kilo|milli|mega|nano|pico|femto|atto)[- ]+(?=[a-z]{4})": r"\1",
    r"^([VW]|\w+?(?=[ .*·⋅]))[ .*·⋅]*([^\W\d]+) ?\^?-([12])$": r"\1/\2^\3",
    r"^(\w+) ?\^?-1$": r"1/\1",
    r"\^1$| ": "",
}
_EXAMPLES = {
    "energy": "eV, hartree, Ry, K, THz, 1/cm",
    "length": "bohr, angstrom, nm",
    "time": "as, fs, ps",
    "field": "V/nm, V/angstrom, MV/cm, W/cm^2",
    "vector potential": "V*fs/nm",
    "wavenumber": "1/bohr, 1/angstrom, 1/nm",
    "inverse energy": "1/eV, 1/Ha",
    "angle": "rad, deg",
    "mass": "Da",
    "velocity": "angstrom/fs, km/s",
}
_EITHER = {"frequency": ("energy", "length"), "amplitude": ("field", "energy"), "rate": ("energy",)}


class AmbiguousUnitError(ValueError):
    """A unit with two meanings, such as "mev", between which the text does not decide."""


@functools.cache
def _tables() -> tuple[dict[str, tuple[str, float]], dict[str, set[str]]]:
    """The dimension and SI size of each symbol, and the symbols that a lower-case word may mean."""
    symbols: dict[str, tuple[str, float]] = {}
    words: dict[str, set[str]] = {}
    for table, prefixes in ((_WITH_PREFIX, _PREFIXES), (_WITHOUT_PREFIX, {})):
        for base, (kind, size, names) in table.items():
            for word, (prefix, factor) in {"": ("", 1.0), **prefixes}.items():
                if kind in ("length", "time") and factor > 1e3:  # so "PS" can only be ps
                    spellings = []
                else:
                    spellings = [prefix + base, *(prefix + x for x in names.split() if len(x) < 4)]
                spellings += [word + x + end for x in names.split() for end in ("", "s")[: len(x)]]
                symbols[prefix + base] = kind, factor * size
                for spelling in spellings:
                    words.setdefault(spelling.lower(), set()).add(prefix + base)
    del symbols["EV"]  # which is eV in capitals, and never exavolts
    return symbols, words | {"ev": {"eV"}, "hartree": {"hartree"}}


def _symbol(text: str) -> str:
    """The symbol that one word stands for. Raises `KeyError` if there is none."""
    symbols, words = _tables()
    meanings = words.get(text.lower(), set())
    if text in symbols:
        meanings = {text} if text in meanings else meanings | {text}
    if len(meanings) > 1:
        raise AmbiguousUnitError(
            f"The unit {text!r} may mean {' or '.join(sorted(meanings))}. Write it in the right "
            'letter case, or spell out its prefix, as in "millielectronvolt".'
        )
    if not meanings:
        raise KeyError(text)
    return min(meanings)


@functools.lru_cache(maxsize=1024)
def _resolve(text: str) -> tuple[str, str, float]:
    """The canonical name, the dimension and the size in atomic units. Raises `KeyError`."""
    text = unicodedata.normalize("NFKD", text.strip()).replace("\N{MINUS SIGN}", "-")
    text = re.sub("[\u0300-\u036f]", "", text).replace("\N{GREEK SMALL LETTER MU}", "u")
    for pattern, plain in _REWRITES.items():
        text = re.sub(pattern, plain, text)
    for name, size in _SPECIAL.items():
        if text.lower() == name.lower():
            return name, "energy", size / _HARTREE
    symbols, (top, slash, bottom) = _tables()[0], text.partition("/")
    factors = [_symbol(word) for word in re.split("[*·⋅]", top)]
    kind, size = symbols[factors[0]]
    if len(factors) > 1:
        product = {symbols[factor][0] for factor in factors}
        kind = "vector potential" if product == {"voltage", "time"} and len(factors) == 2 else ""
        size *= symbols[factors[1]][1]
    if not slash:
        return factors[0], kind, size / _ATOMIC[kind]
    below, squared = re.subn(r"\^?2$", "", bottom)
    below, power = _symbol(below), "^2" * squared
    if (name := f"{'*'.join(factors)}/{below}{power}") in _SPECIAL:
        return _resolve(name)
    if (kind, symbols[below][0], power) == ("number", "time", ""):
        raise AmbiguousUnitError(
            f"{name} may count cycles or radians. Write rad/{below}, or a unit such as THz."
        )
    kind, atomic = _RATIOS[kind, symbols[below][0], power]
    return name, kind, size / symbols[below][1] ** (1 + squared) / atomic


def is_unit(text: str) -> bool:
    """Whether `text` spells a unit, even one whose letter case leaves its size open."""
    try:
        _resolve(text)
    except AmbiguousUnitError:
        return True
    except KeyError:
        return False
    return True


def canonical(text: str) -> str:
    """The one spelling of a unit: "V/nm" for "V/NM", "V nm^-1" or "volts per nanometre"."""
    try:
        return _resolve(text)[0]
    except KeyError:
        common = ", ".join(_EXAMPLES.values()).split(", ")
        raise ValueError(f"Unknown unit {text!r}. {suggest(text, ['au', *common])}") from None


def dimension(unit: str) -> str:
    return _resolve(unit)[1]


def size(unit: str) -> float:
    """In atomic units."""
    return _resolve(unit)[2]


def kind_of(unit: str) -> str:
    """What `unit` measures. An intensity stands for the peak field of the wave."""
    return "field" if dimension(unit) == "intensity" else dimension(unit)


def to_atomic(values: Any, unit: str) -> Any:
    scaled = values * size(unit)
    return scaled**0.5 if dimension(unit) == "intensity" else scaled


def photon(wavelength: Any) -> Any:
    """The angular frequency of light of `wavelength`, both in atomic units."""
    return 2 * math.pi / constants.fine_structure / wavelength


def fits(unit: str, wanted: str) -> bool:
    return wanted == "any" or kind_of(unit) in (*_EITHER.get(wanted, (wanted,)), "any")


def check_kind(unit: str, wanted: str) -> None:
    """Refuse `unit` for a key that takes `wanted`."""
    if wanted == "rate" and (unit.endswith("Hz") or not fits(unit, wanted)):
        raise ValueError(
            f"A rate in {unit} is unclear. Give hbar times the rate as an energy, or events per "
            'time as in "0.1 rad/fs", or "1/T" for a parameter T that is a time.'
        )
    if not fits(unit, wanted):
        fitting = ", ".join(_EXAMPLES[x] for x in _EITHER.get(wanted, (wanted,)) if x in _EXAMPLES)
        remedy = f"a unit like {fitting}, or none for atomic units" if fitting else "a plain number"
        if (kind_of(unit), wanted) == ("field", "vector potential"):
            remedy += '. For a peak field E0, a parameter, write "E0 / photon(wavelength)"'
        raise ValueError(
            f"{unit} is a unit of {dimension(unit)}, which does not fit. Use {remedy}."
        )


@dataclass(frozen=True)
class Quantity:
    """A number in a canonical unit. It is `bare` if it was written with none, not even "au"."""

    value: float
    unit: str = "au"
    bare: bool = True

    @classmethod
    def parse(cls, text: str) -> "Quantity | None":
        """`None` if `text` is not a number with or without a unit, and so may be a formula."""
        match = re.fullmatch(rf"\s*((?>{NUMBER}))\s*((?:[^\W\d_]|°|(?<=\s)1/).*?)?\s*", text)
        if match is None:
            return None
        quantity = cls(number(match[1]), canonical(match[2] or "au"), not match[2])
        if math.isinf(quantity.value * size(quantity.unit)):
            raise ValueError(f"{text!r} is too large a number.")
        if quantity.value < 0 and (quantity.unit[-1] == "K" or quantity.unit.endswith("^2")):
            raise ValueError(f"{text!r} is negative, which that unit does not allow.")
        return quantity


def parse_seconds(given: object) -> float:
    """A wall-clock time such as 300, "90 s", "5 min" or "1 h"."""
    match = re.fullmatch(rf"\s*({NUMBER}|inf)\s*([a-z]*)\s*", str(given).lower())
    lengths = {"(s|sec|second)?s?": 1, "ms": 1e-3, "(min|minute)s?": 60, "(h|hr|hour)s?": 3600}
    for pattern, length in lengths.items():
        if match and re.fullmatch(pattern, match[2]) and number(match[1]) >= 0:
            return number(match[1]) * length
    raise ValueError(f'{given!r} is no wall-clock time. Give seconds, or, say, "5 min" or "1 h".')


def parse_bytes(text: object) -> int:
    """A memory size such as "2 GB" or "512 MiB"."""
    match = re.fullmatch(rf"\s*({NUMBER})\s*([MGT])(I?)B?\s*", str(text).upper())
    if match is None or not 0 < number(match[1]) < 1e9:
        raise ValueError(f'{text!r} is not an amount of memory. Write, say, "2 GB" or "512 MiB".')
    return int(number(match[1]) * (1024 if match[3] else 1000) ** ("MGT".index(match[2]) + 2))
