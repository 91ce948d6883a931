"""Perturbation theory in the noise."""
