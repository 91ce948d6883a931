"""Read the physics that `optimize_pulse` is given, with the readers of the other solvers."""

import numbers
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ... import _checks
from ..._types import Array
from ...noise.processes.base import NoiseProcess
from ...numerics import matrices
from ...problem.local_phases import qubit_bits
from ...problem.measure import Measure
from ...problem.operators import Operator
from ...problem.qutip.adapter import gate_problem, state_problem
from ...problem.qutip.argument_reader import Reader
from ...problem.qutip.spaces import as_qobj
from ...problem.qutip.validation import check_process, noise_pairs
from ...problem.superoperators import lindblad_generator
from ..model.controlled_system import ControlledSystem, spread
from ..search.design_problem import MAX_STEPS
from .advice import advising_on_target
from .limit_arguments import control_indices

MAX_DIM, MAX_LOSSY_DIM, MAX_ENTRIES = 128, 32, 1024
# With a range of durations that starts at 0, the shortest is this share of the longest.
_SHORTEST_SHARE = 0.01


class Physics(NamedTuple):
    """The system and its target.

    Attributes:
        given: The drift, the controls and the noise operators as they were given.
        searched: The same with `c_ops`, whose superoperators may also add to the drift.
        names: The sources' names, if `noise_ops` was a dictionary.
        measure: With the target divided by `best_fidelity`, so that the search aims at F = 1.
        best_fidelity: The most that any state scores: the target's largest eigenvalue.
        bits: As in `Objective`.
    """

    times: Array
    given: ControlledSystem
    searched: ControlledSystem
    processes: tuple[NoiseProcess, ...]
    names: tuple[str, ...]
    measure: Measure
    best_fidelity: float
    bits: Array | None
    dims: tuple[int, ...]


def read_physics(
    drift: Any,
    controls: Any,
    tlist: Any,
    noise_ops: Any,
    *,
    target: Any,
    psi0: Any,
    subspace: Any,
    c_ops: Any,
    up_to: Any,
) -> Physics:
    reader = Reader(tlist)
    if len(reader.times) - 1 > MAX_STEPS:
        raise ValueError(
            f"tlist has {len(reader.times) - 1} segments, past the limit of {MAX_STEPS}"
        )
    if getattr(drift, "issuper", False):
        raise TypeError(
            "drift must be a Hamiltonian, but is a superoperator. Give its Hamiltonian as drift "
            "and its collapse operators as c_ops. Or pass drift=None and c_ops=[the Liouvillian]."
        )
    absent = drift is None or (isinstance(drift, numbers.Real) and drift == 0)
    static = None if absent else _constant("drift", reader.hermitian("drift", drift))
    driven = _read_controls(reader, controls)
    static = np.zeros_like(driven[0]) if static is None else static
    names = tuple(noise_ops) if isinstance(noise_ops, Mapping) else ()
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"noise_ops as a dictionary must have strings as keys, got {[*names]}")
    listed = list(noise_ops.values()) if isinstance(noise_ops, Mapping) else noise_ops
    fixed, gains, processes = _read_noise(reader, listed, driven)

    if target is None:
        raise ValueError("target must be given: it is the gate, or with psi0 the state, to reach")
    if psi0 is not None and up_to is not None:
        raise ValueError("up_to applies to a gate, but psi0 makes the aim a state")
    hamiltonian, ends = as_qobj(static, reader.dims), reader.times[[0, -1]]
    shared = {"target": target, "subspace": subspace, "c_ops": c_ops}
    with advising_on_target(), warnings.catch_warnings():
        # These would be about the drift alone. The solver that judges the pulse gives its own.
        warnings.simplefilter("ignore", UserWarning)
        if psi0 is None:
            problem = gate_problem(hamiltonian, ends, [], up_to=up_to, **shared)
        else:
            problem = state_problem(hamiltonian, psi0, ends, [], **shared)
    measure = problem.measure
    if measure.branches > 1:
        raise ValueError("psi0 must be a pure state for pulse design")
    if len(measure.goal) > 1:
        raise ValueError("target must not depend on time: only the end of the pulse is judged")
    if measure.dim * measure.k > MAX_ENTRIES:
        raise ValueError(
            f"Pulse design is limited to {MAX_ENTRIES} for the dimension times that of subspace, "
            f"but they are {measure.dim} and {measure.k}"
        )
    given = ControlledSystem(static, driven, fixed, gains)
    dissipator = _dissipator(problem.c_ops, measure.dim)
    searched = replace(given, drift=_constant("c_ops", problem.hamiltonian), dissipator=dissipator)
    rows = np.abs(measure.initial).argmax(axis=0)
    bits = None if up_to is None else qubit_bits(rows, problem.dims)
    measure, best = _attainable(measure)
    return Physics(
        reader.times, given, searched, processes, names, measure, best, bits, problem.dims
    )


def _attainable(measure: Measure) -> tuple[Measure, float]:
    """The measure of F / best, and the best F."""
    best = float(np.linalg.norm(measure.goal[0], axis=0).max() ** 2)
    if best == 0:
        raise ValueError("target is zero, so every pulse has the fidelity 0")
    if best > 1 - 1e-12:
        return measure, 1.0
    return replace(measure, target=measure.goal / np.sqrt(best)), best


def _constant(name: str, operator: Operator) -> Array:
    if operator.terms:
        raise ValueError(f"{name} must not depend on time. Only the controls' amplitudes do.")
    if not 1 < operator.dim <= MAX_DIM:
        raise ValueError(f"{name} has dimension {operator.dim}; pulse design takes 2 to {MAX_DIM}")
    return np.ascontiguousarray(matrices.dense(operator.constant))


def _read_controls(reader: Reader, given: Any) -> Array:
    stacked = isinstance(given, np.ndarray) and given.ndim == 3
    if not (stacked or isinstance(given, list | tuple)) or not len(given):
        raise TypeError("controls must be a list of one or more operators, such as [X / 2, Y / 2]")
    controls = []
    for index, operator in enumerate(given):
        name = f"controls[{index}]"
        controls.append(_constant(name, _hermitian_control(reader, name, operator)))
        if spread(controls[-1]) <= 1e-12 * np.abs(controls[-1]).max():
            raise ValueError(f"{name} is a multiple of the identity, and so controls nothing")
    return np.array(controls)


def _hermitian_control(reader: Reader, name: str, given: Any) -> Operator:
    if getattr(given, "issuper", False):
        raise TypeError(
            f"{name} is a superoperator. Give the Hamiltonian that it is the Liouvillian of; "
            "losses cannot be controlled."
        )
    operator = reader.operator(name, given)
    try:
        return operator.hermitian(name, 0.0)
    except ValueError:
        raise ValueError(
            f"{name} must be Hermitian, since amplitudes are real. For a drive ε·a + ε*·a†, give "
            "the quadratures [a + a.dag(), 1j * (a - a.dag())], whose amplitudes are Re ε and Im ε."
        ) from None


def _read_noise(
    reader: Reader, given: Any, controls: Array
) -> tuple[Array, Array, tuple[NoiseProcess, ...]]:
    pairs = noise_pairs(given)
    fixed = np.zeros((len(pairs), *controls.shape[1:]), dtype=complex)
    gains = np.zeros((len(pairs), len(controls)))
    for source, (name, operator, process) in enumerate(pairs):
        check_process(name, process, reader.times)
        listed = operator if isinstance(operator, list | tuple) else [operator]
        if isinstance(operator, str):
            if operator != "drive":
                raise ValueError(
                    f"{name} must start with an operator, 'drive' or the index of a control; "
                    f"got {operator!r}"
                )
            gains[source] = 1
        elif listed and all(isinstance(item, numbers.Number) for item in listed):
            gains[source, control_indices(f"the controls in {name}", listed, len(controls))] = 1
        else:
            label = f"the operator in {name}"
            fixed[source] = _constant(label, reader.hermitian(label, operator, lasting=False))
    return fixed, gains, tuple(process for _, _, process in pairs)


def _dissipator(c_ops: tuple[Any, ...], dim: int) -> Array | None:
    if not c_ops:
        return None
    if dim > MAX_LOSSY_DIM:
        raise ValueError(
            f"With c_ops, pulse design takes dimensions up to {MAX_LOSSY_DIM}, not {dim}"
        )
    generator = lindblad_generator(Operator(np.zeros((dim, dim), dtype=complex)), c_ops)
    if generator.terms:
        raise ValueError("c_ops must not depend on time. Only the controls' amplitudes do.")
    dissipator = -1j * matrices.dense(generator.constant)
    return dissipator if dissipator.any() else None


def read_durations(given: Any, listed: float, *, has_guess: bool) -> tuple[float, float]:
    """The shortest and the longest duration. `listed` is that of `tlist`."""
    if given is None:
        return listed, listed
    ends = _checks.real_array("durations", given)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise ValueError(f"durations must be (shortest, longest), not negative; got {given!r}")
    shortest, longest = float(ends[0] or _SHORTEST_SHARE * ends[1]), float(ends[1])
    if has_guess and not shortest * (1 - 1e-12) <= listed <= longest * (1 + 1e-12):
        raise ValueError(f"guess lasts as long as tlist, {listed:.6g}, which is outside durations")
    return shortest, longest


def read_fraction(objective: Any, tail_fraction: Any) -> float:
    """The share of worst shots whose mean is minimised."""
    if _checks.one_of("objective", objective, ("mean", "tail")) == "mean":
        if tail_fraction is not None:
            raise ValueError("tail_fraction applies to objective='tail', but objective is 'mean'")
        return 1.0
    fraction = (
        0.01 if tail_fraction is None else _checks.real_number("tail_fraction", tail_fraction)
    )
    if not 1e-4 <= fraction < 1:
        raise ValueError(f"tail_fraction must be at least 0.0001 and below 1, got {tail_fraction}")
    return fraction
