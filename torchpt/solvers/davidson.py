"""Corrects good guesses of the lowest eigenpairs by block Davidson, mostly in single precision.

A *cycle* starts from rows X, and from H X = X A + R in double precision. It adds a few blocks W of
preconditioned residuals to the basis, and ends with the Ritz vectors X C + W D. All that touches W
is done in single precision. Its rounding errors are in proportion to R and D, which are small, so
the cycles converge as in double precision. The basis is orthonormalised only in the small matrices.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.core.algebra import Map, combine, overlap, squared_norm
from torchpt.solvers.dense import eigh
from torchpt.solvers.eigensolver import Eigenpairs, bordered, unit

_BLOCKS = 4  # the basis holds so many times the rows of X
_ROUNDING = 2e-7  # of H x in single precision, over its norm or one hartree
_LOOSE = 1e-5  # a residual that is well above that
_LEAST_WEIGHT = 1e-3  # of a new direction outside the basis, below which it is mostly rounding
_LEAST_GAIN, _MOST_GAIN = 4.0, 1e3  # of a cycle; one that gains less is slower than LOBPCG
_REDUCTION = 0.15  # of the residuals of tracked rows, which takes about two blocks
_GUARDS = 30.0  # guard rows are improved if they are so much worse than the loosest wanted one


@dataclass(frozen=True)
class MixedPrecision:
    """A Hermitian operator on rows in `double` and in `single` precision.

    `precondition` takes residuals with their vectors and values to search directions, all in
    single precision.
    """

    double: Map
    single: Map
    precondition: Callable[[Tensor, Tensor, Tensor], Tensor]


@torch.no_grad()
def davidson(
    operator: MixedPrecision,
    guess: Tensor,
    *,
    tolerance: Tensor,
    max_iterations: int,
    outlier_factor: float = 1.0,
    tracked: int = 0,
    join: Map = lambda values: values,
) -> tuple[Eigenpairs, bool]:
    """Improve `guess` `(B, K, M, n)`, and tell whether it gave up because that was too slow.

    `lobpcg` describes the arguments, and is the one to go on with then. The first `tracked` rows
    are improved several times over even if they are within `tolerance` already. If other processes
    solve further blocks, `join` adds theirs to values `(B, K, M)`, so all iterate alike.
    """
    goal = _Goal(tolerance.expand(guess.shape[:3]), outlier_factor, join)
    pairs = _Cycle(operator, guess, join(goal.tolerance)).run(goal, max_iterations, tracked)
    iterations, slow = pairs.iterations, False
    while iterations < max_iterations and goal.unmet(pairs.residuals) and not slow:
        before = goal.miss(pairs.residuals)
        reach = goal.tolerance.maximum(pairs.residuals / _MOST_GAIN)
        pairs = _Cycle(operator, pairs.vectors, join(reach)).run(goal, max_iterations - iterations)
        iterations += max(pairs.iterations, 1)
        slow = _LEAST_GAIN * goal.miss(pairs.residuals) > before
    slow = slow and iterations < max_iterations and goal.unmet(pairs.residuals)
    return replace(pairs, iterations=iterations), slow


@dataclass(frozen=True)
class _Goal:
    """The `tolerance` `(B, K, M)` of each row, and the factor by which a few may miss it."""

    tolerance: Tensor
    outlier_factor: float
    join: Map

    def miss(self, norms: Tensor) -> float:
        """The root mean square of the residuals over their tolerances."""
        return float(self.join(norms / self.tolerance).square().mean().sqrt())

    def below(self, norms: Tensor, count: int) -> "_Goal":
        """Tightened, if need be, so that the first `count` of `norms` must fall by `_REDUCTION`."""
        tolerance = self.tolerance.clone()
        ratios = self.join(norms / tolerance)[..., :count]
        misses = ratios.square().mean((1, 2), keepdim=True).sqrt()
        tolerance[..., :count] *= (_REDUCTION * misses).clamp(_REDUCTION**2, 1)
        return replace(self, tolerance=tolerance)

    def unmet(self, norms: Tensor) -> bool:
        return bool(self._exceeded(self.join(norms / self.tolerance).flatten(1)).any())

    def worst(self, norms: Tensor) -> Tensor:
        """The rows `(B, K, some)` to improve: equally many in each block, but its own worst."""
        loosest = self.tolerance.nan_to_num(posinf=0).amax(-1, keepdim=True)
        misses, rows = (norms / self.tolerance.minimum(_GUARDS * loosest)).sort(descending=True)
        return rows[..., : max(int(self._exceeded(self.join(misses)).any(0).sum()), 1)]

    def _exceeded(self, misses: Tensor) -> Tensor:
        return (misses.amax(1) > self.outlier_factor) | (misses.square().mean(1) > 1)


class _Cycle:
    """The basis B = [X, W] and its `images` G = [R, H W], so that H B = G + [X A, 0].

    `frame` holds the coefficients of an orthonormal basis of its span, and `projected` is H there.
    A row of X needs its image in double precision only if its residual must `reach` a small value.
    """

    def __init__(self, operator: MixedPrecision, x: Tensor, reach: Tensor) -> None:
        self.operator, self.x, self.used = operator, x, x.shape[2]
        count, single = self.used, torch.complex64 if x.is_complex() else torch.float32
        self.basis = x.new_empty(*x.shape[:2], _BLOCKS * count, x.shape[3], dtype=single)
        self.images = torch.empty_like(self.basis)
        self.basis[:, :, :count] = x
        tight = (reach < _LOOSE).flatten(0, 1).any(0)
        self.exact = exact = int((tight * torch.arange(1, count + 1, device=x.device)).max())
        image = torch.empty_like(x)
        if exact:
            image[:, :, :exact] = operator.double(x[:, :, :exact])
        if exact < count:
            image[:, :, exact:] = operator.single(self.basis[:, :, exact:count])
        # Of the two entries that couple a pair of rows, the one from the exact image is kept.
        matrix = _hermitian(overlap(x, image))
        self.frame = _whitening(overlap(x, x))[0]
        self.projected = self.frame.mH @ matrix @ self.frame
        self.inside = self.frame @ self.frame.mH @ matrix
        self.images[:, :, :count] = image.sub_(combine(x, self.inside))

    def run(self, goal: _Goal, max_iterations: int, tracked: int = 0) -> Eigenpairs:
        count, iteration = self.x.shape[2], 0
        while True:
            values, rotation = (x[..., :count] for x in eigh(self.projected))
            columns = self.frame @ rotation
            residuals = self._residuals(columns, values)
            norms = squared_norm(residuals, 1).sqrt().double()
            if tracked and not iteration:
                goal = goal.below(norms, tracked)
            if iteration == max_iterations or not goal.unmet(norms):
                break
            rows = goal.worst(norms)
            if self.used + rows.shape[2] > self.basis.shape[2]:
                break
            nearest = columns[:, :, :count].abs().argmax(2).gather(2, rows)
            search = self.operator.precondition(
                _rows(residuals, rows), _rows(self.basis, nearest), values.gather(2, rows).float()
            )
            del residuals
            self._extend(unit(search))
            iteration += 1
        rough = squared_norm(columns[:, :, self.exact : count].mT, 1).sqrt()
        floor = _ROUNDING * rough * values.abs().clamp(min=1)
        return Eigenpairs(values, self._vectors(columns), norms.hypot(floor), iteration)

    def _residuals(self, columns: Tensor, values: Tensor) -> Tensor:
        """(H - e) B c. Its large parts cancel in the coefficients, in double precision."""
        count, used, single = self.x.shape[2], self.used, self.basis.dtype
        residuals = combine(self.images[:, :, :used], columns.to(single))
        if used > count:
            inside = pad(self.inside @ columns[:, :, :count], (0, 0, 0, used - count))
            shares = (inside - columns * values[:, :, None]).to(single)
            residuals.flatten(0, 1).baddbmm_(
                shares.mT.flatten(0, 1), self.basis[:, :, :used].flatten(0, 1)
            )
        return residuals

    def _extend(self, search: Tensor) -> None:
        """Add the rows `search`, of length 1 at most."""
        count, old, new = self.x.shape[2], self.used, self.used + search.shape[2]
        self.basis[:, :, old:new], self.images[:, :, old:new] = search, self.operator.single(search)
        gram, coupling = (
            overlap(search, x[:, :, :new]).mH.to(self.x.dtype) for x in (self.basis, self.images)
        )
        coupling[:, :, :count] += self.inside.mH @ gram[:, :, :count]
        known, side = (self.frame.mH @ x[:, :, :old] for x in (gram, coupling))
        scale, alive = _whitening(gram[:, :, old:] - known.mH @ known, _LEAST_WEIGHT)
        beside = side - self.projected @ known
        corner = _hermitian(coupling[:, :, old:] - side.mH @ known - known.mH @ beside)
        border = torch.cat([beside, scale.mH @ corner], 2) @ scale
        self.projected = bordered(self.projected, border, alive)
        directions = torch.cat([-self.frame @ known @ scale, scale], 2)
        self.frame = torch.cat([pad(self.frame, (0, 0, 0, new - old)), directions], 3)
        self.used = new

    def _vectors(self, columns: Tensor) -> Tensor:
        """B c, orthonormal in double precision."""
        count = self.x.shape[2]
        vectors = combine(self.x, columns[:, :, :count])
        if self.used == count:
            return vectors
        search = self.basis[:, :, count : self.used]
        vectors += combine(search, columns[:, :, count:].to(search.dtype))
        # Each row gives way to those below it, so that rough guards do not spoil exact levels.
        gram = overlap(vectors, vectors)
        triangle = torch.linalg.cholesky_ex(gram, upper=True)[0]
        return combine(vectors, torch.linalg.inv_ex(triangle)[0])


def _rows(block: Tensor, index: Tensor) -> Tensor:
    """The rows `index` `(B, K, some)` of a contiguous `block` `(B, K, M, n)`."""
    starts = torch.arange(index.shape[:2].numel(), device=index.device) * block.shape[2]
    flat = (index.flatten(0, 1) + starts[:, None]).flatten()
    return block.flatten(0, 2).index_select(0, flat).unflatten(0, index.shape)


def _hermitian(matrix: Tensor) -> Tensor:
    """The Hermitian matrix with the same lower triangle."""
    below = matrix.tril(-1)
    return below + below.mH + torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1).real)


def _whitening(gram: Tensor, floor: float = 0.0) -> tuple[Tensor, Tensor]:
    """The columns T with T^H `gram` T = 1, and which of them have a weight above `floor`.

    The others are zero.
    """
    weights, directions = eigh(gram)
    alive = weights > floor
    return directions * torch.where(alive, weights.rsqrt(), 0)[:, :, None], alive
