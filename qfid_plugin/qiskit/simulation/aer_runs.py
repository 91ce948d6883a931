"""Run an `AerCircuit`, with the options that Aer needs to do so correctly."""

import re
from typing import Any

import numpy as np
from qiskit import QiskitError, QuantumCircuit

from ..._types import Array
from .aer_circuit import AerCircuit

#: Aer seeds shot j of path i with seed + 2113·i + j, so any more would repeat the next path's.
MOST_SHOTS_PER_PATH = 2113


def outcomes_of(
    aer: Any, built: AerCircuit, paths: int, shots: int, seed: int, *, dynamic: bool
) -> list[int]:
    """The classical bits, as integers, of `shots` shots on each path in turn."""
    # This saves a copy of the circuit for each path, and only works for this case.
    late_binding = aer.options.method == "statevector" and not dynamic
    results = _run(
        aer, built, paths, shots, seed_simulator=seed, runtime_parameter_bind_enable=late_binding
    )
    return [int(bits, 16) for each in results for bits in each.data.memory]


def probabilities_of(aer: Any, built: AerCircuit, paths: int, wires: list[int]) -> Array:
    """`(paths, outcomes)`: what these wires would give, at the end of a circuit of unitaries."""
    built.finished().save_probabilities(wires)
    found = np.array([each.data.probabilities for each in _run(aer, built, paths, 1)])
    return np.broadcast_to(found, (paths, found.shape[1]))


def discarded_weight(aer: Any, built: AerCircuit, paths: int) -> float:
    """The weight that truncation takes from a matrix product state, averaged over the paths."""

    def log(circuit: AerCircuit) -> str:
        options = {"mps_log_data": True, "max_parallel_threads": 1, "seed_simulator": 0}
        return _run(aer, circuit, paths, 1, **options)[-1].metadata["MPS_log_data"]

    # Aer keeps one log for the whole process, so an empty circuit finds where ours begins.
    empty = AerCircuit(QuantumCircuit(1, 1), [0])
    empty.measure(0, 0)
    begin = len(log(empty).rstrip("} "))
    return sum(map(float, re.findall(r"discarded_value=([^,]+)", log(built)[begin:]))) / paths


def _run(aer: Any, built: AerCircuit, paths: int, shots: int, **options: Any) -> list[Any]:
    if aer.options.method == "matrix_product_state":
        # Aer's estimate takes every two-qubit gate to entangle as much as it can.
        options["max_memory_mb"] = -1
    try:
        result = aer.run(
            built.finished(),
            parameter_binds=[built.values] if built.values else None,
            shots=shots if built.values else shots * paths,
            memory=True,
            # Aer's own light cone cuts the end off a condition that holds the last measurement.
            enable_truncation=False,
            **options,
        ).result()
        failure = None if result.success else result.status
    except (QiskitError, IndexError, RuntimeError, MemoryError) as error:
        failure = repr(error)
    if failure:
        raise RuntimeError(f"Simulator could not run this circuit, because Aer failed: {failure}")
    return result.results
