"""The value of every observable on each noise path, by the cheapest exact way through each cone.

A term can be pulled back to the start as a tensor of Pauli coefficients, which suits shallow cones.
Or a state runs forwards, and serves all terms within its qubits: a vector, or under T1 and T2 the
Pauli coefficients of a density matrix. Nothing but the noise paths is random, so the scatter of the
values is the spread from shot to shot.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...problem.structure import NotApplicable
from ...sampling.parallel import checkpoint
from ..errors import paulis
from ..state_vectors import MOST_QUBITS
from ..state_vectors.fused_gates import apply, as_tensor, fused
from .channels import string_numbers
from .cones import Cone, Term, cone_of
from .stages import ConeStage

#: The most Pauli coefficients of a term or a density matrix: all those of 11 qubits.
MOST_COEFFICIENTS = 4**11
# The widest stage that has a transfer matrix, and the widest whose matrices are kept for reuse.
_WIDEST_TRANSFER, _WIDEST_KEPT = 4, 2
_BATCH_ENTRIES, _CHUNK_ENTRIES, _MOST_IN_CHUNK = 2**17, 2**24, 256
# Fusing stages into blocks pays for states with more entries than this.
_FUSED_ENTRIES = 2**9
# ⟨0|P|0⟩ for I, X, Y and Z.
_GROUND = np.array([1.0, 0.0, 0.0, 1.0])


class PauliSums(NamedTuple):
    """Observables as real combinations of distinct Pauli terms.

    Attributes:
        weights: A sparse `(observables, terms)` array.
    """

    terms: Sequence[Term]
    weights: Any

    @property
    def norms(self) -> Array:
        """For each observable, a bound on how far it can be from its constant part."""
        return abs(self.weights) @ np.array([float(bool(term)) for term in self.terms])


class _Matrices:
    """The stages' matrices on some paths. Cones overlap, so each is computed once."""

    def __init__(self, angles: Array) -> None:
        self._angles, self._kept = angles, dict[tuple[ConeStage, bool], Array]()

    def __call__(self, stage: ConeStage, paths: slice, *, transfer: bool) -> Array:
        if (matrices := self._kept.get((stage, transfer))) is None:
            matrices = (stage.transfers if transfer else stage.unitaries)(self._angles)
            if stage.is_noisy or len(stage.qubits) <= _WIDEST_KEPT:
                self._kept[stage, transfer] = matrices
        return matrices[paths] if len(matrices) > 1 else matrices


class _PulledBack:
    """One term, in the Heisenberg picture."""

    def __init__(self, cone: Cone) -> None:
        self.terms, self._cone = [cone.term], cone
        self.entries = max(cone.sizes, default=1)
        widest = max((len(link.stage.qubits) for link in cone.links), default=0)
        self.fits = self.entries <= MOST_COEFFICIENTS and widest <= _WIDEST_TRANSFER
        self.seconds = (
            1e-9 * (4 * sum(cone.sizes) + 500 * len(cone.sizes)) if self.fits else math.inf
        )

    def __call__(self, matrices: _Matrices, paths: slice) -> Array:
        # After the paths, the tensor has an axis for each qubit in `held`.
        tensor, held = np.full(1, _outside(self._cone.term, self._cone.qubits)), list[int]()
        for stage, after, before, first in self._cone.links:
            matrix = matrices(stage, paths, transfer=True)
            matrix = matrix[:, string_numbers(after)[:, None], string_numbers(before)]
            own = list(zip(stage.qubits, before, first, strict=True))[::-1]
            if any(first):
                start = np.ones((1, 1))
                for _, letters, ends in own:
                    factor = _GROUND[list(letters), None] if ends else np.eye(len(letters))
                    start = np.kron(start, factor)
                matrix = matrix @ start
            others = [qubit for qubit in held if qubit not in stage.qubits]
            moved = others + [qubit for qubit in stage.qubits[::-1] if qubit in held]
            tensor = tensor.transpose(0, *(1 + held.index(qubit) for qubit in moved))
            shape = tensor.shape[1 : 1 + len(others)]
            tensor = tensor.reshape(len(tensor), -1, matrix.shape[1]) @ matrix
            kept = {qubit: len(letters) for qubit, letters, ends in own if not ends and letters[1:]}
            tensor, held = tensor.reshape(len(tensor), *shape, *kept.values()), [*others, *kept]
        return tensor[None]


class _EvolvedState:
    """Several terms, read from one state on the qubits of the first cone, which holds the others.

    A stage outside a term's cone does not change that term, so the state takes all their stages.
    """

    def __init__(self, cones: Sequence[Cone], order: dict[ConeStage, int]) -> None:
        self.terms, self._qubits = [cone.term for cone in cones], cones[0].qubits
        stages = {link.stage for cone in cones for link in cone.links}
        self._stages = sorted(stages, key=order.__getitem__)
        self.mixed = any(stage.is_lossy for stage in stages)
        # A qubit has one binary axis in a vector, and two among the Pauli coefficients.
        each = 1 + self.mixed
        self._axes = {
            q: range(each * n, each * (n + 1)) for n, q in enumerate(sorted(self._qubits))
        }
        self.entries = 2 ** (each * len(self._qubits))
        self.fits = len(self._qubits) <= MOST_QUBITS
        if self.mixed:
            widest = max(len(stage.qubits) for stage in stages)
            self.fits = self.entries <= MOST_COEFFICIENTS and widest <= _WIDEST_TRANSFER
        self.seconds = math.inf
        if self.fits:
            self._supports = [[a for q in s.qubits for a in self._axes[q]] for s in self._stages]
            self._blocks = fused(self._supports) if self.entries > _FUSED_ENTRIES else []
            passes = len(self._blocks or stages) + (not self.mixed) * sum(map(len, self.terms))
            self.seconds = 1e-9 * (12 / each * self.entries * passes + 1000 * len(stages))

    def __call__(self, matrices: _Matrices, paths: slice) -> Array:
        start = np.ones(1, float if self.mixed else complex)
        for _ in self._qubits:
            start = np.kron(start, _GROUND if self.mixed else [1, 0])
        state = as_tensor(start[None, :, None])
        for matrix, axes in self._operations(matrices, paths):
            checkpoint()
            state = apply(matrix, state, axes)
        flat = state.reshape(len(state), -1)
        values = np.empty((len(self.terms), len(state)))
        for row, term in zip(values, self.terms, strict=True):
            inside = [(self._axes[q][0], letter) for q, letter in term if q in self._qubits]
            if self.mixed:
                row[:] = flat[:, sum(letter << axis for axis, letter in inside)]
            else:
                image = state
                for axis, letter in inside:
                    image = apply(paulis.matrices(paulis.labels(1))[letter], image, [axis])
                row[:] = np.einsum("pa,pa->p", flat.conj(), image.reshape(flat.shape)).real
            row *= _outside(term, self._qubits)
        return values

    def _operations(self, matrices: _Matrices, paths: slice) -> Iterator[tuple[Array, list[int]]]:
        def matrix_of(index: int) -> Array:
            return matrices(self._stages[index], paths, transfer=self.mixed)

        if not self._blocks:
            yield from ((matrix_of(index), axes) for index, axes in enumerate(self._supports))
        for axes, members in self._blocks:
            if len(members) == 1:
                yield matrix_of(members[0]), self._supports[members[0]]
                continue
            block = as_tensor(np.eye(2 ** len(axes))[None])
            for index in members:
                block = apply(
                    matrix_of(index), block, [axes.index(a) for a in self._supports[index]]
                )
            yield block.reshape(len(block), 2 ** len(axes), -1), axes


def _outside(term: Term, qubits: frozenset[int]) -> float:
    """The factor of a term from the qubits outside these, which stay in |0⟩ as far as it sees."""
    return float(math.prod(_GROUND[letter] for qubit, letter in term if qubit not in qubits))


class ConeEvaluator:
    """Gives the observables, shaped `(observables, paths)`, for the angles of some paths.

    Attributes:
        cone_qubits: For each term, the qubits that it reaches.
        seconds: Roughly how long a path takes. It is a formula, so that runs are reproducible.
        chunk: How many paths to compute together.

    Raises:
        NotApplicable: A cone is too wide. The message gives its size.
    """

    def __init__(self, observables: PauliSums, stages: Sequence[ConeStage]) -> None:
        self._weights = observables.weights
        self._rows = {term: row for row, term in enumerate(observables.terms)}
        order = {stage: index for index, stage in enumerate(stages)}
        cones = [_checked(cone_of(term, stages), order) for term in observables.terms]
        self.cone_qubits = [cone.reached for cone in cones]
        self._parts: list[_PulledBack | _EvolvedState] = []
        for group in _nested(cones):
            apart = [_cheaper(cone, order) for cone in group]
            together = _EvolvedState(group, order)
            self._parts += [together] if together.seconds < sum(p.seconds for p in apart) else apart
        used = {link.stage for cone in cones for link in cone.links}
        noisy = [stage for stage in used if stage.is_noisy]
        building = sum(len(stage.channels) * 4 ** len(stage.qubits) for stage in noisy)
        self.seconds = 1e-6 + 2e-7 * building + sum(part.seconds for part in self._parts)
        entries = sum(16 ** len(stage.qubits) for stage in noisy)
        fitting = min(_CHUNK_ENTRIES // (entries + 1), 2 / self.seconds)
        self.chunk = int(np.clip(fitting, 1, _MOST_IN_CHUNK))

    def __call__(self, angles: Array) -> Array:
        count, matrices = angles.shape[1], _Matrices(angles)
        values = np.empty((len(self._rows), count))
        for part in self._parts:
            rows, size = [self._rows[term] for term in part.terms], _BATCH_ENTRIES // part.entries
            for first in range(0, count, size or 1):
                checkpoint()
                paths = slice(first, first + (size or 1))
                values[rows, paths] = part(matrices, paths)
        return self._weights @ values


def _cheaper(cone: Cone, order: dict[ConeStage, int]) -> _PulledBack | _EvolvedState:
    pulled, evolved = _PulledBack(cone), _EvolvedState([cone], order)
    return pulled if pulled.seconds <= evolved.seconds else evolved


def _checked(cone: Cone, order: dict[ConeStage, int]) -> Cone:
    if _PulledBack(cone).fits or (state := _EvolvedState([cone], order)).fits:
        return cone
    letters = [f"{'IXYZ'[letter]}{qubit}" for qubit, letter in cone.term]
    name = " ".join(letters if len(letters) <= 6 else [*letters[:5], "…"])
    limit = f"{math.log(MOST_COEFFICIENTS, 4):.0f} with losses" if state.mixed else MOST_QUBITS
    cause = f"past the limit of {limit}"
    if state.entries <= MOST_COEFFICIENTS:
        cause = f"with losses and a zz that joins more than {_WIDEST_TRANSFER} of them at once"
    raise NotApplicable(f"The light cone of the term {name} has {len(cone.qubits)} qubits, {cause}")


def _nested(cones: Sequence[Cone]) -> list[list[Cone]]:
    """Groups in each of which the first cone has the qubits of all the others."""
    groups: dict[frozenset[int], list[Cone]] = {}
    for cone in sorted(cones, key=lambda cone: -len(cone.qubits)):
        holding = (
            qubits for qubits in groups if cone.qubits <= qubits and len(qubits) <= MOST_QUBITS
        )
        groups.setdefault(next(holding, cone.qubits), []).append(cone)
    return list(groups.values())
