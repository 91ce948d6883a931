"""Classical noise processes. Nothing here knows about quantum states."""
