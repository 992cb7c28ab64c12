"""`Auto` on the Lindblad equation, against the fastest of SciPy, QuTiP and dynamiqs.

`python -m experiments.benchmarks.open_systems FIRST COUNT` repeats the sweeps of those seeds.
"""

import json
import multiprocessing
import secrets
import sys
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import torchpt as tp
from experiments.benchmarks import open_jobs, open_peers
from experiments.benchmarks.measure import alone, best_time, best_times, peak_bytes
from experiments.benchmarks.open_jobs import OpenJob
from experiments.benchmarks.open_peers import Peer, error, of_result, torchpt_call

_SWEEPS = 18
_FINALISTS = 2  # peers, whose loosest tolerance is searched for
_HOPELESS = 8  # times the fastest peer, beyond which another form of a library's solver is left out
_PATIENCE = 10  # times our time, after which a peer of a large job is stopped
_LOOSER = 100  # times the job's error, which is such a peer's tolerance
_RANKS = 24, 40  # for the low-rank method of dynamiqs


def _peers(job: OpenJob, quick: bool, libraries: str = "scipy qutip dynamiqs") -> dict[str, Peer]:
    wanted = ("scipy",) if quick else tuple(libraries.split())
    found = open_peers.peers(job, _RANKS).items()
    return {name: peer for name, peer in found if name.startswith(wanted)}


def race(job: OpenJob, peers: dict[str, Peer], device: str, quick: bool) -> dict[str, Any]:
    """Each peer is tried once. The fastest then get the loosest tolerance that meets the error."""
    exact, ours = open_peers.reference(job), torchpt_call(job, job.tolerance, device)
    tried, hopeless = dict[str, float](), set[str]()
    for name, peer in peers.items():
        if (form := name.rpartition(" ")[0]) not in hopeless:
            tried[name] = best_time(peer(job, 3 * job.tolerance), 0)[0]
            hopeless |= {form} if tried[name] > _HOPELESS * min(tried.values()) else set()
    names = sorted(tried, key=tried.__getitem__)[:_FINALISTS]
    calls = {name: x for name in names if (x := open_peers.loosest(peers[name], job, exact))}
    rounds, budget = (1, 0.0) if quick else (2, 0.3)
    seconds, *theirs = best_times(ours, *calls.values(), rounds=rounds, budget=budget)
    return {
        "peer": min(zip(theirs, calls, strict=True))[1],
        "seconds": seconds,
        "times_faster": min(theirs) / seconds,
        "error_over_tolerance": error(of_result(ours()), exact) / job.tolerance,
    }


def sweeps(seeds: range, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    jobs = {}
    for seed in seeds:
        job = open_jobs.drawn(seed, 0.02 if quick else 1)
        jobs[f"{seed}: {job.name}"] = found = race(job, _peers(job, quick), device, quick)
        print(f"{seed}: {job.name}: {found}", file=sys.stderr, flush=True)
    ratios = [job["times_faster"] for job in jobs.values()]
    return {"geometric_mean": geometric_mean(ratios), "lowest": min(ratios)} | jobs


def _solve(pipe: Connection, name: str, make: Callable[[], OpenJob]) -> None:
    job = make()
    solve = open_peers.peers(job, _RANKS)[name](job, _LOOSER * job.tolerance)
    pipe.send("ready")
    seconds, found = best_time(solve, 0)
    pipe.send(seconds)
    exact = of_result(torchpt_call(job, job.tolerance / 100)())
    pipe.send(error(found, exact) / job.tolerance)


def _within(limit: float, name: str, make: Callable[[], OpenJob]) -> dict[str, float]:
    """The time and the error of one call of a peer, unless it takes over `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_solve, args=(theirs, name, make))
    process.start()
    theirs.close()
    try:
        ours.recv()
        if not ours.poll(limit):
            return {"stopped_after_seconds": limit}
        return {"seconds": ours.recv(), "error_over_tolerance": ours.recv()}
    except EOFError:  # as when dynamiqs passes its limit on steps
        return {"failed_within_seconds": limit}
    finally:
        process.kill()
        process.join()


def large(make: Callable[[], OpenJob], names: list[str], device: str) -> dict[str, Any]:
    """The peers get a far looser tolerance than they need, and no search, which would take hours.

    One that finishes races `Auto` at the error that it has reached. Errors are measured against our
    own run at a hundredth of the tolerance.
    """
    job = make()
    seconds, result = best_time(torchpt_call(job, job.tolerance, device), 0)
    exact = of_result(torchpt_call(job, job.tolerance / 100, device)())
    found = {
        "levels": job.size,
        "seconds": seconds,
        "rank": result.invariants["rank"].max().item(),
        "error_over_tolerance": error(of_result(result), exact) / job.tolerance,
    }
    peers = {name: _within(_PATIENCE * seconds, name, make) for name in names}
    for peer in (x for x in peers.values() if "seconds" in x):
        reached = peer["error_over_tolerance"] * job.tolerance
        seconds, result = best_time(torchpt_call(job, reached, device), 0)
        peer["times_faster"] = peer["seconds"] / seconds
        peer["our_rank"] = result.invariants["rank"].max().item()
        peer["our_error_over_its"] = error(of_result(result), exact) / reached
    print(job.name, found, peers, file=sys.stderr, flush=True)
    return found | {"peers": peers}


def _added_megabytes(spins: int, device: str) -> float:
    tp.propagate(*open_jobs.ising(7).problem(), [0, 0.1], device=device)
    job, before = open_jobs.ising(spins), peak_bytes(device)
    torchpt_call(job, job.tolerance, device)()
    return (peak_bytes(device) - before) / 1e6


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    first = 0 if quick else secrets.randbelow(10**6)
    readout = open_jobs.readout(12 if quick else 150)
    products = {k: x for k, x in _peers(readout, quick, "scipy").items() if "products" in k}
    found = {
        "sweeps": sweeps(range(first, first + (6 if quick else _SWEEPS)), device, quick),
        "readout": race(readout, products, device, quick),
    }
    if quick:
        return found | {"ising": large(partial(open_jobs.ising, 8), [], device)}
    names = ["qutip products tsit5", "qutip products adams", "dynamiqs Tsit5"]
    names += [f"dynamiqs rank {rank} cholesky" for rank in _RANKS]
    for make in partial(open_jobs.ising, 11), partial(open_jobs.cavities, 13):
        found[make.func.__name__] = large(make, names, device)
    sizes = {str(2**spins): alone(_added_megabytes, spins, device) for spins in (11, 12, 13)}
    return found | {"added_megabytes_by_levels": sizes}


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    print(json.dumps(sweeps(range(first, first + count))))
