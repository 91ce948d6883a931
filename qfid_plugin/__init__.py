"""Fidelity distributions under coloured control noise, for QuTiP and Qiskit."""

from ._checks import AccuracyWarning
from ._version import __version__
from .noise.base import GaussianNoise
from .noise.processes import OUFieldNoise, OUPhaseNoise, QuasiStaticNoise, WhiteNoise

__all__ = [
    "AccuracyWarning",
    "GaussianNoise",
    "OUFieldNoise",
    "OUPhaseNoise",
    "QuasiStaticNoise",
    "WhiteNoise",
    "__version__",
]
