import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit

from qfid_plugin.qiskit import ControlNoise, Device, estimate

pytest.importorskip("stim")


def chain_infidelity(width, cx, t1, t2):
    """A GHZ state made along a chain, by QuTiP. A qubit is traced out after its last gate."""
    losses = [qutip.destroy(2) / np.sqrt(t1), np.sqrt(2 / t2 - 1 / t1) * qutip.num(2)]
    one, zero = qutip.qeye(2), qutip.fock_dm(2, 0)
    drive = np.pi / (2 * cx) * (qutip.num(2) & qutip.sigmax())
    pair = qutip.liouvillian(drive, [c & one for c in losses] + [one & c for c in losses])
    gate = qutip.to_super(qutip.qdiags([1, 1j]) & one) @ (pair * cx).expm()
    wait = (qutip.liouvillian(0 * one, losses) * cx).expm()
    fidelity = 0
    for a, b in np.ndindex(2, 2):
        state, seen = qutip.Qobj(np.full((2, 2), 0.5)), qutip.projection(2, b, a)
        seen_earlier = [seen]
        for _ in range(width - 2):
            seen_earlier.append(wait.dag()(seen_earlier[-1]))
        for observable in reversed(seen_earlier):
            state = ((observable & one) @ gate(state & zero)).ptrace(1)
        fidelity += (seen @ state).tr().real / 2
    return 1 - fidelity


@pytest.mark.slow
@pytest.mark.parametrize(("t1", "t2"), [(1e-3, 1e-3), (3e-3, 1e-3), (1e-3, 2e-3)])
def test_a_long_ghz_chain_states_a_useful_error(t1, t2):
    width, cx, circuit = 127, 200e-9, QuantumCircuit(127)
    circuit.ry(np.pi / 2, 0)
    circuit.cx(range(width - 1), range(1, width))
    device = Device(1e-10, [1e11] * width, t1=t1, t2=t2).with_gates(durations={"cx": cx})
    result = estimate(circuit, device, ControlNoise(), psi0="zeros")
    expected = chain_infidelity(width, cx, t1, t2)
    assert result.infidelity[-1] == pytest.approx(expected, rel=result.error)
    assert result.error < 0.02


@pytest.mark.filterwarnings("ignore:The gate-level mean")
@pytest.mark.parametrize(("width", "at_most"), [(2, 1), (3, 1), (4, 1), (6, 0.1), (127, 0.01)])
def test_a_ghz_state_that_has_largely_decayed(width, at_most):
    circuit = QuantumCircuit(width)
    circuit.sx(0)
    circuit.cx(0, range(1, width))
    circuit.barrier()
    circuit.delay(50, range(width), unit="us")
    device = Device(1e-12, [1e13] * width, t1=100e-6).with_gates(durations={"cx": 1e-12})
    result = estimate(circuit, device, ControlNoise(), psi0="zeros", method="clifford")
    p = 1 - np.exp(-0.5)
    expected = 1 - (1 + (1 - p) ** width + p**width) / 4 - (1 - p) ** (width / 2) / 2
    assert result.infidelity[-1] == pytest.approx(expected, rel=result.error, abs=1e-6)
    assert result.error < at_most
