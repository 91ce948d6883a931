"""Gates, delays, barriers, boxes, resets and measurements, through any defcal of theirs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ... import _checks
from . import values
from .calibrations import Calibration, Calibrations
from .errors import QasmError
from .expressions import Evaluator, Variable
from .parsing import Block, kind, walk
from .scanning import MEASURE
from .timeline import Frame, FrameTimeline
from .values import Duration, MeasurementResult, PhysicalQubit, expect

#: Runs the body of a definition with these variables, and gives what it returns.
RunBody = Callable[[list[Any], dict[str, Variable]], Any]


class Operations:
    def __init__(self, timeline: FrameTimeline, evaluator: Evaluator, run_body: RunBody) -> None:
        self.timeline, self.evaluator, self._run_body = timeline, evaluator, run_body
        self.calibrations = Calibrations(evaluator)
        self.gate_definitions: dict[str, Block] = {}
        #: The qubits that the program names anywhere.
        self.qubits: set[int] = set()
        #: For each subroutine, the names in its body.
        self.subroutine_names: dict[str, set[str]] = {}
        self._in_calibrated_delay, self._first_plain_delay = False, 0
        # For each operation on a qubit that the device lacks, its first line.
        self._on_absent_qubits: dict[tuple[str, int], int] = {}

    def define(self, defcal: Block) -> None:
        name = defcal.signature.name.name
        if name in ("barrier", "box", "gphase"):
            raise QasmError(f"{name} plays no pulses, so this defcal would never be used")
        if name == "delay" and self._first_plain_delay and not self.calibrations.has("delay"):
            _checks.warn(
                f"The delay of line {self._first_plain_delay} comes before the defcal of line "
                f"{self.timeline.line}, and so is a plain delay.",
                UserWarning,
            )
        self.calibrations.define(defcal)

    def gate(self, node: Any) -> None:
        if node.modifiers or node.duration is not None:
            raise QasmError("a gate with a modifier or a duration is not supported")
        name = node.name.name
        arguments = [self.evaluator.value(argument) for argument in node.arguments]
        for qubits in _broadcast([self.evaluator.value(operand) for operand in node.qubits]):
            if calibration := self.calibrations.find(name, arguments, qubits):
                self._call(_label(name, qubits), calibration, arguments, qubits)
            else:
                self._expand(name, arguments, qubits)

    def reset(self, node: Any) -> None:
        for qubits in _broadcast([self.evaluator.value(node.qubits)]):
            if not (calibration := self.calibrations.find_builtin("reset", [], qubits)):
                raise QasmError(
                    f"reset is not defined for ${qubits[0].index}. Give it a defcal, or remove it "
                    "if it only prepares the initial state, which psi0 sets"
                )
            reads_out = any(n == MEASURE or n.startswith("capture") for n in calibration.names)
            if reads_out and not self.timeline.plays:
                _checks.warn(
                    f"The reset of line {self.timeline.line} measures, which cannot be simulated. "
                    "It comes before any pulse and is left out: psi0 sets the initial state.",
                    UserWarning,
                )
            else:
                self._call(_label("reset", qubits), calibration, [], qubits)

    def measure(self, operand: Any) -> MeasurementResult:
        for qubits in _broadcast([operand]):
            self._note_absent("measure", [qubits[0].index])
            with self.timeline.measurement(qubits[0].index):
                if calibration := self.calibrations.find_builtin("measure", [], qubits):
                    self._call("measure", calibration, [], qubits)
        return MeasurementResult()

    def barrier(self, node: Any) -> None:
        frames, qubits = self._operands(node.qubits)
        self._note_absent("barrier", qubits)
        if node.qubits or self.timeline.calls:
            self.timeline.barrier(frames, qubits)
        else:
            self.timeline.barrier_all()

    def delay(self, node: Any) -> None:
        timeline, duration = self.timeline, self.evaluator.value(node.duration)
        count = values.whole_samples("the delay", duration)
        if not (node.qubits or timeline.calls):
            start = timeline.barrier_all()
            calibrated = self._calibrated_delays(duration, sorted(self.qubits))
            timeline.delay_all(start, count, calibrated)
            return
        frames, qubits = self._operands(node.qubits)
        if timeline.dialect.is_braket or not node.qubits:
            timeline.barrier(frames, qubits)
        elif len(frames) > 1 and timeline.would_wait(frames, []):
            timeline.dialect.note_difference(timeline.line, "the delay on several frames")
        timeline.barrier([], qubits)
        calibrated = self._calibrated_delays(duration, qubits)
        plain = [qubit for qubit in qubits if qubit not in calibrated]
        self._note_absent("delay", plain)
        if plain and not self._first_plain_delay:
            self._first_plain_delay = timeline.line
        timeline.delay(count, [frame for frame in frames if frame.qubit not in calibrated], plain)
        timeline.barrier([], qubits)

    @contextmanager
    def box(self, node: Any) -> Iterator[None]:
        """With a duration, its qubits and frames start together and idle after its contents."""
        if node.duration is None:
            yield
            return
        timeline, line = self.timeline, self.timeline.line
        count = values.whole_samples("the box", self.evaluator.value(node.duration))
        frames, qubits = self.named_in(node.body)
        start = timeline.barrier(frames, qubits) if frames or qubits else timeline.barrier_all()
        yield
        timeline.line = line
        stop = timeline.barrier(frames, qubits) if frames or qubits else timeline.barrier_all()
        if stop - start > count:
            raise QasmError(f"the box lasts {count} samples, but its contents take {stop - start}")
        if frames or qubits:
            timeline.delay(start + count - stop, frames, qubits)
        else:
            timeline.delay_all(stop, start + count - stop, [])

    def named_in(self, body: list[Any]) -> tuple[list[Frame], list[int]]:
        """The frames and qubits that statements name, judged before they run."""
        found: list[Any] = []
        indexed: set[int] = set()
        for node in walk(body):
            self.evaluator.count_steps()
            name = getattr(node, "collection", getattr(node, "name", None))
            if kind(node) in ("IndexedIdentifier", "IndexExpression", "Identifier"):
                try:
                    if id(node) not in indexed:
                        found += _flattened(self.evaluator.value(node))
                    indexed.add(id(name))
                except QasmError:
                    pass  # An index that a loop sets: the whole register counts.
        frames = dict.fromkeys(item for item in found if isinstance(item, Frame))
        return list(frames), sorted({q.index for q in found if isinstance(q, PhysicalQubit)})

    def check_absent_qubits(self) -> None:
        """A qubit that the device lacks has an effect only by timing the defcals on it."""
        timeline = self.timeline
        advice = "Number the device's qubits as the program does, with Device(qubits=...)"
        for (operation, qubit), line in self._on_absent_qubits.items():
            has_pulses = qubit in timeline.qubits_with_pulses
            if has_pulses and (operation == "measure" or not timeline.plays_outside_defcals):
                continue
            problem = f"this {operation} acts on ${qubit}, which the device does not have"
            if operation == "delay":
                raise QasmError(f"{problem}. {advice}", line)
            if operation == "measure" or timeline.plays_outside_defcals:
                _checks.warn(f"In line {line}, {problem}. {advice}.", UserWarning)

    def _note_absent(self, operation: str, qubits: list[int]) -> None:
        for qubit in set(qubits) - set(self.timeline.device.qubits):
            self._on_absent_qubits.setdefault((operation, qubit), self.timeline.line)

    def _operands(self, nodes: list[Any]) -> tuple[list[Frame], list[int]]:
        """In a defcal, no operands stand for all its frames and qubits."""
        if not nodes and self.timeline.calls:
            call = self.timeline.calls[-1]
            return list(call.frames), list(call.qubits)
        operands = [
            expect("an operand", operand, Frame | PhysicalQubit, "a frame or a qubit")
            for operand in _flattened([self.evaluator.value(node) for node in nodes])
        ]
        if len(set(operands)) < len(operands):
            raise QasmError("an operand is listed twice")
        frames = [operand for operand in operands if isinstance(operand, Frame)]
        return frames, [operand.index for operand in operands if isinstance(operand, PhysicalQubit)]

    def _calibrated_delays(self, duration: Duration, indices: list[int]) -> list[int]:
        """Run the defcal for these qubits together, or else each one's. Returns those that ran."""
        if self._in_calibrated_delay:
            return []
        qubits = [PhysicalQubit(q) for q in indices if not self.timeline.is_measured(q)]
        done: list[int] = []
        together = len(qubits) > 1 and self.calibrations.find("delay", [duration], qubits)
        for group in [qubits] if together else [[qubit] for qubit in qubits]:
            if calibration := together or self.calibrations.find_builtin(
                "delay", [duration], group
            ):
                self._in_calibrated_delay = True
                length = self._call(_label("delay", group), calibration, [duration], group)
                self._in_calibrated_delay = False
                done += [qubit.index for qubit in group]
                if length < round(duration.samples) and not self.timeline.readouts.count:
                    _checks.warn(
                        f"The delay of line {self.timeline.line} is of {duration.samples:.0f} "
                        f"samples, but its defcal, which replaces it, lasts only {length}.",
                        UserWarning,
                    )
        return done

    def _expand(self, name: str, arguments: list[Any], qubits: list[PhysicalQubit]) -> None:
        """A gate without a defcal is the gates of its definition."""
        definition = self.gate_definitions.get(name)
        if definition is None:
            detail = " with these arguments" if arguments else ""
            raise QasmError(f"no defcal before this line fits {_label(name, qubits)}{detail}")
        signature = definition.signature
        if (len(signature.arguments), len(signature.qubits)) != (len(arguments), len(qubits)):
            raise QasmError(
                f"the gate {name} takes {len(signature.arguments)} arguments and "
                f"{len(signature.qubits)} qubits"
            )
        names = (operand.name for operand in (*signature.arguments, *signature.qubits))
        given = map(Variable, (*arguments, *qubits))
        self._run_body(definition.body, dict(zip(names, given, strict=True)))

    def _call(
        self,
        label: str,
        calibration: Calibration,
        arguments: list[Any],
        qubits: list[PhysicalQubit],
    ) -> int:
        """Run a defcal, and give the number of samples that it takes."""
        variables = self.calibrations.bound(calibration, [*arguments, *qubits])
        names, outside = set(calibration.names), self.evaluator.globals
        for name in reversed(self.subroutine_names):
            names |= self.subroutine_names[name] if name in names else set()
        self.evaluator.count_steps((len(names) + len(self.subroutine_names)) // 4)
        named = [outside[name].value for name in sorted(names) if name in outside]
        frames = dict.fromkeys(value for value in (*named, *arguments) if isinstance(value, Frame))
        with self.timeline.call(label, list(frames), [qubit.index for qubit in qubits]) as call:
            self._run_body(calibration.block.body, variables)
        return call.stop - call.start


def _label(name: str, qubits: list[PhysicalQubit]) -> str:
    return f"{name} {', '.join(f'${qubit.index}' for qubit in qubits)}"


def _flattened(value: Any) -> list[Any]:
    if not isinstance(value, list):
        return [value]
    return [leaf for item in value for leaf in _flattened(item)]


def _broadcast(operands: list[Any]) -> Iterator[list[PhysicalQubit]]:
    """The qubits of each application: a register takes part with one qubit at a time."""
    sizes = {len(operand) for operand in operands if isinstance(operand, list)}
    if len(sizes) > 1:
        raise QasmError("the registers of this gate differ in size")
    for index in range(max(sizes, default=1)):
        qubits = [operand[index] if isinstance(operand, list) else operand for operand in operands]
        for qubit in qubits:
            expect("an operand", qubit, PhysicalQubit, "a qubit such as $0")
        if len(set(qubits)) < len(qubits):
            raise QasmError("an operand is listed twice")
        yield qubits
