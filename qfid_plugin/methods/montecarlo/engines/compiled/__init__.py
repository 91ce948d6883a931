"""The compiled engine. Numba is imported on first use, never by importing this package."""

from .engine import CompiledEngine, obstacle

__all__ = ["CompiledEngine", "obstacle"]
