"""Reference solutions in both gauges, and the errors of runs against them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchpt as tp
from experiments.paper.study import Claim, Numbers, Study, short
from torchpt import measures

MARGIN = 100
METHODS = {"PT": tp.PTIM, "SD": tp.SDIM}

# The paper's norm is the operator norm, unless it says otherwise.
MEASURES: dict[str, Callable[[tp.State, tp.State], Tensor]] = {
    "orbitals": lambda *pair: measures.phi_error(*pair, norm=2),
    "sigma": lambda *pair: measures.sigma_error(*pair, norm=2),
    "rho": lambda *pair: measures.density_error(*pair, norm=2),
    "rho_frobenius": measures.density_error,
}


@dataclass(frozen=True)
class Reference:
    """The states at the save times by gauge, "PT" and "SD", and the dipole `(*batch, time)`."""

    states: dict[str, tp.State]
    dipole: Tensor


class Transport(tp.Callback):
    """Turns a run in the Schroedinger gauge to the PT gauge, and keeps every `every`-th state.

    Of all Phi = Psi U, parallel transport picks the one nearest to the Phi before it, which a
    polar decomposition finds. That rule is symmetric and of order 2. It is followed with strides
    of 1, 2 and 4 save times at once, and extrapolated to order 6.
    """

    def __init__(self, every: int) -> None:
        self.every = every
        self.strides = [stride for stride in (1, 2, 4) if every % stride == 0]
        self.last: dict[int, tuple[Tensor, Tensor]] = {}
        self.kept: list[tuple[Tensor, Tensor, Tensor]] = []

    def on_save(self, run: Any, frame: Any) -> None:
        psi, sigma = frame.state.phi, frame.state.sigma
        for stride in self.strides:
            if frame.index == 0:
                self.last[stride] = psi, torch.eye(psi.shape[-1]).to(psi).expand_as(sigma)
            elif frame.index % stride == 0:
                before, turn = self.last[stride]
                left, _, right = torch.linalg.svd(psi.mH @ before)
                self.last[stride] = psi, left @ right @ turn
        if frame.index % self.every == 0:
            turns = [self.last[stride][1] for stride in self.strides]
            for level in range(1, len(turns)):
                pairs = pairwise(turns)
                turns = [fine + (fine - coarse) / (4**level - 1) for fine, coarse in pairs]
            self.kept.append((psi, sigma, turns[0]))

    def states(self) -> dict[str, tp.State]:
        psi, sigma, turn = (torch.stack(parts, -3) for parts in zip(*self.kept, strict=True))
        transported = tp.State(psi @ turn, turn.mH @ sigma @ turn, check=False)
        return {"PT": transported, "SD": tp.State(psi, sigma, check=False)}


def references(
    study: Study,
    hamiltonian: tp.Hamiltonian,
    state: tp.State,
    times: Tensor,
    method: Callable[[float], Any],
    substeps: int,
) -> tuple[Reference, Reference]:
    """A reference, and one with twice its step. Their distance bounds the error of the first.

    `method(step)` works in the Schroedinger gauge, and takes `substeps` between two `times`.
    With `study.reference_step`, PT-IM and SD-IM take its place, as in the paper.
    """

    def cheap(every: int) -> Reference:
        dense = torch.linspace(0, times[-1], (len(times) - 1) * every + 1, dtype=torch.float64)
        transport = Transport(every)
        options: Numbers = {"observables": ["dipole"], "callbacks": [transport]}
        result = tp.propagate(hamiltonian, state, dense, method=method(dense[1].item()), **options)
        return Reference(transport.states(), result.observables["dipole"][..., ::every, 0])

    def midpoint(step: float) -> Reference:
        states, solver = {}, tp.Anderson(tolerance=1e-13)
        for gauge, scheme in METHODS.items():
            options: Numbers = {"observables": ["dipole"], "keep_states": True}
            result = tp.propagate(
                hamiltonian, state, times, method=scheme(step, solver=solver), **options
            )
            states[gauge] = kept(result)
        return Reference(states, result.observables["dipole"][..., 0])

    if study.reference_step is None:
        return cheap(substeps), cheap(substeps // 2)
    return midpoint(study.reference_step), midpoint(2 * study.reference_step)


def kept(result: tp.Result) -> tp.State:
    assert result.states is not None
    return result.states


def errors(gauge: str, states: tp.State, exact: tp.State) -> dict[str, Any]:
    """The paper's relative errors, each the largest over time. In SD sigma has none."""
    names = [name for name in MEASURES if gauge == "PT" or name != "sigma"]
    return {f"{gauge} {name}": MEASURES[name](states, exact).amax(-1).tolist() for name in names}


def own_errors(fine: Reference, coarse: Reference) -> dict[str, Any]:
    """Upper estimates of the error of `fine`, under the names that `errors` gives."""
    found = (errors(gauge, coarse.states[gauge], fine.states[gauge]) for gauge in METHODS)
    return {name: value for part in found for name, value in part.items()}


def reference_claim(measured: Mapping[str, Any], own: Mapping[str, Any]) -> Claim:
    """Whether every measured error is far above the reference's own in the same measure."""
    margin = min(np.min(np.divide(measured[name], np.maximum(own[name], 1e-16))) for name in own)
    largest = max(np.max(value) for value in own.values())
    return Claim(
        f"Check: the reference's own error is {MARGIN} times below each error measured with it",
        f"at most {short(largest)}, and at least {margin:.0f} times below",
        bool(margin >= MARGIN),
    )
