"""The commutator bounds of An, Fang and Lin (2022), section 5, in the operator norm.

The local error of the midpoint rule is h^3 times a third derivative, so these bounds say how
large a step each gauge allows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchpt.analysis.measures import operator_norm
from torchpt.core import inputs, probes
from torchpt.core.algebra import identity
from torchpt.core.batch import join, per_member, take
from torchpt.core.errors import GradientError
from torchpt.core.inputs import Values
from torchpt.core.state import Factors, State, require_state
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.hamiltonian import Hamiltonian

__all__ = ["Bounds", "derivatives"]

_LARGEST_SIZE = 2048
_CHUNK_ENTRIES = 1 << 20  # of the dense matrices of the members that are treated at once

# The terms of the bound on the first, second and third derivative, with their coefficients.
Terms = list[list[tuple[int, str, Tensor]]]


@dataclass(frozen=True)
class Bounds:
    """Upper bounds on time derivatives, `(..., 3)`: the first, the second and the third.

    Attributes:
        projector: Of P = Phi Phi^H.
        density: Of rho.
        phi, sigma: Of the factors in the parallel transport gauge.
        psi: Of the orbitals in the Schroedinger gauge.
        terms: The norm `(...)` of every term in them, by its formula, such as "H^3 Psi" or
            "[H,[H_t,rho]]". H stands for H / epsilon.
    """

    projector: Tensor
    density: Tensor
    phi: Tensor
    sigma: Tensor
    psi: Tensor
    terms: dict[str, Tensor]


def derivatives(hamiltonian: Hamiltonian, state: State, t: Values = 0.0) -> Bounds:
    """Bound the first three time derivatives of the exact solution through `state` at `t`.

    Args:
        hamiltonian: Hermitian, of size up to 2048, since the bounds use dense matrices. Its
            derivatives in t and rho are taken by autodiff.
        state: In any gauge.
        t: One time, for results `(*batch, ...)`. Or the `result.times` that go with
            `result.states`, for results `(*batch, time, ...)`.

    Raises:
        GradientError: If a function in the Hamiltonian cannot be differentiated.

    The results carry no gradient. Spin and k-point blocks count as one block-diagonal matrix.
    """
    times = inputs.as_real("t", t).detach()
    states = _at_each_time(hamiltonian, state, times)
    batch, device = hamiltonian._batch_with(states[0]), state.phi.device
    moments = times.reshape(-1).tolist()
    chunk = max(_CHUNK_ENTRIES // (math.prod(hamiltonian.blocks) * hamiltonian.size**2), 1)
    chunks = [slice(start, start + chunk) for start in range(0, math.prod(batch), chunk)]
    rows = []
    with torch.inference_mode(False), torch.enable_grad():
        system = hamiltonian._bind(batch, torch.complex128, device, [min(moments), max(moments)])
        if not system.hermitian:
            raise ValueError("The bounds hold for a Hermitian H only. Leave out the absorber.")
        if kind := system.dissipation:
            raise ValueError(f"The bounds hold for closed systems only. Leave out {kind}.")
        for name in system.classical:
            raise ValueError(f"The bounds do not follow the {name}. Leave out {name.title()}.")
        for time, given in zip(moments, states, strict=True):
            both = system.since(time), Factors.of(given, batch, hamiltonian.blocks)
            rows.append(join([_evaluate(*take(both, members), time) for members in chunks]))

    def gathered(part: int) -> dict[str, Tensor]:
        stacked = {key: torch.stack([row[part][key] for row in rows], 1) for key in rows[0][part]}
        return {k: x.reshape((*batch, *times.shape, *x.shape[2:])) for k, x in stacked.items()}

    return Bounds(**gathered(0), terms=gathered(1))


def _at_each_time(hamiltonian: Hamiltonian, state: State, times: Tensor) -> list[State]:
    """Check the arguments, and split `state` along its time axis if it has one."""
    if not isinstance(hamiltonian, Hamiltonian):
        raise ValueError("Give a Hamiltonian and a State, in that order.")
    require_state("state", state)
    if hamiltonian.size > _LARGEST_SIZE:
        raise ValueError(
            f"The bounds use dense matrices of size up to {_LARGEST_SIZE}, and this Hamiltonian "
            f"has {hamiltonian.size}. Use a coarser grid."
        )
    phi, sigma = (x.detach().to(torch.complex128) for x in (state.phi, state.sigma))
    if times.ndim == 0:
        return [State(phi, sigma, check=False)]
    axis = phi.ndim - 3 - len(hamiltonian.blocks)
    if axis < 0 or times.shape != (phi.shape[axis],):
        raise ValueError(
            f"t has shape {tuple(times.shape)} and phi {tuple(phi.shape)}. Give one time, or one "
            "for each state along the axis after the batch, as in result.states and result.times."
        )
    pairs = zip(phi.unbind(axis), sigma.unbind(axis), strict=True)
    return [State(*pair, check=False) for pair in pairs]


def _evaluate(system: BoundHamiltonian, state: Factors, t: float) -> tuple[dict[str, Tensor], ...]:
    """The fields of `Bounds`, and its terms, at one time and for a flat batch."""
    phi = state.phi.mT
    rho = phi @ state.sigma @ phi.mH
    matrix = partial(_matrix, system, t)
    with torch.no_grad():
        h = matrix(rho, rho.real.new_zeros(1))
    # Directions are kept Hermitian, so that H need not be analytic in the entries of rho.
    velocity = _bracket(h, rho)
    along = partial(_differentiate, matrix, rho)
    h_t, feedback, h_tt, mixed, curvature = along(velocity, "t", "r", "tt", "tr", "rr")

    def response(direction: Tensor) -> Tensor:
        return along(direction, "r")[0] if system.nonlinear else feedback

    # What rho adds to the second total derivative of H.
    induced = [
        (2, "(H_t)_rho[H,rho]", mixed),
        (1, "H_rhorho([H,rho])^2", curvature),
        (1, "H_rho[H_t,rho]", response(_bracket(h_t, rho))),
        (1, "H_rho[H_rho[H,rho],rho]", response(_bracket(feedback, rho))),
        (1, "H_rho[H,[H,rho]]", response(_bracket(h, velocity))),
    ]

    def commutators(name: str, x: Tensor, bracket: Callable[..., tuple[str, Tensor]]) -> Terms:
        first, driven, fed = _bracket(h, x), _bracket(h_t, x), _bracket(feedback, x)
        second = _bracket(h, first)
        third = [
            (1, f"[H_tt,{name}]", _bracket(h_tt, x)),
            *((count, *bracket(formula, value)) for count, formula, value in induced),
            (2, f"[H_t,[H,{name}]]", _bracket(h_t, first)),
            (2, f"[H_rho[H,rho],[H,{name}]]", _bracket(feedback, first)),
            (1, f"[H,[H_t,{name}]]", _bracket(h, driven)),
            (1, f"[H,[H_rho[H,rho],{name}]]", _bracket(h, fed)),
            (1, f"[H,[H,[H,{name}]]]", _bracket(h, second)),
        ]
        induction = 1, *bracket("H_rho[H,rho]", feedback)
        twice = [(1, f"[H_t,{name}]", driven), induction, (1, f"[H,[H,{name}]]", second)]
        return [[(1, f"[H,{name}]", first)], twice, third]

    once = h @ phi
    twice = h @ once
    schroedinger: Terms = [
        [(1, "H Psi", once)],
        [(1, "H^2 Psi", twice), (1, "H_t Psi", h_t @ phi), (1, "H_rho[H,rho]", feedback)],
        [
            (1, "H^3 Psi", h @ twice),
            (1, "H H_t Psi", h @ (h_t @ phi)),
            (2, "H_t H Psi", h_t @ once),
            (1, "H_tt Psi", h_tt @ phi),
            (1, "H H_rho[H,rho]", h @ feedback),
            (2, "H_rho[H,rho] H", feedback @ h),
            *induced,
        ],
    ]
    norms: dict[str, Tensor] = {}

    def summed(terms: Terms) -> Tensor:
        for _, formula, value in (term for order in terms for term in order):
            if formula not in norms:
                norms[formula] = operator_norm(value) if value.any() else h.real.new_zeros(len(h))
        sums = [sum(count * norms[formula] for count, formula, _ in order) for order in terms]
        return torch.stack([torch.as_tensor(value, device=h.device) for value in sums], -1)

    # For P the paper drops the outer commutator of a nonlinear term, as ||[A, P]|| <= ||A||.
    projector = summed(commutators("P", phi @ phi.mH, lambda formula, a: (formula, a)))
    density = summed(commutators("rho", rho, lambda f, a: (f"[{f},rho]", _bracket(a, rho))))
    fields = {"projector": projector, "density": density, "psi": summed(schroedinger)}
    return fields | _of_factors(projector, density), norms


def _of_factors(projector: Tensor, density: Tensor) -> dict[str, Tensor]:
    """The bounds that dPhi/dt = (dP/dt) Phi and sigma = Phi^H rho Phi give by the product rule."""
    (p1, p2, p3), (r1, r2, r3) = projector.unbind(-1), density.unbind(-1)
    f1, f2, f3 = p1, p2 + p1**2, p3 + 3 * p2 * p1 + p1**3
    s1 = r1 + 2 * f1
    s2 = r2 + 2 * f2 + 4 * f1 * r1 + 2 * f1**2
    s3 = r3 + 2 * f3 + 6 * (f1**2 * r1 + f2 * r1 + f2 * f1 + f1 * r2)
    return {"phi": torch.stack([f1, f2, f3], -1), "sigma": torch.stack([s1, s2, s3], -1)}


def _bracket(left: Tensor, right: Tensor) -> Tensor:
    """-i [left, right] of two Hermitian matrices, which is Hermitian too."""
    product = left @ right
    return -1j * (product - product.mH)


def _matrix(system: BoundHamiltonian, t: float, rho: Tensor, delay: Tensor) -> Tensor:
    """H(t + delay, rho) / epsilon, `(B, K, Ng, Ng)`."""
    unit = identity(rho.shape[-1], rho).expand_as(rho)
    density = system.density(Factors(unit, rho))
    density.matrix = rho
    dense = system.operator(t + delay, density).dense(unit)
    return (dense / per_member(system.epsilon, dense)).expand_as(rho)


def _differentiate(
    matrix: Callable[[Tensor, Tensor], Tensor], rho: Tensor, direction: Tensor, *orders: str
) -> list[Tensor]:
    """Partial derivatives of H in time ("t") and along `direction` in rho ("r"), such as "tr".

    Reverse mode differentiates the number Re <W, H>, and that derivative's gradient in W is the
    matrix we want. Unlike forward mode, this works through any user's function.
    """
    shifts = {name: rho.real.new_zeros(1).requires_grad_() for name in "tr"}
    weights = probes.phases(rho.shape, rho).requires_grad_()

    def gradient(number: Tensor, variable: Tensor) -> Tensor:
        if not number.requires_grad:
            return torch.zeros_like(variable)
        return torch.autograd.grad(number, variable, create_graph=True, materialize_grads=True)[0]

    try:
        value = matrix(rho + shifts["r"] * direction, shifts["t"])
        numbers = {"": (weights.conj() * value).real.sum()}
        for order in orders:
            numbers[order] = gradient(numbers[order[:-1]], shifts[order[-1]]).sum()
        found = [gradient(numbers[order], weights).detach() for order in orders]
        # A custom autograd.Function may drop the graph of its backward pass, and so give zero.
        for order, result in zip(orders, found, strict=True):
            slack = 1e-5 * result.abs().sum() + 1e-9 * value.abs().sum()
            if (numbers[order] - (weights.conj() * result).real.sum()).abs() > slack:
                raise GradientError("a backward pass in it is not differentiable itself.")
        return found
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise
        raise GradientError(
            "The bounds need the derivatives of H in t and rho, and a function in this "
            "Hamiltonian cannot be differentiated. Write it with torch operations: torch.sin, not "
            f"math.sin or numpy.sin, and torch.where, not `if`. The cause: {error}"
        ) from error
