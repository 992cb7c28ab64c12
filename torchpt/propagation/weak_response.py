"""The default tolerance for the response to a weak kick or pulse: a small change in rho."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import combine, overlap
from torchpt.core.batch import describe_member
from torchpt.core.errors import AccuracyWarning
from torchpt.core.limits import least_tolerance
from torchpt.core.probes import irregular_times
from torchpt.core.state import History
from torchpt.equilibrium.kick import kick_size, motion
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian import sensitivity
from torchpt.hamiltonian.binding import Binding
from torchpt.methods.problem import InitialProblem

_RESPONSE_ERROR = 1e-2  # what is promised
_MARGIN = 10  # as an observable sees only a part of the change in rho
_WEAK = 3e-3  # a kick that changes rho by more is not taken for a probe of linear response
_ROUNDING = 3  # times the least tolerance, as rounding also acts on an observable's static part
_STILL = 10  # roundings of H, below which a state does not move
_SAMPLES = 64  # of a drive, to find its peak
_MOST_EDGES = 1 << 20  # of all members, beside which a table is sampled
_WEAK_FIELD = 1e-2  # below which that is not trusted, as it may decide the tolerance


@torch.no_grad()
def with_kicks(history: History, problem: InitialProblem, batch: tuple[int, ...]) -> History:
    """`history` with the kicks of this run, each measured on its initial state."""
    system, span, state = problem.system, problem.span, problem.state
    kicks = [kick for kick in system.kicks if span[0] <= kick.time <= span[1]]
    if not kicks:
        return history
    before, shape = math.nextafter(span[0], -math.inf), (*batch, *[1] * len(system.space.blocks))
    size, nonstationarity = history.kick_size, history.nonstationarity
    for kick in kicks:
        after = state.replace(phi=kick(state.phi))
        own = kick_size(system.space, state, after)
        if kick.boost is not None:  # it moves rho about as a phase that changes over a bohr would
            boost = torch.linalg.vector_norm(kick.boost, dim=1)
            own = own.minimum(boost.where(boost > 0, torch.inf))
        own = own.cpu().reshape(shape)
        if size is None and own.min() < _WEAK:
            still = motion(system.since(before), span[0], state)
            moving = motion(system.since(kick.time), span[0], after)
            # A kick that commutes with H leaves both at the rounding of H.
            scale = problem.frequencies.norm * system.epsilon * system.space.norm(state.sigma)
            still = still * (still > _STILL * torch.finfo(system.dtype).eps * scale)
            nonstationarity = (still / moving).nan_to_num(0).cpu().reshape(shape)
        size = own if size is None else size.minimum(own)
    return replace(history, kick_size=size, nonstationarity=nonstationarity)


def tolerances(
    history: History, problem: InitialProblem, binding: Binding, labels: Mapping[str, Tensor]
) -> np.ndarray:
    """Each member's tolerance `(B or 1,)`, with a warning if the response to a kick is lost."""
    batch, blocks, dtype = binding.batch or (), binding.space.blocks, binding.dtype

    def flat(values: Tensor | None, default: float) -> np.ndarray:
        if values is None:
            return np.array([default])
        return values.expand((*batch, *blocks)).reshape(math.prod(batch), -1)[:, 0].numpy()

    given = flat(history.kick_size, math.inf), flat(history.nonstationarity, 0)
    kicked, nonstationarity = np.broadcast_arrays(*given)
    restless = (kicked < _WEAK) & (nonstationarity > _RESPONSE_ERROR)
    for member in np.flatnonzero(restless | _is_lost(kicked, dtype))[:1].tolist():
        cause = f"the kick changes rho by {kicked[member]:.0e}, which {dtype} cannot follow to 1%."
        remedy = _stronger("kick", dtype)
        if restless[member]:
            cause = (
                f"the state moves {100 * min(nonstationarity[member], 1):.0f}% as fast without its "
                "weak kick as with it, so it is not stationary enough to show the response to 1%."
            )
            remedy = (
                "Converge it further (for PySCF, set mf.conv_tol_grad), use a stronger kick, or "
                "subtract a run without the kick and give a tolerance."
            )
        name = describe_member(member, batch, labels)
        warnings.warn(AccuracyWarning(f"{cause} {remedy}", member, name), stacklevel=4)
    size = np.minimum(kicked, drive_sizes(problem).min(0, initial=math.inf))
    margin = 1 if problem.system.space.reduced_basis else _MARGIN  # as for its default tolerance
    return np.clip(size * _RESPONSE_ERROR / margin, least_tolerance(dtype), problem.tolerances)


@torch.no_grad()
def warn_of_weak_drive(
    problem: InitialProblem,
    moved: Callable[[], Tensor],
    batch: tuple[int, ...],
    labels: Mapping[str, Tensor],
) -> None:
    """Warn of a drive whose response is lost, after a run in which rho has `moved` `(B,)`.

    In resonance a drive does far more than its size says. That shows if nothing else moves rho.
    """
    system, (start, stop), dtype = problem.system, problem.span, problem.system.dtype
    if np.min(problem.tolerances) > least_tolerance(dtype):
        return
    sizes = drive_sizes(problem)
    weakest = sizes.min(0, initial=math.inf)
    if not _is_lost(weakest, dtype).any():
        return
    rate = motion(system, start, problem.state) / system.space.norm(problem.state.sigma)
    caused = (moved() - rate * (stop - start) / system.epsilon).numpy(force=True)
    alone = sizes.max(0, where=sizes < math.inf, initial=0) < _MARGIN * weakest
    alone &= not any(start <= kick.time <= stop for kick in system.kicks)
    change = np.fmax(weakest, caused * alone)
    for member in np.flatnonzero(_is_lost(change, dtype))[:1].tolist():
        cause = (
            f"the drive changes rho by about {change[member]:.0e} unless it is in resonance, and "
            f"{dtype} cannot follow that to 1%. {_stronger('drive', dtype)}"
        )
        name = describe_member(member, batch, labels)
        warnings.warn(AccuracyWarning(cause, member, name), stacklevel=4)


def _is_lost(change: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    return change * _RESPONSE_ERROR < _ROUNDING * least_tolerance(dtype)


def _stronger(what: str, dtype: torch.dtype) -> str:
    finer = "complex128 or " * (dtype != torch.complex128)
    return f"Use {finer}a stronger {what}, or give a tolerance."


@torch.no_grad()
def drive_sizes(problem: InitialProblem) -> np.ndarray:
    """By about how much, relatively, each drive changes rho, `(drives, B or 1)`.

    A drive f(t) W turns orbitals at the rate f ||(1 - P) W Phi||, for as long as it takes f to
    change, or the part that it excites to get out of step. A vector potential counts like a kick.
    """
    system, state = problem.system, problem.system.space.collapse(problem.state)
    space, norm = system.space, system.space.norm(state.sigma)
    sizes = [torch.full_like(problem.time, math.inf)]
    for envelope, shape in sensitivity.couplings(system.as_given()):
        peak, scale = _peak(envelope, problem)
        if shape is not None:
            excited = shape(state.phi)
            excited = excited - combine(state.phi, overlap(state.phi, excited))
            operator = space.collapse(system.static) + problem.background
            energies = (state.phi.conj() * operator(state.phi)).sum(-1, keepdim=True).real
            moved = operator(excited) - energies * excited
            rate, change = (space.norm(combine(x, state.sigma)).double() for x in (excited, moved))
            peak = peak * rate / norm * (rate / change).fmin(scale / system.epsilon)
        # One that does nothing but for rounding has no response to follow.
        sizes.append(peak.where(peak > 100 * torch.finfo(torch.float64).eps, math.inf))
    return torch.stack(torch.broadcast_tensors(*sizes))[1:].numpy(force=True)


def _peak(envelope: Envelope, problem: InitialProblem) -> tuple[Tensor, Tensor]:
    """About its largest value in the run, and its shortest time scale, both `(B or 1,)`."""
    (start, stop), device = problem.span, problem.time.device
    times = irregular_times(start, stop, _SAMPLES, device)
    peak, scale = envelope(times).abs().nan_to_num(0, 0).amax(0), problem.time * 0 + stop - start
    if peak.min() < _WEAK_FIELD:  # a short pulse may lie between those times
        found = envelope.activity(start, stop, torch.full_like(problem.time, math.inf))
        first, last = (x.clamp(start, stop).T for x in (found.start, found.stop))
        inside = first + (last - first) * irregular_times(0, 1, _SAMPLES // 2, device)[..., None]
        beside = found.thinned_edges(_MOST_EDGES).clamp(start, stop).T + 1e-9 * (stop - start)
        for times in (x for x in (inside.flatten(0, 1), beside.clamp(max=stop)) if len(x)):
            peak = peak.maximum(envelope(times).abs().nan_to_num(0, 0).amax(0))
        scale = scale.minimum(found.scale.amin(1)) if found.scale.numel() else scale
    return peak, scale
