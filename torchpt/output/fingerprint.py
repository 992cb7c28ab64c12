"""The fingerprint of a problem: a few numbers by which a checkpoint of another one is refused.

They come from what each part of the problem does, not from how it is stored, so they see into the
parameters that a user's function closes over, and they allow for rounding on another machine.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.space import Space
from torchpt.core import memory, probes
from torchpt.core.algebra import squared_norm
from torchpt.core.batch import member_count, tensors
from torchpt.core.probes import sketch
from torchpt.core.state import Factors
from torchpt.fields.calculus import SwitchedOn
from torchpt.fields.envelope import Envelope
from torchpt.fields.waveforms import Integral
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.term import BoundTerm, Context
from torchpt.methods.gauge import General
from torchpt.output.sample_times import SampleTimes
from torchpt.propagation.observer import Observer
from torchpt.propagation.run import Run

_DOUBLE, _SINGLE = 1e-10, 1e-5  # relative differences that are put down to rounding
_MEAN_FIELD = 1e-7  # at least, since versions of libxc differ by 5e-9
_QUADRATURE = 1e-6  # for a numerical integral, whose panels change with the end of the run
_OF_WHOLE = 0.01  # the share of H's rounding that any term is allowed, as it may cancel to nothing
_UNDERFLOW = 1e-35
_IN_TIME = "differs in a function of time"

Part = tuple[str, Tensor]
"""What a message calls it, and each member's `sketch` with the error allowed, `(B or 1, 4)`."""


class Fingerprint(TypedDict):
    """The `parts` by name. For each envelope, the fields of its `SampleTimes`, and its peak."""

    parts: dict[str, list[Tensor]]
    times: list[dict[str, Any]]
    peaks: list[Tensor]


def rounding(system: BoundHamiltonian) -> float:
    """By how much, relatively, H may differ on another machine."""
    own = _DOUBLE if system.dtype == torch.complex128 else _SINGLE
    return max(own, system.space.basis.rounding)


def same_state(system: BoundHamiltonian, one: Factors, other: Factors) -> bool:
    """Whether they agree as two solves would. rho is tried on a vector, so no gauge matters."""
    slack = 100 * rounding(system)
    vector = probes.pattern(one.phi.shape[-1], one.phi.device).to(one.phi.dtype)[:, None]
    applied = (x.phi.mT @ (x.sigma @ (x.phi.conj() @ vector)) for x in (one, other))
    ours, theirs = (_of_blocks(system.space, x) for x in applied)
    shapes = [{name: y.shape for name, y in x.classical.items()} for x in (one, other)]
    if shapes[0] != shapes[1] or not agree(ours, allowing(theirs, slack)):
        return False
    apart = {name: y - other.classical[name] for name, y in one.classical.items()}
    return all((system.classical[name].size(y) <= slack).all() for name, y in apart.items())


def of(run: Run) -> Fingerprint:
    times = _sample_times(run, run.times)
    return _taken(run, run.setup.observer.initial, run.times, times, [None] * len(times))


def difference(run: Run, initial: Factors, stored: Fingerprint, saves: Tensor) -> str | None:
    """How `run` differs from the problem that was `stored` for the times `saves`, if it does."""
    times, own_times = [SampleTimes(**x) for x in stored["times"]], _sample_times(run, saves)
    if len(times) != len(own_times) or any(map(SampleTimes.miss, times, own_times)):
        return f"Hamiltonian {_IN_TIME}"
    ours, theirs = _taken(run, initial, saves, times, stored["peaks"])["parts"], stored["parts"]
    for name in ours | theirs:
        own, other = ours.get(name, []), theirs.get(name, [])
        if len(own) != len(other) or not all(map(agree, own, other)):
            return name
    return None


def _of_blocks(space: Space, values: Tensor) -> Tensor:
    """The `sketch` of `values` `(B, K, ...)`, as if one process held the blocks of all."""
    if space.share is None:
        return sketch(values)
    flat = values.flatten(2).to(torch.complex128).nan_to_num(0.0, 0.0, 0.0)
    each = flat.shape[2]
    weights = probes.pattern_at(space.joined.stored * each - _places(space, each, values.device))
    own = torch.as_tensor(np.tile(space.share.own, space.spins), device=values.device)
    parts = torch.stack([squared_norm(flat, 1) + 0j, (flat * weights).sum(2)], 1)
    squares, projection = space.across.sum((parts * own).sum(2)).unbind(1)
    return torch.stack([squares.real.sqrt(), projection.real, projection.imag], 1).cpu()


def _places(space: Space, each: int, device: torch.device) -> Tensor:
    """Those `(K, each)` of the entries of its blocks, among the entries of all processes."""
    blocks = space.share.blocks if space.share else np.arange(space.stored)
    return torch.as_tensor(blocks[:, None] * each + np.arange(each), device=device)


def allowing(found: Tensor, relative: float, absolute: Tensor | float = _UNDERFLOW) -> Tensor:
    """A sketch with the error that is allowed it as a fourth column."""
    error = relative * found[:, :1] + absolute
    return torch.cat([found.expand(len(error), -1), error], 1)


def agree(ours: Tensor, theirs: Tensor) -> bool:
    """Whether two sketches are equal but for the error that `theirs` allows."""
    if len(ours) != len(theirs) and 1 not in (len(ours), len(theirs)):
        return False
    return not ((ours[:, :3] - theirs[:, :3]).abs() > theirs[:, 3:]).any()


def _systems(run: Run) -> dict[str, BoundHamiltonian]:
    """H, and the generator of the method's gauge if it has one."""
    gauge = getattr(run.setup.stepper, "gauge", None)
    more = {"gauge": gauge.generator.as_given()} if isinstance(gauge, General) else {}
    return {"Hamiltonian": run.setup.stepper.system.as_given()} | more


def _sample_times(run: Run, saves: Tensor) -> list[SampleTimes]:
    envelopes = (x for system in _systems(run).values() for x in system.envelopes)
    return [SampleTimes.of(x, saves, run.method, run.job.problem) for x in envelopes]


def _taken(
    run: Run,
    initial: Factors,
    saves: Tensor,
    times: list[SampleTimes],
    peaks: Sequence[Tensor | None],
) -> Fingerprint:
    """The fingerprint at each envelope's `times`, with its term tried at any peak that is given."""
    parts, device, span = defaultdict(list), initial.phi.device, saves[[0, -1]].tolist()
    states = _trial_states(run.setup.stepper.system, initial, span)
    each, found = zip(times, peaks, strict=True), []
    for owner, system in _systems(run).items():
        at = {}
        for envelope, (samples, given) in zip(system.envelopes, each, strict=False):
            values, peak = _sampled(envelope, samples, device)
            if isinstance(envelope, Integral) and isinstance(envelope.slope, SwitchedOn):
                parts[f"{owner} {_IN_TIME}"].append(allowing(values, _QUADRATURE))
                values, _ = _sampled(envelope.slope, samples, device)
            parts[f"{owner} {_IN_TIME}"].append(allowing(values, _DOUBLE))
            found.append(peak if given is None else given.to(device))
            at[id(envelope)] = found[-1]
        own = (*_of_kicks(system, initial, span[0]), *_of_constants(system, device))
        for name, values in (*own, *_of_terms(system, states, at), *_of_jumps(system, initial)):
            parts[f"{owner} differs in {name}"].append(values)
    for name, values in _of_observables(run.setup.stepper.system, run.setup.observer, states):
        parts[f"observable {name} differs"].append(values)
    return {"parts": dict(parts), "times": [x._asdict() for x in times], "peaks": found}


def _sampled(envelope: Envelope, times: SampleTimes, device: torch.device) -> tuple[Tensor, Tensor]:
    """Its sketch, and the time `(B or 1,)` of each member's largest sample."""
    weights, first = torch.view_as_real(probes.pattern(times.samples, device)), 0
    squares = projection = largest = peak = weights.new_zeros(1)
    for t in times.slabs(member_count((envelope, times.stretches.movedim(2, 0))), device):
        values = envelope(t).nan_to_num(0.0, 0.0, 0.0)
        squares = squares + values.square().sum(0)
        projection = projection + values.T @ weights[first : first + len(t)]
        top, place = values.abs().max(0)
        own = t.expand_as(values).gather(0, place[None])[0]
        peak = own.where(top > largest, peak) if first else own
        largest, first = largest.maximum(top), first + len(t)
    return torch.cat([squares.sqrt()[:, None], projection], 1).cpu(), peak


def _vector(state: Factors) -> Tensor:
    vector = probes.pattern(state.phi.shape[-1], state.phi.device).to(state.phi.dtype)
    return vector.expand_as(state.phi[:, :, :1]).contiguous()


def _of_kicks(system: BoundHamiltonian, initial: Factors, start: float) -> Iterator[Part]:
    """Their times, phases and steps in A, in the order in which they act."""
    kicks, vector = sorted(system.kicks, key=lambda kick: kick.given_time), _vector(initial)
    if not kicks:
        return
    times = system.epsilon.new_tensor([[(x.given_time, x.time < start) for x in kicks]])
    yield "its kicks", allowing(sketch(times), 1e-14)
    for each, slack in (
        ([_of_blocks(system.space, x.generator(vector)) for x in kicks], rounding(system)),
        ([x.boost for x in kicks if x.boost is not None], _DOUBLE),
    ):
        if each:
            together = torch.cat(torch.broadcast_tensors(*each), 1)
            yield "its kicks", allowing(sketch(together), slack)


def _of_constants(system: BoundHamiltonian, device: torch.device) -> Iterator[Part]:
    space, potential = system.space, system.vector_potential
    found = [("epsilon", system.epsilon), ("its spin", system.epsilon.new_tensor([space.weight]))]
    found += [("a field's direction", x.direction) for x in potential.pulses] if potential else []
    for name, variable in system.classical.items():
        found += [(f"its {name}", x) for x in variable.fingerprint()]
    for charges, positions in (x.charges for x in system.terms if x.charges is not None):
        found += [("its ions", charges[None]), ("its ions", positions)]
    if system.bloch and (model := space.whole.tight_binding):
        mesh = model.sums.phases(system.epsilon.new_ones(1, len(space.kpoints)))
        found += [("its cell or k-points", mesh)]
        found += [("its position operator", x) for x in tensors((system.bloch.position,))]
    elif space.basis.periodic and space.cell_grid is None:
        found.append(("its position operator", space.basis.positions(device)[None]))
    slack = max(_DOUBLE, space.basis.rounding)
    return ((name, allowing(sketch(values), slack)) for name, values in found)


def _trial_states(
    system: BoundHamiltonian, initial: Factors, span: Sequence[float]
) -> list[tuple[Tensor, Factors]]:
    """Times and states: a spread one and a peaked one with no symmetry, and `initial`.

    A mean field may vanish in the initial state, or be the same there as another. The others are
    reflections of it, so that they are states which the run could reach.
    """

    def unit(x: Tensor) -> Tensor:
        return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True).clamp(min=_UNDERFLOW)

    phi, device = initial.phi, initial.phi.device
    _, blocks, rank, size = phi.shape
    spread = probes.pattern_at(_places(system.space, size, device) + 1)[:, None]
    if (mask := system.space.basis.mask(device)) is not None:
        spread = spread * mask.repeat(blocks // len(mask), 1)[:, None]
    peaked = spread / (1 + size * (spread.abs() - 1).abs())
    occupied = unit(probes.pattern(rank, device).to(phi.dtype)[None] @ initial.sigma.mT @ phi)
    moved = {
        k: y + 0.01 * probes.pattern(y.shape[1], device).real for k, y in initial.classical.items()
    }
    states = []
    for target in spread, peaked:
        normal = unit(0.9 * occupied + unit(target).to(phi.dtype))  # less than 1, so never zero
        states.append(initial.replace(phi=phi - 2 * (phi @ normal.mH) * normal, **moved))
    times = probes.irregular_times(span[0], span[1], 4, device)[1:]
    return list(zip(times, [*states, initial], strict=True))


def _of_terms(
    system: BoundHamiltonian, states: list[tuple[Tensor, Factors]], peaks: dict[int, Tensor]
) -> Iterator[Part]:
    """What each term does to a vector, and how each classical variable moves.

    A drive is tried where it peaks, and against its own size, since a weak one may be a probe.
    """

    def applied(term: BoundTerm, context: Context) -> Tensor:
        return _of_blocks(system.space, term.operator(context)(vector))

    (time, state), slack = states[0], rounding(system)
    placed, vector, shift = system.placed(state), _vector(state), None
    if system.vector_potential is not None:
        axes = system.vector_potential.offset.shape[1]
        shift = 0.1 * probes.pattern(axes, time.device).real[None]
    densities, found = [(t, system.density(x)) for t, x in states], []
    for term in placed.terms:
        same = not term.nonlinear and (term.static or term.envelopes)
        for t, density in densities[: 1 if same else None]:
            for moment in [peaks.get(id(x), t) for x in term.envelopes] or [t]:
                found.append((term, _tried(applied, term, Context(moment, density, shift))))
    whole = _UNDERFLOW + _OF_WHOLE * slack * sum(x[:, :1] for _, x in found)
    for term, values in found:
        relative = max(slack, _MEAN_FIELD) if term.nonlinear else slack
        absolute = _UNDERFLOW if term.envelopes else whole
        yield f"its {term.name} term", allowing(values, relative, absolute)
    for name, variable in system.classical.items():
        rate = states[1][1].without(*state.classical)
        slope = sketch(variable.slope(placed, time, state, rate))
        yield f"the motion of its {name}", allowing(slope, 100 * slack)


def _of_jumps(system: BoundHamiltonian, initial: Factors) -> Iterator[Part]:
    """What each operator does to a vector, each rate that is constant, and any relaxation."""
    for jump in system.jumps:
        found = [_of_blocks(system.space, jump.operator(_vector(initial)))]
        found += [sketch(x) for x in tensors(jump.rate) if not jump.envelopes]
        for values in found:
            yield "a Lindblad term", allowing(values, rounding(system))
    for values in tensors(system.relaxation):
        own = _of_blocks(system.space, values) if values.ndim > 1 else sketch(values)
        yield "its Relaxation", allowing(own, 100 * rounding(system))


def _of_observables(
    system: BoundHamiltonian, observer: Observer, states: list[tuple[Tensor, Factors]]
) -> Iterator[Part]:
    """The user's own. A function that never gives the same twice, as a clock does, is let pass."""

    def measured(name: str, t: Tensor, state: Factors) -> Tensor:
        return sketch(
            replace(observer, probes={name: observer.probes[name]})(system, t, state)[name]
        )

    slack = 100 * rounding(system)
    for name, probe in observer.probes.items():
        if isinstance(probe, str):
            spelled = system.epsilon.new_tensor([list(probe.encode())])
            yield repr(name), allowing(sketch(spelled), _DOUBLE)
            continue
        for t, state in states[:2]:
            one, other = (_tried(measured, name, t, state) for _ in range(2))
            yield repr(name), allowing(one, slack, slack if one.equal(other) else math.inf)


def _tried(function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """The sketch that it gives. A user's function may refuse a state that its run never meets."""
    try:
        return function(*arguments)
    except (ArithmeticError, AssertionError, LookupError, RuntimeError, ValueError) as error:
        if memory.ran_out(error):
            raise
        return torch.zeros(1, 3, dtype=torch.float64, device="cpu")
