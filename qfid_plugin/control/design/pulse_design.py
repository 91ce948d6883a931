"""What `optimize_pulse` returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ... import _checks, _files
from ..._types import Array
from ...noise.process_records import StoredProcess, available, replacing
from ...noise.processes.base import NoiseProcess
from ...pulses.device.device import Device
from ...pulses.program.program import PulseProgram
from ...results import summary
from ...results.result import FidelityResult
from ..model.controlled_system import ControlledSystem
from ..model.operators_in_time import hamiltonian, noise_sources
from . import design_file
from .device_program import DesignedGate, device_program

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PulseDesign:
    """A pulse from `optimize_pulse`, and how well it does. It is immutable.

    Attributes:
        times: The edges of the segments: `tlist`, stretched if the duration was searched.
        amplitudes: `(segments, controls)`, constant between the times.
        result: The fidelity at the first and the last time, on paths that the search never saw.
        guess: The amplitudes before the search: the guess, or without one a pulse that was
            optimised as if there were no noise and no losses.
        guess_times: The edges of the segments of `guess`.
        guess_result: As `result`, for `guess`, with the same seeds.
        noiseless_infidelity: The pulse's error without noise and without losses.
        reached_target: False if no pulse was found that reaches the target even without noise.
            An operator as target is reached at its largest eigenvalue.
        stopped: `"time limit"` or `"interrupt"` if that cut the search short, otherwise None.
        notes: Sentences on anything that was assumed or changed, or that went wrong.
        seeds: Pass it to `optimize_pulse` to repeat the search.
    """

    times: Array
    amplitudes: Array
    result: FidelityResult
    guess: Array
    guess_times: Array
    guess_result: FidelityResult
    noiseless_infidelity: float
    reached_target: bool
    stopped: Literal["time limit", "interrupt"] | None
    notes: tuple[str, ...]
    seeds: np.random.SeedSequence
    _system: ControlledSystem
    _processes: tuple[StoredProcess, ...]
    _source_names: tuple[str, ...]
    _dims: tuple[int, ...]
    _initial: Array
    _tail_fraction: float
    _was_guessed: bool
    _descents: int

    def __post_init__(self) -> None:
        for name in ("times", "amplitudes", "guess", "guess_times"):
            object.__setattr__(self, name, _checks.read_only(getattr(self, name)))

    @property
    def duration(self) -> float:
        """The length of the pulse."""
        return float(self.times[-1] - self.times[0])

    @property
    def H(self) -> Any:
        """The Hamiltonian that was optimised, as a `qutip.QobjEvo`."""
        return hamiltonian(self._system, self._dims, self.times, self.amplitudes)

    @property
    def noise_ops(self) -> Any:
        """`noise_ops` for any solver, with this pulse in the place of `"drive"` and of indices."""
        processes = [available(process) for process in self._processes]
        return noise_sources(
            self._system, self._dims, self.times, self.amplitudes, processes, self._source_names
        )

    def plot(
        self,
        axes: "Sequence[Axes] | None" = None,
        *,
        labels: Sequence[str] | None = None,
        time_unit: str | None = None,
    ) -> "tuple[Axes, Axes]":
        """Draw the pulse, and the distribution of the infidelity before and after the search.

        Args:
            axes: Two axes to draw on.
            labels: A name for each control, shown exactly as typed.
            time_unit: The unit of `times`, such as `"ns"`, for the labels of the axes.
        """
        from ...plotting.designed_pulse import Judged, plot_design

        before = Judged(self._guess_name, self.guess_times, self.guess, shots(self.guess_result))
        after = Judged("optimised", self.times, self.amplitudes, shots(self.result))
        return plot_design(before, after, self.result.quantity, axes, labels, time_unit)

    def to_program(
        self,
        device: Device,
        channels: str | Sequence[str] | None = None,
        *,
        qubits: Sequence[int] | None = None,
        time_unit: float = 1.0,
        name: str = "",
    ) -> PulseProgram:
        """The samples that play this pulse on a device, for `annotate` or `Device.with_gates`.

        Each control must be a quadrature of its channel's drive, such as (a + a†)/2. Its strength
        and phase are read from the operator. The Z phases of `up_to="local_z"` are undone by
        frame changes at the end.

        Args:
            device: The device to play on.
            channels: The channel of all controls, or one for each. By default the drive channel
                of the only qubit.
            qubits: The device's qubits that the design describes, from its last tensor factor to
                its first, as Qiskit orders them. By default those that `channels` involve.
            time_unit: The design's unit of time, in seconds.
            name: The program's name.

        Warns:
            AccuracyWarning: If without noise the program does not do on `device` what the design
                does, because the models differ or the segments are not whole samples.
        """
        gate = DesignedGate(
            self._system, self._dims, self._initial, self.times, self.amplitudes, self.result
        )
        return device_program(gate, device, channels, qubits, time_unit, name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to `path`, atomically, in a versioned format that `load` reads without pickle."""
        _files.write_archive(path, design_file.encode(vars(self)))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, processes: Sequence[NoiseProcess] | None = None
    ) -> "PulseDesign":
        """Read a file that `save` wrote. Nothing in it is executed.

        Args:
            path: The file.
            processes: One for each noise source. Only `noise_ops` needs them, and only if a process
                was code that no file holds: a class of your own, or the result of `map`.
        """
        design = cls(**design_file.FORMAT.read(path, design_file.decode))
        return design if processes is None else design._with_processes(processes)

    def _with_processes(self, processes: Any) -> "PulseDesign":
        return replace(self, _processes=replacing(self._processes, processes))

    @property
    def _guess_name(self) -> str:
        return "guess" if self._was_guessed else "noise-blind pulse"

    def _rows(self) -> list[tuple[str, str]]:
        segments, controls = self.amplitudes.shape
        rows = [
            ("pulse", f"{segments} segments × {controls} controls, duration {self.duration:.6g}")
        ]
        after, before = self.result, self.guess_result
        sampled = after.method == "sampled"
        spread = f" ± {after.stderr[-1]:.1e}" if sampled else ""
        figures = [("mean infidelity", [after.infidelity[-1], before.infidelity[-1]], spread)]
        if sampled:
            figures.append(
                ("99th percentile", [np.quantile(shots(r), 0.99) for r in (after, before)], "")
            )
        if self._tail_fraction < 1:
            tails = [objective_value(result, self._tail_fraction) for result in (after, before)]
            figures.append((f"mean of worst {100 * self._tail_fraction:g}%", tails, ""))
        for name, (new, old), error in figures:
            rows.append((name, f"{new:.3e}{error} ({self._guess_name}: {old:.3e})"))
        rows.append(("without noise, losses", f"{self.noiseless_infidelity:.1e}"))
        if after.leakage is not None:
            rows.append(("leakage", f"{after.leakage[-1]:.1e}"))
        if sampled:
            rows.append(("judged on", f"{after.ntraj} paths that the search never saw"))
        ending = {
            None: "",
            "time limit": ", cut short by the time limit",
            "interrupt": ", interrupted",
        }
        rows.append(("search", f"{self._descents} descents{ending[self.stopped]}"))
        return rows + [("note", note) for note in self.notes]

    def __repr__(self) -> str:
        return summary.as_text(f"PulseDesign ({self.result.quantity} fidelity)", self._rows(), 22)

    def _repr_html_(self) -> str:
        return summary.as_html(f"PulseDesign ({self.result.quantity} fidelity)", self._rows())


read = PulseDesign.load


def shots(result: FidelityResult) -> Array:
    """The final infidelity of each trajectory, or the only one if there is no noise."""
    samples = result.samples if result.method == "sampled" else None
    return result.infidelity[-1:] if samples is None else 1 - samples[:, -1]


def objective_value(result: FidelityResult, fraction: float) -> float:
    """The mean final infidelity of the worst `fraction` of shots."""
    if fraction == 1:
        return float(result.infidelity[-1])
    values = np.sort(shots(result))
    return float(values[-max(1, round(fraction * len(values))) :].mean())
