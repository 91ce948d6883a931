"""The fidelity of a scheduled circuit, and of each of its gates alone."""
