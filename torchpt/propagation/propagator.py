"""The propagator U of a linear H, as the orbitals of a run that starts from the identity.

The methods that it allows keep the Schroedinger gauge, with every phase, and judge the error of
the orbitals themselves when those are a whole basis.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.core import inputs, memory, notes
from torchpt.core.algebra import identity
from torchpt.core.batch import collapse, describe_member, flatten, per_member, take, tile
from torchpt.core.errors import ConvergenceError
from torchpt.core.inputs import Values
from torchpt.core.limits import least_tolerance
from torchpt.core.state import Factors, State
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.clock import Clock
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.methods.auto import Auto
from torchpt.methods.bloch.stepper import Bloch
from torchpt.methods.explicit.stepper import DOP853
from torchpt.methods.implicit.methods import PTGauss
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.propagation.propagate import propagate

_DTYPE = torch.complex128
_ROUNDING = 2 * torch.finfo(torch.float32).eps  # by which a kick may miss an end, as in a run
_ALIKE = 1.5  # the ratio of the durations that always share a run
_WORTH_A_RUN = 1 << 13  # entries of U, whose steps take about as long as preparing a run does


def propagator(
    hamiltonian: Hamiltonian, duration: Values, *, start: Values = 0, tolerance: float = 1e-6
) -> Tensor:
    """U(start + duration, start), which solves i epsilon dU/dt = H(t) U from the identity.

    It moves a state as `propagate` does between those times, so it holds the kicks at both ends.
    Under an absorber it is not unitary.

    Args:
        hamiltonian: It must not depend on rho, and must have no dissipation.
        duration, start: Their shapes broadcast with the batch of H. A duration may be zero.
        tolerance: The error of U in the Frobenius norm, with its global phase. That also bounds
            the error of each entry and of each eigenvalue of a unitary U.

    Returns:
        complex128 `(*batch, *blocks, Ng, Ng)`, on the device of `duration`. It is differentiable
        in `duration`, `start` and the parameters of H.
    """
    if not isinstance(hamiltonian, Hamiltonian):
        raise ValueError("The first argument must be a Hamiltonian. See its from_matrices.")
    hamiltonian = hamiltonian._alone()  # Every process of a group gets U on the whole mesh.
    lengths, starts, tolerance = *_check_times(duration, start), _check_tolerance(tolerance)
    shapes = {"H": hamiltonian.batch_shape, "duration": lengths.shape, "start": starts.shape}
    batch, blocks, size = inputs.broadcast(shapes), hamiltonian.blocks, hamiltonian.size
    labels = {"duration": lengths, "start": starts}
    labels = hamiltonian._swept() | {
        k: x.detach().cpu() for k, x in labels.items() if x.numel() > 1
    }
    first, length = (flatten(x, batch, 0) for x in (starts, lengths))
    last = first + length
    times = torch.linspace(
        first.min().item(), last.max().item(), 9, dtype=torch.float64, device="cpu"
    )
    system = hamiltonian._bind(batch, _DTYPE, length.device, times.unique().tolist())
    _check_linear(system)
    need = 16 * math.prod((*batch, *blocks)) * size**2
    remedy = "Use fewer members, or follow only the states that you need, with propagate."
    memory.require(4 * need, length.device, f"A propagator of size {size:,}", remedy)

    evolution = _Evolution(hamiltonian, batch, labels, tolerance)
    rows = evolution.between(system, *collapse((first.detach(), length.detach())))
    if torch.is_grad_enabled() and last.requires_grad:
        rows = _moving_with_its_ends(system, rows, first, last)
    return rows.mT.reshape(*batch, *blocks, size, size)


def _check_times(duration: Values, start: Values) -> tuple[Tensor, Tensor]:
    lengths, starts = inputs.as_finite("duration", duration), inputs.as_finite("start", start)
    if lengths.is_complex() or starts.is_complex():
        raise ValueError("duration and start must be real.")
    if (lengths < 0).any():
        raise ValueError(
            f"duration is {lengths.min().item():g}. Give one that is zero or more, and invert U to "
            "go back in time."
        )
    return lengths, starts.to(lengths.device)


def _check_tolerance(tolerance: float) -> float:
    tolerance, least = inputs.positive_number("tolerance", tolerance), least_tolerance(_DTYPE)
    if not least <= tolerance < 1:
        raise ValueError(f"tolerance is {tolerance:g}. Choose one from {least:g} up to 1.")
    return tolerance


def _check_linear(system: BoundHamiltonian) -> None:
    """Refuse whatever keeps rho from being U rho(0) U^H for one U."""
    reasons = [f"it moves the {name}" for name in system.classical]
    reasons += [f"its {term.name} term depends on rho" for term in system.terms if term.nonlinear]
    reasons += [f"it has a {system.dissipation} term"] * bool(system.dissipation)
    if reasons:
        raise ValueError(
            f"This Hamiltonian has no propagator, because {reasons[0]}. Leave that out, or follow "
            "a state with propagate."
        )


@dataclass(frozen=True)
class _InSchroedingerGauge(Auto):
    def _candidates(self, problem: InitialProblem) -> tuple[Method, list[Method]]:
        method, rivals = super()._candidates(problem)
        transported = isinstance(method, PTGauss | Bloch)
        return (DOP853(tolerance=self.tolerance), []) if transported else (method, rivals)


class _Bound(Hamiltonian):
    """`hamiltonian` with a `system` that is already bound to the `batch`."""

    def __init__(
        self, hamiltonian: Hamiltonian, system: BoundHamiltonian, batch: tuple[int, ...]
    ) -> None:
        vars(self).update(vars(hamiltonian), batch_shape=batch, _labels={}, _reducible=False)
        self._system = system

    def _bind(self, *layout: object) -> BoundHamiltonian:
        return self._system


@dataclass(frozen=True)
class _Evolution:
    """Finds U^T `(B, K, Ng, Ng)`, whose rows are what has become of each basis vector."""

    hamiltonian: Hamiltonian
    batch: tuple[int, ...]
    labels: dict[str, Tensor]
    tolerance: float

    def between(self, system: BoundHamiltonian, first: Tensor, length: Tensor) -> Tensor:
        """For a `length` of time from `first`, both `(B or 1,)`."""
        last, space, count = first + length, system.space, math.prod(self.batch)
        if len(last) == 1:
            with self._naming(torch.arange(count, device=last.device)):
                times = sorted({first.item(), last.item()})
                return self._run(system, count, times, self.tolerance)
        # A kick comes at another point of each member's clock, so a run goes from one to the next.
        kicks = (x for x in system.kicks if _is_within(x.time, first, last).any())
        by_time = groupby(sorted(kicks, key=lambda kick: kick.time), lambda kick: kick.time)
        stops = [*((time, list(own)) for time, own in by_time), (math.inf, [])]
        rows = identity(space.size, first).to(_DTYPE).repeat(count, space.stored, 1, 1)
        now = first.expand(count)
        for time, own in stops:
            then, kicked = torch.full_like(last, time).clamp(first, last), _since(system, now)
            for members in _alike(then - now, rows[0].numel()):
                clock = Clock.of(*collapse(take((now, then - now), members)))
                part, tolerance = take(kicked, members), self.tolerance / len(stops)
                with self._naming(members, clock):
                    later = self._run(clock.applied_to(part), len(members), clock.span, tolerance)
                rows[members] = rows[members] @ later if len(stops) > 1 else later
            for kick in own:
                rows = kick(rows).where(per_member(_is_within(time, first, last), rows), rows)
            now = then
        return rows

    def _run(
        self, system: BoundHamiltonian, count: int, times: Sequence[float], tolerance: float
    ) -> Tensor:
        """For `count` members. The tolerance of a run is relative to the norm of the identity."""
        space, size = system.space, system.space.size
        tolerance = max(tolerance / math.sqrt(space.orbitals(size)), least_tolerance(_DTYPE))
        unit = identity(size, system.epsilon).to(_DTYPE)
        if system.hermitian:
            bound, state = (
                _Bound(self.hamiltonian, system, (count,)),
                State(unit, unit, check=False),
            )
            final = propagate(bound, state, times, method=_InSchroedingerGauge(tolerance)).final
            return Factors.of(final, (count,), space.blocks).phi
        # A run makes its orbitals orthonormal again, which only scales a single one. So each basis
        # vector is a member, and explicit steps judge it with its phase.
        bound = _Bound(self.hamiltonian, tile(system, size), (size, count))
        columns = unit.view(size, 1, *[1] * len(space.blocks), size, 1)
        state = State(columns.expand(-1, -1, *space.blocks, -1, -1), unit[:1, :1], check=False)
        final = propagate(bound, state, times, method=DOP853(tolerance=tolerance)).final
        factors = Factors.of(final, (size, count), space.blocks)
        rows = factors.phi * factors.sigma.real.clamp(min=1e-60).sqrt()
        return rows[:, :, 0].unflatten(0, (size, count)).movedim(0, 2)

    @contextlib.contextmanager
    def _naming(self, members: Tensor, clock: Clock | None = None) -> Iterator[None]:
        """Has the messages of a run of some `members` name them as the user knows them."""

        def name(place: int) -> str:
            member = int(members[place % len(members)])
            return describe_member(member, self.batch, self.labels) if self.batch else ""

        try:
            with notes.collecting() as given:
                yield
        except ConvergenceError as error:
            cause, place = error.cause.partition(" Pass on_failure")[0], error.member or 0
            if clock is not None:
                cause += " Here t goes from {:g} to {:g} over its interval.".format(*clock.span)
            raise ConvergenceError(cause, int(members[place % len(members)]), name(place)) from None
        notes.repeat(notes.renamed(note, name) for note in given)


def _alike(lengths: Tensor, entries: int) -> Iterator[Tensor]:
    """The members with `lengths` `(B,)` above zero, in groups that each get a run.

    In one run, all members cost as much as the one with the most steps. Each has so many `entries`.
    """
    values, order = lengths.sort(descending=True)
    rising, least = -values[values > 0].numpy(force=True), math.ceil(_WORTH_A_RUN / entries)
    first, count = 0, len(rising)
    while first < count:
        last = max(int(rising.searchsorted(rising[first] / _ALIKE)), first + least)
        last = last if last + least <= count else count
        yield order[first:last].sort().values
        first = last


def _is_within(time: float, first: Tensor, last: Tensor) -> Tensor:
    """Whether a kick at `time` is one of each member's, `(B or 1,)`."""
    slack = (1e-3 * (last - first)).clamp(max=_ROUNDING * abs(time))
    return (first - slack <= time) & (time <= last + slack)


def _since(system: BoundHamiltonian, t: Tensor) -> BoundHamiltonian:
    """`system` once the kicks up to each member's own time `t` have stepped A."""
    if (potential := system.vector_potential) is None:
        return system
    boosts = (x.boost * (x.time <= t)[:, None] for x in system.kicks if x.boost is not None)
    offset = collapse(sum(boosts, torch.zeros_like(potential.offset[:1])))
    return replace(system, vector_potential=replace(potential, offset=offset))


def _moving_with_its_ends(
    system: BoundHamiltonian, rows: Tensor, first: Tensor, last: Tensor
) -> Tensor:
    """`rows` with the gradient of dU = -i (H(last) U dlast - U H(first) dfirst) / epsilon.

    Through the clock, it would miss that a jump of H stays at its time as the interval moves.
    """

    def generator(t: Tensor) -> Tensor:
        """-i H^T dt / epsilon, which is zero but for its gradient."""
        with torch.no_grad():
            now = t.detach()
            density = Density.empty(system.space, t.device, _DTYPE)
            matrix = _since(system, now).operator(now, density).dense(rows).mT
        return per_member(-1j * (t - now) / system.epsilon.detach(), matrix) * matrix

    change = rows.detach() @ generator(last)
    return rows + (change - generator(first) @ rows.detach() if first.requires_grad else change)
