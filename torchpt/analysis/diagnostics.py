"""Checks of a spectrum and of its initial state: the sum rule, free carriers, and aliasing.

Save times dt apart resolve frequencies up to the Nyquist frequency pi / dt. A line at a higher
frequency w is aliased: it appears at 2 pi / dt - w, where nothing tells it from a true one.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchpt.analysis import spectra
from torchpt.analysis.current import current
from torchpt.core import inputs
from torchpt.core.inputs import Values
from torchpt.core.layout import BatchLayout
from torchpt.core.state import State, require_state
from torchpt.hamiltonian import ehrenfest
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.symmetry import known_space
from torchpt.hamiltonian.terms.kick import Kick
from torchpt.hamiltonian.terms.nuclei import Nuclei
from torchpt.solvers.dense import eigvalsh

__all__ = ["absorption_aliasing", "free_carriers", "harmonics_aliasing", "kick_sum_rule"]

POWERS = {"acceleration": 0, "current": 2, "dipole": 4}
"""The power of omega that turns the spectrum of each observable into the emitted one."""

_FALSE_SHARE = 0.05  # of the spectrum that is wanted, which aliasing may add unreported
_MOST_MISSED = 2.1  # of the sum rule: at worst, aliasing reverses the sign of every line
_DECAYED = 1e-6  # of the peak power: the plateau of high harmonics lies above this
_NOISE = 1e-7  # of the largest signal, below which lies the error of the time steps
_ROUNDING = 10  # roundings of a number near 1, as a signal is a sum of such
_ABSORBING = 1.5  # plasma frequencies, up to which valence electrons absorb strongly


def kick_sum_rule(
    hamiltonian: Hamiltonian, state: State, strength: Values, *, time: float = 0.0
) -> Tensor:
    """The sum of the oscillator strengths along a kick, `(*batch,)`: the area of its absorption.

    It is the current that the kick starts along itself, over its strength. With local potentials
    on a fine grid that is the number of electrons. Nonlocal terms and finite bases change it.
    With `Nuclei`, each ion adds Z^2 / M, as far as it is free to move along the kick.

    Args:
        hamiltonian, state: As they are just before the kick, which `hamiltonian` does not hold.
        strength, time: As for `Kick`.
    """
    after = current_at(hamiltonian + Kick(strength, time), state, time)
    layout = BatchLayout(after.shape[:-1], device=after.device)
    kick = layout.vector("strength", strength, after.shape[-1])
    change = (after - current_at(hamiltonian, state, time)).reshape(-1, kick.shape[1])
    total = (change * kick).sum(1) / kick.square().sum(1)
    if any(isinstance(term, Nuclei) for term in hamiltonian.terms):
        system = hamiltonian._sample()._bind(
            layout.batch or (), state._outline.dtype, after.device, [time]
        )
        nuclei = ehrenfest.moving_nuclei(system)
        assert nuclei is not None
        total = total + nuclei.sum_rule(ehrenfest.ions_of(system, "a sum rule")[0], kick)
    return total.reshape(after.shape[:-1])


def current_at(hamiltonian: Hamiltonian, state: State, time: float) -> Tensor:
    """The electrons' current `(*batch, axes)` that a run from `state` at `time` starts with."""
    require_state("state", state)
    with state._spread.together():
        return _current_at(hamiltonian._for(state), state, time)


def _current_at(hamiltonian: Hamiltonian, state: State, time: float) -> Tensor:
    batch = hamiltonian._batch_with(state)
    space, like = known_space(hamiltonian, state, batch, [time]), state._outline
    system = hamiltonian._on(space)._bind(batch, like.dtype, like.device, [time])
    system, factors = ehrenfest.reconciled(system, space.factors(state, batch))
    system = system.since(time).placed(factors)
    for kick in system.kicks:
        factors = factors.replace(phi=kick(factors.phi)) if kick.time == time else factors
    found = current(system, system.epsilon.new_full((1,), time), system.density(factors))
    return found.expand(math.prod(batch), -1).reshape(*batch, -1)


def free_carriers(hamiltonian: Hamiltonian, state: State) -> Tensor:
    """The electrons and holes per cell by which bands differ from full or empty, `(*batch,)`.

    A band counts as full if its mean occupation over the k-points is above one half. The result is
    0 for a cold insulator, whose dielectric function needs `insulator=True`.
    """
    space, batch = hamiltonian._space, hamiltonian._batch_with(state)
    if found := space.folded(state):
        space, sigma = found[1], found[0].sigma.expand(*batch, -1, -1, -1)
    else:
        state._require_whole("Another Hamiltonian")
        sigma = state.sigma.expand(*batch, *space.blocks, -1, -1)
    filling = eigvalsh(sigma).reshape(-1, space.stored, sigma.shape[-1])
    with space.across.together():
        whole = space.mean(filling).round()
        return space.per_cell((filling - space.per_block(whole)).abs().sum(2)).reshape(batch)


def absorption_aliasing(
    omega: Values,
    spectrum: Values,
    sum_rule: Values | None = None,
    *,
    volume: Values | None = None,
    up_to: float = math.inf,
) -> list[str]:
    """A sentence for each sign that aliasing distorts an absorption spectrum, in any member.

    Args:
        omega, spectrum: From `spectra.absorption` with its default `omega`, which ends at the
            Nyquist frequency. Members that are NaN are passed over.
        sum_rule: From `kick_sum_rule`. Without it, only negative absorption is a sign.
        volume: Of a crystal's cell, which with `sum_rule` gives its plasma frequency.
        up_to: The highest frequency that is wanted.
    """
    omega, values = inputs.as_real("omega", omega).cpu(), inputs.as_tensor("spectrum", spectrum)
    if omega.ndim != 1 or values.shape[-1:] != omega.shape or values.is_complex():
        raise ValueError("Give omega and the spectrum as spectra.absorption returns them.")
    nyquist, values = omega[-1].item(), values.cpu()
    up_to = min(up_to, nyquist)
    wanted = omega <= up_to
    area = torch.trapezoid(values[..., wanted].abs(), omega[wanted])
    if sum_rule is None:
        negative = torch.trapezoid(-values[..., wanted].clamp(max=0), omega[wanted])
        found = bool((negative > (_FALSE_SHARE * area).clamp(min=spectra._DARK)).any())
        return ["Part of the absorption is negative."] * found
    total = inputs.as_tensor("sum_rule", sum_rule).cpu()
    inputs.broadcast({"the spectrum": area.shape, "sum_rule": total.shape})
    # A line at w that is aliased to w' keeps the share w' / w of its strength, which is largest at
    # w' = up_to. Where little absorbs below up_to, a quarter of the sum rule is the yardstick.
    missing = (total - torch.trapezoid(values, omega)).abs()
    false = missing * up_to / (2 * nyquist - up_to)
    distorted = (false > _FALSE_SHARE * area.maximum(total / 4)) & (total.abs() > spectra._DARK)
    signs = []
    for share in (missing / total.abs())[distorted][:1].tolist():
        signs.append(f"The spectrum misses its sum rule by {share:.0%}.")
        if share > _MOST_MISSED:
            signs[0] += (
                " Aliasing explains that only for an excited state, so first check that the state "
                "is stationary, and that the kick is strong enough for the tolerance."
            )
    if volume is not None:
        per_volume = total / inputs.as_tensor("volume", volume).cpu()
        plasma = (4 * math.pi * per_volume).sqrt().nan_to_num(0).max().item()
        if nyquist < _ABSORBING * plasma:
            signs.append(f"The crystal absorbs beyond its plasma frequency, {plasma:.2g} hartree.")
    return signs


def harmonics_aliasing(
    times: Values,
    signal: Values,
    *,
    observable: str = "acceleration",
    carrier: Values = 0.0,
    up_to: float = math.inf,
) -> list[str]:
    """A sentence for each sign that aliasing distorts a spectrum of harmonics, in any member.

    Args:
        times, signal: As for `spectra.harmonics`.
        observable: What `signal` is: "acceleration", "current" or "dipole".
        carrier: The frequency of the pulse. Its third harmonic must not be aliased below `up_to`.
        up_to: The highest frequency that is wanted.
    """
    if observable not in POWERS:
        raise ValueError(f"observable is {observable!r}. Use one of {list(POWERS)}.")
    times, series = (x.numpy(force=True) for x in spectra._series(times, "signal", signal))
    series = series.reshape(-1, *series.shape[-2:])
    omega, power = map(Tensor.numpy, spectra.harmonics(times, series - series.mean(1)[:, None]))
    nyquist, emitted, signs = omega[-1], power * omega ** POWERS[observable], []
    up_to, fastest = min(up_to, nyquist), inputs.as_tensor("carrier", carrier).abs().nan_to_num(0)
    if (frequency := fastest.max().item()) > nyquist or 2 * nyquist - up_to < 3 * frequency:
        signs.append(f"The pulse's frequency is {frequency:.3g} hartree.")
    # What is emitted in the last tenth of the range stands for what lies just beyond it.
    edge = omega > 0.9 * nyquist
    level, typical = emitted[:, edge].max(1), np.median(emitted[:, omega <= up_to], 1)
    # A member with no field has only noise, so the strongest one sets the floor for all.
    single = str(getattr(signal, "dtype", "")).endswith("float32")
    rounding = _ROUNDING * np.finfo(np.float32 if single else np.float64).eps
    noise = max(_NOISE * np.nan_to_num(abs(series)).max(), rounding)
    real = power[:, edge].max(1) > (noise * np.ptp(times)) ** 2
    if (real & (level > _DECAYED * emitted.max(1)) & (level > _FALSE_SHARE * typical)).any():
        signs.append("The spectrum has not died away at its highest frequency.")
    return signs
