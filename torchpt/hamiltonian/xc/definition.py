"""What a functional's name stands for, and whether PySCF evaluates it as it is defined.

PySCF parses the name, but does not pass on the kind and the flags of libxc's parts. It takes a
kinetic functional for exchange and a Yukawa interaction for erfc, and libxc ends the process when
it is asked for an energy that it lacks. So libxc is asked here, before anything is evaluated.
"""

import ctypes
import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchpt.atoms.extra import require
from torchpt.hamiltonian.xc.functional import ExactExchange

# The constants of libxc's xc.h.
_CORRELATION, _KINETIC = 1, 3
_LDA, _GGA = 1 | 128, 2 | 32  # each family, and that of its hybrids
_HAS_ENERGY, _THREE_DIMENSIONS, _VV10, _YUKAWA = 1, 1 << 7, 1 << 10, 1 << 9 | 1 << 12

# No flag marks the parts that were fitted together with a dispersion term, which libxc leaves out.
_DISPERSION = re.compile(r"(_D[234]?|_3C|VDW)$")
_WITH_SLATER = {
    "pz": "LDA_C_PZ",
    "pw": "LDA_C_PW",
    "vwn": "LDA_C_VWN",
    "vwn5": "LDA_C_VWN",
    "vwn3": "VWN3",
    "vwnrpa": "VWNRPA",
}


class UnknownFunctionalError(ValueError):
    """A name that PySCF cannot read, or that does not stand for one functional of libxc."""


class Part(NamedTuple):
    """One functional of libxc. Its exact exchange is `full` / r, and `short` of range `omega`."""

    number: int
    name: str
    kind: int
    family: int
    flags: int
    omega: float
    full: float
    short: float


@dataclass(frozen=True)
class Definition:
    """The `parts` of the functional `code`, and its `exact` exchange."""

    code: str
    parts: tuple[Part, ...]
    exact: ExactExchange | None

    @classmethod
    def of(cls, code: str) -> "Definition":
        """Look `code` up, and refuse what is no exchange and correlation of electrons in space."""
        try:
            (near, far, omega), numbers = require("pyscf.dft.libxc").parse_xc(code)
            weighted = [(_part(int(number)), weight) for number, weight in numbers]
        except (LookupError, ValueError, RuntimeError, AssertionError) as error:
            raise UnknownFunctionalError(f"Unknown functional xc={code!r}.") from error
        parts = tuple(part for part, _ in weighted)
        for part in parts:
            if flaw := _flaw(part):
                raise ValueError(f"xc={code!r} holds {part.name}, which {flaw}. Choose another.")
        full = far + sum(weight * part.full for part, weight in weighted)
        short = near - far + sum(weight * part.short for part, weight in weighted)
        ranges = {(part.omega, bool(part.flags & _YUKAWA)) for part in parts if part.short}
        ranges |= {(omega, False)} if omega or near != far else set()
        if len(ranges) > 1 or not all(reach > 0 for reach, _ in ranges):
            raise UnknownFunctionalError(
                f"The range-separated exchange of xc={code!r} has no single range. Give all of it "
                "one positive omega, as in '0.25*SR_HF(0.11)'."
            )
        exact = ExactExchange(1.0, full, short, *next(iter(ranges), ())) if full or short else None
        if not exact and not parts:
            raise UnknownFunctionalError(f"xc={code!r} names no functional.")
        meant = code.lstrip().startswith(",")
        if not exact and not meant and all(part.kind == _CORRELATION for part in parts):
            names = " + ".join(part.name for part in parts)
            raise ValueError(
                f"xc={code!r} is a correlation with no exchange. Put an exchange before it, as in "
                f"'LDA_X,{names}', or write ',{names}' if none is meant."
            )
        return cls(code, parts, exact)

    @property
    def family(self) -> str:
        """The highest among the parts: "LDA", "GGA" or "MGGA"."""
        if all(part.family & _LDA for part in self.parts):
            return "LDA"
        return "GGA" if all(part.family & (_LDA | _GGA) for part in self.parts) else "MGGA"

    @property
    def vv10(self) -> bool:
        return any(part.flags & _VV10 for part in self.parts)

    @property
    def suffixed(self) -> bool:
        """Whether the name asks PySCF for a dispersion term, as "b3lyp-d3bj" does."""
        return bool(re.search(r"(?i)-d[34]|[-_]3c$", self.code))

    @property
    def dispersion(self) -> bool:
        """Whether a dispersion term belongs to it, by a suffix or by the fit of a part."""
        return self.suffixed or any(_DISPERSION.search(part.name) for part in self.parts)


def spelled_out(xc: str) -> str:
    """The code for `xc`. An LDA goes by the name of its correlation, which PySCF takes alone."""
    correlation = _WITH_SLATER.get(xc.strip().lower())
    return f"LDA_X,{correlation}" if correlation else xc


def _flaw(part: Part) -> str | None:
    if part.kind == _KINETIC:
        return "is a kinetic energy, not exchange or correlation"
    if not part.flags & _THREE_DIMENSIONS:
        return "is made for electrons in one or two dimensions"
    if not part.flags & _HAS_ENERGY:
        return "is a model potential with no energy"
    if "_EPC" in part.name:
        return "is the correlation of electrons with protons"
    return None


@functools.cache
def _part(number: int) -> Part:
    integer, pointer = ctypes.c_int, ctypes.c_void_p
    handle = _function("xc_func_alloc", pointer)()
    try:
        initialize = _function("xc_func_init", integer, pointer, integer, integer)
        if integer(number).value != number or initialize(handle, number, 1):
            raise KeyError(number)
        info = _function("xc_func_get_info", pointer, pointer)(handle)
        kind, family, flags = (
            _function(f"xc_func_info_get_{key}", integer, pointer)(info)
            for key in ("kind", "family", "flags")
        )
        exact = [ctypes.c_double() for _ in range(3)]
        _function("xc_hyb_cam_coef", None, *[pointer] * 4)(handle, *map(ctypes.byref, exact))
        _function("xc_func_end", None, pointer)(handle)
    finally:
        _function("xc_func_free", None, pointer)(handle)
    name = _function("xc_functional_get_name", ctypes.c_char_p, integer)(number).decode().upper()
    return Part(number, name, kind, family, flags, *(x.value for x in exact))


@functools.cache
def _function(name: str, returns: Any, *takes: Any) -> Callable[..., Any]:
    """A function of the libxc that PySCF uses, with a prototype that leaves PySCF's own alone."""
    library = require("pyscf.lib").load_library("libxc_itrf")
    return ctypes.CFUNCTYPE(returns, *takes)((name, library))
