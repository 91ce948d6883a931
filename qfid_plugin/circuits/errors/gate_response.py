"""What noise at each moment of a gate does to the state after it, to first order.

Noise S ∘ dX at the time t acts as the error V S V† dX after the gate, where V is the rest of the
gate. This is the toggling frame of filter-function theory.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ..._types import Array
from ...numerics.exponentials import exp_hermitian_at
from ...numerics.matrices import dagger
from ...problem.measure import overlap_infidelity
from ...problem.propagation import noiseless
from ...problem.qutip.adapter import gate_problem
from ...pulses.dynamics.dynamics import Dynamics
from . import paulis

MOST_QUBITS = 3
FINE_STEPS = 256
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class GateResponse:
    """A gate on k qubits. Time runs from 0 to 1, and operators are given by Pauli coefficients.

    Its controls are the number operator of each qubit, and then the drive of each channel.

    Attributes:
        unitary: The noiseless gate.
        edges: The edges of the steps on which the operators are given.
        controls: `(controls, steps, 4^k)`. A drive is in radians per duration of the gate.
        lowering: `(k, steps, 4^k)`: each qubit's lowering operator.
        leakage: `(controls, steps, m)`: the part that leaves the computational states, if any.
        miss: The infidelity between `unitary` and what the pulses play without noise.
    """

    unitary: Array
    edges: Array
    controls: Array
    lowering: Array
    leakage: Array | None = None
    miss: float = 0.0

    @property
    def width(self) -> int:
        return len(self.lowering)

    def support(self, controls: Sequence[int]) -> tuple[str, ...]:
        """The Pauli strings that noise on these controls can cause."""
        present = self.controls[list(controls)].any(axis=(0, 1))
        return tuple(np.array(paulis.labels(self.width))[present].tolist())

    def is_constant(self, control: int) -> bool:
        """Whether only the integral of the noise over the gate matters."""
        return self.leakage is None and np.ptp(self.controls[control], axis=0).max() < _ROUNDING

    @cached_property
    def turns(self) -> bool:
        """Whether any of its errors can fail to commute with a qubit's number operator."""
        return not set("".join(self.support(range(len(self.controls))))) <= {"I", "Z"}

    def moment(self, control: int, until: Array) -> Array:
        """As `integral`, of the operator times the time."""
        return running_integral(self.edges**2 / 2, self.controls[control], until**2 / 2)

    def integral(self, control: int, until: Array) -> Array:
        """The integral of a control's operator from 0 to each of `until`."""
        return running_integral(self.edges, self.controls[control], until)

    @cached_property
    def jumps(self) -> Array:
        """`(k, 2, 4^k, 4^k)`: for each qubit, χ of its decay and of its dephasing at unit rate.

        The dissipator is Σ χ[P, Q] (P ρ Q − {Q P, ρ}/2).
        """
        operators = np.stack([self.lowering, self.controls[: self.width]], axis=1)
        weighted = operators * np.diff(self.edges)[:, None]
        return _cleaned(weighted.swapaxes(2, 3) @ operators.conj())


def running_integral(edges: Array, values: Array, until: Array) -> Array:
    """The integral of a step function with the rows `values`, from 0 to each of `until`."""
    totals = np.cumsum(values * np.diff(edges)[:, None], axis=0)
    step = np.clip(np.searchsorted(edges, until) - 1, 0, len(values) - 1)
    return totals[step] - (edges[step + 1] - until)[:, None] * values[step]


def ideal_response(
    width: int, segments: Sequence[tuple[float, Array]] = (), frame: float = 0.0
) -> GateResponse:
    """Rectangular pulses on one channel, then a virtual Z on the first qubit.

    Args:
        segments: Each one's fraction of the duration, and G of the exp(−iG) that it makes.
    """
    dim = 2**width
    bits = np.arange(dim) >> np.arange(width)[:, None] & 1
    edges, propagators, drive = [np.zeros(1)], [], []
    unitary = np.eye(dim, dtype=complex)
    for fraction, generator in segments or [(1.0, np.zeros((dim, dim)))]:
        count = FINE_STEPS if generator.any() else 1
        elapsed = np.r_[(np.arange(count) + 0.5) / count, 1]
        turns = exp_hermitian_at(generator, elapsed, unitary)
        edges.append(edges[-1][-1] + fraction * np.arange(1, count + 1) / count)
        propagators.append(turns[:-1])
        drive.append(np.broadcast_to(generator / fraction, (count, dim, dim)))
        unitary = turns[-1]
    unitary = np.exp(1j * frame * bits[0])[:, None] * unitary
    lowering = [np.diag(bit[2**qubit :], 2**qubit) for qubit, bit in enumerate(bits)]
    controls = [*map(np.diag, bits), *([np.concatenate(drive)] if segments else [])]
    back = np.concatenate(propagators) @ dagger(unitary)
    return GateResponse(
        unitary,
        np.concatenate(edges),
        np.array([_traceless(dagger(back) @ each @ back).real for each in controls]),
        np.array([_traceless(dagger(back) @ each @ back) for each in lowering]),
    )


def calibrated_response(dynamics: Dynamics, intended: Array | None) -> GateResponse:
    """A gate's own pulses, played on its qubits alone. Its drives are `dynamics.driven`.

    Args:
        intended: The gate that the pulses stand for; by default the one nearest to what they play.
    """
    register, samples = dynamics.register, dynamics.program.duration
    inside = register.computational
    played = dynamics.columns
    unitary = scipy.linalg.polar(played[inside])[0] if intended is None else intended
    miss = overlap_infidelity(played, np.eye(register.dim)[:, inside] @ unitary)
    if not samples:
        idle = ideal_response(len(register.qubits))
        return GateResponse(unitary, idle.edges, idle.controls, idle.lowering, miss=miss)
    edges = np.linspace(0, 1, samples * math.ceil(FINE_STEPS / samples) + 1)
    middles = (edges[1:] + edges[:-1]) / 2 * dynamics.duration
    problem = gate_problem(dynamics.hamiltonian, np.r_[0, middles, dynamics.duration], [])
    propagators = noiseless(problem)[1:-1]

    def pulled_back(operator: Array) -> Array:
        return dagger(propagators) @ operator @ propagators[:, :, inside]

    def after_gate(columns: Array) -> Array:
        return _traceless(unitary @ columns[..., inside, :] @ dagger(unitary))

    operators = [register.number(qubit) for qubit in register.qubits]
    for name in dynamics.driven:
        terms = [matrix * poly(middles)[:, None, None] for matrix, poly in dynamics.drive(name)]
        operators.append(dynamics.duration * sum(terms, np.zeros_like(propagators)))
    controls = np.array([pulled_back(operator) for operator in operators])
    lowering = np.array([pulled_back(register.lowering(qubit)) for qubit in register.qubits])
    outside = np.delete(controls, inside, axis=2).reshape(len(controls), len(middles), -1)
    leakage = np.concatenate([outside.real, outside.imag], axis=2) / math.sqrt(len(inside))
    return GateResponse(
        unitary,
        edges,
        after_gate(controls).real,
        after_gate(lowering),
        leakage if leakage.size else None,
        miss,
    )


def _traceless(operators: Array) -> Array:
    coefficients = paulis.coefficients(operators)
    coefficients[..., 0] = 0
    return _cleaned(coefficients)


def _cleaned(values: Array) -> Array:
    """Without rounding errors, which would otherwise count as terms."""
    real, imaginary = (np.where(abs(p) < _ROUNDING, 0, p) for p in (values.real, values.imag))
    return real + 1j * imaginary


WAIT = ideal_response(1)
