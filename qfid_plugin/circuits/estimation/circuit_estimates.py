"""A circuit's figures: at the pulse level while it is small, and at the gate level beyond."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar, get_args

import numpy as np

from ... import _checks
from ..._types import Array, MethodName
from ...problem.measure import overlap_infidelity
from ...problem.structure import NotApplicable
from ...pulses.device.device import qubit_models
from ...pulses.model.control_noise import require_noise
from ...pulses.model.noisy_program import (
    NoisyProgram,
    check_options,
    read_label,
    read_qubit_state,
    require_duration,
    warn_and_keep,
)
from ...results.result import FidelityResult
from ..errors.gate_errors import GateErrors
from ..gate_level import METHODS, GateLevelSolver
from ..schedule.gate_operations import gate_errors
from ..schedule.scheduled_circuit import ScheduledCircuit
from ..schedule.timetable import ScheduledGate
from ..state_vectors import MOST_QUBITS
from .logical_order import LogicalOrder
from .single_gates import gate_model

Answer = TypeVar("Answer")
ORDERS = ("physical", "logical")
# Limits on the states, and on the entries of the state or gate; squared with T1 and T2.
_MOST_STATES, _MOST_MIXED_STATES, _MOST_ENTRIES = 128, 16, 1296
_PULSE_LEVEL_OPTIONS = ("method", "engine", "scheme")
_CALIBRATION_TOLERANCE = 0.01
_WIDE_ADVICE = (
    f"Any circuit runs on up to {MOST_QUBITS} active qubits, and a Clifford circuit at any width. "
    "If yours is one as written, transpile it with optimization_level=1, which keeps its angles."
)


class NoisyCircuit:
    """A circuit under noise, with `psi0` read in the order that the user gave.

    Attributes:
        why_gate_level: Why it is not simulated at the pulse level, or None if it is.
        warnings: Ways in which what is simulated may not be what the user has in mind.
    """

    def __init__(
        self,
        circuit: ScheduledCircuit,
        noise: Any,
        psi0: Any,
        order: str,
        options: Mapping[str, Any],
        target: Any = None,
    ) -> None:
        require_noise(noise)
        check_options(options)
        method = options.get("method", "auto")
        self.method = _checks.one_of("method", method, (*get_args(MethodName), *METHODS))
        self.noise, self.options, self.target = noise, options, target
        self.warnings = list(circuit.warnings)
        self.logical = None
        ordered = not (psi0 is None or (isinstance(psi0, str) and psi0 == "zeros"))
        if _checks.one_of("order", order, ORDERS) == "logical" and (ordered or target is not None):
            if circuit.scheduled and circuit.initial_layout is None:
                self.warn(
                    "order='logical' finds no layout in this scheduled circuit, so its qubits are "
                    "taken as they stand. If a later pass manager lost the layout, give psi0 and "
                    "target on the physical qubits, or run that pass within the first manager."
                )
            self.logical = LogicalOrder(circuit)
            circuit = self.logical.circuit
            psi0 = None if psi0 is None else self.logical.state(psi0)
        elif ordered and circuit.permuted and not (isinstance(psi0, str) and len(set(psi0)) == 1):
            self.warn(
                f"psi0 is read on the physical qubits {list(circuit.qubits)}, least "
                "significant first, but the layout changed their order. If psi0 refers to the "
                "circuit as you wrote it, pass order='logical'."
            )
        self.circuit, self.psi0 = circuit, psi0
        self.why_gate_level = _why_too_large(circuit, psi0)
        if self.method in METHODS:
            self.why_gate_level = f"method={self.method!r} was requested"

    def warn(self, message: str) -> None:
        warn_and_keep(self.warnings, message)

    def _warn_of_calibration(self, distance: float, how_far: str, described: str) -> None:
        if distance > _CALIBRATION_TOLERANCE:
            self.warn(
                f"Without noise, the calibrated pulses are {how_far} {distance:.2g} from the "
                f"circuit's gates in infidelity. The figures describe {described}. "
                "Device.from_target plays the gates exactly instead."
            )

    def _warn_if_unused(self, unused: list[str], acts: bool) -> None:
        if unused and not acts and self.circuit.duration:
            self.warn(f"None of the noise acts in this circuit: {', '.join(unused)}.")

    @cached_property
    def program(self) -> NoisyProgram:
        """The pulse-level model."""
        circuit = self.circuit
        # Noise is described for a device, and a circuit may well avoid the noisy qubits.
        model = NoisyProgram(
            circuit.dynamics(),
            self.noise,
            self.psi0,
            strict=False,
            circuit=True,
            ends=circuit.ends,
        )
        self.warnings += model.warnings
        self._warn_if_unused(model.unused, bool(model.sources or model.zz))
        if model.dynamics.played and (intended := circuit.intended()) is not None:
            register = model.dynamics.register
            goal = np.eye(register.dim)[:, register.computational] @ intended
            distance = overlap_infidelity(model.dynamics.columns, goal)
            self._warn_of_calibration(distance, "already", "those pulses as modelled")
        model.warnings = self.warnings
        # Sampling large density matrices is slow, and for default shapes the gate level is as good.
        chosen = any(self.options.get(name) not in (None, "auto") for name in _PULSE_LEVEL_OPTIONS)
        model.may_sample = chosen or circuit.plays_samples or not (model.large and model.c_ops)
        return model

    @cached_property
    def errors(self) -> GateErrors:
        """The gate-level model."""
        circuit = self.circuit
        errors = gate_errors(circuit, self.noise)
        self._warn_if_unused(errors.unused, bool(errors.groups or errors.zz))
        if circuit.plays_samples:
            for gate in distinct_gates(circuit.gates).values():
                if gate.played.plays_samples:
                    self.warnings += gate_model(gate, circuit.device, self.noise).warnings
            miss = max(each.response.miss for each in errors.operations if each.response)
            self._warn_of_calibration(miss, "up to", "the noise of those pulses on exact gates")
            self.warn(
                "At the gate level each calibrated gate is played on its own qubits, so the "
                "device's couplings act only within a gate. For their effect elsewhere, give "
                "ControlNoise zz."
            )
        return errors

    @cached_property
    def initial(self) -> str | Array | None:
        count = len(self.circuit.qubits)
        if self.psi0 is None or isinstance(self.psi0, str):
            return self.psi0 if self.psi0 is None else read_label("psi0", self.psi0, count)
        vector = read_qubit_state("psi0", self.psi0, count)
        occupied = np.flatnonzero(vector)
        return format(occupied[0], f"0{count}b") if len(occupied) == 1 else vector

    def gate_level(self) -> tuple[GateLevelSolver, FidelityResult]:
        """Raises NotApplicable, or ImportError, if no gate-level method holds."""
        assert self.why_gate_level is not None
        if self.method not in ("auto", *METHODS):
            raise NotApplicable(
                f"method={self.method!r} works at the pulse level; use method='auto' instead"
            )
        solver = GateLevelSolver(self.errors, self.initial, self.options)
        result = solver.solve(self.why_gate_level)
        self.warnings += solver.warnings
        return solver, result

    def refusal(self, error: Exception) -> str:
        advice = f" {_WIDE_ADVICE}" if "not a Clifford" in str(error) else ""
        start = "" if self.method in METHODS else f"{self.why_gate_level}, and "
        return (
            f"The whole-circuit figure was not computed: {start}{str(error).rstrip('.')}.{advice}"
        )

    def require_samplable(self) -> None:
        """Refuse what a gate-level estimate would otherwise ignore."""
        require_duration(self.circuit.duration)
        for name, unset in (("engine", "auto"), ("scheme", None)):
            if self.options.get(name, unset) != unset:
                raise ValueError(
                    f"{name} applies to the pulse level, but this circuit is solved at the gate "
                    f"level because {self.why_gate_level}. Leave {name} out."
                )

    def at_pulse_level(self, solve: Callable[[NoisyProgram], Answer]) -> Answer | None:
        """What `solve` makes of the pulse-level model, or None if the gate level is to answer."""
        if self.why_gate_level is None:
            try:
                return solve(self.program)
            except NotApplicable:
                self.why_gate_level = "the pulse level would have to sample density matrices"
        return None

    def estimate(self) -> FidelityResult:
        if result := self.at_pulse_level(lambda model: model.solve(**self.options)):
            return result
        self.require_samplable()
        try:
            return self.gate_level()[1]
        except NotApplicable as error:
            raise ValueError(
                f"{self.refusal(error)} annotate gives a figure for each gate, a memoryless "
                "estimate and a bound."
            ) from None


def distinct_gates(gates: Sequence[ScheduledGate]) -> dict[Any, ScheduledGate]:
    """One of each gate that takes time."""
    return {(g.name, g.qubits, g.angles): g for g in gates if g.played.duration}


def _why_too_large(circuit: ScheduledCircuit, psi0: Any) -> str | None:
    """Why the circuit is past the limits of a pulse-level simulation, or None if it is not."""
    sites = [qubit_models(circuit.model)[qubit] for qubit in circuit.qubits]
    states = math.prod(site.levels for site in sites)
    entries = states * (2 ** len(sites) if psi0 is None else 1)
    mixed = any(site.t1 or site.t2 for site in sites)
    most = _MOST_MIXED_STATES if mixed else _MOST_STATES
    if states <= most and entries ** (1 + mixed) <= _MOST_ENTRIES:
        return None
    return (
        f"{len(sites)} active qubits are past the limit of the pulse level, which for two-level "
        "qubits is 5, or 7 with psi0 (with T1 and T2: 2, or 4)"
    )
