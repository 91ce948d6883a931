"""Turn whatever `qutip.sesolve` takes into a validated Problem, leaving the inputs untouched."""

from typing import Any

import numpy as np

from ... import _checks
from ..measure import Measure
from ..model import Problem, Source
from .argument_reader import Reader
from .validation import (
    check_process,
    read_subspace,
)


def state_problem(
    H: Any,
    psi0: Any,
    tlist: Any,
    noise_ops: Any,
    *,
    c_ops: Any = (),
    target: Any = None,
    subspace: Any = None,
    args: Any = None,
) -> Problem:
    reader = Reader(tlist, args)
    hamiltonian, sources, collapse = reader.dynamics(H, noise_ops, c_ops)
    indices = None if subspace is None else read_subspace(subspace, hamiltonian.dim)
    initial = reader.state("psi0", psi0)
    goal = None if target is None else reader.state("target", target)[None]
    measure = Measure(initial, 1, goal, indices)
    return Problem(reader.times, hamiltonian, sources, collapse, measure, reader.dims)


def gate_problem(
    H: Any,
    tlist: Any,
    noise_ops: Any,
    *,
    c_ops: Any = (),
    target: Any = None,
    subspace: Any = None,
    args: Any = None,
) -> Problem:
    reader = Reader(tlist, args)
    hamiltonian, sources, collapse = reader.dynamics(H, noise_ops, c_ops)
    dim, times = hamiltonian.dim, len(reader.times)
    given = None if subspace is None else read_subspace(subspace, dim)
    indices = np.arange(dim) if given is None else given
    _checks.require_memory(
        16 * times * dim * len(indices),
        f"A gate of dimension {dim} at {times} times",
        "Use a smaller subspace or a shorter tlist",
    )
    initial = np.zeros((dim, len(indices)), dtype=complex)
    initial[indices, np.arange(len(indices))] = 1
    goal = None if target is None else reader.gate("target", target, initial)[None]
    measure = Measure(initial, len(indices), goal, given, "gate")
    return Problem(reader.times, hamiltonian, sources, collapse, measure, reader.dims)


def site_problems(sites: Any, tlist: Any, process: Any, args: Any) -> list[Problem]:
    """One problem for each site. Sites made of the same objects share theirs."""
    reader = Reader(tlist, args)
    check_process("process", process, reader.times)
    if not isinstance(sites, list | tuple) or not sites:
        raise TypeError("sites must be a non-empty list of (H, psi0, S)")
    seen: dict[tuple[int, ...], Problem] = {}
    for index, site in enumerate(sites):
        if not (isinstance(site, list | tuple) and len(site) == 3):
            raise TypeError(f"sites[{index}] must be a triple (H, psi0, S)")
        if (key := tuple(map(id, site))) not in seen:
            reader.new_space()
            hamiltonian = reader.hermitian(f"H of sites[{index}]", site[0])
            initial = reader.state(f"psi0 of sites[{index}]", site[1])
            source = Source(
                reader.hermitian(f"S of sites[{index}]", site[2], lasting=False), process
            )
            seen[key] = Problem(
                reader.times, hamiltonian, (source,), (), Measure(initial), reader.dims
            )
    return [seen[tuple(map(id, site))] for site in sites]
