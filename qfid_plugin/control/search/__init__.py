"""The search for the pulse of least cost."""
