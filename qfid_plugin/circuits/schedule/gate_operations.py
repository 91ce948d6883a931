"""A circuit's scheduled gates as the operations of the gate-level methods."""

from ...problem.structure import NotApplicable
from ...pulses.device.device import Device
from ...pulses.model.control_noise import ControlNoise
from ..errors.gate_errors import GateErrors
from ..errors.gate_response import MOST_QUBITS, GateResponse, calibrated_response, ideal_response
from ..errors.locations import Operation
from .scheduled_circuit import ScheduledCircuit, alone
from .timetable import ScheduledGate


class OperationMaker:
    """Turns gates into operations. Equal gates share one response, which is computed once."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._responses: dict[object, GateResponse] = {}
        self._drives: dict[object, tuple[tuple[str, int], ...]] = {}

    def __call__(self, gate: ScheduledGate) -> Operation:
        pulse = gate.played
        if not pulse.calibrated:
            key: object = (gate.name, gate.angles, pulse.duration, len(gate.qubits))
            if key not in self._responses:
                self._responses[key] = _default_response(gate)
            drives = tuple((step.channel, int(step.channel[1:])) for step in pulse.steps[:1])
        else:
            if (key := (gate.name, gate.angles, gate.qubits, pulse.origin)) not in self._responses:
                if len(gate.qubits) > MOST_QUBITS:
                    raise NotApplicable(
                        f"the gate {gate.name!r} acts on more than {MOST_QUBITS} qubits"
                    )
                dynamics = alone(gate, self._device)
                intended = gate.definition.matrix() if gate.definition else None
                self._responses[key] = calibrated_response(dynamics, intended)
                self._drives[key] = tuple(dynamics.driven.items())
            drives = self._drives[key]
        name, response = gate.label or gate.name, self._responses[key]
        return Operation(name, gate.qubits, gate.start, gate.stop, response, drives)


def gate_errors(circuit: ScheduledCircuit, noise: ControlNoise) -> GateErrors:
    listed = list(map(OperationMaker(circuit.device), circuit.gates))
    return GateErrors(
        listed, circuit.device, noise, circuit.qubits, circuit.duration, ends=circuit.ends
    )


def _default_response(gate: ScheduledGate) -> GateResponse:
    pulse = gate.played
    segments = [
        ((step.stop - step.start) / pulse.duration, step.generator * step.value.sum().real)
        for step in pulse.steps
    ]
    return ideal_response(len(gate.qubits), segments, pulse.frame)
