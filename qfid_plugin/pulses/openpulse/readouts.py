"""When each qubit is measured, and so when the program ends. Times are in samples."""

import math
from typing import NamedTuple

from ... import _checks


class Readout(NamedTuple):
    time: int
    line: int


class Wait(NamedTuple):
    """A delay of a qubit. `line` is None if it is part of a gate."""

    stop: int
    qubit: int
    line: int | None
    #: How many readouts come before it in the text, and whether one of them is of this qubit.
    readouts_before: int
    follows_own_readout: bool


class Readouts:
    """A result is the state before measurement, so all measurements are moved to the end.

    The key None stands for a readout whose qubit is unknown. It may be that of any qubit.
    """

    def __init__(self) -> None:
        self.count = 0
        self._first: dict[int | None, Readout] = {}
        self._waits: list[Wait] = []

    def add(self, qubit: int | None, time: int, line: int) -> None:
        self.count += 1
        self._first[qubit] = min(Readout(time, line), self._first.get(qubit, Readout(time, line)))

    def add_wait(self, qubit: int, stop: int, line: int | None) -> None:
        self._waits.append(Wait(stop, qubit, line, self.count, self.of(qubit) is not None))

    def of(self, qubit: int | None) -> Readout | None:
        """The first readout that is, or may be, of this qubit."""
        return min((self._first[key] for key in (qubit, None) if key in self._first), default=None)

    @property
    def earliest(self) -> Readout:
        return min(self._first.values())

    def end(self, last_pulse: int) -> int:
        """When the last pulse or delay of a qubit that is not yet measured ends."""
        earliest = self.earliest
        stops = [min(wait.stop, self._limit(wait.qubit)) for wait in self._waits]
        for wait, stop in zip(self._waits, stops, strict=True):
            if wait.line and (problem := self._problem(wait, stop, earliest)):
                _checks.warn(f"The delay of line {wait.line} {problem}")
                break
        return int(max(earliest.time, last_pulse, *stops))

    def _limit(self, qubit: int) -> float:
        return readout.time if (readout := self.of(qubit)) else math.inf

    def _problem(self, wait: Wait, stop: float, earliest: Readout) -> str | None:
        if stop < wait.stop and not wait.follows_own_readout:
            return (
                f"lasts until sample {wait.stop}, but a readout begins at {stop}, so the rest of "
                "it is left out. Put a barrier before the readout."
            )
        if stop < wait.stop and None in self._first and wait.readouts_before < self.count:
            return (
                "lies between two measurements. The first is of an unknown qubit and ends the "
                "program, so noise during that delay is left out."
            )
        if wait.readouts_before and stop > earliest.time and not wait.follows_own_readout:
            return (
                f"lies between the measurement of line {earliest.line} and the end, to which all "
                "measurements are moved. So the measured qubit takes noise during that delay too."
            )
        return None
