"""Objects with `full()` serve wherever an array does: mocks, and QuTiP's if it is there."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
import torch

import torchpt as tp

A = np.diag(np.sqrt([1, 2, 3]), 1)
N, P = A.T @ A, 1j * (A.T - A)
KET = np.array([[0.6], [0.48j], [0.64], [0]])
RHO, TIMES = KET @ KET.conj().T, [0, 0.2]


class Mock:
    """Like a Qobj, it can be called and indexed, and may keep a sparse matrix."""

    def __init__(self, array, stored=None):
        self.array, self.data = array, stored and SimpleNamespace(as_scipy=lambda: stored(array))

    def full(self):
        assert self.array.shape[0] < 10_000, "a large sparse operator was made dense"
        return sparse.csr_array(self.array).toarray() + 0j

    def __getitem__(self, index):
        return self.full()[index]

    def __call__(self, other):
        raise TypeError("Only defined for quantum objects.")


@pytest.fixture(params=["mock", "sparse mock", "Dense", "CSR", "Dia"])
def wrap(request):
    if "mock" in request.param:
        return lambda x: Mock(x, sparse.csr_matrix if "sparse" in request.param else None)
    qutip = pytest.importorskip("qutip")
    return lambda x: qutip.Qobj(x).to(request.param)


def test_a_run_takes_them_for_h_a_drive_the_start_and_observables(wrap):
    drive = wrap(P), lambda t: 0.3 + 0 * t
    hamiltonian = tp.Hamiltonian.from_matrices([wrap(N), wrap(2 * N)], [drive])
    observables = {"a": wrap(A), "each": [wrap(N), wrap(P)]}
    u = scipy.linalg.expm(-0.2j * np.array([N + 0.3 * P, 2 * N + 0.3 * P]))
    rho = u @ RHO @ u.conj().swapaxes(1, 2)
    for state in (
        tp.State.from_ket([wrap(KET)] * 2),
        tp.State.from_density_matrix(wrap(RHO)),
        tp.State(wrap(np.eye(4)), wrap(RHO)),
    ):
        found = tp.propagate(hamiltonian, state, TIMES, observables=observables).observables
        np.testing.assert_allclose(found["a"][:, -1], np.einsum("ij,bji->b", A, rho), atol=1e-5)
        each = np.einsum("bij,bji->b", [N, P], rho).real
        np.testing.assert_allclose(found["each"][:, -1], each, atol=1e-5)


def test_a_position_a_mean_field_and_a_gauge_act_as_their_arrays_do(wrap):
    def outcome(wrap):
        def mean_field(rho):
            return wrap(np.diag(rho.reshape(4, 4).numpy().diagonal().real))

        plain = tp.Hamiltonian.from_matrices(wrap(N), position=[wrap(P), wrap(N)])
        state = tp.kick(plain, tp.State.from_ket(wrap(KET)), (0.1, 0.2))
        hamiltonian = plain + tp.MeanField(mean_field) + tp.Kick((0.2, 0.0), 0.1)
        options = {"method": tp.GaugeIM(0.05, gauge=wrap(P)), "observables": ["dipole"]}
        result = tp.propagate(hamiltonian, state, TIMES, **options)
        sum_rule = tp.diagnostics.kick_sum_rule(plain, state, (0.01, 0.0))
        bound = tp.bounds.derivatives(plain, state).density
        matrix = hamiltonian.matrix(0, wrap(RHO))
        return result.final.phi, result.observables["dipole"], sum_rule, bound, matrix

    torch.testing.assert_close(outcome(wrap), outcome(np.asarray))


def test_large_sparse_ones_stay_sparse():
    size = 200_000  # for which a dense matrix would take 640 GB
    a = sparse.diags(np.ones(size - 1), 1)
    start = Mock(
        sparse.coo_array((np.full(4, 0.5), ([0, 0, 1, 1], [0, 1, 0, 1])), a.shape),
        sparse.csr_matrix,
    )
    hamiltonian = tp.Hamiltonian.from_matrices(Mock(a + a.T, sparse.dia_matrix))
    options = {"observables": {"a": Mock(a, sparse.csr_matrix)}, "method": tp.RK4(0.1)}
    result = tp.propagate(hamiltonian, tp.State.from_density_matrix(start), [0, 0.1], **options)
    psi = scipy.linalg.expm(-0.1j * (a + a.T).tocsr()[:9, :9].toarray())[:, :2].sum(1) / 2**0.5
    assert result.observables["a"][-1].item() == pytest.approx(psi[:-1].conj() @ psi[1:], abs=1e-5)


def test_one_of_the_wrong_kind_is_refused_with_the_remedy(wrap):
    hamiltonian, state = tp.Hamiltonian.from_matrices(N), tp.State.from_ket(KET)
    ket, bra, rho = wrap(KET), wrap(KET.conj().T), wrap(RHO)
    for call, message in [
        (lambda: tp.State.from_ket(bra), "is a bra"),
        (lambda: tp.State.from_ket([bra, bra]), "is a bra"),
        (lambda: tp.State.from_ket(rho), "from_density_matrix"),
        (lambda: tp.State.from_density_matrix(ket), "from_ket"),
        (lambda: tp.Hamiltonian.from_matrices(ket), "proj"),
        (lambda: tp.propagate(hamiltonian, state, TIMES, observables={"p": ket}), "proj"),
        (lambda: tp.propagate(hamiltonian, state, TIMES, observables=rho), "no name"),
        (lambda: tp.propagate(hamiltonian, state, TIMES, observables=[rho]), "no name"),
        (lambda: hamiltonian + tp.MeanField(rho), "a function is wanted"),
        (lambda: tp.measures.density_error(state, rho), "from_density_matrix"),
        (lambda: tp.propagate(hamiltonian, ket, TIMES), "from_ket"),
        (lambda: tp.kick(tp.Hamiltonian.from_matrices(N, position=N), rho, 1), "from_density"),
        (lambda: tp.bounds.derivatives(hamiltonian, ket), "from_ket"),
        (lambda: tp.TensorBoard("unused", reference=[ket, ket]), "from_ket"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_superoperator_is_refused_though_it_is_a_hermitian_matrix():
    given = Mock(np.kron(np.eye(4), N))
    given.type = "super"
    for value in given, [given, given]:
        with pytest.raises(ValueError, match="superoperators"):
            tp.Hamiltonian.from_matrices(value)


def test_qutip_s_own_other_kinds_are_refused():
    qutip = pytest.importorskip("qutip")
    with pytest.raises(ValueError, match="superoperators"):
        tp.Hamiltonian.from_matrices(qutip.spre(qutip.num(2)))
    with pytest.raises(ValueError, match="vectorised"):
        tp.State.from_ket(qutip.operator_to_vector(qutip.fock_dm(2, 0)))
    problem = tp.Hamiltonian.from_matrices(N), tp.State.from_ket(KET), TIMES
    with pytest.raises(ValueError, match="fixed matrix"):
        tp.propagate(*problem, observables={"n": qutip.QobjEvo([qutip.num(4), lambda t: t])})
