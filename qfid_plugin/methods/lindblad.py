"""The Lindblad baseline: QuTiP's master equation, each source replaced by white noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import qutip
import scipy.sparse
from scipy.interpolate import PPoly

from .. import _checks
from .._types import Array
from ..problem import matrices
from ..problem.coefficients import Coefficient
from ..problem.grid import Grid, edge_grid, resolve, time_resolution
from ..problem.model import Problem
from ..problem.operators import Operator
from ..problem.propagation import bound_measure
from ..problem.superoperators import lindblad_generator
from ..results.baseline import Baseline, BaselineUnavailable

# The side of the density matrix: the dimension, times the subspace's for a gate.
MAX_SIDE = 1024
MAX_TURNS = 1e6
_DENSE_SIDE = 100
_OPTIONS = {
    "method": "dop853",
    "rtol": 1e-10,
    "atol": 1e-12,
    "nsteps": 10**9,
    "normalize_output": False,
}


def baseline(problem: Problem, *, commuting: bool = False) -> Baseline:
    """`commuting` says that the noise is known to commute with H."""
    rates = np.array([process.lindblad_rate(problem.duration) for process in problem.processes])
    conventional = any(process.white_rate is None for process in problem.processes)
    collapse = tuple(
        source.operator.map(partial(_scaled, np.sqrt(rate)))
        for source, rate in zip(problem.sources, rates, strict=True)
        if rate > 0
    )
    white = replace(problem, sources=(), c_ops=problem.c_ops + collapse)
    if commuting and problem.measure.target is None:
        # H then drops out of the fidelity, however fast it turns.
        white = replace(white, hamiltonian=Operator(0 * problem.hamiltonian.constant))
    return Baseline(rates, conventional, partial(mean_fidelity, white))


def _scaled(factor: float, matrix: matrices.Matrix) -> matrices.Matrix:
    return factor * matrices.traceless(matrix)


def mean_fidelity(problem: Problem) -> Array:
    """Solve the master equation of H and `c_ops`, to about 1e-9, restarting at each pulse edge."""
    _require_affordable(problem)
    coefficients = [c for operator in problem.operators for c in operator.coefficients]
    grid = resolve(edge_grid(problem.times, coefficients), coefficients)
    measure = bound_measure(problem)
    liouvillian = _Liouvillian(problem, grid)
    solver = qutip.MESolver(
        qutip.QobjEvo(liouvillian.at, function_style="pythonic"), options=_OPTIONS
    )
    # Stay just inside each interval, so that no Runge-Kutta stage reads the pulse beyond an edge.
    margin = 2 * time_resolution(problem.times) / problem.duration
    points = grid.points / problem.duration
    # One column for each |ψ_i⟩⟨ψ_j|. They are flattened by rows, which QuTiP takes for transposes.
    dim, k = measure.dim, measure.k
    start = measure.initial_choi.reshape(dim, k, dim, k).swapaxes(1, 2).reshape(dim * dim, k * k)
    images = qutip.Qobj(start, dims=_map_dims(dim, k))
    infidelity = [measure.at([0]).infidelity(measure.initial[None])[0]]
    for step in range(grid.steps):
        if points[step + 1] - points[step] > 8 * margin:
            liouvillian.enter(step)
            solver.start(images, points[step] + margin)
            images = solver.step(points[step + 1] - margin)
        if step + 1 == grid.outputs[len(infidelity)]:
            rho = images.full().reshape(dim, dim, k, k).swapaxes(1, 2).reshape(dim * k, -1)
            infidelity.append(measure.at([len(infidelity)]).mixed_infidelity(rho[None])[0])
    return 1 - np.array(infidelity)


def _require_affordable(problem: Problem) -> None:
    side = problem.dim * problem.measure.k
    if side > MAX_SIDE:
        raise BaselineUnavailable(
            f"The Lindblad baseline needs a density matrix of side {side}, past the limit "
            f"of {MAX_SIDE}"
        )

    def entries(operator: Operator) -> float:
        return float(np.count_nonzero(operator.basis)) * problem.measure.k

    size = 2 * side * entries(problem.hamiltonian) + sum(entries(c) ** 2 for c in problem.c_ops)
    whole = np.linspace(0, problem.duration, 257)
    turns = problem.hamiltonian.spread(whole) @ np.diff(whole) / (2 * np.pi)
    if turns > MAX_TURNS:
        raise BaselineUnavailable(
            f"The Lindblad baseline would follow {turns:.2g} turns of H, past the limit of "
            f"{MAX_TURNS:.0g}. Use a rotating frame."
        )
    try:
        _checks.require_memory(100 * size, "The Lindblad baseline", "Use a smaller system")
    except ValueError as error:
        raise BaselineUnavailable(str(error)) from None


def _map_dims(rows: int, columns: int) -> list[list[list[int]]]:
    return [[[rows], [rows]], [[columns], [columns]]]


class _Liouvillian:
    """The generator as one matrix, in which the terms that are constant in a step are summed once.

    It is in units of the duration, since QuTiP compares and drops entries by absolute size.
    """

    def __init__(self, problem: Problem, grid: Grid) -> None:
        generator = lindblad_generator(problem.hamiltonian, problem.c_ops)
        terms = [(matrix, c) for matrix, c in generator.terms if c.peak > 0]
        parts = [generator.constant, *(c.peak * matrix for matrix, c in terms)]
        self._pattern = scipy.sparse.csr_matrix(sum(map(abs, parts)))
        self._pattern.eliminate_zeros()
        self._places = self._pattern.nonzero()
        self._dims = qutip.core.dimensions.Dimensions(_map_dims(problem.dim, problem.dim))
        self._entries = np.zeros((len(parts), self._pattern.nnz), dtype=complex)
        for row, part in zip(self._entries, parts, strict=True) if self._pattern.nnz else ():
            row[:] = -1j * problem.duration * part[self._places]
        middles = grid.points[:-1] + grid.widths / 2
        self._functions = [_unit_function(c, problem.duration) for _, c in terms]
        self._moving = np.zeros((grid.steps, len(parts)), dtype=bool)
        self._weights = np.ones((grid.steps, len(parts)))
        for column, (_, c) in enumerate(terms, start=1):
            self._moving[:, column] = c.variation(grid.points) > 0
            self._weights[:, column] = np.where(self._moving[:, column], 0, c(middles) / c.peak)
        self.enter(0)

    def enter(self, step: int) -> None:
        moving = np.flatnonzero(self._moving[step])
        self._still = (self._weights[step] @ self._entries.view(float)).view(complex)
        self._varying = self._entries[moving].view(float)
        self._factors = [self._functions[column - 1] for column in moving]
        self._whole = None if len(moving) else self._as_qobj(self._still)

    def at(self, t: float) -> qutip.Qobj:
        if self._whole is not None:
            return self._whole
        weights = np.array([factor(t).real for factor in self._factors])
        return self._as_qobj(self._still + (weights @ self._varying).view(complex))

    def _as_qobj(self, entries: Array) -> qutip.Qobj:
        shape = self._pattern.shape
        if shape[0] <= _DENSE_SIDE:
            matrix = np.zeros(shape, dtype=complex)
            matrix[self._places] = entries
            data = qutip.data.Dense(matrix, copy=False)
        else:
            layout = (self._pattern.indices, self._pattern.indptr)
            data = qutip.data.CSR((entries, *layout), shape=shape, copy=False)
        return qutip.Qobj(data, dims=self._dims, copy=False)


def _unit_function(coefficient: Coefficient, duration: float) -> Callable[[float], complex]:
    """The coefficient on [0, 1] with peak 1, as a function QuTiP evaluates quickly."""
    poly = coefficient.poly
    scaled = poly.c / coefficient.peak
    for power in range(1, len(scaled)):
        scaled[:-power] *= duration
    # One long last piece stops QuTiP from taking nearly even knots for even ones.
    padded = PPoly(np.column_stack([scaled, 0 * scaled[:, 0]]), np.r_[poly.x / duration, 1e3])
    return qutip.coefficient(padded)
