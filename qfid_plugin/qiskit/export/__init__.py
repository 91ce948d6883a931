"""Noise models for Aer, and targets for the transpiler."""
