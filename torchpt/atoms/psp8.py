"""ABINIT's pseudopotential format 8, which ONCVPSP and PseudoDojo write. It is in hartree."""

import math

import numpy as np

from torchpt.atoms.abinit import Header, filled, table
from torchpt.atoms.fortran import integers, numbers
from torchpt.atoms.pseudopotential import Channel, Pseudopotential


def parse_psp8(text: str) -> Pseudopotential:
    """Read the text of a file. A ValueError completes the sentence "it cannot be used: ..."."""
    header = Header.read(lines := filled(text.splitlines()[1:]))
    highest, local_order, points = header.highest, header.local_order, header.points
    _, core_charge = numbers(next(lines, ""), "the line of rchrg and fchrg", 2)
    counts = integers(next(lines, ""), "the line of nproj", highest + 1)
    (extension,) = integers(next(lines, ""), "the line of extension_switch", 1)
    if extension in (2, 3):
        raise ValueError("it has spin-orbit projectors")
    if extension not in (0, 1) or min(counts) < 0:
        raise ValueError("its extension_switch or nproj is out of range")

    channels, local, meshes = [], None, []
    blocks = [(order, n) for order, n in enumerate(counts) if n or order == local_order]
    for order, count in blocks + [(local_order, 0)] * (local_order > highest):
        what = f"the block of l = {order}"
        label, *energies = numbers(next(lines, ""), f"the heading of {what}", count + 1)
        if label != order:
            raise ValueError(f"{what} is headed l = {label:g}")
        r, values = table(lines, what, points, max(count, 1))
        meshes.append(r)
        if count:
            channels.append(Channel(order, values, np.diag(energies)))
        else:
            local = values[0]
    if local is None:
        raise ValueError("it has no local potential")
    core = None
    if core_charge > 0:
        r, values = table(lines, "the core charge", points, 1)
        core = values[0] / (4 * math.pi)
    if any(np.abs(mesh - r).max() > 1e-8 for mesh in meshes):
        raise ValueError("its blocks are on different radial meshes")
    facts = header.element, header.charge, header.functional
    return Pseudopotential.from_mesh(*facts, r, local, channels, core)
