"""The pseudopotentials of fhi98PP, with the header of ABINIT's format 6. They are in hartree.

The file holds a potential v_l and a radial function u_l for each l. One potential is the local one,
and each other becomes the projector |d u_l><u_l d| / <u_l|d|u_l>, with d = v_l - v_local
(Kleinman and Bylander).
"""

import math

import numpy as np
from scipy.integrate import simpson

from torchpt.atoms.abinit import Header, filled, table
from torchpt.atoms.fortran import numbers
from torchpt.atoms.pseudopotential import Channel, Pseudopotential

_HEADER_LINES = 7
_UNUSED_LINES = 10


def parse_fhi(text: str) -> Pseudopotential:
    """Read the text of a file. A ValueError completes the sentence "it cannot be used: ..."."""
    header, rows = Header.read(filled(text.splitlines()[1:])), text.strip("\n").splitlines()
    if header.local_order not in range(header.highest + 1):
        raise ValueError("its lloc is not one of its channels")
    # Older files have words in place of rchrg and fchrg.
    has_core = (
        "-" not in rows[3].split()[0][1:2] and numbers(rows[3], "the line of fchrg", 2)[1] > 0
    )
    lines = filled(rows[_HEADER_LINES:])
    charge, count = numbers(next(lines, ""), "the line of the valence charge", 2)
    if abs(charge - header.charge) > 1e-6 or not header.highest < count <= 5:
        raise ValueError("its header has another zion or lmax than the table below it")
    for _ in range(_UNUSED_LINES):
        next(lines, "")
    blocks = []
    for order in range(int(count)):
        what = f"the block of l = {order}"
        if numbers(next(lines, ""), f"the heading of {what}", 1)[0] != header.points:
            raise ValueError(f"{what} does not have mmax points")
        r, values = table(lines, what, header.points, 2)
        blocks.append(values)
    local, channels = blocks[header.local_order][1], []
    for order, (radial, potential) in enumerate(blocks[: header.highest + 1]):
        if order != header.local_order and (projector := (potential - local) * radial).any():
            coupling = 1 / simpson(projector * radial, x=r)
            channels.append(Channel(order, projector[None], np.array([[coupling]])))
    core = None
    if has_core:
        words = (word for _ in r for word in next(lines, "").split()[:2])
        core = numbers(" ".join(words), "the core charge", 2 * len(r))[1::2] / (4 * math.pi)
    facts = header.element, header.charge, header.functional
    return Pseudopotential.from_mesh(*facts, r, local, channels, core)
