"""Programs as the Amazon Braket SDK writes them, against its own samples. Nothing contacts AWS."""

from math import pi, tau

import numpy as np
import pytest
import qutip

import qfid_plugin as qf
from qfid_plugin.pulses.dynamics.signals import render
from qfid_plugin.pulses.openpulse import read_openpulse
from qfid_plugin.qiskit import Device, noiseless_gate

pytest.importorskip("openpulse")
pulse = pytest.importorskip("braket.pulse")
circuits = pytest.importorskip("braket.circuits")
serialization = pytest.importorskip("braket.circuits.serialization")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DT, F0, F1 = 1e-9, 5.0123e9, 4.9e9
DEVICE = Device(DT, tau * 50e6, frequencies=[tau * F0, tau * F1], phase_sign=1)
PORTS = {"channel_0": "d0", "channel_1": "d1"}
PORT = pulse.Port("channel_0", DT)
DRIVE = pulse.Frame("q0_rf_frame", PORT, F0, 0.2, is_predefined=True)
OTHER = pulse.Frame("q1_rf_frame", pulse.Port("channel_1", DT), F1, 0, is_predefined=True)
READOUT = pulse.Frame("q0_ro_rx_frame", pulse.Port("channel_9", DT), 7e9, 0, is_predefined=True)
OWN = pulse.Frame("own", PORT, F0, 0)
SQUARE = pulse.ConstantWaveform(10e-9, 0.5)


def read(text, **options):
    return read_openpulse(text, DEVICE, ports=PORTS, frames=[DRIVE, OTHER, READOUT], **options)


def samples(text, channel="d0", **options):
    return render(read(text, **options), DEVICE)[channel].samples


def source(circuit, definitions, qubits="PHYSICAL"):
    reference = serialization.QubitReferenceType[qubits]
    properties = serialization.OpenQASMSerializationProperties(reference)
    return circuit.to_ir(serialization.IRType.OPENQASM, properties, definitions).source


@pytest.mark.parametrize(
    "waveform",
    [
        pulse.ConstantWaveform(12e-9, 0.1 - 0.2j),
        pulse.ConstantWaveform(10.5e-9, 0.3),
        pulse.GaussianWaveform(40e-9, 10e-9, 0.3),
        pulse.GaussianWaveform(20.4e-9, 8e-9, -0.3, True),
        pulse.DragGaussianWaveform(40e-9, 10e-9, 0.7e-9, 0.4),
        pulse.DragGaussianWaveform(24e-9, 10e-9, -2e-9, 0.4, True),
        pulse.ErfSquareWaveform(40e-9, 20e-9, 3e-9, 0, 0.4),
        pulse.ErfSquareWaveform(40e-9, 30e-9, 5e-9, -2e-9, 0.4, True),
    ],
    ids=lambda waveform: type(waveform).__name__,
)
def test_waveforms_have_the_sdks_samples(waveform):
    played = samples(pulse.PulseSequence().play(OWN, waveform).to_ir())
    assert played == pytest.approx(waveform.sample(DT), abs=1e-12)


def test_a_sequence_follows_the_sdks_time_trace():
    listed = pulse.ArbitraryWaveform([0, 0.1, -0.2j, -0.3 - 1e-7j])
    sequence = (
        pulse.PulseSequence()
        .play(DRIVE, listed)
        .delay([DRIVE, OTHER], 5e-9)
        .play(OTHER, listed)
        .shift_phase(OTHER, 0.7)
        .set_scale(DRIVE, 0.5)
        .swap_phases(DRIVE, OTHER)
        .play(OTHER, listed)
        .barrier([])
        .play(DRIVE, listed)
        .set_phase(DRIVE, -1.0)
        .play(DRIVE, listed)
        .delay(circuits.QubitSet([0, 1]), 3e-9)
        .play(OTHER, listed)
    )
    trace = sequence.to_time_trace()
    for frame, channel in ((DRIVE, "d0"), (OTHER, "d1")):
        amplitudes, phases = trace.amplitudes[frame.id], trace.phases[frame.id]
        expected = np.zeros(32, complex)
        times = np.rint(np.array(amplitudes.times()) / DT).astype(int)
        expected[times] = np.array(amplitudes.values()) * np.exp(1j * np.array(phases.values()))
        assert samples(sequence.to_ir(), channel) == pytest.approx(expected)


def test_free_parameters_are_inputs_and_a_capture_is_a_measurement():
    length, gain, wait = map(circuits.FreeParameter, ("length", "gain", "wait"))
    sequence = (
        pulse.PulseSequence()
        .play(DRIVE, pulse.GaussianWaveform(length, length / 4, gain, True))
        .delay(DRIVE, 2 * wait + 1e-9)
        .shift_frequency(DRIVE, gain * 1e7)
        .play(DRIVE, SQUARE)
        .capture_v0(READOUT)
        .capture_v0(READOUT)
    )
    values = {"length": 24e-9, "gain": 0.3, "wait": 4e-9}
    expected = np.exp(0.2j) * np.concatenate(
        [
            pulse.GaussianWaveform(24e-9, 6e-9, 0.3, True).sample(DT),
            np.zeros(9),
            0.5 * np.exp(1j * tau * 3e6 * DT * np.arange(10)),
        ]
    )
    assert samples(sequence.to_ir(), inputs=values) == pytest.approx(expected)
    assert samples(sequence(**values).to_ir()) == pytest.approx(expected)


def definitions():
    angle = circuits.FreeParameter("angle_")
    turn = pulse.PulseSequence().barrier([]).play(DRIVE, SQUARE).barrier([DRIVE])
    return {
        (circuits.Gate.Rx(pi / 2), circuits.QubitSet(0)): turn,
        (circuits.Gate.Rz(angle), circuits.QubitSet(0)): pulse.PulseSequence().shift_phase(
            DRIVE, -angle
        ),
    }


@pytest.mark.parametrize("qubits", ["PHYSICAL", "VIRTUAL"])
@pytest.mark.parametrize("verbatim", [False, True])
def test_a_circuit_with_calibrations_is_its_unitary(qubits, verbatim):
    circuit = circuits.Circuit().rx(0, pi / 2).rz(0, 0.7).rx(0, pi / 2)
    unitary = circuit.to_unitary()
    if verbatim:
        circuit = circuits.Circuit().add_verbatim_box(circuit).probability()
    text = source(circuit, definitions(), qubits)
    program = read_openpulse(text, DEVICE, frames={DRIVE.id: "d0"})
    gate = qutip.Qobj(noiseless_gate(program, DEVICE, qubits="active")).full()
    assert abs(np.trace(unitary.conj().T @ gate)) == pytest.approx(2)


def test_a_pulse_gate_follows_the_gates_before_it():
    own = pulse.PulseSequence().play(OWN, pulse.ConstantWaveform(4e-9, 0.1))
    circuit = circuits.Circuit().rx(0, pi / 2).pulse_gate([0], own).rx(0, pi / 2)
    turn = [0.5 * np.exp(0.2j)] * 10
    assert samples(source(circuit, definitions())) == pytest.approx(turn + [0.1] * 4 + turn)


def test_what_the_sdk_leaves_to_the_device_is_asked_for():
    text = pulse.PulseSequence().play(DRIVE, SQUARE).to_ir()
    with pytest.raises(ValueError, match="q0_rf_frame is not declared.* in frames"):
        read_openpulse(text, DEVICE)
    with pytest.raises(ValueError, match="the port channel_0 .* in ports"):
        read_openpulse(text, DEVICE, frames={DRIVE.id: DRIVE})
    finer = Device(DT / 2, tau * 50e6, frequencies=tau * F0)
    with pytest.warns(qf.AccuracyWarning, match="has dt = 1e-09 s"):
        read_openpulse(text, finer, frames=[DRIVE], ports={"channel_0": "d0"})
