"""Wrong pulses give an error on every route, and valid ones never do."""

from dataclasses import replace
from math import pi, tau

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from qiskit.transpiler import PassManager

import qfid_plugin as qf
from qfid_plugin.problem import operators
from qfid_plugin.pulses.device import default_shapes
from qfid_plugin.pulses.dynamics import dynamics
from qfid_plugin.qiskit import (
    AnnotateFidelity,
    ControlNoise,
    Device,
    Instruction,
    PulseProgram,
    annotate,
    draw,
    estimate,
    noiseless_gate,
    to_noise_model,
    to_sse,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:The program mixes ideal pulses"),
    pytest.mark.filterwarnings("ignore:Without noise, the calibrated pulses"),
]
PLAIN = Device(1e-9, [pi / 20e-9, pi / 30e-9]).with_gates(durations={"cx": 60e-9})
TRANSMONS = Device(
    1e-9,
    [pi / 20e-9, pi / 30e-9],
    frequencies=[tau * 5.1e9, tau * 5e9],
    carriers=[tau * 5.101e9, tau * 4.998e9],
    anharmonicities=-tau * 330e6,
    couplings={(0, 1): tau * 2e6},
).with_gates(durations={"cx": 60e-9})
NOISE = ControlNoise(detuning=qf.QuasiStaticNoise(1e4), zz={(0, 1): 1e4})
CALLS = {
    "estimate": lambda circuit, device: estimate(circuit, device, NOISE, psi0="zeros"),
    "annotate": lambda circuit, device: annotate(circuit, device, NOISE),
    "draw": lambda circuit, device: draw(circuit, device, NOISE),
    "to_sse": lambda circuit, device: to_sse(circuit, device, NOISE),
    "noiseless_gate": noiseless_gate,
    "pass": lambda circuit, device: PassManager([AnnotateFidelity(device, NOISE)]).run(circuit),
}


def calibrated(device, *frame_change):
    """`sx` is played as samples, and may change its qubit's frame."""

    def pulse(qubits):
        channel = f"d{qubits[0]}"
        steps = [Instruction("play", channel, 0, [0.5] * 20)]
        if frame_change:
            steps.append(Instruction(frame_change[0], channel, 20, frame_change[1]))
        return PulseProgram(1e-9, steps)

    return device.with_gates(pulses={"sx": pulse})


DEVICES = {
    "default shapes": PLAIN,
    "a calibration": calibrated(PLAIN),
    "coupled transmons": calibrated(TRANSMONS),
    "a shifted phase": calibrated(TRANSMONS, "shift_phase", 0.4),
    "a set phase": calibrated(TRANSMONS, "set_phase", 0.4),
    "a shifted frequency": calibrated(TRANSMONS, "shift_frequency", 3e6),
}


@pytest.fixture
def circuit():
    circuit = QuantumCircuit(2)
    circuit.x([0, 1])
    circuit.rz(0.3, 0)
    circuit.sx(0)
    circuit.rz(1.2, 1)
    circuit.cx(0, 1)
    circuit.ry(0.8, 0)
    return circuit


def confused(terms):
    """The last term is played with the first one's coefficient."""
    return [(terms[0][0] + terms[-1][0], terms[0][1]), *terms[1:-1]] if len(terms) > 1 else terms


@pytest.fixture
def merging_unequal_pulses(monkeypatch):
    """A wrong simplification that has passed its own check."""
    monkeypatch.setattr(
        dynamics,
        "simplified",
        lambda constant, terms: operators.Operator.from_terms(constant, confused(terms)),
    )


@pytest.mark.usefixtures("merging_unequal_pulses")
@pytest.mark.parametrize("call", CALLS)
def test_a_wrong_simplification_is_an_error_on_every_route(call, circuit):
    with pytest.raises(RuntimeError, match="do not play its gates"):
        CALLS[call](circuit, PLAIN)


@pytest.mark.usefixtures("merging_unequal_pulses")
@pytest.mark.parametrize("device", DEVICES)
def test_a_wrong_simplification_is_found_among_calibrated_gates(device, circuit):
    with pytest.raises(RuntimeError, match="do not play its gates"):
        noiseless_gate(circuit, DEVICES[device])


@pytest.mark.parametrize("device", [PLAIN, TRANSMONS])
def test_a_wrong_merging_of_sampled_pulses_is_an_error(device, monkeypatch):
    steps = [Instruction("play", "d0", 0, [0.5] * 20), Instruction("play", "d1", 0, [1e-4] * 30)]
    monkeypatch.setattr(operators, "merged", lambda constant, terms, _: (constant, confused(terms)))
    with pytest.raises(RuntimeError, match="Merging the program's pulses changed them"):
        estimate(PulseProgram(1e-9, steps, duration=70), device, NOISE)


def test_a_wrong_merging_of_crosstalk_that_ends_at_a_measurement_is_an_error(monkeypatch):
    circuit = QuantumCircuit(2, 1)
    circuit.delay(5, 0)
    circuit.x(0)
    circuit.measure(0, 0)
    circuit.delay(40, 1)
    circuit.z(1)
    monkeypatch.setattr(operators, "merged", lambda constant, terms, _: (constant, confused(terms)))
    assert estimate(circuit, PLAIN, replace(NOISE, zz=None)).mean[-1] > 0.99
    with pytest.raises(RuntimeError, match="Merging the program's pulses changed them"):
        estimate(circuit, PLAIN, NOISE)


@pytest.mark.parametrize("device", DEVICES)
def test_a_shape_that_is_off_by_ten_microradians_is_found(device, circuit, monkeypatch):
    noiseless_gate(circuit, DEVICES[device])
    right = default_shapes.SHAPES["ry"]
    monkeypatch.setitem(default_shapes.SHAPES, "ry", lambda angle: right(angle + 1e-5))
    with pytest.raises(RuntimeError, match="do not play its gates"):
        noiseless_gate(circuit, DEVICES[device])


@pytest.mark.parametrize("device", ["default shapes", "coupled transmons"])
def test_a_virtual_rotation_in_the_wrong_sense_is_found(device, circuit, monkeypatch):
    right = default_shapes.SHAPES["rz"]
    monkeypatch.setitem(default_shapes.SHAPES, "rz", lambda angle: right(-angle))
    with pytest.raises(RuntimeError, match="do not play its gates"):
        noiseless_gate(circuit, DEVICES[device])


def test_a_gate_that_is_played_alone_is_checked_too(circuit, monkeypatch):
    pytest.importorskip("qiskit_aer")
    right = default_shapes.SHAPES["ry"]
    monkeypatch.setitem(default_shapes.SHAPES, "ry", lambda angle: right(-angle))
    with pytest.raises(RuntimeError, match="do not play its gates"):
        to_noise_model(circuit, PLAIN, replace(NOISE, zz=None))


def test_strong_crosstalk_and_losses_are_no_mismatch(circuit):
    lossy = Device(1e-9, [1e8, 2e8], t1=1e-7).with_gates(durations={"cx": 60e-9})
    assert estimate(circuit, lossy, replace(NOISE, detuning=None, zz={(0, 1): 3e7})).mean[-1] < 0.7


def test_rounding_in_a_long_circuit_of_extreme_angles_is_no_mismatch():
    circuit = QuantumCircuit(2)
    circuit.delay(1_000_000, 0)
    for angle in [1e-12, 1e-7, 1e5, 0.3] * 50:
        circuit.rx(angle, 0)
        circuit.rz(angle, 0)
        circuit.cx(0, 1)
    device = PLAIN.with_gates(durations={"rx": 1e-9})
    assert np.abs(noiseless_gate(circuit, device) - Operator(circuit).data).max() < 1e-4
