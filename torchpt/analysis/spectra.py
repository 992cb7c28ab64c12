"""Absorption and high-harmonic spectra from time series `(*batch, time, axes)`."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.inputs import Values
from torchpt.core.layout import BatchLayout

__all__ = ["absorption", "harmonics"]

Window = str | Callable[[Tensor], Tensor]

_DECAY = math.log(1e4)
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "gaussian": lambda u: torch.exp(-_DECAY * u * u),
    "exponential": lambda u: torch.exp(-_DECAY * u),
    "hann": lambda u: torch.cos(math.pi / 2 * u) ** 2,
    "blackman": lambda u: 0.42 + 0.5 * torch.cos(math.pi * u) + 0.08 * torch.cos(2 * math.pi * u),
    "none": torch.ones_like,
}
_FEWEST_TIMES = 8
_PADDING = 4
_WAVES_AT_ONCE = 1 << 21


def absorption(
    times: Values,
    dipole: Values,
    strength: Values,
    *,
    kick_time: float | None = None,
    window: Window = "gaussian",
    omega: Values | None = None,
) -> tuple[Tensor, Tensor]:
    """The oscillator strength per unit energy along a kick, S = (2 omega / pi) Im alpha.

    The area of a peak is its oscillator strength, and all of them sum to the number of electrons.

    Args:
        times: `(time,)`, evenly spaced from the kick on.
        dipole: `(*batch, time, axes)`, of a state that was stationary until the kick.
        strength: The kick, as it was given to `kick` or `Kick`.
        kick_time: The first time by default.
        window: "gaussian", "exponential", "hann", "blackman", "none", or a function of u, which
            runs from 0 at the kick to 1 at the last time.
        omega: The frequencies `(n,)`. By default, from 0 to the highest that the times resolve.

    Returns:
        `omega` and S, `(*batch, n)`.
    """
    times, dipole = _series(times, "dipole", dipole)
    origin = times[0] if kick_time is None else inputs.as_real("kick_time", kick_time).to(times)
    if origin.ndim or not times[0] - _slack(times) <= origin < times[-1]:
        raise ValueError(
            f"kick_time is {kick_time}. Give one time from {times[0]:g} to before {times[-1]:g}."
        )
    before = int((times <= origin + _slack(times)).sum()) - 1
    first = int((times < origin - _slack(times)).sum())
    kick = _kick(strength, dipole)
    response = (dipole[..., first:, :] - dipole[..., before, None, :]) * kick[..., None, :]
    response = response.sum(-1) / kick.square().sum(-1, keepdim=True)
    since = times[first:] - origin
    step = _step(times[first:])
    weighted = response * _taper(window, (since / since[-1]).clamp(min=0))
    omega, transform = _fourier(weighted, since[0], step, omega)
    return omega, 2 / math.pi * omega * transform.imag


def harmonics(
    times: Values, signal: Values, *, window: Window = "hann", omega: Values | None = None
) -> tuple[Tensor, Tensor]:
    """The power spectrum |integral of w(t) signal(t) exp(i omega t) dt|^2, summed over the axes.

    Args:
        times: `(time,)`, evenly spaced.
        signal: `(*batch, time, axes)`. The acceleration gives the emitted spectrum. That of the
            current is smaller by omega^2, and that of the dipole by omega^4.
        window: As for `absorption`, with u running from 0 in the middle to 1 at both ends.
        omega: As for `absorption`.

    Returns:
        `omega` and the power, `(*batch, n)`.
    """
    times, signal = _series(times, "signal", signal)
    step = _step(times)
    u = torch.linspace(-1, 1, len(times), dtype=torch.float64, device=times.device).abs()
    omega, transform = _fourier(signal.mT * _taper(window, u), times[0], step, omega)
    return omega, (transform.real.square() + transform.imag.square()).sum(-2)


def _series(times: Values, name: str, values: Values) -> tuple[Tensor, Tensor]:
    """Check `times` and a series `(..., time, axes)`. A failed member's NaN is allowed."""
    series = inputs.as_tensor(name, values)
    series = series[:, None] if series.ndim == 1 else series
    times = inputs.as_real("times", times).to(series.device)
    if times.ndim != 1 or series.shape[-2:-1] != times.shape or series.is_complex():
        raise ValueError(
            f"times has shape {tuple(times.shape)} and {name} {tuple(series.shape)}. "
            f"Give times as (time,) and a real {name} as (..., time, axes)."
        )
    if (times.diff() <= 0).any():
        raise ValueError("times must increase. Sort them and remove repeats.")
    _check_count(len(times))
    return times, series


def _kick(strength: Values, dipole: Tensor) -> Tensor:
    """The kick as `(*batch, axes)`, read as the term `Kick` reads it."""
    survey, axes = BatchLayout(), dipole.shape[-1]
    survey.vector("strength", strength, axes)
    batch = inputs.broadcast({"dipole": dipole.shape[:-2], **survey.shapes})
    kick = BatchLayout(batch, device=dipole.device).vector("strength", strength, axes)
    if not kick.any(1).all():
        raise ValueError("strength is zero, so there is no response. Give the kick of the run.")
    return kick.expand(math.prod(batch), -1).reshape(*batch, -1)


def _slack(times: Tensor) -> float:
    """The rounding error to allow in `times`, which may have been made in float32."""
    spacing = (times[-1] - times[0]).item() / len(times)
    return min(2.5e-7 * times.abs().max().item() + 1e-5 * spacing, 0.01 * spacing)


def _check_count(count: int) -> None:
    if count < _FEWEST_TIMES:
        raise ValueError(
            f"A spectrum needs at least {_FEWEST_TIMES} times, and there are {count}. "
            "Save more often, or run for longer."
        )


def _step(times: Tensor) -> float:
    _check_count(len(times))
    step = (times[-1] - times[0]).item() / (len(times) - 1)
    even = times[0] + step * torch.arange(len(times), dtype=times.dtype, device=times.device)
    if (times - even).abs().max() > _slack(times):
        raise ValueError(
            f"The times are not evenly spaced: their steps range from {times.diff().min():g} to "
            f"{times.diff().max():g}. Run with times from torch.linspace, in float64."
        )
    return step


def _taper(window: Window, u: Tensor) -> Tensor:
    """The window at `u`, with the end weights of the trapezoid rule where u = 1."""
    function = WINDOWS.get(window) if isinstance(window, str) else window
    if not callable(function):
        raise ValueError(f"Unknown window {window!r}. Use one of {list(WINDOWS)}, or a function.")
    weights = inputs.as_real("The window", function(u)).to(u.device)
    if weights.shape != u.shape:
        raise ValueError(f"The window has shape {tuple(weights.shape)}. Return ({len(u)},).")
    return torch.where(u == 1, weights / 2, weights)


def _fourier(
    values: Tensor, start: Tensor, step: float, wanted: Values | None
) -> tuple[Tensor, Tensor]:
    """The sum of values exp(i omega t) step over the last axis, for t = start, start + step, ..."""
    count, like = values.shape[-1], {"dtype": values.dtype, "device": values.device}
    if wanted is None:
        omega = 2 * math.pi * torch.fft.rfftfreq(_PADDING * (count - 1), step, **like)
        sums = torch.fft.rfft(values, _PADDING * (count - 1)).conj()
    else:
        omega = inputs.as_real("omega", wanted).to(values.device)
        if omega.ndim > 1:
            raise ValueError(f"omega has shape {tuple(omega.shape)}. Give one list of frequencies.")
        omega = omega.reshape(-1)
        if omega.abs().max() * step > math.pi * (1 + 1e-6):
            raise ValueError(
                f"Times {step:g} apart resolve omega only up to {math.pi / step:g}, not "
                f"{omega.abs().max():g}. Save more often, or ask for lower frequencies."
            )
        t = step * torch.arange(count, dtype=values.dtype, device=values.device)[:, None]
        angles = (t * part for part in omega.split(max(_WAVES_AT_ONCE // count, 1)))
        sums = torch.cat([torch.complex(values @ x.cos(), values @ x.sin()) for x in angles], -1)
    return omega, step * sums * torch.exp(1j * omega * start)
