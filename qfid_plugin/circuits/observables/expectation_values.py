"""Sample the observables of a scheduled circuit, and state the errors of their means."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from itertools import count
from typing import Any

import numpy as np

from ... import _checks
from ..._types import Array
from ...problem.structure import NotApplicable
from ...pulses.model.control_noise import ControlNoise, require_noise
from ...results.expectations import ExpectationResult
from ...sampling.options import Options
from ...sampling.parallel import Chunks
from ...sampling.runner import Runner
from ...sampling.stopping import sample_variances
from ..estimation.circuit_estimates import NoisyCircuit
from ..path_sampling import MOST_PATHS, stopping_rule
from ..schedule.scheduled_circuit import ScheduledCircuit
from .accuracy import VALUES, ObservablesJob, Refinement, resolvable
from .evaluation import ConeEvaluator, PauliSums
from .stages import noiseless_stages, noisy_stages

# The method's error gives a warning once it is past the sampling error, this fraction of the
# noise's effect, and this fraction of the observable's norm.
_OF_EFFECT, _OF_NORM = 0.1, 1e-3
_USUAL_PATHS = 4096


def expectation_values(
    circuit: ScheduledCircuit,
    observables: PauliSums,
    noise: ControlNoise,
    sampling: Mapping[str, Any],
    keys: tuple[Hashable, ...],
    form: str,
) -> ExpectationResult:
    """The observables at the end of a circuit that starts with all qubits in |0⟩.

    Args:
        sampling: The arguments of `Options.read`.
        keys: As in `ExpectationResult`, and so is `form`.
    """
    require_noise(noise)
    model = NoisyCircuit(circuit, _with_zz_in_layers(noise), "zeros", "physical", {})
    try:
        errors = resolvable(model.errors, circuit, model.noise)
        options = Options.read([group.process for group in errors.groups], MOST_PATHS, **sampling)
        if options.dt is not None:
            errors = errors.with_steps(widest=options.dt)
        whole = ObservablesJob(errors, ConeEvaluator(observables, noisy_stages(errors)))
        noiseless = ConeEvaluator(observables, noiseless_stages(errors))(np.zeros((0, 1)))[:, 0]
    except NotApplicable as error:
        advice = ", fewer pairs in zz" * bool(noise.zz) + " or terms on fewer qubits"
        advice = f" Use a shallower circuit{advice}." if "light cone" in str(error) else ""
        raise ValueError(f"{error}.{advice}") from None

    paths = options.ntraj if options.counted else _USUAL_PATHS
    refinement = Refinement(whole, observables, noiseless, paths)
    job, seconds = refinement.job, refinement.job.evaluator.seconds
    stopping = stopping_rule(errors, seconds, options, size=2 * observables.norms.max())

    def require_room(ntraj: int) -> None:
        what = f"ntraj = {ntraj} for {len(keys)} observables"
        _checks.require_memory(32 * ntraj * len(keys), what, "Use fewer trajectories")

    with Runner(options, stopping, require_room) as runner:
        seeds, kept, _ = runner.run(
            job,
            Chunks(job.chunk, job.chunk * seconds, 0),
            is_random=bool(errors.groups),
            watched=lambda kept: _around_effect(kept[VALUES], noiseless),
        )
    # Taking off one path makes the spread of equal values exactly zero.
    spread = np.sqrt(sample_variances(kept[VALUES] - kept[VALUES][:, :1]))
    mean, stderr = kept[VALUES].mean(axis=1), spread / math.sqrt(len(seeds))
    effect = np.hypot(mean - noiseless, spread)
    trusted = np.maximum.reduce([stderr, _OF_EFFECT * effect, _OF_NORM * observables.norms])
    if (excess := refinement.error - trusted).max() > 0:
        worst = int(excess.argmax())
        model.warnings.append(
            f"The mean of the observable {keys[worst]!r}, {mean[worst]:.3g}, may be off by "
            f"{refinement.error[worst]:.2g}: the higher orders within gates matter, and its light "
            "cone is too large to resolve them. expect_error includes this."
        )
        _checks.warn(model.warnings[-1])
    return ExpectationResult(
        ntraj=len(seeds),
        widest_cone=max(map(len, job.evaluator.cone_qubits)),
        notes=tuple(model.warnings),
        _keys=keys,
        _form=form,
        _expect=mean,
        _std_expect=spread,
        _expect_error=stderr + refinement.error,
        _noiseless=noiseless,
    )


def _around_effect(values: Array, noiseless: Array) -> Array:
    """The values, moved so that their mean is their rms distance from the noiseless value.

    Without `ntraj`, a run aims at a standard error that is a small part of that mean.
    """
    mean = values.mean(axis=1)
    return values + (np.hypot(mean - noiseless, values.std(axis=1)) - mean)[:, None]


def _with_zz_in_layers(noise: ControlNoise) -> ControlNoise:
    """The same noise, with the pairs of `zz` sorted into layers that share no qubit.

    Simultaneous crosstalk is applied pair by pair. In the order of a chain, that would draw the
    whole chain into a cone at once.
    """
    if not noise.zz:
        return noise
    taken: dict[int, set[int]] = defaultdict(set)
    layers = {}
    for pair in sorted(noise.zz):
        layers[pair] = next(n for n in count() if all(n not in taken[qubit] for qubit in pair))
        for qubit in pair:
            taken[qubit].add(layers[pair])
    ordered = sorted(layers, key=layers.__getitem__)
    return dataclasses.replace(noise, zz={pair: noise.zz[pair] for pair in ordered})
