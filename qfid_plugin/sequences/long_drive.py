"""The outcome of one constant drive that lasts for many turns, such as a spin lock.

With K(t) = −i[S, ·] in the frame of H, the second cumulant gives the mean channel

    U · exp(∬_{s<t} ⟨dX_t dX_s⟩ K(t) K(s) + the losses),

at a cost that hardly grows with the number of turns. It fails in two ways, and each is measured.
Noise that is slower than the drive acts at second order too, so the outcome is computed again with
that noise held at several fixed values. And the faster noise must forget its past before it has
had much effect, so the outcome is computed again with its memory cut that often. The cumulant
answers only if none of this changes the infidelity by more than 3%.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.ndimage import gaussian_filter1d

from .._types import Array
from ..methods.aliased_lines import spectral_lines
from ..noise.processes.abstract import StationaryIncrementNoise
from ..noise.processes.base import summands
from ..numerics import matrices
from ..numerics.matrices import dagger
from ..problem.grid import Grid
from ..problem.structure import NotApplicable
from ..problem.superoperators import DenseLiouvillian, commutator
from .step_slices import conjugation
from .train import Noise, Outcome, Train

_MAX_DIM = 4
# In radians: the least that the slowest transition turns in all, and the fastest in one lag.
_LEAST_TURN, _LAG_TURN = 200.0, 0.5
_MOST_LAGS, _MOST_PARTS = 2**21, 64
# The slow noise is the average over a Gaussian window of this many radians of the slowest turn.
_WINDOW = 5.0
# The memory is cut whenever the exponent has grown by this much.
_PART_EXPONENT = 0.25
# The accuracy of v(t), times the weight that an error in it gets for each lag.
_VARIANCE_ROUNDING = 1e-12 / 32
# Relative to the infidelity. A thousand paths would do no better.
_ACCEPTED = 0.03
_FIELDS, _FIELD_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


def outcome(train: Train, noise: Noise) -> Outcome:
    """Raises NotApplicable unless the train is one such drive, and the error is small."""
    if len(train.order) != 1 or train.measure.dim > _MAX_DIM or not noise:
        raise NotApplicable("the sequence is not one drive of a small system")
    drive = _Drive(train, noise)
    parts = [part for process in noise.values() for _, part in summands(process)]
    if any(operator.terms for operator in train.steps[0].operators):
        raise NotApplicable("the drive is not constant")
    if not all(isinstance(part, StationaryIncrementNoise) for part in parts):
        raise NotApplicable("the noise is not Gaussian and stationary")
    energies, vectors = np.linalg.eigh(drive.hamiltonian)
    slowest, fastest = np.diff(energies).min(initial=np.inf), np.ptp(energies)
    if not _LEAST_TURN <= slowest * train.duration <= fastest * train.duration <= _MOST_LAGS / 2:
        raise NotApplicable("the drive has too few turns, or too many")
    count = 4 * _MOST_PARTS * int(np.ceil(fastest * train.duration / _LAG_TURN / 4 / _MOST_PARTS))
    lag = train.duration / count
    window = _WINDOW / (slowest * lag)
    points = lag * np.arange(count + int(8 * window) + 9)
    if any(spectral_lines(each, Grid(points[::4], np.arange(0))).size for each in noise.values()):
        raise NotApplicable("the spectrum has lines far above the drive")
    # The covariance of two increments, by their lag, is the second difference of v(t)/2.
    variances = np.array([process.variance(points) for process in noise.values()])
    whole = np.diff(np.hstack([variances[:, 1:2], variances]), 2) / 2
    slow = gaussian_filter1d(whole, window, mode="mirror", truncate=7.0)
    fast = (whole - slow)[:, :count]

    fine, middle, coarse = (
        drive.infidelity(each[:, : count >> n]) for n, each in enumerate(_doubled_lags(whole))
    )
    # Romberg's rule for an error that is even in the lag.
    better, worse = fine + (fine - middle) / 3, middle + (middle - coarse) / 3
    value, error = better + (better - worse) / 15, abs(better - worse) / 5

    # Only the part of a coupling that turns with H picks up the rounding error of v(t).
    turning = (dagger(vectors) @ np.array(drive.couplings) @ vectors) * (1 - np.eye(len(vectors)))
    sizes = 2 * np.linalg.norm(turning, 2, axis=(1, 2))
    error += _VARIANCE_ROUNDING * count * sizes**2 @ variances[:, -1]

    exponent = np.linalg.norm(drive.exponent(fast, drive.hamiltonian, train.duration)[1], 2)
    pieces = 2 ** int(np.ceil(np.log2(max(exponent / _PART_EXPONENT, 2))))
    if pieces > _MOST_PARTS:
        raise NotApplicable("the drive outlasts many decay times")
    without_slow = drive.infidelity(fast)
    error += abs(drive.infidelity(fast[:, : count // pieces], pieces=pieces) - without_slow)
    error += abs(without_slow - fine)
    for coupling, variance in zip(drive.couplings, np.maximum(slow[:, 0], 0), strict=True):
        shifts = np.sqrt(variance) / lag * _FIELDS[:, None, None] * coupling
        changes = np.array([drive.infidelity(fast, shift) for shift in shifts]) - without_slow
        error += np.sqrt(np.average(changes**2, weights=_FIELD_WEIGHTS))
    if not error <= _ACCEPTED * min(value, 1 - value):
        raise NotApplicable("the second cumulant is not accurate enough")
    return Outcome(value, float(error) + 1e-15 * fastest * train.duration)


def _doubled_lags(covariances: Array) -> list[Array]:
    """The covariances by lag, and those of increments two and four times as long."""
    found = [covariances]
    for _ in range(2):
        padded = np.hstack([found[-1][:, 1:2], found[-1]])
        found.append((padded[:, :-2] + 2 * padded[:, 1:-1] + padded[:, 2:])[:, ::2])
    return found


class _Drive:
    """The one step of a train, with the unitaries around it."""

    def __init__(self, train: Train, noise: Noise) -> None:
        (step,), dim = train.steps, train.measure.dim
        self.duration, self.hamiltonian = step.duration, step.hamiltonian.basis[0]
        self.couplings = [step.couplings[name].basis[0] for name in noise]
        self._collapse = np.reshape([c.basis[0] for c in step.c_ops], (-1, dim, dim))
        first, last = train.instants[train.between]
        self._start = first @ train.measure.initial_choi @ dagger(first)
        self._failure = dagger(last) @ train.final_measure.observable()[0] @ last

    def infidelity(self, covariances: Array, shift: Array | float = 0.0, pieces: int = 1) -> float:
        """With `shift` added to H. The lags cover one of `pieces` independent parts of the run."""
        span = self.duration / pieces
        vectors, exponent, turns = self.exponent(covariances, self.hamiltonian + shift, span)
        channel = np.linalg.matrix_power(turns[:, None] * scipy.linalg.expm(exponent), pieces)
        basis = conjugation(vectors)
        final = basis @ channel @ dagger(basis) @ self._start.ravel()
        return float(np.vdot(self._failure, final).real)

    def exponent(
        self, covariances: Sequence[Array] | Array, hamiltonian: Array, span: float
    ) -> tuple[Array, Array, Array]:
        """H's eigenvectors, and in their basis the exponent and H's own phases over `span`."""
        energies, vectors = np.linalg.eigh(hamiltonian)
        count, bohr = len(covariances[0]), (energies[:, None] - energies).ravel()
        lag, rates = span / count, bohr[:, None] - bohr
        resonant = np.abs(rates) * span < 1e-5
        # ∫ exp(iωt) dt over the span, by the midpoint rule, is (exp(iω·span) − 1)·lag·weights.
        weights = 1 / (2j * np.sin(np.where(resonant, 1, rates * lag / 2)))
        ends = np.exp(1j * rates * span)
        losses = DenseLiouvillian.of(dagger(vectors) @ self._collapse @ vectors).superoperator()
        total = losses * np.where(resonant, span, (ends - 1) * lag * weights)
        # K links elements that differ in one index, so it turns at the Bohr frequencies alone.
        which = np.abs(np.abs(rates)[..., None] - np.unique(np.abs(bohr))).argmin(axis=-1)
        waves = np.exp(1j * lag * np.outer(np.unique(np.abs(bohr)), np.arange(count)))
        waves[:, 0] = 0.5
        for coupling, covariance in zip(self.couplings, covariances, strict=True):
            kick = -1j * matrices.dense(commutator(dagger(vectors) @ coupling @ vectors))
            sums = (waves @ np.array([covariance, covariance * np.arange(count, 0, -1)]).T)[which]
            plain, tapered = np.moveaxis(np.where(rates[..., None] < 0, sums.conj(), sums), -1, 0)
            turning = weights * (ends * (kick @ (kick * plain.conj())) - (kick * plain) @ kick)
            total += np.where(resonant, (kick * tapered) @ kick, turning)
        return vectors, total, np.exp(-1j * bohr * span)
