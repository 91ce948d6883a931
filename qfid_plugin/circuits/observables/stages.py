"""A noisy circuit as a list of stages: runs of channels on the same qubits.

T1 and T2 do not commute with the errors that act at the same time. A neighbour's decay, for one,
ends its ZZ shift. So each gate's or wait's relaxation is cut at the middle of every such error
(Strang splitting), and a long stretch of crosstalk is cut into pieces first.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

import numpy as np

from ..._types import Array
from ..errors.gate_errors import GateErrors
from ..errors.gate_response import GateResponse
from ..errors.locations import Location
from ..errors.slices import factors, is_cut
from .channels import (
    Channel,
    ErrorRotation,
    FixedChannel,
    Letters,
    loss_channel,
    relaxation_generators,
    transfer_matrices,
)

# A stretch of crosstalk between qubits that decay is cut into pieces of at most this angle.
_PIECE_ANGLE, _MOST_PIECES = 0.25, 256


@dataclass(eq=False)
class ConeStage:
    """Consecutive channels on the same qubits, the first of which is the least significant."""

    qubits: tuple[int, ...]
    channels: list[Channel] = field(default_factory=list)
    is_lossy: bool = False
    is_noisy: bool = False
    _reached: dict[Letters, Letters | None] = field(default_factory=dict)

    def reach(self, letters: Letters) -> Letters | None:
        """As `FixedChannel.reach`."""
        if letters not in self._reached:
            found = None
            for channel in reversed(self.channels):
                found = channel.reach(found or letters) or found
            self._reached[letters] = found
        return self._reached[letters]

    def unitaries(self, angles: Array) -> Array:
        """`(paths or 1, d, d)`, for a stage that is not lossy."""
        (product,) = self._runs(angles)
        assert not isinstance(product, FixedChannel)
        return product

    def transfers(self, angles: Array) -> Array:
        """`(paths or 1, d², d²)`: the Pauli transfer matrices."""
        product = None
        for run in self._runs(angles):
            matrix = run.transfer[None] if isinstance(run, FixedChannel) else transfer_matrices(run)
            product = matrix if product is None else matrix @ product
        assert product is not None
        return product

    def _runs(self, angles: Array) -> Iterator[Array | FixedChannel]:
        """The losses, and the products of the unitaries between them."""
        product = None
        for channel in self.channels:
            if isinstance(channel, ErrorRotation):
                unitary = channel.unitaries(angles)
            elif channel.unitary is not None:
                unitary = channel.unitary[None]
            else:
                if product is not None:
                    yield product
                yield channel
                product = None
                continue
            product = unitary if product is None else unitary @ product
        if product is not None:
            yield product


def noiseless_stages(errors: GateErrors) -> list[ConeStage]:
    builder = _StageBuilder(errors, 1)
    for location in errors.locations:
        builder.add_gate(location)
    return builder.stages


def noisy_stages(errors: GateErrors, slices: int = 1) -> list[ConeStage]:
    """`slices` is the number with which `errors` was sliced, or 1 if its gates are whole."""
    builder = _StageBuilder(errors, slices)
    for _, middle, location, share in sorted(_timed(errors, slices), key=lambda entry: entry[0]):
        if location.response is not None:
            builder.begin(location)
        if location.paulis:
            # The error of a wait commutes with its relaxation.
            if not location.is_wait:
                builder.relax(location.qubits, middle)
            static = location.coupling is not None
            builder.add(
                location.qubits, ErrorRotation(location.paulis, location.rows, static, share)
            )
    builder.finish(errors.qubits)
    return builder.stages


def crosstalk_pieces(errors: GateErrors, location: Location, slices: int = 1) -> int:
    """Into how many equal pieces crosstalk that has no slices is cut, for the sake of T1."""
    coupling = location.coupling
    if coupling is None or coupling.turning or not any(errors.rates[q][0] for q in coupling.pair):
        return 1
    angle = abs(coupling.rate) * (location.stop - location.start)
    return slices * min(math.ceil(angle / _PIECE_ANGLE), _MOST_PIECES)


def _timed(errors: GateErrors, slices: int) -> Iterator[tuple[float, float, Location, float]]:
    """When each location or piece is applied, the middle of its time, itself, and its share."""
    cut = () if errors.whole is None else factors(errors.whole.locations, slices)
    # This is the order in which `GateErrors.sliced` lists the slices.
    parts = iter(sorted(cut, key=lambda entry: entry[0]))
    for each in errors.locations:
        start, length = each.start, each.stop - each.start
        is_slice = each.response is None and (each.coupling is None or is_cut(each))
        if errors.whole is not None and is_slice:
            time, (_, part, _) = next(parts)
            yield time, start + length * (part.begin + part.end) / 2, each, 1.0
        elif (count := crosstalk_pieces(errors, each, slices)) > 1:
            for middle in (start + length * (np.arange(count) + 0.5) / count).tolist():
                yield middle, middle, each, 1 / count
        else:
            yield start, start + length / 2, each, 1.0


class _StageBuilder:
    """Gathers channels into stages, and keeps track of the relaxation that is still to come."""

    def __init__(self, errors: GateErrors, slices: int) -> None:
        self.stages: list[ConeStage] = []
        self._errors, self._slices = errors, slices
        self._latest: dict[int, ConeStage] = {}
        # Each qubit's present gate or wait, and the fraction of it that has relaxed.
        self._relaxing: dict[int, tuple[Location, float]] = {}
        self._gates: dict[GateResponse, FixedChannel] = {}
        self._losses: dict[object, FixedChannel] = {}
        self._generators = cache(relaxation_generators)

    def add(self, qubits: tuple[int, ...], channel: Channel) -> None:
        stage = self._latest.get(qubits[0])
        follows = all(self._latest.get(qubit) is stage for qubit in qubits)
        if stage is None or stage.qubits != qubits or not follows:
            self.stages.append(stage := ConeStage(qubits))
            self._latest.update(dict.fromkeys(qubits, stage))
        stage.channels.append(channel)
        if isinstance(channel, ErrorRotation):
            stage.is_noisy |= not channel.static
        else:
            stage.is_lossy |= channel.unitary is None

    def add_gate(self, location: Location) -> None:
        if location.operation is not None and (response := location.response) is not None:
            self.add(
                location.qubits, self._gates.setdefault(response, FixedChannel(response.unitary))
            )

    def begin(self, location: Location) -> None:
        """Start a gate or a wait, which ends the one before it on each of its qubits."""
        self.finish(location.qubits)
        self.add_gate(location)
        if self._errors.relaxes(location):
            self._relaxing.update(dict.fromkeys(location.qubits, (location, 0.0)))

    def finish(self, qubits: tuple[int, ...]) -> None:
        self.relax(qubits, math.inf)

    def relax(self, qubits: tuple[int, ...], until: float) -> None:
        """Add the relaxation of these qubits' gates and waits, up to the sample `until`."""
        for qubit in qubits:
            if qubit not in self._relaxing:
                continue
            location, begin = self._relaxing[qubit]
            end = round(min((until - location.start) / (location.stop - location.start), 1.0), 12)
            if end <= begin:
                continue
            count = 1 if location.is_wait else math.ceil(self._slices * (end - begin))
            for part in pairwise(np.linspace(begin, end, count + 1).tolist()):
                self.add(location.qubits, self._loss(location, *part))
            self._relaxing.update(dict.fromkeys(location.qubits, (location, end)))

    def _loss(self, location: Location, begin: float, end: float) -> FixedChannel:
        amounts = self._errors.relaxation(location)
        if location.is_wait:
            amounts, begin, end = amounts * (end - begin), 0.0, 1.0
        if (key := (location.response, begin, end, amounts.tobytes())) not in self._losses:
            generators = self._generators(location.response, begin, end)
            self._losses[key] = loss_channel(np.tensordot(amounts, generators, 2))
        return self._losses[key]
