"""Quantum ESPRESSO's Unified Pseudopotential Format, versions 1 and 2. It is in rydberg.

Version 1 is not XML, and files of version 2 often are not valid XML, so tags are found by pattern.
"""

import re
from dataclasses import dataclass

import numpy as np

from torchpt.atoms.fortran import integers, numbers
from torchpt.atoms.pseudopotential import Channel, Pseudopotential

_FUNCTIONALS = {
    "lda": r"(sla )?(lda|pz|pw|vwn)( nogx nogc.*)?",
    "pbe": r"pbe|sla pw (pbx pbc|pbe pbe)( pbe)?",
    "pbesol": r"pbesol|sla pw psx psc.*",
    "blyp": r"blyp|sla lyp b88 blyp.*",
}


@dataclass(frozen=True)
class _Header:
    element: str
    functional: str
    charge: float
    points: int
    projectors: int
    has_core: bool


def parse_upf(text: str) -> Pseudopotential:
    """Read the text of a file. A ValueError completes the sentence "it cannot be used: ..."."""
    text = re.sub(r"<PP_INFO>.*?</PP_INFO>|<!--.*?-->", "", text, flags=re.DOTALL | re.IGNORECASE)
    attributes, body = _section(text, "PP_HEADER")
    header = _header_2(attributes) if attributes else _header_1(body, text)

    def radial(tag: str) -> np.ndarray:
        return _exactly(header.points, _section(text, tag)[1], tag)

    r, channels = radial("PP_R"), []
    if header.projectors:
        read = _projectors_2 if attributes else _projectors_1
        orders, projectors, couplings = read(text, header)
        mixed = (orders[:, None] != orders) & (couplings != 0)
        if mixed.any() or not np.allclose(couplings, couplings.T):
            raise ValueError("PP_DIJ is not symmetric, or couples different angular momenta")
        for order in np.unique(orders):
            own = orders == order
            channels.append(Channel(int(order), projectors[own], couplings[own][:, own] / 2))
    core = radial("PP_NLCC") if header.has_core else None
    words = " ".join(header.functional.lower().replace("-", " ").split())
    known = (name for name, pattern in _FUNCTIONALS.items() if re.fullmatch(pattern, words))
    element, local = header.element.strip().capitalize(), radial("PP_LOCAL") / 2
    functional = next(known, words)
    return Pseudopotential.from_mesh(element, header.charge, functional, r, local, channels, core)


def _sections(text: str, tag: str) -> list[tuple[dict[str, str], str]]:
    """The attributes and the body of each element whose name matches the pattern `tag`."""
    found = []
    quoted = r""""[^"]*"|'[^']*'"""
    for start in re.finditer(rf"""<({tag})(\s(?:{quoted}|[^<>"'])*+)?>""", text, re.IGNORECASE):
        inside, body = start[2] or "", ""
        if not inside.endswith("/"):
            closing = re.compile(rf"</{re.escape(start[1])}\s*>", re.IGNORECASE)
            if (end := closing.search(text, start.end())) is None:
                raise ValueError(f"{start[1]} is not closed")
            body = text[start.end() : end.start()]
        pairs = re.findall(rf"(\w+)\s*=\s*({quoted})", inside)
        found.append(({key.lower(): value[1:-1].strip() for key, value in pairs}, body))
    return found


def _section(text: str, tag: str) -> tuple[dict[str, str], str]:
    found = _sections(text, tag)
    if len(found) != 1:
        raise ValueError(f"it has {len(found) or 'no'} {tag}")
    return found[0]


def _exactly(count: int, text: str, what: str) -> np.ndarray:
    values = numbers(text, what)
    if len(values) != count:
        raise ValueError(f"{what} has {len(values)} values where {count} are needed")
    return values


def _flag(word: str, what: str) -> bool:
    letters = word.strip(".").lower()
    if letters not in ("t", "true", "f", "false"):
        raise ValueError(f"{what} is {word!r}, and neither true nor false")
    return letters.startswith("t")


def _check_kind(kind: str, spin_orbit: bool) -> None:
    names = {"US": "ultrasoft", "USPP": "ultrasoft", "PAW": "a PAW data set"}
    names["1/R"] = "a bare Coulomb potential"
    if kind.upper() not in ("NC", "SL"):
        raise ValueError(f"it is {names.get(kind.upper(), f'of the unknown type {kind!r}')}")
    if spin_orbit:
        raise ValueError("it has spin-orbit projectors")


def _header_2(attributes: dict[str, str]) -> _Header:
    def value(key: str) -> str:
        if key not in attributes:
            raise ValueError(f"PP_HEADER has no {key}")
        return attributes[key]

    keys = "is_paw", "is_ultrasoft", "has_so"
    paw, ultrasoft, spin_orbit = (_flag(attributes.get(key, "F"), key) for key in keys)
    _check_kind("PAW" if paw else "US" if ultrasoft else value("pseudo_type"), spin_orbit)
    return _Header(
        value("element"),
        value("functional"),
        numbers(value("z_valence"), "z_valence", 1).item(),
        integers(value("mesh_size"), "mesh_size", 1)[0],
        integers(value("number_of_proj"), "number_of_proj", 1)[0],
        _flag(value("core_correction"), "core_correction"),
    )


def _header_1(body: str, text: str) -> _Header:
    lines = [line for line in body.splitlines() if line.strip()]
    if len(lines) < 11:
        raise ValueError("PP_HEADER is too short")
    element, kind, core = (line.split()[0] for line in lines[1:4])
    # The rows of PP_ADDINFO that have two numbers give each projector's l and j.
    rows = [row.split() for _, rest in _sections(text, "PP_ADDINFO") for row in rest.splitlines()]
    _check_kind(kind, any(numbers(row[1], "PP_ADDINFO").item() for row in rows if len(row) == 2))
    return _Header(
        element,
        re.split("exchange", lines[4], flags=re.IGNORECASE)[0],
        numbers(lines[5], "the valence charge", 1).item(),
        integers(lines[9], "the number of points", 1)[0],
        integers(lines[10], "the number of projectors", 2)[1],
        _flag(core, "the flag of the core correction"),
    )


def _betas(text: str, tag: str, header: _Header) -> list[tuple[dict[str, str], str]]:
    found = _sections(text, tag)
    if len(found) != header.projectors:
        raise ValueError(f"it has {len(found)} PP_BETA where its header says {header.projectors}")
    return found


def _projectors_2(text: str, header: _Header) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each projector's l, its values r beta(r), and the matrix D."""
    orders, rows, reach = [], [], 0
    for attributes, body in _betas(text, r"PP_BETA\.\d+", header):
        orders += integers(attributes.get("angular_momentum", ""), "angular_momentum", 1)
        rows.append(_exactly(header.points, body, "PP_BETA"))
        (last,) = integers(attributes.get("cutoff_radius_index", "0"), "cutoff_radius_index", 1)
        reach = max(reach, last if last > 0 else header.points)
    couplings = _exactly(len(rows) ** 2, _section(text, "PP_DIJ")[1], "PP_DIJ")
    projectors = np.stack(rows) * (np.arange(header.points) < reach)
    return np.array(orders), projectors, couplings.reshape(len(rows), -1)


def _projectors_1(text: str, header: _Header) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    orders, rows = [], []
    for _, body in _betas(text, "PP_BETA", header):
        title, size, values = [*re.split(r"\s*\n\s*", body.strip(), maxsplit=2), "", ""][:3]
        orders.append(integers(title, "PP_BETA", 2)[1])
        (count,) = integers(size, "PP_BETA", 1)
        if not 0 < count <= header.points:
            raise ValueError(f"PP_BETA has {count} points on a mesh of {header.points}")
        rows.append(np.pad(numbers(values, "PP_BETA", count), (0, header.points - count)))
    size, *entries = re.split(r"\s*\n\s*", _section(text, "PP_DIJ")[1].strip())
    if [len(entries)] != integers(size, "PP_DIJ", 1):
        raise ValueError("PP_DIJ does not have as many entries as it says")
    couplings = np.zeros((len(rows), len(rows)))
    for entry in entries:
        i, j = (index - 1 for index in integers(entry, "PP_DIJ", 2))
        if not (0 <= i < len(rows) and 0 <= j < len(rows)):
            raise ValueError("PP_DIJ names a projector that does not exist")
        couplings[i, j] = couplings[j, i] = numbers(entry, "PP_DIJ", 3)[2]
    return np.array(orders), np.stack(rows), couplings
