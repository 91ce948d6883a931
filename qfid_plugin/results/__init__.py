"""The result type, the laws behind it, and saving."""
