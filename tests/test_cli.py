import signal
import subprocess
import sys

import numpy as np
import pytest

from tests.runfile.files import GRID, RING, load, write
from torchpt.runfile.examples import examples


def test_the_lattice_example_runs(command, tmp_path):
    write(tmp_path, command("example lattice").replace("stop = 1", "stop = 0.02"))
    printed = command("run run.toml --out out")
    assert "100%" in printed
    assert "6 of 6 reached t = 0.02" in printed
    assert "out/result.nc" in printed
    data = load(tmp_path / "out")
    assert data.omega.values.tolist() == [10, 20, 30, 40, 50, 60]
    np.testing.assert_allclose(data.trace, 20, atol=1e-10)
    np.testing.assert_allclose(data.chemical_potential, 3.299, atol=1e-3)  # from the paper
    assert "torchpt resume out" in command("run run.toml --out out", 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", examples())
def test_every_example_passes_the_check(name, command, tmp_path):
    if name == "water":
        pytest.importorskip("pyscf")
    assert name in command("example")
    write(tmp_path, command(f"example {name}"))
    labels = [line.split()[0] for line in command("check run.toml").splitlines()]
    assert {"members", "method", "memory"} <= set(labels)
    assert [path.name for path in tmp_path.iterdir()] == ["run.toml"]


def test_the_exit_status_tells_what_happened(command, tmp_path):
    write(tmp_path, GRID.replace("0.2]", "-1]") + RING.replace("a*sin", "sqrt(a)*sin"))
    assert "member 4 (a=-1, w=2): terms[2]" in command("run run.toml --out out --quiet", 1)
    assert "3 of 6 reached t = 0.5" in command("resume out --until 0.5", 1)
    for line, message in [
        ("example latice", "Did you mean 'lattice'?"),
        ("run absent.toml --out new", "There is no file"),
        ("run run.toml --out run.toml", "is a file"),
        ("run run.toml --out new --workers 0", "whole number"),
        ("run run.toml --out new --device tpu", "Unknown device"),
        ("check run.toml --memory 2", "amount of memory"),
        ("resume out --until 3eV", "unit of energy"),
        ("plot new", "There is no"),
        ("plot out --at q=1", "not a swept parameter"),
        ("spectrum out --kind absorption", "exactly one kick"),
    ]:
        assert message in command(line, 2)


@pytest.mark.parametrize("words", ["example lattice", "--help", "run --help", "--version"])
def test_the_module_answers_without_importing_a_library(words):
    line = [sys.executable, "-X", "importtime", "-m", "torchpt", *words.split()]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert done.stdout == examples()["lattice"] if "example" in words else "torchpt" in done.stdout
    imported = {row.split("|")[-1].strip() for row in done.stderr.splitlines()}
    assert not imported & {"torch", "numpy", "pydantic"}


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_ctrl_c_while_torch_loads_is_quiet():
    code = "import signal, torchpt.cli; signal.signal(2, signal.default_int_handler)\n"
    code += "raise SystemExit(torchpt.cli.main(['check', 'run.toml']))"
    line = [sys.executable, "-X", "importtime", "-c", code]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        next(row for row in process.stderr if " torch._" in row)
        process.send_signal(signal.SIGINT)
        said = [row for row in process.stderr if not row.startswith("import time")]
    assert (said, process.returncode) == ([], -signal.SIGINT)


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_a_signal_that_a_library_turns_into_an_error_is_quiet(command, monkeypatch):
    def importing(**options):
        try:
            signal.raise_signal(signal.SIGTERM)
        except KeyboardInterrupt:
            raise ImportError("initialization failed") from None

    monkeypatch.setattr("torchpt.sweeps.api.run", importing)
    assert command("run run.toml --out out", 143) == ""
