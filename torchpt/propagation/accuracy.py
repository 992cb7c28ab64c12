"""The warning for a run whose error estimate ends above its tolerance, with the true cause."""

import math
import warnings

import torch

from torchpt.core.batch import describe_member
from torchpt.core.errors import AccuracyWarning
from torchpt.core.limits import least_tolerance
from torchpt.propagation.control.driver import OwnClocks
from torchpt.propagation.result import Result
from torchpt.propagation.run import Run

_EXCESS = 3  # the factor on the tolerance that is promised, and by which one cause must dominate


@torch.no_grad()
def warn_if_inaccurate(run: Run, result: Result) -> None:
    """Name the worst member, and only those remedies that apply to it."""
    if result.error_estimate is None or (tolerance := result.method.tolerance) is None:
        return
    largest, index = result.error_estimate.nan_to_num(0).amax(-1).reshape(-1).max(0)
    worst, member = largest.item(), int(index)
    if worst <= _EXCESS * tolerance:
        return
    problem, control = run.job.problem, run.control
    assert isinstance(control, OwnClocks)
    steps = run.stats.stats["evaluations"][member].item() * torch.finfo(problem.system.dtype).eps
    phases = run.method._rounding(problem)
    if _EXCESS * control.state.inherited[member] > worst:
        cause = "Most of that was in the checkpoint. Run again from the start."
    elif problem.system.nonlinear and worst > _EXCESS * max(phases[member % len(phases)], steps):
        cause = _amplified(tolerance, worst, problem.system.dtype)
    else:
        cause = _rounded(run, member)
    cause = f"the error is estimated at {worst:.0e}, above the tolerance {tolerance:.0e}. {cause}"
    name = describe_member(member, result.status.shape, result.parameters)
    warnings.warn(AccuracyWarning(cause, member, name), stacklevel=4)


def _amplified(tolerance: float, worst: float, dtype: torch.dtype) -> str:
    cause, needed = "The mean field can amplify early errors, as in chaos.", tolerance**2 / worst
    if needed < least_tolerance(torch.complex128):
        return f"{cause} No tolerance makes up for that, so use an earlier end."
    finer = " and complex128" * (needed < least_tolerance(dtype))
    needed = 10.0 ** math.floor(math.log10(needed))
    needed = max(needed, least_tolerance(torch.complex128 if finer else dtype))
    return f"{cause} Try a tolerance of {needed:.0e}{finer}, or an earlier end."


def _rounded(run: Run, member: int) -> str:
    problem, eps = run.job.problem, torch.finfo(run.job.problem.system.dtype).eps
    radius, norm = (x[member % len(x)].item() for x in problem.frequencies)
    start, stop = problem.span
    step = (stop - start) / max(run.stats.stats["steps"][member].item(), 1)
    remedies = {
        "use complex128": problem.system.dtype != torch.complex128,
        "start at a time near zero": math.ulp(1) * abs(start) > eps * (stop - start),
        "take the large constant out of H": norm > _EXCESS * radius,
        "give a larger max_step": (run.method.max_step or math.inf) < 2 * step,
    }
    listed = ", ".join([name for name, applies in remedies.items() if applies] + ["end earlier"])
    return f"Rounding grows with the phases and the steps: {listed}, or loosen the tolerance."
