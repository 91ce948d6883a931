"""IBM's snapshots and their default schedules."""

from functools import cache
from math import pi

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, XGate
from qiskit.providers import fake_provider

import qfid_plugin as qf
from qfid_plugin.qiskit import (
    ControlNoise,
    Device,
    PulseProgram,
    annotate,
    estimate,
    noiseless_gate,
    to_program,
    to_sse,
)

pytest.importorskip("qiskit.pulse", reason="needs Qiskit 1.4")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

NAMES = ["Fake7QPulseV1", "Fake27QPulseV1"]
FAINT = ControlNoise(qf.QuasiStaticNoise(1e-3), qf.OUFieldNoise(2 * pi * 10e3, 100e-9))


@cache
def snapshot(name="Fake7QPulseV1"):
    return getattr(fake_provider, name)()


def default(gate, qubits, name="Fake7QPulseV1", **conventions):
    schedule = snapshot(name).defaults().instruction_schedule_map.get(gate, qubits)
    return schedule, Device.from_backend(snapshot(name), qubits, **conventions)


def test_the_populations_after_x():
    schedule, device = default("x", [0])
    populations = np.abs(noiseless_gate(schedule, device)[:, 0]) ** 2
    assert populations == pytest.approx([0.0591610, 0.9408379], abs=1e-7)
    note = annotate(schedule, device, ControlNoise(), psi0="0").metadata["qfid"]
    assert note["leakage"] == pytest.approx(1.1e-6, abs=5e-8)


@pytest.mark.parametrize(
    ("noise", "infidelity"),
    [
        (ControlNoise(detuning=qf.OUFieldNoise(2 * pi * 200e3, 100e-9)), 3.68598e-5),
        (ControlNoise(amplitude=qf.QuasiStaticNoise(0.01)), 3.28191e-4),
        (ControlNoise(phase=qf.OUPhaseNoise(300, 1e7, stationary=True)), 2.29455e-4),
    ],
)
def test_the_infidelities_of_x(noise, infidelity):
    result = estimate(*default("x", [0]), noise, psi0="0")
    assert result.infidelity[-1] == pytest.approx(infidelity, rel=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_every_default_x_is_a_pi_pulse_in_ibms_envelope_only(name):
    backend = snapshot(name)
    strengths = backend.configuration().hamiltonian["vars"]
    devices = [Device.from_backend(backend, levels=2, envelope=e) for e in ("ibm", "qiskit")]
    for qubit in devices[0].qubits:
        schedule = backend.defaults().instruction_schedule_map.get("x", qubit)
        (play,) = to_program(schedule, devices[0]).instructions
        area = abs(play.ibm_samples.sum()) * strengths[f"omegad{qubit}"] * devices[0].dt
        assert area == pytest.approx(pi, rel=1e-6)
        ibm, qiskit = (abs(noiseless_gate(schedule, d, qubits="active")[1, 0]) for d in devices)
        assert qiskit**2 < 0.95 < 0.99 < ibm**2


def test_the_default_x_is_near_its_gate_on_three_levels():
    noted = annotate(*default("x", [0], envelope="ibm"), FAINT, target=XGate())
    assert noted.metadata["qfid"]["target_infidelity"] < 1e-3


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("gate", "qubits"), [("x", [0]), ("sx", [0]), ("cx", [0, 1])])
def test_default_schedules_are_annotated_and_agree_with_sesolve(name, gate, qubits):
    schedule, device = default(gate, qubits, name)
    psi0 = qutip.rand_ket(2 ** len(qubits), seed=1).full().ravel()
    noted = annotate(schedule, device, FAINT, psi0=psi0, seeds=0)
    note = noted.metadata["qfid"]
    assert set(noted.metadata) == {"publisher", "qfid"}
    assert 1 - 1e-3 < note["quantiles"]["0.01"] < note["mean"] < note["quantiles"]["0.95"] < 1
    assert sum(note["shares"].values()) == pytest.approx(1)

    sse = to_sse(schedule, device, FAINT)
    start = qutip.Qobj(np.eye(sse.H.shape[0])[:, sse.subspace] @ psi0, [sse.H.dims[0], [1]])
    run = qutip.sesolve(sse.H, start, sse.tlist, options=sse.options)
    final = (sse.final_frame * run.states[-1]).full().ravel()
    assert np.abs(final[sse.subspace] - noiseless_gate(schedule, device) @ psi0).max() < 2e-6


def test_a_default_cx_that_is_no_cnot_in_the_model_is_still_its_own_reference():
    schedule, device = default("cx", [0, 1], envelope="ibm", phase_sign=1)
    note = annotate(schedule, device, ControlNoise(), target=CXGate()).metadata["qfid"]
    assert note["mean"] == 1
    assert note["target_infidelity"] > 0.5


def test_a_scheduled_circuit_is_its_unitary_in_the_circuits_phase_convention():
    from qiskit import schedule
    from qiskit.quantum_info import Operator

    circuit = QuantumCircuit(1, 1)
    circuit.rz(0.7, 0)
    circuit.sx(0)
    circuit.rz(-0.4, 0)
    ideal = Operator(circuit)
    circuit.measure(0, 0)
    device = Device.from_backend(snapshot(), [0], envelope="ibm", phase_sign=1)
    note = annotate(schedule(circuit, snapshot()), device, FAINT, target=ideal).metadata["qfid"]
    assert note["target_infidelity"] < 2e-3
    assert note["duration"] == pytest.approx(160 * device.dt)


def test_a_saved_schedule_gives_the_same_numbers(tmp_path):
    schedule, device = default("sx", [0], envelope="ibm")
    to_program(schedule, Device(device.dt, 1e8)).save(tmp_path / "sx.json")
    loaded = annotate(PulseProgram.load(tmp_path / "sx.json"), device, FAINT)
    assert loaded.metadata["qfid"] == annotate(schedule, device, FAINT).metadata["qfid"]


def test_t1_and_t2_are_taken_on_request_from_either_kind_of_backend():
    from qiskit.providers import BackendV2Converter

    backend, wait = snapshot(), PulseProgram(2e-9 / 9, [], duration=10)
    assert not to_sse(wait, Device.from_backend(backend, [0]), ControlNoise()).c_ops
    newer = BackendV2Converter(backend)
    newer.configuration = backend.configuration
    t1, t2 = backend.properties().t1(0), backend.properties().t2(0)
    for each in (backend, newer):
        device = Device.from_backend(each, [0], levels=2, relaxation=True)
        decay, dephasing = (c.norm() ** 2 for c in to_sse(wait, device, ControlNoise()).c_ops)
        assert (decay, (decay + dephasing) / 2) == pytest.approx((1 / t1, 1 / t2))


def test_a_backends_t2_above_twice_t1_warns_and_is_clipped():
    backend = snapshot("Fake127QPulseV1")
    properties = backend.properties()
    qubit = next(q for q in range(127) if properties.t2(q) > 2 * properties.t1(q))
    with pytest.warns(qf.AccuracyWarning, match=f"qubit {qubit}, above the physical limit"):
        device = Device.from_backend(backend, [qubit], levels=2, relaxation=True)
    (decay,) = to_sse(PulseProgram(device.dt, [], duration=10), device, ControlNoise()).c_ops
    assert decay.norm() ** 2 == pytest.approx(1 / properties.t1(qubit))
