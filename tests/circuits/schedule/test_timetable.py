"""A front end other than Qiskit's, which describes its gates by their matrices."""

import numpy as np
import pytest

import qfid_plugin as qf
from qfid_plugin.circuits.estimation.circuit_estimates import NoisyCircuit
from qfid_plugin.circuits.schedule.gate_pulses import GateDefinition, GatePulse, play
from qfid_plugin.circuits.schedule.measured_circuit import MeasuredCircuit
from qfid_plugin.circuits.schedule.scheduled_circuit import ScheduledCircuit
from qfid_plugin.circuits.schedule.timetable import Timetable
from qfid_plugin.qiskit import ControlNoise, Device

DEVICE = Device(1e-9, [1e8] * 3).with_gates(durations={"x": 20e-9, "cx": 50e-9, "measure": 1e-7})
MATRICES = {"x": np.eye(2)[::-1], "cx": np.eye(4)[[0, 3, 2, 1]]}


def add(timetable, name, *qubits, matrix=None):
    gate = GateDefinition(name, (), True, lambda: MATRICES[name] if matrix is None else matrix)
    timetable.add(name, qubits, play(gate, qubits, DEVICE), gate)


@pytest.mark.parametrize("method", ["auto", "statevector"])
def test_three_flips_share_one_amplitude_error(method):
    timetable = Timetable(1, DEVICE)
    for _ in range(3):
        add(timetable, "x", 0)
    noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.02))
    options = {"method": method, "ntraj": 2000, "seeds": 1}
    circuit = ScheduledCircuit(timetable, "flips")
    result = NoisyCircuit(circuit, noise, "0", "physical", options).estimate()
    expected = (1 - np.exp(-((3 * np.pi * 0.02) ** 2) / 2)) / 2
    assert result.infidelity[-1] == pytest.approx(expected, abs=4 * result.stderr[-1] + 1e-9)


def test_pulses_are_checked_against_the_front_ends_matrix():
    timetable = Timetable(2, DEVICE)
    add(timetable, "cx", 0, 1, matrix=np.eye(4)[[0, 1, 3, 2]])
    with pytest.raises(RuntimeError, match="do not play its gates"):
        ScheduledCircuit(timetable, "control and target exchanged").dynamics()


def test_a_condition_lasts_as_long_as_its_longest_branch():
    timetable = Timetable(3, DEVICE)
    timetable.add("delay", (0,), GatePulse("idle", 7))
    add(timetable, "x", 0)
    timetable.add_readout("measure", ["measure"], 0, (0,))
    fills = [lambda: add(timetable, "x", 1), lambda: add(timetable, "cx", 0, 1)]
    timetable.add_conditional("bit 0", fills)
    add(timetable, "x", 2)
    timetable.add_readout("measure", ["measure"], 1, (1,))
    times = [(event.start, event.stop) for event in timetable.events]
    assert times == [(0, 7), (7, 27), (27, 127), (127, 177), (177, 197), (177, 277)]

    measured = MeasuredCircuit(timetable, ControlNoise())
    assert measured.qubits == (0, 1)
    shorter = [(step.qubits, step.start, step.stop) for step in measured.steps(1)]
    assert sorted(shorter) == [((0,), 127, 177), ((1,), 127, 147), ((1,), 147, 177)]
