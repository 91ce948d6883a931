"""Figures. Every function returns its axes and never calls `show`."""

from .fidelity import plot_fidelity

__all__ = ["plot_fidelity"]
