"""Warnings for run files that are valid, but probably not what was meant.

A number that was written with a unit, even "au", is taken at its word.
"""

import contextlib
import math
import re
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchpt.core.errors import InputWarning
from torchpt.fields.pulses import Gaussian
from torchpt.runfile import systems, terms
from torchpt.runfile.arrays import Array
from torchpt.runfile.crystal import Crystal
from torchpt.runfile.envelopes import Continuous, Tabulated
from torchpt.runfile.formula import Formula
from torchpt.runfile.nuclei import NucleiSpec
from torchpt.runfile.reader import RunFile
from torchpt.runfile.system_spec import BandModel, RealMatter
from torchpt.runfile.tight_binding import TightBindingSystem
from torchpt.runfile.toml_table import Spec, walk
from torchpt.runfile.values import Scope, Value
from torchpt.runfile.wannier import WannierSystem

_NOTICEABLE = 0.01  # of a pulse's peak field, or of its energy
_GROUPS = 20  # of a sweep's different shapes, whose systems are looked at
_SHORTEST_WAVELENGTH = 4000  # bohr, which is 212 nm: a bare number below it is more likely in nm
_STRONGEST_FIELD = 1e3  # atomic units: a bare number above it is more likely in W/cm^2 or V/m
_SHORTEST_RELAXATION = 41  # atomic units, or 1 fs: a bare t1 or t2 below it is more likely in fs

# By a value's key or kind: when its bare size x is suspect, and the unit that was likely meant.
# x is in units of the system's energies, which are about 1 for all but `matrices`.
_Rule = tuple[Callable[[Tensor], Tensor], str]
_ENERGY_RULES: dict[str, _Rule] = {
    "frequency": (lambda x: x >= 150, "nm"),
    "amplitude": (lambda x: x >= _STRONGEST_FIELD, "W/cm^2"),
    "temperature": (lambda x: (x >= 10) & x.isfinite(), "K"),
}
_RULES: dict[str, _Rule] = {
    "time": (lambda x: (x > 0) & (x < 1e-9), "s"),
    "length": (lambda x: (x > 0) & (x < 1e-6), "m"),
    "vector potential": (lambda x: x >= _STRONGEST_FIELD, "V*fs/nm"),
    "angle": (lambda x: (x >= 30) & (x % 15 == 0), "deg"),
}
# For the numbers of a tight-binding model in which some have laboratory units.
_LABORATORY: dict[str, _Rule] = {
    "energy": (lambda x: x > 0, "eV"),
    "length": (lambda x: x > 0, "angstrom"),
}


def warn(file: RunFile) -> None:
    for text in slips(file):
        warnings.warn(text, InputWarning, stacklevel=3)


def slips(file: RunFile) -> list[str]:
    """A message for each likely slip, which starts with the file and the first key that has it."""
    scope, found = file.scope(np.arange(file.sweep.size)), list(_of_system(file))
    real = _is_real(file)
    energy = 1 if real else _energy_scale(file)
    for path, item in walk(file.document):
        with contextlib.suppress(ValueError):  # building the members says what is wrong with them
            if isinstance(item, Value):
                texts = _of_number(path, item, file, scope, energy, real)
                found += [(path, text) for text in texts]
            else:
                found += [(path, text) for text in _of_timing(item, file, scope)]
    found = _one_of_each_key(found) if isinstance(file.document.system, BandModel) else found
    first = {text: path for path, text in reversed(found)}
    return [f"{file.source.name}: {path}: {text}" for text, path in first.items()]


def _one_of_each_key(found: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Of the entries of an array or of the bonds, only the first with a slip, named by its key."""
    kept: dict[tuple[str, str], str] = {}
    for path, text in found:
        listed = re.match(r"system\.\w+(?=.*\[)", path)
        kept.setdefault((listed[0], "") if listed else (path, text), text)
    return [(path, text) for (path, _), text in kept.items()]


def _of_system(file: RunFile) -> Iterator[tuple[str, str]]:
    document = file.document
    system, state = document.system, document.state
    groups, nuclei = file.sweep.groups(), [x for x in document.terms if isinstance(x, NucleiSpec)]
    motion = bool(nuclei), any(x.numbers_atoms for x in nuclei)
    counts = [key for key in ("electrons", "magnetization") if key in state.model_fields_set]
    for group in groups[:: math.ceil(len(groups) / _GROUPS)] + groups[-1:]:
        with contextlib.suppress(ValueError):
            scope = file.scope(group[:1])
            yield from ((f"system.{key}", x) for key, x in system.slips(scope))
            if isinstance(system, Crystal):
                yield from (("terms", x) for x in system.slips_of_motion(scope, *motion))
                yield from (("state", x) for x in system.slips_of_counts(scope, counts))
    hopping = (terms.TERMS["kinetic"], terms.TERMS["matrix"])
    moves = any(isinstance(term, hopping) for term in document.terms)
    if isinstance(system, systems.GridSystem) and not moves:
        yield "terms", 'The grid has no kinetic energy. Add a term with type = "kinetic".'
    formula = isinstance(getattr(state.electrons, "source", None), Formula)
    if formula and "unpaired" in system.model_fields_set and not state.magnetization:
        text = "As electrons is a formula, system.unpaired does not fix the state's spin."
        yield "state", f"{text} Add magnetization."


def _is_real(file: RunFile) -> bool:
    """Whether the system is real matter, and no model in units of its own."""
    if not isinstance(system := file.document.system, TightBindingSystem):
        return isinstance(system, RealMatter | WannierSystem)
    values = (x for _, x in walk(system) if isinstance(x, Value) and x.kind in _LABORATORY)
    atomic = ("au", "bohr", "hartree", "Ha")
    return system.unit == "angstrom" or any(file.sweep.units_in(x) - {*atomic} for x in values)


def _energy_scale(file: RunFile) -> float:
    """The size of the system's energies: 1 hartree, or more for matrices in units of their own."""
    system, scope = file.document.system, file.scope(np.arange(1))
    if isinstance(system, TightBindingSystem):
        values = (x for _, x in walk(system) if isinstance(x, Value) and x.kind == "energy")
        return max([1, *(abs(scope.tensor(x).item()) for x in values)])
    if isinstance(system, systems.Matrices):
        with contextlib.suppress(ValueError):
            parts = (x.build(scope) for _, x in walk(system.h0) if isinstance(x, Array))
            return max(1, *(float(abs(x).max()) for x in parts))
    return 1


def _of_number(
    path: str, value: Value, file: RunFile, scope: Scope, energy: float, real: bool
) -> Iterator[str]:
    """A bare number that looks like one in nm, K, W/cm^2, seconds, metres or degrees."""
    source = value.source
    if not value.parameters <= set(scope.values):  # a default that the sweep replaces
        return
    for text in getattr(source, "wavelengths", ()):
        inner = Value.parse(text)
        if inner.parameters <= set(scope.values) and file.sweep.is_bare(inner):
            shortest = scope.tensor(inner).min().item()
            if 0 < shortest < _SHORTEST_WAVELENGTH:
                yield _bare(f"The wavelength in photon({text})", shortest, "nm")
                return
    if not file.sweep.is_bare(value) or path.startswith("parameters"):
        return
    if value.variables:
        if value.variables == ("t",) and path.endswith(".pulse"):
            few = file.scope(np.unique([0, file.sweep.size - 1]))
            span = file.times[0].item(), file.times[-1].item()
            times = torch.from_numpy(np.linspace(*span, 97))[:, None]
            yield from _too_strong("The field", few.argument(value)(times) / energy, "a parameter")
        return
    name = value.key + (f" = {source.text!r}" if isinstance(source, Formula) else "")
    numbers = scope.tensor(value).reshape(-1)
    rule, size = _RULES.get(value.kind), numbers.abs()
    if real and value.key in ("t1", "t2"):
        rule = (lambda x: x < _SHORTEST_RELAXATION), "fs"
    elif real and isinstance(file.document.system, BandModel) and path.startswith("system"):
        rule = _LABORATORY.get(value.kind, rule)
    if rule is None and (value.key == "temperature" or not path.startswith("system")):
        rule, size = _ENERGY_RULES.get(value.kind, _ENERGY_RULES.get(value.key)), size / energy
        if value.key != "temperature" and value.kind not in _ENERGY_RULES:
            return
        if value.key != "omega" and real:
            # Real atoms come apart at a temperature or a field of 1.
            size = size * (10 if value.key == "temperature" else _STRONGEST_FIELD)
    if rule is not None and rule[0](size).any():
        number = numbers[rule[0](size)][0].item()
        yield _bare(name, number, "V/nm" if rule[1] == "W/cm^2" and number < 1e3 else rule[1])


def _bare(name: str, number: float, unit: str) -> str:
    return (
        f'{name} is {number:g} with no unit, which means atomic units. Write "{number:g} {unit}" '
        f'if that was meant, or else "{number:g} au".'
    )


def _too_strong(name: str, field: Tensor, where: str) -> Iterator[str]:
    if (peak := field.abs().nan_to_num(0).max().item()) >= _STRONGEST_FIELD:
        yield f"{name} reaches an amplitude of {peak:.3g} atomic units. Give its unit in {where}."


def _of_timing(spec: Spec, file: RunFile, scope: Scope) -> Iterator[str]:
    """A pulse or a kick that the run misses, or whose beginning it cuts off."""
    start, stop = file.times[[0, -1]].tolist()
    run = f"the run, which lasts from t = {start:g} to {stop:g} (atomic units)"
    if isinstance(spec, terms.Kick):
        moments = scope.tensor(spec.time or Value.parse(0))
        slack = 1e-9 * max(abs(start), abs(stop))
        if ((moments < start - slack) | (moments > stop + slack)).any():
            yield f"The kick's time is outside {run}. Change time here, or in [time]."
    if not isinstance(spec, Continuous | Tabulated):
        return
    delay = scope.tensor(spec.delay or Value.parse(0))
    if isinstance(spec, Tabulated):
        t, field = map(torch.from_numpy, spec.curve(scope))
        if spec.amplitude is None and not spec.units and not spec.table(scope).header.by_column:
            yield from _too_strong(spec.file, field, "its header, or in units")
        energy = torch.cumulative_trapezoid(field**2, t).numpy()
        share = np.append(0, energy / (energy[-1] or math.nan))
        before, until = (np.interp(end - delay.numpy(), t, share) for end in (start, stop))
        span = f"The table {spec.file} runs from t = {t[0]:g} to {t[-1]:g} before any delay"
        if np.any(until - before < _NOTICEABLE) or t[-1] - t[0] < 1e-9:
            yield f"{span}, and hardly overlaps {run}. Check its delay and units."
        elif np.any(before > _NOTICEABLE):
            yield f"{span}, so part of it comes before {run}. Give it a delay, or start earlier."
        return
    duration = scope.tensor(getattr(spec, "duration", None) or Value.parse(math.inf))
    first, last = delay, delay + duration
    if type(spec).target is Gaussian:
        reach = duration * math.sqrt(-math.log(_NOTICEABLE) / (2 * math.log(2)))
        first, last = delay - reach, delay + reach
        remedy = "A Gaussian peaks at its delay: put that three durations after the start."
    else:
        remedy = "Give a later delay, or start earlier."
    if ((first >= stop) | (last <= start)).any():
        yield f"The pulse lies outside {run}. Check its delay."
    elif ((first < start - 1e-3 * duration) & duration.isfinite()).any():
        yield f"The pulse is already on at the start, t = {start:g}. {remedy}"
