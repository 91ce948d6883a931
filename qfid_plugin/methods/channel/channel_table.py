"""The order in which the methods for a channel are tried."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from ... import _checks
from ..._types import Array
from ...problem.model import Problem
from ...problem.propagation import bound_measure
from ...problem.qutip.spaces import SpecialDims
from ...problem.structure import NotApplicable, active_sources, noise_terms
from ...results.channel import ChannelMethod, ChannelResult
from ..hierarchy.heom import MAX_SECONDS
from ..lindblad.master_equation import MAX_SECONDS as MAX_MASTER_SECONDS
from ..montecarlo import sampling
from ..quasistatic import is_quasistatic
from . import choi, closed_form, cumulant, markov_channel, sampled_channel, static_fields
from .choi import MeanChannel

#: The most states that a channel may act on. Its superoperator has k⁴ elements.
MAX_STATES = 32
# Estimated seconds: for which an accurate method goes before the expansion, and before sampling.
_QUICK_SECONDS, _PATIENT_SECONDS = 0.5, 10.0
# The expansion's error bound, as a fraction of the noise's effect. Sampling does no better.
_TRUSTED_EXPANSION = 0.05


_Attempt = Callable[[Problem], MeanChannel]


def _attempts(problem: Problem, method: str) -> Iterator[tuple[ChannelMethod, _Attempt]]:
    """The methods that do not sample, as far as `method` allows them."""
    forced = method != "auto"
    if method in ("auto", "exact"):
        patience = MAX_MASTER_SECONDS if forced else 3 * _PATIENT_SECONDS
        yield "exact", partial(closed_form.solve, seconds=patience)
    for seconds in (MAX_SECONDS,) if forced else (_QUICK_SECONDS, _PATIENT_SECONDS):
        if method == "quasistatic" or (not forced and is_quasistatic(problem)):
            yield "quasistatic", partial(static_fields.solve, seconds=seconds)
        if method in ("auto", "hierarchy"):
            yield "hierarchy", partial(markov_channel.solve, seconds=seconds, forced=forced)
        if method == "weak" or seconds == _QUICK_SECONDS:
            yield "weak", partial(cumulant.solve, trusted=_TRUSTED_EXPANSION, forced=forced)


def solve(problem: Problem, method: Any, **sampling_arguments: Any) -> ChannelResult:
    """The result of the first method that holds, among those that `method` allows."""
    _checks.one_of("method", method, ("auto", *get_args(ChannelMethod)))
    problem = problem.ends_only()
    options = sampling.read_options(problem, **sampling_arguments)
    _require_size(problem)
    declined = []
    if options.engine != "auto" or options.scheme is not None:
        name = "engine" if options.engine != "auto" else "scheme"
        if method not in ("auto", "sampled"):
            raise ValueError(f"{name} applies to sampling, which method={method!r} does not do")
        method, declined = "sampled", [f"{name}={getattr(options, name)!r} was requested"]
    if not any(noise_terms(index, source.operator) for index, source in active_sources(problem)):
        problem, method = replace(problem, sources=()), "exact"
    for name, attempt in _attempts(problem, method):
        try:
            found = attempt(problem)
        except NotApplicable as error:
            declined.append(str(error))
            continue
        if (
            name == method == "weak"
            or name != "weak"
            or found.error <= (options.target_stderr or 2)
        ):
            return _result(problem, name, found)
        declined.append("the expansion's error is above target_stderr")
    if not problem.sources:
        raise ValueError(f"H and c_ops have no channel within reach: {declined[-1]}")
    if method not in ("auto", "sampled"):
        raise ValueError(f"method={method!r} does not hold: {declined[-1]}")
    causes = ", and ".join(dict.fromkeys(declined)) or "method='sampled' was requested"
    found = sampled_channel.solve(problem, options, f"Sampled because {causes}.")
    return _result(problem, "sampled", found)


def _require_size(problem: Problem) -> None:
    k = problem.measure.k
    if k < 2:
        raise ValueError("A channel needs at least two states in H and in subspace, got one")
    if k > MAX_STATES:
        raise ValueError(
            f"A channel on {k} states is past the limit of {MAX_STATES}. Give the states that "
            "matter as subspace, or use gatesolve for the fidelity alone."
        )
    _checks.require_memory(
        100 * (problem.dim * k) ** 2 * bool(problem.c_ops),
        f"A channel with losses in dimension {problem.dim}",
        "Use a smaller system or subspace",
    )


def _result(problem: Problem, method: ChannelMethod, found: MeanChannel) -> ChannelResult:
    rows = choi.inside(problem)
    return ChannelResult(
        error=float(found.error),
        stderr=found.stderr,
        method=method,
        reason=found.reason,
        _choi=(found.choi + found.choi.conj().T) / 2,
        _noiseless=bound_measure(problem).goal[-1, rows],
        _dims=_dims_of(rows, problem.dims),
    )


def _dims_of(rows: Array, dims: tuple[int, ...]) -> tuple[int, ...]:
    """The tensor factors of a subspace: one, unless it is some levels of each factor, in order."""
    if np.array_equal(rows, np.arange(np.prod(dims))):
        return dims
    if not isinstance(dims, SpecialDims):
        levels = [list(dict.fromkeys(each.tolist())) for each in np.unravel_index(rows, dims)]
        if np.array_equal(np.arange(np.prod(dims)).reshape(dims)[np.ix_(*levels)].ravel(), rows):
            return tuple(len(each) for each in levels if len(each) > 1)
    return (len(rows),)
