"""The runs that each release stores half-way, written on the public API alone.

`python -m tests.released.problems NAME` writes them into `samples/NAME`, with whichever torchpt
is imported. Samples are never rewritten, so a problem here must not change.
"""

import contextlib
import json
import math
import shutil
import sys
import tempfile
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchpt as tp
from tests.crystals import aluminium, crystal, ground, silicon

SAMPLES = Path(__file__).parent / "samples"
TIMES = [0, 0.25, 0.5, 0.75, 1]
HALF_WAY = 0.55
LITHIUM_HYDRIDE = "Li 0 0 0; H 0 0 1.6"

SWEEP = """
sweep.product.w = [1, 2, 3, 4, 5]
system = { type = "grid", lower = 0, upper = "2*pi", points = 6 }
terms = [
  { type = "kinetic" },
  { type = "potential", v = "cos(x) + 0.3*sin(2*x)" },
  { type = "drive", profile = "sin(x)", envelope = "sin(w*t)" },
  { type = "exchange", kernel = "soft_coulomb" },
]
state = { electrons = 1, beta = 4, rank = 3 }
time = { stop = 1, every = 0.25 }
output = { states = "final", tensorboard = false }
run = { chunk = 2, checkpoint_every = 0 }
"""
SWEEPS = {
    "sweep-fixed": SWEEP + 'method = { type = "Exponential", step = 0.05 }\n',
    "sweep-auto": SWEEP + 'method = { type = "Auto", tolerance = 1e-6 }\n',
}


def atom(*terms):
    """Two pulses on a mixed state in six points, with a kick before the checkpoint."""
    pulse = tp.Field(tp.pulses.Sin2([0.3, 0.9], 4.0, 0.9), gauge="velocity")
    well = tp.Potential(lambda x: -2 / torch.sqrt(1 + x * x))
    terms = [tp.Kinetic(), well, tp.Hartree(tp.kernels.SoftCoulomb()), pulse, *terms]
    grid = tp.Grid(-3, 3, 6, periodic=False)
    phi = np.exp(2j * np.pi * np.outer(np.arange(6), [0, 1]) / 6) / math.sqrt(6)
    state = tp.State(phi, [[0.9, 0.1j], [-0.1j, 0.4]])
    return tp.Hamiltonian(grid, [*terms, tp.Kick(0.2, time=0.3)]), state


def absorbing():
    return atom(tp.Absorber(1.5, 0.3))


def exchanging():
    return atom(tp.Exchange(tp.kernels.SoftCoulomb()))


def spin():
    drive = [[0, 1], [1, 0]], lambda t: 4 * torch.sin(9 * t)
    return tp.Hamiltonian.from_matrices([[1, 0], [0, -1]], [drive]), tp.State([[1], [0]], [[1]])


def levels(count, width, mean_field=None, stationary=True):
    """A driven ladder of levels. The kick ends the block in which the checkpoint falls."""
    index = np.arange(count)
    h0 = np.diag(width * (index / count) ** 2)
    drive = 0.5 / (1 + abs(index - index[:, None])), lambda t: torch.sin(3 * t)
    phi = np.exp(2j * np.pi * np.outer(index, [0, 1]) / count) / math.sqrt(count)
    state = tp.State(np.eye(count, 2) if stationary else phi, np.diag([0.9, 0.4]))
    hamiltonian = tp.Hamiltonian.from_matrices(h0, [drive], mean_field, position=np.diag(index))
    return hamiltonian + tp.Kick(0.001, time=0.8), state


def contact(rho):
    return 0.3 * torch.diag_embed(rho.diagonal(dim1=-2, dim2=-1))


LIGHT = tp.pulses.Sin2(0.1, 1.0, 3.0)


@cache
def metal(**options):
    """Warm aluminium under light along a cubic axis, which leaves 4 of its 8 k-points."""
    hamiltonian = crystal(aluminium(), 1.5, kpoints=2, **options)
    state = ground(hamiltonian, 30.0, tolerance=1e-12)
    return hamiltonian + tp.Field(LIGHT, (0, 0, 1), "velocity"), state


@cache
def vibrating():
    """Light nuclei that start out of place and in motion, with a kick before the checkpoint."""
    hamiltonian = crystal(silicon((0.27, 0.25, 0.23)), 1.0, kshift=0.2)
    nuclei = tp.Nuclei([30.0, 50.0], [[0.03, -0.02, 0.01], [0.0, 0.04, -0.05]])
    light, kick = tp.Field(LIGHT, (0, 0.6, 0.8), "velocity"), tp.Kick((0.05, 0, 0), time=0.3)
    return hamiltonian + light + kick + nuclei, ground(hamiltonian, tolerance=1e-12)


@cache
def molecule():
    from pyscf import gto, scf

    mf = scf.RHF(gto.M(atom=LITHIUM_HYDRIDE, basis="sto-3g", verbose=0))
    hamiltonian, state = tp.from_pyscf(mf.run(conv_tol=1e-14, conv_tol_grad=1e-11, max_cycle=300))
    return hamiltonian + tp.Kick((0, 0, 0.05)), state


ADAPTIVE = {"tolerance": 1e-5}
RUNS = {
    "adams": (exchanging, tp.Adams(0.025)),
    "auto-crystal": (metal, tp.Auto(1e-6, max_step=0.15)),
    "auto-etd": (partial(levels, 12, 300, contact), tp.Auto(1e-7)),
    "auto-exchange": (exchanging, tp.Auto(1e-6)),
    "auto-local": (absorbing, tp.Auto(1e-6)),
    "auto-magnus": (partial(levels, 4, 20), tp.Auto(1e-7)),
    "auto-molecule": (molecule, tp.Auto()),
    "auto-nuclei": (vibrating, tp.Auto(1e-6)),
    "auto-picard": (partial(levels, 12, 300, contact, stationary=False), tp.Auto(1e-7)),
    "auto-spin": (spin, tp.Auto(1e-7)),
    "exponential": (exchanging, tp.Exponential(0.05)),
    "exponential-adaptive": (exchanging, tp.Exponential(order=8, **ADAPTIVE)),
    "exponential-molecule": (molecule, tp.Exponential(0.05)),
    "gaugeim": (exchanging, tp.GaugeIM(0.05, gauge=0.5)),
    "gaugeim-adaptive": (exchanging, tp.GaugeIM(gauge=0.5, tolerance=1e-3)),
    "ptgauss": (absorbing, tp.PTGauss(0.1, order=6)),
    "ptgauss-adaptive": (exchanging, tp.PTGauss(**ADAPTIVE)),
    "ptgauss-crystal": (partial(metal, symmetry=False), tp.PTGauss(0.25)),
    "ptgauss-gga": (partial(metal, xc="pbe"), tp.PTGauss(0.25)),
    "ptgauss-nuclei": (vibrating, tp.PTGauss(0.1)),
    "ptgauss-symmetry": (metal, tp.PTGauss(0.25)),
    "ptim": (exchanging, tp.PTIM(0.05)),
    "ptim-adaptive": (exchanging, tp.PTIM(tolerance=1e-3)),
    "rk4": (absorbing, tp.RK4(0.05)),
    "rk4-adaptive": (absorbing, tp.RK4(**ADAPTIVE)),
    "rk4-nuclei": (vibrating, tp.RK4(0.05)),
    "sdim": (exchanging, tp.SDIM(0.05)),
    "sdim-adaptive": (exchanging, tp.SDIM(tolerance=1e-3)),
    "splitting": (absorbing, tp.Splitting(0.05)),
    "splitting-adaptive": (absorbing, tp.Splitting(order=6, **ADAPTIVE)),
    "vonneumann": (exchanging, tp.VonNeumann(0.05)),
    "vonneumann-adaptive": (exchanging, tp.VonNeumann(tolerance=1e-3)),
}


def propagate(name, *callbacks):
    build, method = RUNS[name]
    options = {"method": method, "observables": ["energy"], "keep_states": True}
    return tp.propagate(*build(), TIMES, callbacks=callbacks, **options)


class _Stop(tp.Callback):
    def on_step(self, run):
        if run.time > HALF_WAY:
            raise InterruptedError


def _write_sweep(text, folder, expected):
    """Leave the first chunk finished, the second half-way and the third not begun."""
    import xarray

    Path("sample.toml").write_text(text)
    whole = xarray.load_dataset(tp.run("sample.toml", f"{folder}-whole").path)
    expected[folder] = torch.tensor(whole.dipole.values)
    replace = Path.replace

    def stop_in_the_second_chunk(path, target):
        replace(path, target)
        if target.name == "chunk-000001.pt":
            stored = torch.load(target)["checkpoint"]
            if stored["snapshot"]["time"] > HALF_WAY:
                raise KeyboardInterrupt

    with mock.patch.object(Path, "replace", stop_in_the_second_chunk):  # noqa: SIM117
        with contextlib.suppress(KeyboardInterrupt):
            tp.run("sample.toml", folder)
    manifest = Path(folder, "torchpt.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"origin": "sample.toml"}))


def write(target):
    """The checkpoints, and in `expected.pt` what the same code gives without a stop."""
    expected = {}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name in RUNS:
            with contextlib.suppress(InterruptedError):
                propagate(name, tp.Checkpoint(f"{name}.pt", every=0), _Stop())
            expected[name] = propagate(name).states.density_matrix()
        for name, text in SWEEPS.items():
            _write_sweep(text, name, expected)
        torch.save(expected, "expected.pt")
        left = shutil.ignore_patterns("*.lock", "*.previous", "*.toml", "*-whole")
        shutil.copytree(scratch, target, ignore=left)


if __name__ == "__main__":
    write(SAMPLES / sys.argv[1])
