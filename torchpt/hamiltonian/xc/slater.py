"""The exchange of the uniform electron gas."""

import math

from torch import Tensor


def slater_potential(root: Tensor, polarized: bool) -> Tensor:
    """v_x = -(3 n / pi)^(1/3), given n^(1/3). The energy per electron is 3/4 of it.

    If `polarized`, n is the density of one spin.
    """
    return root * -(((6 if polarized else 3) / math.pi) ** (1 / 3))
