"""Generated circuits and pulse programs, against Qiskit, QuTiP and matrix exponentials."""

import warnings
from functools import cache
from importlib.util import find_spec
from math import pi, tau
from typing import Any, NamedTuple

import numpy as np
import pytest
import qutip
from circuit_reference import Field, PlayedCircuit, infidelity_moments, quadrature
from hypothesis import assume, event, given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Statevector, random_statevector
from qiskit.transpiler import CouplingMap

import qfid_plugin as qf
from qfid_plugin.qiskit import (
    ControlNoise,
    Device,
    Instruction,
    PulseProgram,
    annotate,
    estimate,
    noiseless_gate,
)

from generated_cases import examples

pytestmark = [
    pytest.mark.filterwarnings("ignore:The qubits .* still wait after the last measurement"),
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore::PendingDeprecationWarning"),
]
DT, NTRAJ = 1e-9, 2000
ANGLES = st.sampled_from([0.3, -1.1, 2.0, 1e-6, pi, -pi / 2, 7.0]) | st.floats(-pi, pi)
CLIFFORD_GATES = ("h", "x", "cx", "sx", "cz", "s", "y", "swap", "delay", "barrier")
ALL_GATES = (*CLIFFORD_GATES, "rz", "ry", "rzz", "t")


@st.composite
def circuits(draw, width, names=ALL_GATES):
    circuit = QuantumCircuit(width)
    # Gates that start together and end apart are the likeliest to be confused.
    getattr(circuit, draw(st.sampled_from(["h", "x", "sx"])))(range(width))
    for name in ["cx", *draw(st.lists(st.sampled_from(names), max_size=7))]:
        qubits = draw(st.permutations(range(width)))
        if name == "delay":
            circuit.delay(16 * draw(st.integers(1, 30)), qubits[0])
        elif name == "barrier":
            circuit.barrier(qubits[: draw(st.integers(1, width))])
        elif (count := 1 + (name in ("cx", "cz", "swap", "rzz"))) <= width:
            angles = [draw(ANGLES)] if name in ("rz", "ry", "rzz") else []
            getattr(circuit, name)(*angles, *qubits[:count])
    return circuit


@cache
def fake_backend(name, seed):
    if name == "manila":
        from qiskit_ibm_runtime.fake_provider import FakeManilaV2

        return FakeManilaV2()
    line = CouplingMap.from_line(4, bidirectional=name != "ecr")
    return GenericBackendV2(4, [name, "id", "rz", "sx", "x"], coupling_map=line, seed=seed)


class Case(NamedTuple):
    written: QuantumCircuit
    circuit: QuantumCircuit
    device: Device
    samples: Any

    def __repr__(self):
        return f"\n{self.written}\nas\n{self.circuit}\n{self.samples}"


@st.composite
def transpiled(draw, names=ALL_GATES):
    """A circuit laid out on a line: a fake backend's, or one with gate times typed in."""
    width = draw(st.sampled_from([2, 3, 2, 1]))
    written = draw(circuits(width, names))
    circuit = written.copy()
    if measured := draw(st.sampled_from([[], [], [0], list(range(width))])):
        circuit = QuantumCircuit(width, width).compose(written)
        circuit.measure(measured, measured)
    # Routing may borrow a qubit in between.
    layout = draw(st.permutations(range(max(width, 3))))[:width]
    options = {"initial_layout": layout, "optimization_level": draw(st.integers(0, 1))}
    entangler = draw(st.sampled_from(["cx", "ecr", "cz"]))
    if draw(st.booleans()):
        real = entangler == "cx" and find_spec("qiskit_ibm_runtime") and draw(st.booleans())
        backend = fake_backend(*("manila", 0) if real else (entangler, draw(st.integers(0, 3))))
        options["scheduling_method"] = draw(st.sampled_from([None, "alap", "asap"]))
        target, device = backend.target, Device.from_target(backend)
        samples = {
            (name, qubits): round(properties.duration / target.dt)
            for name in (entangler, "x", "sx", "id", "measure")
            for qubits, properties in target[name].items()
        }
        circuit = transpile(circuit, backend, seed_transpiler=1, **options)
        return Case(written, circuit, device, samples)
    lengths = st.sampled_from([20, 30, 40, 10, 21, 60]) | st.integers(3, 200)
    samples = {}
    for name in ("x", "sx", "measure"):
        unequal = draw(st.lists(lengths, min_size=3, max_size=3, unique=name != "measure"))
        samples |= {(name, (qubit,)): length for qubit, length in enumerate(unequal)}
    samples |= {(entangler, pair): draw(lengths) for pair in [(0, 1), (1, 0), (1, 2), (2, 1)]}
    device = Device(DT, [1e8] * 3).with_gates(durations={k: n * DT for k, n in samples.items()})
    options |= {"basis_gates": [entangler, "rz", "sx", "x"], "seed_transpiler": 1}
    circuit = transpile(circuit, coupling_map=CouplingMap.from_line(3), **options)
    return Case(written, circuit, device, samples)


def played(case, qubits):
    return PlayedCircuit(case.circuit, qubits, case.device.dt, lambda *key: case.samples[key])


def gates_of(circuit, qubits):
    """The circuit's gates alone, on these qubits."""
    plain = QuantumCircuit(len(qubits), global_phase=circuit.global_phase)
    for item in circuit.data:
        if item.name not in ("delay", "barrier", "measure"):
            wires = [qubits.index(circuit.find_bit(bit).index) for bit in item.qubits]
            plain.append(item.operation, wires)
    return plain


def used_qubits(circuit):
    working = [item for item in circuit.data if item.name not in ("delay", "barrier")]
    used = {circuit.find_bit(bit).index for item in working for bit in item.qubits}
    return sorted(used | set(circuit.layout.initial_index_layout(filter_ancillas=True)))


@st.composite
def noise_fields(draw, qubits, seconds, amplitude=True):
    """One or two fields, each of which turns the state by up to a tenth of a radian or so."""
    subsets = st.lists(st.sampled_from(qubits), min_size=1, unique=True).map(tuple)
    angle = draw(st.sampled_from([0.1, 0.01]))
    fields = [Field("detuning", draw(subsets), angle / seconds)]
    if not amplitude:
        return fields
    fields.append(Field("amplitude", draw(subsets), angle / 10))
    return draw(st.sampled_from([fields[:1], fields[1:], fields]))


def control_noise(fields, zz=None):
    kinds = {field.kind: {field.qubits: qf.QuasiStaticNoise(field.sigma)} for field in fields}
    return ControlNoise(**kinds, zz=zz)


def assert_agrees(solve, method, mean, spread):
    """Within twice the stated error and six standard errors, unless the method warns."""
    engine = "numpy" if method == "sampled" and not find_spec("numba") else "auto"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = solve(method=method, engine=engine, ntraj=NTRAJ, seeds=1, progress_bar=False)
        except ValueError as error:
            if method not in ("exact", "weak") or "does not hold" not in str(error):
                raise
            event(f"{method} does not hold")
            return
    event(f"{method} ran as {result.method}")
    allowed = 2 * result.error * result.infidelity[-1] + 1e-4 * mean + 1e-12
    if result.method in ("sampled", "statevector", "clifford"):
        allowed += 6 * spread / np.sqrt(NTRAJ) + 0.01 * mean
    if abs(result.infidelity[-1] - mean) > allowed:
        event(f"{method} is off")
        warned = any(issubclass(each.category, qf.AccuracyWarning) for each in caught)
        assert warned, f"{result.method}: {result.infidelity[-1]} for {mean}, ± {result.error}"


@examples(30)
@given(transpiled(), st.data())
def test_a_transpiled_circuit_plays_qiskits_unitary_and_meets_its_target(case, data):
    # The transpiler may cancel every gate, and an empty program is refused.
    assume(set(case.circuit.count_ops()) - {"barrier"})
    qubits = data.draw(st.permutations(used_qubits(case.circuit)))
    gate = noiseless_gate(case.circuit, case.device, qubits=qubits)
    assert np.abs(gate - Operator(gates_of(case.circuit, qubits)).data).max() < 1e-8

    width = case.written.num_qubits
    target = Operator(gates_of(case.written, list(range(width))))
    psi0 = data.draw(st.sampled_from([None, "zeros", random_statevector(2**width, seed=1)]))
    method = data.draw(st.sampled_from(["auto", "auto", "statevector"]))
    noise = ControlNoise(detuning=qf.QuasiStaticNoise(1e3))
    options = {"psi0": psi0, "order": "logical", "method": method, "ntraj": 16, "seeds": 1}
    with warnings.catch_warnings():
        # The figures of the noise are the next test's subject.
        warnings.simplefilter("ignore")
        note = annotate(case.circuit, case.device, noise, target=target, **options).metadata["qfid"]
    # Not zero, since the transpiler drops rotations of a microradian.
    assert note["target_infidelity"] < 1e-9


@pytest.mark.parametrize(
    "methods", [("auto", "exact", "weak", "quasistatic", "sampled"), ("statevector", "clifford")]
)
@examples(20)
@given(data=st.data())
def test_every_method_gives_the_infidelity_of_matrix_exponentials(methods, data):
    clifford = "clifford" in methods and bool(find_spec("stim")) and data.draw(st.booleans())
    case = data.draw(transpiled(CLIFFORD_GATES if clifford else ALL_GATES))
    qubits = used_qubits(case.circuit)
    reference, dim = played(case, qubits), 2 ** len(qubits)
    assume(reference.duration)
    seconds = reference.duration * case.device.dt
    # Which qubit's amplitude noise a cz takes is a matter of convention.
    amplitude = "cz" not in case.circuit.count_ops()
    fields = data.draw(noise_fields(qubits, seconds, amplitude))
    zz = {tuple(qubits[:2]): 0.05 / seconds} if dim > 2 and data.draw(st.booleans()) else None
    label = data.draw(st.text("01", min_size=len(qubits), max_size=len(qubits)))
    vectors = [] if clifford else [random_statevector(dim, seed=2)]
    psi0 = data.draw(st.sampled_from([label, None, *vectors]))
    state = Statevector.from_label(psi0) if isinstance(psi0, str) else psi0
    columns = np.eye(dim) if state is None else state.data[:, None]

    by_qiskit = Operator(gates_of(case.circuit, qubits)).data @ columns
    assert abs(np.vdot(by_qiskit, reference.evolve(columns))) == pytest.approx(columns.shape[1])
    mean, spread = reference.infidelity(columns, fields, zz)

    def solve(**options):
        noise = control_noise(fields, zz)
        return estimate(case.circuit, case.device, noise, psi0=psi0, qubits=qubits, **options)

    for method in methods:
        if clifford or method != "clifford":
            assert_agrees(solve, method, mean, spread)


FREQUENCIES, ANHARMONICITY, COUPLING = [tau * 5.1e9, tau * 5e9], -tau * 330e6, tau * 3e6
RABI = [pi * 1e8, 2.2e8]


def transmons(**more):
    return Device(
        DT,
        RABI,
        frequencies=FREQUENCIES,
        anharmonicities=ANHARMONICITY,
        couplings={(0, 1): COUPLING},
        controls={"u0": (0, 1)},
        **more,
    )


@examples(25)
@given(circuits(2, ("x", "sx", "cx", "cz", "s", "y", "rz", "ry", "rzz", "delay")), st.data())
def test_calibrated_gates_among_default_shapes_are_never_refused(circuit, data):
    circuit = circuit.decompose("h")
    change = data.draw(
        st.sampled_from([None, None, "shift_phase", "set_phase", "shift_frequency"]), "change"
    )
    ideal = data.draw(st.booleans(), "ideal")

    def half_turn(qubits):
        channel, count = f"d{qubits[0]}", 20 + 7 * qubits[0]
        sample = pi / 2 / (RABI[qubits[0]] * count * DT)
        steps = [Instruction("play", channel, 0, [sample] * count)]
        if ideal:
            turn = {"generator": pi / 4 * qutip.sigmax().full()}
            steps = [Instruction("ideal", channel, 0, [1 / count] * count, **turn)]
        if change:
            steps.append(Instruction(change, channel, count, 2e6 if "freq" in change else 0.7))
        return PulseProgram(DT, steps, global_phase=pi / 4)

    gates = {
        "durations": {"cx": 50 * DT, "cz": 41 * DT, "rzz": 33 * DT},
        "pulses": {"sx": half_turn},
    }
    gate = noiseless_gate(circuit, Device(DT, RABI).with_gates(**gates))
    if change is None:
        assert np.abs(gate - Operator(gates_of(circuit, [0, 1])).data).max() < 1e-8
    carriers = data.draw(st.sampled_from([None, [tau * 5.101e9, tau * 4.997e9]]))
    device = transmons(carriers=carriers, basis=data.draw(st.sampled_from(["dressed", "bare"])))
    gate = noiseless_gate(circuit, device.with_gates(**gates))
    assert np.linalg.norm(gate, 2) < 1 + 1e-7


@st.composite
def pulse_trains(draw, channels):
    """Square and smooth pulses, phase shifts and gaps, on a grid of its own for each channel."""
    steps = []
    for channel in channels:
        start = 0
        for _ in range(draw(st.integers(1, 2))):
            start += draw(st.sampled_from([0, 0, 1, 5]))
            if draw(st.booleans()):
                steps.append(Instruction("shift_phase", channel, start, draw(ANGLES)))
            count = draw(st.integers(1, 6)) + 3 * channels.index(channel)
            shape = draw(st.sampled_from([np.ones(count)] * 3 + [np.hanning(count + 2)[1:-1]]))
            height = draw(st.sampled_from([0.5, 0.3j, -0.5, 0.2 + 0.4j, 1e-9]))
            steps.append(Instruction("play", channel, start, height * shape))
            start += count
    end = max(step.stop for step in steps)
    return PulseProgram(DT, steps, duration=end + draw(st.sampled_from([20, 7, 0])))


def by_sesolve(program, coupled, fields, values):
    """The computational columns for each row of `values`, in the qubits' final frames.

    The manual's Hamiltonian is taken in the frame of each qubit, without the fast terms. All rows
    are solved at once, as blocks of one operator.
    """
    levels, rows = 2 + coupled, qutip.qeye(len(values))
    one, a = qutip.qeye(levels), qutip.destroy(levels)
    lowering = [rows & one & a, rows & a & one]
    numbers = [each.dag() * each for each in lowering]
    beat = FREQUENCIES[0] - FREQUENCIES[1]

    def error(kind, qubit):
        felt = [field.kind == kind and qubit in field.qubits for field in fields]
        return qutip.qdiags(values @ np.array(felt, dtype=float), 0) & one & one

    def with_adjoint(operator, frequency):
        if not frequency:
            return [operator + operator.dag()]
        turning = qutip.QobjEvo([operator, lambda t: np.exp(1j * frequency * t)])
        return [turning + turning.dag()]

    static = [
        error("detuning", q) * n + ANHARMONICITY / 2 * n * (n - 1) for q, n in enumerate(numbers)
    ]
    static += with_adjoint(COUPLING * lowering[0].dag() * lowering[1], beat) if coupled else []
    samples = {name: np.zeros(program.duration, dtype=complex) for name in program.channels}
    phases = dict.fromkeys(("d0", "d1", "u0"), 0.0)
    for step in program.instructions:
        if step.kind == "play":
            samples[step.channel][step.start : step.stop] = step.value * np.exp(
                1j * phases[step.channel]
            )
        else:
            phases[step.channel] += step.value

    inside = [0, 1, levels, levels + 1]
    start = np.tile(np.eye(levels**2)[:, inside], (len(values), 1))
    state = qutip.Qobj(start, dims=[numbers[0].dims[0], [4]])
    table = np.array(list(samples.values()))
    edges = [0, *np.flatnonzero(np.diff(table).any(axis=0)) + 1, program.duration]
    for left, right in zip(edges, edges[1:], strict=False):
        terms = list(static)
        for name, played in samples.items():
            qubit = int(name == "d1")
            drive = (
                RABI[qubit] / 2 * played[left] * (1 + error("amplitude", qubit)) * lowering[qubit]
            )
            terms += with_adjoint(drive, -beat * (name == "u0"))
        options = {"method": "dop853", "atol": 1e-12, "rtol": 1e-11, "normalize_output": False}
        state = qutip.sesolve(sum(terms), state, [left * DT, right * DT], options=options).states[
            -1
        ]
    frame = (1j * (phases["d0"] * numbers[0] + phases["d1"] * numbers[1])).expm()
    return (frame * state).full().reshape(len(values), levels**2, 4), inside


@examples(10)
@given(st.booleans(), st.data())
def test_overlapping_channels_evolve_as_in_sesolve(coupled, data):
    program = data.draw(pulse_trains(["d0", "d1", "u0"][: 2 + coupled]))
    device = transmons(basis="bare") if coupled else Device(DT, RABI)
    kind = data.draw(st.sampled_from(["detuning", "amplitude"]))
    sigma = 0.05 / (program.duration * DT) if kind == "detuning" else 0.02
    fields = [Field(kind, data.draw(st.sampled_from([(0,), (1,), (0, 1)])), sigma)]
    values, weights = quadrature([sigma], order=7)
    columns, inside = by_sesolve(program, coupled, fields, values)
    noiseless = columns[len(values) // 2]
    assert np.abs(noiseless_gate(program, device) - noiseless[inside]).max() < 1e-7

    psi0 = data.draw(st.sampled_from([None, random_statevector(4, seed=3)]))
    start = np.eye(4) if psi0 is None else psi0.data[:, None]
    mean, spread = infidelity_moments(columns @ start, noiseless @ start, weights)

    def solve(**options):
        return estimate(program, device, control_noise(fields), psi0=psi0, **options)

    for method in ("auto", "quasistatic", "sampled"):
        assert_agrees(solve, method, mean, spread)
