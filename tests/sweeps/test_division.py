"""Chunks follow the memory that is given or free, and a member that cannot fit is refused."""

from dataclasses import astuple

import pytest

import torchpt as tp
from tests.runfile.files import GRID, ONE, RING, assert_same, load, run, write
from torchpt import cli
from torchpt.basis import plane_waves
from torchpt.core import memory
from torchpt.runfile import crystal, system_spec, systems
from torchpt.runfile import state as state_table
from torchpt.runfile.examples import examples
from torchpt.runfile.reader import RunFile, Source
from torchpt.sweeps.division import divide

GB = 10**9
MANY = GRID.replace("[1, 2, 3]", "{ from = 1, to = 9, count = 200000 }") + RING
BOX = """
system = { type = "grid", lower = -8, upper = 8, points = [250, 250, 250] }
terms = [{ type = "kinetic" }]
state = { electrons = 20 }
time = { stop = 1 }
"""


def forbidden(*_, **__):
    raise AssertionError("The work began.")


def test_chunks_shrink_with_the_budget_and_with_the_free_memory():
    file = RunFile(Source("f", MANY))
    small, large = (divide(file, "cpu", budget) for budget in (GB, 3 * GB))
    assert small.memory <= GB < large.memory <= 3 * GB
    assert 1000 < small.sizes[0] < large.sizes[0] / 3
    assert divide(file, "cpu", None, [{"cpu": 100 * GB}]).budget == 2 * GB
    for given in (None, 3 * GB):
        assert divide(file, "cpu", given, [{"cpu": 9 * GB}, {"cpu": GB // 2}]).memory < GB


def test_the_default_budget_on_a_gpu_follows_its_free_memory():
    file = RunFile(Source("f", MANY))
    for free in (GB, 12 * GB):
        division = divide(file, "cuda", None, [{"cpu": 100 * GB, "cuda": free}])
        assert free / 2 < division.memory < free
    cramped = divide(file, "cuda", None, [{"cpu": GB // 10, "cuda": 12 * GB}])
    assert cramped.sizes[0] * cramped.costs[0].need.stored < GB // 10
    assert divide(file, "cuda", 3 * GB, [{"cpu": 100 * GB, "cuda": 12 * GB}]).budget == 3 * GB


@pytest.mark.parametrize("words", ["check", "check --memory 2GB", "run --out out --memory 999GB"])
@pytest.mark.parametrize(
    "text",
    [
        BOX,
        BOX.replace("20 }", "20, beta = 1 }"),
        BOX.replace("20 }", "1, rank = 20 }"),
        BOX.replace("[250, 250, 250]", "[20, 20, 20], kpoints = 12"),
        BOX.replace("250", "64") + 'output.states = "all"',
        BOX.replace("250, 250", '"size", 250') + "sweep.product.size = [4, 5, 6, 7, 8, 250]",
    ],
    ids=["cold", "warm", "rank", "kpoints", "states", "last of a sweep"],
)
def test_a_member_too_large_is_refused_unbuilt(text, words, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(memory, "available", lambda device: 16 * GB)
    monkeypatch.setattr(systems.GridSystem, "build", forbidden)
    monkeypatch.chdir(tmp_path)
    assert cli.main([*words.split(), str(write(tmp_path, text))]) == 2
    said = capsys.readouterr().err
    assert all(word in said for word in ("needs at least", " GB", "memory", "smaller grid")), said
    assert not (tmp_path / "out").exists()


def test_what_a_method_or_an_observable_needs_is_seen_before_the_solve(tmp_path, monkeypatch):
    monkeypatch.setattr(state_table, "thermal_state", forbidden)
    text = BOX.replace("250", "16").replace("20 }", "2, beta = 1 }")
    text = text.replace("stop = 1", "stop = 1, every = 1e-5") + 'output.observables = ["density"]'
    with pytest.raises(ValueError, match=r"needs about \d+\.\d+ GB, and the memory budget is 2"):
        run(tmp_path, text, memory="2 GB")


CRYSTAL = """
time = { stop = 100, every = 1 }
terms = [{ type = "field", polarization = [0, 0, 1], pulse = "0.001 * sin(t)" }]
[system]
type = "crystal"
unit = "bohr"
cell = [[0, 5.13, 5.13], [5.13, 0, 5.13], [5.13, 5.13, 0]]
coordinates = "fractional"
atoms = [["Si", 0, 0, 0], ["Si", 0.25, 0.25, 0.25]]
cutoff = 4
kpoints = 4
"""


def crystal_cost(text, budget=None):
    pytest.importorskip("ase")
    return divide(RunFile(Source("f", text)), "cpu", budget).costs[0]


def test_a_crystal_is_sized_by_its_irreducible_k_points():
    reduced, whole = (crystal_cost(CRYSTAL + f"symmetry = {x}") for x in ("true", "false"))
    assert reduced.shape.endswith("x 4 at 18 of 64 k-points")
    assert whole.shape.endswith("x 4 at 64 of 64 k-points")
    assert reduced.need.each / whole.need.each == pytest.approx(18 / 64, rel=0.1)


def test_a_sample_of_a_crystal_gives_the_estimate_of_its_mesh(monkeypatch):
    text = CRYSTAL + '[output]\nobservables = ["populations", "density"]\nstates = "final"'
    sampled = crystal_cost(text).need
    monkeypatch.setattr(crystal, "_TRIED", 10**9)
    assert astuple(sampled) == pytest.approx(astuple(crystal_cost(text).need), rel=0.05)


def test_a_fine_mesh_is_checked_on_a_few_k_points_and_passes_the_limits(monkeypatch):
    counts, transform = [], plane_waves.SphereTransform
    monkeypatch.setattr(
        plane_waves, "SphereTransform", lambda *x: counts.append(len(x[0])) or transform(*x)
    )
    text = CRYSTAL.replace("kpoints = 4", "kpoints = 32").replace("cutoff = 4", "cutoff = 13")
    assert crystal_cost(text, 100 * GB).shape.endswith("at 4,624 of 32,768 k-points")
    assert max(counts) == 5


def test_members_that_run_alone_each_keep_their_own_symmetry():
    text = CRYSTAL.replace("[0, 0, 1]", '["s", 0, "1 - s"]') + "[sweep.product]\ns = [0, 1]"
    together = crystal_cost(text)
    alone = crystal_cost(text, together.need.peak(2) - 1)
    assert "at 40 of" in together.shape
    assert ("at 18 of" in alone.shape, alone.most) == (True, 1)


def test_a_metal_is_sized_by_a_rank_that_is_no_less_than_its_own():
    crystals = pytest.importorskip("tests.crystals")
    atoms = '[["Si", 0, 0, 0], ["Si", 0.25, 0.25, 0.25]]'
    text = CRYSTAL.replace(atoms, '[["Al", 0, 0, 0]]').replace("5.13", "3.8")
    hamiltonian = crystals.crystal(crystals.aluminium(), 4, kpoints=4)
    for beta in ("inf", "100"):
        rank = crystals.ground(hamiltonian, float(beta)).sigma.shape[-1]
        given = f"[state]\nbeta = {beta}" * (beta != "inf")
        assert rank <= int(crystal_cost(text + given).shape.split()[2]) <= rank + 1


def test_a_lack_of_memory_in_a_chunk_fails_no_member(tmp_path, monkeypatch):
    solve = state_table.thermal_state

    def solve_or_not(*arguments, **options):
        if "self_consistent" not in options:
            raise memory.TooLargeError("The state needs 9 GB.")
        return solve(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(state_table, "thermal_state", solve_or_not)
        with pytest.raises(OSError, match=r"memory ran out.*9 GB"):
            run(tmp_path, ONE + RING)
    assert not tp.resume(tmp_path / "out").failures
    assert_same(load(tmp_path / "out"), run(tmp_path, ONE + RING, "direct"))


def sheet(kpoints, folder):
    text = examples()["sheet"].replace("kpoints = 60", f"kpoints = {kpoints}")
    return RunFile(Source.read(write(folder, text)))


def test_a_million_k_points_of_two_bands_fit_in_4_gb_and_are_tried_on_few(tmp_path, monkeypatch):
    meshes, start = [], state_table.StateSpec.start

    def noting(spec, scope, *arguments, **options):
        meshes.extend(scope.system.blocks)
        return start(spec, scope, *arguments, **options)

    monkeypatch.setattr(state_table.StateSpec, "start", noting)
    parts = divide(sheet(1000, tmp_path), "cpu", 4 * GB)
    assert 2.5 * GB < parts.memory <= 4 * GB
    assert max(meshes) < 1000


def test_a_coarse_trial_gives_the_estimate_of_the_whole_mesh(tmp_path, monkeypatch):
    text = sheet(80, tmp_path).source.text.replace('"current", ', '"populations", ')
    file = RunFile(Source("run.toml", text.replace("t2 =", "t1 =")))
    coarse = divide(file, "cpu", 20 * GB)
    monkeypatch.setattr(system_spec, "_FINE", 10**9)
    whole = divide(file, "cpu", 20 * GB)
    assert (coarse.memory, coarse.disk) == pytest.approx((whole.memory, whole.disk), rel=0.02)
