"""The exact channel of white noise, of losses, and of Gaussian noise that commutes with the rest.

White noise of rate γ² on S is the collapse operator γS. Commuting noise multiplies the coherence
between two of its eigenspaces by exp(−v/2), where v is the variance of the angle between them. That
may be done first, since it commutes with what follows: H alone, or one master equation.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import groupby
from operator import mul

import numpy as np

from ..._types import Array
from ...noise.processes.base import NoiseProcess, summands
from ...noise.processes.gaussian import WhiteNoise
from ...numerics import matrices
from ...numerics.matrices import Matrix, dagger
from ...problem.model import Problem
from ...problem.operators import Operator
from ...problem.propagation import noiseless
from ...problem.structure import (
    NoiseTerm,
    NotApplicable,
    common_eigenbasis,
    commuting_terms,
    require_gaussian,
)
from ...problem.superoperators import hermitian_matrices, real_vectors
from ...results.baseline import BaselineUnavailable
from ..exact.commuting_noise import angle_covariance
from ..hierarchy.modes import is_built_in
from ..lindblad.lindblad import estimated_seconds
from ..lindblad.master_equation import MasterEquation
from . import choi
from .choi import MeanChannel

# What the master equation's integrators leave for each radian or lifetime: explicit, and implicit.
_EXPLICIT_ERROR, _IMPLICIT_ERROR = 1e-9, 1e-7


def solve(problem: Problem, seconds: float) -> MeanChannel:
    """Raises NotApplicable for any other noise, or if it would take more than about `seconds`."""
    require_gaussian(problem)
    with suppress(NotApplicable):
        return of_commuting_noise(problem, seconds)
    reason = "White noise acts as a collapse operator, and any other commutes with the rest."
    return of_commuting_noise(_with_white_noise_as_losses(problem), seconds)._replace(reason=reason)


def of_commuting_noise(problem: Problem, seconds: float) -> MeanChannel:
    """Raises NotApplicable unless all the noise is Gaussian and commutes with the rest."""
    require_gaussian(problem)
    terms = _commuting_terms(problem)
    if problem.c_ops and estimated_seconds(replace(problem, sources=())) > seconds:
        raise NotApplicable("the master equation is too large")
    reason = "The noise commutes with the rest." if terms else "There is no classical noise."
    values, vectors = common_eigenbasis([term.matrix for term in terms], problem.dim)
    vectors = np.eye(problem.dim) if vectors is None else vectors
    coherences, error = _coherences(problem, terms, values)
    error += choi.propagation_error(problem, choi.NOISELESS_ERROR)
    rows = choi.inside(problem)
    if not problem.c_ops:
        # The part of the propagator that passes through each eigenvector.
        parts = vectors[rows].T[:, :, None] * (dagger(vectors) @ noiseless(problem)[-1])[:, None]
        parts = parts.reshape(problem.dim, -1)
        return MeanChannel(parts.T @ coherences @ parts.conj(), error, reason)
    starts = dagger(vectors) @ choi.hermitian_starts(problem) @ vectors
    images, added = _by_master_equation(problem, vectors @ (coherences * starts) @ dagger(vectors))
    return MeanChannel(choi.choi_of_images(images, rows), error + added, reason)


def _commuting_terms(problem: Problem) -> list[NoiseTerm]:
    terms = commuting_terms(replace(problem, c_ops=()))
    for term in terms:
        if not all(_only_turns_phase(term.matrix, c) for c in problem.c_ops):
            raise NotApplicable(f"{problem.source_name(term.source)} does not commute with c_ops")
    return terms


def _only_turns_phase(noise: Matrix, collapse: Operator) -> bool:
    """Whether [S, c(t)] = λc(t), as for dephasing and decay. S then commutes with D[c]."""
    dense = matrices.dense(noise)
    parts = np.array([*collapse.basis, *map(matrices.dense, collapse.unverified)])
    sizes = np.linalg.norm(parts, axis=(1, 2))
    parts = parts[sizes > 0] / sizes[sizes > 0, None, None]
    turned = dense @ parts - parts @ dense
    rest = turned - np.vdot(parts, turned) / max(len(parts), 1) * parts
    return not collapse.opaque and np.abs(rest).max(initial=0) <= 1e-14 * matrices.norm(noise)


def _is_white(process: NoiseProcess) -> bool:
    return all(is_built_in(part, [WhiteNoise]) for factor, part in summands(process) if factor)


def _with_white_noise_as_losses(problem: Problem) -> Problem:
    white = [index for index, process in enumerate(problem.processes) if _is_white(process)]
    losses = [
        operator.map(matrices.traceless).map(partial(mul, float(np.sqrt(process.variance(1.0)))))
        for operator, process in (problem.sources[index] for index in white)
    ]
    others = [index for index in range(len(problem.sources)) if index not in white]
    return replace(
        problem,
        sources=tuple(problem.sources[index] for index in others),
        names=tuple(map(problem.source_name, others)),
        c_ops=(*problem.c_ops, *losses),
    )


def _coherences(problem: Problem, terms: list[NoiseTerm], values: Array) -> tuple[Array, float]:
    """exp(−v/2) for each pair of eigenvectors, and its error."""
    variances, errors = np.zeros((2, problem.dim, problem.dim))
    for source, group in groupby(range(len(terms)), key=lambda n: terms[n].source):
        own = list(group)
        shapes = [terms[n].coefficient for n in own]
        covariance, relative = angle_covariance(problem.processes[source], shapes, problem.times)
        gaps = values[:, None, own] - values[None, :, own]
        variances += ((gaps @ covariance[-1]) * gaps).sum(axis=-1)
        errors += relative * (np.abs(gaps) @ np.sqrt(np.diag(covariance[-1]))) ** 2
    coherences = np.exp(-np.maximum(variances, 0) / 2)
    return coherences, float((coherences * errors).max())


def _by_master_equation(problem: Problem, starts: Array) -> tuple[Array, float]:
    """The images of Hermitian matrices under H and `c_ops`, and their error."""
    equation, state = MasterEquation(replace(problem, sources=())), real_vectors(starts).T
    try:
        for following in equation.states(state):
            state = following
    except BaselineUnavailable:
        raise NotApplicable("the master equation is too stiff") from None
    images = hermitian_matrices(state.T)
    decays, angles = (equation.rates * np.diff(equation.points)[:, None]).T
    varying = equation.varying.any(axis=1)
    each = _IMPLICIT_ERROR if equation.implicit_steps else _EXPLICIT_ERROR
    error = each * (varying.any() + angles[varying].sum()) + 1e-15 * (angles + decays).sum()
    return images, float(error + np.abs(np.trace(images - starts, axis1=1, axis2=2)).max())
