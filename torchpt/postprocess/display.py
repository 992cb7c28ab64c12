"""The units in which a run is drawn: those that its file used, or those of `--units`."""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import xarray

from torchpt.runfile import units
from torchpt.runfile.reader import read_document
from torchpt.runfile.schema import Document
from torchpt.runfile.text import naming
from torchpt.runfile.toml_table import walk
from torchpt.runfile.values import Value

_LABORATORY = {"time": "fs", "energy": "eV", "length": "angstrom", "field": "V/nm"}
# The stored units that are converted: how each is written, and its powers of the base units.
_STORED = {
    "hbar/hartree": ("{time}", {"time": 1}),
    "hartree": ("{energy}", {"energy": 1}),
    "1/hartree": ("1/{energy}", {"energy": -1}),
    "bohr": ("{length}", {"length": 1}),
    "1/bohr": ("1/{length}", {"length": -1}),
    "hbar / (e bohr)": ("{time} {field}", {"time": 1, "field": 1}),
    "e^2 bohr / hbar": ("{length} e²/h", {"length": 1}),
    "e^2 / hbar": ("e²/h", {}),
    "e^2 / (hbar bohr)": ("e²/h per {length}", {"length": -1}),
    "hartree/bohr": ("{field}", {"field": 1}),
    "hartree / bohr": ("{energy}/{length}", {"energy": 1, "length": -1}),
    "bohr hartree / hbar": ("{length}/{time}", {"length": 1, "time": -1}),
    "bohr (hartree / hbar)^2": ("{length}/{time}^2", {"length": 1, "time": -2}),
}
_DENSITY = "electrons per volume in bohr"


@dataclass(frozen=True)
class Display:
    """A unit for some of time, energy, length and field. The others stay atomic."""

    chosen: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, text: str, flag: str | None, default: dict[str, str] | None = None) -> "Display":
        """From the `text` of a run file and the value of `--units`, which overrules it.

        A file that writes any unit gets laboratory units for the kinds that it leaves open.
        """
        chosen = dict(default or {})
        with contextlib.suppress(ValueError):
            chosen |= _of_document(read_document(text))
        for word in re.split("[,;]", flag) if flag else ():
            if (unit := _display_unit(word)) == "au":
                chosen = {}
            else:
                chosen[units.dimension(unit)] = unit
        return cls({kind: unit for kind, unit in chosen.items() if unit != "au"})

    def __call__(self, array: xarray.DataArray, sweep: list[str]) -> xarray.DataArray:
        """`array` and its coordinates in these units, but for those along the `sweep` axes."""
        own = {k: x for k, x in array.coords.items() if not set(x.dims) & set(sweep)}
        coordinates = {name: self._convert(x).variable for name, x in own.items()}
        return self._convert(array).assign_coords(coordinates)

    def _convert(self, array: xarray.DataArray) -> xarray.DataArray:
        stored = array.attrs.get("units")
        if stored == _DENSITY:
            count = len({"x", "y", "z"} & set(array.dims))
            form = "1/{length}" + f"^{count}" * (count > 1)
            form, powers = (form, {"length": -count}) if count else ("1", {})
        elif stored in _STORED:
            form, powers = _STORED[stored]
        else:
            return array
        atomic = {"energy": "hartree", "length": "bohr"}
        if not all(kind in self.chosen or kind in atomic for kind in powers):
            return array.assign_attrs(units="a.u.")
        names, size = atomic | self.chosen, 1 / (2 * math.pi) if "e²/h" in form else 1.0
        for kind, power in powers.items():
            size *= units.size(names[kind]) ** power
        return array.copy(data=array.values / size).assign_attrs(units=form.format(**names))


def _display_unit(word: str) -> str:
    with naming("--units"):
        unit = units.canonical(word)
    if unit != "au" and units.dimension(unit) not in _LABORATORY:
        raise ValueError(
            f"--units: {unit} is a unit of {units.dimension(unit)}. Give units of time, energy, "
            'length or field, as in "fs,eV,nm,V/nm", or "au".'
        )
    return unit


def _of_document(document: Document) -> dict[str, str]:
    sweep = document.sweep.axes(document.parameters).values()
    swept = {name: column.unit for axis in sweep for name, column in axis.items()}

    def written(value: Value) -> Iterator[str]:
        yield getattr(value.source, "unit", "au")
        for name in sorted(value.parameters):
            yield from [swept[name]] if name in swept else written(document.parameters[name])

    values = [(path, x) for path, x in walk(document) if isinstance(x, Value)]
    values.sort(key=lambda entry: not entry[0].startswith("time"))
    found: dict[str, str] = {}
    laboratory = False
    for path, value in values:
        given = [unit for unit in written(value) if unit != "au"]
        laboratory |= bool(given)
        if path in ("time.stop", "time.at[2]") and not given:
            found["time"] = "au"
        kind = {"amplitude": "field", "frequency": "energy"}.get(value.kind, value.kind)
        for unit in given:  # kelvin is for temperatures, and a cut-off has customs of its own
            if units.dimension(unit) == kind and unit[-1] != "K" and value.key != "cutoff":
                found.setdefault(kind, unit)
    found = {kind: unit for kind, unit in found.items() if kind in _LABORATORY}
    return _LABORATORY | found if laboratory else {}
