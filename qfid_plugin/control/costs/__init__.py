"""The infidelity of a pulse, and its gradient."""
