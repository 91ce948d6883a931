"""The system that a pulse acts on, and what the hardware can play."""
