"""The Hamiltonian as users build it."""

import copy
import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchpt.atoms.ions import Ions
from torchpt.atoms.library import Choices, choose_pseudopotentials
from torchpt.atoms.structure import Structure
from torchpt.basis.basis import Basis, FiniteBasis
from torchpt.basis.space import Space
from torchpt.basis.tight_binding import TightBinding
from torchpt.core import inputs, memory
from torchpt.core.algebra import identity
from torchpt.core.batch import flatten
from torchpt.core.inputs import Values
from torchpt.core.processes import ALONE, Group, Processes
from torchpt.core.state import Factors, State, require_state
from torchpt.hamiltonian import crystal, matrices, tight_binding
from torchpt.hamiltonian import group as checks
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.bound import BoundHamiltonian, Classical, sum_operators
from torchpt.hamiltonian.jump import Jump
from torchpt.hamiltonian.relaxation import BoundRelaxation
from torchpt.hamiltonian.spins import BySpin
from torchpt.hamiltonian.summands import Summands
from torchpt.hamiltonian.term import BoundTerm, Coupling, Ingredient, Term
from torchpt.hamiltonian.terms.custom import MeanField
from torchpt.hamiltonian.terms.matrix import Matrix, size_of
from torchpt.hamiltonian.vector_potential import BoundKick
from torchpt.hamiltonian.xc.names import functional_named
from torchpt.wannier.reader import read_wannier90

_UNCOUPLED = (Coupling.UNABLE, Coupling.EXEMPT)


class Hamiltonian:
    """A sum of terms, H(t, rho), in the equation i epsilon d rho/dt = [H, rho].

    Args:
        grid: The grid that the terms live on.
        terms: `Kinetic()`, `Potential(v)`, `Drive(profile, envelope)` and so on. `H + term`
            gives a Hamiltonian with one more.
        spin: "none" (one electron per orbital), "restricted" (two) or "polarized" (two blocks).
        kpoints: The number of k-points along each axis, on a mesh centred at Gamma.
        epsilon: The parameter of the singularly perturbed equation.

    Every parameter may carry batch axes, and `batch_shape` is what they broadcast to.
    """

    _ions: Ions | None = None
    _reducible = False

    def __init__(
        self,
        grid: Basis,
        terms: Iterable[Term],
        spin: str = "none",
        *,
        kpoints: int | Sequence[int] | None = None,
        epsilon: Values = 1.0,
    ) -> None:
        self._space = Space.of(grid, spin, kpoints)
        self.grid = self._space.uniform_grid
        self.terms = tuple(terms)
        self.spin = spin
        self.epsilon = epsilon
        self._labels: dict[str, Tensor] | None = None
        binding = Binding(space=self._space)
        binding.scalar("epsilon", epsilon, positive=True)
        self._shapes, self._found = binding.shapes, binding.swept
        self._first_of_role: dict[str, Term] = {}
        self._survey(self.terms)

    @classmethod
    def from_matrices(
        cls,
        h0: BySpin[Values | Callable[..., Any]],
        drives: Iterable[tuple[BySpin[Values], Callable[..., Any]]] = (),
        mean_field: Callable[..., Tensor] | None = None,
        *,
        position: Values | None = None,
        spin: str = "none",
        epsilon: Values = 1.0,
    ) -> "Hamiltonian":
        """H = h0 + sum of envelope(t) matrix + mean_field(rho), for any finite system.

        Args:
            h0: Hermitian `(*batch, Ng, Ng)`, or a function of time that returns that. Any matrix
                here may be one sparse matrix instead. With spin="polarized", h0 and the matrix of
                a drive may be a dict with the keys "up" and "down".
            drives: Pairs of a Hermitian matrix and a real function of time. For a complex one,
                add `Matrix(matrix, envelope, add_adjoint=True)`.
            mean_field: Takes rho `(*batch, *blocks, Ng, Ng)`, or t and rho, to a Hermitian matrix.
            position: `(Ng, Ng)` or `(axes, Ng, Ng)`, which dipoles, fields and kicks need.
        """
        size = size_of("h0", h0)
        terms: list[Term] = [Matrix(h0)]
        for drive in drives:
            if not isinstance(drive, tuple | list) or len(drive) != 2:
                raise ValueError("Give drives as a list of pairs: [(matrix, envelope), ...].")
            terms.append(Matrix(*drive))
        if mean_field is not None:
            terms.append(MeanField(mean_field))
        position = None if position is None else matrices.read_positions(position, size)
        return cls(FiniteBasis(size, position), terms, spin, epsilon=epsilon)

    @classmethod
    def from_atoms(
        cls,
        atoms: Any,
        cutoff: float,
        *,
        xc: str = "lda",
        kpoints: int | Sequence[int] | None = None,
        kshift: Values = 0,
        fft: int | Sequence[int] | None = None,
        pseudopotentials: Choices | None = None,
        spin: str = "restricted",
        positions: Values | None = None,
        exchange_fraction: Values | None = None,
        symmetry: bool = True,
        group: "Group | None" = None,
    ) -> "Hamiltonian":
        """The Kohn-Sham Hamiltonian of a crystal, or of a molecule in a box, in plane waves.

        Args:
            atoms: An `ase.Atoms`, in angstrom. A list of them with one cell and formula is a batch.
            cutoff: The kinetic cut-off of the orbitals, in hartree.
            xc: "lda", "pbe", "pbe0", "hse06", or another LDA, GGA or hybrid of libxc.
            kpoints: The k-points along each axis, on a mesh centred at Gamma, which comes first.
            kshift: Moves the mesh by this many steps: one number or three.
            fft: The density's grid. By default, the smallest fast one that holds twice the sphere
                of plane waves and respects the symmetry of `atoms`.
            pseudopotentials: From element to a GTH name, such as "gth-pade-q3", or to a UPF or
                psp8 file. Other elements get the default of "gth-pade" or, for a GGA, "gth-pbe".
            spin: "restricted" or "polarized".
            positions: Cartesian bohr, `(*batch, atoms, 3)`, in place of those of `atoms`. They
                may need a gradient.
            exchange_fraction: The share of exact exchange in "pbe0" or "hse06", in place of 1/4.
            symmetry: Work on the irreducible k-points where that gives the same results.
            group: A process group of `torch.distributed`, over which the k-points are spread.
                Each of its processes must make this call, and those that take the Hamiltonian.
        """
        with (processes := Processes.of(group)).together():
            if spin not in ("restricted", "polarized"):
                raise ValueError(f"spin is {spin!r}. A crystal's is 'restricted' or 'polarized'.")
            if symmetry not in (True, False):
                raise ValueError(f"symmetry is {symmetry!r}. Give True or False.")
            structure, functional = Structure.of(atoms), functional_named(xc, exchange_fraction)
            if positions is not None and structure.positions.ndim > 2:
                raise ValueError(
                    "Give a list of atoms or `positions`, not both. Each makes a batch."
                )
            mesh = () if kpoints is None else crystal.three_counts("kpoints", kpoints)
            kind = functional.name, functional.gradient_corrected
            chosen = choose_pseudopotentials(structure.elements, pseudopotentials, *kind)
            ions = Ions(structure, chosen, structure.positions if positions is None else positions)
            spins, parts = 1 + (spin == "polarized"), crystal.most_parts(symmetry, processes.size)
            basis = crystal.plane_waves(ions, cutoff, mesh, kshift, fft, spins, parts)
            crystal.warn_of_atoms(atoms, structure, mesh, spin, symmetry and positions is None)
            terms = crystal.kohn_sham_terms(ions, functional)
            hamiltonian = cls(basis, terms, spin, kpoints=mesh or None)
            hamiltonian._ions, hamiltonian._reducible = ions, bool(symmetry)
            crystal.warn_of_jump(terms, hamiltonian._space, ions.given)
            return hamiltonian._over(processes)

    @classmethod
    def from_tight_binding(
        cls,
        cell: Values,
        translations: Values,
        hoppings: BySpin[Values],
        *,
        kpoints: int | Sequence[int],
        kshift: Values = 0,
        centres: Values | None = None,
        position: Values | None = None,
        spin: str = "restricted",
        group: "Group | None" = None,
    ) -> "Hamiltonian":
        """H_mn(k) = the sum over R of exp(i k.R) <0m|H|Rn>, in d = 1, 2 or 3 dimensions.

        Args:
            cell: The lattice vectors `(d, d)`, in rows.
            translations: The R, as whole numbers `(R, d)` of those.
            hoppings: <0m|H|Rn> as `(*batch, R, n, n)`, with each bond in both directions. With
                spin="polarized" it may be a dict with the keys "up" and "down".
            kpoints: The k-points along each lattice vector, on a mesh that starts at Gamma. One
                number serves all along which there are translations.
            kshift: Moves the mesh by this many steps: one number or d.
            centres: The Cartesian positions `(n, d)` of the orbitals, which a field needs.
            position: In their place, the whole <0m|r|Rn> as `(R, d, n, n)`. Its Hermitian part is
                used.
            spin: "restricted" (two electrons per orbital), "none" (one) or "polarized".
            group: As for `from_atoms`.
        """
        with (processes := Processes.of(group)).together():
            arguments = cell, translations, hoppings, kpoints, kshift, centres, position
            basis, term = tight_binding.model(*arguments)
            return cls._of_model(basis, term, spin, tight_binding.GIVE_POSITIONS)._over(processes)

    @classmethod
    def from_wannier90(
        cls,
        seed: str | os.PathLike[str],
        *,
        kpoints: int | Sequence[int],
        kshift: Values = 0,
        centres_only: bool = False,
        spin: str | None = None,
        group: "Group | None" = None,
    ) -> "Hamiltonian":
        """The tight-binding model in the files of Wannier90, in hartree and bohr.

        Args:
            seed: A path without its suffix. It reads `_tb.dat`, or else `_hr.dat` with `.win` and
                `_r.dat` or `_centres.xyz`; and `_wsvec.dat` if it is there. Any may be gzipped.
            kpoints, kshift, group: As for `from_tight_binding`.
            centres_only: Keep of the position matrix only the centres, as Peierls phases do.
            spin: By default "none" if the `.win` file has spinors or names one spin, and else
                "restricted".
        """
        with (processes := Processes.of(group)).together():
            if centres_only not in (True, False):
                raise ValueError(f"centres_only is {centres_only!r}. Give True or False.")
            read = read_wannier90(seed, centres_only=bool(centres_only))
            arguments = read.cell, read.translations, read.hoppings, kpoints, kshift
            basis, term = tight_binding.model(*arguments, read.centres, read.position)
            spin = tight_binding.spin_of(read) if spin is None else spin
            return cls._of_model(basis, term, spin, tight_binding.WRITE_POSITIONS)._over(processes)

    @classmethod
    def _of_model(cls, basis: TightBinding, term: Term, spin: str, remedy: str) -> "Hamiltonian":
        """That of `tight_binding.model`. `remedy` says how to give positions that it lacks."""
        hamiltonian = cls(basis, [term], spin, kpoints=basis.counts)
        tight_binding.warn_of_positions(basis, remedy)
        return hamiltonian

    @property
    def electrons(self) -> float:
        """The valence electrons in the neutral cell of a crystal."""
        total = math.fsum(self._crystal("electrons").charges)
        return int(total) if total.is_integer() else total

    @property
    def volume(self) -> float:
        """The volume of a cell, in cubic bohr. For a tight-binding sheet or chain, its area or
        length.
        """
        if model := self._space.tight_binding:
            return model.volume
        return self._crystal("volume").structure.cell.volume

    @property
    def kpoints(self) -> Tensor:
        """The Cartesian k-points `(k-points, axes)`, in the order of a state's blocks."""
        if not self._space.kpoints:
            raise AttributeError("This Hamiltonian has no `kpoints`. Build it with kpoints=...")
        return self._space.mesh()

    @property
    def fft(self) -> tuple[int, ...]:
        """The shape of a crystal's density grid."""
        self._crystal("fft")
        return self._space.basis.point_shape

    def _crystal(self, name: str) -> Ions:
        if self._ions is None:
            raise AttributeError(f"Only a Hamiltonian made by from_atoms has `{name}`.")
        return self._ions

    @property
    def size(self) -> int:
        """Ng, the number of grid points, basis functions or plane waves."""
        return self._space.size

    @property
    def blocks(self) -> tuple[int, ...]:
        """The block axes of a state: 2 if spin-polarized, then the number of k-points."""
        return self._space.blocks

    def __add__(self, term: Term) -> "Hamiltonian":
        extended = copy.copy(self)
        extended.terms = (*self.terms, term)
        extended._labels = None
        extended._survey([term])
        return extended

    def __repr__(self) -> str:
        names = " + ".join(type(term).__name__ for term in self.terms)
        space, swept = self._space, ", ".join(self._swept())
        facts = [names or "0", repr(self.grid) if self.grid else space.basis.description]
        facts += [f"size {self.size}", *[f"spin {self.spin}"] * (self.spin != "none")]
        facts += [f"k-points {space.kpoints}"] * bool(space.kpoints)
        facts += [f"on {space.processes.size} process(es)"] * bool(space.processes)
        if self.batch_shape:
            facts += [f"batch {self.batch_shape}" + f" over {swept}" * bool(swept)]
        return f"Hamiltonian({'; '.join(facts)})"

    def matrix(self, t: Values = 0.0, rho: Values | None = None) -> Tensor:
        """H(t, rho) as dense matrices `(*batch, *blocks, Ng, Ng)`.

        `rho` is `(*batch, *blocks, Ng, Ng)`. Without it the terms that depend on rho are left
        out, and kicks and jumps always are. It is differentiable in `t`, `rho` and the parameters.
        """
        time = inputs.as_tensor("t", t)
        rho = None if rho is None else inputs.as_tensor("rho", rho)
        count = math.prod((*self.batch_shape, *self.blocks))
        remedy = "Use a smaller grid, or fewer members."
        device = time.device if rho is None else rho.device
        memory.require(32 * (count + 1) * self.size**2, device, "H as a matrix", remedy)
        unit = identity(self.size, time).to(torch.complex128)
        given = 0 * unit if rho is None else rho
        state = State(unit.to(given.device), given, check=False)
        batch = self._batch_with(state, t=time.shape)
        span = [bound.item() for bound in time.detach().aminmax()]
        system = self._bind(batch, torch.complex128, given.device, span).since(-math.inf)
        factors = Factors.of(state, batch, self.blocks)
        density = system.density(factors)
        density.matrix = factors.sigma
        terms = (p for p in system.varying if rho is not None or not p.nonlinear)
        context = system.context(flatten(time.to(given.device), batch, 0), density)
        operator = sum_operators(terms, context, system.static)
        dense = operator.dense(factors.phi).expand(factors.phi.shape)
        return dense.reshape(*batch, *self.blocks, self.size, self.size)

    def _on(self, space: Space) -> "Hamiltonian":
        """The same terms on other k-points."""
        other = copy.copy(self)
        other._space = space
        return other

    def _over(self, processes: Processes) -> "Hamiltonian":
        """The same with its k-points to be spread over `processes`."""
        if processes:
            checks.refuse_hybrid(self.terms)
        return self._on(replace(self._space, processes=processes))

    def _alone(self) -> "Hamiltonian":
        return self._over(ALONE)

    def _for(self, state: State) -> "Hamiltonian":
        """Without its group if `state` is whole, so that one process can look at that by itself."""
        return self if state._spread else self._alone()

    def _sample(self, count: int = 1) -> "Hamiltonian":
        """The same terms on a `Space.sample`."""
        return self._on(self._space.sample(count))

    def _survey(self, terms: Sequence[Term]) -> None:
        """Check the new `terms`, and update the batch shape.

        Of the earlier terms, only the first with each role is bound again, to check that they go
        together. So adding terms one by one takes a time in proportion to their number.
        """
        for term in terms:
            if isinstance(term, list | tuple) and term and isinstance(term[0], Term):
                raise ValueError(
                    "A list is not a term. Add its terms in turn, or by sum(terms, H)."
                )
            if not isinstance(term, Term):
                raise ValueError(f"{term!r} is not a term. Use, say, Kinetic() or Potential(v).")
        points, remedy = math.prod(self._space.basis.point_shape), "Use a coarser grid."
        memory.require(4 * 8 * points, inputs.CPU, f"A Hamiltonian on {points:,} points", remedy)
        scratch = Binding(space=self._space.sample(1), ions=self._ions)
        binding = replace(scratch, shapes=dict(self._shapes), swept=dict(self._found))
        with torch.no_grad():
            earlier = self._ingredients(dict.fromkeys(self._first_of_role.values()), scratch)
            each = [self._ingredients([term], binding) for term in terms]
            epsilon = scratch.scalar("epsilon", self.epsilon)
            BoundHamiltonian.of(scratch.space, [*chain(earlier, *each)], epsilon, binding.dtype)
        pairs = reversed(list(zip(terms, each, strict=True)))
        firsts = {role: term for term, own in pairs for bound in own for role in _roles(bound)}
        self._first_of_role = firsts | self._first_of_role
        self.batch_shape = inputs.broadcast(binding.shapes)
        self._shapes, self._found = binding.shapes, binding.swept

    def _swept(self) -> dict[str, Tensor]:
        """The scalar parameters that differ between members, for labels."""
        return self._found if self._labels is None else self._labels

    def _batch_with(self, state: State, **others: Sequence[int]) -> tuple[int, ...]:
        """Check that `state` fits, and return the batch shape that it and `others` give."""
        require_state("state", state)
        own = self._space.batch_of(state, "The state")
        self._space.check_padding(state)
        return inputs.broadcast({"H": self.batch_shape, "the state": own, **others})

    def _bind(
        self,
        batch: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device,
        times: Sequence[float] = (0.0,),
    ) -> BoundHamiltonian:
        """Lay the terms out for `batch`, reading their parameters as they are now."""
        binding = Binding(batch, dtype, device, times, space=self._space, ions=self._ions)
        binding.given = [] if self._space.share else None
        epsilon = binding.scalar("epsilon", self.epsilon, positive=True)
        ingredients = self._ingredients(self.terms, binding)
        system = BoundHamiltonian.of(self._space, ingredients, epsilon, dtype)
        if self._space.share:
            checks.refuse_gradient(self._space.across, system)
            checks.require_same(system, binding)
        return replace(system, centres=binding.centres)

    def _ingredients(self, terms: Iterable[Term], binding: Binding) -> list[Ingredient]:
        ingredients: list[Ingredient] = []
        for term in terms:
            ingredients += (parts := Summands.of(term._bind(binding)))
            if self._ions and any(
                isinstance(x, BoundTerm) and x.coupling in _UNCOUPLED for x in parts
            ):
                raise ValueError(
                    f"{type(term).__name__} is a matrix, and a crystal has other plane waves at "
                    "each k-point. Use Potential, Drive or LocalField, which act on its grid."
                )
        return ingredients


def _roles(bound: Ingredient) -> list[str]:
    """What a term does that limits the other terms."""
    if isinstance(bound, Classical):
        return [f"variable {bound.name}"]
    if isinstance(bound, BoundRelaxation):
        return ["relaxation"]
    if isinstance(bound, Jump):
        return ["local jump" if bound.operator.is_local else "jump"]
    if isinstance(bound, BoundTerm):
        coupled = bound.coupling in (Coupling.FOLLOWS, Coupling.UNABLE)
        return ["kinetic"] * bound.kinetic + [bound.coupling.name] * coupled
    return [] if isinstance(bound, BoundKick) and bound.boost is None else ["vector potential"]
