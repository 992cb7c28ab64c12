"""Small models, written as Wannier90 writes them. Everything here is in eV and angstrom.

`write(tmp_path / "x", honeycomb())` writes all six files, and returns the seed. `SAMPLES / "bn"`
is the seed of a sheet of hBN, from Quantum ESPRESSO 6.7 (PBE, 6 x 6 x 1) and Wannier90 3.1.0.
"""

import gzip
import itertools
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

HARTREE, BOHR = 27.211386245988, 0.529177210903
SAMPLES = Path(__file__).parent / "samples"
SUFFIXES = {
    "tb": "_tb.dat",
    "hr": "_hr.dat",
    "r": "_r.dat",
    "wsvec": "_wsvec.dat",
    "win": ".win",
    "xyz": "_centres.xyz",
}
TITLE = " written on 21Dec2025 at 09:53:08 "
HOME = (0, 0, 0)


@dataclass(frozen=True)
class Model:
    """Matrices are dicts by R. `shifts` is by `(R, m, n)`, with m and n from 0."""

    cell: np.ndarray
    hoppings: dict  # (n, n), <0m|H|Rn>, for R and for -R
    centres: np.ndarray  # Cartesian
    dipoles: dict = field(default_factory=dict)  # (3, n, n), <0m|r|Rn> besides the centres
    degeneracies: dict = field(default_factory=dict)
    shifts: dict = field(default_factory=dict)
    mesh: tuple | None = None

    @property
    def size(self):
        return len(self.centres)

    def position(self, r):
        centres = np.transpose(self.centres)[:, None] * np.eye(self.size) * (r == HOME)
        return centres + self.dipoles.get(r, 0) + 0j


def both_ways(size, *bonds):
    """The matrices of bonds `(R, m, n, value)`, with their conjugates. A value may be a vector."""
    matrices = {}
    for r, m, n, value in bonds:
        back = (tuple(-x for x in r), n, m)
        for (key, i, j), entry in {back: np.conj(value), (r, m, n): value}.items():
            empty = np.zeros((*np.shape(value), size, size), complex)
            matrices.setdefault(key, empty)[..., i, j] += entry
    return matrices


def honeycomb(hopping=-2.3, gap=4.0, second=0.0, spacing=2.5):
    """hBN, graphene with no `gap`, or Haldane's model with an imaginary `second` hopping."""
    cell = np.array([[spacing, 0, 0], [-spacing / 2, spacing * 0.75**0.5, 0], [0, 0, 10]])
    bonds = [(HOME, 0, 0, gap / 2), (HOME, 1, 1, -gap / 2)]
    bonds += [(r, 0, 1, hopping) for r in (HOME, (-1, 0, 0), (0, 1, 0))]
    for r in ((1, 0, 0), (0, 1, 0), (-1, -1, 0)):
        bonds += [(r, 0, 0, second), (r, 1, 1, np.conj(second))]
    return Model(cell, both_ways(2, *bonds), np.array([[1, 2, 0], [2, 1, 0]]) / 3 @ cell)


def honeycomb_bands(k, hopping=-2.3, gap=4.0, second=0.0):
    """In closed form, at `(points, 3)` fractions of the reciprocal vectors."""
    a, b, _ = 2 * np.pi * np.transpose(k)
    between = hopping * (1 + np.exp(-1j * a) + np.exp(1j * b))
    loop = np.exp(1j * a) + np.exp(1j * b) + np.exp(-1j * (a + b))
    mean, mass = 2 * np.real(second) * loop.real, gap / 2 - 2 * np.imag(second) * loop.imag
    return mean[:, None] + np.hypot(mass, abs(between))[:, None] * [-1, 1]


def on_mesh(model, mesh):
    """What a run on `mesh` sees of `model`: aliased matrices, degeneracies and shifts."""
    steps = np.array(list(itertools.product(range(-2, 3), repeat=3))) * mesh

    def nearest(r, bond=0):
        lengths = np.linalg.norm((r + steps) @ model.cell + bond, axis=1)
        return steps[lengths < lengths.min() + 1e-5]

    def aliased(matrices, r):
        own = (x for other, x in matrices.items() if not (np.subtract(other, r) % mesh).any())
        return sum(own, 0 * next(iter(matrices.values())))

    cells = sorted({tuple((r + t).tolist()) for r in np.ndindex(*mesh) for t in nearest(r)})
    pairs = list(np.ndindex(model.size, model.size))
    centres = np.asarray(model.centres)
    return replace(
        model,
        hoppings={r: aliased(model.hoppings, r) for r in cells},
        dipoles={r: aliased(model.dipoles, r) for r in cells if model.dipoles},
        degeneracies={r: len(nearest(r)) for r in cells},
        shifts={(r, m, n): nearest(r, centres[n] - centres[m]) for r in cells for m, n in pairs},
        mesh=tuple(mesh),
    )


def _whole(*values):
    return "".join(f"{x:5d}" for x in values)


def _exponential(x):
    """Fortran's E15.8, with a space before it."""
    digits, exponent = f"{abs(x):.7E}".replace(".", "").split("E")
    return f" {'-' if x < 0 else ' '}0.{digits}E{int(exponent) + (x != 0):+03d}"


def texts(model, win="", title=TITLE):
    """The text of each file, by the keys of `SUFFIXES`. `win` is added to the `.win` file."""
    cells, size = sorted(model.hoppings), model.size
    pairs = list(np.ndindex(size, size))
    counts = [f"{size:12d}", f"{len(cells):12d}"]
    weights = [model.degeneracies.get(r, 1) for r in cells]
    weights = [_whole(*weights[i : i + 15]) for i in range(0, len(cells), 15)]
    cell = ["".join(f"{x:26.16f}" for x in row) for row in model.cell]
    lines = {
        "tb": [title, *cell, *counts, *weights],
        "hr": [title, *counts, *weights],
        "r": [title, *counts],
        "wsvec": [f"##{title} with use_ws_distance=.{str(bool(model.shifts)).lower()}."],
        "win": [f"num_wann = {size}", "begin unit_cell_cart", *cell, "end unit_cell_cart"],
        "xyz": [f"{size:6d}", " Wannier centres, written by Wannier90"],
    }
    for kind, matrix in (("hr", model.hoppings.get), ("r", model.position)):
        for r in cells:
            lines["tb"] += ["", _whole(*r)]
            for n, m in pairs:
                parts = np.array(np.asarray(matrix(r))[..., m, n], complex, ndmin=1).view(float)
                lines["tb"] += [_whole(m + 1, n + 1) + "  " + "".join(map(_exponential, parts))]
                lines[kind] += [_whole(*r, m + 1, n + 1) + "".join(f"{x:12.6f}" for x in parts)]
    for r, (m, n) in itertools.product(cells, pairs):
        shifts = [_whole(*shift) for shift in model.shifts.get((r, m, n), [HOME])]
        lines["wsvec"] += [_whole(*r, m + 1, n + 1), _whole(len(shifts)), *shifts]
    lines["xyz"] += ["X   " + "".join(f"{x:17.8f}" for x in row) for row in model.centres]
    lines["win"] += [f"mp_grid = {_whole(*model.mesh)}"] if model.mesh else []
    lines["win"] += [win] if win else []
    return {kind: "\n".join(own) + "\n" for kind, own in lines.items()}


def save(seed, contents, kinds=None):
    """Write the texts of `kinds`, such as "hr win xyz", or all of them. Returns `seed`."""
    for kind in contents if kinds is None else kinds.split():
        content = contents[kind]
        data = content if isinstance(content, bytes) else content.encode()
        Path(f"{seed}{SUFFIXES[kind]}").write_bytes(data)
    return seed


def write(seed, model, kinds=None, win=""):
    return save(seed, texts(model, win), kinds)


def sample_texts():
    """The files of hBN, by the keys of `SUFFIXES`."""
    packed = {kind: (SAMPLES / f"bn{end}.gz").read_bytes() for kind, end in SUFFIXES.items()}
    return {kind: gzip.decompress(data).decode() for kind, data in packed.items()}


def at(model, matrices, k):
    """The Fourier sum of `matrices` of a `WannierModel`, at fractions `k`."""
    return np.tensordot(np.exp(2j * np.pi * np.asarray(k) @ model.translations.T), matrices, 1)


def levels(model, k):
    """Those of a `WannierModel`, in hartree."""
    return np.linalg.eigvalsh(at(model, model.hoppings, k))
