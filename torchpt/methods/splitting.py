"""Split-operator steps: exact kinetic drifts and exact potential kicks, in turn."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Spectral
from torchpt.core.algebra import phase, scale_
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian, total
from torchpt.hamiltonian.term import BoundTerm
from torchpt.methods.method import (
    InitialProblem,
    Method,
    Stepper,
    StepState,
    check_order,
    constants,
)
from torchpt.methods.schemes import SCHEMES, Scheme


@dataclass(frozen=True)
class _Split(Stepper):
    """`drifts` holds exp(-i a tau T) by length a, when T is static.

    The potential's clock advances during drifts and the kinetic energy's during kicks, which
    keeps the order when either depends on time.
    """

    scheme: Scheme
    drifts: dict[float, Spectral] | None = None

    @property
    def samples(self) -> int:
        return self.scheme.samples

    def sized(self, h: Tensor) -> Self:
        sized, kinetic = replace(self, h=h, drifts=None), self.system.static.kinetic
        if kinetic is None:
            return sized
        lengths = sorted(set(self.scheme.drifts) - {0})
        return replace(sized, drifts={a: sized._drift(kinetic, a) for a in lengths})

    def step(self, t: Tensor, point: StepState, accuracy: Tensor | None) -> tuple[StepState, None]:
        system, scheme, phi, sigma = self.system, self.scheme, point.state.phi, point.state.sigma
        times = self.at(t, constants(scheme.kick_times, t)[:, None])
        angles = self._external_angles(times, phi)
        phases = () if system.nonlinear else phase(angles).unbind()
        for index, length in enumerate(scheme.drifts):
            if length and self.drifts is not None:
                phi = _apply(self.drifts[length], phi)
            elif length:
                assert system.kinetic is not None
                now = self.at(t, scheme.drift_times[index])
                kinetic = system.kinetic.operator(
                    system.context(now, system.density(point.state))
                ).kinetic
                assert kinetic is not None
                phi = _apply(self._drift(kinetic, length), phi)
            if index == len(scheme.kicks):
                break
            if phases:
                phi = phi * phases[index] if phi is point.state.phi else scale_(phi, phases[index])
            else:
                density, length = system.density(Factors(phi, sigma)), scheme.kicks[index]
                phi = phi * phase(
                    self._with_mean_field(angles[index], times[index], density, length)
                )
        return StepState(Factors(phi, sigma)), None

    def _drift(self, kinetic: Spectral, length: float) -> Spectral:
        turn = phase(-length * self.tau[..., 0] * kinetic.symbol)
        return replace(kinetic, symbol=turn.to(kinetic.symbol.dtype.to_complex()))

    def _external_angles(self, times: Tensor, phi: Tensor) -> Tensor:
        """-b tau V for every kick at once, `(kicks, B, K, 1, Ng)`, without the mean field."""
        real = phi.dtype.to_real()
        external = self.system.sample(_roles(self.system)[1], times, phi.dtype)
        potential = phi.real.new_zeros(1, 1, 1, 1) if external.local is None else external.local
        lengths = constants(self.scheme.kicks, times)[:, None, None, None] * self.tau[..., 0]
        return (-lengths.to(real) * potential)[..., None, :]

    def _with_mean_field(self, angle: Tensor, t: Tensor, density: Density, length: float) -> Tensor:
        """Add the mean field's angle. A kick keeps the density, but for what an absorber takes."""
        terms = [term for term in self.system.terms if term.nonlinear]
        samples = [(1.0, density)]
        if angle.is_complex():
            nodes, weights = np.polynomial.legendre.leggauss(self.order // 2)
            samples = []
            for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True):
                faded = Density(density.space, density.phi, density.sigma)
                faded.by_spin = density.by_spin * torch.exp(-(node + 1) * angle.imag[:, :1, 0])
                samples.append((weight / 2, faded))
        for weight, sample in samples:
            field = total(terms, self.system.context(t, sample)).local
            assert field is not None
            angle = angle - (weight * length * self.tau).to(field.dtype) * field[:, :, None]
        return angle


def _apply(drift: Spectral, phi: Tensor) -> Tensor:
    return drift.backward(scale_(drift.forward(phi), drift.symbol[:, :, None]))


def _roles(system: BoundHamiltonian) -> list[list[BoundTerm]]:
    """The kinetic energy, the external potentials and the local mean fields."""
    return system.partition(
        "Splitting",
        lambda term: term.kinetic,
        lambda term: term.local and not term.nonlinear,
        lambda term: term.local and term.nonlinear,
    )


def obstacle(system: BoundHamiltonian) -> str | None:
    """Why splitting cannot serve `system`, if it cannot."""
    if system.kinetic is None or not system.space.basis.pointwise:
        return "it has no Kinetic term on a grid"
    for term in system.terms:
        if not (term.local or term.kinetic):
            return f"its {term.name} term is not a local potential"
    return None


@dataclass(frozen=True, repr=False)
class Splitting(Method):
    """The split-operator method, for kinetic energy plus local potentials.

    Args:
        order: 2, 4 or 6.
        stages: The pairs of transforms in a step: 1 (the default) or 4 for order 2, 9 (the
            default) or 6 for order 4, and 11 for order 6. More stages allow longer steps.
    """

    order: int = 4
    stages: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_order(self, tuple(SCHEMES))
        if self.stages not in (None, *SCHEMES[self.order]):
            raise ValueError(
                f"Splitting of order {self.order} has no scheme with {self.stages!r} stages. "
                f"Choose from {tuple(SCHEMES[self.order])}."
            )

    def _stepper(self, problem: InitialProblem) -> Stepper:
        if reason := obstacle(problem.system):
            raise ValueError(
                f"Splitting cannot serve this Hamiltonian, because {reason}. "
                "Use tp.Auto(), tp.Exponential(step) or tp.PTGauss(step)."
            )
        stages = self.stages or next(iter(SCHEMES[self.order]))
        scheme = SCHEMES[self.order][stages]
        return _Split(problem.system, torch.ones_like(problem.time), self.order, stages, scheme)
