"""Which of libxc's functionals PySCF computes for a molecule as they are defined."""

import warnings

from torchpt.core.errors import InputWarning
from torchpt.hamiltonian.xc.definition import Definition


def check_functional(xc: str, has_dispersion: bool) -> None:
    """Refuse an `xc` that would be another functional, and warn if its dispersion is left out."""
    definition = Definition.of(xc)
    if definition.exact and definition.exact.yukawa:
        raise ValueError(
            f"xc={xc!r} separates its ranges by a Yukawa interaction, for which PySCF would take "
            "erfc. Use a hybrid such as 'camb3lyp', or put the molecule in a box with from_atoms."
        )
    if definition.dispersion and not has_dispersion:
        warnings.warn(
            f"xc={xc!r} is defined with a dispersion term, which the energy lacks. Choose a "
            "functional without one to compare energies between geometries.",
            InputWarning,
            stacklevel=4,
        )
