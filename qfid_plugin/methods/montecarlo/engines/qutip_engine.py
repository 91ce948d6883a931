"""Trajectories from QuTiP's stochastic solvers, driven by our own noise paths.

With the anti-Hermitian operator −i·g·S the measurement terms of `SSESolver` and `SMESolver`
vanish, and `run_from_experiment` integrates dψ = −i(H dt + S ∘ dX)ψ for dW = ΔX/g. Taking
g² = Var(ΔX) per step makes the Itô term right for rough and for smooth noise.

QuTiP needs an even grid and reads operators at the start of a step. So it is given the step
number as its time, and each step's operators are those of the middle of the real step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import qutip
import scipy.sparse

from .... import _checks
from ...._types import Array
from ....noise.paths import Paths
from ....noise.processes.base import GaussianNoise
from ....numerics import matrices
from ....problem.grid import Grid
from ....problem.measure import Measure
from ....problem.model import Problem
from ....problem.operators import Operator
from ....problem.propagation import evolve
from ....sampling.parallel import checkpoint
from .strang import source_order
from .whole_path import WholePathEngine

PURE_SCHEMES = ("platen", "rouchon", "euler")
_MIXED_SCHEMES = (*PURE_SCHEMES, "milstein", "pred_corr")
_FEW_MATRICES = 6
# Up to this size, making a sparse matrix for each step costs more than it saves.
_DENSE_SIDE = 40
_LEAST_ANGLE = 1e-4
# One step of a small system, and the entries of a state's step matrix that take as long again.
_STEP_SECONDS, _STEP_ENTRIES = 1e-4, 1e4
_NEED_MORE_THAN_A_PATH = ("explicit1.5", "taylor1.5", "taylor1.5_imp")


def check_scheme(scheme: Any, problem: Problem) -> None:
    if scheme in _NEED_MORE_THAN_A_PATH:
        raise ValueError(
            f"scheme {scheme!r} is not valid here: it needs time integrals of a Wiener process, "
            "which a given noise path does not supply. Use 'platen'."
        )
    if scheme == "milstein_imp":
        raise ValueError(
            "scheme 'milstein_imp' is not available: QuTiP cannot run it on a given path"
        )
    _checks.one_of("scheme", scheme, _MIXED_SCHEMES)
    if not problem.c_ops and scheme not in PURE_SCHEMES:
        raise ValueError(f"scheme {scheme!r} exists only in QuTiP's SMESolver, which needs c_ops")


def estimated_seconds(problem: Problem, steps: int) -> float:
    """What one trajectory costs in the interaction frame, known before anything is built."""
    side = (problem.dim * problem.measure.k) ** 2 if problem.c_ops else problem.initial.size
    each = _STEP_SECONDS * (1 + len(problem.c_ops)) * (1 + side * problem.dim / _STEP_ENTRIES)
    return each * steps * max(len(problem.sources), 1)


def _qobj(matrix: matrices.Matrix, copies: int) -> qutip.Qobj:
    """matrix ⊗ 1, which acts on that many columns at once."""
    widened = matrices.repeated(matrix, copies)
    sparse = scipy.sparse.issparse(widened)
    return qutip.Qobj(scipy.sparse.csr_matrix(widened) if sparse else widened)


@dataclass(frozen=True, eq=False)
class _MatrixPerStep:
    """An operator given as one dense matrix per step."""

    stack: Array

    def as_qobjevo(self, copies: int) -> qutip.QobjEvo:
        if self.stack.shape[1] * copies <= _DENSE_SIDE:
            qobjs = [qutip.Qobj(matrix) for matrix in np.kron(self.stack, np.eye(copies))]
        else:
            qobjs = [_qobj(matrix, copies) for matrix in self.stack]
        qobjs.append(qobjs[-1])
        return qutip.QobjEvo(lambda t: qobjs[int(t)], function_style="pythonic")


@dataclass(frozen=True, eq=False)
class _WeightedMatrices:
    """An operator given as fixed matrices, with one row of weights per step."""

    parts: tuple[matrices.Matrix, ...]
    weights: Array

    @classmethod
    def of(cls, operator: Operator, grid: Grid, factors: Array) -> "_WeightedMatrices":
        parts = (operator.constant, *(matrix for matrix, _ in operator.terms))
        return cls(parts, operator.means(grid.points) * factors[:, None])

    def as_qobjevo(self, copies: int) -> qutip.QobjEvo:
        terms: list[Any] = [_qobj(0 * self.parts[0], copies)]
        for matrix, weights in zip(self.parts, self.weights.T, strict=True):
            peak = weights[np.abs(weights).argmax()]
            if np.ptp(np.abs(weights - peak)) <= 1e-10 * abs(peak):
                terms[0] = terms[0] + _qobj(peak * matrix, copies)
            else:
                terms.append([_qobj(peak * matrix, copies), np.r_[weights, weights[-1]] / peak])
        return qutip.QobjEvo(terms, tlist=np.arange(len(self.weights) + 1.0), order=0)


def _per_step(stack: Array) -> _MatrixPerStep | _WeightedMatrices:
    """A sum if few matrices span the stack, as for a qubit: QuTiP then stays in compiled code."""
    flat = stack.reshape(len(stack), -1).view(float)
    left, sizes, right = np.linalg.svd(flat, full_matrices=False)
    rank = max(1, int(np.sum(sizes > 1e-13 * sizes[0])))
    if rank > _FEW_MATRICES:
        return _MatrixPerStep(stack)
    parts = np.ascontiguousarray(right[:rank]).view(complex).reshape(rank, *stack.shape[1:])
    return _WeightedMatrices(tuple(parts), left[:, :rank] * sizes[:rank])


@dataclass(frozen=True, eq=False)
class QutipEngine(WholePathEngine):
    """Plain arrays from which any process can build the solver.

    Attributes:
        deviations: √Var(ΔX), shaped `(sources, steps)`.
        substeps: Into how many equal parts each ΔX is cut.
        turns: How many sources act one after another through a single noise operator; 1 if each
            has its own.
        frames: The propagators out of the interaction frame at the output times, if it is used.
    """

    hamiltonian: _WeightedMatrices
    noise: tuple[_MatrixPerStep | _WeightedMatrices, ...]
    collapse: tuple[_MatrixPerStep | _WeightedMatrices, ...]
    deviations: Array
    substeps: int
    turns: int
    outputs: Array
    frames: Array | None
    measure: Measure
    scheme: str
    mixed: bool

    @property
    def seconds(self) -> float:
        """Roughly what one trajectory of a small system costs."""
        return _STEP_SECONDS * self.substeps * self.turns * int(self.outputs[-1])

    def evolve(self, increments: Array) -> Array:
        dim, k = self.measure.dim, self.measure.k
        run = self._runner()
        scale = np.where(self.deviations > 0, self.deviations, 1)[..., None]
        wiener = increments / scale
        if self.turns > 1:
            wiener = _in_turn(wiener)[None]
        wiener = np.repeat(wiener, self.substeps, axis=1)
        if not len(wiener):
            wiener = np.zeros((1, *wiener.shape[1:]))
        states = np.stack([run(path) for path in np.moveaxis(wiener, 2, 0)], axis=1)
        # The schemes do not keep the norm.
        if self.mixed:
            states *= k / np.trace(states, axis1=2, axis2=3)[..., None, None]
            if self.frames is None:
                return states
            frames = np.array([np.kron(frame, np.eye(k)) for frame in self.frames])[:, None]
            return frames @ states @ matrices.dagger(frames)
        states = states.reshape(*states.shape[:2], dim, -1)
        if np.isfinite(states).all():
            # The nearest columns that are orthogonal, and as long as they were at the start.
            lengths = np.linalg.norm(self.measure.initial, axis=0)
            left, _, right = np.linalg.svd(states / lengths, full_matrices=False)
            states = left @ right * lengths
        return states if self.frames is None else self.frames[:, None] @ states

    def _runner(self) -> Callable[[Array], Array]:
        measure = self.measure
        k = measure.k if self.mixed else measure.initial.shape[1]
        hamiltonian = self.hamiltonian.as_qobjevo(k)
        sc_ops = [operator.as_qobjevo(k) for operator in self.noise] or [0 * hamiltonian]
        options = {"method": self.scheme, "store_states": False, "progress_bar": ""}
        if self.mixed:
            c_ops = [operator.as_qobjevo(k) for operator in self.collapse]
            solver = qutip.SMESolver(hamiltonian, sc_ops, False, c_ops=c_ops, options=options)
            start = qutip.Qobj(measure.initial_choi / k)
        else:
            solver = qutip.SSESolver(hamiltonian, sc_ops, False, options=options)
            start = qutip.Qobj(measure.initial.reshape(-1, 1) / np.sqrt(measure.k))
        wanted = set((self.outputs * self.substeps * self.turns).tolist())
        clock = np.arange(max(wanted) + 1.0)

        def run(wiener: Array) -> Array:
            kept = []

            def keep(t: float, state: qutip.Qobj) -> float:
                checkpoint()
                if t in wanted:
                    kept.append(state.full())
                return 0.0

            solver.run_from_experiment(start, clock, wiener, e_ops=[keep])
            return np.array(kept)

        return run


def _in_turn(values: Array) -> Array:
    """Merge the leading `(sources, steps)` axes into one, in the order of the splitting."""
    sources, steps = values.shape[:2]
    return values[source_order(steps, sources).ravel(), np.repeat(np.arange(steps), sources)]


def in_interaction_frame(
    problem: Problem, grid: Grid, paths: Paths, scheme: str, substeps: int
) -> QutipEngine:
    """Remove H with exact propagators, so that the step error is proportional to the noise.

    Sources act in turn, as in the splitting. Acting at once, rough sources that do not commute
    would leave an error of first order in the step, which cutting ΔX finer would not reveal.
    """
    turns = max(len(problem.sources), 1)
    fine, dim = grid.split(substeps * turns), problem.dim
    operators = 1 + len(problem.c_ops)
    _checks.require_memory(
        fine.steps * (operators + 2) * (20 * dim**2 * problem.columns + 500),
        f"{fine.steps} steps of QuTiP's solver",
        "Use a larger dt",
    )
    points = fine.split(2).points
    frames = evolve(problem.hamiltonian, np.eye(dim), Grid(points, np.arange(len(points))))

    def rotated(operator: Operator, on: Grid, middles: Array, factors: Array) -> Array:
        lab = operator.combine(operator.means(on.points) * factors[:, None])
        return matrices.dagger(middles) @ lab @ middles

    deviations = _deviations(problem, grid, paths)
    centres = frames[substeps * turns :: 2 * substeps * turns]
    kicks = [
        rotated(_noise(source.operator), grid, centres, g / substeps)
        for source, g in zip(problem.sources, deviations, strict=True)
    ]
    noise = (_per_step(np.repeat(_in_turn(np.array(kicks)), substeps, axis=0)),) if kicks else ()
    collapse = tuple(
        _per_step(rotated(c, fine, frames[1::2], np.sqrt(fine.widths))) for c in problem.c_ops
    )
    at_outputs = frames[2 * fine.outputs]
    measure = problem.measure.against(at_outputs @ problem.initial)
    nothing = _WeightedMatrices((np.zeros((dim, dim)),), np.ones((1, 1)))
    return QutipEngine(
        nothing,
        noise,
        collapse,
        deviations,
        substeps,
        turns,
        grid.outputs,
        at_outputs,
        measure,
        scheme,
        bool(collapse),
    )


def in_lab_frame(
    problem: Problem, grid: Grid, paths: Paths, scheme: str, substeps: int
) -> QutipEngine:
    """Keep the operators as they are, sparse ones too, for systems too large to propagate."""
    deviations, fine = _deviations(problem, grid, paths), grid.split(substeps)
    engine = QutipEngine(
        _WeightedMatrices.of(problem.hamiltonian, fine, fine.widths),
        tuple(
            _WeightedMatrices.of(_noise(s.operator), fine, np.repeat(g / substeps, substeps))
            for s, g in zip(problem.sources, deviations, strict=True)
        ),
        tuple(_WeightedMatrices.of(c, fine, np.sqrt(fine.widths)) for c in problem.c_ops),
        deviations,
        substeps,
        1,
        grid.outputs,
        None,
        problem.measure,
        scheme,
        bool(problem.c_ops),
    )
    if problem.measure.target is not None:
        return engine
    # The reference takes the same steps without noise, so that their error largely cancels.
    pure = scheme if scheme in PURE_SCHEMES else "platen"
    quiet = replace(
        engine, noise=(), collapse=(), deviations=deviations[:0], scheme=pure, mixed=False
    )
    noiseless = quiet.evolve(np.empty((0, grid.steps, 1)))[:, 0]
    return replace(engine, measure=problem.measure.against(noiseless))


def _deviations(problem: Problem, grid: Grid, paths: Paths) -> Array:
    """g for each source and step. Where g is zero the solver would ignore ΔX."""
    deviations = np.sqrt(paths.variances)
    for row, (operator, process) in zip(deviations, problem.sources, strict=True):
        if not isinstance(process, GaussianNoise):
            # Such a variance may be an estimate, which misses rare events.
            spread = operator.spread(grid.points)
            np.maximum(row, _LEAST_ANGLE / np.where(spread > 0, spread, np.inf), out=row)
    return deviations


def _noise(operator: Operator) -> Operator:
    return operator.map(lambda matrix: -1j * matrices.traceless(matrix))
