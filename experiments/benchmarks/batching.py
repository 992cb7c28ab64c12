"""What a batch gains over a loop, and how close a PT-IM iteration is to its own products."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torchpt as tp
from experiments.benchmarks import workloads
from experiments.benchmarks.measure import Products, best_time, best_times


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    small = workloads.ensemble(device, 2 if quick else 32)
    run = partial(tp.propagate, state=small.state, times=[0, 0.5], method=tp.PTIM(0.1))
    sweep = zip(small.omega, small.amplitude, strict=True)
    members = [tp.models.driven_lattice(2, 16, *values) for values in sweep]
    batch = best_time(partial(run, small.hamiltonian), 0 if quick else 3)[0]
    loop = best_time(lambda: [run(member) for member in members], 0)[0]

    # Enough steps that the one eigenbasis, which a batch shares, does not decide the ratio.
    count, end = (2, 0.01) if quick else (32, 0.1)
    large = workloads.lattice(device)
    run = partial(tp.propagate, state=large.state, times=[0, end], method=tp.PTIM(0.01))
    many = tp.models.driven_lattice(omega=np.linspace(48, 52, count))
    rounds = {"rounds": 1, "budget": 0} if quick else {"rounds": 3, "budget": 2}
    one, several = best_times(partial(run, large.hamiltonian), partial(run, many), **rounds)

    # The paper's whole run, with its set-up and its work per step charged to the iterations.
    whole = partial(run, large.hamiltonian, times=[0, end if quick else 1])
    with Products() as products:
        iterations = int(whole().stats["iterations"])
    seconds, bare = best_times(whole, products.replay, **rounds)
    return {
        "loop_over_batch": loop / batch,
        "member_of_32_over_alone": several / count / one,
        "iteration_ms": 1e3 * seconds / iterations,
        "iteration_over_its_products": seconds / bare,
    }
