"""Which physical qubits are a circuit's own, after layout, routing and padding."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...circuits.schedule.scheduled_circuit import Layouts
from ...circuits.schedule.timetable import ScheduledGate, Timetable, flattened

#: The property under which the stage "qfid" notes which qubits waited before it scheduled them.
WAITING_BEFORE_SCHEDULING = "qfid_waiting_qubits"
# Padded qubits end together. This much of the length is allowed for rounding to samples.
_ROUNDING = 1e-3


def placement(circuit: Any, properties: Any = None) -> Layouts | None:
    """`properties` is the transpiler's property set, while the circuit lacks its layout."""
    if (layout := circuit.layout) is not None:
        final = layout.final_index_layout()
        # Qiskit 1.4 cannot filter the ancillas out of an initial layout that comes from a file.
        return Layouts(tuple(layout.initial_index_layout()[: len(final)]), tuple(final))
    if properties is None or (layout := properties["layout"]) is None:
        return None
    order = properties["original_qubit_indices"] or {}
    virtual = sorted(layout.get_virtual_bits(), key=lambda qubit: order.get(qubit, len(order)))
    count = properties["num_input_qubits"] or _input_count(circuit, properties, virtual)
    # Swaps that were removed before the layout, and those that routing added after it.
    elided, routed = properties["virtual_permutation_layout"], properties["final_layout"]
    final = [layout[virtual[i] if elided is None else elided[i]] for i in range(count)]
    if routed is not None:
        final = [routed[circuit.qubits[qubit]] for qubit in final]
    return Layouts(tuple(layout[qubit] for qubit in virtual[:count]), tuple(final))


def _input_count(circuit: Any, properties: Any, virtual: list[Any]) -> int:
    """Qiskit 1.4 does not say how many qubits were written. It adds a last register, "ancilla"."""
    layout = properties["layout"]
    last = next((register for register in layout.get_registers() if virtual[-1] in register), None)
    if last is None or not last.name.startswith("ancilla"):
        return len(virtual)
    waiting = properties[WAITING_BEFORE_SCHEDULING]
    if waiting is None:
        waiting = set() if is_scheduled(circuit, properties) else waiting_qubits(circuit)
    # Only the user gives a qubit a delay before scheduling.
    return len(virtual) - (0 if waiting & {layout[qubit] for qubit in last} else len(last))


def waiting_qubits(circuit: Any) -> set[int]:
    delays = (item for item in circuit.data if item.name == "delay")
    return {circuit.find_bit(item.qubits[0]).index for item in delays}


def is_scheduled(circuit: Any, properties: Any = None) -> bool:
    """Whether a scheduler is known to have run. A later pass manager or a file loses that fact."""
    if properties is not None and properties["node_start_time"]:
        return True
    return hasattr(circuit, "op_start_times")


def padded_qubits(
    timetable: Timetable, circuit: Any, placed: Layouts | None, scheduled: bool
) -> set[int]:
    """The qubits that hold only what a scheduler filled in: delays, or dynamical decoupling."""
    events, own = flattened(timetable.events), defaultdict(list)
    for event in events:
        for qubit in event.qubits:
            own[qubit].append(event)
    if placed is not None and len(placed.initial) < circuit.num_qubits:
        return {qubit for qubit in set(own) - set(placed.initial) if _only_waits(own[qubit])}
    # The layout is lost, or it is that of a second transpilation, to which every qubit was input.
    if not (scheduled or _ends_together(timetable, circuit)):
        return set()
    idle = {qubit for qubit in own if _only_waits(own[qubit])}
    sequences = {q: tuple(e.name for e in own[q] if e.kind == "gate") for q in idle}
    counts = Counter(sequences.values())
    # A pass gives every unused qubit the same sequence, so one of a kind is the user's echo.
    idle = {qubit for qubit, names in sequences.items() if not names or counts[names] > 1}
    working = [event for event in events if event.kind != "delay" and event.qubits[0] not in idle]
    if not working:
        return set()
    if any(event.kind == "measure" for event in working):
        return idle
    if len(idle) <= len(own) - len(idle) and _pauses(working, max(timetable.clock.values())):
        # The user wrote a wait, and these few qubits may well be meant to share it.
        return set()
    return idle


def _only_waits(events: Sequence[ScheduledGate]) -> bool:
    """Whether one qubit has only delays, and between them gates that amount to the identity."""
    if events[0].kind != "delay":
        return False
    product = np.eye(2)
    for event in (each for each in events if each.kind != "delay"):
        gate = event.definition and event.definition.source
        if len(event.qubits) > 1 or gate is None or not hasattr(gate, "__array__"):
            return False
        product = gate.to_matrix() @ product
    return bool(abs(np.trace(product)) > 2 - 1e-9)


def _ends_together(timetable: Timetable, circuit: Any) -> bool:
    ends = [timetable.clock[qubit] for qubit in range(circuit.num_qubits)]
    if max(ends, default=0) - min(ends, default=0) > _ROUNDING * max(ends, default=0):
        return False
    return {item.operation.unit for item in circuit.data if item.name == "delay"} == {"dt"}


def _pauses(events: Sequence[ScheduledGate], duration: int) -> bool:
    """Whether no gate plays for over 1% of the time: more than alignment to a clock leaves."""
    busy = reached = 0
    for event in sorted(events, key=lambda each: each.start):
        busy += max(0, event.stop - max(reached, event.start))
        reached = max(reached, event.stop)
    return busy < 0.99 * duration
