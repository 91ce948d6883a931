"""Strang splitting, run by the Numba kernels on blocks of trajectories."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ....._types import Array
from .....noise.paths import SEGMENT_ROWS, Paths, Routines
from .....noise.random.normals import LANES, blocks_for, unblocked
from .....problem.measure import Measure
from .....sampling.parallel import THREADS_BYTES, Chunks, checkpoint, fitting_in_chunk, thread_count
from ..batches import RecordingBatch
from ..protocol import Batch, Observer, state_bytes
from ..strang import StrangSplitting
from .panels import Panels

# A kernel cannot be interrupted, so it is given about this much work at a time.
_KERNEL_SECONDS = 0.05
_OUTPUT_BYTES = 2**19
_MOST_BLOCKS = 32
# Chunks longer than this gain nothing more, and would leave threads idle in a short run.
_CHUNK_SECONDS = 0.006


def import_error() -> str | None:
    """Why this engine cannot run here, or None if it can."""
    from . import kernels

    return kernels.IMPORT_ERROR


@dataclass(frozen=True, eq=False)
class CompiledEngine:
    """A StrangSplitting in the layout of `kernels.advance`."""

    splitting: StrangSplitting
    kicks: Array
    matrices: Array
    orders: Array
    readout_at: Array
    panels: Panels

    @classmethod
    def of(cls, splitting: StrangSplitting) -> "CompiledEngine":
        kicks = np.stack([splitting.matrix_of, splitting.spectrum_of, splitting.source_of], axis=2)
        matrices = splitting.matrices
        if matrices.shape[1] == 2:
            matrices = np.concatenate([matrices, np.eye(2)[None]])
        readout_at = np.full(len(kicks), -1, dtype=np.int32)
        readout_at[splitting.outputs[1:] - 1] = splitting.readout_of
        orders = np.abs(splitting.spectra).argsort(axis=1)
        panels = Panels.covering(matrices)
        return cls(splitting, kicks.astype(np.int32), matrices, orders, readout_at, panels)

    @property
    def measure(self) -> Measure:
        return self.splitting.measure

    @property
    def outputs(self) -> Array:
        return self.splitting.outputs

    @property
    def mixed(self) -> bool:
        return self.splitting.mixed

    @property
    def seconds(self) -> float:
        size, columns = self.splitting.initial.shape
        each = 2 + columns * size * (1 + 0.2 * self.panels.width)
        return 1e-9 * self.splitting.matrix_of.size * each

    @property
    def routines(self) -> Routines:
        from . import draws

        return Routines(draws.draw, draws.recur, draws.integrate_jumps)

    def observing(self, count: int, observe: Observer) -> Batch[None]:
        return _Observing(self, count, observe)

    def measuring(self, count: int) -> Batch[tuple[Array, Array]]:
        return _Measuring(self, count)

    def recording(self, count: int) -> Batch[Array]:
        return RecordingBatch(self, count)

    def path_bytes(self, paths: Paths) -> int:
        return 0

    def chunks(self, paths: Paths, most: int, *, states: bool = False) -> Chunks:
        state = state_bytes(self)
        kept = len(self.outputs) * (state if states else 8)
        # Cheap trajectories take several blocks at once: threads cannot share Python's overhead.
        blocks = SEGMENT_ROWS // max(paths.held_rows, state)
        blocks = min(blocks, int(_CHUNK_SECONDS / (LANES * self.seconds)))
        size = fitting_in_chunk(kept, LANES * int(np.clip(blocks, 1, _MOST_BLOCKS)))
        held = max(size, LANES) * (8 * paths.held_rows + 4 * state) + 4 * size * kept
        threads = min(thread_count(), max(1, THREADS_BYTES // held))
        return Chunks(size, max(size, LANES) * self.seconds, threads)


def _plain(array: Array) -> Array:
    """Numba compiles again for read-only or strided arrays, which unpickling can produce."""
    return array if array.flags.carray else np.array(array, order="C")


class _CompiledBatch(ABC):
    """Trajectories under way. Subclasses say what to keep of the vectors at the output times."""

    def __init__(self, engine: CompiledEngine, count: int) -> None:
        self._engine, self._count, self._stored = engine, count, 1
        initial = engine.splitting.initial.T
        stacked = np.stack([initial.real, initial.imag], axis=2).reshape(len(initial), -1)
        self._vectors = np.empty((blocks_for(count), *stacked.shape, LANES))
        self._vectors[:] = stacked[..., None]
        self._keep(slice(0, 1), self._vectors[None])

    @abstractmethod
    def _keep(self, times: slice, outputs: Array) -> None:
        """Take the `(times, blocks, columns, 2·size, LANES)` vectors of these output times."""

    def advance(self, steps: slice, increments: Array) -> None:
        from . import kernels

        engine, splitting = self._engine, self._engine.splitting
        if not len(increments):
            increments = np.zeros((1, *increments.shape[1:]))
        for part, times in self._parts(steps):
            checkpoint()
            outputs = np.empty((times.stop - times.start, *self._vectors.shape))
            tables = (
                engine.kicks[part],
                splitting.amplitude_of[part],
                engine.matrices,
                splitting.spectra,
                engine.readout_at[part],
                splitting.readouts,
            )
            first = part.start - steps.start
            arguments = (self._vectors, _plain(increments), first, *map(_plain, tables), outputs)
            if len(splitting.initial) == 2:
                kernels.advance_qubit(*arguments)
            else:
                corners, height, width = engine.panels
                kernels.advance(*arguments, _plain(engine.orders), _plain(corners), height, width)
            if len(outputs):
                self._keep(times, outputs)

    def _parts(self, steps: slice) -> Iterator[tuple[slice, slice]]:
        """Runs of steps that are brief and pass few output times, and those times."""
        outputs = self._engine.splitting.outputs
        each = self._engine.seconds / outputs[-1] * len(self._vectors) * LANES
        most_steps = max(1, int(_KERNEL_SECONDS / each))
        most_times = max(1, _OUTPUT_BYTES // self._vectors.nbytes)
        start = steps.start
        while start < steps.stop:
            last = int(outputs[min(self._stored + most_times, len(outputs)) - 1])
            stop = min(steps.stop, start + most_steps, last)
            passed = int(outputs.searchsorted(stop, side="right"))
            yield slice(start, stop), slice(self._stored, passed)
            start, self._stored = stop, passed


class _Observing(_CompiledBatch):
    def __init__(self, engine: CompiledEngine, count: int, observe: Observer) -> None:
        self._observe = observe
        super().__init__(engine, count)

    def _keep(self, times: slice, outputs: Array) -> None:
        parts = unblocked(outputs.swapaxes(1, 2), self._count).transpose(0, 3, 2, 1)
        vectors = np.empty(parts[:, :, ::2].shape, dtype=complex)
        vectors.real, vectors.imag = parts[:, :, ::2], parts[:, :, 1::2]
        self._observe(times, self._engine.splitting.as_states(vectors))

    def finish(self) -> None:
        pass


class _Measuring(_CompiledBatch):
    def __init__(self, engine: CompiledEngine, count: int) -> None:
        times = len(engine.outputs)
        self._infidelities, self._leakage = np.empty((times, count)), np.zeros(times)
        self._outside = 1.0 * engine.measure.outside
        super().__init__(engine, count)

    def _keep(self, times: slice, outputs: Array) -> None:
        from . import kernels

        measure = self._engine.measure
        if self._engine.mixed:
            infidelities, leakage = _compare_mixed(outputs, measure.at(times))
        else:
            infidelities, leakage = np.zeros((2, *outputs.shape[:2], LANES))
            for weight, basis in measure.distances:
                vectors = outputs.reshape(*outputs.shape[:2], -1, 2 * basis.shape[1], LANES)
                own = _plain(basis[times] if len(basis) > 1 else basis)
                kernels.add_squared_distance(vectors, own, weight, infidelities)
            kernels.normalise(outputs, self._outside, infidelities, leakage)
        self._infidelities[times] = infidelities.reshape(len(outputs), -1)[:, : self._count]
        if measure.subspace is not None:
            self._leakage[times] = leakage.reshape(len(outputs), -1)[:, : self._count].sum(axis=1)

    def finish(self) -> tuple[Array, Array]:
        return self._infidelities, self._leakage


def _compare_mixed(outputs: Array, measure: Measure) -> Array:
    """The measure's infidelity and leakage, as linear functions of the flattened Choi matrices."""
    dim, k, observable = measure.dim, measure.k, measure.observable()
    forms = np.empty((len(observable), 3, dim * k, dim * k), dtype=complex)
    forms[:, 0], forms[:, 1] = observable, np.diag(np.repeat(measure.outside, k))
    forms[:, 2] = np.eye(dim * k)
    flat = forms.reshape(-1, 3, dim, k, dim, k).transpose(0, 1, 3, 5, 2, 4)
    real = np.stack([flat.real, flat.imag], axis=-1).reshape(len(flat), 1, 3, -1)
    lost, leaked, trace = np.moveaxis(real @ outputs.reshape(*outputs.shape[:2], -1, LANES), 2, 0)
    return np.clip([lost / trace, leaked / trace], 0.0, 1.0)
