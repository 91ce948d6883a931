"""The inner loops of drawing paths, which the compiled engine replaces with its own."""

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

from ..._types import Array
from .jumps import integrate_jumps
from .normals import Draw, draw


def recur(
    rows: Array, state: Array, direct: Array, readout: Array, decay: Array, gain: Array
) -> None:
    """Filter `rows` in place, along their second axis, through a state-space model.

    At each step row ← direct·row + readout·state, while state ← decay·state + gain·row.
    """
    if not readout.any() and not gain.any():
        rows *= direct[:, None]
        return
    history = gain[:, None, None] * rows.swapaxes(0, 1)
    for previous, current, factor in zip(
        chain([state], history), history, decay.tolist(), strict=False
    ):
        current += factor * previous
    rows *= direct[:, None]
    rows[:, 0] += readout[0] * state
    state[:] = history[-1]
    history[:-1] *= readout[1:, None, None]
    rows[:, 1:] += history[:-1].swapaxes(0, 1)


class Routines(NamedTuple):
    """Compiled routines give the same paths as these NumPy ones, to rounding."""

    draw: Draw = draw
    recur: Callable[[Array, Array, Array, Array, Array, Array], None] = recur
    integrate_jumps: Callable[[Array, Array, Array, Array, Array, Array, Array], None] = (
        integrate_jumps
    )


NUMPY = Routines()
