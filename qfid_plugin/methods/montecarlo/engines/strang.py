"""Strang splitting, exp(−iH h/2) exp(−iS ΔX) exp(−iH h/2), prepared once for all trajectories.

The state is kept in the eigenbasis of the noise operator that acts next. One *kick* is then a
matrix, which holds the noiseless evolution and the change of basis, followed by a phase on each
component. Sources act in turn, in reverse order on odd steps, which keeps the second order when
they do not commute. With collapse operators the vector is the flattened density matrix, which
suits small systems only; see `split_losses` for the others.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .... import _checks
from ...._types import Array
from ....numerics import matrices
from ....numerics.batching import batches, distinct_rows
from ....numerics.exponentials import apply_in_turn
from ....problem.grid import Grid
from ....problem.measure import Measure
from ....problem.model import Problem
from ....problem.operators import Operator
from ....problem.propagation import bound_measure, step_propagators
from ....problem.superoperators import lindblad_generator
from .protocol import Observer
from .whole_path import WholePathEngine

NO_MATRIX = -1


def vector_size(problem: Problem) -> int:
    return problem.dim**2 if problem.c_ops else problem.dim


def source_order(steps: int, sources: int) -> Array:
    """For each step, the sources in turn. Reversing every other step keeps the second order."""
    order = np.tile(np.arange(sources), (steps, 1))
    order[1::2] = np.arange(sources)[::-1]
    return order


class HalfSteps(NamedTuple):
    """Distinct noiseless propagators (superoperators with c_ops), and each half step's index."""

    propagators: Array
    which: Array

    @classmethod
    def of(cls, problem: Problem, grid: Grid) -> "HalfSteps":
        generator = problem.hamiltonian
        if problem.c_ops:
            generator = lindblad_generator(generator, problem.c_ops)
        return cls(*step_propagators(generator, grid.split(2).points, unitary=not problem.c_ops))

    def joined(self, problem: Problem, coarser: Grid, cuts: Array) -> "HalfSteps":
        """Those of a coarser grid, each of whose steps is cut evenly here, at `cuts`.

        Under a smooth pulse, multiplying is far cheaper than integrating again.
        """
        if 2 * coarser.steps == len(self.which):
            return self
        if not any(coefficient.degree for coefficient in problem.hamiltonian.coefficients):
            return HalfSteps.of(problem, coarser)
        lengths = np.repeat(np.diff(cuts), 2)
        starts = np.cumsum(lengths) - lengths
        products = self.propagators[self.which[starts]]
        for offset in range(1, lengths.max()):
            longer = np.flatnonzero(lengths > offset)
            factors = self.propagators[self.which[starts[longer] + offset]]
            products[longer] = factors @ products[longer]
        return HalfSteps(products, np.arange(len(products)))


@dataclass(frozen=True, eq=False)
class StrangSplitting(WholePathEngine):
    """The NumPy engine: everything about a run that does not depend on the noise path.

    Attributes:
        initial: `(size, columns)` vectors to evolve.
        matrices: The distinct `(size, size)` matrices of the kicks.
        spectra: The distinct eigenvalue lists of the noise operators.
        matrix_of, spectrum_of, source_of, amplitude_of: For each step and kick: its matrix (or
            NO_MATRIX), its eigenvalues, whose ΔX it takes, and the factor on that ΔX.
        outputs: The number of steps before each output time.
        readouts, readout_of: The matrices that finish the step at the outputs after the first.
        measure: What is judged, with its target.
        mixed: Whether the vectors are density matrices.
    """

    initial: Array
    matrices: Array
    spectra: Array
    matrix_of: Array
    spectrum_of: Array
    source_of: Array
    amplitude_of: Array
    outputs: Array
    readouts: Array
    readout_of: Array
    measure: Measure
    mixed: bool

    @property
    def seconds(self) -> float:
        """Roughly what one trajectory costs in `evolve`, among a few hundred."""
        size, columns = self.initial.shape
        return 1e-9 * self.matrix_of.size * (50 + size * (30 + columns * (2 + 0.2 * size)))

    def evolve(self, increments: Array) -> Array:
        vectors = np.empty((len(self.outputs), *self.initial.shape, increments.shape[2]), complex)
        for time, reached in enumerate(self._at_outputs(increments)):
            vectors[time] = reached
        return self.as_states(np.moveaxis(vectors, 3, 1))

    def show_states(self, increments: Array, observe: Observer) -> None:
        for time, reached in enumerate(self._at_outputs(increments)):
            vectors = np.ascontiguousarray(reached.transpose(2, 0, 1))
            observe(slice(time, time + 1), self.as_states(vectors[None]))

    def _at_outputs(self, increments: Array) -> Iterator[Array]:
        """The `(size, columns, paths)` vectors at each output time."""
        size = len(self.initial)
        state = np.repeat(self.initial[:, :, None].astype(complex), increments.shape[2], axis=2)
        yield state.copy()
        kicks = (self.matrix_of, self.spectrum_of, self.source_of, self.amplitude_of)
        stored, outputs = 1, self.outputs.tolist()
        for step, row in enumerate(zip(*(table.tolist() for table in kicks), strict=True)):
            for matrix, spectrum, source, amplitude in zip(*row, strict=True):
                if matrix != NO_MATRIX:
                    state = (self.matrices[matrix] @ state.reshape(size, -1)).reshape(state.shape)
                if amplitude:
                    angles = self.spectra[spectrum][:, None, None] * increments[source, step]
                    state *= np.exp(-1j * amplitude * angles)
            if step + 1 == outputs[stored]:
                readout = self.readouts[self.readout_of[stored - 1]]
                yield (readout @ state.reshape(size, -1)).reshape(state.shape)
                stored += 1

    def as_states(self, vectors: Array) -> Array:
        """Rearrange `(times, paths, size, columns)` vectors into what `evolve` returns."""
        if not self.mixed:
            return vectors
        lead, dim, k = vectors.shape[:2], self.measure.dim, self.measure.k
        return vectors.reshape(*lead, dim, dim, k, k).swapaxes(3, 4).reshape(*lead, dim * k, -1)


def prepare(problem: Problem, grid: Grid, half_steps: HalfSteps | None = None) -> StrangSplitting:
    """The splitting on this grid. `half_steps` saves computing them, if they are known."""
    mixed, size = bool(problem.c_ops), vector_size(problem)
    halves, half_of = half_steps or HalfSteps.of(problem, grid)
    bases, spectra, spectrum_of, basis_of, amplitude_of = _noise_tables(problem, grid)
    source_of = source_order(*basis_of.shape)
    for table in (spectrum_of, basis_of, amplitude_of):
        table[:] = np.take_along_axis(table, source_of, axis=1)
    # A source that is switched off needs no change of basis: it keeps the one before it.
    flat = basis_of.ravel()
    latest = np.maximum.accumulate(np.where(amplitude_of.ravel() != 0, np.arange(flat.size), 0))
    basis_of = flat[latest].reshape(basis_of.shape)

    # A kick's matrix is basis† · (this step's first half) · (the half before) · (the basis before).
    none = len(halves)
    factors = np.full((*basis_of.shape, 4), none, dtype=np.int32)
    factors[..., 0] = basis_of
    factors[:, 0, 1], factors[1:, 0, 2] = half_of[::2], half_of[1:-1:2]
    factors[..., 3] = np.r_[0, basis_of.ravel()[:-1]].reshape(basis_of.shape)
    needed = (factors[..., 0] != factors[..., 3]) | (factors[..., 1] != none)
    last = grid.outputs[1:] - 1
    finishing = np.column_stack(
        [0 * last, half_of[2 * last + 1], 0 * last + none, basis_of[last, -1]]
    )
    halves = np.concatenate([halves, np.eye(size)[None]])
    matrix_of = np.full(basis_of.shape, NO_MATRIX)
    kick_matrices, matrix_of[needed] = _products(factors[needed], bases, halves, mixed)
    readouts, readout_of = _products(finishing, bases, halves, mixed)

    initial = problem.initial
    if mixed:
        # Column (i, j) is the block Σ_r Ψ_ri Ψ_rj† of the Choi matrix.
        blocks = problem.measure.initial_choi.reshape(
            problem.dim, problem.measure.k, problem.dim, -1
        )
        initial = blocks.swapaxes(1, 2).reshape(size, -1)
        spectra = (spectra[:, :, None] - spectra[:, None, :]).reshape(len(spectra), size)
    tables = (matrix_of, spectrum_of, source_of, amplitude_of)
    if mixed or problem.measure.target is not None:
        measure = bound_measure(problem)
    else:
        measure = problem.measure.against(_noiseless(initial, halves, half_of, grid))
    return StrangSplitting(
        initial, kick_matrices, spectra, *tables, grid.outputs, readouts, readout_of, measure, mixed
    )


def _noiseless(initial: Array, halves: Array, half_of: Array, grid: Grid) -> Array:
    """Evolved by the very same propagators, so that zero noise gives F = 1 to rounding."""
    states, ends = np.empty((len(grid.outputs), *initial.shape), dtype=complex), 2 * grid.outputs
    states[0] = current = initial
    for batch in batches(len(half_of), 4 * len(initial) ** 2):
        passed = apply_in_turn(halves, half_of[batch], current)
        wanted = (ends > batch.start) & (ends <= batch.stop)
        states[wanted], current = passed[ends[wanted] - batch.start - 1], passed[-1]
    left, _, right = np.linalg.svd(states, full_matrices=False)
    return left @ right


def _noise_tables(problem: Problem, grid: Grid) -> tuple[Array, Array, Array, Array, Array]:
    """Eigenbases (the first is the identity) and eigenvalues; then, for each step and source,
    which eigenvalues and which basis it has, and their amplitude."""
    operators = [source.operator.map(matrices.traceless) for source in problem.sources]
    operators = operators or [Operator(np.zeros((problem.dim, problem.dim)))]
    bases = [np.eye(problem.dim, dtype=complex)[None]]
    spectra: list[Array] = []
    shape = (grid.steps, len(operators))
    spectrum_of, basis_of = np.zeros((2, *shape), dtype=int)
    amplitude_of = np.zeros(shape)
    for column, operator in enumerate(operators):
        sizes = np.abs(operator.basis).max(axis=(1, 2))
        weights = operator.means(grid.points) * sizes
        # Dividing out the leading weight leaves one matrix to diagonalise for any f(t)·S.
        leading = weights[np.arange(grid.steps), np.abs(weights).argmax(axis=1)]
        directions = weights / np.where(leading != 0, leading, 1)[:, None]
        first, which = distinct_rows(directions)
        _checks.require_memory(
            32 * len(first) * problem.dim**2,
            f"Diagonalising noise_ops[{column}] at {len(first)} steps",
            "Use a larger dt",
        )
        distinct = operator.combine(directions[first] / np.where(sizes > 0, sizes, 1))
        spectrum_of[:, column] = sum(map(len, spectra)) + which
        amplitude_of[:, column] = leading
        if all(matrices.is_diagonal(matrix) for matrix in operator.basis):
            spectra.append(np.diagonal(distinct, axis1=1, axis2=2).real)
        else:
            values, vectors = np.linalg.eigh(distinct)
            basis_of[:, column] = sum(map(len, bases)) + which
            spectra.append(values)
            bases.append(vectors)
    return np.concatenate(bases), np.concatenate(spectra), spectrum_of, basis_of, amplitude_of


def _products(factors: Array, bases: Array, halves: Array, mixed: bool) -> tuple[Array, Array]:
    """The distinct products basis† · half · half · basis, and which one each row asks for."""
    # Sorting one integer per row is many times faster than sorting rows.
    which = np.zeros(len(factors), dtype=np.int64)
    for column in factors.T:
        keys = which * (int(column.max()) + 1) + column
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    size = halves.shape[1]
    _checks.require_memory(
        16 * len(first) * size**2,
        f"{len(first)} step matrices of dimension {size}",
        "Use a larger dt or a smaller system",
    )

    def basis(indices: Array) -> Array:
        chosen = bases[indices]
        if mixed:
            return np.einsum("nac,nbd->nabcd", chosen, chosen.conj()).reshape(-1, size, size)
        return chosen

    products = np.empty((len(first), size, size), dtype=complex)
    for batch in batches(len(first), size**2):
        after, second, earlier, before = factors[first[batch]].T
        products[batch] = (
            matrices.dagger(basis(after)) @ halves[second] @ halves[earlier] @ basis(before)
        )
    return products, which
