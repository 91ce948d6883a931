"""The Lindblad baseline: the master equation, with each source replaced by white noise."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.interpolate import PPoly

from ... import _checks
from ..._types import Array
from ...noise.processes.base import NoiseProcess, mean_angle, summands
from ...noise.processes.gaussian import OUFieldNoise, OUPhaseNoise
from ...noise.processes.telegraph import TelegraphNoise, gaussian_equivalent
from ...numerics import matrices
from ...problem.coefficients import Coefficient
from ...problem.fitting import product
from ...problem.model import Problem, Source
from ...problem.operators import Operator
from ...problem.propagation import bound_measure
from ...problem.readout import Observable
from ...problem.superoperators import real_vectors
from ...results.baseline import (
    Baseline,
    BaselineUnavailable,
    LindbladExpectations,
    Solution,
    unavailable_on_failure,
)
from .master_equation import MasterEquation
from .qutip_baseline import QutipBaseline

# The side of the density matrix: the dimension, times the subspace's for a gate.
MAX_SIDE = 1024
MAX_TURNS = 1e6
_MAX_TRACE_ERROR = 1e-6
_SETUP_SECONDS = 0.01
# Past this estimated time, our own integrators stand in for mesolve.
_MESOLVE_SECONDS = 2.0
# The fewest and the most steps on which a mean field is held, and the steps for each turn of H.
_MEAN_STEPS, _MEAN_STEPS_PER_TURN = (256, 4096), 32
# Of many sources, a note describes this many.
_MAX_DESCRIBED = 3


def baseline(problem: Problem, *, commuting: bool = False) -> Baseline:
    """`commuting` says that the noise is known to commute with H."""
    processes = problem.processes
    rates, white = _with_white_noise(problem)
    conventional = any(process.white_rate is None for process in processes)
    names = [problem.source_name(index) for index in range(len(processes))]
    equivalents = [white]
    if commuting and problem.measure.target is None and not problem.c_ops:
        # H then drops out of the fidelity, which helps where it turns too fast to follow.
        equivalents.append(replace(white, hamiltonian=Operator(0 * problem.hamiltonian.constant)))
    note = regime_note(processes, names, problem.duration)
    return Baseline(rates, conventional, partial(_solution, equivalents), note)


def _with_white_noise(problem: Problem) -> tuple[Array, Problem]:
    """Each source's rate, and the problem with it in `c_ops`. Only mean fields stay as sources."""
    rates = np.array([process.lindblad_rate(problem.duration) for process in problem.processes])
    collapse = tuple(
        source.operator.map(partial(_scaled, np.sqrt(rate)))
        for source, rate in zip(problem.sources, rates, strict=True)
        if rate > 0
    )
    biased = tuple(source for source in problem.sources if _may_have_mean(source.process))
    return rates, replace(problem, sources=biased, c_ops=problem.c_ops + collapse)


def expectation_baseline(
    problem: Problem, observables: Sequence[Observable]
) -> LindbladExpectations:
    """The baseline of a state problem's observables. One solve gives all of them."""
    return LindbladExpectations(partial(_white_expectations, problem, observables))


def _white_expectations(problem: Problem, observables: Sequence[Observable]) -> Array:
    white = _with_mean_fields(_with_white_noise(problem)[1])
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        _require_affordable(white)
        if (solver := QutipBaseline(white)).seconds <= _MESOLVE_SECONDS:
            states = enumerate(solver.choi_matrices())
            return np.array([[each.value(i, rho) for each in observables] for i, rho in states]).T
    return expectations(white, observables)


def _solution(equivalents: list[Problem]) -> Solution:
    """By `qutip.mesolve`, on the first of some equivalent problems that it can solve quickly."""
    problems = list(map(_with_mean_fields, equivalents))
    for problem in problems:
        # Whatever stops QuTiP, our own integrators either get past it or say why they cannot.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            _require_affordable(problem)
            if (solver := QutipBaseline(problem)).seconds <= _MESOLVE_SECONDS:
                fidelity = solver.mean_fidelity()
                # Many steps would leave a tiny infidelity with fewer than three digits.
                if solver.error <= max(1e-3 * (1 - fidelity.min()), 1e-12):
                    return Solution(fidelity, "mesolve")
    return Solution(mean_fidelity(problems[-1]), "built-in")


def _scaled(factor: float, matrix: matrices.Matrix) -> matrices.Matrix:
    return factor * matrices.traceless(matrix)


def _may_have_mean(process: NoiseProcess) -> bool:
    return gaussian_equivalent(process) is None


def regime_note(processes: Sequence[NoiseProcess], names: Sequence[str], duration: float) -> str:
    """What a reader must know beside the baseline of these sources, or an empty string."""
    sources = list(zip(names, processes, strict=True))
    causes = [cause for name, p in sources if (cause := _outside_white_limit(name, p, duration))]
    sentences = []
    if causes:
        more = len(causes) - _MAX_DESCRIBED
        listed = "; ".join(causes[:_MAX_DESCRIBED] + [f"likewise for {more} more"] * (more > 0))
        sentences.append(
            f"The white limit does not apply, so the Lindblad baseline is no estimate of the mean: "
            f"{listed}."
        )
    if biased := [name for name, process in sources if _may_have_mean(process)]:
        listed = ", ".join(biased[:_MAX_DESCRIBED] + ["others"] * (len(biased) > _MAX_DESCRIBED))
        sentences.append(f"The baseline adds the mean field of {listed}, if any, to H.")
    return " ".join(sentences)


def _outside_white_limit(name: str, process: NoiseProcess, duration: float) -> str:
    """Why the white rate overstates the variance that this process reaches, if it does."""
    parts = [
        (factor**2 * part.white_rate * duration, factor**2 * float(part.variance(duration)), part)
        for factor, part in summands(process)
        if part.white_rate
    ]
    # For an exponential correlation, a ratio of e is a correlation time equal to the duration.
    for white, true, part in sorted(parts, key=lambda entry: entry[1] - entry[0]):
        if white <= math.e * true or white - true <= 0.1 * float(process.variance(duration)):
            continue
        run = f"the run of {duration:.3g}"
        if isinstance(part, OUFieldNoise | TelegraphNoise):
            tau = part.tau if isinstance(part, OUFieldNoise) else 0.5 / part.rate
            return f"the correlation time τ = {tau:.3g} of {name} exceeds {run}"
        if isinstance(part, OUPhaseNoise):
            return f"the phase of {name} returns to zero in 1/k = {1 / part.k:.3g}, within {run}"
        return f"in {run}, {name} reaches a variance of {true:.3g} and its white limit {white:.3g}"
    return ""


def _with_mean_fields(problem: Problem) -> Problem:
    """The problem with each source's mean field in H, but not in the reference."""
    if not problem.sources:
        return problem
    _require_affordable(problem)
    steps = int(np.clip(_MEAN_STEPS_PER_TURN * _turns(problem), *_MEAN_STEPS))
    edges = np.linspace(0, problem.duration, steps + 1)
    fields = [_mean_field(source, edges) for source in problem.sources]
    total = Operator.sum([problem.hamiltonian, *fields])
    return replace(problem, hamiltonian=total, sources=(), measure=bound_measure(problem))


def _mean_field(source: Source, edges: Array) -> Operator:
    """E[b(t)]·S(t), with E[b] averaged between the edges."""
    operator, fields = source.operator, np.diff(mean_angle(source.process, edges)) / np.diff(edges)
    if np.ptp(fields) <= 1e-9 * np.abs(fields).max():
        return operator.map(lambda matrix: fields.mean() * matrix)
    field = Coefficient.from_poly(PPoly(fields[None], edges))
    terms = [(operator.constant, field), *((m, product(c, field)) for m, c in operator.terms)]
    return Operator(0 * operator.constant, tuple(terms))


def _turns(problem: Problem) -> float:
    whole = np.linspace(0, problem.duration, 257)
    return float(problem.hamiltonian.spread(whole) @ np.diff(whole)) / (2 * np.pi)


@unavailable_on_failure()
def mean_fidelity(problem: Problem) -> Array:
    """F at each output time under H and `c_ops`, to about 1e-9; or `BaselineUnavailable`."""
    _require_affordable(problem)
    measure = bound_measure(problem)
    infidelity = [measure.at([0]).infidelity(measure.initial[None])[0]]
    for index, state in enumerate(_later_states(problem), start=1):
        infidelity.append(np.vdot(_columns(problem, measure.at([index]).observable()[0]), state))
    return 1 - np.clip(infidelity, 0.0, 1.0)


@unavailable_on_failure()
def expectations(problem: Problem, observables: Sequence[Observable]) -> Array:
    """`mean_fidelity` for observables: their `(observables, times)` expectation values."""
    _require_affordable(problem)
    rows = [[each.value(0, problem.measure.initial_choi) for each in observables]]
    parts = [
        np.hstack([_columns(problem, matrices.dense(part)) for part in each.parts])
        for each in observables
    ]
    for index, state in enumerate(_later_states(problem), start=1):
        pairs = zip(parts, observables, strict=True)
        rows.append([state[:, 0] @ own @ each.weights[:, index] for own, each in pairs])
    return np.array(rows).T


def _columns(problem: Problem, choi: Array) -> Array:
    """A Hermitian matrix in the real form that `MasterEquation` evolves."""
    return real_vectors(problem.measure.hermitian_blocks(choi)).T


def _later_states(problem: Problem) -> Iterator[Array]:
    """At each output time after the first, the Choi matrix over its trace, as `_columns`."""
    equation, measure = MasterEquation(problem), problem.measure
    outputs = set(equation.grid.outputs.tolist())
    start = _columns(problem, measure.initial_choi)
    identity = _columns(problem, np.eye(measure.dim * measure.k))
    for point, state in enumerate(equation.states(start), start=1):
        if point in outputs:
            trace = np.vdot(identity, state)
            if not abs(trace / measure.k - 1) <= _MAX_TRACE_ERROR:
                raise BaselineUnavailable(
                    "The Lindblad baseline is lost to rounding error, since its rates are far too "
                    "large for this duration."
                )
            yield state / trace


def estimated_seconds(problem: Problem) -> float:
    """About how long `mean_fidelity` takes, or infinity if it would refuse."""
    try:
        _require_affordable(problem)
    except BaselineUnavailable:
        return math.inf
    return _SETUP_SECONDS + MasterEquation(problem).seconds


def _require_affordable(problem: Problem) -> None:
    side = problem.dim * problem.measure.k
    if side > MAX_SIDE:
        raise BaselineUnavailable(
            f"The Lindblad baseline needs a density matrix of side {side}, past the limit "
            f"of {MAX_SIDE}"
        )

    def entries(operator: Operator) -> float:
        return float(np.count_nonzero(operator.basis))

    size = 2 * problem.dim * entries(problem.hamiltonian)
    size += sum(entries(c) ** 2 for c in problem.c_ops)
    if (turns := _turns(problem)) > MAX_TURNS:
        raise BaselineUnavailable(
            f"The Lindblad baseline would follow {turns:.2g} turns of H, past the limit of "
            f"{MAX_TURNS:.0g}. Use a rotating frame."
        )
    try:
        _checks.require_memory(150 * size, "The Lindblad baseline", "Use a smaller system")
    except ValueError as error:
        raise BaselineUnavailable(str(error)) from None
