"""The one result type of every method."""

import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import read_only
from .._files import atomic_writer
from .._types import Array
from ..distributions.law import Law
from ..distributions.sampled import SampledLaw
from ..noise.random.seeds import Seeds
from ..sampling.pooling import pooled
from ..sampling.step_error import warn_of_step_error
from . import file_format, summary
from .baseline import Baseline, BaselineUnavailable, LindbladExpectations
from .distribution import Distribution, ObservableDistribution, probabilities
from .observable_law import ByObservable, ObservableLaw, pooled_observables, position
from .on_demand import SampledField

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A floor below this is rounding error.
_ROUNDING = 1e-14
# The summary lists this many observables.
_MOST_LISTED = 8
NO_FIDELITY = (
    "This result has no fidelity, because psi0 is mixed and there is no target. It holds only "
    "e_ops: read expect, or pass e_op= to distribution and plot."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FidelityResult:
    """The distribution of the fidelity over time. Solvers and `load` return it; it is immutable.

    Arrays run over `times` unless stated otherwise.

    Problems with `c_ops` or a `target` that `method="auto"` once sampled are now often solved
    analytically. Reading `samples`, `seeds`, `ntraj`, `dt`, `step_error` or `engine` of such a
    result samples the problem once, as do `merge` and `save`. Its other members stay analytic.

    Attributes:
        times: The output times.
        quantity: `"state"` for F = |⟨φ|ψ⟩|², or `"gate"` for the average gate fidelity. It is
            `"none"` for a mixed start with `e_ops` and no target, where F is not defined.
        method: `"exact"`, `"weak"`, `"quasistatic"` or `"sampled"`; for a wide circuit also
            `"clifford"` or `"statevector"`.
        reason: One sentence on why that method ran.
        engine: `"ssesolve"` or `"compiled"` if sampled, otherwise None.
        error: The estimated relative error of the infidelity at the worst time, sampling error
            aside. Weak: of its mean and its quantiles from 50% to 99%. Sampled: of its mean, from
            the time step. Exact: from integrating a shaped noise operator, otherwise 0.
        leakage: Mean population outside `subspace`, or None if no subspace was given.
        shares: Each noise source's fraction of the mean infidelity that noise adds to `floor`,
            shaped `(sources, times)`, from the weak method; otherwise None. One may be negative.
        seeds: One SeedSequence per trajectory if sampled. Pass it to a solver to repeat the run.
        dt: The widest step of the noise paths, if sampled.
        step_error: The estimated error of `mean` from the time step, if sampled.
        target_phases: With `up_to="local_z"`, the Z phase chosen for each qubit; otherwise None.
        notes: One sentence for each thing to know about this result. The summary shows them.
        source_names: The keys of `noise_ops` if it was a dictionary; otherwise empty.
        time_unit: What plots and the summary call the unit of time; see `with_time_unit`.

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
    engine: SampledField[str] = SampledField()
    error: float = 0.0
    leakage: Array | None = None
    shares: Array | None = None
    seeds: SampledField[Seeds] = SampledField()
    dt: SampledField[float] = SampledField()
    step_error: SampledField[Array] = SampledField()
    target_phases: Array | None = None
    notes: tuple[str, ...] = ()
    source_names: tuple[str, ...] = ()
    time_unit: str | None = None
    _law: Law
    _baseline: Baseline
    # Identifies the problem, so that only runs of the same one are merged.
    _fingerprint: str = ""
    # The floor, or a function that computes it. By default it is the law's.
    _floor: Array | Callable[[], Array] | None = None
    # Samples the same problem. Copy a result that has one with `amended`, which does not call it.
    _sample: "Callable[[], FidelityResult] | None" = None
    # See `observable_law` for how a solver fills these two.
    _observables: tuple[ObservableLaw, ...] = ()
    _lindblad_expect: LindbladExpectations = LindbladExpectations()  # noqa: RUF009
    # The absolute error of `mean` at each time, from a method that knows it better than `error`.
    _mean_error: Array | None = None

    def __post_init__(self) -> None:
        for name in ("times", "leakage", "shares", "step_error", "target_phases"):
            if vars(self)[name] is not None:
                object.__setattr__(self, name, read_only(vars(self)[name]))
        notes = dict.fromkeys(filter(None, [*self.notes, self._baseline.note]))
        object.__setattr__(self, "notes", tuple(notes))
        object.__setattr__(self, "source_names", tuple(self.source_names))

    @cached_property
    def _sampled_run(self) -> "FidelityResult | None":
        if self._sample is None:
            return None
        # The run shares these, so that the baseline and the floor are not solved for twice.
        shared = (
            "_baseline",
            "_lindblad_expect",
            "quantity",
            "target_phases",
            "source_names",
            "time_unit",
        )
        members = {name: vars(self)[name] for name in shared}
        return amended(self._sample(), _floor=self.floor, **members)

    def _require_fidelity(self) -> None:
        if self.quantity == "none":
            raise ValueError(NO_FIDELITY)

    @property
    def _own_samples(self) -> Array | None:
        """The `(times, ntraj)` infidelities, if this result itself was sampled."""
        return self._law.infidelities if isinstance(self._law, SampledLaw) else None

    @cached_property
    def floor(self) -> Array | None:
        """The infidelity without classical noise: that of `c_ops`, and of missing `target`.

        It is None where it is not known: for a sampled result from a version-1 file, or one whose
        master equation is too large to solve.
        """
        if self.quantity == "none":
            return None
        try:
            floor = self._floor() if callable(self._floor) else self._floor
        except BaselineUnavailable:
            return None
        if floor is None:
            floor = self._law.floor()
        return None if floor is None else read_only(floor)

    @cached_property
    def infidelity(self) -> Array:
        """The mean of 1 − F, computed without cancellation."""
        self._require_fidelity()
        return read_only(self._law.mean())

    @cached_property
    def mean(self) -> Array:
        """The mean fidelity."""
        return read_only(1 - self.infidelity)

    @cached_property
    def variance(self) -> Array:
        """The variance of the fidelity from shot to shot."""
        self._require_fidelity()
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
        self._require_fidelity()
        if self._own_samples is None:
            return read_only(np.zeros(len(self.times)))
        return read_only(self.std / np.sqrt(self._own_samples.shape[1]))

    @cached_property
    def samples(self) -> Array | None:
        """The fidelity of each trajectory, shaped `(ntraj, times)`, if sampled; otherwise None."""
        self._require_fidelity()
        infidelities = (self._sampled_run or self)._own_samples
        return None if infidelities is None else read_only(1 - infidelities.T)

    @property
    def lindblad(self) -> Array:
        """The Lindblad equation's mean fidelity with matching white noise, solved on first use."""
        return self._baseline.fidelity

    @property
    def lindblad_solver(self) -> str | None:
        """What gave `lindblad`: `"mesolve"`, which is QuTiP's, or `"built-in"`.

        The latter stands in where `mesolve` fails or would take over a few seconds. It is None if
        there is no baseline, or if it comes from a file that does not say.
        """
        return self._baseline.solver

    @property
    def lindblad_rates(self) -> Array:
        """For each noise source, the rate in the baseline's collapse operator √rate·S.

        Noise without a white limit (quasi-static, tabulated) gets v(T)/T by convention.
        """
        return read_only(self._baseline.rates)

    @property
    def _keys(self) -> list[Hashable]:
        return [each.key for each in self._observables]

    def _by_observable(self, values: Iterable[Array]) -> ByObservable:
        return ByObservable(self._keys, values)

    @property
    def expect(self) -> ByObservable:
        """For each of `e_ops`, its mean at each time. Index it by position, or by key."""
        return self._by_observable(each.mean for each in self._observables)

    @property
    def e_data(self) -> dict[Any, Array]:
        """`expect` as a dictionary, as in QuTiP."""
        return {each.key: each.mean for each in self._observables}

    @property
    def std_expect(self) -> ByObservable:
        """For each of `e_ops`, the standard deviation of its expectation value from shot to shot.

        That is the spread from the classical noise. It leaves out quantum projection noise.
        """
        return self._by_observable(each.std for each in self._observables)

    @property
    def expect_error(self) -> ByObservable:
        """The estimated absolute error of `expect`: the method's, plus one standard error."""
        return self._by_observable(each.error for each in self._observables)

    @property
    def lindblad_expect(self) -> ByObservable:
        """`expect` by the Lindblad equation with matching white noise, solved on first use."""
        values = self._lindblad_expect.outcome if self._observables else ()
        if isinstance(values, str):
            raise BaselineUnavailable(values)
        return self._by_observable(values)

    def moment(self, n: int) -> Array:
        """E[Fⁿ]. If n is too high for the weak method, it comes from `samples`, or raises."""
        self._require_fidelity()
        order = _checks.integer("n", n, 0)
        if order < 2:
            return self.mean**order
        try:
            return np.clip(self._law.fidelity_moment(order), 0, 1)
        except ValueError:
            # The order is too high for an expansion in the noise.
            if (run := self._sampled_run) is None:
                raise
            return run.moment(order)

    def quantile(self, q: ArrayLike) -> Array:
        """The fidelity below which a fraction `q` of shots lies; several `q` give a row each."""
        levels = probabilities("q", q)
        return np.stack([self._at(i).ppf(levels) for i in range(len(self.times))], axis=-1)

    def distribution(self, t: float | None = None, *, e_op: Hashable = None) -> Distribution:
        """The distribution at the output time `t`, by default the last.

        It is that of the fidelity, or of the observable whose key or position in `e_ops` is `e_op`.
        """
        if t is None:
            return self._at(len(self.times) - 1, e_op)
        time = _checks.real_number("t", t)
        index = int(np.argmin(np.abs(self.times - time)))
        if abs(self.times[index] - time) > 1e-9 * (self.times[-1] - self.times[0]):
            raise ValueError(f"t = {t} is not in tlist; the nearest time is {self.times[index]}")
        return self._at(index, e_op)

    def _at(self, index: int, e_op: Hashable = None) -> Distribution:
        if e_op is not None:
            observable = self._observables[position(self._keys, e_op)]
            return ObservableDistribution(self, index, observable)
        self._require_fidelity()
        return Distribution(self, index, self._law.marginal(index))

    def merge(self, other: "FidelityResult") -> "FidelityResult":
        """Pool the trajectories of two sampled runs of one problem with different seeds."""
        if not isinstance(other, FidelityResult):
            raise TypeError(f"other must be a FidelityResult, got {type(other).__name__}")
        first, second = (result._sampled_run or result for result in (self, other))
        members = pooled(_members(first), _members(second))
        members["_observables"] = pooled_observables(first._observables, second._observables)
        merged = FidelityResult(**members)
        if merged.step_error is not None:
            warn_of_step_error(merged.times, merged.step_error, merged.stderr, merged.infidelity)
        return merged

    def with_time_unit(self, unit: str) -> "FidelityResult":
        """A copy whose plots and summary name the unit of time, such as `"µs"`.

        No number changes.
        """
        return amended(self, time_unit=summary.unit_name(unit))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        label: str | None = None,
        bands: Sequence[float] = (0.5, 0.9),
        lindblad: bool = True,
        infidelity: bool = False,
        e_op: Hashable = None,
    ) -> "Axes":
        """Draw the mean over time, with quantile bands, the floor and the Lindblad curve.

        Args:
            ax: Axes to draw on. Several results can share them.
            label: Names this result in the legend, exactly as typed.
            bands: The fraction of shots that each band holds.
            lindblad: Whether to draw the baseline.
            infidelity: Draw 1 − F on a logarithmic axis instead.
            e_op: Draw the observable with this key or position in `e_ops` instead.
        """
        from ..plotting.over_time import plot_fidelity, plot_observable

        fractions = probabilities("bands", bands)
        caveats = {
            "rate by convention": self._baseline.conventional,
            "outside its regime": self._baseline.note,
        }
        caveat = ", ".join(text for text, applies in caveats.items() if applies)
        name = f"Lindblad ({caveat})" if caveat else "Lindblad"
        if e_op is None:
            self._require_fidelity()
            baseline = self._baseline.resolved() if lindblad else None
            return plot_fidelity(self, ax, label, fractions, baseline, name, infidelity)
        if infidelity:
            raise ValueError("infidelity=True draws the fidelity, so it does not go with e_op")
        index = position(self._keys, e_op)
        values = self._lindblad_expect.outcome if lindblad else None
        baseline = values[index] if isinstance(values, np.ndarray) else values
        laws = [self._at(i, e_op) for i in range(len(self.times))]
        return plot_observable(
            self, self._observables[index], laws, ax, label, fractions, baseline, name
        )

    def plot_distribution(
        self,
        t: float | Sequence[float] | None = None,
        ax: "Axes | None" = None,
        *,
        label: str | None = None,
        sampled: "FidelityResult | None" = None,
        log: bool | None = None,
    ) -> "Axes":
        """Draw the density of the fidelity. A sampled result also gets its histogram.

        Args:
            t: An output time, by default the last, or several.
            ax: Axes to draw on.
            label: Names this result in the legend, exactly as typed.
            sampled: A sampled run of the same problem, whose histograms go over this density.
            log: Use a logarithmic axis, and follow the tail out to one shot in a thousand. By
                default only several times do.
        """
        from ..plotting.density_and_tail import plot_distribution

        self._require_fidelity()
        run = self if sampled is None and self._own_samples is not None else sampled
        if isinstance(run, FidelityResult):
            run = run._sampled_run or run
        if run is not None and getattr(run, "_own_samples", None) is None:
            raise ValueError("sampled must be a result with trajectories, from method='sampled'")
        return plot_distribution(self, t, ax, label, run, log)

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

        self._require_fidelity()
        return plot_tail(self, t, ax, label, down_to)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to `path`, atomically, in a versioned format that `load` reads without pickle.

        Whatever is computed on first use is computed now: the Lindblad baseline, the floor, and
        the samples of an analytic result that has them.
        """
        arrays: dict[str, Any] = to_arrays(self)
        with atomic_writer(path) as file:
            np.savez(file, **arrays)

    def _summary(self) -> tuple[str, summary.Rows]:
        unit = f" {self.time_unit}" if self.time_unit else ""
        method = self.method
        if self._own_samples is not None:
            method += f", {self.ntraj} trajectories"
            if self.engine is not None:
                method += f" on {self.engine}, dt = {self.dt:.3g}{unit}"
        span = f"from {self.times[0]:.6g} to {self.times[-1]:.6g}{unit}"
        rows = [
            ("method", method),
            ("reason", self.reason),
            ("times", f"{len(self.times)} {span}"),
        ]
        if has_fidelity := self.quantity != "none":
            mean = summary.fidelity_text(self.infidelity[-1])
            if self._own_samples is not None:
                mean += f" ± {self.stderr[-1]:.2g} (standard error)"
            rows += [
                ("final mean", mean),
                ("final infidelity", f"{self.infidelity[-1]:.4g}"),
                ("final std", f"{self.std[-1]:.4g}"),
            ]
        if self.floor is not None and self.floor[-1] > _ROUNDING:
            rows.append(("final floor", f"{self.floor[-1]:.4g} of infidelity without noise"))
        if self.leakage is not None:
            rows.append(("final leakage", f"{self.leakage[-1]:.4g}"))
        if self.shares is not None and len(self.shares) > 1 and np.nansum(self.shares[:, -1]):
            rows.append(("final shares", self._by_source(self.shares[:, -1], ".1%")))
        if self.target_phases is not None:
            rows.append(("target phases", ", ".join(f"{x:.4f}" for x in self.target_phases)))
        if self.error:
            rows.append(("method error", f"{self.error:.1g} of the infidelity (estimated)"))
        for each in self._observables[:_MOST_LISTED]:
            value = f"{each.mean[-1]:.6g} ± {each.error[-1]:.2g}, std {each.std[-1]:.4g}"
            rows.append((f"final ⟨{each.name}⟩", f"{value} ({each.method})"))
        if (more := len(self._observables) - _MOST_LISTED) > 0:
            rows.append(("further e_ops", str(more)))
        rates = self._by_source(self.lindblad_rates, ".4g") or "none"
        if unit and len(self.lindblad_rates):
            rates += f" per{unit}"
        if self._baseline.conventional:
            rates += " (v(T)/T by convention where noise has no white limit)"
        rows.append(("Lindblad rates", rates))
        if has_fidelity and isinstance(self._baseline.source, str):
            rows.append(("no Lindblad mean", self._baseline.source))
        elif self._baseline.is_solved and self.lindblad_solver:
            rows.append(("Lindblad solver", self.lindblad_solver))
        rows += [("note", note) for note in self.notes]
        held = f"{self.quantity} fidelity" if has_fidelity else "observables only"
        return f"FidelityResult ({held})", rows

    def _by_source(self, values: Array, style: str) -> str:
        texts = [format(value, style) for value in values]
        if self.source_names:
            texts = [f"{name} {text}" for name, text in zip(self.source_names, texts, strict=True)]
        return ", ".join(texts)

    def __repr__(self) -> str:
        return summary.as_text(*self._summary(), width=17)

    def _repr_html_(self) -> str:
        return summary.as_html(*self._summary())


def _members(result: FidelityResult) -> dict[str, Any]:
    return {field.name: vars(result)[field.name] for field in fields(result)}


def amended(result: FidelityResult, **changes: Any) -> FidelityResult:
    """`dataclasses.replace`, except that it does not read the fields that would start sampling."""
    return FidelityResult(**(_members(result) | changes))


def to_arrays(result: FidelityResult) -> dict[str, Array]:
    """What `save` writes, with everything computed that was waiting for its first use."""
    try:
        run = result._sampled_run
    except ValueError as error:
        run = None
        _checks.warn(f"The result is saved without samples. {error}", UserWarning)
    members = _members(result) | {"_floor": result.floor}
    return file_format.encode(members, None if run is None else _members(run))


def baseline_of(result: FidelityResult) -> Baseline:
    """The result's Lindblad baseline. This is for the package's own use, so it is no member."""
    return result._baseline


def mean_error(result: FidelityResult) -> Array:
    """The absolute error of an analytic result's mean, at each time."""
    return result.error * result.infidelity if result._mean_error is None else result._mean_error


def law_of(result: FidelityResult) -> Law:
    """The result's law of the infidelity. This is for the package's own use, so it is no member."""
    return result._law
