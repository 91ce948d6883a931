"""Every form of the Lindblad generator, against QuTiP's."""

import numpy as np
import pytest
import qutip

from qfid_plugin.problem.operators import Operator
from qfid_plugin.problem.superoperators import (
    DenseLiouvillian,
    hermitian_matrices,
    lindblad_generator,
    real_liouvillian,
    real_vectors,
)


def acted(superoperator, matrix):
    vector = qutip.operator_to_vector(qutip.Qobj(matrix))
    return qutip.vector_to_operator(superoperator @ vector).full()


@pytest.mark.parametrize("count", [0, 1, 3])
def test_every_form_acts_as_qutips_liouvillian(count):
    drawn = np.random.default_rng(1).normal(size=(2 + count, 3, 3, 2)) @ [1, 1j]
    (H, rho), state, collapse = drawn[:2] + drawn[:2].conj().swapaxes(1, 2), drawn[1], drawn[2:]
    expected = qutip.liouvillian(qutip.Qobj(H), [qutip.Qobj(c) for c in collapse])
    dense = DenseLiouvillian.of(collapse, hamiltonian=H)
    sparse = lindblad_generator(Operator(H), [Operator(c) for c in collapse]).constant
    flat = state.ravel()
    for found in (dense.apply(state[:, None]), dense.superoperator() @ flat, -1j * sparse @ flat):
        np.testing.assert_allclose(found.reshape(3, 3), acted(expected, state), atol=1e-12)
    for matrix in (dense.real_superoperator(), real_liouvillian(sparse)):
        found = hermitian_matrices(matrix @ real_vectors(rho))
        np.testing.assert_allclose(found, acted(expected, rho), atol=1e-12)
    found = dense.adjoint().apply(state[:, None])[:, 0]
    np.testing.assert_allclose(found, acted(expected.dag(), state), atol=1e-12)


def test_partners_carry_a_matrix_of_rates():
    drawn = np.random.default_rng(2).normal(size=(4, 2, 2, 2)) @ [1, 1j]
    jumps, mixing, state = drawn[:2], drawn[2], drawn[3]
    collapse = np.tensordot(mixing.T, jumps, 1)
    expected = qutip.liouvillian(None, [qutip.Qobj(c) for c in collapse])
    rates = mixing @ mixing.conj().T
    dense = DenseLiouvillian.of(jumps, np.tensordot(rates.conj(), jumps, 1))
    for found in (dense.apply(state[:, None]), dense.superoperator() @ state.ravel()):
        np.testing.assert_allclose(found.reshape(2, 2), acted(expected, state), atol=1e-12)
