"""Measure the error of the product of cosines, by simulating small clusters of errors exactly.

The terms whose keys lie in the span of r keys act on only 2^r states, however wide the circuit.
Simulating those shows what the product misses there: errors that multiply to the identity, and
errors that are turned by a large angle which decoupling later cancels.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from .._types import Array
from . import paulis
from .clifford_frame import PulledBackErrors
from .gate_errors import GateErrors

_RANK = 8
_CLUSTERS = 3
# Clusters miss what straddles their edges.
_SAFETY = 2.0
# A location's terms act together. Past the first of these angles, in radians, they are split into
# symmetric steps of at most the second.
_UNSPLIT_ANGLE, _STEP_ANGLE, _MOST_STEPS = 0.05, 0.3, 16
# How many of a cluster's states are followed through the rest of the circuit.
_FOLLOWED_STATES = 3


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
    if (tilted := sizes * _is_tilted(terms)).max() > _UNSPLIT_ANGLE**2:
        centres.append(tilted.argmax())
    group_sizes = np.sqrt(np.bincount(terms.groups, sizes, len(terms.keys)))
    size_of = {key: size for key, size in zip(terms.keys, group_sizes, strict=True) if key and size}
    missed, covered, coherent = 0.0, set[int](), dict[int, float]()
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
        locations = np.searchsorted(terms.bounds, members, side="right")
        discrepancy, residuals = _compared(
            len(basis), locations, states, signs, terms.phases[members], drawn
        )
        missed += discrepancy
        for key, error in _added_coherently(span, residuals, size_of):
            coherent[key] = max(error, coherent.get(key, 0.0))
    return _SAFETY * (missed * groups / max(len(covered), 1) + sum(coherent.values()))


def _is_tilted(terms: PulledBackErrors) -> Array:
    """Whether each term is part of one rotation about an axis that is no Pauli string."""
    tilted = np.zeros(len(terms.groups), dtype=bool)
    for kind in terms.kinds:
        turning = np.any(abs(kind.mixing) > 1e-10, axis=1)
        if not paulis.all_commute(tuple(np.array(kind.strings)[turning].tolist())):
            tilted[np.add.outer(kind.first_terms, np.flatnonzero(turning))] = True
    return tilted


def _added_coherently(
    span: Sequence[int], residuals: Array, size_of: Mapping[int, float]
) -> Iterator[tuple[int, float]]:
    """Keys that pairs of errors reach from all over the circuit, and what scaling misses there.

    Their amplitudes add, and not their squares. On a GHZ state, for one, the X and Y errors of
    every qubit multiply to the same Z.
    """
    inside = [(state, size_of[key]) for state, key in enumerate(span) if key in size_of]
    counts, weights = np.zeros((2, len(span)))
    for (first, size), (second, other_size) in combinations(inside, 2):
        counts[first ^ second] += 1
        weights[first ^ second] += size * other_size
    for state in np.argsort(-counts * residuals)[:_FOLLOWED_STATES]:
        if counts[state]:
            everywhere = sum(
                size * size_of.get(key ^ span[state], 0.0) for key, size in size_of.items()
            )
            multiple = everywhere / 2 / weights[state]
            yield span[state], float(multiple * (multiple - 1) * residuals[state])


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


def _in_turn(
    locations: Array, states: Array, signs: Sequence[int], angles: Array
) -> Iterator[tuple[int, Array]]:
    """The terms to apply one after another, with their angles."""
    squares = np.mean(angles**2, axis=1)
    for own in np.split(np.arange(len(locations)), np.flatnonzero(np.diff(locations)) + 1):
        size = math.sqrt(squares[own].sum())
        if size > _UNSPLIT_ANGLE and any(
            int(states[i] & signs[j] ^ states[j] & signs[i]).bit_count() & 1
            for i, j in combinations(own, 2)
        ):
            steps = min(math.ceil(size / _STEP_ANGLE), _MOST_STEPS)
            yield from ((term, angles[term] / (2 * steps)) for term in [*own, *own[::-1]] * steps)
        else:
            yield from ((term, angles[term]) for term in own)


def _compared(
    rank: int, locations: Array, states: Array, signs: Sequence[int], phases: Array, angles: Array
) -> tuple[float, Array]:
    """How an exact simulation differs from the product, relative to the mean fidelity.

    Returns:
        The difference of the mean fidelities plus its standard error, and for each state the mean
        square of the amplitude that first order lacks.
    """
    indices, paths = np.arange(2**rank), angles.shape[1]
    parity = np.array([1 - 2 * (index.bit_count() & 1) for index in range(2**rank)])
    acting = (states > 0) | (np.array(signs) > 0)
    sums = np.zeros((2**rank, paths), dtype=complex)
    np.add.at(sums, states[acting], phases[acting, None] * angles[acting])
    vector = np.zeros_like(sums)
    vector[0] = 1
    for term, angle in _in_turn(locations, states, signs, angles):
        if acting[term]:
            source = indices ^ states[term]
            moved = vector[source]
            moved *= np.outer(-1j * phases[term] * parity[source & signs[term]], np.sin(angle))
            vector *= np.cos(angle)
            vector += moved
    # Written with the infidelities, so that rounding does not pass for a discrepancy.
    exact, sizes = np.sum(abs(vector[1:]) ** 2, axis=0), abs(sums[1:])
    with np.errstate(divide="ignore"):
        differences = exact + np.expm1(np.log1p(-(np.sin(sizes) ** 2)).sum(axis=0))
    spread = differences.std() / np.sqrt(paths)
    amplitude = np.exp(-1j * sums[0]) * np.prod(np.cos(sizes), axis=0)
    first_order = -1j * amplitude * np.tan(sizes) * np.exp(1j * np.angle(sums[1:]))
    residuals = np.r_[0, np.mean(abs(vector[1:] - first_order) ** 2, axis=1)]
    fidelity = max(np.mean(abs(amplitude) ** 2), 1e-300)
    return float((abs(differences.mean()) + spread) / fidelity), residuals / fidelity
