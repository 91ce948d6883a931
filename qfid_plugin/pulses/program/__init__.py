"""Pulse programs and their files."""
