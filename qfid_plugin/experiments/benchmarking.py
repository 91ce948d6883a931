"""Randomized benchmarking of one or two qubits, with the user's own gates."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import qutip

from .. import _checks
from .._arguments import MatrixLike
from .._types import Array
from ..numerics import matrices
from ..problem.qutip.argument_reader import Reader
from ..problem.qutip.validation import NORM_TOLERANCE, read_subspace
from ..sequences.experiment import Experiment
from ..sequences.step import Step, model_of, unitary_of
from .clifford_group import ORDERS, CliffordGroup, nearest_clifford

#: A step, a unitary, or a list of them that holds a step.
OwnGate: TypeAlias = Step | MatrixLike | Sequence[Step | MatrixLike]
# The largest infidelity that counts as a calibration error: a qubit's turn by 0.35 rad.
_CALIBRATION_ERROR = 0.02
_BYTES_PER_STEP = 32


class _CheckedGate(NamedTuple):
    name: str
    played: list[Any]
    unitary: Array
    duration: float


def randomized_benchmarking(
    gates: Sequence[OwnGate] | Mapping[Any, OwnGate],
    lengths: Sequence[int] | Array,
    *,
    count: int,
    interleave: OwnGate | None = None,
    subspace: Sequence[int] | None = None,
    seeds: int | np.random.SeedSequence | None = None,
) -> list[list[Experiment]]:
    """For each length, `count` sequences of that many random Cliffords and then their inverse.

    Each starts in the first computational state, and its value is the probability of returning
    there. Calibration errors and leakage therefore count, as they do in a lab.

    Cliffords are drawn uniformly. Each is played as its shortest word in `gates`: the one that
    takes the least time, and of those the fewest gates. The identity is left out, unless one of
    `gates` is an identity.

    Args:
        gates: A list or dictionary of gates that generate the Clifford group of one or two qubits.
            Each is a `Step`, a unitary, or a list of them that holds a `Step`. Without noise, each
            must be within an infidelity of 0.02 of a Clifford.
        lengths: The numbers of random Cliffords.
        count: The number of sequences of each length.
        interleave: A Clifford in the same forms, or a wait, to play after each random Clifford.
        subspace: For gates on more levels, the indices of |0⟩ and |1⟩, or of |00⟩ to |11⟩.
        seeds: Fixes the random Cliffords, which do not depend on `gates` or on `interleave`.

    Examples:
        >>> import numpy as np, qutip, qfid_plugin as qf
        >>> drives = [np.pi / 4 * axis for axis in (qutip.sigmax(), qutip.sigmay())]
        >>> gates = [qf.Step(H, 1, couplings={"amplitude": H}) for H in drives]
        >>> sequences = qf.experiments.randomized_benchmarking(gates, [1, 10], count=3, seeds=1)
        >>> qf.predict(sequences, {"amplitude": qf.QuasiStaticNoise(0.01)}).mean.shape
        (2, 3)
    """
    if not isinstance(gates, Mapping | list | tuple) or not gates:
        raise TypeError(f"gates must be a list or dictionary of Steps and unitaries, got {gates!r}")
    if not isinstance(lengths, Sequence | np.ndarray) or np.ndim(lengths) != 1 or not len(lengths):
        raise TypeError(f"lengths must be a list of numbers of Cliffords, got {lengths!r}")
    sizes = [_checks.integer(f"lengths[{i}]", length, 0) for i, length in enumerate(lengths)]
    count = _checks.integer("count", count, 1)
    if not (seeds is None or isinstance(seeds, np.random.SeedSequence)):
        seeds = _checks.integer("seeds", seeds, 0)

    reader = Reader([0.0, 1.0])
    named = gates.items() if isinstance(gates, Mapping) else enumerate(gates)
    own = [_read_gate(reader, f"gates[{key!r}]", gate) for key, gate in named]
    dim = len(own[0].unitary)
    extra = _CheckedGate("interleave", [], np.eye(dim), 0.0)
    extra = extra if interleave is None else _read_gate(reader, "interleave", interleave)
    inside = _computational_states(subspace, dim)
    group, identity = _group_of(own, inside)
    after_each = _clifford_of(extra, inside)

    @cache
    def played(element: int) -> list[Any]:
        return [each for gate in group.word(element) for each in own[gate].played] or identity

    typical = np.mean([len(played(each)) for each in range(24)]) + len(extra.played) + 1
    _checks.require_memory(
        count * sum(1000 + _BYTES_PER_STEP * typical * size for size in sizes),
        "The sequences",
        "Lower count or lengths",
    )
    start = qutip.basis(
        list(reader.dims), np.array(np.unravel_index(inside[0], reader.dims)).tolist()
    )

    def experiment(row: list[int], inverse: int) -> Experiment:
        sequence = [each for element in row for each in played(element) + extra.played]
        return Experiment(sequence + played(inverse), start, start)

    rng = np.random.default_rng(seeds)
    drawn = (rng.integers(len(group.elements), size=(count, size)) for size in sizes)
    return [
        list(map(experiment, rows.tolist(), group.inverses(rows, after_each).tolist()))
        for rows in drawn
    ]


def _read_gate(reader: Reader, name: str, given: Any) -> _CheckedGate:
    """`reader` holds all gates to one space."""
    if isinstance(given, Step):
        model = model_of(given)
        reader.check_space(name, model.hamiltonian.dim, model.dims)
        return _CheckedGate(name, [given], unitary_of(given), given.duration)
    if isinstance(given, list | tuple) and any(isinstance(each, Step) for each in given):
        parts = [_read_gate(reader, f"{name}[{i}]", each) for i, each in enumerate(given)]
        played = [each for part in parts for each in part.played]
        unitary = np.eye(len(parts[0].unitary))
        for part in parts:
            unitary = part.unitary @ unitary
        return _CheckedGate(name, played, unitary, sum(part.duration for part in parts))
    unitary = matrices.dense(reader.matrix(name, given))
    if abs(np.linalg.svd(unitary, compute_uv=False) - 1).max() > NORM_TOLERANCE:
        raise ValueError(f"{name} must be a Step or a unitary. A Hamiltonian belongs in a Step.")
    return _CheckedGate(name, [given], unitary, 0.0)


def _computational_states(subspace: Any, dim: int) -> Array:
    inside = np.arange(dim) if subspace is None else read_subspace(subspace, dim)
    if len(inside) not in ORDERS:
        what = "gates act on" if subspace is None else "subspace lists"
        raise ValueError(
            f"{what} {len(inside)} states, but benchmarking takes one or two qubits. Give their 2 "
            "or 4 computational states as subspace."
        )
    return inside


def _clifford_of(gate: _CheckedGate, inside: Array) -> Array:
    permutation, infidelity = nearest_clifford(gate.unitary[np.ix_(inside, inside)])
    if infidelity > _CALIBRATION_ERROR:
        raise ValueError(
            f"{gate.name} must be a Clifford gate, but without noise its infidelity from the "
            f"nearest is {infidelity:.2g} or more, leakage included. The limit is "
            f"{_CALIBRATION_ERROR}."
        )
    return permutation


def _group_of(gates: list[_CheckedGate], inside: Array) -> tuple[CliffordGroup, list[Any]]:
    """The group, and what is played for its identity."""
    permutations, dim = np.array([_clifford_of(gate, inside) for gate in gates]), len(inside)
    group = CliffordGroup(permutations, np.array([gate.duration for gate in gates]), dim)
    if len(group.elements) < ORDERS[dim]:
        needs = "π/2 turns about two axes" + " on each qubit, and a gate such as CZ" * (dim == 4)
        raise ValueError(
            f"gates generate only {len(group.elements)} of the {ORDERS[dim]} Cliffords. The whole "
            f"group needs, for example, {needs}."
        )
    idle = np.flatnonzero(group.index(permutations) == group.identity)[:1].tolist()
    used = {*group.last_gates.tolist(), *idle}
    if unused := [gate.name for index, gate in enumerate(gates) if index not in used]:
        _checks.warn(
            f"No sequence plays {', '.join(unused)}: other gates make the same Clifford at least "
            "as quickly. To benchmark a gate, pass it as interleave.",
            UserWarning,
        )
    return group, gates[idle[0]].played if idle else []
