"""The HEOM in the interaction picture of H, by Chebyshev collocation, for any time dependence.

In this picture the noiseless state is the first basis vector. An entry of the state with g indices
away from it, its *grade*, is about as small as the infidelity to the power g/2, and is computed
only from entries that are as small. So a tiny infidelity and variance keep their digits.
That needs a pure initial state: a mixed one has large entries of every even grade.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._types import Array
from ...numerics import matrices
from ...numerics.batching import batches
from ...numerics.matrices import dagger
from ...problem import fitting
from ...problem.operators import Operator
from ...problem.structure import NotApplicable
from ...problem.superoperators import hermitian_matrices, real_vectors
from . import collocation
from .collocation import COUNT, FAST, MISS, NODES, TAIL, at_nodes, frames_at_nodes
from .copies import Map
from .modes import Levels
from .system import EPSILON, DepthSolution, HeomSystem, deviation

_TIGHTEST, _LOOSEST = 3e-14, 1e-10
_MAX_SWEEPS = 48
# The largest rotation in one step, in radians: of one copy by H, and of all copies by the noise.
_MAX_HAMILTONIAN_ANGLE, _MAX_NOISE_ANGLE = 4.0, 6.0
# Error control ignores amplitudes below this fraction of what the noise could cause. Without a
# floor, an eigenstate of the noise would be integrated to the digits of its rounding error.
_NEGLIGIBLE = 1e-3
_SMALL_SIZE = 16
# A level whose decay rate times the step is above this follows the slower ones adiabatically.
_STIFF = 10.0


class _CollocationStep(NamedTuple):
    """The end of a step, the slopes at its nodes, and its sizes and errors by grade.

    `excess` is the error over the tolerance: the step is accepted if it is at most 1.
    """

    state: Array
    frame: Array
    slopes: Array
    frame_slopes: Array
    sizes: Array
    errors: Array
    frame_error: float
    excess: float


class _AcceptedStep(NamedTuple):
    """A step, with the state and frame before it. It starts at the time `edge + done`."""

    state: Array
    frame: Array
    edge: float
    done: float
    width: float
    end: float
    step: _CollocationStep


class InteractionPicture:
    """Adaptive steps that end wherever a coefficient changes its polynomial."""

    def __init__(self, system: HeomSystem, rtol: float) -> None:
        self.system, self.rtol = system, rtol

    def steps(self, depth: int) -> float:
        system = self.system
        turns = (
            system.hamiltonian_angle / system.copies.order / _MAX_HAMILTONIAN_ANGLE
            + system.noise_angle(depth) / _MAX_NOISE_ANGLE
        )
        return len(system.breaks) - 1 + turns

    def memory(self, levels: int) -> float:
        system, copies = self.system, self.system.copies
        maps = (4 + 2 * len(system.operators)) * copies.side**2
        entries = copies.size * system.states_per_level
        return 8.0 * COUNT * (maps + levels * (2 * COUNT + 12 * entries))

    def seconds(self, levels: int, depth: int) -> float:
        system, copies = self.system, self.system.copies
        steps, maps = self.steps(depth), 1 + len(system.operators) + np.count_nonzero(system.white)
        sweeps = 8 + 5 * system.noise_angle(depth) / steps
        entries = COUNT * levels * system.states_per_level * copies.size
        sweep = maps * (2e-5 + entries * (5e-9 + 1e-10 * copies.products))
        setup = 3e-4 + 1e-8 * maps * COUNT * copies.side**2 + 3e-5 * levels
        # The levels' first decay takes short steps of its own.
        steps += 2 * math.log2(1 + system.fastest_decay(depth) * system.problem.duration / COUNT)
        return float(steps * (setup + sweeps * sweep))

    def _stepper(self, levels: Levels, depth: int) -> "_CollocationStepper":
        tolerance = min(max(1e-4 * self.rtol / (self.steps(depth) + 10), _TIGHTEST), _LOOSEST)
        return _CollocationStepper(self.system, levels, tolerance)

    def run(self, levels: Levels, depth: int) -> DepthSolution:
        return self._stepper(levels, depth).run(self.steps(depth))

    def mapped(self, levels: Levels, depth: int, starts: Array) -> tuple[Array, float]:
        """The mean images of `(starts, dim, dim)` Hermitian matrices, and their absolute error."""
        return self._stepper(levels, depth).mapped(starts, self.steps(depth))


class _CollocationStepper:
    """One pass over the times. States are shaped `(levels, static nodes × starts, size)`."""

    def __init__(self, system: HeomSystem, levels: Levels, tolerance: float) -> None:
        self.system, self.levels, self.tolerance = system, levels, tolerance
        problem, count = system.problem, len(levels)
        # The first frame diagonalises the initial state, with the largest population first.
        lengths = np.linalg.norm(problem.initial, axis=0)
        order = np.argsort(-lengths)
        self.first_frame = np.linalg.qr(problem.initial[:, order], mode="complete")[0]
        self.initial = np.eye(problem.dim, len(order)) * lengths[order] / np.linalg.norm(lengths)
        self.hamiltonian = problem.hamiltonian.map(matrices.traceless)
        self.rates, self.rate_of = np.unique(levels.rates, return_inverse=True)
        self.couplings = [
            scipy.sparse.csr_array((values, (rows, columns)), shape=(count, count))
            for rows, columns, values in levels.couplings
        ]
        if count <= 64:
            self.couplings = [coupling.toarray() for coupling in self.couplings]
        self.grades = system.copies.grades()
        self.by_grade = np.argsort(self.grades)
        self.powers, self.grade_starts = np.unique(self.grades[self.by_grade], return_index=True)
        modes = [*system.modes, *(mode for mode, _ in system.static_modes)]
        white = sum(w * g.peak * g.area for w, g in zip(system.white, system.spreads, strict=True))
        # OU phase noise is a white part and a mode that cancels it at long times, which costs
        # digits. Keep each such mode's decay rate, and the dephasing rate that it cancels.
        phases = [(m.rate, m.strength * system.spreads[m.source].peak) for m in modes if m.phase]
        self.phase_modes = [(rate, 2 * strength**2 / rate) for rate, strength in phases]
        lasting = max(white - sum(rate for _, rate in self.phase_modes) * problem.duration, 0.0)
        reach = lasting + system.decay + sum(system.displacement(mode) ** 2 for mode in modes)
        amplitude = _NEGLIGIBLE * math.sqrt(min(reach, 1.0))
        self.least = system.nodes[1].max() * amplitude**self.powers + 1e-280

    def _largest(self, states: Array) -> Array:
        """The largest entry of each grade."""
        entries = np.abs(states).reshape(-1, states.shape[-1]).max(axis=0)
        return np.maximum.reduceat(entries[self.by_grade], self.grade_starts)

    def _map(self, hamiltonians: Array, collapse: list[Array]) -> Map:
        copies = self.system.copies
        action = copies.generator(hamiltonians, collapse)
        if copies.size > _SMALL_SIZE:
            return action
        matrix = copies.transposed(action)
        return lambda states: states @ matrix

    def _slope(self, frames: Array, start: float, width: float) -> Map:
        """All but the levels' decay, in units of the step, on `(levels, COUNT, nodes, size)`."""
        system, back = self.system, dagger(frames)

        def seen(operator: Operator, factor: float) -> Array:
            return back @ (factor * at_nodes(operator, start, width)) @ frames

        collapse = [seen(operator, math.sqrt(width)) for operator in system.problem.c_ops]
        losses = self._map(0 * frames, collapse) if collapse else None
        commutators = [self._map(seen(operator, width), []) for operator in system.operators]
        fields = np.repeat(system.nodes[0], system.starts, axis=0)

        def applied(action: Map, states: Array) -> Array:
            by_time = states.swapaxes(0, 1)
            result = action(by_time.reshape(COUNT, -1, states.shape[-1]))
            return result.reshape(by_time.shape).swapaxes(0, 1)

        def slope(states: Array) -> Array:
            parts = [applied(losses, states)] if losses else []
            for source, commutator in enumerate(commutators):
                flat = self.couplings[source] @ states.reshape(len(states), -1)
                mixed = flat.reshape(states.shape)
                if system.static_modes:
                    mixed += fields[:, source, None] * states
                if system.white[source]:
                    mixed += system.white[source] / (2 * width) * applied(commutator, states)
                parts.append(applied(commutator, mixed))
            return sum(parts[1:], parts[0]).reshape(len(states), COUNT, -1)

        return slope

    def _series(
        self, slope: Map, weights: Array, term: Array, width: float, sizes: Array
    ) -> tuple[Array, Array, Array]:
        """The slopes of a step's Dyson series, and its largest and its last term by grade."""
        fast, shape = (self.levels.rates * width > _STIFF)[:, None, None], term.shape
        # A fast phase mode cancels its white part. Iterating the fast levels alone makes that
        # happen within each term, or the terms would grow far beyond their sum.
        extra_sweeps = max(
            (
                math.log(k * width) / math.log(max(k / white, 4.0)) * 2 + 1
                for k, white in self.phase_modes
                if k * width > _STIFF
            ),
            default=0,
        )
        slopes, seen, previous = np.zeros((shape[0], COUNT, term[0, 0].size)), sizes, sizes
        for _ in range(_MAX_SWEEPS):
            latest = slope(term)
            for _ in range(math.ceil(extra_sweeps)):
                slopes += fast * latest
                latest = ~fast * latest + slope((weights @ (fast * latest)).reshape(shape))
            slopes += latest
            term = (weights @ latest).reshape(shape)
            current = self._largest(term[:, COUNT // 2 :: COUNT // 2 - 1])
            seen = np.maximum(seen, current)
            # A term in a fast level is small even if the next is not, so two must be.
            last, previous = np.maximum(current, previous) if fast.any() else current, current
            # Judge convergence against the sum, which can be far smaller than the terms.
            scale = np.minimum(seen, 10 * sizes) if self.phase_modes else seen
            if not ((last / scale).max() > 0.01 * self.tolerance and seen[0] < 1e6):
                break
        return slopes, seen, last

    def _step(
        self, state: Array, frame: Array, start: float, width: float, sizes: Array
    ) -> _CollocationStep:
        hamiltonians = at_nodes(self.hamiltonian, start, width)
        frames, frame_slopes = frames_at_nodes(hamiltonians, frame, width)
        frame_error = float(np.abs(TAIL @ frame_slopes.reshape(COUNT, -1)).max())
        left, stretches, right = np.linalg.svd(frames[-1])
        slope, decays = self._slope(frames, start, width), self.levels.rates * width
        weights = collocation.damped(self.rates * width)[self.rate_of]
        free = np.exp(-decays[:, None] * NODES)[:, :, None, None] * state[:, None]
        slopes, seen, last = self._series(slope, weights, free, width, sizes)
        states, size = free + (weights @ slopes).reshape(free.shape), state.shape[-1]
        end, sizes = states[:, -1], np.maximum(sizes, self._largest(states))
        # Odd grades can vanish by symmetry, and then hold only the rounding of their neighbours.
        infidelity = min(sizes[2] / sizes[0], 1.0)
        sizes = np.maximum(sizes, sizes[0] * infidelity ** (self.powers / 2))
        checks = TAIL
        if decays.max() > FAST:
            checks = np.vstack([TAIL, MISS / decays[decays > FAST].min()])
        tails = (checks @ slopes) / np.maximum(1, decays / COUNT)[:, None, None]
        errors = self._largest(tails.reshape(-1, size)) + last
        lost = (
            4 * EPSILON * width * sum(min(k, white / infidelity) for k, white in self.phase_modes)
        )
        allowed = self.tolerance + 10 * self.system.copies.order * lost
        excess = max((errors / sizes).max() / allowed, frame_error / self.tolerance)
        errors += (lost + 4 * EPSILON) * sizes + EPSILON * seen
        if not (seen[0] < 1e6 and np.abs(stretches - 1).max() < 1e-9):
            excess = math.inf
        frame_error += 4 * EPSILON
        mean_slopes = slopes[0].reshape(COUNT, -1, size).sum(axis=1)
        return _CollocationStep(
            end, left @ right, mean_slopes, frame_slopes, sizes, errors, frame_error, excess
        )

    def _read(
        self, state: Array, frame: Array, step: _CollocationStep, fractions: Array, rows: slice
    ) -> tuple[Array, Array, Array]:
        """The offset, the moments and a bound on |D|'s entries at some of the output times.

        `rows` says which, and `fractions` where they lie in the step.
        """
        system, weights = self.system, collocation.integrals(fractions)
        states = state[0].sum(axis=0) + weights @ step.slopes
        if (target := system.problem.measure.at(rows).target) is None:
            offset, observables = self._against_noiseless
        else:
            goal = dagger(frame + np.tensordot(weights, step.frame_slopes, 1)) @ target
            # The interpolated frame is not quite unitary.
            before, after = (np.linalg.norm(x, axis=1, keepdims=True) for x in (target, goal))
            goal *= before / np.where(after > 0, after, 1)
            offset, observables = self._against(goal)
        return offset, system.copies.moments(states, observables), np.abs(observables).max(axis=0)

    @cached_property
    def _against_noiseless(self) -> tuple[Array, Array]:
        """In this picture the noiseless state stands still."""
        return self._against(self.initial[None])

    def _against(self, goal: Array) -> tuple[Array, Array]:
        """The offset and the observable D for each of these targets."""
        measure = replace(self.system.problem.measure, initial=self.initial, target=goal)
        offset = measure.infidelity(np.broadcast_to(self.initial, (len(goal), *self.initial.shape)))
        observables = deviation(measure, offset)
        if not self.system.is_mixed:
            # D vanishes in the noiseless state, where its rounding error would outweigh the rest.
            observables[:, 0, 0] = 0
        return offset, observables

    def _steps(self, state: Array, expected: float) -> Iterator[_AcceptedStep]:
        """From the first time to the last, in about `expected` steps."""
        system, problem = self.system, self.system.problem
        frame, sizes, attempts = self.first_frame, np.maximum(self.least, self._largest(state)), 0
        wanted = problem.duration / max(expected - len(system.breaks) + 1, 1e-3)
        successes = 10
        fastest = system.lifetimes / problem.duration
        for edge, stop in zip(system.breaks[:-1], system.breaks[1:], strict=True):
            # Time is counted from the edge, so that very short steps are not lost to rounding.
            done, length = 0.0, stop - edge
            while done < length:
                attempts += 1
                if attempts > 40 * expected + 200 * len(system.breaks) + 2000:
                    raise NotApplicable(
                        "The hierarchy could not integrate this problem: its time steps became "
                        "too small. Use a rotating frame, or sample with fidsolve."
                    )
                parts = math.ceil((length - done) / wanted)
                width = (length - done) / parts
                step = self._step(state, frame, edge + done, width, sizes)
                if step.excess > 1:
                    wanted, successes = width * max(0.8 * step.excess ** (-1 / COUNT), 0.2), 0
                    if done == 0 and fastest * wanted > FAST:
                        wanted = 8 / fastest
                    continue
                end = stop if parts == 1 else edge + done + width
                yield _AcceptedStep(state, frame, edge, done, width, end, step)
                state, frame, sizes = step.state, step.frame, step.sizes
                done = length if parts == 1 else done + width
                # The error estimate is mostly rounding, so the step grows with the count of
                # accepted steps instead.
                successes += 1
                if step.excess < 0.5:
                    wanted = max(wanted, width * min(1 + 0.03 * successes, 2.5))

    def _fitting_error(self) -> float:
        operators = self.system.problem.operators
        return fitting.TOLERANCE * any(c.fitted for each in operators for c in each.coefficients)

    def run(self, expected: float) -> DepthSolution:
        system, copies, problem = self.system, self.system.copies, self.system.problem
        elapsed, weights = problem.elapsed, system.nodes[1]
        first = np.multiply.outer(np.outer(self.levels.start, weights), copies.state(self.initial))
        offset, moments = np.empty(len(elapsed)), np.empty((copies.order, len(elapsed)))
        errors, frame_error = np.zeros(len(self.powers)), 0.0
        bound, read = np.zeros((1, problem.dim, problem.dim)), 0
        for state, frame, edge, done, width, end, step in self._steps(first, expected):
            reached = int(elapsed.searchsorted(end, side="right"))
            for batch in batches(reached - read, copies.size * copies.order**2):
                rows = slice(read + batch.start, read + batch.stop)
                fractions = np.clip((elapsed[rows] - edge - done) / width, 0, 1)
                offset[rows], moments[:, rows], top = self._read(
                    state, frame, step, fractions, rows
                )
                bound = np.maximum(bound, top)
            errors, frame_error, read = (
                errors + step.errors,
                frame_error + step.frame_error,
                reached,
            )
        peaks = copies.moments(step.sizes[None, self.grades], bound)[:, 0] / weights.max()
        frame_error += self._fitting_error()
        relative = (errors / step.sizes).max() + frame_error
        offset_error = (
            0.0 if problem.measure.target is None else 2 * frame_error * math.sqrt(offset.max())
        )
        return DepthSolution(offset, moments, 2 * relative * peaks, peaks, offset_error)

    def mapped(self, starts: Array, expected: float) -> tuple[Array, float]:
        weights = self.system.nodes[1]
        seen = real_vectors(dagger(self.first_frame) @ starts @ self.first_frame)
        first = np.multiply.outer(self.levels.start, np.kron(weights[:, None], seen))
        error = self._fitting_error()
        for *_, step in self._steps(first, expected):
            error += step.errors.max() / weights.max() + step.frame_error
        means = hermitian_matrices(step.state[0].reshape(len(weights), *seen.shape).sum(axis=0))
        return step.frame @ means @ dagger(step.frame), 2 * error
