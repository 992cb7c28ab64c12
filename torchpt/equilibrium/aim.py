"""The residual that a thermal state aims for if it is given no tolerance.

A state with the residual r moves by itself at the rate r, so rho swings by about r. A run needs
that to be small beside its own tolerance, and beside the response to its weakest kick or field.
The default of a basis serves the default tolerance of a run, and a kick of 1e-4.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torchpt.basis.numerics import Numerics

_OF_TOLERANCE = 0.1
_OF_PROBE = 1e-3  # leaves 0.1% of the response in silicon, and 0.6% in sodium, which answers least

_needed: ContextVar[float] = ContextVar("needed", default=1.0)


def default_aim(numerics: Numerics) -> float:
    """That of the basis, or less if the run that follows is known to need it."""
    return min(numerics.tolerance, _needed.get())


@contextmanager
def for_run(tolerance: float, probe: float) -> Iterator[None]:
    """Have thermal states serve a run of that `tolerance`, whose weakest kick or field is `probe`.

    Either may be infinite. Unlike a state's own tolerance this is not strict, so a state that
    stalls just short of it is still accepted.
    """
    token = _needed.set(min(_OF_TOLERANCE * tolerance, _OF_PROBE * probe))
    try:
        yield
    finally:
        _needed.reset(token)
