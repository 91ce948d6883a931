"""Fidelity distributions under coloured control noise, for QuTiP and Qiskit."""

from collections.abc import Sequence
from importlib import import_module
from os import PathLike
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import experiments as experiments
    from . import paper as paper
    from . import qiskit as qiskit
    from ._checks import AccuracyWarning as AccuracyWarning
    from .control.design.pulse_design import PulseDesign as PulseDesign
    from .control.optimize_pulse import optimize_pulse as optimize_pulse
    from .noise.processes.abstract import GaussianNoise as GaussianNoise
    from .noise.processes.abstract import NoiseProcess as NoiseProcess
    from .noise.processes.gaussian import OUFieldNoise as OUFieldNoise
    from .noise.processes.gaussian import OUPhaseNoise as OUPhaseNoise
    from .noise.processes.gaussian import QuasiStaticNoise as QuasiStaticNoise
    from .noise.processes.gaussian import WhiteNoise as WhiteNoise
    from .noise.processes.recorded import RecordedNoise as RecordedNoise
    from .noise.processes.telegraph import TelegraphNoise as TelegraphNoise
    from .noise.spectral.ou_fit import OUFit as OUFit
    from .noise.spectral.ou_fit import fit_ou as fit_ou
    from .noise.spectral.spectral_noise import PowerLawNoise as PowerLawNoise
    from .noise.spectral.spectral_noise import SpectralNoise as SpectralNoise
    from .problem.qutip.correlated_sources import correlated as correlated
    from .readers import read_spectrum as read_spectrum
    from .readers import read_trace as read_trace
    from .results.budget import NoiseBudget as NoiseBudget
    from .results.channel import ChannelResult as ChannelResult
    from .results.distribution import Distribution as Distribution
    from .results.expectations import ExpectationResult as ExpectationResult
    from .results.moments import MomentResult as MomentResult
    from .results.prediction import Prediction as Prediction
    from .results.result import FidelityResult as FidelityResult
    from .results.trajectories import TrajectoryResult as TrajectoryResult
    from .sequences.experiment import Experiment as Experiment
    from .sequences.predict import predict as predict
    from .sequences.sequencesolve import sequencesolve as sequencesolve
    from .sequences.step import Step as Step
    from .solvers.channelsolve import channelsolve as channelsolve
    from .solvers.fidsolve import fidsolve as fidsolve
    from .solvers.fidsolve import gatesolve as gatesolve
    from .solvers.fidsolve import productsolve as productsolve
    from .solvers.momentsolve import momentsolve as momentsolve
    from .solvers.noise_budget import filter_function as filter_function
    from .solvers.noise_budget import noise_budget as noise_budget
    from .solvers.ssesolve import ssesolve as ssesolve

# Names are imported on first use, because importing QuTiP imports pyplot.
_MODULES = {
    "AccuracyWarning": "_checks",
    "GaussianNoise": "noise.processes.abstract",
    "NoiseProcess": "noise.processes.abstract",
    "OUFit": "noise.spectral.ou_fit",
    "fit_ou": "noise.spectral.ou_fit",
    "OUFieldNoise": "noise.processes.gaussian",
    "OUPhaseNoise": "noise.processes.gaussian",
    "QuasiStaticNoise": "noise.processes.gaussian",
    "WhiteNoise": "noise.processes.gaussian",
    "read_spectrum": "readers",
    "read_trace": "readers",
    "PowerLawNoise": "noise.spectral.spectral_noise",
    "SpectralNoise": "noise.spectral.spectral_noise",
    "TelegraphNoise": "noise.processes.telegraph",
    "RecordedNoise": "noise.processes.recorded",
    "correlated": "problem.qutip.correlated_sources",
    "optimize_pulse": "control.optimize_pulse",
    "PulseDesign": "control.design.pulse_design",
    "NoiseBudget": "results.budget",
    "Distribution": "results.distribution",
    "MomentResult": "results.moments",
    "FidelityResult": "results.result",
    "TrajectoryResult": "results.trajectories",
    "noise_budget": "solvers.noise_budget",
    "fidsolve": "solvers.fidsolve",
    "gatesolve": "solvers.fidsolve",
    "productsolve": "solvers.fidsolve",
    "momentsolve": "solvers.momentsolve",
    "ssesolve": "solvers.ssesolve",
    "filter_function": "solvers.noise_budget",
    "channelsolve": "solvers.channelsolve",
    "ChannelResult": "results.channel",
    "Step": "sequences.step",
    "sequencesolve": "sequences.sequencesolve",
    "Experiment": "sequences.experiment",
    "predict": "sequences.predict",
    "Prediction": "results.prediction",
    "ExpectationResult": "results.expectations",
}
_SUBPACKAGES = ("experiments", "paper", "qiskit")
# For each format of saved files, the module whose `read` opens it.
_READERS = {
    "qfid_plugin.result": "results.storage",
    "qfid_plugin.trajectories": "results.trajectories",
    "qfid_plugin.moments": "results.moments",
    "qfid_plugin.budget": "results.budget",
    "qfid_plugin.channel": "results.channel",
    "qfid_plugin.prediction": "results.prediction",
    "qfid_plugin.expectations": "results.expectations",
    "qfid_plugin.design": "control.design.pulse_design",
    "qfid_plugin.PulseProgram": "pulses.program.program",
}


def load(
    path: str | PathLike[str], *, processes: "Sequence[NoiseProcess] | None" = None
) -> "FidelityResult | Any":
    """Read a file that any `save` wrote, in this release or an earlier one.

    It returns what was saved: a `FidelityResult`, `TrajectoryResult`, `MomentResult`,
    `ChannelResult`, `Prediction`, `ExpectationResult`, `NoiseBudget`, `PulseDesign` or
    `PulseProgram`. A type checker assumes the first, until `isinstance` says otherwise. Nothing in
    the file is executed.

    Args:
        path: The file.
        processes: One for each noise source, if a process was code, which no file holds: a class
            of your own, or the result of `map`. Only a design's `noise_ops`, a budget's `plot` and
            the `recordings` of trajectories need them.

    Raises:
        ValueError: The file is of another kind, is damaged, or comes from a later release.
    """
    from ._files import format_of

    saved = import_module(f".{_READERS[format_of(path, _READERS)]}", __name__).read(path)
    if processes is None:
        return saved
    if not hasattr(saved, "_with_processes"):
        raise ValueError(f"processes does not apply: a {type(saved).__name__} holds none")
    return saved._with_processes(processes)


def _imported(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f".{name}", __name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_MODULES[name]}", __name__), name)
    return globals()[name]


if not TYPE_CHECKING:
    # A type checker that saw this would accept any misspelt name.
    __getattr__ = _imported
    __all__ = [*_MODULES, "load"]


def __dir__() -> list[str]:
    return sorted([*_MODULES, *_SUBPACKAGES, "load", "__version__"])
