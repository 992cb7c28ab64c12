"""Runs over a group against those of one process, which the other tests check against SciPy."""

import dataclasses
import itertools
import math
import pickle
from functools import partial

import pytest
import torch

import torchpt as tp
from tests.crystals import aluminium, crystal, ground, silicon
from tests.group import cases
from tests.group.cases import (
    TIMES,
    assert_agree,
    assert_same_logs,
    light,
    model,
    relaxation,
    summary,
    warm_metal,
)
from tests.group.launch import outcomes, results
from tests.simulated_gpu import simulated_gpus
from tests.tight_binding import models
from tests.wannier import files

HUBBARD = [tp.Hubbard(1.0)]
CASES = {
    "warm metal": (warm_metal, [2, 3]),
    "magnet": (cases.magnet, [3]),
    "moving nuclei": (cases.moving_nuclei, [2]),
    "kick": (cases.kicked, [2]),
    "reduced basis": (cases.reduced, [3]),
    "more processes than k-points": (
        partial(warm_metal, kpoints=(2, 1, 1), method=tp.PTIM(0.5)),
        [3],
    ),
    "Gamma alone": (partial(warm_metal, kpoints=None, method=tp.RK4(0.2)), [2]),
    "two bands": (partial(model, size=2, terms=relaxation), [2, 3]),
    "a model on two k-points": (partial(model, mesh=(2, 1), terms=relaxation), [3]),
    "temperatures": (partial(model, beta=[3.0, 200.0, math.inf], terms=relaxation), [2]),
    "magnetic model": (partial(model, before=[tp.Hubbard(3.0)], spin="polarized"), [2]),
    "relaxation in a mean field": (partial(model, before=HUBBARD, terms=relaxation), [2]),
    "mean field": (partial(model, before=[tp.MeanField(lambda x: 0.2 * x.flip(-3))]), [2]),
    "Lindblad": (partial(model, terms=lambda _: [tp.Lindblad(torch.eye(3).triu(), 0.02)]), [2]),
    "many bands": (partial(model, size=34, mesh=(3, 1)), [2]),
}


@pytest.mark.filterwarnings("ignore:.*leak out")
@pytest.mark.parametrize("name", CASES)
def test_any_number_of_processes_takes_the_steps_of_one_to_its_results(name):
    case, counts = CASES[name]
    expected = case(None)
    for count in counts:
        assert_agree(results(count, case), expected)


def test_each_method():
    methods = [tp.RK4(tolerance=1e-3), tp.PTIM(0.5), tp.SDIM(0.5), tp.GaugeIM(0.5, gauge=0.3)]
    methods += [tp.VonNeumann(0.5), tp.Exponential(tolerance=1e-3), tp.Adams(0.1)]

    def each(group):
        hamiltonian, state = models.drawn(2, 2, (5,)).problem(group=group)
        hamiltonian += HUBBARD[0]
        lit, found = hamiltonian + tp.Field(tp.pulses.Sin2(0.2, 1.0, 2.0), 1.0, given="A"), {}
        runs = [(lit, x) for x in methods] + [(hamiltonian, tp.Splitting(0.1))]
        for system, method in runs:
            own = summary(system, state, "current", times=[0, 1], method=method)
            found |= {f"{name} of {method}": value for name, value in own.items()}
        return found

    assert_agree(results(2, each), each(None))


def test_a_wannier_model_from_its_files(tmp_path):
    files.write(seed := tmp_path / "sheet", files.honeycomb())

    def run(group):
        hamiltonian = tp.Hamiltonian.from_wannier90(seed, kpoints=(5, 4, 1), group=group)
        state = tp.thermal_state(hamiltonian, 2, 50.0)
        lit = hamiltonian + light() + tp.Relaxation(50.0, 10.0, state=state)
        found = summary(lit, state, "current", "populations")
        return found | {"bands": tp.band_energies(lit, state, [[0.1, 0.2, 0]])}

    expected = run(None)
    for count in (1, 2, 3):
        assert_agree(results(count, run), expected)


def test_a_process_holds_whole_stars_and_gather_gives_the_mesh():
    def held(group):
        hamiltonian = crystal(silicon(), 2.0, kpoints=3, group=group)
        state = ground(hamiltonian)
        whole = pickle.loads(pickle.dumps(state.gather()))
        stored = state._folded.phi.shape[-3]
        return state.kpoint_indices, state.density_matrix(), whole, stored, repr(state)

    hamiltonian = crystal(silicon(), 2.0, kpoints=3)
    expected = ground(hamiltonian)
    found, rho = results(3, held), expected.density_matrix()
    assert sorted(torch.cat([x[0] for x in found]).tolist()) == list(range(27))
    assert sorted(len(x[0]) for x in found) == [6, 8, 13]  # of the stars 1, 8, 6 and 12
    for indices, own, whole, stored, text in found:
        assert stored == 2
        assert f"{len(indices)} k-points on process" in text
        torch.testing.assert_close(own, rho[indices], rtol=0, atol=1e-7)
        torch.testing.assert_close(whole.density_matrix(), rho, rtol=0, atol=1e-7)
        torch.testing.assert_close(whole.energies, expected.energies, rtol=0, atol=1e-7)
        assert whole.kpoint_indices is None
        assert whole.gather() is whole


def test_a_run_goes_on_from_a_kept_state_a_guess_or_a_whole_state_with_their_symmetry():
    def go_on(group):
        hamiltonian = crystal(aluminium(), kpoints=2, group=group)
        first = ground(hamiltonian, [60.0, 30.0])
        guessed = ground(hamiltonian, 60.0, guess=first[0])  # which does not know its symmetry
        options = {"method": tp.PTGauss(0.5), "times": [0, 0.5, 1]}
        kept = tp.propagate(hamiltonian + light(), first, keep_states=True, **options).states
        whole = guessed.gather()
        starts = kept[1, -1], guessed, tp.State(whole.phi, whole.sigma)
        runs = (tp.propagate(hamiltonian + light(), x, **options).final for x in starts)
        found = {}
        for number, final in enumerate(runs):
            found[f"blocks {number}"] = final._folded.space.joined.stored
            found[f"rho {number}"] = final.gather().density_matrix()
        return found

    expected = go_on(None)
    assert [expected[f"blocks {n}"] for n in range(3)] == [4, 4, 4]
    assert_agree(results(2, go_on), expected)


def test_functions_see_the_whole_mesh_and_only_the_first_process_logs(tmp_path):
    def run(group):
        hamiltonian, state = models.drawn(3).problem(group=group)
        hamiltonian += models.drawn(3).light().term()
        observables = {"last": lambda x: x.density_matrix()[-1, 0, 1], "z": [[1, 0], [0, -1]]}
        first = tp.propagate(hamiltonian, state, TIMES, keep_states=True)
        logs = tp.TensorBoard(tmp_path / str(group is None), reference=first)
        return summary(hamiltonian, state, observables, callbacks=[logs], method=tp.RK4(0.3))

    assert_agree(results(2, run), run(None))
    assert_same_logs(tmp_path / "False", tmp_path / "True")


def test_processes_that_round_otherwise_still_take_the_same_steps_to_the_same_nuclei():
    def run(group):
        noise = 1 + 1e-13 * torch.distributed.get_rank(group)
        hamiltonian = crystal(silicon((0.26, 0.26, 0.26)), 1.5, kpoints=(2, 1, 1), group=group)
        hamiltonian += tp.LocalField(lambda n: noise * n)
        moving = hamiltonian + tp.Nuclei(masses=100.0)
        names = ["positions", "forces"]
        result = tp.propagate(
            moving, ground(hamiltonian), [0, 2], observables=names, method=tp.Auto(1e-4)
        )
        return result.observables | result.stats | {"residual": "unused"}

    found = results(2, run)
    assert_agree(found, found[0])
    assert found[0]["positions"].diff(dim=0).abs().max() > 1e-5


def test_members_that_agree_on_one_process_s_kpoints_alone():
    def run(group):
        chain = tp.Hamiltonian.from_tight_binding(
            [[1]], [-1, 1], [[[-1.0]]] * 2, kpoints=8, centres=[0], group=group
        )
        # Only the two k-points at the Fermi level are neither full nor empty to the last bit.
        state = tp.thermal_state(chain + HUBBARD[0], [1.0, 0.9, 0.9], 1e4)
        drive = tp.Drive([1.0], lambda t: 1e-3 * torch.sin(t))
        return summary(chain + HUBBARD[0] + drive + tp.Kick(1e-3), state, "current")

    assert_agree(results(4, run), run(None))


@pytest.mark.slow
def test_no_tensor_is_on_the_wrong_device(tmp_path):
    def run(group, device="cpu"):
        metal, found = crystal(aluminium(), kpoints=(3, 1, 1), group=group), {}
        sheet = models.drawn(1, 3, (3, 2)).hamiltonian(group=group)
        first, second = (
            ground(metal, 60.0, device=device),
            tp.thermal_state(sheet, 2, 3.0, device=device),
        )
        problems = {
            "metal": (metal + light(), first),
            "sheet": (sum(relaxation(second), sheet), second),
        }
        for (name, problem), times in itertools.product(problems.items(), ([0, 1], [0, 1, 1.5])):
            keeper = tp.Checkpoint(tmp_path / f"{name} {device} {group is None}")
            options = {"method": tp.Auto(1e-3), "keep_states": True, "callbacks": [keeper]}
            last = tp.propagate(*problem, times, **options).states[-1]
            assert last.phi.device == torch.device(device)
            found[name] = torch.tensor(last.gather().density_matrix().tolist(), device="cpu")
        return found

    def elsewhere(group):
        with torch.device("meta"):
            found = run(group)
        with simulated_gpus():
            return found, run(group, "cuda:1")

    expected = run(None)
    for found in zip(*results(2, elsewhere), strict=True):
        assert_agree(found, expected, 1e-6)


def refusals(group):
    """What each call raises. The group must serve the next one all the same."""
    rank, drawn = torch.distributed.get_rank(group), models.drawn(0)
    hamiltonian, state = drawn.problem(group=group)
    run = partial(tp.propagate, times=[0, 1])
    weight = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    kept = run(hamiltonian, state, keep_states=True)

    class Failing(tp.Callback):
        def on_step(self, run):
            if rank == 1:
                raise ZeroDivisionError("in a callback")

    def changed():
        own = tp.thermal_state(hamiltonian, 2, 3.0)
        own.sigma.mul_(0.5 if rank else 1)
        run(hamiltonian, own)

    calls = {
        "hybrid functional cannot be used with a group": lambda: crystal(
            silicon(), xc="pbe0", group=group
        ),
        "gradient cannot be taken with a group": lambda: run(
            hamiltonian + drawn.light().term(weight), state
        ),
        "A gradient cannot": lambda: tp.thermal_state(hamiltonian, 2, 1 / weight),
        "cutoff must be": lambda: crystal(silicon(), 2.0 - 3 * rank, group=group),
        "different problems: hoppings": lambda: models.drawn(0).problem(
            hoppings=drawn.hoppings * (1 + 1e-6 * rank), group=group
        ),
        "different problems: beta": lambda: tp.thermal_state(hamiltonian, 2, 3.0 + rank),
        "different problems: times": lambda: tp.propagate(hamiltonian, state, [0, 1 + rank]),
        "different problems: function of time 1": lambda: run(
            hamiltonian + tp.Field(lambda t: (1 + rank) * t, (1, 0), given="A"), state
        ),
        "times must increase": lambda: tp.propagate(hamiltonian, state, [0, 1 - 2 * rank]),
        "in a callback": lambda: run(hamiltonian, state, callbacks=[Failing()]),
        "sigma of a state that is spread over a group has been changed": changed,
        "no group, or another one, needs the whole mesh": lambda: run(drawn.hamiltonian(), state),
        "A measure needs the whole mesh": lambda: tp.measures.density_error(state, state),
        "index of spins or k-points needs": lambda: kept.states[-1, 0],
        "kept states are spread": kept.to_xarray,
        "cannot be pickled": lambda: pickle.dumps(state),
    }
    found = {}
    for text, call in calls.items():
        try:
            found[text] = f"nothing, but {call()}"
        except Exception as error:
            found[text] = str(error)
    data = dataclasses.replace(kept, states=kept.states.gather()).to_xarray()
    return found, data.sizes["kpoint"]


def test_a_refusal_or_an_error_on_any_process_reaches_all():
    for found, kpoints in results(2, refusals):
        assert {text: message for text, message in found.items() if text not in message} == {}
        assert kpoints == 6


def test_a_member_that_fails_on_one_process_s_kpoints_fails_on_all():
    def run(group):
        hamiltonian, state = models.drawn(0).problem(group=group)
        whole = state.gather()
        phi = whole.phi.repeat(2, 1, 1, 1)
        phi[1, -1] *= 1e200
        start = tp.State(phi, whole.sigma, check=False)
        options = {"method": tp.RK4(0.1), "observables": ["current"], "on_failure": "continue"}
        result = tp.propagate(hamiltonian + HUBBARD[0], start, [0, 1], **options)
        return {"status": result.status, "current": result.observables["current"][0]}

    assert run(None)["status"].tolist() == [0, 2]
    assert_agree(results(2, run), run(None))


def test_a_checkpoint_on_some_processes_alone_is_an_error(tmp_path):
    def run(group):
        hamiltonian, state = models.drawn(0).problem(group=group)
        callbacks = [tp.Checkpoint(tmp_path / "run.pt")] * (torch.distributed.get_rank() == 0)
        tp.propagate(hamiltonian, state, [0, 1], callbacks=callbacks)

    for error in outcomes(2, run):
        assert "any Checkpoint" in str(error)
