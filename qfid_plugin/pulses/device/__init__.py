"""A device: its qubits, its channels and its gates."""
