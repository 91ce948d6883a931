"""The result of `qiskit.expect`."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .. import _files
from .._checks import read_only
from .._files import ArrayRule, is_count, is_text, list_of
from .._types import Array
from .summary import Rows, as_html, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 12


def _is_key(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_key, value))
    return isinstance(value, str | int | float)


_FORMAT = _files.FileFormat(
    "qfid_plugin.expectations",
    1,
    "saved expectation values",
    entries={
        "ntraj": is_count,
        "widest_cone": is_count,
        "notes": list_of(is_text),
        "_keys": list_of(_is_key),
        "_form": lambda value: value in ("single", "list", "dictionary"),
    },
    arrays=dict.fromkeys(("_expect", "_std_expect", "_expect_error", "_noiseless"), ArrayRule("k")),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExpectationResult:
    """Observables at the end of a noisy circuit. `qiskit.expect` returns it; it is immutable.

    Its figures take the form in which the observables were given: a number for one, an array for a
    list, and a dictionary for a dictionary.

    Attributes:
        ntraj: The number of noise paths.
        widest_cone: The most qubits in the light cone of any Pauli term.
        notes: The warnings that came with the result.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> import qfid_plugin as qf
        >>> from qfid_plugin.qiskit import ControlNoise, Device, expect
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.sx(0)
        >>> noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.02))
        >>> result = expect(circuit, {"z": "Z"}, Device(1e-9, 1e8), noise, ntraj=4000, seeds=1)
        >>> print(f"{result.std_expect['z']:.2f}", result.widest_cone)
        0.03 1
    """

    ntraj: int
    widest_cone: int
    notes: tuple[str, ...]
    # The dictionary's keys, or else the positions; and "single", "list" or "dictionary".
    _keys: tuple[Hashable, ...]
    _form: str
    _expect: Array
    _std_expect: Array
    _expect_error: Array
    _noiseless: Array

    def _as_given(self, values: Array) -> Any:
        if self._form == "dictionary":
            return dict(zip(self._keys, values.tolist(), strict=True))
        return read_only(values) if self._form == "list" else float(values[0])

    @property
    def expect(self) -> Any:
        """The mean over the noise, with T1, T2 and `zz`."""
        return self._as_given(self._expect)

    @property
    def std_expect(self) -> Any:
        """The standard deviation of the expectation value from one noise path to the next.

        It comes from the classical noise alone: neither T1, T2 nor projection noise adds to it.
        """
        return self._as_given(self._std_expect)

    @property
    def expect_error(self) -> Any:
        """The absolute error of `expect`: one standard error, plus the error of the method."""
        return self._as_given(self._expect_error)

    @property
    def noiseless(self) -> Any:
        """The value for perfect gates, without noise, `zz`, T1 or T2."""
        return self._as_given(self._noiseless)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each observable's mean, spread and noiseless value.

        Args:
            ax: The axes to draw on; by default those of a new figure.
        """
        from ..plotting.observable_means import plot_observable_means

        names = [str(key) for key in self._keys] if self._form == "dictionary" else None
        figures = self._expect, self._expect_error, self._std_expect, self._noiseless
        return plot_observable_means(names, *figures, ax)

    def save(self, path: _files.FilePath) -> None:
        """Write to `path`, atomically, in a versioned format that `load` reads without pickle."""
        if odd := [key for key in self._keys if not _is_key(key)]:
            raise TypeError(
                f"The key {odd[0]!r} of observables cannot be saved; use Python's strings and "
                "numbers, or tuples of them"
            )
        _files.write_archive(path, _FORMAT.pack(vars(self)))

    def _summary(self) -> tuple[str, Rows]:
        rows = [
            (
                str(key),
                f"{self._expect[k]: .6f} ± {self._expect_error[k]:<7.2g}  spread "
                f"{self._std_expect[k]:<8.3g}  noiseless {round(self._noiseless[k], 6) + 0.0: .6f}",
            )
            for k, key in enumerate(self._keys[:_MOST_ROWS])
        ]
        if len(self._keys) > _MOST_ROWS:
            rows.append(("…", f" and {len(self._keys) - _MOST_ROWS} more"))
        title = f"ExpectationResult ({self.ntraj} paths, cones of up to {self.widest_cone} qubits)"
        return title, rows + [("note", note) for note in self.notes]

    def __repr__(self) -> str:
        title, rows = self._summary()
        return as_text(title, rows, max(len(name) for name, _ in rows))

    def _repr_html_(self) -> str:
        return as_html(*self._summary())


def read(path: _files.FilePath) -> ExpectationResult:
    return _FORMAT.read(path, _from_arrays)


def _from_arrays(arrays: _files.Arrays) -> ExpectationResult:
    result = ExpectationResult(**_FORMAT.unpack(arrays)[0])
    count = len(set(result._keys))
    fits = count == len(result._keys) == len(result._expect) > 0
    if not fits or (result._form == "single" and count > 1):
        raise ValueError("its keys do not fit its values")
    if min(result._std_expect.min(), result._expect_error.min()) < 0:
        raise ValueError("it has a negative spread or error")
    return result
