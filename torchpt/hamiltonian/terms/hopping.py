"""The hoppings and the position matrix of a tight-binding model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.bloch_matrices import BlochMatrices
from torchpt.basis.operator import Operator
from torchpt.core import inputs
from torchpt.core.inputs import Values
from torchpt.hamiltonian import spins
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.spins import BySpin
from torchpt.hamiltonian.term import BoundTerm, Context, Coupling, Term


@dataclass(frozen=True, eq=False)
class Hopping(Term):
    """H(k + A) + E.r(k + A). See `Hamiltonian.from_tight_binding` for the arguments.

    The rows of `hoppings` and `position` are the first translations of the basis.
    """

    hoppings: BySpin[Values]
    centres: Values | None
    position: Values | None

    def _bind(self, binding: Binding) -> BoundTerm:
        space, basis = binding.space, binding.space.tight_binding
        assert basis is not None
        each = []
        for name, value, _ in spins.parts("hoppings", self.hoppings, space):
            given = _completed(inputs.as_finite(name, value), basis.translations)
            adjoint = _adjoint(given, basis.translations)
            _check_hermitian(name, value, given.detach(), adjoint.detach(), basis.translations)
            each.append(binding.flat(name, (given + adjoint) / 2, 3))
        hoppings = torch.stack(torch.broadcast_tensors(*each), 1)
        hoppings = hoppings.to(binding.dtype).contiguous()
        position, reach = self._position(basis.translations, basis.sums.home), 0.0
        if position is not None:
            used = (position != 0).flatten(2).any(2).any(0).numpy(force=True)
            used |= position.requires_grad and self.position is not None
            reach = float(np.linalg.norm(basis.sums.vectors[used], axis=1).max(initial=0))
            position = position[None].to(binding.device, binding.dtype).contiguous()
        if binding.batch is None:  # A survey needs one block, and the mesh may be huge.
            one = replace(basis, counts=(1,) * len(basis.counts))
            return _Hopping(BlochMatrices(one.sums, hoppings[:, :1], position, reach, 1))
        return _Hopping(BlochMatrices(basis.sums, hoppings, position, reach, space.spins))

    def _position(self, translations: np.ndarray, home: int) -> Tensor | None:
        """Its Hermitian part, `(d, R, n, n)`."""
        if self.position is not None:
            given = inputs.as_finite("position", self.position).movedim(0, 1)
            given = _completed(given, translations)
            return (given + _adjoint(given, translations)) / 2
        if self.centres is None:
            return None
        centres = inputs.as_real("centres", self.centres).reshape(-1, translations.shape[1])
        here = torch.arange(len(translations), device=centres.device) == home
        return torch.diag_embed(centres.T)[:, None] * here[:, None, None]


def _completed(elements: Tensor, translations: np.ndarray) -> Tensor:
    """`elements` `(..., R, n, n)`, with zeros for the translations that were not given."""
    return torch.nn.functional.pad(
        elements, (0, 0, 0, 0, 0, len(translations) - elements.shape[-3])
    )


def _adjoint(elements: Tensor, translations: np.ndarray) -> Tensor:
    """X(-R)^H. The translations in order and their negatives in order are the same list."""
    order, opposite = np.lexsort(translations.T), np.empty(len(translations), int)
    opposite[order] = order[::-1]
    return elements.index_select(-3, torch.as_tensor(opposite, device=elements.device)).mH


def _check_hermitian(
    name: str, value: Any, given: Tensor, adjoint: Tensor, translations: np.ndarray
) -> None:
    slack = inputs.hermitian_slack(value, inputs.as_tensor(name, value))
    excess = (given - adjoint).abs() - slack * given.abs().amax((-3, -2, -1), keepdim=True)
    if excess.max() > 0:
        *member, row, m, n = place = tuple(
            map(int, np.unravel_index(int(excess.argmax()), excess.shape))
        )
        there, back = (tuple((sign * translations[row]).tolist()) for sign in (1, -1))
        raise ValueError(
            f"{name} are not Hermitian{f' in member {tuple(member)}' * bool(member)}: the element "
            f"({m}, {n}) at R = {there} is {given[place].item():.6g}, and ({n}, {m}) at R = {back} "
            f"is {adjoint[place].conj().item():.6g}, not its conjugate. Give each bond in both "
            "directions, with H(-R) the conjugate transpose of H(R)."
        )


@dataclass(frozen=True)
class _Hopping(BoundTerm):
    matrices: BlochMatrices

    name = "hopping"
    static = True
    coupling = Coupling.FOLLOWS

    @property
    def bloch(self) -> BlochMatrices:
        return self.matrices

    def operator(self, context: Context) -> Operator:
        return Operator(matrix=self.matrices.at(context.vector_potential, context.field))

    def energy(self, context: Context) -> Tensor:
        """That of the bands. Like that of a crystal, it has no part E.r."""
        return super().energy(context.without_field())
