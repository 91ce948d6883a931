"""Find the factor on the noise at which a requirement first fails.

The search brackets the first failure by raising the factor, then closes in with Brent's method.
All solves share their seeds (common random numbers), so sampled values vary smoothly with it.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtri

from ... import _checks
from ..._types import Array
from ...noise.processes.base import NoiseProcess, is_zero, mean_angle, summands
from ...problem.grid import edge_grid, resolve
from ...problem.model import Problem, Source
from ...results.baseline import BaselineUnavailable
from ...results.result import FidelityResult
from ..exact import losses_only
from ..table import solve

# An infidelity that has levelled off is taken as final only once every source rotates the state by
# this many radians more than H does. Until then, more noise can still freeze the evolution (the
# Zeno effect), and so cost more.
_SATURATED_ANGLE = 12.0
# Sampling stronger noise than this takes too many steps.
_LAST_SAMPLED_ANGLE = 100.0
_LAST_ANGLE = 1e4
_ROUNDING = 1e-15
# How closely, relative to the room that it leaves for noise, the requirement is met at best.
_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class ScaledSolve:
    """One solve: the infidelity that the requirement limits, with its errors and its warnings."""

    scale: float
    result: FidelityResult
    value: float
    stderr: float
    bias: float
    caught: list[warnings.WarningMessage]


class ScaleSearch:
    """Solves of one problem at many scales, all on the same seeds."""

    def __init__(
        self, problem: Problem, limit: float, confidence: float | None, options: dict[str, Any]
    ) -> None:
        self._problem, self._limit, self._confidence = problem, limit, confidence
        self._options = options
        self._trials: dict[float, ScaledSolve] = {}
        try:
            self.floor = max(float(losses_only.floor(problem.ends_only())[-1]), 0.0)
        except BaselineUnavailable:
            self.floor = self.at(0.0).value

    def solve(self, factors: Sequence[float], **options: Any) -> FidelityResult:
        """Silent sources stay in place, so that the others keep their random numbers."""
        pairs = zip(self._problem.sources, factors, strict=True)
        sources = tuple(Source(operator, factor * process) for (operator, process), factor in pairs)
        return solve(replace(self._problem, sources=sources), **(self._options | options))

    def at(self, scale: float) -> ScaledSolve:
        """Warnings are held back: only those of the solves that count are worth repeating."""
        if scale not in self._trials:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", _checks.AccuracyWarning)
                result = self.solve([scale] * len(self._problem.sources))
                self._trials[scale] = ScaledSolve(scale, result, *self._measure(result), caught)
        return self._trials[scale]

    def _measure(self, result: FidelityResult) -> tuple[float, float, float]:
        mean, level = float(result.infidelity[-1]), self._confidence
        error = result.error
        if result.method == "sampled" and result.step_error is not None:
            error = float(result.step_error[-1]) / max(mean, _ROUNDING)
        if level is None:
            return mean, float(result.stderr[-1]), error * mean
        law = result.distribution().infidelity
        value, stderr = float(law.ppf(level)), 0.0
        if law.probability_error:
            if min(level, 1 - level) < 10 * law.probability_error**2 * (1 - 1e-9):
                _checks.warn(
                    f"confidence = {level} rests on fewer than ten draws in the tail, so the scale "
                    "and its error are unreliable. Raise ntraj if the run was sampled."
                )
            rarest = law.probability_error**2
            level_error = law.probability_error * np.sqrt(level * (1 - level))
            low, high = law.ppf(
                np.clip([level - level_error, level + level_error], rarest, 1 - rarest)
            )
            stderr = float(high - low) / 2
        if result.method == "weak" and level > 0.99:
            # Its error is stated up to the 99% quantile, and grows with the quantile.
            error *= chdtri(1, 1 - level) / chdtri(1, 0.01)
        return value, stderr, error * value

    def run(self) -> tuple[float, float, str]:
        """The scale, its error, and the reason."""
        problem, margin = self._problem, self._limit - self.floor
        if margin < 0:
            return 0.0, 0.0, f"The requirement fails without noise, at 1 − F = {self.floor:.4g}."
        angles = _noise_angles(problem)
        if not angles:
            return np.inf, 0.0, "There is no noise, or it only changes the global phase."
        closed = problem.measure.k == problem.dim
        if self._limit >= (problem.dim / (problem.dim + 1) if closed else 1):
            return np.inf, 0.0, "No fidelity is below the requirement."
        if margin == 0:
            return 0.0, 0.0, "The requirement leaves no room for noise."
        # Start where the infidelity can only grow with the noise, and climb to the first failure.
        trial = self.at(min(0.2, np.sqrt(margin)) / max(angles))
        while trial.value > self._limit:
            if trial.scale * max(angles) < 1e-12:
                return 0.0, 0.0, "The requirement is within rounding of the noiseless fidelity."
            trial = self.at(trial.scale / 4)
        climb, driven_angle = [trial], _hamiltonian_angle(problem)
        while True:
            climb.append(trial := self.at(trial.scale * self._next_factor(climb)))
            if trial.value > self._limit:
                return self._crossing(climb[-2], trial)
            if len(climb) > 2 and (peak := self._peak(*climb[-3:])).value > self._limit:
                return self._crossing(climb[-3], peak)
            sampled = trial.result.method == "sampled"
            least = trial.scale * min(angles)
            needed = _SATURATED_ANGLE + 2 * driven_angle if sampled else _LAST_ANGLE
            if least > needed and self._has_levelled_off(climb):
                return self._never_fails(climb)
            # Slow noise that H averages out needs more, but costs no more steps than H does.
            last = _LAST_SAMPLED_ANGLE + (driven_angle if trial.value - self.floor < 0.1 else 0)
            if trial.scale * max(angles) > last if sampled else least > 100 * _LAST_ANGLE:
                _checks.warn(
                    f"The requirement still holds at scale {trial.scale:.4g}, past which the "
                    "noise is too strong to solve for. The scale is a lower bound."
                )
                return trial.scale, 0.0, "This is a lower bound: stronger noise was not tried."

    def _next_factor(self, climb: list[ScaledSolve]) -> float:
        """Aim just past the predicted crossing, but go gently where the infidelity may turn."""
        latest = climb[-1]
        added = latest.value - self.floor
        widest = 2.0 if abs(added) > 0.01 else 4.0
        if added <= _ROUNDING:
            return widest
        power = 2.0
        if len(climb) > 1 and (before := climb[-2].value - self.floor) > _ROUNDING:
            power = np.log(added / before) / np.log(latest.scale / climb[-2].scale)
        if power < 0.5:
            return widest
        return float(min(1.05 * ((self._limit - self.floor) / added) ** (1 / power), widest))

    def _peak(self, left: ScaledSolve, middle: ScaledSolve, right: ScaledSolve) -> ScaledSolve:
        """The infidelity may pass the limit between two trials that both meet it."""
        drop = middle.value - min(left.value, right.value)
        is_peak = middle.value > max(left.value, right.value) and drop > 3 * middle.stderr
        if not is_peak or middle.value + drop < self._limit:
            return middle
        found = minimize_scalar(
            lambda x: -self.at(float(np.exp(x))).value,
            bounds=np.log([left.scale, right.scale]),
            options={"xatol": 0.1 if middle.stderr else 1e-4},
        )
        return self.at(float(np.exp(found.x)))

    def _has_levelled_off(self, climb: list[ScaledSolve]) -> bool:
        latest = climb[-1]
        recent = [t.value - self.floor for t in climb if t.scale >= latest.scale / 4.01]
        noise = 4 * latest.stderr + latest.bias + 1e-12
        drift = min(0.05 * abs(recent[-1]), self._limit - latest.value)
        return len(recent) > 1 and bool(np.ptp(recent) <= drift + noise)

    def _never_fails(self, climb: list[ScaledSolve]) -> tuple[float, float, str]:
        worst, reached = max(climb, key=lambda trial: trial.value), climb[-1].scale
        if worst.value + 2 * worst.stderr > self._limit:
            _checks.warn(
                f"At scale {worst.scale:.4g} the requirement holds by less than two standard "
                "errors, so it may in truth fail. Raise ntraj."
            )
        level = f"1 − F has levelled off at {climb[-1].value:.3g}"
        return np.inf, 0.0, f"The requirement holds up to scale {reached:.3g}, where {level}."

    def _crossing(self, low: ScaledSolve, high: ScaledSolve) -> tuple[float, float, str]:
        margin = self._limit - self.floor
        scales = {float(np.log(trial.scale)): trial.scale for trial in (low, high)}

        def miss(x: float) -> float:
            """Nearly straight in log(scale), and zero once it is well within the errors."""
            trial = self.at(scales.setdefault(x, float(np.exp(x))))
            close = 0.02 * (trial.stderr + trial.bias) + _TOLERANCE * margin
            if abs(trial.value - self._limit) <= close:
                return 0.0
            return float(np.log(max((trial.value - self.floor) / margin, 1e-3)))

        # A change of method or of time step makes a small jump, which no scale may land within.
        resolution = min(trial.stderr + trial.bias for trial in (low, high)) / margin
        brentq(miss, *scales, xtol=1e-12 + 0.005 * min(resolution, 1))
        best = min(map(self.at, scales.values()), key=lambda t: abs(t.value - self._limit))
        error = float(np.hypot(best.stderr, best.bias))
        if error:
            weaker = self.at(best.scale / 1.3)
            ratio = (best.value - self.floor) / max(weaker.value - self.floor, 1e-3 * margin)
            slope = margin * np.log(max(ratio, 1.001)) / np.log(1.3)
            error += abs(best.value - self._limit) + _TOLERANCE * self._limit
            error *= best.scale / slope
        if error > 0.2 * best.scale:
            _checks.warn(
                f"The scale {best.scale:.3g} is uncertain by {error:.2g} or more. Raise ntraj."
            )
        if abs(best.scale - 1) < 2 * error:
            return best.scale, error, "The noise as given is at the limit, within the error."
        if best.scale < 1:
            return best.scale, error, "The requirement first fails at less noise than was given."
        return best.scale, error, "The noise as given meets the requirement."


def _noise_angles(problem: Problem) -> list[float]:
    """About how far each independent part of the noise turns the state, at scale 1."""
    times = problem.duration * np.geomspace(1e-3, 1, 12)
    angles = []
    for operator, process in problem.sources:
        grid = resolve(edge_grid(problem.times, operator.coefficients), operator.coefficients)
        size = operator.spread(grid.points).max()
        angles += [abs(f) * size * _rms_angle(part, times) for f, part in summands(process) if f]
    return [float(angle) for angle in angles if angle > 0]


def _rms_angle(process: NoiseProcess, times: Array) -> float:
    if is_zero(process, times[-1]):
        return 0.0
    # An estimate from paths can miss rare events, and the search must still start somewhere.
    return float(np.sqrt(np.max(process.variance(times) + mean_angle(process, times) ** 2))) or 1.0


def _hamiltonian_angle(problem: Problem) -> float:
    """An upper estimate of how far H turns the state."""
    coefficients = problem.hamiltonian.coefficients
    grid = resolve(edge_grid(problem.times, coefficients), coefficients)
    return float(problem.hamiltonian.spread(grid.points) @ grid.widths)
