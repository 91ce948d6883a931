"""Fidelity estimates for Qiskit's programs, in SI units: seconds and rad/s.

Importing this does not import Qiskit. Schedules need Qiskit 1.4 (the extra `pulse`); a
`PulseProgram` works with any version.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..pulses.device.device import Device
from ..pulses.model.control_noise import ControlNoise
from ..pulses.model.sse import PulseSSE
from ..pulses.openpulse import read_openpulse
from ..pulses.program.program import Instruction, PulseProgram
from .convert.conversion import to_program
from .estimates import annotate, draw, estimate, noiseless_gate, to_sse
from .exports import to_noise_model, to_target

if TYPE_CHECKING:
    from .circuit_experiment import to_experiment
    from .observables import expect
    from .simulation.simulator import Simulator
    from .transpiler import AnnotateFidelity, fidelity_stage

__all__ = [
    "AnnotateFidelity",
    "ControlNoise",
    "Device",
    "Instruction",
    "PulseProgram",
    "PulseSSE",
    "Simulator",
    "annotate",
    "draw",
    "estimate",
    "expect",
    "fidelity_stage",
    "noiseless_gate",
    "read_openpulse",
    "to_experiment",
    "to_noise_model",
    "to_program",
    "to_sse",
    "to_target",
]

# These are built on Qiskit's classes, so their modules may import Qiskit.
_LAZY = {
    "AnnotateFidelity": "transpiler",
    "fidelity_stage": "transpiler",
    "Simulator": "simulation.simulator",
    "expect": "observables",
    "to_experiment": "circuit_experiment",
}

# Type checkers would accept any misspelt name if they saw this function.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _LAZY:
            return getattr(import_module(f".{_LAZY[name]}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
