"""Absorption, conductivity, dielectric and harmonic spectra of series `(*batch, time, axes)`."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchpt.analysis.pade import MOST_SAMPLES, approximant
from torchpt.core import inputs
from torchpt.core.errors import AccuracyWarning
from torchpt.core.inputs import Values
from torchpt.core.layout import BatchLayout

__all__ = ["absorption", "conductivity", "dielectric", "harmonics", "pade"]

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
_UNSETTLED = 0.1  # of a Padé spectrum's area, that may move when the last fifth of the run is cut
_STATIC = 1e-2  # omega times the length of the run, below which an insulator's response is static
_POLE = 1e-6  # omega times the length of the run, below which 1 / omega costs too many digits
_DARK = 1e-8  # a response per unit of the kick, or an oscillator strength, that is only rounding
_RESTLESS = 0.05  # of the response, by which a signal may change just before the kick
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
        dipole: `(*batch, time, axes)`, of a state that was stationary until the kick. With moving
            nuclei, give the observable "total_dipole".
        strength: The kick, as it was given to `kick` or `Kick`.
        kick_time: The first time by default.
        window: "gaussian", "exponential", "hann", "blackman", "none", or a function of u, which
            runs from 0 at the kick to 1 at the last time.
        omega: The frequencies `(n,)`. By default, from 0 to the highest that the times resolve.

    Returns:
        `omega` and S, `(*batch, n)`.
    """
    since, response = _response(times, "dipole", dipole, strength, kick_time, starts_at_zero=True)
    weighted = response * _taper(window, (since / since[-1]).clamp(min=0))
    omega, transform = _fourier(weighted, since[0], _mean_step(since), omega)
    return omega, 2 / math.pi * omega * transform.imag


def pade(
    times: Values,
    dipole: Values,
    strength: Values,
    *,
    kick_time: float | None = None,
    width: float | None = None,
    omega: Values | None = None,
) -> tuple[Tensor, Tensor]:
    """The spectrum of `absorption` from a Padé approximant, which needs a much shorter run.

    It suits a few sharp lines, and no continuum. An `AccuracyWarning` says if the spectrum over
    `omega` still depends on the last fifth of the run.

    Args:
        times, dipole, strength, kick_time, omega: As for `absorption`.
        width: The half width at half maximum of each line, which is a Lorentzian. By default 1/2
            over the length of the run, a tenth of what the Gaussian window gives.

    Returns:
        `omega` and S, `(*batch, n)`.
    """
    since, response = _response(times, "dipole", dipole, strength, kick_time, starts_at_zero=True)
    step, count = _mean_step(since), len(since)
    if count > MOST_SAMPLES:
        raise ValueError(
            f"A Padé spectrum takes up to {MOST_SAMPLES:,} times, and there are {count:,}. Pass "
            "fewer, or use the plain Fourier transform."
        )
    width = inputs.positive_number("width", 0.5 / since[-1].item() if width is None else width)
    if omega is None:
        points = min(math.ceil(3 * math.pi / step / width), 100 * count) + 1
        omega = torch.linspace(0, math.pi / step, points, dtype=since.dtype, device=since.device)
    frequencies = _frequencies(omega, step, since.device)

    def spectrum(series: Tensor) -> Tensor:
        factors = torch.stack(approximant(series))
        damped = factors * torch.exp(-width * (since - since[0])[: factors.shape[-1]])
        top, bottom = _fourier(damped, 0 * since[0], step, frequencies)[1]
        transform = step * top / bottom * torch.exp((1j * frequencies - width) * since[0])
        return 2 / math.pi * frequencies * transform.imag

    values = spectrum(response)
    with torch.no_grad():
        moved = (values - spectrum(response[..., : count * 4 // 5])).abs().sum(-1)
        bright = response.abs().amax(-1) > _DARK
        worst = (moved / values.abs().sum(-1)).where(bright, 0).nan_to_num(0.0).max().item()
    if worst > _UNSETTLED:
        warnings.warn(
            f"The Padé spectrum has not settled: it changes by {worst:.0%} without the last fifth "
            "of the run. Run for longer or with a smaller tolerance, or ask for wider lines or "
            "lower frequencies.",
            AccuracyWarning,
            stacklevel=2,
        )
    return frequencies, values


def dielectric(
    times: Values,
    current: Values,
    strength: Values,
    volume: Values,
    *,
    insulator: bool = False,
    kick_time: float | None = None,
    window: Window = "gaussian",
    omega: Values | None = None,
) -> tuple[Tensor, Tensor]:
    """The dielectric function along a kick, epsilon = 1 + 4 pi i sigma / omega.

    The conductivity sigma is the integral of w(t) current(t) exp(i omega t) dt, over the kick's
    strength and the volume. Im epsilon is positive where light is absorbed.

    Args:
        times, strength, kick_time, window: As for `absorption`.
        current: `(*batch, time, axes)`, per cell. What it was before the kick, if that is among
            the times, is subtracted. With moving nuclei, give the observable "total_current".
        volume: Of the cell, in cubic bohr. It may carry batch axes.
        insulator: Removes the constant current that a finite k-point mesh leaves, and with it a
            false Drude pole. That current is the mean, weighted by the window.
        omega: The frequencies `(n,)`. By default they run from just above 0, where a metal has a
            pole, to the highest that the times resolve.

    Returns:
        `omega` and the complex epsilon, `(*batch, n)`.
    """
    since, response = _response(times, "current", current, strength, kick_time)
    volume = _volume(volume, response)
    step, weights = _mean_step(since), _taper(window, (since / since[-1]).clamp(min=0))
    if insulator:
        rule = torch.cat([weights[:1] * (0.5 + since[0] / step), weights[1:]])
        response = response - (response * rule).sum(-1, keepdim=True) / rule.sum()
    weighted = response * weights
    if omega is None:
        omega, transform = (x[..., 1:] for x in _fourier(weighted, since[0], step, None))
        used = omega
    else:
        used = omega = _frequencies(omega, step, response.device)
        if insulator:  # its limit at 0 is finite, and closer in than this is lost to rounding
            least = _STATIC / since[-1]
            used = torch.where(omega.abs() < least, least, omega)
        elif not omega.all():
            raise ValueError("A conductor's epsilon is infinite at omega = 0. Pass insulator=True.")
        transform = _fourier(weighted, since[0], step, used)[1]
    transform = transform + weighted[..., :1] * _jump(since, used)
    return omega, 1 + 4j * math.pi * transform / (used * volume[..., None])


def conductivity(
    times: Values,
    current: Values,
    strength: Values,
    volume: Values,
    *,
    insulator: bool = False,
    kick_time: float | None = None,
    window: Window = "gaussian",
    omega: Values | None = None,
) -> tuple[Tensor, Tensor]:
    """The complex conductivity along every axis, for a field along a kick.

    It is the integral of w(t) current(t) exp(i omega t) dt, over the length of the kick and the
    volume. A kick along x gives sigma_xx, the Hall conductivity sigma_yx, and so on. For a sheet
    e^2 / h is 1 / (2 pi), and full bands with the Chern number C have sigma_yx(0) = C / (2 pi).

    Args:
        times, current, strength, kick_time, window: As for `dielectric`.
        volume: Of the cell, or its area or length, as `Hamiltonian.volume` gives it.
        insulator: Removes the constant current that a finite k-point mesh leaves. That current is
            the mean over the middle of the run, so that the Hall response stays.
        omega: The frequencies `(n,)`. By default, from 0 to the highest that the times resolve.
            The window spreads a metal's pole at 0.

    Returns:
        `omega` and sigma, `(*batch, n, axes)`.
    """
    since, change, kick = _change(times, "current", current, strength, kick_time)
    response = change.mT / torch.linalg.vector_norm(kick, dim=-1)[..., None, None]
    volume, u = _volume(volume, response[..., 0, :]), (since / since[-1]).clamp(min=0)
    if insulator:
        rule = torch.sin(math.pi * u) ** 4
        response = response - (response * rule).sum(-1, keepdim=True) / rule.sum()
    weighted = response * _taper(window, u)
    omega, transform = _fourier(weighted, since[0], _mean_step(since), omega)
    transform = transform + weighted[..., :1] * _jump(since, omega)
    return omega, transform.mT / volume[..., None, None]


def harmonics(
    times: Values, signal: Values, *, window: Window = "hann", omega: Values | None = None
) -> tuple[Tensor, Tensor]:
    """The power spectrum |integral of w(t) signal(t) exp(i omega t) dt|^2, summed over the axes.

    Args:
        times: `(time,)`, evenly spaced.
        signal: `(*batch, time, axes)`. The acceleration gives the emitted spectrum. That of the
            current is smaller by omega^2, and that of the dipole by omega^4. With moving nuclei,
            give their totals, such as "total_acceleration". It may be complex, as the mean of a
            mode a is, and exp(-i w t) then gives a line at omega = w alone.
        window: As for `absorption`, with u running from 0 in the middle to 1 at both ends.
        omega: As for `absorption`. For a complex signal the default has the negative ones too.

    Returns:
        `omega` and the power, `(*batch, n)`.
    """
    times, signal = _series(times, "signal", signal, real=False)
    step = _step(times)
    u = torch.linspace(-1, 1, len(times), dtype=torch.float64, device=times.device).abs()
    omega, transform = _fourier(signal.mT * _taper(window, u), times[0], step, omega)
    return omega, (transform.real.square() + transform.imag.square()).sum(-2)


def _volume(given: Values, response: Tensor) -> Tensor:
    volume = inputs.as_real("volume", given, positive=True).to(response.device)
    inputs.broadcast({"current": response.shape[:-1], "volume": volume.shape})
    return volume


def _jump(since: Tensor, omega: Tensor) -> Tensor:
    """The exact transform of a unit step at the kick, less the sum over its samples.

    The current jumps there. Both have a pole at omega = 0, and their difference has none.
    """
    step, static = _mean_step(since), omega.abs() * since[-1] < _POLE
    lead, omega = since[0] - step / 2, omega.where(~static, 1 / since[-1])
    summed = step / 2 * torch.exp(1j * omega * lead) / torch.sin(omega * step / 2)
    return torch.where(static, lead + 0j, 1j * (1 / omega - summed))


def _response(
    times: Values,
    name: str,
    values: Values,
    strength: Values,
    kick_time: float | None,
    starts_at_zero: bool = False,
) -> tuple[Tensor, Tensor]:
    """The times since a kick, and the change `(*batch, time)` along it per unit of its strength."""
    since, change, kick = _change(times, name, values, strength, kick_time, starts_at_zero, 4)
    return since, (change * kick[..., None, :]).sum(-1) / kick.square().sum(-1, keepdim=True)


def _change(
    times: Values,
    name: str,
    values: Values,
    strength: Values,
    kick_time: float | None,
    starts_at_zero: bool = False,
    stacklevel: int = 3,
) -> tuple[Tensor, Tensor, Tensor]:
    """The times since a kick, the change `(*batch, time, axes)` since before it, and the kick.

    A series that `starts_at_zero` does not jump at the kick, so its value there is the baseline.
    """
    times, series = _series(times, name, values)
    origin = times[0] if kick_time is None else inputs.as_real("kick_time", kick_time).to(times)
    if origin.ndim or not times[0] - _slack(times) <= origin < times[-1]:
        raise ValueError(
            f"kick_time is {kick_time}. Give one time from {times[0]:g} to before {times[-1]:g}."
        )
    first = int((times < origin - _slack(times)).sum())
    before = (int((times <= origin + _slack(times)).sum()) if starts_at_zero else first) - 1
    _step(times[first:])
    kick = _kick(strength, series)
    change = series[..., first:, :] - (series[..., before, None, :] if before >= 0 else 0)
    if (share := _restlessness(series, kick, before + 1).max().item()) > 0:
        warnings.warn(_restless(name, share), AccuracyWarning, stacklevel=stacklevel)
    return times[first:] - origin, change, kick


@torch.no_grad()
def _restlessness(series: Tensor, kick: Tensor, count: int) -> Tensor:
    """The range of `series` along the `kick` just before it, over that since, if that matters.

    The first `count` samples precede the kick. Only their last quarter counts, since a state may
    have come to rest after an earlier pulse.
    """
    along = (series * kick[..., None, :]).sum(-1) / kick.square().sum(-1, keepdim=True)
    if count < 2:
        return along.new_zeros(along.shape[:-1])
    parts = along[..., count - max(count // 4, 2) : count], along[..., count - 1 :]
    before, after = (x.amax(-1) - x.amin(-1) for x in parts)
    return (before / after).where(before > (_RESTLESS * after).clamp(min=_DARK), 0)


def _restless(name: str, share: float) -> str:
    return (
        f"Just before the kick the {name} changes by {share:.0%} of what it does after it. So the "
        "state is not stationary, as after a pump, and the spectrum holds its own motion too. "
        f"Subtract the {name} of a run without the kick."
    )


def _series(times: Values, name: str, values: Values, real: bool = True) -> tuple[Tensor, Tensor]:
    """Check `times` and a series `(..., time, axes)`. A failed member's NaN is allowed."""
    series = inputs.as_tensor(name, values)
    series = series[:, None] if series.ndim == 1 else series
    times = inputs.as_real("times", times).to(series.device)
    if times.ndim != 1 or series.shape[-2:-1] != times.shape:
        raise ValueError(
            f"times has shape {tuple(times.shape)} and {name} {tuple(series.shape)}. "
            f"Give times as (time,) and {name} as (..., time, axes)."
        )
    if real and series.is_complex():
        raise ValueError(
            f"{name} is complex, and only spectra.harmonics takes that. Give a real {name}, such "
            "as the mean of a + a^H."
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


def _mean_step(times: Tensor) -> float:
    return (times[-1] - times[0]).item() / (len(times) - 1)


def _step(times: Tensor) -> float:
    _check_count(len(times))
    step = _mean_step(times)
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


def _frequencies(wanted: Values, step: float, device: torch.device) -> Tensor:
    omega = inputs.as_real("omega", wanted).to(device)
    if omega.ndim > 1:
        raise ValueError(f"omega has shape {tuple(omega.shape)}. Give one list of frequencies.")
    if omega.abs().max() * step > math.pi * (1 + 1e-6):
        raise ValueError(
            f"Times {step:g} apart resolve omega only up to {math.pi / step:g}, not "
            f"{omega.abs().max():g}. Save more often, or ask for lower frequencies."
        )
    return omega.reshape(-1)


def _fourier(
    values: Tensor, start: Tensor, step: float, wanted: Values | None
) -> tuple[Tensor, Tensor]:
    """The sum of values exp(i omega t) step over the last axis, for t = start, start + step, ..."""
    if values.is_complex():
        omega, (real, imag) = _fourier(torch.stack([values.real, values.imag]), start, step, wanted)
        if wanted is None:  # the transform of a real series at -omega is the conjugate
            omega = torch.cat([-omega[1:].flip(0), omega])
            real, imag = (torch.cat([x[..., 1:].flip(-1).conj(), x], -1) for x in (real, imag))
        return omega, real + 1j * imag
    count, like = values.shape[-1], {"dtype": values.dtype, "device": values.device}
    if wanted is None:
        omega = 2 * math.pi * torch.fft.rfftfreq(_PADDING * (count - 1), step, **like)
        sums = torch.fft.rfft(values, _PADDING * (count - 1)).conj()
    else:
        omega = _frequencies(wanted, step, values.device)
        t = step * torch.arange(count, dtype=values.dtype, device=values.device)[:, None]
        angles = (t * part for part in omega.split(max(_WAVES_AT_ONCE // count, 1)))
        sums = torch.cat([torch.complex(values @ x.cos(), values @ x.sin()) for x in angles], -1)
    return omega, step * sums * torch.exp(1j * omega * start)
