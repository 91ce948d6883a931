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
from ..problem import matrices, metric
from ..problem.coefficients import Coefficient
from ..problem.grid import edge_grid, resolve, time_resolution
from ..problem.model import Problem
from ..problem.operators import Operator
from ..problem.propagation import reference
from ..problem.superoperators import lindblad_generator
from ..results.baseline import Baseline, BaselineUnavailable

# The side of the density matrix: the dimension, times the subspace's for a gate.
MAX_SIDE = 1024
MAX_TURNS = 1e6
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
    if commuting and problem.target is None:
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
    goal = reference(problem)
    solver = qutip.MESolver(_liouvillian(problem), options=_OPTIONS)
    # Stay a hair inside each interval, so that no stage reads the pulse beyond an edge.
    margin = 2 * time_resolution(problem.times) / problem.duration
    points = grid.points / problem.duration
    column = problem.initial.reshape(-1, 1)
    # The generator flattens ρ by rows and QuTiP by columns, so QuTiP is given the transpose.
    rho = qutip.Qobj((column @ matrices.adjoint(column)).T)
    infidelity = [float(metric.infidelity(problem.initial, goal[0]))]
    for step in range(grid.steps):
        if points[step + 1] - points[step] > 8 * margin:
            solver.start(rho, points[step] + margin)
            rho = solver.step(points[step + 1] - margin)
        if step + 1 == grid.outputs[len(infidelity)]:
            infidelity.append(float(metric.mixed_infidelity(rho.full().T, goal[len(infidelity)])))
    return 1 - np.array(infidelity)


def _require_affordable(problem: Problem) -> None:
    side = problem.dim * problem.columns
    if side > MAX_SIDE:
        raise BaselineUnavailable(
            f"The Lindblad baseline needs a density matrix of side {side}, past the limit "
            f"of {MAX_SIDE}"
        )

    def entries(operator: Operator) -> float:
        return float(np.count_nonzero(operator.basis)) * problem.columns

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


def _liouvillian(problem: Problem) -> qutip.QobjEvo:
    """In units of the duration, since QuTiP compares and drops entries by absolute size."""

    def widened(operator: Operator) -> Operator:
        return operator.map(lambda matrix: matrices.repeated(matrix, problem.columns))

    generator = lindblad_generator(widened(problem.hamiltonian), [*map(widened, problem.c_ops)])
    side = [problem.dim * problem.columns]

    def superoperator(matrix: matrices.Matrix, weight: float) -> qutip.Qobj:
        scaled = scipy.sparse.csr_matrix(-1j * weight * problem.duration * matrix)
        return qutip.Qobj(scaled, dims=[[side, side], [side, side]], superrep="super")

    terms = [
        [superoperator(matrix, c.peak), _unit_function(c, problem.duration)]
        for matrix, c in generator.terms
        if c.peak > 0
    ]
    return qutip.QobjEvo([superoperator(generator.constant, 1.0), *terms], compress=False)


def _unit_function(coefficient: Coefficient, duration: float) -> Callable[[float], complex]:
    """The coefficient on [0, 1] with peak 1, as a function QuTiP evaluates quickly."""
    poly = coefficient.poly
    scaled = poly.c / coefficient.peak
    for power in range(1, len(scaled)):
        scaled[:-power] *= duration
    # One long last piece stops QuTiP from taking nearly even knots for even ones.
    padded = PPoly(np.column_stack([scaled, 0 * scaled[:, 0]]), np.r_[poly.x / duration, 1e3])
    compiled = qutip.coefficient(padded)
    # Hidden in a function, since QuTiP merges array coefficients that are merely close.
    return lambda t: compiled(t)
