"""Choose a gate-level method for a circuit, sample it, and state the error of its result."""

import hashlib
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._types import Array
from ..distributions.sampled import SampledLaw
from ..methods.lindblad import regime_note
from ..methods.montecarlo.parallel import serial_blas
from ..noise.base import GaussianNoise, signature
from ..noise.seeds import Seeds
from ..problem.structure import NotApplicable
from ..results.baseline import Baseline
from ..results.result import FidelityResult
from . import paulis
from .estimator import Estimator
from .gate_errors import GateErrors
from .path_sampling import PathOptions, sample
from .product_of_cosines import ProductOfCosines
from .state_vectors import MOST_QUBITS, StateVectors

METHODS = ("clifford", "statevector")
# Past these relative errors, state vectors are preferred, and the result comes with a warning.
_TRUSTED_CLIFFORD, _TRUSTED = 0.03, 0.1
_STEP_ERROR = 0.01
_PILOT_SECONDS = 0.3
# Absolute errors below this are rounding.
_NEGLIGIBLE = 1e-18


class GateLevelSolver:
    """The first gate-level method that holds for a circuit, among those that `method` allows.

    Args:
        initial: A basis state's label, a vector, or None for the gate fidelity.

    Raises:
        NotApplicable: None holds. The message says why.
    """

    @serial_blas()
    def __init__(
        self, errors: GateErrors, initial: str | Array | None, options: Mapping[str, Any]
    ) -> None:
        self._initial, self._options = initial, PathOptions.read(options, errors.recorded_paths)
        if (widest := options.get("dt")) is not None:
            errors = errors.with_steps(widest=_checks.positive("dt", widest))
        forced = options.get("method") in METHODS
        self.warnings: list[str] = []
        self._declined = ""
        if options.get("method") != "statevector":
            try:
                if isinstance(initial, np.ndarray):
                    raise NotApplicable("psi0 is a vector, not a label such as 'zeros'")
                infidelity = self._adopt(ProductOfCosines(errors, initial))
                narrow = len(errors.qubits) <= MOST_QUBITS
                if (
                    forced
                    or not narrow
                    or self._own_error <= _TRUSTED_CLIFFORD * infidelity + _NEGLIGIBLE
                ):
                    return
                self._declined = f"the product of cosines may be off by {self._own_error:.2g}"
            except NotApplicable as error:
                if forced:
                    raise
                self._declined = str(error)
            except ImportError as error:
                if forced or len(errors.qubits) > MOST_QUBITS:
                    raise
                self._declined = f"{error.name} is not installed"
        try:
            self._adopt(StateVectors(errors, initial))
        except NotApplicable as error:
            raise NotApplicable(", and ".join(filter(None, [self._declined, str(error)]))) from None

    def _adopt(self, estimator: Estimator) -> float:
        """Settle the time steps and the method's own error on a few paths; return their mean."""
        errors = estimator.errors
        fitting = 2**24 // (len(errors.offsets) + 1)
        count = int(np.clip(min(_PILOT_SECONDS / estimator.seconds, max(fitting, 16)), 4, 64))
        seeds = Seeds.from_argument(0, min(count, errors.recorded_paths or count))
        infidelity = float(estimator(seeds)[0].mean())
        # Where the errors of gates cancel, what the steps miss can be much of what is left.
        if (missed := errors.noise.unresolved) > 3 * _STEP_ERROR * infidelity:
            finer = errors.with_steps(tolerance=_STEP_ERROR**2 * infidelity / missed)
            if finer.noise.unresolved < missed / 2:
                estimator = estimator.with_errors(finer)
                infidelity = float(estimator(seeds)[0].mean())
        self.estimator = estimator
        self._own_error = estimator.own_error(estimator.errors.angles(seeds), infidelity)
        return infidelity

    @serial_blas()
    def solve(self, why: str) -> FidelityResult:
        """`why` says why the circuit is solved at the gate level."""
        estimator, errors = self.estimator, self.estimator.errors
        infidelities, seeds, fit_error = sample(estimator, self._options)
        mean, duration = float(infidelities.mean()), errors.duration * errors.dt
        absolute = min(self._own_error + fit_error + _model_error(errors, mean), 1.0)
        relative = absolute / max(mean, 1e-16) if absolute > _NEGLIGIBLE else 0.0
        if relative > _TRUSTED:
            self.warnings.append(
                f"The gate-level mean infidelity, {mean:.3g}, may be off by {absolute:.2g}: terms "
                "beyond its order matter, as when strong errors nearly cancel. To check it, run a "
                "narrower version of the circuit, which gets a more exact method."
            )
            _checks.warn(self.warnings[-1])
        processes = [group.process for group in errors.groups]
        names = [next(iter(group.members)) for group in errors.groups]
        self.memoryless = MemorylessFidelity(estimator)
        # Without sources, the baseline and the floor are the result itself.
        own = None if errors.groups else np.array([0.0, mean])
        declined = f" The Clifford method was not used, since {self._declined}." * bool(
            self._declined
        )
        return FidelityResult(
            times=np.array([0.0, duration]),
            quantity="gate" if self._initial is None else "state",
            method=estimator.name,
            reason=f"Solved at the gate level because {why}: {estimator.description}.{declined}",
            error=relative,
            seeds=seeds,
            _law=SampledLaw(np.array([np.zeros_like(infidelities), infidelities])),
            _baseline=Baseline(
                np.array(errors.lindblad_rates),
                any(process.white_rate is None for process in processes),
                self.memoryless if own is None else 1 - own,
                regime_note(processes, names, duration),
            ),
            _fingerprint=self._fingerprint(),
            _floor=partial(_floor, estimator) if own is None else own,
        )

    def _fingerprint(self) -> str:
        errors = self.estimator.errors
        times = np.linspace(0, errors.duration * errors.dt, 4)
        initial = (
            self._initial.tobytes() if isinstance(self._initial, np.ndarray) else self._initial
        )
        digest = hashlib.sha256(repr((self.estimator.name, initial, errors.qubits)).encode())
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
        return digest.hexdigest()


class MemorylessFidelity:
    """The mean fidelity by the same method with white noise, computed when it is called."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self.stderr = 0.0

    @serial_blas()
    def __call__(self) -> Array:
        white = self._estimator.with_errors(self._estimator.errors.without_memory())
        infidelities = sample(white, PathOptions.for_side_figure())[0]
        self.stderr = float(infidelities.std(ddof=1) / math.sqrt(len(infidelities)))
        return np.array([1.0, 1 - infidelities.mean()])


@serial_blas()
def _floor(estimator: Estimator) -> Array:
    quiet = estimator.with_errors(estimator.errors.without_sources())
    return np.array([0.0, sample(quiet, PathOptions.for_side_figure())[0].mean()])


def _model_error(errors: GateErrors, infidelity: float) -> float:
    """The absolute error of the mean that comes from taking each gate's error to first order."""
    squares = errors.by_location(errors.noise.strengths + errors.offsets**2)
    second_order = dict.fromkeys(errors.qubits, 0.0)
    # Terms of third order average to zero, unless some angles have a mean or a skew.
    symmetric = not errors.zz and all(isinstance(g.process, GaussianNoise) for g in errors.groups)
    higher_order = decayed = 0.0
    for location, square in zip(errors.locations, squares.tolist(), strict=True):
        if location.paulis and not paulis.all_commute(location.paulis):
            # The second Magnus term is about a third of the squared angle, and may add coherently.
            second_order[location.qubits[0]] += square / 3
            higher_order += square**2 if symmetric else square**1.5 / 2
        if location.paulis and location.response is None:
            # A decay ends the ZZ shift of the neighbour early.
            decayed += errors.relaxation(location)[:, 0].sum() * min(square, 0.25) / 3
    relative = higher_order / (squares.sum() or 1.0)
    coherent = sum(angle**2 for angle in second_order.values())
    return (1 - infidelity) * (errors.noise.unresolved + coherent + decayed) + relative * infidelity
