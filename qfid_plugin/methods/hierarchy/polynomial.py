"""The HEOM for piecewise-constant operators, by a Faber (complex Chebyshev) polynomial series.

The generator of the whole hierarchy is never formed. The cost is the angle through which the state
turns, times the size of the hierarchy, so this is the way through many levels or a large system.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from ..._types import Array
from ...numerics.faber import FaberSeries, NumericalRange
from ...numerics.matrices import Matrix
from ...problem.operators import Operator
from ...problem.superoperators import dissipator_range
from .exponential import PiecewiseConstant
from .modes import TAIL, Levels
from .system import EPSILON, HeomSystem

# Up to this size of one level, and this number of levels, dense matrices are faster than sparse.
_DENSE_SIZE, _DENSE_ROWS = 150, 64


class PolynomialSeries(PiecewiseConstant):
    """One series for each stretch between pulse edges, read off at the output times within it."""

    def __init__(self, system: HeomSystem) -> None:
        super().__init__(system)
        self.dense = system.copies.size <= _DENSE_SIZE
        self.lengths = np.diff(system.breaks)
        self._known: dict[tuple[int, float], FaberSeries] = {}

    def _series(self, depth: int, duration: float) -> FaberSeries:
        if (depth, duration) not in self._known:
            self._known[depth, duration] = FaberSeries(self._range(depth), duration)
        return self._known[depth, duration]

    def _range(self, depth: int) -> NumericalRange:
        system, order = self.system, self.system.copies.order
        left, right, height = (order * x for x in dissipator_range(system.problem.c_ops))
        left -= sum(w * s.peak**2 / 2 for w, s in zip(system.white, system.spreads, strict=True))
        left -= system.fastest_decay(depth)
        height += system.hamiltonian_spread.peak
        for mode, _ in system.static_modes:
            height += TAIL * mode.strength * system.spreads[mode.source].peak
        for mode in system.modes:
            coupling = mode.largest_field(depth) * system.spreads[mode.source].peak
            # A phase mode's coupling is symmetric. With its white part it never makes a state grow.
            left, height = (left - coupling, height) if mode.phase else (left, height + coupling)
        return NumericalRange(left, right, height)

    def _typical(self, depth: int) -> FaberSeries:
        """The series for a stretch of average length."""
        return self._series(depth, float(self.lengths.mean()))

    @cached_property
    def _entries(self) -> float:
        """About how many entries the operators of one level hold."""
        system, problem, copies = self.system, self.system.problem, self.system.copies
        if self.dense:
            return float((1 + len(system.operators)) * copies.size**2)

        def per_row(basis: Array) -> float:
            return (
                sum(np.count_nonzero(p.any(axis=0)) for p in (basis.real, basis.imag)) / copies.dim
            )

        row = 2 * sum(per_row(op.basis) for op in (problem.hamiltonian, *system.operators))
        squared = [op for op, w in zip(system.operators, system.white, strict=True) if w]
        row += sum(3 * copies.order * per_row(op.basis) ** 2 for op in squared)
        row += sum(3 * per_row(op.basis) ** 2 for op in problem.c_ops)
        return copies.size * min(copies.order * row, copies.size * (1 + len(system.operators)))

    def memory(self, levels: int) -> float:
        system = self.system
        vectors = levels * system.states_per_level * (8 + 3 * len(system.operators))
        vectors += 1000 + 2 * len(system.problem.times)
        return 60 * self._entries + 8.0 * system.copies.size * vectors

    def seconds(self, levels: int, depth: int) -> float:
        system, rows = self.system, levels * self.system.states_per_level
        each, setup = (1e-10, 3e-4) if self.dense else (8e-10, 5e-3)
        vectors = system.copies.size * (1 + len(system.operators))
        product = 2e-5 + rows * (each * self._entries + 5e-9 * vectors)
        series = self._typical(depth)
        stretch = setup + 5e-8 * self._entries + series.products * product
        return len(self.lengths) * stretch + 8e-8 * len(system.problem.times) * series.terms

    def rounding(self, depth: int) -> float:
        return 16 * EPSILON + len(self.lengths) * self._typical(depth).rounding

    def _mixing(self, levels: Levels) -> Matrix:
        """Adds up the images of the levels under L and under each K, at each quadrature node."""
        fields, count = self.system.nodes[0], len(levels)
        nodes, diagonal = np.arange(len(fields)), np.arange(count * len(fields))
        parts = [(diagonal, diagonal, np.ones(len(diagonal)))]
        for source, (rows, columns, values) in enumerate(levels.couplings):
            block = (source + 1) * len(diagonal)
            rows, columns = (np.add.outer(len(nodes) * x, nodes).ravel() for x in (rows, columns))
            parts.append((rows, block + columns, np.repeat(values, len(nodes))))
            if self.system.static_modes:
                parts.append((diagonal, block + diagonal, np.tile(fields[:, source], count)))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        shape = len(diagonal), (1 + len(levels.couplings)) * len(diagonal)
        mixing = scipy.sparse.coo_array((values, (rows, columns)), shape)
        return mixing.toarray() if len(diagonal) <= _DENSE_ROWS else mixing.tocsr()

    def _images(self, time: float) -> Callable[[Array], Array]:
        """Maps `(rows, size)` states to their images under L + Σ white·K²/2 and each K, stacked."""
        system, size = self.system, self.system.copies.size
        if self.dense:
            drift, commutators = self._operators(np.array([time]))
            transposes = np.concatenate([drift, *commutators])
            return lambda states: (states @ transposes).reshape(-1, size)

        def at_time(operators: list[Operator]) -> list[Array]:
            return [op.combine(op.values(np.array([time])))[0] for op in operators]

        hamiltonian, *collapse = at_time([system.problem.hamiltonian, *system.problem.c_ops])
        sparse = [system.copies.sparse_generator(op) for op in at_time(system.operators)]
        total = system.copies.sparse_generator(hamiltonian, collapse)
        for white, commutator in zip(system.white, sparse, strict=True):
            if white:
                total = total + white / 2 * (commutator @ commutator)
        stack = scipy.sparse.vstack([total, *sparse], format="csr")
        return lambda states: (
            (stack @ states.T).reshape(-1, size, len(states)).swapaxes(1, 2).reshape(-1, size)
        )

    def _states(self, levels: Levels, start: Array, depth: int) -> Array:
        """Several initial states lie end to end within each level."""
        system, elapsed, weights = self.system, self.system.problem.elapsed, self.system.nodes[1]
        state = np.repeat(start.reshape(len(levels), -1), len(weights), axis=0)
        mixing, size, width = self._mixing(levels), system.copies.size, state.shape[1]
        rates = np.repeat(levels.rates, state.size // len(levels)).reshape(state.shape)
        stretch_of = system.breaks[1:-1].searchsorted(elapsed)
        states = np.empty((len(elapsed), width))

        def generator(images: Callable[[Array], Array], y: Array) -> Array:
            return mixing @ images(y.reshape(-1, size)).reshape(-1, width) - rates * y

        for stretch, length in enumerate(self.lengths.tolist()):
            edge, inside = system.breaks[stretch], stretch_of == stretch
            state, states[inside] = self._series(depth, length).evolve(
                partial(generator, self._images(edge + length / 2)),
                state,
                elapsed[inside] - edge,
                lambda y: weights @ y[: len(weights)],
            )
        return states

    def _final_states(self, levels: Levels, starts: Array, depth: int) -> Array:
        return self._states(levels, np.outer(levels.start, starts), depth)[-1].reshape(starts.shape)
