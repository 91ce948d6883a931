"""What noise changes in a channel's transfer matrix R[m, n] = Tr(P_m E(P_n)) / k.

The P are Hermitian and orthogonal, with Tr P² = k: products of Pauli matrices for qubits, and of
generalised Gell-Mann matrices for other factors.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations, product

import numpy as np
from matplotlib.axes import Axes

from .._types import Array
from .style import axes

# The most rows that get a label each, and the most that show their numbers.
_LABELLED, _NUMBERED = 36, 4


def _factor_basis(size: int) -> tuple[list[str], Array]:
    """Xab and Yab join two levels, and Za sets level a against those below it."""
    one = np.eye(size)
    basis = {"I": one}
    for a, b in combinations(range(size), 2):
        step, pair = np.outer(one[a], one[b]), f"{a}{b}" if size <= 10 else f"{a},{b}"
        basis |= {f"X{pair}": step + step.T, f"Y{pair}": 1j * (step.T - step)}
    for a in range(1, size):
        basis[f"Z{a}"] = np.diag(one[:a].sum(axis=0) - a * one[a])
    stack = np.array(list(basis.values()))
    stack = stack * np.sqrt(size) / np.linalg.norm(stack, axis=(1, 2), keepdims=True)
    return list("IXYZ" if size == 2 else basis), stack


def transfer_matrix(choi: Array, dims: Sequence[int]) -> tuple[list[str], Array]:
    """The names of the P, and R. A factor of size 2ⁿ counts as n qubits."""
    sizes = [n for d in dims for n in ([d] if d & (d - 1) else [2] * (d.bit_length() - 1))]
    names, stacks = zip(*map(_factor_basis, sizes), strict=True)
    basis = reduce(np.kron, stacks)
    k, flat = basis.shape[1], basis.reshape(len(basis), -1)
    by_rows = choi.reshape(k, k, k, k).swapaxes(1, 2).reshape(k * k, k * k)
    separator = "" if max(sizes) == 2 else " "
    return list(map(separator.join, product(*names))), (flat.conj() @ by_rows @ flat.T).real / k


def plot_transfer_matrix(change: Array, dims: Sequence[int], ax: Axes | None) -> Axes:
    """`change` is the Choi matrix less the noiseless one."""
    ax, (names, matrix) = axes(ax), transfer_matrix(change, dims)
    top = max(np.abs(matrix).max(), 1e-12)
    image = ax.imshow(matrix, "RdBu_r", vmin=-top, vmax=top, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="with noise − without")
    stride = 1 if len(names) <= _LABELLED else len(names) // 16
    ticks, labels = range(0, len(names), stride), names[::stride]
    size = "medium" if len(ticks) <= 16 else "x-small"
    ax.set_xticks(ticks, labels, rotation=90 * (len(names) > _NUMBERED), fontsize=size)
    ax.set_yticks(ticks, labels, fontsize=size)
    kind = "Gell-Mann" if any(d & (d - 1) for d in dims) else "Pauli"
    ax.set(xlabel="input", ylabel="output", title=f"Change of the {kind} transfer matrix")
    if len(names) <= _NUMBERED:
        for (row, column), value in np.ndenumerate(matrix):
            if abs(value) > 1e-4 * top:
                colour = "white" if abs(value) > 0.6 * top else "black"
                ax.text(column, row, f"{value:.2g}", color=colour, ha="center", va="center")
    return ax
