"""Divides a sweep into chunks that fit its memory budget, after trying out a few members."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchpt.core import inputs, memory
from torchpt.core.batch import tensors
from torchpt.core.errors import AccuracyWarning
from torchpt.core.limits import working_bytes
from torchpt.core.memory import amount
from torchpt.core.state import State
from torchpt.equilibrium.eigenstates import is_dense
from torchpt.fields.envelope import Envelope
from torchpt.propagation.callbacks import Callback
from torchpt.propagation.result import Frame
from torchpt.propagation.run import Run
from torchpt.runfile.problem import BatchProblem, assemble
from torchpt.runfile.reader import RunFile
from torchpt.runfile.systems import MAX_POINTS
from torchpt.runfile.toml_table import build
from torchpt.runfile.values import Scope

BUDGET = 2 * 10**9  # of a process on the CPU by default, where larger chunks are no faster
MAX_GROUPS = 10_000
MAX_STEPS = 10**9

_PROCESS = 500 * 10**6  # Python, torch and the other libraries
_FILLED = 0.8  # of the free memory, since estimates are rough and a GPU's allocator leaves gaps
_LEAST_COPIES = 25  # of a state, that the eigensolver or the leanest method holds
_PER_GRID_POINT = 1000  # bytes of a crystal's mixing history and functional, measured for PBE
_SMALL = 1024  # the points up to which a trial member is cheap, and exchange is a dense matrix

Room = dict[str, int]
"""The free bytes of a process that runs chunks: on "cpu", and on "cuda" if it has a GPU."""


@dataclass(frozen=True)
class MemoryBudget:
    """The bytes that chunks are cut to, and those beyond which a single member is refused.

    `host` is the main memory of a process on a GPU, through which its checkpoints pass.
    """

    chunk: int
    member: float
    host: float
    given: bool

    @classmethod
    def of(cls, given: int | None, rooms: Sequence[Room]) -> "MemoryBudget":
        free = [room.get("cuda", room["cpu"] + _PROCESS) for room in rooms]
        hosts = [room["cpu"] for room in rooms if "cuda" in room]
        wanted = given or (math.inf if hosts else BUDGET)
        member = min(given or math.inf, max(free, default=math.inf))
        chunk = int(min(wanted, _FILLED * min(free, default=math.inf)))
        return cls(chunk, member, min(hosts, default=math.inf), member == given)

    def check(self, need: float, bound: str = "about") -> None:
        if need > self.member:
            limit = f"the memory budget is {amount(self.member)}. Raise it, or use"
            if not self.given:
                limit = f"a process has {amount(self.member)} of memory free. Use fewer workers,"
            raise memory.TooLargeError(
                f"One member needs {bound} {amount(need)}, and {limit} a smaller grid or rank, or "
                "fewer save times."
            )


@dataclass(frozen=True)
class Cost:
    """The bytes of one group: `shared` by a chunk, `each` member's, and each member's on disk."""

    method: str
    points: int
    rank: int
    shared: int
    each: int
    stored: int


@dataclass(frozen=True)
class Plan:
    """A sweep's division. Each group can be batched, and runs in chunks of up to `sizes`."""

    file: RunFile
    groups: list[np.ndarray]
    costs: dict[int, Cost]
    sizes: list[int]
    budget: int

    @property
    def memory(self) -> int:
        return max(_PROCESS + c.shared + c.each * self.sizes[i] for i, c in self.costs.items())

    @property
    def disk(self) -> int:
        most = max(self.costs.values(), key=lambda cost: cost.stored)
        return sum(self.costs.get(i, most).stored * len(g) for i, g in enumerate(self.groups))

    def __str__(self) -> str:
        sweep, times, costs = self.file.sweep, self.file.times, self.costs.values()
        count = len(chunks(self.groups, self.sizes))
        rows = [("members", f"{sweep.size:,}")]
        for name, column in sweep.columns.items():
            values, unit = column.values, f" {column.unit}".removesuffix(" au")
            shown = [f"{value:g}" for value in (values if len(values) < 6 else values[[0, 1, -1]])]
            shown[2:2] = ["..."] * (len(values) >= 6)
            rows.append(("", f"{name} = {', '.join(shown)}{unit} ({len(values):,} values)"))
        shapes = dict.fromkeys(f"{cost.points:,} x {cost.rank}" for cost in costs)
        rows += [
            ("phi", ", ".join(list(shapes)[:8]) + ", ..." * (len(shapes) > 8)),
            ("times", f"{len(times):,} from {times[0]:g} to {times[-1]:g} a.u."),
            ("method", ", ".join(list(dict.fromkeys(cost.method for cost in costs))[:8])),
            ("chunks", f"{count:,} of at most {max(self.sizes):,} members"),
            ("memory", f"about {amount(self.memory)} per process (budget {amount(self.budget)})"),
            ("disk", f"about {amount(self.disk)}"),
        ]
        return "\n".join(f"{label:9}{text}" for label, text in rows)


def chunks(groups: list[np.ndarray], sizes: list[int]) -> list[np.ndarray]:
    pairs = zip(groups, sizes, strict=True)
    return [part for group, size in pairs for part in np.array_split(group, -(-len(group) // size))]


def free_on(device: str) -> Room:
    return {x.type: memory.available(x) for x in (inputs.CPU, inputs.resolve_device(device))}


def make_plan(
    file: RunFile, device: str, given: int | None, rooms: Sequence[Room] = (), shares: int = 1
) -> Plan:
    """Divide `file` into at least `shares` chunks, within the budget `given` and all `rooms`.

    Raises ValueError if the file is past a limit, or if no member that is tried can start.
    """
    budget = MemoryBudget.of(given or file.document.run.memory, rooms)
    device = "cpu" if rooms and budget.host == math.inf else device
    try:
        return _plan(file, device, budget, shares)
    except ValueError as error:
        raise ValueError(f"{file.source.name}: {error}") from None


def check_limits(file: RunFile, groups: list[np.ndarray]) -> None:
    if len(groups) > MAX_GROUPS:
        raise ValueError(
            f"The sweep has {len(groups):,} different shapes or methods, and the limit is "
            f"{MAX_GROUPS:,}. Split it into several runs."
        )
    document, span = file.document, (file.times[-1] - file.times[0]).item()
    for group in groups:
        scope = file.scope(group[:1])
        points = _points(file, scope)
        if points > MAX_POINTS:
            raise ValueError(
                f"system: It has {points:,} points, k-points included, and the limit is "
                f"{MAX_POINTS:,}. Use a coarser grid."
            )
        for key in ("step", "max_step"):
            step = build(getattr(document.method, key, None), scope)
            if step is not None and 0 < step < span / MAX_STEPS:
                raise ValueError(
                    f"method.{key}: The run would take {span / step:.3g} steps, and the limit is "
                    f"{MAX_STEPS:,}. Use a larger step, or an earlier end."
                )


def _points(file: RunFile, scope: Scope) -> int:
    try:
        return file.document.system.points(scope)
    except ValueError:  # building these members says what is wrong with them
        return 1


def _electrons(file: RunFile, scope: Scope) -> torch.Tensor:
    document, own = file.document, 0.0
    if document.state.electrons is not None:
        return scope.tensor(document.state.electrons)
    with contextlib.suppress(ValueError):
        own = document.system.filling(scope)["electrons"]
    return inputs.as_real("electrons", own)


def _plan(file: RunFile, device: str, budget: MemoryBudget, shares: int) -> Plan:
    groups = file.sweep.groups()
    check_limits(file, groups)
    ranks = [_least_rank(file, group, budget) for group in groups]
    costs: dict[int, Cost] = {}
    refused: dict[int, str] = {}
    for index, (group, rank) in enumerate(zip(groups, ranks, strict=True)):
        if len(group) == 1 and len(costs) >= 4:
            continue
        for trial_rank in _trial_ranks(file, group, rank):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AccuracyWarning)
                problem, causes = _trial(file, group, trial_rank)
                refused |= causes
                if problem is not None:
                    cost = costs[index] = _cost(problem, device)
                    budget.check(_PROCESS + cost.shared + cost.each)
                else:
                    costs.pop(index, None)
    if not costs:
        raise ValueError(next(iter(refused.values())))
    most = min(file.document.run.chunk or math.inf, math.ceil(file.sweep.size / shares))
    worst, sizes = max(costs.values(), key=lambda cost: cost.each), []
    for index, group in enumerate(groups):
        cost = costs.get(index, worst)
        fitting = (budget.chunk - _PROCESS - cost.shared) // cost.each
        size = int(min(fitting, most, budget.host / (3 * cost.stored)))
        count = math.ceil(len(group) / max(size, 1))
        sizes.append(math.ceil(len(group) / count))
    return Plan(file, groups, costs, sizes, budget.chunk)


def _least_rank(file: RunFile, group: np.ndarray, budget: MemoryBudget) -> int | None:
    """For a large system, the rank that it has at least. One too large is refused unbuilt."""
    document, scope = file.document, file.scope(group)
    points, spec = _points(file, scope), document.state
    if points <= _SMALL:
        return None
    rank = build(spec.rank, scope)
    if rank is None and spec.is_thermal(document.system):
        spins = 1 if getattr(document.system, "spin", "none") == "none" else 2
        counts = (_electrons(file, scope) / spins).ceil()
        rank = int(counts.where(counts <= points, 0).max())
    rank = rank if rank is not None and 1 <= rank <= points else None  # the trial says why not
    copies = _LEAST_COPIES + 4 * len(file.times) * (document.output.states == "all")
    budget.check(_PROCESS + copies * 16 * points * (rank or 1), "at least")
    return rank


def _trial_ranks(file: RunFile, group: np.ndarray, least: int | None) -> list[int | None]:
    """The ranks to try a group at, in turn. `None` has its state solved for, which takes time."""
    spec, scope = file.document.state, file.scope(group)
    if least is None or spec.rank is not None:
        return [least]
    cold = inputs.as_tensor("beta", spec.inverse_temperature(scope)).isinf().all()
    return [least] if cold and len(group) == 1 else [least, None]


def _trial(
    file: RunFile, group: np.ndarray, rank: int | None
) -> tuple[BatchProblem | None, dict[int, str]]:
    """A few members of `group`, in any state of `rank` or else in theirs without a mean field."""
    document, spec, whole = file.document, file.document.state, file.scope(group)
    few = 8 if _points(file, whole) <= _SMALL else 2
    picked = np.linspace(0, len(group) - 1, few).astype(int).tolist()
    if spec.is_thermal(document.system) and spec.rank is None:  # the hottest and fullest set it
        coldness = inputs.as_tensor("beta", spec.inverse_temperature(whole))
        for value in (coldness.where(coldness > 0, math.inf), -_electrons(file, whole)):
            picked.append(int(value.nan_to_num(math.inf).argmin()))

    def start(scope: Scope) -> State:
        hamiltonian = scope.system
        if rank is None or rank > hamiltonian.size:
            return spec.kicked(scope, spec.start(scope, document.system, self_consistent=False))
        phi = torch.eye(hamiltonian.size, rank, dtype=torch.complex128, device=inputs.CPU)
        return State(phi.expand(*hamiltonian.blocks, -1, -1), phi[:rank], check=False)

    return assemble(file, group[np.unique(picked)], "cpu", start)


class _StartedError(Exception):
    """Ends a trial run, and carries it and its first frame."""


class _StopAtStart(Callback):
    def on_save(self, run: Run, frame: Frame) -> None:
        raise _StartedError(run, frame)


def _cost(problem: BatchProblem, device: str) -> Cost:
    """The sizes of what a run holds at its start, times the copies of it that are alive at once."""
    file, count = problem.file, len(problem.members)
    saves = len(file.times)
    try:
        problem.propagate(file.times[[0, -1]].unique(), _StopAtStart())
    except _StartedError as started:
        run, frame = started.args
    stepper, phi = run.setup.stepper, run.setup.observer.initial.phi
    system, (_, blocks, rank, points) = stepper.system, phi.shape
    state, matrix = blocks * rank * (points + rank) * 16, blocks * points**2 * 16
    held = tensors(stepper)
    own = _bytes([x for x in held if len(x) == count]) // count
    shared = 4 * _bytes([x for x in held if len(x) != count]) + 100 * file.sweep.size
    point = _bytes(run.control.points) // count
    series = saves * (_bytes((frame.observables, frame.invariants, frame.stats)) // count + 8)
    series += saves * state * (file.document.output.states == "all")

    first = run.setup.observer.initial
    work = stepper.workspace(first, stepper.most_steps(first)) + 3 * state * min(
        saves, stepper.most_saves(first)
    )
    each = 8 * state + 5 * point + 4 * own + 4 * series + 8000
    # Blocks of steps are taken a few members at a time.
    shared += max(2 * work, min(work * file.sweep.size, working_bytes(torch.device(device))))
    setup = 0
    if file.document.state.is_thermal(file.document.system):
        dense = is_dense(system.static, points, rank)
        setup = 5 * matrix if dense else 20 * state
        if not system.space.basis.pointwise:
            setup += (
                _PER_GRID_POINT * system.space.spins * math.prod(system.space.basis.point_shape)
            )
    if run.method.tolerance is not None:  # a plain function of time is scanned for its features
        scanned = any(type(e).activity is Envelope.activity for e in system.envelopes)
        setup = max(setup, 200_000 * scanned)
    stored = 2 * state + point + own + 2 * series
    return Cost(repr(run.method), points, rank, shared, max(each, setup + 4 * state), stored)


def _bytes(tree: Any) -> int:
    found = tree if isinstance(tree, list) else tensors(tree)
    return sum(tensor.numel() * tensor.element_size() for tensor in found)
