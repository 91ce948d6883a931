"""Measure the error of the product of cosines, by simulating small clusters of errors exactly.

The terms whose keys lie in the span of r keys act on only 2^r states, however wide the circuit.
Simulating those shows what the product misses there: errors that multiply to the identity, and
errors that are turned by a large angle which decoupling later cancels.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from .._types import Array
from .clifford_frame import PulledBackErrors
from .gate_errors import GateErrors

_RANK = 8
_CLUSTERS = 3
# Clusters miss what straddles their edges.
_SAFETY = 2.0


def relative_fidelity_error(
    errors: GateErrors, terms: PulledBackErrors, dephasing: Array, angles: Array
) -> float:
    """An estimate of |δF|/F for the mean over these paths.

    Args:
        dephasing: Each term's probability of a flip, which is simulated as a random angle.
        angles: `(rows, paths)`.
    """
    sizes = abs(terms.term_angles) @ np.mean(angles**2, axis=1) + dephasing
    if not (groups := np.count_nonzero(np.unique(terms.groups[sizes > 0]))):
        return 0.0
    timelines = defaultdict(list)
    for index, location in enumerate(errors.locations):
        for qubit in location.qubits:
            timelines[qubit].append(index)
    generator = np.random.default_rng(0)
    # The largest term, and typical ones.
    centres = [sizes.argmax(), *generator.choice(len(sizes), _CLUSTERS - 1, p=sizes / sizes.sum())]
    missed, covered = 0.0, set[int]()
    for centre in np.searchsorted(terms.bounds, centres, side="right") - 1:
        basis = _basis_around(int(centre), errors, terms, timelines, sizes)
        span = [0]
        for key in basis:
            span += [other ^ key for other in span]
        state_of = np.full(len(terms.keys), -1)
        for state, key in enumerate(span):
            if key in terms.group_of:
                state_of[terms.group_of[key]] = state
        members = np.flatnonzero((state_of[terms.groups] >= 0) & (sizes > 0))
        if not (new := set(terms.groups[members].tolist()) - covered - {0}):
            continue
        covered |= new
        kicks = generator.standard_normal((len(members), angles.shape[1]))
        drawn = terms.term_angles[members] @ angles + np.sqrt(dephasing[members, None]) * kicks
        signs = [_sign_mask(terms.z_parts[term], basis) for term in members]
        states = state_of[terms.groups[members]]
        missed += _discrepancy(len(basis), states, signs, terms.phases[members], drawn)
    return _SAFETY * missed * groups / max(len(covered), 1)


def _basis_around(
    centre: int,
    errors: GateErrors,
    terms: PulledBackErrors,
    timelines: Mapping[int, Sequence[int]],
    sizes: Array,
) -> list[int]:
    """Independent keys of the errors nearest to a location: on its qubits, then on neighbours."""
    basis: list[int] = []
    qubits = list(errors.locations[centre].qubits)
    for qubit in qubits:
        for index in sorted(timelines[qubit], key=lambda index: abs(index - centre)):
            own = slice(*terms.bounds[index : index + 2])
            for group in terms.groups[own][sizes[own] > 0].tolist():
                key = terms.keys[group]
                for known in basis:
                    key = min(key, key ^ known)
                if key:
                    basis.append(key)
                if len(basis) == _RANK:
                    return basis
            qubits += [other for other in errors.locations[index].qubits if other not in qubits]
    return basis


def _sign_mask(z_part: int, basis: Sequence[int]) -> int:
    """The basis keys on which a term with this Z part changes sign."""
    return sum(((z_part & key).bit_count() & 1) << bit for bit, key in enumerate(basis))


def _discrepancy(
    rank: int, states: Array, signs: Sequence[int], phases: Array, angles: Array
) -> float:
    """|exact − product|/product for the mean fidelity, plus its standard error."""
    indices, paths = np.arange(2**rank), angles.shape[1]
    parity = np.array([1 - 2 * (index.bit_count() & 1) for index in range(2**rank)])
    sums = np.zeros((2**rank, paths), dtype=complex)
    np.add.at(sums, states, phases[:, None] * angles)
    approximate = np.prod(np.cos(abs(sums[1:])) ** 2, axis=0)
    vector = np.zeros_like(sums)
    vector[0] = 1
    for state, sign, phase, angle in zip(states, signs, phases, angles, strict=True):
        if state or sign:
            source = indices ^ state
            moved = vector[source]
            moved *= np.outer(-1j * phase * parity[source & sign], np.sin(angle))
            vector *= np.cos(angle)
            vector += moved
    # Written with the infidelities, so that rounding does not pass for a discrepancy.
    exact = np.sum(abs(vector[1:]) ** 2, axis=0)
    with np.errstate(divide="ignore"):
        differences = exact + np.expm1(np.log1p(-(np.sin(abs(sums[1:])) ** 2)).sum(axis=0))
    spread = differences.std() / np.sqrt(paths)
    return float((abs(differences.mean()) + spread) / max(approximate.mean(), 1e-300))
