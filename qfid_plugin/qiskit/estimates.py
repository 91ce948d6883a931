"""The functions that take a program, a device and its noise."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

from .._types import Array
from ..pulses.annotation import QUANTILES, annotation
from ..pulses.control_noise import ControlNoise
from ..pulses.device import Device
from ..pulses.dynamics import Dynamics
from ..pulses.noisy_program import NoisyProgram, SolverOptions
from ..pulses.sse import PulseSSE, as_qutip
from ..results.result import FidelityResult
from .argument_types import GateLike, ProgramLike, QubitsLike, QubitStateLike
from .circuit_estimates import circuit_annotation, circuit_model
from .circuit_timing import ScheduledCircuit, is_circuit
from .conversion import annotated, to_program

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AnyProgram = TypeVar("AnyProgram", bound=ProgramLike)


def _dynamics(program: ProgramLike, device: Device, qubits: QubitsLike) -> Dynamics:
    if is_circuit(program):
        return ScheduledCircuit(program, device, qubits).dynamics()
    return Dynamics(to_program(program, device), device, qubits)


def _model(
    program: ProgramLike, device: Device, noise: Any, psi0: Any, qubits: QubitsLike
) -> NoisyProgram:
    if is_circuit(program):
        return circuit_model(ScheduledCircuit(program, device, qubits), noise, psi0)
    return NoisyProgram(_dynamics(program, device, qubits), noise, psi0)


def estimate(
    program: ProgramLike,
    device: Device,
    noise: ControlNoise,
    *,
    psi0: QubitStateLike | None = None,
    qubits: QubitsLike = None,
    **options: Unpack[SolverOptions],
) -> FidelityResult:
    """The distribution of a program's fidelity against the same program without noise.

    It is the average gate fidelity on the computational states, or the state fidelity if `psi0`
    is given. The result's times are in seconds, and include both ends of every instruction;
    a large circuit under weak noise has only its start and end.

    Args:
        program: A `QuantumCircuit`, a `Schedule`, a `ScheduleBlock` or a `PulseProgram`.
        device: The model that plays it.
        noise: The noise on its controls.
        psi0: A label such as `"01"`, a `Statevector`, a `Qobj` or an array, on the computational
            states or on all levels. The first qubit is the rightmost, as in Qiskit.
        qubits: The qubits to simulate, least significant first: a list, `"active"` for those that
            the program uses, or by default all of the device's (of a circuit, the active ones).
        **options: `method`, `ntraj`, `seeds` and the other sampling arguments of `fidsolve`.

    Examples:
        A π pulse whose amplitude is off by 5% from shot to shot:

        >>> import numpy as np, qfid_plugin as qf
        >>> from qfid_plugin.qiskit import ControlNoise, Device, PulseProgram, estimate
        >>> program = PulseProgram.from_arrays(1e-9, {"d0": [0.5] * 20})
        >>> noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.05))
        >>> print(f"{estimate(program, Device(1e-9, np.pi * 1e8), noise).infidelity[-1]:.6f}")
        0.004087
    """
    return _model(program, device, noise, psi0, qubits).solve(**options)


def annotate(
    program: AnyProgram,
    device: Device,
    noise: ControlNoise,
    *,
    psi0: QubitStateLike | None = None,
    target: GateLike | None = None,
    quantiles: Sequence[float] = QUANTILES,
    qubits: QubitsLike = None,
    **options: Unpack[SolverOptions],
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
    if is_circuit(program):
        circuit = ScheduledCircuit(program, device, qubits)
        return annotated(
            program, circuit_annotation(circuit, noise, psi0, target, quantiles, options)
        )
    model = NoisyProgram(_dynamics(program, device, qubits), noise, psi0)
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
    return as_qutip(NoisyProgram(_dynamics(program, device, qubits), noise))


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
    bands: Sequence[float] = (0.5, 0.9),
    lindblad: bool = True,
    infidelity: bool = False,
    **options: Unpack[SolverOptions],
) -> "list[Axes]":
    """Draw the pulses above the fidelity and its bands, on one time axis.

    Returns the axes: one for each channel that plays, and last the fidelity's. The arguments are
    those of `estimate` and of `FidelityResult.plot`.

    Examples:
        >>> import matplotlib.pyplot as plt, qfid_plugin as qf
        >>> from qfid_plugin.qiskit import ControlNoise, Device, PulseProgram, draw
        >>> program = PulseProgram.from_arrays(1e-9, {"d0": [0.5] * 20})
        >>> noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.05))
        >>> pulses, fidelity = draw(program, Device(1e-9, 3e8), noise)
        >>> plt.close(pulses.figure)
    """
    from ..plotting.pulse_schedule import plot_pulses

    model = _model(program, device, noise, psi0, qubits)
    result, dynamics = model.solve(**options), model.dynamics
    shown = dynamics.ideal.drawn(dynamics.played)
    return plot_pulses(dynamics.program, shown, result, bands, lindblad, infidelity)
