"""Exact moments of the fidelity from a Hermite expansion in the noise."""
