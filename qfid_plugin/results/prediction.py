"""The result of `predict`."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _files
from .._files import ArrayRule, is_count, list_of, none_or
from .._types import Array
from . import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARRAYS = ("mean", "error", "method", "durations")
_FORMAT = _files.FileFormat(
    "qfid_plugin.prediction",
    1,
    "a saved prediction",
    entries={"shape": list_of(is_count), "ntraj": none_or(is_count)},
    arrays={name: ArrayRule("n", "U" if name == "method" else "f", False) for name in _ARRAYS},
)
_MOST_LISTED = 12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Prediction:
    """The outcomes of experiments. `predict` and `load` return it; it is immutable.

    Arrays have the shape of the nested list of experiments.

    Attributes:
        mean: The probability of each experiment's outcome.
        error: Its estimated absolute error. If sampled, that is one standard error plus the error
            of the time step. Sampled experiments share paths, so their errors are correlated.
        method: For each experiment `"exact"`, `"hierarchy"`, `"cumulant"`, `"weak"` or `"sampled"`.
        durations: How long each experiment lasts.
        ntraj: The number of noise paths, or None if nothing was sampled.

    Examples:
        >>> import qutip, qfid_plugin as qf
        >>> Z, plus = qutip.sigmaz(), (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
        >>> ramsey = [qf.Experiment([qf.Step(0 * Z, T, {"b": Z / 2})], plus) for T in (1, 2)]
        >>> prediction = qf.predict(ramsey, {"b": qf.QuasiStaticNoise(1.0)})
        >>> print(prediction.mean.round(4), prediction.method)
        [0.8033 0.5677] ['exact' 'exact']
    """

    mean: Array
    error: Array
    method: Array
    durations: Array
    ntraj: int | None = None

    def __post_init__(self) -> None:
        for name in _ARRAYS:
            object.__setattr__(self, name, _checks.read_only(getattr(self, name)))

    def plot(
        self, x: ArrayLike | None = None, ax: "Axes | None" = None, *, label: str | None = None
    ) -> "Axes":
        """Draw the probabilities with their errors.

        Args:
            x: Where to draw them, by default at their durations. One value for each entry of the
                list's last axis draws a curve for each row. One for each row, such as the lengths
                of randomized benchmarking, draws that row's values and a curve through their means.
                For a square list, give the latter as a column.
            ax: Axes to draw on. Several predictions can share them.
            label: Names this prediction in the legend, exactly as typed.
        """
        from ..plotting.outcomes import plot_outcomes

        shape = self.mean.shape or (1,)
        places = self.durations if x is None else _checks.real_array("x", x)
        given = places.shape
        if given == shape[:-1] != shape[-1:]:
            places = places[..., None]
        try:
            places = np.broadcast_to(places, shape)
        except ValueError:
            raise ValueError(
                f"x has shape {given}, which does not fit the experiments' shape {shape}"
            ) from None
        rows = (each.reshape(-1, shape[-1]) for each in (places, self.mean, self.error))
        return plot_outcomes(*rows, ax=ax, label=label, x_name="duration" if x is None else "")

    def save(self, path: _files.FilePath) -> None:
        """Write to `path`, atomically, in a versioned format that `load` reads without pickle."""
        members = {name: getattr(self, name).ravel() for name in _ARRAYS}
        header = {"shape": list(self.mean.shape), "ntraj": self.ntraj}
        _files.write_archive(path, _FORMAT.pack(members | header))

    def _summary(self) -> tuple[str, summary.Rows]:
        counts = Counter(self.method.ravel().tolist())
        rows = [("methods", ", ".join(f"{count} {name}" for name, count in counts.items()))]
        if self.ntraj is not None:
            rows.append(("trajectories", str(self.ntraj)))
        if self.mean.size <= _MOST_LISTED:
            rows += [
                (str(list(at)) if at else "mean", f"{self.mean[at]:.6f} ± {self.error[at]:.1g}")
                for at in np.ndindex(self.mean.shape)
            ]
        else:
            rows.append(("mean", f"from {self.mean.min():.6f} to {self.mean.max():.6f}"))
            rows.append(("largest error", f"{self.error.max():.1g}"))
        return f"Prediction (shape {self.mean.shape})", rows

    def __repr__(self) -> str:
        return summary.as_text(*self._summary(), width=13)

    def _repr_html_(self) -> str:
        return summary.as_html(*self._summary())


def read(path: _files.FilePath) -> Prediction:
    return _FORMAT.read(path, _from_arrays)


def _from_arrays(arrays: _files.Arrays) -> Prediction:
    members = _FORMAT.unpack(arrays)[0]
    shape, mean = members.pop("shape"), members["mean"]
    if math.prod(shape) != len(mean) or not len(mean):
        raise ValueError(f"its shape is {shape}, but it holds {len(mean)} values")
    sizes = np.array([mean, 1 - mean, members["error"], members["durations"]])
    if not np.all((sizes >= 0) & (sizes < np.inf)):
        raise ValueError("it holds a mean, an error or a duration that is out of range")
    return Prediction(**members | {name: members[name].reshape(shape) for name in _ARRAYS})
