"""Sample a circuit by a gate-level method, and state the error of its result."""

import hashlib
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._types import Array
from ..distributions.sampled import SampledLaw
from ..methods.lindblad.lindblad import regime_note
from ..noise.processes.base import signature
from ..results.baseline import Baseline
from ..results.result import FidelityResult
from ..sampling.fingerprint import fingerprint
from ..sampling.options import Options
from ..sampling.parallel import serial_blas
from .errors.gate_errors import GateErrors
from .estimator import Estimator
from .gate_methods import GATE_METHODS, Initial, choose
from .path_sampling import MOST_PATHS, sample
from .refinement import refined

METHODS = tuple(row.name for row in GATE_METHODS)
# Past this relative error, the result comes with a warning.
_TRUSTED = 0.1
# An estimate below this fraction of its error is nearly zero, and has no relative error.
_NEARLY_ZERO = 0.1
# An infidelity below this is rounding error in the fidelity.
_ROUNDING = 1e-14


class GateLevelSolver:
    """The first gate-level method that holds for a circuit, among those that `method` allows.

    Args:
        initial: A basis state's label, a vector, or None for the gate fidelity.

    Raises:
        NotApplicable: None holds. The message says why.
    """

    @serial_blas()
    def __init__(self, errors: GateErrors, initial: Initial, options: Mapping[str, Any]) -> None:
        arguments = dict(options)
        method, processes = arguments.pop("method", "auto"), [g.process for g in errors.groups]
        self._initial, self._options = initial, Options.read(processes, MOST_PATHS, **arguments)
        if self._options.dt is not None:
            errors = errors.with_steps(widest=self._options.dt)
        self.warnings: list[str] = []
        self._refined, self._declined = choose(errors, initial, method)

    @property
    def first_order(self) -> Estimator:
        """The method that was chosen, with each gate and wait as one location."""
        return self._refined.first_order

    @serial_blas()
    def solve(self, why: str) -> FidelityResult:
        """`why` says why the circuit is solved at the gate level."""
        estimator, errors = self._refined.estimator, self.first_order.errors
        infidelities, seeds, fit_error = sample(estimator, self._options)
        mean, duration = float(infidelities.mean()), errors.duration * errors.dt
        absolute = min(self._refined.error_of(mean) + fit_error, 1.0)
        relative, notes = 1.0, list[str]()
        if max(mean, absolute) <= _ROUNDING:
            relative = 0.0
        elif mean > _NEARLY_ZERO * absolute:
            relative = absolute / mean
        else:
            notes.append(
                f"The mean infidelity is zero to within {absolute:.2g}, so it has no relative "
                "error; error is set to 1."
            )
        if relative > _TRUSTED:
            self.warnings.append(
                f"The gate-level mean infidelity, {mean:.3g}, may be off by {absolute:.2g}: terms "
                "beyond its order matter, as when strong errors nearly cancel. To check it, run a "
                "narrower version of the circuit, which gets a more exact method."
            )
            _checks.warn(self.warnings[-1])
        processes = [group.process for group in errors.groups]
        names = [next(iter(group.members)) for group in errors.groups]
        self.memoryless = MemorylessFidelity(self.first_order, estimator is not self.first_order)
        # Without sources, the baseline and the floor are the result itself.
        own = None if errors.groups else np.array([0.0, mean])
        declined = "".join(
            f" The {title} method was not used, since {cause}."
            for title, cause in self._declined.items()
        )
        times = np.array([0.0, duration])
        return FidelityResult(
            times=times,
            quantity="gate" if self._initial is None else "state",
            method=estimator.name,
            reason=f"Solved at the gate level because {why}: {estimator.description}.{declined}",
            error=relative,
            seeds=seeds,
            notes=tuple(notes),
            _law=SampledLaw(np.array([np.zeros_like(infidelities), infidelities])),
            _baseline=Baseline(
                np.array(errors.lindblad_rates),
                any(process.white_rate is None for process in processes),
                self.memoryless if own is None else 1 - own,
                regime_note(processes, names, duration),
            ),
            _fingerprint=fingerprint(self._outline(), processes, times),
            _floor=partial(_floor, estimator) if own is None else own,
        )

    def _outline(self) -> str:
        """The circuit's part of the fingerprint. Stored results hold it, so it must not change."""
        errors = self.first_order.errors
        times = np.linspace(0, errors.duration * errors.dt, 4)
        initial = (
            self._initial.tobytes() if isinstance(self._initial, np.ndarray) else self._initial
        )
        digest = hashlib.sha256(repr((self.first_order.name, initial, errors.qubits)).encode())
        responses: dict[Any, int] = {}
        for each in errors.locations:
            gate = responses.setdefault(each.response, len(responses))
            digest.update(repr((gate, each.qubits, each.start, each.stop)).encode())
        arrays = [errors.offsets, *errors.rates.values()]
        arrays += [response.controls for response in responses if response is not None]
        arrays += [response.unitary for response in responses if response is not None]
        for group in errors.groups:
            digest.update(repr(group.members).encode())
            arrays += [
                *signature(group.process, times),
                np.ravel(0 if group.mixing is None else group.mixing),
            ]
        for array in arrays:
            digest.update((np.asarray(array, dtype=np.complex64) + 0j).tobytes())
        if self._refined.estimator is not self.first_order:
            # Stored runs of the first order alone do not merge with these.
            digest.update(b"higher orders")
        return digest.hexdigest()


class MemorylessFidelity:
    """The mean fidelity by the same method with white noise, computed when it is called.

    Args:
        refine: Whether the first order may not be enough. White noise needs orders of its own.
    """

    def __init__(self, estimator: Estimator, refine: bool) -> None:
        self._estimator, self._refine = estimator, refine
        self.stderr = 0.0

    @serial_blas()
    def __call__(self) -> Array:
        white = self._estimator.with_errors(self._estimator.errors.without_memory())
        white = refined(white).estimator if self._refine else white
        infidelities = sample(white)[0]
        self.stderr = float(infidelities.std(ddof=1) / math.sqrt(len(infidelities)))
        return np.array([1.0, 1 - infidelities.mean()])


@serial_blas()
def _floor(estimator: Estimator) -> Array:
    quiet = estimator.with_errors(estimator.errors.without_sources())
    return np.array([0.0, sample(quiet)[0].mean()])
