"""Any circuit on a few qubits: one state vector for each noise path.

Gates and their errors are fused into blocks of a few qubits, so that the whole state is touched
seldom. T1 and T2 need no density matrix. For any Kraus operators and independent random phases ξ,
the operator K₀ + Σ ξ_k K_k has the channel as its average. They are chosen so that only K₀ overlaps
with the noiseless state. A run with K₀ alone then gives nearly all of the fidelity, and its
difference from a run with random phases gives the small rest: jumps that undo other errors.
"""

import copy
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike

from ..._types import Array
from ...noise.random.seeds import Seeds
from ...numerics.matrices import dagger
from ...problem.structure import NotApplicable
from ...sampling.parallel import checkpoint
from ..errors import paulis
from ..errors.gate_errors import GateErrors
from ..errors.locations import Location
from ..estimator import effect_of_rotation
from .fused_gates import FusedGates, apply, as_tensor, fused, leading

MOST_QUBITS = 20
# A gate is judged on all its columns up to this many amplitudes, and otherwise on a random state
# of at least as many.
_GATE_AMPLITUDES = 2**10
_CHUNK_AMPLITUDES = 2**16
_CHUNK_BLOCKS = 2**15
# Wide states are evolved in single precision if the errors are this far above its rounding.
_SINGLE_QUBITS, _SINGLE_INFIDELITY = 12, 1e-3
_LINEAR_ANGLE = 1e-5
# Past this many expected jumps, the random phases give estimates with heavy tails.
_MOST_JUMPS = 3.0


class StateVectors:
    """An `Estimator`. `initial` is a basis state's label, a vector, or None for the gate."""

    name = "statevector"

    def __init__(self, errors: GateErrors, initial: str | Array | None) -> None:
        self._width = width = len(errors.qubits)
        if width > MOST_QUBITS:
            raise NotApplicable(
                f"its {width} active qubits are past the limit of {MOST_QUBITS} for state vectors"
            )
        self.errors, self._initial, self._is_gate = errors, initial, initial is None
        position = {qubit: index for index, qubit in enumerate(errors.qubits)}
        self._qubits = [[position[q] for q in location.qubits] for location in errors.locations]
        self._blocks = fused(self._qubits)
        dim = 2**width
        self._columns = min(dim, max(_GATE_AMPLITUDES // dim, 1)) if self._is_gate else 1
        self._start = _start(initial, dim, self._columns)
        amplitudes = dim * self._columns
        self._scale = dim / (dim + 1) if self._is_gate else 1.0
        if self._start is None:
            self._scale *= (amplitudes + 1) / amplitudes
        self._noiseless = [self._noiseless_block(block) for block in self._blocks]
        self._kraus: dict[int, Array] = {}
        self.losses = np.zeros(len(errors.locations))
        if errors.relaxing:
            self._choose_kraus_operators()
        self._final = None if self._start is None else self._evolved(self._start, self._noiseless)
        self.is_random = bool(self._kraus) or self._start is None
        runs = 1 + bool(self._kraus)
        passes = (runs + (self._start is None)) * len(self._blocks) * amplitudes
        # Most slices act on one qubit, or are the same on every path.
        each = 5000 if errors.whole is None else 1500
        self.seconds = 1e-9 * (8 * passes + each * runs * len(errors.locations) + 1e4)
        # A chunk builds its blocks together, and then evolves a few states at a time.
        wanted = np.clip(_CHUNK_AMPLITUDES // amplitudes, 16 if width <= 17 else 4, 128)
        self.chunk = max(min(int(wanted), _CHUNK_BLOCKS // (len(self._blocks) or 1)), 1)
        self.description = "each noise path is applied to a state vector"
        if self._start is None:
            self.description += (
                f", a random one for the gate fidelity, which widens the distribution by up to "
                f"{np.sqrt(2 / amplitudes):.1%} of the infidelity"
            )
        if self._kraus:
            self.description += (
                "; what T1 and T2 jumps restore of the fidelity is right on average, but taken to "
                "be linear in a path's infidelity"
            )

    def with_errors(self, errors: GateErrors) -> "StateVectors":
        changed = copy.copy(self)
        changed.errors = errors
        return changed

    def on(self, errors: GateErrors) -> "StateVectors":
        return StateVectors(errors, self._initial)

    def at_best_order(self, seeds: Seeds, tolerance: float) -> tuple["StateVectors", float]:
        """State vectors hold every order between locations."""
        return self, self._lost_to_jumps(float(self(seeds)[0].mean()) if self._kraus else 0.0)

    def effect_of(self, angles: Array, infidelity: float) -> float:
        return effect_of_rotation(float(angles.sum()), infidelity)

    def own_error(self, angles: Array, infidelity: float) -> float:
        return self._lost_to_jumps(infidelity)

    def _lost_to_jumps(self, infidelity: float) -> float:
        return self._scale - infidelity if self.losses.sum() > _MOST_JUMPS else 0.0

    def __call__(self, seeds: Seeds) -> Array:
        angles, count = self.errors.angles(seeds), len(seeds)
        generators = [np.random.default_rng(seed) for seed in seeds] if self.is_random else []
        starts = self._starts(generators, count)
        blocks = list(self._noisy_blocks(angles, self._kraus, generators))
        size = self.losses.sum() if self._kraus else np.sum(angles**2) / count
        single = self._width >= _SINGLE_QUBITS and size > _SINGLE_INFIDELITY
        found = self._infidelities(starts, blocks, np.complex64 if single else np.complex128)
        if single and found[0].mean() < _SINGLE_INFIDELITY / 10:
            # The errors cancel, and rounding would be part of what is left.
            found = self._infidelities(starts, blocks, np.complex128)
        return found

    def _infidelities(self, starts: Array, blocks: list[Array], precision: DTypeLike) -> Array:
        count, blocks = len(starts), [block.astype(precision, copy=False) for block in blocks]
        found = np.zeros((2, count))
        for paths in self._batches(count):
            ideal, start = self._ideal(starts[paths]), starts[paths].astype(precision)
            final = self._evolved(start, [block[0, paths] for block in blocks])
            overlaps = _overlaps(ideal, final)
            if not self._kraus:
                found[0, paths] = np.sum(
                    abs(final - overlaps[:, None, None] * ideal) ** 2, axis=(1, 2)
                )
                continue
            kicked = self._evolved(start, [block[1, paths] for block in blocks])
            found[:, paths] = 1 - abs(overlaps) ** 2, abs(_overlaps(ideal, kicked) - overlaps) ** 2
        return self._scale * found

    def gradient(self, angles: Array, seeds: Seeds) -> Array:
        """The adjoint method: carry the first-order error state back through the circuit."""
        count = angles.shape[1]
        shrink = _LINEAR_ANGLE / np.maximum(np.linalg.norm(angles, axis=0), 1e-300)
        starts = self._starts([np.random.default_rng(seed) for seed in seeds], count)
        blocks = list(self._noisy_blocks(angles * shrink, {}, []))
        crosses = [np.empty_like(block[0]) for block in blocks]
        for paths in self._batches(count):
            ideal = self._ideal(starts[paths])
            final = self._evolved(starts[paths], [block[0, paths] for block in blocks])
            error = final - _overlaps(ideal, final)[:, None, None] * ideal
            error, ideal = as_tensor(error / shrink[paths, None, None]), as_tensor(ideal)
            for block, matrix, cross in zip(
                self._blocks[::-1], self._noiseless[::-1], crosses[::-1], strict=True
            ):
                cross[paths] = leading(error, block.qubits) @ dagger(leading(ideal, block.qubits))
                error, ideal = (apply(dagger(matrix), s, block.qubits) for s in (error, ideal))
        gradient = np.zeros_like(angles)
        for block, cross in zip(self._blocks, crosses, strict=True):
            left, right = as_tensor(cross), as_tensor(np.eye(cross.shape[1])[None])
            for _, location, qubits in reversed(self._members(block)):
                if location.paulis:
                    local = leading(left, qubits) @ dagger(leading(right, qubits))
                    traces = paulis.coefficients(local)[:, paulis.positions(location.paulis)]
                    gradient[location.rows] = -local.shape[1] * traces.imag.T
                if (gate := _gate(location)) is not None:
                    left, right = (apply(dagger(gate), s, qubits) for s in (left, right))
        return self._scale * gradient

    def without_noise(self, states: Array) -> Array:
        """The circuit applied to the columns of `states`."""
        return self._evolved(states[None], self._noiseless)[0]

    def _members(self, block: FusedGates) -> list[tuple[int, Location, list[int]]]:
        """Each location's index, itself, and its qubits' positions in the block."""
        return [
            (
                index,
                self.errors.locations[index],
                [block.qubits.index(q) for q in self._qubits[index]],
            )
            for index in block.members
        ]

    def _noiseless_block(self, block: FusedGates) -> Array:
        dim = 2 ** len(block.qubits)
        matrix = as_tensor(np.eye(dim, dtype=complex)[None])
        for _, location, qubits in self._members(block):
            if (gate := _gate(location)) is not None:
                matrix = apply(gate, matrix, qubits)
        return matrix.reshape(dim, dim)

    def _choose_kraus_operators(self) -> None:
        """Recombine each location's Kraus operators so that only the first has a noiseless mean."""
        state = None if self._start is None or self._is_gate else as_tensor(self._start)
        for block, matrix in zip(self._blocks, self._noiseless, strict=True):
            # The block's reduced density matrix is root @ root†.
            root = np.eye(len(matrix)) / np.sqrt(len(matrix))
            if state is not None:
                rows = leading(state, block.qubits)[0]
                weights, vectors = np.linalg.eigh(rows @ dagger(rows))
                root, state = vectors * np.sqrt(abs(weights)), apply(matrix, state, block.qubits)
            root = as_tensor(root[None])
            for index, location, qubits in self._members(block):
                if (gate := _gate(location)) is not None:
                    root = apply(gate, root, qubits)
                if (kraus := self.errors.kraus(location)) is None:
                    continue
                rows = leading(root, qubits)[0]
                means = np.einsum("kab,ba->k", kraus, rows @ dagger(rows))
                # A unitary whose first row is along conj(means).
                mixing = np.linalg.svd(means[:, None])[0].conj().T
                self._kraus[index] = np.tensordot(mixing, kraus, 1)
                fidelity = np.clip(np.sum(abs(means) ** 2), 1e-12, 1)
                self.losses[index] = -self._scale * np.log(fidelity)

    def _noisy_blocks(
        self, angles: Array, kraus: dict[int, Array], generators: Sequence[np.random.Generator]
    ) -> Iterator[Array]:
        """`(runs, paths, d, d)` for each block: without jumps, and with `kraus` also with them."""
        count, runs = angles.shape[1], 1 + bool(kraus)
        for block in self._blocks:
            checkpoint()
            dim = 2 ** len(block.qubits)
            matrix = as_tensor(np.eye(dim, dtype=complex)[None])
            needed = sum(len(kraus[index]) - 1 for index in block.members if index in kraus)
            phases = np.exp(2j * np.pi * np.array([each.random(needed) for each in generators]))
            # What acts on one qubit is multiplied up before it meets the whole block.
            waiting: dict[int, Array] = {}
            for index, location, qubits in self._members(block):
                local = _gate(location)
                if location.paulis:
                    error = np.tile(self.errors.unitaries(location, angles), (runs, 1, 1))
                    local = error if local is None else error @ local
                if index in kraus:
                    first, others = kraus[index][0], kraus[index][1:]
                    own, phases = np.hsplit(phases, [len(others)])
                    kicked = first + np.tensordot(own, others, 1)
                    both = np.concatenate([np.broadcast_to(first, kicked.shape), kicked])
                    local = both if local is None else both @ local
                if local is None:
                    continue
                if len(qubits) == 1:
                    earlier = waiting.get(qubits[0])
                    waiting[qubits[0]] = local if earlier is None else local @ earlier
                    continue
                for qubit in sorted(waiting.keys() & qubits):
                    matrix = apply(waiting.pop(qubit), matrix, [qubit])
                matrix = apply(local, matrix, qubits)
            for qubit, local in waiting.items():
                matrix = apply(local, matrix, [qubit])
            flat = np.broadcast_to(matrix.reshape(-1, dim, dim), (runs * count, dim, dim))
            yield flat.reshape(runs, count, dim, dim)

    def _starts(self, generators: Sequence[np.random.Generator], count: int) -> Array:
        shape = (2**self._width, self._columns)
        if self._start is not None:
            return np.broadcast_to(self._start, (count, *shape))
        states = np.array([each.standard_normal((*shape, 2)) for each in generators]) @ [1, 1j]
        return states / np.linalg.norm(states, axis=(1, 2), keepdims=True)

    def _ideal(self, starts: Array) -> Array:
        return self._evolved(starts, self._noiseless) if self._final is None else self._final

    def _batches(self, count: int) -> Iterator[slice]:
        size = max(_CHUNK_AMPLITUDES // (2**self._width * self._columns), 1)
        for first in range(0, count, size):
            checkpoint()
            yield slice(first, first + size)

    def _evolved(self, states: Array, matrices: Sequence[Array]) -> Array:
        tensor = as_tensor(states)
        for block, matrix in zip(self._blocks, matrices, strict=True):
            tensor = apply(matrix, tensor, block.qubits)
        return tensor.reshape(len(tensor), *states.shape[1:])


def _start(initial: str | Array | None, dim: int, columns: int) -> Array | None:
    """`(1, dim, columns)`, or None if each path starts from a random state."""
    if initial is None:
        return np.eye(dim, dtype=complex)[None] / np.sqrt(dim) if columns == dim else None
    if isinstance(initial, str):
        return np.eye(1, dim, int(initial, 2), dtype=complex)[:, :, None]
    return initial.reshape(1, dim, 1).astype(complex)


def _gate(location: Location) -> Array | None:
    if location.operation is None or location.response is None:
        return None
    return location.response.unitary


def _overlaps(left: Array, right: Array) -> Array:
    return np.einsum("...ab,...ab->...", left.conj(), right)
