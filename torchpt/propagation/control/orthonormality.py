"""Keeps adaptive steps short enough for nearly empty orbitals, which the error of rho ignores.

They are the highest in energy, so an explicit scheme turns unstable on them first. A member fails
once ||Phi^H Phi - I||_F has grown by 0.1, and the limits here hold it below that.
"""

import numpy as np

from torchpt.analysis.invariants import of_orbitals
from torchpt.core.state import Factors

_EARLY = 0.03  # may be reached at any time, a third of what is left in each block
_GRADUAL = 0.04  # may be added evenly over the run
_NEGLIGIBLE = 1e-4


def limited(
    kept: np.ndarray,
    factor: np.ndarray,
    start: Factors,
    end: Factors,
    share: np.ndarray,
    order: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Amend who keeps a block that spans `share` of the run, and the factor on the next step."""
    after = _defect(end)
    if not (after > _NEGLIGIBLE).any():
        return kept, factor
    before = _defect(start)
    room = np.maximum(_EARLY - before, 0) / 3 + _GRADUAL * share + _NEGLIGIBLE
    with np.errstate(all="ignore"):
        used = np.where(after > _NEGLIGIBLE, np.maximum(after - before, 0) / room, 0)
        return kept & ~(used > 1), np.fmin(factor, np.maximum((0.3 / used) ** (1 / order), 0.4))


def _defect(state: Factors) -> np.ndarray:
    return of_orbitals(state.phi)["orthogonality"].numpy(force=True)
