"""A mixed state in its low-rank form rho = Phi sigma Phi^H."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchpt.core import decomposition, inputs, memory
from torchpt.core.algebra import identity, trace
from torchpt.core.batch import Batched, map_tensors
from torchpt.core.folded import Folded
from torchpt.core.inputs import Device, Values
from torchpt.core.nuclear import NUCLEI, NuclearState
from torchpt.core.processes import ALONE, Processes


@dataclass(frozen=True)
class History:
    """The kicks that a state has had, which a run that starts from it must know.

    Each entry is `None`, or float64 on the CPU and broadcastable to the state's leading axes.

    Attributes:
        kicked_at: The time at which the state was saved just after a `Kick`, or else NaN.
        kick_size: By how much, relatively, its weakest kick changed rho. Infinite if it had none.
        nonstationarity: After `kick`, how fast rho moved before it over how fast it moves now.
        vector_potential: The components of A under which it was saved, if its system
            `feels_jumps`. It must follow any step from that A to the one of the next run.
    """

    kicked_at: Tensor | None = None
    kick_size: Tensor | None = None
    nonstationarity: Tensor | None = None
    vector_potential: tuple[Tensor, ...] = ()

    def map(self, function: Callable[[Tensor], Tensor]) -> "History":
        return History(**map_tensors(function, vars(self)))


class State:
    """The state rho = Phi sigma Phi^H.

    Args:
        phi: `(*batch, *blocks, Ng, N)`, with orthonormal columns and no dx weight.
        sigma: `(*batch, *blocks, N, N)`, Hermitian with eigenvalues in [0, 1].
        check: Whether to test those properties. The output of a run keeps them only to the
            accuracy of its method, so pass `False` to wrap such output yourself.

    The state is complex128 unless `phi` is complex64. One that symmetry has helped to find holds
    only its irreducible k-points, until `phi` is first read. One that comes from a Hamiltonian
    with a `group` is spread over its processes: `phi` and `sigma` have the k-points of this one.
    """

    _folded: Folded | None = None

    def __init__(self, phi: Values, sigma: Values, *, check: bool = True) -> None:
        dtype = inputs.precision_of(phi)
        if not (isinstance(phi, Tensor) and phi.dtype == dtype):
            phi = inputs.as_tensor("phi", phi).to(dtype)
        if not (isinstance(sigma, Tensor) and sigma.dtype == dtype):
            sigma = inputs.as_tensor("sigma", sigma).to(dtype)
        if phi.ndim < 2 or sigma.shape[-2:] != (phi.shape[-1],) * 2:
            raise ValueError(
                f"phi has shape {tuple(phi.shape)} and sigma {tuple(sigma.shape)}. "
                "Give phi as (..., Ng, N) and sigma as (..., N, N)."
            )
        leading = inputs.broadcast({"phi": phi.shape[:-2], "sigma": sigma.shape[:-2]})
        if check:
            _check(phi.detach(), sigma.detach())
        self.phi = phi.expand(*leading, -1, -1)
        self.sigma = sigma.to(phi.device).expand(*leading, -1, -1)
        self._history = History()
        self._classical: dict[str, Tensor] = {}  # each `(*batch, n)`, without block axes

    @staticmethod
    def _of_folded(folded: Folded) -> "State":
        state = State(folded.phi.mT, folded.sigma, check=False)
        del state.phi, state.sigma
        state._folded = folded
        return state

    @cached_property
    def phi(self) -> Tensor:
        """The orbitals, `(*batch, *blocks, Ng, N)`."""
        assert self._folded is not None
        return self._folded.unfolded("phi")

    @cached_property
    def sigma(self) -> Tensor:
        """`(*batch, *blocks, N, N)`."""
        assert self._folded is not None
        return self._folded.unfolded("sigma")

    @property
    def _spread(self) -> Processes:
        """Those over which it is spread."""
        return ALONE if self._folded is None else self._folded.space.across

    @property
    def kpoint_indices(self) -> Tensor | None:
        """If it is spread over a group, the places in `H.kpoints` of this process's k-points."""
        if self._folded is None or not self._spread:
            return None
        return torch.from_numpy(self._folded.space.shown_points)

    def gather(self) -> Self:
        """The state on the whole mesh. If it is spread over a group, every process must call it."""
        if not self._spread:
            return self
        with self._spread.together():
            folded = self._irreducible()
            assert folded is not None
            return self._with_factors_of(folded.space.gathered(folded))

    def _with_factors_of(self, other: "State") -> Self:
        state, own = copy.copy(self), ("phi", "sigma", "_folded")
        for name in own:
            vars(state).pop(name, None)
        vars(state).update({name: x for name, x in vars(other).items() if name in own})
        return state

    def _require_whole(self, needed_by: str) -> None:
        if self._spread:
            raise ValueError(
                f"{needed_by} needs the whole mesh, and this state is spread over a group of "
                "processes. Call state.gather() on every one of them, and give what that returns."
            )

    @property
    def _outline(self) -> Tensor:
        """A tensor like `phi` on the whole mesh, for which nothing is unfolded."""
        if (folded := self._folded) is None or ("phi" in vars(self) and not self._spread):
            return self.phi
        *batch, _, rank, size = folded.phi.shape
        return folded.phi.new_zeros(()).expand(*batch, *folded.space.blocks, size, rank)

    def _irreducible(self) -> Folded | None:
        """Its irreducible blocks, unless a user has since changed `phi` or `sigma`.

        Values are compared, since a change through NumPy leaves no other trace.
        """
        if (folded := self._folded) is None:
            return None
        for name in vars(self).keys() & {"phi", "sigma"}:
            if not folded.gives(name, getattr(self, name)):
                if self._spread:
                    raise ValueError(
                        f"{name} of a state that is spread over a group has been changed. "
                        "To change a state, call state.gather() first."
                    )
                return None
        return folded

    @staticmethod
    def from_ket(psi: Any) -> "State":
        """The pure state |psi><psi|, of rank 1.

        Args:
            psi: `(n,)`, `(*batch, n)` or `(*batch, n, 1)`, with no dx weight, or kets that have
                `full()`, as QuTiP's do. One that is not normalised is scaled to norm 1, with an
                `InputWarning`.
        """
        return State(*decomposition.of_ket(psi), check=False)

    @staticmethod
    def from_density_matrix(rho: Any) -> "State":
        """The state whose orbitals are the eigenvectors of `rho`, with the most occupied first.

        Only the occupations that are zero to rounding are left out, and none if `rho` needs a
        gradient. The members of a batch share the largest rank.

        Args:
            rho: Hermitian `(*batch, *blocks, n, n)` with eigenvalues in [0, 1]. It may be sparse,
                or have `full()`. Its trace is kept, and counts the particles.
        """
        return State(*decomposition.of_density_matrix(rho), check=False)

    @property
    def positions(self) -> Tensor | None:
        """Those of the nuclei, `(*batch, atoms, 3)`, if it comes from a run in which they moved."""
        return NuclearState.of(self._classical).positions if NUCLEI in self._classical else None

    @property
    def velocities(self) -> Tensor | None:
        """Those of the nuclei, like `positions`."""
        return NuclearState.of(self._classical).velocities if NUCLEI in self._classical else None

    def density_matrix(self) -> Tensor:
        """rho as `(*batch, *blocks, Ng, Ng)`."""
        need = self.phi.shape[:-1].numel() * self.phi.shape[-2] * self.phi.element_size()
        remedy = "Index the state first, or work with phi and sigma, as tp.measures does."
        memory.require(need, self.phi.device, "rho as a matrix", remedy)
        return self.phi @ self.sigma @ self.phi.mH

    def to(self, device: Device | None = None, dtype: torch.dtype | None = None) -> Self:
        """Return this state on another device ("cpu", "cuda", "auto") or in another precision."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        target = self._outline.device if device is None else inputs.resolve_device(device)
        dtype = inputs.resolve_dtype(dtype or self._outline.dtype)
        moved = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(moved, name, value.to(target, dtype if value.is_complex() else None))
        moved._classical = {name: x.to(target) for name, x in self._classical.items()}
        if (folded := self._folded) is not None:
            phi, sigma = (x.to(target, dtype) for x in (folded.phi, folded.sigma))
            moved._folded = replace(folded, phi=phi, sigma=sigma)
        return moved

    def _expanded(self, batch: Sequence[int], blocks: Sequence[int]) -> "State":
        """A plain `State` with its factors and history, for each member of `batch`."""
        if (folded := self._irreducible()) is None:
            state = State(self.phi.expand(*batch, *blocks, -1, -1), self.sigma, check=False)
        else:
            phi, sigma = (x.expand(*batch, -1, -1, -1) for x in (folded.phi, folded.sigma))
            state = State._of_folded(replace(folded, phi=phi, sigma=sigma))
        state._history = self._history
        return state

    def __getitem__(self, index: Any) -> "State":
        """Index the leading axes (batch, time and blocks), as in `result.states[3, -1]`."""
        index = (*(index if isinstance(index, tuple) else (index,)), slice(None), slice(None))
        if self._spread:
            return self._members(index)
        state, leading = State(self.phi[index], self.sigma[index], check=False), self.phi.shape[:-2]
        state._history = self._history.map(
            lambda x: x[..., None, None].expand(*leading, 1, 1)[index][..., 0, 0]
        )
        for name, x in self._classical.items():
            owners = _owners(x.shape[:-1], leading, index, self.phi.device)
            state._classical[name] = x.reshape(-1, x.shape[-1])[owners]
        return state

    def _members(self, index: tuple[Any, ...]) -> "State":
        """What `index` picks of a state that is spread. It must leave the blocks as they are."""
        folded, leading = self._irreducible(), self._outline.shape[:-2]
        assert folded is not None
        blocks, count = folded.space.blocks, math.prod(folded.space.blocks)
        places = torch.arange(leading.numel(), device=inputs.CPU).view(*leading, 1, 1)[index]
        batch, rows = places.shape[: -2 - len(blocks)], places.flatten()[::count] // count
        whole = (count * rows[:, None] + torch.arange(count, device=inputs.CPU)).flatten()
        if places.shape[len(batch) : -2] != blocks or not places.flatten().equal(whole):
            self._require_whole("An index of spins or k-points")

        def picked(x: Tensor, axes: int) -> Tensor:
            own = x.shape[x.ndim - axes :]
            return x.reshape(-1, *own)[rows.to(x.device)].reshape((*batch, *own))

        def of_history(x: Tensor) -> Tensor:
            first = picked(x.expand(leading).reshape(-1, count)[:, 0], 0)
            return first.reshape((*batch, *[1] * len(blocks)))

        phi, sigma = (picked(x, 3) for x in (folded.phi, folded.sigma))
        state = State._of_folded(replace(folded, phi=phi, sigma=sigma))
        state._history = self._history.map(of_history)
        state._classical = {name: picked(x, 1) for name, x in self._classical.items()}
        return state

    def __repr__(self) -> str:
        *leading, size, rank = (phi := self._outline).shape
        traces = trace(self.sigma.detach()).real
        bounds = traces[traces.isfinite()].aminmax() if traces.isfinite().any() else [math.nan]
        span = " to ".join(dict.fromkeys(f"{float(x):.6g}" for x in bounds))
        facts = [f"leading axes {tuple(leading)}"] * bool(leading)
        if (points := self.kpoint_indices) is not None:
            facts += [f"{len(points)} k-points on process {self._spread.rank}"]
        facts += [f"size {size}", f"rank {rank}", f"Tr sigma {span}", str(phi.dtype)[6:]]
        return f"{type(self).__name__}({', '.join(facts)}, {phi.device})"

    def _swept(self) -> dict[str, Tensor]:
        """The scalar parameters that differ between members, for labels."""
        return {}


def require_state(name: str, value: Any) -> None:
    """Refuse what is no `State`, and say how to make one of it."""
    if not isinstance(value, State):
        raise ValueError(
            f"{name} is a {type(value).__name__}. Give a State: State.from_ket(psi), "
            "State.from_density_matrix(rho), State(phi, sigma), or the final or states of a "
            "result, which has the latter with keep_states=True."
        )


def _owners(batch: torch.Size, leading: torch.Size, index: Any, device: torch.device) -> Tensor:
    """The flat member of each entry that `index` picks, without the block axes if it keeps them."""
    blocks = leading[len(batch) :]
    members = torch.arange(batch.numel(), device=device).view(*batch, *[1] * len(blocks), 1, 1)
    members = members.expand(*leading, 1, 1)[index][..., 0, 0]
    if blocks and members.shape[-len(blocks) :] == blocks:
        by_block = members.flatten(-len(blocks))
        return by_block[..., 0] if (by_block == by_block[..., :1]).all() else members
    return members


def _check(phi: Tensor, sigma: Tensor) -> None:
    slack = 1e-4 if phi.dtype == torch.complex64 else 1e-5
    inputs.as_finite("phi", phi)
    inputs.as_finite("sigma", sigma)
    defect = (phi.mH @ phi - identity(phi.shape[-1], phi)).abs().max().item()
    if defect > slack:
        raise ValueError(
            f"The columns of phi are not orthonormal: phi^H phi differs from the identity by "
            f"{defect:.1e}. Leave out any dx weight, or use torch.linalg.qr(phi).Q."
        )
    if (sigma - sigma.mH).abs().max() > slack:
        raise ValueError("sigma is not Hermitian. If that is rounding, pass (s + s.mH) / 2.")
    levels = sigma.diagonal(dim1=-2, dim2=-1).real
    if sigma.count_nonzero() > levels.count_nonzero():
        # On the CPU, because CUDA has the limits that solvers/dense.py lists.
        levels = torch.linalg.eigvalsh(sigma.cpu())
    low, high = (bound.item() for bound in levels.aminmax())
    if low < -slack or high > 1 + slack:
        raise ValueError(
            f"The occupations (eigenvalues of sigma) span [{low:g}, {high:g}], outside [0, 1]. "
            "For two electrons per orbital keep sigma in [0, 1] and use spin='restricted'."
        )


class Parts:
    """Phi, sigma and any classical variables, which are float64 vectors and go by their names."""

    def __init__(self, phi: Tensor, sigma: Tensor, **classical: Tensor) -> None:
        self.phi, self.sigma, self.classical = phi, sigma, classical

    def named(self) -> dict[str, Tensor]:
        """Every part by name, as records and checkpoints hold them."""
        return {"phi": self.phi, "sigma": self.sigma, **self.classical}

    def replace(self, **parts: Tensor) -> Self:
        return type(self)(**self.named() | parts)

    def without(self, *names: str) -> Self:
        return type(self)(**{name: x for name, x in self.named().items() if name not in names})


class Factors(Parts, Batched):
    """A state inside the engine: `phi` is `(B, K, N, Ng)` in rows, `sigma` is `(B, K, N, N)`.

    K counts the blocks, spin first and then k-points, and is 1 when there are none. Each classical
    variable is `(B, n)`.
    """

    @classmethod
    def of(
        cls, state: State, batch: Sequence[int], blocks: Sequence[int], folded: Folded | None = None
    ) -> "Factors":
        """Broadcast a public state to `batch` and flatten it. `folded` stands in for its blocks."""
        if folded is None:
            state._require_whole("A Hamiltonian with no group, or another one,")
        phi, sigma = (folded.phi, folded.sigma) if folded else (state.phi.mT, state.sigma)
        blocks, axes = phi.shape[-3:-2] if folded else blocks, phi.ndim

        def flat(tensor: Tensor) -> Tensor:
            full = tensor.resolve_conj().expand(*batch, *blocks, -1, -1)
            if not full.is_contiguous():
                need, remedy = full.numel() * full.element_size(), "Use fewer members at once."
                memory.require(need, full.device, f"A state of shape {(*full.shape,)}", remedy)
            return full.reshape(math.prod(batch), math.prod(blocks), *tensor.shape[-2:])

        classical = {
            name: flat(x[(..., *[None] * (axes - x.ndim), slice(None))])[:, 0, 0].clone()
            for name, x in state._classical.items()
        }
        return cls(flat(phi).contiguous(), flat(sigma).contiguous(), **classical)

    def on_blocks(self, blocks: int) -> Self:
        """With the shape that they would have on so many `blocks`, and no memory of their own."""
        phi, sigma = (x[:, :1].expand(-1, blocks, -1, -1) for x in (self.phi, self.sigma))
        return self.replace(phi=phi, sigma=sigma)

    def state(self, batch: Sequence[int], blocks: Sequence[int]) -> State:
        """These factors as a public `State`, with batch axes and orbitals in columns."""
        phi, sigma = (x.reshape(*batch, *blocks, *x.shape[-2:]) for x in (self.phi, self.sigma))
        state = State(phi.mT, sigma, check=False)
        state._classical = {k: x.reshape(*batch, x.shape[-1]) for k, x in self.classical.items()}
        return state
