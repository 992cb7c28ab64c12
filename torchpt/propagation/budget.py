"""How much of the tolerance a window may spend, and how long the next one should be."""

import torch
from torch import Tensor

# While the error outruns its schedule, each tenth of the budget spent cuts the error per window
# by this power of e. Reacting to each window's growth alone would shrink the steps without end
# under an error that merely oscillates.
_BRAKE = 1.0
_HEADROOM = 0.78  # the budget is this share of the tolerance, because braking overshoots it


class Budget:
    """The error budget at one window. Errors are in units of the budget, squared, and add.

    `peak` is the largest error so far. `left` and `length` are the time that is left and the
    window, as shares of the run. All tensors are `(B,)`.

    Errors up to `level` are free, which leaves room for those that come and go. Beyond it a window
    has an `aim`, its share of the rest, and is rejected past `allowed`.
    """

    def __init__(
        self, tolerance: float, peak: Tensor, left: Tensor, length: Tensor, rounding: float
    ) -> None:
        self.size = _HEADROOM * tolerance
        self.schedule = 0.7 - 0.5 * left
        self.ahead = self._squared(peak) < self.schedule
        self.level = self._squared(peak).maximum(self.schedule)
        spare, share = (1 - self.level).clamp(min=0.1), (length / left).clamp(max=1)
        noise = self.most(torch.full_like(peak, rounding))
        self.aim = spare * share + noise
        self.allowed = spare * (4 * share).clamp(0.4, 1) + noise

    def _squared(self, error: Tensor) -> Tensor:
        return (error / self.size) ** 2

    def growth(self, error: Tensor) -> Tensor:
        """What a window that ends with `error` has spent."""
        return (self._squared(error) - self.level).clamp(min=0)

    def most(self, local: Tensor) -> Tensor:
        """The most that a window can spend whose own error is `local`."""
        local = local / self.size
        return local * (local + 2 * self.level.sqrt().clamp(max=1))

    def overdrawn(self, error: Tensor) -> Tensor:
        """Whether a finite `error` gets its window rejected, or still grows past the budget."""
        limit = torch.where(error > self.size, self.aim, self.allowed)
        return (self.growth(error) > limit) & error.isfinite()

    def factor(self, before: Tensor, after: Tensor, growth: Tensor, order: int) -> Tensor:
        """By how much to change a window over which the error went from `before` to `after`."""
        power = 1 / (order + 0.5)
        on_aim = (0.95 * (self.aim / growth) ** (power / 2)).nan_to_num(0)
        braked = on_aim.maximum(torch.exp(-10 * _BRAKE * power * growth)).clamp(min=0.7)
        # The window's own error is at most before + after, so this much more is safe.
        room = (self.size * self.schedule.sqrt() - after) / (before + after)
        safe = (room.clamp(min=0) ** power).clamp(1.07, 4)
        change = (self._squared(after) - self._squared(before)).abs()
        quiet = (0.95 * (self.aim / change) ** (power / 2)).clamp(1, 2)
        longer = torch.where(self.ahead, safe.maximum(quiet), quiet)
        return torch.where(growth <= self.allowed, braked.minimum(longer), on_aim.clamp(0.25, 0.8))
