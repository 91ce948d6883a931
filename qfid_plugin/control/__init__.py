"""Pulse design: the search for the piecewise-constant pulse that suits the noise."""
