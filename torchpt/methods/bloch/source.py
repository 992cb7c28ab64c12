"""The part of a relaxation that needs eigenvectors, found at as few stages as the error allows.

Unlike the coherences, the source S changes only as fast as the light moves the bands. So while the
error is small, S is found at three stages of a step, and the parabola through the last three gives
it at the others. How far each misses the parabola before it is the measure of that error.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpt.methods.bloch.forms import Addend, Matrices, fading
from torchpt.methods.block import to_device
from torchpt.methods.explicit.scheme import STAGES, scheme
from torchpt.solvers import small

_NODES = [5, 8, 11]  # the stages at 1/3, 0.65 and the end of a step
# A cubic S misses by d at each node. The scheme's weights then give an error of 0.11 h d in a step.
_ERROR = 0.04  # times h and the sum of the three misses
_TRIED, _KEPT = 0.3, 0.6  # of the error that a step may make: as it is foreseen, and as it is found
_GROWTH = 2.6  # of a step over the last one, beyond which that one's parabola is not used

Eigenbases = Callable[[list[int]], list[tuple[Tensor, Tensor]]]
"""Takes some stages of a step to what `eigenbases` gives at those."""


class Source:
    """For the `points` of the mesh, through the steps of one block.

    Attributes:
        known: S / 2 at the `_NODES` of the last step, which had the `sizes` `(B,)`, or else zeros.
        rate: The error per unit of time `(B,)` that a parabola made in that step, or would have.
    """

    def __init__(self, form: Matrices, points: slice, like: Tensor) -> None:
        self.form, self.known = form, like.new_zeros(len(_NODES), form.members, like[0, 0].numel())
        self.pull = None
        if form.occupations is not None:
            pull = form.decay[..., None] / 2 * form.occupations[:, :, points]
            self.pull = pull.expand(form.members, -1, -1, -1).flatten(0, 2)
        self.sizes, self.rate = np.zeros(form.members), np.zeros(form.members)

    def forget(self) -> None:
        """Note that the last step has been undone."""
        self.sizes[:] = 0

    def step(
        self,
        take: Callable[[list[Addend]], Tensor],
        levels: Eigenbases,
        sizes: np.ndarray,
        allowed: np.ndarray,
    ) -> tuple[Tensor, np.ndarray]:
        """What `take` gives for a step of `sizes`, and the error `(B,)` that the parabolas add.

        That is at most a share of the error per unit of time that is `allowed`.
        """
        moving = np.broadcast_to(sizes, len(self.sizes)) > 0
        primed = moving & (_GROWTH * self.sizes >= sizes)
        growth = np.divide(sizes, self.sizes, out=np.ones(len(moving)), where=primed)
        self._weights, self._moving = _parabolas(growth), moving
        sparing = (primed & (self.rate * growth**3 < _TRIED * allowed))[moving].all()
        result = self._taken(take, levels, _NODES if sparing else list(range(STAGES)))
        rate = _ERROR * 2 * self.form.across.sum(self._missed).sqrt().sum(0).numpy(force=True)
        if sparing and not (rate <= _KEPT * allowed)[moving].all():
            sparing, result = False, self._taken(take, levels, list(range(STAGES)))
        self.rate = np.where(moving, np.where(primed, rate, np.inf), self.rate)
        self.sizes = np.where(moving, sizes, self.sizes)
        return result, np.where(moving & sparing, rate * sizes, 0)

    def _taken(
        self,
        take: Callable[[list[Addend]], Tensor],
        levels: Eigenbases,
        exact: list[int],
    ) -> Tensor:
        found = dict(zip(exact, levels(exact), strict=True))
        weights = to_device(self.known.device, self._weights[..., None]).to(self.known.dtype)
        self._missed = self.known.new_zeros(len(_NODES), self.form.members)  # squared
        if len(exact) == STAGES:
            found[STAGES] = found[STAGES - 1]

        def addend(stage: int, point: Tensor, half: Tensor) -> Tensor | None:
            if stage not in found:
                self._add_parabola(weights[stage], half)
                return None
            half += (source := self._source(point, *found[stage]))
            if stage in _NODES:
                self._note(_NODES.index(stage), weights[stage], source)
            return source if STAGES in found else None

        return take([partial(addend, stage) for stage in range(STAGES + 1)])

    def _source(self, rho: Tensor, rows: Tensor, shares: Tensor) -> Tensor:
        """S / 2. `rows` are the eigenvectors, and `shares` the factors on rho in their basis."""
        vectors, adjoint = rows.mT, rows.conj().resolve_conj()
        inside = torch.bmm(adjoint, torch.bmm(rho, vectors)).mul_(shares)
        if self.pull is not None:
            inside.diagonal(dim1=1, dim2=2).add_(self.pull)
        return torch.bmm(vectors, torch.bmm(inside, adjoint))

    def _add_parabola(self, weights: Tensor, matrices: Tensor) -> None:
        flat = self._flat(matrices)
        for weight, values in zip(weights, self.known, strict=True):
            flat.addcmul_(weight, values)

    def _note(self, node: int, weights: Tensor, source: Tensor) -> None:
        """Note by how much the `source` misses the parabola, and then lay that through it."""
        self._add_parabola(-weights, miss := source.clone())
        self._missed[node] = self._flat(miss).norm(dim=1).square()
        values = self._flat(source)
        if not self._moving.all():
            values = values.where(to_device(values.device, self._moving[:, None]), self.known[node])
        self.known[node] = values

    def _flat(self, matrices: Tensor) -> Tensor:
        return torch.view_as_real(matrices).view(self.form.members, -1)


def eigenbases(form: Matrices, bands: Tensor) -> list[tuple[Tensor, Tensor]]:
    """What `Source` needs of the matrices `(M, B or 1, spins or 1, points, n, n)`, for each M."""
    energies, vectors = small.eigh(bands)
    energies = energies / form.width[..., None]
    shares = fading((energies[..., None] - energies[..., None, :]).square_())
    shares = shares * (form.dephasing[..., None, None] / 2)
    # LAPACK stores the vectors by columns, so they need no copy to be rows.
    return list(zip(form.spread(vectors.mT), form.spread(shares), strict=True))


def _parabolas(growth: np.ndarray) -> np.ndarray:
    """The weights `(13, 3, B)` on what is known at each stage, in a step that has grown so much."""
    times = np.append(scheme().nodes, 1)[:, None, None]
    own = times[_NODES, 0]
    passed = (np.arange(STAGES + 1)[:, None] > _NODES)[..., None]
    nodes = np.where(passed, own, (own - 1) / growth)
    others = [np.roll(nodes, shift, 1) for shift in (1, 2)]
    return np.asarray(np.prod([(times - x) / (nodes - x) for x in others], 0))
