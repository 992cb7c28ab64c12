"""What a basis supplies to the eigensolver, the self-consistent loop and the implicit methods."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


def _unsupplied(*arguments: Any) -> Any:
    raise NotImplementedError("Beyond its dense_size, a basis supplies what LOBPCG needs.")


@dataclass(frozen=True, kw_only=True)
class Numerics:
    """The defaults work with dense matrices, which serves any basis that is small enough.

    Each function takes H as an `Operator` with a kinetic energy, and then orbitals as a pattern.
    """

    dense_size: float = math.inf
    """Up to this many basis functions, levels come from dense `eigh`. Beyond, from LOBPCG."""
    dense_per_level: int = 0
    """They also do up to this many functions for each level, as LOBPCG's cost grows with those."""
    trial_vectors: Callable[..., Any] = _unsupplied
    """`(operator, like, count)` gives the vectors that LOBPCG starts from."""
    preconditioner: Callable[..., Any] = _unsupplied
    """`(operator)` gives a positive stand-in for (H - e)^-1, of residuals, orbitals and levels."""
    resolvent: Callable[..., Any] | None = None
    """`(operator, phi)` gives the `Resolvent` of implicit steps. By default, the eigenbasis."""
    costly: bool = False
    """Applying H outweighs all else at any size, so solvers do more work to apply it less."""
    first_step: float | None = None
    """The first implicit step for each stage at a tolerance of 1e-4, if the units are known."""
    tolerance: float = 1e-10  # The default residual of a thermal state.
    damping: float = 0.7
    """The share of the screened V[rho] - V that mixing takes for one spin, until it stalls."""
    eigensolver_slack: float = 1.0
    """A factor on the error that the levels may have while the mean field is still being mixed."""
    outlier_factor: float = 1.0
    """By how much more a few of those levels may miss that error. See `lobpcg`."""
    patience: int = 15
    """The iterations without a gain of 10% after which mixing restarts, with stronger damping."""
