"""Which qubit drives a gate that is the same in both directions.

A default shape takes the amplitude noise of its first qubit. Where a backend offers a symmetric
gate in both directions, the transpiler picks one arbitrarily, so the order must not matter. The
gate is then driven by the qubit with more amplitude noise, or by the lower-numbered of two alike.
"""

from collections.abc import Mapping

from .control_noise import ControlNoise

SYMMETRIC = ("cz", "rzz")


def driving_order(
    qubits: tuple[int, ...], noise: ControlNoise | None, seconds: float
) -> tuple[int, ...]:
    """The qubits of a symmetric gate that lasts `seconds`, with the driving one first."""
    if not (isinstance(noise, ControlNoise) and isinstance(noise.amplitude, Mapping)):
        return tuple(sorted(qubits))
    sources = list(noise._sources("amplitude", qubits))

    def variance(qubit: int) -> float:
        own = (process for place, process in sources if qubit in place or f"d{qubit}" in place)
        return sum(float(process.variance(seconds)) for process in own)

    return tuple(sorted(qubits, key=lambda qubit: (-variance(qubit), qubit)))
