"""Probability laws of the infidelity. Nothing here knows how a law was computed."""
