"""A program on a device under noise, ready to solve."""

import inspect
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, TypedDict

import numpy as np
import qutip
from scipy.interpolate import PPoly

from ... import _checks
from ..._arguments import SeedsLike
from ..._types import Array, EngineName, MethodName, SchemeName
from ...methods.lindblad.lindblad import mean_fidelity
from ...methods.table import solve
from ...methods.weak.source_means import SourceMeans, source_means
from ...noise.processes.recorded import recorded_count
from ...noise.processes.telegraph import gaussian_equivalent
from ...problem.coefficients import Coefficient
from ...problem.model import Problem
from ...problem.operators import Operator
from ...problem.propagation import bound_measure
from ...problem.qutip.adapter import gate_problem, state_problem
from ...problem.qutip.argument_reader import Reader
from ...results.result import FidelityResult, amended
from ..dynamics.dynamics import Dynamics
from ..dynamics.register import Register
from .control_noise import require_noise
from .sources import Collapse, ControlSource, collapse_operators, control_sources, zz_couplings

_EVEN_STEPS = 32
_TRUSTED_FRAME_ERROR = 0.01
_STRONGEST_DRIVE = 0.1
_TRUSTED_HOLD_LOSS = 0.01
# Past this many entries in its state or gate, a circuit counts as large.
_SMALL_CIRCUIT = 64
# With T1 and T2 it does so from this many states.
_LARGE_MIXED = 16
_LARGE_NTRAJ = 128


class _SamplingOptions(TypedDict, total=False):
    engine: EngineName
    scheme: SchemeName | None
    ntraj: int | None
    seeds: SeedsLike
    dt: float | None
    target_stderr: float | None
    executor: Executor | None
    progress_bar: bool | None


class SolverOptions(_SamplingOptions, total=False):
    """The arguments of `fidsolve` that the functions on programs pass on."""

    method: MethodName


class CircuitOptions(_SamplingOptions, total=False):
    """The same for functions that also take whole circuits, and so have the gate-level methods."""

    method: MethodName | Literal["clifford", "statevector"]


class NoisyProgram:
    """A program's dynamics together with its noise sources and collapse operators.

    It warns once of each approximation that may matter, and `warnings` keeps the messages.

    Args:
        psi0: The initial state, or None for the gate fidelity.
        strict: Refuse a dictionary of noise none of whose entries acts in this program.
        circuit: The program is a whole circuit, whose side figures may be approximated.
        ends: For some qubits, the sample after which they get no noise, having been read out.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        noise: Any,
        psi0: Any = None,
        *,
        strict: bool = True,
        circuit: bool = False,
        ends: Mapping[int, int] | None = None,
    ) -> None:
        require_noise(noise)
        self.dynamics = dynamics
        self.initial = None if psi0 is None else read_state("psi0", psi0, dynamics.register)
        columns = len(dynamics.register.computational) if psi0 is None else 1
        self.sources, self.unused = control_sources(dynamics, noise, strict=strict)
        self.c_ops = collapse_operators(dynamics)
        self.zz, unused_zz = zz_couplings(noise, dynamics.device, dynamics.qubits)
        self.unused += unused_zz
        self.ends = {q: end for q, end in (ends or {}).items() if end < dynamics.program.duration}
        #: Whether, to save time, the earlier times are skipped and side figures approximated.
        self.large = circuit and (
            dynamics.register.dim >= _LARGE_MIXED
            if self.c_ops
            else dynamics.register.dim * columns > _SMALL_CIRCUIT
        )
        #: If not, `solve` raises NotApplicable where no analytic method holds.
        self.may_sample = True
        self.warnings = _approximation_warnings(dynamics, self.sources)
        for message in self.warnings:
            _checks.warn(message)

    @cached_property
    def output_samples(self) -> Array:
        """The output times in samples: an even grid, and the ends of every span."""
        program = self.dynamics.program
        even = np.linspace(0, program.duration, _EVEN_STEPS + 1).round().astype(int)
        return np.unique([*even, *(end for s in program.spans for end in (s.start, s.stop))])

    def problem(
        self, sources: Sequence[ControlSource], c_ops: Sequence[Collapse], *, zz: bool = True
    ) -> Problem:
        """The problem with only some of the noise."""
        dynamics = self.dynamics
        require_duration(dynamics.duration)
        noise_ops = [(self._operator(self.parts(s), s.channels), s.process) for s in sources]
        collapse = [self._operator([(self.end(qubit), matrix)], {}) for qubit, matrix in c_ops]

        def posed(hamiltonian: Operator) -> Problem:
            rest = (self.output_samples * dynamics.device.dt, noise_ops)
            named: Any = {"c_ops": collapse, "subspace": dynamics.register.computational}
            if self.initial is None:
                return gate_problem(hamiltonian, *rest, **named)
            return state_problem(hamiltonian, self.initial, *rest, **named)

        problem = posed(dynamics.hamiltonian)
        if zz and self.zz:
            static = [(dynamics.program.duration, dynamics.static), *self.crosstalk]
            coupled = posed(self._operator(static, dict.fromkeys(dynamics.driven, 1.0)))
            problem = replace(coupled, measure=bound_measure(problem))
        return replace(problem, names=tuple(source.name for source in sources))

    def end(self, *qubits: int) -> int:
        """The sample at which noise on these qubits stops."""
        return min(self.ends.get(qubit, self.dynamics.program.duration) for qubit in qubits)

    def parts(self, source: ControlSource) -> list[tuple[int, Array]]:
        """The constant matrices of a source, each after the sample at which it stops."""
        return [(self.end(qubit), matrix) for qubit, matrix in source.constants.items()]

    @property
    def crosstalk(self) -> list[tuple[int, Array]]:
        """The terms ζ·n n, each after the sample at which it stops."""
        number = self.dynamics.register.number
        return [(self.end(*p), rate * number(p[0]) @ number(p[1])) for p, rate in self.zz.items()]

    def _operator(
        self, parts: Sequence[tuple[int, Array]], channels: Mapping[str, float]
    ) -> Operator:
        dynamics = self.dynamics
        constant, terms = np.zeros_like(dynamics.static), []
        for end, matrix in parts:
            if end == dynamics.program.duration:
                constant = constant + matrix
            elif end:
                knots = np.array([0, end, dynamics.program.duration]) * dynamics.device.dt
                step = PPoly(np.array([[1.0, 0.0]]), knots)
                terms.append((matrix.astype(complex), Coefficient.from_poly(step)))
        # The amplitude noise of a lone resonant qubit, or shared by several, multiplies all of H.
        whole = channels == dict.fromkeys(dynamics.driven, 1.0)
        if whole and not terms and np.array_equal(constant, dynamics.static):
            return dynamics.hamiltonian
        return dynamics.operator(constant, channels, terms)

    def solve(self, end_suffices: bool = False, /, **options: Any) -> FidelityResult:
        """With `end_suffices`, as for a large circuit, the weak method gives only the last time."""
        # It is positional so that a user's options cannot set it.
        check_options(options)
        problem = self.problem(self.sources, self.c_ops)
        method = options.pop("method", "auto")
        if self.large and options.get("target_stderr") is None and options.get("ntraj") is None:
            options["ntraj"] = recorded_count(problem.processes) or _LARGE_NTRAJ
        result = solve(
            problem,
            method,
            end_suffices=end_suffices or self.large,
            may_sample=self.may_sample,
            **options,
        )
        if not self.frame_error:
            return result
        note = (
            f"The stated error includes {self.frame_error:.1g} for off-resonant drives and "
            "couplings, which are taken to follow the phase of the qubit that they act on."
        )
        return amended(result, error=result.error + self.frame_error, notes=(*result.notes, note))

    @property
    def frame_error(self) -> float:
        """The relative error that comes from following the carriers' phases with a frame."""
        return max((source.error for source in self.sources), default=0.0)

    def floor_over_time(self) -> Array:
        """The infidelity from T1, T2 and `zz` alone, at the `output_samples`."""
        if not (self.c_ops or self.zz):
            return np.zeros(len(self.output_samples))
        return 1 - mean_fidelity(self.problem([], self.c_ops))

    @cached_property
    def first_order(self) -> SourceMeans | None:
        """Each source's mean infidelity at the `output_samples`, without T1, T2 and `zz`.

        It is None if some source's covariance is unknown, or is not all that matters.
        """
        sources = []
        for source in self.sources:
            if (process := gaussian_equivalent(source.process)) is None:
                return None
            sources.append(replace(source, process=process))
        return source_means(self.problem(sources, [], zz=False))


def warn_and_keep(warnings: list[str], message: str) -> None:
    """Warn, and keep the message for the annotation."""
    warnings.append(message)
    _checks.warn(message, UserWarning)


def check_options(options: Mapping[str, Any]) -> None:
    known = SolverOptions.__annotations__
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"unexpected arguments {unknown}; the solver's are {', '.join(known)}")


def require_duration(duration: float) -> None:
    if not duration:
        raise ValueError("program takes no time (measurement aside), so nothing evolves")


def _approximation_warnings(dynamics: Dynamics, sources: Sequence[ControlSource]) -> list[str]:
    messages = []
    if rough := [source for source in sources if source.error > _TRUSTED_FRAME_ERROR]:
        messages.append(
            f"The effect of {', '.join(source.name for source in rough)} is approximate, with a "
            f"relative error of the order of {max(source.error for source in rough):.0%}: a drive "
            "or coupling acts off resonance on a qubit with another carrier, and is taken to "
            "follow that qubit's phase. Shared phase noise is exact."
        )
    if dynamics.ideal.owners and any(len(group) > 1 for group in dynamics.register.clusters):
        messages.append(
            "The program mixes ideal pulses (default shapes) with samples, so the device's static "
            "couplings stay on, and the ideal gates are off by the phases that these build up. "
            "noiseless_gate shows by how much."
        )
    for name, samples in dynamics.played.items():
        offset = max(map(abs, dynamics.signals[name].peaks))
        if (loss := 1 - np.sinc(offset * dynamics.device.dt / (2 * np.pi))) > _TRUSTED_HOLD_LOSS:
            messages.append(
                f"{name} plays {offset / (2 * np.pi):.3g} Hz from its carrier. Holding the "
                f"phase for each sample weakens that tone by {loss:.0%}. If the hardware moves the "
                "carrier itself, give the Device carriers."
            )
        for qubit, rabi in dynamics.device._channels[name].drives:
            frequency = dynamics.device._sites[qubit].frequency or np.inf
            if (ratio := abs(rabi) * np.abs(samples).max() / frequency) > _STRONGEST_DRIVE:
                messages.append(
                    f"The Rabi frequency on {name} reaches {ratio:.0%} of the frequency of qubit "
                    f"{qubit}, and the rotating-wave approximation errs by about that fraction."
                )
    return messages


def as_array(given: Any) -> Any:
    """The numbers in one of Qiskit's gates, operators or states; anything else as it is."""
    if isinstance(given, qutip.Qobj):
        return given.full()
    for method in ("to_matrix", "__array__"):
        if inspect.ismethod(getattr(given, method, None)):
            return getattr(given, method)()
    return given


def read_label(name: str, given: str, count: int, which: str = "simulated") -> str:
    """A basis state of `count` qubits as its bits, with the first qubit on the right."""
    if given == "zeros":
        return "0" * count
    if len(given) != count or not set(given) <= {"0", "1"}:
        raise ValueError(
            f"{name} as a label needs a 0 or 1 for each of the {count} {which} qubits, or must be "
            f"'zeros'; got {given!r}"
        )
    return given


def read_qubit_state(name: str, given: Any, count: int, which: str = "simulated") -> Array:
    """A pure state of `count` two-level qubits, as a flat vector."""
    vector = Reader([0, 1]).state(name, as_array(given))[:, 0]
    if len(vector) != 2**count:
        raise ValueError(
            f"{name} has dimension {len(vector)}, but must be a state of the {count} {which} "
            "qubits, or a label such as 'zeros'"
        )
    return vector


def read_state(name: str, given: Any, register: Register) -> Array:
    """A label such as "01", or a state of the qubits or of all their levels, as a column."""
    count, subspace = len(register.qubits), register.computational
    if isinstance(given, str):
        given = np.eye(len(subspace))[int(read_label(name, given, count), 2)]
    structure = given.dims[0] if isinstance(given, qutip.Qobj) else []
    if len(structure) > 1 and structure not in (register.dims, [2] * count):
        raise ValueError(
            f"{name} has tensor dimensions {structure}, but the qubits have {register.dims}, "
            "with the first qubit on the right"
        )
    column = Reader([0, 1]).state(name, as_array(given))
    if len(column) == register.dim:
        return column
    if len(column) != len(subspace):
        raise ValueError(
            f"{name} has dimension {len(column)}, but the qubits {list(register.qubits)} have "
            f"{len(subspace)} computational states and {register.dim} in all"
        )
    return np.eye(register.dim)[:, subspace] @ column
