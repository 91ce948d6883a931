"""The noiseless propagators over the half steps of a grid."""

from typing import NamedTuple

import numpy as np

from ...._types import Array
from ....problem.grid import Grid
from ....problem.model import Problem
from ....problem.propagation import step_propagators
from ....problem.superoperators import lindblad_generator


class HalfSteps(NamedTuple):
    """The distinct propagators, which are superoperators with c_ops, and each half step's index."""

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
