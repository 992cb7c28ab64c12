"""What a run gives back: at each save time, and at the end."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchpt.analysis.leakage import LEAKAGE
from torchpt.core.state import State
from torchpt.methods.method import Method
from torchpt.propagation.recording.labelled import AxisNames, dataset

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Frame:
    """A run at one save time. Tensors lead with `*batch`, and are NaN for a failed member.

    Attributes:
        index: The position of `time` among the save times.
        stats: As in `Result`, so far, except that "residual" is the largest since the last save.
    """

    index: int
    time: float
    state: State
    observables: dict[str, Tensor]
    invariants: dict[str, Tensor]
    error_estimate: Tensor | None
    stats: dict[str, Tensor]
    ok: Tensor


@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `propagate`. What a member would have given after it failed is NaN.

    Attributes:
        times: The save times, float64 `(time,)`.
        observables: Each `(*batch, time, ...)`.
        invariants: "orthogonality", "hermiticity", "trace", "trace2" and "trace3", each
            `(*batch, time)`.
        final: The state at the last time.
        states: With `keep_states`, the state at every time, on an axis after the batch.
        error_estimate: For adaptive steps, the relative Frobenius error of rho, `(*batch, time)`.
        status: `(*batch,)`: 0 fine, 1 not converged, 2 not finite, 3 unstable, 4 step too small.
        failures: The cause and remedy for each failed member, by its index in the batch.
        stats: "steps", "rejected", "iterations", "evaluations" (of H) and "residual" (the
            largest), each `(*batch,)`. In a reduced basis also the largest "leakage", in hartree
            per electron.
        method: The method that ran. For `Auto`, the one it picked.
        parameters: The swept parameters, each broadcastable to `*batch`.
    """

    times: Tensor
    observables: dict[str, Tensor]
    invariants: dict[str, Tensor]
    final: State
    states: State | None
    error_estimate: Tensor | None
    status: Tensor
    failures: dict[tuple[int, ...], str]
    stats: dict[str, Tensor]
    method: Method
    parameters: dict[str, Tensor]
    _names: AxisNames = field(default_factory=AxisNames)

    @property
    def ok(self) -> Tensor:
        """Whether each member reached the end, `(*batch,)`."""
        return self.status == 0

    def to_xarray(self) -> "xarray.Dataset":
        """The series, statistics and kept states, with named axes, on the CPU and with no graph.

        A batch axis is named after a parameter that varies along it alone, or else "member".
        """
        if self.states is not None and self.states._spread:
            raise ValueError(
                "The kept states are spread over a group of processes. On every one of them, take "
                "dataclasses.replace(result, states=result.states.gather()), or states=None."
            )
        names, stats = self._names, self.stats | {"status": self.status}
        causes = np.full(self.status.shape, "", dtype=object)
        for index, cause in self.failures.items():
            causes[index] = cause
        series = self.observables, self.invariants, self.error_estimate
        found = names.variables(*series, stats | {"failure": causes.astype(str)}, self.states)
        data = dataset(found, causes.shape, self.times, self.parameters, names)
        return data.assign_attrs(method=repr(self.method))

    def __repr__(self) -> str:
        times, steps = self.times, self.stats["steps"]
        swept = ", ".join(self.parameters)
        shapes = ", ".join(f"{name} {tuple(x.shape)}" for name, x in self.observables.items())
        least, most = (f"{int(x):,}" for x in (steps.min(), steps.max()))
        rows = {
            "batch": f"{tuple(steps.shape)}" + f" over {swept}" * bool(swept) if steps.ndim else "",
            "times": f"{len(times):,} from {times[0]:g} to {times[-1]:g}",
            "method": f"{self.method!r}, {least}" + f" to {most}" * (most != least) + " steps",
            "observables": shapes or "none",
            "states": "" if self.states is None else f"phi {tuple(self.states._outline.shape)}",
        }
        if LEAKAGE in self.stats:
            rows["leakage"] = f"{self.stats[LEAKAGE].max():.0e} hartree per electron at most"
        if self.error_estimate is not None:
            rows["error"] = f"{self.error_estimate.nan_to_num(0).max():.0e} at most, by estimate"
        if self.failures:
            rows["failed"] = f"{len(self.failures):,} of {steps.numel():,}, see .failures"
        return "\n".join(["Result", *(f"  {name:13}{text}" for name, text in rows.items() if text)])
