"""Checks and enforces X(-R) = X(R)^H."""

from collections.abc import Iterator

import numpy as np

from torchpt.wannier.matrices import Matrices, element
from torchpt.wannier.text import fault
from torchpt.wannier.translations import locate, spell

_WANNIER90_ROUNDING = 1e-6  # in eV; files with more decimals are often converted from such ones
_RELATIVE_ROUNDING = 1e-6  # of single precision
_BATCH = 1 << 18  # elements at one time


def check_hermitian(matrices: Matrices) -> None:
    """Refuse hoppings that differ from their partners by more than rounding explains."""
    blocks, size = matrices.hoppings, matrices.size
    minus = locate(blocks.keys, -blocks.keys)
    if (minus < 0).any():
        key = blocks.keys[minus.argmin()]
        cause = (
            f"the hoppings are not Hermitian: there is R = {spell(key)}, but no R = "
            f"{spell(-key)}. Give every hopping in both directions."
        )
        raise fault(blocks.path, blocks.lines[minus.argmin()].min(), cause)
    values, degeneracies = blocks.values[:, 0], matrices.degeneracies[:, None, None]
    rounding = 2 * max(matrices.rounding, _WANNIER90_ROUNDING)
    for part in _batches(len(minus), size**2):
        own = values[part] / degeneracies[part]
        partner = _dagger(values[minus[part]]) / degeneracies[minus[part]]
        if (bad := abs(own - partner) > rounding + _RELATIVE_ROUNDING * abs(own)).any():
            block, m, n = np.argwhere(bad)[0]
            index = part.start + block
            other = element(-blocks.keys[index], n * size + m, size)
            cause = (
                f"the hoppings are not Hermitian. Divided by its degeneracy, "
                f"{element(blocks.keys[index], m * size + n, size)} is {own[block, m, n]:.8g} eV. "
                f"It must be the conjugate of {other}, on line {blocks.lines[minus[index], n, m]}, "
                f"which is {partner[block, m, n].conjugate():.8g} eV. Correct one of them."
            )
            raise fault(blocks.path, blocks.lines[index, m, n], cause)


def make_hermitian(values: np.ndarray) -> None:
    """Take the Hermitian part in place, of blocks whose reversed order is that of -R."""
    for part in _batches(len(values) // 2 + 1, values[0].size):
        mean = (values[part] + _dagger(values[::-1][part])) / 2
        values[part], values[::-1][part] = mean, _dagger(mean)


def _dagger(values: np.ndarray) -> np.ndarray:
    return values.conj().swapaxes(-1, -2)


def _batches(count: int, elements: int) -> Iterator[slice]:
    step = max(1, _BATCH // elements)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
