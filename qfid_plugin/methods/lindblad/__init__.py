"""The Lindblad master equation, and the baseline that it gives."""
