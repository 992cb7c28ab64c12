"""The exact exchange of a hybrid functional in a crystal."""

import math
from dataclasses import dataclass

import numpy as np

from torchpt.basis.convolution import Convolution
from torchpt.basis.density_grid import CellGrid
from torchpt.core.batch import per_member
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Term
from torchpt.hamiltonian.terms.exchange import PairExchange
from torchpt.hamiltonian.xc.functional import ExactExchange


@dataclass(frozen=True, eq=False)
class HybridExchange(Term):
    """Fock exchange over the k-point mesh, for the interaction that `exact` describes.

    1 / r is singular at q = 0, so it is cut off at the sphere whose volume is that of the mesh's
    supercell: Spencer and Alavi, Phys. Rev. B 77, 193110 (2008).
    """

    exact: ExactExchange

    def _bind(self, binding: Binding) -> BoundTerm:
        grid, cells = binding.cell_grid, binding.space.kpoints or (1, 1, 1)
        fraction = binding.scalar("exchange_fraction", self.exact.fraction)
        spectrum = fraction.new_tensor(_spectrum(self.exact, grid, cells))[None]
        symbol = (-per_member(fraction, spectrum) * spectrum).to(binding.dtype)
        return _Hybrid(Convolution(symbol, grid.shape, grid.shape, [[-3, -2, -1]]), True)


class _Hybrid(PairExchange):
    profiles = ()


def _spectrum(exact: ExactExchange, grid: CellGrid, cells: tuple[int, ...]) -> np.ndarray:
    """The interaction's Fourier coefficients on the supercell."""
    sizes = [n * count for n, count in zip(grid.shape, cells, strict=True)]
    axes = zip(sizes, grid.shape, strict=True)
    lines = np.ix_(*(np.fft.fftfreq(size, 1 / n) for size, n in axes))
    columns = grid.cell.reciprocal.vectors.T
    squares = sum(sum(map(np.multiply, lines, column)) ** 2 for column in columns)
    volume = grid.cell.volume * math.prod(cells)
    radius = (3 * volume / (4 * math.pi)) ** (1 / 3)
    truncated = (radius * np.sinc(np.sqrt(squares) * radius / math.tau)) ** 2
    values = exact.full * 2 * math.pi * truncated
    if exact.short:
        x = np.maximum(squares / (4 * exact.omega**2), 1e-30)
        values = values - exact.short * math.pi / exact.omega**2 * np.expm1(-x) / x
    # On a Nyquist plane q and -q coincide, and V is Hermitian only for an even spectrum.
    return (values + np.roll(np.flip(values), 1, (0, 1, 2))) / (2 * volume)
