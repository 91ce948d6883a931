"""Write correlated copies of a process as mixtures of independent ones."""

from typing import Any

import numpy as np

from ..._checks import real_array
from ..._types import Array
from .abstract import GaussianNoise, NoiseProcess

# Loose enough for a matrix typed to seven digits.
_ROUNDING = 1e-6


def mixing_weights(process: NoiseProcess, correlation: Any, size: int, name: str) -> Array:
    """W, shaped `(sources, size)`, for which WᵀW is the correlation matrix.

    Place i then sees Σ_k W[k, i]·X_k, where the X_k are independent copies of `process`. For
    Gaussian noise W is the symmetric square root (Löwdin's orthogonalisation), so that source k
    is as close as it can be to place k. A mixture of other noise is no longer that noise, so its
    correlations must be 0 or ±1, and there is one source for each group of places.

    Args:
        process: The noise that each place sees.
        correlation: A correlation matrix, or one number for every pair.
        size: The number of places.
        name: What messages call `correlation`.
    """
    matrix = _correlation_matrix(correlation, size, name)
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING:
        raise ValueError(
            f"{name} must be positive semidefinite, but has the eigenvalue {values[0]:.3g}: no "
            "noise has these correlations"
        )
    if isinstance(process, GaussianNoise):
        # The root of an eigenvalue that is only rounding error would be far above rounding.
        root = (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))) @ vectors.T
        root[np.abs(root) < 1e-14] = 0
        return root / np.linalg.norm(root, axis=0)
    signs = np.rint(matrix)
    if np.abs(matrix - signs).max() > _ROUNDING:
        raise ValueError(
            f"{name} may hold only 0, 1 and −1 for noise that is not Gaussian, since a correlation "
            "matrix does not determine its joint law. List the independent sources instead, each "
            "with the weighted sum of the operators that it acts on."
        )
    groups = signs[np.unique(np.argmax(signs != 0, axis=1))]
    if len(groups) > 1 and process._recorded_counts():
        raise ValueError(
            f"{name} asks for independent copies of a recording, which has only its own paths. "
            "Give each operator a RecordedNoise of its own: their rows run together."
        )
    return groups


def _correlation_matrix(correlation: Any, size: int, name: str) -> Array:
    matrix = real_array(name, correlation)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(size, dtype=bool), 1.0, matrix)
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} must be a number or a {size} × {size} matrix, got shape {matrix.shape}"
        )
    if np.abs(matrix - matrix.T).max() > _ROUNDING:
        raise ValueError(f"{name} must be symmetric")
    if np.abs(np.diag(matrix) - 1).max() > _ROUNDING:
        raise ValueError(
            f"{name} must have ones on its diagonal. For sources of different strengths, scale "
            "the operators."
        )
    return (matrix + matrix.T) / 2
