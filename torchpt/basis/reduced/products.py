"""Between matrices in a basis of real functions and values on the density's grid.

Either way takes size^2 operations for each point. But if the crystal has mirrors, twofold axes or a
centre that commute, the functions can be chosen even or odd under each. One of up to eight
equivalent points then serves, whether or not the density has that symmetry.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import Tensor
from torch.nn.functional import pad

from torchpt.core.limits import working_bytes
from torchpt.solvers.dense import eigh

_PIECES = 32  # of the working memory, that the products on one piece of the points may take


class Copies:
    """Tensors by key, each made once for each device and precision."""

    def __init__(self) -> None:
        self._made: dict[Any, Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_made": {}}

    def __call__(self, key: object, value: Tensor, like: Tensor) -> Tensor:
        """`value`, with the device and the precision of `like`. Real stays real."""
        dtype = like.dtype.to_complex() if value.is_complex() else like.dtype.to_real()
        dtype = dtype if value.is_complex() or value.is_floating_point() else value.dtype
        if (key, like.device, dtype) not in self._made:
            with torch.inference_mode(False):
                self._made[key, like.device, dtype] = value.to(like.device, dtype)
        return self._made[key, like.device, dtype]


class PointValues:
    """The values of real functions b_m on a grid. A parity is a bit for each of the involutions.

    Args:
        involutions: Commuting operations of order two, each as the image of every point, and as
            its matrix among the functions.
        evaluate: Takes combinations of the functions, as rows, to their values on all `points`.
        count, size: The number of the functions, without and with their padding.
    """

    def __init__(
        self,
        involutions: Sequence[tuple[np.ndarray, Tensor]],
        evaluate: Callable[[Tensor], Tensor],
        points: int,
        count: int,
        size: int,
    ) -> None:
        images, code = np.arange(points)[None], torch.from_numpy(np.zeros((count, count)))
        for bit, (moved, matrix) in enumerate(involutions):
            images = np.concatenate([images, moved[images]])
            code = code + 2**bit * (torch.from_numpy(np.eye(count)) - matrix[:count, :count]) / 2
        codes, turn = eigh(code)
        parities, turn = codes.numpy().round().astype(int), pad(turn.T, (0, size - count))
        images = images[:, np.unique(images.min(0))]
        places = np.zeros(points, int)
        places[images.ravel()] = np.arange(images.size)
        self._starts = parities.searchsorted(np.arange(len(images) + 1)).tolist()
        kinds = parities ^ np.arange(len(images))[:, None]  # of the products with each parity
        tables = {
            "images": images,
            "places": places,
            "shares": 1 / (images == images[0]).sum(0),
            "signs": hadamard(len(images), float),
            "kinds": kinds,
            "sums": (kinds[:, None] == np.arange(len(images))[:, None]).astype(float),
            "halves": np.heaviside(parities - parities[:, None], 0.5),
        }
        self._tables = {name: torch.from_numpy(x) for name, x in tables.items()} | {"turn": turn}
        pieces = (evaluate(x)[:, self._tables["images"][0]] for x in turn.split(16))
        self._tables["values"], self._copies = torch.cat(list(pieces)), Copies()

    def diagonal(self, matrix: Tensor) -> Tensor:
        """The sum of D_mn b_m b_n, `(..., points)`, for the real `matrix` D `(..., size, size)`."""
        turn, halves, sums = (self._table(x, matrix) for x in ("turn", "halves", "sums"))
        upper, found = (turn @ (matrix + matrix.mT) @ turn.T * halves).mT, []
        for values in self._table("values", matrix).split(self._piece(matrix[..., 0]), 1):
            each = (
                sums[parity, :, own.start :]
                @ (upper[..., own.start :, own] @ values[own] * values[own.start :])
                for parity, own in self._parities()
            )
            found.append(sum(each, matrix.new_zeros(())))
        everywhere = (self._table("signs", matrix) @ torch.cat(found, -1)).flatten(-2)
        return everywhere.index_select(-1, self._table("places", matrix))

    def matrix(self, potential: Tensor) -> Tensor:
        """<b_m|v|b_n>, `(..., size, size)`, for the real `potential` v `(..., points)`."""
        names = "turn", "halves", "kinds", "images", "signs", "shares", "values"
        turn, halves, kinds, images, signs, shares, values = (
            self._table(x, potential) for x in names
        )
        parts, count = signs @ potential[..., images] * shares, self._piece(potential)
        pieces, rows = list(zip(values.split(count, 1), parts.split(count, -1), strict=True)), []
        for parity, own in self._parities():
            kind = kinds[parity, own.start :]
            each = ((v.index_select(-2, kind) * x[own.start :]) @ x[own].T for x, v in pieces)
            rows.append(pad(sum(each, potential.new_zeros(())).mT, (own.start, 0)))
        upper = turn.T @ (torch.cat(rows, -2) * halves) @ turn
        return upper + upper.mT

    def _parities(self) -> Iterator[tuple[int, slice]]:
        """Each that there is, with its functions. Only the products with later ones are formed."""
        bounds = enumerate(zip(self._starts, self._starts[1:], strict=False))
        return ((parity, slice(start, stop)) for parity, (start, stop) in bounds if stop > start)

    def _piece(self, rows: Tensor) -> int:
        """The points that are taken at once, for as many results as there are `rows`."""
        each = rows.shape[:-1].numel() * self._starts[-1] * rows.itemsize
        return max(working_bytes(rows.device) // (_PIECES * each), 4 * self._starts[-1])

    def _table(self, name: str, like: Tensor) -> Tensor:
        return self._copies(name, self._tables[name], like)
