"""The public function of pulse design."""

import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._arguments import CollapseOps, MatrixLike, StateLike
from .._types import Array
from ..methods.montecarlo.engines import compiled
from ..noise.processes.base import NoiseProcess
from ..noise.processes.recorded import recorded_count, split_recorded
from ..noise.random.seeds import Root, Seeds
from ..results.result import FidelityResult
from ..sampling.parallel import serial_blas
from ..solvers.fidsolve import fidsolve, gatesolve
from .arguments.advice import explains_design_keywords
from .arguments.design_arguments import read_durations, read_fraction, read_physics
from .arguments.limit_arguments import playable_guess, read_guess, read_limits
from .design.pulse_design import PulseDesign, objective_value
from .model.controlled_system import spread
from .model.operators_in_time import hamiltonian, noise_sources
from .search.basin_hopping import REACHED, Pulse, search
from .search.design_problem import DesignProblem

# A control without bounds may turn the state by a radian in each segment, within these totals.
_FALLBACK_ANGLES = (4 * np.pi, 16 * np.pi)
# Missing the target matters from this share of the final infidelity.
_NOTABLE_MISS = 0.01
_HURRIED_PATHS = 64

_Source: TypeAlias = tuple[MatrixLike | Literal["drive"] | int | tuple[int, ...], NoiseProcess]
DesignNoiseOps: TypeAlias = _Source | Sequence[_Source] | Mapping[str, _Source] | list[list[Any]]


@explains_design_keywords
def optimize_pulse(
    drift: MatrixLike | None,
    controls: Sequence[MatrixLike],
    tlist: ArrayLike,
    noise_ops: DesignNoiseOps = (),
    *,
    target: StateLike,
    psi0: StateLike | None = None,
    subspace: Sequence[int] | None = None,
    c_ops: CollapseOps = (),
    up_to: Literal["local_z"] | None = None,
    bounds: Sequence[float | None] | Sequence[Sequence[float | None] | None] | Array | None = None,
    max_norm: float | Mapping[tuple[int, int], float] | None = None,
    phase_only: bool = False,
    bandwidth: float | None = None,
    slew_rate: float | Sequence[float | None] | Array | None = None,
    zero_ends: bool = False,
    guess: ArrayLike | None = None,
    durations: tuple[float, float] | None = None,
    objective: Literal["mean", "tail"] = "mean",
    tail_fraction: float | None = None,
    effort: float = 1.0,
    time_limit: float | None = None,
    ntraj: int = 10_000,
    seeds: int | np.random.SeedSequence | None = None,
    executor: Executor | None = None,
    progress_bar: bool | None = None,
) -> PulseDesign:
    """The amplitudes u in H = drift + Σ u_c(t)·controls[c] with the least infidelity under noise.

    The amplitudes are constant between the times of `tlist`. The search minimises the weak-noise
    infidelity from many starts, hops between the basins of the best, and polishes those on sampled
    paths. It finds a good pulse, and cannot prove that there is no better one. Ctrl-C
    ends the search, and returns the best pulse so far.

    Args:
        drift: The constant part of H, or None.
        controls: Constant Hermitian operators.
        tlist: The edges of the segments.
        noise_ops: `(S, process)` pairs. S is a constant operator; or `"drive"`, for noise that
            multiplies all amplitudes by 1 + b(t); or the index of a control, or a tuple of them,
            for noise that multiplies only those. A dictionary of pairs names the sources.
        target: The gate, as in `gatesolve`; or with `psi0` the state or projector to reach.
            Any other operator P between 0 and 1 has ⟨P⟩ maximised.
        psi0: A pure initial state, which makes the aim a state.
        subspace: As in `gatesolve`.
        c_ops: As in `gatesolve`, but constant.
        up_to: As in `gatesolve`.
        bounds: `(lowest, highest)` for all controls, or one such pair, or None, for each. A control
            without any limit gets a generous one, which `PulseDesign.notes` states.
        max_norm: The bound on √(u₀² + u₁²) of two quadratures. With more controls, a dictionary
            such as `{(0, 1): 1.0, (2, 3): 0.5}`.
        phase_only: Hold the norms at `max_norm`, so that only their phases vary.
        bandwidth: The pulse is what a Gaussian filter makes of an input within the bounds. The
            filter halves the power at this frequency, in cycles per unit time.
        slew_rate: The most that a control may change from a segment to the next, over the time
            between their middles. One number, or one for each control.
        zero_ends: Hold the first and the last segment at zero.
        guess: `(segments, controls)` amplitudes to start from. No worse pulse is returned.
        durations: `(shortest, longest)`: stretch `tlist` to the best duration in this range.
        objective: Minimise the `"mean"` infidelity, or the mean of the worst shots, the `"tail"`.
        tail_fraction: The share of shots in the tail; by default 0.01.
        effort: Scales the number of starts, hops and polishing steps.
        time_limit: Seconds after which the search ends. Sampling the result comes after that.
        ntraj: The number of fresh paths that the pulse is judged on.
        seeds: One seed gives one pulse on any number of workers, unless the search is cut short.
        executor: Runs the search's descents and the final trajectories. By default they use all
            cores.
        progress_bar: By default a bar appears once the search has lasted three seconds.

    Warns:
        AccuracyWarning: If no pulse was found that reaches the target even without noise.

    Examples:
        An X gate that withstands a 5% error in its amplitude, where a square pulse loses 0.004:

        >>> import numpy as np, qutip, qfid_plugin as qf
        >>> X, Y = qutip.sigmax(), qutip.sigmay()
        >>> design = qf.optimize_pulse(
        ...     None, [X / 2, Y / 2], np.linspace(0, 4 * np.pi, 13),
        ...     [("drive", qf.QuasiStaticNoise(0.05))],
        ...     target=X, bounds=(-1, 1), effort=0.03, ntraj=1000, seeds=1,
        ... )
        >>> print(design.amplitudes.shape, design.result.infidelity[-1] < 2e-4)
        (12, 2) True
    """
    started = time.time()
    physics = read_physics(
        drift,
        controls,
        tlist,
        noise_ops,
        target=target,
        psi0=psi0,
        subspace=subspace,
        c_ops=c_ops,
        up_to=up_to,
    )
    system, elapsed = physics.given, physics.times - physics.times[0]
    segments, notes = len(elapsed) - 1, []
    start = None if guess is None else read_guess(guess, segments, len(system.controls))
    lengths = read_durations(durations, float(elapsed[-1]), has_guess=start is not None)
    fallback = np.clip(segments, *_FALLBACK_ANGLES) / (lengths[1] * spread(system.controls))
    if start is not None:
        fallback = np.maximum(fallback, 2 * np.abs(start).max(axis=0))
    limits, unbounded = read_limits(
        fallback,
        segments,
        bounds=bounds,
        max_norm=max_norm,
        phase_only=phase_only,
        bandwidth=bandwidth,
        slew_rate=slew_rate,
        zero_ends=zero_ends,
    )
    notes += [
        f"controls[{c}] lacks a bound, so it was held between {limits.lower[c]:.4g} and "
        f"{limits.upper[c]:.4g}."
        for c in unbounded
    ]
    fraction, work = read_fraction(objective, tail_fraction), _checks.positive("effort", effort)
    seconds = np.inf if time_limit is None else _checks.positive("time_limit", time_limit)
    count, root = _checks.integer("ntraj", ntraj, 2), _read_seed(seeds)
    if not isinstance(executor, Executor | None):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
    seen, unseen, count = _held_out(physics.processes, count, notes)
    problem = DesignProblem(
        physics.searched, seen, physics.measure, physics.bits, limits, elapsed, lengths, fraction
    )
    with serial_blas():
        if start is not None:
            start = playable_guess(start, problem.shape(problem.duration), notes)
        end = started + seconds
        findings, stopped = search(problem, work, start, root.child(0), executor, end, progress_bar)

    def times_of(pulse: Pulse) -> Array:
        stretched = physics.times[0] + problem.grid(pulse.duration)
        return physics.times if pulse.duration == elapsed[-1] else stretched

    def judged(pulse: Pulse, paths: int) -> FidelityResult:
        played = (system, physics.dims, times_of(pulse), pulse.amplitudes)
        H, sources = hamiltonian(*played), noise_sources(*played, unseen, physics.names)
        options: dict[str, Any] = {"target": target, "subspace": subspace, "c_ops": c_ops}
        if sources:
            options |= {"method": "sampled", "ntraj": paths, "seeds": root.child(1)}
            options |= {"executor": executor, "progress_bar": progress_bar}
            # The splitting gives a design the same figures with and without Numba.
            options["engine"] = "numpy" if compiled.import_error() else "auto"
        if psi0 is None:
            return gatesolve(H, times_of(pulse)[[0, -1]], sources, up_to=up_to, **options)
        return fidsolve(H, psi0, times_of(pulse)[[0, -1]], sources, **options)

    best, reference = findings.best, findings.reference
    try:
        before, after = judged(reference, count), judged(best, count)
    except KeyboardInterrupt:
        count = min(count, _HURRIED_PATHS)
        notes.append(f"Sampling was interrupted, so the result has only {count} paths.")
        before, after = judged(reference, count), judged(best, count)
    if objective_value(before, fraction) <= objective_value(after, fraction):
        best, after = reference, before
        if start is not None or not problem.is_ideal:
            rival = "one that ignores noise and losses" if start is None else "the guess"
            notes.append(f"No pulse was found that is better than {rival}.")

    # The search's errors are relative to the best fidelity that the target allows.
    ceiling, noiseless = physics.best_fidelity, problem.coherent_error(*best)
    final = (float(after.infidelity[-1]) - (1 - ceiling)) / ceiling
    least = min(findings.least_error, noiseless, final)
    reached = least <= max(REACHED, _NOTABLE_MISS * final)
    if not reached:
        notes.append(_missed_target(least, ceiling, stopped))
        _checks.warn(notes[-1])
    return PulseDesign(
        times=times_of(best),
        amplitudes=best.amplitudes,
        result=after,
        guess_times=times_of(reference),
        guess=reference.amplitudes,
        guess_result=before,
        noiseless_infidelity=1 - ceiling + ceiling * noiseless,
        reached_target=bool(reached),
        stopped=stopped,
        notes=tuple(notes),
        seeds=root.child(),
        _system=system,
        _source_names=physics.names,
        _processes=physics.processes,
        _dims=physics.dims,
        _initial=physics.measure.initial,
        _tail_fraction=fraction,
        _was_guessed=start is not None,
        _descents=findings.descents,
    )


def _read_seed(seeds: Any) -> Root:
    if isinstance(seeds, Sequence | np.ndarray):
        raise TypeError(
            f"seeds must be None, an integer or a SeedSequence, got {type(seeds).__name__}"
        )
    root, first, _ = Seeds.from_argument(seeds, 1).runs[0]
    # The seeds of a result's trajectories share a root.
    return Root(root.entropy, (*root.spawn_key, first)) if first else root


def _held_out(
    processes: tuple[NoiseProcess, ...], ntraj: int, notes: list[str]
) -> tuple[tuple[NoiseProcess, ...], tuple[NoiseProcess, ...], int]:
    """The processes for the search, those for its result, and the paths that the result gets."""
    recorded = recorded_count(processes)
    if recorded is None:
        _checks.require_memory(64 * ntraj, f"ntraj = {ntraj}", "Use fewer paths")
        return processes, processes, ntraj
    if recorded < 4:
        raise ValueError(
            f"noise_ops holds {recorded} recorded paths, but needs at least 4: half are for the "
            "search, and half for its result"
        )
    notes.append("The search saw the even rows of the recording, and the result has the odd ones.")
    even, odd = zip(*map(split_recorded, processes), strict=True)
    return even, odd, min(ntraj, recorded // 2)


def _missed_target(least: float, ceiling: float, stopped: str | None) -> str:
    remedy = (
        "The duration may be too short, or the controls too few or too limited."
        if stopped is None
        else "The search was cut short."
    )
    allowed = f", where the target allows {1 - ceiling:.3g}" if ceiling < 1 else ""
    return (
        "No pulse was found that reaches the target even without noise: the least infidelity is "
        f"{1 - ceiling + ceiling * least:.3g}{allowed}. {remedy}"
    )
