"""Measure the error of the product of cosines, by simulating small clusters of errors exactly.

The terms whose keys lie in the span of r keys act on only 2^r states, however wide the circuit.
Simulating those shows what the product misses there: errors that multiply to the identity, and
errors that are turned by a large angle which decoupling later cancels.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..errors import paulis
from ..errors.gate_errors import GateErrors
from .clifford_frame import PulledBackErrors
from .cluster_states import evolved
from .magnus_series import MagnusSeries

_RANK, _LEAST_RANK = 8, 4
# A cluster is made smaller while its locations times its amplitudes on all paths exceed this.
_MOST_WORK = 2**25
_TYPICAL = 2
# Clusters miss what straddles their edges.
_SAFETY = 2.0
# Past this angle, in radians, a rotation about a tilted axis gets a cluster of its own.
_TILTED_ANGLE = 0.05
# How many of a cluster's states are followed through the rest of the circuit.
_FOLLOWED_STATES = 3


class _Cluster(NamedTuple):
    """The terms whose keys lie in a span, with their effect.

    Attributes:
        span: The key of each state.
        members: The terms.
        sums: `(states, paths)`: the sum of the angles that lead to each state.
        vector: `(states, paths)`: the exact final state.
    """

    span: list[int]
    members: Array
    sums: Array
    vector: Array


class ClusterCheck:
    """Exact simulations of a few clusters, with which any order of the product can be compared.

    Args:
        dephasing: Each term's probability of a flip, which is simulated as a random angle.
        angles: `(rows, paths)`.
    """

    def __init__(
        self, errors: GateErrors, terms: PulledBackErrors, dephasing: Array, angles: Array
    ) -> None:
        # Each path is run with opposite kicks, which cancels most of their scatter.
        self._runs = 2 if dephasing.any() else 1
        angles = np.tile(angles[:, :: self._runs], self._runs)
        self._terms, self._angles, self._dephasing = terms, angles, dephasing
        # These paths may be much of a recording, and then say more about its mean.
        recorded = errors.recorded_paths if self._runs == 1 else None
        self._unseen = 1 - angles.shape[1] / recorded if recorded else 1.0
        self._sizes = sizes = abs(terms.term_angles) @ np.mean(angles**2, axis=1) + dephasing
        self._clusters: list[_Cluster] = []
        self._found: dict[MagnusSeries | None, float] = {}
        #: How much of the circuit each cluster stands for, in multiples of itself.
        self._multiples = np.zeros(0)
        if not np.any(terms.groups[sizes > 0]):
            return
        timelines = defaultdict(list)
        for index, location in enumerate(errors.locations):
            for qubit in location.qubits:
                timelines[qubit].append(index)
        self._generator = np.random.default_rng(0)
        # Typical terms stand for the rest of the circuit. The largest stand only for themselves.
        centres = [*self._generator.choice(len(sizes), _TYPICAL, p=sizes / sizes.sum())]
        centres.append(sizes.argmax())
        if (tilted := sizes * _is_tilted(terms)).max() > _TILTED_ANGLE**2:
            centres.append(tilted.argmax())
        covered, typical = np.zeros(len(terms.keys), dtype=bool), list[bool]()
        covered[0] = True
        for place, centre in enumerate(np.searchsorted(terms.bounds, centres, side="right") - 1):
            basis = _basis_around(int(centre), errors, terms, timelines, sizes)
            span, members, states = self._spanned(basis)
            if not covered[terms.groups[members]].all():
                covered[terms.groups[members]] = True
                self._clusters.append(self._simulated(span, members, states))
                typical.append(place < _TYPICAL or not typical)
        weights = sizes * (terms.groups > 0)
        own = np.array([weights[cluster.members].sum() for cluster in self._clusters])
        rest = weights[~covered[terms.groups]].sum()
        self._multiples = 1 + np.array(typical) * rest / (own @ typical or 1.0)

    def _spanned(self, basis: list[int]) -> tuple[list[int], Array, Array]:
        """The keys of a cluster's states, its terms, and the state to which each of them leads."""
        terms, span = self._terms, [0]
        for key in basis:
            span += [other ^ key for other in span]
        state_of = np.full(len(terms.keys), -1)
        for state, key in enumerate(span):
            if key in terms.group_of:
                state_of[terms.group_of[key]] = state
        members = np.flatnonzero((state_of[terms.groups] >= 0) & (self._sizes > 0))
        locations = np.unique(np.searchsorted(terms.bounds, members, side="right"))
        work = len(locations) * len(span) * self._angles.shape[1]
        if work > _MOST_WORK and len(basis) > _LEAST_RANK:
            return self._spanned(basis[:-1])
        return span, members, state_of[terms.groups[members]]

    def _simulated(self, span: list[int], members: Array, states: Array) -> _Cluster:
        terms, rank = self._terms, len(span).bit_length() - 1
        basis = [span[2**bit] for bit in range(rank)]
        masks = {z: _sign_mask(z, basis) for z in {terms.z_parts[term] for term in members}}
        signs = np.array([masks[terms.z_parts[term]] for term in members])
        acting = (states > 0) | (signs > 0)
        members, states, signs = members[acting], states[acting], signs[acting]
        kicks = self._generator.standard_normal((len(members), self._angles.shape[1] // self._runs))
        kicks = np.hstack([kicks, -kicks][: self._runs])
        drawn = terms.term_angles[members] @ self._angles
        drawn += np.sqrt(self._dephasing[members, None]) * kicks
        phases = terms.phases[members]
        sums = np.zeros((len(span), drawn.shape[1]), dtype=complex)
        np.add.at(sums, states, phases[:, None] * drawn)
        listed = list(zip(states.tolist(), signs.tolist(), phases.tolist(), strict=True))
        locations = np.searchsorted(terms.bounds, members, side="right")
        return _Cluster(span, members, sums, evolved(rank, listed, locations, drawn))

    def relative_fidelity_error(self, series: MagnusSeries | None) -> float:
        """An estimate of |δF|/F for the mean over the paths, with these higher orders if any."""
        if series not in self._found:
            terms = self._terms
            sizes = np.sqrt(np.bincount(terms.groups, self._sizes, len(terms.keys)))
            size_of = {k: size for k, size in zip(terms.keys, sizes, strict=True) if k and size}
            missed, coherent = 0.0, dict[int, float]()
            for cluster, multiple in zip(self._clusters, self._multiples, strict=True):
                sums = cluster.sums + (0 if series is None else self._higher(series, cluster))
                discrepancy, residuals = _compared(cluster.vector, sums, self._runs, self._unseen)
                missed += multiple * discrepancy
                for key, error in _added_coherently(cluster.span, residuals, size_of):
                    coherent[key] = max(error, coherent.get(key, 0.0))
            self._found[series] = _SAFETY * (missed + sum(coherent.values()))
        return self._found[series]

    def _higher(self, series: MagnusSeries, cluster: _Cluster) -> Array:
        """What the higher orders of a cluster's terms alone add to its `sums`."""
        alone = np.zeros((len(self._sizes), self._angles.shape[1]))
        alone[cluster.members] = self._terms.term_angles[cluster.members] @ self._angles
        row_of = {key: row for row, key in enumerate(series.keys)}
        # The row of key 0 is empty.
        return series(alone)[[row_of.get(key, 0) for key in cluster.span]]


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


def _compared(vector: Array, sums: Array, runs: int, unseen: float) -> tuple[float, Array]:
    """How an exact simulation differs from the product, relative to the mean fidelity.

    Args:
        runs: How often each path is repeated.
        unseen: The fraction of all paths that are not among these.

    Returns:
        The difference of the mean fidelities plus two standard errors, and for each state the mean
        square of the amplitude that first order lacks.
    """
    # Written with the infidelities, so that rounding does not pass for a discrepancy.
    exact, sizes = np.sum(abs(vector[1:]) ** 2, axis=0), abs(sums[1:])
    with np.errstate(divide="ignore"):
        differences = exact + np.expm1(np.log1p(-(np.sin(sizes) ** 2)).sum(axis=0))
    differences = differences.reshape(runs, -1).mean(axis=0)
    spread = 2 * differences.std() * np.sqrt(unseen / len(differences))
    amplitude = np.exp(-1j * sums[0]) * np.prod(np.cos(sizes), axis=0)
    first_order = -1j * amplitude * np.tan(sizes) * np.exp(1j * np.angle(sums[1:]))
    residuals = np.r_[0, np.mean(abs(vector[1:] - first_order) ** 2, axis=1)]
    fidelity = max(np.mean(abs(amplitude) ** 2), 1e-300)
    return float((abs(differences.mean()) + spread) / fidelity), residuals / fidelity
