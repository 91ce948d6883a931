"""The one result type of every method."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import read_only
from .._types import Array
from ..distributions.law import Law
from ..distributions.sampled import SampledLaw
from ..noise.seeds import Seeds
from . import file_format, summary
from .baseline import Baseline
from .distribution import Distribution, probabilities

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FidelityResult:
    """The distribution of the fidelity over time. Solvers and `load` return it; it is immutable.

    Arrays run over `times` unless stated otherwise.

    Attributes:
        times: The output times.
        quantity: `"state"` for F = |⟨φ|ψ⟩|², or `"gate"` for the average gate fidelity.
        method: `"exact"`, `"weak"` or `"sampled"`.
        reason: One sentence on why that method ran.
        engine: `"ssesolve"` or `"compiled"` if sampled, otherwise None.
        error: The estimated relative error of the infidelity at the worst time, sampling error
            aside. Weak: of its mean and its quantiles from 50% to 99%. Sampled: of its mean, from
            the time step. Exact: from integrating a shaped noise operator, otherwise 0.
        leakage: Mean population outside `subspace`, or None if no subspace was given.
        shares: Each noise source's fraction of the mean infidelity, shaped `(sources, times)`,
            from the weak method; otherwise None.
        seeds: One SeedSequence per trajectory if sampled. Pass it to a solver to repeat the run.
        dt: The widest step of the noise paths, if sampled.
        step_error: The estimated error of `mean` from the time step, if sampled.

    Examples:
        >>> import numpy as np, qutip, qfid_plugin as qf
        >>> noise = (qutip.sigmax(), qf.OUPhaseNoise(gamma=0.2, k=0.1))
        >>> result = qf.fidsolve(qutip.sigmax(), qutip.basis(2, 0), np.linspace(0, 10, 101), noise)
        >>> print(f"{result.mean[-1]:.4f} against Lindblad's {result.lindblad[-1]:.4f}")
        0.8538 against Lindblad's 0.7247
    """

    times: Array
    quantity: str
    method: str
    reason: str
    engine: str | None = None
    error: float = 0.0
    leakage: Array | None = None
    shares: Array | None = None
    seeds: Seeds | None = None
    dt: float | None = None
    step_error: Array | None = None
    _law: Law
    _baseline: Baseline
    # Identifies the problem, so that only runs of the same one are merged.
    _fingerprint: str = ""

    def __post_init__(self) -> None:
        for name in ("times", "leakage", "shares", "step_error"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, read_only(getattr(self, name)))

    @cached_property
    def infidelity(self) -> Array:
        """The mean of 1 − F, computed without cancellation."""
        return read_only(self._law.mean())

    @cached_property
    def mean(self) -> Array:
        """The mean fidelity."""
        return read_only(1 - self.infidelity)

    @cached_property
    def variance(self) -> Array:
        """The variance of the fidelity from shot to shot."""
        return read_only(self._law.variance())

    @cached_property
    def std(self) -> Array:
        """The standard deviation of the fidelity from shot to shot."""
        return read_only(np.sqrt(self.variance))

    @property
    def ntraj(self) -> int | None:
        """The number of trajectories if sampled, otherwise None."""
        return None if self.seeds is None else len(self.seeds)

    @cached_property
    def stderr(self) -> Array:
        """The standard error of `mean`; zero unless sampled."""
        return read_only(
            self.std / np.sqrt(self.ntraj) if self.ntraj else np.zeros(len(self.times))
        )

    @cached_property
    def samples(self) -> Array | None:
        """The fidelity of each trajectory, shaped `(ntraj, times)`, if sampled; otherwise None."""
        return (
            read_only(1 - self._law.infidelities.T) if isinstance(self._law, SampledLaw) else None
        )

    @property
    def lindblad(self) -> Array:
        """The mean fidelity from `qutip.mesolve` with matching white noise, on first use."""
        return self._baseline.fidelity

    @property
    def lindblad_rates(self) -> Array:
        """For each noise source, the rate in the baseline's collapse operator √rate·S.

        Noise without a white limit (quasi-static, tabulated) gets v(T)/T by convention.
        """
        return read_only(self._baseline.rates)

    def moment(self, n: int) -> Array:
        """E[Fⁿ]."""
        order = _checks.integer("n", n, 0)
        return self.mean**order if order < 2 else np.clip(self._law.fidelity_moment(order), 0, 1)

    def quantile(self, q: ArrayLike) -> Array:
        """The fidelity below which a fraction `q` of shots lies; several `q` give a row each."""
        levels = probabilities("q", q)
        return np.stack([self._at(i).ppf(levels) for i in range(len(self.times))], axis=-1)

    def distribution(self, t: float | None = None) -> Distribution:
        """The distribution at the output time `t`, by default the last."""
        if t is None:
            return self._at(len(self.times) - 1)
        time = _checks.real_number("t", t)
        index = int(np.argmin(np.abs(self.times - time)))
        if abs(self.times[index] - time) > 1e-9 * (self.times[-1] - self.times[0]):
            raise ValueError(f"t = {t} is not in tlist; the nearest time is {self.times[index]}")
        return self._at(index)

    def _at(self, index: int) -> Distribution:
        return Distribution(self, index, self._law.marginal(index))

    def merge(self, other: "FidelityResult") -> "FidelityResult":
        """Pool the trajectories of two sampled runs of one problem with different seeds."""
        if not isinstance(other, FidelityResult):
            raise TypeError(f"other must be a FidelityResult, got {type(other).__name__}")
        runs = (self, other)
        laws = [run._law for run in runs if isinstance(run._law, SampledLaw)]
        if len(laws) < 2 or self.seeds is None or other.seeds is None:
            raise ValueError("Only sampled results merge; an analytic one has no trajectories")
        if self._fingerprint != other._fingerprint:
            raise ValueError(
                "other solves a different problem: its operators, noise or times differ"
            )
        seeds = Seeds.joined(self.seeds.runs + other.seeds.runs)
        if seeds.has_repeats():
            raise ValueError("other shares seeds with this run, so its trajectories are not new")

        def pooled(name: str) -> Any:
            values = [getattr(run, name) for run in runs]
            weights = [law.infidelities.shape[1] for law in laws]
            return None if values[0] is None else np.average(values, axis=0, weights=weights)

        merged = replace(
            self,
            engine=" and ".join(
                sorted({e for run in runs for e in str(run.engine).split(" and ")})
            ),
            error=float(pooled("error")),
            leakage=pooled("leakage"),
            step_error=pooled("step_error"),
            dt=max(run.dt or 0.0 for run in runs),
            seeds=seeds,
            _law=SampledLaw(np.hstack([law.infidelities for law in laws])),
        )
        warn_of_step_error(self.times, pooled("step_error"), merged.stderr, merged.infidelity)
        return merged

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        label: str | None = None,
        bands: Sequence[float] = (0.5, 0.9),
        lindblad: bool = True,
        infidelity: bool = False,
    ) -> "Axes":
        """Draw the mean over time, with quantile bands and the Lindblad curve.

        Args:
            ax: Axes to draw on. Several results can share them.
            label: Names this result in the legend, exactly as typed.
            bands: The fraction of shots that each band holds.
            lindblad: Whether to draw the baseline.
            infidelity: Draw 1 − F on a logarithmic axis instead.
        """
        from ..plotting.over_time import plot_fidelity

        fractions = probabilities("bands", bands)
        baseline = self._baseline.resolved() if lindblad else None
        name = "Lindblad (rate by convention)" if self._baseline.conventional else "Lindblad"
        return plot_fidelity(self, ax, label, fractions, baseline, name, infidelity)

    def plot_distribution(
        self,
        t: float | Sequence[float] | None = None,
        ax: "Axes | None" = None,
        *,
        label: str | None = None,
        sampled: "FidelityResult | None" = None,
    ) -> "Axes":
        """Draw the density of the fidelity. A sampled result also gets its histogram.

        Args:
            t: An output time, by default the last; or several, which share a logarithmic axis.
            ax: Axes to draw on.
            label: Names this result in the legend, exactly as typed.
            sampled: A sampled run of the same problem, whose histograms go over this density.
        """
        from ..plotting.density_and_tail import plot_distribution

        return plot_distribution(self, t, ax, label, sampled)

    def plot_tail(
        self,
        t: float | Sequence[float] | None = None,
        ax: "Axes | None" = None,
        *,
        label: str | None = None,
        down_to: float = 1e-6,
    ) -> "Axes":
        """Draw the fraction of shots that are worse than each infidelity, on logarithmic axes.

        Args:
            t: One or several output times; by default the last.
            ax: Axes to draw on.
            label: Names this result in the legend, exactly as typed.
            down_to: The smallest fraction drawn. Samples end sooner, at one trajectory.
        """
        from ..plotting.density_and_tail import plot_tail

        return plot_tail(self, t, ax, label, down_to)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to `path`, atomically, in a versioned format that `load` reads without pickle.

        The Lindblad baseline is computed now if it has not been yet.
        """
        file_format.write(path, {field.name: getattr(self, field.name) for field in fields(self)})

    def _summary(self) -> tuple[str, summary.Rows]:
        method, mean = self.method, summary.fidelity_text(self.infidelity[-1])
        if self.ntraj:
            method += f", {self.ntraj} trajectories on {self.engine}, dt = {self.dt:.3g}"
            mean += f" ± {self.stderr[-1]:.2g} (standard error)"
        rows = [
            ("method", method),
            ("reason", self.reason),
            ("times", f"{len(self.times)} from {self.times[0]:.6g} to {self.times[-1]:.6g}"),
            ("final mean", mean),
            ("final infidelity", f"{self.infidelity[-1]:.4g}"),
            ("final std", f"{self.std[-1]:.4g}"),
        ]
        if self.leakage is not None:
            rows.append(("final leakage", f"{self.leakage[-1]:.4g}"))
        if self.error:
            cause = "step error" if self.ntraj else "method error"
            rows.append((cause, f"{self.error:.1g} of the infidelity (estimated)"))
        rates = ", ".join(f"{rate:.4g}" for rate in self.lindblad_rates) or "none"
        if self._baseline.conventional:
            rates += " (v(T)/T by convention where noise has no white limit)"
        return f"FidelityResult ({self.quantity} fidelity)", [*rows, ("Lindblad rates", rates)]

    def __repr__(self) -> str:
        return summary.as_text(*self._summary(), width=17)

    def _repr_html_(self) -> str:
        return summary.as_html(*self._summary())


def baseline_of(result: FidelityResult) -> Baseline:
    """The result's Lindblad baseline. This is for the package's own use, so it is no member."""
    return result._baseline


def law_of(result: FidelityResult) -> Law:
    """The result's law of the infidelity. This is for the package's own use, so it is no member."""
    return result._law


def step_allowance(stderr: Array, infidelity: Array) -> Array:
    """The step error that may pass unremarked: the sampling error, or failing that a sliver."""
    return np.maximum(stderr, 1e-4 * infidelity) + 1e-18


def warn_of_step_error(times: Array, step_error: Array, stderr: Array, infidelity: Array) -> None:
    allowed = step_allowance(stderr, infidelity)
    worst = int(np.argmax(step_error / allowed))
    if step_error[worst] > allowed[worst]:
        _checks.warn(
            f"The time step may shift the mean fidelity by {step_error[worst]:.2g} at "
            f"t = {times[worst]:.6g}, more than its standard error {stderr[worst]:.2g}. "
            "Pass a smaller dt."
        )
