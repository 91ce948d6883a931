"""The infidelity of a pulse, with its exact gradient."""

import numpy as np

from ..._types import Array
from ...methods.weak.response import toggling_basis
from ...problem.measure import Measure
from ..model.controlled_system import ControlledSystem
from .loss_cost import LossCost
from .objective import Objective
from .sampled_noise import SampledNoise
from .toggling_frame import TogglingFrame
from .weak_noise_cost import WeakNoise


class PulseCost:
    """The costs of `(segments, controls)` amplitudes on one grid, each with its gradient.

    Losses add what they would add without classical noise. That leaves out their product with the
    noise, a relative error in the noise's part of about the loss itself.
    """

    def __init__(
        self,
        system: ControlledSystem,
        measure: Measure,
        bits: Array | None,
        times: Array,
        substeps: int,
    ) -> None:
        self._system, self._widths, self._substeps = system, np.diff(times), substeps
        self._basis, self._objective = toggling_basis(measure), Objective(measure, bits)
        self._losses = None
        if system.dissipator is not None:
            steps = np.repeat(self._widths / substeps, substeps)
            self._losses = LossCost(system.dissipator, measure, self._basis, steps)

    def frame(self, amplitudes: Array) -> TogglingFrame:
        return TogglingFrame(self._system, self._basis, amplitudes, self._widths, self._substeps)

    def weak(
        self, amplitudes: Array, noise: WeakNoise | None, weight: float = 1.0
    ) -> tuple[float, Array]:
        """`weight` times the coherent error, plus the losses, plus the weak-noise term."""
        frame = self.frame(amplitudes)
        value, slopes = (0.0, None) if noise is None else noise(frame.toggled)
        return self._completed(
            frame, self._objective.calibrated(frame.final), value, slopes, 0.0, weight
        )

    def sampled(self, amplitudes: Array, noise: SampledNoise) -> tuple[float, Array]:
        """The infidelity on fixed paths, which holds the coherent error, plus the losses."""
        frame = self.frame(amplitudes)
        final = self._objective.calibrated(frame.final)
        return self._completed(frame, final, *noise(frame.toggled, final, self._objective), 0.0)

    def shots(self, amplitudes: Array, noise: SampledNoise) -> Array:
        """The infidelity on each path, losses included."""
        frame = self.frame(amplitudes)
        final = self._objective.calibrated(frame.final)
        values = noise.infidelities(frame.toggled, final, self._objective)
        if self._losses is not None:
            values += (
                self._losses(frame.frames, final)[0] - self._objective.coherent_error(final)[0]
            )
        return values

    def _completed(
        self,
        frame: TogglingFrame,
        final: Array,
        value: float,
        slopes: Array | None,
        adjoint: Array | float,
        weight: float,
    ) -> tuple[float, Array]:
        """Add the losses and `weight` times the coherent error to a noise term."""
        adjoints = np.zeros((len(frame.frames) + 1, *final.shape), dtype=complex)
        if self._losses is not None:
            floor, adjoints = self._losses(frame.frames, final)
            value, weight = value + floor, weight - 1
        coherent, coherent_gradient = self._objective.coherent_error(final)
        adjoints += adjoint + weight * coherent_gradient
        adjoints += self._objective.calibration_gradient(final, adjoints[-1])
        return value + weight * coherent, frame.gradient(adjoints, slopes)
