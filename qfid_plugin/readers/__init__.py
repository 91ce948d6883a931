"""Readers of measured noise."""

from .measurements import read_spectrum, read_trace

__all__ = ["read_spectrum", "read_trace"]
