"""Expectation values at the end of a circuit, each computed in its own light cone."""
