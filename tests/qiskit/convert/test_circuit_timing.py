"""Which qubits a circuit uses, and when each of its instructions plays."""

import io
from math import pi, tau

import numpy as np
import pytest
from qiskit import QuantumCircuit, QuantumRegister, qpy, transpile
from qiskit.circuit import Instruction as QiskitInstruction
from qiskit.circuit import Parameter
from qiskit.circuit.library import (
    CZGate,
    RZGate,
    RZZGate,
    SXGate,
    U2Gate,
    U3Gate,
    XGate,
    get_standard_gate_name_mapping,
)
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import AnalysisPass, CouplingMap, InstructionProperties, PassManager, Target
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDynamicalDecoupling
from qiskit.transpiler.preset_passmanagers import generate_preset_pass_manager

import qfid_plugin as qf
from qfid_plugin.pulses.device.gate_table import PLAYED_BY_MATRIX
from qfid_plugin.qiskit import (
    AnnotateFidelity,
    ControlNoise,
    Device,
    PulseProgram,
    annotate,
    estimate,
    fidelity_stage,
    noiseless_gate,
    to_program,
)
from qfid_plugin.qiskit.convert.conversion import scheduled_circuit
from qfid_plugin.qiskit.convert.own_qubits import placement

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::DeprecationWarning", "ignore:Duration is rounded"
)
needs_qiskit_2 = pytest.mark.skipif(not hasattr(QuantumCircuit, "box"), reason="needs Qiskit 2")
DEVICE = Device(1e-9, [pi * 1e8] * 2).with_gates(
    durations={"x": 20e-9, "sx": 20e-9, "cz": 60e-9, "measure": 1e-6, "reset": 1e-6}
)
DETUNING = ControlNoise(detuning=qf.QuasiStaticNoise(tau * 2e4))


def built(width, *steps):
    circuit = QuantumCircuit(width, width)
    for name, *arguments in steps:
        getattr(circuit, name)(*arguments)
    return circuit


def line(width):
    return GenericBackendV2(width, coupling_map=CouplingMap.from_line(width), seed=1)


def spans(circuit, device=DEVICE):
    program = to_program(circuit, device)
    return program.duration, [span[:3] for span in program.spans]


@pytest.mark.parametrize("width", [2, 5])
def test_a_register_named_ancilla_is_the_users_on_every_route(width):
    circuit = QuantumCircuit(QuantumRegister(1, "data"), QuantumRegister(1, "ancilla"))
    circuit.delay(10, unit="us")
    backend = line(width)
    device = Device.from_target(backend)
    with fidelity_stage(device, DETUNING):
        staged = transpile(circuit, backend, scheduling_method="qfid")
    manager = generate_preset_pass_manager(1, backend)
    manager.post_scheduling = PassManager([AnnotateFidelity(device, DETUNING)])
    routes = [annotate(circuit, device, DETUNING), staged, manager.run(circuit)]
    process = ((1 + np.exp(-((tau * 0.2) ** 2) / 2)) / 2) ** 2
    for route in routes:
        assert route.metadata["qfid"]["infidelity"] == pytest.approx(0.8 * (1 - process), rel=1e-4)


@pytest.mark.parametrize("level", [1, 3])
def test_a_pass_sees_the_layouts_that_the_transpiler_reports(level):
    class Look(AnalysisPass):
        def run(self, dag):
            seen.append(placement(QuantumCircuit(*dag.qregs.values()), self.property_set))

    circuit = built(4, ("h", 0), ("swap", 0, 1), ("swap", 1, 3), ("cx", 0, 2), ("cx", 2, 3))
    circuit.cx([0, 1, 1], [3, 3, 2])
    manager, seen = generate_preset_pass_manager(level, line(6), seed_transpiler=1), []
    manager.post_scheduling = PassManager([Look()])
    done = manager.run(circuit)
    assert seen == [placement(done)]
    assert seen[0].initial != seen[0].final


def test_the_stage_reads_a_target_in_logical_order():
    backend, circuit = line(3), built(3, ("sx", 0), ("cx", 0, 1), ("cx", 1, 2), ("cx", 2, 0))
    device = Device.from_target(backend)
    arguments = {"target": Operator(circuit), "order": "logical"}
    with fidelity_stage(device, ControlNoise(), **arguments):
        done = transpile(circuit, backend, scheduling_method="qfid", seed_transpiler=1)
    assert done.layout.final_index_layout() != done.layout.initial_index_layout()
    assert done.metadata["qfid"]["target_infidelity"] < 1e-12
    with pytest.warns(UserWarning, match="cannot see an earlier one"):
        PassManager([AnnotateFidelity(device, ControlNoise(), **arguments)]).run(done)


@pytest.mark.parametrize("name", ["rz", "id"])
def test_a_gate_without_a_pulse_takes_its_stated_time(name):
    target = Target(num_qubits=1, dt=1e-9)
    target.add_instruction(SXGate(), {(0,): InstructionProperties(20e-9)})
    middle = built(1, ("rz", Parameter("a"), 0) if name == "rz" else ("id", 0)).data[0].operation
    target.add_instruction(middle, {(0,): InstructionProperties(60e-9)})
    circuit = built(1, ("sx", 0), ("rz", 0.4, 0) if name == "rz" else ("id", 0), ("sx", 0))
    device = Device.from_target(target)
    assert spans(circuit, device) == (100, [("sx", 0, 20), (name, 20, 80), ("sx", 80, 100)])
    assert np.allclose(noiseless_gate(circuit, device), Operator(circuit).data)


def test_a_duration_given_with_a_pulse_is_kept():
    pulses, circuit = {"x": PulseProgram.from_arrays(1e-9, {"d0": [0.25] * 40})}, built(1, ("x", 0))
    assert spans(circuit, DEVICE.with_gates(pulses=pulses))[0] == 40
    assert spans(circuit, DEVICE.with_gates(pulses=pulses, durations={"x": 70e-9}))[0] == 70
    with pytest.warns(UserWarning, match="given 30 samples, but its pulse takes 40"):
        spans(circuit, DEVICE.with_gates(pulses=pulses, durations={"x": 30e-9}))
    with pytest.warns(UserWarning, match=r"qubits \[7\] cannot play"):
        DEVICE.with_gates(durations={("x", 7): 30e-9})


def test_a_delay_that_is_cut_warns_and_the_advice_restores_it():
    circuit = built(2, ("measure", 0, 0), ("delay", 5000, 1))
    with pytest.warns(UserWarning, match="measure them too"):
        assert spans(circuit)[0] == 0
    circuit.measure(1, 1)
    assert scheduled_circuit(circuit, DEVICE).ends == {0: 0, 1: 5000}


def test_a_qubit_has_no_noise_after_its_measurement():
    device = Device(1e-9, [pi * 1e8] * 2, t1=[None, 50e-6])
    circuit = built(2, ("x", 1), ("measure", 1, 1), ("delay", 50, 0, "us"), ("measure", 0, 0))
    assert estimate(circuit, device, ControlNoise(), psi0="00").mean[-1] > 0.999


@pytest.mark.parametrize("gate", [CZGate(), RZZGate(0.5)])
@pytest.mark.parametrize("noisy", [0, 1])
def test_a_gate_that_a_target_offers_both_ways_is_symmetric(gate, noisy):
    target = Target(num_qubits=2, dt=1e-9)
    target.add_instruction(gate, {pair: InstructionProperties(60e-9) for pair in [(0, 1), (1, 0)]})
    noise = ControlNoise({noisy: qf.QuasiStaticNoise(0.05), 1 - noisy: qf.QuasiStaticNoise(0.01)})
    decay = 1 - np.exp(-((0.05 * (pi if gate.name == "cz" else 0.5)) ** 2) / 2)
    for pair in ([0, 1], [1, 0]):
        result = estimate(built(2, ("append", gate, pair)), Device.from_target(target), noise)
        assert result.infidelity[-1] == pytest.approx((0.3 if gate.name == "cz" else 0.4) * decay)


def test_a_symmetric_gate_needs_its_duration_in_one_direction_only():
    device = Device(1e-9, [1e8] * 2).with_gates(durations={("cz", (0, 1)): 60e-9})
    assert spans(built(2, ("cz", 1, 0)), device)[0] == 60


PLAIN = (("sx", 0), ("x", 1), ("x", 1), ("cz", 0, 1), ("x", 0))


@needs_qiskit_2
def test_a_box_is_its_content_and_keeps_a_duration():
    boxed = built(2, *PLAIN[:2])
    with boxed.box():
        boxed.x(1)
        with boxed.box():
            boxed.cz(0, 1)
    boxed.x(0)
    assert spans(boxed) == spans(built(2, *PLAIN))
    timed = QuantumCircuit(2)
    with timed.box(duration=50, unit="ns"):
        timed.x(1)
    timed.x(1)
    assert spans(timed) == (70, [("x", 0, 20), ("delay", 20, 50), ("x", 50, 70)])
    with timed.box(duration=10, unit="dt"):
        timed.x(1)
    with pytest.raises(ValueError, match="box of 10 samples whose content takes 20"):
        spans(timed)


def test_a_for_loop_is_unrolled():
    circuit = QuantumCircuit(1)
    with circuit.for_loop(range(1, 4)) as turn:
        circuit.rx(0.1 * turn, 0)
    assert np.allclose(noiseless_gate(circuit, DEVICE), Operator(built(1, ("rx", 0.6, 0))).data)


@pytest.mark.skipif(hasattr(QuantumCircuit, "box"), reason="needs Qiskit 1.4")
def test_the_old_condition_is_not_dropped():
    circuit = built(2, ("measure", 0, 0))
    circuit.x(1).c_if(0, 1)
    with pytest.raises(ValueError, match="under c_if"):
        spans(circuit)


def test_a_pulse_in_the_other_phase_convention_warns():
    steps = PulseProgram.from_arrays(1e-9, {"d0": [0.5j] * 20}).instructions
    device = DEVICE.with_gates(pulses={"y": PulseProgram(1e-9, steps, phase_sign=-1)})
    with pytest.warns(qf.AccuracyWarning, match="phase_sign=-1"):
        spans(built(1, ("y", 0)), device)


def test_a_leading_reset_and_a_second_kind_of_measurement_change_nothing():
    circuit = built(2, ("reset", 0), *PLAIN)
    circuit.append(QiskitInstruction("measure_2", 1, 1, []), [0], [0])
    circuit.reset(0)
    assert spans(circuit) == spans(built(2, *PLAIN, ("measure", 0, 0)))
    with pytest.raises(ValueError, match="'reset' on qubit 0 after a gate.*Simulator"):
        spans(built(1, ("x", 0), ("reset", 0)))


@pytest.mark.slow
def test_a_scheduled_leading_reset_keeps_the_qubits_in_step():
    backend = line(2)
    for qubit in (0, 1):
        backend.target.update_instruction_properties("reset", (qubit,), InstructionProperties(1e-6))
    device, steps = Device.from_target(backend), (("sx", 0), ("cx", 0, 1))
    reset, plain = (
        transpile(built(2, *each), backend, scheduling_method="alap", optimization_level=0)
        for each in ((("reset", 0), *steps), steps)
    )
    assert "reset" in reset.count_ops()
    assert spans(reset, device) == spans(plain, device)


@pytest.mark.parametrize("gate", [U2Gate(0.3, -1.1), U3Gate(0.7, 0.3, -1.1)])
def test_the_gates_of_the_older_basis_are_exact(gate):
    circuit = built(1, ("append", RZGate(0.2), [0]), ("append", gate, [0]), ("u", 1, 2, 3, 0))
    assert np.allclose(noiseless_gate(circuit, DEVICE), Operator(circuit).data, atol=1e-9)


@needs_qiskit_2
def test_a_stretch_is_refused_with_advice_that_works():
    circuit = QuantumCircuit(1)
    circuit.delay(circuit.add_stretch("gap"), 0)
    with pytest.raises(ValueError, match="stretch.*length as a number"):
        spans(circuit)
    assert spans(built(1, ("delay", 1, 0, "us")))[0] == 1000


@pytest.mark.slow
def test_a_qubit_without_t1_is_an_error_only_where_it_is_used():
    backend = line(3)
    properties = backend.target.qubit_properties
    properties[2].t1 = None
    backend.target.qubit_properties = properties
    device = Device.from_target(backend, relaxation=True)
    scheduled = transpile(built(1, ("x", 0)), backend, initial_layout=[0], scheduling_method="alap")
    assert scheduled_circuit(scheduled, device).qubits == (0,)
    with pytest.raises(ValueError, match="no T1 and T2 for qubit 2"):
        estimate(built(3, ("x", 2)), device, DETUNING)
    with pytest.raises(ValueError, match="no T1 and T2 for qubit 2"):
        Device.from_target(backend, [1, 2], relaxation=True)


def decoupled(circuit, backend, everywhere):
    sequence = PadDynamicalDecoupling(
        target=backend.target, dd_sequence=[XGate()] * 2, skip_reset_qubits=not everywhere
    )
    return PassManager([ALAPScheduleAnalysis(target=backend.target), sequence]).run(circuit)


@pytest.mark.parametrize("width", [3, 30])
@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("route", ["decoupled", "twice", "twice, then a pass"])
def test_padding_is_not_activity(width, measured, route):
    backend, bell = line(width), built(2, ("h", 0), ("cx", 0, 1))
    if measured:
        bell.measure([0, 1], [0, 1])
    device = Device.from_target(backend)
    circuit = transpile(bell, backend, scheduling_method="alap", initial_layout=[1, 2])
    if route == "decoupled":
        circuit = decoupled(circuit, backend, everywhere=measured and width > 3)
    else:
        circuit = transpile(circuit, backend, scheduling_method="alap", optimization_level=0)
    if route.endswith("pass"):
        circuit = circuit.copy_empty_like().compose(circuit)
        circuit = PassManager([AnnotateFidelity(device, ControlNoise())]).run(circuit)
        assert circuit.metadata["qfid"]["qubits"] == [1, 2]
    assert scheduled_circuit(circuit, device).qubits == (1, 2)


def test_decoupling_on_unused_qubits_warns_where_nothing_shows_that_they_are_unused():
    backend = line(6)
    circuit = transpile(built(2, ("h", 0), ("cx", 0, 1)), backend, initial_layout=[0, 1])
    circuit, device = decoupled(circuit, backend, everywhere=True), Device.from_target(backend)
    with pytest.warns(UserWarning, match="dynamical decoupling.*pass qubits"):
        assert scheduled_circuit(circuit, device).qubits == (0, 1)
    assert scheduled_circuit(circuit, device, [0, 1]).qubits == (0, 1)
    chosen = scheduled_circuit(circuit, device, [0, 1, 4])
    assert [gate.name for gate in chosen.gates if gate.qubits == (4,)] == ["x", "x"]


def test_a_qubit_that_shares_the_users_wait_is_not_padding():
    circuit = built(2, ("x", 0), ("delay", 4980, 0), ("delay", 5000, 1))
    assert scheduled_circuit(circuit, DEVICE).qubits == (0, 1)
    backend = line(2)
    scheduled = transpile(circuit, backend, scheduling_method="alap")
    assert scheduled_circuit(scheduled, Device.from_target(backend)).qubits == (0, 1)


@pytest.mark.parametrize("name", ["h", *PLAYED_BY_MATRIX])
def test_a_standard_gate_with_a_duration_plays_its_matrix(name):
    gate = get_standard_gate_name_mapping()[name]
    gate = gate.base_class(*[0.7, -1.9, 0.4, 2.5][: len(gate.params)])
    circuit = built(gate.num_qubits, ("append", gate, range(gate.num_qubits)[::-1]))
    played = noiseless_gate(circuit, DEVICE.with_gates(durations={name: 40e-9}))
    assert np.allclose(played, Operator(circuit).data, atol=1e-9)


@needs_qiskit_2
def test_a_delay_may_last_a_constant_expression():
    from qiskit.circuit import Duration
    from qiskit.circuit.classical import expr

    assert spans(built(1, ("delay", expr.lift(Duration.dt(800)), 0)))[0] == 800
    length = expr.sub(expr.mul(Duration.us(0.5), 3), Duration.dt(100))
    assert spans(built(1, ("delay", length, 0)))[0] == 1400
    with pytest.raises(ValueError, match="negative"):
        spans(built(1, ("delay", expr.sub(Duration.ns(1), Duration.ns(2)), 0)))


@pytest.mark.parametrize("turns", [(5_000_001,), (3000, 3000)])
def test_a_long_loop_is_refused_before_it_is_unrolled(turns):
    # Playing even the first turn would fail in another way.
    circuit = built(2, ("swap", 0, 1))
    for count in turns:
        circuit = built(2, ("for_loop", range(count), None, circuit, [0, 1], [0, 1]))
    with pytest.raises(ValueError, match="limit of 5000000 instructions"):
        spans(circuit)


def test_a_layout_survives_a_file():
    backend, file = line(5), io.BytesIO()
    circuit = transpile(
        built(2, ("x", 0), ("cx", 0, 1)), backend, initial_layout=[3, 1], seed_transpiler=1
    )
    qpy.dump(circuit, file)
    [loaded] = qpy.load(io.BytesIO(file.getvalue()))
    assert placement(loaded) == ((3, 1), tuple(circuit.layout.final_index_layout()))
