"""The functions that take a program, a device and its noise."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar, Unpack

import numpy as np

from .. import _checks
from .._types import Array
from ..circuits.annotation.circuit_annotation import circuit_annotation, costs_of
from ..circuits.annotation.program_annotation import QUANTILES, annotation
from ..circuits.estimation.circuit_estimates import ORDERS, NoisyCircuit
from ..circuits.location_costs import without_interference
from ..problem.structure import NotApplicable
from ..pulses.device.device import Device
from ..pulses.dynamics.dynamics import Dynamics
from ..pulses.model.control_noise import ControlNoise
from ..pulses.model.noisy_program import CircuitOptions, NoisyProgram
from ..pulses.model.sse import PulseSSE, as_qutip
from ..results.distribution import probabilities
from ..results.result import FidelityResult
from .convert.circuit_reader import is_circuit
from .convert.conversion import (
    GateLike,
    ProgramLike,
    QubitsLike,
    QubitStateLike,
    annotated,
    scheduled_circuit,
    to_program,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Order = Literal["physical", "logical"]
_MAP_BINS = 600
AnyProgram = TypeVar("AnyProgram", bound=ProgramLike)


def _dynamics(program: ProgramLike, device: Device, qubits: QubitsLike) -> Dynamics:
    if is_circuit(program):
        return scheduled_circuit(program, device, qubits).dynamics()
    return Dynamics(to_program(program, device), device, qubits)


def _model(
    program: Any,
    device: Device,
    noise: Any,
    psi0: Any,
    qubits: QubitsLike,
    order: str,
    options: Mapping[str, Any],
    target: Any = None,
) -> NoisyCircuit | NoisyProgram:
    if is_circuit(program):
        circuit = scheduled_circuit(program, device, qubits, noise)
        return NoisyCircuit(circuit, noise, psi0, order, options, target)
    dynamics = _dynamics(program, device, qubits)
    if _checks.one_of("order", order, ORDERS) == "logical":
        raise ValueError("order='logical' applies to circuits; order a schedule's with qubits")
    return NoisyProgram(dynamics, noise, psi0)


def estimate(
    program: ProgramLike,
    device: Device,
    noise: ControlNoise,
    *,
    psi0: QubitStateLike | None = None,
    qubits: QubitsLike = None,
    order: Order = "physical",
    **options: Unpack[CircuitOptions],
) -> FidelityResult:
    """The distribution of a program's fidelity against the same program without noise.

    It is the average gate fidelity on the computational states, or the state fidelity if `psi0`
    is given. The result's times are in seconds, and include both ends of every instruction;
    a large circuit may have only its start and end.

    A circuit too wide for its pulses to be simulated is solved at the gate level: a Clifford
    circuit at any width, and any other on up to 20 active qubits. `result.method` says which ran.

    Args:
        program: A `QuantumCircuit`, a `Schedule`, a `ScheduleBlock` or a `PulseProgram`.
        device: The model that plays it.
        noise: The noise on its controls.
        psi0: A label such as `"01"`, `"zeros"` for the all-zero state, a `Statevector`, a `Qobj`
            or an array, on the computational states or on all levels. The first qubit is the
            rightmost, as in Qiskit.
        qubits: The qubits to simulate, least significant first: a list, `"active"` for those that
            the program uses, or by default all of the device's (of a circuit, the active ones).
        order: For a circuit, whether `psi0` and `target` refer to the simulated `"physical"`
            qubits, or to its `"logical"` ones as written, before layout and routing.
        **options: `method`, `ntraj`, `seeds` and the other sampling arguments of `fidsolve`. For a
            circuit, `method` may also be `"clifford"` or `"statevector"`.

    Examples:
        A π pulse whose amplitude is off by 5% from shot to shot:

        >>> import numpy as np, qfid_plugin as qf
        >>> from qfid_plugin.qiskit import ControlNoise, Device, PulseProgram, estimate
        >>> program = PulseProgram.from_arrays(1e-9, {"d0": [0.5] * 20})
        >>> noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.05))
        >>> print(f"{estimate(program, Device(1e-9, np.pi * 1e8), noise).infidelity[-1]:.6f}")
        0.004087
    """
    model = _model(program, device, noise, psi0, qubits, order, options)
    return model.estimate() if isinstance(model, NoisyCircuit) else model.solve(**options)


def annotate(
    program: AnyProgram,
    device: Device,
    noise: ControlNoise,
    *,
    psi0: QubitStateLike | None = None,
    target: GateLike | None = None,
    quantiles: Sequence[float] = QUANTILES,
    qubits: QubitsLike = None,
    order: Order = "physical",
    **options: Unpack[CircuitOptions],
) -> AnyProgram:
    """A copy of the program, with its estimate as plain JSON under `metadata["qfid"]`.

    Other metadata is kept. Arguments not described here are as in `estimate`.

    Args:
        target: An ideal gate, as a matrix, a `Gate` or an `Operator`. Its distance from the
            noiseless program is reported as `target_infidelity`, and changes nothing else.
        quantiles: The fractions of shots at which to report the fidelity.

    Examples:
        >>> import numpy as np, qfid_plugin as qf
        >>> from qfid_plugin.qiskit import ControlNoise, Device, PulseProgram, annotate
        >>> program = PulseProgram.from_arrays(1e-9, {"d0": [0.5] * 20})
        >>> noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.05))
        >>> note = annotate(program, Device(1e-9, np.pi * 1e8), noise).metadata["qfid"]
        >>> print(note["method"], f"{note['mean']:.4f}", f"{note['quantiles']['0.05']:.4f}")
        exact 0.9959 0.9843
    """
    model = _model(program, device, noise, psi0, qubits, order, options, target)
    if isinstance(model, NoisyCircuit):
        return annotated(program, circuit_annotation(model, quantiles))
    return annotated(program, annotation(model, target, quantiles, options))


def to_sse(
    program: ProgramLike, device: Device, noise: ControlNoise, *, qubits: QubitsLike = None
) -> PulseSSE:
    """`H`, `tlist` and `noise_ops` as QuTiP objects, for any solver of this library or of QuTiP.

    Give QuTiP's own solvers the result's `options`: without them they can step over a pulse.

    Examples:
        >>> import numpy as np, qutip
        >>> from qfid_plugin.qiskit import ControlNoise, Device, PulseProgram, to_sse
        >>> program = PulseProgram.from_arrays(1e-9, {"d0": [0.5] * 20})
        >>> sse = to_sse(program, Device(1e-9, np.pi * 1e8), ControlNoise())
        >>> H, tlist, noise_ops = sse
        >>> final = qutip.sesolve(H, qutip.basis(2, 0), tlist, options=sse.options).states[-1]
        >>> print(f"{qutip.expect(qutip.num(2), final):.6f}")
        1.000000
    """
    if not is_circuit(program):
        return as_qutip(NoisyProgram(_dynamics(program, device, qubits), noise))
    circuit = scheduled_circuit(program, device, qubits, noise)
    return as_qutip(NoisyProgram(circuit.dynamics(), noise, ends=circuit.ends))


def noiseless_gate(program: ProgramLike, device: Device, *, qubits: QubitsLike = None) -> Array:
    """The matrix that a program makes on the computational states, in Qiskit's qubit order.

    Each qubit is seen in the frame of its drive channel, so virtual Z rotations are included.
    Leakage makes the matrix fall short of unitary. T1 and T2 play no part.

    Examples:
        >>> import numpy as np
        >>> from qfid_plugin.qiskit import Device, PulseProgram, noiseless_gate
        >>> program = PulseProgram.from_arrays(1e-9, {"d0": [0.5] * 20})
        >>> gate = noiseless_gate(program, Device(1e-9, np.pi * 1e8))
        >>> np.allclose(gate, [[0, -1j], [-1j, 0]])
        True
    """
    dynamics = _dynamics(program, device, qubits)
    return dynamics.columns[dynamics.register.computational]


def draw(
    program: ProgramLike,
    device: Device,
    noise: ControlNoise,
    *,
    psi0: QubitStateLike | None = None,
    qubits: QubitsLike = None,
    order: Order = "physical",
    bands: Sequence[float] = (0.5, 0.9),
    lindblad: bool = True,
    infidelity: bool = False,
    **options: Unpack[CircuitOptions],
) -> "list[Axes]":
    """Draw the pulses above the fidelity and its bands, on one time axis.

    Returns the axes: one for each channel that plays, and last the fidelity's. The arguments are
    those of `estimate` and of `FidelityResult.plot`.

    A circuit that is solved at the gate level gets two axes instead: a map of where it loses
    fidelity, by qubit and time, and the distribution at its end. If it has no whole-circuit
    figure, there is only the map, of what each gate and wait would cost alone.

    Examples:
        >>> import matplotlib.pyplot as plt, qfid_plugin as qf
        >>> from qfid_plugin.qiskit import ControlNoise, Device, PulseProgram, draw
        >>> program = PulseProgram.from_arrays(1e-9, {"d0": [0.5] * 20})
        >>> noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.05))
        >>> pulses, fidelity = draw(program, Device(1e-9, 3e8), noise)
        >>> plt.close(pulses.figure)
    """
    from ..plotting.pulse_schedule import plot_pulses

    def with_pulses(model: NoisyProgram) -> "list[Axes]":
        result, dynamics = model.solve(**options), model.dynamics
        shown = dynamics.ideal.drawn(dynamics.played)
        return plot_pulses(dynamics.program, shown, result, bands, lindblad, infidelity)

    model = _model(program, device, noise, psi0, qubits, order, options)
    if isinstance(model, NoisyProgram):
        return with_pulses(model)
    fractions = probabilities("bands", bands)
    axes = model.at_pulse_level(with_pulses)
    return axes or _draw_costs(model, options, fractions, lindblad, infidelity)


def _draw_costs(
    model: NoisyCircuit, options: Mapping[str, Any], bands: Array, lindblad: bool, infidelity: bool
) -> "list[Axes]":
    from ..plotting.cost_map import plot_costs, plot_shots

    model.require_samplable()
    name, qubits = model.circuit.name, model.circuit.qubits
    try:
        solver, result = model.gate_level()
    except NotApplicable as error:
        if options.get("method", "auto") != "auto":
            raise ValueError(model.refusal(error)) from None
        _checks.warn(f"{model.refusal(error)} The map shows each gate and wait alone.", UserWarning)
        costs = without_interference(model.errors, options.get("seeds"))[0]
        return plot_costs(name, qubits, *costs.rate_map(_MAP_BINS), with_row_below=False)
    assert result.samples is not None
    baseline = 1 - float(result.lindblad[-1]) if lindblad else None
    rates = costs_of(solver, result)[0].rate_map(_MAP_BINS)
    axes = plot_costs(name, qubits, *rates, with_row_below=True)
    plot_shots(
        axes[1], 1 - result.samples[:, -1], np.ravel(bands), baseline, logarithmic=infidelity
    )
    return axes
