"""Fidelity distributions under coloured control noise, for QuTiP and Qiskit."""

from ._checks import AccuracyWarning
from ._version import __version__
from .noise.base import GaussianNoise
from .noise.processes import OUFieldNoise, OUPhaseNoise, QuasiStaticNoise, WhiteNoise
from .results.distribution import Distribution
from .results.result import FidelityResult
from .results.storage import load
from .results.trajectories import TrajectoryResult
from .solvers.fidelity import fidsolve, gatesolve, productsolve
from .solvers.trajectories import ssesolve

__all__ = [
    "AccuracyWarning",
    "Distribution",
    "FidelityResult",
    "GaussianNoise",
    "OUFieldNoise",
    "OUPhaseNoise",
    "QuasiStaticNoise",
    "TrajectoryResult",
    "WhiteNoise",
    "__version__",
    "fidsolve",
    "gatesolve",
    "load",
    "productsolve",
    "ssesolve",
]
