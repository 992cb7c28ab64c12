"""The Coulomb and exchange matrices of a molecule, in its orthonormal basis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core.numpy_call import through_numpy
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Context, Term

_PEAK_COPIES = 6  # of the packed integrals, while the exchange tables are made


def two_electron_terms(mf: Any, basis: np.ndarray, fractions: dict[float, float]) -> list[Term]:
    """J, and K if there is any. `fractions` weighs the exchange of each erf(omega r) / r.

    omega = 0 stands for the full 1 / r.
    """
    pairs = basis.shape[0] * (basis.shape[0] + 1) // 2
    fits = _PEAK_COPIES * 8e-6 * pairs**2 <= mf.max_memory

    def direct_exchange(dms: np.ndarray) -> np.ndarray:
        pieces = [mf.get_k(mf.mol, dms, hermi=0, omega=omega or None) for omega in fractions]
        return -np.tensordot(list(fractions.values()), pieces, 1)

    coulomb: _Table | _Direct = _Direct(basis, lambda dms: mf.get_j(mf.mol, dms, hermi=1))
    exchange: _Table | _Direct = _Direct(basis, direct_exchange)
    if fits and getattr(mf, "with_df", None) is None:
        coulomb, exchange = _tables(mf, basis, fractions)
    return [CoulombMatrix(coulomb), *([FockExchange(exchange)] if fractions else [])]


@dataclass(frozen=True, eq=False)
class _Table:
    """A linear map of real matrices, stored for pairs i >= j.

    `even` acts on symmetric matrices and `odd` on antisymmetric ones. `pair` `(n, n)` numbers the
    pairs, and `lower` gives their places in a flattened matrix. `signs` is that of i - j.
    """

    even: Tensor
    odd: Tensor | None
    pair: Tensor
    lower: Tensor
    signs: Tensor

    def to(self, binding: Binding) -> "_Table":
        odd = None if self.odd is None else binding.cast(self.odd)
        pair, lower = self.pair.to(binding.device), self.lower.to(binding.device)
        return _Table(binding.cast(self.even), odd, pair, lower, binding.cast(self.signs))

    def __call__(self, rho: Tensor) -> Tensor:
        """For Hermitian `rho`. Without `odd` the result is real."""
        lower = rho.reshape(-1, self.pair.numel()).index_select(1, self.lower)
        real = (lower.real.contiguous() @ self.even).index_select(1, self.pair.flatten())
        if self.odd is None:
            return real.view(rho.shape)
        imaginary = (lower.imag.contiguous() @ self.odd).index_select(1, self.pair.flatten())
        return torch.complex(real.view(rho.shape), imaginary.view(rho.shape) * self.signs)


def _tables(mf: Any, basis: np.ndarray, fractions: dict[float, float]) -> tuple[_Table, _Table]:
    size = basis.shape[1]
    i, j = np.tril_indices(size)
    pair = np.empty((size, size), dtype=np.int32)
    pair[i, j] = pair[j, i] = np.arange(len(i))
    index = np.arange(size, dtype=float)
    signs = torch.from_numpy(np.sign(index[:, None] - index))
    copies = np.where(i == j, 1.0, 2.0)[:, None]

    def table(even: np.ndarray, odd: np.ndarray | None) -> _Table:
        places = torch.from_numpy(pair).long(), torch.from_numpy(i * size + j), signs
        even *= copies
        return _Table(
            torch.from_numpy(even), None if odd is None else torch.from_numpy(odd), *places
        )

    full = _integrals(mf, basis, 0.0)
    if not fractions:
        return (table(full, None),) * 2
    mixed = np.zeros_like(full)
    for omega, share in fractions.items():
        mixed -= share * (_integrals(mf, basis, omega) if omega else full)
    even = mixed[pair[i][:, i], pair[j][:, j]]  # (ik|jl) for the pairs (ij) and (kl)
    crossed = mixed[pair[i][:, j], pair[j][:, i]]
    del mixed
    odd = even - crossed
    even += crossed
    even /= 2
    return table(full, None), table(even, odd)


def _integrals(mf: Any, basis: np.ndarray, omega: float) -> np.ndarray:
    """(ij|kl) in the orthonormal basis, for i >= j and k >= l."""
    from pyscf import ao2mo

    if omega:
        with mf.mol.with_range_coulomb(omega):
            packed = mf.mol.intor("int2e", aosym="s8")
    else:
        packed = mf.mol.intor("int2e", aosym="s8") if mf._eri is None else mf._eri
    packed = ao2mo.restore(8, packed, basis.shape[0])
    return ao2mo.restore(4, ao2mo.incore.full(packed, basis), basis.shape[1])


@dataclass(frozen=True, eq=False)
class _Direct:
    """The same map from PySCF's `build`, which takes real density matrices of atomic orbitals."""

    basis: np.ndarray
    build: Callable[[np.ndarray], np.ndarray]

    def to(self, binding: Binding) -> "_Direct":
        return self

    def __call__(self, rho: Tensor) -> Tensor:
        refusal = (
            "PySCF builds this molecule's Coulomb and exchange matrices, so they have no gradient. "
            "Leave out density fitting, and raise mf.max_memory until the integrals fit."
        )
        if not rho.is_complex():
            return through_numpy(self._real, rho, refusal)
        return torch.complex(*through_numpy(self._real, torch.stack([rho.real, rho.imag]), refusal))

    def _real(self, rho: np.ndarray) -> np.ndarray:
        dms = self.basis @ rho.reshape(-1, *rho.shape[-2:]) @ self.basis.T
        return (self.basis.T @ self.build(dms) @ self.basis).reshape(rho.shape)


@dataclass(frozen=True, eq=False)
class CoulombMatrix(Term):
    """J of all the electrons."""

    build: _Table | _Direct

    def _bind(self, binding: Binding) -> BoundTerm:
        return _Hartree(self.build.to(binding))


@dataclass(frozen=True, eq=False)
class FockExchange(Term):
    """-K of each spin."""

    build: _Table | _Direct

    def _bind(self, binding: Binding) -> BoundTerm:
        return _Exchange(self.build.to(binding))


@dataclass(frozen=True)
class _Exchange(BoundTerm):
    build: _Table | _Direct
    name = "exchange"
    nonlinear = True

    @property
    def cost(self) -> float:
        if isinstance(self.build, _Table):
            return 5e-5 * self.build.even.numel() * (1 if self.build.odd is None else 2)
        return 500 + 2e-3 * len(self.build.basis) ** 4

    def operator(self, context: Context) -> Operator:
        return Operator(matrix=self.build(context.density.matrix))

    def energy(self, context: Context) -> Tensor:
        return super().energy(context) / 2


class _Hartree(_Exchange):
    name = "hartree"

    def operator(self, context: Context) -> Operator:
        density = context.density
        rho = density.space.per_cell(density.matrix)[:, None]
        coulomb = self.build(rho if isinstance(self.build, _Table) else rho.real)
        return Operator(matrix=coulomb)
