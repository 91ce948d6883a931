"""Ideal pulses: a Hermitian generator on the computational levels, in the qubits' frames."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.interpolate import PPoly

from ..._types import Array
from ..device.device import Device
from ..program.program import PULSES, Instruction, PulseProgram
from .register import Register
from .signals import Signal, modulated


def only_ideal(program: PulseProgram) -> bool:
    return {step.kind for step in program.instructions} & set(PULSES) == {"ideal"}


def idealised(device: Device) -> Device:
    """Uncoupled two-level qubits, driven on resonance: what calibrated gates make of a device."""
    sites = dict(device._sites)
    for qubit, site in device._sites.items():
        carrier = device._channels[f"d{qubit}"].carrier
        if (site.levels, site.frequency) != (2, carrier):
            sites[qubit] = replace(site, levels=2, frequency=carrier)
    return device._replace(_sites=sites, _couplings={})


class IdealDrives:
    """A program's ideal pulses. Each belongs to the channel of its first qubit."""

    def __init__(
        self, program: PulseProgram, signals: Mapping[str, Signal], register: Register
    ) -> None:
        self._duration, self._signals, self._register = program.duration, signals, register
        self._qubit_of = {f"d{qubit}": qubit for qubit in register.qubits}
        self._steps: dict[str, list[Instruction]] = defaultdict(list)
        for step in program.instructions:
            if step.kind != "ideal":
                continue
            if not set(step.channels) <= set(self._qubit_of):
                raise ValueError(
                    f"An ideal pulse is on {list(step.channels)}, but only the drive channels of "
                    f"the simulated qubits {list(register.qubits)} can take one"
                )
            self._steps[step.channel].append(step)
        self.owners = {name: self._qubit_of[name] for name in sorted(self._steps)}

    def terms(
        self, name: str, offsets: Mapping[int, float], *, even: bool
    ) -> list[tuple[Array, PPoly]]:
        """What they add to H, where each carrier is `offsets` above the simulation's frame."""
        device, terms = self._register.device, []
        for (qubits, row, column), samples in self._elements(name).items():
            gained = _bits(row, len(qubits)) - _bits(column, len(qubits))
            detuning = device.phase_sign * float(gained @ [offsets[qubit] for qubit in qubits])
            poly = modulated(samples, device.dt, detuning, even=even)
            if poly.c.real.any():
                terms.append((self._transition(qubits, row, column, 1), PPoly(poly.c.real, poly.x)))
            if row != column and poly.c.imag.any():
                terms.append(
                    (self._transition(qubits, row, column, 1j), PPoly(poly.c.imag, poly.x))
                )
        return terms

    def _elements(self, name: str) -> dict[tuple[tuple[int, ...], int, int], Array]:
        """The samples, in rad/s, of each matrix element on or below the diagonal."""
        device = self._register.device
        elements: dict[tuple[tuple[int, ...], int, int], Array] = defaultdict(
            lambda: np.zeros(self._duration, dtype=complex)
        )
        # A circuit repeats a few generators many times.
        alike = defaultdict(list)
        for step in self._steps.get(name, ()):
            alike[step.channels, step.generator.tobytes()].append(step)
        for (channels, _), steps in alike.items():
            qubits, generator = tuple(map(self._qubit_of.__getitem__, channels)), steps[0].generator
            played = np.concatenate([np.arange(step.start, step.stop) for step in steps])
            rates = np.concatenate([step.value for step in steps]) / device.dt
            phases = [self._signals[channel].frames for channel in channels]
            frames = np.array([np.concatenate([each[step] for step in steps]) for each in phases])
            for row, column in np.argwhere(np.tril(generator)).tolist():
                gained = _bits(row, len(qubits)) - _bits(column, len(qubits))
                turns = np.exp(1j * device.phase_sign * (gained @ frames))
                elements[qubits, row, column][played] = generator[row, column] * rates * turns
        return elements

    def _transition(self, qubits: tuple[int, ...], row: int, column: int, value: complex) -> Array:
        """Hermitian, with `value` at |row⟩⟨column| of these qubits, whatever the others' levels."""
        register = self._register
        levels = np.array([register.levels[qubit] for qubit in qubits]).T
        after, before = (np.all(levels == _bits(n, len(qubits)), axis=1) for n in (row, column))
        matrix = np.zeros((register.dim, register.dim), dtype=complex)
        rows, columns = np.flatnonzero(after), np.flatnonzero(before)
        matrix[rows, columns], matrix[columns, rows] = value, value.conjugate()
        return matrix

    def drawn(self, played: Mapping[str, Array]) -> dict[str, Array]:
        """`played`, with each ideal pulse as the angle by which it turns in one sample."""
        shown = {name: samples.copy() for name, samples in played.items()}
        for step in (step for steps in self._steps.values() for step in steps):
            angles = step.value * np.ptp(np.linalg.eigvalsh(step.generator))
            for name in step.channels if angles.any() else ():
                shown.setdefault(name, np.zeros(self._duration, dtype=complex))
                shown[name][step.start : step.stop] = angles
        return dict(sorted(shown.items())) if self._steps else shown


def _bits(state: int, count: int) -> Array:
    return state >> np.arange(count) & 1
