"""The increments of a function of a field."""

from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Array
from ..increments import pilot_paths
from ..increments.increment_laws import Increments, Writer, subdivided
from ..random.normals import LANES, Normals
from ..random.routines import Routines
from .substep_control import SubstepControl
from .substep_field import SubstepField

_CHUNK_ENTRIES = 2**15


class MappedIncrements(Increments):
    """∫ f(b) dt over each step, as a sum over substeps. b can be drawn on up to `limit`."""

    def __init__(self, control: SubstepControl, grid: Array, limit: int) -> None:
        self._control, self._function, self._grid = control, control.function, grid
        self._limit = limit
        self.affordable_steps = limit // 2

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("_substeps", "_function", "_grid")}

    @cached_property
    def _substeps(self) -> tuple[SubstepField, Array]:
        """The field on the substeps, and the number of substeps before each point of the grid."""
        duration = float(self._grid[-1])
        count = self._control.substeps(duration, len(self._grid) - 1, self._limit)
        edges, places = subdivided(self._grid, duration / count)
        return self._control.field_on(edges), places

    @cached_property
    def variances(self) -> Array:
        return pilot_paths.mean_squares(self, len(self._grid) - 1)

    @property
    def held_rows(self) -> int:
        return self._substeps[0].held_rows

    def writer(self, normals: Normals, routines: Routines) -> Writer:
        field, places = self._substeps
        read = field.reader(normals, routines)
        size = max(_CHUNK_ENTRIES // (normals.blocks * LANES), 32)
        used = (len(normals.seeds) - 1) % LANES + 1

        def write(out: Array, steps: slice) -> None:
            out[:] = 0
            for start in range(places[steps.start], places[steps.stop], size):
                cells = slice(start, min(start + size, places[steps.stop]))
                values = np.add(*read(cells))
                # Spare lanes may hold values at which f is not defined.
                values[-1, :, used:] = values[-1, :, :1]
                first, last = np.searchsorted(places, [cells.start, cells.stop - 1], "right") - 1
                cuts = np.maximum(places[first : last + 1] - start, 0)
                out[:, first - steps.start : last + 1 - steps.start] += np.add.reduceat(
                    field.integrals(self._function, values, cells), cuts, axis=1
                )

        return write
