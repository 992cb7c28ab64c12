"""`torchpt doctor`: the versions and devices, and each family of methods on a GPU and on the CPU.

Every check has an answer that is known apart from torchpt, so it means something on a CPU too.
"""

import importlib.metadata
import math
import platform
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

import torchpt._public as tp
from torchpt import group_checks
from torchpt.core import inputs, memory
from torchpt.core.processes import Group, Processes
from torchpt.methods.method import Method
from torchpt.output.formats import release
from torchpt.solvers import dense

_LIBRARIES = ("torch", "numpy", "scipy", "xarray", "tensorboard", "distributed", "pyscf", "ase")
_MEMBERS = 64  # enough to exercise the batched kernels, and still take seconds on a CPU
_PATIENCE = 40.0  # seconds after which no further check is begun
_END, _KICK = 0.5, 0.1

Check = Callable[[torch.device, int], tuple[Tensor, Tensor]]
"""Takes a device and a number of members, and gives values and what they should be."""


@dataclass(frozen=True)
class Diagnosis:
    """The closing line, and the checks that went wrong."""

    verdict: str
    failures: list[str]

    def __str__(self) -> str:
        return self.verdict


def _sweep(low: float, high: float, members: int, device: torch.device) -> Tensor:
    return torch.linspace(low, high, members, dtype=torch.float64, device=device)


def _trap(omega: Tensor, points: int) -> tp.Hamiltonian:
    well = tp.Potential(lambda x: (omega[:, None] * x) ** 2 / 2)
    return tp.Hamiltonian(tp.Grid(-8, 8, points), [tp.Kinetic(), well])


def _levels(points: int, device: torch.device, members: int) -> tuple[Tensor, Tensor]:
    """The lowest levels of a harmonic trap are omega (n + 1/2)."""
    omega = _sweep(1, 1.5, members, device)
    state = tp.thermal_state(_trap(omega, points), 3, math.inf, device=device)
    return state.energies, omega[:, None] * _sweep(0.5, 2.5, 3, device)


def _kohn(
    method: Method | tp.Auto,
    device: torch.device,
    members: int,
    *,
    dtype: torch.dtype | None = None,
    gradient: bool = False,
) -> tuple[Tensor, Tensor]:
    """Kohn's theorem: N interacting electrons in a trap swing as N k sin(omega t) / omega."""
    omega = _sweep(1, 1.5, members, device).requires_grad_(gradient)
    state = tp.thermal_state(_trap(omega.detach(), 48), 2, math.inf, device=device, dtype=dtype)
    hamiltonian = _trap(omega, 48) + tp.Hartree(tp.kernels.SoftCoulomb()) + tp.Kick(_KICK)
    result = tp.propagate(hamiltonian, state, [0, _END], method=method, observables=["dipole"])
    pair = result.observables["dipole"][:, -1, 0], 2 * _KICK * torch.sin(omega * _END) / omega
    found, exact = (torch.autograd.grad(x.sum(), omega)[0] if gradient else x for x in pair)
    return found, exact


def _rabi(method: Method | tp.Auto, device: torch.device, members: int) -> tuple[Tensor, Tensor]:
    """Two levels under the drive a t sigma_x, of which the upper gets sin^2(a t^2 / 2)."""
    amplitude = _sweep(0.5, 2, 16 * members, device)
    drive = [[0, 1], [1, 0]], lambda t: amplitude * t
    hamiltonian = tp.Hamiltonian.from_matrices([[0, 0], [0, 0]], [drive])
    state, upper = tp.State([[1], [0]], [[1]]).to(device), {"upper": [[0, 0], [0, 1]]}
    result = tp.propagate(hamiltonian, state, [0, _END], method=method, observables=upper)
    return result.observables["upper"][:, -1], torch.sin(amplitude * _END**2 / 2) ** 2


def _rebuilt(
    each: int, size: int, dtype: torch.dtype, device: torch.device, members: int
) -> tuple[Tensor, Tensor]:
    """Random matrices from their `eigh` and then their `qr`. CUDA's fault shows on a third call."""
    shape, generator = (each * members, size, size), torch.Generator().manual_seed(0)
    matrix = torch.randn(shape, dtype=dtype, generator=generator, device=inputs.CPU).to(device)
    matrix = matrix + matrix.mH
    for _ in range(3):
        values, vectors = dense.eigh(matrix)
    basis, triangle = dense.qr(vectors * values[:, None] @ vectors.mH)
    return basis @ triangle, matrix


def _checks() -> dict[str, tuple[Check, float, float]]:
    """Each check, with its allowed error, and its allowed difference between devices."""
    single = torch.complex64
    return {
        "Auto, grid": (partial(_kohn, tp.Auto()), 1e-4, 1e-4),
        "Auto, matrices": (partial(_rabi, tp.Auto()), 1e-4, 1e-4),
        "Auto, complex64": (partial(_kohn, tp.Auto(), dtype=single), 1e-2, 1e-2),
        "Splitting": (partial(_kohn, tp.Splitting(0.025)), 1e-5, 1e-9),
        "Exponential": (partial(_kohn, tp.Exponential(0.025)), 1e-5, 1e-9),
        "Adams": (partial(_kohn, tp.Adams(0.025)), 1e-4, 1e-9),
        "RK4": (partial(_kohn, tp.RK4(0.02)), 1e-5, 1e-9),
        "PTIM": (partial(_kohn, tp.PTIM(0.05)), 5e-3, 1e-6),
        "PTGauss": (partial(_kohn, tp.PTGauss(0.1)), 1e-4, 1e-6),
        "VonNeumann": (partial(_rabi, tp.VonNeumann(0.05)), 5e-3, 1e-6),
        "gradient": (partial(_kohn, tp.Splitting(0.05), gradient=True), 1e-4, 1e-8),
        "levels, dense": (partial(_levels, 64), 1e-9, 1e-9),
        "levels, iterative": (lambda device, n: _levels(1024, device, 1 + n // 16), 1e-8, 1e-8),
        "eigh and qr, many": (partial(_rebuilt, 800, 3, torch.complex128), 1e-12, 1e-12),
        "eigh, complex64": (partial(_rebuilt, 8, 40, single), 1e-4, 1e-4),
    }


def _timed(check: Check, device: torch.device) -> tuple[Tensor, Tensor, float]:
    if device.type == "cuda":
        check(device, 1)  # which loads the kernels
    began = time.perf_counter()
    found, exact = (x.detach().cpu() for x in check(device, _MEMBERS))  # which waits for the GPU
    return found, exact, time.perf_counter() - began


def _distance(found: Tensor, exact: Tensor) -> float:
    return ((found - exact).abs().max() / exact.abs().max()).item()


def _examine(
    check: Check, error: float, difference: float, device: torch.device
) -> tuple[str, bool]:
    """A row of the table, and whether the check has passed."""
    host, exact, seconds = _timed(check, inputs.CPU)
    row, sound = f"{_distance(host, exact):9.0e}{seconds:8.2f}", _distance(host, exact) <= error
    if device.type != "cpu":
        found, _, own = _timed(check, device)
        row += f"{_distance(found, host):12.0e}{own:8.2f}{seconds / own:9.2f}"
        sound = sound and _distance(found, host) <= difference
    return row, sound


def _machine() -> list[tuple[str, str]]:
    python = f"{platform.python_version()} on {platform.platform()}"
    rows = [("torchpt", release()), ("Python", python)]
    for name in _LIBRARIES:
        try:
            rows.append((name, importlib.metadata.version(name)))
        except importlib.metadata.PackageNotFoundError:
            rows.append((name, "not installed"))
    free = memory.amount(memory.available(inputs.CPU))
    rows.append(("cpu", f"{torch.get_num_threads()} thread(s), {free} free"))
    cuda = torch.version.cuda
    built = f"torch is built for {cuda}" if cuda else "not in this torch"
    rows.append(("CUDA", f"{built}, {torch.cuda.device_count()} GPU(s) found"))
    for index in range(torch.cuda.device_count() * torch.cuda.is_available()):
        card = torch.cuda.get_device_properties(index)
        rows.append((f"cuda:{index}", f"{card.name}, {memory.amount(card.total_memory)}"))
    return rows


def _of_group(processes: Processes, device: torch.device) -> Diagnosis:
    """The same for runs over a group. Its first process prints."""

    def say(text: str) -> None:
        if processes.first:
            print(text, flush=True)

    rows = _machine() + group_checks.description(processes, device)
    say(
        "\n".join(f"{label:13}{text}" for label, text in rows)
        + f"\n\n{'check':18}{'difference':>12}"
    )
    failures, count = list[str](), 0
    for name, row, sound in group_checks.examine(processes, device):
        say(f"{name:18}{row}" + "  FAILED" * (not sound))
        failures, count = failures + [name] * (not sound), count + 1
    who = f"{processes.size} process(es) on {device.type}"
    if failures:
        verdict = f"Failed for {who}: {'; '.join(failures)}. Do not use this group, and "
        verdict += "report this output."
        return Diagnosis("\n" + verdict, failures)
    return Diagnosis(f"\n{count} checks passed: {who} agree with one.", failures)


def doctor(device: str | None, group: "Group | None" = None) -> Diagnosis:
    """Print the machine, and then each check as it ends, so that a crash leaves a trail."""
    if group is not None:
        return _of_group(Processes.of(group), inputs.resolve_device(device or "auto"))
    say = partial(print, flush=True)
    say("\n".join(f"{label:13}{text}" for label, text in _machine()), end="\n\n")
    chosen, began = inputs.resolve_device(device or "auto"), time.monotonic()
    compared = f"{'difference':>12}{'GPU, s':>8}{'speed-up':>9}" * (chosen.type != "cpu")
    say(f"{'check':18}{'error':>9}{'CPU, s':>8}{compared}")
    failures, skipped = [], 0
    for name, (check, error, difference) in _checks().items():
        if time.monotonic() - began > _PATIENCE:
            skipped += 1
            say(f"{name:18}  left out for lack of time")
            continue
        try:
            row, sound = _examine(check, error, difference, chosen)
        except Exception as fault:  # whatever it is, it is what the user came to find
            row, sound = f"  {type(fault).__name__}: {fault}", False
        say(f"{name:18}{row}" + "  FAILED" * (not sound))
        failures += [name] * (not sound)
    verdict = f"{len(_checks()) - skipped} checks passed on {chosen}."
    if failures:
        verdict = f"Failed on {chosen}: {'; '.join(failures)}. Try another release of torch"
        verdict += ", or use the CPU" * (chosen.type != "cpu") + ", and report this output."
    elif chosen.type == "cpu":
        verdict += " No GPU was tested."
    return Diagnosis("\n" + verdict, failures)
