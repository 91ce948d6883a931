"""The result of `channelsolve`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import qutip

from .. import _files
from .._files import ArrayRule, is_dims, is_size, is_text
from .._types import Array
from ..problem.qutip.spaces import as_qobj
from . import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ChannelMethod = Literal["exact", "quasistatic", "hierarchy", "weak", "sampled"]

_FORMAT = _files.FileFormat(
    "qfid_plugin.channel",
    1,
    "a saved channel",
    entries={
        "error": is_size,
        "stderr": is_size,
        "method": lambda value: value in get_args(ChannelMethod),
        "reason": is_text,
        "_dims": is_dims,
    },
    arrays={"_choi": ArrayRule("nn", "c"), "_noiseless": ArrayRule("kk", "c")},
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChannelResult:
    """A channel, averaged over the noise. `channelsolve` returns it; it is immutable.

    Attributes:
        error: The absolute error of the worst element of `superoperator`. If it was sampled, this
            is four times `stderr`, plus the error of the time step.
        stderr: The largest standard error of an element, or 0 if nothing was sampled.
        method: `"exact"`, `"quasistatic"`, `"hierarchy"`, `"weak"` or `"sampled"`.
        reason: Why that method was used.

    Examples:
        >>> import qutip, qfid_plugin as qf
        >>> Z, plus = qutip.sigmaz(), qutip.Qobj([1, 1]).unit()
        >>> channel = qf.channelsolve(0 * Z, [0, 2], (Z / 2, qf.QuasiStaticNoise(0.5)))
        >>> state = channel.superoperator(plus.proj())
        >>> print(channel.method, f"{qutip.expect(qutip.sigmax(), state):.6f}")
        exact 0.606531
    """

    error: float
    stderr: float
    method: ChannelMethod
    reason: str
    # J[(a, i), (b, j)] = ⟨a|E(|i⟩⟨j|)|b⟩, and the same block of the noiseless propagator.
    _choi: Array
    _noiseless: Array
    _dims: tuple[int, ...]

    @property
    def superoperator(self) -> qutip.Qobj:
        """The channel as `qutip.propagator` gives one: it acts on ρ stacked column by column."""
        k = len(self._noiseless)
        matrix = self._choi.reshape(k, k, k, k).transpose(2, 0, 3, 1).reshape(k * k, k * k)
        channel = qutip.spre(as_qobj(np.eye(k), self._dims))
        channel.data = qutip.data.Dense(matrix)
        channel.isherm = None
        return channel

    @property
    def _change(self) -> Array:
        """The Choi matrix, less the noiseless one."""
        return self._choi - np.outer(self._noiseless, self._noiseless.conj())

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the Pauli transfer matrix, less the noiseless one, and return the axes.

        A tensor factor whose size is no power of two gets the generalised Gell-Mann matrices.
        """
        from ..plotting.transfer_matrix import plot_transfer_matrix

        return plot_transfer_matrix(self._change, self._dims, ax)

    def save(self, path: _files.FilePath) -> None:
        """Write to `path`, atomically, in a versioned format that `load` reads without pickle."""
        arrays = {name: getattr(self, name).astype(complex) for name in _FORMAT.arrays}
        _files.write_archive(path, _FORMAT.pack(vars(self) | arrays))

    def _rows(self) -> summary.Rows:
        gate, k = self._noiseless.ravel(), len(self._noiseless)
        kept = np.trace(self._choi).real
        rows = [("method", f"{self.method}. {self.reason}")]
        # If the noiseless gate leaks, this block does not hold the fidelity to it.
        if np.vdot(gate, gate).real > k - 1e-8:
            fidelity = (np.vdot(gate, self._choi @ gate).real + kept) / (k * (k + 1))
            rows.append(("gate infidelity", f"{max(1 - fidelity, 0):.6g}"))
        if 1 - kept / k > 1e-8:
            rows.append(("leakage", f"{1 - kept / k:.6g}"))
        change = np.abs(self._change).max()
        return [*rows, ("largest change", f"{change:.3g}"), ("error", f"{self.error:.1g}")]

    @property
    def _title(self) -> str:
        return f"ChannelResult (on {' × '.join(map(str, self._dims))} states)"

    def __repr__(self) -> str:
        return summary.as_text(self._title, self._rows(), 16)

    def _repr_html_(self) -> str:
        return summary.as_html(self._title, self._rows())


def read(path: _files.FilePath) -> ChannelResult:
    return _FORMAT.read(path, _from_arrays)


def _from_arrays(arrays: _files.Arrays) -> ChannelResult:
    result = ChannelResult(**_FORMAT.unpack(arrays)[0])
    k = math.prod(result._dims)
    if (len(result._noiseless), len(result._choi)) != (k, k * k):
        raise ValueError(f"its dims {list(result._dims)} do not fit its arrays")
    return result
