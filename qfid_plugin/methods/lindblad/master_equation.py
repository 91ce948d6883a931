"""Integrate the Lindblad master equation of H and `c_ops`.

The run is cut at every output time and pulse edge. Where the Liouvillian is constant, a step is
its exponential, however stiff. Elsewhere it is integrated by the Dormand-Prince method (DOP853)
or, if the decay is much faster than the pulse, by the implicit Radau IIA method.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import qutip
import scipy.sparse
from scipy.integrate import DOP853, OdeSolver, Radau
from scipy.interpolate import PPoly

from ..._types import Array
from ...numerics import matrices
from ...numerics.batching import distinct_rows
from ...numerics.exponentials import expm1
from ...numerics.faber import FaberSeries, NumericalRange
from ...numerics.matrices import Matrix
from ...problem.coefficients import Coefficient
from ...problem.grid import edge_grid, resolve, time_resolution
from ...problem.model import Problem
from ...problem.superoperators import dissipator_range, lindblad_generator, real_liouvillian
from ...results.baseline import BaselineUnavailable

MAX_SECONDS = 600.0
# Sides of the Liouvillian: up to which it is always dense, and up to which it may be.
_ALWAYS_DENSE, _MAX_DENSE = 100, 2500
# Lifetimes in a step past which an explicit method is slower than an implicit one.
_STIFF = 5e3
_MAX_IMPLICIT_STEPS = 20_000


class _Liouvillian:
    """The terms of the generator on one sparsity pattern, so that summing them is one product.

    Time is in units of the duration, and each coefficient in units of its peak.

    Attributes:
        coefficients: Those of the terms after the first, which is constant.
        entries: `(terms, nonzeros)` values.
        norms: `(terms, 2)` bounds on the norm of each term's symmetric and antisymmetric part:
            the rates of decay and of rotation.
    """

    def __init__(self, problem: Problem) -> None:
        generator = lindblad_generator(problem.hamiltonian, problem.c_ops)
        terms = [(matrix, c) for matrix, c in generator.terms if c.peak > 0]
        self.coefficients, self.side = [c for _, c in terms], generator.dim
        scaled = [generator.constant, *(c.peak * matrix for matrix, c in terms)]
        parts = [real_liouvillian(problem.duration * matrix) for matrix in scaled]
        self._pattern = sum(map(abs, parts), scipy.sparse.eye_array(self.side, format="csr"))
        self._places = self._pattern.nonzero()
        self.entries = np.array([np.ravel(part[self._places]) for part in parts])
        self.norms = np.array([[matrices.norm(p + p.T), matrices.norm(p - p.T)] for p in parts]) / 2

    def matrix(self, entries: Array) -> Matrix:
        if self.side > _ALWAYS_DENSE:
            layout = (self._pattern.indices, self._pattern.indptr)
            return scipy.sparse.csr_array((entries, *layout), shape=self._pattern.shape)
        matrix = np.zeros((self.side, self.side))
        matrix[self._places] = entries
        return matrix


class MasterEquation:
    """Chooses a method for each step, and takes the steps.

    Attributes:
        grid: The steps.
        seconds: About how long they will take.
    """

    def __init__(self, problem: Problem) -> None:
        coefficients = [c for operator in problem.operators for c in operator.coefficients]
        self.grid = grid = resolve(edge_grid(problem.times, coefficients), coefficients)
        self.liouvillian = liouvillian = _Liouvillian(problem)
        self.points, self.columns = grid.points / problem.duration, problem.measure.k**2
        # Stages stay this far inside a step, so that none reads the pulse beyond an edge.
        self.margin = 2 * time_resolution(problem.times) / problem.duration
        self.growth = dissipator_range(problem.c_ops).right * problem.duration
        self.functions = [_unit_function(c, problem.duration) for c in liouvillian.coefficients]
        self.weights = np.ones((grid.steps, len(liouvillian.entries)))
        travel = np.zeros_like(self.weights)
        for column, c in enumerate(liouvillian.coefficients, start=1):
            self.weights[:, column] = c(grid.middles) / c.peak
            travel[:, column] = c.variation(grid.points) / c.peak
        widths = grid.widths / problem.duration
        self.varying = (travel > 0) & (widths > 8 * self.margin)[:, None]
        self.rates = (np.abs(self.weights) + travel) @ liouvillian.norms
        # Constant steps that are alike share one exponential. Brief pulses are told by their areas.
        areas = self.weights * widths[:, None]
        self.first, self.group = distinct_rows(np.c_[areas, self.weights, self.varying])
        self.repeats = np.bincount(self.group)
        self.widths = np.bincount(self.group, widths) / self.repeats
        self.methods, seconds = zip(*map(self._method, range(len(self.first))), strict=True)
        self.seconds, self.implicit_steps = float(sum(seconds)), 0

    def states(self, state: Array) -> Iterator[Array]:
        """The `(dim², k²)` state after each step."""
        if self.seconds > MAX_SECONDS:
            raise BaselineUnavailable(
                f"The Lindblad baseline would take about {self.seconds:.2g} s, past the limit of "
                f"{MAX_SECONDS:g} s. Use a smaller system or a rotating frame."
            )

        @lru_cache(maxsize=max(1, 2**25 // self.liouvillian.side**2))
        def exponential(group: int) -> Array:
            generator = matrices.dense(self._constant(self.first[group]))
            return expm1(self.widths[group] * generator)

        for step, group in enumerate(self.group.tolist()):
            method = self.methods[group]
            if method is None:
                state = state + exponential(group) @ state
            elif isinstance(method, FaberSeries):
                state = method.evolve(self._constant(step).dot, state)[0]
            else:
                state = self._integrate(method, step, state)
            yield state

    def _method(self, group: int) -> tuple[FaberSeries | type[OdeSolver] | None, float]:
        """The method for a group's steps (None for a dense exponential), and their seconds."""
        step, width, count = self.first[group], self.widths[group], self.repeats[group]
        side, (decay, rotation) = self.liouvillian.side, self.rates[step]
        product = 2e-5 + self.columns * (5e-9 * side + 5e-10 * self.liouvillian.entries.shape[1])
        if self.varying[step].any():
            implicit = (2000 + 300 * rotation * width) * (product + 1e-9 * self.columns * side**2)
            explicit = (100 + 2 * decay * width + 15 * rotation * width) * product
            stiff = decay * width > _STIFF and implicit < explicit
            return (Radau, count * implicit) if stiff else (DOP853, count * explicit)
        dense = (7 + math.log2(1 + (decay + rotation) * width)) * 6e-11 * side**3
        if side <= _ALWAYS_DENSE:
            return None, dense
        series = FaberSeries(NumericalRange(-decay, min(decay, self.growth), rotation), width)
        dense += count * side**2 * (5e-10 + 6e-11 * self.columns)
        sparse = count * series.products * product
        return (None, dense) if side <= _MAX_DENSE and dense < sparse else (series, sparse)

    def _constant(self, step: int) -> Matrix:
        return self.liouvillian.matrix(self.weights[step] @ self.liouvillian.entries)

    def _integrate(self, method: type[OdeSolver], step: int, state: Array) -> Array:
        liouvillian, varying = self.liouvillian, self.varying[step]
        start, width = self.points[step], self.points[step + 1] - self.points[step]
        fixed = (self.weights[step] * ~varying) @ liouvillian.entries
        terms = liouvillian.entries[varying]
        functions = [self.functions[column - 1] for column in np.flatnonzero(varying)]

        # Time counts from the start of the step, so that a fast transient is not lost to rounding.
        def generator(t: float) -> Matrix:
            inside = start + min(max(t, self.margin), width - self.margin)
            return liouvillian.matrix(fixed + np.dot([f(inside).real for f in functions], terms))

        def slope(t: float, flat: Array) -> Array:
            return (generator(t) @ flat.reshape(state.shape)).ravel()

        def jacobian(t: float, _: Array) -> Matrix:
            return scipy.sparse.csc_array(matrices.repeated(generator(t), self.columns))

        implicit = method is Radau
        options = (
            {"rtol": 1e-8, "atol": 1e-10, "jac": jacobian}
            if implicit
            else {"rtol": 1e-10, "atol": 1e-12}
        )
        solver = method(slope, 0.0, state.ravel(), width, **options)
        while solver.status == "running":
            failure = solver.step()
            self.implicit_steps += implicit
            if failure or self.implicit_steps > _MAX_IMPLICIT_STEPS:
                raise BaselineUnavailable(
                    "The Lindblad baseline is too stiff to integrate: its rates are far above "
                    "those of the pulses."
                )
        return solver.y.reshape(state.shape)


def _unit_function(coefficient: Coefficient, duration: float) -> Callable[[float], complex]:
    """The coefficient on [0, 1] with peak 1, as a function QuTiP evaluates quickly."""
    poly = coefficient.poly
    scaled = poly.c / coefficient.peak
    for power in range(1, len(scaled)):
        scaled[:-power] *= duration
    # One long last piece stops QuTiP from taking nearly even knots for even ones.
    padded = PPoly(np.column_stack([scaled, 0 * scaled[:, 0]]), np.r_[poly.x / duration, 1e3])
    return qutip.coefficient(padded)
