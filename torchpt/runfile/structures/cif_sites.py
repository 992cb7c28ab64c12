"""The sites of a CIF block, before symmetry repeats them, and its formula."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from torchpt.runfile.structures.cif_syntax import Block
from torchpt.runfile.structures.reading import UnclearError, check_count, element_of, is_species
from torchpt.runfile.structures.space_group import is_magnetic

_MULTIPLICITY = "_atom_site_symmetry_multiplicity", "_atom_site_site_symmetry_multiplicity"


@dataclass(frozen=True)
class Sites:
    """One entry for each site that holds an atom.

    Attributes:
        positions: Fractional, or Cartesian angstrom if there is no cell.
        moments: Along the lattice vectors, in units of those.
        multiplicities: The atoms that the file says each site gives, or 0.
        magnetic_group: Whether the operations act on the moments. Otherwise they copy them.
    """

    labels: list[str]
    species: list[str]
    positions: np.ndarray
    moments: np.ndarray
    multiplicities: list[float]
    magnetic_group: bool
    notes: list[str]

    @staticmethod
    def are_in(block: Block) -> bool:
        return bool(block.get("_atom_site_fract_x") or block.get("_atom_site_cartn_x"))

    @classmethod
    def of(cls, block: Block, lattice: np.ndarray | None) -> "Sites":
        types = block.get("_atom_site_type_symbol")
        labels = block.get("_atom_site_label") or types
        if not labels:
            raise UnclearError("Its sites have no elements. Add a column _atom_site_type_symbol.")
        check_count(count := len(labels))

        def column(tag: str, missing: float) -> np.ndarray:
            return np.broadcast_to(block.numbers(tag, missing), count)

        shares = column("_atom_site_occupancy", 1)
        dummy = np.array([x.lower() == "dum" for x in block.get("_atom_site_calc_flag", [""])])
        held = (shares != 0) & ~dummy
        rows, notes = np.flatnonzero(held), []
        if not held.all():
            notes.append(f"Sites with no atom are left out, such as {labels[held.argmin()]}.")
        for row in rows[abs(shares[rows] - 1) > 1e-3]:
            raise UnclearError(
                f"Some sites have partial occupancies, such as {shares[row]:g} on {labels[row]}. "
                "Build an ordered supercell in which each site holds one atom."
            )
        formula = formula_of(block)
        given = [x or label for x, label in zip(types or labels, labels, strict=True)]
        species = [_species(given[row], bool(types and types[row]), formula) for row in rows]
        attached = column("_atom_site_attached_hydrogens", 0)[rows]
        if attached.any() and "H" not in map(element_of, species):
            raise UnclearError(
                f"The site {labels[rows[attached.argmax()]]} has attached hydrogens, and no site "
                "holds H. Add those atoms."
            )
        stated = column(next((x for x in _MULTIPLICITY if x in block), _MULTIPLICITY[0]), 0)
        wyckoff = (re.match(r"\d+", x) for x in block.get("_atom_site_wyckoff_symbol", [""]))
        stated = np.where(stated, stated, [int(x[0]) if x else 0 for x in wyckoff])  # as in "8a"
        positions, moments = _positions(block, lattice, rows), _moments(block, lattice, labels)
        labels = [labels[row] for row in rows]
        counts = stated[rows].tolist()
        return cls(labels, species, positions, moments[rows], counts, is_magnetic(block), notes)


def formula_of(block: Block) -> dict[str, float]:
    """The count of each element in `_chemical_formula_sum`, if that can be read."""
    text = block.first("_chemical_formula_sum")
    if re.fullmatch("[A-Z]{2}", text):  # "SI" may be one element or two
        return {}
    if " " in text:  # which parts the elements, so that "SI" is one
        words = re.split(r"(\b[A-Z]{2}(?![A-Za-z]))", text)
        text = "".join(x.capitalize() if is_species(x.capitalize()) else x for x in words)
    levels: list[dict[str, float]] = [defaultdict(float)]
    for symbol, amount in re.findall(r"([A-Z][a-z]?|\S)(\d*\.?\d+|\d*)", text):
        if symbol == "(":
            levels.append(defaultdict(float))
        elif is_species(symbol) or (symbol == ")" and len(levels) > 1):
            for element, count in (levels.pop() if symbol == ")" else {symbol: 1.0}).items():
                levels[-1][element_of(element)] += count * float(amount or 1)
        else:
            return {}
    return {element: count for element, count in levels[0].items() if count}


def _species(text: str, is_type: bool, formula: dict[str, float]) -> str:
    """The element that a type such as "Fe3+", or a label such as "O1" or "SI2", stands for."""
    letters = "".join(re.findall("[A-Za-z]+", text)[:1])
    two, one = letters[:2].capitalize(), letters[:1].upper()
    if letters.lower() == "wat":  # the oxygen of water, in the databases of minerals
        return "O"
    options = list(filter(is_species, dict.fromkeys([two, one])))
    if not is_type and "H" not in formula and "T" in options:  # a zeolite's tetrahedral site
        options.remove("T")
    listed = [x for x in options if element_of(x) in formula]
    if len(listed) == 1 and (listed[0] == two or not is_type or two not in options):
        return listed[0]
    if two in options and (is_type or letters[1:2].islower() or len(options) == 1):
        return two
    if options == [one] and (letters[1:2].isupper() or one in "HO"):
        return one
    if len(options) == 2:
        raise UnclearError(
            f"The site {text} may be {one} or {two}. Add a column _atom_site_type_symbol, or "
            "write the label in that letter case."
        )
    raise UnclearError(f"The site {text[:20]!r} names no element. Give its _atom_site_type_symbol.")


def _positions(block: Block, lattice: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    fractional = any(block.get("_atom_site_fract_x", []))
    tags = [f"_atom_site_{'fract' if fractional else 'cartn'}_{axis}" for axis in "xyz"]
    held = Block({tag: [block[tag][row] for row in rows] for tag in tags if tag in block})
    values = np.array([held.numbers(tag) for tag in tags]).T
    if lattice is None and fractional:
        raise UnclearError(
            "It has fractional coordinates and no cell. Add _cell_length_a and so on."
        )
    if lattice is None or fractional:
        return values
    for kind in ("cartn", "fract"):  # the axes of the Cartesian frame, if they are not the usual
        if block.first(f"{(prefix := f'_atom_sites_{kind}_tran')}_matrix_11"):
            matrix = np.array(
                [[block.numbers(f"{prefix}_matrix_{i}{j}")[0] for j in "123"] for i in "123"]
            )
            shift = np.array([block.numbers(f"{prefix}_vector_{i}", 0)[0] for i in "123"])
            if kind == "fract":
                return values @ matrix.T + shift
            return (values - shift) @ np.linalg.inv(matrix).T
    return values @ np.linalg.inv(lattice)


def _moments(block: Block, lattice: np.ndarray | None, labels: list[str]) -> np.ndarray:
    moments = np.zeros((len(labels), 3))
    if not (owners := block.get("_atom_site_moment_label")) or lattice is None:
        return moments
    for form, scale in (
        ("crystalaxis", np.diag(1 / np.linalg.norm(lattice, axis=1))),
        ("cartn", np.linalg.inv(lattice)),
    ):
        tags = [f"_atom_site_moment_{form}_{axis}" for axis in "xyz"]
        if all(tag in block for tag in tags):
            values = np.array([block.numbers(tag, 0) for tag in tags]).T @ scale
            for label in dict.fromkeys(owners):
                sites, given = np.array(labels) == label, values[np.array(owners) == label]
                if not sites.any() or len(given) not in (1, sites.sum()):
                    raise UnclearError(
                        f"The moments of {label} do not match its sites. Label each."
                    )
                moments[sites] = given
            return moments
    raise UnclearError("Give its magnetic moments as _atom_site_moment.crystalaxis_x, _y and _z.")
