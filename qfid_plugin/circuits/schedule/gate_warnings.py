"""What a device knows against the gates of a circuit."""

import difflib
from collections.abc import Iterable, Iterator

from ...pulses.device.device import Device, gate_table
from ...pulses.device.gate_table import STANDARD_WIDTHS, GateTable, Key
from .gate_pulses import SYMMETRIC
from .timetable import ScheduledGate

_MOST_LISTED = 6
# By difflib's measure, "xx" is this close to "x", and "x90" is not.
_CLOSE_NAMES = 0.65


def gate_warnings(events: Iterable[ScheduledGate], device: Device) -> Iterator[str]:
    """The messages on broken gates, and on pulses that a mistyped name may keep from playing."""
    table = gate_table(device)
    origins = {(event.name, event.qubits): event.played.origin for event in events}
    if broken := [key for key, origin in origins.items() if _is_broken(*key, origin, table)]:
        listed = ", ".join(f"{name} on {list(qubits)}" for name, qubits in broken[:_MOST_LISTED])
        more = f" and {len(broken) - _MOST_LISTED} more" if len(broken) > _MOST_LISTED else ""
        yield (
            f"The backend marks {listed}{more} as broken, by an error of 1 or as not operational. "
            "These figures do not show that. To avoid them, set initial_layout in transpile."
        )
    unused = {name for name, _ in table.pulses} - {name for name, _ in origins} - {*STANDARD_WIDTHS}
    shaped = sorted({name for (name, _), origin in origins.items() if origin == "default"})
    for name in sorted(unused):
        for close in difflib.get_close_matches(name.lower(), shaped, 1, _CLOSE_NAMES):
            yield (
                f"device has a pulse for {name!r}, which the circuit does not use, while {close!r} "
                "plays its default shape. Is that key of pulses mistyped?"
            )


def _is_broken(name: str, qubits: tuple[int, ...], origin: str, table: GateTable) -> bool:
    keys: list[Key] = [(name, qubits), (name, None)]
    if (name, qubits) not in table.durations:
        # It stands in for another entry of the backend's.
        usual = "sx" if name == "h" else origin if origin in ("measure", "reset") else name
        keys.append((usual, qubits[::-1] if name in SYMMETRIC else qubits))
    return not table.broken.isdisjoint(keys)
