"""Split-operator steps: exact kinetic drifts and exact potential kicks, in turn."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchpt.algebra import phase
from torchpt.hamiltonian.density import Density
from torchpt.hamiltonian.operator import Spectral
from torchpt.hamiltonian.system import System, total
from torchpt.hamiltonian.terms.potential import Driven
from torchpt.methods.method import Method, Point, Problem, Stepper, check_order, constants
from torchpt.state import Factors


def _palindrome(first: Sequence[float], length: int) -> tuple[float, ...]:
    """Complete the first coefficients to a symmetric list that sums to one."""
    middle = [1 - 2 * sum(first)] if length % 2 else [0.5 - sum(first)] * 2
    return (*first, *middle, *reversed(first))


# Drift lengths and kick lengths, by order. A step starts and ends with a drift. Order 2 is
# Strang's. Order 4 is ABA(10,6,4) of Blanes, Casas, Farres, Laskar, Makazaga and Murua (2013),
# whose error terms linear in the potential vanish to order 10. Order 6 is S_10 of Blanes and
# Moan (2002).
_SCHEMES = {
    2: ((0.0, 1.0, 0.0), (0.5, 0.5)),
    4: (
        _palindrome(
            [0.038094497422412195, 0.14529871611691375, 0.20762769572554125, 0.43590970365152616], 9
        ),
        _palindrome([0.09585888083707521, 0.20444615314299878, 0.2170703479789911], 8),
    ),
    6: (
        _palindrome(
            [
                0.0502627644003922,
                0.413514300428344,
                0.0450798897943977,
                -0.188054853819569,
                0.541960678450780,
            ],
            11,
        ),
        _palindrome(
            [0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175], 10
        ),
    ),
}


@dataclass(frozen=True)
class _Split(Stepper):
    """`drifts` holds exp(-i a tau T) by length a, when T is static.

    The potential's clock advances during drifts and the kinetic energy's during kicks, which
    keeps the order when either depends on time.
    """

    drifts: dict[float, Spectral] | None = None

    @property
    def samples(self) -> int:
        return {2: 1, 4: 5, 6: 4}[self.order]

    def sized(self, h: Tensor) -> Self:
        sized, kinetic = replace(self, h=h, drifts=None), self.system.static.kinetic
        if kinetic is None:
            return sized
        lengths = sorted(set(_SCHEMES[self.order][0]) - {0})
        return replace(sized, drifts={a: sized._drift(kinetic, a) for a in lengths})

    def step(self, t: Tensor, point: Point, accuracy: Tensor | None) -> tuple[Point, None]:
        system, phi, sigma = self.system, point.state.phi, point.state.sigma
        drifts, kicks = _SCHEMES[self.order]
        angles = self._external_angles(t, phi)
        phases = () if system.nonlinear else phase(angles).unbind()
        clock = 0.0
        for index, length in enumerate(drifts):
            if length and self.drifts is not None:
                phi = self.drifts[length](phi)
            elif length:
                assert system.kinetic is not None
                moment = t + clock * self.h
                kinetic = system.kinetic.operator(moment, system.density(point.state)).kinetic
                assert kinetic is not None
                phi = self._drift(kinetic, length)(phi)
            if index == len(kicks):
                break
            if phases:
                phi = phi * phases[index]
            else:
                moment = t + sum(drifts[: index + 1]) * self.h
                density = system.density(Factors(phi, sigma))
                phi = phi * phase(
                    self._with_mean_field(angles[index], moment, density, kicks[index])
                )
            clock += kicks[index]
        return Point(Factors(phi, sigma)), None

    def _drift(self, kinetic: Spectral, length: float) -> Spectral:
        turn = phase(-length * self.tau[..., 0] * kinetic.symbol)
        return replace(kinetic, symbol=turn.to(kinetic.symbol.dtype.to_complex()))

    def _external_angles(self, t: Tensor, phi: Tensor) -> Tensor:
        """-b tau V for every kick at once, `(kicks, B, K, 1, Ng)`, without the mean field."""
        system, (drifts, kicks) = self.system, _SCHEMES[self.order]
        real = phi.dtype.to_real()
        times = t + constants(list(itertools.accumulate(drifts[:-1])), t)[:, None] * self.h
        lengths = -constants(kicks, t)[:, None, None, None] * self.tau[..., 0]
        local = system.static.local
        angles = lengths.to(real) * (
            torch.zeros_like(phi.real[:1, :1, 0]) if local is None else local
        )
        for part in system.varying:
            if isinstance(part, Driven):
                assert part.shape.local is not None
                strength = lengths * part.envelope(times)[..., None, None]
                angles = angles.addcmul(strength.to(real), part.shape.local)
            elif part.static:
                absorber = part.operator(t, system.density(Factors(phi, phi))).local
                assert absorber is not None
                angles = angles + lengths.to(real) * absorber
        return angles[..., None, :]

    def _with_mean_field(self, angle: Tensor, t: Tensor, density: Density, length: float) -> Tensor:
        """Add the mean field's angle. A kick keeps the density, but for what an absorber takes."""
        parts = [part for part in self.system.parts if part.nonlinear]
        samples = [(1.0, density)]
        if angle.is_complex():
            nodes, weights = np.polynomial.legendre.leggauss(self.order // 2)
            samples = []
            for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True):
                faded = Density(density.space, density.phi, density.sigma)
                faded.by_spin = density.by_spin * torch.exp(-(node + 1) * angle.imag[:, :1, 0])
                samples.append((weight / 2, faded))
        for weight, sample in samples:
            field = total(parts, t, sample).local
            assert field is not None
            angle = angle - (weight * length * self.tau).to(field.dtype) * field[:, :, None]
        return angle


def obstacle(system: System) -> str | None:
    """Why splitting cannot serve `system`, if it cannot."""
    if system.kinetic is None:
        return "it has no Kinetic term on a grid"
    for part in system.parts:
        if not part.local and part is not system.kinetic:
            return f"its {part.name} term is not a local potential"
    return None


@dataclass(frozen=True, repr=False)
class Splitting(Method):
    """The split-operator method of `order` 2, 4 or 6, for kinetic energy plus local potentials."""

    order: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_order(self, tuple(_SCHEMES))

    def _stepper(self, problem: Problem) -> Stepper:
        if reason := obstacle(problem.system):
            raise ValueError(
                f"Splitting cannot serve this Hamiltonian, because {reason}. "
                "Use tp.Auto(), tp.Exponential(step) or tp.PTGauss(step)."
            )
        stages = sum(length != 0 for length in _SCHEMES[self.order][0])
        return _Split(problem.system, torch.ones_like(problem.time), self.order, stages)
