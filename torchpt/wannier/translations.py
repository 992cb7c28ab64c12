"""Lattice translations packed into single integers, and the meshes that they come from."""

import numpy as np

FARTHEST = 99_999
"""The largest component of a translation, which is the largest that Wannier90's field holds."""

_BASE = 1 << 20
_PLACES = np.array([_BASE**2, _BASE, 1])


def pack(vectors: np.ndarray) -> np.ndarray:
    """One key for each integer vector. Keys add, negate and sort as their vectors do."""
    return vectors @ _PLACES


def unpack(keys: np.ndarray) -> np.ndarray:
    return (keys[..., None] + _BASE // 2 * _PLACES.sum()) // _PLACES % _BASE - _BASE // 2


def spell(key: int | np.integer) -> str:
    return str(tuple(unpack(np.asarray(key)).tolist()))


def locate(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The index in `keys` of each of the `wanted`, or -1."""
    order = np.argsort(keys)
    index = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where(keys[index] == wanted, index, -1)


def meshes(keys: np.ndarray, degeneracies: np.ndarray) -> list[tuple[int, int, int]]:
    """The k-meshes of which these translations can be the Wigner-Seitz set.

    Modulo such a mesh, the weights 1 / degeneracy add up to 1 at every point. A model that was
    written by hand, cut short or symmetrised usually has none.
    """
    vectors, weights = unpack(keys), 1 / degeneracies
    points = round(weights.sum())
    if abs(weights.sum() - points) > 1e-6:
        return []

    def fills(*mesh: int) -> bool:
        index = np.ravel_multi_index(tuple(vectors.T), mesh, mode="wrap")
        return np.allclose(np.bincount(index, weights, np.prod(mesh)), points / np.prod(mesh))

    divisors = [size for size in range(1, points + 1) if points % size == 0]
    firsts = [size for size in divisors if fills(size, 1, 1)]
    seconds = [size for size in divisors if fills(1, size, 1)]
    trials = [(a, b, points // (a * b)) for a in firsts for b in seconds if points % (a * b) == 0]
    return [mesh for mesh in trials if fills(*mesh)]
