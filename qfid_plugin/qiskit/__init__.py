"""Fidelity estimates for Qiskit's programs, in SI units: seconds and rad/s.

Importing this does not import Qiskit. Schedules need Qiskit 1.4 (the extra `pulse`); a
`PulseProgram` works with any version.
"""

from ..pulses.device import Device
from ..pulses.noise import ControlNoise
from ..pulses.program import Instruction, PulseProgram
from ..pulses.sse import PulseSSE
from .conversion import to_program
from .estimates import annotate, draw, estimate, noiseless_gate, to_sse

__all__ = [
    "ControlNoise",
    "Device",
    "Instruction",
    "PulseProgram",
    "PulseSSE",
    "annotate",
    "draw",
    "estimate",
    "noiseless_gate",
    "to_program",
    "to_sse",
]
