"""The integrators of single trajectories."""
