import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties

import qfid_plugin as qf
from qfid_plugin.qiskit import (
    ControlNoise,
    Device,
    PulseProgram,
    Simulator,
    annotate,
    estimate,
    to_noise_model,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
NOISE = ControlNoise(amplitude=qf.QuasiStaticNoise(0.01))


def broken_target():
    target = GenericBackendV2(2, seed=1).target
    target.update_instruction_properties("cx", (0, 1), InstructionProperties(3e-7, 1.0))
    return target


def bell(control, target):
    circuit = QuantumCircuit(2)
    circuit.sx(control)
    circuit.cx(control, target)
    circuit.measure_all()
    return circuit


def simulate(circuit, _, noise):
    Simulator(broken_target(), noise, device=Device(1e-9, [1e8] * 2)).run(circuit, shots=2)


@pytest.mark.parametrize("function", [estimate, annotate, to_noise_model, simulate])
def test_a_broken_gate_warns_wherever_it_is_used(function):
    if function in (to_noise_model, simulate):
        pytest.importorskip("qiskit_aer")
    device = Device.from_target(broken_target())
    with pytest.warns(UserWarning, match=r"marks cx on \[0, 1\] as broken"):
        function(bell(0, 1), device, NOISE)
    function(bell(1, 0), device, NOISE)


def test_another_targets_durations_bring_its_own_broken_gates():
    device = Device.from_target(broken_target()).with_gates(durations=GenericBackendV2(2, seed=1))
    assert annotate(bell(0, 1), device, NOISE).metadata["qfid"]["warnings"] == []


@pytest.mark.slow
def test_the_annotation_keeps_a_real_backends_broken_gates():
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeTorino()
    circuit = QuantumCircuit(60)
    circuit.sx([57, 58, 59])
    circuit.cz([59, 58], [58, 57])
    with pytest.warns(UserWarning, match="broken"):
        note = annotate(circuit, Device.from_target(backend), NOISE, psi0="zeros").metadata["qfid"]
    assert "cz on [59, 58]" in note["warnings"][0]


@pytest.mark.slow
def test_a_qubit_that_is_not_operational_warns():
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeManilaV2()
    report = backend.properties().to_dict()
    report["qubits"][1].append(
        report["qubits"][1][0] | {"name": "operational", "value": 0, "unit": ""}
    )
    faulty = type(backend.properties()).from_dict(report)
    backend.properties = lambda: faulty
    with pytest.warns(UserWarning, match=r"marks cx on \[0, 1\], measure on \[1\] as broken"):
        estimate(bell(0, 1), Device.from_target(backend).with_gates(durations={"cx": 3e-7}), NOISE)


def test_a_pulse_whose_name_is_nearly_that_of_a_gate_warns():
    pulse = PulseProgram.from_arrays(1e-9, {"d0": [0.5] * 31})
    device = Device(1e-9, 1e8).with_gates(pulses={"sxx": pulse, "echo": pulse})
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    with pytest.warns(UserWarning, match="pulse for 'sxx'.*'sx' plays its default shape"):
        estimate(circuit, device, NOISE)
