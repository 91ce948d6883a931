"""Units in labels. Summaries use this too, so it does not import Matplotlib."""

# The micro sign and the Greek mu are different characters.
_FREQUENCY_UNITS = {"s": "Hz", "ms": "kHz", "us": "MHz", "µs": "MHz", "μs": "MHz", "ns": "GHz"}


def frequency_unit(time_unit: str) -> str:
    return _FREQUENCY_UNITS.get(time_unit, f"cycles per {time_unit}")
