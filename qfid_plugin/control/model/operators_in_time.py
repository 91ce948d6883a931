"""A pulse as the operators that QuTiP and the solvers take."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import qutip

from ..._types import Array
from ...noise.processes.base import NoiseProcess
from ...problem.qutip.spaces import as_qobj
from .controlled_system import ControlledSystem


def hamiltonian(
    system: ControlledSystem, dims: tuple[int, ...], times: Array, amplitudes: Array
) -> Any:
    """A `QobjEvo` whose coefficients are constant between the times."""
    knots, steps = np.array(times), np.diff(times)
    if np.ptp(steps) > 1e-9 * steps.min() and np.allclose(steps, steps[0]):
        # QuTiP would take these times for even ones, as happens with nanoseconds in SI units.
        knots = np.append(knots, knots[-1] + 2 * steps.max() + 1e-6)
    # QuTiP wants a value at the last time too.
    values = amplitudes[np.minimum(np.arange(len(knots)), len(steps) - 1)]
    terms = [
        [as_qobj(control, dims), row]
        for control, row in zip(system.controls, values.T, strict=True)
        if row.any()
    ]
    return qutip.QobjEvo([as_qobj(system.drift, dims), *terms], tlist=knots, order=0)


def noise_sources(
    system: ControlledSystem,
    dims: tuple[int, ...],
    times: Array,
    amplitudes: Array,
    processes: Sequence[NoiseProcess],
    names: Sequence[str],
) -> Any:
    """`noise_ops`, with the pulse in the operators of noise on the drive; a dictionary if named."""
    operators = [
        hamiltonian(replace(system, drift=fixed), dims, times, gains * amplitudes)
        if gains.any()
        else as_qobj(fixed, dims)
        for fixed, gains in zip(system.fixed, system.gains, strict=True)
    ]
    pairs = list(zip(operators, processes, strict=True))
    return dict(zip(names, pairs, strict=True)) if names else pairs
