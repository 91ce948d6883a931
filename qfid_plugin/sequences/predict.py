"""The outcomes of experiments, each by the first method that holds."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from tqdm import tqdm

from .. import _checks
from .._arguments import SeedsLike
from .._types import EngineName
from ..methods.exact import losses_only
from ..methods.montecarlo import sampling
from ..problem.qutip.keywords import explains_keywords
from ..problem.readout import INFIDELITY, Reading
from ..problem.structure import NotApplicable
from ..results.prediction import Prediction
from ..sampling.options import Options
from ..sampling.parallel import serial_blas
from ..sampling.progress_bars import progress
from ..sampling.step_error import step_allowance
from ..sampling.stopping import sample_variances
from . import dephasing, long_drive, shared_paths, weak_noise
from .experiment import Experiment, train_of
from .hierarchy import Hierarchies
from .joined import commuting_result, joined_problem
from .train import Noise, Outcome, Train, acting, read_noise

# First order is checked on trial paths of each experiment. Past this many steps in all, sampling
# is quicker, since the experiments then share their paths.
_MOST_WEAK_STEPS = 5000
_Method = Callable[[Train, Noise], Outcome]


@explains_keywords
def predict(
    experiments: Experiment | Sequence[Any],
    noise: Noise,
    *,
    method: Literal["auto", "sampled"] = "auto",
    engine: EngineName = "auto",
    ntraj: int | None = None,
    target_stderr: float | None = None,
    seeds: SeedsLike = None,
    dt: float | None = None,
    executor: Executor | None = None,
    progress_bar: bool | None = None,
) -> Prediction:
    """The probability of each experiment's outcome, averaged over the noise.

    Each experiment takes the first method that holds: a closed form for dephasing with instant
    pulses, the hierarchy for white, OU, static and telegraph noise, an expansion whose error is
    below 3% of the infidelity, or sampling. The arguments from `engine` on are as in `fidsolve`,
    and apply to the experiments that are sampled.

    Args:
        experiments: An `Experiment`, a list of them, or a list of equally long lists.
        noise: A process for each name in the steps' `couplings`. A coupling without a process is
            noiseless. A process that no step of any experiment couples to is an error.
        method: `"sampled"` samples every experiment that has noise.

    Examples:
        >>> import qutip, qfid_plugin as qf
        >>> X, Z = qutip.sigmax(), qutip.sigmaz()
        >>> plus = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
        >>> lock = qf.Experiment([qf.Step(X, 40, couplings={"detuning": Z / 2})], plus)
        >>> prediction = qf.predict([lock], {"detuning": qf.OUFieldNoise(0.5, 20)})
        >>> print(prediction.mean.round(6), prediction.method)
        [0.921962] ['hierarchy']
    """
    shape, trains = _flattened(experiments, "experiments")
    noise = read_noise(noise, trains)
    _checks.one_of("method", method, ("auto", "sampled"))
    options = Options.read(
        list(noise.values()),
        sampling.DEFAULT_NTRAJ,
        engine=engine,
        ntraj=ntraj,
        target_stderr=target_stderr,
        seeds=seeds,
        dt=dt,
        executor=executor,
        progress_bar=progress_bar,
    )
    distinct = sorted(dict.fromkeys(trains), key=lambda train: train.duration)
    with progress(len(distinct), progress_bar) as bar, serial_blas():
        bar.unit, bar.unit_scale = " experiments", True
        work = _Work({train: acting(train, noise) for train in distinct}, bar, options)
        work.attempt("exact", dephasing.outcome, noisy_too=method == "auto")
        work.attempt("hierarchy", Hierarchies().outcome, noisy_too=method == "auto")
        if method == "auto":
            work.attempt("exact", _shaped_commuting)
            work.attempt("cumulant", long_drive.outcome)
            if sum(len(train.order) for train in work.pending) <= _MOST_WEAK_STEPS:
                work.attempt("weak", weak_noise.outcome)
        work.sample()
    names, outcomes = zip(*(work.done[train] for train in trains), strict=True)
    lost, error = np.transpose(outcomes).reshape(2, *shape)
    return Prediction(
        mean=1 - np.clip(lost, 0, 1),
        error=error,
        method=np.reshape(names, shape),
        durations=np.reshape([train.duration for train in trains], shape),
        ntraj=work.ntraj or None,
    )


def _flattened(given: Any, name: str) -> tuple[tuple[int, ...], list[Train]]:
    """The shape of a nested list, and its experiments in order."""
    if isinstance(given, Experiment):
        return (), [train_of(given)]
    if not isinstance(given, list | tuple) and not getattr(given, "ndim", 0):
        raise TypeError(
            f"{name} must be an Experiment or a list of them, got {type(given).__name__}"
        )
    if not len(given):
        raise ValueError(f"{name} is empty")
    parts = [_flattened(item, f"{name}[{index}]") for index, item in enumerate(given)]
    for index, (shape, _) in enumerate(parts):
        if shape != parts[0][0]:
            raise ValueError(
                f"{name}[{index}] has shape {shape}, but {name}[0] has shape {parts[0][0]}. Nested "
                "lists must be equally long; otherwise give one flat list."
            )
    return (len(parts), *parts[0][0]), [train for _, trains in parts for train in trains]


def _shaped_commuting(train: Train, noise: Noise) -> Outcome:
    result = commuting_result(train, noise)
    return Outcome(result.infidelity[-1], result.error * result.infidelity[-1] + 1e-9)


class _Work:
    """The trains that wait for a method, with the noise of each, and those that are done."""

    def __init__(self, pending: dict[Train, Noise], bar: tqdm, options: Options) -> None:
        self._options = replace(options, progress_bar=False)
        self.pending, self._bar, self.ntraj = pending, bar, 0
        self.done: dict[Train, tuple[str, Outcome]] = {}

    def _finish(self, train: Train, name: str, outcome: Outcome) -> None:
        del self.pending[train]
        self.done[train] = name, outcome

    def _show(self, under_way: float = 0.0) -> None:
        self._bar.update(max(len(self.done) + under_way - self._bar.n, 0))

    def attempt(self, name: str, method: _Method, *, noisy_too: bool = True) -> None:
        for train, noise in list(self.pending.items()):
            if noise and not noisy_too:
                continue
            with suppress(NotApplicable):
                outcome = method(train, noise)
                if not noise or outcome.error <= (self._options.target_stderr or np.inf):
                    self._finish(train, name, outcome)
            self._show()

    def sample(self) -> None:
        options, alike, doubtful = self._options, defaultdict(list), []
        for train, noise in list(self.pending.items()):
            if shared_paths.suits(train, noise, options):
                alike[tuple(noise), train.measure.initial.shape, train.has_losses].append(train)
                continue
            problem, method = joined_problem(train, noise), "sampled" if noise else "exact"
            result = sampling.solve(problem, options, "") if noise else losses_only.solve(problem)
            error = result.stderr[-1] + result.error * result.infidelity[-1]
            self._finish(train, method, Outcome(result.infidelity[-1], error))
            self.ntraj = max(self.ntraj, result.ntraj or 0)
            self._show()
        for trains in alike.values():
            noise = self.pending[trains[0]]
            for group in shared_paths.groups(trains, noise):
                doubtful += self._sample_group(group, noise, options)
        if doubtful:
            _checks.warn(
                f"In {len(doubtful)} experiments the time step may shift the mean by more than its "
                f"standard error, and by up to {max(doubtful):.2g}. That is part of `error`. Pass "
                "a smaller dt."
            )

    def _sample_group(self, group: list[Train], noise: Noise, options: Options) -> list[float]:
        """Returns the step errors that exceed the sampling error."""
        counts = []

        def received(reading: Reading) -> Reading:
            counts.append(reading.kept[INFIDELITY].shape[1])
            self._show(len(group) * sum(counts) / options.ntraj)
            return reading

        run = shared_paths.run(group, noise, options, received=received)
        values, step_error = run.sample.kept[INFIDELITY], run.step_error[0]
        means, stderr = values.mean(axis=1), np.sqrt(sample_variances(values) / values.shape[1])
        for train, mean, error in zip(group, means, stderr + step_error, strict=True):
            self._finish(train, "sampled", Outcome(mean, error))
        self.ntraj = max(self.ntraj, values.shape[1])
        self._show()
        return step_error[step_error > step_allowance(stderr, means) + 1e-11].tolist()
