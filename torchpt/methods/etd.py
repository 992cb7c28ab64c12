"""Exponential collocation: long steps that leave a stationary state still.

In the eigenbasis of H_0, with each orbital's own energy e_j taken out of its phase,

    i dc/dt = (lambda_a - e_j) c + R(t, c),    R = (H - H_0) Phi.

R is replaced by the polynomial through its values on a step's Gauss nodes, and the rest is
integrated exactly (exponential time differencing, ETD). For a state that follows a slow drive, R
is smooth however wide the spectrum is. All the nodes are iterated at once, as one batch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core.algebra import combine, phase, transform
from torchpt.core.batch import map_tensors, per_member, tile
from torchpt.core.state import Factors
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.bound import total
from torchpt.hamiltonian.term import BoundTerm
from torchpt.methods.block import Block, on
from torchpt.methods.etd_frame import Frame, frame_for
from torchpt.methods.etd_weights import gauss_nodes, weights
from torchpt.methods.method import InitialProblem, Method
from torchpt.methods.stepper import (
    Crossing,
    Memo,
    Outputs,
    Stepper,
    StepReport,
    StepState,
    operator_bytes,
    state_bytes,
)
from torchpt.solvers.adjoint import attach_adjoint
from torchpt.solvers.anderson import Anderson

_ADJOINT_TOLERANCE = 1e-8
# The last change of an iteration that has converged is this many times the error that is left.
_SLACK = 2
_TREND = 4  # the Legendre polynomials of R that may predict the next step's


@dataclass(frozen=True)
class _ExponentialCollocation(Stepper):
    """A step on `stages` nodes. Its carry is the last step's size and the `trend` of its R.

    Attributes:
        couplings: Pairs (W, f) of drives f(t) W of a linear H, with W in the eigenbasis.
        offset: With the `terms`, the rest of H - H_0.
    """

    frame: Frame
    couplings: tuple[tuple[Tensor, Envelope], ...]
    terms: tuple[BoundTerm, ...]
    offset: Operator
    solver: Anderson

    acts_on_orbitals = False
    gives_defect = True

    def workspace(self, state: Factors, steps: int) -> int:
        copies = 8 + 2 * self.solver.depth + 2 * self.stages * (len(self.frame.energies) > 1)
        matrices = operator_bytes(self.system, state) * bool(self.terms)
        return self.stages * (copies * state_bytes(state) + matrices)

    def iterations(self, accuracy: np.ndarray) -> np.ndarray | None:
        """Past this, the first iterations of a step lose more digits than they gain."""
        return 5 - 1.5 * np.log10(accuracy)

    def first_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor | None:
        return 1.5 * self.system.epsilon / self.frame.rest

    def enter(self, state: Factors) -> StepState:
        trend = state.phi.new_zeros(len(state.phi), _TREND, *state.phi.shape[1:])
        return StepState(state, {"trend": trend, "size": trend.real.new_ones(len(trend)).double()})

    def cross(self, block: Block, point: StepState, accuracy: Tensor | None) -> Crossing:
        gauss, (phi, sigma) = gauss_nodes(self.stages), (point.state.phi, point.state.sigma)
        t, h = (on(phi.device, x[:, 0]) for x in (block.starts, block.sizes))
        start = self.frame.basis.forward(combine(phi, self.frame.turn))
        rate = self._rate(t, h, self.frame.turn.mH @ sigma @ self.frame.turn, len(phi))
        at_nodes = self._integrator(block.sizes, gauss.nodes[None], start)
        tau = per_member(h / self.system.epsilon.detach(), phi).to(phi.real.dtype)

        def image(rates: Tensor) -> Tensor:
            return rate(at_nodes(rates))

        guess = self._predict(h, **point.carry)
        # An error in R, on each node, moves the orbitals by up to tau times as much.
        per_rate = _SLACK * self.stages**0.5 / tau.flatten()
        tolerance = self.solver._target(guess, accuracy) * per_rate
        solution = self.solver._solve(lambda x: image(x) - x, guess, tolerance)
        rates = solution.x
        if torch.is_grad_enabled():
            relative = (tolerance / per_rate).clamp(min=_ADJOINT_TOLERANCE)
            rates = attach_adjoint(image, lambda x: x * 1, rates, self.solver, relative)

        shares = np.concatenate(
            [block.nodes + block.lags / block.sizes, np.ones_like(block.sizes)], 1
        )
        shares = shares.round(12)
        states = self._to_user(self._integrator(block.sizes, shares, start)(rates), h, shares)
        modes = on(phi.device, gauss.to_legendre).to(phi.dtype) @ rates.detach().flatten(2)
        # A mode is extrapolated only if those from two above it on, which are its noise, are small.
        sizes = torch.linalg.vector_norm(torch.view_as_real(modes), dim=(2, 3))
        noise = sizes.flip(1).cummax(1).values.flip(1)[:, 2 : _TREND + 2]
        smooth = (sizes[:, :_TREND] > 8 * noise).flip(1).cummax(1).values.flip(1)
        kept = torch.cat([modes[:, :_TREND] * smooth[..., None], modes[:, -2:].sum(1, True)], 1)
        kept = self._to_user(kept.unflatten(2, phi.shape[1:]), h, np.ones((1, _TREND + 1))).detach()
        iterations, left = solution.iterations, (solution.residual / per_rate).double()
        report = StepReport(solution.converged, iterations, left, self.stages * iterations)
        end = StepState(
            Factors(states[-1].clone(), sigma),
            {"trend": kept[:-1].transpose(0, 1), "size": h.expand(len(phi))},
        )
        # The integral of a Legendre polynomial P_m is about 1 / m of its height.
        defect = kept[-1] * (tau / self.stages)
        return Crossing(end, Outputs(states[:-1], sigma[None]), report, defect)

    def _predict(self, h: Tensor, trend: Tensor, size: Tensor) -> Tensor:
        """R on the nodes, from the last step's Legendre series `(B, modes, K, N, Ng)`."""
        x = 1 + 2 * (h / size).clamp(max=2)[:, None] * on(h.device, gauss_nodes(self.stages).nodes)
        values = torch.stack(
            [torch.ones_like(x), x, 1.5 * x * x - 0.5, (2.5 * x * x - 1.5) * x], -1
        )
        turned = combine(trend.detach(), self.frame.turn[:, None])
        modes = self.frame.basis.forward(turned.transpose(1, 2).flatten(2, 3))
        modes = modes.unflatten(2, (_TREND, -1)).transpose(1, 2).flatten(2)
        return (values.to(modes.dtype) @ modes).unflatten(2, trend.shape[2:])

    def _rate(
        self, t: Tensor, h: Tensor, sigma: Tensor, members: int
    ) -> Callable[[Tensor], Tensor]:
        """The map from the coefficients on the nodes to R there, both `(B, nodes, K, N, Ng)`."""
        count, space = self.stages, self.system.space
        times = torch.addcmul(t, on(t.device, gauss_nodes(count).nodes)[:, None], h)
        scaled = [
            (matrix, envelope(times).T.to(sigma.real.dtype)[..., None, None, None])
            for matrix, envelope in self.couplings
        ]
        if self.terms:
            system, basis, terms, offset = tile(
                (self.system, self.frame.basis, self.terms, self.offset), count
            )
            # The phases that the orbitals lack turn the coherences of sigma instead.
            taus = (times - t) / self.system.epsilon
            turns = phase(-taus[..., None, None] * self.frame.energies).to(sigma.dtype)
            sigma = (turns[..., :, None] * sigma * turns[..., None, :].conj()).flatten(0, 1)
            empty = system.context(
                times.expand(-1, members).flatten(), Density.empty(space, t.device, sigma.dtype)
            )
            linear = total((term for term in terms if not term.nonlinear), empty, offset)
            nonlinear = [term for term in terms if term.nonlinear]

        shifts = None if self.frame.shifts is None else self.frame.shifts.to(sigma.dtype)[:, None]

        def rate(coefficients: Tensor) -> Tensor:
            value = None
            if self.terms:
                phi = basis.backward(coefficients.transpose(0, 1).flatten(0, 1))
                context = type(empty)(empty.t, Density(space, phi, sigma), empty.vector_potential)
                value = basis.forward(total(nonlinear, context, linear)(phi))
                value = value.unflatten(0, (count, -1)).transpose(0, 1)
            for matrix, factor in scaled:
                rows = coefficients.transpose(1, 2).flatten(2, 3)
                applied = transform(matrix, rows).unflatten(2, (count, -1)).transpose(1, 2)
                value = factor * applied if value is None else value.addcmul(factor, applied)
            if value is None:
                return torch.zeros_like(coefficients)
            return value if shifts is None else torch.addcmul(value, shifts, coefficients, value=-1)

        return rate

    def _integrator(
        self, sizes: np.ndarray, shares: np.ndarray, start: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """The map from R on the nodes to the coefficients at `shares` `(B or 1, C)` of the step."""
        frame, epsilon = self.frame, self.system.epsilon

        def make() -> tuple[Tensor, Tensor]:
            tau = on(start.device, sizes[:, 0]) / epsilon
            free, table = weights(
                gauss_nodes(self.stages), shares, tau[:, None] * frame.frequencies
            )
            table = -1j * tau[:, None, None, None] * table
            return free.mT.to(start.dtype).contiguous(), table.to(start.dtype).contiguous()

        key = sizes.tobytes(), shares.tobytes(), shares.shape
        free, table = self.memo.get(
            key, (frame.basis.values, frame.energies, frame.shifts, epsilon), make
        )
        free = free * start.flatten(1)[:, None]

        def integrate(rates: Tensor) -> Tensor:
            if len(table) == 1:  # the members are the columns of each product
                driven = torch.bmm(
                    table[0], rates.flatten(2).permute(2, 1, 0).contiguous()
                ).permute(2, 1, 0)
            else:
                driven = (table * rates.flatten(2).mT[:, :, None]).sum(-1).mT
            return (free + driven).unflatten(2, start.shape[1:])

        return integrate

    def _to_user(self, coefficients: Tensor, h: Tensor, shares: np.ndarray) -> Tensor:
        """From `(B, C, K, N, Ng)` at `shares` of the step to the user's orbitals `(C, B, ...)`."""
        taus = on(h.device, shares).T * h / self.system.epsilon
        turns = phase(-taus[..., None, None] * self.frame.energies).to(coefficients.dtype)
        mixed = (self.frame.turn.conj() * turns[..., None, :]) @ coefficients.transpose(0, 1)
        rows = self.frame.basis.backward(mixed.permute(1, 2, 0, 3, 4).flatten(2, 3))
        return rows.unflatten(2, (len(mixed), -1)).permute(2, 0, 1, 3, 4).contiguous()


@dataclass(frozen=True, repr=False)
class ETD(Method):
    """Exponential collocation on an even number of `nodes`, with `depth` past iterates mixed.

    It holds H_0 fixed, so it gives no gradient in the static terms.
    """

    nodes: int = 12
    depth: int = 0

    def _stepper(self, problem: InitialProblem) -> Stepper:
        system, phi = problem.system, problem.state.phi.detach()
        frame = frame_for(problem)
        _, driven, terms = system.partition(
            "ETD",
            system.is_static,
            lambda x: x.modulation is not None and not system.nonlinear,
            lambda x: (x.modulation is None or system.nonlinear) and not system.is_static(x),
        )
        vectors = frame.basis.vectors.to(phi.dtype)
        pairs = (term.modulation for term in driven if term.modulation is not None)
        couplings = tuple((vectors.mH @ w.dense(phi).to(phi.dtype) @ vectors, f) for w, f in pairs)
        background = frame.background
        if background.kinetic or background.actions:
            background = Operator(matrix=background.dense(phi))
        return _ExponentialCollocation(
            system,
            self.nodes,
            self.nodes,
            frame,
            couplings,
            tuple(terms),
            map_tensors(torch.neg, background),
            Anderson(depth=self.depth, max_iterations=40),
            memo=Memo(12),
        )
