"""A mistyped key of a ControlNoise or a PulseProgram is an error, wherever it is first used."""

import pytest
from qiskit import QuantumCircuit

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, PulseProgram, annotate, estimate

DEVICE, STATIC = Device(1e-9, [1.5e8] * 2), qf.QuasiStaticNoise(0.01)
PROGRAM = PulseProgram.from_arrays(1e-9, {"d0": [0.5] * 20})
CIRCUIT = QuantumCircuit(2)
CIRCUIT.x(0)
USES = {
    "program": lambda noise: estimate(PROGRAM, DEVICE, noise),
    "circuit": lambda noise: estimate(CIRCUIT, DEVICE, noise),
    "gate level": lambda noise: estimate(CIRCUIT, DEVICE, noise, method="clifford"),
    "annotation": lambda noise: annotate(CIRCUIT, DEVICE, noise),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"amplitude": {"d0": STATIC, "D1": STATIC}}, "'D1' matches no channel"),
        ({"detuning": {0: STATIC, "q1": STATIC}}, "'q1' matches no channel"),
        ({"detuning": {0: STATIC, "1": STATIC}}, "'1' matches no channel"),
        ({"phase": {(0, 2): STATIC}}, "2 matches no channel or qubit"),
        ({"phase": {0: STATIC, -1: STATIC}}, "-1 matches no channel or qubit"),
        ({"amplitude": STATIC, "zz": {(1, 2): 1e5}}, "zz noise on 2 matches no"),
        ({"amplitude": STATIC, "zz": {"01": 1e5}}, "A key of zz"),
        ({"detuning": STATIC, "correlation": {"detunning": 0.5}}, "key of correlation"),
    ],
)
def test_a_mistyped_key_of_control_noise(use, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        USES[use](ControlNoise(**given))


@pytest.mark.parametrize("samples", [[0.5], [0.0], []], ids=str)
@pytest.mark.parametrize("key", ["D1", "d7", "do", "drive"])
def test_a_mistyped_channel_of_a_program(key, samples):
    program = PulseProgram.from_arrays(1e-9, {"d0": [0.5] * 20, key: samples})
    with pytest.raises(ValueError, match=key):
        estimate(program, DEVICE, ControlNoise(amplitude=STATIC))
