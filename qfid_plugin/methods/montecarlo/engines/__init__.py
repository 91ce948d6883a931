"""Integrators of trajectories: `protocol` says what one is, and `selection` lists them."""
