"""The default tolerance for the response to a weak kick, which is a small change in rho."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpt.core.batch import describe_member
from torchpt.core.errors import AccuracyWarning
from torchpt.core.limits import least_tolerance
from torchpt.core.state import History
from torchpt.equilibrium.kick import kick_size, motion
from torchpt.methods.problem import InitialProblem

_RESPONSE_ERROR = 1e-2  # what is promised
_MARGIN = 10  # as an observable sees only a part of the change in rho
_WEAK = 3e-3  # a kick that changes rho by more is not taken for a probe of linear response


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
            nonstationarity = (still / moving).cpu().reshape(shape)
        size = own if size is None else size.minimum(own)
    return replace(history, kick_size=size, nonstationarity=nonstationarity)


def tolerances(
    history: History,
    default: float,
    dtype: torch.dtype,
    batch: tuple[int, ...],
    blocks: tuple[int, ...],
    labels: Mapping[str, Tensor],
) -> np.ndarray:
    """Each member's tolerance `(B or 1,)`, with a warning if its response cannot be right."""
    if history.kick_size is None:
        return np.array([default])

    def flat(values: Tensor) -> np.ndarray:
        return values.expand((*batch, *blocks)).reshape(math.prod(batch), -1)[:, 0].numpy()

    size, least = flat(history.kick_size), least_tolerance(dtype)
    known = history.nonstationarity
    nonstationarity = np.zeros_like(size) if known is None else flat(known)
    restless = (size < _WEAK) & (nonstationarity > _RESPONSE_ERROR)
    for member in np.flatnonzero(restless | (size * _RESPONSE_ERROR < least / 10))[:1].tolist():
        cause = f"the kick changes rho by {size[member]:.0e}, which {dtype} cannot follow to 1%."
        remedy = "Use complex128, or a stronger kick."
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
    return np.clip(size * _RESPONSE_ERROR / _MARGIN, least, default)
