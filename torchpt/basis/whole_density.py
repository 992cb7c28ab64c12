"""A rho that is held as one matrix, as terms and observables read it."""

from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core.ranks import as_whole


class WholeDensity(Density):
    """Phi = I and sigma = `rho` `(B, K, Ng, Ng)` on the points. It takes no product by I."""

    def __init__(self, space: Space, rho: Tensor) -> None:
        super().__init__(space, **as_whole(rho))
        self.matrix, self.weighted = rho, rho.mT
        self.by_spin = space.by_spin(rho.diagonal(dim1=-2, dim2=-1).real)

    def trace(self, operator: Operator) -> Tensor:
        if operator.is_local and operator.local is not None:
            return self.space.per_cell((operator.local * self.matrix.diagonal(0, -2, -1)).sum(2))
        turned = operator.dense(self.phi).mT.to(self.matrix.dtype).flatten(2)
        if turned.shape[:2] == (1, 1):
            return self.space.per_cell(self.matrix.flatten(2) @ turned[0, 0])
        return self.space.per_cell((self.matrix.flatten(2) * turned).sum(2))

    def mean(self, operator: Operator) -> Tensor:
        return self.trace(operator).real
