"""Run files of tight-binding models, and the same models written out in NumPy."""

import numpy as np

import torchpt as tp

CELL = np.array([[1, 0], [0.5, 0.75**0.5]])
CENTRES = np.array([[0, 0], [1 / 3, 1 / 3]]) @ CELL
HALDANE = """
[system]
type = "tight_binding"
cell = [[1, 0], [0.5, "sqrt(3)/2"]]
coordinates = "fractional"
centres = [[0, 0], ["1/3", "1/3"]]
onsite = [0.2, -0.2]
bonds = [
  { orbitals = [1, 2], hopping = -1 },
  { orbitals = [1, 2], translation = [-1, 0], hopping = -1 },
  { orbitals = [2, 1], translation = [0, 1], hopping = -1 },
  { orbitals = [1, 1], translation = [1, 0], hopping = 0.25, phase = "flux" },
  { orbitals = [1, 1], translation = [-1, 1], hopping = 0.25, phase = "flux" },
  { orbitals = [1, 1], translation = [0, -1], hopping = 0.25, phase = "flux" },
  { orbitals = [2, 2], translation = [1, 0], hopping = 0.25, phase = "-flux" },
  { orbitals = [2, 2], translation = [-1, 1], hopping = 0.25, phase = "-flux" },
  { orbitals = [2, 2], translation = [0, -1], hopping = 0.25, phase = "-flux" },
]
kpoints = 6
spin = "none"

[state]
electrons = 1
"""
CHAIN = """
[system]
type = "tight_binding"
cell = 2
bonds = [{ orbitals = [1, 1], translation = 1, hopping = "-w" }]
kpoints = 10

[state]
electrons = 1
"""
TRANSLATIONS = np.array([[0, 0], [1, 0], [-1, 1], [0, -1], [-1, 0], [1, -1], [0, 1]])


def haldane_hoppings(flux):
    second = 0.25 * np.diag(np.exp([1j * flux, -1j * flux]))
    hoppings = np.array([np.diag([0.2, -0.2]), *[second] * 3, *[second.conj()] * 3])
    hoppings[[0, 4, 3], 0, 1] = hoppings[[0, 1, 6], 1, 0] = -1
    return hoppings


def haldane(flux, kpoints=6):
    options = {"kpoints": kpoints, "centres": CENTRES, "spin": "none"}
    return tp.Hamiltonian.from_tight_binding(CELL, TRANSLATIONS, haldane_hoppings(flux), **options)


def chern_number(flux, count=24):
    """The integral over 2 pi of the lower band's curvature, the curl of i <u|grad u>."""
    fractions = np.indices((count, count)).transpose(1, 2, 0) / count
    phases = np.exp(2j * np.pi * fractions @ TRANSLATIONS.T)
    u = np.linalg.eigh(np.tensordot(phases, haldane_hoppings(flux), 1))[1][..., 0]
    loop = [u, np.roll(u, -1, 0), np.roll(u, (-1, -1), (0, 1)), np.roll(u, -1, 1)]  # anticlockwise
    links = [(a.conj() * b).sum(-1) for a, b in zip(loop, loop[1:] + loop[:1], strict=True)]
    return round(-np.angle(np.prod(links, 0)).sum() / (2 * np.pi))
