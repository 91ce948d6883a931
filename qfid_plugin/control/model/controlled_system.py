"""What a pulse acts on, as plain arrays that any worker can unpickle."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array


@dataclass(frozen=True, eq=False)
class ControlledSystem:
    """H = drift + Σ_c u_c·controls[c], with noise on S_s = fixed[s] + Σ_c g_sc u_c·controls[c].

    Attributes:
        drift: `(dim, dim)`.
        controls: `(controls, dim, dim)`.
        fixed: `(sources, dim, dim)`: the part of each noise operator that no control scales.
        gains: g, shaped `(sources, controls)`: 1 where a source multiplies a control, else 0.
        dissipator: The `(dim², dim²)` generator of the losses, for ρ flattened by rows, or None.
    """

    drift: Array
    controls: Array
    fixed: Array
    gains: Array
    dissipator: Array | None = None

    @property
    def dim(self) -> int:
        return len(self.drift)

    @property
    def sources(self) -> int:
        return len(self.fixed)

    def drive(self, amplitudes: Array) -> Array:
        """Σ_c u_c·controls[c] for `(..., controls)` amplitudes."""
        flat = amplitudes @ self.controls.reshape(len(self.controls), -1)
        return flat.reshape(*amplitudes.shape[:-1], self.dim, self.dim)

    def noise_operators(self, amplitudes: Array) -> Array:
        """`(sources, segments, dim, dim)`."""
        return self.fixed[:, None] + self.drive(self.gains[:, None] * amplitudes)

    def with_mean_fields(self, fields: Array) -> "ControlledSystem":
        """The system whose H gains Σ_s fields[s]·S_s, with the same noise operators."""
        factors = 1 + fields @ self.gains
        factors[np.abs(factors) < 1e-6] = 1e-6
        return replace(
            self,
            drift=self.drift + np.tensordot(fields, self.fixed, axes=1),
            controls=factors[:, None, None] * self.controls,
            gains=self.gains / factors,
        )

    def overlaps(self, matrices: Array) -> Array:
        """Tr(controls[c]·M) for `(..., dim, dim)` matrices M, shaped `(..., controls)`."""
        flat = matrices.reshape(*matrices.shape[:-2], self.dim**2)
        return flat @ self.controls.reshape(len(self.controls), -1).conj().T


def spread(operators: Array) -> Array:
    """The gap between each Hermitian matrix's extreme eigenvalues: how fast it turns a state."""
    return np.ptp(np.linalg.eigvalsh(operators), axis=-1)
