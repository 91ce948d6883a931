"""The distribution at one time, with the interface of a frozen SciPy distribution."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

from .. import _checks
from .._types import Array
from ..distributions.law import Marginal
from .observable_law import ObservableLaw


class _MomentsOverTime(Protocol):
    """The result that a distribution belongs to. It computes each moment once, for all times."""

    @property
    def times(self) -> Array: ...
    @property
    def method(self) -> str: ...
    @property
    def infidelity(self) -> Array: ...
    @property
    def variance(self) -> Array: ...
    @property
    def floor(self) -> Array | None: ...


def _elementwise(name: str, values: ArrayLike, function: Callable[[Array], Array]) -> Any:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
    if np.isnan(array).any():
        raise ValueError(f"{name} must not be NaN")
    return function(array.astype(float).ravel()).reshape(array.shape)[()]


def probabilities(name: str, values: Any) -> Array:
    array = _checks.real_array(name, values)
    if np.any((array < 0) | (array > 1)):
        raise ValueError(f"{name} must be a probability between 0 and 1, got {values}")
    return array


class Distribution:
    """The distribution of the fidelity or an observable at one time: `result.distribution(t)`.

    It has the methods of a frozen SciPy distribution. For a sampled result, `cdf` joins the
    samples linearly and `pdf` is a kernel estimate confined to the possible values. Asking for a
    tail that the samples do not reach gives an `AccuracyWarning`.

    Examples:
        >>> import qutip, qfid_plugin as qf
        >>> noise = (qutip.sigmax(), qf.WhiteNoise(0.2))
        >>> result = qf.fidsolve(qutip.sigmax(), qutip.basis(2, 0), [0, 10], noise)
        >>> print(f"{result.distribution().cdf(0.9):.4f}")
        0.6109
        >>> print(f"{result.distribution().infidelity.ppf(0.95):.4f}")
        0.8861
    """

    # The least and the greatest possible value.
    _low, _high = 0.0, 1.0

    def __init__(
        self, result: _MomentsOverTime, index: int, marginal: Marginal, of_infidelity: bool = False
    ) -> None:
        self._result, self._index, self._marginal = result, index, marginal
        self._of_infidelity = of_infidelity

    @property
    def time(self) -> float:
        """The output time that this distribution describes."""
        return float(self._result.times[self._index])

    @property
    def infidelity(self) -> "Distribution":
        """The distribution of 1 − F, which keeps its digits when F is within rounding of 1."""
        return Distribution(self._result, self._index, self._marginal, True)

    @property
    def probability_error(self) -> float:
        """Two standard errors of `cdf` at most, if it rests on draws; otherwise 0."""
        return self._marginal.probability_error

    @property
    def atoms(self) -> tuple[Array, Array]:
        """The values that a finite fraction of shots share, in rising order, and those fractions.

        A fluctuator that does not flip makes one. `cdf` jumps there, and `pdf` is infinite.
        """
        levels, fractions = self._marginal.atoms()
        order = slice(None, None, 1 if self._of_infidelity else -1)
        return self._value(levels)[order].copy(), fractions[order].copy()

    def _value(self, levels: Any) -> Any:
        """The values that go with these infidelities."""
        return levels if self._of_infidelity else self._high - (self._high - self._low) * levels

    def _level(self, values: Array) -> Array:
        """The inverse of `_value`."""
        levels = values if self._of_infidelity else (self._high - values) / (self._high - self._low)
        return self._marginal.snapped(np.clip(levels, -1, 2))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        """P(value ≤ x) and P(value > x)."""
        levels = self._level(x)
        if self._of_infidelity:
            tails = self._marginal.tails(np.nextafter(levels, np.inf))
        else:
            tails = self._marginal.tails(levels)[::-1]
        # At an atom, the samples themselves lie on the value that was asked about.
        uncertain = (x > self._low) & (x < self._high) & ~np.isin(levels, self._marginal.atoms()[0])
        self._check_probabilities(np.minimum(*tails)[uncertain])
        return tails

    def _check_probabilities(self, tails: Array) -> None:
        """Warn of a tail that holds hardly any of the samples, with the bound that they support."""
        count = self._marginal.count
        if count is None:
            return
        seen = tails * (count - 1)
        seen = seen[seen < np.clip(count / 200, 1, 5) - 1e-9]
        if len(seen):
            # The Poisson upper limit on the expected number of samples.
            bound = min(gammaincinv(np.ceil(seen.max()) + 1, 0.95) / count, 1)
            _checks.warn(
                f"This distribution rests on {count} samples, and too few of them lie beyond this "
                f"value to measure its tail. They only show a tail probability below {bound:.2g}, "
                f"with 95% confidence. {self._marginal.tail_advice}"
            )

    def _quantile(self, lower: Array, upper: Array) -> Array:
        order = (lower, upper) if self._of_infidelity else (upper, lower)
        levels = self._marginal.level(*order)
        rarest = np.min(order, where=np.greater(order, 0), initial=1)
        if self.probability_error**2 * (1 - 1e-9) > rarest:
            _checks.warn(
                f"A tail probability of {rarest:.3g} is beyond what {self._marginal.count} samples "
                f"resolve, so this quantile understates the tail. {self._marginal.tail_advice}"
            )
        if self._of_infidelity and self._result.method == "weak":
            mean, floors = self.mean(), self._result.floor
            floor = 0.0 if floors is None else floors[self._index]
            # Where noise cancels a coherent error, the next order is the square of that error.
            unresolved = max((mean - floor) ** 2, min(3 * floor**2, floor / 10))
            if np.any((lower > 0) & (levels < unresolved)):
                _checks.warn(
                    f"The weak method understates infidelities below about {unresolved:.1g}, where "
                    "the next order of the noise sets a floor. Use method='sampled' for those."
                )
        return self._value(levels)

    def pdf(self, x: ArrayLike) -> Any:
        """The probability density."""

        def density(flat: Array) -> Array:
            inside = np.clip(flat, self._low, self._high)
            heights = self._marginal.density(self._level(inside)) / (self._high - self._low)
            return np.where(inside == flat, heights, 0.0)

        return _elementwise("x", x, density)

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of a value of at most `x`."""
        return _elementwise("x", x, lambda flat: self._tails(flat)[0])

    def sf(self, x: ArrayLike) -> Any:
        """The probability of a value above `x`."""
        return _elementwise("x", x, lambda flat: self._tails(flat)[1])

    def ppf(self, q: ArrayLike) -> Any:
        """The quantile: the inverse of `cdf`."""
        return _elementwise("q", probabilities("q", q), lambda p: self._quantile(p, 1 - p))

    def isf(self, q: ArrayLike) -> Any:
        """The inverse of `sf`."""
        return _elementwise("q", probabilities("q", q), lambda p: self._quantile(1 - p, p))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Random values; `random_state` is a seed or a NumPy generator."""
        shape = () if size is None else tuple(_checks.integer("size", n, 0) for n in np.ravel(size))
        count = int(np.prod(shape, dtype=float))
        _checks.require_memory(32 * count, f"size = {size}", "Draw fewer")
        if isinstance(random_state, np.random.RandomState):
            random_state = random_state.randint(2**32, size=4, dtype=np.uint32)
        draws = self._marginal.draw(np.random.default_rng(random_state), count)
        return self._value(draws).reshape(shape)[()]

    def mean(self) -> float:
        """The mean."""
        return float(self._value(self._result.infidelity[self._index]))

    def var(self) -> float:
        """The variance."""
        return float(self._result.variance[self._index])

    def std(self) -> float:
        """The standard deviation."""
        return float(np.sqrt(self.var()))

    def median(self) -> float:
        """The median."""
        return float(self.ppf(0.5))

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The range with equal tails that holds the fraction `confidence` of shots."""
        tail = (1 - probabilities("confidence", confidence)) / 2
        return self.ppf(tail), self.isf(tail)

    def __repr__(self) -> str:
        name = "1 - F" if self._of_infidelity else "F"
        return f"<distribution of {name} at t = {self.time:.6g}, mean {self.mean():.6g}>"


class ObservableDistribution(Distribution):
    """The distribution of one of `e_ops`, in the operator's own units."""

    def __init__(self, result: _MomentsOverTime, index: int, observable: ObservableLaw) -> None:
        super().__init__(result, index, observable.law.marginal(index))
        self._observable = observable
        self._low, self._high = float(observable.low[index]), float(observable.high[index])

    @property
    def infidelity(self) -> Distribution:
        raise AttributeError(f"{self._observable.name} is an observable, and has no infidelity")

    def _level(self, values: Array) -> Array:
        levels = super()._level(values)
        # Rounding in the change of units must not move a value off its atom.
        rounding = 4 * np.spacing(max(abs(self._low), abs(self._high)))
        for atom in self._marginal.atoms()[0]:
            levels = np.where(np.abs(values - self._value(atom)) <= rounding, atom, levels)
        return levels

    def mean(self) -> float:
        return float(self._observable.mean[self._index])

    def var(self) -> float:
        return float(self._observable.std[self._index] ** 2)

    def __repr__(self) -> str:
        name = self._observable.name
        return f"<distribution of {name} at t = {self.time:.6g}, mean {self.mean():.6g}>"
