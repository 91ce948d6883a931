"""The fidelity of a sequence, by the first method that holds."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from .. import _checks
from .._arguments import MatrixLike, SeedsLike, StateLike
from .._types import Array, EngineName, MethodName, SchemeName
from ..distributions.chi_square import ChiSquareLaw
from ..distributions.quadratic_form import QuadraticFormLaw
from ..distributions.sampled import SampledLaw
from ..methods import table, with_observables
from ..methods.exact import losses_only
from ..methods.lindblad import lindblad
from ..methods.montecarlo import sampling
from ..methods.montecarlo.step_doubling import RESOLUTION
from ..problem.model import Problem
from ..problem.qutip.e_ops import read_observables
from ..problem.qutip.keywords import explains_keywords
from ..problem.readout import INFIDELITY, LEAKAGE, Observable
from ..problem.structure import NotApplicable, commuting_terms, require_gaussian
from ..results.observable_law import ObservableLaw
from ..results.result import FidelityResult, amended
from ..sampling.fingerprint import problem_fingerprint
from ..sampling.options import Options
from ..sampling.parallel import serial_blas
from ..sampling.step_error import warn_of_step_error
from . import shared_paths, step_slices, weak_noise
from .joined import joined_observable, joined_problem
from .playback import read_states
from .step import Step
from .train import Noise, Train, acting, read_noise, read_train

# Up to this many slices, the methods that solve every repeat anew are still quick enough to try.
_FEW_SLICES = 512


@explains_keywords
def sequencesolve(
    sequence: Sequence[Step | MatrixLike],
    psi0: StateLike | None,
    noise: Noise,
    *,
    target: StateLike | None = None,
    subspace: Sequence[int] | None = None,
    e_ops: Any = None,
    method: MethodName = "auto",
    engine: EngineName = "auto",
    scheme: SchemeName | None = None,
    ntraj: int | None = None,
    target_stderr: float | None = None,
    seeds: SeedsLike = None,
    dt: float | None = None,
    executor: Executor | None = None,
    progress_bar: bool | None = None,
) -> FidelityResult:
    """The distribution of the fidelity at the start and the end of a sequence.

    One path of each process runs through all the steps, so the noise keeps its memory from one to
    the next. Arguments not described here are as in `fidsolve`.

    Args:
        sequence: A list of `Step`s and unitaries, in the order in which they act. A unitary is
            perfect and takes no time.
        psi0: A ket or a density matrix, or None for the gate fidelity of `gatesolve`.
        noise: A process for each name in the steps' `couplings`. A coupling without a process is
            noiseless. A process that no step couples to is an error.
        target: A ket or a projector; with `psi0=None`, a unitary. By default it is what the
            sequence gives without noise and losses.

    Examples:
        A Hahn echo:

        >>> import qutip, qfid_plugin as qf
        >>> X, Z = qutip.sigmax(), qutip.sigmaz()
        >>> plus = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
        >>> wait = qf.Step(0 * Z, 2.0, couplings={"detuning": Z / 2})
        >>> result = qf.sequencesolve([wait, X, wait], plus, {"detuning": qf.OUFieldNoise(0.5, 20)})
        >>> print(result.method, f"{result.mean[-1]:.4f}")
        exact 0.9700
    """
    train = read_train(sequence, psi0, target, subspace)
    noise = read_noise(noise, [train])
    if not train.steps:
        raise ValueError("sequence takes no time, so no noise acts. It needs a Step that lasts.")
    problem = joined_problem(train, noise)
    read = read_observables(e_ops, problem.times, train.dims)
    if read and psi0 is None:
        raise ValueError("e_ops needs a state psi0: a gate has no expectation values")
    _checks.one_of("method", method, get_args(MethodName))
    arguments: dict[str, Any] = {
        "engine": engine,
        "scheme": scheme,
        "ntraj": ntraj,
        "target_stderr": target_stderr,
        "seeds": seeds,
        "dt": dt,
        "executor": executor,
        "progress_bar": progress_bar,
    }
    with serial_blas():
        return _Sequence(train, noise, problem, read, arguments).solve(method)


class _Sequence:
    """One call. `problem` is the whole sequence as one Hamiltonian."""

    def __init__(
        self,
        train: Train,
        noise: Noise,
        problem: Problem,
        read: list[Observable],
        arguments: dict[str, Any],
    ) -> None:
        self._train, self._noise, self._problem = train, acting(train, noise), problem
        self._observables, self._arguments = read, arguments
        self._joined_observables = [joined_observable(train, each) for each in read]
        self._options = sampling.read_options(problem, **arguments)

    def solve(self, method: str) -> FidelityResult:
        train, noise = self._train, self._noise
        repeats = len(train.order) > 2 * len(train.steps)
        chose_engine = self._options.engine != "auto" or self._options.scheme is not None
        own_methods = ("auto", "sampled") if chose_engine else ("auto", "sampled", "weak")
        if not (repeats and noise and method in own_methods):
            return self._as_one_problem(method)
        declined = []
        if method == "auto":
            try:
                require_gaussian(self._problem)
                commuting_terms(self._problem)
            except NotApplicable as error:
                declined.append(str(error))
            else:
                return self._as_one_problem(method)
        plain = not self._observables and not train.measure.outside.any()
        if method != "sampled" and plain and weak_noise.starts_from_perfect(train):
            try:
                return self._weak(forced=method == "weak")
            except NotApplicable as error:
                if method == "weak":
                    raise ValueError(f"method='weak' does not hold: {error}") from None
                declined.append(str(error))
        elif method == "weak" or (
            method == "auto" and step_slices.slice_count(train, noise) <= _FEW_SLICES
        ):
            return self._as_one_problem(method)
        reason = f"Sampled because {', and '.join(dict.fromkeys(declined))}."
        if method == "sampled":
            reason = "method='sampled' was requested."
        if shared_paths.suits(train, noise, self._options):
            return self._sampled(self._options, reason)
        return amended(self._as_one_problem("sampled"), reason=reason)

    def _as_one_problem(self, method: str) -> FidelityResult:
        if self._observables:
            joined = self._joined_observables
            result = with_observables.solve(self._problem, joined, method, **self._arguments)
        else:
            result = table.solve(self._problem, method, **self._arguments)
        if result.leakage is None:
            return result
        # The joined problem does not start from the true state.
        start = self._train.measure.leakage(self._train.measure.initial)
        return amended(result, leakage=np.array([start, result.leakage[-1]]))

    def _result(self, **members: Any) -> FidelityResult:
        problem = self._problem
        return FidelityResult(
            times=problem.times,
            quantity=problem.measure.quantity,
            source_names=problem.names,
            _baseline=lindblad.baseline(problem),
            **members,
        )

    def _weak(self, *, forced: bool) -> FidelityResult:
        train, found = self._train, weak_noise.first_order(self._train, self._noise, forced=forced)
        weights = np.linalg.eigvalsh(found.covariance)[::-1]
        weights = np.maximum(weights[: max(1, np.sum(weights > 1e-13 * weights[0]))], 0)
        means = dict(zip(self._noise, found.means, strict=True))
        shares = np.array([[0.0, means.get(name, 0.0)] for name in self._problem.names])
        initial, both = train.measure.initial[None], np.array([0 * weights, weights])
        missed = train.measure.against(initial).infidelity(initial)[0]
        floor = np.array([missed, 0.0])
        return self._result(
            method="weak",
            reason=(
                "The noise is weak: first order gives the infidelity's mean, and its quantiles "
                f"from 50% to 99%, to about {100 * found.error:.2g}%."
            ),
            error=found.error,
            leakage=None if train.measure.subspace is None else np.zeros(2),
            shares=shares / max(shares.sum(), np.finfo(float).tiny),
            _law=ChiSquareLaw(both) if missed <= 1e-20 else QuadraticFormLaw(floor, 0 * both, both),
        )

    def _sampled(self, options: Options, reason: str) -> FidelityResult:
        measure, problem = self._train.measure, self._problem
        at_start, at_end = (
            [replace(each, weights=each.weights[:, [time]]).readout for each in self._observables]
            for time in (0, 1)
        )
        run = shared_paths.run([self._train], self._noise, options, at_end)
        initial = measure.initial[None]
        start = read_states(measure.against(initial), initial[None], False, at_start)

        def both(name: str) -> Array:
            return np.vstack(np.broadcast_arrays(start.kept[name], run.sample.kept[name]))

        law, errors = SampledLaw(both(INFIDELITY)), run.step_error * [0, 1]
        laws = tuple(
            ObservableLaw.of_samples(
                each, both(each.name), error + RESOLUTION * readout.judged[0].size
            )
            for each, readout, error in zip(self._observables, at_end, errors[1:], strict=True)
        )
        leakage = None
        if measure.subspace is not None:
            leakage = np.r_[start.summed[LEAKAGE], run.sample.means[LEAKAGE]]
        result = self._result(
            method="sampled",
            reason=reason,
            engine=run.engine,
            error=float(errors[0, 1] / max(law.mean()[1], 1e-16)),
            leakage=leakage,
            seeds=run.sample.seeds,
            dt=run.dt,
            step_error=errors[0],
            _law=law,
            _floor=partial(losses_only.floor, replace(problem, sources=())),
            _fingerprint=problem_fingerprint(problem),
            _observables=laws,
            _lindblad_expect=lindblad.expectation_baseline(problem, self._joined_observables),
        )
        warn_of_step_error(result.times, errors[0], result.stderr, result.infidelity)
        for each, error in zip(laws, errors[1:], strict=True):
            shortfall = each.high - each.mean
            warn_of_step_error(result.times, error, each.stderr, shortfall, f"of {each.name}")
        return result
