"""The paper's claims at reduced size, from one quick run of the real command."""

import json
import shutil

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchpt as tp
from experiments.paper import reference
from experiments.paper.__main__ import EXPERIMENTS, main
from experiments.paper.study import Study, save_times, slope

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    """Runs an experiment when it is first asked for, and gives its folder."""
    out = tmp_path_factory.mktemp("paper")

    def folder(name):
        if not (out / name).exists():
            assert main([name, "--quick", "--out", str(out)]) == 0
        return out / name

    return folder


def numbers(folder):
    return json.loads((folder / "numbers.json").read_text())["numbers"]


def refuted(name, folder):
    """Check the files of an experiment, and list the claims that it does not bear out."""
    assert all(path.read_bytes()[1:4] == b"PNG" for path in folder.glob("*.png"))
    assert (folder / f"paper-{name}.png").exists()
    events = EventAccumulator(str(next(folder.rglob("*tfevents*")))).Reload()
    assert events.Tags()["scalars"] or events.Tags()["tensors"]
    claims = EXPERIMENTS[name].claims(numbers(folder))
    assert all(claim.measured in (folder / "claims.md").read_text() for claim in claims)
    return [claim.statement for claim in claims if not claim.holds]


def test_the_potentials_and_the_chemical_potentials_are_the_papers(quick):
    found = numbers(quick("initial"))
    x = np.array(found["x"])
    np.testing.assert_allclose(found["static"], np.cos(x), atol=1e-12)
    drive = 10 * np.sin(x / 4) * np.sin(16 * np.pi * 0.4)
    np.testing.assert_allclose(found["drive"]["0.4"], drive, atol=1e-12)
    np.testing.assert_allclose(np.sum(found["occupations"], 1), found["electrons"])
    np.testing.assert_allclose(found["mu"][1:], [3.299, 7.028, 12.291, 18.951, 26.893], atol=1e-3)
    assert refuted("initial", quick("initial")) == []


def test_pt_im_keeps_two_traces_but_not_the_third(quick):
    found = numbers(quick("invariants"))
    assert max(*found["orthogonality"], np.ptp(found["trace"]), np.ptp(found["trace2"])) < 1e-11
    assert np.ptp(found["trace3"]) > 1e-7
    assert refuted("invariants", quick("invariants")) == []


@pytest.mark.parametrize("name", ["lattice", "trap"])
def test_both_schemes_have_order_two_and_pt_has_the_smaller_error(quick, name):
    found = numbers(quick(name))
    errors = {key: np.array(values) for key, values in found["errors"].items()}
    for key, values in errors.items():
        assert slope(found["steps"][-2:], values[-2:]) == pytest.approx(2, abs=0.1), key
        assert values.min() > 100 * found["reference_errors"][key]
    assert (errors["SD orbitals"] > 10 * errors["PT orbitals"]).all()
    assert (errors["SD rho"] > 1.5 * errors["PT rho"]).all()
    assert refuted(name, quick(name)) == []


def test_more_electrons_cost_accuracy_in_the_schroedinger_gauge_only(quick):
    found = numbers(quick("electrons"))
    errors, bounds = found["errors"], found["bounds"]
    for steady in (errors["PT orbitals"], bounds["P"]):
        assert max(steady) < 1.2 * min(steady)
    for growing in (errors["SD orbitals"], bounds["H^3 Psi"]):
        assert growing[-1] > 3 * growing[0]
    # As at full size, the schemes tie in rho at the fewest electrons. Here SD-IM wins that tie.
    gains = np.divide(errors["SD rho"], errors["PT rho"])
    assert 0.9 < gains[0] < 1.2 < 2 < gains[1] < gains[2]
    tie = {"The error of rho is smaller with PT-IM, in both norms"}
    assert set(refuted("electrons", quick("electrons"))) - tie == {
        "Those orbitals of Phi lie near the chemical potential"
    }


def test_the_orbitals_gain_an_order_in_epsilon_and_rho_does_not(quick):
    found = numbers(quick("adiabatic"))
    powers = {"SD orbitals": -3, "PT orbitals": -2, "SD rho": -2, "PT rho": -2}
    for name, power in powers.items():
        for values in found["errors"][name]:  # linear, then weakly nonlinear
            assert slope(found["epsilon"], values) == pytest.approx(power, abs=0.1), name
    assert refuted("adiabatic", quick("adiabatic")) == [
        "Beyond the paper: the error of rho gains an order too"
    ]


def test_both_kinds_of_reference_solve_the_pt_equations(tmp_path):
    trap, times = tp.models.yukawa_trap(1, 12), save_times(0.02)
    state = Study(tmp_path).start(trap, 1, 7)
    run = tp.propagate(trap, state, times, method=tp.PTGauss(0.0025, order=6), keep_states=True)
    for step, accuracy in [(None, 1e-8), (5e-4, 1e-5)]:
        study = Study(tmp_path, reference_step=step)
        fine, coarse = reference.references(study, trap, state, times, tp.Exponential, 8)
        estimates = reference.own_errors(fine, coarse)
        for name, error in reference.errors("PT", fine.states["PT"], run.states).items():
            assert error < min(accuracy, estimates[name]), name
        assert torch.equal(fine.states["SD"].sigma[-1], state.sigma)


def test_a_poor_reference_is_reported():
    assert reference.reference_claim({"rho": [1e-2, 1e-4]}, {"rho": 1e-7}).holds
    assert not reference.reference_claim({"rho": [1e-2, 1e-4]}, {"rho": 1e-5}).holds


def test_saved_numbers_are_redrawn_and_never_replaced_unasked(quick, tmp_path, capsys):
    folder = shutil.copytree(quick("initial"), tmp_path / "initial")
    saved, command = (folder / "numbers.json").read_bytes(), ["initial", "--out", str(tmp_path)]
    (folder / "paper-initial.png").unlink()
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--redraw"]) == 0
    assert (folder / "paper-initial.png").exists()
    assert (folder / "numbers.json").read_bytes() == saved
    for damaged in (saved[:100], saved.replace(b'"format": 1', b'"format": 2')):
        (folder / "numbers.json").write_bytes(damaged)
        assert main([*command, "--redraw"]) == 1
        assert "Cannot use" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0
    assert numbers(folder)["mu"] == pytest.approx(numbers(quick("initial"))["mu"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["latice"], "Choose from"),
        (["--reference-step", "nan"], "positive step"),
        (["--redraw"], "holds no numbers"),
        (["--device", "tpu"], "Unknown device"),
    ],
)
def test_bad_arguments_are_named(arguments, message, tmp_path, capsys):
    assert main([*arguments, "--out", str(tmp_path)]) == 1
    assert message in capsys.readouterr().err
