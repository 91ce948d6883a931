"""A program on a device without noise: its frame, its Hamiltonian and the gate that it makes.

The rotating-wave approximation is the only one made. Coupled qubits are simulated in one frame,
which turns at the carrier that plays longest, so that their couplings and most drives are
piecewise constant. A fidelity against the noiseless evolution is the same in every such frame.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from ..._types import Array
from ...problem.coefficients import Coefficient
from ...problem.operators import Operator, Term
from ...problem.propagation import noiseless
from ...problem.qutip.adapter import gate_problem
from ..device.device import Device
from ..device.device_parts import qubit_numbers
from ..program.program import PulseProgram
from .ideal import IdealDrives, idealised, only_ideal
from .register import Register
from .signals import Signal, modulated, render
from .simplification import simplified


class Dynamics:
    """`qubits` is None for all of the device's, `"active"` for those in use, or a list."""

    def __init__(self, program: PulseProgram, device: Device, qubits: Any = None) -> None:
        if program.phase_sign is not None:
            device = device._replace(phase_sign=program.phase_sign)
        if only_ideal(program):
            device = idealised(device)
        self.program, self.device = program, device
        self.signals = render(program, device)
        #: The samples of each channel that plays anything.
        self.played = {n: s.samples for n, s in self.signals.items() if s.samples is not None}
        self.register = Register(device, _simulated(qubits, self.signals, device))
        self.qubits = self.register.qubits
        self.ideal = IdealDrives(program, self.signals, self.register)
        #: The qubit that owns each channel which adds anything to H.
        self.driven = dict(self.ideal.owners)
        for name in self.played:
            channel = device._channels[name]
            if missing := sorted(channel.qubits - set(self.qubits)):
                raise ValueError(
                    f"program plays on {name}, which involves the qubits {missing}, but only "
                    f"{list(self.qubits)} are simulated. Add them to qubits."
                )
            if not channel.drives:
                raise ValueError(
                    f"program plays on {name}, whose strength device does not give. Use a Device "
                    "made with rabi, or by from_backend, and with_gates(durations=backend)."
                )
            self.driven[name] = channel.drives[0][0]

    @property
    def duration(self) -> float:
        return self.program.duration * self.device.dt

    def carrier(self, name: str) -> float:
        return self.device._channels[name].carrier or 0.0

    @cached_property
    def frame(self) -> dict[int, float]:
        """The frequency at which each qubit's frame turns in the simulation, in rad/s."""
        frame: dict[int, float] = {}
        for cluster in self.register.clusters:
            lengths = Counter({self.carrier(f"d{cluster[0]}"): 0})
            for name, samples in self.played.items():
                if any(qubit in cluster for qubit, _ in self.device._channels[name].drives):
                    lengths[self.carrier(name)] += int(np.count_nonzero(samples))
            frame |= dict.fromkeys(cluster, lengths.most_common(1)[0][0])
        return frame

    @cached_property
    def static(self) -> Array:
        # The mirror image, phase_sign = +1, is H → −P conj(H) P with P the parity of Σn.
        return -self.device.phase_sign * self.register.static(self.frame).astype(complex)

    def drive(self, name: str, *, even: bool = False) -> list[tuple[Array, PPoly]]:
        """What a channel adds to H: Hermitian matrices with real coefficients."""
        offsets = {qubit: self.carrier(f"d{qubit}") - self.frame[qubit] for qubit in self.qubits}
        terms = self.ideal.terms(name, offsets, even=even)
        for qubit, rabi in self.device._channels[name].drives if name in self.played else ():
            detuning = self.carrier(name) - self.frame[qubit]
            poly = modulated(self.played[name], self.device.dt, detuning, even=even)
            half = rabi / 2 * self.register.lowering(qubit).astype(complex)
            quadrature = 1j * self.device.phase_sign * (half.T - half)
            parts = ((half + half.T, poly.c.real), (quadrature, poly.c.imag))
            terms += [(matrix, PPoly(c, poly.x)) for matrix, c in parts if c.any()]
        return terms

    @cached_property
    def _terms(self) -> dict[str, list[Term]]:
        return {
            name: [(matrix, Coefficient.from_poly(poly)) for matrix, poly in self.drive(name)]
            for name in self.driven
        }

    def operator(
        self, constant: Array, channels: Mapping[str, float], others: Sequence[Term] = ()
    ) -> Operator:
        """A constant, some channels' drives with these weights, and other terms."""
        drives = [
            (matrix if weight == 1 else weight * matrix, coefficient)
            for name, weight in channels.items()
            for matrix, coefficient in self._terms[name]
        ]
        return simplified(constant.astype(complex, copy=False), [*others, *drives])

    @cached_property
    def hamiltonian(self) -> Operator:
        return self.operator(self.static, dict.fromkeys(self.driven, 1.0))

    @property
    def frame_phases(self) -> dict[str, float]:
        """The phase that each channel's frame has gained on its carrier by the end."""
        return {name: signal.phase for name, signal in self.signals.items()}

    @cached_property
    def final_frame(self) -> Array:
        """Phases that take a final state to the frames in which the next pulses would act."""
        angles = np.zeros(self.register.dim)
        for qubit in self.qubits:
            turned = (self.carrier(f"d{qubit}") - self.frame[qubit]) * self.duration
            angles += (turned + self.frame_phases.get(f"d{qubit}", 0)) * self.register.levels[qubit]
        return np.exp(1j * (self.program.global_phase - self.device.phase_sign * angles))

    @cached_property
    def columns(self) -> Array:
        """What becomes of each computational state, in the final frame."""
        subspace = self.register.computational
        if self.duration:
            problem = gate_problem(self.hamiltonian, [0, self.duration], [], subspace=subspace)
            return self.final_frame[:, None] * noiseless(problem)[-1]
        return np.diag(self.final_frame)[:, subspace]


def _simulated(qubits: Any, signals: dict[str, Signal], device: Device) -> tuple[int, ...]:
    if qubits is None:
        return device.qubits
    if isinstance(qubits, str) and qubits == "active":
        playing = [device._channels[n] for n, s in signals.items() if s.samples is not None]
        used = {qubit for channel in playing for qubit in channel.qubits}
        qubits = [qubit for qubit in device.qubits if qubit in used or f"d{qubit}" in signals]
        if not qubits:
            raise ValueError("qubits='active', but program uses none of the device's qubits")
    chosen = qubit_numbers(qubits)
    if absent := sorted(set(chosen) - set(device.qubits)):
        raise ValueError(f"qubits {absent} are not among the device's {list(device.qubits)}")
    return chosen
