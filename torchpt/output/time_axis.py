"""Physical time as TensorBoard's step, which must be an integer."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_ONE_UNIT = {1e3: "1k", 1e6: "1M", 1e9: "1G"}  # steps, and how TensorBoard's axis writes them
_LEAST_GAP = 9.99  # steps between two saves, so that rounding does not bend a curve


@dataclass(frozen=True)
class TimeAxis:
    """The `steps` of the save times, and the `clocks`: curves of the time itself, by tag."""

    steps: list[int]
    clocks: dict[str, np.ndarray]

    @classmethod
    def of(cls, times: np.ndarray, unit: str = "a.u.", size: float = 1.0) -> Self:
        """Count `times` in thousandths of `unit`, which is `size` atomic units, or finer.

        Only the first two times set the scale, so an extended run keeps its earlier steps.
        """
        shown = times / size
        gap = shown[1] - shown[0] if len(shown) > 1 else 1
        scale = next((x for x in _ONE_UNIT if gap * x > _LEAST_GAP), max(_ONE_UNIT))
        # Saves that fall on one step are moved apart, or TensorBoard would drop all but the last.
        index = np.arange(len(times))
        nearest = np.rint(shown * scale).clip(-(2.0**62), 2.0**62).astype(np.int64)
        steps = np.maximum.accumulate(nearest - index) + index
        legend = f"time/{_ONE_UNIT[scale]} steps = 1 {unit}"
        return cls(steps.tolist(), {"time": times, legend: shown})
