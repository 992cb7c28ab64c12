"""A converged PySCF object as a Hamiltonian and a state."""

import contextlib
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.atomic_orbitals import AtomicOrbitals
from torchpt.basis.basis import FiniteBasis
from torchpt.basis.operator import Operator
from torchpt.core.errors import InputWarning
from torchpt.core.inputs import CPU
from torchpt.core.state import Factors, State
from torchpt.equilibrium.rank import CUTOFF
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.term import BoundTerm, Constant, Context, Term
from torchpt.hamiltonian.xc.definition import UnknownFunctionalError
from torchpt.molecules import cores
from torchpt.molecules.coulomb import two_electron_terms
from torchpt.molecules.functional import Functional
from torchpt.molecules.functional_check import check_functional

_AGREEMENT = 1e-6  # hartree, between PySCF's Fock matrix and energy and ours


def from_pyscf(mf: Any) -> tuple[Hamiltonian, State]:
    """The Hamiltonian and the state of a converged RHF, UHF, RKS or UKS object.

    The basis is the symmetrically orthonormalised atomic orbitals, or `mf.mo_coeff` if PySCF has
    dropped dependent ones. The state holds the occupied orbitals, smeared or not, and the energy
    includes the nuclear repulsion. Drive it with `H + Field(...)`, `H + Kick(...)` or `kick`.

    Raises:
        ValueError: If `mf` has not converged, or holds physics that would be lost.
    """
    _check(mf)
    if lacking := cores.lacking(mf.mol):
        warnings.warn(
            f"The basis of {', '.join(lacking)} was made for a core potential, and mf.mol has "
            "none, so the core electrons fill valence functions. Give gto.M its ecp or pseudo.",
            InputWarning,
            stacklevel=2,
        )
    mf = mf.copy()
    mf.mol, mf.verbose = mf.mol.copy(), 0
    overlap = np.asarray(mf.get_ovlp())
    orbitals = np.reshape(mf.mo_coeff, (-1, *np.shape(mf.mo_coeff)[-2:]))
    basis = _orthonormal_basis(orbitals[0], overlap)
    fractions, semilocal = _exchange_recipe(mf)
    terms = [
        Core(torch.from_numpy(basis.T @ mf.get_hcore() @ basis)),
        NuclearRepulsion(_constant_energy(mf)),
        *two_electron_terms(mf, basis, fractions),
        *([Functional(mf, basis)] if semilocal else []),
    ]
    levels, space = basis.T @ overlap @ orbitals, FiniteBasis(basis.shape[1])
    if mf.mol.nao == len(basis):  # a model Hamiltonian has no atomic orbitals
        with mf.mol.with_common_origin((0, 0, 0)):
            position = torch.from_numpy(basis.T @ mf.mol.intor_symmetric("int1e_r") @ basis)
        space = FiniteBasis(space.size, position, AtomicOrbitals(mf.mol, basis, levels))
    spin = "polarized" if len(orbitals) == 2 else "restricted"
    hamiltonian = Hamiltonian(space, terms, spin)
    state = _occupied(levels, np.reshape(mf.mo_occ, (len(orbitals), -1)))
    _verify(mf, basis, hamiltonian, state)
    return hamiltonian, state


@dataclass(frozen=True, eq=False)
class Core(Term):
    """The kinetic energy and the attraction of the nuclei."""

    matrix: Tensor

    def _bind(self, binding: Binding) -> BoundTerm:
        return Constant(binding.matrix("The core Hamiltonian", self.matrix), "core")


@dataclass(frozen=True, eq=False)
class NuclearRepulsion(Term):
    """The energy of the fixed nuclei."""

    energy: float

    def _bind(self, binding: Binding) -> BoundTerm:
        return _Offset(self.energy)


@dataclass(frozen=True)
class _Offset(BoundTerm):
    value: float
    name = "nuclear"
    static = True
    local = True

    def operator(self, context: Context) -> Operator:
        return Operator()

    def energy(self, context: Context) -> Tensor:
        return context.density.phi.real.new_full((len(context.density.phi),), self.value)


def _check(mf: Any) -> None:
    try:
        from pyscf import scf
    except ImportError as error:
        raise ImportError("from_pyscf needs PySCF. Install torchpt[pyscf].") from error
    kind = type(mf).__name__
    if not isinstance(mf, scf.hf.SCF):
        raise ValueError(f"mf is a {kind}. Give a PySCF object such as scf.RHF(mol).run().")
    if hasattr(mf.mol, "lattice_vectors"):
        raise ValueError("mf is periodic, and from_pyscf takes molecules. Put solids on a Grid.")
    if isinstance(mf, scf.rohf.ROHF) or not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        raise ValueError(
            f"mf is a {kind}. Use RHF or RKS for a closed shell, and UHF or UKS for an open one."
        )
    if getattr(mf, "with_solvent", None) is not None:
        raise ValueError("mf has a solvent, whose dynamics torchpt lacks. Run it in the gas phase.")
    if mf.mo_coeff is None or not mf.converged:
        raise ValueError("mf has not converged. Call mf.run(), with a larger max_cycle if need be.")
    if np.iscomplexobj(mf.mo_coeff):
        raise ValueError("mf has complex orbitals. Converge it from a real guess.")
    if not hasattr(mf, "xc"):
        return
    if mf.do_nlc():
        raise ValueError(f"{mf.xc} has non-local (VV10) correlation. Use a functional without it.")
    with contextlib.suppress(UnknownFunctionalError):  # the user's own, or one of XCFun
        check_functional(str(mf.xc), getattr(mf, "do_disp", bool)())


def _orthonormal_basis(orbitals: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """The new basis functions, as columns of coefficients of the atomic orbitals."""
    if orbitals.shape[1] < len(overlap):
        return np.array(orbitals)
    weights, directions = np.linalg.eigh(overlap)
    return directions / np.sqrt(weights) @ directions.T


def _exchange_recipe(mf: Any) -> tuple[dict[float, float], bool]:
    """The share of Fock exchange at each range, and whether there is a functional beside it."""
    if not hasattr(mf, "xc"):
        return {0.0: 1.0}, False
    omega, long_range, short_range = mf._numint.rsh_and_hybrid_coeff(mf.xc, spin=mf.mol.spin)
    fractions = {0.0: short_range} | ({omega: long_range - short_range} if omega else {})
    semilocal = mf._numint._xc_type(mf.xc) != "HF"
    if semilocal and mf.grids.coords is None:
        mf.initialize_grids(mf.mol, mf.make_rdm1())
    return {reach: share for reach, share in fractions.items() if share}, semilocal


def _constant_energy(mf: Any) -> float:
    dispersion = mf.get_dispersion() if getattr(mf, "do_disp", bool)() else 0.0
    return float(mf.energy_nuc() + dispersion)


def _occupied(orbitals: np.ndarray, electrons: np.ndarray) -> State:
    """The state of `orbitals` `(spins, n, n)` that hold `electrons` `(spins, n)`."""
    filling = electrons * len(electrons) / 2
    kept = filling > CUTOFF
    order = np.argsort(~kept, axis=1, kind="stable")[:, : kept.sum(1).max()]
    phi = torch.from_numpy(np.take_along_axis(orbitals, order[:, None], 2))
    sigma = torch.diag_embed(torch.from_numpy(np.take_along_axis(filling, order, 1)))
    return State(phi, sigma) if len(phi) == 2 else State(phi[0], sigma[0])


def _verify(mf: Any, basis: np.ndarray, hamiltonian: Hamiltonian, state: State) -> None:
    """Refuse an object that has been given a term which the conversion does not know."""
    dm, core = mf.make_rdm1(), mf.get_hcore()
    potential = mf.get_veff(mf.mol, dm)
    fock = basis.T @ np.asarray(mf.get_fock(core, vhf=potential, dm=dm)) @ basis
    system = hamiltonian._bind((), torch.complex128, CPU)
    density = system.density(Factors.of(state, (), hamiltonian.blocks))
    time = torch.zeros(1, dtype=torch.float64, device=CPU)
    ours = system.operator(time, density).dense(density.phi)[0].numpy()
    energy = sum(value.item() for value in system.energies(time, density).values())
    # Where a spin has no density its xc potential is rounding noise, so compare F rho.
    difference = (ours - fock) @ density.matrix[0].numpy() if hasattr(mf, "xc") else ours - fock
    misfit = max(np.abs(difference).max(), abs(energy - mf.energy_tot(dm, core, potential)))
    if not misfit <= _AGREEMENT:
        raise ValueError(
            f"mf is a {type(mf).__name__} whose Fock matrix or energy has a term that torchpt "
            f"lacks: they differ by {misfit:.0e} hartree. Use plain Hartree-Fock or Kohn-Sham."
        )
    if not abs(energy - mf.e_tot) <= 100 * max(_AGREEMENT, mf.conv_tol):
        raise ValueError(
            f"The orbitals of mf have the energy {energy:.6f}, but mf.e_tot is {mf.e_tot:.6f}: it "
            "was changed after it converged. Call mf.run() again."
        )
