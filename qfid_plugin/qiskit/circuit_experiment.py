"""A small circuit as an `Experiment`: its gates and waits as steps, and its bits as the target."""

import math
import warnings
from collections import defaultdict
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator as QiskitOperator

from .._types import Array
from ..circuits.schedule.scheduled_circuit import ScheduledCircuit
from ..circuits.schedule.timetable import flattened
from ..noise.processes.gaussian import QuasiStaticNoise
from ..problem.operators import Operator
from ..pulses.device.device import Device, qubit_models
from ..pulses.model.control_noise import ControlNoise, source_name
from ..pulses.model.noisy_program import NoisyProgram
from ..pulses.model.sources import relaxation_rates
from ..sequences.experiment import Experiment
from ..sequences.step import MAX_DIM, Step
from .convert.circuit_reader import CircuitReader
from .convert.conversion import scheduled_circuit

_KINDS = ("detuning", "amplitude")


class _SquarePulse(NamedTuple):
    """A constant term of H in rad/s, on these qubits. The first of them drives it."""

    qubits: tuple[int, ...]
    matrix: bytes


def to_experiment(circuit: QuantumCircuit, device: Device, outcome: str) -> Experiment:
    """A small circuit as an `Experiment`, whose value is the probability of one outcome.

    Gates have the pulses and the timing that `estimate` gives them, and the device's T1 and T2 act
    on each qubit until it is measured. Times are in seconds. The read-out is perfect.

    The noise acts as in `ControlNoise`, under these names, and likewise for `"amplitude"`:

    - `"detuning q3"`: on the device's qubit 3, independently of the others.
    - `"shared detuning"`: one source on all qubits.
    - `"detuning"`: only in a circuit on one qubit. On several it would not say which is meant.

    Args:
        circuit: It starts in |0…0⟩, and measures each qubit at most once, after its gates.
        device: The model that plays it. The circuit's qubit i is the device's qubit i.
        outcome: A key of Qiskit's counts, such as `"01"`. Without measurements, it has a bit for
            each qubit that the circuit uses, with the lowest on the right.

    Examples:
        >>> import qfid_plugin as qf
        >>> from qiskit import QuantumCircuit
        >>> from qfid_plugin.qiskit import Device, to_experiment
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.sx(0), circuit.delay(10, unit="us"), circuit.sx(0), circuit.measure_all()
        >>> experiment = to_experiment(circuit, Device(1e-9, 3e8), "1")
        >>> print(f"{qf.predict([experiment], {'detuning': qf.QuasiStaticNoise(1e5)}).mean[0]:.2f}")
        0.80
    """
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"circuit must be a QuantumCircuit, got {type(circuit).__name__}")
    scheduled = scheduled_circuit(circuit, device)
    qubits = scheduled.qubits
    dims = [qubit_models(scheduled.model)[qubit].levels for qubit in reversed(qubits)]
    if math.prod(dims) > MAX_DIM:
        raise ValueError(
            f"circuit uses {len(qubits)} qubits, which have more states than the limit of "
            f"{MAX_DIM} for an Experiment. For wider circuits, use Simulator or expect."
        )
    levels = dict(zip(reversed(qubits), np.indices(dims).reshape(len(dims), -1), strict=True))
    wanted = _wanted_bits(outcome, circuit, device, qubits)
    success = np.all([levels[qubit] == bit for qubit, bit in wanted.items()], axis=0)
    calibrated = scheduled.duration and any(gate.played.calibrated for gate in scheduled.gates)
    sequence = [_as_one_step(scheduled)] if calibrated else _square_steps(scheduled, levels)
    target = qutip.Qobj(np.diag(success.astype(float)), dims=[dims, dims])
    return Experiment(sequence, qutip.basis(dims, [0] * len(dims)), target)


def _wanted_bits(
    outcome: Any, circuit: QuantumCircuit, device: Device, qubits: tuple[int, ...]
) -> dict[int, int]:
    """The bit that `outcome` asks of each qubit that it says anything about."""
    if not isinstance(outcome, str):
        raise TypeError(f"outcome must be a string of bits such as '01', got {outcome!r}")
    with warnings.catch_warnings():
        # The circuit has been read once, and has given its warnings.
        warnings.simplefilter("ignore")
        events = flattened(CircuitReader(circuit, device, dynamic=True).timetable.events)
    measurements = [event for event in events if event.kind == "measure"]
    measured = [event.qubits[0] for event in measurements]
    if twice := [qubit for qubit in measured if measured.count(qubit) > 1]:
        raise ValueError(f"circuit measures qubit {twice[0]} twice. Simulator runs such circuits.")
    sources = {each.clbits[0]: each.qubits[0] for each in measurements} or dict(enumerate(qubits))
    width = circuit.num_clbits if measurements else len(qubits)
    bits = outcome.replace(" ", "")[::-1]
    if len(bits) != width or not set(bits) <= {"0", "1"}:
        what = "classical bit" if measurements else f"of the qubits {list(qubits)}"
        raise ValueError(
            f"outcome must have a 0 or a 1 for each {what}, {width} in all; got {outcome!r}"
        )
    if unwritten := [
        index for index, bit in enumerate(bits) if bit == "1" and index not in sources
    ]:
        raise ValueError(f"outcome has a 1 in bit {unwritten[0]}, which circuit never writes")
    return {qubit: int(bits[index]) for index, qubit in sources.items()}


def _named(kind: str, operators: dict[int, Any], total: Any, width: int) -> dict[str, Any]:
    """The couplings of one kind, from its operator on each qubit and their sum."""
    if not operators:
        return {}
    own = {source_name(kind, (qubit,)): operator for qubit, operator in operators.items()}
    return own | {f"shared {kind}": total} | ({kind: total} if width == 1 else {})


def _square_steps(circuit: ScheduledCircuit, levels: dict[int, Array]) -> list[Any]:
    """A step for each stretch in which no default pulse starts or ends, and virtual Z gates."""
    dt, phases = circuit.device.dt, defaultdict[int, Any](float)
    starting = defaultdict(list)
    edges = {0, circuit.duration, *circuit.ends.values()}
    for gate in circuit.gates:
        if gate.played.frame:
            phases[gate.stop] += gate.played.frame * levels[gate.qubits[0]]
        for step in gate.played.steps if not gate.played.calibrated else ():
            matrix = step.generator * step.value.sum().real / ((step.stop - step.start) * dt)
            qubits = tuple(int(channel[1:]) for channel in step.channels)
            pulse = _SquarePulse(qubits, matrix.astype(complex).tobytes())
            starting[gate.start + step.start].append((gate.start + step.stop, pulse))
            edges |= {gate.start + step.start, gate.start + step.stop}
    rates = {qubit: relaxation_rates(circuit.device, qubit) for qubit in circuit.qubits}
    sequence: list[Any] = []
    playing: list[tuple[int, _SquarePulse]] = []
    # A virtual Z after the last step changes no bit.
    for start, stop in pairwise(sorted(edges | phases.keys())):
        if start in phases:
            sequence.append(np.diag(np.exp(1j * phases[start])))
        playing = [each for each in playing if each[0] > start] + starting[start]
        pulses = tuple(sorted(pulse for _, pulse in playing))
        noisy = tuple((q, *rates[q]) for q in circuit.qubits if start < circuit.ends[q])
        sequence.append(_square_step(circuit.qubits, pulses, noisy, (stop - start) * dt))
    noisy = tuple((qubit, 0.0, 0.0) for qubit in circuit.qubits)
    # A circuit that takes no time still answers to the names of the detuning.
    return sequence or [_square_step(circuit.qubits, (), noisy, 0.0)]


# Circuits that hold the same `Step` object share what is computed for it.
@lru_cache(maxsize=256)
def _square_step(
    qubits: tuple[int, ...],
    pulses: tuple[_SquarePulse, ...],
    noisy: tuple[tuple[int, float, float], ...],
    seconds: float,
) -> Step:
    """`noisy` lists the qubits that are not yet measured, each with its `relaxation_rates`."""
    dims = [[2] * len(qubits)] * 2

    def on(matrix: Any, *own: int) -> qutip.Qobj:
        identity = QiskitOperator(np.eye(2 ** len(qubits)))
        square = np.reshape(matrix, (2 ** len(own), -1))
        return qutip.Qobj(identity.compose(square, list(map(qubits.index, own))).data, dims=dims)

    drives = {p.qubits[0]: on(np.frombuffer(p.matrix, complex), *p.qubits) for p in pulses}
    numbers = {qubit: on([0, 0, 0, 1], qubit) for qubit, *_ in noisy}
    c_ops = [
        math.sqrt(rate) * operator
        for qubit, *rates in noisy
        for rate, operator in zip(rates, (on([0, 1, 0, 0], qubit), numbers[qubit]), strict=True)
        if rate
    ]
    zero, couplings = qutip.qzero(dims[0]), dict[str, Any]()
    for kind, operators in zip(_KINDS, (numbers, drives), strict=True):
        couplings |= _named(kind, operators, sum(operators.values(), zero), len(qubits))
    return Step(sum(drives.values(), zero), seconds, couplings, c_ops)


def _as_one_step(circuit: ScheduledCircuit) -> Step:
    """Calibrated pulses depend on when they are played, through their frames and couplings."""
    # Only the sources' operators are used, so any process serves.
    anywhere = ControlNoise(**dict.fromkeys(_KINDS, QuasiStaticNoise(0.0)))  # type: ignore[arg-type]
    model = NoisyProgram(circuit.dynamics(), anywhere, ends=circuit.ends)
    problem = model.problem(model.sources, model.c_ops)
    found = {name: s.operator for name, s in zip(problem.names, problem.sources, strict=True)}
    couplings: dict[str, Any] = {}
    for kind in _KINDS:
        names = {qubit: source_name(kind, (qubit,)) for qubit in circuit.qubits}
        if operators := {qubit: found[name] for qubit, name in names.items() if name in found}:
            couplings |= _named(kind, operators, Operator.sum([*operators.values()]), len(names))
    read: Any = (problem.hamiltonian, model.dynamics.duration, couplings, list(problem.c_ops))
    return Step(*read)
