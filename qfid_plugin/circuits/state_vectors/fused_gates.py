"""Gates fused into blocks of a few qubits, and their action on a stack of state vectors."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._types import Array

_BLOCK_QUBITS = 4
_BLOCKS_SEARCHED = 16


class FusedGates(NamedTuple):
    """Consecutive locations on a few qubits. `qubits` are positions among the simulated ones."""

    qubits: list[int]
    members: list[int]


def fused(supports: Sequence[Sequence[int]]) -> list[FusedGates]:
    """Greedy gate fusion: a location joins the first block that it may follow and fits in."""
    blocks: list[FusedGates] = []
    latest: dict[int, int] = {}
    for index, qubits in enumerate(supports):
        earliest = max(len(blocks) - _BLOCKS_SEARCHED, *(latest.get(qubit, 0) for qubit in qubits))
        fitting = (
            place
            for place in range(earliest, len(blocks))
            if len({*blocks[place].qubits, *qubits}) <= _BLOCK_QUBITS
        )
        if (place := next(fitting, len(blocks))) == len(blocks):
            blocks.append(FusedGates([], []))
        blocks[place].qubits.extend(set(qubits) - set(blocks[place].qubits))
        blocks[place].members.append(index)
        latest.update(dict.fromkeys(qubits, place))
    return blocks


def as_tensor(states: Array) -> Array:
    """`(paths, 2^n, columns)` with an axis for each qubit. Qubit q has the axis −2 − q."""
    return states.reshape(len(states), *[2] * (states.shape[1].bit_length() - 1), states.shape[2])


def leading(tensor: Array, qubits: Sequence[int]) -> Array:
    """As `(paths, 2^k, rest)`, where the rows belong to these k qubits."""
    moved = tensor.transpose(_axes(tensor.ndim, *qubits)[0])
    return moved.reshape(len(tensor), 2 ** len(qubits), -1)


@lru_cache(maxsize=4096)
def _axes(count: int, *qubits: int) -> tuple[list[int], list[int]]:
    """The order of the axes that brings these qubits to the front, and its inverse."""
    own = [count - 2 - qubit for qubit in reversed(qubits)]
    order = [0, *own, *(axis for axis in range(1, count) if axis not in own)]
    return order, np.argsort(order).tolist()


def apply(matrices: Array, tensor: Array, qubits: Sequence[int]) -> Array:
    product = matrices @ leading(tensor, qubits)
    order = _axes(tensor.ndim, *qubits)[1]
    return product.reshape(len(product), *tensor.shape[1:]).transpose(order)
