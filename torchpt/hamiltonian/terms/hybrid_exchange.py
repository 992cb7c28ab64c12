"""The exact exchange of a hybrid functional in a crystal."""

import warnings
from dataclasses import dataclass

import numpy as np

from torchpt.atoms.ions import Ions
from torchpt.atoms.vacuum import has_vacuum
from torchpt.basis.convolution import Convolution
from torchpt.basis.space import Space
from torchpt.basis.truncation import Range, Supercell
from torchpt.core.batch import per_member
from torchpt.core.errors import InputWarning
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Term
from torchpt.hamiltonian.terms.exchange import PairExchange
from torchpt.hamiltonian.xc.functional import ExactExchange


@dataclass(frozen=True, eq=False)
class HybridExchange(Term):
    """Fock exchange over the k-point mesh, for the interaction that `exact` describes.

    The interaction is truncated at the Wigner-Seitz cell of the mesh's supercell, with two
    exceptions that follow other codes. One that reaches as far as 1 / r is cut off at a sphere if
    the supercell is compact. In a solid, whose `ions` leave no vacuum, a short range keeps its
    images, unless it stands beside a 1 / r that needs the Wigner-Seitz cell.
    """

    exact: ExactExchange
    ions: Ions

    def warn_of_jump(self, space: Space, positions: np.ndarray) -> None:
        """Warn if the geometries `(B, atoms, 3)` do not all get the same truncation."""
        assert space.cell_grid is not None
        supercell = Supercell.of(space.cell_grid, space.kpoints or (1, 1, 1))
        if not self.exact.short or (self.exact.full and not supercell.compact):
            return
        if len(np.unique(has_vacuum(self.ions.structure, positions))) > 1:
            warnings.warn(
                "Some of the geometries leave vacuum in the cell and others do not. Short-range "
                "exchange is truncated only for the first kind, so the energy jumps between them. "
                "Use a larger cell or more k-points, which make the jump vanish.",
                InputWarning,
                stacklevel=4,
            )

    def _bind(self, binding: Binding) -> BoundTerm:
        grid, cells = binding.cell_grid, binding.space.kpoints or (1, 1, 1)
        fraction = binding.scalar("exchange_fraction", self.exact.fraction)
        supercell, vacuum = Supercell.of(grid, cells), np.zeros(1, bool)
        if self.exact.short:
            positions = self.ions.positions(binding).detach().cpu().numpy()
            vacuum = has_vacuum(self.ions.structure, positions)
        kinds, members = np.unique(vacuum, return_inverse=True)
        spectra = np.stack([self._spectrum(supercell, kind) for kind in kinds])
        spectrum = fraction.new_tensor(spectra if len(kinds) == 1 else spectra[members])
        symbol = (-per_member(fraction, spectrum) * spectrum).to(binding.dtype)
        return _Hybrid(Convolution(symbol, grid.shape, grid.shape, [[-3, -2, -1]]), True)

    def _spectrum(self, supercell: Supercell, vacuum: bool) -> np.ndarray:
        """The interaction's Fourier coefficients on the supercell."""
        _, full, short, omega, yukawa = self.exact
        spherical = full and supercell.compact
        truncated = supercell.in_sphere if spherical else supercell.in_wigner_seitz_cell
        values = full * truncated(Range()) if full else np.zeros(supercell.shape)
        if short:
            spectrum = truncated if vacuum or (full and not spherical) else supercell.with_images
            values += short * spectrum(Range(omega, yukawa))
        # On a Nyquist plane q and -q coincide, and V is Hermitian only for an even spectrum.
        return (values + np.roll(np.flip(values), 1, (0, 1, 2))) / (2 * supercell.cell.volume)


class _Hybrid(PairExchange):
    profiles = ()
