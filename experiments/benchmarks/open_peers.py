"""The open systems of `open_jobs` solved by SciPy, QuTiP and dynamiqs, in double precision.

A peer takes a job and a tolerance, does its set-up, and returns the call to be timed. Each call
gives the state and the observables at every save time.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.integrate import solve_ivp

import torchpt as tp
from experiments.benchmarks.jobs import Array
from experiments.benchmarks.measure import best_time
from experiments.benchmarks.open_jobs import Coefficient, OpenJob, Shape, Terms, dense

_LIOUVILLIAN = 3e7  # entries, beyond which the Liouvillian is not built
_EXPONENTIAL = 32  # levels, beyond which the exponential of the Liouvillian is not tried
_LOW_RANK = 100  # levels, from which a low rank is tried


@dataclass
class Solution:
    """`states[member][time]` is what `matrix` turns into rho. `values` are `(members, time)`."""

    states: Any
    values: dict[str, Array]
    matrix: Callable[[Any], Array] = np.asarray


Solve = Callable[[], Solution]
Peer = Callable[[OpenJob, float], Solve]


def error(found: Solution, exact: Solution) -> float:
    """The largest Frobenius error of rho at any save time, over the norm of the first rho."""
    errors = [
        np.linalg.norm(found.matrix(ours) - exact.matrix(theirs))
        for pair in zip(found.states, exact.states, strict=True)
        for ours, theirs in zip(*pair, strict=True)
    ]
    return float(np.max(errors) / np.linalg.norm(exact.matrix(exact.states[0][0])))


def torchpt_call(job: OpenJob, tolerance: float, device: str = "cpu") -> Callable[[], tp.Result]:
    """`Auto`, whose set-up is inside the call."""
    measured = {name: job.stored(matrix) for name, matrix in job.observables.items()}
    options: dict[str, Any] = {"observables": measured, "keep_states": True, "device": device}
    method = tp.Auto(tolerance=tolerance)
    return lambda: tp.propagate(*job.problem(), job.times, method=method, **options)


def of_result(result: tp.Result) -> Solution:
    assert result.states is not None
    phi, sigma = (x.cpu().numpy() for x in (result.states.phi, result.states.sigma))
    members = zip(*(x.reshape(-1, *x.shape[-3:]) for x in (phi, sigma)), strict=True)
    states = [list(zip(*member, strict=True)) for member in members]
    values = {k: x.cpu().numpy().reshape(len(states), -1) for k, x in result.observables.items()}
    return Solution(states, values, lambda x: x[0] @ x[1] @ x[0].conj().T)


def _merged(terms: Terms) -> tuple[Any, list[tuple[Any, Coefficient]]]:
    """The sum of the terms with a fixed coefficient, and one matrix for each other coefficient."""
    sums: dict[Coefficient, Any] = {}
    for matrix, each in terms:
        sums[each] = sums[each] + matrix if each in sums else matrix
    fixed = sum(each.scale * matrix for each, matrix in sums.items() if each.fixed)
    return fixed, [(matrix, each) for each, matrix in sums.items() if not each.fixed]


def _no_jump(job: OpenJob) -> list[tuple[Any, Coefficient]]:
    """The terms of K = -i H - sum rate L^H L / 2."""
    coherent = [(-1j * matrix, each) for matrix, each in [(job.h0, Coefficient(1.0)), *job.drives]]
    losses = [(-0.5 * jump.conj().T @ jump, rate) for jump, rate in job.jumps]
    return [(sparse.csr_array(matrix), each) for matrix, each in coherent + losses]


def _liouvillian(job: OpenJob) -> tuple[Any, list[tuple[Any, Coefficient]]]:
    """The superoperators that act on rho flattened by rows."""
    unit, kron = sparse.identity(job.size), partial(sparse.kron, format="csr")
    terms = [(kron(k, unit) + kron(unit, k.conj()), each) for k, each in _no_jump(job)]
    return _merged(terms + [(kron(jump, jump.conj()), rate) for jump, rate in job.jumps])


def _fastest_form(matrix: Any) -> Any:
    """Complex, and dense where BLAS beats a sparse product."""
    stored = sparse.csr_array(matrix, dtype=complex)
    return stored.toarray() if stored.nnz > 0.15 * stored.shape[0] ** 2 else stored


def _measured(job: OpenJob, rho: Array) -> Solution:
    """From `rho` `(members, time, n, n)`."""
    stored = {name: sparse.coo_array(matrix) for name, matrix in job.observables.items()}
    return Solution(rho, {name: rho[..., x.col, x.row] @ x.data for name, x in stored.items()})


def _integrated(job: OpenJob, slope: Any, start: Array, tolerance: float, method: str) -> Array:
    """The values of y, with the shape of `start` and then time."""
    span, limits = job.times[[0, -1]], {"rtol": tolerance, "atol": tolerance / 100}
    run = solve_ivp(slope, span, start.ravel() + 0j, method, job.times, **limits)
    return run.y.reshape(*start.shape, len(job.times))


def scipy_products(job: OpenJob, tolerance: float, method: str = "DOP853") -> Solve:
    """rho' = M + M^H with M = K rho + sum rate L (L rho)^H / 2, for all members in each product."""
    fixed, others = _merged(_no_jump(job))
    fixed, others = _fastest_form(fixed), [(_fastest_form(k), each) for k, each in others]
    jumps = [(_fastest_form(jump), rate) for jump, rate in job.jumps]
    size, start = job.size, np.stack([job.start @ job.start.conj().T] * job.members, 1)
    turned = np.empty(start.shape, complex)  # (n, members, n), like every rho here

    def product(matrix: Any, rho: Array) -> Array:
        return (matrix @ rho.reshape(size, -1)).reshape(start.shape)

    def slope(t: float, flat: Array) -> Array:
        half = product(fixed, flat)
        for matrix, each in others:
            term = product(matrix, flat)
            half += np.multiply(term, np.reshape(each(t), (-1, 1)), out=term)
        for jump, rate in jumps:
            term = product(jump, np.conjugate(product(jump, flat).T, out=turned))
            half += np.multiply(term, np.reshape(rate(t) / 2, (-1, 1)), out=term)
        half += np.conjugate(half.T, out=turned)
        return half.ravel()

    run = partial(_integrated, job, slope, start, tolerance, method)
    return lambda: _measured(job, run().transpose(1, 3, 0, 2))


def scipy_liouvillian(job: OpenJob, tolerance: float, method: str = "DOP853") -> Solve:
    """One product with each part of the Liouvillian, for all members."""
    fixed, others = _liouvillian(job)
    fixed, others = _fastest_form(fixed), [(_fastest_form(x), each) for x, each in others]
    start = np.stack([job.start @ job.start.conj().T] * job.members, 2)

    def slope(t: float, flat: Array) -> Array:
        total = fixed @ (rho := flat.reshape(job.size**2, -1))
        for matrix, each in others:
            term = matrix @ rho
            total += np.multiply(term, each(t), out=term)
        return total.ravel()

    run = partial(_integrated, job, slope, start, tolerance, method)
    return lambda: _measured(job, run().transpose(2, 3, 0, 1))


def scipy_exponential(job: OpenJob, tolerance: float) -> Solve:
    """The exponential of a constant Liouvillian over one interval, applied again and again."""
    fixed, others = _liouvillian(job)
    whole = fixed.toarray() + sum(np.multiply.outer(each.scale, x.toarray()) for x, each in others)
    start = np.tile((job.start @ job.start.conj().T).reshape(-1, 1), (job.members, 1, 1))

    def solve() -> Solution:
        step, saved = scipy.linalg.expm(whole * (job.times[1] - job.times[0])), [start]
        for _ in job.times[1:]:
            saved.append(step @ saved[-1])
        return _measured(job, np.stack(saved, 1).reshape(job.members, -1, job.size, job.size))

    return solve


def reference(job: OpenJob) -> Solution:
    """The whole rho, at a tolerance far below the job's."""
    return scipy_products(job, max(job.tolerance * 1e-5, 1e-13))()


def _numbers(job: OpenJob) -> Array:
    """The scale and the parameter of each coefficient, `(members, coefficients, 2)`."""
    columns = [x for each in job.coefficients for x in (each.scale, each.parameter)]
    return np.stack(np.broadcast_arrays(*columns), -1).reshape(job.members, -1, 2)


def _for_member(
    job: OpenJob, numbers: Any, convert: Callable[[Any], Any], timed: Any, module: Any
) -> tuple[Any, list[Any]]:
    """One member's H and collapse operators, where `timed(function, matrix)` depends on time."""

    def term(matrix: Any, shape: Shape | None, row: Any, root: bool) -> Any:
        (scale, parameter), power = row, module.sqrt if root else lambda x: x
        if shape is None:
            return power(scale) * convert(matrix)
        return timed(lambda t: power(scale * shape(module, t, parameter)), convert(matrix))

    pairs, count = zip([*job.drives, *job.jumps], numbers, strict=True), len(job.drives)
    terms = [term(x, each.shape, row, i >= count) for i, ((x, each), row) in enumerate(pairs)]
    return sum(terms[:count], convert(job.h0)), terms[count:]


def qutip_mesolve(job: OpenJob, tolerance: float, method: str, matrix_form: bool) -> Solve:
    """A solver for each member, built before the clock starts."""
    import qutip

    def convert(matrix: Any) -> Any:
        return qutip.Qobj(matrix).to("csr" if sparse.issparse(matrix) else "dense")

    def timed(function: Any, matrix: Any) -> Any:
        return qutip.QobjEvo([matrix, function])

    options = {"method": method, "rtol": tolerance, "atol": tolerance / 100, "nsteps": 10**6}
    options |= {"matrix_form": matrix_form, "store_states": True, "normalize_output": False}
    members = (_for_member(job, row.tolist(), convert, timed, math) for row in _numbers(job))
    solvers = [qutip.MESolver(*member, options=options) for member in members]
    start = qutip.Qobj(job.start @ job.start.conj().T)
    measured = {name: convert(matrix) for name, matrix in job.observables.items()}

    def solve() -> Solution:
        runs = [solver.run(start, job.times, e_ops=measured) for solver in solvers]
        values = {name: np.array([run.e_data[name] for run in runs]) for name in measured}
        return Solution([run.states for run in runs], values, qutip.Qobj.full)

    return solve


def dynamiqs_mesolve(
    job: OpenJob, tolerance: float, method: str, rank: int = 0, solver: str = "qr"
) -> Solve:
    """Batched and compiled before it is timed. With a `rank`, its low-rank method."""
    import dynamiqs as dq
    import jax
    import jax.numpy as jnp

    dq.set_precision("double")
    dq.set_progress_meter(False)

    def convert(matrix: Any) -> Any:
        if not sparse.issparse(matrix) or job.size <= 4:
            return dq.asqarray(dense(matrix) + 0j, layout=dq.dense)
        offsets = sparse.dia_array(matrix).offsets
        return dq.sparsedia_from_dict({int(k): matrix.diagonal(k) + 0j for k in offsets})

    scheme = getattr(dq.method, method)(rtol=tolerance, atol=tolerance / 100)
    if rank:
        linear = getattr(dq.method.LowRank, solver)
        scheme = dq.method.LowRank(rank, scheme, linear, key=jax.random.key(0))
    start = job.start + 0j if job.start.shape[1] == 1 else job.start @ job.start.conj().T + 0j
    measured = [convert(matrix) for matrix in job.observables.values()]

    def member(numbers: Any) -> Any:
        operators = _for_member(job, numbers, convert, dq.modulated, jnp)
        run = dq.mesolve(*operators, start, job.times, exp_ops=measured, method=scheme)
        return (run.lowrank_states if rank else run.states).to_jax(), run.expects

    def members(numbers: Any) -> Any:
        if job.members > 1:
            return jax.vmap(member)(numbers)
        return [x[None] for x in member(numbers[0])]

    compiled = jax.jit(members).lower(numbers := _numbers(job)).compile()

    def solve() -> Solution:
        states, values = map(np.asarray, compiled(numbers))
        named = dict(zip(job.observables, values.swapaxes(0, 1), strict=True))
        return Solution(states, named, (lambda v: v @ v.conj().T) if rank else np.asarray)

    return solve


def needed_rank(job: OpenJob, exact: Solution) -> int:
    """The least rank with which every saved rho can be within the job's error."""
    limit = job.tolerance * np.linalg.norm(job.start.conj().T @ job.start)
    weights = np.array([np.linalg.eigvalsh(exact.matrix(x)) for row in exact.states for x in row])
    return int((np.cumsum(weights**2, 1) > limit**2).sum(1).max())


def peers(job: OpenJob, ranks: Iterable[int] = ()) -> dict[str, Peer]:
    """Every way to solve `job` that may be the fastest, by a name that starts with its library.

    dynamiqs does not find a rank by itself, so its low-rank method is tried at each of `ranks`.
    """
    operators = [k for k, _ in _no_jump(job)], [sparse.csr_array(x) for x, _ in job.jumps]
    entries = sum(2 * job.size * k.nnz for k in operators[0]) + sum(x.nnz**2 for x in operators[1])
    small = entries * job.members**0.5 <= _LIOUVILLIAN
    found: dict[str, Peer] = {}
    if job.size <= _EXPONENTIAL and not any(each.shape for each in job.coefficients):
        found["scipy exponential"] = scipy_exponential
    for method in "DOP853", "RK45":
        found[f"scipy products {method}"] = partial(scipy_products, method=method)
        if small:
            found[f"scipy liouvillian {method}"] = partial(scipy_liouvillian, method=method)
    for method in "adams", "vern7", "tsit5":
        found[f"qutip products {method}"] = partial(qutip_mesolve, method=method, matrix_form=True)
        if small:
            peer = partial(qutip_mesolve, method=method, matrix_form=False)
            found[f"qutip liouvillian {method}"] = peer
    for method in "Tsit5", "Dopri8":
        found[f"dynamiqs {method}"] = partial(dynamiqs_mesolve, method=method)
    for rank in ranks if job.size >= _LOW_RANK else ():
        for solver in "cholesky", "qr":
            peer = partial(dynamiqs_mesolve, method="Tsit5", rank=rank, solver=solver)
            found[f"dynamiqs rank {rank} {solver}"] = peer
    return found


def loosest(peer: Peer, job: OpenJob, exact: Solution, limit: float = math.inf) -> Solve | None:
    """The peer's call at the loosest tolerance that meets the job's error, to half a decade.

    There is none if a call that misses it takes over `limit` seconds, or if the error has stopped
    moving, as it does when a rank is too low.
    """
    errors = []
    for tolerance in job.tolerance * 10 ** np.arange(2, -5, -0.5):
        solve = peer(job, max(tolerance, 1e-13))
        try:
            seconds, found = best_time(solve, 0)
        except RuntimeError:  # dynamiqs has passed its limit on steps
            return None
        errors.append(error(found, exact))
        if errors[-1] <= job.tolerance:
            return solve
        if seconds > limit or (len(errors) >= 3 and np.ptp(errors[-3:]) < 0.01 * errors[-1]):
            break
    return None
