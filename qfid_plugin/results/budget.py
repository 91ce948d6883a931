"""The answer to "how much noise can I afford?"."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _files
from .._files import ArrayRule, is_size, is_text, list_of, none_or
from .._types import Array
from ..noise.process_records import StoredProcess, available, from_record, replacing, to_record
from ..plotting.units import frequency_unit
from . import storage, summary
from .result import FidelityResult
from .sensitivity import Sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMAT = _files.FileFormat(
    "qfid_plugin.budget",
    1,
    "a saved noise budget",
    entries={
        "scale_error": is_size,
        "fidelity": is_size,
        "confidence": none_or(is_size),
        "floor": is_size,
        "reason": is_text,
        "notes": list_of(is_text),
    },
    # JSON has neither infinity nor NaN, so two of the numbers are arrays.
    arrays={
        "scale": ArrayRule("", finite=False),
        "_added": ArrayRule("", finite=False),
        "shares": ArrayRule("N", finite=False),
        "share_errors": ArrayRule("N", finite=False),
        "band_edges": ArrayRule("e", finite=False),
        "band_shares": ArrayRule("Nb", finite=False),
    },
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NoiseBudget:
    """What `noise_budget` returns. It is immutable.

    `result` and the shares describe the noise multiplied by `scale`, or the noise as given if
    `scale` is 0 or infinite.

    Attributes:
        scale: The factor on every process up to which the requirement holds; spectra go as its
            square. At least 1 means that the noise as given is good enough. It is 0 if the
            requirement fails without noise, and infinite if no amount of noise breaks it.
        scale_error: One standard error of `scale` from sampling, combined with the method's own
            estimated error.
        fidelity: The required fidelity.
        confidence: The fraction of shots that must reach it, or None for the mean.
        floor: The infidelity without noise, from `c_ops` or `target`.
        reason: One sentence on what the search found.
        result: The `FidelityResult` at that scale.
        shares: Each source's fraction of the mean infidelity that noise adds, at the last time.
            What two sources cause only together is split evenly. With `c_ops` or a `target`, a
            source may lower the infidelity, so a share may be negative. NaN if noise adds none.
        share_errors: A bound on each share's error from sampling; zero unless sampled.
        band_edges: Frequencies in cycles per unit time: 0, then powers of ten, then infinity.
        band_shares: `(sources, bands)`: each share, divided among the bands by first order in the
            noise. A row is NaN where that would mislead, and `notes` says why.
        notes: One sentence for each thing that could not be worked out.
    """

    scale: float
    scale_error: float
    fidelity: float
    confidence: float | None
    floor: float
    reason: str
    result: FidelityResult
    shares: Array
    share_errors: Array
    band_edges: Array
    band_shares: Array
    notes: tuple[str, ...]
    # The mean infidelity that the noise adds to the floor.
    _added: float
    _processes: tuple[StoredProcess, ...]
    _sensitivities: tuple[Sensitivity, ...]

    def __post_init__(self) -> None:
        for name in ("shares", "share_errors", "band_edges", "band_shares"):
            object.__setattr__(self, name, _checks.read_only(getattr(self, name)))

    @property
    def worst_source(self) -> int | None:
        """The index in `noise_ops` of the source that costs most, or None if none costs."""
        costs = self.shares * self._added
        return int(np.argmax(costs)) if np.any(costs > 0) else None

    @property
    def worst_band(self) -> tuple[float, float] | None:
        """The band in which `worst_source` costs most, or None if that is not known."""
        return None if self.worst_source is None else self._worst_band(self.worst_source)

    def _worst_band(self, source: int) -> tuple[float, float] | None:
        row = np.abs(self.band_shares[source])
        if not np.any(row > 0):
            return None
        band = int(np.argmax(row))
        return float(self.band_edges[band]), float(self.band_edges[band + 1])

    @property
    def _names(self) -> tuple[str, ...]:
        return self.result.source_names or tuple(f"noise_ops[{i}]" for i in range(len(self.shares)))

    def _source(self, source: int | str | None) -> int:
        if source is None:
            return self.worst_source or 0
        if isinstance(source, str):
            return self._names.index(_checks.one_of("source", source, self._names))
        if _checks.integer("source", source, 0) >= len(self.shares):
            raise ValueError(f"source must be below {len(self.shares)}, got {source}")
        return int(source)

    def sensitivity(self, frequencies: ArrayLike, source: int | str | None = None) -> Array:
        """The filter function F(f): to first order, the source adds ∫₀^∞ S F df to the infidelity.

        S is the one-sided spectrum. F describes the evolution under H alone, without `c_ops`,
        and takes that evolution as the aim.

        Args:
            frequencies: In cycles per unit time.
            source: An index in `noise_ops`, or a name; by default `worst_source`.
        """
        values = _checks.real_array("frequencies", frequencies)
        if not self._sensitivities:
            raise ValueError(f"This budget has no sensitivity. {' '.join(self.notes)}")
        function = self._sensitivities[self._source(source)]
        return function(np.abs(values).ravel()).reshape(values.shape)

    def plot(self, ax: "Axes | None" = None, *, source: int | str | None = None) -> "Axes":
        """Draw a source's spectrum, the pulse's sensitivity to it, and each band's share.

        Args:
            ax: Axes whose space the three panels divide. They hold the spectrum, and are returned.
            source: An index in `noise_ops`, or a name; by default `worst_source`.
        """
        from ..plotting.budget_spectrum import plot_budget

        index = self._source(source)
        return plot_budget(self, ax, index, available(self._processes[index]), self._names[index])

    def with_time_unit(self, unit: str) -> "NoiseBudget":
        """A copy whose plot and summary name the unit of time, and so that of frequency.

        No number changes. With `"µs"`, for example, frequencies are labelled as MHz.
        """
        return replace(self, result=self.result.with_time_unit(unit))

    def save(self, path: _files.FilePath) -> None:
        """Write to `path`, atomically, in a versioned format that `load` reads without pickle.

        `result` is saved with it, as by `FidelityResult.save`.
        """
        arrays = _files.with_prefix("result.", storage.to_arrays(self.result))
        records = [to_record(process, arrays) for process in self._processes]
        for index, function in enumerate(self._sensitivities):
            arrays |= _files.with_prefix(f"sensitivity_{index}.", vars(function))
        arrays |= _FORMAT.pack(vars(self), processes=records, sensitive=bool(self._sensitivities))
        _files.write_archive(path, arrays)

    def _with_processes(self, processes: Any) -> "NoiseBudget":
        return replace(self, _processes=replacing(self._processes, processes))

    def _summary(self) -> tuple[str, summary.Rows]:
        requirement = f"mean fidelity ≥ {self.fidelity:.12g}"
        if self.confidence is not None:
            requirement = f"fidelity ≥ {self.fidelity:.12g} in {100 * self.confidence:g}% of shots"
        scale = f"{self.scale:.4g}" + (f" ± {self.scale_error:.2g}" if self.scale_error else "")
        if 0 < self.scale < np.inf:
            scale += f" ({20 * np.log10(self.scale):+.1f} dB on the spectra)"
        rows = [("requirement", requirement), ("scale", scale), ("reason", self.reason)]
        rows.append(("method", self.result.method))
        if self.floor:
            rows.append(("floor", f"{self.floor:.4g} of infidelity without noise"))
        for source in np.flatnonzero(~np.isnan(self.shares)).tolist():
            share = f"{self.shares[source]:.1%}"
            if self.share_errors[source]:
                share += f" ± {self.share_errors[source]:.1%}"
            if band := self._worst_band(source):
                part = np.max(self.band_shares[source] / self.shares[source])
                share += f", {part:.0%} of it at f = {band[0]:g} to {band[1]:g}"
                if self.result.time_unit is not None:
                    share += f" {frequency_unit(self.result.time_unit)}"
            rows.append((self._names[source], share))
        rows += [("note", note) for note in self.notes]
        return f"NoiseBudget ({self.result.quantity} fidelity)", rows

    def __repr__(self) -> str:
        return summary.as_text(*self._summary(), width=max(13, *map(len, self._names)))

    def _repr_html_(self) -> str:
        return summary.as_html(*self._summary())


def read(path: _files.FilePath) -> NoiseBudget:
    return _FORMAT.read(path, _from_arrays)


def _from_arrays(arrays: _files.Arrays) -> NoiseBudget:
    members, header = _FORMAT.unpack(arrays)
    result = storage.from_arrays(_files.under_prefix("result.", arrays))
    processes = tuple(from_record(record, arrays) for record in header["processes"])
    _files.check_arrays(arrays, _FORMAT.arrays, N=len(processes), b=len(members["band_edges"]) - 1)
    if not members["scale"] >= 0:
        raise ValueError(f"its scale is {members['scale']}")
    functions = []
    for index in range(len(processes) if header["sensitive"] else 0):
        own = _files.under_prefix(f"sensitivity_{index}.", arrays)
        rules = {"points": ArrayRule("p"), "coefficients": ArrayRule("nsc", "fc")}
        _files.check_arrays(own, rules, n=4, s=own["points"].size - 1)
        functions.append(Sensitivity(**own))
    return NoiseBudget(
        **members, result=result, _processes=processes, _sensitivities=tuple(functions)
    )
