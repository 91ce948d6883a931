"""A problem as the HEOM integrators read it, with the rates that set their cost."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...numerics import matrices
from ...problem.grid import time_resolution
from ...problem.measure import Measure
from ...problem.model import Problem
from ...problem.operators import Operator
from ...problem.propagation import noiseless
from .copies import Copies
from .modes import TAIL, Mode, decompose, node_count, static_nodes

EPSILON = float(np.finfo(float).eps)
# Past this bandwidth, quadrature over a quasi-static field is cheaper than its levels.
_STRONG_BANDWIDTH = 8.0


class DepthSolution(NamedTuple):
    """The moments of D = 1 − F − offset at one depth.

    Attributes:
        offset: The infidelity without noise or collapse operators, at each time.
        moments: E[Dʲ] for j = 1 … m, shaped `(m, times)`.
        errors: For each moment, the error of integration and rounding.
        peaks: For each moment, the size it reached on the way, where the integrator knows it.
        offset_error: The error of `offset`.
    """

    offset: Array
    moments: Array
    errors: Array
    peaks: Array
    offset_error: float


class Spread(NamedTuple):
    """Bounds on λ_max − λ_min of an operator summed over the copies: its peak and its integral."""

    peak: float
    area: float


def spread_of(operator: Operator, order: int, duration: float) -> Spread:
    values = np.linalg.eigvalsh(operator.basis)
    spreads = (order * (values[:, -1] - values[:, 0])).tolist()
    peak, area = spreads[0], spreads[0] * duration
    for spread, coefficient in zip(spreads[1:], operator.coefficients, strict=True):
        peak += spread * coefficient.peak
        # The area of a curved coefficient is only an estimate.
        area += spread * coefficient.area * (1.5 if coefficient.degree else 1.0)
    return Spread(peak, area)


@dataclass(frozen=True, eq=False)
class HeomSystem:
    """The copies, and the noise sources that are not silent.

    Attributes:
        operators, spreads, white: For each source, its operator, its spread and its white rate.
        modes: The modes that get levels.
        static_modes: The quasi-static modes that get quadrature nodes, each with its bandwidth.
        starts: How many initial states are evolved side by side.
    """

    problem: Problem
    copies: Copies
    operators: list[Operator]
    spreads: list[Spread]
    white: list[float]
    modes: list[Mode]
    static_modes: list[tuple[Mode, float]]
    starts: int

    @classmethod
    def of(cls, problem: Problem, copies: Copies, starts: int = 1) -> "HeomSystem":
        system = cls(problem, copies, [], [], [], [], [], starts)
        for index, (operator, process) in enumerate(problem.sources):
            white, modes = decompose(index, process, problem.source_name(index))
            spread = spread_of(operator, copies.order, problem.duration)
            if spread.peak == 0 or not (white or modes):
                continue
            for mode in (mode._replace(source=len(system.operators)) for mode in modes):
                if mode.is_static_normal and mode.strength * spread.area > _STRONG_BANDWIDTH:
                    system.static_modes.append((mode, mode.strength * spread.area))
                else:
                    system.modes.append(mode)
            system.operators.append(operator)
            system.spreads.append(spread)
            system.white.append(white)
        return system

    @property
    def is_mixed(self) -> bool:
        """Whether the initial state is mixed. Errors are then not small with the infidelity."""
        return self.problem.measure.branches > 1

    @cached_property
    def node_count(self) -> float:
        """An upper bound on the number of `nodes`, known without building them."""
        return math.prod(2 * node_count(bandwidth) + 1 for _, bandwidth in self.static_modes)

    @property
    def states_per_level(self) -> float:
        return self.node_count * self.starts

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        return static_nodes(self.static_modes, len(self.operators))

    @cached_property
    def breaks(self) -> Array:
        """The times between which every coefficient is one polynomial."""
        ends = np.array([0.0, self.problem.duration])
        knots = [c.poly.x for operator in self.problem.operators for c in operator.coefficients]
        if not knots:
            return ends
        inner, same = np.unique(np.concatenate(knots)), time_resolution(self.problem.times)
        apart = (np.diff(inner, prepend=0.0) > same) & (inner < ends[1] - same)
        return np.r_[0.0, inner[apart], ends[1]]

    @cached_property
    def hamiltonian_spread(self) -> Spread:
        return spread_of(self.problem.hamiltonian, self.copies.order, self.problem.duration)

    @property
    def hamiltonian_angle(self) -> float:
        """The angle by which H turns the copies over the run."""
        return self.hamiltonian_spread.area

    @cached_property
    def longest_smooth_pulse(self) -> float:
        """Area over peak, of the coefficients of H that jump neither at an end nor in between."""
        ends = np.array([0.0, self.problem.duration])
        smooth = [
            c.area / c.peak
            for c in self.problem.hamiltonian.coefficients
            if np.r_[c.jumps, np.abs(c(ends))].max() < c.peak / 4
        ]
        return max(smooth, default=0.0)

    @cached_property
    def decay(self) -> float:
        """A bound on the collapse operators' rate times the duration."""
        sizes = [
            matrices.norm(c.constant) + sum(matrices.norm(m) * f.peak for m, f in c.terms)
            for c in self.problem.c_ops
        ]
        return self.copies.order * self.problem.duration * sum(size**2 for size in sizes)

    @cached_property
    def lifetimes(self) -> float:
        """The duration in lifetimes of the fastest mode."""
        return self.problem.duration * max((mode.rate for mode in self.modes), default=0.0)

    def fastest_decay(self, depth: int) -> float:
        """A bound on the decay rate of any level."""
        every_mode = sum(mode.rate * min(mode.fluctuators, depth) for mode in self.modes)
        return min(every_mode, depth * self.lifetimes / self.problem.duration)

    def noise_angle(self, depth: int) -> float:
        """A bound on ∫‖generator‖ dt for the noise and `c_ops`, without the levels' own decay."""
        total = self.decay + sum(TAIL * bandwidth for _, bandwidth in self.static_modes)
        for white, spread in zip(self.white, self.spreads, strict=True):
            total += white * spread.peak * spread.area / 2
        for mode in self.modes:
            spread = self.spreads[mode.source]
            # A fast mode acts only in second order (motional narrowing).
            lag = 3 * mode.strength * spread.peak / mode.rate if mode.rate else math.inf
            total += spread.area * min(mode.largest_field(depth), mode.strength * lag)
        return total

    def displacement(self, mode: Mode) -> float:
        """How far the noise can displace a mode; the square is the level that it reaches."""
        spread = self.spreads[mode.source]
        return mode.strength * min(spread.area, spread.peak / mode.rate if mode.rate else math.inf)

    @cached_property
    def reference(self) -> tuple[Measure, Array]:
        """The measure with its target, and the infidelity of the noiseless state."""
        states, measure = noiseless(self.problem), self.problem.measure
        if measure.target is None:
            return measure.against(states), np.zeros(len(states))
        return measure, measure.infidelity(states)


def deviation(measure: Measure, offset: Array) -> Array:
    """The observable whose mean is D = 1 − F − offset, at each time."""
    return measure.observable() - offset[:, None, None] * np.eye(measure.dim)
