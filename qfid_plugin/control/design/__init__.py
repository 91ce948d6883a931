"""A finished design, its file, and its program for a device."""
