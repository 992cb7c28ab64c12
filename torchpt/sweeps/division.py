"""Divides a sweep into chunks that fit its memory budget, after trying out a few members."""

import contextlib
import math
import platform
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from torchpt.core import inputs, memory, notes
from torchpt.core.algebra import trace
from torchpt.core.errors import AccuracyWarning, ConvergenceError
from torchpt.core.limits import MAX_STEPS
from torchpt.core.memory import amount
from torchpt.core.processes import ALONE, Processes
from torchpt.core.state import State
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.propagation import crystal_footprint, footprint
from torchpt.propagation.callbacks import Callback
from torchpt.propagation.result import Frame
from torchpt.propagation.run import Run
from torchpt.runfile.crystal import Crystal
from torchpt.runfile.problem import BatchProblem, assemble
from torchpt.runfile.reader import RunFile
from torchpt.runfile.schema import Document
from torchpt.runfile.systems import MAX_POINTS
from torchpt.runfile.text import naming
from torchpt.runfile.toml_table import build
from torchpt.runfile.values import Scope

BUDGET = 2 * 10**9  # of a process on the CPU by default, where larger chunks are no faster
MAX_GROUPS = 10_000  # each is built and run on its own, so more are likely a slip in the sweep

_PROCESS = 500 * 10**6  # Python, torch and the other libraries
_PER_MEMBER = 100  # bytes for each member of the whole sweep: its parameters, group and chunk
_FILLED = 0.8  # of the free memory, to allow for errors of the estimate and gaps in the heap
_HOST_COPIES = 3  # of a GPU's checkpoint in main memory: the tensors, their bytes, and the results
_SMALL = 1024  # points, up to which a trial costs too little to be worth avoiding
_ROUGH = 0.1  # hartree, the residual of a state that is solved only to learn its rank
_FEW_BANDS = 16  # up to which even a cold crystal is solved for that
_TRIED = 4  # groups, after which those of one member go untried: each is a chunk whatever its size

Room = dict[str, int]
"""The free bytes of a process that runs chunks: on "cpu", and on "cuda" if it has a GPU."""


@dataclass(frozen=True)
class MemoryBudget:
    """The bytes that chunks are cut to, and those beyond which a single member is refused.

    `given` says that `member` is the user's budget, and not the free memory.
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
    """What a process that runs one group will `need`, and its method and shape of phi to print.

    It holds for chunks of at `most` so many members.
    """

    need: footprint.Footprint
    method: str
    shape: str
    most: float = math.inf

    def alone(self) -> int:
        return self.need.peak(1)


@dataclass(frozen=True)
class Division:
    """A sweep's `groups` of members. Each can be batched, and runs in chunks of up to `sizes`."""

    file: RunFile
    groups: list[np.ndarray]
    costs: dict[int, Cost]
    sizes: list[int]
    budget: int

    @property
    def memory(self) -> int:
        return max(cost.need.peak(self.sizes[i]) for i, cost in self.costs.items())

    @property
    def disk(self) -> int:
        most = max(self.costs.values(), key=lambda cost: cost.need.stored)
        return sum(self.costs.get(i, most).need.stored * len(g) for i, g in enumerate(self.groups))

    def __str__(self) -> str:
        sweep, times, costs = self.file.sweep, self.file.times, self.costs.values()
        count, size = len(chunks(self.groups, self.sizes)), self.file.processes.size
        rows = [("members", f"{sweep.size:,}")]
        for name, column in sweep.columns.items():
            values, unit = column.values, f" {column.unit}".removesuffix(" au")
            shown = [f"{value:g}" for value in (values if len(values) < 6 else values[[0, 1, -1]])]
            shown[2:2] = ["..."] * (len(values) >= 6)
            rows.append(("", f"{name} = {', '.join(shown)}{unit} ({len(values):,} values)"))
        shapes = dict.fromkeys(cost.shape for cost in costs)
        rows += [
            ("phi", ", ".join(list(shapes)[:8]) + ", ..." * (len(shapes) > 8)),
            ("times", f"{len(times):,} from {times[0]:g} to {times[-1]:g} a.u."),
            ("method", ", ".join(list(dict.fromkeys(cost.method for cost in costs))[:8])),
            ("chunks", f"{count:,} of at most {max(self.sizes):,} members"),
            ("memory", f"about {amount(self.memory)} per process (budget {amount(self.budget)})"),
            *[("group", f"{size} processes, over which the k-points are spread")] * (size > 1),
            ("disk", f"about {amount(self.disk)}"),
        ]
        return "\n".join(f"{label:9}{text}" for label, text in rows)


def chunks(groups: list[np.ndarray], sizes: list[int]) -> list[np.ndarray]:
    pairs = zip(groups, sizes, strict=True)
    return [part for group, size in pairs for part in np.array_split(group, -(-len(group) // size))]


def free_on(device: str, processes: Processes = ALONE) -> Room:
    """The least that any of the `processes` has, where those of one machine share its memory."""
    room = {x.type: memory.available(x) for x in (inputs.CPU, inputs.resolve_device(device))}
    room["cpu"] //= processes.each(platform.node()).count(platform.node())
    rooms = processes.each(room)
    return {kind: min(x.get(kind, free) for x in rooms) for kind, free in room.items()}


def divide(
    file: RunFile, device: str, given: int | None, rooms: Sequence[Room] = (), shares: int = 1
) -> Division:
    """Divide `file` into at least `shares` chunks, within the budget `given` and all `rooms`.

    Raises ValueError if the file is past a limit, or if no member that is tried can start.
    """
    budget = MemoryBudget.of(given or file.document.run.memory, rooms)
    device = "cpu" if rooms and budget.host == math.inf else device
    with naming(file.source.name):
        return _divide(file, device, budget, shares)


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
        if points > MAX_POINTS and not isinstance(document.system, Crystal):  # which has its own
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
        own = document.system.filling(scope).get("electrons", 1.0)  # as a Gibbs state has
    return inputs.as_real("electrons", own)


def _divide(file: RunFile, device: str, budget: MemoryBudget, shares: int) -> Division:
    """Try out each group, and cut it to the budget. One with no trial counts as the costliest."""
    groups = file.sweep.groups()
    check_limits(file, groups)
    ranks = [_least_rank(file, group, budget) for group in groups]
    costs: dict[int, Cost] = {}  # by the number of the group
    refused: dict[int, str] = {}
    for index, (group, rank) in enumerate(zip(groups, ranks, strict=True)):
        if len(group) == 1 and len(costs) >= _TRIED:
            continue
        for trial_rank in _trial_ranks(file, group, rank):
            with notes.collecting() as given:
                problem, causes = _trial(file.coarse(), group, trial_rank)
                cost = None if problem is None else _cost(file, problem, device)
            _pass_on(given, problem)
            if problem and cost and cost.need.fitting(budget.chunk) < 2:
                cost = min(cost, _cost_alone(file, problem, device) or cost, key=Cost.alone)
            refused |= causes
            if cost is not None:
                costs[index] = cost
                budget.check(cost.alone())
            else:
                costs.pop(index, None)
    if not costs:
        raise ValueError(next(iter(refused.values())))
    most = min(file.document.run.chunk or math.inf, math.ceil(file.sweep.size / shares))
    worst, sizes = max(costs.values(), key=lambda cost: cost.need.each), []
    for index, group in enumerate(groups):
        need = (cost := costs.get(index, worst)).need
        size = min(need.fitting(budget.chunk), most, budget.host / (_HOST_COPIES * need.stored))
        count = math.ceil(len(group) / max(int(min(size, cost.most)), 1))
        sizes.append(math.ceil(len(group) / count))  # so that the chunks are alike
    return Division(file, groups, costs, sizes, budget.chunk)


def _pass_on(given: list[notes.Note], trial: BatchProblem | None) -> None:
    """Give a trial's warnings about the input. Those about accuracy are not the run's."""

    def name(place: int) -> str:
        assert trial is not None  # or it would have named no member
        return trial.file.sweep.describe(int(trial.members[place]))

    notes.repeat(notes.renamed(x, name) for x in given if x.category is not AccuracyWarning)


def _least_rank(file: RunFile, group: np.ndarray, budget: MemoryBudget) -> int | None:
    """The least rank of a large system's state, or `None` for a small system or an unknown rank.

    It is read off the run file. A member that cannot fit even at this rank is refused here, since
    building it for a trial could itself exhaust the memory.
    """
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
    kept = len(file.times) * (document.output.states == "all")
    budget.check(
        _PROCESS + footprint.least(points * (rank or 1) // file.processes.size, kept), "at least"
    )
    return rank


def _trial_ranks(file: RunFile, group: np.ndarray, least: int | None) -> list[int | None]:
    """The ranks at which to try a group, in turn. The last trial gives its cost.

    A trial at the `least` rank needs no solve, so it refuses an oversized member at once. One at
    `None` solves for the state to learn its rank, which is needless if the file gives the rank, or
    if a lone cold member has no chunk to size. A metal or magnet with few bands is an exception,
    since it may need half as many again.
    """
    spec, scope = file.document.state, file.scope(group)
    if least is None or spec.rank is not None:
        return [least]
    cold = inputs.as_tensor("beta", spec.inverse_temperature(scope)).isinf().all()
    doubtful = least <= _FEW_BANDS and _is_sampled(file, group)
    return [least] if cold and len(group) == 1 and not doubtful else [least, None]


def _is_sampled(file: RunFile, group: np.ndarray) -> bool:
    """Whether it is a crystal that is tried on a sample of its k-points."""
    system = file.document.system
    try:
        return isinstance(system, Crystal) and system.is_sampled(file.coarse().scope(group))
    except ValueError:  # building these members says what is wrong with them
        return False


def _trial(
    file: RunFile, group: np.ndarray, rank: int | None
) -> tuple[BatchProblem | None, dict[int, str]]:
    """A few members of `group`, and why any of them could not be built.

    Their state is a stand-in of `rank`, or for `None` their own without its mean field. They lie
    evenly over the group, and include the hottest and the fullest, which need the largest rank.
    A sample of a crystal's k-points has a stand-in of the rank that its mesh is likely to need.
    """
    document, spec, whole = file.document, file.document.state, file.scope(group)
    few = 8 if _points(file, whole) <= _SMALL else 4 if _is_sampled(file, group) else 2
    picked = np.linspace(0, len(group) - 1, few).astype(int).tolist()
    if spec.is_thermal(document.system) and spec.rank is None:
        coldness = inputs.as_tensor("beta", spec.inverse_temperature(whole))
        for value in (coldness.where(coldness > 0, math.inf), -_electrons(file, whole)):
            picked.append(int(value.nan_to_num(math.inf).argmin()))

    def start(scope: Scope) -> State:
        if rank is None and spec.rank is None and scope.system._space.stands_for is not None:
            return _stand_in(scope.system, _rank_of_crystal(document, scope))
        if rank is None or rank > scope.system.size:
            return spec.kicked(scope, spec.start(scope, document.system, self_consistent=False))
        return _stand_in(scope.system, rank)

    return assemble(file, group[np.unique(picked)], "cpu", start)


def _stand_in(hamiltonian: Hamiltonian, rank: int) -> State:
    """The first `rank` basis functions, as a state that costs nothing to find."""
    phi = torch.eye(hamiltonian.size, rank, dtype=torch.complex128, device=inputs.CPU)
    return State(phi.expand(*hamiltonian.blocks, -1, -1), phi[:rank], check=False)


def _rank_of_crystal(document: Document, scope: Scope) -> int:
    """That of its thermal state, from a rough solve on a sample of its k-points."""
    solve = partial(document.state.start, scope, document.system, tolerance=_ROUGH)
    with notes.collecting():  # which are about the sample
        try:
            sigma = solve().sigma
        except ConvergenceError:
            sigma = solve(self_consistent=False).sigma
    # In a metal, other k-points have more levels that are filled.
    counts = trace(sigma).real
    metal = bool((counts - counts[..., :1]).abs().max() > 0.01)
    rank = sigma.shape[-1]
    return min(rank + metal * round(math.sqrt(rank)), scope.system._space.max_rank)


class _StartedError(Exception):
    """Ends a trial run, and carries it."""


class _StopAtStart(Callback):
    def on_save(self, run: Run, frame: Frame) -> None:
        raise _StartedError(run)


def _cost_alone(file: RunFile, problem: BatchProblem, device: str) -> Cost | None:
    """That of a crystal's members one at a time, when each keeps symmetries that others lack."""
    if len(problem.members) == 1 or problem.hamiltonian._space.stands_for is None:
        return None
    rank = problem.state.phi.shape[-1]
    with notes.collecting():  # which their common trial has given
        trials = (_trial(problem.file, member, rank)[0] for member in problem.members[:, None])
        costs = [_cost(file, trial, device) for trial in trials if trial is not None]
    return replace(max(costs, key=Cost.alone), most=1) if costs else None


def _cost(file: RunFile, problem: BatchProblem, device: str) -> Cost:
    """Start `problem`, take no step, and have the engine estimate the whole run of `file`."""
    spec, finer = file.document.state, 1.0
    if problem.hamiltonian._space.tight_binding:
        wanted, tried = (_points(x, x.scope(problem.members[:1])) for x in (file, problem.file))
        finer = wanted / tried
    processes = file.processes.size
    try:
        problem.propagate(file.times[[0, -1]].unique(), _StopAtStart())
    except _StartedError as started:
        run = started.args[0]
    thermal, where = spec.is_thermal(file.document.system), torch.device(device)
    start, space = (thermal, spec.self_consistent is not False), problem.hamiltonian._space
    shape = "{:,} x {}".format(*run.setup.observer.initial.phi.shape[:-3:-1])
    if problem.hamiltonian._ions is None:
        estimate = partial(footprint.estimate, run, len(file.times), where, *start)
        need = replace(estimate(finer / processes), stored=estimate(finer).stored)
    else:
        symmetric, final = thermal and spec.guess is None, file.document.output.states == "final"
        blocks = crystal_footprint.Blocks.of(problem.hamiltonian, run, symmetric)
        both = (blocks.shared(processes, space.spins), blocks)
        own, whole = (
            crystal_footprint.estimate(run, x, file.times, where, *start, final) for x in both
        )
        need = replace(own, stored=whole.stored)
        if space.cells > 1:
            shape += (
                f" at {blocks.run // space.spins:,} of {blocks.whole // space.spins:,} k-points"
            )
    if processes > 1 and where.type == "cpu":  # The first holds a checkpoint of all.
        need = replace(need, each=need.each + max(need.stored - need.step, 0))
    making = max((x.making_bytes for x in file.subspaces.values()), default=0)
    shared = _PROCESS + _PER_MEMBER * file.sweep.size + need.shared + max(making - need.peak(1), 0)
    return Cost(replace(need, shared=shared), repr(run.method), shape)
