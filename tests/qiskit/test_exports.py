from math import pi

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import CZGate, IGate, RZGate, RZZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, SuperOp, average_gate_fidelity
from qiskit.transpiler import CouplingMap, InstructionProperties, Target
from scipy.linalg import expm, polar

import qfid_plugin as qf
from qfid_plugin.qiskit import (
    ControlNoise,
    Device,
    PulseProgram,
    estimate,
    to_noise_model,
    to_target,
)

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
DEVICE = Device(1e-9, [pi * 1e8] * 2).with_gates(durations={"cx": 60e-9, "x": 20e-9})


def channel_in_aer(circuit, device, noise):
    aer = pytest.importorskip("qiskit_aer")
    simulator = aer.AerSimulator(
        method="superop", noise_model=to_noise_model(circuit, device, noise)
    )
    saving = circuit.copy()
    saving.save_superop()
    return simulator.run(saving).result().data()["superop"]


def test_aer_forgets_the_memory_between_ten_x_gates():
    circuit = QuantumCircuit(1)
    circuit.x([0] * 10)
    channel = channel_in_aer(circuit, DEVICE, ControlNoise(qf.QuasiStaticNoise(0.2 / pi)))
    assert channel.data[0, 0].real == pytest.approx((1 + np.exp(-0.2)) / 2, abs=2e-4)


def test_a_two_qubit_channel_matches_quadrature():
    circuit = QuantumCircuit(2)
    circuit.cx(1, 0)
    noise = ControlNoise({1: qf.QuasiStaticNoise(0.05)}, {0: qf.QuasiStaticNoise(2e6)})
    generator = pi / 2 * np.kron(np.diag([0, 1]), [[0, 1], [1, 0]])
    number, frame = np.diag([0, 1, 0, 1]), np.diag([1, 1, 1j, 1j])
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    expected = sum(
        v
        * w
        * SuperOp(
            Operator(frame @ expm(-1j * ((1 + 0.05 * a) * generator + 0.12 * b * number)))
        ).data
        for a, v in zip(nodes, weights, strict=True)
        for b, w in zip(nodes, weights, strict=True)
    ) / (2 * pi)
    assert np.abs(expected - SuperOp(circuit).data).max() > 3e-3
    assert np.abs(channel_in_aer(circuit, DEVICE, noise).data - expected).max() < 3e-5


def test_relaxation_and_white_noise_match_the_master_equation():
    circuit, device = QuantumCircuit(1), Device(1e-9, 1e8, t1=5e-6, t2=4e-6)
    circuit.sx(0)
    noise = ControlNoise(detuning=qf.WhiteNoise(500.0))
    found = average_gate_fidelity(channel_in_aer(circuit, device, noise), Operator(circuit))
    expected = estimate(circuit, device, noise, ntraj=8, seeds=1).lindblad[-1]
    assert 1 - found == pytest.approx(1 - expected, rel=3e-3)


def test_angles_need_labels():
    circuit, noise = QuantumCircuit(1), ControlNoise(qf.QuasiStaticNoise(0.1))
    circuit.rx(1.0, 0, label="one")
    circuit.rx(2.0, 0)
    fidelity = average_gate_fidelity(channel_in_aer(circuit, DEVICE, noise), Operator(circuit))
    assert 1 - fidelity == pytest.approx((1 - np.exp(-0.025)) / 3, rel=3e-3)
    circuit.rx(3.0, 0)
    with pytest.raises(ValueError, match="its own label"):
        to_noise_model(circuit, DEVICE, noise)


@pytest.mark.filterwarnings("ignore:In a model made from a backend")
def test_a_whole_backend_is_exported():
    pytest.importorskip("qiskit_aer")
    backend, noise = GenericBackendV2(2, seed=1), ControlNoise(qf.QuasiStaticNoise(0.01))
    model = to_noise_model(backend, Device.from_target(backend), noise)
    assert sorted(model.noise_instructions) == ["cx", "sx", "x"]


@pytest.mark.parametrize("quiet", [(0, 1), (3, 4)])
def test_the_layout_moves_to_the_quiet_qubits(quiet):
    backend = GenericBackendV2(5, coupling_map=CouplingMap.from_line(5), seed=3)
    before = backend.target["x"][(2,)].error
    noise = ControlNoise({q: qf.QuasiStaticNoise(0.001 if q in quiet else 0.2) for q in range(5)})
    rated = to_target(backend, Device.from_target(backend), noise)
    assert rated["x"][(2,)].error == pytest.approx((1 - np.exp(-((0.2 * pi) ** 2) / 2)) / 3)
    assert rated["x"][(2,)].duration == backend.target["x"][(2,)].duration
    assert backend.target["x"][(2,)].error == before
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.cx(0, 1)
    done = transpile(circuit, target=rated, optimization_level=2, seed_transpiler=1)
    assert set(done.layout.final_index_layout()) == set(quiet)


def test_fractional_gates_are_rated_and_others_are_named():
    target, angle = Target(num_qubits=2), Parameter("angle")
    stated = {"duration": 40e-9, "error": 0.5}
    target.add_instruction(RZZGate(angle), {(0, 1): InstructionProperties(**stated)})
    target.add_instruction(Gate("own", 1, []), {(0,): InstructionProperties(**stated)})
    with pytest.warns(UserWarning, match=r"gates \['own'\]"):
        rated = to_target(
            target, Device.from_target(target), ControlNoise(qf.QuasiStaticNoise(0.1))
        )
    assert rated["rzz"][0, 1].error == pytest.approx(0.4 * (1 - np.exp(-((0.05 * pi) ** 2) / 2)))
    assert rated["own"][(0,)].error == 0.5


def test_leaked_population_returns_fully_mixed():
    pulse = PulseProgram.from_arrays(1e-9, {"d0": [1.0] * 5})
    device = Device(1e-9, 2e8 * pi, anharmonicities=-1.5e9).with_gates(pulses={"x": pulse})
    circuit, noise = QuantumCircuit(1), ControlNoise(qf.QuasiStaticNoise(0.05))
    circuit.x(0)
    channel, result = (
        channel_in_aer(circuit, device, noise),
        estimate(pulse, device, noise, seeds=1),
    )
    lowering = np.diag([1, 2**0.5], 1)
    drive, static = pi / 2 * (lowering + lowering.T), np.diag([0, 0, -7.5])
    undo = polar(expm(-1j * (drive + static))[:2, :2])[0].conj().T
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    blocks = [expm(-1j * ((1 + 0.05 * a) * drive + static))[:2, :2] @ undo for a in nodes]
    kept = [abs(np.trace(m)) ** 2 / 4 + (2 - np.linalg.norm(m) ** 2) / 8 for m in blocks]
    expected = (2 * weights @ kept / np.sqrt(2 * pi) + 1) / 3
    assert result.leakage[-1] > 0.01
    assert average_gate_fidelity(channel, Operator(circuit)) == pytest.approx(expected, abs=3e-5)


def test_a_broken_gate_stays_broken():
    target = GenericBackendV2(2, seed=1).target
    target.update_instruction_properties("cx", (0, 1), InstructionProperties(3e-7, 1.0))
    noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.01))
    rated = to_target(target, Device.from_target(target), noise)
    assert rated["cx"][(0, 1)].error == 1 > 100 * rated["cx"][(1, 0)].error


@pytest.mark.filterwarnings("ignore:In a model made from a backend")
@pytest.mark.parametrize("source", ["circuit", "backend"])
def test_a_delay_carries_its_relaxation(source):
    aer = pytest.importorskip("qiskit_aer")
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(50, 0, "us")
    circuit.measure_all()
    gates = circuit if source == "circuit" else GenericBackendV2(1, ["x"], seed=1)
    model = to_noise_model(gates, Device(1e-9, 1e8, t1=50e-6), ControlNoise())
    run = aer.AerSimulator(noise_model=model).run(circuit, shots=10000, seed_simulator=1)
    assert run.result().get_counts()["1"] / 10000 == pytest.approx(np.exp(-1), abs=4 * 0.0048)


@pytest.mark.parametrize(
    ("process", "coherence", "error"),
    [
        (qf.QuasiStaticNoise(250.0), np.exp(-0.5), 1e-9),
        (qf.TelegraphNoise(1e3, 300), 2 * 0.3527845784 - 1, 4 * 2**-8),
    ],
)
def test_a_delay_carries_its_dephasing(process, coherence, error):
    circuit = QuantumCircuit(1)
    circuit.delay(4, 0, "ms")
    channel = channel_in_aer(circuit, Device(1e-9, 1e8, t2=8e-3), ControlNoise(detuning=process))
    assert channel.data[1, 1] == pytest.approx(coherence * np.exp(-0.5), abs=error)


def test_what_an_export_cannot_carry_warns():
    pytest.importorskip("qiskit_aer")
    circuit = QuantumCircuit(2)
    circuit.x([0, 1, 1])
    circuit.cx(0, 1)
    with pytest.warns(UserWarning, match="Qubit 0 waits for another without a delay"):
        to_noise_model(circuit, DEVICE, ControlNoise(detuning=qf.QuasiStaticNoise(1e5)))
    with pytest.warns(UserWarning, match="zz only during a gate"):
        model = to_noise_model(circuit, DEVICE, ControlNoise(zz={(0, 1): 1e6}))
    assert model.noise_instructions == ["cx"]


@pytest.mark.parametrize("noisy", [0, 1])
def test_a_symmetric_gate_has_one_error(noisy):
    target = Target(num_qubits=2)
    target.add_instruction(CZGate(), {p: InstructionProperties(60e-9) for p in [(0, 1), (1, 0)]})
    rated = to_target(target, DEVICE, ControlNoise({noisy: qf.QuasiStaticNoise(0.05)}))
    assert rated["cz"][0, 1].error == rated["cz"][1, 0].error == pytest.approx(0.003678, abs=5e-7)


def test_a_virtual_gate_that_takes_time_is_rated():
    target = Target(num_qubits=1)
    target.add_instruction(RZGate(Parameter("a")), {(0,): InstructionProperties(1e-6, 0.0)})
    rated = to_target(target, DEVICE, ControlNoise(detuning=qf.QuasiStaticNoise(1e6)))
    assert rated["rz"][(0,)].error == pytest.approx((1 - np.exp(-0.5)) / 3)


def test_weak_relaxation_in_closed_form_matches_the_master_equation():
    backend = GenericBackendV2(2, ["cx"], seed=1)
    device = Device(backend.dt, [1e8] * 2, t1=[60e-6, 90e-6], t2=[40e-6, 150e-6])
    device, circuit = device.with_gates(durations=backend), QuantumCircuit(2)
    circuit.cx(1, 0)
    noise = ControlNoise(detuning=qf.WhiteNoise(100.0))
    expected = 1 - estimate(circuit, device, noise, ntraj=8, seeds=1).lindblad[-1]
    assert to_target(backend, device, noise)["cx"][1, 0].error == pytest.approx(expected, rel=5e-3)


def test_a_qubit_without_t1_keeps_its_stated_errors():
    backend = GenericBackendV2(3, seed=1)
    properties = backend.target.qubit_properties
    properties[2].t1 = None
    backend.target.qubit_properties = properties
    with pytest.warns(UserWarning, match=r"gates on the qubits \[2\]"):
        rated = to_target(backend, Device.from_target(backend, relaxation=True), ControlNoise())
    assert rated["x"][(2,)].error == backend.target["x"][(2,)].error
    assert rated["x"][(1,)].error != backend.target["x"][(1,)].error


def test_what_a_noise_model_leaves_noiseless_warns():
    pytest.importorskip("qiskit_aer")
    backend = GenericBackendV2(1, ["x"], seed=1)
    device = Device.from_target(backend, relaxation=True)
    with pytest.warns(UserWarning, match="a gate that has a label gets no noise"):
        to_noise_model(backend, device, ControlNoise())
    circuit = QuantumCircuit(1, 2)
    circuit.x(0)
    circuit.measure([0, 0], [0, 1])
    with pytest.warns(UserWarning, match="Qubit 0 is used again after a measurement"):
        to_noise_model(circuit, device, ControlNoise())


def test_gates_that_differ_only_in_length_keep_their_own_channels():
    device = Device(1e-9, [1e8] * 2).with_gates(durations={("id", 0): 41e-9, ("id", 1): 20e-9})
    circuit = QuantumCircuit(2)
    circuit.id([0, 1])
    channel = channel_in_aer(circuit, device, ControlNoise(detuning=qf.QuasiStaticNoise(5e6)))
    expected = np.exp(-((5e6 * np.array([41e-9, 20e-9])) ** 2) / 2)
    assert np.diag(channel.data)[[1, 2]] == pytest.approx(expected, abs=1e-4)


def test_one_label_cannot_stand_for_a_pulse_and_a_wait():
    pytest.importorskip("qiskit_aer")
    circuit = QuantumCircuit(1)
    circuit.x(0, label="step")
    circuit.append(IGate(label="step"), [0])
    with pytest.raises(ValueError, match="different gates called 'step'"):
        to_noise_model(circuit, DEVICE.with_gates(durations={"id": 20e-9}), ControlNoise())


def test_noise_on_a_qubit_that_the_device_lacks_is_refused():
    pytest.importorskip("qiskit_aer")
    with pytest.raises(ValueError, match="matches no channel or qubit"):
        to_noise_model(QuantumCircuit(1), DEVICE, ControlNoise({"D0": qf.QuasiStaticNoise(0.1)}))


def test_a_fluctuator_is_exported_without_sampling_error():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    found = channel_in_aer(circuit, DEVICE, ControlNoise(qf.TelegraphNoise(0.1, 2e7)))
    # The mean of exp(i·angle) over the gate, from the fluctuator's two states.
    factor = expm(np.diag([0.1j * pi, -0.1j * pi]) + 0.4 * np.array([[-1, 1], [1, -1]])).sum() / 2
    fidelity = average_gate_fidelity(found, Operator(circuit))
    assert 1 - fidelity == pytest.approx((1 - factor.real) / 3, rel=1e-7)


@pytest.mark.parametrize("sigma", [1e5, 3e7], ids=["expanded", "sampled"])
def test_a_spectrum_gives_a_valid_channel_that_repeats(sigma):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    lorentzian = qf.SpectralNoise.from_function(
        lambda f: 4e-8 * sigma**2 / (1 + (2e-8 * pi * f) ** 2), 1, 1e11, convention="one-sided"
    )
    first, second, markov = (
        channel_in_aer(circuit, DEVICE, ControlNoise(detuning=process))
        for process in (lorentzian, lorentzian, qf.OUFieldNoise(sigma, 1e-8))
    )
    assert np.array_equal(first.data, second.data)
    assert first.is_cptp(atol=1e-12)
    change = np.abs(markov.data - SuperOp(circuit).data).max()
    assert np.abs(first.data - markov.data).max() < 0.01 * change
