"""The gate-level method for Clifford circuits of any width."""
