"""The result of `momentsolve`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _checks, _files
from .._checks import read_only
from .._files import ArrayRule, is_count, is_size, none_or
from .._types import Array

_FORMAT = _files.FileFormat(
    "qfid_plugin.moments",
    1,
    "saved moments",
    entries={"error": is_size, "variance_error": none_or(is_size), "depth": is_count},
    arrays={
        "times": ArrayRule("t"),
        "infidelity": ArrayRule("t"),
        "_variance": ArrayRule("t", optional=True),
        "_moments": ArrayRule("nt"),
    },
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MomentResult:
    """Moments of the fidelity over time. `momentsolve` returns it; it is immutable.

    Attributes:
        times: The output times. Arrays run over them.
        infidelity: The mean of 1 − F. It keeps its digits when `mean` is within rounding of 1.
        error: The estimated absolute error of `infidelity`, `mean` and every `moment(n)` at the
            worst time, from truncation and integration together.
        variance_error: The same for `variance`, or None if `order` is 1.
        depth: The deepest level of the hierarchy, or 0 if the noise needed none.

    Examples:
        >>> import qutip, qfid_plugin as qf
        >>> noise = (qutip.sigmaz(), qf.OUFieldNoise(sigma=0.3, tau=2))
        >>> result = qf.momentsolve(qutip.sigmax(), qutip.basis(2, 0), [0, 5], noise, order=3)
        >>> print(f"{result.std[-1]:.6f}", result.order, result.error < 1e-8)
        0.129685 3 True
    """

    times: Array
    infidelity: Array
    error: float
    variance_error: float | None
    depth: int
    _variance: Array | None
    _moments: Array

    def __post_init__(self) -> None:
        for name in ("times", "infidelity"):
            object.__setattr__(self, name, read_only(getattr(self, name)))

    @property
    def order(self) -> int:
        """The highest moment that was computed."""
        return len(self._moments) - 1

    @cached_property
    def mean(self) -> Array:
        """The mean fidelity."""
        return read_only(1 - self.infidelity)

    @property
    def variance(self) -> Array:
        """The variance of the fidelity from shot to shot."""
        if self._variance is None:
            raise ValueError("The variance needs momentsolve(..., order=2), but order was 1")
        return read_only(self._variance)

    @property
    def std(self) -> Array:
        """The standard deviation of the fidelity from shot to shot."""
        return read_only(np.sqrt(self.variance))

    def moment(self, n: int) -> Array:
        """E[Fⁿ], for n up to `order`."""
        power = _checks.integer("n", n, 0)
        if power > self.order:
            raise ValueError(
                f"n = {power} needs momentsolve(..., order={power}), but order was {self.order}"
            )
        return self.mean if power == 1 else read_only(self._moments[power])

    def save(self, path: _files.FilePath) -> None:
        """Write to `path`, atomically, in a versioned format that `load` reads without pickle."""
        _files.write_archive(path, _FORMAT.pack(vars(self)))

    def __repr__(self) -> str:
        rows = [
            ("times", f"{len(self.times)} from {self.times[0]:.6g} to {self.times[-1]:.6g}"),
            ("final mean", f"{self.mean[-1]:.9f}"),
            ("final infidelity", f"{self.infidelity[-1]:.6g} ± {self.error:.1g}"),
        ]
        if self.order > 1:
            rows.append(("final variance", f"{self.variance[-1]:.6g} ± {self.variance_error:.1g}"))
        lines = (f"  {name:<17} {value}" for name, value in rows)
        return "\n".join([f"MomentResult (order {self.order}, depth {self.depth})", *lines])


def read(path: _files.FilePath) -> MomentResult:
    return _FORMAT.read(path, _from_arrays)


def _from_arrays(arrays: _files.Arrays) -> MomentResult:
    result = MomentResult(**_FORMAT.unpack(arrays)[0])
    if result.order > 1 and (result._variance is None or result.variance_error is None):
        raise ValueError("it lacks the variance")
    return result
