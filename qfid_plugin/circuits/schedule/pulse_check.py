"""Compare the pulses of a circuit's default shapes with the front end's own matrices.

A fidelity is taken against the same pulses without noise, so wrong pulses would cancel against
themselves and still give a plausible number. Here one generic state is therefore evolved twice: by
the simplified Hamiltonian that the solvers get, and by those matrices.

Calibrated pulses need not make their gates, and they bring in the device's further levels and
couplings. H is a sum, so all of that is subtracted from it, and what is left must still make the
default gates. Noise, `zz`, T1 and T2 are no part of this H: `simplification.py` checks those.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache
from math import pi

import numpy as np

from ..._types import Array
from ...numerics.batching import batches
from ...numerics.exponentials import apply_in_turn, exp_hermitian
from ...pulses.dynamics.dynamics import Dynamics
from ...pulses.dynamics.simplification import REPORT_FAULT
from ...pulses.program.program import FRAME_CHANGES, Instruction
from .timetable import ScheduledGate

# The distance between the states that rounding explains: in any case, and for each radian of each
# gate. A carrier's polynomial is good to 1e-9, and so is an edge in the longest program.
_TOLERANCE, _TOLERANCE_PER_RADIAN = 1e-7, 1e-8


def checked(dynamics: Dynamics, gates: Sequence[ScheduledGate]) -> Dynamics:
    """`dynamics`, once it is known to play the default shapes among `gates` faithfully."""
    exact = [g for g in gates if g.kind == "gate" and not g.played.calibrated]
    if not exact:
        return dynamics
    start = _generic_state(len(dynamics.qubits))
    # A calibration may set a qubit's frame or detune it, for which a circuit has no instruction.
    reframed = {
        step.channel for gate in gates for step in gate.played.steps if step.kind in FRAME_CHANGES
    }
    if len(exact) == len(gates):
        played = dynamics.columns[dynamics.register.computational] @ start
    else:
        played = _default_shapes_alone(dynamics, exact, reframed, start)
    expected = after_gates(exact, dynamics.qubits, start, reframed)
    assert expected is not None
    distance = np.linalg.norm(played - np.exp(1j * np.angle(np.vdot(expected, played))) * expected)
    largest = max([pi, *(abs(angle) for gate in exact for angle in gate.angles)])
    if not distance <= _TOLERANCE + _TOLERANCE_PER_RADIAN * largest * len(exact):
        raise RuntimeError(
            f"The pulses made for {dynamics.program.name!r} do not play its gates: without noise "
            f"they end {distance:.2g} from the gates' state, so no figure is given. {REPORT_FAULT}"
        )
    return dynamics


@cache
def _generic_state(count: int) -> Array:
    """Two gates that differ by more than a phase are all but certain to differ on this state."""
    vector = np.random.default_rng(0).standard_normal((2**count, 2)) @ [1, 1j]
    return vector / np.linalg.norm(vector)


def after_gates(
    gates: Sequence[ScheduledGate],
    qubits: Sequence[int],
    start: Array,
    reframed: Collection[str] = (),
) -> Array | None:
    """What the gates' matrices make of a state or of columns, or None if a gate has no matrix.

    Virtual Z rotations on the `reframed` channels are left out.
    """
    getters = {gate.definition.matrix for gate in gates if gate.definition}
    matrices = {getter: getter() for getter in getters}
    # Axis 0 belongs to the most significant qubit, which is the last.
    state = start.reshape((2,) * len(qubits) + (-1,))
    for gate in gates:
        if gate.definition is None or (matrix := matrices[gate.definition.matrix]) is None:
            return None
        if gate.played.frame and f"d{gate.qubits[0]}" in reframed:
            matrix = (
                np.exp(-1j * gate.played.frame * (np.arange(len(matrix)) & 1))[:, None] * matrix
            )
        axes = [len(qubits) - 1 - qubits.index(qubit) for qubit in reversed(gate.qubits)]
        front = np.moveaxis(state, axes, range(len(axes)))
        front = (matrix @ front.reshape(len(matrix), -1)).reshape(front.shape)
        state = np.moveaxis(front, range(len(axes)), axes)
    return state.reshape(start.shape)


def _default_shapes_alone(
    dynamics: Dynamics, gates: Sequence[ScheduledGate], reframed: Collection[str], start: Array
) -> Array:
    """The state after H less all that is no default shape, in the frames of the qubits' carriers.

    There that rest is constant between the shapes' edges. On `reframed` channels, each shape is
    seen in the frame in which it plays.
    """
    program, register, dt = dynamics.program, dynamics.register, dynamics.device.dt
    places = {
        (step.channel, gate.start + step.start) for gate in gates for step in gate.played.steps
    }
    shapes: list[Instruction] = []
    others: list[Instruction] = []
    for step in program.instructions:
        own = step.kind == "ideal" and (step.channel, step.start) in places
        (shapes if own else others).append(step)
    rest = replace(program, instructions=tuple(others))
    background = Dynamics(rest, dynamics.device, dynamics.qubits)
    drives = [term for name in background.driven for term in background.drive(name)]

    edges = np.unique([0, program.duration, *(end for s in shapes for end in (s.start, s.stop))])
    samples = (edges[:-1] + edges[1:]) // 2
    times, inside = (samples + 0.5) * dt, register.computational
    weights = np.column_stack(
        [dynamics.hamiltonian.values(times), -np.ones(len(times)), *(-c(times) for _, c in drives)]
    )
    parts = (*dynamics.hamiltonian.basis, background.static, *(matrix for matrix, _ in drives))
    blocks = np.array([part[np.ix_(inside, inside)] for part in parts])

    frames, final = np.zeros((len(times), len(inside))), np.zeros(len(inside))
    for qubit in dynamics.qubits:
        name, excited = f"d{qubit}", register.levels[qubit][inside]
        angles = (dynamics.carrier(name) - dynamics.frame[qubit]) * times
        if name in reframed:
            for step, phases in dynamics.signals[name].frames.items():
                during = slice(*np.searchsorted(samples, [step.start, step.stop]))
                angles[during] += phases[samples[during] - step.start]
        else:
            final += dynamics.frame_phases.get(name, 0.0) * excited
        frames += np.outer(angles, excited)

    state = start[:, None]
    for batch in batches(len(times), len(inside) ** 2):
        turns = np.exp(1j * frames[batch])
        areas = np.tensordot(weights[batch] * np.diff(edges)[batch, None] * dt, blocks, axes=1)
        steps = exp_hermitian(turns.conj()[:, :, None] * areas * turns[:, None])
        state = apply_in_turn(steps, np.arange(len(steps)), state)[-1]
    return np.exp(-1j * final) * state[:, 0]
