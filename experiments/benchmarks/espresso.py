"""Quantum ESPRESSO's pw.x as a peer: its input, its pseudopotentials, and what it finds."""

import math
import os
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import FortranFile
from scipy.linalg import block_diag

from torchpt.atoms.free_atom import free_atom
from torchpt.atoms.pseudopotential import STEP, Pseudopotential, radii

_POINTS = 1001  # of the radial mesh, which then ends at 10 bohr, as pw.x's integrals do
_HELD = 0.005  # electrons, from which a shell of the free atom counts as occupied


@dataclass(frozen=True)
class Outcome:
    """The seconds of a ground state, its free energy in hartree, and its density in any form."""

    seconds: float
    energy: float
    density: np.ndarray


def upf(pseudo: Pseudopotential) -> str:
    """The text of a UPF file for PBE. It has the atom's density and orbitals for pw.x's start."""
    r, atom = radii(_POINTS), free_atom(pseudo)

    def on_mesh(values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, _POINTS))[:_POINTS]

    def tag(name: str, values: np.ndarray, **attributes: Any) -> str:
        head = "".join(f' {key}="{x}"' for key, x in {"size": len(values), **attributes}.items())
        return "\n".join([f"<{name}{head}>", *(f"{x:.15e}" for x in values), f"</{name}>"])

    local = (on_mesh(pseudo.short_range)[1:] - pseudo.charge) / r[1:]
    local = np.append((4 * local[0] - local[1]) / 3, local)  # it is even in r
    rows = [(c.angular_momentum, row) for c in pseudo.channels for row in c.projectors]
    betas = [
        tag(f"PP_BETA.{i}", on_mesh(row), index=i, angular_momentum=order, cutoff_radius_index=end)
        for i, (order, row) in enumerate(rows, 1)
        for end in [min(len(row), _POINTS)]
    ]
    shells = [
        tag(f"PP_CHI.{i}", on_mesh(atom.orbitals[x]), index=i, l=x[0], occupation=atom.filling[x])
        for i, x in enumerate(zip(*np.nonzero(atom.filling > _HELD), strict=True), 1)
    ]
    header = {
        **{"element": pseudo.element, "pseudo_type": "NC", "relativistic": "scalar"},
        **dict.fromkeys(["is_ultrasoft", "is_paw", "is_coulomb", "has_so", "has_wfc"], "F"),
        **{"has_gipaw": "F", "core_correction": "F" if pseudo.core is None else "T"},
        **{"functional": "PBE", "z_valence": pseudo.charge, "mesh_size": _POINTS, "l_local": -1},
        **{"l_max": max(x for x, _ in rows), "number_of_wfc": len(shells)},
        "number_of_proj": len(rows),
    }
    couplings = block_diag(*(c.couplings for c in pseudo.channels))
    parts = [
        '<UPF version="2.0.1">',
        "<PP_HEADER\n" + "\n".join(f'{key}="{x}"' for key, x in header.items()) + "/>",
        *("<PP_MESH>", tag("PP_R", r), tag("PP_RAB", np.full_like(r, STEP)), "</PP_MESH>"),
        *([] if pseudo.core is None else [tag("PP_NLCC", on_mesh(pseudo.core))]),
        tag("PP_LOCAL", 2 * local),
        *("<PP_NONLOCAL>", *betas, tag("PP_DIJ", 2 * couplings.ravel()), "</PP_NONLOCAL>"),
        *("<PP_PSWFC>", *shells, "</PP_PSWFC>"),
        tag("PP_RHOATOM", 4 * math.pi * r * on_mesh(atom.density)),
        "</UPF>\n",
    ]
    return "\n".join(parts)


def ground_state(
    folder: Path, atoms: Any, mesh: tuple[int, ...], system: dict[str, Any], threshold: float
) -> Outcome:
    """Run pw.x on one thread, in a `folder` that holds a file such as `Si.upf` for each element.

    `system` is its namelist of that name, and `threshold` its conv_thr. Its solvers keep their
    defaults. The seconds are the processor time of its set-up and iterations, without the start of
    MPI and the writing of files.
    """
    elements = list(dict.fromkeys(atoms.symbols))
    system = {"ibrav": 0, "nat": len(atoms), "ntyp": len(elements)} | system
    sites = zip(atoms.symbols, atoms.get_scaled_positions(), strict=True)
    lines = [
        *("&control", "pseudo_dir='.', outdir='.'", "/"),
        *("&system", *(f"{key}={x!r}" for key, x in system.items()), "/"),
        *("&electrons", f"conv_thr={threshold}", "scf_must_converge=.false.", "/"),
        *("ATOMIC_SPECIES", *(f"{x} 1.0 {x}.upf" for x in elements)),
        *("CELL_PARAMETERS angstrom", *("{} {} {}".format(*x) for x in atoms.cell)),
        *("ATOMIC_POSITIONS crystal", *("{} {} {} {}".format(x, *at) for x, at in sites)),
        *("K_POINTS automatic", "{} {} {} 0 0 0\n".format(*mesh)),
    ]
    (folder / "pw.in").write_text("\n".join(lines))
    serial = os.environ | {f"{x}_NUM_THREADS": "1" for x in ("OMP", "OPENBLAS", "MKL")}
    log = subprocess.check_output(["pw.x", "-in", "pw.in"], cwd=folder, env=serial, text=True)
    clocks = re.findall(r"(?:init_run|electrons) +: *([\d.]+)s CPU", log)
    energy = float(re.findall(r"total energy += +(\S+) Ry", log)[-1]) / 2
    return Outcome(sum(map(float, clocks)), energy, _density(folder / "pwscf.save"))


def _density(folder: Path) -> np.ndarray:
    """The Fourier coefficients of the density, and then of any magnetization."""
    with FortranFile(folder / "charge-density.dat") as file:
        _, _, spins = file.read_ints()
        file.read_reals()  # the reciprocal cell
        file.read_ints()  # the indices of the waves
        return np.stack([file.read_record(np.complex128) for _ in range(spins)])
