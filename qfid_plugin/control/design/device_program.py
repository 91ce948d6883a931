"""A designed pulse as samples on a device's channels."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ... import _checks
from ..._types import Array
from ...numerics.exponentials import exp_hermitian, running_products
from ...numerics.matrices import dagger
from ...problem.measure import overlap_infidelity
from ...pulses.device.device import Device, channels_of, require_device
from ...pulses.device.device_parts import qubit_numbers
from ...pulses.dynamics.dynamics import Dynamics
from ...pulses.program.program import MAX_SAMPLES, Instruction, PulseProgram
from ...results.result import FidelityResult
from ..model.controlled_system import ControlledSystem
from ..model.limits import resampled

# A control may differ this much from a harmonic drive, as a real transmon's does.
_OPERATOR_TOLERANCE = 0.2
# The program may miss the design's gate by this share of the design's own infidelity, within these
# limits. The upper one matters where that infidelity is large by design, as with a weighted target.
_TOLERATED_SHARE, _TOLERATED_ERRORS = 0.1, (1e-8, 1e-3)


class DesignedGate(NamedTuple):
    """What the conversion needs of a `PulseDesign`. `initial` holds the columns that it judges."""

    system: ControlledSystem
    dims: tuple[int, ...]
    initial: Array
    times: Array
    amplitudes: Array
    result: FidelityResult


def device_program(
    gate: DesignedGate, device: Device, channels: Any, qubits: Any, time_unit: Any, name: Any
) -> PulseProgram:
    """Both phase conventions are played without noise, and the one that fits the design is kept."""
    require_device(device)
    names, simulated = _read_places(gate, device, channels, qubits)
    unit = _checks.positive("time_unit", time_unit)
    levels = dict(
        zip(simulated[::-1], np.indices(gate.dims).reshape(len(gate.dims), -1), strict=True)
    )
    samples = _samples(gate, device, names, levels, unit)
    phases = _target_phases(gate, levels)

    programs = [_program(device, samples, phases, sign, name) for sign in (1, -1)]
    errors = [_distance(gate, Dynamics(p, device, simulated), levels, phases) for p in programs]
    # Circuits use +1, so it is preferred where both fit.
    chosen = int(errors[1] < errors[0] - 1e-12)
    if errors[chosen] > np.clip(_TOLERATED_SHARE * gate.result.infidelity[-1], *_TOLERATED_ERRORS):
        _checks.warn(
            f"Without noise, the program differs on device from the design by an infidelity of "
            f"{errors[chosen]:.2g}. Design with the device's own Hamiltonian, and with segments "
            f"that are whole samples of {device.dt / unit:.6g}."
        )
    return programs[chosen]


def _read_places(
    gate: DesignedGate, device: Device, channels: Any, qubits: Any
) -> tuple[list[str], tuple[int, ...]]:
    """Each control's channel, and the qubits of the design, least significant first."""
    count, lines = len(gate.system.controls), channels_of(device)
    simulated = None if qubits is None else qubit_numbers(qubits)
    if channels is None:
        if len(candidates := simulated or device.qubits) > 1:
            raise ValueError(
                "channels must be given when there are several qubits: one name such as 'd0' for "
                "all controls, or one for each"
            )
        channels = f"d{candidates[0]}"
    names = [channels] * count if isinstance(channels, str) else channels
    if not isinstance(names, list | tuple) or len(names) != count:
        raise ValueError(f"channels must be one name, or one for each of the {count} controls")
    for name in names:
        if not isinstance(name, str) or name not in lines or not lines[name].drives:
            raise ValueError(f"channels has {name!r}, but device drives only {[*lines]}")
    involved = {qubit for name in names for qubit in lines[name].qubits}
    simulated = simulated or tuple(qubit for qubit in device.qubits if qubit in involved)
    if len(simulated) != len(gate.dims) or not involved <= {*simulated} <= {*device.qubits}:
        raise ValueError(
            f"qubits must list one of the device's qubits for each of the design's tensor factors "
            f"{list(gate.dims)}, among them {sorted(involved)}; got {list(simulated)}"
        )
    return list(names), simulated


def _samples(
    gate: DesignedGate, device: Device, names: list[str], levels: dict[int, Array], unit: float
) -> dict[str, Array]:
    """Each channel's samples d, where H holds (Ω d·a + h.c.)/2."""
    edges = (gate.times - gate.times[0]) * unit / device.dt
    if not 0.5 < edges[-1] <= MAX_SAMPLES:
        raise ValueError(
            f"The pulse would last {edges[-1]:.3g} samples of device. Give time_unit, the design's "
            "unit of time in seconds."
        )
    whole = np.round(edges)
    edges = np.where(np.abs(edges - whole) < 1e-6, whole, edges)
    waves = resampled(gate.amplitudes, edges, np.arange(math.ceil(edges[-1]) + 1.0))
    samples: dict[str, Array] = {}
    for index, (name, control) in enumerate(zip(names, gate.system.controls, strict=True)):
        qubit, rabi = channels_of(device)[name].drives[0]
        lowering = _lowering(gate.dims, list(levels).index(qubit))
        lowest = lowering * (levels[qubit] == 1)
        strength = np.vdot(lowest, control) / np.vdot(lowest, lowest)
        drive = strength * lowering
        if np.linalg.norm(control - drive - dagger(drive)) > _OPERATOR_TOLERANCE * np.linalg.norm(
            control
        ):
            raise ValueError(
                f"controls[{index}] is not a quadrature of the drive of qubit {qubit}, so {name} "
                "cannot play it. Check channels and the order of qubits."
            )
        samples[name] = samples.get(name, 0) + 2 * strength / (rabi * unit) * waves[:, index]
    for name, values in samples.items():
        if (peak := np.abs(values).max()) > 1 + 1e-9:
            raise ValueError(
                f"The pulse needs samples up to {peak:.4g} on {name}, but the most is "
                "1. Design with max_norm at most the device's Rabi frequency, or check time_unit."
            )
    return samples


def _lowering(dims: tuple[int, ...], factor: int) -> Array:
    factors: list[Array] = [np.eye(size) for size in dims]
    factors[factor] = np.diag(np.sqrt(np.arange(1, dims[factor])), 1)
    return reduce(np.kron, factors)


def _target_phases(gate: DesignedGate, levels: dict[int, Array]) -> dict[int, float]:
    """The phase by which each qubit's level 1 ends ahead of the target."""
    if gate.result.target_phases is None:
        return {}
    phases = gate.result.target_phases
    if len(phases) != len(levels):
        raise ValueError("up_to='local_z' converts only if each tensor factor holds one qubit")
    return dict(zip(levels, phases.tolist(), strict=True))


def _program(
    device: Device, samples: dict[str, Array], phases: dict[int, float], sign: int, name: Any
) -> PulseProgram:
    steps = [
        Instruction("play", channel, 0, values.conj() if sign > 0 else values)
        for channel, values in samples.items()
    ]
    # A virtual Z rotation turns every frame that follows the qubit's carrier.
    for channel, line in channels_of(device).items():
        if angle := sum(weight * phases.get(qubit, 0.0) for qubit, weight in line.oscillators):
            steps.append(Instruction("shift_phase", channel, steps[0].stop, sign * angle))
    return PulseProgram(device.dt, steps, name=name, phase_sign=sign)


def _distance(
    gate: DesignedGate, played: Dynamics, levels: dict[int, Array], phases: dict[int, float]
) -> float:
    """The infidelity between the design and the program, both without noise or losses."""
    system, register = gate.system, played.register
    angles = np.diff(gate.times)[:, None, None] * (system.drift + system.drive(gate.amplitudes))
    designed = running_products(exp_hermitian(angles))[-1] @ gate.initial
    for qubit, phase in phases.items():
        designed = np.exp(-1j * phase * levels[qubit])[:, None] * designed
    # The device and the design may keep different numbers of levels.
    same = np.all([register.levels[q][:, None] == own for q, own in levels.items()], axis=0)
    reached = played.columns @ (same @ gate.initial)[register.computational]
    if not reached.any() or not (same @ designed).any():
        return 1.0
    # Population that only one of the models can hold goes on rows of its own.
    missing = designed[~same.any(axis=0)]
    return overlap_infidelity(
        np.vstack([reached, 0 * missing]), np.vstack([same @ designed, missing])
    )
