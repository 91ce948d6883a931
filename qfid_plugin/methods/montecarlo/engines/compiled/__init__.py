"""The compiled engine. Numba is imported on first use, never by importing this package."""

from .engine import CompiledEngine, import_error

__all__ = ["CompiledEngine", "import_error"]
