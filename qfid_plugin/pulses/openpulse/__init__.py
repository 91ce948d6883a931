"""OpenQASM 3 programs with OpenPulse calibrations. The parser is imported on first use."""

from .reader import read_openpulse

__all__ = ["read_openpulse"]
