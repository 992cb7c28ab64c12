"""Fits the pseudopotential's projectors in a reduced basis, as polynomials in q."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpt.atoms.ions import Ions
from torchpt.basis.density import Density
from torchpt.basis.reduced.functions import Functions
from torchpt.basis.reduced.polynomials import Polynomials, exponents, monomials
from torchpt.basis.space import Space
from torchpt.core import inputs
from torchpt.core.batch import take
from torchpt.core.inputs import CPU
from torchpt.equilibrium.reduced.samples import in_ball
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import Context
from torchpt.hamiltonian.terms.projectors import NonlocalPseudopotential, Projection
from torchpt.hamiltonian.terms.reduced import ReducedProjectors

_ACCURACY = 1e-5  # of the fit, relative to all projectors. It is far below the error of the basis.
_DEGREES = range(4, 9), range(9, 13), range(13, 19)
"""Those that share the points of a fit. Below 4 a small ball fits well, with a poor curvature."""
_SURPLUS = 3  # points for each coefficient
_VALUES = 1 << 21  # in the projectors of the points that are evaluated at once


def fitted(
    ions: Ions, functions: Functions, radius: float, rotations: np.ndarray
) -> ReducedProjectors | None:
    """The term for |q| up to `radius`, if the `ions` have projectors.

    The points of the fit are permuted by the crystal's `rotations`, so the fit has their symmetry.
    """
    if not any(x.channels for x in ions.pseudopotentials.values()):
        return None
    space, batch = Space(functions.sphere), tuple(inputs.as_real("", ions.given).shape[:-2])
    source = NonlocalPseudopotential(ions)
    term = source._bind(Binding(batch, space=space, ions=ions))
    empty = Density.empty(space, CPU, torch.complex128)

    def overlaps(member: int, q: Tensor) -> tuple[Tensor, Tensor]:
        """sqrt(|d_p|) <b_m|beta_p(q)>, and the signs of the d_p."""
        (action,) = (
            take(term, slice(member, member + 1)).operator(Context(q[:1, 0], empty, q)).actions
        )
        assert isinstance(action, Projection)
        strengths = action.strengths.mT
        return action.projectors[
            :, 0
        ] @ functions.modes.mH * strengths.abs().sqrt(), strengths.sign()

    # beta(-q) = (-1)^l conj(beta(q)), so with a factor i for an odd l the real part is even.
    probe = torch.from_numpy(in_ball(radius, 1, np.eye(3)[None])[-1:])
    pair, signs = overlaps(0, torch.cat([probe, -probe]))
    factors = torch.where(pair.prod(0).sum(1, keepdim=True).real < 0, 1j, 1)
    for degrees in _DEGREES:
        count = _SURPLUS * exponents(degrees[-1], 0).shape[1]
        q = torch.from_numpy(in_ball(radius, count, rotations))
        pieces = q.split(max(_VALUES // (len(signs) * space.size), 1))
        each = (torch.cat([overlaps(n, x)[0] for x in pieces]) for n in range(math.prod(batch)))
        values = torch.stack(list(each)).unflatten(0, (*batch, 1)).squeeze(-4) * factors
        for degree in degrees:
            polynomials, error = _fit(q, values, degree, radius)
            if error < _ACCURACY:
                return ReducedProjectors(source, polynomials, signs[:, 0])
    raise ValueError(
        f"The pseudopotential cannot be followed up to |k + A| = {radius:.3g}. Use a smaller "
        "reach, or plane waves."
    )


def _fit(q: Tensor, values: Tensor, degree: int, radius: float) -> tuple[Polynomials, float]:
    """Least squares for `values` `(*batch, points, P, size)`, and its relative error."""
    parts, square = [], 0.0
    for parity, part in enumerate((values.real, values.imag)):
        design = monomials(q / radius, degree, parity)
        coefficients = torch.linalg.pinv(design, rtol=1e-14) @ part.flatten(-2)
        square += (design @ coefficients - part.flatten(-2)).square().sum().item()
        parts.append(coefficients.unflatten(-1, part.shape[-2:]))
    return Polynomials(tuple(parts), degree, radius), square**0.5 / values.norm().item()
