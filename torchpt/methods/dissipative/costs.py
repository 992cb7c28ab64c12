"""The nanoseconds of one stage for one block of one member, in each form of rho.

They are counted from the sizes, and never timed, so that a run repeats. The rates are those of one
core, to within a factor of two.
"""

import math

import torch

from torchpt.basis.operator import Operator
from torchpt.basis.sparse import Sparse
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.methods.dissipative.generator import Generator, is_zero, only_matrix

_DENSE = 0.05  # a real multiply-add in a dense product
_SPARSE = 0.3  # and in a sparse one
_PASS = 1.0  # over one real number
_CALL = 5000.0  # of torch, on the small factors of a low rank
_BUILT = 100.0  # an entry of a superoperator
_STAGES = 500  # of a short run
_READ = 8  # columns, below which a product takes as long, since it must read the matrix


def superoperator(
    size: int, entries: int, sources: int, columns: int, device: torch.device
) -> tuple[float, float]:
    """A product by the `sources` of a superoperator, if it is dense and if it is sparse."""
    narrow = max(_READ / columns, 1)
    sparse = _SPARSE * entries * narrow + _CALL / 2 / columns if device.type == "cpu" else math.inf
    return 2 * _DENSE * sources * size**4 * narrow, sparse  # so small a product is half as fast


def building(entries: int, columns: int, stages: float = _STAGES) -> float:
    """The share of each of the `stages` of a run in making a superoperator."""
    return _BUILT * entries / (stages * columns)


def exponential(size: int, angle: float) -> float:
    """That of a superoperator over an interval in which its fastest mode turns by `angle`."""
    return (6 + math.log2(1 + angle)) * (_DENSE * size**6 + 3 * _PASS * size**4) + _CALL


def products(operator: Operator, size: int, count: int, columns: int) -> float:
    """`count` products of `operator` and the whole rho, with the passes and calls around them.

    A dense jump takes two of its three, since its losses are added to the matrices of H.
    """
    count = count if operator.matrix is None else min(count, 2)
    passes, calls = (2, 1) if only_matrix(operator) is not None else (8, 6)
    around = passes * _PASS * size**2 + calls * _CALL / columns
    return count * (size * _per_column(operator, size) + around)


def whole(
    system: BoundHamiltonian, rest: Generator, entries: int, sources: int, columns: int
) -> float:
    """With a superoperator, and the `rest` as products."""
    size = system.space.size
    total = min(superoperator(size, entries, sources, columns, system.epsilon.device))
    total += (8 + sources) * _PASS * size**2 + 3 * _CALL / columns
    if not rest.is_empty:
        total += sum(products(x, size, count, columns) for x, count in _operators(system, rest, 3))
        total += 16 * _PASS * size**2 + 6 * _CALL / columns  # from R to rho, and back
    return total


def low_rank(system: BoundHamiltonian, generator: Generator, rank: int) -> float:
    """With `rank` orbitals. A third is added for the truncation after each step."""
    size, jumps = system.space.size, len(system.jumps)
    operators = _operators(system, generator, 2)
    each = sum(count * (_per_column(x, size) + 6 * _PASS * size) for x, count in operators)
    dense = 4 * _DENSE * (4 * jumps + 2) * size * rank**2
    calls = (20 + 5 * sum(count for _, count in operators)) * _CALL
    return 4 / 3 * (2 * rank * (each + 16 * _PASS * size) + dense + calls)


def _operators(
    system: BoundHamiltonian, generator: Generator, per_jump: int
) -> list[tuple[Operator, int]]:
    """Each operator that a stage applies, and how often."""
    shapes = generator.static, *generator.drives.values()
    found = [(x, 1) for x in shapes if not is_zero(x)]
    found += [(Operator(), 2)] * len(generator.others)
    return found + [(system.jumps[index].operator, per_jump) for index in generator.jumps]


def _per_column(operator: Operator, size: int) -> float:
    """Its product with one complex vector."""
    total = 0.0 if operator.kinetic is None else 2 * _PASS * size * math.log2(size)
    if (matrix := operator.matrix) is not None:
        total += (4 if matrix.is_complex() else 2) * _DENSE * size**2
    sparse = (x.values for x in operator.actions if isinstance(x, Sparse))
    return total + sum((4 if x.is_complex() else 2) * _SPARSE * x.shape[1] for x in sparse)
