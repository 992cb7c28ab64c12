import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from experiments.examples import kernel_fit, pulse_design

pytestmark = pytest.mark.slow


def losses(out):
    return [
        event.value for event in EventAccumulator(str(out / "tensorboard")).Reload().Scalars("loss")
    ]


def test_one_pulse_moves_the_charge_at_every_temperature(tmp_path):
    before, after = pulse_design.main(tmp_path, iterations=7).values()
    assert before < 0.35
    assert after > 0.8
    assert losses(tmp_path)[-1] < losses(tmp_path)[0] / 4
    assert (tmp_path / "pulse-design.png").exists()


def test_the_kernel_is_recovered(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_fit, "TIMES", kernel_fit.TIMES[:12])
    monkeypatch.setattr(kernel_fit, "NOISE", 1e-6)
    monkeypatch.setattr(kernel_fit, "GUESS", {"strength": 0.7, "softening": 1.2})
    assert kernel_fit.main(tmp_path) == pytest.approx(kernel_fit.TRUTH, rel=0.01)
    assert losses(tmp_path)[-1] < 1e-8
