"""Whatever changes a run changes its fingerprint, and nothing else does."""

import math
import shutil
import time
from pathlib import Path

import pytest
import torch

import torchpt as tp
from tests.output.systems import small
from tests.output.test_checkpoint import EVENTS, go
from torchpt.output import sample_times

pytestmark = pytest.mark.filterwarnings("ignore::torchpt.InputWarning")
GRID = tp.Grid(0, 2 * math.pi, 8)
X, Y, Z = torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]).cdouble()
UP = tp.State([[1], [0]], [[1]])
FLAT = tp.State(torch.ones(8, 1, dtype=torch.complex128) / 8**0.5, [[1]])
Sin2, Gaussian = tp.pulses.Sin2, tp.pulses.Gaussian


def ring(*terms, grid=GRID, **options):
    return {"H": tp.Hamiltonian(grid, [tp.Kinetic(), *terms]), "state": FLAT} | options


def spin(*terms, position=X, **options):
    bare = tp.Hamiltonian.from_matrices(0.01 * Z, position=position)
    return {"H": sum(terms, bare), "state": UP} | options


def long(pulse, **options):
    """A span of 100, in which 8,192 samples are 0.012 apart."""
    return spin(tp.Field(pulse), times=[0, 100], method=tp.Auto(1e-4)) | options


def flash(amplitude=1e-3, delay=41.2345):
    return Sin2(amplitude, 2e5, 1e-4, delay=delay)


def bump(centre):
    return lambda t: 0.1 * torch.exp(-(((t - centre) / 0.01) ** 2))


def table(spike):
    knots = torch.linspace(0, 100, 4001, dtype=torch.float64)
    values = 0.01 * knots.sin()
    values[1717] += spike
    return tp.pulses.Tabulated(knots, values)


PUMP = Sin2(0.02, 0.3, 80.0)
BOX = tp.Grid(0, 8, 8, periodic=False)
PAIRS = {  # each takes 0 or 1 to one of two problems
    "kicks with one sum": lambda x: ring(tp.Kick(0.1 + x, 0.02), tp.Kick(-0.1 - x, 0.07)),
    "kicks in another order": lambda x: ring(tp.Kick(1 + x, 0.02), tp.Kick(2 - x, 0.07)),
    "kicks along other axes": lambda x: spin(
        *[tp.Kick([1, 0], 0.05), tp.Kick([0, 1], 0.05)][:: 1 - 2 * x], position=torch.stack([X, Y])
    ),
    "a weak kick": lambda x: ring(tp.Kick(1e-12 * (1 + x), 0.05), grid=BOX),
    "the time of a kick": lambda x: ring(tp.Kick(0.1, 0.05 + 1e-7 * x), dtype=torch.complex64),
    "one pulse more": lambda x: long(PUMP + flash() if x else PUMP),
    "one Gaussian more": lambda x: long(PUMP + Gaussian(1, 0, 1e-4, 7.77, 1.0) if x else PUMP),
    "the strength of a flash": lambda x: long(PUMP + flash(1e-3 * (1 + x))),
    "the delay of a flash": lambda x: long(PUMP + flash(delay=[30.0, 41.2345 + x])),
    "a flash under fixed steps": lambda x: long(flash(1 + x), method=tp.Exponential(10.0)),
    "a bump in a function": lambda x: long(bump(63.1 + 0.2 * x)),
    "a jump in a function": lambda x: long(lambda t: 0.01 * (t < 40.1 + 1e-5 * x)),
    "one entry of a table": lambda x: long(table(1e-4 * x)),
    "a weak field's direction": lambda x: spin(
        tp.Field(Sin2(1e-13, 9.0, 0.1), [1, x]), position=torch.stack([X, Y])
    ),
    "a weak potential": lambda x: ring(
        tp.Potential(lambda r: 2e-5 * x * r.cos()), dtype=torch.complex64
    ),
    "a local field that starts at zero": lambda x: ring(
        tp.LocalField(lambda n: (1 + x) * (n - n.mean(-1, keepdim=True)))
    ),
    "a local field with a threshold": lambda x: ring(
        tp.LocalField(lambda n: (1 + x) * (n - 0.4).clamp(min=0))
    ),
    "a mean field of the coherence": lambda x: spin(
        tp.MeanField(lambda rho: (1 + x) * rho * X.real)
    ),
    "a kernel on a uniform density": lambda x: ring(
        tp.Hartree(lambda r: (1 + x) * r.cos()),
    ),
    "the position operator": lambda x: spin(position=X + x * Z, observables=["dipole"]),
    "the origin of the grid": lambda x: ring(grid=tp.Grid(x, x + 8, 8), observables=["dipole"]),
    "an operator that is observed": lambda x: spin(observables={"a": X + x * Y}),
    "a function that is observed": lambda x: spin(
        observables={"a": lambda state: (1 + x) * state.density_matrix()[..., 0, 1].real}
    ),
    "the meaning of a name": lambda x: spin(observables={"a": ["dipole", "energy"][x]}),
    "the method's gauge": lambda x: ring(
        method=tp.GaugeIM(0.05, gauge=tp.Hamiltonian(GRID, [tp.Kinetic(1 + x)]))
    ),
}


def run(path, H, state, times=(0, 0.1), method=tp.PTIM(0.05), **options):  # noqa: B008
    callbacks = [tp.Checkpoint(path)] if path else []
    return tp.propagate(H, state, times, method=method, callbacks=callbacks, **options)


@pytest.mark.parametrize("name", PAIRS)
def test_a_problem_is_told_from_its_neighbour(name, tmp_path):
    for own in (0, 1):
        path, problem = tmp_path / str(own), PAIRS[name]
        first = run(path, **problem(own))
        with pytest.raises(ValueError, match=r"another problem: its \w+.* differs"):
            run(path, **problem(1 - own))
        assert torch.equal(run(path, **problem(own)).final.phi, first.final.phi)


def test_a_large_batch_is_sampled_where_its_steps_found_features(tmp_path, monkeypatch):
    def batch(height):
        return long(lambda t: torch.tensor([1, height]) * bump(63.13)(t), method=tp.Auto(1e-3))

    monkeypatch.setattr(sample_times, "_VALUES", 1)
    run(tmp_path / "c", **batch(1.0))
    with pytest.raises(ValueError, match="differs in a function of time"):
        run(tmp_path / "c", **batch(1.001))
    assert not run(tmp_path / "c", **batch(1.0)).failures


def test_the_same_problem_may_be_written_in_another_way(tmp_path):
    kicks, drive = [tp.Kick(0.1, 0.02), tp.Kick(0.2, 0.07)], Sin2(0.5, 9.0, 0.08)
    first = run(tmp_path / "c", **ring(*kicks, tp.Drive(torch.cos, drive + flash(delay=0.03))))
    both = flash(delay=0.03) + drive
    other = ring(tp.Drive(GRID.coordinates[0].cos(), both), *kicks[::-1])
    assert torch.equal(run(tmp_path / "c", **other).final.phi, first.final.phi)


@pytest.mark.parametrize(
    "field",
    [lambda t: torch.sin(3 * t).abs() * (t < 1.3), lambda t: math.sin(t) if t < 0.4 else 0.1],
)
def test_an_extension_keeps_a_function_that_is_integrated(field, tmp_path):
    problem = ring(tp.Potential(torch.cos), tp.Field(field, gauge="velocity"), method=tp.Auto(1e-5))
    run(tmp_path / "c", **problem, times=[0, 1.5])
    extended, direct = (run(x, **problem, times=[0, 1.5, 2.3]) for x in (tmp_path / "c", None))
    assert tp.measures.density_error(extended.final, direct.final) < 3e-5


@pytest.mark.parametrize(
    "field", [lambda t: torch.cos(3 * t) * (t < 3.3), lambda t: torch.sin(3 * t).sign()]
)
def test_a_long_extension_keeps_a_rough_function_that_is_integrated(field, tmp_path):
    def problem(scale):
        term = tp.Field(lambda t: scale * field(t), gauge="velocity")
        return ring(tp.Potential(torch.cos), term, method=tp.Splitting(1.0))

    run(tmp_path / "c", **problem(0.1), times=[0, 5])
    with pytest.raises(ValueError, match="function of time"):
        run(tmp_path / "c", **problem(0.1 + 1e-9), times=[0, 5])
    extended, direct = (run(x, **problem(0.1), times=[0, 5, 200]) for x in (tmp_path / "c", None))
    assert tp.measures.density_error(extended.final, direct.final) < 1e-5


def test_functions_that_cannot_be_compared_do_not_stop_a_resume(tmp_path):
    def within_range(n):
        if n.max() > 0.3:
            raise ValueError("beyond the table")
        return n

    clock = {"clock": lambda state: torch.tensor(time.perf_counter(), dtype=torch.float64)}
    problem = ring(tp.LocalField(within_range), observables=clock)
    first = run(tmp_path / "c", **problem).observables["clock"]
    assert torch.equal(run(tmp_path / "c", **problem).observables["clock"], first)


def test_a_kick_that_the_state_has_had_is_told_from_one_that_is_due(tmp_path):
    problem = spin(tp.Kick(0.3, 0.05))
    kicked = run(None, **problem, times=[0, 0.05]).final
    problem["times"] = [0.05, 0.1]
    run(tmp_path / "c", **problem | {"state": kicked})
    with pytest.raises(ValueError, match="differs in its kicks"):
        run(tmp_path / "c", **problem | {"state": tp.State(kicked.phi, kicked.sigma)})


def test_a_crystal_is_told_by_its_masses_functional_and_atoms(tmp_path):
    bulk = pytest.importorskip("ase.build").bulk

    def silicon(mass=5e4, shift=0.0, **options):
        atoms = bulk("Si")
        atoms.positions[1, 0] += 0.05 + shift
        return tp.Hamiltonian.from_atoms(atoms, 1.5, **options) + tp.Nuclei(mass)

    size = silicon().size
    state = tp.State(torch.eye(size, 4, dtype=torch.complex128), torch.eye(4))
    options = {"state": state, "times": [0, 0.01], "method": tp.RK4(0.01)}
    run(tmp_path / "c", silicon(), **options)
    for change, part in [
        ({"mass": 5.1e4}, "its nuclei"),
        ({"xc": "pbe", "pseudopotentials": {"Si": "gth-pade"}}, "its xc term"),
        ({"pseudopotentials": {"Si": "gth-pbe"}}, "its local term"),
        ({"shift": 1e-6}, "its ions"),
        ({"shift": 1e-4}, "initial state"),
    ]:
        with pytest.raises(ValueError, match=f"another problem: .*{part}"):
            run(tmp_path / "c", silicon(**change), **options)
    assert run(tmp_path / "c", silicon(), **options).status == 0


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_an_earlier_checkpoint_refuses_what_it_can_tell_and_then_more(version, tmp_path):
    path = shutil.copy(Path(__file__).parent / "samples" / version / "checkpoint.pt", tmp_path)
    for other in small((1.0, 2.001), EVENTS), small(extra=[tp.Kick(0.31, 0.15), EVENTS[1]]):
        with pytest.raises(ValueError, match=r"Hamiltonian differs\..*earlier release"):
            go(tp.Checkpoint(path), problem=other)
    go(tp.Checkpoint(path))
    with pytest.raises(ValueError, match=r"differs in its kicks\. Give .* afresh\.$"):
        go(tp.Checkpoint(path), problem=other)


@pytest.mark.parametrize("gauge", ["length", "velocity"])
def test_one_of_many_fields_is_told(gauge, tmp_path):
    def train(last):
        pulses = [Sin2(0.1, 90.0, 0.03, delay=0.005 * n) for n in (*range(11), last)]
        return ring(*(tp.Field(pulse, gauge=gauge) for pulse in pulses))

    first = run(tmp_path / "c", **train(11))
    with pytest.raises(ValueError, match="differs in a function of time"):
        run(tmp_path / "c", **train(11.01))
    assert torch.equal(run(tmp_path / "c", **train(11)).final.phi, first.final.phi)
