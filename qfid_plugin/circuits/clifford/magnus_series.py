"""The second and third Magnus terms of a Clifford circuit's pulled-back errors.

Decoupling cancels the sum of the errors, and leaves their commutators. With the errors' product
written as exp(−iE), and {U, V} = −i[U, V]/2, an error A adds to the orders of E so far

    dE₂ = {A, E₁},    dE₃ = {A, E₂} + {dE₂, E₁}/3.

A commutator of Pauli strings is a Pauli string, so these are further terms of the same kind. Only
errors that share a qubit between two of its entangling gates are paired, which keeps the work in
proportion to the number of gates. `cluster_check` measures what that leaves out.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._types import Array
from ...problem.structure import NotApplicable
from ..errors.gate_errors import GateErrors
from .clifford_frame import PulledBackErrors

_MOST_PRODUCTS = 6_000_000
_PRODUCTS_AT_ONCE = 2**19
#: The string i^|x & z| X^x Z^z, and the stays that it belongs to. A stay is the time that a qubit
#: spends between entangling gates with different partners.
LocalString = tuple[int, int, frozenset[int]]


class _Terms(NamedTuple):
    """Terms sorted by string and then by location. `codes` is string · `span` + location."""

    strings: list[LocalString]
    codes: Array
    span: int

    @property
    def bounds(self) -> Array:
        return np.searchsorted(self.codes, self.span * np.arange(len(self.strings) + 1))


class _Commutator:
    """{V, the sum of U so far} at each term of V. With `summed`, only each string's total."""

    def __init__(self, v: _Terms, u: _Terms, *, summed: bool) -> None:
        strings: dict[LocalString, int] = {}
        pairs = [
            (left, right, strings.setdefault(string, len(strings)), sign)
            for left, right, string, sign in _anticommuting(v.strings, u.strings)
        ]
        left, right, product, signs = np.array(pairs, dtype=int).reshape(-1, 4).T
        counts = np.diff(v.bounds)[left]
        if counts.sum() > _MOST_PRODUCTS:
            raise NotApplicable("too many pairs of errors")
        pair = np.repeat(np.arange(len(left)), counts)
        self._left = np.arange(len(pair)) + (v.bounds[left] - np.cumsum(counts) + counts)[pair]
        locations = v.codes[self._left] % v.span
        # Each running sum is needed for several products.
        wanted, self._right = np.unique(right[pair] * u.span + locations, return_inverse=True)
        self._first = u.bounds[wanted // u.span]
        self._before, self._after = (np.searchsorted(u.codes, wanted + step) for step in (0, 1))
        codes = product[pair] * v.span + (0 if summed else locations)
        codes, rows = np.unique(codes, return_inverse=True)
        self.terms, self.size = _Terms(list(strings), codes, v.span), len(pair)
        self._sums = _scattering(signs[pair].astype(float), rows, len(codes))

    def __call__(self, v: Array, u: Array) -> Array:
        running = np.zeros((len(u) + 1, u.shape[1]))
        np.cumsum(u, axis=0, out=running[1:])
        # A location's terms act together, so half of each counts as past.
        so_far = (running[self._before] + running[self._after]) / 2 - running[self._first]
        products = v[self._left]
        products *= so_far[self._right]
        return self._sums @ products


class MagnusSeries:
    """What the orders from 2 to `order` add to the complex angle of each group.

    Attributes:
        keys: Those of the groups, followed by any that only the higher orders reach.
        size: The number of products for each path.

    Raises:
        NotApplicable: There are too many of those.
    """

    def __init__(self, errors: GateErrors, terms: PulledBackErrors, order: int) -> None:
        self.order = order
        first, self._sorting = _first_order(errors, terms)
        self._second = _Commutator(first, first, summed=order == 2)
        second = self._second.terms
        self._third = [
            _Commutator(v, u, summed=True)
            for v, u in [(first, second), (second, first)][: 2 * (order - 2)]
        ]
        group_of, entries = dict(terms.group_of), []
        for each, weight in zip([self._second, *self._third], (1, 1, 1 / 3), strict=False):
            strings = each.terms.strings
            groups = [group_of.setdefault(terms.key(x, z), len(group_of)) for x, z, _ in strings]
            phases = [weight * 1j ** ((x & z).bit_count() % 4) for x, z, _ in strings]
            own = each.terms.codes // first.span
            entries.append((np.array(phases, complex)[own], np.array(groups, int)[own]))
        self.keys = list(group_of)
        self._to_groups = [_scattering(p * (g > 0), g, len(self.keys)) for p, g in entries]
        self.size = len(first.codes) + sum(each.size for each in [self._second, *self._third])

    def __call__(self, term_angles: Array) -> Array:
        """From `(terms, paths)` to `(keys, paths)`."""
        found = np.zeros((len(self.keys), term_angles.shape[1]), dtype=complex)
        step = max(_PRODUCTS_AT_ONCE // (self.size + 1), 2)
        for paths in (slice(i, i + step) for i in range(0, found.shape[1], step)):
            first = self._sorting @ term_angles[:, paths]
            orders = [second := self._second(first, first)]
            if self._third:
                orders += [self._third[0](first, second), self._third[1](second, first)]
            found[:, paths] = sum(m @ a for m, a in zip(self._to_groups, orders, strict=True))
        return found


def _first_order(errors: GateErrors, terms: PulledBackErrors) -> tuple[_Terms, Any]:
    """The terms that have an angle, and the map from all terms' angles to theirs."""
    stay = {qubit: index for index, qubit in enumerate(errors.qubits)}
    partners: dict[int, frozenset[int]] = {}
    strings: dict[LocalString, int] = {}
    has_angle, span = np.diff(terms.term_angles.indptr) > 0, len(errors.locations) + 1
    bounds, entries = terms.bounds.tolist(), []
    for index, location in enumerate(errors.locations):
        qubits = location.qubits
        if location.operation is not None and len(qubits) > 1:
            if any(partners.get(qubit) != set(qubits) for qubit in qubits):
                stay |= dict.fromkeys(qubits, len(stay) + index)
            partners |= dict.fromkeys(qubits, frozenset(qubits))
        stays = frozenset(stay[qubit] for qubit in qubits)
        for term in range(bounds[index], bounds[index + 1]):
            if has_angle[term]:
                x, z = terms.x_parts[term], terms.z_parts[term]
                string = strings.setdefault((x, z, stays), len(strings))
                entries.append((term, string * span + index, (x & z).bit_count() % 4))
    columns, codes, powers = np.array(entries, dtype=int).reshape(-1, 3).T
    signs = (terms.phases[columns] * (-1j) ** powers).real.round()
    codes, rows = np.unique(codes, return_inverse=True)
    shape = (len(codes), len(terms.groups))
    sorting = scipy.sparse.csr_array((signs, (rows, columns)), shape=shape)
    return _Terms(list(strings), codes, span), sorting


def _anticommuting(
    left: list[LocalString], right: list[LocalString]
) -> Iterator[tuple[int, int, LocalString, int]]:
    """The pairs P, Q that share a stay and anticommute, with the string and the sign of −iPQ."""
    during = defaultdict(list)
    for index, (_, _, stays) in enumerate(right):
        for stay in stays:
            during[stay].append(index)
    for first, (x, z, stays) in enumerate(left):
        for second in {index for stay in stays for index in during[stay]}:
            other_x, other_z, other_stays = right[second]
            swaps = (z & other_x).bit_count()
            if (swaps + (x & other_z).bit_count()) & 1:
                new_x, new_z = x ^ other_x, z ^ other_z
                power = (x & z).bit_count() + (other_x & other_z).bit_count() + 2 * swaps - 1
                power -= (new_x & new_z).bit_count()
                yield first, second, (new_x, new_z, stays | other_stays), 1 - power % 4


def _scattering(values: Array, rows: Array, count: int) -> Any:
    """The matrix that adds entry j, times `values[j]`, to the row `rows[j]`."""
    return scipy.sparse.csc_array((values, rows, np.arange(len(rows) + 1)), (count, len(rows)))
