"""Convert the schedules of Qiskit 1.4. `qiskit.pulse` is imported only when one is given."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np

from ... import _checks
from ..._types import Array
from ...pulses.device import envelopes
from ...pulses.program.program import FRAME_CHANGES, MAX_SAMPLES, Instruction, PulseProgram

PULSE_ADVICE = (
    f"Schedules need qiskit.pulse, which ends with Qiskit 1.4. {_checks.install_advice('pulse')} "
    "There, to_program(schedule, device).save(path) writes a file that PulseProgram.load opens "
    "under any version."
)


def has_pulse() -> bool:
    return find_spec("qiskit") is not None and find_spec("qiskit.pulse") is not None


def is_schedule(program: Any) -> bool:
    if not has_pulse():
        return False
    from qiskit import pulse

    return isinstance(program, pulse.Schedule | pulse.ScheduleBlock)


def convert(schedule: Any, dt: float) -> PulseProgram:
    from qiskit import pulse

    _require_complete(schedule)
    with warnings.catch_warnings():
        # Every pulse object that Qiskit makes on the way announces the module's removal.
        warnings.simplefilter("ignore", DeprecationWarning)
        flat = pulse.transforms.target_qobj_transform(schedule, remove_directives=False)
        timed = flat.instructions
        end = min((start for start, step in timed if _measures(step)), default=flat.duration)
        if end > MAX_SAMPLES:
            raise ValueError(f"program lasts {end} samples, past the limit of {MAX_SAMPLES}")
        steps = [new for start, step in timed for new in _converted(step, start, end)]
    if any(isinstance(each, pulse.transforms.AlignRight) for each in _alignments(schedule)):
        _warn_of_order(steps)
    return PulseProgram(dt, steps, duration=end, name=schedule.name or "")


def _require_complete(schedule: Any) -> None:
    if missing := list(_missing_references(schedule)):
        raise ValueError(
            f"program has the unassigned references {missing}; use assign_references first"
        )
    if schedule.is_parameterized():
        names = sorted(parameter.name for parameter in schedule.parameters)
        raise ValueError(f"program has the unbound parameters {names}; use assign_parameters first")


def _missing_references(block: Any) -> Iterator[tuple[str, ...]]:
    from qiskit import pulse

    # `blocks` shows an assigned reference as the block that it stands for.
    for item in getattr(block, "blocks", ()):
        if isinstance(item, pulse.instructions.Reference):
            yield item.ref_keys
        yield from _missing_references(item)


def _alignments(block: Any) -> Iterator[Any]:
    yield getattr(block, "alignment_context", None)
    for item in getattr(block, "blocks", ()):
        yield from _alignments(item)


def _measures(step: Any) -> bool:
    from qiskit import pulse

    stimulus = isinstance(step, pulse.Play) and isinstance(step.channel, pulse.MeasureChannel)
    return stimulus or isinstance(step, pulse.Acquire)


def _converted(step: Any, start: int, end: int) -> list[Instruction]:
    """Nothing for what only takes up time, and for what belongs to the measurement at `end`."""
    from qiskit import pulse

    if _measures(step) or isinstance(step, pulse.instructions.Directive | pulse.Snapshot):
        return []
    channel = getattr(step, "channel", None)
    if isinstance(channel, pulse.MeasureChannel | pulse.AcquireChannel):
        return []
    if channel is not None and isinstance(step, pulse.Play):
        if start + step.duration > end:
            raise ValueError(
                f"program plays on {channel.name} until sample {start + step.duration}, after a "
                f"measurement begins at {end}. Only a final measurement can be left out."
            )
        samples, label = _samples(step.pulse), step.name or _shape(step.pulse)
        ibm = _ibm_samples(step.pulse, samples)
        return [Instruction("play", channel.name, start, samples, label=label, ibm_samples=ibm)]
    kinds = {
        pulse.Delay: "delay",
        pulse.ShiftPhase: "shift_phase",
        pulse.SetPhase: "set_phase",
        pulse.ShiftFrequency: "shift_frequency",
        pulse.SetFrequency: "set_frequency",
    }
    kind = next((kind for cls, kind in kinds.items() if isinstance(step, cls)), None)
    if kind is None or channel is None:
        raise ValueError(f"program holds a {type(step).__name__}, which cannot be simulated")
    if start > end:
        return []
    value = min(step.duration, end - start) if kind == "delay" else _number(step.operands[0])
    return [Instruction(kind, channel.name, start, value, label=step.name or "")]


def _number(value: Any) -> Any:
    """A bound expression as a number; a complex one stays complex, and is refused later."""
    number = complex(value)
    return number if number.imag else number.real


def _shape(shape: Any) -> str:
    return getattr(shape, "pulse_type", type(shape).__name__)


def _samples(shape: Any) -> Array:
    from qiskit import pulse

    if isinstance(shape, pulse.Waveform):
        return shape.samples
    # get_waveform forgets a pulse's own limit_amplitude=False, and obeys only the class's flag.
    # Pulses that do have the limit were checked against it when they were made.
    limited = pulse.Waveform.limit_amplitude
    try:
        return shape.get_waveform().samples
    except pulse.PulseError:
        pulse.Waveform.limit_amplitude = False
        return shape.get_waveform().samples
    finally:
        pulse.Waveform.limit_amplitude = limited


def _ibm_samples(shape: Any, samples: Array) -> Array | None:
    """IBM's version of a Gaussian or DRAG pulse, known by its samples as well as by its name."""
    if _shape(shape) not in ("Gaussian", "Drag") or not {"amp", "sigma"} <= set(shape.parameters):
        return None
    values = {"beta": 0, "angle": 0} | shape.parameters
    amp, angle, sigma, beta = (_number(values[key]) for key in ("amp", "angle", "sigma", "beta"))
    own, ibm = (
        amp * np.exp(1j * angle) * envelopes.drag(len(samples), sigma, beta, envelope)
        for envelope in ("qiskit", "ibm")
    )
    return ibm if np.allclose(own, samples, rtol=1e-6, atol=1e-12) else None


def _warn_of_order(steps: list[Instruction]) -> None:
    together = defaultdict(list)
    for step in steps:
        if step.kind in FRAME_CHANGES:
            action, quantity = step.kind.split("_")
            together[step.channel, step.start, quantity].append(action)
    for (channel, start, quantity), actions in together.items():
        if len(actions) > 1 and "set" in actions:
            _checks.warn(
                f"The {quantity} of {channel} is set and changed again at sample {start}. Qiskit's "
                "align_right reverses such instructions, and its order is the one used here."
            )
