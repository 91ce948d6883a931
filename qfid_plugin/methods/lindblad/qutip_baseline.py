"""Solve the Lindblad equation with `qutip.mesolve`, as a witness beside our own methods.

It takes each operator term by term as it was read, before any were merged. The user's functions
are not called again, since what they refer to may have changed by the time a baseline is asked for.

The run is cut into stretches, and the solver restarts at each: at every pulse edge, and wherever a
smooth pulse changes its time scale, which sets `max_step`. So no pulse can be stepped over. Within
a stretch time runs from 0 to 1, so that the unit of time does not matter.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import qutip
import scipy.sparse
from scipy.interpolate import PPoly

from ..._types import Array
from ...numerics import matrices
from ...numerics.matrices import Matrix
from ...problem.coefficients import Coefficient, common_knots
from ...problem.model import Problem
from ...problem.operators import Operator

_OPTIONS = {"method": "vern9", "rtol": 1e-12, "atol": 1e-14, "normalize_output": False}
_MAX_TRACE_ERROR = 1e-8
# The pieces of smooth coefficients differ in width by at most this factor within a stretch.
_SCALE_RATIO = 16
# Measured costs in seconds: of a restart, of each operator in it, of one evaluation of the
# derivative, and of each matrix entry in that.
_RESTART, _OPERATOR, _EVALUATION, _ENTRY = 4e-4, 1.5e-4, 7e-7, 1e-9
_STAGES, _STEPS_PER_RADIAN, _STEPS_PER_DECAY = 16, 5.0, 0.3


class QutipBaseline:
    """The mean fidelity under a problem's H and `c_ops`.

    Attributes:
        seconds: About how long `mean_fidelity` takes.
        error: About its absolute error.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        # In units of the duration, since QuTiP drops matrix elements below 1e-14.
        self._hamiltonian = problem.hamiltonian.as_read.map(lambda m: problem.duration * m)
        self._collapse = [c.as_read.map(lambda m: problem.duration**0.5 * m) for c in problem.c_ops]
        coefficients = [c for a in (self._hamiltonian, *self._collapse) for c in a.coefficients]
        self._cuts, self._max_steps = _stretches(coefficients, problem.duration)
        self._steps = self._estimated_steps()
        self.seconds, self.error = self._estimated_seconds(), 1e-15 * self._steps

    def mean_fidelity(self) -> Array:
        """F at each output time. Raises whatever QuTiP does if it fails."""
        measure, k = self._problem.measure, self._problem.measure.k
        # A gate's Choi matrix is the state of the system beside k idle levels.
        hamiltonian = self._hamiltonian.map(partial(_beside_idle, k))
        if measure.target is None:
            start = qutip.Qobj(measure.initial.reshape(-1, 1))
            kets = self._states(qutip.sesolve, hamiltonian.map(qutip.Qobj), [], start)
            columns = np.array([ket.reshape(-1, k) for ket in kets])
            measure = measure.against(columns / np.linalg.norm(columns, axis=1, keepdims=True))
        fidelity = [
            1 - measure.at([index]).mixed_infidelity(choi[None])[0]
            for index, choi in enumerate(self.choi_matrices())
        ]
        return np.array(fidelity)

    def choi_matrices(self) -> Iterator[Array]:
        """One for each output time. For a state, that is its density matrix."""
        measure, k = self._problem.measure, self._problem.measure.k
        hamiltonian = self._hamiltonian.map(partial(_beside_idle, k))
        collapse = [c.map(partial(_beside_idle, k)).map(qutip.Qobj) for c in self._collapse]
        liouvillian = hamiltonian.map(lambda matrix: qutip.liouvillian(qutip.Qobj(matrix)))
        losses = [qutip.lindblad_dissipator(c.constant) for c in collapse if not c.terms]
        liouvillian = Operator(sum(losses, liouvillian.constant), liouvillian.terms)
        varying = [c for c in collapse if c.terms]
        states = self._states(qutip.mesolve, liouvillian, varying, qutip.Qobj(measure.initial_choi))
        for choi in states:
            if not abs(np.trace(choi) / k - 1) <= _MAX_TRACE_ERROR:
                raise FloatingPointError("mesolve did not keep the trace")
            yield choi

    def _states(
        self, solve: Callable[..., Any], generator: Operator, c_ops: list[Operator], state: Any
    ) -> Iterator[Array]:
        """The state at each output time. The operators' matrices are Qobjs."""
        elapsed = self._problem.elapsed
        yield state.full()
        options = _OPTIONS | {"nsteps": int(10 * self._steps) + 1000}
        for start, stop, max_step in zip(self._cuts, self._cuts[1:], self._max_steps, strict=False):
            width = stop - start
            outputs = (elapsed[(elapsed > start) & (elapsed <= stop)] - start) / width
            times = np.union1d([0.0, 1.0], outputs)
            fraction = width / elapsed[-1]
            losses = [_within(c, start, stop, np.sqrt(fraction)) for c in c_ops]
            states = solve(
                _within(generator, start, stop, fraction),
                state,
                times,
                **({"c_ops": losses} if losses else {}),
                options=options | {"max_step": min(max_step / width, 1.0)},
            ).states
            yield from (states[index].full() for index in np.searchsorted(times, outputs))
            state = states[-1]

    def _estimated_steps(self) -> float:
        duration = self._problem.duration
        angle = self._hamiltonian.spread(np.linspace(0, duration, 257)).mean()
        decays = 0.0
        for operator in self._collapse:
            # By Cauchy-Schwarz, ∫‖Σ c·M‖² dt is at most n·Σ‖M‖² ∫c² dt.
            squares = [1, *(c.peak * c.area / duration for c in operator.coefficients)]
            norms = np.array([matrices.norm(part) for part in operator.parts])
            decays += 2 * np.count_nonzero(norms) * norms**2 @ squares
        least = np.maximum(np.diff(self._cuts) / self._max_steps, 3).sum()
        return least + _STEPS_PER_RADIAN * angle + _STEPS_PER_DECAY * decays

    def _estimated_seconds(self) -> float:
        problem, k = self._problem, self._problem.measure.k
        side = problem.dim * k

        def entries(operator: Operator) -> float:
            return float(sum((part != 0).sum() for part in operator.parts))

        nonzeros = 2 * problem.dim * entries(self._hamiltonian)
        nonzeros = k**2 * (nonzeros + sum(entries(c) ** 2 for c in self._collapse)) + 8 * side**2
        terms = 1 + len(self._hamiltonian.terms)
        terms += sum(3 * len(c.terms) ** 2 for c in self._collapse)
        evaluation = terms * _EVALUATION + nonzeros * _ENTRY
        restart = _RESTART + terms * _OPERATOR + 20 * evaluation
        outputs = len(problem.times) * (2e-4 + 10 * evaluation + 1e-7 * side**2)
        return len(self._max_steps) * restart + _STAGES * self._steps * evaluation + outputs


def _stretches(coefficients: list[Coefficient], duration: float) -> tuple[Array, Array]:
    """The times at which to restart, and the widest step between each two of them."""
    cuts = np.unique(np.concatenate([[0.0, duration], *(c.edges for c in coefficients)]))
    smooth = [c for c in coefficients if c.degree]
    if not smooth:
        return cuts, np.diff(cuts)
    knots = np.union1d(common_knots(smooth), cuts)
    scales = np.full(len(knots) - 1, duration)
    for coefficient in smooth:
        own = coefficient.poly.x
        piece = np.clip(np.searchsorted(own, knots[:-1], side="right") - 1, 0, len(own) - 2)
        scales = np.minimum(scales, np.diff(own)[piece])
    firsts, low, high = [], np.inf, 0.0
    for index, (scale, is_edge) in enumerate(zip(scales, np.isin(knots, cuts), strict=False)):
        low, high = min(low, scale), max(high, scale)
        if is_edge or high > _SCALE_RATIO * low:
            firsts.append(index)
            low = high = scale
    return np.r_[knots[firsts], duration], np.minimum.reduceat(scales, firsts)


def _beside_idle(levels: int, matrix: Matrix) -> Matrix:
    return scipy.sparse.csr_matrix(matrices.repeated(matrix, levels), dtype=complex)


def _within(operator: Operator, start: float, stop: float, factor: float) -> qutip.QobjEvo:
    """`factor` times the operator between two times, in a time that runs from 0 to 1."""
    constant, terms, width = factor * operator.constant, [], stop - start
    for matrix, coefficient in operator.terms:
        poly = coefficient.window(start, stop)
        if not poly.c.any():
            continue
        values = poly.c / coefficient.peak
        matrix = factor * coefficient.peak * matrix
        for power in range(1, len(values)):
            values[:-power] *= width
        if not values[:-1].any() and np.all(values[-1] == values[-1, 0]):
            constant = constant + values[-1, 0] * matrix
            continue
        # The last piece goes on past 1, where the solver's last step may look. Its length also
        # keeps QuTiP from taking nearly even knots for even ones.
        knots = np.r_[poly.x[:-1] / width, 1e3]
        terms.append([matrix, _as_function(qutip.coefficient(PPoly(values, knots)))])
    return qutip.QobjEvo([constant, *terms], compress=False)


def _as_function(spline: qutip.Coefficient) -> Callable[[float], complex]:
    """QuTiP would merge splines that are merely close, and only approximate their products."""
    return lambda t: spline(t)
